"""What a comparison found, in words and tables, for the terminal and for the report."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from odesens.experiments.harness.environment import describe
from odesens.experiments.harness.figures import FIGURES, SERIES, short
from odesens.experiments.harness.reference import Reference
from odesens.experiments.harness.verdicts import best_first, verdicts
from odesens.experiments.report.escape import one_line
from odesens.experiments.report.page import Block, Bullets, Facts, Heading, Note, Page, Plot
from odesens.experiments.report.tables import Table, format_cell

_QUANTITIES = {"gradient": "gradient", "hvp": "Hessian-vector product", "hessian": "Hessian"}
TABLES = ("summary", "entries", "unfinished", "runs")
_FORMATS = {"error": ".1e", "discrete error": ".1e", "compile (s)": ".1f", "flops": ".2e"}
_HEADINGS = {
    "discrete_error": "discrete error",
    "seconds": "time (ms)",
    "cost_ratio": "/ simulation",
    "compile_seconds": "compile (s)",
    "peak_bytes": "memory (MiB)",
    "forward_steps": "steps forward",
    "backward_steps": "steps backward",
}


def summary(table: pd.DataFrame) -> pd.DataFrame:
    """The most accurate run of each series, with the time that the series took to compile."""
    compiled = table.groupby(SERIES, sort=False)["compile_seconds"].transform("max")
    best = best_first(table.assign(compile_seconds=compiled)).drop_duplicates(SERIES).sort_index()
    columns = [*SERIES, "rtol", "step", "error", "discrete_error", "seconds", "cost_ratio", "compile_seconds"]
    columns += ["seconds_low", "seconds_high", "flops", "peak_bytes"]
    return best[columns].reset_index(drop=True)


def _shown(rows: pd.DataFrame, caption: str = "") -> Table:
    settings = {name: rows[name].map(short, na_action="ignore") for name in ("rtol", "step")}
    low, high = (1e3 * rows[name].dropna() for name in ("seconds_low", "seconds_high"))
    interval = pd.Series(
        [f"{format_cell(a)} to {format_cell(b)}" for a, b in zip(low, high, strict=True)], low.index, object
    )
    rows = rows.assign(seconds=1e3 * rows["seconds"], **settings).drop(
        columns=["seconds_low", "seconds_high"]
    )
    rows.insert(list(rows).index("seconds") + 1, "interval", interval)
    if "peak_bytes" in rows:
        rows = rows.assign(peak_bytes=rows["peak_bytes"].astype(float) / 2**20)
    if len(rows):
        rows = rows.dropna(axis="columns", how="all")
    return Table(rows.rename(columns=_HEADINGS), caption, _FORMATS)


def _unfinished(table: pd.DataFrame) -> pd.DataFrame:
    """Runs that did not finish, gathered by series and status, each group with its first reason."""
    groups = table[table["status"] != "ok"].groupby([*SERIES, "status"], sort=False)
    return groups.agg(runs=("rtol", "size"), reason=("message", "first")).reset_index()


def _side_by_side(table: pd.DataFrame, entries: Mapping[str, Any]) -> Table:
    best = best_first(table).drop_duplicates("method").sort_index()
    rows = [["reference", *entries["reference"]]] if entries["reference"] else []
    rows += [[method, *entries["runs"][index]] for index, method in best["method"].items()]
    return Table(
        pd.DataFrame(rows, columns=["method", *entries["names"]]),
        "The entries that weigh most, from each method's most accurate run.",
        dict.fromkeys(entries["names"], ".9g"),
    )


def tables(table: pd.DataFrame, about: Mapping[str, Any]) -> dict[str, Table]:
    """The report's tables that have any rows, by the names in `TABLES`."""
    best = summary(table)
    columns = [*SERIES, "rtol", "step", "status", "error", "seconds", "seconds_low", "seconds_high", "flops"]
    every = table.filter([*columns, "forward_steps", "backward_steps"])
    own = "A blank step is the method's own choice."
    found = {
        "summary": _shown(best, f"{about['problem']}: the most accurate run of each method. {own}"),
        "entries": _side_by_side(table, about["entries"]),
        "unfinished": Table(_unfinished(table)),
        "runs": _shown(every, f"{about['problem']}: all runs. results.csv has every work counter."),
    }
    return {name: one for name, one in found.items() if len(one.frame)}


