"""`estimate_error=True` and the automatic check against the true error, over the reference problems."""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from odesens.core.errors import InputError
from odesens.experiments.catalogue import load
from odesens.experiments.harness.plan import principals
from odesens.experiments.harness.reference import best_reference
from odesens.experiments.harness.runner import Question, failure_from
from odesens.experiments.report.page import Plot
from odesens.experiments.report.tables import Table
from odesens.experiments.studies import alarms, drawing, sweeps
from odesens.experiments.studies.study import Claim, Context, Findings, Record

PROBLEMS = (
    *("lorenz", "robertson", "decay", "vdp_linear_10", "vdp_linear_100", "vdp_chebyshev_10"),
    *("robertson_ode_integral", "heat2d_M10_e1", "canned_food_5x5", "hidden_forcing", "hidden_second_order"),
    *(
        "hidden_oscillator",
        "robertson_dae_point",
        "robertson_dae_integral",
        "index2_linear",
        "index2_pendulum",
    ),
    *("index2_pendulum_multiplier", "bouncing_ball"),
)
RTOLS = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10)
FACTOR, SHARE, COST = 10.0, 0.9, 3.0
_ROUNDING = 1e-13


class _Trial(NamedTuple):
    problem: str
    quantity: str
    continuous_too: bool


def _estimate(trial: _Trial) -> Record:
    case, integrator = load(trial.problem), sweeps.integrator_for(trial.problem)
    question = Question(case.problem, case.p, trial.quantity, case.direction, {})
    reference = best_reference(question, case.exact, [integrator], min(RTOLS))

    def row(method: str, rtol: float) -> Record:
        keywords = question.keywords(rtol, method=method, integrator=integrator)
        result = question.ask(keywords | {"estimate_error": True})
        if not result.status.ok or reference.values is None:
            return {"status": "no reference" if result.status.ok else result.status.name}
        evaluations = [one.stats.rhs + one.stats.sensitivity_rhs for one in (result, question.ask(keywords))]
        return {
            "status": "ok",
            "error": question.error(question.answer(result), reference.values),
            "estimate": float(result.error),
            "cost": evaluations[0] / evaluations[1],
        }

    rows = []
    for method in principals(trial.quantity)[: 1 + trial.continuous_too]:
        try:
            rows += [{"method": method, "rtol": rtol, **row(method, rtol)} for rtol in RTOLS]
        except InputError as error:
            rows.append({"method": method, **failure_from(error)})
    jax.clear_caches()
    return {"rows": [one | {"uncertainty": reference.uncertainty} for one in rows]}


def judge(runs: pd.DataFrame) -> pd.DataFrame:
    """The runs that can be judged, with `ratio` and `within`.

    An error that the reference cannot resolve is known only by its bound. It counts as a miss if the
    estimate is over ten times that, and otherwise not at all.
    """
    floor = runs["uncertainty"].clip(lower=_ROUNDING)
    runs = runs.assign(ratio=runs["estimate"] / np.maximum(runs["error"], floor))
    runs = runs[(runs["error"] > floor) | (runs["ratio"] > FACTOR)]
    return runs.assign(within=runs["ratio"].between(1 / FACTOR, FACTOR))


def _shares(judged: pd.DataFrame, by: str) -> pd.DataFrame:
    columns = {
        "runs": ("within", "size"),
        "within 10 times": ("within", "mean"),
        "least ratio": ("ratio", "min"),
        "median ratio": ("ratio", "median"),
        "greatest ratio": ("ratio", "max"),
        "median cost": ("cost", "median"),
    }
    return judged.groupby(by, sort=False).agg(**columns).reset_index()


def _draw(judged: pd.DataFrame) -> Figure:
    figure, (axes,) = drawing.panels([""], height=3.3)
    for method, rows in judged.groupby("method", sort=False):
        axes.plot(
            rows["error"], rows["estimate"], **drawing.line(method, linestyle="", markersize=3, alpha=0.75)
        )
    span = np.array([judged["error"].clip(lower=_ROUNDING).min() / 3, judged["error"].max() * 3])
    axes.fill_between(span, span / FACTOR, span * FACTOR, label="within 10 times", **drawing.TARGET_BAND)
    axes.plot(span, span, **drawing.GUIDE)
    axes.set(xscale="log", yscale="log", xlabel="True relative error", ylabel="Estimate", xlim=span)
    return drawing.finish(figure)


def run(context: Context) -> Findings:
    exhaustive = context.effort == "exhaustive"
    trials = [
        _Trial(name, quantity, exhaustive or name in PROBLEMS[: 0 if context.quick else 4])
        for name in PROBLEMS[: 2 if context.quick else None]
        for quantity in (("gradient", "hvp", "hessian") if exhaustive else ("hvp",))
    ]
    records = context.compute(
        _estimate, [[t] for t in trials], failed=lambda _, error: {"rows": [failure_from(error)]}
    )
    rows = [
        trial._asdict() | row | {"worker": record["worker"]}
        for trial, record in zip(trials, records, strict=True)
        for row in record["rows"]
    ]
    columns = ["problem", "quantity", "method", "rtol", "error", "estimate", "uncertainty", "cost", "status"]
    results = pd.DataFrame(rows, columns=[*columns, "message", "worker"]).astype(
        dict.fromkeys(columns[3:8], float)
    )
    judged, cost = judge(results), results["cost"].median()
    share, formats = judged["within"].mean(), {"within 10 times": ".0%", "rtol": ".0e"}
    unfinished = results[results["error"].isna()].groupby(["problem", "status"], sort=False).size()
    claims, tables, metrics = alarms.run(context, PROBLEMS[:1] if context.quick else (*PROBLEMS, "pollution"))
    return Findings(
        "The estimate of a derivative's error",
        "How close is the error that estimate_error=True reports to the true one, and what does it cost? "
        "Does an inaccurate result come with a warning, and an accurate one without?",
        results,
        [
            Claim(
                f"The estimate is within a factor of {FACTOR:g} of the true error in {SHARE:.0%} of runs.",
                bool(share >= SHARE),
                f"{judged['within'].sum()} of {len(judged)} runs, {share:.0%}",
            ),
            Claim(
                f"A call with the estimate takes at most {COST:g} times the evaluations, in the median.",
                bool(cost <= COST),
                f"median {cost:.2f}; nine in ten under {results['cost'].quantile(0.9):.2f}",
            ),
            *claims,
        ],
        tables
        | {
            f"by-{by}": Table(_shares(judged, by), f"Estimate over true error, by {by}.", formats)
            for by in ("problem", "rtol", "method")
        },
        [Plot(_draw(judged), "error-estimate", "Each point is one problem, method and tolerance.")],
        [
            sweeps.READINGS[0],
            f"{results['error'].count() - len(judged)} runs are not counted, because the true error is "
            "below what the reference resolves and the estimate does not contradict that.",
        ],
        [
            "Every method but the two adjoints."
            + " Gradients and Hessians; dsoa where it is not shown." * (not exhaustive),
            "Every problem but two." if context.quick else "The heat equation on 1,600 states.",
            *(
                f"{problem}: {count} with no error measured ({status})."
                for (problem, status), count in unfinished.items()
            ),
        ],
        {"share_within_10": share, "median_cost": cost} | metrics,
    )
