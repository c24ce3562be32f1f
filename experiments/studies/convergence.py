"""The fits of Nandi & Singh (2018, section 8): one optimiser, fed by each source of derivatives in turn."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from odesens.core.objectives import LeastSquares
from odesens.estimation.fitting import fit
from odesens.experiments.catalogue import Case
from odesens.experiments.harness.keys import model_key
from odesens.experiments.harness.runner import AS_IT_IS
from odesens.experiments.studies import drawing
from odesens.experiments.studies.study import Claim, Context, Record
from odesens.methods.calls import entry
from odesens.methods.differences import FiniteDifference

Vector = NDArray[np.float64]

SOLVER: Record = {"integrator": "dopri5", "rtol": 1e-10, "atol": 1e-12, "max_steps": 20_000, **AS_IT_IS}
METHODS = ("dd", "adjoint", "hybrid", "discrete-adjoint")
ITERATIONS = 100
ADDED_STEP = 1e-4
READINGS = (
    "The paper names neither its optimiser nor its tolerances. We use SciPy's trust-exact, through fit, for "
    f"at most {ITERATIONS} iterations, with dopri5 at rtol 1e-10 and the derivatives under error control.",
    "Differences are central, for the gradient and the Hessian, with the paper's steps taken as absolute. "
    f"We add the step {ADDED_STEP:.0e}, which suits a second difference better.",
)
OPTIMISER = "The paper does not name its optimiser. Ours takes another path, and may find another minimum."
DIFFERENCES = "The paper gives neither its optimiser nor its tolerances, which decide the steps that serve."
QUICK_OMITS = "The methods dd, adjoint and discrete-adjoint."
_GREYS = {
    ADDED_STEP: ("#8c510a", "-"),
    1e-5: ("0.1", "-"),
    1e-6: ("0.35", "--"),
    1e-7: ("0.55", "-."),
    1e-8: ("0.7", ":"),
}


class Search(NamedTuple):
    problem: str
    start: tuple[float, ...]
    method: str
    step: float | None = None

    @property
    def label(self) -> str:
        return self.method if self.step is None else f"fd {self.step:.0e}"


def searches(context: Context, problem: str, start: object, steps: Sequence[float]) -> list[Search]:
    methods = ["hybrid"] if context.quick else METHODS
    first = tuple(np.asarray(start, dtype=float).tolist())
    return [Search(problem, first, name) for name in methods] + [
        Search(problem, first, "fd", h) for h in (ADDED_STEP, *steps)
    ]


def _descend(cases: Mapping[str, Case], search: Search) -> Record:
    method = search.method if search.step is None else FiniteDifference(step=search.step, relative=False)
    options: Record = {"covariance": False, "throw": False, **SOLVER}
    problem, start = cases[search.problem].problem, np.array(search.start)
    result = fit(
        problem, start, optimiser="trust-newton", method=method, max_iterations=ITERATIONS, **options
    )
    history = [step.value for step in result.history] or [np.nan]
    return {"p": np.asarray(result.p), "J": result.value, "history": history, "message": result.message}


def descend(context: Context, cases: Mapping[str, Case], wanted: Sequence[Search]) -> pd.DataFrame:
    """A row for each search, with its last point `p`, its cost `J` and the `history` of the cost."""
    models = {name: model_key(case.problem, case.p) for name, case in cases.items()}
    chains = [[search for search in wanted if search.problem == name] for name in cases]
    records = context.compute(
        partial(_descend, cases), chains, key=lambda one: ("fit", models[one.problem], one)
    )
    ordered = [search for chain in chains for search in chain]
    rows = [
        {**search._asdict(), "label": search.label, "iterations": len(record["history"]) - 1, **record}
        for search, record in zip(ordered, records, strict=True)
    ]
    return pd.DataFrame(rows)


def histories(fits: pd.DataFrame) -> pd.DataFrame:
    """A row for each iteration of each search."""
    rows = fits[["problem", "method", "step", "history", "message", "worker"]].explode("history")
    rows.insert(3, "iteration", rows.groupby(level=0).cumcount())
    return rows.rename(columns={"history": "J"}).astype({"J": float})


def parameters(fits: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """A row for each search, as in the paper's tables."""
    found = pd.DataFrame(list(fits["p"]), columns=list(names), index=fits.index)
    return pd.concat([fits["label"].rename("method"), found, fits[["J", "iterations"]]], axis="columns")


def reached(statement: str, fits: pd.DataFrame, arrived: pd.Series, source: str) -> Claim:
    """Whether every search with exact derivatives `arrived`."""
    exact = fits[fits["step"].isna()]
    missed = exact[~arrived[exact.index]]
    span = " to ".join(map(str, dict.fromkeys(exact["iterations"].agg(["min", "max"]))))
    evidence = f"{len(exact) - len(missed)} of {len(exact)} fits, in {span} iterations"
    evidence += "".join(f"; not {row.label} on {row.problem}" for row in missed.itertuples())
    return Claim(statement, missed.empty, evidence, source, OPTIMISER)


def step_matters(fits: pd.DataFrame, arrived: pd.Series, source: str) -> Claim:
    """The paper's case against differences: some of its steps serve and others fail."""
    tried = arrived[fits["step"].notna()]
    counts = tried.groupby(fits["label"]).agg(["sum", "size"])
    evidence = "; ".join(f"{label}: {row['sum']} of {row['size']}" for label, row in counts.iterrows())
    statement = "Differences are unreliable: not all of the paper's steps get there."
    tried = tried[fits["step"] != ADDED_STEP]
    return Claim(statement, not tried.all(), evidence, source, DIFFERENCES)


def draw_histories(axes: Axes, fits: pd.DataFrame) -> None:
    exact = 0
    for row in fits.itertuples():
        if pd.isna(row.step):  # these coincide, so their markers take turns
            spacing = max(row.iterations // 4, 4)
            style = drawing.line(row.method, markevery=(exact * spacing // 4, spacing), zorder=3)
            exact += 1
        else:
            style = dict(
                zip(("color", "linestyle"), _GREYS[row.step], strict=True), label=row.label, linewidth=1
            )
        axes.plot(row.history, **style)
    axes.set(yscale="log", xlabel="Iteration", ylabel="Cost $J$")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))


def observations(case: Case) -> LeastSquares:
    assert case.problem.objective is not None
    (term,) = case.problem.objective.terms
    assert isinstance(term, LeastSquares)
    return term


def response(case: Case, p: Sequence[float], times: Vector) -> Vector:
    """What the model would have observed at `times`."""
    point = jax.numpy.asarray(p)
    states = entry.solve(case.problem, point, times, **SOLVER).states
    return np.asarray(jax.vmap(observations(case).observe, (0, 0, None))(times, states, point))


def hybrid_fit(fits: pd.DataFrame) -> pd.Series:
    """The search that the paper plots."""
    return fits[fits["method"] == "hybrid"].iloc[0]
