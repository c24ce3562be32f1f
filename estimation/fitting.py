"""Fit the parameters of a problem."""

import builtins
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import jax
import numpy as np

from odesens.compiler.bridge import to_jax
from odesens.core.errors import AccuracyWarning, InputError, SolveError, caution
from odesens.core.model.experiments import split_joint
from odesens.core.names import aligned, in_form_of, keyed
from odesens.core.parameters import describe
from odesens.core.problem import Joint, Problem
from odesens.estimation import uncertainty
from odesens.estimation.convergence import DENSE_LIMIT, look_ahead
from odesens.estimation.estimate import Estimate
from odesens.estimation.optimisers import OPTIMISERS
from odesens.estimation.search import CONVERGED, Run, Search, best_run
from odesens.estimation.space import (
    Array,
    bound_pair,
    check_start,
    flat_array,
    in_floats,
    is_list_of_names,
    make_space,
    random_starts,
)
from odesens.estimation.surface import Model, Surface
from odesens.methods.calls.options import DEFAULTS

Mapper = Callable[[Search, Sequence[Array]], Iterable[Run]]

_SOLVE_OPTIONS = DEFAULTS.keys() - {"method", "rtol", "throw", "estimate_error", "keep_mesh", "mesh"}
_SHOWN_DOUBTS = 3
_CHEAP_HESSIAN = 20  # parameters


def fit(
    problem: Problem,
    p0: Any,
    bounds: Any = None,
    *,
    optimiser: str = "auto",
    log: Any = False,
    starts: int | Sequence[Any] = 1,
    seed: int = 0,
    max_iterations: int | None = None,
    covariance: bool | None = None,
    absolute_weights: bool = False,
    map: Mapper = builtins.map,
    method: Any = "auto",
    rtol: float = 1e-8,
    throw: bool = True,
    **options: Any,
) -> Estimate:
    """Minimise the objective of `problem` from `p0`. A trial point whose solve fails is a rejected step.

    Args:
        bounds: (lower, upper), each None, a number, or shaped like p0. Equal bounds fix a parameter.
        optimiser: "gauss-newton", "fisher", "trust-newton", "truncated-newton" or "bfgs". "auto" is the first
            of these that suits the objective, the method and the number of parameters. After one of the first
            two, in up to 20 parameters, it also runs "trust-newton" from p0 and keeps the better.
        log: The parameters to search by their logarithm: True for all, names, or booleans shaped like p0.
        starts: How many searches to make, from p0 and from random points drawn with `seed`; or a list of
            starts to try beside p0.
        max_iterations: The most accepted steps in one search. By default 200, and 20 more a parameter.
        covariance: Whether to compute it. By default it is, up to 200 parameters.
        absolute_weights: The weights of a `LeastSquares` are 1 / (standard deviation), so the covariance is
            not rescaled by the residuals.
        map: Called as map(search, starts), to run the searches elsewhere or to remember them.
        throw: If the model cannot be solved at any start, raise SolveError rather than return NaN.
        method, rtol, options: As for `gradient` and `hessian`.
    """
    if not isinstance(problem, Problem) or problem.objective is None:
        raise InputError("fit needs a Problem with an objective, such as LeastSquares(observe, times, data).")
    if unknown := sorted(options.keys() - _SOLVE_OPTIONS):
        raise InputError(f"fit has no option {unknown[0]!r}.")
    typed, p0 = keyed(p0), in_floats(p0)
    names: Sequence[str] = ()
    wiring = None
    if isinstance(problem, Joint) and problem.wiring is not None:
        wiring, names = split_joint(problem, describe(p0)[0]).wiring, problem.wiring.names

    def arranged(setting: Any, what: str, all_of_them: bool = False) -> Any:
        return _unless_ambiguous(in_form_of(p0, setting, names, what, all_of_them), typed, what)

    if not isinstance(starts, str) and hasattr(starts, "__len__"):
        starts = [aligned(arranged(start, "a start", True), p0, "a start") for start in starts]  # type: ignore[union-attr]
    bounds = [arranged(side, "a bound") for side in bound_pair(bounds)]
    log = log if is_list_of_names(log) else arranged(log, "log")
    # A copy is read anew, so its solves and its residuals agree on the values that it closes over.
    problem = problem if wiring else replace(problem)
    model = Model(
        problem, p0, make_space(p0, bounds, log, wiring), method, {"rtol": rtol, "accuracy": False, **options}
    )
    if max_iterations is None:
        max_iterations = 200 + 20 * model.space.scale.size
    _check_count("max_iterations", max_iterations, 0)
    _check_count("seed", seed, 0)
    chosen = _choose_optimiser(optimiser, Surface(model))
    both = (
        optimiser == "auto"
        and chosen in ("gauss-newton", "fisher")
        and model.space.scale.size <= _CHEAP_HESSIAN
    )
    search = Search.of(model, chosen, "trust-newton" if both else None, max_iterations)
    runs = tuple(map(search, _starts(model, starts, seed)))
    best = best_run(runs, model.rtol)
    if throw and np.isnan(best.value):
        raise SolveError(best.message if len(runs) == 1 else f"all {len(runs)} starts failed; {best.message}")
    return _conclude(search, best, runs, covariance, absolute_weights, check="accuracy" not in options)


