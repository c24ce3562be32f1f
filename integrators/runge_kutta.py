"""Runge-Kutta methods from a tableau: explicit, or diagonally implicit after an explicit first stage."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from odesens.core.errors import InputError
from odesens.integrators.conditions import check_tableau
from odesens.integrators.protocol import Integrator, Stages, Step


@dataclass(frozen=True, eq=False)
class Tableau:
    """A Butcher tableau. The nodes are the row sums of `a`. It must meet the conditions of its `order`.

    Unless a row of `a` equals `b`, a stage at the new state is added. It is the next step's first stage, so
    it costs nothing. Rows of `a`, `errors` and `dense` may be short; they are padded with zeros.

    Attributes:
        errors: Rows of weights whose sum with the stages estimates the local error; none for fixed steps.
        error_order: The power of h in that estimate; by default `order`.
        dense: Row j holds the stages' weights on theta^(j + 1) in the dense output; by default it is cubic.
    """

    a: Any
    b: Any
    order: int
    errors: Any = ()
    error_order: int | None = None
    dense: Any = None

    def __post_init__(self) -> None:
        orders = self.order, self.error_order or self.order
        if not all(isinstance(n, Real) and float(n) >= 1 for n in orders):
            raise InputError(f"a tableau's order and error_order must be numbers from 1 up; got {orders}")
        size = len(self.a)
        a, b = _padded(self.a, size), _padded([self.b], size)[0]
        if not np.isclose(b.sum(), 1) or np.triu(a, 1).any() or a[0, 0]:
            raise InputError("a tableau needs a lower triangular a with a zero first row, and b summing to 1")
        if not (a == b).all(axis=1).any():
            if np.diag(a).any():
                raise InputError("an implicit tableau must be stiffly accurate: its last row must equal b")
            a = _padded([*a, b], size + 1)
        b = _padded([b], len(a))[0]
        for name, value in (("a", a), ("b", b), ("errors", _padded(self.errors, len(a)))):
            object.__setattr__(self, name, value)
        dense = None if self.dense is None else _padded(self.dense, len(a))
        check_tableau(a, b, int(orders[0]), self.errors, int(orders[1]), dense)

    @property
    def last(self) -> int:
        """The stage at the new state."""
        return int(np.argmax((self.a == self.b).all(axis=1)))

    @cached_property
    def outputs(self) -> np.ndarray:
        """The stages' weights in the rows of `Step.dense`, which is in powers of theta - 1."""
        first, last = np.eye(len(self.a))[[0, self.last]]
        cubic = [first, 3 * self.b - 2 * first - last, first + last - 2 * self.b]
        dense = _padded(cubic if self.dense is None else self.dense, len(self.a))
        shift = np.array([[math.comb(j + 1, i + 1) for j in range(len(dense))] for i in range(len(dense))])
        return np.vstack([self.b, shift @ dense])

    @cached_property
    def short(self) -> "Tableau":
        """Without the stages that only the dense output needs, and with a straight line for that."""
        size = 1 + int(self.errors.nonzero()[1].max(initial=self.last))
        a, b = self.a[:size, :size], self.b[:size]
        if size == len(self.a) and len(self.outputs) == 2:
            return self
        return Tableau(a, b, self.order, self.errors[:, :size], self.error_order, dense=[b])


def _padded(rows: Any, width: int) -> np.ndarray:
    if not all(hasattr(row, "__len__") for row in rows):
        raise InputError("a tableau's a, errors and dense must be lists of rows, as in errors=[[...]]")
    if any(len(row) > width for row in rows):
        raise InputError(f"a row of the tableau is longer than its {width} stages")
    return np.array([[*row, *[0.0] * (width - len(row))] for row in rows], float).reshape(-1, width)


class RungeKutta(Integrator):
    """The method of a tableau. Its history is the state and the slope there.

    A tableau with no error estimate takes `steps` equal steps, or else 10 rtol^(-1/order) of them.
    """

    name: str = eqx.field(static=True)
    tableau: Tableau = eqx.field(static=True, repr=False)
    steps: int | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.steps is not None and not (isinstance(self.steps, int | np.integer) and self.steps > 0):
            raise InputError(f"steps must be a positive integer; got {self.steps!r}")

    @property
    def order(self) -> int:
        return self.tableau.order

    @property
    def error_order(self) -> int:
        return self.tableau.error_order or self.tableau.order

    @property
    def nodes(self) -> np.ndarray:
        return np.asarray(self.tableau.a.sum(axis=1)[1:])

    @property
    def coupling(self) -> np.ndarray:
        return np.asarray(self.tableau.a[1:, 1:])

    def start(self, y: Array, slope: Array) -> Array:
        return jnp.stack([y, slope])

    def step(self, stages: Stages, h: Array, history: Array, mode: Any) -> Step:
        tableau, y, first = self.tableau, history[0], h * history[1]
        base = y[None] + tableau.a[1:, :1] * first[None]
        k = stages.solve(base, h, jnp.broadcast_to(first, base.shape))

        def combine(weights: np.ndarray) -> Array:
            return first[None] * jnp.asarray(weights[:, :1]) + jnp.matmul(weights[:, 1:], k)

        new = y + combine(tableau.outputs[:1])[0]
        dense = jnp.concatenate([new[None], combine(tableau.outputs[1:])])
        errors = combine(tableau.errors)
        if self.implicit and len(errors):
            errors = jnp.stack([stages.damp(error) for error in errors])
        return Step(jnp.stack([new, k[tableau.last - 1] / h]), dense, errors)

    def fixed_steps(self, rtol: Array) -> Array | None:
        if self.steps is not None:
            return jnp.full((), self.steps, float)
        return None if len(self.tableau.errors) else jnp.round(10 * rtol ** (-1 / self.order))

    def without_dense_output(self) -> Self:
        if self.tableau.short is self.tableau:
            return self
        short = object.__new__(type(self))
        for field in dataclasses.fields(self):
            object.__setattr__(short, field.name, getattr(self, field.name))
        object.__setattr__(short, "tableau", self.tableau.short)
        return short
