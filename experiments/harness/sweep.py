"""Working through a plan: resuming saved runs, and leaving out those that would stall it."""

from collections.abc import Iterator

from tqdm import tqdm

from odesens.experiments.harness.keys import Key
from odesens.experiments.harness.plan import Run
from odesens.experiments.harness.pool import Pool, WorkerDied
from odesens.experiments.harness.rounds import Place, time_together
from odesens.experiments.harness.runner import Record, Runner, Task, failure, failure_from
from odesens.experiments.harness.store import Store
from odesens.experiments.report.escape import one_line

# These say something about the machine or the moment, so a later sweep tries them again.
_NOT_KEPT = ("skipped", "error", "worker_died")


def sweep(
    runner: Runner, pool: Pool, store: Store, model: Key, time_limit: float, bar: tqdm
) -> tuple[dict[Place, Record], Record | None]:
    """A record for each run of each series, in the order of the plan; and the noise floor of their times."""
    records: dict[Place, Record] = {}
    keys = [
        store.key(
            model,
            series.method,
            series.integrator,
            series.control,
            runner.discrete_error,
            getattr(series.method, "version", None),
        )
        for series in runner.plan
    ]

    def key(index: int, run: Run) -> Key:
        return store.key(keys[index], *run)

    def finish(index: int, run: Run, record: Record) -> None:
        records[index, run] = record
        bar.update()

    def tasks(index: int) -> Iterator[Task]:
        earlier: dict[Run, Record] = {}
        for run in runner.plan[index].runs:
            left = time_limit - sum(record.get("seconds", 0.0) for record in earlier.values())
            if (saved := store.get(key(index, run))) is not None:
                finish(index, run, saved | {"resumed": True})
            elif (known := _foreseen(run, earlier, left)) is not None:
                finish(index, run, known)
            else:
                doing = "{method}, {integrator}".format_map(runner.plan[index].names)
                bar.set_description_str(one_line(doing), refresh=not earlier)
                yield Task(index, run, left)
            earlier[run] = records[index, run]

    for outcome in pool.map_chains(runner, map(tasks, range(len(runner.plan))), **runner.contents):
        if isinstance(outcome.error, WorkerDied):
            record = failure("worker_died", str(outcome.error))
        else:
            record = outcome.value if outcome.error is None else failure_from(outcome.error)
        record["worker"] = outcome.worker
        if record["status"] not in _NOT_KEPT:
            store.put(key(outcome.item.series, outcome.item.run), record)
        finish(outcome.item.series, outcome.item.run, record)
    records = {(i, run): records[i, run] for i, series in enumerate(runner.plan) for run in series.runs}
    bar.set_description_str("timing")
    return time_together(runner, records, {place: key(*place) for place in records}, pool, store, time_limit)


def _foreseen(run: Run, earlier: dict[Run, Record], seconds_left: float) -> Record | None:
    """The record of a run that is not worth starting, judging by those at its tolerance or looser ones."""
    for before, record in earlier.items():
        if before.rtol < run.rtol or before.step is not None:
            continue
        if record["status"] in ("max_steps", "worker_died"):
            return failure("skipped", f"The run at rtol {before.rtol:g} ended with {record['status']}.")
        if record.get("seconds", 0.0) > seconds_left:
            return failure("skipped", "This method has used its time; raise the time limit to run it.")
        if record["status"] == "skipped":
            return failure("skipped", record["message"])
    return None
