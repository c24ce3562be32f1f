"""Petzold et al. (2006), section 3.2: the memory and the time of each way of keeping the forward pass."""

from dataclasses import replace
from functools import partial

import pandas as pd

from odesens.experiments.catalogue import load
from odesens.experiments.harness.footprint import footprint
from odesens.experiments.harness.runner import Question
from odesens.experiments.harness.timing import measure, side_by_side
from odesens.experiments.report.page import Plot
from odesens.experiments.report.tables import Table
from odesens.experiments.studies import drawing
from odesens.experiments.studies.study import PETZOLD, Claim, Context, Findings, Record
from odesens.methods.discrete import BinomialAdjoint

WHOLE, TWO_LEVEL, BINOMIAL = "whole tape", "two-level", "binomial"
BUDGETS, CHECKPOINTS = (8.0, 3.0, 1.5), (64, 16, 4)
END = 15.0


def _measure(schemes: list[tuple[str, float]]) -> Record:
    """Each scheme with its budget in MiB, or its number of checkpoints."""
    case = load("brusselator_16")
    question = Question(replace(case.problem, t_span=(0.0, END)), case.p, "gradient", None, {})
    calls = []
    for scheme, size in schemes:
        method = BinomialAdjoint(checkpoints=int(size)) if scheme == BINOMIAL else "discrete-adjoint"
        memory = size * 2**20 if scheme == TWO_LEVEL else None
        calls.append(
            partial(question.ask, question.keywords(1e-8, method=method, integrator="dopri5", memory=memory))
        )
    trials = [measure(call, repeats=1, rough=True) for call in calls]
    times = side_by_side(calls, [trial.seconds for trial in trials], 3.0)
    rows = []
    for call, trial, time in zip(calls, trials, times, strict=True):
        stats, distance = trial.result.stats, question.error(trial.result.gradient, trials[0].result.gradient)
        replayed = {"steps": stats.forward.steps, "replayed": stats.replay.steps / stats.forward.steps}
        rows.append(footprint(call, trial.seconds) | time | replayed | {"distance": distance})
    return {"rows": rows}


def run(context: Context) -> Findings:
    budgets, counts = (BUDGETS[1:2], CHECKPOINTS[1:2]) if context.quick else (BUDGETS, CHECKPOINTS)
    schemes = [
        (WHOLE, 0.0),
        *((TWO_LEVEL, b) for b in budgets),
        *((BINOMIAL, c) for c in counts),
    ]
    (record,) = context.compute(_measure, [[schemes]])
    results = pd.DataFrame(schemes, columns=["scheme", "size"]).join(pd.DataFrame(record["rows"]))
    results = results.assign(MiB=results["peak_bytes"] / 2**20, worker=record["worker"])
    whole, two, binomial = (results[results["scheme"] == name] for name in (WHOLE, TWO_LEVEL, BINOMIAL))
    source = f"{PETZOLD}, section 3.2"

    figure, axes_list = drawing.panels(["", ""], height=2.4)
    for axes, (cost, label) in zip(
        axes_list, {"seconds": "Time (s)", "replayed": "Steps repeated / steps"}.items(), strict=True
    ):
        for scheme, rows in results.groupby("scheme", sort=False):
            axes.plot(rows["MiB"], rows[cost], **drawing.line(scheme))
        axes.set(xscale="log", xlabel="Memory (MiB)", ylabel=label, ylim=(0, None))
    axes_list[0].vlines(results["MiB"], results["seconds_low"], results["seconds_high"], "0.3", linewidth=0.7)
    columns = [
        "scheme",
        "size",
        "MiB",
        "replayed",
        "seconds",
        "seconds_low",
        "seconds_high",
        "distance",
    ]
    caption = (
        "The size is a budget in MiB, or a number of checkpoints. The distance is from the first gradient."
    )
    saving = whole["MiB"].max() / two["MiB"].min()
    return Findings(
        "Memory against time for the checkpoint schemes (Petzold et al., section 3.2)",
        f"One gradient of the Brusselator on 512 states takes {results['steps'][0]:,} steps. What does it "
        "cost to keep fewer of them?",
        results,
        [
            Claim(
                "Two-level checkpoints keep to a given memory, for at most one more forward pass.",
                bool((two["MiB"] <= two["size"]).all() and (two["replayed"] <= 1).all()),
                f"{saving:.0f} times less memory, with up to {two['replayed'].max():.0%} of the steps "
                "repeated",
                source,
            ),
            Claim(
                "The repeated steps are the same steps, so the result does not change.",
                bool(results["distance"].max() <= 1e-13),
                f"the gradients differ by at most {results['distance'].max():.0e}",
                source,
            ),
            Claim(
                "Binomial checkpoints can do with less memory still, and with no disk.",
                bool(binomial["MiB"].min() <= two["MiB"].min()),
                f"{binomial['MiB'].min():.2f} MiB against {two['MiB'].min():.2f}, repeating each step "
                f"{binomial['replayed'].max():.1f} times",
            ),
        ],
        {"schemes": Table(results[columns], caption, {"MiB": ".2f", "replayed": ".2f", "distance": ".0e"})},
        [
            Plot(
                drawing.finish(figure), "checkpoints", "Cost against memory of one discrete adjoint gradient."
            )
        ],
        [
            f"The discrete adjoint with dopri5 at rtol 1e-8, to t = {END:g}. Memory is what the call writes "
            "to. Two-level checkpoints that exceed the budget go to disk, as in the paper, and are not "
            "counted.",
        ],
        ["All but one size of each scheme."] if context.quick else [],
        {"memory_saving": saving},
        {
            "choice": [
                f"If memory is short, two-level checkpoints took {saving:.0f} times less of it for "
                f"{two['seconds'].max() / whole['seconds'].max():.1f} times the time."
            ]
        },
    )
