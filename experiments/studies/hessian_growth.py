"""Nandi & Singh (2018), section 7: how the cost of each Hessian grows with the states and the parameters."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from odesens.core.objectives import Sampled
from odesens.core.problem import Problem
from odesens.experiments.harness.footprint import footprint
from odesens.experiments.harness.runner import Question
from odesens.experiments.harness.timing import measure, side_by_side
from odesens.experiments.report.page import Plot
from odesens.experiments.report.tables import Table
from odesens.experiments.studies import drawing
from odesens.experiments.studies.study import NANDI, Claim, Context, Findings, Record

METHODS = ("fd", "dd", "adjoint", "hybrid", "discrete-adjoint")
SIZES, FIXED = (4, 16, 48), 2
_COSTS = {"odes": "Scalar ODEs", "flops": "Operations", "seconds": "Time (s)"}
_BETWEEN = 2.5  # Tells the second order of growth from the third.


def ring(n: int, p: int) -> Question:
    """x_i' = x_(i-1) - x_i - (1 + v) x_i^3, where v(t) sums p cosines. All of x(0) is unknown too."""

    def rhs(t: Array, x: Array, q: Array) -> Array:
        v = jnp.mean(q[:p] * jnp.cos(np.linspace(1.0, 3.0, p) * t))
        return jnp.roll(x, 1) - x - (1 + v) * x**3

    objective = Sampled(lambda t, x, q: jnp.mean(x**2), np.linspace(0.0, 2.0, 5))
    point = np.concatenate([np.full(p, 0.5), 1 + 0.5 * np.cos(2.0 * np.arange(n))])
    return Question(Problem(rhs, lambda q: q[p:], (0.0, 2.0), objective), point, "hessian", None, {})


def _measure(item: tuple[int, int, tuple[str, ...]]) -> Record:
    question, methods = ring(*item[:2]), item[2]
    calls = [
        partial(question.ask, question.keywords(1e-8, method=name, integrator="dopri5")) for name in methods
    ]
    trials = [measure(call, repeats=1, rough=True) for call in calls]
    times = side_by_side(calls, [trial.seconds for trial in trials], 2.0)
    reference = question.answer(trials[methods.index("dd")].result)
    rows = [
        {
            "method": name,
            "odes": trial.result.stats.odes,
            **footprint(call, trial.seconds, memory=False),
            **time,
        }
        | {"distance_from_dd": question.error(question.answer(trial.result), reference)}
        for name, call, trial, time in zip(methods, calls, trials, times, strict=True)
    ]
    return {"rows": rows}


def exponents(results: pd.DataFrame) -> pd.DataFrame:
    """The slope of each cost between the two largest sizes, on logarithmic axes."""
    last = np.log(results.set_index(["growing", "method"])[["size", *_COSTS]].astype(float))
    rises = (
        last.groupby(["growing", "method"], sort=False)
        .diff()
        .groupby(["growing", "method"], sort=False)
        .last()
    )
    return rises[list(_COSTS)].div(rises["size"], axis="index")


def run(context: Context) -> Findings:
    sizes, methods = (SIZES[1:], ("dd", "hybrid")) if context.quick else (SIZES, METHODS)
    points = [("states", n, (n, FIXED, methods)) for n in sizes]
    points += [("parameters", p, (FIXED, p, methods)) for p in sizes if not context.quick]
    records = context.compute(_measure, [[item] for _, _, item in points])
    results = pd.DataFrame(
        {"growing": growing, "size": size, "worker": record["worker"]} | row
        for (growing, size, _), record in zip(points, records, strict=True)
        for row in record["rows"]
    ).drop(columns="peak_bytes")
    slopes = exponents(results)

    def orders(statement: str, cost: str, *source: str) -> Claim:
        found = slopes.loc["states", cost].drop("discrete-adjoint", errors="ignore")
        held = bool(((found > _BETWEEN) == found.index.isin(["fd", "dd"])).all())
        return Claim(
            statement, held, "; ".join(f"{name} n^{one:.1f}" for name, one in found.items()), *source
        )

    largest = results[results["size"] == sizes[-1]].pivot(index="growing", columns="method", values="flops")
    series = list(results.groupby("growing", sort=False))
    figure, axes_list = drawing.panels([""] * (len(series) * len(_COSTS)), height=1.9)
    for axes, (growing, rows, cost) in zip(
        axes_list, [(name, part, c) for name, part in series for c in _COSTS], strict=True
    ):
        for method, own in rows.groupby("method", sort=False):
            axes.plot(own["size"], own[cost], **drawing.line(method))
        axes.set(xscale="log", yscale="log", xlabel=growing.capitalize(), ylabel=_COSTS[cost])
    claims = [
        orders(
            "The ODEs of fd and dd grow with the third power of the states, those of adjoint and hybrid with "
            "the second.",
            "odes",
            f"{NANDI}, section 7 and Table 2",
        ),
        orders("Their operations grow in the same way.", "flops"),
    ]
    if "adjoint" in largest:
        ratio = largest["hybrid"] / largest["adjoint"]
        claims.append(
            Claim(
                "For a large Hessian, hybrid takes no more operations than adjoint.",
                bool((ratio <= 1).all()),
                "; ".join(f"{one:.2f} times with {sizes[-1]} {name}" for name, one in ratio.items()),
            )
        )
    return Findings(
        "The growth of a Hessian's cost (Nandi & Singh, section 7)",
        "The paper counts the ODEs that each method integrates. How do they, and the real cost, grow with "
        "the states and with the parameters?",
        results,
        claims,
        {
            "exponents": Table(
                slopes.reset_index(), "The power of the size in each cost.", dict.fromkeys(_COSTS, ".1f")
            )
        },
        [
            Plot(
                drawing.finish(figure),
                "growth",
                "The cost of one Hessian as the states or the parameters grow.",
            )
        ],
        [
            "The paper gives formulas and no experiment. Our model is a ring of cubic decays under a control "
            f"of cosines. While one size grows the other is {FIXED}, and all initial values are unknown.",
            f"Runs use dopri5 at rtol 1e-8. A power above {_BETWEEN} counts as the third, and one below as "
            "the second.",
            "The hybrid method multiplies sensitivity matrices at each evaluation, which no count of ODEs "
            "shows.",
        ],
        ["The smallest size, growth with the parameters, and three methods."] if context.quick else [],
    )
