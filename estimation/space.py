"""The space that a fit searches: bounds, logarithms, scaling and the starts of a multi-start."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import numpy as np
from numpy.typing import NDArray

from odesens.core.errors import InputError
from odesens.core.names import keyed
from odesens.core.parameters import flatten, labels
from odesens.core.problem import Wiring

Array: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]

SPREAD = 5.0  # Without both bounds, random starts lie within this factor of p0.
_SMALLEST_SIZE = 1e-3


@dataclass(frozen=True)
class Space:
    """Optimisers see z = log p where `log` is set and z = p / scale elsewhere. All arrays are flat."""

    lower: Array
    upper: Array
    log: Mask
    scale: Array
    names: tuple[str, ...]
    bases: Array
    """Where it is not 0, p is itself a logarithm, and this is the natural logarithm of its base."""

    def to_z(self, p: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.where(self.log, np.log(np.maximum(p, 0.0)), p / self.scale)

    def to_p(self, z: Array) -> Array:
        """The inverse of `to_z`. Rounding never moves a parameter off, or past, its bound."""
        with np.errstate(over="ignore"):
            p = np.clip(np.where(self.log, np.exp(z), z * self.scale), self.lower, self.upper)
        low, high = self.box
        return np.where(z <= low, self.lower, np.where(z >= high, self.upper, p))

    @property
    def box(self) -> tuple[Array, Array]:
        return self.to_z(self.lower), self.to_z(self.upper)

    def slope(self, p: Array) -> Array:
        """dp/dz. Where `log` is set it is the second derivative too."""
        return np.where(self.log, p, self.scale)

    def size(self, z: Array) -> Array:
        """What a change in z is measured against."""
        return np.where(self.log | (self.bases > 0), 1.0, np.maximum(np.abs(z), _SMALLEST_SIZE))

    def on_bound(self, z: Array) -> Mask:
        low, high = self.box
        return (z <= low) | (z >= high)

    def pinned(self, z: Array, gradient: Array) -> Mask:
        """The entries that a bound keeps from going downhill."""
        low, high = self.box
        return np.asarray(((z <= low) & (gradient > 0)) | ((z >= high) & (gradient < 0)) | (low == high))


def make_space(p0: Any, bounds: Any, log: Any, wiring: Wiring | None = None) -> Space:
    """The floating leaves of `p0` are NumPy arrays, as `in_floats` gives them."""
    start, names = flat_array(p0), wiring.names if wiring else tuple(labels(p0))
    if len(names) != start.size:
        raise InputError(f"p0 must have {len(names)} entries; got {start.size}.")
    bases = wiring.bases if wiring else np.zeros(start.size)
    bounds = bound_pair(bounds)
    lower = _spread(bounds[0], p0, -np.inf, "the lower bound")
    upper = _spread(bounds[1], p0, np.inf, "the upper bound")
    logarithmic = _log_mask(log, p0, names)
    for name, low, high in zip(names, lower, upper, strict=True):
        if not low <= high:
            raise InputError(
                f"the bounds of {name} are [{low:g}, {high:g}]; the lower must not be the larger."
            )
    width = np.where((upper > lower) & (upper - lower < 1), upper - lower, 1.0)
    scale = np.where(bases > 0, 1.0, np.where(start != 0, np.abs(start), width))
    space = Space(lower, upper, logarithmic, scale, names, bases)
    check_start(space, start)
    return space


def bound_pair(bounds: Any) -> Any:
    """The lower and the upper bound."""
    if bounds is None:
        return None, None
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # scipy.optimize.Bounds
        return bounds.lb, bounds.ub
    if hasattr(bounds, "keys") or not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise InputError("bounds must be a pair (lower, upper), each a number or shaped like p0.")
    return bounds


def is_list_of_names(log: Any) -> bool:
    return isinstance(log, list | tuple | set) and all(isinstance(entry, str) for entry in log)


def check_start(space: Space, start: Array) -> None:
    for name, value, low, high, log in zip(
        space.names, start, space.lower, space.upper, space.log, strict=True
    ):
        if not np.isfinite(value):
            raise InputError(f"{name} starts at {value}; it must be finite.")
        if not low <= value <= high:
            raise InputError(f"{name} starts at {value:g}, outside its bounds [{low:g}, {high:g}].")
        if log and value <= 0:
            raise InputError(f"{name} is log-scaled, so it must start above zero, not at {value:g}.")


def flat_array(p: Any) -> Array:
    return np.array(flatten(p)[0], dtype=float)


def in_floats(p: Any) -> Any:
    """p with a NumPy array of doubles for each leaf that is a parameter."""
    flat, unflatten = flatten(p)
    if not flat.size:
        raise InputError("p0 has no parameters to fit.")
    return unflatten(np.array(flat, dtype=float))


def random_starts(space: Space, p0: Array, count: int, seed: int) -> Array:
    """Scrambled Sobol points. A larger `count` keeps the first ones.

    Between two finite bounds they are uniform, in the logarithm for a log-scaled parameter or positive
    bounds. Otherwise they are log-uniform within a factor SPREAD of p0, or within 1 of a p0 that is zero.
    """
    from scipy.stats import qmc

    if p0.size <= qmc.Sobol.MAXDIM:
        fractions = qmc.Sobol(p0.size, rng=seed).random_base2(max(count - 1, 0).bit_length())[:count]
    else:
        fractions = np.random.default_rng(seed).random((count, p0.size))
    ends = np.sort([p0 / SPREAD - (p0 == 0), p0 * SPREAD + (p0 == 0)], axis=0)
    boxed = np.isfinite(space.box).all(axis=0)
    low, high = np.where(boxed, [space.lower, space.upper], np.clip(ends, space.lower, space.upper))
    geometric = (np.sign(low) * np.sign(high) > 0) & (space.bases == 0)
    ratio = np.divide(high, low, out=np.ones_like(low), where=geometric)
    points = np.where(geometric, low * ratio**fractions, low + (high - low) * fractions)
    return np.asarray(np.clip(points, space.lower, space.upper))


def _log_mask(log: Any, p0: Any, names: Any) -> Mask:
    log = [log] if isinstance(log, str) else log
    if is_list_of_names(log):
        mask = np.zeros(len(names), dtype=bool)
        for entry in log:
            matches = [name == entry or name.startswith((f"{entry}[", f"{entry}.")) for name in names]
            if not any(matches):
                raise InputError(f"log names {entry!r}, but the parameters are {', '.join(names[:20])}.")
            mask |= matches
        return mask
    flags = _spread(log, p0, 0.0, "log")
    if not np.isin(flags, (0, 1)).all():
        raise InputError("log must be True, a list of parameter names, or booleans shaped like p0.")
    return flags.astype(bool)


def _spread(setting: Any, p: Any, default: float, what: str) -> Array:
    """One number for each flat entry of p. At any depth, a number covers a subtree and None is `default`."""
    size = _size(p)
    if setting is None or size == 0:
        return np.full(size, default)
    parts = _children(p)
    given = _children(setting := keyed(setting) if isinstance(p, Mapping) else setting)
    if parts and (isinstance(setting, Mapping) or given.keys() == parts.keys()):
        if unknown := [key for key in given if key not in parts]:
            raise InputError(f"{what} has an entry {unknown[0]!r}, but p0 has only {list(parts)}.")
        return np.concatenate([_spread(given.get(key), part, default, what) for key, part in parts.items()])
    try:
        entries = np.array(setting, dtype=object)
        numbers = np.array([default if entry is None else entry for entry in entries.flat], dtype=float)
        if entries.shape == (size,) or parts:
            return np.array(np.broadcast_to(numbers, size))
        return np.broadcast_to(numbers.reshape(entries.shape), np.shape(p)).ravel()
    except (TypeError, ValueError):
        raise InputError(
            f"{what} must be a number or shaped like p0 ({size} entries): {setting!r}."
        ) from None


def _children(tree: Any) -> dict[Any, Any]:
    """The subtrees one level down, by key, attribute name or position. A leaf has none."""
    entries, _ = jax.tree_util.tree_flatten_with_path(tree, is_leaf=lambda node: node is not tree)
    return {
        next(getattr(path[0], name) for name in ("key", "name", "idx") if hasattr(path[0], name)): child
        for path, child in entries
        if path
    }


def _size(p: Any) -> int:
    return sum(int(np.size(leaf)) for leaf in jax.tree.leaves(p) if _is_floating(leaf))


def _is_floating(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray) and leaf.dtype.kind == "f"
