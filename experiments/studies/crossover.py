"""Where adjoint gradients overtake forward ones. Unjhawala et al. (2023) quote about 100 unknowns."""

import numpy as np
import pandas as pd

from odesens.experiments.catalogue import Case, brusselator, neural_ode, van_der_pol
from odesens.experiments.report.page import Plot
from odesens.experiments.report.tables import Table
from odesens.experiments.studies import drawing, sweeps
from odesens.experiments.studies.study import Claim, Context, Findings
from odesens.experiments.studies.sweeps import Sweep

PUBLISHED = 100
NEAR = 3.0
PAIRS = (("discrete-forward", "discrete-adjoint"), ("dd", "adjoint"), ("discrete-forward", "adjoint"))
FAMILIES = {
    "chebyshev": "Control (dopri5)",
    "neural_ode": "Neural ODE (dopri5)",
    "local_brusselator": "Brusselator (BDF)",
}


def plan(context: Context) -> tuple[list[Sweep], dict[str, Case]]:
    terms = (1, 10) if context.quick else (1, 3, 10)
    cases = {f"chebyshev_{count}": van_der_pol(count, "chebyshev") for count in terms}
    if not context.quick:
        cases |= {f"neural_ode_{width}": neural_ode(width) for width in (1, 8, 64)}
        cases |= {f"local_brusselator_{size}": brusselator(size, local=True) for size in (2, 4, 7)}
    methods = (
        "discrete-forward",
        "discrete-adjoint",
        "adjoint",
        *(("dd",) if context.effort == "exhaustive" else ()),
        "auto",
    )
    return [
        Sweep(name, methods, "bdf" if "brusselator" in name else "dopri5", "gradient") for name in cases
    ], cases


def crossing(forward: pd.Series, adjoint: pd.Series) -> float:
    """The size from which the adjoint stays ahead: 0 if it always is, infinite if it is not by the end."""
    lead = np.log(forward / adjoint).replace([np.inf, -np.inf], np.nan).dropna().sort_index()
    if lead.empty:
        return np.nan
    behind = np.flatnonzero(lead <= 0)
    if not behind.size:
        return 0.0
    around = lead.iloc[behind[-1] : behind[-1] + 2]
    return np.inf if len(around) < 2 else float(np.exp(np.interp(0, around, np.log(around.index))))


def _describe(size: float, sizes: pd.Index) -> str:
    words = {0.0: f"below {sizes.min()}", np.inf: f"above {sizes.max()}"}
    return "not measured" if np.isnan(size) else words.get(size, f"{size:.0f}")


def run(context: Context) -> Findings:
    planned, cases = plan(context)
    results = sweeps.run_sweeps(context, planned, cases)
    times, flops = sweeps.costs_to_target(results), sweeps.costs_to_target(results, "flops")
    sizes = pd.Series({name: case.p.size + np.size(case.problem.x0) for name, case in cases.items()})
    members = {title: times.index[times.index.str.startswith(family)] for family, title in FAMILIES.items()}
    families = {title: names for title, names in members.items() if len(names)}

    figure, axes_list = drawing.panels([*families, *[""] * len(families)], len(families))
    rows = []
    for index, (title, names) in enumerate(families.items()):
        counted, timed = (one.loc[names].set_axis(sizes[names]) for one in (flops, 1e3 * times))
        parts = zip(
            axes_list[index :: len(families)], (counted, timed), ("Operations", "Time (ms)"), strict=True
        )
        for axes, costs, label in parts:
            for method in costs:
                axes.plot(costs[method].replace(np.inf, np.nan), **drawing.line(method))
            axes.axvline(PUBLISHED, label="published crossover", **drawing.GUIDE)
            axes.set(xscale="log", yscale="log", xlabel="Parameters + states", ylabel=label)
        for forward, adjoint in (pair for pair in PAIRS if pair[0] in counted):
            at = [crossing(costs[forward], costs[adjoint]) for costs in (counted, timed)]
            rows.append([title, forward, adjoint, *(_describe(one, counted.index) for one in at), at[0]])
    found = pd.DataFrame(rows, columns=["family", "forward", "adjoint", "in operations", "in time", "size"])

    def near(statement: str, adjoint: str, *source: str) -> Claim:
        pairs = found[(found["forward"] == "discrete-forward") & (found["adjoint"] == adjoint)]
        held = bool(pairs["size"].between(PUBLISHED / NEAR, PUBLISHED * NEAR).all())
        evidence = "; ".join(f"{row['family']}: {row['in operations']}" for _, row in pairs.iterrows())
        return Claim(statement, None if pairs["size"].isna().any() else held, evidence, *source)

    def with_sizes(costs: pd.DataFrame, scale: float, unit: str) -> Table:
        frame = sweeps.shown(costs, scale)
        frame.insert(1, "parameters + states", sizes[costs.index].to_numpy())
        return Table(frame, f"{unit} to an error of {sweeps.TARGET:g} in the gradient.")

    claims = [
        near(
            "The continuous adjoint overtakes forward differentiation near 100 parameters and states.",
            "adjoint",
            "Unjhawala et al. (2023), section 5",
            "The figure that they quote is from times of another code. In operations, each tangent costs "
            "about one more solve, so an adjoint is ahead after a few.",
        ),
        near("The discrete adjoint does so near 100 too.", "discrete-adjoint"),
    ]
    return Findings(
        "Forward against adjoint gradients as parameters grow",
        "Unjhawala et al. (2023) report that forward differentiation wins below about 100 parameters "
        "and states, and the continuous adjoint above. Where do they cross here?",
        results,
        claims,
        {
            "crossings": Table(
                found.drop(columns="size"), "Parameters plus states from which the adjoint leads."
            ),
            "operations": with_sizes(flops, 1e-6, "Millions of operations"),
            "times": with_sizes(times, 1e3, "Milliseconds"),
        },
        [
            Plot(
                drawing.finish(figure),
                "crossover",
                f"Cost of an error of {sweeps.TARGET:g} as the model grows.",
            )
        ],
        [
            sweeps.READINGS[0],
            f'"Near" is within a factor of {NEAR:g}. A crossover is interpolated between two sizes. '
            "The verdicts rest on operations, since the time of the smallest models is mostly that of "
            "calling them.",
            "The van der Pol oscillator has three states and a growing Chebyshev control. "
            "The neural ODE has two states and a growing hidden layer. The Brusselator has four coefficients "
            "at each node, so its states and parameters grow together.",
        ],
        {"quick": ["Two families, the middle size and dd."], "full": ["The method dd."]}.get(
            context.effort, []
        ),
        answers={
            "choice": [
                "For a gradient, the discrete adjoint takes fewer operations than forward differentiation "
                f"from this many parameters and states. {claims[1].evidence}."
            ]
        },
    )
