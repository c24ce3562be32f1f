"""Parameters as users hold them, in PyTrees, and as the methods see them, in one flat vector."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from odesens.core.arrays import namespace, structure
from odesens.core.errors import InputError
from odesens.core.names import aligned, keyed

_ARRAYS = (jax.Array, np.ndarray, np.generic)


class Held(NamedTuple):
    """An integer or boolean array of `p`: passed to compiled code, but not differentiated."""

    shape: tuple[int, ...]
    dtype: Any


class Fixed(NamedTuple):
    """A leaf of `p` that is no array, such as a network's activation function."""

    value: Any


class Free(NamedTuple):
    """A floating leaf of `p`."""

    shape: tuple[int, ...]


class Layout(NamedTuple):
    """The structure of `p`, without its numbers. It is hashable, and keys the compiled code."""

    tree: Any
    slots: tuple[Free | Held | Fixed, ...]
    shapes: tuple[tuple[int, ...], ...]
    size: int

    def split(self, flat: Any) -> list[Any]:
        """The floating leaves in `flat`, whose last axis runs over the parameters."""
        return split(flat, self.shapes)

    def rebuild(self, flat: Any, held: Sequence[Any]) -> Any:
        """`p` as the user's functions take it."""
        free, others = iter(self.split(flat)), iter(held)
        leaves = [
            s.value if isinstance(s, Fixed) else next(free if isinstance(s, Free) else others)
            for s in self.slots
        ]
        return self.tree.unflatten(leaves)

    def like(self, leaves: Sequence[Any]) -> Any:
        """The shape of `p` with these in place of the floating leaves, and None in place of the others."""
        free = iter(leaves)
        return self.tree.unflatten([next(free) if isinstance(s, Free) else None for s in self.slots])

    def matrix_like(self, matrix: Any) -> Any:
        """A Hessian nested as `jax.hessian` nests it."""
        rows = [jnp.moveaxis(block, 0, -1) for block in self.split(matrix.T)]
        return self.like([self.like(self.split(row)) for row in rows])


def split(flat: Any, shapes: Sequence[tuple[int, ...]]) -> list[Any]:
    """Cuts the last axis into arrays of the given shapes."""
    pieces, start = [], 0
    for shape in shapes:
        stop = start + math.prod(shape)
        pieces.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape))
        start = stop
    return pieces


def join(leaves: Sequence[Any], leading: tuple[int, ...] = ()) -> Any:
    """The inverse of `split`."""
    if len(leaves) == 1 and isinstance(leaves[0], _ARRAYS) and not isinstance(leaves[0], Tracer):
        return np.asarray(leaves[0], float).reshape(*leading, -1)
    xp = namespace(leaves)
    flat = [xp.asarray(leaf, dtype=float) for leaf in leaves]
    flat = [a.reshape(*leading, math.prod(a.shape[len(leading) :])) for a in flat]
    return flat[0] if len(flat) == 1 else xp.concatenate([xp.zeros((*leading, 0)), *flat], axis=-1)


def as_tree(value: Any) -> Any:
    """Reads a list of numbers, nested or not, as an array; any other PyTree stays as it is."""
    if isinstance(value, list):
        leaves = jax.tree.leaves(value, is_leaf=lambda node: not isinstance(node, list))
        if all(isinstance(a, (int, float, *_ARRAYS)) and np.ndim(a) == 0 for a in leaves):
            try:
                return namespace(value).asarray(value, dtype=float)
            except (TypeError, ValueError):
                return value
    return value


