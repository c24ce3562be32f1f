"""Does "discretize then differentiate" lose on stiff problems, as Ozyurt & Barton (2005) conclude?"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from odesens.experiments.catalogue import CATALOGUE
from odesens.experiments.report.page import Plot
from odesens.experiments.report.tables import Table
from odesens.experiments.studies import drawing, noise, sweeps, work_precision
from odesens.experiments.studies.study import OZYURT, Claim, Context, Findings

METHODS = ["dsoa", "discrete-adjoint", "unrolled"]
LEVELS = 10.0 ** -np.arange(3, 9)
MUCH = 1.5
_ANSWERS = {True: "Yes, even", False: "No, not", None: "At some errors, even"}
_COSTS = {"flops": "Operations / dSOA's", "seconds": "Time / dSOA's"}


def curves(rows: pd.DataFrame) -> pd.DataFrame:
    """At each error, each discrete method's cost over dSOA's, across the problems where both get there."""
    found = []
    for cost in _COSTS:
        for level in LEVELS:
            costs = sweeps.costs_to_target(rows, cost, level).reindex(columns=METHODS).replace(np.inf, np.nan)
            for method in METHODS[1:]:
                ratios = (costs[method] / costs["dsoa"]).dropna()
                found.append([cost, method, level, len(ratios), ratios.median(), ratios.min(), ratios.max()])
    columns = ["cost", "method", "error", "problems", "median", "least", "greatest"]
    return pd.DataFrame(found, columns=columns).query("problems > 0")


def _span(curve: pd.DataFrame, cost: str, method: str) -> str:
    medians = curve.loc[(curve["cost"] == cost) & (curve["method"] == method), "median"]
    return f"{medians.min():.1f} to {medians.max():.1f}"


def _evidence(curve: pd.DataFrame, method: str) -> str:
    return (
        f"{_span(curve, 'flops', method)} times dSOA's operations and {_span(curve, 'seconds', method)} "
        f"times its time, at errors from {curve['error'].max():.0e} to {curve['error'].min():.0e}"
    )


def _loses(statement: str, method: str, curve: pd.DataFrame, *source: str) -> Claim:
    """It is undecided if the answer changes with the error."""
    much = curve.loc[(curve["cost"] == "flops") & (curve["method"] == method), "median"] >= MUCH
    held = noise.decide(len(much) and much.all(), much.any() or much.empty)
    return Claim(statement, held, _evidence(curve, method), *source)


def _draw(curve: pd.DataFrame) -> Figure:
    figure, axes_list = drawing.panels(["", ""], height=2.4, sharey=True)
    for axes, (cost, label) in zip(axes_list, _COSTS.items(), strict=True):
        for method, rows in curve[curve["cost"] == cost].groupby("method", sort=False):
            axes.plot(rows["error"], rows["median"], **(style := drawing.line(method)))
            axes.fill_between(
                rows["error"], rows["least"], rows["greatest"], color=style["color"], alpha=0.12, lw=0
            )
        axes.axhline(1, **drawing.GUIDE)
        axes.set(xscale="log", yscale="log", xlabel="Relative error", ylabel=label)
    return drawing.finish(figure)


def run(context: Context) -> Findings:
    planned = [sweep for sweep in work_precision.plan(context) if CATALOGUE[sweep.problem].stiff]
    planned = [sweep for sweep in planned if CATALOGUE[sweep.problem].kind == "ode"]
    cases = sweeps.available(context, [sweep.problem for sweep in planned])[0]
    results = sweeps.run_sweeps(context, planned, cases)
    results = results[results["method"].isin(METHODS)]
    curve = curves(results)
    errors = results[results["rtol"] == 1e-8].pivot(index="problem", columns="method", values="error")
    relative = (errors["discrete-adjoint"] / errors["dsoa"]).median()
    at_target = curve[(curve["cost"] == "flops") & np.isclose(curve["error"], sweeps.TARGET, atol=0)]
    formats = {"error": ".0e"} | dict.fromkeys(["median", "least", "greatest"], ".2f")
    return Findings(
        "Discrete against continuous adjoints on stiff problems",
        'Ozyurt & Barton conclude that "differentiate then discretize" performs much better than "discretize '
        'then differentiate" on stiff problems, but time only the first. We run both, with one BDF code.',
        results,
        [
            _loses(
                "Automatic differentiation of the whole solver costs much more than dSOA.",
                "unrolled",
                curve,
                f"{OZYURT}, sections 1 and 5",
                "The paper argues this and times only dSOA. Our unrolled differentiates a fixed number of "
                "Newton iterations on a frozen mesh, and neither the step control nor the factorisations.",
            ),
            _loses("So does a discrete adjoint that differentiates the converged steps.", METHODS[1], curve),
            Claim(
                "At one tolerance that discrete adjoint is at most ten times less accurate than dSOA.",
                None if pd.isna(relative) else bool(relative <= 10),
                f"at rtol 1e-8 its error is {relative:.2g} times dSOA's in the median",
            ),
        ],
        {"stiff": Table(curve, "Cost over dSOA's at each error, across the problems.", formats)},
        [
            Plot(_draw(curve), "ratios", "Cost over dSOA's: the median, in a band that spans the problems."),
            Plot(
                sweeps.diagrams(results, 4, 1.7), "stiff", "Time against error of one Hessian-vector product."
            ),
        ],
        [
            *sweeps.READINGS,
            f'"Much more" is taken as {MUCH} times the operations, in the median over the problems. A claim '
            "that holds at some errors and not at others is undecided.",
            "The paper's direct differentiation of a code is our unrolled, which goes through the Newton "
            "iterations too. The heat and canned-food studies compare the two adjoints at the paper's sizes.",
            "The reference for the stiff van der Pol oscillator is from quadruple precision. Its "
            "sensitivities cancel so far that it enters the curves only where both methods reach the error.",
        ],
        ["Every problem but Robertson's."] if context.quick else [],
        dict(zip(at_target["method"] + "_over_dsoa", at_target["median"], strict=True)),
        {
            "stiff": [
                f"{_ANSWERS[_loses('', METHODS[1], curve).held]} if each step is differentiated at its "
                f"converged solution. That takes {_evidence(curve, METHODS[1])}, in the median over up to "
                f"{curve['problems'].max()} problems.",
                "Differentiating the whole solver, Newton's iterations included, takes "
                f"{_evidence(curve, 'unrolled')}. On single problems it takes up to "
                f"{curve.loc[curve['cost'] == 'flops', 'greatest'].max():.1f} times the operations.",
            ]
        },
    )
