"""The fitted model beside the data, and between them, as tables under the data's own names."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from odesens.core.model.sharing import shared_jit
from odesens.core.objectives import Entries, Measured, sample_times
from odesens.core.parameters import Layout, describe, join
from odesens.estimation.residuals import Experiment
from odesens.estimation.space import Array
from odesens.estimation.surface import Model
from odesens.methods.calls import entry

if TYPE_CHECKING:
    import pandas as pd

_CURVE_POINTS = 400


def residual_table(model: Model, flat: Array) -> "pd.DataFrame":
    """A row for each datum that is not missing. Its `curve` is the column of `curves` that it lies on."""
    import pandas as pd

    frames, residuals = [], model.residuals
    for number, (weighted, fitted) in enumerate(residuals.each(Experiment.compare, flat, model.options)):
        start = 0
        for term, entries in _listed(residuals.experiments[number]):
            own, data = slice(start, start := start + term.data.size), term.data.ravel()
            columns = {
                **({"experiment": residuals.names[number]} if residuals.names else {}),
                "output": entries.names,
                "t": entries.times,
                "data": data,
                "fit": fitted[own],
                "residual": data - fitted[own],
                "weighted_residual": weighted[own],
                "curve": _curve_names(entries),
            }
            frames.append(
                pd.DataFrame(columns).iloc[np.argsort(entries.curves, kind="stable")].dropna(subset="data")
            )
    columns = dict.fromkeys(["output", "t", "data", "fit", "residual", "weighted_residual", "curve"], ())
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns)


def curves(experiment: Experiment, p: Any, options: Mapping[str, Any], times: Any = None) -> "pd.DataFrame":
    """A column for each measured quantity. By default the times run from the start to the last datum."""
    import pandas as pd

    times = _grid(experiment, p) if times is None else sample_times(times)
    columns: dict[str, Array] = {}
    states = entry.solve(experiment.problem, p, times, **options).states if experiment.terms else None
    layout, free, held = describe(p)
    for term, entries in _listed(experiment):
        names, blank = dict(zip(entries.curves, _curve_names(entries), strict=True)), term.at(times)
        values = np.asarray(shared_jit(partial(_predict, blank, layout))(states, join(free), held)).ravel()
        numbers = blank.entries("").curves
        columns |= {names[number]: values[numbers == number] for number in np.unique(numbers).tolist()}
    return pd.DataFrame(columns, pd.Index(times, name=time_name(experiment)))


def time_name(experiment: Experiment) -> str:
    return next((term.time_name for term in experiment.terms if term.time_name), "t")


def _predict(term: Measured, layout: Layout, states: Any, flat: Any, held: Any) -> Any:
    return term.predict(states, layout.rebuild(flat, held))


def _grid(experiment: Experiment, p: Any) -> Array:
    span = experiment.problem.t_span
    start = float(np.asarray(span(p) if callable(span) else span)[0])
    times = np.concatenate([[start], *(term.times for term in experiment.terms)])
    times = times[np.isfinite(times)]
    return np.union1d(times, np.linspace(times.min(), times.max(), _CURVE_POINTS))


def _listed(experiment: Experiment) -> Iterator[tuple[Measured, Entries]]:
    """Each term with its entries. A name that an earlier term has used gets this one's number after it."""
    used: set[str] = set()
    for number, term in enumerate(experiment.terms, 1):
        entries = term.entries(f"y{number if len(experiment.terms) > 1 else ''}")
        names = np.array(
            [f"{name} [{number}]" if name in used else name for name in entries.names], dtype=object
        )
        used.update(names)
        yield term, entries._replace(names=names)


def _curve_names(entries: Entries) -> list[str]:
    """The output's name, with a number after it on any further curve, as for a second gel's scale."""
    counts: dict[str, int] = {}
    names = {}
    for curve, name in sorted(set(zip(entries.curves.tolist(), entries.names, strict=True))):
        counts[name] = counts.get(name, 0) + 1
        names[curve] = name if counts[name] == 1 else f"{name} ({counts[name]})"
    return [names[curve] for curve in entries.curves.tolist()]
