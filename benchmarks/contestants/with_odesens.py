"""odesens, called as a user calls it: eagerly, with method="auto" and the default error control."""

from functools import partial
from typing import Any

import odesens as ods
from benchmarks.contestants import Setup
from benchmarks.tolerances import Tolerance
from benchmarks.tracks import Track
from benchmarks.worker import Call, Solver
from odesens.experiments.catalogue import Case


def setups(track: Track, quantity: str, winners: dict[str, Setup]) -> list[Setup]:
    return [{"integrator": name} for name in track.integrators]


def build(case: Case, track: Track | None, quantity: str, setup: Setup) -> Solver:
    """`setup` holds keywords of the entry point. The quantity "states" is `solve`.

    On a track of the race no result is checked, since no peer checks its own.
    """
    return partial(_at, case, quantity, setup if track is None else setup | {"accuracy": False})


def _at(case: Case, quantity: str, setup: Setup, tolerance: Tolerance) -> Call:
    direction = (case.direction,) if quantity == "hvp" else ()
    entry = ods.solve if quantity == "states" else getattr(ods, quantity)
    keywords: dict[str, Any] = tolerance._asdict() | setup
    return lambda: getattr(entry(case.problem, case.p, *direction, **keywords), quantity)
