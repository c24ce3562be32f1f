"""The figures of a comparison. Up to four panels fit one column of a journal; more take both."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import LogFormatterSciNotation, LogLocator, NullFormatter

from odesens.experiments.harness.reference import Reference
from odesens.experiments.report.escape import mathtext
from odesens.experiments.report.style import COLUMN_WIDTH, Look, in_words, looks, new_figure, paper_style

SERIES = ["method", "integrator", "control"]
_FLOOR = 1e-16  # where an error of zero is drawn
_DASHES = {"derivative": "-", "state": (0, (2.5, 1.2)), "discrete": (0, (1, 1.5))}
_UNRESOLVED: dict[str, Any] = {"color": "0.5", "alpha": 0.13, "linewidth": 0, "zorder": 0}
_ERROR = "Relative error"
_TIME = ("milliseconds", "Run time (ms)")
_MOST_CURVES = 5
_FAMILIES = {"discrete": "discrete methods", "continuous": "continuous methods", "difference": "differences"}

Looks = Mapping[str, Look]


def short(number: float) -> str:
    """A tolerance or a step as people write it, such as 1e-4 or 2.5e-7."""
    return np.format_float_scientific(number, precision=3, trim="-", exp_digits=1)


def _measured(table: pd.DataFrame) -> pd.DataFrame:
    rows = table[table["error"].notna()]
    return rows.assign(error=rows["error"].clip(lower=_FLOOR))


def _tuned(table: pd.DataFrame) -> pd.DataFrame:
    """One run for each series and tolerance: for a difference method, that with its best step."""
    rows = _measured(table)
    return rows.loc[rows.groupby([*SERIES, "rtol"], sort=False)["error"].idxmin()]


def _counted(table: pd.DataFrame) -> pd.DataFrame:
    rows = _tuned(table)
    rows = rows.assign(work=rows.filter(regex="_rhs$").sum(axis=1).astype(float))
    return rows[rows["work"] > 0]


def _with(column: str, unit: float, table: pd.DataFrame) -> pd.DataFrame:
    """The tuned runs that have this column, with its value in `unit`s as their `amount`."""
    rows = _tuned(table)
    rows = rows.assign(amount=rows[column].astype(float) / unit)
    return rows[rows["amount"] > 0]


def _stepped(table: pd.DataFrame) -> pd.DataFrame:
    return _measured(table).dropna(subset="step")


def panel_titles(rows: pd.DataFrame) -> pd.Series:
    """Each row's panel: its integrator's, or if that is crowded, its family's. Libraries share one."""
    home = rows["integrator"].map(in_words).mask(rows["family"] == "library", "Other libraries")
    curves = rows[SERIES].agg(" ".join, axis=1).groupby(home).transform("nunique")
    family = rows["family"].map(lambda name: _FAMILIES.get(name, "other methods"))
    return home.mask((curves > _MOST_CURVES) & (rows["family"] != "library"), home + ", " + family)


