"""Runs a graph with each of its switches held in a mode."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from odesens.core.model.graph import Interpreter, Node
from odesens.core.model.singular import Safe, Singularities, exponent_of
from odesens.core.model.smoothness import entry
from odesens.core.model.switches import Gauges, Kind

COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1, "lt_to": -1, "le_to": -1}
CELLS: dict[str, Callable[[Any], tuple[Any, Any]]] = {
    "floor": lambda k: (k, k + 1),
    "ceil": lambda k: (k - 1, k),
    "round": lambda k: (k - 0.5, k + 0.5),
    "convert_element_type": lambda k: (k - (k <= 0), k + (k >= 0)),
}


class Held(Safe):
    """Takes the switches' outcomes from `modes`, and collects functions that give their gauges."""

    def __init__(
        self,
        singular: Singularities,
        kinds: Mapping[Node, Kind],
        modes: Mapping[Node, Array],
        changing: set[int],
        stand_in: Any,
        loose: bool,
    ) -> None:
        super().__init__(singular, stand_in)
        self.kinds, self.modes, self.changing, self.loose = kinds, modes, changing, loose
        self.gauges: dict[Node, Callable[[], Gauges]] = {}

    def apply(self, node: Node, args: list[Any]) -> Sequence[Any]:
        domain = entry(node.op).domain
        if domain is None or node not in self.singular.gated or self.outlasted is np.False_:
            return super().apply(node, args)
        # A step ends on a switch only to rounding, where a held branch must still give its limit.
        place, held = 0 if node.op == "pow" else len(args) - 1, lax.stop_gradient(args)
        inside, slope = jax.jvp(
            lambda x: domain(*held[:place], x, *held[place + 1 :]),
            (held[place],),
            (jnp.ones_like(held[place]),),
        )
        beyond = self.outlasted & (inside <= 0) & ~jnp.isfinite(self.plainly(node, held)[0])
        edge = held[place] + (1e-300 - 2 * inside) / slope
        mirrored = [*held[:place], jnp.where(beyond, edge, held[place]), *held[place + 1 :]]
        return [jnp.where(beyond, self.plainly(node, mirrored)[0], super().apply(node, args)[0])]

    def evaluate(self, node: Node, args: list[Any]) -> Sequence[Any]:
        kind = self.kinds.get(node)
        if kind is None:
            return super().evaluate(node, args)
        if kind is Kind.STAIR:
            return [self._stair(node, args)]
        if kind is Kind.LANDMARK:
            gap = {"sin": jnp.cos, "cos": jnp.sin}.get(node.op, jnp.asarray)(args[0])
            one = jnp.ones(gap.size)
            self.gauges[node] = lambda: Gauges(jnp.abs(gap).astype(float).ravel(), one, one, one)
            return super().evaluate(node, args)
        if kind is Kind.EQUALITY:
            return [self._equality(node, args)]
        if node.op in COMPARISONS:
            gap = COMPARISONS[node.op] * (args[0] - args[1])
            return [self._side(node, gap, super().evaluate(node, args)[0])]
        if kind is Kind.ROOT:
            n = exponent_of(node, args)
            regular = (n >= 2) | (n == 1) | (n <= 0)
            gap = jnp.where(regular, jnp.inf, args[0])
            stand_in = jnp.where(self.modes[node].reshape(gap.shape) < 0, 0.0, self.stand_in)
            flowing = self._side(node, gap, gap > 0) | regular
            if not self.has_moving_exponent(node):
                return [self.root(node, args, stand_in, flowing)]
            # Beyond its switch a base may be negative, and has no derivative in even a whole exponent.
            beyond = self.outlasted & (args[0] < 0)
            value = self.root(node, [jnp.where(beyond, 1.0, args[0]), args[1]], stand_in, flowing)
            return [jnp.where(beyond, jnp.where(beyond, args[0], 1.0) ** n, value)]
        if node.op == "abs":
            return [jnp.where(self._side(node, args[0], args[0] >= 0), args[0], -args[0])]
        # At a tie a guard lets its state through, which is the side on which the model is meant to run.
        a, b = args if node.inputs[0] in self.changing else args[::-1]
        gap = a - b if node.op == "max" else b - a
        return [jnp.where(self._side(node, gap, ~(gap < 0)), a, b)]

    def _side(self, node: Node, gap: Array, written: Array) -> Array:
        """Whether a switch is held on the side where `gap` is positive."""
        mode = self.modes[node].reshape(jnp.shape(written))
        side = jnp.where(jnp.isnan(mode), written, mode > 0)
        if self.singular.gated:
            self.outlasted |= jnp.any(side != written)

        def gauges() -> Gauges:
            parts = jnp.where(side, gap, -gap), side, ~side, written
            return Gauges(*(jnp.asarray(part, float).ravel() for part in parts))

        self.gauges[node] = gauges
        return side

    def _equality(self, node: Node, args: list[Any]) -> Array:
        equal = args[0] == args[1]
        mode = self.modes[node].reshape(jnp.shape(equal))
        parts = jnp.inf + (args[0] - args[1]), mode, mode, equal
        self.gauges[node] = lambda: Gauges(*(jnp.asarray(part, float).ravel() for part in parts))
        return jnp.logical_xor(equal & jnp.isnan(mode), node.op == "ne")

    def _stair(self, node: Node, args: list[Any]) -> Array:
        result = self.singular.reader.shapes[node.outputs[0]]
        mode = self.modes[node][: result.size].reshape(result.shape)
        written = mode
        if self.loose:
            written = jnp.asarray(Interpreter().apply(node, lax.stop_gradient(args))[0], float)
            mode = jnp.where(jnp.isnan(mode), written, mode)

        def gauges() -> Gauges:
            if node.op == "table":
                knots, x, k = jnp.asarray(args[0], float), args[1], mode.astype(int)
                low = jnp.where(k > 0, knots[jnp.maximum(k - 1, 0)], -jnp.inf)
                high = jnp.where(k < len(knots), knots[jnp.minimum(k, len(knots) - 1)], jnp.inf)
            else:
                x, (low, high) = args[0], CELLS[node.op](mode)
            pairs = (x - low, high - x), (mode, mode), (mode - 1, mode + 1), (written, written)
            return Gauges(*(jnp.stack(pair).astype(float).ravel() for pair in pairs))

        self.gauges[node] = gauges
        return mode.astype(result.dtype)
