"""The state in which a model comes to rest, and its derivatives, with or without conservation laws.

The model is integrated over growing spans. After a time T, G = (sigma M - J)^-1 with sigma = 1 / (10 T) is
a long step of backward Euler. It exists though J be singular, and (sigma G M)^k tends to the projector onto
what is conserved. The state is at rest when G f is small and those powers have converged.

Linear conservation laws, which may depend on p, say that M (x - x0) lies in the range of J. So x solves

    f(x, p) = 0,    M (x - x0) = J(x, p) w    for some w,

and chord iterations with G on these equations give its derivatives, with no law ever written down. Where the
state at rest depends on the way there, as an epidemic's final size does, this is detected and refused.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from odesens.core.arrays import EPS, irregular, when, zeros
from odesens.core.linear.choice import MAX_DENSE, MAX_SMALL
from odesens.core.linear.gmres import GMRES
from odesens.core.linear.lapack import Lapack
from odesens.core.linear.protocol import LinearSolver
from odesens.core.linear.small import SmallDense
from odesens.core.results import count
from odesens.core.status import Code, Status, failing
from odesens.integrators.bdf import BDF
from odesens.integrators.roots import Equations, Linearised
from odesens.methods.passes.forward_pass import Solve, Tangents
from odesens.methods.passes.task import Rest, Task

_GROWTH = 10.0
_ROUNDS = 26
_POWERS = 6
_ITERATIONS = 12
_FAR = 1e100


class Round(NamedTuple):
    """The search after an integration."""

    x: Array
    elapsed: Array
    peak: Array
    """The largest size that each state has had."""
    at: Linearised
    """The state polished by chord iterations, with the factors of G."""
    distance: Array
    fading: Array
    """How many rounds in a row have been near rest and ever nearer."""
    resolved: Array
    """Whether every mode has died away or is conserved."""
    number: Array
    status: Status
    work: Array

    @property
    def at_rest(self) -> Array:
        return self.resolved | (self.fading >= 3)

    @property
    def unfinished(self) -> Array:
        return ~self.at_rest & self.status.ok & (self.number < _ROUNDS)  # type: ignore[no-any-return]


def come_to_rest(task: Task, origin: Array, running: bool) -> Rest:
    """Where `task.model` comes to rest from this state."""
    relaxation = Relaxation(task, origin, running)
    return relaxation.rest(
        lax.while_loop(lambda state: state.unfinished, relaxation.advance, relaxation.first())
    )


class Relaxation:
    """The model's clock is `running` on from the end of its span, or else stands still at the start."""

    def __init__(self, task: Task, origin: Array, running: bool = False) -> None:
        self.solver = task.solver or _plain_solver(task.model.n)
        self.task, self.model, self.running = (
            dataclasses.replace(task, solver=self.solver),
            task.model,
            running,
        )
        t = jnp.asarray(self.model.span(task.p))[int(running)]
        self.origin, self.t, self.p = lax.stop_gradient((origin, t, task.p))
        self.limit = self.t + _FAR * running
        self.direction = lax.stop_gradient(task.scales) * irregular(len(self.p))
        self.moved = jnp.abs(jax.jvp(self.model.x0, (self.p,), (self.direction,))[1])

    def first(self) -> Round:
        x, no, zero = self.origin, jnp.zeros((), bool), jnp.zeros((), int)
        blank = zeros(jax.eval_shape(self._linearise, x, self.t))
        return Round(x, 0 * self.t, jnp.abs(x), blank, 0 * self.t, zero, no, zero, Status.of(), count())

    def advance(self, state: Round) -> Round:
        """Integrates until ten times as long has passed, and tests for rest."""
        elapsed = jnp.where(state.number == 0, self._first_span(), _GROWTH * state.elapsed)
        x, status, work = self._integrate(state.x, state.elapsed, elapsed)
        peak, at = jnp.maximum(state.peak, jnp.abs(x)), self._linearise(x, elapsed)
        scale = 1e-3 * jnp.abs(x) + 1e-6 * peak + 10 * self.task.tolerances.atol
        distance = jnp.max(jnp.abs(self._solve(at, elapsed, self._f(x, self.p))) / scale)
        near = status.ok & (distance <= 1)
        fading = jnp.where(near & (distance < state.distance / 2), state.fading + 1, 0)
        work += state.work + count(rhs=1, jacobians=1, factorisations=1, linear_solves=1)
        state = Round(x, elapsed, peak, at, distance, fading, state.resolved, state.number + 1, status, work)
        return when(near, self._examine, state)

    def rest(self, end: Round) -> Rest:
        """What the search found. A state that has no derivative here is good enough for a value."""
        mass, shift, lawful = self.model.mass, self._shift(end.elapsed), end.resolved & self._lawful(end)
        code = failing(
            lawful, Code.OK, failing(end.resolved, Code.PATH_DEPENDENT_REST, Code.SINGULAR_STEADY_STATE)
        )
        needed = self.task.steady or self.task.quantity != "value"
        code = failing(end.at_rest, code if needed else Code.OK, Code.NO_STEADY_STATE)

        @jax.jit
        def function(origin: Array, p: Array) -> Array:
            def iterate(_: int, pair: tuple[Array, Array]) -> tuple[Array, Array]:
                x = pair[0] + self._solve(end.at, end.elapsed, self._f(pair[0], p))
                excess = mass * (x - origin) - jax.jvp(lambda x: self._f(x, p), (x,), (pair[1],))[1]
                change = self._solve(end.at, end.elapsed, excess)
                return x - shift * change, pair[1] - change

            found = lax.fori_loop(0, _ITERATIONS, iterate, (end.at.x, jnp.zeros_like(end.x)))[0]
            return jnp.where(lawful, found, end.at.x)

        return Rest(function, Status.of(code, end.status.time), end.work)

    def _f(self, x: Array, p: Array) -> Array:
        return self.model.rhs(self.limit if self.running else jnp.asarray(self.model.span(p))[0], x, p)

    def _shift(self, elapsed: Array) -> Array:
        return 1 / (_GROWTH * elapsed)

    def _linearise(self, x: Array, elapsed: Array) -> Linearised:
        field, solver, mass = self.model.field(self.p), self.solver, self._shift(elapsed) * self.model.mass
        factors = solver.factor(field, solver.jacobian(field, self.limit, x), mass, jnp.ones(len(x)))
        return Linearised(self.limit, x, self.p, factors)

    def _solve(self, at: Linearised, elapsed: Array, b: Array) -> Array:
        """G b."""
        model, mass = self.model, self._shift(elapsed) * self.model.mass
        if (
            not self.solver.direct
        ):  # Its solves are refined against the Jacobian of the model that it is given.
            model = dataclasses.replace(model, rhs=lambda t, x, p: self.model.rhs(t, x, p) - mass * x)
        equations = Equations(model, self.solver, np.ones(model.n, bool))
        return equations.solve(at, b)

    def _first_span(self) -> Array:
        """About the model's shortest time scale."""
        x = self.origin
        size = (jnp.abs(x) + 1e-3 * jnp.max(jnp.abs(x)) + self.task.tolerances.atol) * irregular(len(x))
        size = jnp.where(jnp.isfinite(size), size, 0.0)
        rates = jnp.abs(jax.jvp(lambda x: self._f(x, self.p), (x,), (size,))[1]) / size
        fastest = jnp.max(jnp.where(jnp.isfinite(rates), self.model.mass * rates, 0.0))
        return jnp.maximum(jnp.where(fastest > 0, 1 / fastest, 1.0), 1e-8 * jnp.abs(self.t) * self.running)

    def _integrate(self, x: Array, start: Array, end: Array) -> tuple[Array, Status, Array]:
        task, model, none = self.task, self.model, np.zeros(0)
        span = self.t + jnp.stack([start, end]) if self.running else jnp.stack([0 * end, end - start])
        changes: dict[str, Any] = {} if self.running else _frozen(model, self.t)
        changes |= {
            "x0": lambda _: x,
            "span": lambda _: span,
            "times": lambda _: none,
            "breakpoints": lambda _: none,
        }
        relaxing = dataclasses.replace(
            model, integrand=None, doses=None, before=None, endless=False, **changes
        )
        exact = task.quantity == "value" and not task.steady  # Nothing may be able to polish this one.
        tolerances = task.tolerances._replace(rtol=task.rtol if exact else jnp.maximum(task.rtol, 1e-6))
        transient = task.at(
            self.p,
            "value",
            model=relaxing,
            integrator=BDF(),
            tolerances=tolerances,
            mesh=None,
            mesh_capacity=0,
        )
        solve = Solve(transient, Tangents.controlled(transient, transient.directions))
        run = solve.run()[0]
        status = solve.status(run).require(~run.progress.stopped, Code.STOPPED_EARLY)
        return run.progress.cursor.y[0, : model.n], status, run.progress.cursor.work

    def _examine(self, state: Round) -> Round:
        def chord(_: int, x: Array) -> Array:
            return x + self._solve(state.at, state.elapsed, self._f(x, self.p))

        state = state._replace(at=self._linearise(lax.fori_loop(0, _POWERS, chord, state.x), state.elapsed))
        probe = self._sizes(state) * irregular(len(state.x))
        limit = self._project(state, probe)
        change = jnp.abs(self._project(state, limit, 1) - limit)
        reach = probe + jnp.abs(self._project(state, probe, 1))
        resolved = jnp.all(change <= 1e-10 * reach + self._noise(state, limit))
        work = count(rhs=_POWERS, jacobians=1, factorisations=1, linear_solves=2 * _POWERS + 4)
        return state._replace(resolved=resolved, work=state.work + work)

    def _sizes(self, state: Round) -> Array:
        """How far each state has come, or a change of p would take it: zero if it must stay at zero."""
        forced = jax.jvp(lambda p: self._f(state.at.x, p), (self.p,), (self.direction,))[1]
        sizes = state.peak + self.moved + jnp.abs(self._solve(state.at, state.elapsed, forced))
        return jnp.where(jnp.isfinite(sizes), sizes, state.peak)

    def _project(self, state: Round, vector: Array, power: int = _POWERS) -> Array:
        mass = self._shift(state.elapsed) * self.model.mass
        return lax.fori_loop(0, power, lambda _, v: self._solve(state.at, state.elapsed, mass * v), vector)  # type: ignore[no-any-return]

    def _noise(self, state: Round, vector: Array, rates: Any = 0.0) -> Array:
        """What the rounding of J times the vector, and of other rates, comes to over a time 1 / sigma."""
        signs = np.where(irregular(3 * len(vector), 1).reshape(3, -1) > 0.75, 1.0, -1.0) * irregular(
            len(vector), 2
        )
        flows = jax.vmap(lambda v: jax.jvp(lambda x: self._f(x, self.p), (state.at.x,), (v,))[1])(
            signs * vector
        )
        gross = jnp.sum(jnp.abs(flows), axis=0) + jnp.abs(rates)
        return 30 * EPS * jnp.abs(self._solve(state.at, state.elapsed, gross))

    def _lawful(self, end: Round) -> Array:
        """Whether what is conserved at rest is so elsewhere too, and has the value of the origin."""
        x, sizes = end.at.x, self._sizes(end)
        aside = 0.3 * sizes * irregular(len(x), 3)
        rates = self.model.rhs(self.t, x + jnp.where(x < -1e-3 * sizes, -aside, aside), self.p)
        rates = jnp.where(
            jnp.all(jnp.isfinite(rates)), rates, self.model.rhs(self.t, (x + self.origin) / 2, self.p)
        )
        leak = self._solve(end.at, end.elapsed, rates)
        lost = jnp.abs(jax.vmap(lambda v: self._project(end, v))(jnp.stack([leak, x - self.origin])))
        reach = sizes + jnp.abs(self._project(end, sizes, 1)) + 1e5 * self.task.tolerances.atol
        conserved = jnp.any(jnp.abs(self._project(end, sizes * irregular(len(x)))) > 1e-6 * reach)
        return ~conserved | jnp.all(lost <= 1e-5 * reach + 10 * self._noise(end, sizes, rates))


def _plain_solver(n: int) -> LinearSolver:
    """One that needs to know nothing of the model."""
    return SmallDense() if n <= MAX_SMALL else Lapack() if n <= MAX_DENSE else GMRES()


def _frozen(model: Any, t: Array) -> dict[str, Any]:
    """The model's functions with the time standing still."""
    return {
        "rhs": lambda _, x, p, **modes: model.rhs(t, x, p, **modes),
        "conditions": lambda _, x, p: model.conditions(t, x, p),
        "jump": lambda number, _, x, p: model.jump(number, t, x, p),
    }
