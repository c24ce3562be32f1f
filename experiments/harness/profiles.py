"""Performance profiles (Dolan & More 2002): several comparisons in one figure.

A method's ratio on a problem is its time to an error, over the shortest time of any method there; it is
infinite if the method never gets there. Its profile at tau is the share of the problems with a ratio <= tau.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from odesens.core.errors import InputError
from odesens.experiments.harness import figures
from odesens.experiments.harness.comparison import Comparison
from odesens.experiments.harness.figures import SERIES, short
from odesens.experiments.harness.verdicts import noise_floor, quickest
from odesens.experiments.report.files import PathLike, claim_folder, write_atomically
from odesens.experiments.report.page import Block, Bullets, Heading, Link, Page, Plot
from odesens.experiments.report.style import looks, paper_style, save_figure
from odesens.experiments.report.tables import Table, write_csv

TARGET = 1e-6
FILES = ("profile.csv", "profile.tex", "profile.png", "profile.pdf", "index.html")
_RATIOS = ["ratio", "ratio_low", "ratio_high"]
_TYPES = dict.fromkeys(["seconds", *_RATIOS], float) | {"level": bool}


def ratios(comparisons: Mapping[str, Comparison], target: float = TARGET) -> pd.DataFrame:
    """A row for each series on each problem whose reference resolves `target`.

    A series that a problem's comparison lacks has failed on it. `level` says that it cannot be told from
    the quickest, and the ratio's bounds come from the intervals of the two times.
    """
    usable = {
        name: one for name, one in comparisons.items() if (one.reference.uncertainty or np.inf) <= target
    }
    every = pd.concat([one.table for one in comparisons.values()])[[*SERIES, "family"]].drop_duplicates(
        SERIES
    )
    parts = []
    for name, one in usable.items():
        runs = quickest(one.table, target, noise_floor(one.about))
        best, first = runs.head(1).max(numeric_only=True), np.arange(len(runs)) == 0
        runs = runs.assign(
            ratio=runs["seconds"] / best["seconds"],
            ratio_low=np.maximum(runs["seconds_low"] / best["seconds_high"], 1.0),
            ratio_high=np.where(first, 1.0, runs["seconds_high"] / best["seconds_low"]),
        )
        rows = every.merge(runs[[*SERIES, *_TYPES]], on=SERIES, how="left")
        rows = rows.assign(problem=name, level=rows["level"].eq(True))
        parts.append(rows.fillna(dict.fromkeys(_RATIOS, np.inf)))
    columns = ["problem", *SERIES, "family", *_TYPES]
    return (pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=columns))[columns].astype(
        _TYPES
    )


def standings(rows: pd.DataFrame) -> pd.DataFrame:
    """For each series, the problems that it solved and led, and its median ratio on those it solved."""
    solved = rows["ratio"].where(np.isfinite(rows["ratio"]))
    alone = rows["level"] & (rows.groupby("problem")["level"].transform("sum") == 1)
    groups = rows.assign(solved=solved, alone=alone, tied=rows["level"] & ~alone).groupby(SERIES, sort=False)
    columns = {
        "solved": ("solved", "count"),
        "fastest": ("alone", "sum"),
        "tied for fastest": ("tied", "sum"),
        "median ratio": ("solved", "median"),
    }
    return groups.agg(**columns).reset_index()


@paper_style()
def draw(rows: pd.DataFrame, target: float = TARGET) -> Figure:
    """The profiles, each in a band from the bounds of its ratios."""
    if rows.empty:
        return figures.blank(f"No reference resolves an error of {short(target)}.")
    look, titles = looks(rows["method"]), figures.panel_titles(rows)
    names = list(titles.unique())
    figure, panels = figures.panels(
        names, f"Time to an error of {short(target)} / shortest", "Share of problems"
    )
    every = rows[_RATIOS].to_numpy().ravel()
    end = max(1.3 * every[np.isfinite(every)].max(initial=1.0), 3.0)
    taus = np.unique([1.0, end, *every[np.isfinite(every)]])
    for (method, _, control), own in rows.groupby(SERIES, sort=False):
        axes, style = panels[names.index(titles[own.index[0]])], figures.style(*look[method], control)
        share, most, least = ((own[name].to_numpy()[:, None] <= taus).mean(axis=0) for name in _RATIOS)
        marked: Any = np.isin(taus, own["ratio"]).tolist()
        axes.fill_between(taus, least, most, step="post", color=style["color"], alpha=0.15, linewidth=0)
        axes.step(taus, share, where="post", markevery=marked, clip_on=False, **style)
        axes.set(yscale="linear", xlim=(1.0, end), ylim=(0.0, 1.04))
    handles: list[Line2D] = figures.keys(rows, look)
    figures.finish(figure, handles)
    return figure


def save_profiles(comparisons: Mapping[str, Comparison], folder: PathLike, target: float = TARGET) -> Path:
    """Write the profiles of comparisons, by name, at the error `target`. Returns the path of index.html.

    The page links to NAME/report.html for each comparison that is saved there.
    """
    if not comparisons or not 0 < target < 1:
        raise InputError("profiles need at least one comparison, and a target error between 0 and 1")
    out, rows = claim_folder(folder, FILES), ratios(comparisons, target)
    figure, count = draw(rows, target), rows["problem"].nunique()
    caption = f"Of {count} problems, those solved to an error of {short(target)}. Ties are within the noise."
    table = Table(standings(rows), caption, {"median ratio": ".2f"})
    write_csv(rows, out / "profile.csv")
    write_atomically(out / "profile.tex", table.latex())
    save_figure(figure, out, "profile")

    def remark(name: str, one: Comparison) -> str:
        if name not in set(rows["problem"]):
            return f"{name}: left out, since no reference resolves an error of {short(target)}."
        floor = f"{noise_floor(one.about):.1%}" if one.about.get("noise") else "not measured"
        return f"{name}: {one.about['quantity']}; noise floor {floor}."

    blocks: list[Block] = [
        Plot(
            figure,
            "profile",
            "The share of the problems that each method solves within a factor of the shortest time; upper "
            "left is better. A band spans the intervals of the times. A method that was not run has failed.",
        ),
        table,
        Heading("Problems"),
        Bullets([remark(name, one) for name, one in comparisons.items()]),
        *(Link(name, f"{name}/report.html") for name in comparisons if (out / name / "report.html").exists()),
    ]
    return write_atomically(out / "index.html", Page("Performance profiles", blocks).html())
