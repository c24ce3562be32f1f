"""Pushes tangents forward through a function, and pulls cotangents back, to second order.

A quantity and its derivatives are held as rows on a leading axis, in levels: the value; its first derivatives
along some directions in p; and its second derivatives along some pairs of those directions.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Function = Callable[[Any, Array], Any]


def rows(tree: Any, index: Any) -> Any:
    """Some rows of each leaf."""
    return jax.tree.map(lambda a: a[index], tree)


def stack(blocks: Sequence[Any]) -> Any:
    """The levels' rows, one after another."""
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *blocks)


@dataclass(frozen=True)
class Jet:
    """The parameters with their own rows, which seed those of everything computed from them."""

    p: Array
    first: Array
    pairs: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), int))
    second: Array | None = None
    """None stands for zeros."""

    @classmethod
    def of(cls, p: Array) -> "Jet":
        """The value alone."""
        return cls(p, jnp.zeros((0, len(p))))

    @property
    def levels(self) -> tuple[slice, ...]:
        """The rows of each level that has any."""
        ends = np.cumsum([0, 1, len(self.first), len(self.pairs)]).tolist()
        return tuple(slice(a, b) for a, b in itertools.pairwise(ends) if b > a)

    @property
    def size(self) -> int:
        """The number of rows."""
        return 1 + len(self.first) + len(self.pairs)

    def leading(self, count: int) -> "Jet":
        """The value and the first `count` tangents."""
        return Jet(self.p, self.first[:count])

    def split(self, tree: Any) -> list[Any]:
        """Rows as a list of levels."""
        return [rows(tree, level) for level in self.levels]

    def push_level(self, level: int, function: Function, blocks: Sequence[Any]) -> Any:
        """One level's rows of function(x, p), from the rows of x up to that level."""
        x, p = rows(blocks[0], 0), self.p
        if level == 0:
            return rows(function(x, p), None)

        def tangent(x: Any, p: Array, dx: Any, dp: Array) -> Any:
            return jax.jvp(function, (x, p), (dx, dp))[1]

        if level == 1:
            return jax.vmap(lambda dx, dp: tangent(x, p, dx, dp))(blocks[1], self.first)

        def second(a: Any, b: Any, ddx: Any, ddp: Array | None) -> Any:
            if ddp is None:
                return jax.jvp(lambda x, p, dx: tangent(x, p, dx, a[1]), (x, p, a[0]), (*b, ddx))[1]
            return jax.jvp(tangent, (x, p, *a), (*b, ddx, ddp))[1]

        left, right = (rows((blocks[1], self.first), _selector(side)) for side in self.pairs.T)
        return jax.vmap(second)(left, right, blocks[2], self.second)

    def push(self, function: Function, x: Any) -> Any:
        """All rows of function(x, p), from all rows of x."""
        blocks = self.split(x)
        return stack([self.push_level(level, function, blocks) for level in range(len(blocks))])

    def pull_level(
        self, level: int, function: Function, x: Any, cotangents: Sequence[Any]
    ) -> tuple[Any, Array]:
        """The cotangents of x and p for level 0, or for level 1 their tangents.

        `x` has its value and tangents as rows. If `cotangents` has no level 1, the cotangent is held fixed,
        and level 1 is then the Hessian of (cotangent . function) times the tangents.
        """

        def pullback(x: Any, p: Array, cotangent: Any) -> tuple[Any, Array]:
            return jax.vjp(function, x, p)[1](cotangent)  # type: ignore[no-any-return]

        point = rows(x, 0), self.p, rows(cotangents[0], 0)
        if level == 0:
            return rows(pullback(*point), None)  # type: ignore[no-any-return]

        def tangent(dx: Any, dp: Array, *moved: Any) -> tuple[Any, Array]:
            if moved:
                return jax.jvp(pullback, point, (dx, dp, *moved))[1]  # type: ignore[no-any-return]
            held = lambda x, p: pullback(x, p, point[2])  # noqa: E731
            return jax.jvp(held, point[:2], (dx, dp))[1]  # type: ignore[no-any-return]

        return jax.vmap(tangent)(rows(x, slice(1, None)), self.first, *cotangents[1:])

    def pull(self, function: Function, x: Any, cotangent: Any) -> tuple[Any, Array]:
        """All rows of the cotangents of x and p."""
        blocks = self.split(cotangent)
        return stack([self.pull_level(i, function, x, blocks) for i in range(len(blocks))])  # type: ignore[no-any-return]


def _selector(index: np.ndarray) -> Any:
    """A slice where one will do, since it is read in vectors and a gather is not."""
    run = np.arange(index[0], index[0] + len(index))
    return slice(index[0], index[0] + len(index)) if np.array_equal(index, run) else index
