"""Pictures of meshes and fields. Each figure has a column for each problem, keyed by its title."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure

from odesens.experiments.report.style import new_figure
from odesens.methods.adda.results import Result, Slab, profile

_LINES: dict[str, dict[str, Any]] = {
    "ad-fine": {"color": "0.75", "linewidth": 3.0, "zorder": 1},
    "ad-adaptive": {"color": "#0072b2", "linewidth": 0.5, "zorder": 2},
    "adda": {"color": "#d55e00", "linewidth": 1.0, "zorder": 3},
}


def _planes(titles: Sequence[str], rows: Sequence[str]) -> tuple[Figure, Any]:
    """A grid of panels in x and t."""
    figure, grid = new_figure(len(rows), len(titles), height=4.2, sharex="col", sharey=True)
    for axes in grid.flat:
        axes.grid(False)
    for top, bottom, title in zip(grid[0], grid[-1], titles, strict=True):
        top.set_title(title)
        bottom.set_xlabel("$x$")
    for axes, row in zip(grid[:, 0], rows, strict=True):
        axes.set_ylabel(f"{row}\n$t$")
    return figure, grid


def meshes(results: Mapping[str, Result]) -> Figure:
    """The width of every cell of the state's meshes and of the adjoint's."""
    figure, grid = _planes(list(results), ["State's mesh", "Adjoint's mesh"])
    widths = 2 ** np.arange(6)
    colours = colormaps["mako"].resampled(len(widths) + 2)
    norm = BoundaryNorm(2 ** np.arange(-0.5, len(widths)), colours.N)
    for column, result in zip(grid.T, results.values(), strict=True):
        for axes, slabs in zip(column, (result.state, result.adjoint), strict=True):
            for times, x, _ in slabs:
                cells = np.diff(x)[None] / (x[1] - x[0])
                image = axes.pcolormesh(x, times[[0, -1]], cells, cmap=colours, norm=norm, rasterized=True)
    bar = figure.colorbar(image, ax=grid, label="Cell width, in reference cells", aspect=35, pad=0.02)
    bar.set_ticks(widths.tolist(), labels=[str(width) for width in widths])
    bar.minorticks_off()
    return figure


def fields(results: Mapping[str, Result]) -> Figure:
    """The state and the adjoint, each over its own magnitude."""
    figure, grid = _planes(list(results), ["State", "Adjoint"])
    for column, result in zip(grid.T, results.values(), strict=True):
        for axes, slabs in zip(column, (result.state, result.adjoint), strict=True):
            size = _magnitude(slabs)
            for times, x, values in slabs:
                style = {"cmap": "RdBu_r", "vmin": -1, "vmax": 1, "shading": "gouraud", "rasterized": True}
                image = axes.pcolormesh(x, times, values / size, **style)
    figure.colorbar(
        image, ax=grid, label="Value over the field's magnitude", aspect=35, pad=0.02, extend="both"
    )
    return figure


def _magnitude(slabs: Sequence[Slab]) -> float:
    """The largest value but for spikes a few nodes wide, which would leave the rest of a picture blank."""
    return max(float(np.quantile(np.abs(slab.values), 0.97)) for slab in slabs) or 1.0


def adjoints(results: Mapping[str, Mapping[str, Result]], ends: tuple[float, float]) -> Figure:
    """Every method's adjoint at the later of `ends`, as a window begins, and at the earlier, as it ends."""
    figure, grid = new_figure(2, len(results), height=4.4, sharex="col")
    for column, (title, methods) in zip(grid.T, results.items(), strict=True):
        for axes, t, entering in zip(column, ends[::-1], (True, False), strict=True):
            for name, result in methods.items():
                axes.plot(*profile(result.adjoint, t, before=entering), label=name, **_LINES[name])
        column[0].set_title(title)
        column[1].set_xlabel("$x$")
    grid[0, 0].set_ylabel(f"Adjoint at $t$ = {ends[1]:g},\nafter a change of mesh")
    grid[1, 0].set_ylabel(f"Adjoint at $t$ = {ends[0]:g},\nbefore the next change")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=len(_LINES))
    return figure
