"""Checks of the user's functions, made before any integration."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from odesens.core.errors import InputError
from odesens.methods.adda import scheme
from odesens.methods.adda.mesh import Floats, Stencil
from odesens.methods.adda.pde import PDE, Jet
from odesens.methods.adda.windows import Task


def check_functions(pde: PDE, p: Any) -> None:
    """Each function must take its arguments under JAX's tracing and return one real number."""
    s, terms = jnp.zeros(()), pde.functional
    end = Jet(s, s, s)
    calls = {
        "rhs(t, x, u, u_x, u_xx, p)": (pde.rhs, (s,) * 5),
        "initial(x, p)": (pde.initial, (s,)),
        "The left boundary's value(t, p)": (pde.left.at, (s,)),
        "The right boundary's value(t, p)": (pde.right.at, (s,)),
        "running(t, x, u, u_x, p)": (terms.running, (s,) * 4),
        "final(t, x, u, u_x, p)": (terms.final, (s,) * 4),
        "boundary(t, left, right, p)": (terms.boundary, (s, end, end)),
        "final_boundary(t, left, right, p)": (terms.final_boundary, (s, end, end)),
    }
    for name, (function, arguments) in calls.items():
        if function is None:
            continue
        try:
            found = eqx.filter_eval_shape(lambda *a, f=function: jnp.asarray(f(*a)), *arguments, p)
        except (TypeError, ValueError, LookupError, AttributeError) as error:
            raise InputError(f"{name} could not be evaluated with JAX scalars: {error}") from error
        if found.shape != () or jnp.issubdtype(found.dtype, jnp.complexfloating):
            raise InputError(f"{name} must return one real number, not {found.dtype} of shape {found.shape}.")


@eqx.filter_jit
def _start(pde: PDE, stencil: Stencil, p: Any) -> tuple[Array, Array]:
    """The initial state, and the diffusivity df/du_xx on it."""
    t, u = jnp.asarray(pde.t_span[0]), scheme.initial(pde, stencil, p)
    z = scheme.take(scheme.jet(pde, stencil, t, u, p), slice(1, -1))
    slope = jax.grad(lambda u_xx: scheme.everywhere(pde.rhs, t, stencil.x[1:-1], z.u, z.u_x, u_xx, p=p).sum())
    return u, slope(z.u_xx)


def initial_state(task: Task) -> Floats:
    """The initial state on the reference grid, if the problem is well posed there."""
    u, diffusivity = map(np.asarray, _start(task.pde, task.reference.stencil, task.p))
    x = task.reference.x
    if (bad := ~np.isfinite(u)).any():
        raise InputError(f"The initial state is not finite at x = {x[bad][0]:.6g}.")
    if (bad := diffusivity < 0).any():
        raise InputError(
            f"The PDE is ill posed: rhs decreases with u_xx at x = {x[bad][0]:.6g} at the start."
        )
    return u
