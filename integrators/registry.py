"""Integrators by name."""

from collections.abc import Callable, Iterator, Mapping

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import get_opaque_trace_state

from odesens.core.errors import InputError
from odesens.integrators.bdf import BDF
from odesens.integrators.esdirk import ESDIRK4
from odesens.integrators.explicit import RK4, Dop853, Dopri5, Tsit5
from odesens.integrators.protocol import GivenStages, Integrator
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
        if not type(integrator).step.__module__.startswith("odesens."):
            _check_step(integrator)
        return integrator
    if isinstance(integrator, str) and integrator in INTEGRATORS:
        return INTEGRATORS[integrator]
    raise InputError(
        f"unknown integrator {integrator!r}; give an Integrator, or one of {', '.join(INTEGRATORS)}"
    )


def _check_step(integrator: Integrator) -> None:
    """Refuse a step that does not solve for its stages exactly once, since the methods record one solve."""
    places = []

    class Counted(GivenStages):
        def solve(self, base: Array, c: Array, guess: Array) -> Array:
            places.append(get_opaque_trace_state())
            return jnp.zeros_like(base)

    def step(y: Array) -> None:
        integrator.step(Counted(y), y[0], integrator.start(y, y), integrator.first_mode())
        if places != [get_opaque_trace_state()]:
            how = "inside a loop or a branch" if len(places) == 1 else f"{len(places)} times"
            raise InputError(
                f"the step of the integrator {integrator.name!r} calls stages.solve {how}. It must call it "
                "exactly once, with a row for each stage; `coupling` says how a stage depends on the others"
            )

    jax.eval_shape(step, jax.ShapeDtypeStruct((1,), float))