def describe(p: Any) -> tuple[Layout, list[Any], list[Any]]:
    """The layout of `p`, its floating leaves, and its other arrays.

    Integers are not differentiated, as in JAX, unless `p` holds nothing else.
    """
    if isinstance(p, _ARRAYS) and p.dtype == np.float64:
        return _array_layout(p.shape), [p], []
    leaves, tree = jax.tree.flatten(as_tree(keyed(p)))
    kinds = [_kind(leaf) for leaf in leaves]
    if "c" in kinds:
        raise InputError("p must be real; split a complex parameter into its real and imaginary parts")
    floating = ("f",) if "f" in kinds else ("i", "u")
    slots: list[Free | Held | Fixed] = []
    free, held = [], []
    for leaf, kind in zip(leaves, kinds, strict=True):
        if kind in floating:
            slots.append(Free(getattr(leaf, "shape", ())))
            free.append(leaf)
        elif isinstance(leaf, _ARRAYS) and kind != "?":
            slots.append(Held(leaf.shape, leaf.dtype))
            held.append(leaf)
        else:
            slots.append(Fixed(leaf))
    if leaves and not free and not held:
        raise InputError(f"p must hold numbers, in an array or a PyTree; got {type(p).__name__}")
    shapes = tuple(s.shape for s in slots if isinstance(s, Free))
    return Layout(tree, tuple(slots), shapes, sum(map(math.prod, shapes))), free, held


@functools.cache
def _array_layout(shape: tuple[int, ...]) -> Layout:
    """The usual case, kept because a small solve takes little longer than reading its arguments."""
    return Layout(structure(0.0), (Free(shape),), (shape,), math.prod(shape))


def _kind(leaf: Any) -> str:
    if isinstance(leaf, _ARRAYS):
        kind = getattr(leaf.dtype, "kind", "b")
        return "?" if kind in "OSU" else "f" if kind == "V" else kind
    return {float: "f", int: "i", complex: "c"}.get(type(leaf), "?")


def flatten(p: Any) -> tuple[Any, Callable[[Any], Any]]:
    """The floating entries of `p` in one vector, and the function that rebuilds `p` from such a vector."""
    layout, free, held = describe(p)
    return join(free), lambda flat: layout.rebuild(flat, held)


def flatten_hessian(hessian: Any, p: Any) -> Any:
    """A Hessian in the shape of `p` as one square matrix."""
    sizes = [math.prod(shape) for shape in describe(p)[0].shapes]
    xp, blocks = namespace(hessian), iter(jax.tree.leaves(hessian))
    return xp.block([[xp.asarray(next(blocks)).reshape(i, j) for j in sizes] for i in sizes])


def flatten_directions(u: Any, layout: Layout) -> tuple[Any, bool]:
    """One direction, or several stacked on a leading axis, as rows; and whether they were stacked."""
    if isinstance(u, _ARRAYS) and u.dtype == np.float64 and layout is _array_layout(u.shape):
        return join([u])[None], False
    leaves, tree = jax.tree.flatten(as_tree(u := keyed(u)))
    if tree != layout.tree:
        leaves, tree = jax.tree.flatten(
            aligned(as_tree(u), layout.like(range(len(layout.shapes))), "the direction")
        )
    if tree == layout.tree:
        leaves = [a for a, s in zip(leaves, layout.slots, strict=True) if isinstance(s, Free)]
    elif structure(layout.like(range(len(layout.shapes)))) != tree:
        raise InputError(f"the direction must have the structure of p, {layout.tree}; got {tree}")
    if any(_kind(a) not in "fiub" for a in leaves):
        raise InputError("the direction must hold real numbers")
    shapes = tuple(getattr(a, "shape", ()) for a in leaves)
    if shapes == layout.shapes:
        return join(leaves)[None], False
    count = shapes[0][:1]
    if count in ((), (0,)) or shapes != tuple(count + shape for shape in layout.shapes):
        raise InputError(
            f"the direction has shape {_shown(shapes)}, but p has shape {_shown(layout.shapes)}; "
            "give one direction in the shape of p, or several stacked on a leading axis"
        )
    return join(leaves, count), True


def _shown(shapes: Sequence[tuple[int, ...]]) -> str:
    return ", ".join(map(str, shapes))


def labels(p: Any) -> list[str]:
    """A name for each flat entry, such as `p[0]` or `rates.k1`."""
    slots, names = describe(p)[0].slots, []
    for (path, _), slot in zip(jax.tree.leaves_with_path(as_tree(keyed(p))), slots, strict=True):
        if isinstance(slot, Free):
            stem = jax.tree_util.keystr(path, simple=True, separator=".")
            if not path or isinstance(path[0], jax.tree_util.SequenceKey):
                stem = "p" + jax.tree_util.keystr(path)
            names += [f"{stem}{list(i) if i else ''}" for i in np.ndindex(slot.shape)]
    return names
