"""Nandi & Singh (2018), Tables 1 and 2: where a Hessian's time goes, and how many ODEs it integrates."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from odesens.experiments.catalogue import Case, load
from odesens.experiments.catalogue.case import make_case
from odesens.experiments.harness.footprint import footprint
from odesens.experiments.harness.keys import model_key
from odesens.experiments.harness.timing import measure, side_by_side
from odesens.experiments.report.page import Plot
from odesens.experiments.report.style import in_words
from odesens.experiments.report.tables import Table
from odesens.experiments.studies import convergence, drawing, noise, profiling, sweeps
from odesens.experiments.studies.study import NANDI, OURS, Claim, Context, Findings, Record
from odesens.methods.calls import entry

# Table 1: the percentages of time in the integrator and in the interpolator.
SHARES = {
    "lorenz": {"dd": (99.95, np.nan), "adjoint": (99.98, 80.02), "hybrid": (99.98, 77.94)},
    "sn1999dq": {"dd": (99.45, np.nan), "adjoint": (99.85, 79.78), "hybrid": (72.32, 50.27)},
    "two_tanks": {"dd": (99.07, np.nan), "adjoint": (99.95, 62.26), "hybrid": (99.93, 57.28)},
}
_MIRRORED = 6 * 5 // 2  # Quadratures below the diagonal of a Hessian in six unknowns.
_UNSURE = 15  # Percentage points by which an inferred share may be off.


class _Job(NamedTuple):
    problem: str
    method: str
    quantity: str = "hessian"


def table_2(n: int, p: int) -> dict[tuple[str, str], int]:
    """The paper's counts of scalar ODEs for n states and p parameters, all initial values being unknown."""
    return {
        ("fd", "gradient"): 2 * n * p + 2 * n**2,
        ("dd", "gradient"): n + p * n + n**2,
        ("adjoint", "gradient"): 2 * n + p,
        ("hybrid", "gradient"): n + p * n + n**2,
        ("fd", "hessian"): n**3 + 2 * n**2 * p + p**2 * n + n**2 + p * n + n,
        ("dd", "hessian"): n**2 + n + p * n + p**2 * n + n**3 + n**2 * p,
        ("adjoint", "hessian"): p + p**2 + 2 * n + 2 * n**2 + 3 * p * n,
        ("hybrid", "hessian"): p**2 + 2 * n + 2 * n**2 + 2 * p * n,
    }


def _lorenz_with_free_start() -> Case:
    case = load("lorenz")
    return make_case(replace(case.problem, x0=lambda p: p[3:]), np.insert(case.p, 3, 20.0))


def _work(cases: Mapping[str, Case], jobs: list[_Job]) -> Record:
    """The jobs of one problem."""
    case = cases[jobs[0].problem]
    if jobs[0].problem in SHARES:
        return {"rows": [profiling.shares(case, job.method) for job in jobs]}
    calls = [
        partial(getattr(entry, job.quantity), case.problem, case.p, method=job.method, **convergence.SOLVER)
        for job in jobs
    ]
    trials = [measure(call, rough=True) for call in calls]
    times = side_by_side(calls, [trial.seconds for trial in trials])
    rows = zip(calls, trials, times, strict=True)
    return {
        "rows": [
            {"odes": one.result.stats.odes} | footprint(call, one.seconds) | time for call, one, time in rows
        ]
    }


def _draw(hessians: pd.DataFrame) -> Figure:
    figure, (counts, times) = drawing.panels(
        ["Scalar ODEs for a Hessian", "Time for a Hessian (ms)"], sharey=True
    )
    colours = [drawing.line(method)["color"] for method in hessians.index]
    hessians = hessians.rename(index=in_words)
    counts.barh(hessians.index, hessians["odes"], color=colours, height=0.6, zorder=2)
    counts.plot(hessians["published odes"], hessians.index, **drawing.line(drawing.PUBLISHED, linestyle=""))
    times.barh(hessians.index, 1e3 * hessians["seconds"], color=colours, height=0.6, zorder=2)
    times.hlines(
        hessians.index, 1e3 * hessians["seconds_low"], 1e3 * hessians["seconds_high"], "black", zorder=3
    )
    counts.invert_yaxis()
    return drawing.finish(figure)


def _ordered(statement: str, values: pd.Series, source: str = OURS) -> Claim:
    """A tie does not break the order."""
    values = values[["hybrid", "adjoint", "dd", "fd"]]
    evidence = "; ".join(f"{method} {value:,.0f}" for method, value in values.items())
    return Claim(statement, bool(values.is_monotonic_increasing), evidence, source)


