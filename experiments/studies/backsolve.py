"""When the adjoint that integrates the state backward (Chen et al. 2018) diverges."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from odesens.core.objectives import Integral
from odesens.core.problem import Problem
from odesens.experiments.catalogue import load
from odesens.experiments.harness.reference import best_reference, exact_reference
from odesens.experiments.harness.runner import Question
from odesens.experiments.report.page import Plot
from odesens.experiments.report.tables import Table
from odesens.experiments.studies import drawing, sweeps
from odesens.experiments.studies.study import Claim, Context, Findings, Record

RATES = np.arange(1.0, 41.0)
RTOLS = (1e-6, 1e-8, 1e-10)
METHODS = ("backsolve", "adjoint")
PROBLEMS = ("neural_ode", "lorenz", "vdp_chebyshev_10", "robertson", "brusselator_8", "heat2d_M10_e1")
WRONG = 1e-2


def _exact(p: Array) -> Array:
    """The integral over [0, 1] of x^2, where x = 1 + (x0 - 1) exp(-k t)."""
    k, d = p[0], p[1] - 1
    return 1 - 2 * d * jnp.expm1(-k) / k - d**2 * jnp.expm1(-2 * k) / (2 * k)


def _row(question: Question, reference: object, method: str, integrator: str, rtol: float) -> Record:
    result = question.ask(question.keywords(rtol, method=method, integrator=integrator))
    error = question.error(question.answer(result), reference) if result.status.ok else np.nan
    return {"method": method, "rtol": rtol, "status": result.status.name, "error": error}


def _relaxation(method: str) -> Record:
    square = Integral(lambda t, x, p: x[0] ** 2)
    problem, rows = Problem(lambda t, x, p: p[0] * (1 - x), lambda p: p[1:], (0.0, 1.0), square), []
    for rate in RATES:
        question = Question(problem, np.array([rate, 2.0]), "gradient", None, {})
        reference = exact_reference(question, _exact).values
        rows += [{"rate": rate} | _row(question, reference, method, "dopri5", rtol) for rtol in RTOLS]
    return {"rows": [row | {"problem": "relaxation"} for row in rows]}


def _catalogue(name: str) -> Record:
    case, integrator = load(name), sweeps.integrator_for(name)
    question = Question(case.problem, case.p, "gradient", None, {})
    reference = best_reference(question, case.exact, [integrator], 1e-8)
    return {
        "rows": [{"problem": name} | _row(question, reference.values, m, integrator, 1e-8) for m in METHODS]
    }


def run(context: Context) -> Findings:
    records = context.compute(_relaxation, [[method] for method in METHODS])
    records += context.compute(_catalogue, [[name] for name in PROBLEMS if not context.quick])
    results = pd.DataFrame(row | {"worker": record["worker"]} for record in records for row in record["rows"])
    results = results.astype({"error": float})
    own, line = results[results["method"] == "backsolve"], results[results["problem"] == "relaxation"]
    onset = own[own["status"] != "ok"].groupby("rtol")["rate"].min().reindex(RTOLS)
    budget = -np.log(onset.index.to_numpy())
    listed = "; ".join(f"from k T = {rate:g} at rtol {rtol:g}" for rtol, rate in onset.items())

    figure, (axes,) = drawing.panels([""], height=2.8)
    for (method, rtol), rows in line.groupby(["method", "rtol"], sort=False):
        shade = {"marker": "", "alpha": 1 - 0.3 * RTOLS.index(rtol)}
        axes.plot(rows["rate"], rows["error"].clip(lower=1e-16), **drawing.line(method, **shade))
    axes.set(yscale="log", xlabel="Lifetimes in the span, $kT$", ylabel="Relative error of the gradient")
    catalogue = results[results["problem"] != "relaxation"][["problem", "method", "status", "error"]]
    tables = {"catalogue": Table(catalogue, "Gradients at rtol 1e-8.", {"error": ".0e"})}
    return Findings(
        "When integrating the state backward diverges",
        "backsolve keeps no record, and integrates the state backward beside the adjoint. A mode that decays "
        "like exp(-k t) then grows. How many lifetimes can it bear?",
        results,
        [
            Claim(
                "It diverges before the growth exp(k T) has made up for the tolerance twice over.",
                bool((onset <= 2 * budget).all()),
                listed,
            ),
            Claim(
                f"Where it reports success, it is within {WRONG:.0%}.",
                bool(own["error"].max() <= WRONG),
                f"the worst of {own['error'].count()} runs is off by {own['error'].max():.0e}; "
                f"{(own['status'] != 'ok').sum()} more are refused",
            ),
            Claim(
                "The adjoint that records the state is not affected.",
                bool((results.loc[results["method"] == "adjoint", "error"] <= 1e-4).all()),
                f"its worst error is {results.loc[results['method'] == 'adjoint', 'error'].max():.0e}",
            ),
        ],
        tables if len(catalogue) else {},
        [
            Plot(
                drawing.finish(figure),
                "backsolve",
                "Paler is a tighter tolerance. A line ends where it diverges.",
            )
        ],
        ["The model is x' = k (1 - x) over a span T of 1, with dopri5. Errors are against its closed form."],
        ["The catalogue's problems."] if context.quick else [],
        answers={
            "choice": [
                f"Keep backsolve for spans of few lifetimes. On a decay at rate k it diverged {listed}."
            ]
        },
    )
