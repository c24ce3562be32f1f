"""What the figures of the studies have in common."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, FuncFormatter, NullFormatter, NullLocator

from odesens.experiments.report.style import in_words, looks, new_figure

PUBLISHED = "published"
TARGET_BAND: dict[str, Any] = {"color": "0.5", "alpha": 0.13, "linewidth": 0, "zorder": 0}
GUIDE: dict[str, Any] = {"color": "0.35", "linewidth": 0.8, "linestyle": ":", "zorder": 1}


def line(name: str, **changes: Any) -> dict[str, Any]:
    """The keywords that draw and label a method, or the published figures."""
    colour, marker = ("black", "s") if name == PUBLISHED else looks([name])[name]
    style = {"label": in_words(name), "color": colour, "marker": marker, "markersize": 4, "linewidth": 1.2}
    if name == PUBLISHED:
        style |= {"linestyle": "--", "markerfacecolor": "white", "linewidth": 0.9}
    return style | changes


def panels(
    titles: Sequence[str], columns: int = 3, *, height: float = 2.2, **shared: Any
) -> tuple[Figure, list[Axes]]:
    """A grid with a panel for each title, and room for a legend."""
    columns = min(columns, len(titles))
    rows = -(-len(titles) // columns)
    figure, grid = new_figure(
        rows, columns, width=4.6 if columns == 1 else 7.0, height=0.7 + height * rows, **shared
    )
    for spare in grid.flat[len(titles) :]:
        spare.remove()
    used = list(grid.flat[: len(titles)])
    for axes, title in zip(used, titles, strict=True):
        axes.set_title(title)
    return figure, used


def widen(axes: Axes, *, x_decades: float, y_decades: float) -> tuple[float, float]:
    """Keep logarithmic axes from magnifying noise. Returns the limits in x."""

    def limits(now: tuple[float, float], decades: float) -> tuple[float, float]:
        factor = max(np.sqrt(10**decades * now[0] / now[1]), 1.0)
        return now[0] / factor, now[1] * factor

    axes.set_ylim(limits(axes.get_ylim(), y_decades))
    return axes.set_xlim(limits(axes.get_xlim(), x_decades))


def _ticks(axis: Axis, most: int) -> None:
    """The densest round ticks, up to `most`, on a logarithmic axis; plain numbers where they are short."""
    if axis.get_scale() != "log":
        return
    low, high = sorted(axis.get_view_interval())
    powers = np.arange(np.floor(np.log10(low)), np.log10(high) + 1)
    choices = [np.outer(10**powers, steps).ravel() for steps in ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3))]
    choices += [10 ** powers[powers % stride == 0] for stride in (1, 2, 3, 4, 6, 12, 50)]
    visible = [ticks[(ticks >= low) & (ticks <= high)] for ticks in choices]
    ticks = next((ticks for ticks in visible if len(ticks) <= most), visible[-1])
    axis.set_major_locator(FixedLocator(list(ticks)))
    axis.set_minor_formatter(NullFormatter())
    if high > 1e5 * low:
        axis.set_minor_locator(NullLocator())
    if (low > 1e-3 and high < 1e5) or (np.log10(ticks).round(9) % 1).any():
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))


def finish(figure: Figure, columns: int = 5) -> Figure:
    """Give logarithmic axes ticks that can be read, and gather every label into one legend underneath."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= {
            label: handle for label, handle in zip(labels, handles, strict=True) if label not in entries
        }
        grid = axes.get_gridspec()
        across = figure.get_figwidth() / (grid.ncols if grid else 1)
        _ticks(axes.xaxis, most=int(2.1 * across - 0.6))
        _ticks(axes.yaxis, most=7)
    if entries:
        columns = min(columns, int(figure.get_figwidth() / (0.45 + 0.055 * max(map(len, entries)))))
        figure.legend(
            list(entries.values()),
            list(entries),
            loc="outside lower center",
            ncols=min(columns, len(entries)),
            columnspacing=1.2,
        )
    return figure
