"""The cost tables of Ozyurt & Barton (2005): a product against a simulation and against differences."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from odesens.experiments.report.tables import Table
from odesens.experiments.studies import drawing, study
from odesens.experiments.studies.costs import ADJOINTS, OURS, THEIRS, Published
from odesens.experiments.studies.study import Claim

PER_SIMULATION, PER_FDM, PER_CENTRAL, PER_DIRECTION = "/ simulation", "/ FDM", "/ central", "two / one"
FACTORISATIONS = "factorisations / FDM's"
_AXES = {
    PER_SIMULATION: "Product / simulation",
    PER_FDM: "Product / FDM",
    PER_DIRECTION: "Two directions / one",
}
_TIE = 1.01
_ROWS = [(THEIRS, "dsoa"), *((OURS, method) for method in ADJOINTS)]


def ratios(results: pd.DataFrame, published: Mapping[str, Published]) -> pd.DataFrame:
    """For each problem the published row, dSOA in the paper's setup, and both adjoints in ours.

    A ratio is of operations. That of the times is in the column whose name adds ", time".
    """
    rows = []
    for problem, paper in published.items():
        runs = results[results["problem"] == problem].set_index(["setup", "method", "directions"])
        size = runs[["states", "parameters"]].iloc[0].to_dict()
        times = {f"{name}, time": ratio for name, ratio in zip(_AXES, paper[1:], strict=True)}
        rows.append(size | {"setup": THEIRS, "method": drawing.PUBLISHED} | times)
        factorisations = runs.filter(like="_factorisations").sum(axis="columns", min_count=1)
        for setup, method in _ROWS:
            one, fdm = (setup, method, 1), (setup, "forward", 1)
            pairs = {
                PER_SIMULATION: (one, (setup, "simulation", 0)),
                PER_FDM: (one, fdm),
                PER_CENTRAL: (one, (setup, "central", 1)),
                PER_DIRECTION: ((setup, method, 2), one),
            }
            row = size | {"setup": setup, "method": method}
            for name, (top, bottom) in pairs.items():
                for column, cost in ((name, runs["flops"]), (f"{name}, time", runs["seconds"])):
                    row[column] = cost.get(top, np.nan) / cost.get(bottom, np.nan)
            row[FACTORISATIONS] = factorisations[one] / factorisations.get(fdm, np.nan)
            row["replayed"] = runs.loc[one].get("replay_steps", np.nan) / runs.loc[one].get(
                "forward_steps", np.nan
            )
            rows.append(row | {"error": runs["error"][one], "FDM's error": runs["error"].get(fdm, np.nan)})
    return pd.DataFrame(rows, columns=list(rows[1]))


def table(frame: pd.DataFrame, caption: str) -> Table:
    formats = dict.fromkeys(frame.columns[4:], ".2f") | dict.fromkeys(["error", "FDM's error"], ".0e")
    formats |= {PER_SIMULATION: ".1f", f"{PER_SIMULATION}, time": ".1f", "replayed": ".0%"}
    caption += " Ratios are of operations, unless they say time."
    return Table(frame.dropna(axis="columns", how="all"), caption, formats)


def of(frame: pd.DataFrame, column: str, setup: str = THEIRS, method: str = "dsoa") -> pd.Series:
    return frame.loc[(frame["setup"] == setup) & (frame["method"] == method), column]


def spread(values: pd.Series, style: str = ".2f") -> str:
    return " to ".join(dict.fromkeys([format(values.min(), style), format(values.max(), style)]))


def between(
    statement: str,
    frame: pd.DataFrame,
    column: str,
    low: float,
    high: float,
    source: str = study.OURS,
    why: str = "",
) -> Claim:
    """Whether a ratio of dSOA's in the paper's setup lies in a range at every size."""
    values, evidence = of(frame, column), spread(of(frame, column))
    if (timed := f"{column}, time") in frame:
        evidence += f" in operations, {spread(of(frame, timed))} in time"
        if (paper := of(frame, timed, method=drawing.PUBLISHED)).notna().any():
            evidence += f"; published {spread(paper)}"
    evidence = evidence if values.notna().any() else "not run"
    outside = ((values < low / _TIE) | (values > high * _TIE)).any()
    return Claim(
        statement, False if outside else None if values.isna().any() else True, evidence, source, why
    )


def against_differences(frame: pd.DataFrame, place: str) -> list[Claim]:
    """The claims that all three examples share."""
    source = f"{study.OZYURT}, {place}"
    why = "Sharing matrices saves little where evaluating the model costs more than its solves."
    return [
        between(
            "dSOA costs no more than a forward difference of adjoint gradients.",
            frame,
            PER_FDM,
            0,
            1,
            source,
            why,
        ),
        between("It is cheaper than a central difference.", frame, PER_CENTRAL, 0, 1),
        between(
            "Its two passes share their matrices with the second order: about half the factorisations of "
            "FDM.",
            frame,
            FACTORISATIONS,
            0,
            0.6,
            f"{study.OZYURT}, section 3",
        ),
    ]


def in_our_setup(frame: pd.DataFrame) -> str:
    """What both adjoints cost, and how wrong they are, with the library's defaults."""
    return "; ".join(
        f"{method} {spread(of(frame, PER_SIMULATION, OURS, method), '.1f')} simulations, with errors up to "
        f"{of(frame, 'error', OURS, method).max():.0e}"
        for method in ADJOINTS
    )


def draw(parts: Sequence[tuple[str, pd.DataFrame, str]], size: str) -> Figure:
    """A panel for each (title, ratios, column), against the number of "states" or "parameters"."""
    figure, axes_list = drawing.panels([title for title, _, _ in parts])
    for axes, (_, frame, column) in zip(axes_list, parts, strict=True):
        for (setup, method), rows in frame.sort_values(size, kind="stable").groupby(
            ["setup", "method"], sort=False
        ):
            style, values = drawing.line(method), rows[column]
            if method == drawing.PUBLISHED:
                style["label"], values = "published (time)", rows[f"{column}, time"]
            elif setup == OURS:
                style |= {
                    "label": f"{style['label']}, our setup",
                    "linestyle": ":",
                    "markerfacecolor": "white",
                }
            if values.notna().any():
                axes.plot(rows[size], values, **style)
        axes.set(xscale="log", xlabel=size.capitalize(), ylabel=_AXES[column])
        if column == PER_SIMULATION:
            axes.axhspan(2, 4, label="expected range", **drawing.TARGET_BAND)
        else:
            axes.axhline(1 if column == PER_FDM else 2, **drawing.GUIDE)
        if frame[column].max() > 15:
            axes.set_yscale("log")
        else:
            axes.set_ylim(0, 1.08 * axes.get_ylim()[1])
    return drawing.finish(figure, 3)
