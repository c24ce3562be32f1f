"""Second derivatives as central differences of a peer's gradients. They count where they reach the error."""

from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.worker import Call
from odesens.core.accuracy import scales
from odesens.experiments.catalogue import Case

STEPS = (1e-5, 1e-4, 1e-3, 1e-6)  # Relative to each parameter.

Gradient = Callable[[np.ndarray], np.ndarray]


def differenced(gradient: Gradient, case: Case, quantity: str, step: float) -> Call:
    p = np.array(case.p)
    along = partial(_product, gradient, p, step * scales(p))
    if quantity == "hvp":
        return partial(along, np.array(case.direction))

    def hessian() -> np.ndarray:
        columns = np.array([along(u) for u in np.eye(p.size)])
        return (columns + columns.T) / 2

    return hessian


def _product(gradient: Gradient, p: np.ndarray, steps: np.ndarray, u: np.ndarray) -> np.ndarray:
    h = 1 / np.max(np.abs(u) / steps)
    return (gradient(p + h * u) - gradient(p - h * u)) / (2 * h)
