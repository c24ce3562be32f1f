"""What errors are measured against, and how far that can be trusted."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from odesens.core.errors import InputError, SolveError
from odesens.core.parameters import flatten
from odesens.experiments.harness.crosscheck import contradiction
from odesens.experiments.harness.plan import is_steady, principals
from odesens.experiments.harness.runner import Question
from odesens.methods.differences import FiniteDifference, FiniteDifferenceAdjoint
from odesens.methods.registry import resolve_method

_ROUNDING = 1e-15
_TIGHTEST, _LOOSEST = 1e-13, 1e-10
_CONFIRMED = 1e-4  # two families that differ by more have not confirmed anything
_USUAL_STEPS = 100_000


@dataclass(frozen=True, eq=False)
class Reference:
    """`kind` is "exact", "confirmed" or "none". An error below `uncertainty` means only "at least that good".

    `values` is the derivative as a flat array and `objective` is J; each is None if it is not known.
    """

    kind: str
    description: str
    uncertainty: float | None = None
    values: NDArray[np.float64] | None = None
    objective: float | None = None

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Reference":
        values = None if record["values"] is None else np.asarray(record["values"], float)
        return cls(record["kind"], record["description"], record["uncertainty"], values, record["objective"])


def best_reference(
    question: Question, exact: Any, integrators: Sequence[str], tightest_rtol: float
) -> Reference:
    """The exact one if there is an `exact`, and otherwise a confirmed one."""
    if exact is None:
        return confirmed_reference(question, integrators, tightest_rtol)
    return exact_reference(question, exact)


def exact_reference(question: Question, exact: Any) -> Reference:
    """From the closed form of J, a JAX function of p, or from the known derivative in the shape of p."""
    size = question.point.size
    try:
        values = _differentiate(question, exact) if callable(exact) else question.flat(exact)
    except Exception as error:
        raise InputError(
            f"exact must be J as a JAX function of p, or the {question.quantity} in the shape of p: {error}"
        ) from error
    wanted = {"gradient": size, "hessian": size**2}.get(question.quantity) or question.flat(question.u).size
    if values.size != wanted or not np.isfinite(values).all():
        raise InputError(f"exact must give {wanted} finite numbers for the {question.quantity}")
    if not callable(exact):
        return Reference(
            "exact", "Errors are against the values supplied, taken as exact.", _ROUNDING, values
        )
    point, unflatten = flatten(question.p)
    objective = np.asarray(exact(unflatten(jnp.asarray(point)))).item()
    return Reference(
        "exact", "Errors are against the closed form, exact to rounding.", _ROUNDING, values, objective
    )


def _differentiate(question: Question, exact: Callable[[Any], Any]) -> NDArray[np.float64]:
    point, unflatten = flatten(question.p)
    gradient = jax.grad(lambda q: jnp.reshape(exact(unflatten(q)), ()))
    if question.quantity == "gradient":
        return np.asarray(jax.jit(gradient)(point))
    if question.quantity == "hessian":
        return np.asarray(jax.jit(jax.jacfwd(gradient))(point))
    product = jnp.vectorize(lambda u: jax.jvp(gradient, (point,), (u,))[1], signature="(m)->(m)")
    return np.asarray(jax.jit(product)(question.flat(question.u)))


class _Witness(NamedTuple):
    description: str
    values: NDArray[np.float64]
    objective: float
    keywords: dict[str, Any]


def confirmed_reference(question: Question, integrators: Sequence[str], tightest_rtol: float) -> Reference:
    """The result on which two families of method agree best, at tolerances far below the sweep's.

    The two get different tolerances. On one mesh they would share their discretisation error, and agree
    better than either is right. Differences of J have a veto.
    """
    rtol = float(f"{min(max(1e-3 * tightest_rtol, _TIGHTEST), _LOOSEST):.3g}")
    discrete, continuous, _ = principals(question.quantity)
    gradient = question.quantity == "gradient"
    differences = FiniteDifference() if gradient else FiniteDifferenceAdjoint(scheme="central")
    families: list[tuple[list[Any], float]] = [
        ([discrete, "discrete-forward"], rtol),
        ([continuous, "dd"], 10 * rtol),
        ([differences], rtol),
    ]
    if is_steady(question.problem):  # with nothing to discretise, the first two are one method
        del families[1]

    witnesses: list[_Witness] = []
    failures: list[str] = []
    gap, pair = np.inf, None
    for methods, tolerance in families:
        if (
            found := _first_success(question, methods, integrators, tolerance, tightest_rtol, failures)
        ) is None:
            continue
        for other in witnesses:
            if (difference := question.error(found.values, other.values)) < gap:
                gap, pair = difference, (other, found)
        witnesses.append(found)
        if gap <= _CONFIRMED:
            break

    if pair is None:
        reason = " ".join(["fewer than two families of method finished at a tight tolerance.", *failures[:1]])
    elif gap > _CONFIRMED:
        reason = (
            f"the closest two families, {pair[0].description} and {pair[1].description}, differ by "
            f"{gap:.1e}. The derivative may be ill-conditioned, zero, or not defined here."
        )
    elif against := contradiction(question, pair[0].values, pair[0].keywords, _CONFIRMED):
        reason = (
            f"{pair[0].description} and {pair[1].description} agree, but finite differences contradict them. "
            f"Along a test direction the differences converge to {against.found:.6g} (within "
            f"{against.uncertainty:.0e}), and the methods give {against.claimed:.6g}. Look for a wrong "
            "derivative rule, a stop_gradient, or a jump or kink that is not located."
        )
    else:
        uncertainty = max(gap, rtol)
        description = (
            f"Errors are against {pair[0].description}, confirmed by {pair[1].description}, a method of "
            f"another family. The two differ by {gap:.1e}, so errors below about "
            f"{uncertainty:.0e} are not resolved."
        )
        return Reference("confirmed", description, uncertainty, pair[0].values, pair[0].objective)
    return Reference(
        "none", f"No errors are given, because no reference could be confirmed: {reason}".strip()
    )


def _first_success(
    question: Question,
    methods: list[Any],
    integrators: Sequence[str],
    tightest: float,
    sweep_rtol: float,
    failures: list[str],
) -> _Witness | None:
    """Loosen the tolerance before changing the method or the integrator, which costs a compilation."""
    steps = question.options.get("max_steps")
    if (
        steps is not None and steps < _USUAL_STEPS
    ):  # a limit meant for the sweep must not starve the reference
        steps = None
    for method, integrator in itertools.product(map(resolve_method, methods), integrators):
        for rtol in (tightest, 100 * tightest):
            keywords = question.keywords(
                rtol, method=method, integrator=integrator, max_steps=steps, throw=True
            )
            if "atol" in question.options:  # a fixed atol would cap the accuracy
                factor = min(rtol / sweep_rtol, 1.0)
                keywords["atol"] = jax.tree.map(lambda a, factor=factor: a * factor, keywords["atol"])
            try:
                result = question.ask(keywords)
            except (InputError, SolveError) as error:
                failures.append(f"{method.name}: {error}")
                continue
            using = "" if is_steady(question.problem) else f"{integrator}, "
            description = f"{method.name} ({using}rtol {rtol:.0e})"
            solver = {name: setting for name, setting in keywords.items() if name != "method"}
            return _Witness(description, question.answer(result), float(result.value), solver)
    return None
