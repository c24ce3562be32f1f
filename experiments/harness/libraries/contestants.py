"""The contestants by name, and what a comparison asks of one."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module, metadata
from typing import Any, ClassVar, NamedTuple

from odesens.core.errors import InputError
from odesens.experiments.harness.libraries.flat import Answer, Flat, Vector
from odesens.integrators.protocol import Integrator
from odesens.methods.protocol import DERIVATIVES


class Request(NamedTuple):
    """What to compute. `directions` is the flat direction of a product, or several stacked."""

    problem: Flat
    quantity: str
    directions: Vector | None
    max_steps: int | None
    longest_step: float | None


class Prepared(NamedTuple):
    """`at(rtol, atol)` gives the call to time, and `explain` puts its answer's failure into words, or ""."""

    at: Callable[[float, float], Callable[[], Answer]]
    explain: Callable[[Any], str]
    peak_bytes: int | None = None


@dataclass(frozen=True)
class Library(abc.ABC):
    """Another library's derivative. Its `mode` is "forward", "reverse", or "auto" to go by the sizes."""

    name: ClassVar[str]
    package: ClassVar[str]
    control: ClassVar[str]
    """What its error test covers."""
    family: ClassVar[str] = "library"
    quantities: ClassVar[tuple[str, ...]] = DERIVATIVES

    mode: str = "auto"

    def __post_init__(self) -> None:
        if self.mode not in ("auto", "forward", "reverse"):
            raise InputError(f"mode must be 'auto', 'forward' or 'reverse'; got {self.mode!r}")

    @property
    def version(self) -> str | None:
        """Of the package; None if it is not installed."""
        try:
            return metadata.version(self.package)
        except metadata.PackageNotFoundError:
            return None

    @abc.abstractmethod
    def solver(self, integrator: Integrator) -> str:
        """The library's own counterpart of an integrator."""

    def goes_forward(self, request: Request, integrator: Integrator) -> bool:
        """Whether the tangents are so few that they cost less than a backward pass."""
        parameters = request.problem.point.size
        return parameters <= 3 or parameters * request.problem.states < 100

    def prepare(self, request: Request, integrator: Integrator) -> Prepared:
        """Does all the building and compiling that does not depend on the tolerances."""
        if self.version is None:
            raise InputError(
                f"the contestant {self.name!r} needs {self.package}: pip install 'odesens[{self.name}]'"
            )
        mode = self.mode
        if mode == "auto":
            mode = "forward" if self.goes_forward(request, integrator) else "reverse"
        module = import_module(f"{__package__}.with_{self.name}")
        return module.prepare(request, self.solver(integrator), mode)  # type: ignore[no-any-return]


class Diffrax(Library):
    """diffrax, differentiated by JAX through its solver."""

    name, package, control = "diffrax", "diffrax", "state"

    def solver(self, integrator: Integrator) -> str:
        if integrator.implicit:
            return "Kvaerno4" if integrator.name == "esdirk4" else "Kvaerno5"
        return "Dopri8" if integrator.order > 5 else "Tsit5"


class CVODES(Library):
    """SUNDIALS' CVODES through CasADi, on the sensitivity and adjoint equations that CasADi derives."""

    name, package, control = "cvodes", "casadi", "derivative"

    def solver(self, integrator: Integrator) -> str:
        return "BDF" if integrator.implicit else "Adams"

    def goes_forward(self, request: Request, integrator: Integrator) -> bool:
        """On stiff models its adjoint gradient is the less robust, and so are its nested tangents."""
        if integrator.implicit and request.quantity == "gradient":
            return request.problem.point.size <= 25
        sampled = len(request.problem.times) > 1
        return super().goes_forward(request, integrator) and (sampled or not integrator.implicit)


LIBRARIES: dict[str, Library] = {library.name: library for library in (Diffrax(), CVODES())}
