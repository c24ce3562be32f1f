"""The figures of a fit: the data with the fitted curves, and the convergence."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from odesens.core.errors import InputError
from odesens.estimation.estimate import Estimate
from odesens.estimation.predictions import curves
from odesens.estimation.space import flat_array
from odesens.experiments.report.escape import mathtext
from odesens.experiments.report.style import new_figure, paper_style

PLOTTED_OUTPUTS = 6
_NAMED_EXPERIMENTS = 10


@paper_style()
def fit_figure(result: Estimate) -> Figure:
    """Experiments share an output's row, each in its own colour. Data at rest stand at the right edge."""
    model, table = result.require_model(), result.residuals
    if table.empty:
        raise InputError("the objective has no LeastSquares or Likelihood, so there are no data to draw")
    names = model.residuals.names
    predicted = dict(
        zip(names or [""], model.residuals.each(curves, flat_array(result.p), model.options), strict=True)
    )
    table = table if names else table.assign(experiment="")
    outputs = list(table.groupby("output", sort=False))[:PLOTTED_OUTPUTS]
    colours = {name: f"C{number}" for number, name in enumerate(table["experiment"].unique())}
    first = next(iter(predicted.values())).index
    last = max(own.index.max() for own in predicted.values())
    edge = last + (0.1 * (last - first.min()) or 1.0)

    figure, axes = new_figure(len(outputs), 2, height=0.9 + 1.8 * len(outputs), sharex=True)
    for (left, right), (output, rows) in zip(axes, outputs, strict=True):
        for name, own in rows.groupby("experiment", sort=False):
            _draw(left, right, own, predicted[name], edge, colours[name], mathtext(name))
        weighted = not np.allclose(rows["weighted_residual"], rows["residual"], rtol=1e-9, atol=0)
        spread = np.ptp(
            np.abs(rows["weighted_residual"] / rows["residual"]).dropna().to_numpy() if weighted else 0
        )
        if 0 < 100 * rows["data"].min() < rows["data"].max() and spread > 1e-6:
            left.set_yscale("log")
            left.set_ylim(bottom=min(rows["data"].min(), rows["fit"].abs().min() or np.inf) / 3)
        left.set_ylabel(mathtext(output))
        right.axhline(0, color="0.3", linewidth=0.8)
        right.set_ylabel("weighted residual" if weighted else "residual")
    if not names:
        axes[0, 0].legend(axes[0, 0].lines[:2], ["data", "fit"])
    elif len(colours) <= _NAMED_EXPERIMENTS:
        lines = {line.get_label(): line for axis in axes[:, 0] for line in axis.lines if line.get_gid()}
        figure.legend(lines.values(), lines, loc="outside upper center", ncols=min(len(lines), 3))
    at_rest = f" (at rest: drawn at {edge:.3g})" if np.isinf(table["t"]).any() else ""
    for axis in axes[-1]:
        axis.set_xlabel(mathtext(first.name) + at_rest)
    return figure


def _draw(
    left: Any, right: Any, rows: pd.DataFrame, predicted: pd.DataFrame, edge: float, colour: str, name: str
) -> None:
    times, at_rest = np.minimum(rows["t"], edge), np.isinf(rows["t"])
    dots = {"marker": "o", "linestyle": "", "markersize": 3 if len(rows) < 150 else 1.5}
    left.plot(times, rows["data"], color=colour if name else "0.3", label=name, gid=name, **dots)
    for curve in rows["curve"].unique():
        left.plot(predicted.index, predicted[curve], color=colour)
    if at_rest.any():
        left.plot(times[at_rest], rows["fit"][at_rest], color=colour, marker="_", markersize=14, linestyle="")
    right.plot(times, rows["weighted_residual"], color=colour if name else "0.3", **dots)


@paper_style()
def convergence_figure(result: Estimate) -> Figure:
    figure, ((axis,),) = new_figure(height=2.6)
    for run in result.runs:
        best = run.history is result.history
        look = {"color": "C0", "marker": "o", "markersize": 3, "zorder": 3} if best else {"color": "0.75"}
        axis.plot([step.value for step in run.history], **look)
    if all(step.value > 0 for run in result.runs for step in run.history):
        axis.set_yscale("log")
    axis.xaxis.set_major_locator(MaxNLocator(integer=True))
    axis.set(xlabel="iteration", ylabel="J")
    return figure
