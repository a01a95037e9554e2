"""Every model that a file can name, found by looking through this package."""

import functools
import importlib
import pkgutil
from pathlib import Path

from jaxmaint._errors import unknown
from jaxmaint._models.base import Family


def family_of(kind: str) -> type[Family]:
    """The model class whose `kind` this is."""
    families = _families()
    if kind not in families:
        raise unknown("kind", kind, families)
    return families[kind]


@functools.cache
def _families() -> dict[str, type[Family]]:
    found = {}
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        for entry in vars(importlib.import_module(f"{__package__}.{module.name}")).values():
            if isinstance(entry, type) and issubclass(entry, Family) and "kind" in vars(entry):
                found[entry.kind] = entry
    return found
