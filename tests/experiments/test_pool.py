"""The pool gives the same outcomes in this process and on Dask, and outlives its workers."""

import importlib
import os
import socket
import time

import pytest

from odesens.core.errors import InputError, SolveError
from odesens.core.problem import Problem
from odesens.experiments.harness import pool as pool_module
from odesens.experiments.harness.pool import Pool, StaleWorker, WorkerDied

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def workers():
    with Pool(workers=2) as pool:
        yield pool


@pytest.fixture(params=["in this process", "on workers"])
def pool(request):
    return request.getfixturevalue("workers") if request.param == "on workers" else Pool()


def loopback_cluster(**options):
    return distributed.LocalCluster(
        host="127.0.0.1", protocol="tcp://", processes=False, dashboard_address="127.0.0.1:0", **options
    )


def test_an_exception_is_an_outcome_and_the_rest_go_on(pool):
    outcomes = {outcome.item: outcome for outcome in pool.map(lambda x: 1 / x, [2, 0, 4])}
    assert (outcomes[2].value, outcomes[4].value) == (0.5, 0.25)
    assert isinstance(outcomes[0].error, ZeroDivisionError)


def test_a_chain_stays_on_one_worker_and_sees_its_earlier_outcomes(pool):
    seen = {}

    def chain(name):
        for index in range(4):
            yield name, index
            assert (name, index) in seen

    for outcome in pool.map_chains(lambda item: os.getpid(), map(chain, "abc")):
        seen[outcome.item] = outcome.value, outcome.worker
    assert len(seen) == 12
    for name in "abc":
        assert len({seen[name, index] for index in range(4)}) == 1


def test_a_worker_keeps_one_copy_of_the_function(workers):
    calls = []
    outcomes = workers.map_chains(lambda item: calls.append(item) or len(calls), [range(3)])
    assert [outcome.value for outcome in outcomes] == [1, 2, 3]


def test_a_worker_with_an_old_copy_of_a_module_says_so(workers, tmp_path, monkeypatch):
    (tmp_path / "edited_model.py").write_text(
        "RATE = 1.0\ndef rhs(t, x, p):\n    return -RATE * p * x\n"
        "class Own:\n    def rate(self):\n        return RATE"
    )
    monkeypatch.syspath_prepend(tmp_path)
    list(workers.map(lambda folder: __import__("sys").path.append(folder), [str(tmp_path)]))
    helper = importlib.import_module("edited_model")

    def send(what):
        held = {"models": [(Problem(helper.rhs, [1.0], (0, 1)), [1.0])], "objects": [helper.Own()]}
        return [outcome.value for outcome in workers.map(abs, [-2], **{what: held[what]})]

    assert send("models") == send("objects") == [2]
    helper.RATE = 2.0
    with pytest.raises(StaleWorker, match=r"the model is not the same.*restart"):
        send("models")
    with pytest.raises(StaleWorker, match="Own is not the same"):
        send("objects")


def test_workers_allocate_memory_as_this_process_does(workers):
    (outcome,) = workers.map(os.getenv, ["MALLOC_TRIM_THRESHOLD_"])
    assert outcome.error is None
    assert outcome.value != "65536"


def test_a_call_whose_worker_dies_is_made_again(workers, tmp_path):
    def dies_once(item):
        if item == 1 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return 10 * item

    outcomes = list(workers.map_chains(dies_once, [[0, 1, 2], [3]]))
    assert (tmp_path / "died").exists()
    assert sorted(outcome.value for outcome in outcomes) == [0, 10, 20, 30]
    assert all(outcome.worker.startswith("worker-") for outcome in outcomes)


def test_a_call_that_kills_every_worker_fails_alone(workers):
    outcomes = {o.item: o for o in workers.map(lambda item: item or os._exit(1), [0, 1, 2, 3])}
    assert isinstance(outcomes.pop(0).error, WorkerDied)
    assert {item: outcome.value for item, outcome in outcomes.items()} == {1: 1, 2: 2, 3: 3}


def test_a_worker_with_several_threads_makes_one_call_at_a_time(tmp_path):
    def alone(item):
        (tmp_path / "busy").mkdir()
        time.sleep(0.05)
        (tmp_path / "busy").rmdir()
        return item

    with (
        loopback_cluster(n_workers=2, threads_per_worker=2) as cluster,
        Pool(scheduler=cluster.scheduler_address) as pool,
    ):
        assert {outcome.value for outcome in pool.map(alone, range(6))} == set(range(6))


def test_a_cluster_without_workers_is_reported():
    with (
        loopback_cluster(n_workers=0) as cluster,
        Pool(scheduler=cluster.scheduler_address, patience=0.3) as pool,
        pytest.raises(SolveError, match="no worker"),
    ):
        list(pool.map(abs, [1]))


def test_an_absent_scheduler_is_reported(monkeypatch):
    monkeypatch.setattr(pool_module, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(InputError, match="no Dask scheduler"), Pool(scheduler=address):
            pass


@pytest.mark.parametrize("options", [{"workers": 0}, {"workers": 1.5}, {"workers": 1, "scheduler": "x"}])
def test_senseless_options_are_refused(options):
    with pytest.raises(InputError, match="workers"):
        Pool(**options)
