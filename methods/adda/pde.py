"""What the user states: the equation, its boundary conditions and the functional."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, fields
from numbers import Real
from typing import Any, NamedTuple

from jax import Array

from odesens.core.errors import InputError

Pointwise = Callable[..., Any]


class Jet(NamedTuple):
    """The solution and its first two derivatives in x, at one point or at several."""

    u: Array
    u_x: Array
    u_xx: Array


@dataclass(frozen=True)
class Condition:
    """A boundary value: a number, or a function of (t, p)."""

    value: float | Pointwise

    def __post_init__(self) -> None:
        if not (callable(self.value) or (isinstance(self.value, Real) and math.isfinite(self.value))):
            raise InputError(f"A boundary value is a finite number or a function of (t, p): {self.value!r}.")

    def at(self, t: Array, p: Any) -> Any:
        return self.value(t, p) if callable(self.value) else float(self.value)


class Dirichlet(Condition):
    """u = value at this end."""


class Neumann(Condition):
    """u_x = value at this end. It is the derivative in x at both ends, not the outward one."""


@dataclass(frozen=True, kw_only=True)
class Functional:
    """The sum of the terms that are given. `left` and `right` have `.u`, `.u_x` and `.u_xx`.

    Attributes:
        running: g(t, x, u, u_x, p), integrated over space and time.
        final: g(t, x, u, u_x, p), integrated over space at the final time.
        boundary: g(t, left, right, p), integrated over time.
        final_boundary: g(t, left, right, p) at the final time.
    """

    running: Pointwise | None = None
    final: Pointwise | None = None
    boundary: Pointwise | None = None
    final_boundary: Pointwise | None = None

    def __post_init__(self) -> None:
        given = {f.name: getattr(self, f.name) for f in fields(self) if getattr(self, f.name) is not None}
        if not given:
            raise InputError("A Functional needs one of running, final, boundary and final_boundary.")
        for name, term in given.items():
            if not callable(term):
                raise InputError(f"The functional's {name} must be a function, not {term!r}.")


@dataclass(frozen=True, eq=False)
class PDE:
    """u_t = rhs(t, x, u, u_x, u_xx, p) with u = initial(x, p) at the start, for a scalar u.

    Every function takes and returns scalars. Compiled code is kept per PDE object, so build one and reuse it.
    """

    rhs: Pointwise
    initial: Pointwise
    left: Dirichlet | Neumann
    right: Dirichlet | Neumann
    functional: Functional
    _: KW_ONLY
    x_span: tuple[float, float] = (0.0, 1.0)
    t_span: tuple[float, float] = (0.0, 1.0)

    def __post_init__(self) -> None:
        for name in ("rhs", "initial"):
            if not callable(getattr(self, name)):
                raise InputError(f"{name} must be a function, not {getattr(self, name)!r}.")
        for name in ("left", "right"):
            if not isinstance(getattr(self, name), Dirichlet | Neumann):
                raise InputError(f"{name} must be Dirichlet(...) or Neumann(...): {getattr(self, name)!r}.")
        if not isinstance(self.functional, Functional):
            raise InputError(f"functional must be a Functional, not {self.functional!r}.")
        for name in ("x_span", "t_span"):
            object.__setattr__(self, name, _span(name, getattr(self, name)))


def _span(name: str, span: Any) -> tuple[float, float]:
    complaint = f"{name} must be two finite numbers in increasing order, not {span!r}."
    try:
        start, end = map(float, span)
    except (TypeError, ValueError):
        raise InputError(complaint) from None
    if not -math.inf < start < end < math.inf:
        raise InputError(complaint)
    return start, end