def _unless_ambiguous(setting: Any, p0: Any, what: str) -> Any:
    """A flat array follows a dict's sorted keys, which surprises if they were typed in another order."""
    flat = isinstance(setting, list | tuple) or getattr(setting, "ndim", 0) == 1
    if flat and type(p0) is dict and list(p0) != sorted(p0) and len(set(map(str, setting))) > 1:
        caution(f"{what} has no names, so it is taken in the order {sorted(p0)}; give a dict, as p0 is")
    return setting


def _check_count(name: str, number: Any, least: int) -> None:
    if isinstance(number, bool) or not isinstance(number, Integral) or int(number) < least:
        raise InputError(f"{name} must be a whole number, at least {least}, not {number!r}.")


def _choose_optimiser(name: str, surface: Surface) -> str:
    model, squares = surface.model, surface.squares
    if (squares.whole or squares.likelihood) and not squares.observations:
        raise InputError("there is nothing to fit: every observation is missing or has weight zero.")
    if name == "auto":
        small = model.space.scale.size <= DENSE_LIMIT
        if small and squares.whole and model.method == "auto":
            return "gauss-newton"
        if small and squares.likelihood and model.method == "auto":
            return "fisher"
        if small and model.offers("hessian"):
            return "trust-newton"
        return "truncated-newton" if model.offers("hvp") else "bfgs"
    if name not in OPTIMISERS:
        raise InputError(f"there is no optimiser {name!r}; choose from auto, {', '.join(OPTIMISERS)}.")
    if name in ("gauss-newton", "fisher") and (squares.whole or squares.likelihood):
        return "gauss-newton" if squares.whole else "fisher"  # For least squares the two matrices are one.
    needs = OPTIMISERS[name].needs
    if needs in ("jacobian", "information"):
        raise InputError(
            f"{name} needs an objective made only of LeastSquares and Likelihood terms; use trust-newton."
        )
    if needs in ("hvp", "hessian") and not model.offers(needs):
        raise InputError(f"{name} needs a method that gives the {needs}, and {model.method!r} does not.")
    return name


def _starts(model: Model, starts: int | Sequence[Any], seed: int) -> list[Array]:
    first = flat_array(model.p0)
    if isinstance(starts, str) or not hasattr(starts, "__len__"):
        _check_count("starts", starts, 1)
    if isinstance(starts, int | np.integer):
        return [first, *random_starts(model.space, first, int(starts) - 1, seed)] if starts > 1 else [first]
    others = [flat_array(start) for start in starts]
    for start in others:
        if start.shape != first.shape:
            raise InputError(f"every start must be shaped like p0, which has {first.size} entries.")
        check_start(model.space, start)
    return [first, *others]


