"""Choosing a linear solver for a model."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from odesens.core.errors import InputError
from odesens.core.linear.gmres import GMRES
from odesens.core.linear.lapack import Lapack
from odesens.core.linear.protocol import LinearSolver
from odesens.core.linear.small import SmallDense
from odesens.core.linear.sparse import SparseLU, analyse
from odesens.core.model.blueprint import Blueprint

SOLVERS: dict[str, Callable[[], LinearSolver]] = {
    "small": SmallDense,
    "dense": Lapack,
    "sparse": SparseLU,
    "gmres": GMRES,
}

MAX_SMALL = 48
MAX_DENSE = 4000
MAX_SPARSE_WORK = 1e11
"""Multiplications in one factorisation; this many take about half a minute."""

SPARSE_SHARE = 0.3
"""The share of a dense factorisation's multiplications up to which the sparse one is faster."""


def solver_for(traced: Blueprint, choice: str | LinearSolver) -> LinearSolver:
    """The linear solver for this model."""
    if choice not in traced.solvers:
        algebraic = (traced.form.mass == 0) | (traced.problem.kind == "steady")
        traced.solvers[choice] = choose_solver(
            choice,
            lambda x, t, p, *constants: traced.bind_unknown(constants).rhs(t, x, p),
            len(algebraic),
            traced.arguments,
            traced.problem.sparsity if traced.form.keeps_pattern else None,
            algebraic if algebraic.any() else None,
        )
    solver: LinearSolver = traced.solvers[choice]
    return solver


def solver_key(traced: Blueprint, choice: str | LinearSolver) -> Any:
    """What compiled code with this solver depends on, besides the model's structure. It is hashable."""
    solver = solver_for(traced, choice)
    if isinstance(solver, SparseLU) and solver.analysis is not None:
        return solver.analysis.key
    built_in = type(solver).prepare in (LinearSolver.prepare, GMRES.prepare)
    return type(solver).__name__ if built_in else traced.dynamics


def choose_solver(
    choice: str | LinearSolver,
    rhs: Callable[..., Array],
    n: int,
    args: tuple[Any, ...],
    sparsity: Any,
    algebraic: Any = None,
) -> LinearSolver:
    """The solver that `choice` names, prepared for the flat model `rhs(x, *args)` of `n` states.

    `args` are shapes, `sparsity` is the user's pattern or None, and `algebraic` marks the rows without mass.
    """
    if isinstance(choice, str) and choice in SOLVERS:
        choice = SOLVERS[choice]()
    elif not (isinstance(choice, LinearSolver) or (isinstance(choice, str) and choice == "auto")):
        names = ", ".join(["auto", *SOLVERS])
        raise InputError(f"Unknown linear solver {choice!r}. Give a LinearSolver object, or one of: {names}.")
    if choice == "auto" and n <= MAX_SMALL:
        choice = SmallDense()
    if sparsity is None and not isinstance(choice, str | SparseLU):
        return choice.prepare(rhs, n, *args)

    from odesens.core.model.sparsity.pattern import check_covers, detect, given_pattern, jacobian_pattern

    pattern = None if sparsity is None else given_pattern(sparsity, n)
    if not isinstance(choice, str | SparseLU):
        return choice.prepare(rhs, n, *args)
    if (backend := jax.default_backend()) != "cpu":
        if isinstance(choice, SparseLU):
            raise InputError(f"The sparse solver needs a CPU; on this {backend}, use 'dense' or 'gmres'.")
        return _without_pattern(n).prepare(rhs, n, *args)
    if pattern is not None:
        check_covers(pattern, rhs, args)
    if isinstance(choice, SparseLU):
        pattern = jacobian_pattern(rhs, n, args) if pattern is None else pattern
        return type(choice)(analysis=analyse(pattern, rhs, args, algebraic))
    if pattern is None and (found := detect(rhs, n, args)) is not None:
        pattern = found.pattern
    if pattern is not None and pattern.nnz <= n * n / 2:
        max_work = SPARSE_SHARE * n**3 / 3 if n <= MAX_DENSE else MAX_SPARSE_WORK
        if (analysis := analyse(pattern, rhs, args, algebraic, max_work)) is not None:
            return SparseLU(analysis=analysis)
    return _without_pattern(n).prepare(rhs, n, *args)


def _without_pattern(n: int) -> LinearSolver:
    return Lapack() if n <= MAX_DENSE else GMRES()
