"""Howard's policy iteration, for any discount and for policies that split the chain."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxmaint._engine.accuracy import (
    Iterate,
    PerLane,
    default_tol,
    from_new_unit,
    precision_status,
    rate_error,
    rates,
    rounding,
    tie_width,
)
from jaxmaint._engine.lanes import (
    first,
    fold,
    lane_count,
    largest,
    over,
    per_lane,
    pick,
    spread,
    stored,
)
from jaxmaint._engine.problem import (
    ActionValues,
    Codes,
    Flags,
    Policy,
    Problem,
    Values,
    first_fault,
)
from jaxmaint._engine.solution import Status

_MOST_REFINEMENTS = 8
_PATIENCE = 20  # steps after which ties widen, in case rounding has the policy going in circles


class _State(NamedTuple):
    policy: Policy
    gain: Values
    value: Values
    residual: Values
    refinements: Codes  # of this policy's values so far
    error: PerLane
    status: Codes
    steps: Codes
    done: Flags


def cheapest_policy(problem: Problem) -> Policy:
    """The policy that looks no further than one period."""
    costs = problem.action_values(jnp.zeros_like(problem.action_cost[0, ..., :1]))
    best = fold(jnp.minimum, costs)
    return problem.choose(costs, best + over(rounding(problem, largest(best)), best))


def policy_iteration(
    problem: Problem,
    policy: Policy,
    skip: Flags,
    max_steps: Codes,
    tol: float | None,
    improve: bool = True,
) -> Iterate:
    """Evaluate `policy` and, if asked, improve it until no action is better by more than a tie.

    A lane that runs out of steps holds the policy to try next. Each policy's values are solved
    afresh, so the result does not depend on the policies that came before it.
    """
    target = default_tol() if tol is None else tol

    def step(state: _State) -> _State:
        policy = state.policy
        refining = over(state.refinements > 0, policy)
        cost = jnp.where(refining, state.residual, problem.policy_cost(policy))
        gain, value = problem.solve_policy(policy, cost)
        gain += jnp.where(refining, state.gain, 0)
        value += jnp.where(refining, state.value, 0)

        size, scale = largest(value), largest(rates(problem, gain, value))
        noise = rounding(problem, size + largest(gain))
        split = largest(gain - over(first(gain), gain)) > jnp.maximum(target * scale / 4, noise)
        residual = problem.residual(policy, gain, value)
        rough = largest(residual) > jnp.maximum(noise, min(target, default_tol()) * scale / 1000)
        refine = rough & (state.refinements < _MOST_REFINEMENTS)
        steps = state.steps + (state.refinements == 0)

        if improve:
            options = stored(_action_values(problem, gain, value, split))
            best = fold(jnp.minimum, options)
            width = tie_width(problem, best, gain, value, target) + 2 * jnp.abs(residual)
            limit = stored(best + width * over(2.0 ** jnp.minimum(steps // _PATIENCE, 10), width))
            greedy, beaten = problem.choose(options, limit), pick(options, policy) > limit
            changes = per_lane(jnp.logical_or, beaten) & ~refine
            # Keeping a tied action is what rules out cycles; the last step breaks ties in order.
            improved = stored(jnp.where(beaten, greedy, policy))
            in_order = over(stored(~changes | problem.loops(improved)), policy)
            policy = jnp.where(over(refine, policy), policy, jnp.where(in_order, greedy, improved))
            change = problem.settle(best) - value
        else:
            changes, change = jnp.zeros_like(refine), problem.follow(policy, value) - value

        status = first_fault(
            (changes, Status.STEP_LIMIT), (split & (problem.gap == 0), Status.MULTICHAIN)
        )
        new = _State(
            policy,
            gain,
            value,
            residual,
            refinements=jnp.where(refine, state.refinements + 1, 0),
            error=rate_error(problem, change, first(gain), size),
            status=status,
            steps=steps,
            done=~refine & (~changes | (steps >= max_steps)),
        )
        return jax.tree.map(lambda a, b: jnp.where(over(state.done, a), a, b), state, new)

    lanes = lane_count((problem, policy, skip, max_steps))
    policy, counts = spread(policy, lanes), jnp.zeros(lanes, jnp.int32)
    zeros = jnp.zeros(policy.shape)
    start = _State(
        policy, zeros, zeros, zeros, counts, jnp.zeros(lanes), counts, counts, spread(skip, lanes)
    )
    end = lax.while_loop(lambda state: ~state.done.all(), step, start)
    gain, value = from_new_unit(problem, end.gain, end.value)
    precision = precision_status(problem, gain, value, end.error, tol)
    status = jnp.where(end.status != 0, end.status, precision)
    return Iterate(end.policy, gain, value, end.error, status, end.steps)


def _action_values(problem: Problem, gain: Values, value: Values, split: Flags) -> ActionValues:
    """Where the gain varies by state, only the actions that lead to the best gain compete."""
    cost = spread(problem.action_cost, value.shape[-1])

    def best_in_gain() -> ActionValues:
        free = problem.with_costs(jnp.where(cost == jnp.inf, cost, 0))
        gains = free.action_values(gain)
        limit = fold(jnp.minimum, gains) + over(4 * rounding(problem, largest(gain)), gain)
        return jnp.where(over(split, cost) & (gains > limit[None]), jnp.inf, cost)

    return problem.with_costs(lax.cond(split.any(), best_in_gain, lambda: cost)).action_values(
        value
    )
