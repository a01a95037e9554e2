"""A paper's condition with its verdict, and the comparisons that most conditions are made of."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Condition:
    """One of a paper's conditions, checked on one model."""

    name: str  # as the paper numbers it, such as "Assumption 2"
    statement: str
    violation: str | None = None  # the first place where it fails, with the numbers there

    @property
    def holds(self) -> bool:
        return self.violation is None
