"""Checks a tableau against Butcher's order conditions, as closely as the digits of its coefficients allow.

A rooted tree is the sorted tuple of its subtrees. Its condition is b . Phi = 1 / gamma, where the stage
weights Phi are the product of a Phi(subtree) over the subtrees (Hairer, Norsett & Wanner, section II.2).
"""

import functools
import math
from typing import Any

import numpy as np

from odesens.core.errors import InputError, caution

_HIGHEST = 10  # There are 1,205 trees up to this order, and about three times as many with each further one.
Tree = tuple[Any, ...]


def check_tableau(
    a: np.ndarray, b: np.ndarray, order: int, errors: np.ndarray, error_order: int, dense: np.ndarray | None
) -> None:
    """Refuse weights that lack their order. An estimate of too low an order only costs steps, and warns."""
    if failure := _first_failure(a, b, order, exact=True):
        raise InputError(
            f"the tableau has order {failure[0] - 1}, not {order}: {failure[1]}; check a, b and order"
        )
    for row in errors:
        # Several estimates may be combined into one of a higher order than any of them has.
        failure = _first_failure(a, row, max(error_order - 1, 1) if len(errors) == 1 else 1, exact=False)
        if not row.any() or (failure and failure[0] == 1):
            raise InputError(
                "each row of a tableau's errors must be b less the weights of an embedded method, so it must "
                f"sum to 0 without being all zeros; one sums to {row.sum():.6g}"
            )
        if failure:
            caution(
                f"the tableau's errors shrink like h^{failure[0]}, not h^{error_order}: {failure[1]}; check "
                f"them, or give error_order={failure[0]}"
            )
    if dense is not None:
        slack = _rounding(dense)
        ends = np.abs(dense.sum(axis=0) - b) <= slack.sum(axis=0) + _rounding(b)
        lines = np.abs(dense.sum(axis=1) - np.eye(len(dense), 1).ravel()) <= slack.sum(axis=1)
        if not (ends.all() and lines.all()):
            raise InputError(
                "the rows of a tableau's dense, one for each power of theta, must add up to b; and the first "
                "must sum to 1 and the others to 0"
            )


def _first_failure(a: np.ndarray, weights: np.ndarray, order: int, exact: bool) -> tuple[int, str] | None:
    """Return the lowest order whose conditions fail, and how. Unless `exact`, their right sides are 0."""
    matrices = np.stack([a, np.abs(a), np.abs(a) + _rounding(a)])
    rows = np.stack([weights, np.abs(weights), np.abs(weights) + _rounding(weights)])

    @functools.cache
    def stages(tree: Tree) -> Any:
        return math.prod((np.einsum("kij,kj->ki", matrices, stages(t)) for t in tree), start=rows**0)

    for size in range(1, min(order, _HIGHEST) + 1):
        for tree in _trees(size):
            (found, low, high), right = (rows * stages(tree)).sum(axis=1), exact / _density(tree)[1]
            if not abs(found - right) <= high - low:
                return size, f"an order condition of order {size} gives {found:.8g} for {right:.8g}"
    return None


def _rounding(x: np.ndarray) -> np.ndarray:
    """How far each coefficient may be off: a unit of its last decimal, if it has three or more."""
    places = np.argmax([np.abs(np.round(x, n) - x) < 1e-14 for n in range(15)], axis=0)
    return np.asarray(np.where(places >= 3, 10.0**-places, 0.0) + 1e-7 * np.abs(x))


@functools.cache
def _trees(size: int) -> list[Tree]:
    pairs = ((stem, branch) for n in range(1, size) for stem in _trees(n) for branch in _trees(size - n))
    return sorted({tuple(sorted((*stem, branch))) for stem, branch in pairs}) or [()]


def _density(tree: Tree) -> tuple[int, int]:
    """Return the number of nodes, and gamma."""
    parts = [_density(branch) for branch in tree]
    size = 1 + sum(nodes for nodes, _ in parts)
    return size, size * math.prod(gamma for _, gamma in parts)
