"""Methods by name, the user's own included."""

from odesens.core.errors import InputError
from odesens.methods.continuous import (
    DSOA,
    Adjoint,
    Backsolve,
    DirectDifferentiation,
    Hybrid,
    QuadratureAdjoint,
)
from odesens.methods.differences import FiniteDifference, FiniteDifferenceAdjoint
from odesens.methods.discrete import (
    BinomialAdjoint,
    DiscreteAdjoint,
    DiscreteForward,
    DiscreteHybrid,
    Unrolled,
)
from odesens.methods.protocol import Method

_BUILT_IN = (
    DiscreteForward(),
    DiscreteAdjoint(),
    DiscreteHybrid(),
    BinomialAdjoint(),
    Unrolled(),
    DirectDifferentiation(),
    Adjoint(),
    Hybrid(),
    DSOA(),
    QuadratureAdjoint(),
    Backsolve(),
    FiniteDifference(),
    FiniteDifferenceAdjoint(),
)
METHODS: dict[str, Method] = {method.name: method for method in _BUILT_IN}


def register_method(method: Method) -> None:
    """Makes a method known by its name, to every call and to comparisons. It may replace one of your own."""
    if not isinstance(method, Method):
        raise InputError(f"register_method takes an instance of a subclass of Method; got {method!r}")
    if method.name in ("auto", *(known.name for known in _BUILT_IN)):
        raise InputError(f"the name {method.name!r} belongs to a built-in method; choose another")
    METHODS[method.name] = method


def resolve_method(method: str | Method) -> Method:
    """The method of that name, or the object itself."""
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method in METHODS:
        return METHODS[method]
    raise InputError(f"unknown method {method!r}; give a Method, or one of auto, {', '.join(METHODS)}")