def _whole_numbers(p0: Any) -> list[str]:
    """Someone who writes {"k": 1, "c": 0.5} probably wants k fitted too."""
    return [
        f"{jax.tree_util.keystr(path, simple=True, separator='.')} is an integer, so it was not fitted; "
        f"write {leaf}.0 to fit it."
        for path, leaf in jax.tree.leaves_with_path(p0)
        if type(leaf) is int
    ]


def _accurate_value(model: Model, run: Run) -> float:
    """J at the result with tighter tolerances: a small sum of squares magnifies the error of the states."""
    rtol, atol = model.options["rtol"], model.options.get("atol", DEFAULTS["atol"])
    tighter = {"rtol": min(rtol, max(rtol / 100, 1e-13)), "atol": jax.tree.map(lambda a: a / 100, atol)}
    finer = replace(model, options={**model.options, **tighter})
    try:
        return Surface(finer).at(model.space.to_z(run.p)).value
    except SolveError:
        return run.value


def _inaccuracies(model: Model, p: Array, quantity: str) -> list[str]:
    """The search leaves the solver's check of its own accuracy off, so one solve at the result has it on."""
    with warnings.catch_warnings(record=True, action="always", category=AccuracyWarning) as caught:
        try:
            Surface(replace(model, options={**model.options, "accuracy": None})).evaluate(quantity, p)
        except SolveError as error:
            return [f"The {quantity} at the result could not be checked: {error}"]
    doubts = list(dict.fromkeys(str(w.message) for w in caught if w.category is AccuracyWarning))[
        :_SHOWN_DOUBTS
    ]
    for doubt in doubts:
        caution(doubt)
    return [f"In the {quantity} at the result: {doubt}" for doubt in doubts]


def _conclude(
    search: Search,
    best: Run,
    runs: tuple[Run, ...],
    covariance: bool | None,
    absolute_weights: bool,
    check: bool,
) -> Estimate:
    model, names = search.stages[-1], search.model.space.names
    differences = model.family == "difference"
    surface = Surface(
        replace(model, method="auto") if differences or not model.offers("hessian") else model,
        needs=OPTIMISERS[best.optimiser].needs,
    )
    point = surface.at(model.space.to_z(best.p))
    success, message = best.success, best.message
    if np.isnan(best.value):
        errors = uncertainty.unknown(len(names), "No start could be solved.")
    elif covariance is False or (covariance is None and len(names) > DENSE_LIMIT):
        errors = uncertainty.unknown(len(names), "The covariance was not computed; pass covariance=True.")
    else:
        try:
            errors = uncertainty.estimate(surface, point, names, absolute_weights)
            if success and differences:
                success = look_ahead(point, model.space).within(100 * CONVERGED * model.rtol, best.value)
                message = (
                    message if success else "the differences vanish here, but the exact gradient does not"
                )
        except (SolveError, InputError) as error:
            errors = uncertainty.unknown(len(names), f"The covariance could not be computed: {error}")
    doubts = (
        [] if success else ["The fit did not converge, so its parameters and errors cannot be relied on."]
    )
    if check and not np.isnan(best.value):
        second = errors.hessian is not None and not model.kinked and point.hessian_is_exact
        if (
            second or not surface.squares.whole
        ):  # A sum of squares may vanish, and has no relative error then.
            doubts += _inaccuracies(surface.model, best.p, "hessian" if second else "value")
    layout = describe(model.p0)[0]
    return Estimate(
        p=surface.unflatten(to_jax(np.array(best.p, float))),
        value=_accurate_value(search.model, best),
        success=bool(success),
        message=message,
        standard_errors=layout.like(layout.split(to_jax(np.sqrt(np.diag(errors.covariance))))),
        warnings=(*doubts, *_whole_numbers(model.p0), *errors.warnings),
        optimiser=best.optimiser,
        labels=names,
        covariance=errors.covariance,
        hessian=errors.hessian,
        history=best.history,
        runs=runs,
        search=search,
        absolute_weights=absolute_weights,
    )
