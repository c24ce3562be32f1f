"""The cost tables of Ozyurt & Barton (2005): a product against a simulation and against differences."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from odesens.core.results import Result
from odesens.experiments.catalogue import load
from odesens.experiments.harness.reference import exact_reference
from odesens.experiments.harness.runner import Question, failure_from
from odesens.experiments.harness.timing import measure
from odesens.experiments.report.tables import Table
from odesens.experiments.studies import drawing
from odesens.experiments.studies.study import Claim, Context, Record
from odesens.methods.calls import entry

SIMULATION, PER_SIMULATION, PER_FDM, PER_DIRECTION = "simulation (s)", "/ simulation", "/ FDM", "two / one"
ADJOINTS = ("dsoa", "discrete-adjoint")
CONTROLLED = "discrete-adjoint, default control"
READINGS = (
    "Runs use BDF at the paper's tolerances with state-only error control. The library's default "
    "also controls the error of the derivative, and costs more.",
    "FDM is fd-adjoint: a forward difference of two adjoint gradients. Times leave out compilation, and all "
    "those of one problem come from one worker. The paper's are from a 733 MHz Pentium III.",
)
_MAX_STEPS = 1_000_000
_SLOW_PARAMETERS = 5000
_AXES = {
    PER_SIMULATION: "Product / simulation",
    PER_FDM: "Product / FDM",
    PER_DIRECTION: "Two directions / one",
}


class Published(NamedTuple):
    """A row of one of the paper's tables. We measure a ratio only where the paper gives it."""

    simulation: float
    per_simulation: float
    per_fdm: float = np.nan
    per_direction: float = np.nan


class _Run(NamedTuple):
    problem: str
    method: str
    directions: int
    rtol: float
    atol: float


def _time(run: _Run) -> Record:
    case = load(run.problem)
    uniform = np.full(case.p.size, 1 / case.p.size)
    u = case.direction if run.directions == 1 else np.stack([case.direction, uniform])

    def call(rtol: float, atol: float) -> Result:
        options: Record = {"integrator": "bdf", "rtol": rtol, "atol": atol, "max_steps": _MAX_STEPS}
        if run.method == "simulation":
            return entry.value(case.problem, case.p, **options)
        if run.method in (CONTROLLED, "reference"):
            return entry.hvp(case.problem, case.p, u, method="discrete-adjoint", **options)
        return entry.hvp(case.problem, case.p, u, method=run.method, control="state", **options)

    if case.p.size > _SLOW_PARAMETERS:  # compile on a cheap run, so that the dear one is made only once
        call(0.1, 0.1)
    timing = measure(lambda: call(run.rtol, run.atol), budget=0.5)
    result = timing.result
    record = {
        "status": "ok",
        "seconds": timing.seconds,
        "value": float(result.value),
        **result.stats.as_dict(),
    }
    return record if result.hvp is None else record | {"found": np.atleast_2d(result.hvp)[0]}


def measure_costs(
    context: Context,
    published: Mapping[str, Published],
    rtol: float,
    atol: float,
    controlled: Sequence[str] = (),
) -> pd.DataFrame:
    """A row for each run. Without a closed form, `error` is the distance from the other adjoint's result.

    The problems in `controlled` also get the discrete adjoint with the library's default error control, and
    their errors are against that at a thousandth of the tolerances.
    """

    def chain(problem: str, row: Published) -> list[_Run]:
        wanted = [("simulation", 0), *((method, 1) for method in ADJOINTS)]
        wanted += [(CONTROLLED, 1)] if problem in controlled else []
        wanted += [("fd-adjoint", 1)] if np.isfinite(row.per_fdm) else []
        wanted += [(method, 2) for method in ADJOINTS] if np.isfinite(row.per_direction) else []
        tight = [_Run(problem, "reference", 1, rtol / 1e3, atol / 1e3)] if problem in controlled else []
        return [_Run(problem, method, directions, rtol, atol) for method, directions in wanted] + tight

    chains = [chain(*item) for item in published.items()]
    records = iter(context.compute(_time, chains, failed=lambda run, error: failure_from(error)))
    rows = []
    for runs in chains:
        case, group = load(runs[0].problem), [run._asdict() | next(records) for run in runs]
        question = Question(case.problem, case.p, "hvp", case.direction, {})
        products = {row["method"]: row.get("found") for row in group if row["directions"] == 1}
        exact = (
            products.get("reference") if case.exact is None else exact_reference(question, case.exact).values
        )
        x0 = case.problem.x0(case.p) if callable(case.problem.x0) else case.problem.x0
        for row in group:
            other = products["discrete-adjoint" if row["method"] == "dsoa" else "dsoa"]
            found, reference = row.pop("found", None), other if exact is None else exact
            error = np.nan if found is None or reference is None else question.error(found, reference)
            rows.append(
                {"states": np.size(x0), "parameters": case.p.size, "seconds": np.nan, **row, "error": error}
            )
    return pd.DataFrame(rows)


