"""Which entries of a vector a function may read. Only fixed slices are followed, so no value decides it."""

from collections.abc import Callable
from itertools import groupby
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal


def entries_read(function: Callable[[Array], Any], like: Array) -> np.ndarray:
    """A mask that is false only where no derivative of the function can be other than zero."""
    jaxpr, read = jax.make_jaxpr(function)(like).jaxpr, np.zeros(len(like), bool)
    for entries in _follow(jaxpr, [np.arange(len(like))], read):
        if entries is not None:
            read[entries] = True
    return read


def _follow(jaxpr: Any, given: list[Any], read: np.ndarray) -> list[Any]:
    """For each result the entries that it merely holds, or None. Those that are used are marked in `read`."""
    held = dict(zip(jaxpr.invars, given, strict=True))

    def of(atoms: Any) -> list[Any]:
        return [None if isinstance(atom, Literal) else held.get(atom) for atom in atoms]

    for equation in jaxpr.eqns:
        inputs, name, params = of(equation.invars), equation.primitive.name, equation.params
        if all(entries is None for entries in inputs):
            continue
        if name == "jit":
            results = _follow(getattr(params["jaxpr"], "jaxpr", params["jaxpr"]), inputs, read)
        elif name == "slice":
            steps = params["strides"] or [1] * inputs[0].ndim
            results = [inputs[0][*map(slice, params["start_indices"], params["limit_indices"], steps)]]
        elif name == "split":
            results = np.split(inputs[0], np.cumsum(params["sizes"])[:-1], params["axis"])
        elif name == "squeeze" or (name == "reshape" and params["dimensions"] is None and len(inputs) == 1):
            results = [inputs[0].reshape(equation.outvars[0].aval.shape)]
        else:
            results = [None] * len(equation.outvars)
            for entries in (entries for entries in inputs if entries is not None):
                read[entries] = True
        held.update(zip(equation.outvars, results, strict=True))
    return of(jaxpr.outvars)


class Columns:
    """Some of the columns of a matrix. A few runs of them are copied as slices, which is fast."""

    def __init__(self, mask: np.ndarray) -> None:
        self.mask = mask if np.sum(mask[1:] != mask[:-1]) <= 16 and mask.any() else np.ones_like(mask)
        places = ([*run] for _, run in groupby(range(len(mask)), self.mask.__getitem__))
        self._runs = [slice(run[0], run[-1] + 1) for run in places]

    def of(self, whole: Array) -> Array:
        """Those columns."""
        return jnp.concatenate([whole[..., run] for run in self._runs if self.mask[run.start]], axis=-1)

    def into(self, whole: Array, part: Array) -> Array:
        """The matrix with those columns replaced."""
        before = np.cumsum(self.mask) - self.mask
        pieces = [
            part[..., before[run.start] : before[run.start] + run.stop - run.start]
            if self.mask[run.start]
            else whole[..., run]
            for run in self._runs
        ]
        return jnp.concatenate(pieces, axis=-1)
