"""Rewrites a problem to take only the parameters that it reads, numbered in the order of their first use.

So an experiment is differentiated in nothing else, and two that differ only in which entries of p they read
become one structure. Entries are followed through indexing and through functions of one entry at a time, as
in `jnp.exp(p)[3]`. Any other operation reads the whole of its operand.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend import core, source_info_util

from odesens.core.arrays import structure
from odesens.core.objectives import Sampled
from odesens.core.parameters import Layout

_SELECTING = {
    "slice",
    "squeeze",
    "reshape",
    "transpose",
    "rev",
    "split",
    "unstack",
    "dynamic_slice",
    "gather",
}
_ENTRYWISE = {"exp", "exp2", "log", "log1p", "neg", "sqrt", "square", "integer_pow", "tanh", "logistic"} | {
    "add", "sub", "mul", "div", "pow", "copy", "convert_element_type",
}  # fmt: skip


class _Entries(NamedTuple):
    """An array that holds `function` of these entries of the flat p."""

    numbers: np.ndarray
    function: Callable[[Array], Array]


class Reads:
    """The entries of the flat p that the rewritten functions have read so far."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.order: dict[int, int] = {}

    def rewrite(self, part: Any) -> Any:
        """A problem, or a part of one, whose functions take (those entries, p's integer arrays) for p."""
        if isinstance(part, tuple) and part and all(map(dataclasses.is_dataclass, part)):
            return tuple(map(self.rewrite, part))
        if not (dataclasses.is_dataclass(part) and type(part).__module__.startswith("odesens.core.")):
            return part
        changes = {}
        for field in dataclasses.fields(part):
            value = getattr(part, field.name)
            if (inner := self.rewrite(value)) is not value:
                changes[field.name] = inner
            elif callable(value):
                changes[field.name] = functools.partial(
                    self._call, value, 2 if isinstance(part, Sampled) else -1
                )
        return dataclasses.replace(part, **changes)  # type: ignore[type-var]

    def _call(self, function: Callable[..., Any], position: int, *args: Any) -> Any:
        own, held = args[position]

        def of_flat(flat: Array) -> Any:
            changed = list(args)
            changed[position] = self._layout.rebuild(flat, held)
            return function(*changed)

        whole = jax.ShapeDtypeStruct((self._layout.size,), float)
        closed, shapes = jax.make_jaxpr(of_flat, return_shape=True)(whole)
        entries = _Entries(np.arange(self._layout.size), lambda values: values)
        return structure(shapes).unflatten(_evaluate(closed, entries, functools.partial(self._take, own)))

    def _take(self, own: Array, entries: _Entries) -> Array:
        places = [
            self.order.setdefault(number, len(self.order)) for number in entries.numbers.ravel().tolist()
        ]
        assert len(self.order) <= len(own), "the problem read other parameters when it was traced again"
        first = places[0] if places else 0
        in_a_row = places == list(range(first, first + len(places)))
        values = own[first : first + len(places)] if in_a_row else own[np.array(places)]
        return entries.function(values.reshape(entries.numbers.shape))


def _evaluate(closed: Any, entries: _Entries, take: Callable[[_Entries], Array]) -> list[Any]:
    jaxpr = closed.jaxpr
    values: dict[Any, Any] = {
        **dict(zip(jaxpr.constvars, closed.consts, strict=True)),
        jaxpr.invars[0]: entries,
    }
    makers = {variable: equation for equation in jaxpr.eqns for variable in equation.outvars}
    constants = {v: values[v] for v in jaxpr.constvars if not isinstance(values[v], jax.core.Tracer)}

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, core.Literal) else values[variable]

    def known(variable: Any) -> Any:
        """The value of an index, if it follows from constants alone."""
        if isinstance(variable, core.Literal):
            return variable.val
        if variable not in constants and (equation := makers.get(variable)):
            inputs = [known(v) for v in equation.invars]
            found = (
                [None] * len(equation.outvars) if any(a is None for a in inputs) else _now(equation, inputs)
            )
            constants.update(zip(equation.outvars, found, strict=True))
        return constants.get(variable)

    def taken(value: Any) -> Any:
        return take(value) if isinstance(value, _Entries) else value

    for equation in jaxpr.eqns:
        inputs = [read(v) for v in equation.invars]
        outputs = _followed(equation, inputs, known) or _apply(equation, [taken(a) for a in inputs])
        values.update(zip(equation.outvars, outputs, strict=True))
    return [taken(read(v)) for v in jaxpr.outvars]


def _followed(equation: Any, inputs: list[Any], known: Callable[[Any], Any]) -> list[_Entries] | None:
    """The results of an equation, if they are again entries of p, or functions of one each."""
    places = [i for i, a in enumerate(inputs) if isinstance(a, _Entries)]
    if len(places) != 1:
        return None
    name, (place,) = equation.primitive.name, places
    entries = inputs[place]
    if name in _ENTRYWISE and all(np.ndim(a) == 0 for a in inputs if a is not entries):

        def function(values: Array) -> Any:
            return _apply(equation, [*inputs[:place], entries.function(values), *inputs[place + 1 :]])[0]

        return [_Entries(entries.numbers, function)]
    if name not in _SELECTING or place:
        return None
    indices = [known(v) for v in equation.invars[1:]]
    if any(index is None for index in indices):
        return None
    if name == "dynamic_slice":  # An index out of range is left for the tracing's own check to find.
        room = np.subtract(entries.numbers.shape, equation.params["slice_sizes"])
        if not all(0 <= index <= most for index, most in zip(indices, room, strict=True)):
            return None
    found = _select(equation, entries.numbers, indices)
    return (
        None
        if any(np.isnan(a).any() for a in found)
        else [entries._replace(numbers=a.astype(int)) for a in found]
    )


def _select(equation: Any, numbers: np.ndarray, indices: list[Any]) -> list[np.ndarray]:
    """The usual operations are done in NumPy, since JAX would compile each."""
    name, params = equation.primitive.name, equation.params
    if name == "slice":
        strides = params["strides"] or [1] * numbers.ndim
        return [
            np.asarray(numbers[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))])
        ]
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return [numbers.reshape(equation.outvars[0].aval.shape)]
    if name == "gather":  # An index out of range gives NaN, and is left for the tracing's own check too.
        filling = {"mode": jax.lax.GatherScatterMode.FILL_OR_DROP, "fill_value": np.nan}
        equation = equation.replace(params=params | filling)
    return _now(equation, [numbers.astype(float), *indices])


def _now(equation: Any, inputs: Sequence[Any]) -> list[np.ndarray]:
    with jax.core.eval_context():
        return [np.asarray(a) for a in _apply(equation, inputs)]


def _apply(equation: Any, inputs: Sequence[Any]) -> list[Any]:
    params = equation.primitive.get_bind_params(equation.params)
    with source_info_util.user_context(equation.source_info.traceback):  # The user's line stays its origin.
        found = equation.primitive.bind(*inputs, **params)
    return list(found) if equation.primitive.multiple_results else [found]
