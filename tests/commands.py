"""Running the command line as users do, with its caches on."""

import subprocess
import sys

import jax
import pytest
from jax.experimental.compilation_cache import compilation_cache

from odesens.methods.calls import disk_cache


def odesens(*words):
    """What the command prints in a process of its own. It must succeed."""
    done = subprocess.run([sys.executable, "-m", "odesens", *words], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def cache_off_afterwards(monkeypatch):
    """A command run in this process turns the disk cache on. Other tests must find it as it was."""
    before = jax.config.values["jax_compilation_cache_dir"]
    monkeypatch.setattr(disk_cache, "_folder", disk_cache._folder)
    yield
    jax.config.update("jax_compilation_cache_dir", before)
    compilation_cache.reset_cache()
