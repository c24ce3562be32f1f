"""The discrete adjoint: `jax.vjp` of the integrator's own step, over the recorded steps in reverse.

The multipliers that pass from step to step are cotangents of the integrator's history. They give the exact
derivative of the discrete functional, but for a multistep method they are not the costate (Sandu 2007).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from odesens.core.arrays import put, take, when
from odesens.core.results import count
from odesens.core.status import Code, Status, failing
from odesens.integrators.driver import sample_position
from odesens.integrators.protocol import GivenStages, powers
from odesens.integrators.run import Run
from odesens.integrators.system import dynamics, on_clock
from odesens.integrators.tape import Entry, Kind, Recorder
from odesens.methods.passes.adjoints import Duals, Turn, through_jump
from odesens.methods.passes.forward_pass import Solve
from odesens.methods.passes.stage_adjoint import Solver, StageAdjoint

_BLOCK_NUMBERS = 8192
"""Keeps a block in the cache."""


def record_stages(rows: int, n: int) -> Recorder:
    """The step is linear in all else, so its stages' states are all that the tape needs."""
    return lambda snapshot: snapshot.stages[:, :rows]


class Adjoint(NamedTuple):
    """The cotangents after the entry that is next to be undone."""

    entry: Array
    samples: Array
    history: Array
    y: Array
    totals: Array
    solver: Solver | None
    work: Array
    code: Array
    time: Array


class State(NamedTuple):
    """The sweep between chunks."""

    turn: Turn
    adjoint: Adjoint

    @property
    def ok(self) -> Array:
        """Whether both passes have gone well."""
        return self.turn.status.ok & (self.adjoint.code == 0)  # type: ignore[no-any-return]


class Block(NamedTuple):
    """The weights on the model's evaluations in a few entries.

    One `vjp` over the block gives their cotangent of p. One for each step would cost steps times parameters,
    even where a step touches only a few.
    """

    size: Array
    entries: Array
    weights: Array

    def add(self, entry: Array, weights: Array) -> "Block":
        """With one more entry."""
        return Block(self.size + 1, *put((self.entries, self.weights), self.size, (entry, weights)))


