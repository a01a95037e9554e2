"""Turning a failed member's numbers, and every derivative of them, into NaN."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, PyTree


def blank_unless(ok: Bool[Array, ""] | bool, outputs: PyTree, inputs: PyTree) -> PyTree:
    """`outputs` where `ok`; otherwise NaN, with a NaN derivative for every float in `inputs`.

    A plain `where` would report a derivative of 0, which looks like an answer.
    """
    floats = [leaf for leaf in jax.tree.leaves(inputs) if eqx.is_inexact_array(leaf)]
    blank = _zero_or_nan(jnp.asarray(ok), floats)
    return jax.tree.map(
        lambda leaf: leaf + blank.astype(leaf.dtype) if eqx.is_inexact_array(leaf) else leaf,
        outputs,
    )


@jax.custom_jvp
def _zero_or_nan(ok: Bool[Array, ""], inputs: list[Array]) -> Float[Array, ""]:
    # It reads each input, so that `vmap` batches it whenever it batches the derivative.
    touched = sum((jnp.ravel(leaf)[:1].sum().astype(float) for leaf in inputs), jnp.nan)
    return jnp.where(ok, 0.0, touched).astype(float)


def _zero_or_nan_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    blank = _zero_or_nan(*primals)
    moved = [jnp.sum(t).astype(float) for t in tangents[1] if not isinstance(t, SymbolicZero)]
    return blank, blank * jnp.where(primals[0], 0.0, sum(moved, jnp.zeros(())))


_zero_or_nan.defjvp(_zero_or_nan_jvp, symbolic_zeros=True)
