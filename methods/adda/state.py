"""The forward pass."""

from functools import lru_cache
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from odesens.core.problem import Problem
from odesens.methods.adda import refinement, scheme
from odesens.methods.adda.mesh import Floats, Mesh, Stencil
from odesens.methods.adda.pde import PDE
from odesens.methods.adda.windows import Pass, Task, Window, band

FEWEST_WINDOWS = 16
MAX_EXPONENT = 25.0  # beyond this, growth would only amplify rounding errors


class Arguments(NamedTuple):
    """All that differs between windows, so that one compiled problem serves them all."""

    p: Any
    u: Any
    stencil: Stencil
    span: Any


@lru_cache(maxsize=32)
def window_problem(pde: PDE, unknowns: int) -> Problem:
    """The state on one window, from s = 0 to 1."""

    def rhs(s: Array, u: Array, a: Arguments) -> Array:
        start, end = a.span
        return jnp.asarray((end - start) * scheme.rate(pde, a.stencil, (1 - s) * start + s * end, u, a.p))

    return Problem(rhs, lambda a: a.u, (0.0, 1.0), sparsity=band(unknowns), switches="ignore")


@eqx.filter_jit
def _probe(pde: PDE, stencil: Stencil, times: Any, states: Any, p: Any) -> tuple[Array, list[Array]]:
    """On the reference grid: df/du, and f and the running integrand with x moved by -h, 0 and h, u held."""
    x = stencil.x
    moved = jnp.stack([x[:-2], x[1:-1], x[2:]])

    def at(t: Array, u: Array) -> tuple[Array, list[Array]]:
        z = scheme.take(scheme.jet(pde, stencil, t, u, p), slice(1, -1))
        growth = jax.grad(lambda v: scheme.everywhere(pde.rhs, t, x[1:-1], v, z.u_x, z.u_xx, p=p).sum())(u)
        fields = [jax.vmap(lambda y: scheme.everywhere(pde.rhs, t, y, *z, p=p))(moved)]
        if (g := pde.functional.running) is not None:
            fields.append(jax.vmap(lambda y: scheme.everywhere(g, t, y, z.u, z.u_x, p=p))(moved))
        return growth, fields

    return jax.vmap(at)(times, states)


class State(Pass):
    """The PDE itself. Its mesh also resolves sources, coefficients and weights that are narrow in x."""

    name = "state"

    def system(self, start: float, end: float, mesh: Mesh, values: Floats) -> tuple[Problem, Arguments]:
        arguments = Arguments(self.task.p, values, mesh.stencil, np.array([start, end]))
        return window_problem(self.task.pde, len(values)), arguments

    def choose(self, times: Floats, fine: Floats, mesh: Mesh | None) -> Mesh:
        task = self.task
        if task.unknowns == len(task.reference.nodes):
            return task.reference
        growth, fields = _probe(task.pde, task.reference.stencil, times, fine, task.p)
        in_x = [refinement.relative(np.diff(f, 2, axis=1)[:, 0], f[:, 1]) for f in map(np.asarray, fields)]
        # Ahead of a front that invades an unstable state, a tail too small to see sets the later solution.
        exponent = np.clip(np.asarray(growth) * (task.pde.t_span[1] - times[:, None]), 0, MAX_EXPONENT)
        bend = np.abs(refinement.second_difference(fine))
        amplified = refinement.relative(bend * np.expm1(exponent), fine)
        own = refinement.curvature(fine)
        curvatures = [own, *in_x, np.minimum(amplified, own.max())]
        return refinement.refit(task.reference, curvatures, task.unknowns, mesh)


def state_windows(task: Task, field: Floats) -> list[Window]:
    """The state over the whole time span, from `field` on the reference grid."""
    return list(State(task).march(field, np.linspace(*task.pde.t_span, FEWEST_WINDOWS + 1).tolist()))
