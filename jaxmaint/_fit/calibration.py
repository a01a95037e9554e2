"""What `calibrate` returns."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmaint._fit.wording import Z95, aligned, counted, printable


class Target(NamedTuple):
    wanted: float
    reached: float
    met: bool


class Tally(NamedTuple):
    """Decisions by action and state, as recorded and as the fit expects."""

    actions: tuple[str, ...]
    axes: dict[str, tuple[str, ...]]
    observed: Float[np.ndarray, "action *state"]
    expected: Float[np.ndarray, "action *state"]


class Row(NamedTuple):
    """One free number. `remark` stands in for an interval that it does not have."""

    label: str
    value: float
    error: float
    remark: str


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """A model fitted to decisions or to targets.

    Attributes:
        model: The given model with the fitted parameters.
        parameters: The free parameters by name, each a number or an array.
        standard_errors: Likewise. NaN for an entry that is held, at a bound or undetermined, and
            for any fit to targets; inf where the decisions set no limit on it.
        log_likelihood: Of the decisions; NaN for a fit to targets.
        converged: For decisions, whether this is a maximum; for targets, whether all are met.
        noise: The scale of the choice noise, fitted if it was free.
        unidentified: The entries for which other values fit as well.
        at_bound: The entries that ended on a bound, or on the edge of the valid models.
        targets: By name, each with `wanted`, `reached` and `met`.
        rows: The number of decisions.
        steps: The points at which the model was solved, on the way from the best start.
    """

    model: Any
    parameters: dict[str, Any]
    standard_errors: dict[str, Any]
    log_likelihood: float
    converged: bool
    noise: float
    unidentified: list[str]
    at_bound: list[str]
    targets: dict[str, Target]
    rows: int
    steps: int
    _covariance: str | None
    _table: list[Row]
    _tally: Tally | None
    _notes: list[str]
    _caveats: list[str]

    def _as_dict(self) -> dict[str, Any]:
        def plain(named: dict[str, Any]) -> dict[str, Any]:
            return {name: np.asarray(value).tolist() for name, value in named.items()}

        return {
            "parameters": plain(self.parameters),
            "standard_errors": plain(self.standard_errors),
            "covariance": self._covariance,
            "log_likelihood": self.log_likelihood,
            "converged": self.converged,
            "noise": self.noise,
            "unidentified": list(self.unidentified),
            "at_bound": list(self.at_bound),
            "targets": {name: target._asdict() for name, target in self.targets.items()},
            "rows": self.rows,
            "steps": self.steps,
            "notes": list(self._notes),
            "warnings": list(self._caveats),
        }

    def _summary(self) -> str:
        """Everything but the warnings, for a caller that shows those itself."""
        lines = self._of_targets() if self._tally is None else self._of_decisions(self._tally)
        return "\n".join([*lines, *self._notes])

    def _of_decisions(self, tally: Tally) -> list[str]:
        table = [["Parameter", "Estimate", "Std error", "95% interval"]]
        for label, value, error, remark in self._table:
            cells = ["-", remark or "-"]
            if math.isfinite(error):
                cells = [f"{error:.5g}", f"{value - Z95 * error:.5g} to {value + Z95 * error:.5g}"]
            table.append([printable(label), f"{value:.8g}", *cells])
        actions = [["Action", "Recorded", "Fitted"]]
        for name, seen, expected in zip(tally.actions, tally.observed, tally.expected, strict=True):
            if seen.any() or expected.sum() >= 0.05:
                actions.append([printable(name), f"{seen.sum():,.0f}", f"{expected.sum():,.1f}"])
        return [
            *aligned(table),
            "",
            *([*aligned(actions), ""] if len(actions) <= 13 else []),
            f"Log-likelihood {self.log_likelihood:.6f}"
            + ("" if self.converged else ", not converged"),
            f"{counted(self.rows, 'decision')}, noise {self.noise:.6g}, "
            f"covariance {self._covariance}",
        ]

    def _of_targets(self) -> list[str]:
        table = [["Parameter", "Value", ""]]
        table += [[printable(row.label), f"{row.value:.8g}", row.remark] for row in self._table]
        targets = [["Target", "Wanted", "Reached", ""]]
        for name, (wanted, reached, met) in self.targets.items():
            verdict = "met" if met else "not met"
            targets.append([printable(name), f"{wanted:.8g}", f"{reached:.8g}", verdict])
        return [*aligned(table), "", *aligned(targets)]

    def __repr__(self) -> str:
        return "\n".join([self._summary(), *(f"Warning: {text}" for text in self._caveats)])
