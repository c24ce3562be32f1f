"""How a compiled call behaves inside the user's own JAX transformations."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from odesens.core.arrays import is_traced, structure
from odesens.core.errors import InputError, is_part_of_a_sum
from odesens.core.status import Status


def announcing(status: Status, results: Any, throw: bool) -> Any:
    """The results, after `Status.announce` at run time. JAX wraps an error in its own exception."""
    warns = not is_part_of_a_sum()

    def report(records: Any) -> np.bool_:
        for record in np.asarray(records).reshape(-1, records.shape[-1]):
            dataclasses.replace(status, record=record).announce(throw, warns)
        return np.True_

    @custom_vmap
    def check(records: Array) -> Any:
        quiet = dataclasses.replace(status, record=records).is_quiet(throw, warns).all()
        shape = jax.ShapeDtypeStruct((), bool)
        return lax.cond(quiet, lambda: jnp.ones((), bool), lambda: jax.pure_callback(report, shape, records))

    @check.def_vmap
    def _(size: int, batched: Sequence[bool], records: Array) -> tuple[Any, bool]:
        return check(records) if is_traced(records) else jnp.asarray(report(records)), False

    passed = check(status.record) if is_traced(status.record) else report(status.record)
    return jax.tree.map(lambda a: jnp.where(passed, a, jnp.zeros_like(a)), results)


def under_transforms(program: Callable[..., Any], args: tuple[Any, ...], throw: bool) -> Any:
    """Calls the program on tracers, and points to `functional` if it is differentiated."""
    leaves, tree = jax.tree.leaves(args), structure(args)

    @jax.custom_jvp
    def call(*leaves: Any) -> Any:
        result = program(*tree.unflatten(leaves))
        return announcing(result.status, result, throw)

    @call.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        raise InputError("JAX cannot differentiate this call; differentiate ods.functional(problem) instead")

    return call(*map(jnp.asarray, leaves))
