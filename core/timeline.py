"""The integrators' clock: the span cut into segments at its knots, and the map back to the user's time.

Integrators always run forward, in a variable tau on which the knots are fixed. If the knots do not depend
on p, tau is the time itself, or its negative. If they do, each segment is stretched to its length,

    t = a(p) + (tau - tau_a) r,    dx/dtau = r f(t, x, p),    r = (b(p) - a(p)) / (tau_b - tau_a),

and the knots join the parameters. Every method then gets their derivatives with no jump conditions. Sample
times become knots as well, or they would slide along the steps and lose an order with each derivative.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from odesens.core.arrays import EPS, is_traced, namespace, take, when
from odesens.core.errors import InputError

_ULPS = 8 * EPS
TINY = 1e-150


class Timeline(NamedTuple):
    """Knots and sample times. Rows of the first three arrays past `segments` are padding."""

    tau: Array
    times: Array
    source: Array  # Where each knot stands in `knot_candidates`.
    segments: Array
    samples: Array  # Their tau, sorted.
    rank: Array  # Where each of the user's sample times stands in `samples`.
    doses: Array | None  # For each knot, which time of the timed events it is, or -1.


def knot_candidates(span: Any, breakpoints: Any, samples: Any) -> Any:
    """All the times that may be knots. The doses count among the breakpoints, after them."""
    return namespace(span, breakpoints, samples).concatenate([span[:1], breakpoints, samples, span[1:]])


def outside(times: Any, span: Any) -> Any:
    """Which times lie outside the span by more than rounding."""
    xp = namespace(times, span)
    slack = _ULPS * xp.max(xp.abs(span))
    return ~((times >= xp.min(span) - slack) & (times <= xp.max(span) + slack))


def at_the_end(times: Any, span: Any) -> Any:
    """The times, with the end of a forward span in place of infinity."""
    return namespace(times, span).where((times == float("inf")) & (span[0] <= span[1]), span[1], times)


def check_inside(times: Any, span: Any) -> None:
    """Refuses sample times outside the span, if both are known. Infinity is the state at rest after it."""
    if not is_traced(times, span) and (wrong := outside(at_the_end(times, span), span)).any():
        raise InputError(
            f"the sample time {times[wrong][0]:.15g} is outside the span [{span[0]:.15g}, {span[1]:.15g}]"
        )


def build_timeline(span: Any, breakpoints: Any, doses: Any, samples: Any, moving: bool) -> Timeline:
    """The timeline of a solve. What lies outside the span is dropped, and breakpoints on its ends.

    One that moves is kept on the start, after any sample there, and ends an empty segment that grows with it.
    """
    span, breakpoints, samples = jnp.asarray(span), jnp.asarray(breakpoints), jnp.asarray(samples)
    sign = jnp.where(span[1] < span[0], -1.0, 1.0)
    first, last = sign * span[0], sign * span[1]
    at = jnp.clip(sign * samples, first, last)
    cuts = sign * breakpoints
    inside = first + _ULPS * abs(first) + TINY
    if moving:
        cuts = jnp.where(cuts >= first, jnp.maximum(cuts, inside), cuts)
    cuts = jnp.where((cuts >= inside) & (cuts < last - _ULPS * abs(last)), cuts, jnp.inf)
    if len(doses):
        due = jnp.where(outside(doses, span), jnp.inf, jnp.clip(sign * doses, first, last))
        cuts, at = jnp.concatenate([cuts, due]), _after(at, due[_order(due)])
    keys = knot_candidates(jnp.stack([first, last]), cuts, at if moving else at[:0])
    source = _order(keys) if len(keys) > 2 else jnp.arange(2)
    tau = jnp.minimum(keys[source], last)
    times = sign * tau
    if moving:
        tau = jnp.concatenate([tau[:1], first + jnp.cumsum(_lengths(tau))])
        at = tau[_inverse(source)[1 + len(cuts) : -1]]
    order = _order(at) if len(at) > 1 else jnp.arange(len(at))
    rank = _inverse(order) if len(at) > 1 else order
    segments = jnp.sum(jnp.isfinite(keys)) - 1
    dose = source - 1 - len(breakpoints)
    dose = jnp.where((dose >= 0) & (dose < len(doses)), dose, -1)
    return Timeline(tau, times, source, segments, at[order], rank, dose if len(doses) else None)


def _after(samples: Array, doses: Array) -> Array:
    """Moves a sample that is short of one of the sorted doses by mere rounding onto it, to see its jump."""
    reach = samples + _ULPS * jnp.abs(samples)
    last = doses[jnp.maximum(jnp.searchsorted(doses, reach, side="right") - 1, 0)]
    return jnp.where((last > samples) & (last <= reach), last, samples)


def _order(keys: Any) -> Any:
    """A stable argsort. Times mostly come in order, and a sort of thousands would cost more than a solve."""
    unsorted = jnp.any(keys[1:] < keys[:-1])
    return when(unsorted, lambda _: jnp.argsort(keys, stable=True).astype(int), jnp.arange(len(keys)))


def _inverse(order: Any) -> Any:
    return jnp.zeros_like(order).at[order].set(jnp.arange(len(order)), unique_indices=True)


def _lengths(knots: Any) -> Any:
    """Lengths on tau. An empty segment gets one too, since its derivative in the knots is not zero."""
    lengths = jnp.diff(knots)
    size = jnp.maximum(jnp.abs(knots[1:]), jnp.abs(knots[:-1]))
    empty = lengths <= 1e-10 * size
    shortest = jnp.min(jnp.where(empty, jnp.inf, lengths))
    return jnp.where(empty, 1e-4 * jnp.maximum(size, jnp.where(jnp.isinf(shortest), 1.0, shortest)), lengths)


class Segment(NamedTuple):
    """One segment, with what is needed to tell the user's time in it."""

    number: Array
    start: Array
    end: Array
    sign: Array
    earliest: Array
    latest: Array
    modes: Array | None = None
    """Those in which the model's switches are held, for the stretch of the segment that is at hand."""

    def inside(self, t: Array) -> Array:
        """The time with its value, but not its derivative, kept within the segment."""
        held = lax.stop_gradient(t)
        return jnp.clip(held, self.earliest, self.latest) + (t - held)


