"""A call keeps within the limits of a container and of `ulimit`."""

import math

import numpy as np
import pytest

import odesens as ods
from odesens.compiler.executable import Executable
from odesens.methods.passes import capacity

resource = pytest.importorskip("resource")
GROUPS, ROOT, MIB = "/proc/self/cgroup", "/sys/fs/cgroup", 2**20


@pytest.fixture
def files(monkeypatch):
    contents = {}
    monkeypatch.setattr(capacity, "_read", lambda path: str(contents.get(str(path), "")))
    monkeypatch.setattr(resource, "getrlimit", lambda _: (resource.RLIM_INFINITY,) * 2)
    return contents


def decay(n):
    return ods.Problem(lambda t, x, p: -p.mean() * x, np.ones(n), (0, 1), ods.Terminal(lambda t, x, p: x[0]))


@pytest.mark.parametrize(
    ("contents", "limit"),
    [
        ({GROUPS: "0::/", f"{ROOT}/memory.max": "max"}, math.inf),
        ({GROUPS: "0::/", f"{ROOT}/memory.max": 7}, 7),
        ({GROUPS: "0::/job/step", f"{ROOT}/job/step/memory.max": 9, f"{ROOT}/job/memory.max": 7}, 7),
        ({GROUPS: "5:cpu:/\n4:blkio,memory:/job", f"{ROOT}/memory/job/memory.limit_in_bytes": 7}, 7),
        ({GROUPS: "4:memory:/docker/unseen", f"{ROOT}/memory/memory.limit_in_bytes": 7}, 7),
    ],
)
def test_the_least_limit_of_a_control_group_and_its_parents_holds(files, contents, limit):
    files.update(contents)
    assert capacity.imposed() == limit


@pytest.mark.parametrize(("name", "pages"), [("RLIMIT_AS", 30), ("RLIMIT_DATA", 10)])
def test_what_is_in_use_counts_against_a_resource_limit(files, monkeypatch, name, pages):
    files["/proc/self/statm"], limits = "30 20 0 0 0 10 0", {getattr(resource, name): 10 * MIB}
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (limits.get(kind, resource.RLIM_INFINITY),) * 2)
    assert capacity.imposed() == 10 * MIB - pages * resource.getpagesize()


@pytest.mark.parametrize("budget", [None, 2**40])
def test_no_budget_lifts_the_limit_of_a_container(files, budget):
    files[f"{ROOT}/memory.max"] = 100 * MIB
    with pytest.raises(ods.InputError, match="there is 75 MiB"):
        ods.value(decay(5000), [0.5], integrator="bdf", linear_solver="dense", memory=budget)


def test_the_tape_shrinks_to_fit_and_a_failed_allocation_is_named(files, monkeypatch):
    def fail(*_):
        raise MemoryError

    files[f"{ROOT}/memory.max"], problem = 4 * MIB, decay(37)
    found = ods.gradient(problem, [0.5], method="discrete-adjoint", integrator="dopri5")
    assert found.gradient[0] == pytest.approx(-np.exp(-0.5), rel=1e-6)
    monkeypatch.setattr(Executable, "_work", fail)
    with pytest.raises(ods.InputError, match="cannot fit"):
        ods.gradient(problem, [0.5], method="discrete-adjoint", integrator="dopri5")
