"""`compare`: sweep the ways of computing one derivative, and measure the error and the cost of each."""

import copy
import dataclasses
import functools
import numbers
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from odesens.core.accuracy import scales
from odesens.core.errors import InputError, SolveError
from odesens.core.parameters import describe
from odesens.core.problem import Joint, Problem
from odesens.experiments.harness.comparison import Comparison
from odesens.experiments.harness.environment import conditions
from odesens.experiments.harness.keys import UNKNOWN, Key, model_key
from odesens.experiments.harness.libraries.contestants import Library
from odesens.experiments.harness.plan import Run, Series, is_plain_ode, make_plan, with_method
from odesens.experiments.harness.pool import Pool
from odesens.experiments.harness.reference import Reference, confirmed_reference, exact_reference
from odesens.experiments.harness.rows import leading_entries, tabulate
from odesens.experiments.harness.runner import Question, Record, Runner
from odesens.experiments.harness.store import Store
from odesens.experiments.harness.sweep import sweep
from odesens.experiments.report.files import PathLike, check_folder
from odesens.integrators.registry import resolve_integrator
from odesens.methods.calls.entry import value

_OPTIONS = ("atol", "max_steps", "linear_solver", "memory", "longest_step", "backend")
_REFERENCE_INTEGRATORS = ("bdf", "radau5", "dopri5", "tsit5", "dop853")


