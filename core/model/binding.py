"""Makes a model of a problem's traced functions, for given values of their constants."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from odesens.core.model.hazards import Hazards, HazardSearch
from odesens.core.model.locating import Located, describe
from odesens.core.model.switches import Gauges, Switches
from odesens.core.model.timing import blank_arguments, onset_times
from odesens.core.model.tracing import Traced

Arguments = Callable[[Any, Array], tuple[Sequence[Any], Sequence[Any]]]
"""From the other constants and the flat p: the captured tracers, and the arguments that stand for p."""


class Binding:
    """The traced functions by name, each as a function of its own arguments and then the flat p.

    Those in `located` also take the keyword `modes`, for all of their switches together.
    """

    def __init__(
        self,
        traced: dict[str, Traced],
        located: dict[str, Located],
        arrays: Sequence[Any],
        others: Any,
        arguments: Arguments,
        stand_in: Any,
    ) -> None:
        self.traced, self.located, self.arguments = traced, located, arguments
        self.given = {name: (f.prepare(arrays), others, stand_in) for name, f in traced.items()}
        ends = np.cumsum([0, *(sum(map(f.size, f.kinds)) for f in located.values())])
        self.places = {name: slice(ends[i], ends[i + 1]) for i, name in enumerate(located)}

    def function(self, name: str, jit: bool = True) -> Callable[..., Any]:
        """One function. Under `jax.jit` it is traced once, however often it is called."""

        def call(given: Any, *args: Any, modes: Array | None = None) -> Any:
            values = self._values(name, given, args)
            if modes is None or name not in self.located:
                return self.traced[name].safely(values, given[2])
            return self.located[name].run(values, modes[self.places[name]], given[2])

        if name not in self.traced:
            return lambda *_: None
        return functools.partial(jax.jit(call) if jit else call, self.given[name])

    def breakpoints(self, p: Array) -> Any:
        """Return the problem's breakpoints, and then the times at which powers set in."""
        times = [self.function("breakpoints", jit=False)(p)]
        for name, located in self.located.items():
            if located.onsets:
                values = self._values(name, self.given[name], (*blank_arguments(located), p))
                times.append(onset_times(located, values))
        return jnp.concatenate(times) if len(times) > 1 else times[0]

    def switches(self) -> Switches | None:
        """Their functions take the arguments of `rhs`, of which an integrand reads t, x and p."""

        def gauges(given: Any, *args: Any, modes: Array, loose: bool) -> Gauges:
            found = []
            for name, located in self.located.items():
                values = self._values(name, given[name], _own(name, args))
                found += located.gauges(values, modes[self.places[name]], given[name][2], loose)
            return Gauges(*map(jnp.concatenate, zip(*found, strict=True)))

        if not self.located:
            return None
        given = {name: self.given[name] for name in self.located}
        whole = jax.jit(functools.partial(gauges, loose=True))
        margins = jax.jit(lambda *args, modes: gauges(*args, modes=modes, loose=False).margin)
        return Switches(
            *describe(list(self.located.values())),
            functools.partial(whole, given),
            functools.partial(margins, given),
        )

    def hazards(self, searches: dict[str, HazardSearch]) -> Hazards | None:
        """Return the gauges of these functions. They take the arguments of `rhs`."""

        def read(kind: str, given: Any, *args: Any) -> Array:
            values = {name: self._values(name, given[name], _own(name, args)) for name in searches}
            return jnp.concatenate([a for name, f in searches.items() for a in f.read(kind, values[name])])

        given = {name: self.given[name] for name in searches}
        gauges = [
            functools.partial(jax.jit(functools.partial(read, kind)), given)
            if any(search.found[kind] for search in searches.values())
            else None
            for kind in Hazards._fields
        ]
        return Hazards(*gauges) if any(gauges) else None

    def _values(self, name: str, given: Any, args: Sequence[Any]) -> dict[int, Any]:
        captured, p = self.arguments(given[1], args[-1])
        return self.traced[name].values(given[0], captured, *p, *args[:-1])


def _own(name: str, args: Sequence[Any]) -> Sequence[Any]:
    """Return a function's share of the arguments of `rhs`. An integrand takes no derivative of the state."""
    return (*args[:2], args[-1]) if name == "Integral" else args
