"""Do calibrate's 95% intervals hold the true costs 95% of the time? On simulated decisions."""

import argparse

import jax
import numpy as np

import jaxmaint as jm

KINDS = ("hessian", "outer", "sandwich")


def machine(overhaul, breakdown):
    """A small MDP: run a machine through three conditions, or overhaul it."""
    run = [[0.7, 0.25, 0.05], [0, 0.7, 0.3], [0, 0, 1]]
    return jm.MDP(
        transition=[run, [run[0]] * 3],
        action_cost=[[0, overhaul], [1, overhaul], [breakdown, overhaul]],
        discount=1,
        actions=["run", "overhaul"],
    )


# By kind: the true model, the costs to recover, and the noise in its decisions.
CASES = {
    "condition-based": (jm.example("bridge-deck"), ["patch.cost", "rebuild.cost"], 300.0),
    "limited-repairs": (jm.example("limited-repairs"), ["repair_cost", "replacement_cost"], 300.0),
    "partial-repair": (jm.example("partial-repair"), ["delta0", "gamma"], 15.0),
    "age-dependent": (jm.example("age-dependent"), ["price", "operating_growth"], 1.0),
    "risky-maintenance": (jm.example("risky-maintenance"), ["action1.cost", "action3.cost"], 30.0),
    "mdp": (jm.Parametric(machine, overhaul=5.0, breakdown=4.0), ["overhaul", "breakdown"], 1.0),
}


def fits(case, samples, kind="hessian", units=200, periods=25):
    """A fit to each of `samples` sets of simulated records, started at twice the true costs."""
    model, free, noise = CASES[case]
    start = model.replace(**{name: 2 * model.parameters[name] for name in free})
    for sample in range(samples):
        records = jm.simulate(model, noise=noise, runs=units, periods=periods, key=sample).records()
        yield jm.calibrate(start, records, free=free, noise=noise, covariance=kind)


def errors(case, found):
    """Each fit's distance from the truth in its own standard errors, as [fit, parameter]."""
    model, free, _ = CASES[case]
    true = model.parameters
    return np.array(
        [[(f.parameters[n] - true[n]) / f.standard_errors[n] for n in free] for f in found]
    )


def main(samples):
    print(f"Share of {samples} intervals that hold the truth, each from 5,000 simulated decisions")
    print(
        f"Chance alone moves a share of 0.95 by up to {1.96 * (0.95 * 0.05 / samples) ** 0.5:.3f}"
    )
    print(f"{'':36}" + "".join(f"{kind:>10}" for kind in KINDS))
    for case, (_, free, _) in CASES.items():
        held = [(abs(errors(case, fits(case, samples, k))) < 1.96).mean(axis=0) for k in KINDS]
        for name, shares in zip(free, np.transpose(held), strict=True):
            print(f"{case:19}{name:17}" + "".join(f"{x:10.3f}" for x in shares), flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200, help="sets of records for each model")
    main(parser.parse_args().samples)