def _headline(table: pd.DataFrame, reference: Reference, about: Mapping[str, Any]) -> tuple[str, str]:
    finished = table[table["status"] == "ok"]
    facts = [f"{about['parameters']} parameter{'s' * (about['parameters'] != 1)}"]
    if reference.objective is not None:
        facts.append(f"J = {reference.objective:.9g}")
    facts.append(f"{len(finished)} of {len(table)} runs finished")
    if resumed := int(table["resumed"].sum()):
        facts.append(f"{resumed} taken from an earlier sweep")
    return f"{about['problem']}: methods for the {_QUANTITIES[about['quantity']]}", "; ".join(facts)


def text(table: pd.DataFrame, reference: Reference, about: Mapping[str, Any]) -> str:
    """The findings for a terminal."""
    title, subtitle = _headline(table, reference, about)
    failures = [
        f"{row.method}, {row.integrator}, {row.control} control: {row.runs} {row.status}. {row.reason}"
        for row in _unfinished(table).itertuples()
    ]

    def wrapped(lines: list[str]) -> str:
        return "\n".join(textwrap.fill(one_line(line), 110, subsequent_indent="  ") for line in lines)

    best = summary(table)
    parts = [
        wrapped([title, subtitle]),
        "The most accurate run of each method:\n" + _shown(best).text() if len(best) else "",
        wrapped([reference.description]),
        wrapped(verdicts(table, reference, about)),
        wrapped(["Not finished:", *failures]) if failures else "",
    ]
    return "\n\n".join(filter(None, parts))


def page(
    table: pd.DataFrame, reference: Reference, about: Mapping[str, Any], drawn: Mapping[str, Figure]
) -> Page:
    """The findings as a report."""
    title, subtitle = _headline(table, reference, about)
    plots = [Plot(figure, name, FIGURES[name].caption) for name, figure in drawn.items()]
    blocks: list[Block] = [
        Note(reference.description, "warning" if reference.values is None else "good"),
        Bullets(verdicts(table, reference, about)),
        *plots[:1],
    ]
    shown = tables(table, about)
    if "summary" in shown:
        blocks += [Heading("Methods"), shown["summary"], shown["entries"]]
    if plots[1:]:
        blocks += [Heading("Work, memory, tolerance and step"), *plots[1:]]
    if "unfinished" in shown:
        blocks += [Heading("Runs that did not finish"), shown["unfinished"]]

    cached = " Compiled code was cached on disk, so a repeated comparison compiles faster."
    clock = "A time is the shortest of repeated calls, and its ratio is to a plain simulation."
    if about.get("noise"):
        clock = (
            "All runs, and the plain simulations that they are divided by, were timed in shuffled rounds in "
            f"one process ({about['noise']['worker']}). A time is a median, with its 95% confidence interval."
        )
    settings = {"atol": "rtol / 100", **about["options"], "time limit": f"{about['time_limit']:g} s a method"}
    blocks += [
        Heading("How it was measured"),
        "The error is the max-norm of the difference from the reference over the max-norm of the reference, "
        "after scaling each parameter by its size. The discrete error is the same measure against the exact "
        "derivative of the discrete functional. " + clock + cached * about["compilation_cache"],
        Facts(
            {
                "Settings": ", ".join(f"{name} = {setting}" for name, setting in settings.items()),
                **describe(dict(about)),
                "Workers": ", ".join(np.unique(table.loc[table["worker"] != "", "worker"].to_numpy(str))),
            }
        ),
        Heading("All runs"),
        shown["runs"],
    ]
    return Page(title, blocks, subtitle)
