"""What a model may ask of its model file, without knowing how files are read."""

from collections.abc import Sequence
from typing import Any, NoReturn, Protocol


class Source(Protocol):
    """The keys of a model file, or of one table in it, at the current parameter values.

    A missing key is an error, so ask `has` first for optional ones. A key that no call names is
    refused as unknown once the model is built.
    """

    def has(self, key: str) -> bool:
        """Whether the key is present."""

    def names(self) -> list[str]:
        """Every key, in the file's order."""

    def is_section(self, key: str) -> bool:
        """Whether the key holds a table other than `{ file = ... }`."""

    def section(self, key: str, prefix: str) -> "Source":
        """The table under `key`. Its parameters are named `prefix` + key, as in `patch.cost`."""

    def literal(self, key: str) -> Any:
        """The value as written. It is not a parameter."""

    def count(self, key: str, minimum: int = 0) -> int:
        """A whole number that is a size, not a parameter."""

    def labels(self, key: str) -> tuple[str, ...]:
        """A list of distinct names, or a count n that stands for "0" to "n-1"."""

    def positions(self, key: str, labels: Sequence[str]) -> list[int]:
        """Where in `labels` the key's name, index, or list of them lies."""

    def array(self, key: str, **axes: Sequence[str] | None) -> Any:
        """A number, list, formula or file, over `axes`: index names with their labels, in order.

        A number, or a formula that uses no index, stays a scalar, and is a parameter unless it
        is computed from others. Anything else has the full shape. An axis given as `None` takes
        its length from the list or file.
        """

    def function(self, key: str, variable: str) -> Any:
        """A scalar as from `array`, or a function of `variable` if the formula uses it."""

    def fail(self, key: str, message: str) -> NoReturn:
        """Raise a `ModelError` that names the file and the key."""
