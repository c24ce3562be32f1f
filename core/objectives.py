"""The terms of a functional. They add with `+`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from odesens.core.arrays import is_traced, namespace, real_array
from odesens.core.errors import InputError


class Objective:
    """A functional of the solution."""

    @property
    def terms(self) -> tuple["Objective", ...]:
        """The terms of the sum."""
        return (self,)

    def __add__(self, other: "Objective") -> "Objective":
        if not isinstance(other, Objective):
            return NotImplemented
        return Sum(self.terms + other.terms)

    def __radd__(self, other: int) -> "Objective":
        """Lets the built-in `sum`, which starts from 0, add objectives."""
        return self if isinstance(other, int) and other == 0 else NotImplemented


@dataclass(frozen=True, eq=False)
class Sum(Objective):
    """Several terms."""

    parts: tuple[Objective, ...]

    @property
    def terms(self) -> tuple[Objective, ...]:
        return self.parts


@dataclass(frozen=True, eq=False)
class _Function(Objective):
    g: Callable[..., Any]

    def __post_init__(self) -> None:
        require_function(self.g, f"{type(self).__name__}'s g")

    def __call__(self, t: Array, x: Any, p: Any, *data: Any) -> Array:
        return scalar(self.g(t, x, p, *data), f"{type(self).__name__}'s g")


class Terminal(_Function):
    """g(t, x, p) at the final time."""


class Integral(_Function):
    """The integral of g(t, x, p) over the span."""


class AtTimes(Objective):
    """A term that reads the states at its `times`. An infinite time stands for the state at rest."""

    times: Any

    def total(self, states: Any, p: Any) -> Array:
        """The term's value, from the states at its times, stacked on a leading axis."""
        raise NotImplementedError

    def padded(self, count: int) -> "AtTimes":
        """The same sum over `count` times, so that terms of different lengths can share compiled code."""
        return self


@dataclass(frozen=True, eq=False)
class Sampled(_Function, AtTimes):
    """The sum of g(t_i, x, p), or of g(t_i, x, p, data[i]). Times may repeat and need not be sorted."""

    times: Any
    data: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "times", sample_times(self.times))
        if self.data is not None:
            object.__setattr__(self, "data", _rows(self.data, len(self.times)))

    def total(self, states: Any, p: Any) -> Array:
        data = () if self.data is None else (self.data,)
        return jnp.sum(jax.vmap(lambda t, x, *row: self(t, x, p, *row))(self.times, states, *data))

    def padded(self, count: int) -> "Sampled":
        def g(t: Array, x: Any, p: Any, row: tuple[Array, Any]) -> Array:
            return row[0] * self(t, x, p, *row[1])

        real = (np.arange(count) < len(self.times)).astype(float)
        data = () if self.data is None else (jax.tree.map(lambda a: lengthened(a, count), self.data),)
        return Sampled(g, lengthened(self.times, count), (real, data))


class Entries(NamedTuple):
    """For each entry of a term's flattened data: its time, what it measures, and its curve's number."""

    times: np.ndarray
    names: np.ndarray
    curves: np.ndarray


@dataclass(frozen=True, eq=False)
class Measured(AtTimes):
    """A term that compares observe(t, x, p) with `data`, in which NaN is a missing value.

    `names` has one name for each column, and `time_name` is that of the times. They are for figures and
    tables, and come from pandas' columns if they are not given.
    """

    observe: Callable[..., Any]
    times: Any
    data: Any
    names: Sequence[str] | None = field(default=None, kw_only=True)
    time_name: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        require_function(self.observe, f"the observe of a {type(self).__name__}")
        names = _names_of(self.data) if self.names is None else self.names
        object.__setattr__(self, "time_name", self.time_name or next(iter(_names_of(self.times) or ()), None))
        object.__setattr__(self, "times", sample_times(self.times))
        data = _rows(real_array(self.data, "data"), len(self.times))
        object.__setattr__(self, "data", data)
        if not is_traced(data) and np.isinf(data).any():
            raise InputError("data must be finite, or NaN for a missing value")
        if names is not None:
            names = (names,) if isinstance(names, str) else tuple(map(str, names))
            if len(names) != data[0].size:
                raise InputError(f"there are {len(names)} names for {data[0].size} columns of data")
        object.__setattr__(self, "names", names)

    def predict(self, states: Any, p: Any) -> Array:
        """What the model gives for each datum."""
        seen = jax.vmap(lambda t, x: jnp.asarray(self.observe(t, x, p), dtype=float))(self.times, states)
        if np.squeeze(np.empty(seen.shape[1:])).shape != np.squeeze(np.empty(self.data.shape[1:])).shape:
            raise InputError(
                f"observe returns shape {seen.shape[1:]}, but a row of data has shape {self.data.shape[1:]}"
            )
        return seen.reshape(self.data.shape)

    def residuals(self, states: Any, p: Any) -> Array:
        """Data less model in units of the noise, in the shape of `data`, and 0 where a value is missing."""
        raise NotImplementedError

    def information(self, states: Any, p: Any) -> Array:
        """A vector whose Jacobian A gives the expected Hessian of the term as A^T A."""
        raise NotImplementedError

    def counted(self) -> np.ndarray:
        """Which entries of `data` are observations."""
        return np.asarray(~np.isnan(self.data))

    def entries(self, stem: str) -> Entries:
        """Columns without a name are named after `stem`."""
        columns = [f"{stem}{list(index) if index else ''}" for index in np.ndindex(self.data.shape[1:])]
        return Entries(
            np.repeat(self.times, len(columns)),
            np.tile(np.array(self.names or columns, dtype=object), len(self.times)),
            np.tile(np.arange(len(columns)), len(self.times)),
        )

    def at(self, times: np.ndarray) -> "Measured":
        """A term without data that predicts each of the curves at these times."""
        return Measured(
            self.observe, times, np.full((len(times), *self.data.shape[1:]), np.nan), names=self.names
        )

    def _padded(self, count: int, **others: Any) -> Self:
        xp = namespace(self.data)
        missing = xp.full((count - len(self.times), *self.data.shape[1:]), np.nan)
        data = xp.concatenate([self.data, missing])
        return replace(self, times=lengthened(self.times, count), data=data, **others)