def segment(timeline: Timeline, number: Array, times: Array) -> Segment:
    """The segment, whose times stop a few roundings short of its knots, which are in `times`.

    So the model sees only this side's branch, however it compares t with a knot, and never leaves the span.
    """
    t0, tf = times[0], take(times, timeline.segments)

    def interior(a: Array, b: Array) -> tuple[Array, Array]:
        low, high = jnp.minimum(a, b), jnp.maximum(a, b)
        margin = [_ULPS * jnp.maximum(jnp.abs(end), jnp.abs(t0)) + TINY for end in (low, high)]
        middle = (low + high) / 2
        return jnp.minimum(low + margin[0], middle), jnp.maximum(high - margin[1], middle)

    span = interior(t0, tf)
    earliest, latest = (jnp.clip(t, *span) for t in interior(take(times, number), take(times, number + 1)))
    start, end = take(timeline.tau, number), take(timeline.tau, number + 1)
    return Segment(number, start, end, jnp.where(tf < t0, -1.0, 1.0), earliest, latest)


def clock(part: Segment, tau: Array, knots: Array | None) -> tuple[Array, Array]:
    """The user's time at `tau`, and dt/dtau. `knots` are the knots' times if they move."""
    if knots is None:
        t, rate = part.sign * tau, part.sign
    else:
        a, b = knots[part.number], knots[part.number + 1]
        rate = (b - a) / (part.end - part.start)
        t = a + (tau - part.start) * rate
    return part.inside(t), rate
