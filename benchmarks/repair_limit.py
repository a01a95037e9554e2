"""Sweeps of the continuous-age model, beside SciPy and ReLife."""

import importlib.util
import math

import numpy as np
from scipy import integrate, optimize
from sweeps import scattered
from timing import once, warm

import jaxmaint as jm

RANGES = {"replacement_cost": (12, 24), "failure_cost": (2, 10), "repair_cost.mean": (1, 6)}
COUNT, CHECKED = 10_000, 40


def by_scipy(price, failure_cost, mean_quote, rho=0.1):
    """The paper's example: integrate back from the age limit, and move that until L(0) = price.

    These tolerances are the loosest powers of ten at which cost and age limit are good to 1e-6.
    """

    def wear(age):
        return age + math.exp(-age) + 0.02 * age * failure_cost - rho * price

    def missed(age_limit):
        rate = wear(age_limit)

        def slope(age, limit):
            repairs = -0.02 * age * mean_quote * math.expm1(-limit[0] / mean_quote)
            return [wear(age) - rate + rho * limit[0] + repairs]

        back = integrate.solve_ivp(slope, (age_limit, 0), [0.0], "DOP853", rtol=1e-7, atol=1e-7)
        return back.y[0, -1] - price

    age_limit = optimize.brentq(missed, 1, 10, xtol=1e-6)
    return wear(age_limit) / rho, age_limit


def row(work, model, settings, peer, their_answers, count, target):
    """`their_answers` gives cost and age limit, or age limit alone, for the first `count`."""
    ours, compiling, results = warm(lambda: jm.sweep(model, settings, outputs="age_limit"))
    theirs, answers = min((once(their_answers) for _ in range(3)), key=lambda run: run[0])
    found = np.stack([results.cost[:count], results.age_limit[:count]])[-len(answers) :]
    return dict(
        work=work,
        ours=ours / COUNT,
        peer=peer,
        theirs=theirs / count,
        target=target,
        compile=compiling,
        difference=np.abs(answers / found - 1).max(),
    )


def rows():
    table = scattered(RANGES, COUNT)

    def scipy_loop():
        return np.transpose([by_scipy(*setting) for setting in table.to_numpy()[:CHECKED].tolist()])

    work = "repair-limit, 10,000 scattered"
    yield row(work, jm.example("repair-limit"), table, "SciPy", scipy_loop, CHECKED, 30)
    if not importlib.util.find_spec("relife"):
        return
    from relife.lifetime_models import Weibull
    from relife.policies import AgeReplacementPolicy

    costs = np.linspace(90, 890, COUNT)  # a range on which ReLife's Newton steps all converge
    model = jm.RepairLimit(hazard=jm.Weibull(2, 5), replacement_cost=10, discount_rate=0.04)

    def relife():
        policy = AgeReplacementPolicy(Weibull(2, 1 / 5))
        ages = policy.compute_optimal_ar(cf=10 + costs, cp=10.0, discounting_rate=0.04)
        return np.reshape(ages, (1, -1))

    work = "age replacement, 10,000 failure costs"
    yield row(work, model, {"failure_cost": costs}, "ReLife, vectorised", relife, COUNT, None)
