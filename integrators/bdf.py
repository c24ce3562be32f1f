"""Backward differentiation formulas of orders 1 to 5, in Nordsieck's form."""

import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import polynomial

from odesens.core.arrays import take
from odesens.core.errors import InputError
from odesens.integrators.protocol import Integrator, Stages, Step, Verdict, limited, powers, root

_ROWS = 6


def _coefficients(roots: range) -> np.ndarray:
    """Of the monic polynomial in s that vanishes at these past steps."""
    return np.pad(polynomial.polyfromroots([-i for i in roots]), (0, _ROWS - 1 - len(roots)))


def _order_change(old: int, new: int) -> np.ndarray:
    """Adds the next backward difference, the last correction, to the polynomial, or takes its highest out."""
    change = np.eye(_ROWS, _ROWS + 1)
    if new > old:
        change[:, -1] = _coefficients(range(new)) / math.factorial(new)
    for q in range(old, new, -1):
        change -= np.outer(_coefficients(range(q)), change[q])
    return change


def _error_weights(q: int) -> list[list[float]]:
    """Weights on e, the last e and the predicted z_q, for the errors at orders q, q - 1 and q + 1."""
    return [[1 / (q + 1), 1 / q, 1 / (q + 2)], [0, 0, -1 / (q + 2)], [0, math.factorial(q) / q, 0]]


_ORDERS = range(_ROWS)
_CHANGE = np.array([_order_change(old, new) for old in _ORDERS for new in _ORDERS])
_PASCAL = np.array([[math.comb(j, i) for j in _ORDERS] for i in range(_ROWS + 1)], float)
_CORRECTOR = np.array([[*_coefficients(range(1, q + 1)) / math.factorial(q), 1.0] for q in _ORDERS])
_ERRORS = np.array([_error_weights(max(q, 1)) for q in _ORDERS])
_SAFETY = np.array([0.7, 0.68, 0.68])
"""For the same, a lower and a higher order. The margin buys accuracy and saves rejections."""


class Mode(NamedTuple):
    """The order to use, and the order and size of the last step, to which the history is scaled."""

    order: Array
    last_order: Array
    last_h: Array
    equal_steps: Array


class BDF(Integrator):
    """Variable step and order, with the step held for order + 1 steps at a time (Gear 1971).

    The history is the polynomial z_j = h^j y^(j) / j! through the last steps, and the last correction e.
    Pascal's triangle predicts it, and z + l e corrects it so that z_1 = h f(t, z_0), where l holds the
    coefficients of (1 + s)(1 + s/2)...(1 + s/order). The local error is e / (order + 1).
    """

    max_order: int = eqx.field(static=True, default=5)

    name = "bdf"
    error_order = 2
    nodes = np.ones(1)
    coupling = np.ones((1, 1))
    multistep: ClassVar[bool] = True
    newton_tolerance: ClassVar[float] = 0.1

    def __check_init__(self) -> None:
        if self.max_order not in range(1, _ROWS):
            raise InputError(f"max_order must be 1 to 5; got {self.max_order!r}")

    @property
    def order(self) -> int:
        return self.max_order

    def start(self, y: Array, slope: Array) -> Array:
        return jnp.pad(jnp.stack([y, slope]), ((0, _ROWS - 1), (0, 0)))

    def first_mode(self) -> Mode:
        return Mode(jnp.ones((), int), jnp.ones((), int), jnp.ones(()), jnp.zeros((), int))

    def degree(self, mode: Mode) -> Array:
        return mode.order

    def step(self, stages: Stages, h: Array, history: Array, mode: Mode) -> Step:
        q = mode.order
        change = take(_CHANGE, mode.last_order * _ROWS + q)
        predicted = ((_PASCAL * powers(h / mode.last_h, _ROWS)[None]) @ change) @ history
        corrector = take(_CORRECTOR, q)
        guess = predicted[1] * (1 / corrector[1])
        e = stages.solve((predicted[0] - guess)[None], h / corrector[1], guess[None])[0] - guess
        new = predicted + corrector[:, None] * e[None]
        # Weights rather than stacked rows, so that the errors are never stored.
        on_e, on_last_e, on_highest = take(_ERRORS, q)[:, :, None]
        errors = on_e * e[None] + on_last_e * history[-1:] + on_highest * take(predicted, q)[None]
        return Step(new, new[:_ROWS], errors)

    def adapt(self, h: Array, mode: Mode, verdict: Verdict) -> tuple[Array, Mode]:
        q, accepted = mode.order, verdict.accepted
        unchanged = (h == mode.last_h) & (q == mode.last_order)
        equal_steps = jnp.where(unchanged, mode.equal_steps, 0) + 1
        orders = q + np.array([0, -1, 1])
        allowed = (orders >= 1) & (orders <= jnp.where(accepted, self.max_order, q))
        factors = jnp.where(allowed, _SAFETY * root(verdict.norms, -1 / (orders + 1.0)), 0.0)

        # A rejected step may lower the order, but does not grow. The first steps are far too short.
        settled = equal_steps > q
        free = jnp.where(accepted, settled, verdict.failures > 0)
        best = jnp.where(free, jnp.argmax(factors), 0)
        factor = limited(take(factors, best), verdict, jnp.where(q == 1, 1e3, 10.0))
        keep = accepted & (~settled | (factor == 1))
        factor = jnp.where(accepted, jnp.where(keep, 1.0, factor), jnp.minimum(factor, 0.9))
        order = jnp.where(keep, q, take(orders, best))
        after = Mode(order, q, h, equal_steps)
        return factor, Mode(
            order, *(jnp.where(accepted, a, b) for a, b in zip(after[1:], mode[1:], strict=True))
        )
