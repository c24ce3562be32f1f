"""Running many calls, in this process or on Dask workers.

with Pool(workers=2) as pool:
    for outcome in pool.map(partial(run, problem), items):
        ...
"""

import functools
import logging
import pickle
import queue
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Self, TypeVar

from odesens.compiler import forks
from odesens.core.errors import InputError, SolveError
from odesens.core.problem import Problem
from odesens.experiments.harness.environment import conditions
from odesens.experiments.harness.keys import UNKNOWN, Key, digest, is_importable, model_key, source_key
from odesens.experiments.harness.sending import pickled, without_a_missing_script
from odesens.methods.calls import disk_cache

T = TypeVar("T")

LOCAL = "local"
_TRIMMING = "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_"
_CONNECT_SECONDS = 10
_ATTEMPTS = 2
_ONE_AT_A_TIME = forks.Lock(delays_forks=False)


@dataclass(frozen=True)
class Outcome(Generic[T]):
    """The `value` of the call for `item`, or the `error` that it raised, and the worker that made it."""

    item: T
    value: Any = None
    error: Exception | None = None
    worker: str = LOCAL


class WorkerDied(SolveError):
    """A call took down every worker that tried it."""


class StaleWorker(SolveError):
    """A worker rebuilt something other than what it was sent."""


class _Parcel(NamedTuple):
    """A function, with the problems and the user's other objects that it holds."""

    function: Callable[[Any], Any]
    models: Sequence[tuple[Problem, Any]]
    objects: Sequence[object]

    def keys(self) -> tuple[tuple[str, Key], ...]:
        return (
            ("odesens", source_key()),
            *(("the model", model_key(problem, p)) for problem, p in self.models),
            *((type(thing).__name__, digest(thing)) for thing in self.objects),
        )


class _Job(NamedTuple):
    item: Any
    chain: Iterator[Any]
    attempt: int = 1


class Pool:
    """In this process by default; on `workers` new local processes; or on the Dask `scheduler` given.

    A worker makes one call at a time. A call whose worker dies is made again on another. After `patience`
    seconds without any worker the pool gives up.
    """

    def __init__(
        self, workers: int | None = None, scheduler: str | None = None, *, patience: float = 60.0
    ) -> None:
        if workers is not None and scheduler is not None:
            raise InputError("give either workers or scheduler, not both")
        if workers is not None and (isinstance(workers, bool) or not isinstance(workers, int) or workers < 1):
            raise InputError(f"workers must be a positive whole number, not {workers!r}")
        self._workers, self._scheduler, self._patience = workers, scheduler, patience
        self._client: Any = None
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        if self._workers is not None or self._scheduler is not None:
            with ExitStack() as cleanup:
                self._client = self._connect(cleanup)
                self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._client = None
        self._cleanup.close()

    def map(
        self,
        function: Callable[[T], Any],
        items: Iterable[T],
        *,
        models: Sequence[tuple[Problem, Any]] = (),
        objects: Sequence[object] = (),
    ) -> Iterator[Outcome[T]]:
        """Yield the outcome of `function(item)` for each item, as they finish.

        A worker unpickles `function` once, so a problem bound into it is compiled once on each worker. What
        comes from a module is not sent but imported there, perhaps long ago. So list the function's `models`,
        as (problem, p), and `objects` such as methods: a worker whose copy differs raises `StaleWorker`.
        """
        return self.map_chains(function, ([item] for item in items), models=models, objects=objects)

    def map_chains(
        self,
        function: Callable[[T], Any],
        chains: Iterable[Iterable[T]],
        *,
        models: Sequence[tuple[Problem, Any]] = (),
        objects: Sequence[object] = (),
    ) -> Iterator[Outcome[T]]:
        """Like `map`, but the items of a chain run in order on one worker, and so share compiled code.

        The next item is drawn from a chain only after the caller has seen the outcome of the last.
        """
        if self._client is None:
            return (_call(function, item, LOCAL) for chain in chains for item in chain)
        # Only local workers are sure to see this machine's compilation cache.
        cache = disk_cache.settings() if self._scheduler is None else None
        parcel = _Parcel(function, models, list(filter(is_importable, objects)))
        task = functools.partial(_call_on_worker, pickled(parcel), parcel.keys(), cache)
        return _Dispatcher(self._client, task, self._patience).run(chains)

    def conditions(self) -> Any:
        """The versions, hardware and settings where a single call would run."""
        (outcome,) = self.map(lambda _: conditions(), [None])
        return outcome.value

    def _connect(self, cleanup: ExitStack) -> Any:
        try:
            import dask.config
            import distributed
        except ImportError:
            raise InputError("workers and schedulers need Dask: pip install 'odesens[dask]'") from None
        library: Any = distributed
        address = self._scheduler
        if address is None:
            # With Dask's setting, each call maps its tape afresh, which doubles the time of a small adjoint.
            cleanup.enter_context(dask.config.set({_TRIMMING: None}))
            cleanup.enter_context(without_a_missing_script())
            cluster = library.LocalCluster(
                n_workers=self._workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
            address = cleanup.enter_context(cluster)
        try:
            client = library.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"no Dask scheduler answers at {self._scheduler!r}: {error}") from None
        cleanup.callback(client.close)
        return client


