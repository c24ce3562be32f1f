"""Running studies, and writing each one's files and the index of a folder of them."""

import json
import math
import time
from collections.abc import Sequence
from contextlib import suppress
from difflib import get_close_matches
from importlib import import_module
from pathlib import Path
from typing import Any

from odesens.core.errors import InputError, SolveError
from odesens.estimation.datasets import MissingData, data_folder
from odesens.experiments.harness.environment import describe, environment
from odesens.experiments.harness.pool import Pool
from odesens.experiments.harness.store import Store
from odesens.experiments.report.escape import one_line
from odesens.experiments.report.files import FORMAT_VERSION, claim_folder, write_atomically
from odesens.experiments.report.page import Block, Bullets, Facts, Heading, Link, Page, Plot
from odesens.experiments.report.style import paper_style, save_figure
from odesens.experiments.report.tables import write_csv
from odesens.experiments.studies import STUDIES, noise, overview
from odesens.experiments.studies.study import Context, Effort, Findings

STORE = ".runs"
_INDEX = ("index.md", "index.html", "profile.png", "profile.pdf")
_ALWAYS = ("results.csv", "report.md", "report.html", "summary.json", "metrics.json")


def reproduce(
    names: Sequence[str],
    out: Path,
    *,
    effort: Effort = "full",
    data: Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    fresh: bool = False,
) -> list[str]:
    """Run the named studies, or all, into `out`, and return the names of those that could not finish."""
    chosen = list(dict.fromkeys(names or STUDIES))
    for name in chosen:
        if name not in STUDIES:
            close = get_close_matches(name, STUDIES, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(STUDIES)}"
            raise InputError(f"there is no study {name!r}; {hint}")
    data_folder(data)
    failures = []
    with Pool(workers, scheduler) as pool:
        claim_folder(out, [*_INDEX, STORE])
        for name in chosen:
            if (out / name).exists():
                claim_folder(out / name, _ALWAYS)
        write_atomically(out / STORE / ".gitignore", "*\n")
        scratch = None if fresh or scheduler else (out / STORE).resolve()
        store = Store(out / STORE, fresh=fresh, elsewhere=pool.conditions())
        context = Context(effort, data, pool, store, scratch)
        for name in chosen:
            try:
                _run(name, context, out / name)
            except MissingData as reason:
                print(f"{name}: skipped: {one_line(str(reason))}", flush=True)
            except (InputError, SolveError) as error:
                print(f"{name}: failed: {one_line(str(error))}", flush=True)
                failures.append(name)
            write_index(out)
    return failures


def _run(name: str, context: Context, folder: Path) -> None:
    start = time.perf_counter()
    print(f"{name}: {STUDIES[name]}", flush=True)
    with paper_style():
        findings: Findings = import_module(f"{__package__}.{name.replace('-', '_')}").run(context)
    save(findings, folder, context.effort)
    for claim in findings.claims:
        print(f"  {claim.verdict}: {claim.statement} ({claim.evidence})")
    print(f"  wrote {folder / 'report.html'} in {time.perf_counter() - start:.0f} s", flush=True)


def save(findings: Findings, folder: Path, effort: Effort) -> None:
    """Write a study's files, and remove those of its last run that this one does not replace."""
    files = [f"{name}.{kind}" for name in findings.tables for kind in ("csv", "tex")]
    files += [f"{plot.name}.{kind}" for plot in findings.figures for kind in ("png", "pdf")]
    claim_folder(folder, [*_ALWAYS, *files])
    outdated = set(_summary(folder).get("files", ())) - set(files)
    write_csv(findings.results, folder / "results.csv")
    for name, table in findings.tables.items():
        write_csv(table.frame, folder / f"{name}.csv")
        write_atomically(folder / f"{name}.tex", table.latex())
    for plot in findings.figures:
        save_figure(plot.figure, folder, plot.name)
    for path in folder.iterdir():
        if path.name in outdated:
            path.unlink()

    claims = [
        {"source": c.source, "claim": c.statement, "verdict": c.verdict, "evidence": c.evidence}
        | {"why": c.why if c.held is False else ""}
        for c in findings.claims
    ]
    metrics = {
        name: float(value) if math.isfinite(value) else None for name, value in findings.metrics.items()
    }
    metrics |= {"claims": len(claims), "claims_held": sum(bool(claim.held) for claim in findings.claims)}
    machine = environment()
    blocks: list[Block] = [findings.question, *overview.claim_tables(claims, 2)]
    blocks += [
        Heading("Results"),
        *findings.figures,
        *findings.tables.values(),
        Link("Every run", "results.csv"),
    ]
    for heading, items in (("Readings", findings.readings), ("Left out", findings.omitted)):
        blocks += [Heading(heading), Bullets(items)] if items else []
    clock = {"Noise floor": floor, "Times": noise.READING} if (floor := noise.floor(findings.results)) else {}
    blocks += [
        Heading("Set-up"),
        Facts({"Run": effort, "Processes at once": _processes(findings), **clock, **describe(machine)}),
    ]
    _write_page(Page(findings.title, blocks), folder / "report")
    _write_json(folder / "metrics.json", metrics)
    summary: dict[str, Any] = {"title": findings.title, "effort": effort, "claims": claims, "files": files}
    summary["answers"] = {question: list(lines) for question, lines in findings.answers.items()}
    _write_json(folder / "summary.json", summary | machine)


def _processes(findings: Findings) -> int:
    return max(int(findings.results["worker"].nunique()), 1) if "worker" in findings.results else 1


def write_index(out: Path) -> None:
    """The opening page and the verdicts of every study in the folder, whichever run wrote them."""
    summaries = {name: summary for name in STUDIES if (summary := _summary(out / name))}
    with paper_style():
        opening = overview.opening(out, summaries) if summaries else ["No study has finished in this folder."]
    for plot in (block for block in opening if isinstance(block, Plot)):
        save_figure(plot.figure, out, plot.name)
    for kind in ("md", "html"):
        blocks = list(opening)
        for name, summary in summaries.items():
            link = Link(f"Report of the {summary['effort']} run of {name}", f"{name}/report.{kind}")
            blocks += [Heading(summary["title"]), link, *overview.claim_tables(summary["claims"], 3)]
        page = Page("What the studies found", blocks)
        write_atomically(out / f"index.{kind}", page.markdown() if kind == "md" else page.html())


def _write_page(page: Page, stem: Path) -> None:
    write_atomically(stem.with_suffix(".md"), page.markdown())
    write_atomically(stem.with_suffix(".html"), page.html())


def _write_json(path: Path, content: dict[str, Any]) -> None:
    write_atomically(path, json.dumps({"format_version": FORMAT_VERSION, **content}, indent=1) + "\n")


def _summary(folder: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError, KeyError, TypeError):
        summary = dict(json.loads((folder / "summary.json").read_bytes()))
        if summary["format_version"] == FORMAT_VERSION and {"title", "effort", "claims"} <= set(summary):
            return summary
    return {}
