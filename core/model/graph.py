"""A traced function as a flat list of operations on numbered values, and the loop that runs it."""

from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import source_info_util

_SPELLED = {
    "gt": "the comparison >", "ge": "the comparison >=", "lt": "the comparison <", "le": "the comparison <=",
    "max": "maximum", "min": "minimum", "reduce_max": "max", "reduce_min": "min", "pow": "a power (pow)",
    "power": "a power (pow)", "integer_pow": "a negative power", "div": "a division",
    "true_divide": "a division",
}  # fmt: skip


class Origin(NamedTuple):
    """Where the user wrote an operation, and the function of JAX's that they called there, if any."""

    source: Any
    function: str | None = None


@dataclass(frozen=True, eq=False)
class Node:
    """One operation: a primitive of JAX's, or else a kind in `NESTED`, which runs the graphs in `parts`.

    The last `params["shared"]` inputs of a nested node are constants, which each part takes after its own.
    """

    op: str
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    params: dict[str, Any] = field(default_factory=dict)
    primitive: Any = None
    parts: tuple["Graph", ...] = ()
    origin: Origin = field(default_factory=lambda: Origin(None))

    @property
    def name(self) -> str:
        """What the user would call it."""
        name = (self.origin.function or self.op).strip("_")
        return _SPELLED.get(name, name)

    def named(self, name: str | None = None) -> str:
        """For a message: the operation, and the user's line."""
        source, name = self.origin.source, name or self.name
        place = source and source_info_util.summarize(source).replace("\\", "/").rpartition("/")[2]
        return f"{name} at {':'.join(place.partition(' ')[0].split(':')[:2])}" if place else name


class Graph(NamedTuple):
    """Each node comes after those that make its inputs."""

    inputs: tuple[int, ...]
    nodes: tuple[Node, ...]
    outputs: tuple[int, ...]

    def walk(self) -> Iterator[Node]:
        """Every node, those of nested graphs too."""
        for node in self.nodes:
            yield node
            for part in node.parts:
                yield from part.walk()

    def downstream(self, values: Iterable[int], stops: Callable[[Node], bool] = lambda _: False) -> set[int]:
        """These values and all that are computed from them, but not through a node that `stops`."""
        reached = set(values)
        for node in self.nodes:
            if not reached.isdisjoint(node.inputs) and not stops(node):
                reached.update(node.outputs)
        return reached

    def upstream(self, values: Iterable[int], stops: Callable[[Node], bool] = lambda _: False) -> set[int]:
        """These values and all that they are computed from, but not through a node that `stops`."""
        needed = set(values)
        for node in reversed(self.nodes):
            if not needed.isdisjoint(node.outputs) and not stops(node):
                needed.update(node.inputs)
        return needed

    def needed_for(self, values: Iterable[int], given: Container[int] = ()) -> tuple[Node, ...]:
        """The nodes that compute these values, where those in `given` are known."""
        needed = {v for v in self.upstream(values, lambda n: n.outputs[0] in given) if v not in given}
        return tuple(node for node in self.nodes if not needed.isdisjoint(node.outputs))

    def essential(self, given: Container[int] = ()) -> tuple["Node", ...]:
        """The nodes that its outputs need, and those that have only an effect, such as printing."""
        printed = (v for node in self.nodes if not node.outputs for v in node.inputs)
        needed = set(self.needed_for([*self.outputs, *printed], given))
        return tuple(node for node in self.nodes if node in needed or not node.outputs)


def is_real(value: Any) -> bool:
    """Whether an array, or its shape and type, holds real floating numbers."""
    return bool(jnp.issubdtype(value.dtype, jnp.floating))


class Interpreter:
    """Runs graphs as written. A subclass may `apply` some nodes its own way."""

    def run(self, graph: Graph, args: Sequence[Any]) -> list[Any]:
        """The graph's outputs."""
        values = self.fill(graph.nodes, dict(zip(graph.inputs, args, strict=True)))
        return [values[v] for v in graph.outputs]

    def fill(self, nodes: Iterable[Node], values: dict[int, Any]) -> dict[int, Any]:
        """Adds the nodes' outputs to the values."""
        for node in nodes:
            outputs = self.apply(node, [values[v] for v in node.inputs])
            values.update(zip(node.outputs, outputs, strict=True))
        return values

    def apply(self, node: Node, args: list[Any]) -> Sequence[Any]:
        """One node's outputs."""
        if node.primitive is None:
            own = len(args) - node.params["shared"]
            return NESTED[node.op](self, node, args[:own], args[own:])
        outputs = node.primitive.bind(*args, **node.primitive.get_bind_params(node.params))
        return outputs if node.primitive.multiple_results else [outputs]


def _call(interpreter: Interpreter, node: Node, args: list[Any], shared: list[Any]) -> Any:
    return interpreter.run(node.parts[0], args + shared)


def _cond(interpreter: Interpreter, node: Node, args: list[Any], shared: list[Any]) -> Any:
    branches = [lambda part=part: interpreter.run(part, args[1:] + shared) for part in node.parts]
    return lax.switch(args[0], branches)


def _while(interpreter: Interpreter, node: Node, args: list[Any], shared: list[Any]) -> Any:
    (test, body), (a, b) = node.parts, node.params["ends"]
    return lax.while_loop(
        lambda carry: jnp.any(interpreter.run(test, args[:a] + carry + shared)[0]),
        lambda carry: _where_unfinished(interpreter, test, body, args[:a], args[a:b], carry, shared),
        args[b:],
    )


def _where_unfinished(
    interpreter: Interpreter, test: Graph, body: Graph, a: Any, b: Any, carry: list[Any], shared: list[Any]
) -> list[Any]:
    """One turn. A loop that `vmap` made has a test for each case, and a finished case stands still."""
    new, going = interpreter.run(body, b + carry + shared), interpreter.run(test, a + carry + shared)[0]
    if not going.ndim:
        return new
    spread = (lax.broadcast_in_dim(going, x.shape, range(going.ndim)) for x in new)
    return list(map(jnp.where, spread, new, carry))


def _scan(interpreter: Interpreter, node: Node, args: list[Any], shared: list[Any]) -> Any:
    (a, b), params = node.params["ends"], node.params

    def turn(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = interpreter.run(node.parts[0], args[:a] + carry + rows + shared)
        return outputs[: b - a], outputs[b - a :]

    carry, rows = lax.scan(turn, args[a:b], args[b:], params["length"], params["reverse"], params["unroll"])
    return carry + rows


def _with_rule(interpreter: Interpreter, node: Node, args: list[Any], shared: list[Any]) -> Any:
    """The rule's graph takes the tangents of the `moving` inputs, and adds those of the floating outputs."""
    function, rule = node.parts
    call = jax.custom_jvp(lambda args, shared: Interpreter().run(function, args + shared))

    @call.defjvp
    def _(primals: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
        moving = [tangents[0][i] for i in node.params["moving"]]
        found = Interpreter().run(rule, primals[0] + moving + primals[1])
        outputs, rates = found[: len(node.outputs)], iter(found[len(node.outputs) :])
        return outputs, [next(rates) if is_real(y) else np.zeros(y.shape, jax.dtypes.float0) for y in outputs]

    return call(args, shared)


NESTED: dict[str, Callable[[Interpreter, Node, list[Any], list[Any]], Sequence[Any]]] = {
    "call": _call,
    "table": _call,
    "cond": _cond,
    "while": _while,
    "scan": _scan,
    "rule": _with_rule,
    "rule_without_tangent": _call,
}
