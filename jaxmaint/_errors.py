"""The exceptions that users catch, and the wording that their messages share."""

import difflib
from collections.abc import Iterable


class ModelError(ValueError):
    """Bad input. The message names the place and the cause."""


class SolveError(RuntimeError):
    """A valid model that was not solved. `status` is the `Status` that says why, if one does."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


class ModelWarning(UserWarning):
    """Input that was accepted, or a result that was returned, with a caveat."""


def unknown(what: str, name: object, known: Iterable[object]) -> ModelError:
    """The error for a name that is not among `known`, suggesting the nearest."""
    names = [str(entry) for entry in known]
    folded = {entry.casefold(): entry for entry in names}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    listed = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
    return ModelError(f"Unknown {what} {name!r}.{hint} Known: {listed or 'none'}.")
