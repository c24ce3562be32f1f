"""Comparisons of methods over the catalogue. Several studies read the same ones, through the store."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from odesens.estimation.datasets import MissingData
from odesens.experiments.catalogue import CATALOGUE, Case, load
from odesens.experiments.harness.compare import compare
from odesens.experiments.harness.comparison import COLUMNS
from odesens.experiments.harness.keys import model_key
from odesens.experiments.harness.plan import CENTRAL_FD_ADJOINT, FROZEN_FD
from odesens.experiments.harness.runner import failure_from
from odesens.experiments.harness.verdicts import noise_floor
from odesens.experiments.studies import drawing, noise
from odesens.experiments.studies.study import Context, Record

TARGET = 1e-6
RTOLS = (1e-4, 1e-6, 1e-8, 1e-10)
READINGS = (
    "Errors are against the closed form, or else against a reference on which two families of method agree. "
    "The uncertainty column of results.csv says how far it can be trusted. atol is a hundredth of rtol.",
    "The cost of reaching an error is interpolated between tolerances. Operations are the floating-point "
    "operations that a call executes, and are the same in every run. Times leave out compilation. "
    "Differences are central. They get the best of three steps and their own, and fd the better of an "
    "adapted and a frozen mesh, which only the reference can reveal.",
)
_STEPS = (1e-3, 1e-4, 1e-5)
_TUNED = {"fd": ("fd", FROZEN_FD), "fd-adjoint": (CENTRAL_FD_ADJOINT,)}
_SECONDS_PER_METHOD = {"quick": 1.5, "full": 2.5, "exhaustive": 120.0}
_SERIES = ["problem", "quantity", "method", "control"]


class Sweep(NamedTuple):
    """One call of `compare`."""

    problem: str
    methods: tuple[Any, ...]
    integrator: str
    quantity: str = "hvp"
    control: str = "derivative"


def integrator_for(name: str) -> str:
    entry = CATALOGUE[name]
    return "bdf" if entry.stiff or entry.kind in ("dae", "steady") else "dopri5"


def available(context: Context, names: Sequence[str]) -> tuple[dict[str, Case], list[str]]:
    """The catalogue's cases of these names, and a line about any that lack their data."""
    cases, lacking = {}, []
    for name in dict.fromkeys(names):
        try:
            cases[name] = load(name, context.data)
        except MissingData:
            lacking.append(name)
    if not lacking:
        return cases, []
    line = f"{', '.join(lacking)}: no data; get them with: odesens data fetch"
    print(f"  skipped {line}", flush=True)
    return cases, [line]


def _compare(cases: Mapping[str, Case], limit: float, scratch: Path | None, sweep: Sweep) -> Record:
    case = cases[sweep.problem]
    comparison = compare(
        case.problem,
        case.p,
        sweep.quantity,
        u=case.direction if sweep.quantity == "hvp" else None,
        methods=[
            method
            for name in sweep.methods
            for method in (_TUNED.get(name, (name,)) if isinstance(name, str) else (name,))
        ],
        integrators=[sweep.integrator],
        controls=[sweep.control],
        rtols=RTOLS,
        steps=_STEPS,
        exact=case.truth(sweep.quantity),
        name=sweep.problem,
        discrete_error=False,
        time_limit=limit,
        store=scratch,
        progress=False,
    )
    jax.clear_caches()  # hundreds of executables would exhaust the process
    rows = comparison.table.filter(regex="^(?!discrete_error|worker|resumed)")
    rows = rows.assign(method=rows["method_name"]).drop(columns="method_name")
    rows = rows.assign(reference=comparison.reference.kind, uncertainty=comparison.reference.uncertainty)
    rows = rows.assign(noise=noise_floor(comparison.about) or None)
    return {"rows": rows.astype(object).where(rows.notna(), None).to_dict("records")}


def run_sweeps(context: Context, sweeps: Sequence[Sweep], cases: Mapping[str, Case]) -> pd.DataFrame:
    """The rows of every sweep whose problem is among `cases`. Each sweep runs on one worker."""
    sweeps = [sweep for sweep in sweeps if sweep.problem in cases]
    limit = _SECONDS_PER_METHOD[context.effort]
    models = {name: model_key(case.problem, case.p) for name, case in cases.items()}

    def failed(sweep: Sweep, error: Exception) -> Record:
        settings = {name: value for name, value in sweep._asdict().items() if name != "methods"}
        names = [getattr(method, "name", method) for method in sweep.methods]
        return {"rows": [{**settings, "method": name, **failure_from(error)} for name in names]}

    records = context.compute(
        partial(_compare, cases, limit, context.scratch),
        [[sweep] for sweep in sweeps],
        key=lambda sweep: ("sweep", models[sweep.problem], sweep, limit),
        failed=failed,
    )
    rows = pd.DataFrame([row | {"worker": record["worker"]} for record in records for row in record["rows"]])
    numbers = ["rtol", "error", "seconds", "seconds_low", "seconds_high", "noise", "step", "uncertainty"]
    numbers += ["flops", "peak_bytes"]
    rows = rows.reindex(columns=list(dict.fromkeys([*(c for c in COLUMNS if c in rows), *numbers, *rows])))
    return rows.astype(dict.fromkeys(numbers, float))


