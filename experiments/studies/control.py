"""Ozyurt & Barton (2005), Tables 4.1 and 4.2: van der Pol control with ever more parameters."""

import numpy as np
import pandas as pd

from odesens.experiments.report.page import Plot
from odesens.experiments.studies import cost_ratios, costs
from odesens.experiments.studies.cost_ratios import PER_FDM, PER_SIMULATION, of
from odesens.experiments.studies.costs import OURS, Published
from odesens.experiments.studies.study import OZYURT, Claim, Context, Findings

LINEAR = {
    "vdp_linear_1": Published(0.01, 1.0, 0.67),
    "vdp_linear_10": Published(0.01, 2.0, 0.68),
    "vdp_linear_100": Published(0.04, 5.4, 0.53),
    "vdp_linear_1000": Published(0.22, 21.1, 0.48),
    "vdp_linear_2000": Published(0.40, 45.1, 0.53),
}
CHEBYSHEV = {
    "vdp_chebyshev_1": Published(0.01, 1.0),
    "vdp_chebyshev_10": Published(0.01, 1.0),
    "vdp_chebyshev_100": Published(0.01, 10.2),
    "vdp_chebyshev_1000": Published(0.18, 27.5),
    "vdp_chebyshev_2000": Published(0.62, 28.4),
}
QUICK = ("vdp_linear_1000",)


def _largest(frame: pd.DataFrame) -> pd.DataFrame:
    return frame[frame["parameters"] == frame["parameters"].max()]


def _climbs(basis: str, frame: pd.DataFrame, place: str, why: str) -> Claim:
    statement = f"With {frame['parameters'].max():,} {basis} parameters the quadratures dominate, and dSOA "
    statement += "costs over 4 simulations."
    return cost_ratios.between(
        statement, _largest(frame), PER_SIMULATION, 4, np.inf, f"{OZYURT}, {place}", why
    )


def _avoidable(frame: pd.DataFrame) -> Claim:
    """A cheap product counts only if it is right."""
    rows = _largest(frame[frame["setup"] == OURS])
    held = bool(((rows["error"] <= 1e-6) & (rows[PER_SIMULATION] <= 10)).any())
    return Claim(
        f"In our setup, with {rows['parameters'].max():,} knots, a product good to 1e-6 can cost 10 "
        "simulations.",
        None if rows["error"].isna().all() else held,
        cost_ratios.in_our_setup(rows),
    )


def run(context: Context) -> Findings:
    linear, chebyshev = (
        {name: row for name, row in rows.items() if name in QUICK or not context.quick}
        for rows in (LINEAR, CHEBYSHEV)
    )
    results = costs.measure_costs(context, linear | chebyshev, costs.Settings(1e-7, 1e-7, "dopri5"))
    first = cost_ratios.ratios(results, linear)
    parts = [("Piecewise linear", first, PER_SIMULATION), ("Piecewise linear", first, PER_FDM)]
    tables = {"table-4-1": cost_ratios.table(first, "Table 4.1: a product with a piecewise-linear control.")}
    claims = [
        *cost_ratios.against_differences(first, "Table 4.1"),
        _climbs("piecewise-linear", first, "Table 4.1", ""),
        Claim(
            "In the paper's setup, dSOA's product is right to 1% at every size.",
            bool(of(first, "error").max() <= 0.01),
            f"its error is {cost_ratios.spread(of(first, 'error'), '.0e')}",
        ),
        _avoidable(first),
    ]
    if chebyshev:
        second = cost_ratios.ratios(results, chebyshev)
        parts.append(("Chebyshev", second, PER_SIMULATION))
        tables["table-4-2"] = cost_ratios.table(second, "Table 4.2: a product with a Chebyshev control.")
        why = (
            "Our simulation evaluates every cosine of the series, as the quadratures do, so both grow alike."
        )
        claims.append(_climbs("Chebyshev", second, "Table 4.2", why))
    return Findings(
        "Van der Pol control (Ozyurt & Barton, Tables 4.1 and 4.2)",
        "What does one Hessian-vector product cost when three states depend on up to 2,000 parameters?",
        results,
        claims,
        tables,
        [
            Plot(
                cost_ratios.draw(parts, "parameters"),
                "control",
                "Cost of one product against the number of parameters.",
            )
        ],
        [
            *costs.READINGS,
            "Our setup uses dopri5, since the model is not stiff and BDF would start again at every knot. "
            "Errors are against a reference that two families of method confirm.",
            "The control interpolates its parameters at evenly spaced knots. One parameter is a constant "
            "control.",
            "Like the paper's, our dSOA integrates a quadrature for every parameter at every step. It costs "
            "more simulations than theirs because a step of our three-state simulation costs so little "
            "beside that.",
            "The paper does not define its Chebyshev control. Ours sums p_k T_k(2t/5 - 1) from k = 0.",
            "The adjoint is that of x3(5), the stated functional; the printed one is for the integral of x3.",
        ],
        ["Every size but 1,000 knots, the Chebyshev control, and central differences."]
        if context.quick
        else [],
        {"dsoa_per_simulation": of(first, PER_SIMULATION).max()},
    )