def compare(
    problem: Problem,
    p: Any,
    quantity: str = "hessian",
    *,
    u: Any = None,
    methods: Any = None,
    integrators: Any = None,
    rtols: Any = None,
    controls: Any = None,
    steps: Any = None,
    exact: Any = None,
    name: str = "model",
    quick: bool = False,
    discrete_error: bool | None = None,
    time_limit: float | None = None,
    store: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
    **options: Any,
) -> Comparison:
    """Compare methods for the "gradient", "hvp" or "hessian" of a problem at p.

    A run that fails becomes a row with its reason, and the sweep goes on.

    Args:
        u: The direction, or stacked directions, for "hvp". The default moves every parameter.
        methods: Names or objects, or "all". The default has the library's and every registered method.
        integrators: Names or objects. The default is "bdf", and "dopri5" for the principal methods.
        rtols: Relative tolerances. `atol` is a hundredth of each unless it is given.
        controls: "derivative", "state" or both. The default is the first, and both for the two adjoints.
        steps: Relative steps for the difference methods, tried beside their own choice.
        exact: J as a JAX function of p, or the known derivative. Otherwise a reference is computed.
        name: The problem's name in the table and the report.
        quick: Smaller defaults: one method of each family and auto's, one integrator, three tolerances.
        discrete_error: Whether to measure discrete methods against the derivative of the discrete
            functional too. The default is to, unless `quick`.
        time_limit: Seconds of running for one method with one integrator, after which its remaining runs
            are skipped. The default is 60, or 15 if `quick`.
        store: A folder that keeps each finished run, from which an interrupted sweep resumes.
        workers: Run on this many local Dask workers.
        scheduler: Run on the Dask cluster at this address.
        progress: Show a progress bar on standard error.
        options: `atol`, `max_steps`, `linear_solver`, `memory`, `longest_step` and `backend` go to every run.
            `method`, `integrator`, `rtol` and `control` fix a setting, as in the other calls.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be an odesens.Problem, not a {type(problem).__name__}")
    swept = {"methods": methods, "integrators": integrators, "rtols": rtols, "controls": controls}
    swept = {key: options.pop(key[:-1], None) if given is None else given for key, given in swept.items()}
    if unknown := [key for key in options if key not in _OPTIONS]:
        raise InputError(f"compare cannot use {unknown[0]}= here; it passes on {', '.join(_OPTIONS)}")
    plan = make_plan(problem, quantity, steps=steps, quick=quick, **swept)
    time_limit = (15.0 if quick else 60.0) if time_limit is None else time_limit
    if not (isinstance(time_limit, numbers.Real) and float(time_limit) > 0):
        raise InputError(f"time_limit must be a positive number of seconds, not {time_limit!r}")
    if store is not None:
        check_folder(store, [])
    pool, saved = Pool(workers, scheduler), Store(store)
    question = _question(_as_it_is_now(problem), p, quantity, u, options, plan)
    if quick and swept["methods"] is None:
        plan = with_method(plan, _chosen_by_auto(question, plan[0]))
    reference = None if exact is None else exact_reference(question, exact)
    model = saved.key(
        UNKNOWN if store is None else model_key(question.problem, p), quantity, question.u, options
    )

    runner = Runner(
        question, plan, not quick if discrete_error is None else discrete_error, not workers and not scheduler
    )
    total = sum(len(series.runs) for series in plan) + (reference is None)
    layout = "{n}/{total} runs |{bar:24}| {elapsed} {desc}"
    with pool, tqdm(total=total, disable=not progress, bar_format=layout, mininterval=1.0, miniters=1) as bar:
        records, noise = sweep(runner, pool, saved, model, time_limit, bar)
        if reference is None:  # last, so that the runs above pay for their own compilation
            bar.set_description_str("reference")
            reference = _reference(runner, records, pool, saved, model)
            bar.update()
        bar.set_description_str("done", refresh=False)

    table = tabulate(question, name, plan, records, reference)
    about: dict[str, Any] = {
        "problem": name,
        "quantity": quantity,
        "parameters": question.point.size,
        "entries": leading_entries(question, reference, records.values()),
        "options": {key: str(option) for key, option in options.items()},
        "time_limit": time_limit,
        "noise": noise,
        "compilation_cache": bool(jax.config.values["jax_compilation_cache_dir"]),
        **conditions(),
    }
    about["versions"] |= {
        s.method.package: s.method.version for s in plan if isinstance(s.method, Library) and s.method.version
    }
    return Comparison(table, reference, about)


def _question(
    problem: Problem, p: Any, quantity: str, u: Any, options: Mapping[str, Any], plan: list[Series]
) -> Question:
    """Check what all runs share, so that bad input is one InputError and not a table of failures."""
    if problem.objective is None:
        raise InputError("the problem has no objective, so there is no derivative to compare")
    if u is not None and quantity != "hvp":
        raise InputError(f"u is the direction of a product; it needs quantity='hvp', not {quantity!r}")
    question = Question(problem, p, quantity, None, options)
    if question.point.size == 0:
        raise InputError("p holds no parameters, so there is no derivative to compare")
    usable = (
        s.integrator for s in plan if is_plain_ode(problem) or resolve_integrator(s.integrator).implicit
    )
    with suppress(SolveError):
        value(
            problem, p, **question.keywords(plan[0].runs[0].rtol, integrator=next(usable, "bdf"), throw=True)
        )
    if quantity != "hvp":
        return question
    layout = describe(p)[0]
    if u is None:
        u = layout.like(layout.split(scales(question.point) * np.linspace(1.0, 0.5, layout.size)))
    if not np.isfinite(question.flat(u)).all():
        raise InputError("the direction u must be finite")
    return dataclasses.replace(question, u=u)


def _chosen_by_auto(question: Question, series: Series) -> str | None:
    """The name of the method, found without compiling it."""
    keywords = question.keywords(series.runs[0].rtol, integrator=series.integrator, control=series.control)
    with suppress(InputError):
        return str(jax.eval_shape(lambda: question.ask(keywords)).method)
    return None


def _as_it_is_now(problem: Problem) -> Problem:
    """A copy that is traced anew, as on a worker, in case a global that its functions read has changed."""
    if isinstance(problem, Joint):
        return dataclasses.replace(problem, experiments=tuple(map(copy.copy, problem.experiments)))
    return copy.copy(problem)


def _reference(
    runner: Runner,
    records: Mapping[tuple[int, Run], Record],
    pool: Pool,
    store: Store,
    model: Key,
) -> Reference:
    """Compute it with the integrator that did best at the tightest tolerance, and failing that with BDF."""
    question, plan = runner.question, runner.plan
    if not any(record["status"] == "ok" for record in records.values()):
        return Reference("none", "No run finished, so no reference was computed.")
    finished = [
        (run.rtol, record["seconds"], name)
        for (index, run), record in records.items()
        if record["status"] == "ok" and (name := plan[index].names["integrator"]) in _REFERENCE_INTEGRATORS
    ]
    integrators = list(dict.fromkeys([*(name for *_, name in sorted(finished)[:1]), "bdf"]))
    tightest = min(run.rtol for run in plan[0].runs)
    key = store.key(model, "reference", tightest)
    if (record := store.get(key)) is not None:
        return Reference.from_record(record)
    (outcome,) = pool.map(
        functools.partial(confirmed_reference, question, integrators), [tightest], **runner.contents
    )
    if outcome.error is not None:
        return Reference("none", f"No errors are given, because the reference failed: {outcome.error!r}")
    reference: Reference = outcome.value
    if reference.values is not None:
        store.put(key, dataclasses.asdict(reference))
    return reference
