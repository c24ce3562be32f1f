"""The cost tables of Ozyurt & Barton (2005): a product against a simulation and against differences."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from odesens.core.errors import InputError, SolveError
from odesens.core.results import Result
from odesens.experiments.catalogue import Case, load
from odesens.experiments.harness.reference import exact_reference
from odesens.experiments.harness.runner import AS_IT_IS, Question, failure_from
from odesens.experiments.harness.timing import measure, side_by_side
from odesens.experiments.report.tables import Table
from odesens.experiments.studies import drawing, noise
from odesens.experiments.studies.study import Claim, Context, Record
from odesens.methods.calls import entry

SIMULATION, PER_SIMULATION, PER_FDM, PER_DIRECTION = "simulation (s)", "/ simulation", "/ FDM", "two / one"
ADJOINTS = ("dsoa", "discrete-adjoint")
CONTROLLED = "discrete-adjoint, default control"
READINGS = (
    "Runs use BDF at the paper's tolerances with state-only error control. The library's default "
    "also controls the error of the derivative, and costs more.",
    "FDM is fd-adjoint: a forward difference of two adjoint gradients. Times leave out compilation. "
    "The paper's are from a 733 MHz Pentium III.",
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


def _call(case: Case, run: _Run) -> Result:
    options: Record = {
        "integrator": "bdf",
        "rtol": run.rtol,
        "atol": run.atol,
        "max_steps": _MAX_STEPS,
    } | AS_IT_IS
    if run.method == "simulation":
        return entry.value(case.problem, case.p, **options)
    u = np.asarray(case.direction)
    if run.directions == 2:
        u = np.stack([u, np.full(case.p.size, 1 / case.p.size)])
    if run.method in (CONTROLLED, "reference"):
        return entry.hvp(case.problem, case.p, u, method="discrete-adjoint", **options)
    return entry.hvp(case.problem, case.p, u, method=run.method, control="state", **options)


def _time(runs: list[_Run]) -> Record:
    """The runs of one problem, timed together."""
    case, rows = load(runs[0].problem), {}
    for run in runs:
        try:
            if case.p.size > _SLOW_PARAMETERS:  # so that the dear run has optimised code from the first
                measure(partial(_call, case, run._replace(rtol=0.1, atol=0.1)), repeats=1)
            timing = measure(partial(_call, case, run))
        except (InputError, SolveError) as error:
            rows[run] = failure_from(error)
            continue
        result = timing.result
        rows[run] = {"status": "ok", "seconds": timing.seconds, "value": float(result.value)}
        rows[run] |= result.stats.as_dict()
        rows[run] |= {} if result.hvp is None else {"found": np.atleast_2d(result.hvp)[0]}
    if timed := [run for run in runs if rows[run]["status"] == "ok" and run.method != "reference"]:
        calls, rough = [partial(_call, case, run) for run in timed], [rows[run]["seconds"] for run in timed]
        for run, time in zip(timed, side_by_side(calls, rough), strict=True):
            rows[run] |= time
    return {"rows": list(rows.values())}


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
    records = context.compute(
        _time,
        [[runs] for runs in chains],
        failed=lambda runs, error: {"rows": [failure_from(error)] * len(runs)},
    )
    rows, untimed = [], dict.fromkeys(["seconds", "seconds_low", "seconds_high", "noise"], np.nan)
    for runs, record in zip(chains, records, strict=True):
        case, worker = load(runs[0].problem), {"worker": record["worker"]}
        group = [run._asdict() | row | worker for run, row in zip(runs, record["rows"], strict=True)]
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
            rows.append({"states": np.size(x0), "parameters": case.p.size, **untimed, **row, "error": error})
    return pd.DataFrame(rows)


def ratios(results: pd.DataFrame, published: Mapping[str, Published]) -> pd.DataFrame:
    """For each problem the published row, then the same ratios for our two second-order adjoints.

    Each ratio has its bounds in two further columns, whose names add " low" and " high".
    """
    rows = []
    for problem, paper in published.items():
        runs = results[results["problem"] == problem].set_index(["method", "directions"])
        seconds, (low, high), simulation = runs["seconds"], noise.bounds(runs), runs.loc["simulation", 0]
        size = [simulation["states"], simulation["parameters"]]
        rows.append([*size, drawing.PUBLISHED, *paper, *[np.nan] * 7])
        for method in (name for name in (*ADJOINTS, CONTROLLED) if (name, 1) in seconds):
            one = method, 1
            pairs = [(one, ("simulation", 0)), (one, ("fd-adjoint", 1)), ((method, 2), one)]
            costs = [
                above.get(a, np.nan) / below.get(b, np.nan)
                for above, below in ((seconds, seconds), (low, high), (high, low))
                for a, b in pairs
            ]
            rows.append([*size, method, simulation["seconds"], *costs, runs["error"][one]])
    names = [name + end for end in ("", " low", " high") for name in _AXES]
    return pd.DataFrame(rows, columns=["states", "parameters", "method", SIMULATION, *names, "error"])


def table(frame: pd.DataFrame, caption: str) -> Table:
    formats = {PER_SIMULATION: ".1f", PER_FDM: ".2f", PER_DIRECTION: ".2f", "error": ".0e"}
    return Table(
        frame.filter(regex="(?<! low)(?<! high)$").dropna(axis="columns", how="all"), caption, formats
    )


def of(frame: pd.DataFrame, method: str, column: str) -> pd.Series:
    return frame.loc[frame["method"] == method, column]


def between(statement: str, frame: pd.DataFrame, column: str, low: float, high: float) -> Claim:
    """Whether a ratio of dSOA's lies in a range at every size; the discrete adjoint's is quoted beside it."""

    def spread(method: str) -> str:
        values = of(frame, method, column)
        return " to ".join(dict.fromkeys([f"{values.min():.2f}", f"{values.max():.2f}"]))

    least, most = (of(frame, "dsoa", column + end) for end in (" low", " high"))
    held = noise.decide(((least >= low) & (most <= high)).all(), not ((most < low) | (least > high)).any())
    return Claim(
        statement, held, "; ".join(f"{name} {spread(name)}" for name in (*ADJOINTS, drawing.PUBLISHED))
    )


def draw(parts: Sequence[tuple[str, pd.DataFrame, str]], size: str) -> Figure:
    """A panel for each (title, ratios, column), against the number of "states" or "parameters"."""
    figure, axes_list = drawing.panels([title for title, _, _ in parts])
    for axes, (_, frame, column) in zip(axes_list, parts, strict=True):
        for method, rows in frame.sort_values(size, kind="stable").groupby("method", sort=False):
            axes.plot(rows[size], rows[column], **drawing.line(method))
            ends = rows[column + " low"], rows[column + " high"]
            axes.vlines(rows[size], *ends, colors=drawing.line(method)["color"], linewidth=0.7)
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
