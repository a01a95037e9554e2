"""A fleet's expected conditions, actions and spend, period by period."""

import dataclasses
import functools
import os
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmaint._analysis.arguments import in_float64, require_count
from jaxmaint._engine.lanes import from_lane, pick, positions, to_lane
from jaxmaint._errors import ModelError
from jaxmaint._files import limits
from jaxmaint._files.names import Labels
from jaxmaint._files.tables import Table, as_table
from jaxmaint._files.text import located, notice, shown
from jaxmaint._models.base import Model
from jaxmaint._models.fields import as_numbers, refuse, require_shape
from jaxmaint._models.solving import built, evaluate, solve

Axes = dict[str, tuple[str, ...]]
Counts = Float[np.ndarray, "*state"]

_LIKE_COUNT = ("counts", "quantity", "qty", "units", "number", "amount", "total", "assets", "n")
_BAD_COUNT = "is {}, but a count must be a finite number of 0 or more"


def forecast(model: Model, start: Any, periods: int, *, policy: Any = None) -> pd.DataFrame:
    """Exact expectations for each period, from 0, which is today's inspection.

    Over enough periods `discounted_spend` adds up to the fleet's value under the policy.

    Args:
        model: Any discrete model.
        start: The fleet as found today: counts by state, a dict of counts by condition, or a table
            or file with a row for each asset: `condition`, `repairs` or `age` where the model has
            them, and optionally `count`.
        periods: How many rows to give.
        policy: As for `evaluate`; by default the optimal one.

    Columns:
        spend, discounted_spend: What falls due in the period, and its worth today.
        condition_NAME: The units found in that condition.
        action_NAME: How often that action is taken.
        mean_repairs, mean_age: Of the units as found, where the model counts them.
    """
    with in_float64(model, "forecast") as model:
        family: Any = built(model)
        if not (axes := family._state_axes()):
            raise ModelError(
                f"forecast counts units by condition and period, and a {family.kind} model has "
                "neither. Use simulate(model).records() for the events and spend of new units."
            )
        periods = require_count("periods", periods, limits.TABLE_CELLS)
        cells = periods * (len(family.conditions) + len(family.actions))
        limits.require_within(limits.TABLE_CELLS, cells, "The forecast", "cells")
        fleet = _read_fleet(start, axes)
        # A policy needs no single long-run rate to be followed, so it is checked with a discount.
        solved = solve(family) if policy is None else evaluate(family.replace(discount=0.5), policy)
        words = family._policy_words(solved.policy)
        actions = list(family.actions)
        if not set(words.flat) <= set(actions):
            actions = list(dict.fromkeys(words.flat))
        index = {action: at for at, action in enumerate(actions)}
        said = np.vectorize(index.__getitem__, otypes=[np.int32])(words)
        spend, conditions, taken, clock = jax.device_get(
            _flow(family, solved.policy, said, fleet, periods, len(actions))
        )
    columns = {
        "spend": spend,
        "discounted_spend": spend * float(family.discount) ** np.arange(periods),
    }
    columns |= {f"condition_{c}": x for c, x in zip(family.conditions, conditions.T, strict=True)}
    columns |= {f"action_{a}": x for a, x in zip(actions, taken.T, strict=True)}
    columns |= {f"mean_{name}": clock / fleet.sum() for name in list(axes)[:-1]}
    table = pd.DataFrame(columns, pd.RangeIndex(periods, name="period"))
    table.attrs = {"analysis": "forecast", "units": float(fleet.sum())}
    return table


