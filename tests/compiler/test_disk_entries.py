"""The folder of compiled code keeps to its limit, and never gives a damaged entry."""

import os
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import numpy as np
import pytest

from odesens.compiler.disk import Folder
from odesens.compiler.function import Function

NOISE = np.random.default_rng(0).bytes(10_000)


def test_the_entries_used_longest_ago_go_first_and_other_files_stay(tmp_path):
    folder = Folder(tmp_path, 35_000)
    (tmp_path / "notes.txt").write_bytes(10 * NOISE)
    for age, key in enumerate("abc"):
        folder.write(key, NOISE)
        os.utime(tmp_path / f"{key}.odesens", (age, age))
    assert folder.read("a") == NOISE
    folder.write("d", NOISE)
    folder.write("too large", np.random.default_rng(1).bytes(40_000))
    assert sorted(path.stem for path in tmp_path.iterdir()) == ["a", "c", "d", "notes"]


@pytest.mark.parametrize("kept", [0, 10, 60, -1])
def test_a_truncated_entry_is_missing(tmp_path, kept):
    folder, path = Folder(tmp_path, 10**6), tmp_path / "a.odesens"
    folder.write("a", NOISE)
    path.write_bytes(path.read_bytes()[:kept])
    assert folder.read("a") is None
    folder.write("a", NOISE)
    assert folder.read("a") == NOISE


def test_an_entry_under_another_name_is_missing(tmp_path):
    Folder(tmp_path, 10**6).write("a", NOISE)
    (tmp_path / "a.odesens").rename(tmp_path / "b.odesens")
    assert Folder(tmp_path, 10**6).read("b") is None


class Pair(eqx.Module):
    first: float
    second: float


def test_a_result_that_is_a_module_comes_back_whole_from_a_used_folder(tmp_path):
    for _ in range(2):
        function = Function(lambda x: Pair(x, 2 * x), "native", lambda: (Folder(tmp_path, 10**6), "pair"))
        assert function(1.0).second == 2


def test_a_folder_that_cannot_be_written_costs_nothing(tmp_path):
    (tmp_path / "file").touch()
    folder = Folder(tmp_path / "file" / "cache", 10**6)
    folder.write("a", NOISE)
    assert folder.read("a") is None


def test_readers_see_whole_entries_while_others_write(tmp_path):
    def use(number):
        Folder(tmp_path, 10**7).write("a", NOISE * (1 + number % 3))
        return Folder(tmp_path, 10**7).read("a")

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(use, range(200))) <= {NOISE, 2 * NOISE, 3 * NOISE}
    assert [path.name for path in tmp_path.iterdir()] == ["a.odesens"]