class Sweep:
    """The backward pass of the discrete methods."""

    overlap = 0

    def __init__(self, solve: Solve, duals: Duals) -> None:
        self.solve, self.duals, self.model = solve, duals, solve.model
        self.stepper, self.integrator = solve.forward.stepper, solve.forward.stepper.integrator
        self.shape = (duals.adjoint.size, self.model.n + self.model.quadratures)
        self.dense_rows = self.integrator.dense_rows

    def begin(self, run: Run, turn: Turn) -> State:
        progress, y = run.progress, turn.last
        history = jnp.zeros_like(self.integrator.start(y.ravel(), y.ravel()))
        solver, zero = StageAdjoint.blank(self.stepper, len(y)), jnp.zeros((), int)
        adjoint = Adjoint(
            progress.entries - 1,
            progress.samples,
            history,
            y,
            turn.totals,
            solver,
            count(odes=y.size),
            zero,
            jnp.zeros(()),
        )
        return State(turn, adjoint)

    def end(self, state: State) -> tuple[Array, Array, Status, Array]:
        adjoint = state.adjoint
        return adjoint.y, adjoint.totals, Status.of(adjoint.code, adjoint.time, backward=True), adjoint.work

    def sweep(self, state: State, run: Run, floor: Array) -> State:
        stages, tape = len(self.integrator.nodes), run.tape
        assert tape is not None
        # A block is evaluated whole, so it holds no more points than pay for one cotangent of p.
        points = min(np.clip(self.model.m // 4, 64, 512), _BLOCK_NUMBERS // (self.duals.kept * self.shape[1]))
        room = max(int(points) // stages, 1)
        empty = Block(jnp.zeros((), int), jnp.zeros(room, int), jnp.zeros((room, stages, *self.shape)))

        def goes_on(adjoint: Adjoint) -> Array:
            return (adjoint.entry >= floor) & (adjoint.code == 0) & state.turn.status.ok  # type: ignore[no-any-return]

        def next_is(loop: tuple[Adjoint, Block], kind: Kind | None = None) -> Array:
            going = goes_on(loop[0]) & (loop[1].size < room)
            return (
                going if kind is None else going & (take(tape.kind, loop[0].entry - run.offset) == kind.value)
            )

        def undo(handler: Any) -> Any:
            def one_entry(loop: tuple[Adjoint, Block]) -> tuple[Adjoint, Block]:
                adjoint, block = loop
                index = adjoint.entry - run.offset
                adjoint, weights = handler(adjoint, take(tape, index), state.turn.samples)
                return adjoint._replace(entry=adjoint.entry - 1), block if weights is None else block.add(
                    index, weights
                )

            return one_entry

        def stretch(loop: tuple[Adjoint, Block]) -> tuple[Adjoint, Block]:
            loop = lax.while_loop(lambda loop: next_is(loop, Kind.STEP), undo(self._step), loop)
            loop = when(next_is(loop, Kind.START), undo(self._start), loop)
            return (
                when(next_is(loop, Kind.JUMP), undo(self._jump), loop)
                if self.solve.forward.has_jumps
                else loop
            )

        def one_block(adjoint: Adjoint) -> Adjoint:
            adjoint, block = lax.while_loop(next_is, stretch, (adjoint, empty))
            return adjoint._replace(
                totals=when(block.size > 0, lambda a: a + self._totals(block, tape), adjoint.totals)
            )

        return State(state.turn, lax.while_loop(goes_on, one_block, state.adjoint))

    def _times(self, entry: Entry) -> Array:
        return entry.t + entry.h * self.integrator.nodes

    def _dense_cotangent(self, adjoint: Adjoint, entry: Entry, seeds: Array) -> Array:
        """From the state at the step's end, if a start or the objective read it, and from its samples."""
        times = self.solve.timeline.samples
        dense = powers(entry.cut, self.dense_rows)[:, None] * adjoint.y.ravel()[None]

        def add(i: Array, dense: Array) -> Array:
            s = sample_position(take(times, i), entry.t, entry.h)
            return dense + powers(s, self.dense_rows)[:, None] * take(seeds, i).ravel()[None]

        return lax.fori_loop(entry.samples, adjoint.samples, add, dense) if len(times) else dense

    def _step(self, adjoint: Adjoint, entry: Entry, seeds: Array) -> tuple[Adjoint, Array | None]:
        def step(history: Array, k: Array) -> tuple[tuple[Array, Array], GivenStages]:
            stages = GivenStages(k)
            taken = self.integrator.step(stages, entry.h, history, entry.mode)
            return (taken.history, taken.dense), stages

        def base(history: Array) -> tuple[Array, Array]:
            stages = step(history, k)[1]
            return stages.base, stages.c

        history = jnp.zeros_like(adjoint.history)
        k = jnp.zeros((len(self.integrator.nodes), history.shape[1]))
        _, from_outputs = jax.vjp(lambda history, k: step(history, k)[0], history, k)
        _, from_base, c = jax.vjp(base, history, has_aux=True)
        history_bar, k_bar = from_outputs((adjoint.history, self._dense_cotangent(adjoint, entry, seeds)))

        part, jet = self.solve.forward.part_of(entry), self.duals.adjoint
        x = jnp.moveaxis(self.duals.for_adjoint(jnp.moveaxis(entry.payload, 1, 0)), 0, 1)
        equation = StageAdjoint(
            self.stepper, jet, part, self._times(entry), x, c, self.solve.task.mesh is not None
        )
        found = equation.solve(k_bar.reshape(-1, *self.shape), adjoint.solver)
        return adjoint._replace(
            samples=entry.samples,
            history=history_bar + from_base(found.base.reshape(k.shape))[0],
            y=jnp.zeros_like(adjoint.y),
            solver=found.solver,
            work=adjoint.work + found.work + count(steps=1),
            code=failing(~found.converged, Code.NO_CONVERGENCE),
            time=on_clock(self.model, part, entry.t, jet.p)[0],
        ), c * found.nu

    def _start(self, adjoint: Adjoint, entry: Entry, seeds: Array) -> tuple[Adjoint, Array | None]:
        model, y = self.model, adjoint.y.ravel()
        y_bar, slope = (
            a.reshape(self.shape) for a in jax.vjp(self.integrator.start, y, y)[1](adjoint.history)
        )
        slope *= np.pad(model.mass, (0, model.quadratures), constant_values=1)[None]
        rates = dynamics(model, self.solve.forward.part_of(entry), entry.t)
        x = self.duals.for_adjoint(entry.payload[0, :, : model.n])
        x_bar = self.duals.adjoint.pull(rates, x, (slope[:, : model.n], slope[:, model.n :]))[0]
        y_bar += adjoint.y + jnp.pad(x_bar, ((0, 0), (0, model.quadratures)))
        weights = jnp.pad(slope[None], ((0, len(self.integrator.nodes) - 1), (0, 0), (0, 0)))
        return adjoint._replace(history=jnp.zeros_like(adjoint.history), y=y_bar), weights

    def _jump(self, adjoint: Adjoint, entry: Entry, seeds: Array) -> tuple[Adjoint, Array | None]:
        forward, x = self.solve.forward, entry.payload[0, :, : self.model.n]
        jump = forward.jump(forward.part_of(entry), entry.t, entry.change, x[0])
        y_bar, totals = through_jump(self.solve, self.duals, jump, x, adjoint.y)
        return adjoint._replace(y=y_bar, totals=adjoint.totals + totals, work=adjoint.work + jump.work), None

    def _points(self, payloads: Array) -> Array:
        """The states at which the model was evaluated, shaped (entries, stages, rows, n)."""
        return payloads

    def _totals(self, block: Block, tape: Entry) -> Array:
        """The block's share of the totals. Its unused places repeat the first entry, with no weight."""
        model, n = self.model, self.model.n
        index = jnp.where(np.arange(len(block.entries)) < block.size, block.entries, block.entries[0])
        entries = jax.tree.map(lambda a: a[index], tape)

        def rates(x: Array, p: Array) -> tuple[Array, Array]:
            def of_entry(entry: Entry, x: Array) -> tuple[Array, Array]:
                part = self.solve.forward.part_of(entry)
                return jax.vmap(lambda tau, x: dynamics(model, part, tau)(x, p))(self._times(entry), x)  # type: ignore[no-any-return]

            return jax.vmap(of_entry)(entries, x)

        weights = jnp.moveaxis(block.weights, 2, 0)
        return self.duals.through(
            rates, jnp.moveaxis(self._points(entries.payload), 2, 0), (weights[..., :n], weights[..., n:])
        )[1]
