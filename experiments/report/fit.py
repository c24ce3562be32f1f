"""The report of a fit: estimates, the data with the fitted curves, residuals and convergence."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from odesens.core.errors import SolveError
from odesens.core.objectives import LeastSquares
from odesens.core.problem import Problem
from odesens.estimation.fitting import FitResult
from odesens.estimation.residuals import squared_terms, weights
from odesens.estimation.space import Array, flat_array
from odesens.experiments.report.files import FORMAT_VERSION, PathLike, claim_folder, write_atomically
from odesens.experiments.report.page import Block, Facts, Heading, Note, Page, Plot
from odesens.experiments.report.style import new_figure, paper_style, save_figure
from odesens.experiments.report.tables import Table, write_csv
from odesens.methods.calls import entry

FILES = (
    "report.html",
    "fit.json",
    *(f"{name}.csv" for name in ("parameters", "covariance", "residuals", "history", "starts")),
    *(f"{name}.{kind}" for name in ("fit", "convergence") for kind in ("png", "pdf")),
)

_PLOTTED_OUTPUTS = 6
_CURVE_POINTS = 400
_LISTED_ROWS = 200
_CORRELATED_PARAMETERS = 12


@dataclass(frozen=True)
class _Output:
    """One measured quantity, with the fitted model at its times and on a fine grid."""

    name: str
    times: Array
    data: Array
    fitted: Array
    weights: Array
    grid: Array
    curve: Array


def parameter_table(result: FitResult) -> Table:
    frame = pd.DataFrame(
        {
            "parameter": result.labels,
            "estimate": flat_array(result.p),
            "standard_error": flat_array(result.standard_errors),
            "start": result.runs[0].start,
        }
    )
    return Table(frame, formats={"estimate": ".8g", "start": ".6g"})


def save_fit(
    result: FitResult,
    problem: Problem,
    folder: PathLike,
    *,
    name: str = "model",
    settings: Mapping[str, object] | None = None,
    **options: Any,
) -> Path:
    """Write `FILES` into `folder` and return the page's path. `options` go to `solve`."""
    target = claim_folder(folder, FILES)
    for file in FILES:  # Not every fit writes them all, and an earlier fit's must not pass for this one's.
        (target / file).unlink(missing_ok=True)
    parameters = parameter_table(result)
    _save_numbers(result, parameters.frame, target)
    blocks: list[Block] = [
        Note(f"J = {result.value:.10g}: {result.message}", "good" if result.success else "warning"),
        *(Note(warning, "warning") for warning in result.warnings),
        Heading("Parameters"),
        Table(parameters.frame.head(_LISTED_ROWS), _error_caption(problem, result), parameters.formats),
        *_correlations(result),
        *_data_blocks(result, problem, target, options),
        Heading("Convergence"),
        _saved(_convergence_figure(result), target, "convergence", "The objective at each accepted step."),
    ]
    if len(result.runs) > 1:
        starts = _starts_frame(result)[["start", "value", "success", "iterations", "message"]]
        listed = starts.sort_values("value").head(_LISTED_ROWS)
        blocks.append(Table(listed, "Every start, best first. Start 0 is the given one.", {"value": ".8g"}))
    blocks += [Heading("Settings"), Facts({**(settings or {}), "optimiser": result.optimiser})]
    return write_atomically(target / "report.html", Page(f"Fit of {name}", blocks).html())


def _error_caption(problem: Problem, result: FitResult) -> str:
    basis = "a sum of squares" if squared_terms(problem) else "a negative log-likelihood"
    more = " All parameters are in parameters.csv." if len(result.labels) > _LISTED_ROWS else ""
    return f"Standard errors come from the Hessian of J, read as {basis}.{more}"


def _save_numbers(result: FitResult, parameters: pd.DataFrame, folder: Path) -> None:
    write_csv(parameters, folder / "parameters.csv")
    write_csv(_starts_frame(result), folder / "starts.csv")
    history = pd.DataFrame(result.history).drop(columns="p").rename_axis("iteration").reset_index()
    points = pd.DataFrame([step.p for step in result.history], columns=result.labels)
    write_csv(pd.concat([history, points], axis=1), folder / "history.csv")
    if result.hessian is not None:
        covariance = pd.DataFrame(result.covariance, columns=result.labels)
        write_csv(pd.concat([parameters["parameter"], covariance], axis=1), folder / "covariance.csv")
    errors = [error if np.isfinite(error) else None for error in parameters["standard_error"]]
    summary = {
        "format_version": FORMAT_VERSION,
        "success": result.success,
        "message": result.message,
        "value": result.value,
        "optimiser": result.optimiser,
        "p": dict(zip(result.labels, parameters["estimate"], strict=True)),
        "standard_errors": dict(zip(result.labels, errors, strict=True)),
        "warnings": result.warnings,
    }
    write_atomically(folder / "fit.json", json.dumps(summary, indent=1) + "\n")


