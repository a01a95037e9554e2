"""Keep it running, repair it, or replace it? The names here are the whole public interface."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxmaint._analysis.bang_bang import bang_bang as bang_bang
    from jaxmaint._analysis.break_even import break_even as break_even
    from jaxmaint._analysis.check import check as check
    from jaxmaint._analysis.forecast import forecast as forecast
    from jaxmaint._analysis.sensitivity import sensitivity as sensitivity
    from jaxmaint._analysis.simulate import simulate as simulate
    from jaxmaint._analysis.sweep import sweep as sweep
    from jaxmaint._analysis.unbounded import solve_unbounded as solve_unbounded
    from jaxmaint._engine.solution import Solution as Solution
    from jaxmaint._engine.solution import Status as Status
    from jaxmaint._errors import ModelError as ModelError
    from jaxmaint._errors import ModelWarning as ModelWarning
    from jaxmaint._errors import SolveError as SolveError
    from jaxmaint._files.examples import example as example
    from jaxmaint._files.model_file import load as load
    from jaxmaint._fit.calibrate import calibrate as calibrate
    from jaxmaint._fit.estimate import estimate as estimate
    from jaxmaint._fit.estimate_hazard import estimate_hazard as estimate_hazard
    from jaxmaint._models.age_dependent import AgeDependent as AgeDependent
    from jaxmaint._models.condition_based import ConditionBased as ConditionBased
    from jaxmaint._models.distributions import Empirical as Empirical
    from jaxmaint._models.distributions import Exponential as Exponential
    from jaxmaint._models.distributions import Fixed as Fixed
    from jaxmaint._models.distributions import Gamma as Gamma
    from jaxmaint._models.distributions import LogNormal as LogNormal
    from jaxmaint._models.distributions import Uniform as Uniform
    from jaxmaint._models.hazards import Gompertz as Gompertz
    from jaxmaint._models.hazards import Weibull as Weibull
    from jaxmaint._models.limited_repairs import LimitedRepairs as LimitedRepairs
    from jaxmaint._models.mdp import MDP as MDP
    from jaxmaint._models.parametric import Parametric as Parametric
    from jaxmaint._models.partial_repair import PartialRepair as PartialRepair
    from jaxmaint._models.repair_limit import RepairLimit as RepairLimit
    from jaxmaint._models.risky_maintenance import RiskyMaintenance as RiskyMaintenance
    from jaxmaint._models.solving import evaluate as evaluate
    from jaxmaint._models.solving import solve as solve
    from jaxmaint._plots.plot import plot as plot

__version__ = "0.1.0"

# Loaded on first use, so that `jaxmaint --help` does not wait for JAX.
_HOMES = {
    "AgeDependent": "_models.age_dependent",
    "ConditionBased": "_models.condition_based",
    "Empirical": "_models.distributions",
    "Exponential": "_models.distributions",
    "Fixed": "_models.distributions",
    "Gamma": "_models.distributions",
    "Gompertz": "_models.hazards",
    "LimitedRepairs": "_models.limited_repairs",
    "LogNormal": "_models.distributions",
    "MDP": "_models.mdp",
    "ModelError": "_errors",
    "ModelWarning": "_errors",
    "Parametric": "_models.parametric",
    "PartialRepair": "_models.partial_repair",
    "RepairLimit": "_models.repair_limit",
    "RiskyMaintenance": "_models.risky_maintenance",
    "Solution": "_engine.solution",
    "SolveError": "_errors",
    "Status": "_engine.solution",
    "Uniform": "_models.distributions",
    "Weibull": "_models.hazards",
    "bang_bang": "_analysis.bang_bang",
    "break_even": "_analysis.break_even",
    "calibrate": "_fit.calibrate",
    "check": "_analysis.check",
    "estimate": "_fit.estimate",
    "estimate_hazard": "_fit.estimate_hazard",
    "evaluate": "_models.solving",
    "example": "_files.examples",
    "forecast": "_analysis.forecast",
    "load": "_files.model_file",
    "plot": "_plots.plot",
    "sensitivity": "_analysis.sensitivity",
    "simulate": "_analysis.simulate",
    "solve": "_models.solving",
    "solve_unbounded": "_analysis.unbounded",
    "sweep": "_analysis.sweep",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxmaint' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"jaxmaint.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(_HOMES)
