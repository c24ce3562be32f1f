"""The backward pass of the continuous methods: the adjoint equations under their own error control.

It stops and starts again wherever the adjoints jump or kink: at samples, knots and events. A step may span
at most `_WINDOW` steps of the forward pass. So it never needs more than one chunk of the tape, and takes the
same steps however the tape is cut.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from odesens.core.arrays import EPS, select, take, when
from odesens.core.reads import Columns, entries_read
from odesens.core.status import Doubt, Signs, Status, failing
from odesens.integrators.cursor import Cursor
from odesens.integrators.jumps import Jump
from odesens.integrators.newton_matrix import Built
from odesens.integrators.run import Run
from odesens.integrators.system import dynamics, on_clock
from odesens.integrators.tape import Change, Entry, Kind
from odesens.methods.passes.adjoints import Curvature, Duals, Turn, through_jump
from odesens.methods.passes.costate import Costate, Sizes
from odesens.methods.passes.forward_pass import Solve
from odesens.methods.passes.interpolation import Interpolant

_WINDOW = 24


class Position(NamedTuple):
    """Where the pass stands."""

    cursor: Cursor
    built: Built | None
    entry: Array
    samples: Array
    segment: Array
    stopped: Array
    """Whether it has yet to start from here. The adjoints are then cotangents of y, with no multipliers."""
    totals: Array
    """Those that are not integrated, since the model does not read their parameters; y has the others."""


class State(NamedTuple):
    """The pass between chunks."""

    turn: Turn
    sizes: Sizes
    position: Position

    @property
    def ok(self) -> Array:
        """Whether both passes have gone well."""
        return self.turn.status.ok & (self.position.cursor.code == 0)  # type: ignore[no-any-return]


class BackwardPass:
    """Integrates `Costate` from the end of the forward pass to its start."""

    def __init__(self, solve: Solve, duals: Duals, interpolant: Interpolant) -> None:
        self.solve, self.duals, self.interpolant, self.model = solve, duals, interpolant, solve.model
        stepper = solve.forward.stepper
        self.stepper = dataclasses.replace(stepper, integrator=stepper.integrator.without_dense_output())
        self.overlap = _WINDOW + interpolant.reach
        self.tested = np.full((duals.adjoint.size, 2), solve.task.control == "derivative")
        self.tested[0, 0] = True
        part = solve.begin().progress.part
        rates, x = dynamics(self.model, part, part.start), solve.y0[0, : self.model.n]
        # Curvature that meets dx/dp on the spot reaches the parameters of x0 too.
        everywhere = duals.curvature is Curvature.TANGENTS
        self.integrated = Columns(entries_read(lambda p: rates(x, p), duals.jet.p) | everywhere)

    def begin(self, run: Run, turn: Turn) -> State:
        progress, n = run.progress, self.model.n
        ends = jnp.stack([self.solve.y0[0], progress.cursor.y[0]])
        sizes = Sizes.estimate(self.model, self.stepper.tolerances, self.duals.jet.p, ends, turn)
        y = jnp.concatenate(
            [turn.last[:, :n], self.integrated.of(turn.totals).reshape(len(turn.last), -1)], axis=1
        )
        cursor, built = self.stepper.begin(-progress.cursor.t, y)
        position = Position(
            cursor,
            built,
            progress.entries - 1,
            progress.samples,
            progress.part.number,
            jnp.ones((), bool),
            turn.totals,
        )
        return State(turn, sizes, position)

    def end(self, state: State) -> tuple[Array, Array, Status, Array]:
        cursor, part = state.position.cursor, self.solve.forward.segment(state.position.segment)
        status = Status.of(
            cursor.code, on_clock(self.model, part, -cursor.t, self.duals.jet.p)[0], backward=True
        )
        totals = self._totals(state.position)
        # An error in a state reaches the result in proportion to its adjoint.
        n, sizes = self.model.n, state.sizes
        along, last = (
            jnp.max(a[0, :n] * self.model.mass * sizes.states) for a in (cursor.peak, jnp.abs(cursor.y))
        )
        result = jnp.maximum(last, jnp.max(jnp.abs(totals[0]) * sizes.parameters))
        status = status.noting(
            Signs(jnp.where(result > 0, along / result, 0.0)), failing(cursor.is_abrupt, Doubt.ABRUPT)
        )
        return self._cotangent(state, cursor.y), totals, status, cursor.work

    def sweep(self, state: State, run: Run, floor: Array) -> State:
        def goes_on(position: Position) -> Array:
            return (position.entry >= floor) & (position.cursor.code == 0) & state.turn.status.ok  # type: ignore[no-any-return]

        def stretch(position: Position) -> Position:
            entry = take(run.tape, position.entry - run.offset)
            assert entry is not None
            stepping, cursor = entry.kind == Kind.STEP.value, position.cursor
            cursor = cursor._replace(
                t=jnp.where(stepping, cursor.t, -entry.t),
                t_low=jnp.where(position.stopped, 0.0, cursor.t_low),
            )
            position = self._absorb(state, position._replace(cursor=cursor, segment=entry.segment), entry)
            if self.solve.forward.has_jumps:
                jumps = (entry.kind == Kind.JUMP.value) | (stepping & position.stopped & self.model.is_dae)
                position = when(jumps, lambda position: self._jump(state, position, run, entry), position)

            times = self.solve.timeline.samples
            more = position.samples > entry.origin_samples
            sample = jnp.where(more, take(times, position.samples - 1), -jnp.inf) if len(times) else -jnp.inf
            end = -jnp.maximum(sample, entry.origin_t)

            def start(position: Position) -> Position:
                cursor = self.stepper.start(self._system(state, position, run, entry), position.cursor, end)[
                    0
                ]
                return position._replace(cursor=cursor, stopped=jnp.zeros((), bool))

            def under_way(position: Position) -> Array:
                return stepping & (position.cursor.remaining(end) > 0) & goes_on(position)

            position = when(under_way(position) & position.stopped, start, position)
            position = lax.while_loop(
                under_way, lambda position: self._step(state, position, run, entry, end), position
            )

            cursor = position.cursor
            arrived = stepping & (cursor.remaining(end) <= 0)
            multipliers = self.model.algebraic(cursor.y.shape[1])
            y = jnp.where(arrived & multipliers, 0.0, cursor.y) if self.model.is_dae else cursor.y
            following = jnp.where(arrived & (sample <= entry.origin_t), entry.origin, position.entry)
            return position._replace(
                cursor=cursor._replace(t=jnp.where(arrived, end, cursor.t), y=y),
                entry=jnp.where(stepping, following, position.entry - 1),
                stopped=position.stopped | arrived,
            )

        return state._replace(position=lax.while_loop(goes_on, stretch, state.position))

    def _totals(self, position: Position) -> Array:
        integrals = position.cursor.y[:, self.model.n :].reshape(len(position.totals), -1)
        return self.integrated.into(position.totals, integrals)

    def _cotangent(self, state: State, y: Array) -> Array:
        """Of the forward pass's y. Those of its quadratures never change."""
        return jnp.concatenate([y[:, : self.model.n], state.turn.last[:, self.model.n :]], axis=1)

    def _find(self, run: Run, index: Array, entry: Entry, tau: Array) -> Array:
        """The step that holds `tau`: the one numbered `index`, or one in the window before it."""
        tape, lowest = run.tape, jnp.maximum(entry.origin + 1, index - _WINDOW)
        assert tape is not None
        return lax.while_loop(
            lambda i: (i > lowest) & (take(tape.t, i - run.offset) >= tau), lambda i: i - 1, index
        )

    def _system(self, state: State, position: Position, run: Run, entry: Entry) -> Costate:
        def solution(tau: Array) -> tuple[Array, Array | None]:
            assert run.tape is not None
            index = self._find(run, position.entry, entry, tau) - run.offset
            return self.interpolant.read(run.tape, index, tau), take(run.tape.modes, index)

        part = self.solve.forward.part_of(entry)
        rtol = self.stepper.tolerances.rtol
        return Costate(
            self.model, self.duals, part, solution, state.sizes, rtol, self.tested, self.integrated
        )

    def _absorb(self, state: State, position: Position, entry: Entry) -> Position:
        """Adds the jumps of the samples that are here (Nandi & Singh 2018, eq. 39)."""
        times, cursor = self.solve.timeline.samples, position.cursor
        if not len(times):
            return position

        def due(loop: tuple[Array, Array]) -> Array:
            here = (entry.kind == Kind.START.value) | (take(times, loop[1] - 1) >= -cursor.t)
            return (
                here & position.stopped & (loop[1] > entry.origin_samples) & (entry.kind != Kind.JUMP.value)
            )

        def add(loop: tuple[Array, Array]) -> tuple[Array, Array]:
            seed = take(state.turn.samples, loop[1] - 1)[:, : self.model.n]
            return loop[0] + jnp.pad(seed, ((0, 0), (0, cursor.y.shape[1] - self.model.n))), loop[1] - 1

        y, samples = lax.while_loop(due, add, (cursor.y, position.samples))
        return position._replace(cursor=cursor._replace(y=y), samples=samples)

    def _jump(self, state: State, position: Position, run: Run, entry: Entry) -> Position:
        """Pulls the adjoints back through a jump, or on a DAE through the algebraic equations.

        The latter turns the objective's dependence on algebraic variables into consistent final conditions.
        """
        cursor, system, recorded = (
            position.cursor,
            self._system(state, position, run, entry),
            entry.kind == Kind.JUMP.value,
        )
        x, change = entry.payload[0], entry.change
        if self.model.is_dae:
            x = jnp.where(recorded, x, system.solution(-cursor.t)[0])
            change = select(recorded, change, change and Change.none(self.model, entry.modes))
        jump = self.solve.forward.jump(system.part, -cursor.t, change, x[0])
        y_bar, totals = through_jump(self.solve, self.duals, jump, x, self._cotangent(state, cursor.y))
        adjoints = y_bar[:, : self.model.n] * self.model.mass[None]
        if self.model.is_dae:
            adjoints = when(~recorded, lambda a: self._multipliers(system, jump, cursor.t, a), adjoints)
        totals += self._totals(position)
        y = jnp.concatenate([adjoints, self.integrated.of(totals).reshape(len(adjoints), -1)], axis=1)
        return position._replace(cursor=cursor._replace(y=y, work=cursor.work + jump.work), totals=totals)

    def _multipliers(self, system: Costate, jump: Jump, t: Array, adjoints: Array) -> Array:
        """Solves the adjoint's algebraic equations, which are linear, level by level."""
        equations, at, point = jump.after.equations, jump.after.at, system.at(t)
        assert equations is not None and at is not None
        blocks = system.jet.split(adjoints)
        for level in range(len(blocks)):
            residuals = system.rates(level, point, blocks)[0]
            blocks[level] += lax.map(lambda b: equations.correction(at, b, transposed=True), residuals)
        return jnp.concatenate(blocks)

    def _step(self, state: State, position: Position, run: Run, entry: Entry, end: Array) -> Position:
        assert run.tape is not None
        tau, oldest = -position.cursor.t, position.entry - _WINDOW
        reach = jnp.maximum(tau - take(run.tape.t, oldest - run.offset), 16 * EPS * jnp.abs(tau))
        longest = jnp.where(oldest > entry.origin + 1, reach, jnp.inf)
        system = self._system(state, position, run, entry)
        cursor, built, _ = self.stepper.attempt(system, position.cursor, position.built, end, longest)
        return position._replace(
            cursor=cursor, built=built, entry=self._find(run, position.entry, entry, -cursor.t)
        )
