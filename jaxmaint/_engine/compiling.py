"""Compiler options for the two ends: one small solve, and millions of them."""

import functools
from collections.abc import Callable
from typing import Any

import jax

# For one small problem the wait for the compiler is nearly all of the time.
QUICK = (("xla_backend_optimization_level", 0), ("xla_cpu_use_fusion_emitters", False))
# A sweep gives each core a call of its own, so splitting a step between threads only costs.
ONE_CORE = (
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),
    ("xla_cpu_prefer_vector_width", 512),
    ("xla_cpu_enable_concurrency_optimized_scheduler", False),
)
# Reverse-mode derivatives sum over many short axes, at which this library is slow.
NO_YNNPACK = (("xla_cpu_experimental_ynn_fusion_type", ""),)


@functools.cache
def supported(options: tuple[tuple[str, Any], ...]) -> dict[str, Any]:
    """Those of `options` that this version of JAX has; none unless it runs on a CPU."""

    def is_known(name: str, value: Any) -> bool:
        try:
            jax.jit(lambda x: x).lower(0).compile({name: value})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    on_cpu = jax.default_backend() == "cpu"
    return {name: value for name, value in options if on_cpu and is_known(name, value)}


def is_top_level(arguments: Any) -> bool:
    """Whether a call with these arguments runs now, outside every transformation."""
    leaves = [jax.device_put(0), *jax.tree.leaves(arguments)]  # a tracer anywhere inside `jit`
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def staged(
    *static: int, is_small: Callable[..., bool] = lambda *_: True
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit`, with `QUICK` for a small call at the top level. Batches are optimised in full."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        full = jax.jit(function, static_argnums=static)

        @functools.cache
        def quick() -> Callable[..., Any]:
            return jax.jit(function, static_argnums=static, compiler_options=supported(QUICK))

        def call(*arguments: Any) -> Any:
            hasty = is_top_level(arguments) and is_small(*arguments)
            return (quick() if hasty else full)(*arguments)

        return call

    return decorate
