"""The time of `method="auto"` over that of the fastest method that is as accurate."""

import numpy as np
import pandas as pd

from odesens.experiments.report.page import Plot
from odesens.experiments.report.style import in_words, new_figure
from odesens.experiments.report.tables import Table
from odesens.experiments.studies import crossover, drawing, noise, sweeps, work_precision
from odesens.experiments.studies.study import Claim, Context, Findings
from odesens.experiments.studies.sweeps import Sweep

TARGET = 1.5
AS_ACCURATE = 2.0
_HESSIANS = ("lorenz",)
_HESSIAN_METHODS = ("discrete-adjoint", "discrete-forward", "discrete-hybrid", "hybrid", "auto")


def against_fastest(rows: pd.DataFrame) -> pd.DataFrame:
    """For each run of auto, the fastest method as accurate at that tolerance, and bounds on the ratio."""
    low, high = noise.bounds(rows)
    rows = rows.assign(low=low, high=high)
    measured = rows[rows["error"].notna() & rows["step"].isna()]
    found = []
    for (problem, quantity, rtol), runs in measured.groupby(["problem", "quantity", "rtol"], sort=False):
        for auto in runs[runs["method"] == "auto"].itertuples():
            chosen = auto.message.removeprefix("Chose ").removesuffix(".")
            rivals = runs[runs["error"] <= AS_ACCURATE * max(auto.error, auto.uncertainty)]
            rivals = rivals[~rivals["method"].isin(["auto", chosen])]
            own = np.array([auto.seconds, auto.low, auto.high])
            ratios = np.fmax(own / rivals[["seconds", "high", "low"]].min().to_numpy(float), 1.0)
            fastest = rivals.loc[rivals["seconds"].idxmin(), "method"] if ratios[1] > 1 else chosen
            found.append(
                [
                    problem,
                    quantity,
                    rtol,
                    chosen,
                    fastest,
                    auto.error,
                    auto.seconds,
                    *ratios,
                    auto.noise,
                    auto.worker,
                ]
            )
    names = ["problem", "quantity", "rtol", "chosen", "fastest", "error", "seconds", "ratio", "low", "high"]
    names += ["noise", "worker"]
    return pd.DataFrame(found, columns=names)


def run(context: Context) -> Findings:
    planned = work_precision.plan(context)
    planned += [Sweep(name, _HESSIAN_METHODS, "dopri5", "hessian") for name in _HESSIANS if not context.quick]
    cases, lacking = sweeps.available(context, [sweep.problem for sweep in planned])
    gradients, more = crossover.plan(context)
    rows = sweeps.run_sweeps(context, planned + gradients, cases | more)
    results = against_fastest(rows)
    groups = results.groupby(["problem", "quantity"], sort=False)
    summary = groups.agg(
        chosen=("chosen", "first"),
        fastest=("fastest", lambda names: names.mode().iloc[0]),
        **{name: (name, lambda ratios: np.exp(np.log(ratios).mean())) for name in ("ratio", "low", "high")},
        worst=("ratio", "max"),
    )
    tried = rows[rows["method"] != "auto"].groupby(["problem", "quantity"], sort=False)["method"].nunique()
    unmeasured = [problem for problem, _ in tried.index.difference(summary.index)]
    summary = summary.join(tried.rename("methods")).reset_index()
    over, within = summary[summary["low"] > TARGET], summary["high"] <= TARGET

    figure, ((axes,),) = new_figure(width=5.2, height=1.1 + 0.15 * len(summary))
    names = summary["problem"] + ", " + summary["quantity"]
    for method, chosen in summary.groupby("chosen", sort=False):
        axes.plot(chosen["ratio"], chosen.index, **drawing.line(method, linestyle="", label=in_words(method)))
        axes.hlines(
            chosen.index, chosen["low"], chosen["high"], colors=drawing.line(method)["color"], linewidth=0.7
        )
    axes.axvline(TARGET, label="target", **drawing.GUIDE)
    axes.set_yticks(names.index, names, fontsize=7)
    axes.set(
        xlabel="Time of auto / fastest method as accurate", ylim=(len(names) - 0.5, -0.5), xlim=(0.95, None)
    )
    evidence = (
        f"{within.sum()} of {len(summary)} cases, with {(~within).sum() - len(over)} more inside the noise"
    )
    evidence += f"; median {summary['ratio'].median():.2f}"
    evidence += "".join(f"; {row.problem} ({row.quantity}) {row.ratio:.1f}" for row in over.itertuples())
    return Findings(
        "The automatic choice of method",
        "How much time is lost by leaving the method to the library?",
        results,
        [
            Claim(
                f"auto is within {TARGET} times the fastest method that is as accurate.",
                noise.decide(within.all(), over.empty),
                evidence,
            )
        ],
        {
            "auto": Table(
                summary,
                "The ratio is a geometric mean over the tolerances. In a tie, the choice counts as fastest.",
                dict.fromkeys(["ratio", "low", "high", "worst"], ".2f"),
            )
        },
        [Plot(drawing.finish(figure, 3), "auto", "The cost of the automatic choice, by the method chosen.")],
        [
            sweeps.READINGS[0],
            f"A method is as accurate if, at the same tolerance, its error is at most {AS_ACCURATE:g} times "
            "auto's. Differences use their own step.",
            "auto and each rival are timed once, in the same rounds. The method that auto chose is no rival.",
            "Products are the runs of the work-precision study, and gradients those of the crossover study.",
        ],
        [
            "Only as many methods compete as the last column says.",
            *([f"No error could be measured for auto on {', '.join(unmeasured)}."] if unmeasured else []),
            *lacking,
        ],
        {"worst_ratio": summary["ratio"].max(), "median_ratio": summary["ratio"].median()},
        {
            "choice": [
                f"Left to itself, the library takes {summary['ratio'].median():.2f} times as long as the "
                f"fastest method that is as accurate in the median of {len(summary)} cases, and "
                f"{summary['ratio'].max():.1f} times at worst."
            ]
        },
    )
