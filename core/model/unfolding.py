"""Reads a model so that each switch in t or x shows as a comparison, a kink or a staircase."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxprs_in_params

from odesens.core.model import rewrites
from odesens.core.model.graph import Graph, Node, Origin, is_real
from odesens.core.model.reading import body_of, jax_function
from odesens.core.model.smoothness import TABLE, Form, is_smooth_function

_LONGEST_TOURNAMENT = 32
"""The maximum of more entries than this would switch at every overtaking among the losers too."""
_LOCATABLE = (Form.COMPARISON, Form.KINK, Form.STAIRCASE, Form.COMPOSITE)
_SHOWN_IN_BRANCHES = {name for name, entry in TABLE.items() if entry.form in _LOCATABLE} | {
    "sqrt", "pow", "log", "convert_element_type", "call_hi_primitive",
}  # fmt: skip


def _whole_and_rest(a: Any, b: Any) -> tuple[Any, Any]:
    whole = jnp.floor(a / b)
    return whole, a - whole * b


def _tournament(pick: Callable[[Any, Any], Any], x: Any, axes: Sequence[int], **_: Any) -> Any:
    rows = jnp.moveaxis(x, axes, range(len(axes)))
    rows = rows.reshape(-1, *rows.shape[len(axes) :])
    while (half := len(rows) // 2) > 0:
        rows = jnp.concatenate([pick(rows[:half], rows[half : 2 * half]), rows[2 * half :]])
    return rows[0]


def _middle_of_quadrant(y: Any, x: Any) -> Any:
    return jnp.where(y >= 0, 1, -1) * jnp.where(x < 0, 0.75 * np.pi, 0.25 * np.pi)


def _angle_near(y: Any, x: Any, middle: Any) -> Any:
    """Return arctan2(y, x), continued smoothly beyond the quadrant that has this middle."""
    angle = lax.atan2(y, x)
    return angle + np.pi * jnp.round((middle - angle) / np.pi).astype(angle.dtype)


_FUNCTIONS: dict[str | None, Callable[..., Any]] = {
    "remainder": lambda a, b: _whole_and_rest(a, b)[1],
    "floor_divide": lambda a, b: _whole_and_rest(a, b)[0],
    "divmod": _whole_and_rest,
    "signbit": lambda x: x < 0,
}
_PRIMITIVES: dict[str, Callable[..., Any]] = {
    "sign": lambda x: (x > 0).astype(x.dtype) - (x < 0).astype(x.dtype),
    "clamp": lambda low, x, high: jnp.minimum(jnp.maximum(x, low), high),
    "rem": lambda a, b: a - (a / b).astype(int).astype(a.dtype) * b,
    "reduce_max": functools.partial(_tournament, lax.max),
    "reduce_min": functools.partial(_tournament, lax.min),
}


def _operations(program: Any) -> set[str]:
    names = set()
    for equation in getattr(program, "jaxpr", program).eqns:
        names.add("callback" if equation.effects else equation.primitive.name)
        for inner in jaxprs_in_params(equation.params):
            names |= _operations(inner)
    return names


class Unfolder(rewrites.TrackingReader):
    """The reader of a function whose last `count` inputs are t and the states."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self._count, self._depth, self._simplifying = count, 0, False

    def graph(self, program: Any, active: Sequence[bool] = (), origin: Origin | None = None) -> Graph:
        if not self._depth:
            inputs = len(program.in_avals)
            self.changing.update(range(inputs - self._count, inputs))
        self._depth += 1
        graph = super().graph(program, active, origin)
        self._depth -= 1
        return graph

    def equation(self, equation: Any, inputs: list[int], nodes: list[Node], origin: Origin) -> Sequence[int]:
        name, params, function = equation.primitive.name, equation.params, jax_function(equation)
        if self._depth > 1 or not any(v in self.changing and is_real(self.shapes[v]) for v in inputs):
            return super().equation(equation, inputs, nodes, origin)
        if function in ("relu", "relu6"):
            return self.inline(body_of(equation), inputs, nodes, origin)
        if function == "searchsorted" and len(inputs) == 2 and self.shapes[inputs[0]].size:
            if self.shapes[inputs[0]].ndim == 1:
                return self.nested("table", equation, inputs, nodes, origin, [body_of(equation)])
            if counting := rewrites.search_in_many_tables(body_of(equation)):
                return self.rewrite(counting, inputs, nodes, origin)
        if name == "jit" and is_smooth_function(function):
            place = origin._replace(function=function)
            return self.nested("call", equation, inputs, nodes, place, [body_of(equation)])
        if function in _FUNCTIONS:
            return self.rewrite(_FUNCTIONS[function], inputs, nodes, origin)
        entries = math.prod(self.shapes[inputs[0]].shape[axis] for axis in params.get("axes", ()))
        if name in _PRIMITIVES and 0 < entries <= _LONGEST_TOURNAMENT:
            place = origin._replace(function=origin.function or name)
            return self.rewrite(functools.partial(_PRIMITIVES[name], **params), inputs, nodes, place)
        if name == "atan2":
            return self._angle(equation, inputs, nodes, origin)
        if name == "convert_element_type" and params["new_dtype"] == bool:  # noqa: E721 (a NumPy type)
            return self.rewrite(lambda x: x != 0, inputs, nodes, origin)
        if name == "cond" and params.get("branches_platforms") is None:
            inside = set().union(*map(_operations, params["branches"]))
            if inside & _SHOWN_IN_BRANCHES and not any(op == "while" or "callback" in op for op in inside):
                return self._every_branch(params["branches"], inputs, nodes, origin)
        outputs = super().equation(equation, inputs, nodes, origin)
        if self._simplifying or not nodes or nodes[-1].primitive is not equation.primitive:
            return outputs
        self._simplifying = True
        outputs = rewrites.simplified(self, nodes[-1], nodes) or outputs
        self._simplifying = False
        return outputs

    def _angle(self, equation: Any, inputs: list[int], nodes: list[Node], origin: Origin) -> Sequence[int]:
        """The quadrant is found by comparisons, and the angle is smooth while they are held."""
        arguments = [*inputs, *self.rewrite(_middle_of_quadrant, inputs, nodes, origin)]
        program = jax.make_jaxpr(_angle_near)(*(self.shapes[v] for v in arguments))
        return self.nested(
            "call", equation, arguments, nodes, origin._replace(function="angle_near"), [program]
        )

    def _every_branch(self, branches: Any, inputs: list[int], nodes: list[Node], origin: Origin) -> list[int]:
        """Runs them all and selects, so that what they compare can be watched."""
        found = [self.inline(branch, inputs[1:], nodes, None) for branch in branches]
        return [
            self.rewrite(lax.select_n, [inputs[0], *cases], nodes, origin)[0]
            for cases in zip(*found, strict=True)
        ]
