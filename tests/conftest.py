import pytest

from odesens.compiler import optimiser


@pytest.fixture(autouse=True, scope="session")
def private_compilation_cache(tmp_path_factory):
    """Commands turn on the on-disk cache, which must not be the user's own."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("ODESENS_CACHE", str(tmp_path_factory.mktemp("compiled")))
        yield


@pytest.fixture(autouse=True, scope="module")
def nothing_left_to_optimise():
    """Or a test that waits for the optimiser would wait for the programs of every test before it."""
    optimiser._plain.clear()
