"""Ends a step at an event or a switch."""

import jax.numpy as jnp
from jax import Array

from odesens.core.arrays import EPS
from odesens.core.status import first_failure
from odesens.core.timeline import TINY, Timeline
from odesens.integrators.protocol import evaluate
from odesens.integrators.run import Progress
from odesens.integrators.scan import Scan
from odesens.integrators.stepper import Attempt, Stepper
from odesens.integrators.system import on_clock
from odesens.integrators.tape import Entry, Kind


def cut_short(
    stepper: Stepper, progress: Progress, t: Array, step: Attempt, planned: Entry | None, near: Array
) -> tuple[Progress, Array]:
    """Ends an accepted step from t at its first event or switch, if it has one; also returns its s."""
    cursor, watch, code, part = progress.cursor, progress.watch, progress.cursor.code, progress.part
    assert watch is not None
    if planned is None:
        dense = step.dense[:, 0, : stepper.model.n]
        scan = Scan(stepper.model, part, stepper.p, stepper.tolerances, cursor.t, step.h, dense)
        reach = jnp.where(step.lands, jnp.clip(near / step.h, TINY, 1.0), 0.0)
        event, cut, signs, modes, flat, grazing = scan.crossing(watch.signs, step.accepted, reach)
        watch, part = watch._replace(signs=signs, flat=flat), part._replace(modes=modes)
        code = first_failure(code, watch.grazing(grazing))
    else:
        event, cut = planned.event, planned.cut
    fires = step.accepted & (event >= 0)
    cut = jnp.where(step.accepted, cut, 0.0)
    y = jnp.where(fires, evaluate(step.dense, cut), cursor.y)
    t = jnp.where(cut < -0.5, t + (1 + cut) * step.h, cursor.t + cut * step.h)
    return progress._replace(
        cursor=cursor._replace(t=t, y=y, code=code),
        part=part,
        next=jnp.where(fires, Kind.JUMP.value, progress.next),
        event=jnp.where(fires, event, -1),
        watch=watch,
    ), cut


def sampled_until(stepper: Stepper, timeline: Timeline, progress: Progress, cut: Array, near: Array) -> Array:
    """The time before which samples are taken from a step.

    One that is near an event waits for its jump. One at the span's start comes before a switch there.
    """
    tau, start = progress.cursor.t, timeline.times[0]
    reached = tau - near if stepper.model.events else tau
    t = on_clock(stepper.model, progress.part, tau, stepper.p)[0]
    opens = (cut == -1) & (progress.event >= len(stepper.model.events))
    opens &= jnp.abs(t - start) <= 16 * EPS * jnp.abs(start) + 2 * TINY
    return jnp.where(opens, tau + EPS * jnp.abs(tau) + TINY, reached)
