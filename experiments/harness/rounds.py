"""The second half of a sweep: timing all its finished runs together, in one process."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

from odesens.experiments.harness.environment import conditions
from odesens.experiments.harness.keys import Key
from odesens.experiments.harness.plan import Run
from odesens.experiments.harness.pool import Pool
from odesens.experiments.harness.runner import Record, Runner
from odesens.experiments.harness.store import Store
from odesens.experiments.harness.timing import Time, affordable, interleave, measure, rounds_for

Place = tuple[int, Run]
"""A run of the series with this index."""

_SECONDS_PER_SERIES = 8.0


class _Job(NamedTuple):
    """A run, or the plain simulation that goes with it, and its rough time."""

    series: int
    run: Run
    simulation: bool
    seconds: float


def time_together(
    runner: Runner,
    records: Mapping[Place, Record],
    keys: Mapping[Place, Key],
    pool: Pool,
    store: Store,
    time_limit: float,
) -> tuple[dict[Place, Record], Record | None]:
    """The records with their final times, and the noise floor: one run that was timed twice.

    The times are stored as one record, so a sweep with any new run times the old ones again beside it.
    """
    timed = {
        place: record | Time.of([record["seconds"]])._asdict() if "seconds" in record else record
        for place, record in records.items()
    }
    finished = {place: record for place, record in records.items() if record["status"] == "ok"}
    if not finished:
        return timed, None

    def simulation(place: Place) -> tuple[str, float]:
        return runner.plan[place[0]].stepper, place[1].rtol

    runs = [_Job(*place, False, record["seconds"]) for place, record in finished.items()]
    simulations = {
        simulation(place): _Job(*place, True, seconds)
        for place, record in finished.items()
        if (seconds := record["simulation_seconds"])
    }
    twin = sorted(runs, key=lambda job: job.seconds)[(len(runs) - 1) // 2]
    jobs = [*runs, *simulations.values(), twin]

    together = [keys[place] for place in finished]
    if (saved := store.get(store.key(together, pool.conditions()))) is None:
        (outcome,) = pool.map(partial(_time, runner, time_limit), [jobs], **runner.contents)
        if outcome.error is not None:
            note = f"Timed alone, since the rounds failed: {outcome.error}"
            return timed | {place: timed[place] | {"message": note} for place in finished}, None
        saved = {"times": outcome.value[0], "worker": outcome.worker}
        store.put(store.key(together, outcome.value[1]), saved)

    times = [Time(*numbers) for numbers in saved["times"]]
    plain = {name: time.seconds for name, time in zip(simulations, times[len(runs) : -1], strict=True)}
    for place, time in zip(finished, times, strict=False):
        timed[place] |= time._asdict() | {"simulation_seconds": plain.get(simulation(place))}
    pair = times[runs.index(twin)], times[-1]
    return timed, {
        "row": list(records).index((twin.series, twin.run)),
        "times": [list(time[:3]) for time in pair],
        "floor": pair[0].apart(pair[1]),
        "worker": saved["worker"],
    }


def _time(runner: Runner, time_limit: float, jobs: list[_Job]) -> tuple[list[Time], object]:
    """The times, and the conditions where they were taken."""
    calls = [
        (runner.simulation if job.simulation else runner.call)(runner.plan[job.series], job.run)
        for job in jobs
    ]
    compiled = set()
    for job, call in sorted(zip(jobs, calls, strict=True), key=lambda pair: pair[0].seconds):
        if (code := (job.series, job.simulation, job.run.step is None)) not in compiled:
            measure(call, repeats=1)
            compiled.add(code)

    def turns(job: _Job) -> int:
        alike = [
            other.seconds
            for other in jobs[:-1]
            if (other.series, other.simulation) == (job.series, job.simulation)
        ]
        return affordable(alike, _SECONDS_PER_SERIES, time_limit - sum(alike))

    rounds = rounds_for([job.seconds for job in jobs])
    return interleave(calls, [min(rounds, turns(job)) for job in jobs]), conditions()
