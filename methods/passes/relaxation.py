"""The state in which a model comes to rest, and its derivatives, with or without conservation laws.

The model is integrated over growing spans. After a time T, G = (sigma M - J)^-1 with sigma = 1 / (10 T) is
a long step of backward Euler. It exists though J be singular, and (sigma G M)^k tends to the projector onto
what is conserved. The state is at rest when G f is small and those powers have converged. A slow mode looks
conserved while T is short, so each state must also show that it does not drift, down to its rounding error.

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
from odesens.integrators.newton import crossed
from odesens.integrators.roots import Equations, Linearised
from odesens.methods.passes.forward_pass import Solve, Tangents
from odesens.methods.passes.task import Rest, Task

_GROWTH = 10.0
_ROUNDS = 80
_POWERS = 6
_ITERATIONS = 12
_FAR = 1e100


class Round(NamedTuple):
    """The search after an integration."""

    x: Array
    elapsed: Array
    peak: Array
    """The largest size that each state has had."""
    atol: Array
    """For the next integration."""
    at: Linearised
    """The state polished by chord iterations, with the factors of G."""
    distance: Array
    drift: Array
    """How far each state would move over the next span, in modes that have not yet died away."""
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
        x, no, zero, t = self.origin, jnp.zeros((), bool), jnp.zeros((), int), 0 * self.t
        blank, size = zeros(jax.eval_shape(self._linearise, x, self.t)), jnp.abs(x)
        return Round(
            x, t, size, self._atol(size, 0.0, no), blank, t, size, zero, no, zero, Status.of(), count()
        )

    def advance(self, state: Round, most_steps: Array | float = np.inf) -> Round:
        """Integrates until ten times as long has passed, and tests for rest."""
        elapsed = jnp.where(state.number == 0, self._first_span(), _GROWTH * state.elapsed)
        x, status, work = self._integrate(state.x, state.elapsed, elapsed, state.atol, most_steps)
        peak, at = jnp.maximum(state.peak, jnp.abs(x)), self._linearise(x, elapsed)
        step = jnp.abs(self._solve(at, elapsed, self._f(x, self.p)))
        noise = self._noise(state._replace(at=at, elapsed=elapsed), self._terms(x, x))
        atol = self._atol(peak + step, 100 * noise, (self.origin == 0) & (step > peak))
        distance = jnp.max(step / (1e-3 * jnp.abs(x) + 1e-6 * peak + 10 * atol))
        work += state.work + count(rhs=1, jacobians=1, factorisations=1, linear_solves=2)
        fading, number = 0 * state.fading, state.number + 1
        new = Round(x, elapsed, peak, atol, at, distance, step, fading, state.resolved, number, status, work)
        return when(status.ok & (distance <= 1), lambda new: self._examine(new, state), new)

    def rest(self, end: Round) -> Rest:
        """What the search found. A state that has no derivative here is good enough for a value."""
        mass, shift, lawful = (
            self.model.mass,
            self._shift(end.elapsed),
            when(end.resolved, lambda _: self._lawful(end), end.resolved),
        )
        code = failing(
            lawful, Code.OK, failing(end.resolved, Code.PATH_DEPENDENT_REST, Code.SINGULAR_STEADY_STATE)
        )
        needed = self.task.steady or self.task.quantity != "value"
        code = failing(end.at_rest, code if needed else Code.OK, Code.NO_STEADY_STATE)

        @jax.jit
        def function(origin: Array, p: Array) -> Array:
            def iterate(_: int, pair: tuple[Array, Array]) -> tuple[Array, Array]:
                x = pair[0] + self._solve(end.at, end.elapsed, self._f(pair[0], p), True)
                excess = mass * (x - origin) - jax.jvp(lambda x: self._f(x, p), (x,), (pair[1],))[1]
                change = self._solve(end.at, end.elapsed, excess, True)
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

    def _solve(self, at: Linearised, elapsed: Array, b: Array, differentiable: bool = False) -> Array:
        """G b."""
        model, mass = self.model, self._shift(elapsed) * self.model.mass
        if (
            not self.solver.direct
        ):  # Its solves are refined against the Jacobian of the model that it is given.
            model = dataclasses.replace(model, rhs=lambda t, x, p: self.model.rhs(t, x, p) - mass * x)
        equations = Equations(model, self.solver, np.ones(model.n, bool))
        return (equations.solve if differentiable or not self.solver.direct else equations.correction)(at, b)

    def _first_span(self) -> Array:
        """About the model's shortest time scale."""
        x = self.origin
        size = (jnp.abs(x) + 1e-3 * jnp.max(jnp.abs(x)) + self.task.tolerances.atol) * irregular(len(x))
        size = jnp.where(jnp.isfinite(size), size, 0.0)
        rates = jnp.abs(self._slope(x, size)) / size
        fastest = jnp.max(jnp.where(jnp.isfinite(rates), self.model.mass * rates, 0.0))
        return jnp.maximum(jnp.where(fastest > 0, 1 / fastest, 1.0), 1e-8 * jnp.abs(self.t) * self.running)

    def _atol(self, size: Array, noise: Array | float, rising: Array) -> Array:
        """Return the task's atol, but less for states that have always been small, down to their noise.

        One that is still `rising` from zero has not shown its size yet.
        """
        atol, size = self.task.tolerances.atol, size + self.running * jnp.abs(self.model.x0(self.p))
        own = jnp.where((size > 0) & ~rising, jnp.maximum(1e-2 * size + noise, 1e-20 * atol), jnp.inf)
        common = jnp.maximum(1e-9 * jnp.max(size) + noise, 1e-12 * atol)
        own = jnp.where(jnp.max(size) < 1e-4, jnp.minimum(own, common), own)
        return jnp.where(jnp.isfinite(atol), jnp.fmin(atol, own), atol)

    def _integrate(
        self, x: Array, start: Array, end: Array, atol: Array, most_steps: Array | float
    ) -> tuple[Array, Status, Array]:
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
        tolerances = task.tolerances._replace(
            rtol=task.rtol if exact else jnp.maximum(task.rtol, 1e-6),
            atol=atol,
            max_steps=jnp.minimum(task.tolerances.max_steps, most_steps),
        )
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

    def _examine(self, state: Round, before: Round) -> Round:
        """Polishes a state that is near rest, unless that would cross a pole, and tests whether it rests."""

        def chord(_: int, x: Array) -> Array:
            return x + self._solve(state.at, state.elapsed, self._f(x, self.p))

        x = lax.fori_loop(0, _POWERS, chord, state.x)
        if (poles := self.model.poles) is not None:
            x = jnp.where(jnp.any(crossed(*(poles(self.limit, y, self.p) for y in (state.x, x)))), state.x, x)
        state = state._replace(at=self._linearise(x, state.elapsed))
        probe = self._sizes(state) * irregular(len(x))
        limit = self._project(state, probe)
        change = jnp.abs(self._project(state, limit, 1) - limit)
        reach = probe + jnp.abs(self._project(state, probe, 1))
        step = self._solve(state.at, state.elapsed, self._f(x, self.p))
        drift, decays, noises = self._drifts(state, step, limit, probe)
        # The polishing has converged if one more step would leave the Jacobian as it is.
        bend = self._solve(state.at, state.elapsed, self._slope(x + step, step) - self._slope(x, step))
        bent = jnp.abs(bend) > 1e-6 * (jnp.abs(x) + jnp.abs(step)) + 1e-20 * state.peak + noises[0]
        resolved = jnp.all((change <= 1e-10 * reach + noises[1]) & (drift == 0) & ~decays & ~bent)
        fades = (state.distance < before.distance / 2) & jnp.all(drift <= before.drift / 2)
        fades &= ~jnp.any(decays) | (state.distance > 1e-4 * before.distance)  # No power of t falls so fast.
        work = count(rhs=_POWERS + 2, jacobians=1, factorisations=1, linear_solves=4 * _POWERS + 9)
        return state._replace(
            drift=drift,
            resolved=resolved,
            fading=jnp.where(fades, before.fading + 1, 0),
            work=state.work + work,
        )

    def _drifts(self, state: Round, step: Array, limit: Array, probe: Array) -> tuple[Array, Array, Array]:
        """Return each state's drift, whether its part of `limit` decays, and the noise in G f and G J limit.

        At rest, neither f nor J times what seems conserved has a part in the modes that have not died away. A
        state that is vanishing, or is only the others' rounding error, could hide that part, so it is zeroed.
        """
        x, unborn = state.at.x, self.origin == 0
        trace = 10 * jnp.abs(x + step) < jnp.abs(x)
        trace |= jnp.abs(x) <= 1e-20 * state.peak + 1e-12 * unborn * jnp.max(jnp.abs(step))
        bare = jnp.where(trace & jnp.all(jnp.isfinite(self._f(x * ~trace, self.p))), 0.0, x)
        rates = jnp.stack([self._f(bare, self.p), self._slope(x, limit)])
        terms = jax.vmap(self._terms)(jnp.stack([bare, x]), jnp.stack([bare, limit]))
        noises = jax.vmap(lambda gross: self._noise(state, gross))(terms)
        steps = jax.vmap(lambda b: self._solve(state.at, state.elapsed, b))(rates)
        slow = jnp.abs(jax.vmap(lambda v: self._project(state, v))(steps))
        clear = slow > noises + 1e-3 * jnp.abs(steps)
        kept = jnp.abs(limit) > 1e-6 * probe + 1e-12 * unborn * jnp.max(probe)
        return jnp.where(clear[0] & ((bare != 0) | (rates[0] != 0)), slow[0], 0.0), clear[1] & kept, noises

    def _sizes(self, state: Round) -> Array:
        """How far each state has come, or a change of p would take it: zero if it must stay at zero."""
        forced = jax.jvp(lambda p: self._f(state.at.x, p), (self.p,), (self.direction,))[1]
        sizes = state.peak + self.moved + jnp.abs(self._solve(state.at, state.elapsed, forced))
        return jnp.where(jnp.isfinite(sizes), sizes, state.peak)

    def _project(self, state: Round, vector: Array, power: int = _POWERS) -> Array:
        mass = self._shift(state.elapsed) * self.model.mass
        return lax.fori_loop(0, power, lambda _, v: self._solve(state.at, state.elapsed, mass * v), vector)  # type: ignore[no-any-return]

    def _slope(self, x: Array, vector: Array) -> Array:
        """Return J times the vector."""
        return jnp.asarray(jax.jvp(lambda x: self._f(x, self.p), (x,), (vector,))[1])

    def _terms(self, x: Array, vector: Array) -> Array:
        """Return an estimate of |J| |vector|."""
        signs = np.where(irregular(3 * len(x), 1).reshape(3, -1) > 0.75, 1.0, -1.0) * irregular(len(x), 2)
        return jnp.sum(jnp.abs(jax.vmap(lambda v: self._slope(x, v))(signs * vector)), axis=0)

    def _noise(self, state: Round, terms: Array) -> Array:
        """What the rounding of rates with terms of this size comes to over a time 1 / sigma."""
        return 30 * EPS * jnp.abs(self._solve(state.at, state.elapsed, terms))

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
        reach = (
            sizes
            + jnp.abs(self._project(end, sizes, 1))
            + jnp.minimum(
                1e5 * self.task.tolerances.atol, jnp.where(sizes > 0, sizes, jnp.max(sizes) + 1e-100)
            )
        )
        conserved = jnp.any(jnp.abs(self._project(end, sizes * irregular(len(x)))) > 1e-6 * reach)
        return ~conserved | jnp.all(
            lost <= 1e-5 * reach + 10 * self._noise(end, self._terms(x, sizes) + jnp.abs(rates))
        )


def _plain_solver(n: int) -> LinearSolver:
    """One that needs to know nothing of the model."""
    return SmallDense() if n <= MAX_SMALL else Lapack() if n <= MAX_DENSE else GMRES()


def _frozen(model: Any, t: Array) -> dict[str, Any]:
    """The model's functions with the time standing still."""
    return {
        "rhs": lambda _, x, p, **modes: model.rhs(t, x, p, **modes),
        "conditions": lambda _, x, p: model.conditions(t, x, p),
        "hazards": model.hazards and model.hazards.through(lambda f: lambda _, x, p: f(t, x, p)),
        "jump": lambda number, _, x, p: model.jump(number, t, x, p),
    }
