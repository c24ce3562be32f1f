"""How a compiled call behaves inside the user's own JAX transformations."""

import dataclasses
import itertools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from odesens.core.arrays import structure
from odesens.core.errors import InputError
from odesens.core.jets import rows, stack
from odesens.core.status import Status

_LANE = 32
"""The fewest cases that are worth a core of their own, since each lane is compiled apart."""
_MOST_LANES = 4


def map_batch(function: Callable[..., Any], args: Sequence[Any], batched: Sequence[bool]) -> Any:
    """`jax.vmap` as loops, which XLA runs side by side.

    Adaptive solves in lockstep would all pay for every branch, and for the slowest case.
    """

    def one(mapped: list[Any]) -> Any:
        items = iter(mapped)
        return function(
            *(next(items) if is_batched else a for a, is_batched in zip(args, batched, strict=True))
        )

    cases = [a for a, is_batched in zip(args, batched, strict=True) if is_batched]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    lanes = max(min(cores, _MOST_LANES, len(cases[0]) // _LANE), 1)
    ends = np.linspace(0, len(cases[0]), lanes + 1).astype(int)
    return stack([lax.map(one, rows(cases, slice(a, b))) for a, b in itertools.pairwise(ends)])


def announcing(status: Status, results: Any, throw: bool) -> Any:
    """The results, after `Status.announce` at run time. JAX wraps an error in its own exception."""

    def report(record: Any) -> np.bool_:
        dataclasses.replace(status, record=np.asarray(record)).announce(throw)
        return np.True_

    def fail() -> Array:
        passed: Array = jax.pure_callback(report, jax.ShapeDtypeStruct((), bool), status.record)
        return passed

    passed = lax.cond(status.is_quiet(throw), lambda: jnp.ones((), bool), fail)
    return jax.tree.map(lambda a: jnp.where(passed, a, jnp.zeros_like(a)), results)


def under_transforms(program: Callable[..., Any], args: tuple[Any, ...], throw: bool) -> Any:
    """Calls the program on tracers: it maps under `vmap`, and points to `functional` if differentiated."""
    leaves, tree = jax.tree.leaves(args), structure(args)

    @custom_vmap
    def call(*leaves: Any) -> Any:
        result = program(*tree.unflatten(leaves))
        return announcing(result.status, result, throw)

    @call.def_vmap
    def _(size: int, batched: Sequence[bool], *leaves: Any) -> tuple[Any, Any]:
        results = map_batch(call, leaves, batched)
        return results, jax.tree.map(lambda _: True, results)

    guarded = jax.custom_jvp(lambda *leaves: call(*leaves))

    @guarded.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        raise InputError("JAX cannot differentiate this call; differentiate ods.functional(problem) instead")

    return guarded(*map(jnp.asarray, leaves))
