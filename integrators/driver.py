"""The forward pass: steps through the segments, takes samples, handles events, and keeps a record."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from odesens.compiler.function import unwritten
from odesens.core.arrays import EPS, put, take, when, zeros
from odesens.core.jets import Jet
from odesens.core.model.model import Model
from odesens.core.status import Code, Status, failing, first_failure
from odesens.core.timeline import Segment, Timeline, segment
from odesens.integrators.changes import Decision
from odesens.integrators.cuts import cut_short, sampled_until
from odesens.integrators.flow import Flow
from odesens.integrators.growth import Growth, GrowthWatch
from odesens.integrators.jumps import Cause, Jump
from odesens.integrators.protocol import evaluate
from odesens.integrators.run import Progress, Run
from odesens.integrators.settling import first_modes
from odesens.integrators.signs import doubts_of, is_on_a_root, signs_of
from odesens.integrators.stepper import Attempt, Prescribed, Stepper
from odesens.integrators.system import Forward, on_clock
from odesens.integrators.tape import Change, Entry, Kind, Mesh, Recorder, Snapshot
from odesens.integrators.watch import Watch, coincidence


def sample_position(at: Array, t: Array, h: Array) -> Array:
    """The s of a sample on the step from t. It is below -1 only for a sample that waited for an event."""
    return jnp.maximum((at - t) / h - 1, -2.0)


@dataclass(frozen=True)
class ForwardPass:
    """Integrates the states with the rows of `jet`, of which those in `tested` are under error control.

    With a `mesh` it follows those steps instead, and converges Newton's method to rounding error.
    """

    stepper: Stepper
    timeline: Timeline
    jet: Jet
    tested: np.ndarray
    recorder: Recorder | None = None
    mesh: Mesh | None = None
    watches_growth: bool = False

    @property
    def model(self) -> Model:
        """The model."""
        return self.stepper.model

    def segment(self, number: Array) -> Segment:
        """One segment of the timeline."""
        knots = self.jet.p[self.model.m :]
        part = segment(self.timeline, number, knots if len(knots) else self.timeline.times)
        if not self.model.has_onsets:
            return part
        # The derivatives of a power that sets in at t = 0 would overflow at the smallest times.
        clearance = jnp.where(number > 0, 1e-25 * (part.latest - part.earliest), 0.0)
        return part._replace(earliest=part.earliest + clearance)

    def part_of(self, entry: Entry) -> Segment:
        """The segment of an entry, with its modes."""
        return self.segment(entry.segment)._replace(modes=entry.modes)

    def jump(self, part: Segment, tau: Array, change: Change | None, x: Array) -> Jump:
        """The map of a JUMP entry."""
        flow = Flow(self.model, self.stepper.solver, part, tau)
        return Jump(flow, self.stepper.tolerances, change, x, self.jet.p)

    @property
    def has_jumps(self) -> bool:
        """Whether a JUMP comes before each START."""
        return self.model.is_dae or self.model.has_events

    def begin(self, y: Array, capacity: int = 0) -> Run:
        """The pass before its first step, with room for `capacity` entries."""
        none, t = jnp.zeros((), int), self.timeline.tau[0]
        cursor, built = self.stepper.begin(t, y)
        model, part, no = self.model, self.segment(none), none > 0
        watch = Watch.blank(len(model.events)) if model.has_events else None
        if model.switches:
            start = on_clock(model, part, t, self.jet.p)[0]
            part = part._replace(modes=first_modes(model.switches, start, y[0, : model.n], self.jet.p))
        growth = Growth.blank(y[0, : model.n], self.jet.size == 1) if self.watches_growth else None
        clipped = jnp.zeros(len(y)) if model.has_onsets else None
        progress = Progress(
            cursor, part, self._opening(), none, none, none, t, none, none - 1, watch, no, no, growth, clipped
        )
        tape = None
        if self.recorder is not None:
            entry = jax.eval_shape(lambda: self._still(progress, Kind.START, y))
            tape = (zeros if entry.payload is None else unwritten)(entry, capacity)  # A mesh is shown whole.
        return Run(progress, built, jnp.zeros((len(self.timeline.samples), *y.shape)), tape, none)

    def advance(self, run: Run, until: Array | None = None) -> Run:
        """Goes on to the end, or until there are `until` entries."""

        def goes_on(run: Run, kind: Kind | None = None) -> Array:
            progress = run.progress
            going = (
                progress.running
                if kind is None
                else (progress.next == kind.value) & (progress.cursor.code == 0)
            )
            return going if until is None else going & (progress.entries < until)

        def stretch(run: Run) -> Run:
            if self.has_jumps:
                run = when(goes_on(run, Kind.JUMP), self._jump, run)
            run = when(goes_on(run, Kind.START), self._start, run)
            run = lax.while_loop(lambda run: goes_on(run, Kind.STEP), self._step, run)
            return run._replace(progress=self._next_segment(run.progress))

        return lax.while_loop(goes_on, stretch, run)

    def status(self, progress: Progress, y0: Array) -> Status:
        """How the pass ended. Steps that fail on a huge state have met a blow-up."""
        cursor, n = progress.cursor, self.model.n
        huge = jnp.max(jnp.abs(cursor.y[0, :n])) > 1e8 * (1 + jnp.max(jnp.abs(y0[0, :n])))
        stuck = (cursor.code == Code.STEP_UNDERFLOW.value) | (cursor.code == Code.NOT_FINITE.value)
        code = failing(stuck & huge, Code.BLOW_UP, failing(progress.running, Code.MAX_STEPS, cursor.code))
        status = Status.of(code, on_clock(self.model, progress.part, cursor.t, self.jet.p)[0])
        return status.noting(signs_of(progress, self.jet, self.stepper.tolerances, n), doubts_of(progress))

    def near(self, tau: Array) -> Array:
        """How near an event must be to `tau` to count as on it."""
        return coincidence(tau, self.timeline.tau[0], self.stepper.tolerances)

    def _opening(self) -> Array:
        return jnp.full((), (Kind.JUMP if self.has_jumps else Kind.START).value, int)

    def _system(self, progress: Progress) -> Forward:
        return Forward(self.model, self.jet, self.tested, self.stepper.tolerances, progress.part)

    def _next_segment(self, progress: Progress) -> Progress:
        """A step or a start that reaches a knot says DONE; this opens the next segment, if there is one."""
        more = progress.part.number + 1 < self.timeline.segments
        opens = (progress.next == Kind.DONE.value) & more & ~progress.stopped & (progress.cursor.code == 0)
        part = self.segment(progress.part.number + opens)._replace(modes=progress.part.modes)
        if self.timeline.doses is not None:
            dose = take(self.timeline.doses, part.number)
            cause = jnp.where(opens & (dose >= 0), Cause.first_dose(self.model) + dose, progress.event)
            progress = progress._replace(event=cause)
        cursor = progress.cursor
        cursor = cursor._replace(
            t=jnp.where(opens, part.start, cursor.t), t_low=jnp.where(opens, 0.0, cursor.t_low)
        )
        return progress._replace(
            cursor=cursor, part=part, next=jnp.where(opens, self._opening(), progress.next)
        )

    def _entry(self, progress: Progress, kind: Kind, snapshot: Snapshot, **step: Any) -> Entry:
        zero = jnp.zeros(())
        plain = {
            "h": zero,
            "mode": progress.cursor.mode,
            "lands": zero > 0,
            "cut": zero,
            "event": progress.event,
            "modes": progress.part.modes,
            "change": Change.none(self.model, progress.part.modes) if self.model.has_events else None,
        }
        return Entry(
            kind=jnp.full((), kind.value, int),
            segment=progress.part.number,
            t=progress.cursor.t,
            samples=progress.samples,
            origin=progress.origin,
            origin_t=progress.origin_t,
            origin_samples=progress.origin_samples,
            payload=self.recorder and self.recorder(snapshot),
            **(plain | step),
        )

    def _still(self, progress: Progress, kind: Kind, slope: Array) -> Entry:
        """The entry of a start or a jump."""
        cursor, integrator = progress.cursor, self.stepper.integrator

        def repeated(count: int) -> Array:
            return jnp.broadcast_to(cursor.y, (count, *cursor.y.shape))

        dense = jnp.pad(jnp.stack([cursor.y, slope]), ((0, integrator.dense_rows - 2), (0, 0), (0, 0)))
        stages = repeated(len(integrator.nodes))[..., : self.model.n]
        return self._entry(
            progress, kind, Snapshot(jnp.ones(()), dense, stages, repeated(len(cursor.history)))
        )

    def _record(self, run: Run, entry: Entry) -> Entry | None:
        return run.tape and put(run.tape, run.progress.entries - run.offset, entry)

    def _planned(self, progress: Progress) -> Entry | None:
        return None if self.mesh is None else take(self.mesh.entries, progress.entries)

    def _jump(self, run: Run) -> Run:
        progress, cursor, model, p = run.progress, run.progress.cursor, self.model, self.jet.p
        x, planned, watch = cursor.y[0, : model.n], self._planned(progress), progress.watch
        code, h, elapsed = cursor.code, cursor.h, cursor.t - self.timeline.tau[0]
        flow = Flow(model, self.stepper.solver, progress.part, cursor.t)
        decision = Decision(
            flow, self.stepper.tolerances, p, elapsed, self.stepper.span, progress.entries == 0
        )
        change = planned and planned.change
        if planned is None and watch is not None:
            change, watch, code = decision.decide(progress.event, x, watch)
        jump = self.jump(progress.part, cursor.t, change, x)
        y, t, code = self.jet.push(jump, cursor.y), cursor.t, first_failure(code, jump.code)
        if planned is None and watch is not None and model.events:
            watch, h = decision.signs(jump, y[0], watch), jnp.minimum(h, watch.gap)
        if model.events:
            rate = jnp.abs(on_clock(model, progress.part, t, p)[1])
            t += jnp.where((code == 0) & (jump.advance != 0), jump.advance / rate, 0.0)
        after = progress._replace(
            cursor=cursor._replace(t=t, y=y, h=h, code=code, work=cursor.work + jump.work),
            part=progress.part._replace(modes=change and change.modes),
            next=jnp.where(jump.stops, Kind.DONE.value, Kind.START.value).astype(int),
            entries=progress.entries + 1,
            event=jnp.full((), -1, int),
            watch=watch,
            stopped=jump.stops,
        )
        if model.touchy is not None and (model.events or model.doses):
            touched = model.touchy.jump(jump.cause.jump, jump.cause.time(flow, jump.advance, p), x, p)
            after = after._replace(
                at_a_root=after.at_a_root | ((jump.cause.jump >= 0) & jnp.any(jnp.isnan(touched)))
            )
        entry = self._still(progress, Kind.JUMP, 0 * cursor.y)._replace(change=change)
        return run._replace(progress=after, tape=self._record(run, entry))

    def _start(self, run: Run) -> Run:
        progress = run.progress
        cursor, slope = self.stepper.start(self._system(progress), progress.cursor, progress.part.end)
        progress = progress._replace(
            origin=progress.entries, origin_t=cursor.t, origin_samples=progress.samples
        )
        after = progress._replace(
            cursor=cursor,
            next=jnp.where(cursor.at(progress.part.end), Kind.DONE.value, Kind.STEP.value).astype(int),
            entries=progress.entries + 1,
        )
        if progress.clipped is not None:
            lost = jnp.max(jnp.abs(slope), axis=1) * 16 * EPS * jnp.abs(cursor.t)
            after = after._replace(clipped=jnp.maximum(progress.clipped, lost))
        return run._replace(progress=after, tape=self._record(run, self._still(progress, Kind.START, slope)))

    def _step(self, run: Run) -> Run:
        progress, old, planned = run.progress, run.progress.cursor, self._planned(run.progress)
        prescribed = planned and Prescribed(planned.h, planned.mode, planned.lands)
        longest = jnp.full((), jnp.inf)
        if planned is not None:
            progress = progress._replace(part=progress.part._replace(modes=planned.modes))
        elif progress.watch is not None and self.model.switches:
            longest = jnp.where(old.elapsed == 0, progress.watch.horizon, longest)
        cursor, built, step = self.stepper.attempt(
            self._system(progress), old, run.built, progress.part.end, longest, prescribed
        )
        after = progress._replace(
            cursor=cursor,
            next=jnp.where(step.lands, Kind.DONE.value, Kind.STEP.value).astype(int),
            entries=progress.entries + step.accepted,
        )
        cut, reached = jnp.zeros(()), cursor.t
        if self.model.events or self.model.switches:
            after, cut = cut_short(self.stepper, after, old.t, step, planned, self.near(cursor.t))
            reached = sampled_until(self.stepper, self.timeline, after, cut, self.near(after.cursor.t))
        if progress.growth is not None:
            elapsed = after.cursor.t - self.timeline.tau[0]
            watch = GrowthWatch(self.stepper, progress.part, after.cursor, built, step.h)
            after = after._replace(growth=watch.advance(progress.growth, step.accepted, elapsed))
        if (touchy := self.model.touchy) is not None:
            first = step.accepted & (old.elapsed == 0) & ~after.at_a_root
            after = after._replace(
                at_a_root=when(first, lambda _: is_on_a_root(touchy, after, self.jet.p), after.at_a_root)
            )

        samples, count = self._sample(run.samples, progress.samples, step, old.t, reached)
        snapshot = Snapshot(step.h, step.dense, step.stages, old.history.reshape(-1, *old.y.shape))
        entry = self._entry(
            progress,
            Kind.STEP,
            snapshot,
            h=step.h,
            mode=step.mode,
            lands=step.lands,
            cut=cut,
            event=after.event,
        )
        return Run(after._replace(samples=count), built, samples, self._record(run, entry), run.offset)

    def _sample(
        self, samples: Array, count: Array, step: Attempt, t: Array, reached: Array
    ) -> tuple[Array, Array]:
        """Takes the samples before `reached`. One on a knot or an event waits for the state after it."""
        times = self.timeline.samples
        if not len(times):
            return samples, count

        def due(state: tuple[Array, Array]) -> Array:
            return step.accepted & (state[1] < len(times)) & (take(times, state[1]) < reached)

        def store(state: tuple[Array, Array]) -> tuple[Array, Array]:
            s = sample_position(take(times, state[1]), t, step.h)
            return put(state[0], state[1], evaluate(step.dense, s)), state[1] + 1

        return lax.while_loop(due, store, (samples, count))
