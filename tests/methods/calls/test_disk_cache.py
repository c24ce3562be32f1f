"""A cache that JAX already has is the user's, and so is any file that we did not write."""

from pathlib import Path

import jax
import pytest
from commands import cache_off_afterwards  # noqa: F401

import odesens as ods
from odesens.methods.calls import disk_cache

pytestmark = pytest.mark.usefixtures("cache_off_afterwards")
THEIRS = ["jit_mine-01-cache", "jit_mine-01-atime", "model.odesens", "odesens-xla/notes.txt"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(disk_cache, "_folder", None)
    Path("top/jax/odesens-xla").mkdir(parents=True)
    Path("link").symlink_to("top/jax")
    for name in THEIRS:
        Path("top/jax", name).write_bytes(bytes(2000))
    yield
    assert all(Path(tmp_path, "top/jax", name).exists() for name in THEIRS)


@pytest.mark.parametrize(
    "theirs", ["top/jax/", "./top/jax", "link", "top/jax/odesens-xla", "file:///nowhere"]
)
@pytest.mark.parametrize("ours", [None, "top", "top/jax", "top/jax/inner"])
def test_the_folder_that_jax_has_is_neither_moved_nor_emptied(theirs, ours):
    jax.config.update("jax_compilation_cache_dir", theirs)
    (entry := Path("top/jax/odesens-xla/jit_mine-02-cache")).write_bytes(bytes(2000))
    for _ in range(2):
        assert ":" not in str(ods.enable_compilation_cache(ours, limit=1000))
    assert (jax.config.values["jax_compilation_cache_dir"], entry.exists()) == (theirs, True)


def test_only_the_entries_of_a_cache_that_we_turned_on_are_evicted():
    jax.config.update("jax_compilation_cache_dir", None)
    assert ods.enable_compilation_cache("top/jax") == Path("top/jax")
    entry = Path(jax.config.values["jax_compilation_cache_dir"], "jit_solve-01-cache")
    entry.write_bytes(bytes(2000))
    assert ods.enable_compilation_cache(limit=1000).samefile("top/jax")
    assert not entry.exists()


def test_our_own_folder_cannot_be_a_url():
    with pytest.raises(ods.InputError, match="on this machine"):
        ods.enable_compilation_cache("file:///nowhere")