def panels(titles: list[str], xlabel: str, ylabel: str) -> tuple[Figure, list[Axes]]:
    """Logarithmic panels with the same limits."""
    columns = 1 if len(titles) <= 4 else 2 if len(titles) <= 6 else 3
    rows = -(-len(titles) // columns)
    size = {"width": COLUMN_WIDTH * min(columns, 2), "height": 0.4 + (2.2 if rows == 1 else 1.65) * rows}
    figure, grid = new_figure(rows, columns, sharex=True, sharey=True, **size)
    for index, (axes, title) in enumerate(zip(grid.flat, titles, strict=False)):
        lowest = index >= len(titles) - columns
        axes.set(xscale="log", yscale="log", title=mathtext(title))
        axes.set(xlabel=xlabel * lowest, ylabel=ylabel * (index % columns == 0))
        axes.tick_params(labelbottom=lowest)
    for spare in grid.flat[len(titles) :]:
        spare.remove()
    return figure, list(grid.flat[: len(titles)])


def finish(figure: Figure, handles: list[Any]) -> None:
    """Choose ticks that can be read, and make room for one legend under the panels."""
    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        if axis.get_scale() != "log":
            continue
        if (decades := np.ptp(np.log10(axis.get_view_interval()))) > 2.2:
            axis.set_major_locator(LogLocator(numticks=6))
        else:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades > 0.7 else (1, 1.5, 2, 3, 5, 7)))
            low, high = axis.get_view_interval()
            powers = LogFormatterSciNotation(minor_thresholds=(np.inf, np.inf))
            axis.set_major_formatter("{x:g}" if low > 1e-4 and high < 1e5 else powers)
        axis.set_minor_formatter(NullFormatter())
    labels = [handle.get_label() for handle in handles]
    columns = max(1, int(figure.get_figwidth() / (0.5 + 0.052 * max(map(len, labels)))))
    layout = {"ncols": min(columns, len(labels)), "columnspacing": 1.0, "handlelength": 2.6, "fontsize": 7}
    figure.legend(handles, labels, loc="outside lower center", **layout)
    figure.set_figheight(figure.get_figheight() + 0.1 + 0.15 * -(-len(labels) // columns))


def _unresolved(figure: Figure, reference: Reference, error_axis: str) -> list[Any]:
    """Shade the errors that the reference cannot resolve. Returns the legend's entry, if there are any."""
    low, high = getattr(figure.axes[0], f"get_{error_axis}lim")()
    edge = reference.uncertainty or 0.0
    if reference.kind != "confirmed" or edge <= low:
        return []
    for axes in figure.axes:
        (axes.axvspan if error_axis == "x" else axes.axhspan)(low, edge, **_UNRESOLVED)
        axes.set(**{f"{error_axis}lim": (low, high)})
    return [Patch(label="not resolved", **_UNRESOLVED)]


def blank(reason: str) -> Figure:
    figure = Figure(figsize=(COLUMN_WIDTH, 1.0))
    figure.text(0.5, 0.5, reason, ha="center")
    return figure


def _line(axes: Axes, rows: pd.DataFrame, x: str, y: str, **style: Any) -> None:
    axes.plot(rows[x], rows[y], **style)


def style(colour: Any, marker: str | None, kind: str = "derivative") -> dict[str, Any]:
    """Filled markers on a solid line for the default control; hollow ones on a broken line otherwise."""
    face = colour if kind == "derivative" else "white"
    marks = {"marker": marker, "markerfacecolor": face, "markeredgecolor": colour, "markeredgewidth": 0.9}
    return {"color": colour, "linestyle": _DASHES[kind], "linewidth": 1.2, "markersize": 3.8, **marks}


def keys(rows: pd.DataFrame, look: Looks) -> list[Line2D]:
    """The legend's entries for the methods and controls of these rows."""
    names = rows["method"].unique()
    handles = [Line2D([], [], label=mathtext(in_words(name)), **style(*look[name])) for name in names]
    if (rows["control"] == "state").any():
        handles.append(Line2D([], [], label="state-only control", **style("0.25", "o", "state")))
    return handles


def _by_method(
    rows: pd.DataFrame,
    look: Looks,
    reference: Reference,
    x: tuple[str, str],
    y: tuple[str, str],
    discrete: bool = False,
) -> Figure:
    """A line for each series, with bars for the intervals of its times."""
    rows = rows.assign(milliseconds=1e3 * rows["seconds"], panel=panel_titles(rows))
    titles = list(rows["panel"].unique())
    figure, grid = panels(titles, x[1], y[1])
    for (method, _, control), line in rows.groupby(SERIES, sort=False):
        axes, line = grid[titles.index(line["panel"].iloc[0])], line.sort_values("rtol")
        _line(axes, line, x[0], y[0], **style(*look[method], control))
        low, high = 1e3 * line[["seconds_low", "seconds_high"]].to_numpy().T
        if y[0] == "milliseconds":
            axes.vlines(line[x[0]], low, high, look[method].colour, linewidth=0.8)
        elif x[0] == "milliseconds":
            axes.hlines(line[y[0]], low, high, look[method].colour, linewidth=0.8)
        if discrete and control == rows["control"].iloc[0] and line["discrete_error"].notna().any():
            line = line.assign(error=line["discrete_error"].clip(lower=_FLOOR))
            _line(axes, line, x[0], y[0], **style(*look[method], "discrete"))
    handles = keys(rows, look)
    if discrete and rows["discrete_error"].notna().any():
        handles.append(Line2D([], [], label="vs discrete functional", **style("0.25", "o", "discrete")))
    if "error" in (x[0], y[0]):
        handles += _unresolved(figure, reference, "x" if x[0] == "error" else "y")
    finish(figure, handles)
    return figure


def _difference_steps(rows: pd.DataFrame, _: Looks, reference: Reference) -> Figure:
    rtols = sorted(rows["rtol"].unique(), reverse=True)
    colours = sns.color_palette("mako_r", len(rtols))
    styles = {rtol: style(colours[i], "os^Dv"[i % 5]) for i, rtol in enumerate(rtols)}
    groups = rows.groupby(["method", "integrator"], sort=False)
    figure, grid = panels([", ".join(map(in_words, names)) for names, _ in groups], "Difference step", _ERROR)
    for axes, (_, group) in zip(grid, groups, strict=True):
        for rtol, line in group.groupby("rtol"):
            _line(axes, line.sort_values("step"), "step", "error", **styles[rtol])
    handles = [Line2D([], [], label=f"rtol {short(r)}", **styles[r]) for r in rtols]
    finish(figure, handles + _unresolved(figure, reference, "y"))
    return figure


class _Kind(NamedTuple):
    select: Callable[[pd.DataFrame], pd.DataFrame]
    draw: Callable[[pd.DataFrame, Looks, Reference], Figure]
    caption: str


FIGURES = {
    "work-precision": _Kind(
        _tuned,
        partial(_by_method, x=("error", _ERROR), y=_TIME),
        "Run time, without compilation, against error; a point for each tolerance, and lower left is better. "
        "Bars are 95% intervals. A difference method is shown at its best step, which only the reference can "
        "reveal.",
    ),
    "work-flops": _Kind(
        partial(_with, "flops", 1),
        partial(_by_method, x=("error", _ERROR), y=("amount", "Operations")),
        "Floating-point operations executed, linear algebra included, against error. A special function "
        "counts as one. The counts do not depend on the machine.",
    ),
    "work-counts": _Kind(
        _counted,
        partial(_by_method, x=("error", _ERROR), y=("work", "Right-hand sides")),
        "Evaluations of the model and of its sensitivity or adjoint equations, against error. The counts do "
        "not depend on the machine, but an "
        "evaluation for many directions at once counts as one.",
    ),
    "memory-time": _Kind(
        partial(_with, "peak_bytes", 2**20),
        partial(_by_method, x=_TIME, y=("amount", "Memory (MiB)")),
        "The memory that a call holds against its run time, with a point for each tolerance. A tape counts "
        "in full, however much of it a run fills.",
    ),
    "tolerance": _Kind(
        _tuned,
        partial(_by_method, x=("rtol", "Tolerance (rtol)"), y=("error", _ERROR), discrete=True),
        "Error against tolerance. Any dashed line controls only the error of the state. Any dotted line is "
        "the error against the exact derivative of the functional that a discrete method's own steps define.",
    ),
    "difference-steps": _Kind(
        _stepped,
        _difference_steps,
        "Error of finite differences against their step: truncation on the right, and on the left the "
        "solver's error, magnified.",
    ),
}


def available(table: pd.DataFrame) -> list[str]:
    """The figures that would have something to show."""
    return [name for name, kind in FIGURES.items() if len(kind.select(table))]


def draw(name: str, table: pd.DataFrame, reference: Reference) -> Figure:
    rows = FIGURES[name].select(table)
    with paper_style():
        if rows.empty:
            return blank("No run has anything to show here.")
        return FIGURES[name].draw(rows, looks(table["method"]), reference)
