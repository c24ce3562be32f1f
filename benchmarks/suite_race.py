"""Every contestant on every problem and quantity, at equal achieved error."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import pytest

from benchmarks import contestants
from benchmarks.cells import Cell
from benchmarks.contestants import OURS, PEERS
from benchmarks.references import error_of
from benchmarks.rounds import Run
from benchmarks.search import choices, tune
from benchmarks.stopwatch import Stopwatch, case
from benchmarks.tolerances import DEFAULT, Tolerance
from benchmarks.tracks import TARGET_ERROR, TRACKS, Track
from benchmarks.worker import Worker
from odesens.estimation.datasets import MissingData
from odesens.experiments.catalogue import load

CELLS = [(track, quantity) for track in TRACKS.values() for quantity in track.quantities]


def _choice(track: Track, quantity: str, contestant: str) -> dict[str, Any]:
    return choices(contestant).get(f"{track.name} {quantity}", {})


def _run(track: Track, quantity: str, contestant: str, choice: dict[str, Any], variant: str = "") -> Run:
    """A tolerance is searched for if the choice has none, or if its own misses the error now."""

    def retune(worker: Worker, error: float) -> Tolerance | None:
        known = "tolerance" in choice and error <= TARGET_ERROR
        return None if known else tune(worker, track, quantity).tolerance

    setup = " ".join(f"{key}={value}" for key, value in choice["setup"].items())
    return Run(
        f"{track.name} {quantity}",
        Cell("race", track.name, quantity, contestant, variant, setup=setup),
        contestants.job(contestant, track, quantity, choice["setup"]),
        Tolerance(*choice.get("tolerance", DEFAULT)),
        partial(error_of, track, quantity),
        first=quantity == "hvp" and not variant,
        tune=retune,
    )


def _runs() -> Iterator[Any]:
    """Each library enters once, with its search's winner. Our default integrator runs too, unranked."""
    for track, quantity in CELLS:
        for peer in PEERS:
            if "setup" in (choice := _choice(track, quantity, peer)):
                yield case(_run(track, quantity, peer, choice))
        setup = _choice(track, quantity, OURS).get("setup", {"integrator": track.integrators[0]})
        yield case(_run(track, quantity, OURS, {"setup": setup}))
        if setup != {"integrator": "bdf"}:
            yield case(
                _run(track, quantity, OURS, {"setup": {"integrator": "bdf"}}, "bdf"), quantity != "hvp"
            )


@pytest.mark.parametrize("run", list(_runs()))
def test_race(stopwatch: Stopwatch, run: Run) -> None:
    try:
        load(TRACKS[run.cell.problem].entry)
    except MissingData as missing:
        pytest.skip(str(missing))
    stopwatch.measure(run)


@pytest.mark.parametrize(
    "cell",
    [
        pytest.param(Cell("race", track.name, quantity, peer), id=f"{track.name}-{quantity}-{peer}")
        for track, quantity in CELLS
        for peer in PEERS
        if "setup" not in _choice(track, quantity, peer)
    ],
)
def test_absent(stopwatch: Stopwatch, cell: Cell) -> None:
    """Records why the search found no setup for a peer."""
    if not (choice := _choice(TRACKS[cell.problem], cell.quantity, cell.contestant)):
        pytest.skip("it has not been searched on this JAX; run python -m benchmarks.search --missing")
    cell.status, cell.bound, cell.note = choice["status"], choice.get("bound"), choice.get("note", "")
    stopwatch.record(cell)
    pytest.skip(cell.status)
