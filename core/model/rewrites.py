"""Rewrites the switches that a model spells without a comparison of their own.

These are a test for NaN, or a comparison with what may be NaN, which changes where a function leaves its
domain; v / |v|, which is the sign of v; the root of one square, which is |v|; and the search of several
tables at once.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from odesens.core.model.graph import Interpreter, Node, is_real
from odesens.core.model.reading import Reader, is_even
from odesens.core.model.smoothness import KEEP_SIGNS, NEVER_NEGATIVE, Form, entry, is_nan_test, itself

_INFINITE_ON_THE_EDGE = {"log", "log2", "log1p", "log2p1", "rsqrt", "atanh", "erf_inv"}
_MOST_FACTORS = 16


class TrackingReader(Reader):
    """A reader that knows how each value came about.

    Attributes:
        changing: The values that depend on t or the states.
        made: The node that makes each value.
    """

    def __init__(self) -> None:
        super().__init__()
        self.changing: set[int] = set()
        self.made: dict[int, Node] = {}

    def add(self, node: Node, equation: Any, nodes: list[Node]) -> tuple[int, ...]:
        outputs = super().add(node, equation, nodes)
        self.made.update(dict.fromkeys(outputs, nodes[-1]))
        if not self.changing.isdisjoint(node.inputs):
            self.changing.update(outputs)
        return outputs


def simplified(reader: TrackingReader, node: Node, nodes: list[Node]) -> Sequence[int]:
    """Add the operations that stand for the node's outputs, and return those; none if the node is to stay."""
    if is_nan_test(node):
        return _DomainTest(reader, node, nodes).outputs()
    if entry(node.op).form is Form.COMPARISON and not node.op.endswith("_to"):
        return _DomainTest(reader, node, nodes).outputs()
    if node.op in ("mul", "div"):
        return _with_a_sign(reader, node, nodes)
    exponent = reader.constants.get(node.inputs[-1]) if node.op == "pow" else entry(node.op).exponent
    if isinstance(exponent, float | np.ndarray) and np.ndim(exponent) == 0 and exponent == 0.5:
        return _root_of_a_square(reader, node, nodes)
    return ()


def _root_of_a_square(reader: TrackingReader, node: Node, nodes: list[Node]) -> Sequence[int]:
    square, shape = reader.made.get(node.inputs[0]), reader.shapes[node.outputs[0]].shape
    if square and square.op == "reduce_sum" and reader.shapes[square.inputs[0]].size == math.prod(shape):
        square = reader.made.get(square.inputs[0])
    if not square or square.op == "dot_general" or square.params.get("y", 2) != 2:
        return ()
    if not (is_even(square.op, square.params, square.inputs) and is_real(reader.shapes[square.inputs[0]])):
        return ()
    return reader.rewrite(
        lambda v: jnp.abs(v if v.shape == shape else v.reshape(shape)), square.inputs[:1], nodes, node.origin
    )


def _with_a_sign(reader: TrackingReader, node: Node, nodes: list[Node]) -> Sequence[int]:
    """Cancel v against |v| in a product. A step ends where v is zero, and the quotient is 0 / 0 there."""
    factors = list(_factors(reader, node.outputs[0], 1, _MOST_FACTORS))
    for i, (value, power) in enumerate(factors):
        made = reader.made.get(value)
        if not (made and made.op == "abs" and value in reader.changing):
            continue
        for j, (other, opposite) in enumerate(factors):
            if opposite == -power and _same(reader, other, made.inputs[0], negated_too=True):
                rest = [factor for k, factor in enumerate(factors) if k not in (i, j)]
                product = functools.partial(_product, [power for _, power in rest])
                return reader.rewrite(product, [other, *(v for v, _ in rest)], nodes, node.origin)
    return ()