def tuned(rows: pd.DataFrame) -> pd.DataFrame:
    """The measured runs of named methods, one for each tolerance: for differences, the most accurate."""
    rows = rows[rows["error"].notna() & (rows["method"] != "auto")]
    return rows.loc[rows.groupby([*_SERIES, "rtol"], sort=False)["error"].idxmin()]


def cost_to_reach(runs: pd.DataFrame, target: float = TARGET, cost: str = "seconds") -> float:
    """The "seconds" or "flops" that one method needs for an error of `target`; NaN if no run gets there.

    It is read off the logarithmic line from the cheapest run that is good enough to the best cheaper one.
    """
    good = runs[runs["error"] <= target].dropna(subset=cost)
    if good.empty:
        return np.nan
    enough = good.loc[good[cost].idxmin()]
    cheaper = runs[runs[cost] < enough[cost]].dropna(subset="error")
    if cheaper.empty:
        return float(enough[cost])
    ends = np.array([enough[["error", cost]], cheaper.loc[cheaper["error"].idxmin(), ["error", cost]]])
    errors, costs = np.log(np.maximum(ends.astype(float), 1e-16)).T
    return float(np.exp(np.interp(np.log(target), errors, costs)))


def costs_to_target(rows: pd.DataFrame, cost: str = "seconds", target: float = TARGET) -> pd.DataFrame:
    """By problem and method: infinite if the error is never reached, NaN if the method was not tried."""
    tried = rows[(rows["method"] != "auto") & (rows["status"] != "unsupported")]
    found = {
        names: np.nan_to_num(cost_to_reach(tuned(runs), target, cost), nan=np.inf)
        for names, runs in tried.groupby(["problem", "method"], sort=False)
    }
    table = pd.Series(found, dtype=float).unstack()
    return table.reindex(index=tried["problem"].unique(), columns=tried["method"].unique())


def bounds_to_target(rows: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The seconds to TARGET at the low and at the high ends of the intervals."""
    low, high = noise.bounds(rows)
    return costs_to_target(rows.assign(seconds=low)), costs_to_target(rows.assign(seconds=high))


def shown(costs: pd.DataFrame, scale: float = 1e3) -> pd.DataFrame:
    """A table of costs times `scale`, which by default makes milliseconds."""

    def cell(value: float) -> str:
        return "" if np.isnan(value) else "-" if np.isinf(value) else f"{float(f'{scale * value:.3g}'):g}"

    return costs.map(cell).rename_axis("problem").reset_index()


def diagrams(rows: pd.DataFrame, columns: int = 3, height: float = 1.9) -> Figure:
    """A work-precision diagram for each problem."""
    problems = list(tuned(rows)["problem"].unique()) or ["nothing was measured"]
    figure, axes_list = drawing.panels(problems, columns, height=height if len(problems) > columns else 2.4)
    for axes, problem in zip(axes_list, problems, strict=True):
        runs = tuned(rows[rows["problem"] == problem])
        for (method, control), series in runs.groupby(["method", "control"], sort=False):
            style = drawing.line(method, markersize=3.2, linewidth=1.0)
            if control == "state":
                style |= {
                    "label": f"{style['label']}, state-only",
                    "linestyle": "--",
                    "markerfacecolor": "white",
                }
            series = series.sort_values("rtol")
            axes.plot(series["error"].clip(lower=1e-16), 1e3 * series["seconds"], **style)
            fastest, slowest = 1e3 * series[["seconds_low", "seconds_high"]].to_numpy().T
            axes.vlines(series["error"].clip(lower=1e-16), fastest, slowest, style["color"], linewidth=0.7)
        axes.set(xscale="log", yscale="log")
        axes.title.set_fontsize(8 if columns < 4 else 6.5)
        low, high = drawing.widen(axes, x_decades=4, y_decades=1)
        if (unresolved := runs["uncertainty"].max()) > max(low, 1e-15):
            axes.axvspan(low, unresolved, label="not resolved", **drawing.TARGET_BAND)
            axes.set_xlim(low, high)
    for index, axes in enumerate(axes_list):
        axes.set_xlabel("Relative error" if index >= len(problems) - columns else "")
        axes.set_ylabel("" if index % columns else "Time (ms)")
    return drawing.finish(figure)
