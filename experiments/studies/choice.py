"""Which method leads on which kind of problem, from the runs of the work-precision study."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from odesens.experiments.catalogue import CATALOGUE, Case
from odesens.experiments.report.tables import Table
from odesens.experiments.studies import sweeps

_FEW_PARAMETERS, _FEW_STATES = 6, 30


def _kind(name: str, case: Case) -> str:
    x0 = case.problem.x0(case.p) if callable(case.problem.x0) else case.problem.x0
    if CATALOGUE[name].kind == "steady":
        return "steady state"
    if np.size(x0) > _FEW_STATES:
        return f"over {_FEW_STATES} states"
    stiff = "stiff or a DAE" if sweeps.integrator_for(name) == "bdf" else "not stiff"
    return f"{stiff}, {'up to' if case.p.size <= _FEW_PARAMETERS else 'over'} {_FEW_PARAMETERS} parameters"


def _relative(costs: pd.DataFrame) -> pd.DataFrame:
    """Each cost over the problem's least. A problem that no method solves is dropped."""
    costs = costs.fillna(np.inf)
    costs = costs[np.isfinite(costs).any(axis="columns")]
    return costs.div(costs.min(axis="columns"), axis="index")


def by_kind(rows: pd.DataFrame, cases: Mapping[str, Case]) -> Table:
    """For each kind of problem, each method's median time and operations over the least."""
    times, flops = (_relative(sweeps.costs_to_target(rows, cost)) for cost in ("seconds", "flops"))
    kinds = pd.Series({name: _kind(name, cases[name]) for name in times.index}, name="kind of problem")
    time, count = (one.groupby(kinds).median() for one in (times, flops))
    cells = (time.map("{:.1f}".format) + count.map(" ({:.1f})".format)).replace("inf (inf)", "fails")
    cells.insert(0, "problems", kinds.value_counts())
    caption = (
        f"The time of a Hessian-vector product with an error of {sweeps.TARGET:g} over the shortest, and in "
        "brackets its operations over the fewest. Each is the median over the problems, so 1.0 leads."
    )
    return Table(cells.reset_index(), caption)


def ratios(rows: pd.DataFrame) -> Table:
    """The points of the performance profile."""
    times, (low, high) = sweeps.costs_to_target(rows), sweeps.bounds_to_target(rows)
    ratio, best = _relative(times), times.min(axis="columns")
    least = low.div(high.min(axis="columns"), axis="index").clip(lower=1.0)
    most = high.div(low.min(axis="columns"), axis="index").mask(times.eq(best, axis="index"), 1.0)
    columns = {"ratio": ratio, "ratio_low": least, "ratio_high": most}
    frame = pd.DataFrame({name: one.loc[ratio.index].fillna(np.inf).stack() for name, one in columns.items()})
    caption = "The performance profile's points: each time over the shortest, with its bounds."
    return Table(
        frame.rename_axis(["problem", "method"]).reset_index(), caption, dict.fromkeys(columns, ".2f")
    )
