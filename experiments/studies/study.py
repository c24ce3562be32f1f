"""What a study is given, and what it hands back.

def run(context: Context) -> Findings:
    results = pd.DataFrame(context.compute(solve_one, [[size] for size in sizes]))
    worst = results.error.max()
    return Findings("Title", "What is asked.", results, [Claim("Within 1%.", worst <= 0.01, f"{worst:.1%}")])
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, TypeVar

import pandas as pd
from tqdm import tqdm

from odesens.experiments.harness.pool import Pool
from odesens.experiments.harness.store import Store
from odesens.experiments.report.page import Plot
from odesens.experiments.report.tables import Table

T = TypeVar("T")
Record = dict[str, Any]
Effort = Literal["quick", "full", "exhaustive"]
OURS = "our question"
OZYURT, NANDI, PETZOLD = "Ozyurt & Barton (2005)", "Nandi & Singh (2018)", "Petzold et al. (2006)"


@dataclass(frozen=True)
class Claim:
    """A statement under test. `held` is computed from the results; None when they cannot decide.

    `source` is the place in a paper that says so. `why` is shown where a paper's claim does not hold.
    """

    statement: str
    held: bool | None
    evidence: str
    source: str = OURS
    why: str = ""

    @property
    def verdict(self) -> str:
        return "undecided" if self.held is None else "held" if self.held else "did not hold"


@dataclass(frozen=True)
class Findings:
    """`results` becomes results.csv, each table NAME.csv and NAME.tex, and each figure NAME.png and NAME.pdf.

    `readings` are the choices made where a paper is silent, `omitted` says what this run left out, and
    `metrics` are the headline numbers that a pipeline tracks. `answers` are sentences for the opening page,
    under the name of one of its questions.
    """

    title: str
    question: str
    results: pd.DataFrame
    claims: Sequence[Claim]
    tables: Mapping[str, Table] = field(default_factory=dict)
    figures: Sequence[Plot] = ()
    readings: Sequence[str] = ()
    omitted: Sequence[str] = ()
    metrics: Mapping[str, float] = field(default_factory=dict)
    answers: Mapping[str, Sequence[str]] = field(default_factory=dict)


@dataclass(frozen=True)
class Context:
    """How much to do, where the measured data are, where to run, and what has been run already."""

    effort: Effort = "full"
    data: Path | None = None
    pool: Pool = field(default_factory=Pool)
    store: Store = field(default_factory=lambda: Store(None))
    scratch: Path | None = None  # a folder that workers can see, for saving the parts of a long item

    @property
    def quick(self) -> bool:
        return self.effort == "quick"

    def compute(
        self,
        function: Callable[[T], Record],
        chains: Iterable[Iterable[T]],
        *,
        key: Callable[[T], object] | None = None,
        failed: Callable[[T, Exception], Record] | None = None,
    ) -> list[Record]:
        """The record `function(item)` of every item, in order, with the name of its "worker" added.

        Each record is stored as it arrives, under `key(item)` or else the function and the item, and is not
        computed again. The items of a chain run on one worker, so that they share compiled code and their
        times can be divided; a chain that ends up split between workers is run again in one piece. An
        exception ends the study, unless `failed` makes a record of it, which is not stored.
        """
        groups = [list(chain) for chain in chains]
        items = [item for group in groups for item in group]
        keys = [self.store.key(key(item) if key else (function, item)) for item in items]
        records: list[Any] = [self.store.get(name) for name in keys]
        places = iter(range(len(items)))
        spans = [[next(places) for _ in group] for group in groups]

        def work(batch: list[int]) -> list[Record]:
            return [function(items[index]) for index in batch]

        def run(batches: list[list[list[int]]]) -> None:
            total = sum(len(batch) for chain in batches for batch in chain)
            with tqdm(total=total, unit="run", leave=False, disable=None if total else True) as progress:
                for outcome in self.pool.map_chains(work, [chain for chain in batches if chain]):
                    for place, index in enumerate(outcome.item):
                        if outcome.error is None:
                            records[index] = {**outcome.value[place], "worker": outcome.worker}
                            self.store.put(keys[index], records[index])
                        elif failed is None:
                            raise outcome.error
                        else:
                            records[index] = {**failed(items[index], outcome.error), "worker": None}
                        progress.update()

        run([[[index] for index in span if records[index] is None] for span in spans])
        finished = [[index for index in span if records[index]["worker"]] for span in spans]
        run([[span] for span in finished if len({records[index]["worker"] for index in span}) > 1])
        return records
