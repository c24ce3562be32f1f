"""SciPy's optimisers, each run on one face of the box of bounds.

None is given a stopping test of its own, because theirs are absolute and a model's units are arbitrary. The
face ends a run by raising an exception.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Literal, NamedTuple, Protocol

import numpy as np

from odesens.estimation.space import Array

Need = Literal["gradient", "hvp", "hessian", "jacobian", "information"]

_NEVER = {"gtol": 1e-100, "maxiter": 10**9}
_TRUST_REGION = {**_NEVER, "eta": 0.0, "initial_trust_radius": 0.5, "max_trust_radius": 1e100}
_RIDGE = 1e-10


class Face(Protocol):
    """An unconstrained problem that starts at y = 0. A point that cannot be used has a higher value."""

    size: int

    def value(self, y: Array) -> float: ...
    def gradient(self, y: Array) -> Array: ...
    def hessian(self, y: Array) -> Array: ...
    def hvp(self, y: Array, direction: Array) -> Array: ...
    def residuals(self, y: Array) -> Array: ...
    def jacobian(self, y: Array) -> Array: ...


class Optimiser(NamedTuple):
    run: Callable[[Face], None]
    needs: Need
    slope: float = 1.0  # The length that the first gradient is scaled to.


@contextmanager
def _until_overflow() -> Iterator[None]:
    """A subproblem whose numbers overflow is a stall, as on the plateau of a far start, and no crash."""
    try:
        yield
    except ValueError as error:
        if "infs or NaNs" not in str(error):
            raise


def _trust_newton(face: Face) -> None:
    from scipy.optimize import minimize

    def hessian(y: Array) -> Array:
        # On a singular matrix the exact subproblem would run to the edge of the region for no gain.
        matrix = face.hessian(y)
        diagonal = np.abs(np.diag(matrix))
        return np.asarray(matrix + _RIDGE * np.diag(np.where(diagonal > 0, diagonal, max(diagonal.max(), 1))))

    start = np.zeros(face.size)
    with _until_overflow():
        minimize(
            face.value, start, method="trust-exact", jac=face.gradient, hess=hessian, options=_TRUST_REGION
        )


def _truncated_newton(face: Face) -> None:
    from scipy.optimize import minimize

    start = np.zeros(face.size)
    with _until_overflow():
        minimize(
            face.value, start, method="trust-ncg", jac=face.gradient, hessp=face.hvp, options=_TRUST_REGION
        )


def _bfgs(face: Face) -> None:
    from scipy.optimize import minimize

    minimize(face.value, np.zeros(face.size), method="BFGS", jac=face.gradient, options=_NEVER)


def _gauss_newton(face: Face) -> None:
    from scipy.optimize import least_squares

    start = np.zeros(face.size)
    with _until_overflow():
        least_squares(face.residuals, start, face.jacobian, ftol=None, xtol=1e-15, gtol=None, max_nfev=10**9)


OPTIMISERS = {
    "trust-newton": Optimiser(_trust_newton, "hessian"),
    "truncated-newton": Optimiser(_truncated_newton, "hvp", 0.01),  # CG stops at its square root.
    "bfgs": Optimiser(_bfgs, "gradient"),
    "gauss-newton": Optimiser(_gauss_newton, "jacobian"),
    "fisher": Optimiser(_trust_newton, "information"),
}
