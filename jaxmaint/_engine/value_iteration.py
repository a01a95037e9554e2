"""Relative value iteration with span bounds, and modified policy iteration on top of it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxmaint._engine.accuracy import (
    Iterate,
    PerLane,
    default_tol,
    precision_status,
    rate_error,
    rates,
    rounding,
    tie_width,
)
from jaxmaint._engine.lanes import first, lane_count, largest, over, per_lane, spread
from jaxmaint._engine.policy_iteration import policy_iteration
from jaxmaint._engine.problem import Codes, Flags, Problem, Values
from jaxmaint._engine.solution import Status


class Pace(NamedTuple):
    """How an iteration runs, and how little progress makes it hand over to policy iteration."""

    sweeps: int  # under a fixed policy after each improvement; 0 is value iteration
    damping: float  # the share of each step held back, without which a periodic chain never settles
    window: int  # steps in which the error must fall ...
    shrink: float  # ... by this factor
    polish: int = 0  # steps to take after the tolerance is met


class _State(NamedTuple):
    value: Values
    gain: PerLane
    error: PerLane
    checkpoint: PerLane
    steps: Codes
    close_steps: Codes
    converged: Flags
    stalled: Flags


def value_iteration(
    problem: Problem, skip: Flags, max_steps: Codes, tol: float | None, pace: Pace
) -> Iterate:
    """Iterate until the bounds meet `tol`.

    Bounds that stop closing mean a chain that is split or mixes very slowly. Iterating cannot
    tell which, so policy iteration finishes those lanes.
    """
    target = default_tol() if tol is None else tol

    def relax(value: Values, updated: Values) -> Values:
        moved = updated + pace.damping * problem.discounted(value - updated)
        return moved - over(first(moved), moved)

    def finished(state: _State) -> Flags:
        return skip | state.converged | state.stalled | (state.steps >= max_steps)

    def step(state: _State) -> _State:
        value, steps = state.value, state.steps + 1
        best, policy = problem.greedy(value)
        updated = problem.settle(best)
        change, size = updated - value, largest(value)
        gain = (per_lane(jnp.minimum, change) + per_lane(jnp.maximum, change)) / 2
        error = rate_error(problem, change, gain, size)
        # Aim inside the tolerance, which must also cover the last rounding of the values.
        allowed = target / 2 * largest(rates(problem, over(gain, value), value))
        close = error <= jnp.maximum(allowed, 1.25 * rounding(problem, size + jnp.abs(gain)))
        close_steps = state.close_steps + close
        converged = close & ((close_steps > pace.polish) | (steps >= max_steps))
        due = steps % pace.window == 1
        stalled = ~close & (jnp.isnan(error) | due & ~(error < pace.shrink * state.checkpoint))

        moved = relax(value, updated)
        if pace.sweeps:
            moved = lax.fori_loop(
                0, pace.sweeps, lambda _, x: relax(x, problem.follow(policy, x)), moved
            )
        value = jnp.where(over(converged, value), value, moved)
        checkpoint = jnp.where(due, error, state.checkpoint)
        new = _State(value, gain, error, checkpoint, steps, close_steps, converged, stalled)
        return jax.tree.map(lambda a, b: jnp.where(over(finished(state), a), a, b), state, new)

    lanes = lane_count((problem, skip, max_steps))
    never, no = jnp.full(lanes, jnp.inf, float), jnp.zeros(lanes, bool)
    zeros = spread(jnp.zeros_like(problem.action_cost[0]), lanes)
    counts = jnp.zeros(lanes, jnp.int32)
    start = _State(zeros, never, never, never, counts, counts, no, no)
    end = lax.while_loop(lambda state: ~finished(state).all(), step, start)

    best, _ = problem.greedy(end.value)
    width = tie_width(problem, best, over(end.gain, best), end.value, target)
    _, policy = problem.greedy(end.value, best + width)
    precision = precision_status(problem, end.gain, end.value, end.error, tol)
    status = jnp.where(end.converged, precision, int(Status.STEP_LIMIT))
    iterated = Iterate(policy, end.gain, end.value, end.error, status, end.steps)

    hand_over = end.stalled & (end.steps < max_steps)
    exact = policy_iteration(problem, policy, ~hand_over, max_steps - end.steps, tol)
    exact = exact._replace(steps=exact.steps + end.steps)
    return jax.tree.map(lambda a, b: jnp.where(over(hand_over, a), a, b), exact, iterated)
