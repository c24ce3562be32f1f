"""Values that are given by name, in a dict or a pandas Series, and must never be taken by position."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax

from odesens.core.errors import InputError


def keyed(value: Any) -> Any:
    """Return a Series whose labels are names as a dict, and anything else as it is."""
    if not (hasattr(value, "to_dict") and getattr(value, "ndim", 0) == 1):
        return value
    if not all(isinstance(label, str) for label in value.index):
        return value.to_numpy()
    require_names(list(value.index), value.index, "a Series")
    return value.to_dict()


def require_names(given: Sequence[Any], names: Collection[Any], what: str, all_of_them: bool = True) -> None:
    """Refuse names that are unknown, repeated or missing."""
    known, present = set(names), set(given)
    if unknown := [name for name in given if name not in known]:
        listed = ", ".join(map(str, list(names)[:20])) + ", ..." * (len(names) > 20)
        raise InputError(f"{what} has an entry {unknown[0]!r}, but the parameters are {listed}")
    if len(present) < len(given):
        raise InputError(f"{what} has the entry {max(given, key=given.count)!r} twice")
    if all_of_them and (missing := [name for name in names if name not in present]):
        raise InputError(f"{what} has no entry for {', '.join(map(repr, missing[:20]))}")


def aligned(value: Any, p: Any, what: str) -> Any:
    """Return `value` with each of its dicts in the type and order of that in `p`, whose keys it must have."""

    def is_dict(node: Any) -> bool:
        return isinstance(node, Mapping)

    def one(own: Any, other: Any) -> Any:
        if not (is_dict(own) and is_dict(other := keyed(other))):
            return other
        empty = [key for key in own if key not in other and not jax.tree.leaves(own[key])]
        require_names([*other, *empty], own, what)
        flat: Any = jax.tree.flatten_with_path(own, is_leaf=lambda node: node is not own)
        parts, tree = flat
        return tree.unflatten(aligned(other.get(path[0].key), part, what) for path, part in parts)

    try:
        return jax.tree.map(one, p, value, is_leaf=is_dict)
    except InputError:
        raise
    except (ValueError, AttributeError):  # It has another structure, for the caller to take or refuse.
        return value


def in_form_of(p: Any, value: Any, names: Sequence[str], what: str, all_of_them: bool = True) -> Any:
    """Return a value for each of `names`: as a dict if `p` is one, and else as a list in their order."""
    p, value = keyed(p), keyed(value)
    if isinstance(p, Mapping):
        listed = isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1
        fits = listed and len(value) == len(names) and set(p) == set(names)
        return dict(zip(names, value, strict=True)) if fits else value
    if not (names and isinstance(value, Mapping)):
        return value
    require_names(list(value), names, what, all_of_them)
    return [value.get(name) for name in names]
