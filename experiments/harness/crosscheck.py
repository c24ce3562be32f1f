"""Testing a derivative against differences of J itself.

Every other method differentiates the model's code, so they can all agree and all be wrong: through a mistaken
derivative rule, a `stop_gradient`, or a jump that was not located. Differences of values share none of that.
"""

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from odesens.core.accuracy import scales
from odesens.core.errors import InputError, SolveError
from odesens.core.parameters import flatten
from odesens.experiments.harness.runner import Question
from odesens.methods.calls import entry

Vector = NDArray[np.float64]

_PROBES = 2
_SHRINK = 3.0
_STEPS = 2e-2 / _SHRINK ** np.arange(10)
_CLEAR = 10.0  # how many times its own uncertainty a difference must be from the derivative


class Contradiction(NamedTuple):
    """Along one direction: the derivative under test, the differences' limit, and how well that is known."""

    claimed: float
    found: float
    uncertainty: float


def contradiction(
    question: Question, values: Vector, keywords: Mapping[str, Any], tolerance: float
) -> Contradiction | None:
    """What converged differences say against `values`, if they differ by over `tolerance` of its norm.

    They are taken along a few directions in which every parameter moves, with the solver's `keywords`.
    """
    point, unflatten = flatten(question.p)
    size, random = scales(question.point), np.random.default_rng(0)

    def objective(move: Vector) -> float:
        try:
            return float(entry.value(question.problem, unflatten(point + move), **keywords).value)
        except (InputError, SolveError):
            return np.nan

    def irregular(count: int) -> Vector:
        return np.asarray(random.uniform(0.5, 1.0, count) * random.choice([-1.0, 1.0], count))

    for _ in range(_PROBES):
        directions, slope = [size * irregular(size.size)], values
        if question.quantity == "hessian":
            directions.append(size * irregular(size.size))
            slope = values @ directions[1]
        elif question.quantity == "hvp":
            stacked = np.atleast_2d(question.flat(question.u))
            lengths = np.max(np.abs(stacked) / size, axis=1)
            shares = irregular(len(stacked)) / np.where(lengths > 0, lengths, 1.0) / len(stacked)
            directions.append(shares @ stacked)
            slope = shares @ np.atleast_2d(values)
        allowed = tolerance * np.max(np.abs(slope * size))
        if found := _along(objective, directions, float(slope @ directions[0]), allowed, keywords["rtol"]):
            return found
    return None


def _along(
    objective: Callable[[Vector], float],
    directions: list[Vector],
    claimed: float,
    allowed: float,
    rtol: float,
) -> Contradiction | None:
    """Richardson's extrapolation of central differences, over falling steps, until one of them agrees."""
    corners = np.array(list(itertools.product([1.0, -1.0], repeat=len(directions))))

    @functools.cache
    def difference(index: int) -> tuple[float, float]:
        """Its value, and what the solver's error may add to it."""
        step = _STEPS[index]
        found = np.array([objective(step * move) for move in corners @ np.array(directions)])
        width = (2 * step) ** len(directions)
        return corners.prod(axis=1) @ found / width, rtol * np.abs(found).sum() / width

    limits, noise = [], []
    for index in range(1, len(_STEPS)):
        (coarse, _), (fine, error) = difference(index - 1), difference(index)
        limits.append(fine + (fine - coarse) / (_SHRINK**2 - 1))
        noise.append(error)
        if abs(limits[-1] - claimed) <= allowed:
            return None
    changes = np.abs(np.diff(limits))
    spread = np.nan_to_num(np.maximum(np.maximum(changes[:-1], changes[1:]), noise[1:-1]), nan=np.inf)
    best = int(np.argmin(spread))
    if abs(limits[best + 1] - claimed) > allowed + _CLEAR * spread[best]:
        return Contradiction(claimed, float(limits[best + 1]), float(spread[best]))
    return None
