"""The parts of a solve that lie outside its loops: the start, from p, and the objective, from the states."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from odesens.core.arrays import irregular, take, when
from odesens.core.jets import Function, Jet, rows
from odesens.core.model.model import Model
from odesens.core.status import Code, Signs, Status, failing
from odesens.core.timeline import at_the_end, build_timeline, knot_candidates, outside
from odesens.integrators.consistency import constraint_scale
from odesens.integrators.driver import ForwardPass
from odesens.integrators.guard import Guard
from odesens.integrators.run import Run
from odesens.integrators.stepper import Stepper
from odesens.integrators.tape import Mesh, Recorder
from odesens.methods.passes.task import Rest, Task
from odesens.methods.passes.units import integral_share, result_units


@dataclass(frozen=True)
class Tangents:
    """The derivatives that a forward pass carries, and which of them the error test covers."""

    first: Array
    pairs: np.ndarray
    tested: np.ndarray

    @classmethod
    def controlled(cls, task: Task, first: Array, pairs: Any = ()) -> "Tangents":
        """All under error control, unless the task asks for control of the state alone."""
        pairs = np.asarray(pairs, int).reshape(-1, 2)
        return cls(first, pairs, np.full(len(first) + len(pairs), task.control == "derivative"))


def _rest_before(task: Task, before: Model) -> Rest:
    """The task's linear solver was fitted to the other equations, so it is left behind."""
    return task.rest(dataclasses.replace(task, model=before, solver=None), before.x0(task.p), False)


