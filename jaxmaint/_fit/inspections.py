"""From rows of inspections to pairs of consecutive ones, with every row accounted for."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxmaint._errors import ModelError, unknown
from jaxmaint._files.names import label_of
from jaxmaint._files.tables import Table
from jaxmaint._fit import grading
from jaxmaint._fit.panel_maximum import reachable
from jaxmaint._fit.wording import counted, listed

_DAYS = {"years": 365.25, "months": 365.25 / 12, "weeks": 7.0, "days": 1.0, "hours": 1 / 24}

# What each entry of `left_out` counts, and why it was left out.
REASONS = {
    "no_unit": ("row", "no unit"),
    "no_time": ("row", "no time"),
    "no_condition": ("row", "no reading of the condition"),
    "unlisted_condition": ("row", "a condition outside conditions or bins"),
    "duplicate": ("row", "a repeat of the same unit, time and condition"),
    "conflicting": ("row", "different conditions for one unit at one time"),
    "single_inspection": ("row", "the unit's only usable inspection"),
    "improvement": ("pair", "an improvement, taken as maintenance"),
    "not_allowed": ("pair", "a worsening that the allowed moves cannot produce"),
}


class Pairs(NamedTuple):
    start: Int[np.ndarray, " n"]
    end: Int[np.ndarray, " n"]
    gap: Float[np.ndarray, " n"]


class Inspections(NamedTuple):
    pairs: Pairs
    conditions: tuple[Any, ...]
    allowed: Bool[np.ndarray, "k k"]
    time_unit: str | None
    units: int
    left_out: dict[str, int]
    worsened: Bool[np.ndarray, " k"]  # in any pair, even one that was left out
    notes: list[str]
    caveats: list[str]


def describe(left_out: dict[str, int]) -> list[str]:
    return [
        f"{counted(count, REASONS[name][0])}: {REASONS[name][1]}"
        for name, count in left_out.items()
        if count
    ]


def _times(table: Table, column: str, time_unit: Any) -> tuple[np.ndarray, str | None]:
    """Times as floats, NaN where blank, and the name of their unit if it is known."""
    if time_unit is not None:
        name = str(time_unit).strip().casefold().removesuffix("s") + "s"
        if name not in _DAYS:
            raise unknown("time_unit", time_unit, _DAYS)
        time_unit = name
    times = table.raw(column)
    if times.dtype.kind != "m":
        times = table.times(column, missing=True)
    if times.dtype.kind in "mM":
        known, time_unit = times[~np.isnat(times)], time_unit or "years"
        days = (times - (known.min() if known.size else times)) / np.timedelta64(1, "D")
        return days / _DAYS[time_unit], time_unit
    if np.isinf(times).any():
        raise ModelError(f"{table.place(int(np.isinf(times).argmax()))}: {column!r} is infinite.")
    return times, time_unit


def _time_caveats(table: Table, column: str, times: np.ndarray, gap: Any, rows: Any) -> list[str]:
    """Slips in the time column, which would bend every rate."""
    known = times[~np.isnan(times)]
    if np.all((known > 190000) & (known < 210000)) and np.isin(known % 100, range(1, 13)).all():
        return [
            f"Column {column!r} was read as plain numbers, but looks like dates written YYYYMM. "
            "If so, write them as YYYY-MM-DD: the gaps are wrong as they are."
        ]
    longest, usual = int(gap.argmax()), np.quantile(gap, 0.9, method="lower")
    if gap[longest] <= 50 * usual:
        return []
    return [
        f"{table.place(int(rows[longest]))}: this inspection comes {gap[longest]:.6g} after the "
        f"unit's previous one, though nine gaps in ten are at most {usual:.3g}. Check both times: "
        "one mistyped time can change every rate."
    ]


def _runs(*columns: np.ndarray) -> np.ndarray:
    """Which entries differ from the one before in some column."""
    fresh = np.ones(len(columns[0]), bool)
    fresh[1:] = np.any([column[1:] != column[:-1] for column in columns], axis=0)
    return fresh


def _units(table: Table, column: str) -> np.ndarray:
    """A code for each row's unit, or -1. Names match as text: 1.1 and 1.10 are two bridges."""
    codes, names = pd.factorize(table.raw(column))
    if names.dtype.kind in "iufM":
        return codes
    folded = (" ".join(label_of(name).split()).casefold() for name in names)
    tidy = [None if name in grading.BLANKS else name for name in folded]
    return np.append(pd.factorize(np.array(tidy, object))[0], -1)[codes]