def run(context: Context) -> Findings:
    cases, lacking = sweeps.available(context, list(SHARES)[: 1 if context.quick else None])
    chains = [
        [_Job(name, method) for method in list(SHARES[name])[2 if context.quick else 0 :]] for name in cases
    ]
    formulas = table_2(3, 3)
    counted = [pair for pair in formulas if pair[1] == "hessian" or not context.quick]
    counted += [] if context.quick else [("discrete-adjoint", "hessian")]
    chains.append([_Job("lorenz, x(0) free", *pair) for pair in counted])
    cases["lorenz, x(0) free"] = _lorenz_with_free_start()
    models = {name: model_key(case.problem, case.p) for name, case in cases.items()}
    records = context.compute(
        partial(_work, cases),
        [[jobs] for jobs in chains],
        key=lambda jobs: ("cost", models[jobs[0].problem], jobs),
    )
    results = pd.DataFrame(
        job._asdict() | row | {"worker": record["worker"]}
        for jobs, record in zip(chains, records, strict=True)
        for job, row in zip(jobs, record["rows"], strict=True)
    )

    shares = results[results["odes"].isna()][["problem", "method", "integrator", "interpolator"]]
    paper = np.array([SHARES[row.problem][row.method] for row in shares.itertuples()])
    shares.insert(3, "published integrator", paper[:, 0])
    shares.insert(5, "published interpolator", paper[:, 1])
    counts = results.dropna(subset="odes")[
        ["quantity", "method", "odes", "flops", "seconds", "seconds_low", "seconds_high"]
    ]
    counts.loc[(counts["method"] == "hybrid") & (counts["quantity"] == "hessian"), "odes"] -= _MIRRORED
    counts.insert(3, "published odes", [formulas.get(pair, np.nan) for pair in counted])
    hessians = counts[counts["quantity"] == "hessian"].set_index("method")

    def majority(statement: str, column: str, why: str) -> Claim:
        values = shares[column].dropna()
        held = noise.decide((values > 50 + _UNSURE).all(), (values > 50 - _UNSURE).all())
        return Claim(statement, held, f"{values.min():.0f}% to {values.max():.0f}%", f"{NANDI}, Table 1", why)

    return Findings(
        "The cost of a Hessian (Nandi & Singh, Tables 1 and 2)",
        "The paper ranks its methods by the scalar ODEs that they integrate, since integration takes most of "
        "the time. Do the counts, and the ranking, carry over to compiled code?",
        results,
        [
            majority(
                "Most of the time is spent in the integrator.",
                "integrator",
                "Where samples or breakpoints set the steps, little of our time changes with the tolerance.",
            ),
            majority(
                "Most of the adjoint and hybrid methods' time is interpolation.",
                "interpolator",
                "The paper calls MATLAB's interp1 at each evaluation; we read a polynomial from a tape.",
            ),
            _ordered(
                "Hybrid integrates the fewest ODEs, then adjoint, dd and fd.",
                hessians["odes"],
                f"{NANDI}, Table 2",
            ),
            _ordered("Their operations are in that order too.", hessians["flops"]),
        ],
        {
            "table-1": Table(shares, "Table 1: percentages of the time.", dict.fromkeys(shares, ".0f")),
            "table-2": Table(
                counts,
                "Table 2 for the Lorenz system: n = 3 and p = 3.",
                dict.fromkeys(["seconds", "seconds_low", "seconds_high"], ".1e"),
            ),
        },
        [Plot(_draw(hessians), "hessian-cost", "The Lorenz system with three parameters and x(0) unknown.")],
        [
            "Compiled loops cannot be profiled, so both shares are estimates. One within "
            f"{_UNSURE} points of a half decides nothing. The "
            "integrator's is the part of the time that grows with the steps as the tolerance changes. The "
            f"interpolator's comes from repeating each of its reads {profiling.EXTRA_READS} more times.",
            "Runs use dopri5 at rtol 1e-10. The paper profiles MATLAB's ode45 and interp1.",
            "Our counts are those that the runs report. They treat initial values as further parameters, "
            "hybrid's symmetric quadratures count once for each pair although it carries both, "
            "dd integrates only one of each symmetric pair, and fd spends two solves on each diagonal entry.",
        ],
        ["Table 1 but for hybrid on Lorenz; in Table 2, gradients and the discrete method."]
        if context.quick
        else lacking,
        {"interpolator_percent": shares["interpolator"].median()},
    )