def _starts_frame(result: FitResult) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "start": number,
            "value": run.value,
            "success": run.success,
            "iterations": max(len(run.history) - 1, 0),
            "message": run.message,
            **{f"{label} at start": first for label, first in zip(result.labels, run.start, strict=True)},
            **{f"{label} at end": last for label, last in zip(result.labels, run.p, strict=True)},
        }
        for number, run in enumerate(result.runs)
    )


def _correlations(result: FitResult) -> list[Block]:
    errors = flat_array(result.standard_errors)
    known = np.flatnonzero(np.isfinite(errors) & (errors > 0))
    if not 2 <= known.size <= _CORRELATED_PARAMETERS:
        return []
    names = [result.labels[i] for i in known]
    matrix = result.covariance[np.ix_(known, known)] / np.outer(errors[known], errors[known])
    frame = pd.concat([pd.DataFrame({"": names}), pd.DataFrame(matrix, columns=names)], axis=1)
    return [Table(frame, "Correlations of the estimates.", dict.fromkeys(names, ".3f"))]


def _data_blocks(
    result: FitResult, problem: Problem, folder: Path, options: Mapping[str, Any]
) -> list[Block]:
    terms = squared_terms(problem)
    try:
        outputs = [
            output
            for number, term in enumerate(terms, 1)
            for output in _outputs(problem, result.p, term, f"y{number if len(terms) > 1 else ''}", options)
        ]
    except SolveError as error:
        return [Note(f"The fitted model cannot be drawn: {error}", "warning")]
    if not outputs:
        return ["The objective has no LeastSquares term, so there are no data or residuals to draw."]
    write_csv(pd.concat(map(_residual_frame, outputs)), folder / "residuals.csv")
    caption = "The data and the fitted model, and the residuals, data minus model."
    if len(outputs) > _PLOTTED_OUTPUTS:
        caption += f" These are the first {_PLOTTED_OUTPUTS} of {len(outputs)} outputs; see residuals.csv."
    return [Heading("Data and fit"), _saved(_fit_figure(outputs[:_PLOTTED_OUTPUTS]), folder, "fit", caption)]


def _outputs(
    problem: Problem, p: Any, term: LeastSquares, name: str, options: Mapping[str, Any]
) -> list[_Output]:
    times, data, weighting = np.asarray(term.times), np.asarray(term.data), weights(term)
    grid = np.union1d(times, np.linspace(times.min(), times.max(), _CURVE_POINTS))
    states = entry.solve(problem, p, grid, **options).states
    observed = jax.vmap(lambda t, x: jax.numpy.asarray(term.observe(t, x, p)))(grid, states)
    curves = np.asarray(observed).reshape(grid.size, *data.shape[1:])
    outputs = []
    for index in np.ndindex(data.shape[1:]):
        curve, values, weight = curves[:, *index], data[:, *index], weighting[:, *index]
        if (seen := ~np.isnan(values)).any():
            fitted = curve[np.searchsorted(grid, times[seen])]
            label = f"{name}{list(index) if index else ''}"
            outputs.append(_Output(label, times[seen], values[seen], fitted, weight[seen], grid, curve))
    return outputs


def _residual_frame(output: _Output) -> pd.DataFrame:
    residual = output.data - output.fitted
    columns = {"output": output.name, "t": output.times, "data": output.data, "fit": output.fitted}
    return pd.DataFrame({**columns, "residual": residual, "weighted_residual": output.weights * residual})


def _saved(figure: Figure, folder: Path, name: str, caption: str) -> Plot:
    save_figure(figure, folder, name)
    return Plot(figure, name, caption)


@paper_style()
def _fit_figure(outputs: list[_Output]) -> Figure:
    figure, axes = new_figure(len(outputs), 2, height=0.9 + 1.8 * len(outputs), sharex=True)
    for (left, right), output in zip(axes, outputs, strict=True):
        dots = {"marker": "o", "linestyle": "", "markersize": 3 if output.times.size < 150 else 1.5}
        left.plot(output.times, output.data, color="0.3", label="data", **dots)
        left.plot(output.grid, output.curve, color="C0", label="fit")
        left.set_ylabel(output.name)
        if output.data.min() > 0 and output.data.max() > 100 * output.data.min() and np.ptp(output.weights):
            left.set_yscale("log")
        right.axhline(0, color="C0")
        right.plot(output.times, output.weights * (output.data - output.fitted), color="0.3", **dots)
        right.set_ylabel("residual" if (output.weights == 1).all() else "weighted residual")
    axes[0, 0].legend()
    for axis in axes[-1]:
        axis.set_xlabel("t")
    return figure


@paper_style()
def _convergence_figure(result: FitResult) -> Figure:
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
