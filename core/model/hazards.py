"""Finds the places at which a model is smooth in name only: poles, narrow layers, and dips to zero.

An integrator's error estimate samples the model at a few points, so a step can pass over any of these unseen.
Each is therefore given a gauge, a cheap function of t, x and p that the integrator reads after every step:

- the gauge of a *pole* is a factor of a divisor, and changes sign there;
- the gauge of a *layer* is the argument of a function such as tanh, and sweeps through zero;
- the gauge of a *dip* keeps its sign, but comes near zero, as the argument of a norm does at a kink.
"""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from odesens.core.model.graph import Interpreter, Node, is_real
from odesens.core.model.reading import is_even
from odesens.core.model.smoothness import (
    FUNCTIONS,
    KEEP_SIGNS,
    NEVER_NEGATIVE,
    Gauge,
    entry,
    holds_a_callback,
    is_stepwise,
    itself,
    plain_name,
)
from odesens.core.model.tracing import Traced

_KEEP_ZEROS = {"neg", "abs", "sqrt", "square", "broadcast_in_dim", "reshape", "squeeze"}


class _Watched(NamedTuple):
    """A gauge, the values that it takes, and the operation for which it stands."""

    gauge: Gauge
    values: tuple[int, ...]
    node: Node


class HazardSearch:
    """The gauges of one traced function, whose last `count` inputs are t and the states.

    Attributes:
        found: The gauges of "poles", of "layers" and of "dips".
    """

    def __init__(self, traced: Traced, count: int, located: Iterable[Node] = ()) -> None:
        self._reader, self._located = traced.reader, set(located)
        self._graph = graph = traced.graph._replace(nodes=tuple(_inlined(traced.nodes)))
        self._made = {v: node for node in graph.nodes for v in node.outputs}
        self._changing = graph.downstream(
            graph.inputs[-count:], lambda n: is_stepwise(n, traced.reader.shapes)
        )
        self._turning = graph.downstream(v for n in graph.nodes if self._turns(n) for v in n.outputs)
        callbacks = (v for node in graph.nodes if holds_a_callback(node) for v in node.outputs)
        self._opaque = graph.downstream([*traced.opaque, *callbacks])
        self._positive = self._positive_values()
        self.found: dict[str, list[_Watched]] = {"poles": [], "layers": [], "dips": []}
        for node in graph.nodes:
            if node.outputs and node.outputs[0] in self._changing:
                self._examine(node)

    def read(self, kind: str, values: dict[int, Any]) -> list[Array]:
        """Return the gauges of one kind as vectors, from the values that `Traced.values` gives."""
        wanted = [v for watched in self.found[kind] for v in watched.values]
        Interpreter().fill(self._graph.needed_for(wanted), values)
        return [jnp.asarray(w.gauge(*map(values.get, w.values)), float).ravel() for w in self.found[kind]]

    def facts(self) -> list[Any]:
        """Return what the gauges are, for a digest. They depend on the signs of the model's constants."""
        return [[(w.node.op, w.values) for w in group] for group in self.found.values()]

    def _examine(self, node: Node) -> None:
        primitive, shapes = entry(node.op), self._reader.shapes
        if any(shapes[v].dtype.kind == "c" for v in node.inputs):
            if node.op in ("abs", "div"):
                self._add("dips", _modulus_squared, node.inputs[-1:], node)
            return
        if callable(primitive.pole):
            self._add("poles", primitive.pole, node.inputs, node)
        elif primitive.pole is not None and self._divides(node):
            for factor in self._factors(node.inputs[primitive.pole]):
                if factor not in self._positive:
                    self._add("poles", itself, (factor,), node)
                self._add("dips", itself, (factor,), node)
        if primitive.layer:
            self._add("layers", primitive.layer, node.inputs, node)
            self._add("dips", _nearness, node.inputs, node)
        if (primitive.domain or primitive.exponent) and node not in self._located:
            arguments = node.inputs[:1] if node.op == "pow" else node.inputs
            self._add("dips", primitive.domain or itself, arguments, node)

    def _add(self, kind: str, gauge: Gauge, values: tuple[int, ...], node: Node) -> None:
        moving = self._turning if kind == "dips" and gauge is not _modulus_squared else self._changing
        new = not any((gauge, values) == known[:2] for known in self.found[kind])
        if (
            new
            and self._opaque.isdisjoint(values)
            and not (moving.isdisjoint(values) or self._changing.isdisjoint(values))
        ):
            self.found[kind].append(_Watched(gauge, values, node))

    def _divides(self, node: Node) -> bool:
        if node.op == "pow":
            exponent = self._reader.constants.get(node.inputs[1])
            return isinstance(exponent, np.ndarray) and bool((exponent < 0).any())
        return node.op == "div" or node.params["y"] < 0

    def _factors(self, value: int) -> Iterator[int]:
        """Yield the values whose zeros are those of this one."""
        waiting, seen = [value], set()
        while waiting:
            if (value := waiting.pop()) in seen:
                continue
            seen.add(value)
            node = self._made.get(value)
            if node is None or not all(is_real(self._reader.shapes[v]) for v in node.inputs):
                yield value
            elif node.op == "mul":
                waiting += node.inputs
            elif node.op in _KEEP_ZEROS or node.op == "div" or node.params.get("y", 0) > 0:
                waiting.append(node.inputs[0])
            else:
                yield value

    def _turns(self, node: Node) -> bool:
        """A product with a constant has no minimum that its other factor lacks."""
        moving = sum(v in self._changing for v in node.inputs)
        return entry(node.op).turns and moving > (node.op in ("mul", "div", "dot_general"))

    def _positive_values(self) -> set[int]:
        """Return the values that cannot be negative."""
        known = {
            v
            for v, array in self._reader.constants.items()
            if isinstance(array, np.ndarray) and not array.ndim and array.dtype == float and array > 0
        }
        for node in self._graph.nodes:
            keeps = node.op in KEEP_SIGNS and known.issuperset(node.inputs)
            if keeps or node.op in NEVER_NEGATIVE or is_even(node.op, node.params, node.inputs):
                known.update(node.outputs)
        return known


class Hazards(NamedTuple):
    """A model's gauges, each kind as one vector function of t, x and p; None for a kind that it lacks."""

    poles: Callable[..., Array] | None
    layers: Callable[..., Array] | None
    dips: Callable[..., Array] | None

    def through(self, change: Callable[[Callable[..., Array]], Callable[..., Array]]) -> "Hazards":
        """Return the gauges with `change` applied to each function."""
        return Hazards(*(gauge and change(gauge) for gauge in self))


def _modulus_squared(z: Any) -> Any:
    return jnp.real(z) ** 2 + jnp.imag(z) ** 2


def _nearness(x: Any) -> Any:
    """Return a gauge that dips where x nears a layer from afar and turns back, as in a pulse."""
    return 4 + jnp.abs(x)


def _inlined(nodes: Iterable[Node], names: dict[int, int] | None = None) -> Iterator[Node]:
    """Yield the nodes, each after those of the functions and branches that it runs, but not of loops."""
    for node in nodes:
        if names:
            node = dataclasses.replace(node, inputs=tuple(names.get(v, v) for v in node.inputs))
        if node.op not in ("while", "scan", "table") and FUNCTIONS.get(
            plain_name(node.origin.function), True
        ):
            for body in node.parts if node.op == "cond" else node.parts[:1]:
                arguments = node.inputs[node.op == "cond" :]
                yield from _inlined(body.nodes, dict(zip(body.inputs, arguments, strict=True)))
        yield node
