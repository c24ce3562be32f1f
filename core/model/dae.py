"""Brings any mass matrix or implicit residual to one semi-explicit form of index at most 1.

- A mass matrix is eliminated to a diagonal of zeros and ones, by a change of variables if it needs one.
- F(t, x, x', p) = 0 becomes x' = v, 0 = F(t, x, v, p). Its adjoint is the augmented system of Petzold et al.
  (2006, eq. 13): the multiplier of x' = v is their lambda-bar.
- A constraint that holds no algebraic variable (Hessenberg index 2) is replaced by its time derivative.
"""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from odesens.core.errors import InputError
from odesens.core.model.model import Model
from odesens.core.problem import Problem

Map = Callable[[Array], Array]


def _same(x: Array) -> Array:
    return x


@dataclass(frozen=True)
class Form:
    """The way from the user's equations to the semi-explicit form."""

    mass: np.ndarray
    rows: Map = _same
    inward: Map = _same
    outward: Map = _same
    velocities: np.ndarray | None = None
    """For an implicit residual, the states whose derivative appears."""
    hidden: np.ndarray | None = None
    """The rows of index 2."""
    keeps_pattern: bool = True
    has_branches: bool = False

    def apply(self, model: Model) -> Model:
        """The semi-explicit form of the model as written."""
        out, size, written = self.outward, model.n, model

        def states(x: Array) -> tuple[Array, ...]:
            """What the user's functions take: x, and for a residual its derivative."""
            if self.velocities is None:
                return (out(x),)
            v, differential = x[size:], self.mass[:size] > 0
            return x[:size], jnp.where(differential, v[np.maximum(np.cumsum(differential) - 1, 0)], 0.0)

        def rhs(t: Array, x: Array, p: Array, modes: Array | None = None) -> Array:
            given = states(x)
            found = written.rhs(t, *given, p, modes=modes)
            if self.velocities is None:
                return self.rows(found)
            return jnp.concatenate([jnp.where(self.mass[:size] > 0, given[1], found), found[self.velocities]])

        def reading(function: Callable[..., Any]) -> Callable[..., Any]:
            return lambda t, x, p, **modes: function(t, *states(x), p, **modes)

        def jump(number: Array, t: Array, x: Array, p: Array) -> Array:
            after = written.jump(number, t, out(x), p)
            return self.inward(after) if self.velocities is None else jnp.concatenate([after, x[size:]])

        def differentiated(t: Array, x: Array, p: Array, modes: Array | None = None) -> Array:
            f = rhs(t, x, p, modes)
            flow = jnp.ones(()), jnp.where(self.mass, f, 0.0)
            _, rate = jax.jvp(lambda t, x: rhs(t, x, p, modes), (t, x), flow)
            return jnp.where(self.hidden, rate, f)  # type: ignore[arg-type]

        def constraints(t: Array, x: Array, p: Array) -> Array:
            return jnp.where(self.hidden, rhs(t, x, p), 0.0)  # type: ignore[arg-type]

        integrand, switches = written.integrand, written.switches
        if switches is not None:
            switches = switches._replace(gauges=reading(switches.gauges), margins=reading(switches.margins))
        return dataclasses.replace(
            model,
            mass=self.mass,
            rhs=rhs if self.hidden is None else jax.jit(differentiated),
            constraints=None if self.hidden is None else constraints,
            x0=lambda p: self.inward(written.x0(p)),
            integrand=None
            if integrand is None
            else lambda t, x, p, modes=None: integrand(t, out(x), p, modes=modes),
            switches=switches,
            hazards=written.hazards and written.hazards.through(reading),
            pointwise=lambda xs, t, x, p: written.pointwise(jax.vmap(out)(xs), t, out(x), p),
            conditions=lambda t, x, p: written.conditions(t, out(x), p),
            jump=jump,
            visible=out,
            has_branches=self.has_branches,
            before=model.before and self.apply(model.before),
        )


def analyse(
    problem: Problem,
    n: int,
    bind: Callable[[Sequence[Array]], Model],
    arguments: tuple[Any, ...],
    has_jacobian: bool,
) -> Form:
    """The form of a problem of `n` states. `arguments` are the shapes of t, p and the constants."""
    if problem.kind == "implicit":
        form = _implicit_form(n, bind, arguments)
    else:
        form = Form(np.ones(n)) if problem.mass is None else _mass_form(problem.mass, n)
    if form.mass.all():
        return form

    def rhs(x: Array, t: Array, p: Array, *constants: Array) -> Array:
        return form.apply(bind(constants)).rhs(t, x, p)

    hidden = _rows_of_index_two(_pattern(rhs, len(form.mass), arguments), form.mass == 0)
    if hidden.any():
        form = dataclasses.replace(form, hidden=hidden, keeps_pattern=False)
    algebraic = form.mass == 0

    def slopes(x: Array, direction: Array, *others: Array) -> Array:
        def equations(unknowns: Array) -> Array:
            return rhs(x.at[np.flatnonzero(algebraic)].set(unknowns), *others)

        return jnp.asarray(jax.jvp(equations, (x[algebraic],), (direction,))[1])

    if problem.switches == "ignore" or not has_jacobian:
        return form
    bends = _pattern(slopes, len(algebraic), (jax.ShapeDtypeStruct((algebraic.sum(),), float), *arguments))
    return dataclasses.replace(form, has_branches=bool(bends[algebraic][:, algebraic].sum()))


