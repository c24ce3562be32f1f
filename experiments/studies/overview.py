"""The opening page of a folder of studies, made from what they stored."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from odesens.experiments.harness import profiles
from odesens.experiments.report.page import Block, Bullets, Heading, Plot
from odesens.experiments.report.tables import Table
from odesens.experiments.studies.study import OURS

_QUESTIONS = {
    "stiff": "Does discretising and then differentiating lose on stiff problems?",
    "choice": "Which method, when?",
}
_CATALOGUE = "work-precision"


def claim_tables(claims: Sequence[Mapping[str, str]], level: int) -> list[Block]:
    """The papers' claims, and apart from them our own questions. Release 0.1.0 stored no sources."""
    frame = pd.DataFrame(claims, columns=["source", "claim", "verdict", "evidence"])
    ours, unknown = frame["source"] == OURS, frame["source"].isna()
    parts = {
        "What the papers say": frame[~ours & ~unknown],
        "Our questions": frame[ours].drop(columns="source"),
        "Claims": frame[unknown].drop(columns="source"),
    }
    return [
        block for title, rows in parts.items() if len(rows) for block in (Heading(title, level), Table(rows))
    ]


def opening(out: Path, summaries: Mapping[str, Mapping[str, Any]]) -> list[Block]:
    """The studies' answers to a reader's first questions, and where we differ from the papers."""
    claims = [claim for summary in summaries.values() for claim in summary["claims"]]
    theirs = [claim for claim in claims if claim.get("source", OURS) != OURS]
    tally = [
        sum(claim["verdict"] == word for claim in theirs) for word in ("held", "did not hold", "undecided")
    ]
    cut_down = any(summary["effort"] == "quick" for summary in summaries.values())
    blocks: list[Block] = [
        f"Of {len(theirs)} claims from the papers, {tally[0]} held, {tally[1]} did not, and {tally[2]} "
        "stayed undecided. Methods share one code for their steps and linear algebra. A verdict on cost "
        "rests on counted operations where it can, and otherwise on the intervals of the times."
        + " Some studies ran with --quick, on too few problems to cite."
        * cut_down
    ]
    for question, title in _QUESTIONS.items():
        names = sorted(summaries, key=question.__ne__)  # The study of that name answers first.
        lines = [line for name in names for line in summaries[name].get("answers", {}).get(question, ())]
        shown = _catalogue(out, summaries.get(_CATALOGUE, {})) if question == "choice" else []
        if lines or shown:
            blocks += [Heading(title), *shown, *[Bullets(lines)] * bool(lines)]
    if differences := [claim for claim in theirs if claim["verdict"] == "did not hold"]:
        lines = [
            "{source}: {claim} We find: {evidence}. {why}".format_map(one).strip() for one in differences
        ]
        blocks += [Heading("Where we differ from the papers, and why"), Bullets(lines)]
    return blocks


def _catalogue(out: Path, summary: Mapping[str, Any]) -> list[Block]:
    """The performance profile, and the table by kind of problem."""
    files = [out / _CATALOGUE / name for name in ("ratios.csv", "choice.csv")]
    if not all(file.name in summary.get("files", ()) and file.exists() for file in files):
        return []
    ratios = pd.read_csv(files[0]).assign(
        integrator="BDF if stiff, else dopri5", control="derivative", family=""
    )
    caption = (
        f"Performance profile of a Hessian-vector product over {ratios['problem'].nunique()} problems of the "
        "catalogue: the share that each method solves within a factor of the shortest time. Upper left is "
        "better. A problem that no method solves is left out."
    )
    legend = "Median time over the shortest, and in brackets operations over the fewest, by kind of problem."
    return [Plot(profiles.draw(ratios), "profile", caption), Table(pd.read_csv(files[1], dtype=str), legend)]
