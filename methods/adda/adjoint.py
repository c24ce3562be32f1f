"""The adjoint ODE, each row of which is AD or DA (Petzold, Li, Cao and Serban 2006, section 4).

AD is the adjoint of the discretisation. With w the widths of the nodes and H = (w adjoint) . u_t + running,

    -w adjoint_t = H_u.

DA is the discretisation of the adjoint PDE. With g the running integrand and L = adjoint f + g,

    -adjoint_t = L_u - (L_{u_x})_x + (L_{u_xx})_xx.

Both come from automatic differentiation. DA is given no boundary conditions, so the rows that the boundary
formulas read must be AD. Where a mesh is as fine as the reference grid the two agree, and join with no seam.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from odesens.core.parameters import flatten
from odesens.core.problem import Problem
from odesens.methods.adda import scheme
from odesens.methods.adda.mesh import Stencil
from odesens.methods.adda.pde import PDE, Jet
from odesens.methods.adda.windows import SAMPLES, band


class Arguments(NamedTuple):
    """All that differs between windows and methods, so that one compiled problem serves them all."""

    p: Any
    adjoint: Any
    state: Any  # (samples, 3, unknowns): the state's jet at the adjoint's nodes
    stencil: Stencil
    discrete: Any  # (unknowns,): True in the rows that are AD
    span: Any


def _hamiltonian(pde: PDE, stencil: Stencil, t: Array, u: Array, adjoint: Array, p: Any) -> Array:
    rate = scheme.rate(pde, stencil, t, u, p)
    return jnp.sum(stencil.widths * adjoint * rate) + scheme.running(pde, stencil, t, u, p)


def _partials(pde: PDE, t: Array, x: Array, z: Jet, adjoint: Array, p: Any) -> Jet:
    """L_u, L_{u_x} and L_{u_xx} at each point."""

    def lagrangian(z: Jet) -> Array:
        total = adjoint @ scheme.everywhere(pde.rhs, t, x, *z, p=p)
        if pde.functional.running is not None:
            total += scheme.everywhere(pde.functional.running, t, x, z.u, z.u_x, p=p).sum()
        return total

    return Jet(*jax.grad(lagrangian)(z))


@lru_cache(maxsize=32)
def window_problem(pde: PDE, unknowns: int) -> Problem:
    """The adjoint on one window, backward from s = 0 to 1."""
    same = np.eye(len(SAMPLES), dtype=bool)
    gaps = np.where(same, 1.0, SAMPLES[:, None] - SAMPLES)

    def rhs(s: Array, adjoint: Array, a: Arguments) -> Array:
        stencil, (start, end) = a.stencil, a.span
        t = (1 - s) * start + s * end
        basis = jnp.where(same, 1.0, (s - SAMPLES)[None, :] / gaps).prod(axis=1)
        z = Jet(*jnp.tensordot(basis, a.state, 1))
        ad = jax.grad(lambda u: _hamiltonian(pde, stencil, t, u, adjoint, a.p))(z.u) / stencil.widths
        partial = _partials(pde, t, stencil.x[1:-1], z, adjoint, a.p)
        da = (
            partial.u
            - scheme.difference(stencil.first, jnp.pad(partial.u_x, 1))
            + scheme.difference(stencil.second, jnp.pad(partial.u_xx, 1))
        )
        return jnp.asarray((start - end) * jnp.where(a.discrete, ad, da))

    return Problem(rhs, lambda a: a.adjoint, (0.0, 1.0), sparsity=band(unknowns), switches="ignore")


@eqx.filter_jit
def jets(pde: PDE, stencil: Stencil, times: Any, states: Any, p: Any) -> Array:
    """The state's jet at the interior nodes, at each time."""
    return jax.vmap(lambda t, u: jnp.stack(scheme.jet(pde, stencil, t, u, p))[:, 1:-1])(times, states)


@eqx.filter_jit
def fluxes(pde: PDE, x: Any, times: Any, states: Any, adjoints: Any, p: Any) -> Jet:
    """The three terms that DA differences, at each time, from the state's jets."""
    return jax.vmap(lambda t, z, adjoint: _partials(pde, t, x, Jet(*z), adjoint, p))(times, states, adjoints)


@eqx.filter_jit
def integrands(pde: PDE, stencil: Stencil, times: Any, states: Any, adjoints: Any, p: Any) -> Array:
    """At each time, what J integrates, followed by H_p, which its gradient integrates."""

    def at(t: Array, u: Array, adjoint: Array) -> Array:
        h_p = eqx.filter_grad(lambda q: _hamiltonian(pde, stencil, t, u, adjoint, q))(p)
        return jnp.hstack([scheme.running(pde, stencil, t, u, p), flatten(h_p)[0]])

    return jax.vmap(at)(times, states, adjoints)