@functools.partial(jax.jit, static_argnames=("periods", "actions"))
def _flow(
    family: Any,
    policy: Int[Array, "*state"],
    said: Int[Array, "*state"],
    fleet: Float[Array, "*state"],
    periods: int,
    actions: int,
) -> tuple[Array, ...]:
    """As `flow.advance`, but from one inspection to the next, wherever the values are measured."""
    # A discount of 0 leaves the costs that are paid at once, and 1 adds those of a period later.
    at_once, problem = (
        to_lane(family._with_exact_discount(jnp.asarray(gap))._problem()).prepared()[0]
        for gap in (1.0, 0.0)
    )
    policy, said, fleet = to_lane((policy, said, fleet))
    price = pick(at_once.action_cost, policy)
    deferred = pick(problem.action_cost, policy) - price
    chosen = positions(len(problem.action_cost), policy.ndim + 1) == policy[None]

    def decide(cost: Array, value: Array) -> Array:
        bound = dataclasses.replace(problem, action_cost=jnp.where(chosen, cost[None], jnp.inf))
        return pick(bound.action_values(value), policy)

    # Read backwards, each half of the Bellman step moves units instead of values.
    nothing = jnp.zeros_like(fleet)
    _, act = jax.vjp(decide, nothing, nothing)
    running, wear = jax.vjp(problem.settle, nothing)

    def period(now: tuple[Array, Array], _: None) -> tuple[tuple, tuple]:
        found, due = now
        decisions, after = act(found)
        # Maintenance that follows at once counts too; the waiting that ends it does not.
        counted = jnp.where(policy == 0, found, decisions)
        by_layer = from_lane(found).reshape(-1, found.shape[-2])
        row = (
            due + jnp.sum(decisions * price),
            by_layer.sum(axis=0),
            jnp.zeros(actions).at[said].add(counted),
            jnp.sum(by_layer.sum(axis=1) * jnp.arange(len(by_layer))),
        )
        return (wear(after)[0], jnp.sum(decisions * deferred + after * running)), row

    return lax.scan(period, (fleet, jnp.zeros(())), length=periods)[1]


def _read_fleet(start: Any, axes: Axes) -> Counts:
    if isinstance(start, pd.Series) or (
        isinstance(start, Mapping) and not any(map(pd.api.types.is_list_like, start.values()))
    ):
        fleet = _from_counts(start, axes)
    elif isinstance(start, str | os.PathLike | Mapping | pd.DataFrame | Table):
        fleet = _from_table(as_table(start, columns=[*axes, "count"]), axes)
    else:
        fleet = np.asarray(as_numbers("start", start), np.float64)
        require_shape("start", fleet, scalar=False, **{k: len(v) for k, v in axes.items()})
        refuse("start", ~(np.isfinite(fleet) & (fleet >= 0)), fleet, _BAD_COUNT)
    if not fleet.any():
        raise ModelError("start holds no units.")
    return fleet


def _from_counts(counts: Any, axes: Axes) -> Counts:
    fleet = np.zeros(tuple(map(len, axes.values())))
    known = {name: Labels(labels) for name, labels in axes.items()}
    for key, given in counts.items():
        labels = key if isinstance(key, tuple) else (*(0,) * (len(axes) - 1), key)
        if len(labels) != len(axes):
            raise ModelError(f"start has the key {shown(key)}, but a state is ({', '.join(axes)}).")
        with located("start"):
            state = tuple(
                known[name].position(x, name) for name, x in zip(axes, labels, strict=True)
            )
        count = as_numbers(f"start[{shown(key)}]", given)
        refuse(f"start[{shown(key)}]", ~(np.isfinite(count) & (count >= 0)), count, _BAD_COUNT)
        fleet[state] += float(count)
    for name in list(axes)[:-1]:
        if not all(isinstance(key, tuple) for key, _ in counts.items()):
            notice(f"start gives no {name}, so 0 was taken. Use keys of ({name}, condition).")
    return fleet


def _from_table(table: Table, axes: Axes) -> Counts:
    state = [table.positions("condition", axes["condition"])]
    for name in list(axes)[:-1]:
        if not table.has(name):
            notice(f"{table.name} has no column {name}, so 0 was taken for every asset.")
        state.insert(0, table.positions(name, axes[name]) if table.has(name) else 0 * state[-1])
    if not table.has("count"):
        for name in filter(table.has, _LIKE_COUNT):
            notice(
                f"{table.name}: Each row was taken as one asset. If {table.find(name)} says how "
                "many a row stands for, name that column count."
            )
    counts = table.numbers("count") if table.has("count") else np.ones(len(table))
    for row in np.flatnonzero(~(np.isfinite(counts) & (counts >= 0)))[:1]:
        raise ModelError(f"{table.place(row)}: count {_BAD_COUNT.format(f'{counts[row]:g}')}.")
    fleet = np.zeros(tuple(map(len, axes.values())))
    np.add.at(fleet, tuple(state), counts)
    return fleet
