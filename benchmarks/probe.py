"""One first call and its warm calls, in a fresh process and with whichever odesens is on the path.

It uses only what every release has. The arguments are a problem of the race and a contestant, or "overhead".
It prints the first call's figures, and then the times of one round of warm calls for each line that it reads.
"""

import json
import sys
import time
import timeit
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.integrate  # Imports are not timed, here as in the race.
import scipy.sparse.linalg  # noqa: F401

import odesens as ods
from benchmarks import contestants
from benchmarks.references import error_of
from benchmarks.search import choices
from benchmarks.tolerances import DEFAULT, Tolerance
from benchmarks.tracks import TRACKS
from benchmarks.worker import finish_compiling, peak_mib, start_backend
from odesens.experiments.catalogue import load

Calls = dict[str, Callable[[], Any]]


def least(call: Callable[[], Any], budget: float = 0.05) -> float:
    """The least time of a call, among those that fit in the budget."""
    once = timeit.timeit(call, number=1)
    calls = max(int(5e-4 / once), 1)
    times = timeit.repeat(call, number=calls, repeat=int(budget / (calls * once)))
    return min([once, *(seconds / calls for seconds in times)])


def product(name: str, contestant: str) -> tuple[dict[str, float], Calls]:
    """A Hessian-vector product with the race's setup: ours at the defaults, a peer at its tolerances."""
    track, choice = TRACKS[name], choices(contestant).get(f"{name} hvp", {})
    ours, build = contestant == contestants.OURS, contestants.module(contestant).build
    setup = choice.get("setup", {"integrator": track.integrators[0]})
    case = load(track.entry)
    before, start = peak_mib(), time.perf_counter()
    call = build(case, None if ours else track, "hvp", setup)(
        DEFAULT if ours else Tolerance(*choice["tolerance"])
    )
    answer = np.asarray(call())
    found = {"first": time.perf_counter() - start, "mib": peak_mib() - before}
    return found | {"error": error_of(track, "hvp", answer)}, {"warm": call}


def overhead() -> tuple[dict[str, float], Calls]:
    """A product in ten steps on one state, which is nearly all fixed cost; and with its result read."""
    problem = ods.Problem(lambda t, x, p: -p * x, [1.0], (0, 1e-3), ods.Terminal(lambda t, x, p: x[0]))
    p, keywords = np.ones(1), {"integrator": "rk4", "rtol": 0.9}

    def call() -> Any:
        return ods.hvp(problem, p, p, **keywords)

    call()
    return {}, {"call": call, "read": lambda: call().hvp}


if __name__ == "__main__":
    jax.config.update("jax_compilation_cache_dir", None)
    start_backend(cores=1, release=False)
    figures, warm = overhead() if sys.argv[1] == "overhead" else product(*sys.argv[1:])
    finish_compiling()
    print(json.dumps(figures | {"package": ods.__file__}), flush=True)
    for _ in sys.stdin:
        print(json.dumps({name: least(call) for name, call in warm.items()}), flush=True)