def ratios(results: pd.DataFrame, published: Mapping[str, Published]) -> pd.DataFrame:
    """For each problem the published row, then the same ratios for our two second-order adjoints."""
    rows = []
    for problem, paper in published.items():
        runs = results[results["problem"] == problem].set_index(["method", "directions"])
        seconds, simulation = runs["seconds"], runs.loc["simulation", 0]
        size = [simulation["states"], simulation["parameters"]]
        rows.append([*size, drawing.PUBLISHED, *paper, np.nan])
        for method in (name for name in (*ADJOINTS, CONTROLLED) if (name, 1) in seconds):
            one, two = seconds[method, 1], seconds.get((method, 2), np.nan)
            costs = [one / simulation["seconds"], one / seconds.get(("fd-adjoint", 1), np.nan), two / one]
            rows.append([*size, method, simulation["seconds"], *costs, runs["error"][method, 1]])
    columns = ["states", "parameters", "method", SIMULATION, PER_SIMULATION, PER_FDM, PER_DIRECTION, "error"]
    return pd.DataFrame(rows, columns=columns)


def table(frame: pd.DataFrame, caption: str) -> Table:
    formats = {PER_SIMULATION: ".1f", PER_FDM: ".2f", PER_DIRECTION: ".2f", "error": ".0e"}
    return Table(frame.dropna(axis="columns", how="all"), caption, formats)


def of(frame: pd.DataFrame, method: str, column: str) -> pd.Series:
    return frame.loc[frame["method"] == method, column]


def between(statement: str, frame: pd.DataFrame, column: str, low: float, high: float) -> Claim:
    """Whether a ratio of dSOA's lies in a range at every size; the discrete adjoint's is quoted beside it."""

    def spread(method: str) -> str:
        values = of(frame, method, column)
        return " to ".join(dict.fromkeys([f"{values.min():.2f}", f"{values.max():.2f}"]))

    ours = of(frame, "dsoa", column)
    held = None if ours.isna().any() else bool(ours.between(low, high).all())
    return Claim(
        statement, held, "; ".join(f"{name} {spread(name)}" for name in (*ADJOINTS, drawing.PUBLISHED))
    )


def draw(parts: Sequence[tuple[str, pd.DataFrame, str]], size: str) -> Figure:
    """A panel for each (title, ratios, column), against the number of "states" or "parameters"."""
    figure, axes_list = drawing.panels([title for title, _, _ in parts])
    for axes, (_, frame, column) in zip(axes_list, parts, strict=True):
        for method, rows in frame.sort_values(size, kind="stable").groupby("method", sort=False):
            axes.plot(rows[size], rows[column], **drawing.line(method))
        axes.set(xscale="log", xlabel=size.capitalize(), ylabel=_AXES[column])
        if column == PER_SIMULATION:
            axes.axhspan(2, 4, label="expected range", **drawing.TARGET_BAND)
        else:
            axes.axhline(1 if column == PER_FDM else 2, **drawing.GUIDE)
        if frame[column].max() > 15:
            axes.set_yscale("log")
        else:
            axes.set_ylim(0, 1.08 * axes.get_ylim()[1])
    return drawing.finish(figure)
