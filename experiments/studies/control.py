"""Ozyurt & Barton (2005), Tables 4.1 and 4.2: van der Pol control with ever more parameters."""

import pandas as pd

from odesens.experiments.report.page import Plot
from odesens.experiments.studies import costs, noise
from odesens.experiments.studies.costs import PER_FDM, PER_SIMULATION, Published
from odesens.experiments.studies.study import Claim, Context, Findings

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
QUICK = ("vdp_linear_2000", "vdp_chebyshev_100")
_BOUNDS = [f"{PER_SIMULATION} low", f"{PER_SIMULATION} high"]


def _climbs(basis: str, frame: pd.DataFrame) -> Claim:
    largest = frame[frame["parameters"] == frame["parameters"].max()].set_index("method")
    least, most = largest.loc["dsoa", _BOUNDS]
    quoted = "; ".join(f"{method} {ratio:.1f}" for method, ratio in largest[PER_SIMULATION].items())
    return Claim(
        f"With many {basis} parameters the quadratures dominate, and dSOA costs over 4 simulations.",
        noise.decide(least > 4, not most <= 4),
        f"at {frame['parameters'].max():,} parameters: {quoted}",
    )


def _avoidable(rows: pd.DataFrame) -> Claim:
    """A cheap product counts only if it is right."""
    measured = rows.set_index("method")[[PER_SIMULATION, "error"]].dropna()
    least, most = rows.loc[rows["error"] <= 1e-3, _BOUNDS].min()
    return Claim(
        "With BDF and 2,000 knots, two to a step, a product good to 1e-3 can cost 6 simulations.",
        noise.decide(most <= 6, least <= 6 or measured.empty),
        "; ".join(
            f"{method}: {cost:.1f}, error {error:.0e}" for method, cost, error in measured.itertuples()
        ),
    )


def run(context: Context) -> Findings:
    linear, chebyshev = (
        {name: row for name, row in rows.items() if name in QUICK or not context.quick}
        for rows in (LINEAR, CHEBYSHEV)
    )
    results = costs.measure_costs(
        context, linear | chebyshev, rtol=1e-7, atol=1e-7, controlled=["vdp_linear_2000"]
    )
    first, second = costs.ratios(results, linear), costs.ratios(results, chebyshev)
    largest = first[(first["parameters"] == 2000) & (first["method"] != "published")]
    parts = [
        ("Piecewise linear", first, PER_SIMULATION),
        ("Piecewise linear", first, PER_FDM),
        ("Chebyshev", second, PER_SIMULATION),
    ]
    return Findings(
        "Van der Pol control (Ozyurt & Barton, Tables 4.1 and 4.2)",
        "What does one Hessian-vector product cost when three states depend on up to 2,000 parameters?",
        results,
        [
            costs.between("dSOA is cheaper than differences of adjoint gradients.", first, PER_FDM, 0, 1),
            _climbs("piecewise-linear", first),
            _climbs("Chebyshev", second),
            _avoidable(largest),
        ],
        {
            "table-4-1": costs.table(first, "Table 4.1: cost of a product with a piecewise-linear control."),
            "table-4-2": costs.table(second, "Table 4.2: cost of a product with a Chebyshev control."),
        },
        [
            Plot(
                costs.draw(parts, "parameters"),
                "control",
                "Cost of one product against the number of parameters.",
            )
        ],
        [
            *costs.READINGS,
            "The error is the distance between the two adjoints' products, as there is no closed form. "
            "At 2,000 knots it is against a run with the default error control and tolerances of 1e-10.",
            "The control interpolates its parameters at evenly spaced knots, which are breakpoints. "
            "One parameter is a constant control.",
            "The paper does not define its Chebyshev control. Ours sums p_k T_k(2t/5 - 1) from k = 0.",
            "The adjoint is that of x3(5), the stated functional; the printed one is for the integral of x3.",
        ],
        ["Every size but 2,000 knots and 100 Chebyshev terms."] if context.quick else [],
        dict(zip(largest["method"] + " per simulation at 2000", largest[PER_SIMULATION], strict=True)),
    )
