"""By how much a policy beats each other action, and how fast a parameter changes that.

A policy is optimal exactly where no margin is negative. If a parameter moves only costs, and those
along a straight line, the margins move along one too, so their zeros bound the policy's range.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmaint._analysis.affine import AFFINE, CONSTANT, degrees
from jaxmaint._engine.accuracy import from_new_unit
from jaxmaint._engine.lanes import from_lane, over, to_lane
from jaxmaint._engine.layered import Layered
from jaxmaint._engine.problem import ActionValues, Policy, Problem, Values
from jaxmaint._models.base import Family

Build = Callable[[Any], Family]  # the model as a function of one number

_TIE = 1e-9  # margins below this share of the values at stake are ties, as in `solve`
_NOISE = 1e-11  # and slopes below this share of theirs are rounding


class Margins(NamedTuple):
    """Of one policy, and along one direction. A forbidden action has the margin inf."""

    cost: float
    cost_slope: float
    margin: Float[np.ndarray, "action *state"]
    slope: Float[np.ndarray, "action *state"]
    tied: Bool[np.ndarray, "action *state"]
    splits: bool  # whether any move gives separate groups of states different long-run rates

    def reach(self, inside: float) -> tuple[float, float]:
        """The moves between which the policy is optimal, given that it is at the move `inside`."""
        if self.splits:
            return inside, inside
        rising, falling = self.slope > 0, self.slope < 0
        low = np.max(-self.margin[rising] / self.slope[rising], initial=-np.inf)
        high = np.min(-self.margin[falling] / self.slope[falling], initial=np.inf)
        return min(float(low), inside), max(float(high), inside)


def moves_costs_affinely(build: Build) -> bool:
    """Whether the number provably reaches only the model's costs, each as a + b × number."""
    try:
        found = degrees(lambda x: build(x).parameters)
    except jax.errors.JAXTypeError:
        return False
    return all(found[name] <= (AFFINE if name.endswith("cost") else CONSTANT) for name in found)


def tangent(build: Build, at: float) -> list[np.ndarray]:
    """The derivative of each leaf of the model; 0 where the leaf is inf or NaN."""
    leaves, slopes = jax.jvp(lambda x: jax.tree.leaves(build(x)), (float(at),), (1.0,))
    return [np.where(np.isfinite(x), dx, 0.0) for x, dx in zip(leaves, slopes, strict=True)]


def moved(family: Family, direction: list[np.ndarray], distance: float) -> Family:
    """`family`, some way along `direction`. Its values are not checked until it is solved."""
    leaves, structure = jax.tree.flatten(family)
    return jax.tree.unflatten(
        structure, [x + distance * dx for x, dx in zip(leaves, direction, strict=True)]
    )


def margins(family: Any, direction: list[np.ndarray], policy: Int[Any, "*state"]) -> Margins:
    """The cost and margins of `policy`, with their slopes along `direction`."""
    policy = np.asarray(policy, np.int32)
    solved = np.zeros((2, 2, *policy.shape))  # [value or slope, gain or relative value, *state]
    uneven = 0.0
    # The equations are linear, so one step solves them and a second removes its rounding.
    for order in (0, 0, 1, 1):
        residuals = np.asarray(_equations(family, direction, policy, solved)[0])
        step, spread = _solve(family, policy, residuals[order])
        solved[order] += step
        uneven += order * float(spread)
    _, (options, slopes), (gap, gap_slope) = jax.device_get(
        _equations(family, direction, policy, solved)
    )
    gain, gain_slope = solved[:, 0].reshape(2, -1)[:, 0]
    if gap:
        cost, cost_slope = gain / gap, (gain_slope - gain / gap * gap_slope) / gap
    else:
        cost, cost_slope = gain, math.nan if gap_slope else gain_slope

    allowed = np.isfinite(options)
    chosen, chosen_slope = (np.take_along_axis(x, policy[None], 0) for x in (options, slopes))
    noise = _NOISE * np.abs(solved[1]).max()
    with np.errstate(invalid="ignore"):
        margin, slope = options - chosen, slopes - chosen_slope
        is_real = allowed & (np.abs(slope) > noise + _NOISE * np.abs(chosen_slope))
    tied = margin <= _TIE * (abs(gain) + np.abs(chosen))
    splits = not gap and uneven > noise
    return Margins(
        float(cost), float(cost_slope), margin, np.where(is_real, slope, 0), tied, splits
    )


def _prepared(family: Any) -> Problem:
    return to_lane(family._problem()).prepared()[0]


@jax.jit
def _solve(family: Any, policy: Array, residual: Array) -> tuple[Array, Array]:
    problem = _prepared(family)
    gains, value = problem.solve_policy(*to_lane((policy, residual)))
    gain, value = from_new_unit(problem, gains, value)
    both = jnp.stack([jnp.broadcast_to(over(gain, value), value.shape), value])
    return from_lane(both), jnp.ptp(gains)


@jax.jit
def _equations(family: Any, direction: list[Array], policy: Array, solved: Array) -> list[Array]:
    """The policy's residual, every action's value and the gap, each stacked with its slope."""
    leaves, structure = jax.tree.flatten(family)

    def at(leaves: list[Array], unknowns: Array) -> list[Array]:
        problem, (gain, value) = _prepared(jax.tree.unflatten(structure, leaves)), to_lane(unknowns)
        residual = problem.residual(to_lane(policy), gain, value)
        return from_lane([residual, _options(problem, to_lane(policy), gain, value), problem.gap])

    pairs = jax.jvp(at, (leaves, solved[0]), (direction, solved[1]))
    return [jnp.stack(pair) for pair in zip(*pairs, strict=True)]


def _options(problem: Problem, policy: Policy, gain: Values, value: Values) -> ActionValues:
    """The value of taking each action once and then following the policy."""
    if not isinstance(problem, Layered):
        return problem.action_values(value)
    # Its action values take the best of each chain of instant actions, which is not linear.
    always = (jnp.full_like(policy, action) for action in range(len(problem.action_cost)))
    return jnp.stack([problem.residual(action, gain, value) + value for action in always])
