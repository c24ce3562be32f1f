"""Integrators by name."""

from collections.abc import Callable, Iterator, Mapping

from odesens.core.errors import InputError
from odesens.integrators.bdf import BDF
from odesens.integrators.esdirk import ESDIRK4
from odesens.integrators.explicit import RK4, Dop853, Dopri5, Tsit5
from odesens.integrators.protocol import Integrator
from odesens.integrators.radau import Radau5


class _Registry(Mapping[str, Integrator]):
    """Builds an integrator when it is asked for, since two of them import SciPy."""

    def __init__(self, **makers: Callable[[], Integrator]) -> None:
        self.makers = makers

    def __getitem__(self, name: str) -> Integrator:
        return self.makers[name]()

    def __iter__(self) -> Iterator[str]:
        return iter(self.makers)

    def __len__(self) -> int:
        return len(self.makers)


INTEGRATORS = _Registry(
    rk4=RK4, dopri5=Dopri5, tsit5=Tsit5, dop853=Dop853, bdf=BDF, radau5=Radau5, esdirk4=ESDIRK4
)


def resolve_integrator(integrator: str | Integrator) -> Integrator:
    """The integrator of that name, or the object itself."""
    if isinstance(integrator, Integrator):
        return integrator
    if isinstance(integrator, str) and integrator in INTEGRATORS:
        return INTEGRATORS[integrator]
    raise InputError(
        f"unknown integrator {integrator!r}; give an Integrator, or one of {', '.join(INTEGRATORS)}"
    )
