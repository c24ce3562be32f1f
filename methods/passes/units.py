"""The units of an objective, so that neither its error control nor its accuracy check depends on them."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from odesens.core.arrays import irregular, put, take
from odesens.core.model.model import Model
from odesens.core.status import Signs
from odesens.integrators.system import Tolerances

_SMALL = 1e-3


def integral_share(model: Model, tolerances: Tolerances, p: Array, y0: Array) -> Any:
    """Return the factor on atol for an integral whose units make it far smaller than the states; else 1.

    Its size is guessed from the integrand at a few states around the first.
    """
    if (integrand := model.integrand) is None or not model.can_be_probed:
        return 1.0
    x0, span, p = lax.stop_gradient((y0[: model.n], jnp.asarray(model.span(p)), p))
    size = jnp.maximum(jnp.max(jnp.abs(x0)), 100 * jnp.min(tolerances.typical()))
    moves = np.array([[0.0], [0.5], [-0.3]]) * irregular(3 * model.n, 7).reshape(3, -1)
    states = x0 + moves * jnp.where(x0 == 0, size, jnp.abs(x0))
    times = span[0] + np.array([0.1, 0.45, 0.85]) * (span[1] - span[0])
    rates = jnp.abs(lax.map(lambda point: integrand(*point, p), (times, states)))
    share = jnp.max(jnp.where(jnp.isfinite(rates), rates, 0.0)) * jnp.abs(span[1] - span[0]) / size
    return jnp.where((share > 0) & (share < 1e-2), jnp.maximum(share, 1e-20), 1.0)


def result_units(objective: Callable[[Array], Array], peak: Array, tolerances: Tolerances) -> Signs:
    """Return the objective's scale and its absolute tolerance, from its values when the states are changed.

    `peak` is the largest size of each state. The scale is needed only by a second solve, and is found only
    there.
    """
    pattern = irregular(len(peak), 8) * (peak > 0)
    atol = jnp.where(jnp.isfinite(tolerances.atol), tolerances.atol, 0.0)
    changes = jnp.stack([0 * peak, atol, _SMALL * peak, 2 * _SMALL * peak]) * pattern
    count = jnp.where(tolerances.refinement > 1, 4, jnp.where(tolerances.is_checked > 0, 2, 0))
    values = lax.fori_loop(
        0, count, lambda i, values: put(values, i, objective(take(changes, i))), jnp.full(4, jnp.nan)
    )
    blur, near, far = values[1:] - values[0]
    scale = jnp.maximum(jnp.abs(near) / _SMALL, jnp.abs(far - 2 * near) / _SMALL**2)
    scale, blur = (jnp.where(jnp.isfinite(a), jnp.abs(a), 0.0) for a in (scale, blur))
    return Signs(result_scale=scale, result_atol=blur)