@dataclass(frozen=True, eq=False)
class LeastSquares(Measured):
    """The sum of (w (data - observe(t, x, p)))^2, where NaN in `data` is a missing value.

    The weights are one number, one for each entry of `data`, one for each column, or one for each time.
    """

    weights: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.weights is not None:
            object.__setattr__(self, "weights", per_datum(self.weights, self.data, "weights"))

    def residuals(self, states: Any, p: Any) -> Array:
        known = ~jnp.isnan(self.data)
        misfit = jnp.where(known, jnp.where(known, self.data, 0.0) - self.predict(states, p), 0.0)
        return misfit if self.weights is None else jnp.where(known, self.weights, 0.0) * misfit

    def total(self, states: Any, p: Any) -> Array:
        return jnp.sum(self.residuals(states, p) ** 2)

    def information(self, states: Any, p: Any) -> Array:
        return 2**0.5 * self.residuals(states, p).ravel()

    def counted(self) -> np.ndarray:
        return np.asarray(super().counted() & (True if self.weights is None else self.weights != 0))

    def padded(self, count: int) -> "LeastSquares":
        weights = None if self.weights is None else lengthened(self.weights, count, like=self.data)
        return self._padded(count, weights=weights)


def require_function(function: Any, name: str) -> None:
    """Refuses what cannot be called."""
    if not callable(function):
        raise InputError(f"{name} must be a function; got {type(function).__name__}")


def scalar(value: Any, name: str) -> Array:
    """What a user's function returned, which must be one real number."""
    if value is None or jnp.iscomplexobj(jnp.asarray(value)):
        raise InputError(f"{name} must return a real scalar; got {value}")
    array = jnp.asarray(value, dtype=float)
    if array.size != 1:
        raise InputError(f"{name} must return a scalar; got shape {array.shape}")
    return array.reshape(())


def sample_times(times: Any) -> Any:
    """Times at which the state is wanted, as a vector."""
    array = real_array(times, "times")
    if array.ndim > 1 or array.size == 0:
        raise InputError(f"times must be a one-dimensional array that is not empty; got shape {array.shape}")
    if not is_traced(array) and not (array > -np.inf).all():
        raise InputError("times must be finite, or +inf for the state at rest")
    return array.reshape(-1)


def is_endless(times: Any) -> bool:
    """Whether sample times are known to ask for the state at rest."""
    return isinstance(times, np.ndarray) and bool(np.isinf(times).any())


def lengthened(rows: Any, count: int, like: Any = None) -> Any:
    """`count` rows, by repeating the last; first broadcast to the shape of `like`, if that is given."""
    xp = namespace(rows)
    rows = rows if like is None else xp.broadcast_to(rows, like.shape)
    return xp.concatenate([rows, xp.repeat(rows[-1:], count - len(rows), axis=0)])


def _names_of(table: Any) -> list[str] | None:
    """The names of a DataFrame's columns, or of a Series, if they are text."""
    names: list[Any] = list(table.columns) if hasattr(table, "columns") else [getattr(table, "name", None)]
    fits = hasattr(table, "columns") or getattr(table, "ndim", 0) == 1
    return names if fits and all(isinstance(name, str) for name in names) else None


def _rows(data: Any, count: int) -> Any:
    def checked(leaf: Any) -> Any:
        array = leaf if is_traced(leaf) else np.array(leaf)
        if array.dtype.kind not in "fiub":
            raise InputError(f"data must hold real numbers; got type {array.dtype}")
        if array.shape[:1] != (count,):
            raise InputError(f"data must have one row for each of the {count} times; got shape {array.shape}")
        return array

    if isinstance(data, list) and len(data) == count:
        data = real_array(data, "data")
    return jax.tree.map(checked, data)


def per_datum(given: Any, data: Any, name: str) -> Any:
    """One number, or one for each datum, column or time, as an array that broadcasts against `data`."""
    array = real_array(given, name)
    if array.shape == data.shape[:1] and array.shape != data.shape[1:]:
        array = array.reshape(-1, *[1] * (data.ndim - 1))
    try:
        np.broadcast_to(np.empty(array.shape), data.shape)
    except ValueError:
        raise InputError(f"{name} of shape {array.shape} cannot go with data of shape {data.shape}") from None
    array = array.reshape((1,) * (data.ndim - array.ndim) + array.shape)
    if not is_traced(array, data) and not (np.isfinite(array) | np.isnan(data)).all():
        raise InputError(f"{name} must be finite wherever data is not missing")
    return array
