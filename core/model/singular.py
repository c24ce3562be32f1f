"""Derivatives at the points where JAX's own rules multiply zero by infinity or by NaN.

At zero, a root or a power is replaced by its Taylor polynomial, with a finite `stand_in` for any coefficient
that is infinite. Where the result's derivative exists, that coefficient meets a zero and its value does not
matter. So a result that changes with the stand-in has no derivative, and a stand-in of NaN shows in the
model's value whether such a point was met at all.

In the unused branch of a `where`, an operation whose value is not finite passes no derivative.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from odesens.core.model.graph import Graph, Interpreter, Node, is_real
from odesens.core.model.reading import Reader
from odesens.core.model.smoothness import Form, entry

_ZERO = 1e-100
"""Below this, the derivatives of a power overflow."""


class Singularities:
    """Where a graph needs care.

    Attributes:
        roots: The powers with a singular derivative at zero.
        risky: The operations that can give NaN or infinity from finite numbers.
        gated: The operations that must keep such values out of the derivative.
    """

    def __init__(self, graph: Graph, reader: Reader, in_a_loop: bool) -> None:
        self.reader = reader
        nodes = [n for n in graph.walk() if n.outputs and n.outputs[0] in reader.active]
        self._real = {node for node in nodes if is_real(reader.shapes[node.outputs[0]])}
        self.roots = [node for node in nodes if node in self._real and self._is_root(node)]
        self.risky = [node for node in nodes if node in self._real and self._is_risky(node)]
        self.gated: set[Node] = set()
        for part in (graph, *(part for node in graph.walk() for part in node.parts)):
            choices = [node for node in part.nodes if node.op in ("select_n", "max", "min")]
            self.gate(part, [v for node in choices for v in node.inputs], everything=not in_a_loop)

    def gate(self, graph: Graph, values: Sequence[int], everything: bool = False) -> None:
        """Protects what these values are computed from: the risky part, or as data may be NaN, all."""
        cone = graph.upstream(values)
        if not everything:
            cone &= graph.downstream(node.outputs[0] for node in self.risky)
        nonlinear = (
            n for n in graph.nodes if entry(n.op).form is Form.ELEMENTWISE or n.op in ("abs", "atan2")
        )
        self.gated |= {node for node in nonlinear if node in self._real and node.outputs[0] in cone}

    def _is_root(self, node: Node) -> bool:
        if node.op != "pow" or node.inputs[0] not in self.reader.active:
            return entry(node.op).exponent is not None
        exponent, shape = self.reader.constants.get(node.inputs[1]), self.reader.shapes[node.inputs[1]]
        known = isinstance(exponent, np.ndarray) and not shape.shape
        return is_real(shape) and not (known and not 0 < exponent < 2)  # type: ignore[operator]

    def _is_risky(self, node: Node) -> bool:
        if node.op == "div":
            plain = node.inputs[1] not in self.reader.active and not self.reader.shapes[node.inputs[1]].shape
            return not plain and node.origin.function != "_interp"
        if node.op == "integer_pow":
            return bool(node.params["y"] < 0)
        return entry(node.op).domain is not None or entry(node.op).overflows


def exponent_of(node: Node, args: Sequence[Any]) -> Any:
    """Of one of the `roots`."""
    return lax.stop_gradient(args[1]) if node.op == "pow" else entry(node.op).exponent


class Safe(Interpreter):
    """Runs a graph with the same values, and with derivatives wherever they exist.

    A `stand_in` of None says that no derivative in p will be taken.
    """

    def __init__(self, singular: Singularities, stand_in: Any = None) -> None:
        self.singular, self.stand_in = singular, 0.0 if stand_in is None else stand_in
        self.outlasted: Any = np.False_
        """Whether some switch is held beyond its threshold."""
        self._differentiated = stand_in is not None
        self._roots = set(singular.roots)

    def apply(self, node: Node, args: list[Any]) -> Sequence[Any]:
        if node not in self.singular.gated:
            return self.evaluate(node, args)
        held = [lax.stop_gradient(a) for a in args]
        (value,) = self.plainly(node, held)
        finite = jnp.isfinite(value)
        for a in held:
            finite &= jnp.isfinite(a)
        moving = [v in self.singular.reader.active for v in node.inputs]
        gated = [
            jnp.where(finite, a, b) if moves else a for a, b, moves in zip(args, held, moving, strict=True)
        ]
        return [jnp.where(finite, self.evaluate(node, gated)[0], value)]

    def plainly(self, node: Node, args: list[Any]) -> Sequence[Any]:
        """Return a node's outputs as written, but NaN for a negative base under an exponent that p moves.

        Its value is finite if the exponent happens to be whole, but not its derivative.
        """
        outputs = Interpreter.apply(self, node, args)
        if self._differentiated and self.has_moving_exponent(node):
            return [jnp.where((args[0] < 0) & ~self.outlasted, jnp.nan, outputs[0])]
        return outputs

    def has_moving_exponent(self, node: Node) -> bool:
        """Return whether the node is one of the roots, with an exponent that depends on p."""
        return node.op == "pow" and node in self._roots and node.inputs[1] in self.singular.reader.active

    def evaluate(self, node: Node, args: list[Any]) -> Sequence[Any]:
        """One node's outputs, with no gate."""
        return [self.root(node, args, self.stand_in)] if node in self._roots else super().apply(node, args)

    def root(self, node: Node, args: list[Any], stand_in: Any, flowing: Any = True) -> Array:
        """x^n; or zero, for small x, where it is not `flowing`."""
        x, n = args[0], exponent_of(node, args)
        zero = (jnp.abs(x) < _ZERO) & (n > 0)
        regular = ~zero & (flowing | (x < 0))
        (value,) = super().apply(node, [jnp.where(regular, x, 1.0), *args[1:]])
        first = jnp.where(n == 1, 1.0, jnp.where(n > 1, 0.0, stand_in))
        second = jnp.where(n == 2, 1.0, jnp.where((n > 2) | (n == 1), 0.0, stand_in))
        small = jnp.where(zero, x, 0.0)
        near = jnp.where(zero, small * (first + second * small), 0.0)
        return jnp.where(regular, value, near.astype(value.dtype))


class Plain(Safe):
    """Runs a graph for its values alone."""

    def apply(self, node: Node, args: list[Any]) -> Sequence[Any]:
        return self.plainly(node, args)