class _Dispatcher:
    """Gives each worker one chain at a time.

    Calls are pinned to their worker, and moved by us when it dies. Dask's own loose pinning leaves a call
    waiting for ever if all workers are down at once.
    """

    def __init__(self, client: Any, task: Callable[[bytes], Any], patience: float) -> None:
        self._client, self._task, self._patience = client, task, patience
        self._running: dict[Any, tuple[_Job, str]] = {}
        self._finished: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def run(self, chains: Iterable[Iterable[T]]) -> Iterator[Outcome[T]]:
        waiting = deque(job for chain in chains if (job := _next_job(iter(chain))))
        while waiting or self._running:
            alive = self._live_workers()
            for address in sorted(alive - {address for _, address in self._running.values()}):
                if waiting:
                    self._start(waiting.popleft(), address)
            for future in self._ended(alive):
                job, address = self._running.pop(future)
                outcome = self._collect(future, job) if future.done() else None
                future.cancel()
                if outcome is None and job.attempt < _ATTEMPTS:
                    waiting.appendleft(job._replace(attempt=job.attempt + 1))
                    continue
                died = WorkerDied("every worker that tried this run died; it may have run out of memory")
                yield outcome or Outcome(job.item, error=died, worker="worker-lost")
                if following := _next_job(job.chain):
                    if outcome is None:
                        waiting.appendleft(following)
                    else:
                        self._start(following, address)

    def _start(self, job: _Job, address: str) -> None:
        call = functools.partial(self._task, pickled(job.item))
        future = self._client.submit(call, key=f"odesens-{uuid.uuid4().hex}", workers=[address])
        self._running[future] = job, address
        future.add_done_callback(self._finished.put)

    def _ended(self, alive: set[str]) -> list[Any]:
        """The futures whose worker has gone, or else one that finishes within a moment."""
        if lost := [future for future, (_, address) in self._running.items() if address not in alive]:
            return lost
        try:
            future = self._finished.get(timeout=0.5)
        except queue.Empty:
            return []
        return [future] if future in self._running else []

    def _collect(self, future: Any, job: _Job) -> Outcome[Any] | None:
        """None if the result was lost with its worker."""
        import distributed

        try:
            done = future.result(timeout=self._patience)
        except (distributed.KilledWorker, distributed.CancelledError, TimeoutError):
            return None
        except StaleWorker as error:
            raise StaleWorker(str(error)) from None
        except Exception as error:
            raise SolveError(f"a Dask worker could not take the work: {error!r}") from error
        return Outcome(job.item, done.value, done.error, done.worker)

    def _live_workers(self) -> set[str]:
        deadline = time.monotonic() + self._patience
        while time.monotonic() < deadline:
            try:
                if alive := set(self._client.nthreads()):
                    return alive
            except Exception as error:
                raise SolveError(f"the connection to the Dask scheduler was lost: {error}") from None
            time.sleep(0.2)
        raise SolveError(f"the Dask scheduler has had no worker for {self._patience:g} s; start one")


def _next_job(chain: Iterator[Any]) -> _Job | None:
    return next((_Job(item, chain) for item in chain), None)


def _call(function: Callable[[T], Any], item: T, worker: str) -> Outcome[T]:
    try:
        return Outcome(item, function(item), worker=worker)
    except Exception as error:
        return Outcome(item, error=error, worker=worker)


@functools.lru_cache(maxsize=4)
def _unpack(data: bytes, expected: tuple[tuple[str, Key], ...], worker: str) -> Callable[[Any], Any]:
    parcel: _Parcel = pickle.loads(data)
    cure = "It may hold an old copy of a module, or other versions; update the workers and restart them"
    try:
        found = parcel.keys()
    except InputError as error:
        raise StaleWorker(f"Dask {worker} cannot rebuild the model: {error}. {cure}") from None
    for (what, theirs), (_, ours) in zip(expected, found, strict=True):
        if theirs is not UNKNOWN and ours != theirs:
            raise StaleWorker(f"on Dask {worker}, {what} is not the same as in this process. {cure}")
    return parcel.function


def _call_on_worker(
    parcel: bytes, keys: tuple[tuple[str, Key], ...], cache: disk_cache.Settings | None, item: bytes
) -> Outcome[None]:
    import distributed

    with _ONE_AT_A_TIME:  # a worker of someone else's cluster may have several threads
        if cache is not None and cache != disk_cache.settings():
            disk_cache.adopt(cache)
        worker = f"worker-{distributed.get_worker().name}"
        done = _call(_unpack(parcel, keys, worker), pickle.loads(item), worker)
    return Outcome(None, done.value, done.error, done.worker)
