"""The method of lines on a mesh. The unknowns are interior values; the ends follow from the conditions."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from odesens.methods.adda.mesh import Stencil
from odesens.methods.adda.pde import PDE, Condition, Dirichlet, Jet, Pointwise


def difference(weights: Array, values: Array) -> Array:
    """Applies five-point `weights` (5, n) to `values` (n + 2,), which include both ends."""
    n, padded = weights.shape[1], jnp.pad(values, 1)
    return sum((weights[k] * padded[k : k + n] for k in range(1, 5)), weights[0] * padded[:n])


def _end(condition: Condition, t: Array, inward: Array, step: Array, p: Any) -> Jet:
    """The jet at one end, to second order, from the values `inward` at multiples of the signed `step`."""
    given = jnp.asarray(condition.at(t, p), dtype=float)
    u1, u2, u3 = inward[0], inward[1], inward[2]
    if isinstance(condition, Dirichlet):
        u, u_x = given, (4 * u1 - u2 - 3 * given) / (2 * step)
    else:
        u, u_x = (4 * u1 - u2 - 2 * step * given) / 3, given
    return Jet(u, u_x, (2 * u - 5 * u1 + 4 * u2 - u3) / step**2)


def jet(pde: PDE, stencil: Stencil, t: Array, u: Array, p: Any) -> Jet:
    """u, u_x and u_xx at every node, the ends included."""
    left = _end(pde.left, t, u, stencil.h, p)
    right = _end(pde.right, t, u[::-1], -stencil.h, p)
    whole = jnp.hstack([left.u, u, right.u])
    return Jet(
        whole,
        jnp.hstack([left.u_x, difference(stencil.first, whole), right.u_x]),
        jnp.hstack([left.u_xx, difference(stencil.second, whole), right.u_xx]),
    )


def take(z: Jet, index: int | slice) -> Jet:
    return Jet(z.u[index], z.u_x[index], z.u_xx[index])


def everywhere(function: Pointwise, t: Array, *columns: Array, p: Any) -> Array:
    """function(t, *point, p) at each point of `columns`."""
    return jax.vmap(lambda *point: jnp.asarray(function(t, *point, p), dtype=float))(*columns)


def initial(pde: PDE, stencil: Stencil, p: Any) -> Array:
    return jax.vmap(lambda x: jnp.asarray(pde.initial(x, p), dtype=float))(stencil.x[1:-1])


def rate(pde: PDE, stencil: Stencil, t: Array, u: Array, p: Any) -> Array:
    """u_t at the interior nodes."""
    return everywhere(pde.rhs, t, stencil.x[1:-1], *take(jet(pde, stencil, t, u, p), slice(1, -1)), p=p)


def _terms(
    inside: Pointwise | None, ends: Pointwise | None, stencil: Stencil, t: Array, z: Jet, p: Any
) -> Array:
    total = jnp.zeros(())
    if inside is not None:
        total += stencil.weights @ everywhere(inside, t, stencil.x, z.u, z.u_x, p=p)
    if ends is not None:
        total += ends(t, take(z, 0), take(z, -1), p)
    return total


def running(pde: PDE, stencil: Stencil, t: Array, u: Array, p: Any) -> Array:
    """What the functional integrates over time."""
    return _terms(pde.functional.running, pde.functional.boundary, stencil, t, jet(pde, stencil, t, u, p), p)


@eqx.filter_jit
def final_terms(pde: PDE, stencil: Stencil, u: Any, p: Any) -> tuple[Array, tuple[Array, Any]]:
    """The terms at the final time, and their derivatives in u and in p."""
    t, terms = jnp.asarray(pde.t_span[1]), pde.functional

    def final(at: tuple[Array, Any]) -> Array:
        return _terms(terms.final, terms.final_boundary, stencil, t, jet(pde, stencil, t, *at), at[1])

    value, derivatives = eqx.filter_value_and_grad(final)((u, p))
    return value, derivatives


@eqx.filter_jit
def initial_term(pde: PDE, stencil: Stencil, multiplier: Any, p: Any) -> Any:
    """The part of the gradient that comes through the initial state, given dJ/du there."""
    return eqx.filter_grad(lambda q: jnp.dot(multiplier, initial(pde, stencil, q)))(p)
