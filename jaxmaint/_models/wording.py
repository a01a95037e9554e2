"""Policies and numbers in words."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool


def number(value: float, digits: int = 4) -> str:
    """Whole and with separators where that is short, and otherwise to `digits` figures."""
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e12 else f"{value + 0.0:,.{digits}g}"


def runs(items: Sequence[Any]) -> Iterator[tuple[Any, int, int]]:
    """Each run of equal items, with its first and last position."""
    start = 0
    for item, group in itertools.groupby(items):
        length = len(list(group))
        yield item, start, start + length - 1
        start += length


def span(labels: Sequence[str], first: int, last: int) -> str:
    return labels[first] if first == last else f"{labels[first]} to {labels[last]}"


def clauses(words: Sequence[str], conditions: Sequence[str]) -> list[str]:
    """What to do in each stretch of conditions, given a word for each condition."""
    said = []
    for word, first, last in runs(list(words)):
        if first == 0 and last == len(words) - 1:
            said.append(f"{word} in every condition")
        elif first < last == len(words) - 1:
            said.append(f"{word} from condition {conditions[first]}")
        else:
            noun = "condition" if first == last else "conditions"
            said.append(f"{word} in {noun} {span(conditions, first, last)}")
    return said


def first_true(flags: Bool[np.ndarray, "..."]) -> Any:
    """The first true position along the last axis, or None, as nested lists."""
    if flags.ndim > 1:
        return [first_true(row) for row in flags]
    return int(flags.argmax()) if flags.any() else None
