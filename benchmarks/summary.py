"""The results as Markdown. `python -m benchmarks.summary FOLDER..` writes them into docs/performance.md."""

import argparse
import json
import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import geometric_mean
from typing import Any, NamedTuple

from benchmarks import cells as csv
from benchmarks.cells import Cell, fastest, select
from benchmarks.contestants import OURS, PEERS
from benchmarks.targets import Outcome, Range, break_even, outcomes, speed_up
from benchmarks.tracks import QUANTITIES, TRACKS
from odesens.experiments.harness.environment import describe

ROOT = Path(__file__).parents[1]
RELEASES = ROOT / "reports" / "benchmarks" / "release"
_RELEASE_METHOD = """\
`python -m benchmarks.release` takes a Hessian-vector product on each of the race's problems, with its first
integrator and otherwise the defaults, in a fresh process on one core.

- A **first call** has no compilation cache. It includes tracing, compiling, the call, and the second solve
  that checks a first result. It excludes imports, and building the sparse solver, which an installation does
  once. diffrax has the setup and the tolerances with which it races.
- **MiB** is how far the first call raises the peak resident memory, without the optimiser's own process.
- A **warm call** is the least time of a call with the final code, over 20 rounds in which the two take turns.
- The **fixed cost** is the whole time of a repeated call that takes ten steps on one state. Each field of a
  result becomes a JAX array when it is first read, which the next row includes."""
_ABSENT = {"inaccurate": "misses 1e-6", "failed": "fails", "unsupported": "cannot"}


class Results(NamedTuple):
    cells: list[Cell]
    record: dict[str, Any]

    @classmethod
    def read(cls, folder: Path) -> "Results":
        return cls(
            csv.read(folder / "results.csv"), json.loads((folder / "benchmark.json").read_text())["odesens"]
        )

    @property
    def title(self) -> str:
        return f"JAX {self.record['versions']['jax']}"


def number(value: float | None, scale: float = 1.0) -> str:
    """Three significant digits and no exponent."""
    if value is None:
        return ""
    rounded = float(f"{value * scale:.3g}")
    return f"{rounded:,.0f}" if rounded >= 100 else f"{rounded:g}"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(text.replace("|", r"\|") for text in line) + " |" for line in lines)


def _time(cells: list[Cell]) -> str:
    if best := fastest(cells):
        return number(best.seconds, 1e3) + ("†" if "step=" in best.setup else "")
    if not cells:
        return ""
    if cells[0].status == "capped":
        return f"> {number(cells[0].bound, 1e3)}" if cells[0].bound else "capped"
    return _ABSENT[cells[0].status]


def _range(ratio: Range | None) -> str:
    if ratio is None:
        return ""
    if ratio.low == ratio.high:
        return number(ratio.low)
    if ratio.high == math.inf:
        return f"> {number(ratio.low)}"
    if not ratio.low:
        return f"≤ {number(ratio.high)}"
    return f"{number(ratio.middle)} ({number(ratio.low)} to {number(ratio.high)})"


def _measured(outcome: Outcome | None) -> str:
    if outcome is None or outcome.ratio is None:
        return "not measured"
    verdict = outcome.verdict if outcome.verdict == "met" else f"**{outcome.verdict}**"
    return f"{_range(outcome.ratio)} {verdict}"


def setting(runs: Sequence[Results]) -> str:
    lines = []
    for run in runs:
        verdicts = Counter(outcome.verdict for outcome in outcomes(run.cells))
        tally = ", ".join(f"{count} {verdict}" for verdict, count in sorted(verdicts.items()))
        described = describe(run.record)
        commands = "; ".join(f"`{command}`" for command in run.record["commands"])
        lines.append(
            f"- **{run.title}**: {tally}. Hardware: {described['Hardware']}. "
            f"Versions: {described['Versions']}. Measured by {commands}."
        )
    return "\n".join(lines)


def targets(runs: Sequence[Results]) -> str:
    found = [{outcome[:2]: outcome for outcome in outcomes(run.cells)} for run in runs]
    every = {key: outcome for run in found for key, outcome in run.items()}
    rows = []
    for target in dict.fromkeys(target for target, _ in every):
        for i, outcome in enumerate(outcome for outcome in every.values() if outcome.target == target):
            goal = f"≥ {number(outcome.at_least)}" if outcome.at_least else f"≤ {number(outcome.at_most)}"
            rows.append(
                [
                    "" if i else target,
                    outcome.subject,
                    goal,
                    *(_measured(run.get(outcome[:2])) for run in found),
                ]
            )
    return _table(["ratio", "on", "target", *(run.title for run in runs)], rows)


