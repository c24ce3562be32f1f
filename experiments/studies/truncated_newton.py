"""Optimal control of the van der Pol oscillator by truncated Newton, as Ozyurt & Barton (2005) propose."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.integrate import solve_bvp

from odesens.core.errors import SolveError
from odesens.estimation.fitting import fit
from odesens.experiments.catalogue import van_der_pol
from odesens.experiments.harness.runner import AS_IT_IS
from odesens.experiments.harness.timing import measure, side_by_side
from odesens.experiments.report.page import Plot
from odesens.experiments.report.tables import Table
from odesens.experiments.studies import drawing, noise
from odesens.experiments.studies.study import Claim, Context, Findings, Record

KNOTS = 250
TIMES = np.linspace(0.0, 5.0, KNOTS)
CLOSE = 1e-6
Vector = NDArray[np.float64]


class _Search(NamedTuple):
    optimiser: str
    method: str


def _optimise(optimum: float, searches: list[_Search]) -> Record:
    """Each search, and then the times of them all as far as the iteration at which they arrive."""
    case, rows, arrivals = van_der_pol(KNOTS), [], {}
    options: Record = {"integrator": "dopri5", "rtol": 1e-9, "atol": 1e-11, "covariance": False, **AS_IT_IS}
    for index, search in enumerate(searches):
        call = partial(fit, case.problem, case.p, **options, **search._asdict())
        measure(partial(call, max_iterations=1, throw=False))  # compiles
        result = call()
        history = [[step.value, step.evaluations, step.seconds] for step in result.history]
        rows.append({"control": np.asarray(result.p), "history": history})
        for iteration, step in reversed(list(enumerate(result.history))):
            if step.value / optimum - 1 <= CLOSE:
                arrivals[index] = partial(call, max_iterations=iteration, throw=False), step.seconds
    if arrivals:
        for index, time in zip(arrivals, side_by_side(*zip(*arrivals.values(), strict=True)), strict=True):
            rows[index] |= time
    return {"rows": rows}


def pontryagin() -> tuple[float, Vector]:
    """The optimum over all controls, and its control at TIMES, from the maximum principle by collocation."""

    def rates(t: Vector, y: Vector) -> Vector:
        x1, x2, _, l1, l2 = y
        v = -l1 / 2
        states = [(1 - x2**2) * x1 - x2 + v, x1, x1**2 + x2**2 + v**2]
        return np.array([*states, -2 * x1 - l1 * (1 - x2**2) - l2, -2 * x2 + l1 * (2 * x1 * x2 + 1)])

    def ends(first: Vector, last: Vector) -> Vector:
        return np.array([first[0], first[1] - 1, first[2], last[3], last[4]])

    solution = solve_bvp(rates, ends, TIMES, np.zeros((5, KNOTS)), tol=1e-9, max_nodes=20_000)
    if not solution.success:
        raise SolveError(f"the reference boundary value problem failed: {solution.message}")
    return float(solution.y[2, -1]), -solution.sol(TIMES)[3] / 2


def _draw(results: pd.DataFrame, control: Vector, exact: Vector) -> Figure:
    figure, (by_iteration, by_time, shape) = drawing.panels(["", "", ""])
    for (optimiser, method), rows in results.groupby(["optimiser", "method"], sort=False):
        style = drawing.line(
            method,
            label="BFGS, adjoint gradient" if optimiser == "bfgs" else f"Newton, {method}",
            markersize=3,
        )
        style |= {"linestyle": "--", "marker": "", "color": "#009e73"} if optimiser == "bfgs" else {}
        gap = rows["gap"].abs()
        rows = rows[(gap.shift(fill_value=1.0) > 2 * gap.iloc[-1])]  # until it arrives
        gap = gap[rows.index]
        by_iteration.plot(rows["iteration"], gap, **style)
        by_time.plot(rows["seconds"], gap, **style)
    by_iteration.set(yscale="log", xlabel="Iteration", ylabel=r"$|J / J^* - 1|$")
    by_time.set(yscale="log", xlabel="Time (s)", ylabel=r"$|J / J^* - 1|$")
    shape.plot(TIMES, exact, color="0.75", linewidth=3.5, label="maximum principle")
    shape.plot(TIMES, control, color=drawing.line("dsoa")["color"], linewidth=1)
    shape.set(xlabel="$t$", ylabel="Control $v$")
    return drawing.finish(figure, columns=2)


def run(context: Context) -> Findings:
    methods = ["dsoa"] if context.quick else ["dsoa", "fd-adjoint", "discrete-adjoint"]
    searches = [*(_Search("truncated-newton", method) for method in methods), _Search("bfgs", "dsoa")]
    optimum, control = pontryagin()
    (found,) = context.compute(partial(_optimise, optimum), [[searches]])
    records = found["rows"]
    frames, rows = [], []
    for search, record in zip(searches, records, strict=True):
        path = pd.DataFrame(record["history"], columns=["value", "solves", "seconds"])
        path = path.assign(**search._asdict(), iteration=path.index, gap=path["value"] / optimum - 1)
        frames.append(path.assign(noise=record.get("noise"), worker=found["worker"]))
        arrival = path[path["gap"] <= CLOSE][["iteration", "solves"]].min().to_dict()
        arrival |= {
            name: record.get(name, np.nan) for name in ("seconds", "seconds_low", "seconds_high", "noise")
        }
        distance = np.abs(record["control"] - control).max()
        rows.append({**search._asdict(), "J": path["value"].iloc[-1], **arrival, "control error": distance})
    results, summary = pd.concat(frames, ignore_index=True), pd.DataFrame(rows)
    newton, bfgs = summary.iloc[0], summary.iloc[-1]

    def beats_bfgs(statement: str, column: str, low: pd.Series, high: pd.Series) -> Claim:
        low, high = low.fillna(np.inf), high.fillna(np.inf)
        held = noise.decide(
            high.iloc[0] <= low.iloc[-1] and high.iloc[0] < np.inf, low.iloc[0] < high.iloc[-1]
        )
        return Claim(statement, held, f"{column}: {newton[column]:.3g} against {bfgs[column]:.3g}")

    formats = {"J": ".9f", "iteration": ".0f", "solves": ".0f", "control error": ".0e"}
    return Findings(
        "Optimal control by truncated Newton (proposed by Ozyurt & Barton)",
        f"The paper ends by proposing a truncated Newton method on dSOA products. We minimise its "
        f"van der Pol functional over {KNOTS} knots. The maximum principle gives J* = {optimum:.9f}.",
        results,
        [
            Claim(
                f"Truncated Newton on dSOA products reaches the optimum, to {CLOSE:g}.",
                bool(abs(newton["J"] / optimum - 1) <= CLOSE),
                f"J = {newton['J']:.9f}",
            ),
            beats_bfgs("It takes no more iterations than BFGS.", "iteration", *[summary["iteration"]] * 2),
            beats_bfgs("It takes no more time than BFGS.", "seconds", *noise.bounds(summary)),
        ],
        {
            "optimisers": Table(
                summary.drop(columns="noise"),
                f"The final J, and the work to come within {CLOSE:g} of J*.",
                formats,
            )
        },
        [
            Plot(
                _draw(results, records[0]["control"], control),
                "truncated-newton",
                "Convergence, and the control.",
            )
        ],
        [
            "The paper publishes no result for this, and no bounds on the control; we use none.",
            "Searches start from v = 0.7, with dopri5 at rtol 1e-9. Truncated Newton is SciPy's trust-ncg.",
            "BFGS is SciPy's, and its time includes the dense update of its matrix.",
        ],
        ["The methods discrete-adjoint and fd-adjoint."] if context.quick else [],
        {"optimum": newton["J"], "iterations": newton["iteration"]},
    )
