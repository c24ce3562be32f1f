"""The part of the error-estimate study that counts the misses and false alarms of the automatic check."""

import dataclasses
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import pandas as pd

from odesens.core.errors import AccuracyWarning
from odesens.core.objectives import Terminal
from odesens.core.problem import Problem
from odesens.experiments.catalogue import load
from odesens.experiments.catalogue.case import Case, make_case
from odesens.experiments.harness.reference import best_reference
from odesens.experiments.harness.runner import Question, failure_from
from odesens.experiments.harness.timing import measure, side_by_side
from odesens.experiments.report.tables import Table
from odesens.experiments.studies import noise
from odesens.experiments.studies.study import Claim, Context, Record

MUST_WARN, MUST_NOT_WARN, COST = 1e-3, 1e-6, 1.1
_TIMED = 5
CALLS = ("first call", "later call", "under jit")


def _oscillator(mu: float) -> Case:
    case = load("vdp_stiff")
    return make_case(dataclasses.replace(case.problem, t_span=(0.0, 2 * mu)), [mu, 2.0, 0.0])


def _tiny(scale: float) -> Case:
    objective = Terminal(lambda t, x, p: x[0] / scale)
    problem = Problem(lambda t, x, p: -p[0] * x**2 / scale, lambda p: p[1:] * scale, (0.0, 5.0), objective)
    return make_case(problem, [2.0, 1.0], exact=lambda p: p[1] / (1 + 5 * p[0] * p[1]))


def _faded(end: float) -> Case:
    problem = Problem(lambda t, x, p: -p[0] * x, lambda p: p[1:], (0.0, end), Terminal(lambda t, x, p: x[0]))
    return make_case(problem, [1.0, 2.0], exact=lambda p: p[1] * jnp.exp(-end * p[0]))


def _chaotic(end: float) -> Case:
    problem = dataclasses.replace(
        load("lorenz").problem, t_span=(0.0, end), objective=Terminal(lambda t, x, p: x[0])
    )
    return make_case(problem, [10.0, 28.0, 8 / 3, 1.0, 1.0])


HARD: dict[str, Callable[[], Case]] = {
    **{f"van der Pol, mu = {mu}": partial(_oscillator, mu) for mu in (5, 20, 50, 100)},
    **{f"states of size {scale:g}": partial(_tiny, scale) for scale in (1e-3, 1e-6, 1e-9, 1e-20)},
    **{f"decay for {end} lifetimes": partial(_faded, end) for end in (5, 15, 25)},
    **{f"Lorenz to t = {end}": partial(_chaotic, end) for end in (5, 12)},
}
"""Few problems of the catalogue are hard at the default tolerances, so these range from easy to hopeless."""


def _warns(call: Callable[[], Any]) -> tuple[Any, bool]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = jax.block_until_ready(call())
    return result, any(issubclass(one.category, AccuracyWarning) for one in caught)


def _trial(item: tuple[str, str, bool]) -> Record:
    name, quantity, timed = item
    case = HARD[name]() if name in HARD else load(name)
    question = Question(dataclasses.replace(case.problem), case.p, quantity, case.direction, {})
    reference = best_reference(question, case.exact, ["radau5"], 1e-10)
    checked, unchecked = (partial(question.ask, {"throw": False, "accuracy": a}) for a in (None, False))
    (result, first), later = _warns(checked), _warns(checked)[1]
    if not result.status.ok or reference.values is None:
        return {"status": "no reference" if result.status.ok else result.status.name}
    traced = jax.jit(lambda p: dataclasses.replace(question, p=p).ask({"throw": False}).value)
    record: Record = dict(zip(CALLS, (first, later, _warns(partial(traced, case.p))[1]), strict=True))
    record["error"] = question.error(question.answer(result), reference.values)
    if timed:
        # Each has a problem of its own, so that both are calls that repeat the last.
        other = dataclasses.replace(question, problem=dataclasses.replace(case.problem))
        calls = [checked, partial(other.ask, unchecked.args[0])]
        ours, plain = side_by_side(calls, [measure(call).seconds for call in calls])
        record["cost"] = ours["seconds"] / plain["seconds"]
        record["least"] = ours["seconds_low"] / plain["seconds_high"]
        record["most"] = ours["seconds_high"] / plain["seconds_low"]
    return record | {"status": "ok", "uncertainty": reference.uncertainty}


def count(runs: pd.DataFrame) -> pd.DataFrame:
    """For each kind of call, the runs that must warn and those that must not, and how many did otherwise.

    A run counts as wrong only if its reference is ten times closer than its error.
    """
    wrong = runs[(runs["error"] > MUST_WARN) & (runs["error"] > 10 * runs["uncertainty"].fillna(0))]
    right = runs[runs["error"] < MUST_NOT_WARN]
    rows = [
        (
            call,
            len(wrong),
            int((~wrong[call].astype(bool)).sum()),
            len(right),
            int(right[call].astype(bool).sum()),
        )
        for call in CALLS
    ]
    return pd.DataFrame(rows, columns=["call", "inaccurate", "misses", "accurate", "false alarms"])


def run(
    context: Context, problems: tuple[str, ...]
) -> tuple[list[Claim], dict[str, Table], dict[str, float]]:
    """The claims, tables and metrics, over these problems of the catalogue and the hard ones."""
    items = [(name, "hvp", name in problems[:_TIMED]) for name in problems]
    hard = list(HARD)[6:7] if context.quick else HARD
    items += [(name, quantity, False) for name in hard for quantity in ("gradient", "hvp")[context.quick :]]
    records = context.compute(_trial, [[item] for item in items], failed=lambda _, error: failure_from(error))
    columns = ["problem", "quantity", "error", "uncertainty", *CALLS, "cost", "least", "most", "status"]
    rows = [
        {"problem": name, "quantity": quantity} | row
        for (name, quantity, _), row in zip(items, records, strict=True)
    ]
    runs = pd.DataFrame(rows, columns=columns).astype(
        dict.fromkeys(("error", "uncertainty", "cost", "least", "most"), float)
    )
    counts, easy = count(runs), runs[runs["error"] < MUST_NOT_WARN].dropna(subset="cost")

    def claim(statement: str, faults: str, among: str) -> Claim:
        evidence = "; ".join(f"{row['call']}: {row[faults]} of {row[among]}" for _, row in counts.iterrows())
        return Claim(
            statement, not counts[faults].any() if counts[among].any() else None, f"{faults}, {evidence}"
        )

    claims = [
        claim(
            f"At default settings, a result whose error is above {MUST_WARN:g} warns.", "misses", "inaccurate"
        ),
        claim(f"One whose error is below {MUST_NOT_WARN:g} does not.", "false alarms", "accurate"),
        Claim(
            f"On those, the check adds less than {COST - 1:.0%} to a later call, in the median.",
            noise.decide(easy["most"].median() < COST, not easy["least"].median() >= COST),
            f"{easy['cost'].median():.2f} times a call with accuracy=False, over {len(easy)} problems",
        ),
    ]
    tables = {
        "alarms": Table(counts, "Misses and false alarms of the automatic check, at default settings."),
        "checked": Table(
            runs.drop(columns=["uncertainty", "least", "most"]),
            "Which calls warned, and the time of a later call over that of one with accuracy=False.",
            {"error": ".1e", "cost": ".2f"},
        ),
    }
    return (
        claims,
        tables,
        {"misses": float(counts["misses"].sum()), "false_alarms": float(counts["false alarms"].sum())},
    )