def race(run: Results) -> str:
    rows = []
    for name, track in TRACKS.items():
        for quantity in track.quantities:
            if cells := select(run.cells, suite="race", problem=name, quantity=quantity):
                ours, default = (select(cells, contestant=OURS, variant=variant) for variant in ("", "bdf"))
                times = [_time(select(cells, contestant=peer)) for peer in PEERS]
                best = f"{_time(ours)} {ours[0].setup.removeprefix('integrator=')}" if ours else ""
                rows.append([name, quantity, best, _time(default), *times, _range(speed_up(cells))])
    return _table(["problem", "quantity", "ours", "ours, `bdf`", *PEERS, "fastest peer / ours"], rows)


def warm_calls(runs: Sequence[Results]) -> str:
    """The last run's leads. A loss is in bold."""

    def lead(run: Results, name: str, quantity: str, peers: tuple[str, ...] = PEERS) -> str:
        ratio = speed_up(select(run.cells, suite="race", problem=name, quantity=quantity), peers)
        return f"**{_range(ratio)}**" if ratio and ratio.middle < 1 else _range(ratio)

    last = runs[-1]
    rows = [
        [
            name,
            _time(
                select(last.cells, suite="race", problem=name, quantity="hvp", contestant=OURS, variant="")
            ),
            *(lead(last, name, quantity) for quantity in QUANTITIES),
            lead(last, name, "hvp", ("casadi",)),
        ]
        for name in TRACKS
    ]
    header = ["problem", "our product, ms", "simulation", "gradient", "product", "Hessian", "product, CasADi"]
    return f"{_table(header, rows)}\n\n{last.title}, {describe(last.record)['Hardware']}."


def first_calls(runs: Sequence[Results]) -> str:
    def entry(cells: list[Cell], contestant: str) -> str:
        cell = fastest(cells, contestant=contestant, variant="")
        return f"{number(cell.first_call_seconds)} s, {cell.added_mib:.0f} MiB" if cell else ""

    rows = []
    for name in TRACKS:
        if cells := select(runs[-1].cells, suite="race", problem=name, quantity="hvp"):
            calls = break_even(cells, "casadi")
            shown = "never" if calls == math.inf else number(calls)
            rows.append([name, *(entry(cells, contestant) for contestant in (OURS, *PEERS)), shown])
    return _table(["problem", "ours", *PEERS, "calls to overtake CasADi"], rows)


def others(run: Results) -> str:
    rows = []
    for cell in run.cells:
        if cell.suite != "race":
            label = cell.variant if cell.contestant == OURS else f"{cell.contestant} {cell.variant}"
            error = "" if cell.error is None else f"{cell.error:.0e}"
            memory = [number(cell.peak_mib), "" if cell.call_mib is None else f"{cell.call_mib:.1f}"]
            rows.append(
                [cell.suite, cell.problem, f"{label} {cell.setup}".strip(), _time([cell]), error, *memory]
            )
    return _table(["suite", "problem", "run", "ms", "error", "peak MiB", "MiB of a call"], rows)


