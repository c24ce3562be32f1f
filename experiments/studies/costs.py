"""The runs behind the cost tables of Ozyurt & Barton (2005): as they made them, and as we would."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from odesens.compiler.optimiser import wait_for_optimiser
from odesens.core.errors import InputError, SolveError
from odesens.core.problem import Problem
from odesens.core.results import Result
from odesens.experiments.catalogue import Case, load
from odesens.experiments.harness.footprint import footprint
from odesens.experiments.harness.reference import best_reference
from odesens.experiments.harness.runner import AS_IT_IS, Question, failure_from
from odesens.experiments.harness.timing import measure, side_by_side, warm_up
from odesens.experiments.studies.study import Context, Record
from odesens.methods.calls import entry
from odesens.methods.differences import FiniteDifferenceAdjoint

THEIRS, OURS = "the paper's", "ours"
ADJOINTS = ("dsoa", "discrete-adjoint")
DIFFERENCES = {scheme: FiniteDifferenceAdjoint(scheme=scheme) for scheme in ("forward", "central")}
READINGS = (
    "The paper's setup is BDF at its tolerances, with only the states and the first adjoint under error "
    "control, with the whole forward solution in memory, and with no restart at the control's knots.",
    "The paper's simulation times grow in proportion to the knots, so its steps did not span them. In its "
    "setup ours are at most a quarter of their spacing, in every run alike.",
    "Our setup has the same tolerances and the library's default control of the derivative, for both "
    "adjoints alike. Knots are breakpoints. Each ratio is over a simulation in the same setup.",
    "FDM is the paper's forward difference of two adjoint gradients; central takes three. The replayed "
    "column is the share of the forward steps that were repeated from checkpoints.",
    "Verdicts rest on counted operations, and within 1% is a tie. Times leave out compilation; the paper's "
    "are from a 733 MHz Pentium III.",
)
_MAX_STEPS, _STEPS_PER_KNOT = 1_000_000, 4
_SECONDS_PER_RUN = 6.0


class Published(NamedTuple):
    """A row of one of the paper's tables. We measure a ratio only where the paper gives it."""

    simulation: float
    per_simulation: float
    per_fdm: float = np.nan
    per_direction: float = np.nan


class Settings(NamedTuple):
    """The paper's tolerances, and the integrator of our setup."""

    rtol: float
    atol: float
    integrator: str = "bdf"


class _Run(NamedTuple):
    setup: str
    method: str
    directions: int = 1


def _call(case: Case, problem: Problem, settings: Settings, run: _Run) -> Result:
    options: Record = {**settings._asdict(), "max_steps": _MAX_STEPS, **AS_IT_IS}
    if run.setup == THEIRS:
        knots = case.problem.breakpoints
        longest = None if knots is None else np.diff(np.asarray(knots)).min() / _STEPS_PER_KNOT
        options |= {"integrator": "bdf", "longest_step": longest}
    if run.method == "simulation":
        return entry.value(problem, case.p, **options)
    u = np.asarray(case.direction)
    if run.directions == 2:
        u = np.stack([u, np.full(case.p.size, 1 / case.p.size)])
    options |= {"control": "state"} if run.setup == THEIRS else {}
    return entry.hvp(problem, case.p, u, method=DIFFERENCES.get(run.method, run.method), **options)


def _measure(item: tuple[str, Settings, list[_Run]]) -> Record:
    """The runs of one problem, timed together."""
    name, settings, runs = item
    case, rows = load(name), {}
    question = Question(case.problem, case.p, "hvp", case.direction, {})
    reference = best_reference(question, case.exact, [settings.integrator], settings.rtol)
    problems = {THEIRS: replace(case.problem, breakpoints=None), OURS: case.problem}
    calls = {run: partial(_call, case, problems[run.setup], settings, run) for run in runs}
    for run in runs:
        with suppress(InputError, SolveError):
            warm_up(partial(_call, case, problems[run.setup], settings._replace(rtol=0.1, atol=0.1), run))
    wait_for_optimiser()
    for run, call in calls.items():
        try:
            timing = measure(call, repeats=1)
        except (InputError, SolveError) as error:
            rows[run] = failure_from(error)
            continue
        result = timing.result
        rows[run] = {"status": "ok", "seconds": timing.seconds, "value": float(result.value)}
        rows[run] |= footprint(call, timing.seconds, memory=False) | result.stats.as_dict()
        if result.hvp is not None and reference.values is not None:
            rows[run]["error"] = question.error(np.atleast_2d(result.hvp)[0], reference.values)
    if timed := [run for run in runs if rows[run]["status"] == "ok"]:
        rough = [rows[run]["seconds"] for run in timed]
        for run, time in zip(
            timed, side_by_side([calls[r] for r in timed], rough, _SECONDS_PER_RUN), strict=True
        ):
            rows[run] |= time
    return {"rows": [row | {"uncertainty": reference.uncertainty} for row in rows.values()]}


def measure_costs(context: Context, published: Mapping[str, Published], settings: Settings) -> pd.DataFrame:
    """A row for each run. Errors are against the closed form, or a reference that two families confirm."""

    def wanted(row: Published) -> list[_Run]:
        runs = [_Run(THEIRS, "simulation", 0), _Run(THEIRS, "dsoa")]
        runs += [_Run(THEIRS, scheme) for scheme in DIFFERENCES if np.isfinite(row.per_fdm)][
            : 2 - context.quick
        ]
        runs += [_Run(THEIRS, "dsoa", 2)] if np.isfinite(row.per_direction) else []
        return [*runs, _Run(OURS, "simulation", 0), *(_Run(OURS, method) for method in ADJOINTS)]

    items = [(name, settings, wanted(row)) for name, row in published.items()]
    records = context.compute(
        _measure,
        [[item] for item in reversed(items)],  # The largest first, so that the workers end together.
        failed=lambda item, error: {"rows": [failure_from(error)] * len(item[2])},
    )
    rows, blank = (
        [],
        dict.fromkeys(["seconds", "seconds_low", "seconds_high", "noise", "flops", "error"], np.nan),
    )
    for (name, _, runs), record in zip(items, reversed(records), strict=True):
        case = load(name)
        x0 = case.problem.x0(case.p) if callable(case.problem.x0) else case.problem.x0
        about = {
            "problem": name,
            "states": np.size(x0),
            "parameters": case.p.size,
            "worker": record["worker"],
        }
        rows += [about | run._asdict() | blank | row for run, row in zip(runs, record["rows"], strict=True)]
    return pd.DataFrame(rows).astype(dict.fromkeys(blank, float))
