"""What the catalogue hands out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from odesens.core.errors import InputError
from odesens.core.problem import Problem


@dataclass(frozen=True, eq=False)
class Case:
    """A problem and the point at which it is studied. Parameters are one flat array.

    `direction` is for Hessian-vector products. `exact` is the closed form of J as a JAX function of p, where
    there is one. `start` is the first guess of a fit, for the problems that are fits. `known` is the gradient
    and the Hessian at p, where no method here can serve as a reference.
    """

    problem: Problem
    p: Array
    direction: Array
    exact: Callable[[Array], Array] | None = None
    start: Array | None = None
    known: tuple[ArrayLike, ArrayLike] | None = None

    def truth(self, quantity: str) -> Any:
        """What `compare` takes as `exact`, or None."""
        if self.known is None:
            return self.exact
        gradient, hessian = map(np.asarray, self.known)
        return {"gradient": gradient, "hvp": hessian @ np.asarray(self.direction)}.get(quantity, hessian)


def make_case(
    problem: Problem,
    p: ArrayLike,
    *,
    direction: ArrayLike | None = None,
    exact: Callable[[Array], Array] | None = None,
    start: ArrayLike | None = None,
) -> Case:
    """The default direction moves every parameter in proportion to its size, but no two alike.

    Scaling all rate constants alike would only rescale time, which is an unusually easy direction.
    """
    point = np.asarray(p, dtype=float)
    if direction is None:
        direction = np.where(point == 0, 1.0, np.abs(point)) * np.linspace(1.0, 0.5, point.size)
    return Case(
        problem,
        jnp.asarray(point),
        jnp.asarray(np.asarray(direction, dtype=float)),
        exact,
        None if start is None else jnp.asarray(np.asarray(start, dtype=float)),
    )


def require_size(name: str, size: int, least: int) -> None:
    if isinstance(size, bool) or not isinstance(size, int | np.integer) or size < least:
        raise InputError(f"{name} must be a whole number, at least {least}; got {size!r}.")


def first_unit_vector(size: int) -> ArrayLike:
    return np.eye(1, size).ravel()
