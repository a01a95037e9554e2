"""How wrong an iterate can be, and when two actions count as tied.

For any relative values h, with d = T h - h, the optimal values lie between h + min(d) / gap and
h + max(d) / gap, and at a gap of 0 the optimal cost rate lies between min(d) and max(d). Every
method's error bound is this one, plus the rounding in d.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmaint._engine.lanes import first, largest, over
from jaxmaint._engine.problem import Codes, Policy, Problem, Values, first_fault
from jaxmaint._engine.solution import Status

PerLane = Float[Array, " lane"]


class Iterate(NamedTuple):
    """Where a method ended. V = gain / gap + value, and the value of a new unit is 0."""

    policy: Policy
    gain: PerLane
    value: Values
    rate_error: PerLane  # bounds the error in gap × V, and in the gain
    status: Codes
    steps: Codes


def default_tol() -> float:
    return 1e-9 if jnp.result_type(float) == jnp.float64 else 1e-5


def epsilon() -> float:
    return float(jnp.finfo(jnp.result_type(float)).eps)


def rounding(problem: Problem, size: PerLane) -> PerLane:
    """The rounding in one Bellman step on numbers of this size, the inputs' own included.

    Short sums get their worst case. Long ones get the square root of their length, the usual
    allowance for errors that do not all line up.
    """
    return (5 + problem.row_length**0.5) * epsilon() * size


def rates(problem: Problem, gain: Values, value: Values) -> Values:
    """|gap × V| by state: what tolerances are relative to, in the units of a Bellman residual."""
    return jnp.abs(gain + over(problem.gap, value) * value)


def tie_width(problem: Problem, best: Values, gain: Values, value: Values, tol: float) -> Values:
    """Actions this close to the best count as tied with it."""
    # The cap keeps a huge penalty in one state from blurring the choices in all the others.
    size = jnp.minimum(over(largest(value), value), 1024 * jnp.abs(best)) + jnp.abs(gain)
    return 4 * epsilon() * size + min(tol, default_tol()) / 4 * rates(problem, gain, value)


def rate_error(problem: Problem, change: Values, gain: PerLane, size: PerLane) -> PerLane:
    """The bound on the error in `gain`, from d = `change` and the largest relative value."""
    return largest(change - over(gain, change)) + rounding(problem, size + jnp.abs(gain))


def precision_status(
    problem: Problem, gain: PerLane, value: Values, error: PerLane, tol: float | None
) -> Codes:
    """Whether a converged iterate is good enough to return.

    A tolerance that the user chose must be met. The default gives way to rounding, which
    `error_bound` reports, until the bound says next to nothing.
    """
    scale = largest(rates(problem, over(gain, value), value))
    scale = jnp.where(problem.gap > 0, scale, jnp.maximum(scale, largest(value)))
    allowed = default_tol() ** (1 / 3) if tol is None else tol
    return first_fault((~(error <= allowed * scale) | jnp.isinf(error), Status.PRECISION))


def from_new_unit(problem: Problem, gain: Values, value: Values) -> tuple[PerLane, Values]:
    """The same values, measured from a new unit."""
    return first(gain) + problem.gap * first(value), value - over(first(value), value)
