"""Imports point one way, and importing the package costs and changes nothing."""

import ast
import subprocess
import sys
from pathlib import Path

import jaxmaint as jm

LAYERS = ["_errors", "_engine", "_models", "_files", "_analysis", "_fit", "_plots", "_cli"]


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            for alias in node.names:
                parts = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                if parts[0] == "jaxmaint":
                    # The public names reach every layer, so only the top one may use them.
                    yield parts[1] if parts[1:] and parts[1] in LAYERS else LAYERS[-1]


def test_no_layer_imports_one_above_it():
    package = Path(jm.__file__).parent
    modules = [path for path in package.rglob("*.py") if not path.match("jaxmaint/__*.py")]
    assert len(modules) > 50
    for path in modules:
        own = LAYERS.index(path.relative_to(package).parts[0].removesuffix(".py"))
        assert all(LAYERS.index(layer) <= own for layer in imported_layers(path)), path


def test_help_needs_no_jax_and_the_public_names_change_no_jax_setting():
    script = """
import contextlib, sys, jaxmaint as jm, jaxmaint._cli
with contextlib.suppress(SystemExit):
    jaxmaint._cli.main(["--help"])
assert not {"jax", "numpy", "pandas"} & set(sys.modules)
import equinox, jax
before = dict(jax.config.values)
for name in jm.__all__:
    getattr(jm, name)
assert dict(jax.config.values) == before
"""
    subprocess.run([sys.executable, "-c", script], check=True)