def against_release(runs: Sequence[dict[str, Any]]) -> str:
    """The tables of `benchmarks.release`: its targets in each run, and the last run's figures."""

    def judged(run: dict[str, Any]) -> Iterable[tuple[str, float, float, float]]:
        problems, cost = run["problems"].values(), run["overhead"]["now"]

        def gains(figure: str, rival: str = "before") -> list[float]:
            return [found[rival][figure] / found["now"][figure] for found in problems if rival in found]

        yield "first call: before / now, geometric mean", geometric_mean(gains("first")), 4, math.inf
        yield (
            "first call: diffrax / now, least",
            min(gains("first", "diffrax"), default=math.nan),
            1,
            math.inf,
        )
        yield "warm call: before / now, geometric mean", geometric_mean(gains("warm")), 2, math.inf
        yield "warm call: before / now, least", min(gains("warm")), 1, math.inf
        yield (
            "memory of a first call: before / now, geometric mean",
            geometric_mean(gains("mib")),
            2,
            math.inf,
        )
        yield "fixed cost of a call, µs", 1e6 * cost["call"], 0, 25
        yield "the same with the product read, µs", 1e6 * cost["read"], 0, math.inf
        yield "the same before, µs", 1e6 * run["overhead"]["before"]["read"], 0, math.inf

    rows = []
    for found in zip(*map(judged, runs), strict=True):
        name, _, low, high = found[0]
        goal = f"≥ {low}" if low else f"≤ {high}" if high < math.inf else ""
        verdicts = [f"{number(x)} {'met' if low <= x <= high else '**missed**'}" for _, x, _, _ in found]
        rows.append([name, goal, *(verdicts if goal else [number(x) for _, x, _, _ in found])])
    titles, last = [f"JAX {run['versions']['jax']}" for run in runs], runs[-1]
    columns = [("first", 1, "before now diffrax"), ("warm", 1e3, "before now"), ("mib", 1, "before now")]
    figures = [
        [
            name,
            *(
                number(found.get(side, {}).get(figure), scale)
                for figure, scale, sides in columns
                for side in sides.split()
            ),
        ]
        for name, found in last["problems"].items()
    ]
    header = [
        "problem",
        "first call, s: before",
        "now",
        "diffrax",
        "warm, ms: before",
        "now",
        "MiB: before",
        "now",
    ]
    caption = (
        f"Measured on {titles[-1]} against `{last['revision']}`. Hardware: {describe(last)['Hardware']}."
    )
    return "\n\n".join([_table(["figure", "target", *titles], rows), caption, _table(header, figures)])


def report(run: Results) -> str:
    sections = {
        "Targets": targets([run]),
        "The race, in milliseconds at an error of 1e-6": race(run),
        "First call of a product, and the memory that it adds": first_calls([run]),
        "The other suites": others(run),
    }
    legend = (
        "Times are medians, and a ratio has its interval in brackets. † Differences of gradients. "
        "results.csv has each cell's interval, setup, tolerance and error.\n\n![The race](race.png)"
    )
    body = "\n\n".join(f"## {title}\n\n{text}" for title, text in sections.items())
    return f"# Benchmarks\n\n{setting([run])}\n\n{body}\n\n{legend}\n"


def overview(runs: Sequence[Results]) -> str:
    """The targets on each JAX, and the comparison with a release."""
    links = ", ".join(f"[{run.title}](jax-{run.record['versions']['jax']}/summary.md)" for run in runs)
    parts = [
        "# Benchmarks",
        f"[Performance](../../docs/performance.md) has the method. All the times are in {links}.",
        setting(runs),
        "## Targets",
        "A target is met or missed if all of the ratio's interval is on one side of it, and otherwise "
        "undecided.",
        targets(runs),
    ]
    if releases := [json.loads(path.read_text()) for path in sorted(RELEASES.glob("jax-*.json"))]:
        parts += ["## Against an earlier release", _RELEASE_METHOD, against_release(releases)]
    return "\n\n".join(parts) + "\n"


def fill(page: str, runs: Sequence[Results]) -> str:
    """Replaces what stands between <!-- NAME --> and <!-- /NAME -->. The last run gives the times."""
    blocks = {table.__name__: table(runs) for table in (warm_calls, first_calls)}
    pattern = rf"<!-- ({'|'.join(blocks)}) -->.*?<!-- /\1 -->"
    return re.sub(
        pattern, lambda m: f"<!-- {m[1]} -->\n{blocks[m[1]]}\n<!-- /{m[1]} -->", page, flags=re.DOTALL
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.summary", description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path, help="default: reports/benchmarks/jax-*")
    parser.add_argument("--page", type=Path, default=ROOT / "docs" / "performance.md")
    arguments = parser.parse_args()
    folders = arguments.folders or sorted((ROOT / "reports" / "benchmarks").glob("jax-*"))
    if not folders:
        parser.error("there are no results; run python -m benchmarks first")
    try:
        runs = [Results.read(folder) for folder in folders]
        page = fill(arguments.page.read_text(encoding="utf-8"), runs)
    except OSError as error:
        parser.error(str(error))
    arguments.page.write_text(page, encoding="utf-8")
    if not arguments.folders:
        (RELEASES.parent / "README.md").write_text(overview(runs), encoding="utf-8")


if __name__ == "__main__":
    main()