class Solve:
    """A task set up for a forward pass with these tangents."""

    def __init__(
        self, task: Task, tangents: Tangents, recorder: Recorder | None = None, dense: bool = False
    ) -> None:
        self._first = None if task.model.before is None else _rest_before(task, task.model.before)
        self._last: tuple[Array, Rest] | None = None
        if (first := self._first) is not None:
            origin = task.model.x0
            model = dataclasses.replace(task.model, x0=lambda p: first.state(origin(p), p), before=None)
            task = dataclasses.replace(task, model=model)
        model, p = task.model, task.p
        self.task, self.model = task, model
        self.moving = task.moving and (
            task.quantity != "value" or task.mesh is not None or task.mesh_capacity > 0
        )
        span, times = model.span(p), self._times(p)
        timeline = build_timeline(span, model.breakpoints(p), self._doses(p), times, self.moving)
        if task.mesh is not None:
            timeline = task.mesh.timeline
        self.timeline = timeline

        self.outer = Jet(p, tangents.first, tangents.pairs)
        self.y0 = self.outer.push(lambda _, p: self.start(p)[1], ())
        self.jet = self.outer
        if self.moving:
            extended = self.outer.split(self.outer.push(lambda _, p: self.start(p)[0], ()))
            extended += [extended[0][:0], None][len(extended) - 1 :]
            self.jet = Jet(extended[0][0], extended[1], tangents.pairs, extended[2])
        self.checked = self._check(span, times)

        integrator = task.integrator
        if not (dense or len(times) or model.events or model.switches):
            integrator = integrator.without_dense_output()
        length = take(timeline.tau, timeline.segments) - timeline.tau[0]
        strict = task.quantity != "value" and task.control == "derivative"
        tolerances = task.tolerances._replace(
            integral_share=integral_share(model, task.tolerances, p, self.y0[0])
        )
        order = task.order
        guarded = model.hazards or model.has_branches
        guard = Guard(model, self.jet.p, tolerances, length, order) if guarded else None
        stepper = Stepper(model, integrator, task.solver, tolerances, self.jet.p, length, strict, guard)
        tested = np.repeat(np.append(True, tangents.tested)[:, None], 2, axis=1)
        watches = task.is_outermost and model.can_be_probed and task.mesh is None and not task.mesh_capacity
        self.forward = ForwardPass(stepper, timeline, self.jet, tested, recorder, task.mesh, watches)

    def start(self, p: Array) -> tuple[Array, Array]:
        """The parameters with the knots behind them if they move, and the first state and quadratures."""
        model, timeline = self.model, self.timeline
        y = jnp.pad(model.x0(p), (0, model.quadratures))
        if not self.moving:
            return p, y
        knots = jnp.asarray(knot_candidates(model.span(p), self._cuts(p), self._times(p)))[timeline.source]
        return jnp.concatenate([p, jnp.where(np.arange(len(knots)) <= timeline.segments, knots, 0.0)]), y

    def _times(self, p: Array) -> Any:
        times = self.model.times(p)
        return at_the_end(times, jnp.asarray(self.model.span(p))) if self.model.endless else times

    def _rest_after(self, run: Run) -> Rest:
        """It is sought once for a run, though the value, the derivatives and the status all ask."""
        y = run.progress.cursor.y
        if self._last is None or self._last[0] is not y:
            self._last = y, self.task.rest(self.task, y[0, : self.model.n], True)
        return self._last[1]

    def with_rest(self, run: Run) -> Function:
        """From the sampled states and the final one, the former with the state at rest for infinite times."""
        if not self.model.endless:
            return lambda states, _: states[0]
        rest, infinite = self._rest_after(run), jnp.isinf(self.model.times(self.task.p))[:, None]
        return lambda states, p: jnp.where(
            infinite, rest.state(states[1][: self.model.n], p)[None], states[0]
        )

    def work(self, run: Run) -> Array:
        """That of the forward pass, and of coming to rest before and after it."""
        rests = self._first, self._rest_after(run) if self.model.endless else None
        return sum((rest.work for rest in rests if rest), run.progress.cursor.work)

    def _doses(self, p: Array) -> Array:
        return jnp.zeros(0) if self.model.doses is None else self.model.doses.times(p)

    def _cuts(self, p: Array) -> Array:
        return jnp.concatenate([self.model.breakpoints(p), self._doses(p)])

    def begin(self, capacity: int = 0, forward: ForwardPass | None = None) -> Run:
        """The forward pass before its first step. It takes none if the input is bad."""
        run = (forward or self.forward).begin(self.y0, capacity)
        cursor = run.progress.cursor._replace(code=self.checked.record[0].astype(int))
        return run._replace(progress=run.progress._replace(cursor=cursor))

    def outputs(self, run: Run) -> tuple[Array, Array]:
        """The rows of the samples, and of the final state."""
        return jnp.moveaxis(run.samples, 1, 0), run.progress.cursor.y

    def sampled(self, run: Run, samples: Array, last: Array) -> Array:
        """The states at the user's sample times. Those that no step took are at the end."""
        rank, n = self.timeline.rank, self.model.n
        if not len(rank):
            return samples[:, :n]
        return jnp.where((rank < run.progress.samples)[:, None], samples[rank, :n], last[None, :n])

    def final_time(self, run: Run, last: Array, p: Array) -> Array:
        """The end of the span, or the time of a terminal event."""
        end = jnp.asarray(self.model.span(p))[1]
        return jnp.where(run.progress.stopped, last[-1], end) if self.model.can_stop else end

    def objective(self, run: Run) -> Function:
        """The functional, from one row of `outputs` and p."""
        model, with_rest = self.model, self.with_rest(run)

        def total(outputs: tuple[Array, Array], p: Array) -> Array:
            last = outputs[1]
            value = model.pointwise(
                with_rest((self.sampled(run, *outputs), last), p),
                self.final_time(run, last, p),
                last[: model.n],
                p,
            )
            return value if model.integrand is None else value + last[model.n]

        return total

    def missed(self, run: Run) -> Array:
        """Which of the user's sample times lie after a terminal event."""
        t = run.progress.cursor.t
        return run.progress.stopped & (self.timeline.samples[self.timeline.rank] > t + self.forward.near(t))

    def status(self, run: Run, needs_samples: bool = True) -> Status:
        """How the forward pass ended."""
        status = self.forward.status(run.progress, self.y0)
        if needs_samples and self.model.can_stop and len(self.timeline.rank):
            status = status.require(~jnp.any(self.missed(run)), Code.STOPPED_EARLY)
        if (touchy := self.model.touchy) is not None:
            p, outputs = self.task.p, rows(self.outputs(run), 0)
            touched = [touchy.x0(p), touchy.span(p), touchy.breakpoints(p)]
            if touchy.before is not None:
                touched.append(touchy.before.rhs(jnp.zeros(()), self.y0[0, : touchy.n], p))
            if needs_samples:
                end = self.final_time(run, outputs[1], p)
                touched.append(
                    touchy.pointwise(self.sampled(run, *outputs), end, outputs[1][: touchy.n], p)[None]
                )
            status = status.noting(Signs(at_a_root=jnp.any(jnp.isnan(jnp.concatenate(touched)))))
        if self.task.is_outermost:
            status = status.noting(self._units(run, needs_samples))
        if self.model.endless:
            status = status.require(~run.progress.stopped, Code.STOPPED_EARLY).then(
                self._rest_after(run).status
            )
        return Status(jnp.where(self.checked.ok, status.record, self.checked.record))

    def _units(self, run: Run, of_objective: bool) -> Signs:
        """Return the signs that give the units of the objective, or else those of the states."""
        model, cursor, tolerances = self.model, run.progress.cursor, self.forward.stepper.tolerances
        last, peak = cursor.y[0], jnp.maximum(cursor.peak[0], jnp.abs(cursor.y[0]))
        p, states = self.task.p, self.sampled(run, run.samples[:, 0], last)
        end = self.final_time(run, last, p)

        def local(peak: Array) -> Array:
            """A state that has died away is no measure of the result; one that passes through zero is."""
            rates = model.mass * model.rhs(run.progress.part.inside(end), last[: model.n], p)
            near = jnp.max(jnp.abs(jnp.vstack([states, last[: model.n]])), axis=0)
            return jnp.fmin(peak, near + self.forward.stepper.span * jnp.abs(rates))

        sizes = when(tolerances.refinement > 1, local, peak[: model.n])
        if of_objective and not model.can_be_probed:
            return Signs()
        if not of_objective:
            return Signs(result_scale=jnp.max(sizes), result_atol=jnp.min(tolerances.atol))

        def objective(change: Array) -> Array:
            x = last[: model.n] + change
            value = model.pointwise(states + change, end, x, p)
            if model.integrand is None:
                return value
            return value + self.forward.stepper.span * model.integrand(run.progress.part.inside(end), x, p)

        signs = result_units(objective, sizes, tolerances)
        if model.integrand is None:
            return signs
        return signs._replace(result_scale=jnp.maximum(signs.result_scale, peak[model.n]))

    def run(self) -> tuple[Run, Mesh | None]:
        """The whole forward pass, and its mesh if the task keeps one."""
        if not (capacity := self.task.mesh_capacity):
            return self.forward.advance(self.begin()), None
        forward = dataclasses.replace(self.forward, recorder=lambda _: None)
        run = forward.advance(self.begin(capacity, forward), jnp.asarray(capacity))
        assert run.tape is not None
        return run, Mesh(run.tape, run.progress.entries, self.timeline)

    def _check(self, span: Any, times: Any) -> Status:
        """Input that could not be checked before p was known."""
        task, rtol = self.task, self.task.rtol
        status = Status.of().require(
            jnp.all(jnp.isfinite(task.p[: self.model.given])) & jnp.all(jnp.isfinite(task.directions)),
            Code.BAD_PARAMETERS,
        )
        status = status.require(
            (rtol >= 1e-15) & (rtol < 1) & jnp.all(task.tolerances.atol > 0), Code.BAD_TOLERANCE
        )
        if self._first is not None:
            status = status.then(self._first.status)
        known = jnp.all(jnp.isfinite(self.y0[0])) & jnp.all(jnp.isfinite(span))
        status = status.require(known & ~jnp.any(jnp.isnan(self._cuts(task.p))), Code.BAD_START)
        if len(times) and task.mesh is None:
            wrong = jnp.asarray(outside(times, span))
            status = status.then(
                Status.of(
                    failing(jnp.any(wrong), Code.BAD_TIMES), take(jnp.asarray(times), jnp.argmax(wrong))
                )
            )
        if self.model.constraints is not None and task.quantity != "value":
            status = status.then(Status.of(failing(self._drifts(), Code.CONSTRAINT_VIOLATED), span[0]))
        return status

    def _drifts(self) -> Array:
        """Whether a change of p takes x0 off a constraint of index 2, which leaves no derivative to find."""
        model, p, constraints = self.model, self.task.p, self.model.constraints
        assert constraints is not None

        def start(p: Array) -> tuple[Array, Array]:
            x = model.x0(p)
            return x, constraints(jnp.asarray(model.span(p))[0], x, p)

        (x, _), (moved, drift) = jax.jvp(start, (p,), (self.task.scales * irregular(len(p)),))
        size = model.mass * jnp.max(model.mass * (jnp.abs(x) + jnp.abs(moved)))
        return jnp.any(
            jnp.abs(drift) > 1e-8 * constraint_scale(model, jnp.asarray(model.span(p))[0], x, p, size) + 1e-14
        )

    def value(self, run: Run) -> Array:
        """The functional."""
        return jnp.asarray(self.objective(run)(rows(self.outputs(run), 0), self.jet.p))
