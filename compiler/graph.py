"""A jaxpr as one list of operations: calls are inlined, equal operations shared, and unused ones dropped."""

import collections
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.core import Tracer
from jax.extend.core import Literal

from odesens.compiler.ir import Unsupported

CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
    "eval_jaxpr": "call_jaxpr",
}
"""Primitives that only call a jaxpr, and the parameter that holds it."""
IDENTITIES = {
    "stop_gradient",
    "copy",
    "optimization_barrier",
    "name",
    "stage",
    "device_put",
    "sharding_constraint",
}
THREADED = "odesens_map_in_threads"
"""The name of a jitted function whose scan may share its turns among threads."""
UNWRITTEN = "odesens_unwritten"
"""The name of a jitted function whose zeros need not be written."""


class Node(NamedTuple):
    """An operation on numbered variables. `results` are the shapes and types of its outputs."""

    name: str
    params: dict[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    results: list[Any]
    effects: bool


class Graph:
    """The variables from 0 are the jaxpr's arguments. `uses` counts the readers of each variable."""

    def __init__(self, jaxpr: Any) -> None:
        arguments = len(getattr(jaxpr, "jaxpr", jaxpr).invars)
        self._numbers = itertools.count(arguments)
        self._seen: dict[Any, Any] = {}
        self.constants: dict[int, np.ndarray] = {}
        self.nodes: list[Node] = []
        self.outputs = self._inline(jaxpr, range(arguments))
        self.uses, kept = collections.Counter(self.outputs), []
        for node in reversed(self.nodes):
            if node.effects or any(output in self.uses for output in node.outputs):
                self.uses.update(set(node.inputs))
                kept.append(node)
        self.nodes = kept[::-1]

    def _constant(self, value: Any, aval: Any) -> int:
        if isinstance(value, Tracer):
            raise Unsupported("a value that another JAX transformation is tracing")
        array = np.asarray(value, checked(aval).dtype)
        key = array.dtype, array.shape, array.tobytes()
        if key not in self._seen:
            self._seen[key] = next(self._numbers)
            self.constants[self._seen[key]] = array
        number: int = self._seen[key]
        return number

    def _inline(self, closed: Any, arguments: Sequence[int], threaded: bool = False) -> list[int]:
        jaxpr = getattr(closed, "jaxpr", closed)
        names = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            names[variable] = self._constant(value, variable.aval)

        def read(atoms: Sequence[Any]) -> list[int]:
            return [self._constant(a.val, a.aval) if type(a) is Literal else names[a] for a in atoms]

        for equation in jaxpr.eqns:
            names.update(
                zip(equation.outvars, self._add(equation, read(equation.invars), threaded), strict=True)
            )
        return read(jaxpr.outvars)

    def _add(self, equation: Any, inputs: list[int], threaded: bool) -> Sequence[int]:
        name, params = equation.primitive.name, equation.params
        if name == "jit" and params["name"] == UNWRITTEN:
            name, params = "unwritten", {"like": equation.outvars[0].aval}
        if name in CALLS:
            return self._inline(params[CALLS[name]], inputs, params.get("name") == THREADED)
        if name == "call_hi_primitive":  # Such as searchsorted, which JAX writes in other primitives.
            expanded = jax.make_jaxpr(functools.partial(equation.primitive.to_lojax, **params))
            return self._inline(expanded(*(v.aval for v in equation.invars)), inputs)
        if name == "scan" and threaded:
            params = params | {"threaded": True}
        if name == "custom_linear_solve":
            start, lengths = sum(params["const_lengths"][:2]), params["const_lengths"]
            return self._inline(
                params["jaxprs"].solve, inputs[start : start + lengths[2]] + inputs[sum(lengths) :]
            )
        results = [variable.aval for variable in equation.outvars]
        if name in IDENTITIES or (
            name == "convert_element_type" and equation.invars[0].aval.dtype == results[0].dtype
        ):
            return inputs
        try:
            key: Any = None if equation.effects else (name, *inputs, *params.items())
            if key in self._seen:
                return self._seen[key]  # type: ignore[no-any-return]
        except TypeError:  # A parameter cannot be hashed.
            key = None
        outputs = tuple(next(self._numbers) for _ in results)
        self.nodes.append(Node(name, params, tuple(inputs), outputs, results, bool(equation.effects)))
        if key is not None:
            self._seen[key] = outputs
        return outputs


_TYPES = {
    np.dtype(name) for name in ["?", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8", "c8", "c16"]
}


def checked(aval: Any) -> Any:
    """The shape and type of an array, if the type is one that we have."""
    if getattr(aval, "dtype", None) not in _TYPES:
        raise Unsupported(f"the type {getattr(aval, 'dtype', aval)}")
    return aval
