"""One module for each library in the race. Each has two functions:

`setups(track, quantity, winners)` lists the configurations worth trying, given the best ones for the other
quantities; it is empty if the library cannot pose the problem. `build(case, track, quantity, setup)` gives a
function from a tolerance to a call that returns the quantity as an array, flat in the parameters.
A module may add `refinements(track, quantity, setup)`: changes to try, in turn, on the search's winner.
"""

from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

from benchmarks.tracks import Track
from benchmarks.worker import Job
from odesens.experiments.catalogue import load

Setup = dict[str, Any]

OURS = "odesens"
PEERS = ("casadi", "pydiffsol", "diffrax")


def module(contestant: str) -> ModuleType:
    return import_module(f"benchmarks.contestants.with_{contestant}")


def job(contestant: str, track: Track, quantity: str, setup: Setup) -> Job:
    build = partial(module(contestant).build, track=track, quantity=quantity, setup=setup)
    return Job(partial(load, track.entry), build, lazy=contestant == OURS)
