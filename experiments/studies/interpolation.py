"""Petzold et al. (2006), section 3.2: how a continuous adjoint should read the forward solution."""

import numpy as np
import pandas as pd

from odesens.experiments.report.page import Plot
from odesens.experiments.report.tables import Table
from odesens.experiments.studies import drawing, sweeps
from odesens.experiments.studies.study import PETZOLD, Claim, Context, Findings
from odesens.experiments.studies.sweeps import Sweep
from odesens.methods.continuous import Adjoint

KINDS = ("polynomial", "hermite")
CASES = {"vdp_chebyshev_10": "dop853", "robertson": "bdf", "neural_ode": "dop853", "brusselator_8": "bdf"}
MUCH = 10.0


def run(context: Context) -> Findings:
    names = list(CASES)[: 1 if context.quick else None]
    methods = tuple(Adjoint(interpolation=kind) for kind in KINDS)
    planned = [Sweep(name, methods, CASES[name], "gradient") for name in names]
    results = sweeps.run_sweeps(context, planned, sweeps.available(context, names)[0])
    results = results.rename(columns={"option_interpolation": "interpolation"}).dropna(subset="error")
    tight = results[results["rtol"] == min(sweeps.RTOLS)].set_index(
        ["problem", "integrator", "interpolation"]
    )
    costs = tight[["error", "flops", "seconds", "peak_bytes"]]
    over = costs.xs("hermite", level=2) / costs.xs("polynomial", level=2)

    def claim(statement: str, integrator: str, worse: bool, *source: str) -> Claim:
        rows = over[over.index.get_level_values("integrator") == integrator].droplevel("integrator")
        evidence = "; ".join(
            f"{name}: {row.error:.2g} times the error for {row.flops:.1f} times the operations"
            for name, row in rows.iterrows()
        )
        held = ((rows["error"] > MUCH) == worse).all()
        return Claim(statement, bool(held) if len(rows) else None, evidence or "not run", *source)

    figure, axes_list = drawing.panels([f"{name}, {CASES[name]}" for name in names], 2, height=1.9)
    for axes, name in zip(axes_list, names, strict=True):
        for kind, rows in results[results["problem"] == name].groupby("interpolation", sort=False):
            axes.plot(np.maximum(rows["error"], 1e-16), rows["flops"], **drawing.line(kind))
        axes.set(xscale="log", yscale="log", xlabel="Relative error", ylabel="Operations")
    return Findings(
        "Hermite against polynomial interpolation (Petzold et al., section 3.2)",
        "A continuous adjoint reads the forward solution between its steps. Does a cubic through the states "
        "and slopes serve as well as the integrator's own polynomial?",
        results,
        [
            claim(
                "With an integrator of high order, Hermite's cubic is much worse.",
                "dop853",
                True,
                f"{PETZOLD}, section 3.2",
            ),
            claim("With BDF, of order 5 at most, it is not.", "bdf", False),
        ],
        {
            "tightest": Table(
                pd.DataFrame(costs).reset_index(),
                "The adjoint gradient at the tightest tolerance.",
                {"error": ".0e"},
            )
        },
        [Plot(drawing.finish(figure), "interpolation", "Operations against error of the adjoint gradient.")],
        [
            sweeps.READINGS[0],
            "The paper's example of a high order is Adams's method, up to 12. Ours is dop853, of order 8.",
            f'"Much worse" is {MUCH:g} times the error at rtol {min(sweeps.RTOLS):g}. '
            "No error test sees that of the interpolation.",
        ],
        ["Every problem but one."] if context.quick else [],
    )
