"""Nandi & Singh (2018), Figures 4c and 6 and Table 5: the cascaded tanks."""

import numpy as np
import pandas as pd

from odesens.estimation.datasets import DATASETS
from odesens.experiments.catalogue import load
from odesens.experiments.catalogue.fits import TANKS_FIT
from odesens.experiments.report.page import Plot
from odesens.experiments.report.tables import Table
from odesens.experiments.studies import convergence, drawing
from odesens.experiments.studies.study import NANDI, Claim, Context, Findings
from odesens.methods.calls import entry

SOURCE = f"{NANDI}, section 8.3 and Table 5"
NAMES = ("p1", "p2", "p3", "p4", "x1(0)", "x2(0)")
PUBLISHED = {
    "published fd 1e-05": (0.038652, 0.020728, 0.021493, 0.062638, 0.256533, 0.252388),
    "published fd 1e-06": (0.042732, 0.027374, 0.022253, 0.054184, 0.253653, 0.252185),
    "published dd": (0.041798, 0.023773, 0.021545, 0.059154, 0.420376, 0.178079),
    "published adjoint": (0.041796, 0.023772, 0.021546, 0.059155, 0.419485, 0.178487),
    "published hybrid": TANKS_FIT,
}


def _determined(table: pd.DataFrame) -> pd.DataFrame:
    """What is left unchanged when the unobserved upper level is rescaled."""
    p1, p2, p3, p4, upper, lower = (table[name] for name in NAMES)
    columns = {"p1 p4": p1 * p4, "p2 p4^2": p2 * p4**2, "p3": p3, "x1(0) p4^2": upper * p4**2, "x2(0)": lower}
    return pd.DataFrame({"method": table["method"], **columns})


def run(context: Context) -> Findings:
    case = load("two_tanks", context.data)
    wanted = convergence.searches(context, "two_tanks", case.start, (1e-5, 1e-6, 1e-7))
    fits = convergence.descend(context, {"two_tanks": case}, wanted)
    best = np.array(convergence.hybrid_fit(fits)["p"])

    def cost(levels: tuple[float, ...]) -> float:
        p = np.array([*levels[:4], *np.sqrt(levels[4:])])
        return float(entry.value(case.problem, p, **convergence.SOLVER).value)

    paper = pd.DataFrame([[k, *p, cost(p)] for k, p in PUBLISHED.items()], columns=["method", *NAMES, "J"])
    ours = convergence.parameters(fits, NAMES)
    ours[list(NAMES[4:])] **= 2
    table = pd.concat([paper, ours], ignore_index=True)
    determined = _determined(table).set_index("method")
    gap = (determined.loc["hybrid"] / determined.loc["published hybrid"] - 1).abs().max()
    hessian = entry.hessian(case.problem, best, method="hybrid", **convergence.SOLVER).hessian
    curvatures = np.abs(np.linalg.eigvalsh(hessian / np.sqrt(np.outer(np.diag(hessian), np.diag(hessian)))))
    rank = int((curvatures > 1e-7 * curvatures.max()).sum())
    arrived = fits["J"] <= cost(TANKS_FIT)

    figure, (descent, course) = drawing.panels(["Figure 6", "Figure 4c"], height=2.7)
    convergence.draw_histories(descent, fits)
    seen = convergence.observations(case)
    course.plot(seen.times, seen.data, ".", color="black", markersize=1.5, label="observed")
    course.plot(
        seen.times, convergence.response(case, list(best), seen.times), **drawing.line("hybrid", marker="")
    )
    course.set(xlabel="Time (s)", ylabel="Level of the lower tank")
    formats = dict.fromkeys([*NAMES, "J"], ".6f") | {"iterations": ".0f"}
    return Findings(
        "Fitting the two tanks (Nandi & Singh, Figures 4c and 6, Table 5)",
        "Do exact Hessians reach the published fit of 501 measured levels, and is that fit unique?",
        convergence.histories(fits),
        [
            convergence.reached(
                "Exact derivatives reach the cost of Table 5, or a lower one.", fits, arrived, SOURCE
            ),
            convergence.step_matters(fits, arrived, SOURCE),
            Claim("The data identify the six unknowns.", rank == len(NAMES), f"the Hessian has rank {rank}"),
            Claim(
                "What the data determine agrees with Table 5, to 2%.",
                bool(gap <= 0.02),
                f"at most {gap:.1%}",
                SOURCE,
            ),
        ],
        {
            "table-5": Table(table, "Table 5, with J evaluated by us at the published parameters.", formats),
            "determined": Table(
                determined.reset_index(),
                "The combinations that the data determine.",
                dict.fromkeys(determined, ".5g"),
            ),
        },
        [
            Plot(
                drawing.finish(figure, 4),
                "tanks",
                "Convergence, and the hybrid method's fit through the data.",
            )
        ],
        [
            *convergence.READINGS,
            "The paper gives no start; ours is 0.05 for p1 to p4 and 0.5 for z(0). Table 5's last two rows "
            "are read as the levels x(0), not their roots. The input is held between samples.",
            f"Data: {DATASETS['tanks'].credit}",
        ],
        [convergence.QUICK_OMITS] if context.quick else [],
        {"J": fits["J"].min()},
    )
