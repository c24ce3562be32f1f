"""A backward pass that integrates the adjoints alone, and takes the totals from their dense output."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from odesens.core.arrays import take, when
from odesens.core.jets import Jet
from odesens.core.model.model import Model
from odesens.core.results import count
from odesens.core.status import Code, failing, first_failure
from odesens.integrators.cursor import Cursor
from odesens.integrators.newton_matrix import Built
from odesens.integrators.protocol import evaluate, root
from odesens.integrators.stages import all_rates
from odesens.integrators.stepper import Attempt, Stepper
from odesens.methods.passes.adjoints import Duals
from odesens.methods.passes.continuous_backward import BackwardPass
from odesens.methods.passes.costate import Costate
from odesens.methods.passes.forward_pass import Solve
from odesens.methods.passes.interpolation import Interpolant

_NARROWEST, _MOST_PANELS = 1e-13, 10_000


def _gauss_kronrod() -> tuple[np.ndarray, np.ndarray]:
    """The 7 nodes on [0, 1]; and as rows Kronrod's weights (degree 11), and those less Gauss's (5)."""
    gauss, weights = legendre.leggauss(3)
    nodes = np.concatenate([gauss, np.roots([1, 0, -10 / 9, 0, 155 / 891]).real])  # Stieltjes' polynomial
    kronrod = np.linalg.solve(legendre.legvander(nodes, 6).T, np.eye(7)[0])
    return (nodes + 1) / 2, np.stack([kronrod, kronrod - np.pad(weights / 2, (0, 4))])


NODES, WEIGHTS = _gauss_kronrod()


@dataclass(frozen=True)
class _AdjointsAlone:
    """`Costate` without its quadratures."""

    whole: Costate
    totals: int
    transposed: ClassVar[bool] = True

    @property
    def model(self) -> Model:
        return self.whole.model

    @property
    def jet(self) -> Jet:
        return self.whole.jet

    @property
    def tested(self) -> np.ndarray:
        return self.whole.tested

    def at(self, tau: Array) -> Any:
        return self.whole.at(tau)

    def rates(self, level: int, point: Any, blocks: Sequence[Array]) -> tuple[Array, Array]:
        adjoints = self.whole.rates(level, point, blocks)[0]
        return adjoints, adjoints[:, :0]

    def anchor(self, point: Any, x: Array) -> Any:
        return self.whole.anchor(point, x)

    def tolerance(self, size: Array) -> Array:
        return self.whole.tolerance(jnp.pad(size, ((0, 0), (0, self.totals))))[:, : self.model.n]


class _Panels(NamedTuple):
    """The quadrature over one step, of which the share `done` is behind it."""

    done: Array
    width: Array
    totals: Array
    tried: Array


@dataclass(frozen=True)
class _Split(Stepper):
    """Steps the adjoints in a cursor's y, and adds each step's integrals to the totals behind them."""

    def begin(self, t: Array, y: Array) -> tuple[Cursor, Built | None]:
        cursor, built = super().begin(t, y[:, : self.model.n])
        return cursor._replace(y=y), built

    def start(self, system: Any, cursor: Cursor, end: Array) -> tuple[Cursor, Array]:
        adjoints, totals = jnp.split(cursor.y, [self.model.n], axis=1)
        cursor, slope = super().start(
            _AdjointsAlone(system, totals.shape[1]), cursor._replace(y=adjoints), end
        )
        return cursor._replace(y=jnp.concatenate([cursor.y, totals], axis=1)), slope

    def attempt(
        self, system: Any, cursor: Cursor, *others: Any, **named: Any
    ) -> tuple[Cursor, Built | None, Attempt]:
        adjoints, totals = jnp.split(cursor.y, [self.model.n], axis=1)
        alone = _AdjointsAlone(system, totals.shape[1])
        after, built, step = super().attempt(alone, cursor._replace(y=adjoints), *others, **named)
        first = _Panels(jnp.zeros(()), jnp.ones(()), totals, jnp.zeros((), int))
        end = when(step.accepted, lambda first: self._integrate(system, cursor, step, first), first)
        evaluations = len(NODES) * end.tried
        cause = failing(jnp.all(jnp.isfinite(end.totals)), Code.STEP_UNDERFLOW, Code.NOT_FINITE)
        after = after._replace(
            y=jnp.concatenate([after.y, end.totals], axis=1),
            work=after.work
            + count(rhs=evaluations, sensitivity_rhs=evaluations * (len(system.jet.levels) - 1)),
            code=first_failure(after.code, failing(step.accepted & (end.done < 1), cause)),
        )
        return after, built, step

    def _integrate(self, system: Costate, cursor: Cursor, step: Attempt, first: _Panels) -> _Panels:
        """Panel by panel, each as wide as the totals' tolerance allows. Most steps are one panel."""
        n = self.model.n

        def panel(state: _Panels) -> _Panels:
            last = state.width >= 1 - state.done
            width = jnp.where(last, 1 - state.done, state.width)

            def add(node: Array, sums: Array) -> Array:
                theta = state.done + width * take(NODES, node)
                point = system.at(cursor.t + (cursor.t_low + theta * step.h))
                rates = all_rates(system, point, evaluate(step.dense, theta - 1))[:, n:]
                return sums + jnp.asarray(take(WEIGHTS.T, node))[:, None, None] * rates[None]

            rise, miss = (
                width * step.h * lax.fori_loop(0, len(NODES), add, jnp.zeros((2, *state.totals.shape)))
            )
            size = jnp.abs(jnp.concatenate([step.dense[0], state.totals + rise], axis=1))
            error = jnp.max(jnp.abs(miss) / system.tolerance(size)[:, n:] * system.tested[:, 1:])
            good = ~(error > 1)
            return _Panels(
                jnp.where(good, jnp.where(last, 1.0, state.done + width), state.done),
                width * jnp.clip(0.9 * root(error, -1 / 7), 0.1, 4.0),
                jnp.where(good, state.totals + rise, state.totals),
                state.tried + 1,
            )

        return lax.while_loop(
            lambda state: (state.done < 1) & (state.width > _NARROWEST) & (state.tried < _MOST_PANELS),
            panel,
            first,
        )


class QuadraturePass(BackwardPass):
    """`BackwardPass`, whose stepper neither carries nor tests the totals."""

    def __init__(self, solve: Solve, duals: Duals, interpolant: Interpolant) -> None:
        super().__init__(solve, duals, interpolant)
        own = solve.forward.stepper
        self.stepper = _Split(**{field.name: getattr(own, field.name) for field in dataclasses.fields(own)})
