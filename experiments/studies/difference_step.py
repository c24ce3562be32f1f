"""Nandi & Singh (2018), Figure 1: the error of a forward difference against its step."""

import jax
import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.figure import Figure

from odesens.experiments.catalogue import load
from odesens.experiments.harness.runner import AS_IT_IS
from odesens.experiments.report.page import Plot
from odesens.experiments.report.tables import Table
from odesens.experiments.studies import drawing
from odesens.experiments.studies.study import NANDI, Claim, Context, Findings, Record
from odesens.methods.calls import entry
from odesens.methods.differences import FiniteDifference

SOURCE = f"{NANDI}, section 3 and Figure 1"
TOLERANCES = (1e-6, 1e-8, 1e-10)
STEPS = np.logspace(-14, -1, 105)
PUBLISHED_STEP = 2.7238e-8  # the best at a tolerance of 1e-10


def _slopes(tolerance: float) -> Record:
    """dJ/da by a difference with each step, and by the discrete adjoint."""
    case = load("decay")
    options: Record = {"integrator": "dopri5", "rtol": tolerance, "atol": tolerance, **AS_IT_IS}
    methods = [FiniteDifference(step=float(step), scheme="forward", relative=False) for step in STEPS]
    differences = [entry.gradient(case.problem, case.p, method=one, **options).gradient for one in methods]
    adjoint = entry.gradient(case.problem, case.p, method="discrete-adjoint", **options).gradient
    return {"differences": np.array(differences)[:, 0], "adjoint": float(adjoint[0])}


def _draw(results: pd.DataFrame) -> Figure:
    figure, (total, parts) = drawing.panels(["Total error", "Its two parts"], height=2.6, sharey=True)
    for (tolerance, rows), colour in zip(
        results.groupby("tolerance"), sns.color_palette("mako", 3), strict=True
    ):
        total.plot(rows["step"], rows["error"], color=colour, linewidth=1, label=f"tolerance {tolerance:g}")
        total.axhline(rows["adjoint_error"].iloc[0], color=colour, linestyle="--", linewidth=0.8)
        parts.plot(rows["step"], rows["numerical_error"], color=colour, linewidth=1)
    total.plot([], [], color="0.3", linestyle="--", linewidth=0.8, label="discrete-adjoint")
    total.axvline(PUBLISHED_STEP, label="published best step", **drawing.GUIDE)
    parts.plot(rows["step"], rows["truncation_error"], color="#d55e00", label="truncation")
    for axes in (total, parts):
        axes.set(xscale="log", yscale="log", xlabel="Step in $a$", ylim=(1e-11, 1e2))
    total.set_ylabel(r"Absolute error in $\mathrm{d}J/\mathrm{d}a$")
    return drawing.finish(figure, columns=3)


def run(context: Context) -> Findings:
    case = load("decay")
    assert case.exact is not None
    slope, curvature = float(jax.grad(case.exact)(case.p)[0]), float(jax.hessian(case.exact)(case.p)[0, 0])
    truncation = curvature * STEPS / 2  # all of it, since J is quadratic in a
    frames = []
    for tolerance, record in zip(TOLERANCES, context.compute(_slopes, [TOLERANCES]), strict=True):
        error = np.array(record["differences"]) - slope
        columns = {
            "error": abs(error),
            "numerical_error": abs(error - truncation),
            "truncation_error": truncation,
        }
        beside = {"adjoint_error": abs(record["adjoint"] - slope), "worker": record["worker"]}
        frames.append(pd.DataFrame({"tolerance": tolerance, "step": STEPS, **columns, **beside}))
    results = pd.concat(frames, ignore_index=True)

    # A single step can be lucky, so the best is that with the least error among its neighbours too.
    smooth = results.groupby("tolerance")["error"].transform(lambda e: e.rolling(5, center=True).max())
    best = results.loc[
        smooth.groupby(results["tolerance"]).idxmin(), ["tolerance", "step", "error", "adjoint_error"]
    ]
    best = best.set_index("tolerance")
    floor = results[results["step"].between(1e-4, 1e-2)].groupby("tolerance")["numerical_error"].median()
    ends = results[results["step"].isin(STEPS[[0, -1]])].groupby("tolerance")["error"].min()
    found = best.loc[1e-10, "step"]
    summary = best.assign(floor=floor, published=pd.Series({1e-10: PUBLISHED_STEP})).reset_index()
    summary.columns = [
        "tolerance",
        "best step",
        "its error",
        "discrete-adjoint error",
        "floor",
        "published step",
    ]
    return Findings(
        "The error of a difference against its step (Nandi & Singh, Figure 1)",
        f"For x' = -a x^2 the closed form gives dJ/da = {slope:.6g} and d2J/da2 = {curvature:.6g} "
        "(published: 118.17 and 67.67). How close does a forward difference come?",
        results,
        [
            Claim(
                "The error first falls and then rises with the step.",
                bool((ends > 100 * best["error"]).all()),
                f"the least error is at most {(best['error'] / ends).max():.0e} of that at either end",
                SOURCE,
            ),
            Claim(
                "The numerical error levels off at a floor that follows the tolerance.",
                bool((floor.diff().dropna() > 0).all()),
                ", ".join(f"{level:.0e} at {tolerance:g}" for tolerance, level in floor.items()),
                SOURCE,
            ),
            Claim(
                "At a tolerance of 1e-10 the best step is near 2.7e-8 (within a factor of 10).",
                bool(0.1 <= found / PUBLISHED_STEP <= 10),
                f"ours is {found:.1e}",
                SOURCE,
                "The best step depends on how rough the integrator's mesh makes J, and ours is not ode45's.",
            ),
        ],
        {"best-steps": Table(summary, "The best step at each tolerance.", dict.fromkeys(summary, ".1e"))},
        [
            Plot(
                _draw(results),
                "figure-1",
                "Figure 1. Right: the numerical error, by tolerance, and truncation.",
            )
        ],
        [
            "The paper's text names only the tolerance 1e-10; we add 1e-8 and 1e-6, with atol equal to rtol.",
            "MATLAB's ode45 is replaced by dopri5, the same pair. The mesh is adapted afresh at each point.",
            "The best step has the least worst error over half a decade around it, as one can be lucky.",
        ],
        metrics={"best_step": found},
    )