def _pattern(function: Callable[..., Array], n: int, arguments: tuple[Any, ...]) -> Any:
    from odesens.core.model.sparsity.pattern import jacobian_pattern

    return jacobian_pattern(function, n, arguments).astype(float)


def _implicit_form(n: int, bind: Callable[[Sequence[Array]], Any], arguments: tuple[Any, ...]) -> Form:
    def residual(xdot: Array, x: Array, t: Array, p: Array, *constants: Array) -> Any:
        return bind(constants).rhs(t, x, xdot, p)

    differential = _pattern(residual, n, (jax.ShapeDtypeStruct((n,), float), *arguments)).sum(axis=0) > 0
    if not differential.any():
        raise InputError("the residual does not depend on xdot; for algebraic equations, use Problem.steady")
    extra = np.zeros(differential.sum())
    return Form(
        mass=np.concatenate([differential, extra]),
        inward=lambda x: jnp.concatenate([x, extra]),
        outward=lambda x: x[:n],
        velocities=np.flatnonzero(differential),
        keeps_pattern=False,
    )


def _mass_form(mass: np.ndarray, n: int) -> Form:
    if mass.shape not in ((n,), (n, n)):
        raise InputError(
            f"mass must have shape ({n},) or ({n}, {n}), as x0 has {n} entries; got {mass.shape}"
        )
    diagonal = mass if mass.ndim == 1 else np.diag(mass)
    if np.count_nonzero(mass) == np.count_nonzero(diagonal):
        inverse = 1 / np.where(diagonal == 0, 1.0, diagonal)
        return Form((diagonal != 0).astype(float), rows=lambda f: f * inverse)
    reduced, rows, differential = _eliminate(mass)
    coupling = reduced - np.diag(differential)
    return Form(
        mass=differential,
        rows=_product(rows),
        inward=_product(np.eye(n) + coupling),
        outward=_product(np.eye(n) - coupling),
        keeps_pattern=False,
    )


def _eliminate(mass: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gauss-Jordan elimination with complete pivoting, which unlike an SVD keeps zeros where they are.

    Returns L M, whose pivots are ones on the diagonal and whose other rows are zero; L; and the pivots' mask.
    """
    n = len(mass)
    size = np.abs(mass).max(axis=1, keepdims=True)
    work = np.hstack([mass, np.eye(n)]) / np.where(size == 0, 1.0, size)
    columns = np.abs(work[:, :n]).max(axis=0)
    open_ = np.ones(n, bool)
    while open_.any():
        free = np.flatnonzero(open_)
        candidates = np.abs(work[np.ix_(free, free)]) / np.where(columns == 0, 1.0, columns)[free]
        if candidates.max() <= 1e-13 * n:
            break
        i, j = free[list(np.unravel_index(candidates.argmax(), candidates.shape))]
        work[[i, j]] = work[[j, i]]
        pivot = work[j] / work[j, j]
        touched = np.flatnonzero(work[:, j])
        work[touched] -= np.outer(work[touched, j], pivot)
        work[j], open_[j] = pivot, False
    work[open_, :n] = 0
    return work[:, :n], work[:, n:], (~open_).astype(float)


def _product(matrix: np.ndarray) -> Map:
    """Multiplication by a constant matrix, in a form that shows its zeros to sparsity detection."""
    width = int(np.count_nonzero(matrix, axis=1).max())
    if np.count_nonzero(matrix) == matrix.size:
        return lambda x: jnp.asarray(matrix) @ x
    columns = np.argsort(matrix == 0, axis=1, stable=True)[:, :width]
    values = np.take_along_axis(matrix, columns, axis=1)
    columns = np.where(values == 0, columns[:, :1], columns)
    return lambda x: jnp.sum(values * x[columns], axis=1)


def _rows_of_index_two(pattern: Any, algebraic: np.ndarray) -> np.ndarray:
    """The constraints free of algebraic variables; once differentiated, they must determine those left."""
    from scipy.sparse import csr_array, diags_array
    from scipy.sparse.csgraph import structural_rank

    hidden = algebraic & (pattern[:, algebraic].sum(axis=1) == 0)
    rates = pattern @ diags_array((~algebraic).astype(float)) @ pattern
    reduced = csr_array(pattern + diags_array(hidden.astype(float)) @ rates)[algebraic][:, algebraic]
    reduced.eliminate_zeros()
    if structural_rank(reduced) < algebraic.sum():
        raise InputError(
            "the DAE has an index above 2, or is not in Hessenberg form: even with the constraints "
            "differentiated once, the algebraic equations do not determine the algebraic variables. "
            "Differentiate the constraints yourself to reduce the index"
        )
    return np.asarray(hidden)
