"""The entry points. Each takes the keywords of `Options`."""

import contextlib
import functools
from typing import Any, Unpack

import numpy as np

from odesens.core.arrays import under_a_transformation
from odesens.core.errors import InputError, SolveError
from odesens.core.model.blueprint import Blueprint
from odesens.core.names import in_form_of
from odesens.core.objectives import is_endless, sample_times
from odesens.core.parameters import describe, flatten_directions, join, labels
from odesens.core.problem import Joint, Problem
from odesens.core.results import Result, Solution
from odesens.core.timeline import check_inside
from odesens.methods.calls.integrator_choice import EXPLICIT, by_structure, by_trial, is_auto
from odesens.methods.calls.joint import call_joint
from odesens.methods.calls.options import Options, learn, read, with_defaults
from odesens.methods.calls.repeats import Repeat
from odesens.methods.calls.running import compiled
from odesens.methods.calls.traced_problems import blueprint, watch
from odesens.methods.calls.transforms import under_transforms


def solve(problem: Problem, p: Any, times: Any = None, **options: Unpack[Options]) -> Solution:
    """The states at `times`, or else at the start and the end. After a terminal event they are NaN."""
    return dispatch("solve", problem, p, times, options)  # type: ignore[no-any-return]


def sensitivities(problem: Problem, p: Any, times: Any = None, **options: Unpack[Options]) -> Solution:
    """As `solve`, with `.jacobian` = dx/dp, shaped (times, *x, *p)."""
    return dispatch("sensitivities", problem, p, times, options)  # type: ignore[no-any-return]


def value(problem: Problem, p: Any, **options: Unpack[Options]) -> Result:
    """The functional."""
    return dispatch("value", problem, p, None, options)  # type: ignore[no-any-return]


def gradient(problem: Problem, p: Any, **options: Unpack[Options]) -> Result:
    """The functional and its gradient, in the shape of p."""
    return dispatch("gradient", problem, p, None, options)  # type: ignore[no-any-return]


def hvp(problem: Problem, p: Any, u: Any, **options: Unpack[Options]) -> Result:
    """As `gradient`, with the Hessian times `u`: one direction, or several stacked on a leading axis."""
    return dispatch("hvp", problem, p, u, options)  # type: ignore[no-any-return]


def hessian(problem: Problem, p: Any, **options: Unpack[Options]) -> Result:
    """As `gradient`, with the Hessian, symmetrised and nested as `jax.hessian` nests it."""
    return dispatch("hessian", problem, p, None, options)  # type: ignore[no-any-return]


def require_finite(flat: Any, p: Any) -> None:
    """Refuses parameters that are known not to be finite."""
    if isinstance(flat, np.ndarray) and not np.isfinite(flat).all():
        index = int(np.argmin(np.isfinite(flat)))
        raise InputError(f"p must be finite, but {labels(p)[index]} is {flat[index]}")


def dispatch(quantity: str, problem: Problem, p: Any, given: Any, options: Options) -> Any:
    """Return any entry point's result. `given` holds the directions of a product, or the times of a solve."""
    last = problem._traces.get(quantity) if isinstance(problem, Problem) else None
    if last is not None and (result := last(p, given, options)) is not None:
        return result
    filled, call = with_defaults(options), (p, given, options)
    layout, free, held = describe(p)
    flat, stacked = join(free), False
    require_finite(flat, p)
    if isinstance(problem, Joint):
        if quantity == "hvp" and problem.wiring is not None:
            given = in_form_of(p, given, problem.wiring.names, "the direction")
        return call_joint(dispatch, quantity, problem, p, given, filled)
    traced = blueprint(problem, layout)
    if is_auto(filled["integrator"]) and not under_a_transformation(flat, held, given, traced.constants):
        return _with_a_choice(quantity, problem, p, given, filled, traced)
    if quantity == "hvp":
        given, stacked = flatten_directions(given, layout)
        if isinstance(given, np.ndarray) and not np.isfinite(given).all():
            raise InputError("the direction must be finite")
    elif given is not None:
        if problem.kind == "steady":
            raise InputError("a steady state has no times")
        given = sample_times(given)
        if not callable(problem.t_span):
            check_inside(given, problem.t_span)
    plan, settings = read(
        filled, traced, quantity, stacked, learning=not under_a_transformation(flat, held, given)
    )
    if quantity != "hvp" and is_endless(given):
        plan = plan._replace(endless=True)
    args = flat, [*held, *traced.constants], given, settings
    if under_a_transformation(args):
        return under_transforms(compiled(traced, plan), args, filled["throw"])
    announce = functools.partial(learn, filled, traced, quantity)
    repeat = Repeat(compiled(traced, plan), args, call, announce, watch(problem, layout))
    if traced.reusable and not traced.cautions and (given is None or quantity == "hvp"):
        problem._traces[quantity] = repeat
    return repeat.finish(args)


def _with_a_choice(
    quantity: str, problem: Problem, p: Any, given: Any, options: Any, traced: Blueprint
) -> Any:
    """The first call on a problem chooses. An explicit integrator that fails gives way, if that helps."""
    if traced.integrator is None:
        traced.integrator = by_trial(traced, functools.partial(dispatch, "solve", problem, p, None), options)
    if (chosen := traced.integrator) in EXPLICIT:
        with contextlib.suppress(SolveError):
            result = dispatch(quantity, problem, p, given, options | {"integrator": chosen})
            if options["throw"] or result.status.ok:
                return result
    result = dispatch(quantity, problem, p, given, options | {"integrator": by_structure(traced)})
    if result.status.ok:
        traced.integrator = by_structure(traced)
    return result
