"""Does "discretize then differentiate" lose on stiff problems, as Ozyurt & Barton (2005) conclude?"""

import numpy as np
import pandas as pd

from odesens.experiments.catalogue import CATALOGUE
from odesens.experiments.report.page import Plot
from odesens.experiments.report.tables import Table
from odesens.experiments.studies import noise, sweeps, work_precision
from odesens.experiments.studies.study import Claim, Context, Findings

METHODS = ["dsoa", "discrete-adjoint", "unrolled"]
MUCH = 1.5


def _loses(statement: str, method: str, rows: pd.DataFrame) -> Claim:
    times, low, high = (
        one.reindex(columns=METHODS) for one in (sweeps.times_to_target(rows), *sweeps.bounds_to_target(rows))
    )
    ratios = (times[method] / times["dsoa"]).dropna()
    least, most = low[method] / high["dsoa"], high[method] / low["dsoa"]
    if ratios.empty:
        return Claim(statement, None, "no problem was solved by both")
    spread = f"{ratios.median():.2f} times dSOA's in the median ({ratios.min():.2f} to {ratios.max():.2f})"
    evidence = f"its time is {spread}; it is clearly slower on {(least > 1).sum()} of {len(ratios)} problems"
    return Claim(statement, noise.decide(least.median() >= MUCH, most.median() >= MUCH), evidence)


def run(context: Context) -> Findings:
    planned = [sweep for sweep in work_precision.plan(context) if CATALOGUE[sweep.problem].stiff]
    planned = [sweep for sweep in planned if CATALOGUE[sweep.problem].kind == "ode"]
    results = sweeps.run_sweeps(
        context, planned, sweeps.available(context, [sweep.problem for sweep in planned])[0]
    )
    results = results[results["method"].isin(METHODS)]
    times = sweeps.times_to_target(results).reindex(columns=METHODS)
    ratios = times[METHODS[1:]].div(times["dsoa"], axis="index")
    table = sweeps.in_milliseconds(times)
    for method in ratios:
        table[f"{method} / dsoa"] = ratios[method].replace(np.inf, np.nan).to_numpy()
    errors = results[results["rtol"] == 1e-8].pivot(index="problem", columns="method", values="error")
    relative = (errors["discrete-adjoint"] / errors["dsoa"]).median()
    figure = sweeps.diagrams(results, 4, 1.7)
    return Findings(
        "Discrete against continuous adjoints on stiff problems",
        'Ozyurt & Barton conclude that "differentiate then discretize" performs much better than "discretize '
        'then differentiate" on stiff problems, but time only the first. We run both, with one BDF code.',
        results,
        [
            _loses(
                "Automatic differentiation of the whole solver is much slower than dSOA.", "unrolled", results
            ),
            _loses(
                "So is a discrete adjoint that differentiates the converged steps.",
                "discrete-adjoint",
                results,
            ),
            Claim(
                "At one tolerance the discrete adjoint is over ten times less accurate.",
                None if pd.isna(relative) else bool(relative > 10),
                f"at rtol 1e-8 its error is {relative:.2g} times dSOA's in the median",
            ),
        ],
        {
            "stiff": Table(
                table, f"Milliseconds to an error of {sweeps.TARGET:g}; a dash if it is never reached."
            )
        },
        [Plot(figure, "stiff", "Time against error of one Hessian-vector product; lower left is better.")],
        [
            *sweeps.READINGS,
            f'"Much slower" is taken as {MUCH} times, in the median over the problems.',
            "The paper's direct differentiation of a code is our unrolled, which goes through the Newton "
            "iterations too. The heat and canned-food studies compare the two adjoints at the paper's sizes.",
        ],
        ["Every problem but Robertson's."] if context.quick else [],
        {f"{method}_over_dsoa": ratios[method].median() for method in ratios},
    )
