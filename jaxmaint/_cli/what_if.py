"""The commands that ask a question of one model."""

from argparse import Namespace
from typing import Any

import jaxmaint as jm
from jaxmaint._cli.inputs import given, number, open_model, require_parameters
from jaxmaint._cli.output import frame_table, save_plot, save_table, show
from jaxmaint._models.base import Model
from jaxmaint._models.solving import built


def check(args: Namespace) -> None:
    model = open_model(args)
    found = jm.check(model)
    save_plot(args, model, solution=found.solution)
    conditions = [vars(each) | {"holds": each.holds} for each in found.conditions.values()]
    data = {"conditions": conditions, "structure": found.structure, "rule": found.rule}
    show(args, data, str(found))


def sensitivity(args: Namespace) -> None:
    frame = jm.sensitivity(open_model(args))
    save_plot(args, frame)
    show(args, frame, frame_table(frame))


def break_even(args: Namespace) -> None:
    model = open_model(args)
    require_parameters(model, [args.name])
    frame = jm.break_even(model, args.name, number("LOW", args.low), number("HIGH", args.high))
    save_plot(args, frame)
    show(args, frame, frame_table(frame))


def simulate(args: Namespace) -> None:
    model = open_model(args)
    options = given(runs=args.runs, periods=args.periods, noise=args.noise)
    lives = jm.simulate(model, _policy(args, model), key=args.seed, **options)
    if args.out:
        save_table(args, lives.records())
    save_plot(args, lives)
    show(args, lives._as_dict(), str(lives))


def forecast(args: Namespace) -> None:
    model = open_model(args)
    frame = jm.forecast(model, args.fleet, args.periods, policy=_policy(args, model))
    save_table(args, frame)
    save_plot(args, frame)
    show(args, frame, frame_table(frame))


def _policy(args: Namespace, model: Model) -> Any:
    if args.policy is None:
        return None
    from jaxmaint._files.policies import read_policy

    return read_policy(args.policy, built(model))
