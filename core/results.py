"""What the entry points return."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from odesens.core.arrays import is_traced
from odesens.core.status import Status


class Work(NamedTuple):
    """The work of one pass."""

    steps: Any = 0
    rejected: Any = 0
    rhs: Any = 0  # Evaluations of the model, or in a backward pass of its adjoint.
    sensitivity_rhs: Any = 0  # Evaluations of the next orders, all directions counting as one.
    jacobians: Any = 0
    factorisations: Any = 0
    linear_solves: Any = 0  # One for each right-hand side.
    odes: Any = 0  # Scalar equations integrated, quadratures included.


def count(**work: Any) -> Array:
    """`Work` as a vector, which loops carry and add to."""
    total = jnp.zeros(len(Work._fields), int)
    for name, amount in work.items():
        total += np.array([each == name for each in Work._fields], int) * jnp.asarray(amount, int)
    return total


PASSES = ("forward", "backward", "replay")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Stats:
    """`Work` for the `forward` and `backward` passes and for the `replay` from checkpoints.

    `stats.steps`, and likewise each other counter, is the total over the passes.
    """

    counts: Any

    def __getattr__(self, name: str) -> Any:
        if name not in PASSES and name not in Work._fields:
            raise AttributeError(name)
        traced = is_traced(self.counts)
        counts = self.counts if traced else np.asarray(self.counts)

        def plain(number: Any) -> Any:
            return number if traced or number.ndim else int(number)

        if name in PASSES:
            return Work(*(plain(counts[..., PASSES.index(name), i]) for i in range(len(Work._fields))))
        return plain(counts[..., Work._fields.index(name)].sum(-1))

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)

    def as_dict(self) -> dict[str, Any]:
        """Every counter of every pass, under names such as `forward_steps`."""
        return {f"{name}_{key}": n for name in PASSES for key, n in self[name]._asdict().items()}

    def __repr__(self) -> str:
        return f"Stats({', '.join(f'{name}={self[name]}' for name in PASSES)})"


Readers = Mapping[str, Callable[[list[Any]], Any]]


class Deferred:
    """A dataclass whose fields may be made when first read: each JAX array costs a tenth of a small solve."""

    @classmethod
    def deferred(cls, readers: Readers, leaves: list[Any]) -> Self:
        """An instance whose field `name` is `readers[name](leaves)`."""
        made = object.__new__(cls)
        made.__dict__["_source"] = readers, leaves
        return made

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            readers, leaves = self.__dict__.get("_source", ({}, None))
            if name not in readers:
                raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
            return self.__dict__.setdefault(name, readers[name](leaves))

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}  # type: ignore[arg-type]


def _none() -> None:
    """A default that is no attribute of the class, where it would hide a deferred field."""


@dataclass(frozen=True, eq=False)
class Result(Deferred):
    """A functional's value and derivatives, as far as they were computed; the others are None.

    Attributes:
        method: The name of the method that ran, also when `auto` chose it.
        error: With `estimate_error=True` or an `accuracy`, its estimated relative error.
        mesh: With `keep_mesh=True`, the steps taken, for the `mesh` keyword of another call.
        backend: What ran the call: "native" or "xla".
        integrator: The name of the integrator that ran, also when `auto` chose it.
    """

    value: Array
    gradient: Any
    hvp: Any
    hessian: Any
    status: Status
    stats: Stats
    method: str | None
    error: Any = field(default_factory=_none)
    mesh: Any = field(default_factory=_none)
    backend: str | None = field(default_factory=_none)
    integrator: str | None = field(default_factory=_none)


jax.tree_util.register_dataclass(
    Result,
    ["value", "gradient", "hvp", "hessian", "status", "stats", "error", "mesh"],
    ["method", "backend", "integrator"],
)


@dataclass(frozen=True, eq=False)
class Solution(Deferred):
    """States at `times`, on a leading axis, and from `sensitivities` their `jacobian` dx/dp."""

    times: Array
    states: Any
    jacobian: Any
    status: Status
    stats: Stats
    error: Any = field(default_factory=_none)
    backend: str | None = field(default_factory=_none)
    integrator: str | None = field(default_factory=_none)


jax.tree_util.register_dataclass(
    Solution, ["times", "states", "jacobian", "status", "stats", "error"], ["backend", "integrator"]
)
