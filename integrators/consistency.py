"""Whether the values from which a DAE starts are consistent."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from odesens.core.arrays import irregular
from odesens.core.model.model import Model
from odesens.core.status import Code, failing, first_failure
from odesens.integrators.roots import Root
from odesens.integrators.system import Tolerances


def failure(model: Model, root: Root, tolerances: Tolerances) -> Array:
    """The code of a start from this root of the algebraic equations."""
    t, x, p, _ = root.point
    return first_failure(
        failing(root.singular, Code.SINGULAR_DAE),
        failing(~root.converged, Code.INCONSISTENT),
        failing(_violates(model, t, x, p, tolerances), Code.CONSTRAINT_VIOLATED),
    )


def constraint_scale(model: Model, t: Array, x: Array, p: Array, change: Array) -> Array:
    """How far a change of this magnitude in x moves each constraint of index 2."""
    constraints = model.constraints
    assert constraints is not None
    changes = change[None] * (irregular(2 * model.n).reshape(2, -1) - np.array([[0.0], [0.75]]))
    moved = jax.vmap(lambda dx: jax.jvp(lambda x: constraints(t, x, p), (x,), (dx,))[1])(changes)
    return jnp.sum(jnp.abs(moved), axis=0)


def _violates(model: Model, t: Array, x: Array, p: Array, tolerances: Tolerances) -> Array:
    if model.constraints is None:
        return jnp.zeros((), bool)
    largest = jnp.max(jnp.abs(x) * model.mass)
    allowed = 1e3 * tolerances.atol + jnp.maximum(1e3 * tolerances.rtol, 1e-7) * largest
    return jnp.any(
        jnp.abs(model.constraints(t, x, p))
        > constraint_scale(model, t, x, p, jnp.where(model.mass > 0, allowed, 0.0))
    )
