"""What a forward pass notices that may spoil its result."""

import jax.numpy as jnp
from jax import Array

from odesens.core.jets import Jet
from odesens.core.model.model import Model
from odesens.core.status import Doubt, Signs, failing
from odesens.integrators.growth import sunken
from odesens.integrators.run import Progress
from odesens.integrators.system import Tolerances, on_clock

_FEW_STATES = 32


def signs_of(progress: Progress, jet: Jet, tolerances: Tolerances, n: int) -> Signs:
    """Those of a finished pass over `n` states."""
    cursor = progress.cursor
    last = jnp.abs(cursor.y[:, :n])
    peak = jnp.where(jnp.isfinite(tolerances.atol)[None], jnp.maximum(cursor.peak[:, :n], last), 0.0)
    relative = peak / (peak[0] + tolerances.typical())[None]
    levels = [jnp.max(relative[rows]) ** (1 / order) for order, rows in enumerate(jet.levels) if order]
    # A field has tails as small as any tolerance, so of many states only the largest counts.
    worst, still = (jnp.max, 0.0) if n <= _FEW_STATES else (jnp.min, jnp.inf)
    ratios = (worst(jnp.where(peak[0] > 0, tolerances.atol / size, still)) for size in (peak[0], last[0]))
    small = (jnp.where(jnp.any(peak[0] > 0), ratio, 0.0) for ratio in ratios)
    has_sunk = jnp.any(sunken(last[0], peak[0], tolerances))
    if progress.growth is not None:
        levels.append(progress.growth.amplification)
        has_sunk |= progress.growth.has_regrown | jnp.any(progress.growth.seeds)
    return Signs(jnp.max(jnp.array([1.0, *levels])), next(small), next(small), has_sunk, progress.at_a_root)


def doubts_of(progress: Progress) -> Array:
    """Return the set of doubts that a finished pass has raised."""
    cursor = progress.cursor
    doubts = failing(cursor.is_abrupt, Doubt.ABRUPT) | (progress.watch.doubt if progress.watch else 0)
    if progress.growth is not None:
        doubts |= failing(progress.growth.has_regrown, Doubt.REGROWTH)
    if progress.clipped is not None:
        largest = jnp.max(jnp.maximum(cursor.peak, jnp.abs(cursor.y)), axis=1)
        doubts |= failing(
            jnp.any(progress.clipped > 1e-5 * jnp.maximum(largest, largest[0])), Doubt.STEEP_ONSET
        )
    return doubts


def is_on_a_root(touchy: Model, progress: Progress, p: Array) -> Array:
    """Whether the model is on a root of zero. If it stays on one for a while, it is so from a start."""
    cursor = progress.cursor
    rates = touchy.rates(*on_clock(touchy, progress.part, cursor.t, p), cursor.y[0, : touchy.n], p)
    return jnp.any(jnp.isnan(jnp.concatenate(rates)))
