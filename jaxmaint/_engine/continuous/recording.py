"""Any function of one number as a flat list of operations, with its numbers as leaves.

Two closures that differ only in their numbers then share compiled code, a closure over tracers can
be differentiated like any pytree, and the tests that make a function kink or jump can be read.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, Float, Int

OPAQUE = "opaque"  # the tests inside a jitted function of this name are not read
_ARGUMENT = ("result", 0)
_ROUNDINGS = {"floor", "ceil", "round", "sign"}
_LARGEST_TEST = 1024  # entries; a longer one is left to the mesh refinement

Slot = tuple[str, int]


@dataclasses.dataclass(frozen=True)
class _Step:
    primitive: Any
    operands: tuple[Slot, ...]
    key: Hashable
    params: dict[str, Any] = dataclasses.field(compare=False)

    def __call__(self, *operands: Any) -> list[Any]:
        bound = self.primitive.get_bind_params(self.params)
        functions, params = bound if isinstance(bound, tuple) else ((), bound)  # by JAX version
        results = self.primitive.bind(*functions, *operands, **params)
        return results if self.primitive.multiple_results else [results]


class Switches(NamedTuple):
    """The branches that a function takes at one point."""

    sides: Int[Array, " tests"]  # constant between kinks and jumps
    gaps: Float[Array, " tests"]  # smooth, and at a fixed level wherever the side changes


class Recording(eqx.Module):
    """A recorded function. Calling it gives its first result."""

    numbers: list[Any]
    steps: tuple[_Step, ...] = eqx.field(static=True)
    outputs: tuple[Slot, ...] = eqx.field(static=True)

    def __call__(self, x: Float[Array, ""]) -> Array:
        kind, index = self.outputs[0]
        return self._replay(x)[kind][index]

    def switches(self, x: Float[Array, ""]) -> Switches:
        """Every comparison, minimum, maximum, absolute value and rounding that depends on `x`."""
        found: list[tuple[Array, Array]] = [(jnp.zeros(0, int), jnp.zeros(0))]
        known, moving, count = self._replay(x), {_ARGUMENT}, 1
        for step, size in zip(self.steps, known["size"], strict=True):
            slots = [("result", count + k) for k in range(size)]
            count += size
            if moving.isdisjoint(step.operands):
                continue
            moving.update(slots)
            operands = [known[kind][index] for kind, index in step.operands]
            results = [known[kind][index] for kind, index in slots]
            found += [
                (side.ravel(), jnp.broadcast_to(gap, side.shape).ravel())
                for side, gap in _tests(step.primitive.name, operands, results)
                if side.size <= _LARGEST_TEST
            ]
        return Switches(
            jnp.concatenate([side.astype(jnp.int32) for side, _ in found]),
            jnp.concatenate([gap.astype(float) for _, gap in found]),
        )

    def _replay(self, x: Float[Array, ""]) -> dict[str, list[Any]]:
        known: dict[str, list[Any]] = {"number": self.numbers, "result": [x], "size": []}
        for step in self.steps:
            results = step(*(known[kind][index] for kind, index in step.operands))
            known["result"] += results
            known["size"].append(len(results))
        return known


def record(function: Callable[[Array], Any], *, keep_rules: bool = True) -> Recording:
    """`function` as it behaves now. Without `keep_rules`, custom derivatives are opened too."""
    # A new wrapper each time: JAX would otherwise reuse a trace made before a global changed.
    closed = jax.make_jaxpr(lambda x: function(x))(jax.ShapeDtypeStruct((), jnp.result_type(float)))
    return _flatten(closed, keep_rules)


def _flatten(closed: Any, keep_rules: bool) -> Recording:
    numbers: list[Any] = []
    steps: list[_Step] = []
    count = len(getattr(closed, "jaxpr", closed).invars)

    def hold(value: Any, dtype: Any) -> Slot:
        numbers.append(value if isinstance(value, jax.Array) else np.array(value, dtype))
        return "number", len(numbers) - 1

    def walk(inner: Any, arguments: list[Slot]) -> list[Slot]:
        nonlocal count
        jaxpr = getattr(inner, "jaxpr", inner)
        slots = dict(zip(jaxpr.invars, arguments, strict=True))
        for var, value in zip(jaxpr.constvars, getattr(inner, "consts", ()), strict=True):
            slots[var] = hold(value, var.aval.dtype)

        def read(var: Any) -> Slot:
            aval = var.aval
            return hold(var.val, aval.dtype) if isinstance(var, core.Literal) else slots[var]

        for eqn in jaxpr.eqns:
            operands, name = [read(var) for var in eqn.invars], eqn.primitive.name
            if name == "jit" and eqn.params["name"] != OPAQUE:
                results = walk(eqn.params["jaxpr"], operands)
            elif name == "custom_jvp_call" and not keep_rules:
                results = walk(eqn.params["call_jaxpr"], operands)
            else:
                key = tuple((k, _key(name, v)) for k, v in sorted(eqn.params.items()))
                steps.append(_Step(eqn.primitive, tuple(operands), key, eqn.params))
                results = [("result", count + k) for k in range(len(eqn.outvars))]
                count += len(results)
            slots.update(zip(eqn.outvars, results, strict=True))
        return [read(var) for var in jaxpr.outvars]

    outputs = walk(closed, [("result", k) for k in range(count)])
    return Recording(numbers, tuple(steps), tuple(outputs))


def _key(primitive: str, param: Any) -> Hashable:
    """What identifies a parameter of an operation. Inner programs compare by content."""
    if isinstance(param, tuple | list):
        return tuple(_key(primitive, entry) for entry in param)
    if isinstance(param, core.ClosedJaxpr):
        inner = _flatten(param, keep_rules=True)
        if any(isinstance(number, jax.core.Tracer) for number in inner.numbers):
            return param
        numbers = tuple(np.asarray(number).tobytes() for number in inner.numbers)
        return inner.steps, inner.outputs, numbers, tuple(param.in_avals)
    if primitive == "custom_jvp_call" and hasattr(param, "debug_info"):
        return param.debug_info.func_src_info  # the rule is wrapped anew at each trace
    return param if isinstance(param, Hashable) else id(param)


def _tests(name: str, operands: list[Any], results: list[Any]) -> list[tuple[Array, Array]]:
    """The sides and gaps of one operation."""
    if not any(eqx.is_inexact_array(operand) for operand in operands):
        return []
    first, last = operands[0], operands[-1]
    if name in {"lt", "le", "gt", "ge"}:
        return [(results[0], first - last)]
    if name in {"min", "max"}:
        return [(first < last, first - last)]
    if name == "clamp":
        return [(operands[1] < bound, operands[1] - bound) for bound in (first, last)]
    if name == "abs":
        return [(first < 0, first)]
    if name == "rem":
        return [(jnp.trunc(first / last), first / last)]
    if name in _ROUNDINGS:
        return [(results[0], first)]
    if name == "bitcast_convert_type":
        return []
    whole = [result for result in results if jnp.issubdtype(result.dtype, jnp.integer)]
    gap = first if name == "convert_element_type" else jnp.zeros(())
    return [(result, gap) for result in whole]  # such as the position found in a table
