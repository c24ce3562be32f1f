"""Ozyurt & Barton (2005), Table 4.5: sterilisation of canned food."""

from odesens.experiments.report.page import Plot
from odesens.experiments.studies import cost_ratios, costs
from odesens.experiments.studies.cost_ratios import PER_FDM, PER_SIMULATION, between, of
from odesens.experiments.studies.costs import Published
from odesens.experiments.studies.study import OZYURT, Context, Findings

SOURCE = f"{OZYURT}, section 4.3 and Table 4.5"
WHY = (
    "What dSOA saves is Jacobians and factorisations. Ours are coloured and sparse, so they are less of the "
    "cost than in the paper's code, and the model's second derivatives are more."
)
TABLE = {
    "canned_food_5x5_100": Published(3.85, 2.2, 0.51),
    "canned_food_5x5_500": Published(17.60, 3.5, 0.48),
    "canned_food_10x10_100": Published(73.92, 2.2, 0.53),
    "canned_food_10x10_500": Published(333.60, 2.6, 0.54),
    "canned_food_20x20_100": Published(1273.40, 2.4, 0.50),
}


def run(context: Context) -> Findings:
    published = dict(list(TABLE.items())[: 1 if context.quick else None])
    results = costs.measure_costs(context, published, costs.Settings(1e-7, 1e-12))
    ratios = cost_ratios.ratios(results, published)
    figure = cost_ratios.draw([("", ratios, PER_SIMULATION), ("", ratios, PER_FDM)], "parameters")
    return Findings(
        "Canned food (Ozyurt & Barton, Table 4.5)",
        "What does one Hessian-vector product cost when parameters come from both the grid and the control?",
        results,
        [
            between(
                "dSOA costs at most 4 simulations at every size.", ratios, PER_SIMULATION, 0, 4, SOURCE, WHY
            ),
            *cost_ratios.against_differences(ratios, "Table 4.5"),
            between("dSOA needs no more than 55% of the cost of FDM.", ratios, PER_FDM, 0, 0.55, SOURCE, WHY),
        ],
        {"table-4-5": cost_ratios.table(ratios, "Table 4.5: cost of a product for canned food.")},
        [
            Plot(
                figure,
                "canned-food",
                "Cost of one product for the rows of Table 4.5, by number of parameters.",
            )
        ],
        [
            *costs.READINGS,
            "Errors are against a reference at a thousandth of the tolerances, on which a discrete and a "
            "continuous method agree and which differences of J confirm. results.csv has its uncertainty.",
            "The paper's counts fit 100 or 500 control knots plus every initial value. The knots come first, "
            "so the direction picks the first knot.",
            "The paper's one-sided stencils are used on the axis and the mid-plane only, where they are "
            "consistent. The temperature state of a surface node is its offset from the retort.",
            "Table 4.4 seems to swap the initial amounts: ours are 1e8 spores and a nutrient fraction of 1. "
            "J weights each node by the volume of its cell.",
        ],
        ["Every row but the first, and central differences."] if context.quick else [],
        {"dsoa_per_simulation": of(ratios, PER_SIMULATION).max()},
        {"stiff": [f"On canned food at one tolerance, in operations: {cost_ratios.in_our_setup(ratios)}."]},
    )
