"""Nandi & Singh (2018), Figures 4b and 5 and Table 4: the light curves of three supernovae."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from odesens.estimation.datasets import DATASETS
from odesens.experiments.catalogue import Case, load
from odesens.experiments.catalogue.fits import SUPERNOVA_FITS
from odesens.experiments.harness.keys import model_key
from odesens.experiments.harness.runner import Question
from odesens.experiments.report.page import Plot
from odesens.experiments.report.tables import Table
from odesens.experiments.studies import convergence, drawing
from odesens.experiments.studies.study import NANDI, Claim, Context, Findings, Record

SOURCE = f"{NANDI}, section 8.2 and Table 4"
NAMES = ("p1", "p2", "p3", "p4", "p5", "p6")
# J and R^2 of Table 4's Hybrid column, and the difference steps that converged there.
PUBLISHED = {
    "sn1999dq": (0.023091, 0.998692, "1e-5; 1e-6 and 1e-7 stop at J = 0.029"),
    "sn1998aq": (0.031963, 0.999144, "1e-6"),
    "sn1990N": (0.104935, 0.995074, "1e-5 and 1e-6"),
}
NEARER_STARTS = {"sn1990N": (10.0, 2.0, 15.0, 1.0, 10.0, 5.0)}


def _table(name: str, case: Case, fits: pd.DataFrame) -> Table:
    y = np.asarray(convergence.observations(case).data)
    variation = np.sum((1 - np.average(y, weights=y**-2) / y) ** 2)
    ours = convergence.parameters(fits, NAMES).assign(R2=1 - fits["J"] / variation)
    cost, explained, steps = PUBLISHED[name]
    paper = ["published hybrid", *SUPERNOVA_FITS[name], cost, np.nan, explained]
    rows = pd.concat([pd.DataFrame([paper], columns=ours.columns), ours], ignore_index=True)
    formats = dict.fromkeys(NAMES, ".5g") | {"J": ".6f", "R2": ".6f", "iterations": ".0f"}
    return Table(rows, f"Table 4, SN {name[2:]}. In the paper, differences converge with {steps}.", formats)


def _draw_light_curve(axes: Axes, case: Case, p: list[float]) -> None:
    seen = convergence.observations(case)
    times = np.linspace(np.min(seen.times), np.max(seen.times), 300)
    axes.plot(seen.times, seen.data, ".", color="black", markersize=3, label="observed")
    axes.plot(times, convergence.response(case, p, times), **drawing.line("hybrid", marker="", zorder=1))
    axes.set(yscale="log", xlabel="Days", ylabel="Luminosity")


def _hessian_errors(case: Case, item: tuple[str, str]) -> Record:
    """Against dd, which has no backward quadrature."""
    question = Question(case.problem, case.start, "hessian", None, {})
    reference = question.answer(question.ask(convergence.SOLVER | {"method": "dd", "rtol": 1e-12}))
    row: Record = {"method": item[1]}
    for control in ("state", "derivative"):
        found = question.ask(convergence.SOLVER | {"method": item[1], "control": control})
        row[control] = question.error(question.answer(found), reference)
    return row


def run(context: Context) -> Findings:
    cases = {name: load(name, context.data) for name in list(PUBLISHED)[: 1 if context.quick else None]}
    wanted, probes = [], []
    for name, case in cases.items():
        wanted += convergence.searches(context, name, NEARER_STARTS.get(name, case.start), (1e-5, 1e-6, 1e-7))
        probes.append(convergence.Search(name, tuple(np.asarray(case.start).tolist()), "hybrid"))
    everything = convergence.descend(context, cases, list(dict.fromkeys(wanted + probes)))
    arrived = everything["J"] <= 1.0001 * everything["problem"].map(lambda name: PUBLISHED[name][0])
    keys = list(zip(everything["problem"], everything["start"], everything["method"], strict=True))
    fits = everything[[key in {search[:3] for search in wanted} for key in keys]]
    from_paper = everything[[key in {search[:3] for search in probes} for key in keys]]

    titles = [f"SN {name[2:]}" for name in cases]
    figure, axes = drawing.panels(titles + [""] * len(cases), max(len(cases), 2))
    star = list(cases)[:2][-1]
    first, methods = cases[star], ("hybrid", "adjoint")[: 2 - context.quick]
    model, items = model_key(first.problem, first.p), [[("controls", method)] for method in methods]
    errors = pd.DataFrame(
        context.compute(partial(_hessian_errors, first), items, key=lambda one: (model, one))
    )
    worst, caption = errors.max(), f"Error of the Hessian at the start for SN {star[2:]}, by error control."
    tables = {"controls": Table(errors.drop(columns="worker"), caption, dict.fromkeys(errors, ".0e"))}
    for index, (name, case) in enumerate(cases.items()):
        rows = fits[fits["problem"] == name]
        convergence.draw_histories(axes[index], rows)
        _draw_light_curve(axes[len(cases) + index], case, convergence.hybrid_fit(rows)["p"])
        tables[f"table-4-{name}"] = _table(name, case, rows)
    return Findings(
        "Fitting three supernovae (Nandi & Singh, Figures 4b and 5, Table 4)",
        "Do exact Hessians reach the published fits of measured light curves, where differences may not?",
        convergence.histories(fits),
        [
            convergence.reached(
                "Exact derivatives reach the published cost, or a lower one.", fits, arrived, SOURCE
            ),
            Claim(
                "Exact derivatives reach that cost from the paper's own starts.",
                bool(arrived[from_paper.index].all()),
                "; ".join(f"{row.problem}: J = {row.J:.6f}" for row in from_paper.itertuples()),
                SOURCE,
                convergence.OPTIMISER,
            ),
            convergence.step_matters(fits, arrived[fits.index], SOURCE),
            Claim(
                "With the default error control their Hessians are right to 1e-4.",
                bool(worst["derivative"] <= 1e-4),
                f"off by {worst['derivative']:.0e}; with control of the state alone, by {worst['state']:.0e}",
            ),
        ],
        tables,
        [
            Plot(
                drawing.finish(figure, 4),
                "supernovae",
                "Convergence (Figure 5) and the fitted curves (Figure 4b).",
            )
        ],
        [
            *convergence.READINGS,
            "Luminosities on one date are averaged, time runs from a fixed origin for each supernova, and R2 "
            "is weighted like the residuals. The onset p1 is a breakpoint.",
            f"The figure and table of SN 1990N start from {NEARER_STARTS['sn1990N']}, not the paper's 5 in "
            "every entry; the second claim tries that too.",
            *(f"Data for {name}: {DATASETS[name].credit}" for name in cases),
        ],
        [convergence.QUICK_OMITS, "SN 1998aq and SN 1990N."] if context.quick else [],
        {name: fits.loc[fits["problem"] == name, "J"].min() for name in cases},
    )
