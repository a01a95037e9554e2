"""Compiling for one concrete call, where the wait for the compiler is most of the time."""

from collections.abc import Callable
from typing import Any

import jax


def is_top_level(arguments: Any) -> bool:
    """Whether a call with these arguments runs now, outside every transformation."""
    leaves = [jax.device_put(0), *jax.tree.leaves(arguments)]  # a tracer anywhere inside `jit`
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def staged(*static: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit`, without the optimiser for a call at the top level. Batches get it in full."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        full = jax.jit(function, static_argnums=static)
        options = {"xla_backend_optimization_level": 0}
        quick = jax.jit(function, static_argnums=static, compiler_options=options)
        return lambda *arguments: (quick if is_top_level(arguments) else full)(*arguments)

    return decorate
