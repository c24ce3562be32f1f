"""The report of a fit: estimates, the data with the fitted curves, residuals and convergence."""

import json
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from odesens.core.errors import SolveError
from odesens.estimation.estimate import Estimate
from odesens.estimation.space import flat_array
from odesens.estimation.surface import Model
from odesens.experiments.report.files import FORMAT_VERSION, PathLike, claim_folder, write_atomically
from odesens.experiments.report.fit_figures import PLOTTED_OUTPUTS, convergence_figure, fit_figure
from odesens.experiments.report.page import Block, Facts, Heading, Note, Page, Plot
from odesens.experiments.report.style import save_figure
from odesens.experiments.report.tables import Table, write_csv

FILES = (
    "report.html",
    "fit.json",
    *(f"{name}.csv" for name in ("parameters", "covariance", "residuals", "history", "starts")),
    *(f"{name}.{kind}" for name in ("fit", "convergence") for kind in ("png", "pdf")),
)

_LISTED_ROWS = 200
_CORRELATED_PARAMETERS = 12


def parameter_table(result: Estimate) -> Table:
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
    result: Estimate,
    folder: PathLike,
    *,
    name: str = "model",
    settings: Mapping[str, object] | None = None,
) -> Path:
    """Write `FILES` into `folder` and return the page's path."""
    model = result.require_model()
    target = claim_folder(folder, FILES)
    for file in FILES:  # Not every fit writes them all, and an earlier fit's must not pass for this one's.
        (target / file).unlink(missing_ok=True)
    parameters = parameter_table(result)
    _save_numbers(result, parameters.frame, target)
    blocks: list[Block] = [
        Note(f"J = {result.value:.10g}: {result.message}", "good" if result.success else "warning"),
        *(Note(warning, "warning") for warning in result.warnings),
        Heading("Parameters"),
        Table(parameters.frame.head(_LISTED_ROWS), _error_caption(model, result), parameters.formats),
        *_correlations(result),
        *_data_blocks(result, target),
        Heading("Convergence"),
        _saved(convergence_figure(result), target, "convergence", "The objective at each accepted step."),
    ]
    if len(result.runs) > 1:
        starts = _starts_frame(result)[["start", "value", "success", "iterations", "message"]]
        listed = starts.sort_values("value").head(_LISTED_ROWS)
        blocks.append(Table(listed, "Every start, best first. Start 0 is the given one.", {"value": ".8g"}))
    blocks += [Heading("Settings"), Facts({**(settings or {}), "optimiser": result.optimiser})]
    return write_atomically(target / "report.html", Page(f"Fit of {name}", blocks).html())


def _error_caption(model: Model, result: Estimate) -> str:
    squares = model.residuals.terms and not model.residuals.noises
    basis = "a sum of squares" if squares else "a negative log-likelihood"
    matrix = "Fisher matrix" if model.kinked and model.residuals.likelihood else "Hessian"
    scales = " Each is on its parameterScale." if model.space.bases.any() else ""
    more = " All parameters are in parameters.csv." if len(result.labels) > _LISTED_ROWS else ""
    return f"Standard errors come from the {matrix} of J, read as {basis}.{scales}{more}"


def _save_numbers(result: Estimate, parameters: pd.DataFrame, folder: Path) -> None:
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


def _starts_frame(result: Estimate) -> pd.DataFrame:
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


def _correlations(result: Estimate) -> list[Block]:
    errors = flat_array(result.standard_errors)
    known = np.flatnonzero(np.isfinite(errors) & (errors > 0))
    if not 2 <= known.size <= _CORRELATED_PARAMETERS:
        return []
    names = [result.labels[i] for i in known]
    matrix = result.covariance[np.ix_(known, known)] / np.outer(errors[known], errors[known])
    frame = pd.concat([pd.DataFrame({"": names}), pd.DataFrame(matrix, columns=names)], axis=1)
    return [Table(frame, "Correlations of the estimates.", dict.fromkeys(names, ".3f"))]


def _data_blocks(result: Estimate, folder: Path) -> list[Block]:
    try:
        if (residuals := result.residuals).empty:
            return ["The objective has no LeastSquares or Likelihood, so there are no data to draw."]
        write_csv(residuals.drop(columns="curve"), folder / "residuals.csv")
        figure = fit_figure(result)
    except SolveError as error:
        return [Note(f"The fitted model cannot be drawn: {error}", "warning")]
    caption = "The data and the fitted model, and the residuals, data minus model."
    if (outputs := residuals["output"].nunique()) > PLOTTED_OUTPUTS:
        caption += f" These are the first {PLOTTED_OUTPUTS} of {outputs} outputs; see residuals.csv."
    return [Heading("Data and fit"), _saved(figure, folder, "fit", caption)]


def _saved(figure: Figure, folder: Path, name: str, caption: str) -> Plot:
    save_figure(figure, folder, name)
    return Plot(figure, name, caption)