def _factors(reader: TrackingReader, value: int, power: int, most: int) -> Iterator[tuple[int, int]]:
    """Yield at most about `most` factors, each with the power 1 or -1. The power 0 stands for a minus."""
    node = reader.made.get(value)
    if node is None or node.op not in ("mul", "div", "neg") or most < 2:
        yield value, power
    elif node.op == "neg":
        yield from [(value, 0), *_factors(reader, node.inputs[0], power, most)]
    else:
        yield from _factors(reader, node.inputs[0], power, most // 2)
        yield from _factors(reader, node.inputs[1], power if node.op == "mul" else -power, most // 2)


def _product(powers: Sequence[int], signed: Any, *factors: Any) -> Any:
    total = jnp.sign(signed)
    for power, factor in zip(powers, factors, strict=True):
        total = total * factor if power > 0 else total / factor if power else -total
    return total


def _same(reader: TrackingReader, a: int, b: int, negated_too: bool = False, depth: int = 12) -> bool:
    """Return whether two values are computed alike, as an expression that was typed twice is."""
    if a == b:
        return True
    first, second = reader.made.get(a), reader.made.get(b)
    if first is None or second is None:
        known: list[Any] = [reader.constants.get(v) for v in (a, b)]
        return all(isinstance(c, np.ndarray) for c in known) and np.array_equal(*known)
    alike = first.op == second.op and first.outputs.index(a) == second.outputs.index(b)
    if not (depth and alike and not first.parts and str(first.params) == str(second.params)):
        return False
    orders = [second.inputs, second.inputs[::-1]][: 1 + (negated_too and first.op == "sub")]
    return len(first.inputs) == len(second.inputs) and any(
        all(_same(reader, v, w, depth=depth - 1) for v, w in zip(first.inputs, order, strict=True))
        for order in orders
    )


class _DomainTest:
    """A test that NaN decides, made to follow comparisons of arguments with the edges of their domains.

    Each value on the way gets two shadows, which are NaN where it is and zero elsewhere. One follows the
    comparisons, and so is held with them. The other follows the functions' own values. A NaN that neither
    explains has another cause, and counts as it is written.
    """

    def __init__(self, reader: TrackingReader, test: Node, nodes: list[Node]) -> None:
        self._reader, self._test, self._nodes = reader, test, nodes
        self._shadows: dict[int, Sequence[int]] = {}

    def outputs(self) -> Sequence[int]:
        """Return the new test, or nothing if no function on the way has a domain."""
        needed = set(self._test.inputs)
        for node in reversed(self._nodes):
            if not needed.isdisjoint(node.outputs):
                needed.update(v for v in node.inputs if is_real(self._reader.shapes[v]))
        for node in [node for node in self._nodes if not needed.isdisjoint(node.outputs)]:
            self._shade(node)
        if not (shadows := [s for v in set(self._test.inputs) for s in self._shadows.get(v, ())]):
            return ()
        if not is_nan_test(self._test):
            return self._comparison()

        def test(written: Any, held: Any, own: Any) -> Any:
            is_bad = written if self._test.op == "ne" else ~written
            is_bad = jnp.isnan(held) | (is_bad & ~jnp.isnan(own))
            return is_bad if self._test.op == "ne" else ~is_bad

        return self._rewrite(test, [*self._test.outputs, *shadows])

    def _comparison(self) -> Sequence[int]:
        """Return the comparison of arguments that are NaN while they are held outside their domains."""
        held = {v: self._shadows[v][0] for v in self._test.inputs if v in self._shadows}

        def compare(a: Any, b: Any, *shadows: Any) -> Any:
            undefined = sum(shadows)
            (holds,) = Interpreter().apply(self._test, [a + undefined, b + 0 * undefined])
            return holds & ~jnp.isnan(undefined)

        return self._rewrite(compare, [*self._test.inputs, *held.values()])

    def _rewrite(self, function: Callable[..., Any], inputs: Sequence[int]) -> list[int]:
        return self._reader.rewrite(function, inputs, self._nodes, self._test.origin)

    def _shade(self, node: Node) -> None:
        primitive, shapes = entry(node.op), self._reader.shapes
        shaded = [v for v in node.inputs if v in self._shadows]
        has_edge = primitive.domain is not None and not self._reader.changing.isdisjoint(node.inputs)
        has_edge &= not (primitive.domain is itself and self._is_never_negative(node.inputs[0]))
        if not (shaded or has_edge) or not all(is_real(shapes[v]) for v in node.outputs):
            return

        def shadows(*args: Any) -> list[Any]:
            inputs, output = args[: len(node.inputs)], args[len(node.inputs)]
            given, found = args[len(node.inputs) + 1 :], []
            for side in (0, 1):
                known = dict(zip(shaded, given[side::2], strict=True))
                if primitive.form in (Form.ELEMENTWISE, Form.KINK, Form.STAIRCASE):
                    found.append([sum(known.values(), jnp.zeros(output.shape, output.dtype))])
                elif primitive.form is Form.LINEAR or node.op == "dot_general":
                    plain = (jnp.zeros_like(a) if is_real(a) else a for a in inputs)
                    found.append([*Interpreter().apply(node, list(map(known.get, node.inputs, plain)))])
                else:
                    total = sum(map(jnp.sum, known.values()))
                    found.append([jnp.full(shapes[v].shape, total, shapes[v].dtype) for v in node.outputs])
            if has_edge:
                edges = self._outside(node, inputs), ~jnp.isfinite(output)
                found = [[jnp.where(edge, jnp.nan, a[0])] for edge, a in zip(edges, found, strict=True)]
            return [*found[0], *found[1]]

        arguments = [*node.inputs, node.outputs[0], *(s for v in shaded for s in self._shadows[v])]
        outputs = self._rewrite(shadows, arguments)
        self._shadows.update({v: outputs[i :: len(node.outputs)] for i, v in enumerate(node.outputs)})

    def _is_never_negative(self, value: int, depth: int = 20) -> bool:
        node, known = self._reader.made.get(value), self._reader.constants.get(value)
        if node is None or not depth:
            return isinstance(known, np.ndarray) and not known.ndim and bool(known >= 0)
        if node.op in NEVER_NEGATIVE or is_even(node.op, node.params, node.inputs):
            return True
        arguments = (self._is_never_negative(v, depth - 1) for v in node.inputs)
        return any(arguments) if node.op == "max" else node.op in KEEP_SIGNS and all(arguments)

    def _outside(self, node: Node, args: Sequence[Any]) -> Any:
        inside = entry(node.op).domain(*args)  # type: ignore[misc]
        if node.op == "pow":
            return (inside < 0) & (jnp.sin(np.pi * args[1]) ** 2 > 1e-26)
        return (
            inside <= 0 if self._test.op == "is_finite" and node.op in _INFINITE_ON_THE_EDGE else inside < 0
        )


def search_in_many_tables(program: Any) -> Callable[..., Any] | None:
    """Return `searchsorted` under `vmap` as a count of comparisons; None if its layout is not recognised.

    The traced search does not say which axis holds a table, or which side it takes, so each is tried on it.
    """
    reader = Reader()
    graph = reader.graph(program)
    knots, points, result = (reader.shapes[v] for v in (*graph.inputs, *graph.outputs))

    @jax.jit
    def search(*args: Any) -> Any:
        values = reader.constants | dict(zip(graph.inputs, args, strict=True))
        return Interpreter().fill(graph.nodes, values)[graph.outputs[0]]

    def count(axis: int, compare: Callable[..., Any], knots: Any, x: Any) -> Any:
        tables = jnp.moveaxis(knots, axis, -1)
        tables = jnp.expand_dims(tables, range(knots.ndim - 1, result.ndim))
        return jnp.sum(compare(tables, jnp.broadcast_to(x, result.shape)[..., None]), -1, result.dtype)

    def agrees(axis: int, candidate: Callable[..., Any], seed: int) -> bool:
        draw, length = np.random.default_rng(seed).integers, knots.shape[axis]
        args = np.sort(draw(length + 1, size=knots.shape), axis), draw(length + 1, size=points.shape)
        args = np.asarray(args[0], knots.dtype), np.asarray(args[1], points.dtype)
        return np.array_equal(search(*args), candidate(*args))

    for axis in reversed(range(knots.ndim)):
        batch = (*knots.shape[:axis], *knots.shape[axis + 1 :])
        if result.shape[: len(batch)] != batch or points.shape not in (
            result.shape,
            result.shape[len(batch) :],
        ):
            continue
        for compare in (jnp.less_equal, jnp.less):
            candidate = functools.partial(count, axis, compare)
            with jax.core.eval_context():
                if all(agrees(axis, candidate, seed) for seed in range(24)):
                    return candidate
    return None
