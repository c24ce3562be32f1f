"""Finite differences, of the functional or of its adjoint gradient."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from odesens.core.arrays import EPS, is_traced, take
from odesens.core.errors import InputError
from odesens.methods.continuous import Adjoint
from odesens.methods.passes import memory, sensitivities
from odesens.methods.passes.task import Outcome, Task, each
from odesens.methods.protocol import Method, Needs

_SIGNS = {"forward": (1.0,), "backward": (-1.0,), "central": (1.0, -1.0)}


def _step(value: Any) -> Any:
    if value is None or is_traced(value):
        return value
    if not (
        isinstance(value, int | float | np.number | Array) and np.ndim(value) == 0 and 0 < value < math.inf
    ):
        raise InputError(f"the step of a difference must be a positive number; got {value!r}")
    return float(value)


class _Difference(Method):
    """A `relative` step is that share of each parameter's size. With no `step`, one is chosen from rtol."""

    family: ClassVar[str] = "difference"

    step: Any = eqx.field(default=None, converter=_step)
    scheme: str = eqx.field(static=True, default="central")
    relative: bool = eqx.field(static=True, default=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.scheme not in _SIGNS:
            raise InputError(f"scheme must be one of {', '.join(_SIGNS)}; got {self.scheme!r}")

    def _size(self, task: Task, noise: Any, derivatives: int) -> Array:
        """The step; by default the one that balances truncation against the noise in what is differenced."""
        order = len(_SIGNS[self.scheme])
        step = noise ** (1 / (derivatives + order)) if self.step is None else self.step
        return jnp.asarray(step / task.tolerances.refinement)

    def _lengths(self, task: Task) -> Array:
        """The factor that takes each direction to the length of a unit step."""
        largest = jnp.max(jnp.abs(task.directions), axis=1, keepdims=True)
        return jnp.ones_like(largest) if self.relative else 1 / jnp.where(largest > 0, largest, 1.0)


class FiniteDifference(_Difference):
    """First and second differences of J, on a `mesh` that is "adapted" anew at each point, or "frozen" at p.

    The second difference along a and b is (J(a + b) - J(a) - J(b) + J(0)) / step^2. The central scheme is the
    mean of the forward and the backward one.
    """

    name: ClassVar[str] = "fd"

    mesh: str = eqx.field(static=True, default="adapted")

    def __check_init__(self) -> None:
        if self.mesh not in ("adapted", "frozen"):
            raise InputError(f"mesh must be 'adapted' or 'frozen'; got {self.mesh!r}")

    def needs(self, order: int) -> Needs:
        return Needs()

    def compute(self, task: Task) -> Outcome:
        m, signs = len(task.p), np.array(_SIGNS[self.scheme])
        memory.refuse_beyond_limit(task, self.name, 300 * len(signs) * (m + sensitivities.pair_count(task)))
        frozen = self.mesh == "frozen" and not task.steady
        step = self._size(
            task, 1e3 * EPS if frozen or task.steady else task.rtol, 1 if task.quantity == "gradient" else 2
        )
        sizes, lengths = task.scales if self.relative else jnp.ones(m), self._lengths(task)
        extra = (task.directions * lengths)[: len(task.directions) * (task.quantity == "hvp")]

        def vector(index: Array) -> Array:
            """Zero for -1, then each parameter's own, then the directions."""
            own = jnp.where(np.arange(m) == index, sizes, 0.0)
            return jnp.where(index >= m, take(extra, index - m), own) if len(extra) else own

        mesh, nominal = None, None
        if frozen:
            nominal = sensitivities.evaluate(task.at(task.p, "value", mesh_capacity=task.mesh_limit))
            mesh = nominal.mesh

        def evaluate(point: tuple[Array, Array]) -> Outcome:
            (a, b), sign = point
            return sensitivities.evaluate(
                task.at(task.p + sign * step * (vector(a) + vector(b)), "value", mesh=mesh)
            )

        count, pairs = m + len(extra), sensitivities.pairs(task)
        moves = np.vstack([np.stack([np.arange(count), np.full(count, -1)], axis=1), pairs])
        points = (
            np.vstack([[[-1, -1]], *[moves] * len(signs)]),
            np.concatenate([[0.0], np.repeat(signs, len(moves))]),
        )
        found = each(evaluate, points)
        rises = (found.value[1:] - found.value[0]).reshape(len(signs), -1)
        first = jnp.mean(signs[:, None] * rises[:, :m], axis=0) / step
        second = jnp.mean(rises[:, count:] - rises[:, pairs[:, 0]] - rises[:, pairs[:, 1]], axis=0) / step**2
        gradient, products = sensitivities.assemble(task, sizes, first, second)
        if nominal is not None:
            found = found._replace(status=nominal.status.then(found.status), work=found.work + nominal.work)
        return found._replace(
            value=found.value[0], gradient=gradient, products=None if products is None else products / lengths
        )


class FiniteDifferenceAdjoint(_Difference):
    """Differences of continuous adjoint gradients: the FDM of Ozyurt & Barton (eq. 1.10)."""

    name: ClassVar[str] = "fd-adjoint"
    quantities: ClassVar[tuple[str, ...]] = ("hvp", "hessian")

    scheme: str = eqx.field(static=True, default="forward")

    def needs(self, order: int) -> Needs:
        return Needs(reverse=1)

    def compute(self, task: Task) -> Outcome:
        signs, count = np.array(_SIGNS[self.scheme]), len(task.directions)
        memory.refuse_beyond_limit(task, self.name, 32 * len(signs) * count * len(task.p))
        steps = self._size(task, 1e3 * EPS if task.steady else task.rtol, 1) * self._lengths(task)
        moves = jnp.concatenate(
            [jnp.zeros_like(task.p)[None], *(sign * steps * task.directions for sign in signs)]
        )
        found = each(lambda move: Adjoint().compute(task.at(task.p + move, "gradient")), moves)
        assert found.gradient is not None
        rises = (found.gradient[1:] - found.gradient[:1]).reshape(len(signs), count, -1)
        products = jnp.mean(signs[:, None, None] * rises, axis=0) / steps
        return found._replace(value=found.value[0], gradient=found.gradient[0], products=products)
