"""Exact derivatives of a policy's values, by the implicit function theorem.

The optimal policy does not move under a small change, so the optimum's derivatives are those of
its linear equations. No iteration is differentiated, and the rule calls itself for higher orders.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmaint._engine.accuracy import from_new_unit
from jaxmaint._engine.lanes import from_lane, in_lanes, lane_count, over, spread, to_lane
from jaxmaint._engine.problem import Policy, Problem, Values

Solved = tuple[Float[Array, ""], Float[Array, "*state"]]  # the gain and the relative values
# A new unit's relative value is 0, so the gain takes its place and the system is square.
Packed = Float[Array, "*state"]


@eqx.filter_custom_jvp
def differentiable(problem: Problem, policy: Int[Array, "*state"], solved: Solved) -> Solved:
    """`solved`, the values of `policy`, as a function of `problem`."""
    return solved


@differentiable.def_jvp
def _differentiable_jvp(primals: Any, tangents: Any) -> tuple[Solved, Solved]:
    problem, policy, _ = primals
    solved = differentiable(*primals)
    if not jax.tree.leaves(tangents[0]):
        return solved, jax.tree.map(jnp.zeros_like, solved)
    _, push = eqx.filter_jvp(lambda p: _residual(p, policy, solved), (problem,), (tangents[0],))

    def equations(x: Packed) -> Float[Array, "*state"]:
        origin = jnp.zeros_like(x)
        return -jax.jvp(lambda at: _residual(problem, policy, _unpack(at)), (origin,), (x,))[1]

    change = lax.custom_linear_solve(
        equations,
        push,
        solve=lambda _, b: in_lanes(_solve)(problem, policy, b),
        transpose_solve=lambda _, b: in_lanes(_solve_transposed)(problem, policy, b),
    )
    return solved, _unpack(change)


def _is_new(shape: tuple[int, ...]) -> Bool[np.ndarray, "*state"]:
    return np.arange(np.prod(shape)).reshape(shape) == 0


def _unpack(x: Packed) -> Solved:
    return x[(0,) * x.ndim], jnp.where(_is_new(x.shape), 0, x)


def _residual(problem: Problem, policy: Array, at: Solved) -> Float[Array, "*state"]:
    gain = jnp.broadcast_to(at[0], at[1].shape)
    return from_lane(to_lane(problem).prepared()[0].residual(*to_lane((policy, gain, at[1]))))


def _solve(problem: Problem, policy: Policy, cost: Values) -> Values:
    problem, _ = problem.prepared()
    gain, value = from_new_unit(problem, *problem.solve_policy(policy, cost))
    return jnp.where(_is_new(value.shape[:-1])[..., None], over(gain, value), value)


def _solve_transposed(problem: Problem, policy: Policy, weights: Values) -> Values:
    weights = spread(weights, lane_count((problem, policy, weights)))
    _, pull = jax.vjp(lambda cost: _solve(problem, policy, cost), jnp.zeros_like(weights))
    return pull(weights)[0]


@jax.custom_jvp
def undefined_slope(x: Float[Array, ""], where: Bool[Array, ""]) -> Float[Array, ""]:
    """0, with a NaN derivative with respect to `x`, and to nothing else, if `where` holds."""
    return jnp.where(where, x - x, 0)  # not a constant: `vmap` must batch it as it does the slope


@undefined_slope.defjvp
def _undefined_slope_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Multiplying by NaN would also spoil a zero tangent, and with it the other columns of a
    # Jacobian. A linear solve is the one way to declare "NaN unless zero" linear.
    def nan_unless_zero(_: Callable, t: Array) -> Array:
        return jnp.where(primals[1] & (t != 0), jnp.nan, jnp.zeros_like(t))

    slope = lax.custom_linear_solve(lambda t: t, tangents[0], nan_unless_zero, symmetric=True)
    return undefined_slope(*primals), slope
