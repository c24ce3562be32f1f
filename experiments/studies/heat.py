"""Ozyurt & Barton (2005), Table 4.3, and the work counters of their 2003 slides: the heat equation."""

import pandas as pd

from odesens.experiments.report.page import Plot
from odesens.experiments.report.tables import Table
from odesens.experiments.studies import cost_ratios, costs
from odesens.experiments.studies.cost_ratios import PER_DIRECTION, PER_FDM, PER_SIMULATION, between, of
from odesens.experiments.studies.costs import THEIRS, Published
from odesens.experiments.studies.study import OZYURT, Claim, Context, Findings

WHY = (
    "By their slides' counters most of their evaluations went into Jacobians, which the second order shares. "
    "Ours come from a few coloured products, so more of our simulation is solves and vectors, which it does "
    "not."
)
SOURCE = f"{OZYURT}, Table 4.3"
TABLE = {
    "heat2d_M40_e1": Published(5.83, 3.7, 0.79, 1.31),
    "heat2d_M80_e1": Published(70.55, 3.0, 0.70, 1.24),
    "heat2d_M100_e1": Published(179.53, 2.7, 0.67, 1.30),
    "heat2d_M150_e1": Published(932.84, 3.0, 0.62, 1.13),
}
# By number of states: N_JRE, N_steps, N_RES and N_SRES.
SLIDES = {
    1600: (100, 576, 10553, 664),
    6400: (112, 589, 20585, 658),
    10000: (113, 617, 25415, 747),
    22500: (112, 656, 36475, 765),
}
COUNTERS = ("factorisations", "steps", "rhs", "sensitivity_rhs", "linear_solves")


def _counters(results: pd.DataFrame) -> pd.DataFrame:
    runs = results[results["directions"] <= 1]
    rows = []
    for states, group in runs.groupby("states"):
        published = dict(zip(COUNTERS[:4], SLIDES[states], strict=True))
        rows.append({"states": states, "setup": THEIRS, "method": "published", **published})
        for _, row in group[group["status"] == "ok"].iterrows():
            totals = {name: row[f"forward_{name}"] + row[f"backward_{name}"] for name in COUNTERS}
            rows.append({"states": states, "setup": row["setup"], "method": row["method"], **totals})
    return pd.DataFrame(rows).convert_dtypes()


def run(context: Context) -> Findings:
    published = dict(list(TABLE.items())[: 1 if context.quick else None])
    results = costs.measure_costs(context, published, costs.Settings(1e-8, 1e-10))
    ratios, counters = cost_ratios.ratios(results, published), _counters(results)
    steps = of(counters, "steps")
    parts = [("", ratios, column) for column in (PER_SIMULATION, PER_FDM, PER_DIRECTION)]
    return Findings(
        "The heat equation (Ozyurt & Barton, Table 4.3)",
        "What does one Hessian-vector product cost when the states and the parameters grow together?",
        results,
        [
            between(
                "dSOA costs at most 4 simulations at every size.", ratios, PER_SIMULATION, 0, 4, SOURCE, WHY
            ),
            *cost_ratios.against_differences(ratios, "Table 4.3"),
            between("A second direction costs less than the first.", ratios, PER_DIRECTION, 0, 2, SOURCE),
            Claim(
                "The number of steps hardly grows with the grid: by under half over these sizes.",
                bool(steps.max() < 1.5 * steps.min()) if len(steps) > 1 else None,
                f"dsoa takes {', '.join(map(str, steps))}",
                "Ozyurt & Barton's slides (2003), work counters",
            ),
        ],
        {
            "table-4-3": cost_ratios.table(ratios, "Table 4.3: cost of a product for the heat equation."),
            "counters": Table(counters, "The slides' work counters, with ours summed over both passes."),
        },
        [
            Plot(
                cost_ratios.draw(parts, "states"), "heat", "Cost of one product against the number of states."
            )
        ],
        [
            *costs.READINGS,
            "The error is against the closed form of the discretised equation.",
            "The M x M states are interior nodes. With p1, p2 and 4M boundary values this gives the paper's "
            "numbers of parameters. The first direction picks p1.",
            "The slides do not define their counters. We take N_JRE for factorisations, N_RES for right-hand "
            "sides and N_SRES for those of the sensitivities. N_RES less "
            "N_JRE (2M + 1) is near 2,500 at every size, which suggests banded difference Jacobians.",
        ],
        ["The grids of 6,400, 10,000 and 22,500 states, and central differences."] if context.quick else [],
        {"dsoa_per_simulation": of(ratios, PER_SIMULATION).max()},
        {
            "stiff": [
                "The counters bear out Ozyurt & Barton's argument: in their setup of the heat equation dSOA "
                f"takes {cost_ratios.spread(of(ratios, cost_ratios.FACTORISATIONS))} of the factorisations "
                f"of differenced adjoints, and {cost_ratios.spread(of(ratios, PER_FDM))} of the operations.",
                f"On the heat equation at one tolerance, in operations: {cost_ratios.in_our_setup(ratios)}.",
            ]
        },
    )
