"""Running a function on our back end and on XLA, and seeded inputs to run it on."""

import jax
import numpy as np

from odesens.compiler.executable import Executable
from odesens.compiler.graph import Graph
from odesens.compiler.lowering import lower

AWKWARD = [0.0, -0.0, 1.0, -1.0, 0.5, 2.5, -1.5, np.inf, -np.inf, np.nan, 1e30, -1e-30]
QUICK = {"xla_backend_optimization_level": 0}


def sample(rng, shape, dtype="f8", awkward=False):
    dtype = np.dtype(dtype)
    if dtype.kind == "c":
        return (sample(rng, shape) + 1j * sample(rng, shape)).astype(dtype)
    if dtype.kind == "b":
        return np.asarray(rng.random(shape) < 0.5)
    if dtype.kind == "f":
        usual, odd = 2 * rng.standard_normal(shape), rng.choice(AWKWARD, shape)
    else:
        limits = np.iinfo(dtype)
        usual = rng.integers(max(limits.min, -9), 10, shape).astype(dtype)
        odd = rng.choice(np.array([limits.min, limits.max, 0, 1, ~dtype.type(0), 64], dtype), shape)
    return np.where(awkward & (rng.random(shape) < 0.5), odd, usual).astype(dtype)


def operations(jaxpr):
    """The names of the operations in a jaxpr, at any depth."""
    names = set()
    for node in Graph(jaxpr).nodes:
        names.add(node.name)
        for key in ("jaxpr", "body_jaxpr", "cond_jaxpr", "branches"):
            found = node.params.get(key, ())
            names.update(*map(operations, found if isinstance(found, tuple) else [found]))
    return names


def agree(function, *args, optimise=False, rounding=200):
    """Asserts that each result is XLA's to some roundings; with `optimise`, that this changes no bit."""
    traced = jax.jit(function).trace(*args)
    executable, leaves = Executable(lower(traced.jaxpr)), jax.tree.leaves(args)
    before = [np.copy(leaf) for leaf in leaves]
    found = executable(*leaves)
    expected = jax.tree.leaves_with_path(traced.lower().compile(QUICK)(*args))
    for ours, (path, theirs) in zip(found, expected, strict=True):
        theirs, label = np.asarray(theirs), jax.tree_util.keystr(path)
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), label
        if ours.dtype.kind in "fc":
            tolerance = rounding * np.finfo(ours.dtype).eps
            np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance, err_msg=label)
        else:
            np.testing.assert_array_equal(ours, theirs, err_msg=label)
    if optimise:
        executable.optimise()
        for plain, again in zip(found, executable(*leaves), strict=True):
            assert (
                np.where(plain == plain, plain, 0).tobytes() == np.where(again == again, again, 0).tobytes()
            )
            np.testing.assert_array_equal(plain, again)
    for leaf, copy in zip(leaves, before, strict=True):
        np.testing.assert_array_equal(leaf, copy)