def read_inspections(
    table: Table,
    columns: Sequence[str],
    *,
    conditions: Any,
    allowed: Any,
    bins: Any,
    missing: Any,
    time_unit: Any,
) -> Inspections:
    """Pair each usable inspection with the unit's next one.

    rows = units + pairs + Σ left_out, since each unit's first inspection only starts a pair.
    """
    conditions, moves = grading.checked_conditions(conditions), grading.checked_moves(allowed)
    unit = _units(table, columns[0])
    time, time_unit = _times(table, columns[1], time_unit)
    label, labels = pd.factorize(table.raw(columns[2]), use_na_sentinel=False)
    blank = grading.missing_keys(missing, conditions or ())
    numeric = bins is not None or all(isinstance(grading.key(c), float) for c in conditions or ())
    keys = grading.keys_of(labels, columns[2], numeric, blank)

    left_out = dict.fromkeys(REASONS, 0)
    rows = np.arange(len(unit))

    def drop(reason: str, unusable: np.ndarray) -> np.ndarray:
        left_out[reason] += int(unusable.sum())
        return rows[~unusable]

    rows = drop("no_unit", unit < 0)
    rows = drop("no_time", np.isnan(time[rows]))
    rows = drop("no_condition", np.array([k is None for k in keys], bool)[label[rows]])
    rows = rows[np.lexsort((time[rows], unit[rows]))]
    follows = ~_runs(unit[rows])[1:] & _runs(time[rows])[1:]
    unsorted = int(np.sum(follows & (rows[1:] < rows[:-1])))
    if not follows.any():
        _refuse_empty(columns, left_out)

    counts = np.bincount(label[rows], minlength=len(keys))
    keys = [k if count else None for k, count in zip(keys, counts, strict=True)]
    before, after = label[rows[:-1][follows]], label[rows[1:][follows]]
    written = grading.Written(columns[2], list(labels), counts, before, after)
    if bins is None:
        graded = grading.by_label(written, keys, conditions, moves)
    else:
        graded = grading.by_bin(written, keys, conditions, bins)
    grade, notes, caveats = graded.grades[label], list(graded.notes), list(graded.caveats)
    if unsorted:
        notes.append(f"{counted(unsorted, 'row')} came out of time order; all were sorted.")

    rows = drop("unlisted_condition", grade[rows] < 0)
    visit = np.cumsum(_runs(unit[rows], time[rows]))
    rows = drop("conflicting", np.isin(visit, visit[_runs(grade[rows]) & ~_runs(visit)]))
    rows = drop("duplicate", ~_runs(unit[rows], time[rows]))
    rows = drop("single_inspection", np.bincount(unit[rows])[unit[rows]] == 1)
    first = _runs(unit[rows])
    earlier, later = rows[:-1][~first[1:]], rows[~first]
    start, end = grade[earlier], grade[later]

    k = len(graded.conditions)
    mask = np.triu(np.ones((k, k), bool), 1)
    if moves is not None:
        mask = grading.move_mask(moves, graded.conditions)
    used = reachable(mask)[start, end]
    left_out["improvement"] = int(np.sum(~used & (end < start)))
    left_out["not_allowed"] = int(np.sum(~used & (end > start)))
    pairs = Pairs(start[used], end[used], (time[later] - time[earlier])[used])
    if not used.any():
        _refuse_empty(columns, left_out, f" The column holds {listed(labels[:13])}.")
    if moves is None:
        # A condition that no pair shows would only serve as a hidden stage of the others.
        seen = np.bincount(np.r_[pairs.start, pairs.end], minlength=k) > 0
        mask &= np.outer(seen, seen)
    worse = int(np.sum(end > start))
    if left_out["improvement"] > worse:
        caveats.append(
            f"More pairs improve ({left_out['improvement']:,}) than worsen ({worse:,}), and the "
            f"improvements are left out. Is {listed(graded.conditions)} really best to worst?"
        )
    caveats += _time_caveats(table, columns[1], time, pairs.gap, later[used])
    worsened = np.bincount(start[end > start], minlength=k) > 0
    units = int(first.sum())
    return Inspections(
        pairs, graded.conditions, mask, time_unit, units, left_out, worsened, notes, caveats
    )


def _refuse_empty(columns: Sequence[str], left_out: dict[str, int], hint: str = "") -> None:
    reasons = "; ".join(describe(left_out))
    raise ModelError(
        f"No pair of inspections can be used: a fit needs some {columns[0]!r} with a "
        f"{columns[2]!r} at two different times."
        + (f" Left out: {reasons}." if reasons else "")
        + (hint if left_out["unlisted_condition"] else "")
    )
