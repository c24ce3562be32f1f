"""Where adjoint gradients overtake forward ones. Unjhawala et al. (2023) quote about 100 unknowns."""

import numpy as np
import pandas as pd

from odesens.experiments.catalogue import Case, brusselator, neural_ode
from odesens.experiments.report.page import Plot
from odesens.experiments.report.tables import Table
from odesens.experiments.studies import drawing, noise, sweeps
from odesens.experiments.studies.study import Claim, Context, Findings
from odesens.experiments.studies.sweeps import Sweep

PUBLISHED = 100
NEAR = 3.0
PAIRS = (("discrete-forward", "discrete-adjoint"), ("dd", "adjoint"), ("discrete-forward", "adjoint"))
FAMILIES = {"neural_ode": "Neural ODE (dopri5)", "local_brusselator": "Brusselator (BDF)"}


def plan(context: Context) -> tuple[list[Sweep], dict[str, Case]]:
    cases = {f"neural_ode_{width}": neural_ode(width) for width in ((1, 64) if context.quick else (1, 8, 64))}
    if not context.quick:
        cases |= {f"local_brusselator_{size}": brusselator(size, local=True) for size in (2, 4, 7)}
    methods = (
        "discrete-forward",
        "discrete-adjoint",
        "adjoint",
        *(("dd",) if context.effort == "exhaustive" else ()),
        "auto",
    )
    return [
        Sweep(name, methods, "dopri5" if "neural" in name else "bdf", "gradient") for name in cases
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
    times, (low, high) = sweeps.times_to_target(results), sweeps.bounds_to_target(results)
    sizes = pd.Series({name: case.p.size + np.size(case.problem.x0) for name, case in cases.items()})
    members = {title: times.index[times.index.str.startswith(family)] for family, title in FAMILIES.items()}
    families = {title: names for title, names in members.items() if len(names)}

    figure, axes_list = drawing.panels(list(families), height=2.6)
    rows = []
    for axes, (title, names) in zip(axes_list, families.items(), strict=True):
        seconds, least, most = (one.loc[names].set_axis(sizes[names]) for one in (times, low, high))
        for method in seconds:
            axes.plot(1e3 * seconds[method].replace(np.inf, np.nan), **drawing.line(method))
            below, above = (1e3 * one[method].replace(np.inf, np.nan) for one in (least, most))
            axes.vlines(seconds.index, below, above, drawing.line(method)["color"], linewidth=0.7)
        axes.axvline(PUBLISHED, label="published crossover", **drawing.GUIDE)
        axes.set(xscale="log", yscale="log", xlabel="Parameters + states", ylabel="Time for a gradient (ms)")
        for forward, adjoint in PAIRS:
            if forward in seconds:
                size = crossing(seconds[forward], seconds[adjoint])
                span = crossing(most[forward], least[adjoint]), crossing(least[forward], most[adjoint])
                words = [_describe(one, seconds.index) for one in (size, *span)]
                rows.append([title, forward, adjoint, *words, PUBLISHED, *span])
    columns = ["family", "forward", "adjoint", "crossover", "at least", "at most", "published", "low", "high"]
    found = pd.DataFrame(rows, columns=columns)

    def near(statement: str, adjoint: str) -> Claim:
        pairs = found[(found["forward"] == "discrete-forward") & (found["adjoint"] == adjoint)]
        smallest, largest = PUBLISHED / NEAR, PUBLISHED * NEAR
        held = noise.decide(
            ((pairs["low"] >= smallest) & (pairs["high"] <= largest)).all(),
            ((pairs["high"] >= smallest) & (pairs["low"] <= largest)).all(),
        )
        evidence = "; ".join(f"{row.family}: {row.crossover}" for row in pairs.itertuples())
        return Claim(statement, None if pairs["low"].isna().any() else held, evidence)

    milliseconds = sweeps.in_milliseconds(times)
    milliseconds.insert(1, "parameters + states", sizes[times.index].to_numpy())
    return Findings(
        "Forward against adjoint gradients as parameters grow",
        "Unjhawala et al. (2023) report that forward differentiation wins below about 100 parameters "
        "and states, and the continuous adjoint above. Where do they cross here?",
        results,
        [
            near("The continuous adjoint overtakes forward differentiation near 100.", "adjoint"),
            near("The discrete adjoint does so near 100 too.", "discrete-adjoint"),
        ],
        {
            "crossings": Table(
                found.drop(columns=["low", "high"]),
                "Parameters plus states from which the adjoint is faster.",
            ),
            "times": Table(milliseconds, f"Milliseconds to an error of {sweeps.TARGET:g} in the gradient."),
        },
        [
            Plot(
                drawing.finish(figure),
                "crossover",
                f"Time to an error of {sweeps.TARGET:g} as the model grows.",
            )
        ],
        [
            sweeps.READINGS[0],
            f'"Near" is within a factor of {NEAR:g}. A crossover is interpolated between two sizes.',
            "The neural ODE has two states and a growing hidden layer. The Brusselator has four coefficients "
            "at each node, so its states and parameters grow together.",
        ],
        {"quick": ["The Brusselator, the middle size and dd."], "full": ["The method dd."]}.get(
            context.effort, []
        ),
    )
