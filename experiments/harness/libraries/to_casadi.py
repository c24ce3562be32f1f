"""A JAX function as a CasADi function of scalar expressions, by interpreting its jaxpr.

What is constant is left to JAX. So is whatever only moves entries: JAX moves their numbers, and we follow.
CasADi differentiates the result by its own rules.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

from odesens.core.errors import InputError


class _Symbolic(NamedTuple):
    """An array, as the column of its entries in C order. Integers and truth values are floats too."""

    column: Any
    shape: tuple[int, ...]


def translate(function: Callable[..., Any], *shapes: tuple[int, ...]) -> Any:
    """The function of float arrays of these shapes, each of which it takes, and returns, as a column."""
    traced = jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct(shape, float) for shape in shapes))
    inputs = [_Symbolic(ca.SX.sym(f"a{i}", math.prod(shape)), shape) for i, shape in enumerate(shapes)]
    (output,) = _run(traced, inputs)
    return ca.Function("model", [one.column for one in inputs], [ca.densify(_column(output))], {"cse": True})


def _run(program: Any, arguments: Sequence[Any]) -> list[Any]:
    jaxpr = getattr(program, "jaxpr", program)
    known = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*getattr(program, "consts", ()), *arguments], strict=True)
    )

    def read(atom: Any) -> Any:
        value = atom.val if isinstance(atom, Literal) else known[atom]
        return value if isinstance(value, _Symbolic) else np.asarray(value, atom.aval.dtype)

    for equation in jaxpr.eqns:
        known |= zip(equation.outvars, _apply(equation, list(map(read, equation.invars))), strict=True)
    return list(map(read, jaxpr.outvars))


def _apply(equation: Any, values: list[Any]) -> list[Any]:
    name, options = equation.primitive.name, equation.params
    if name in _CALLS:
        return _run(options.get("jaxpr") or options["call_jaxpr"], values)
    if not any(isinstance(value, _Symbolic) for value in values):
        return _bind(equation, values)
    if name in _CONTROL:
        return _CONTROL[name](equation, values)
    if name in _MOVES:
        return _move(equation, values)
    result = equation.outvars[0].aval
    if name not in _RULES or np.issubdtype(result.dtype, np.complexfloating):
        raise _refusal(name)
    return [_Symbolic(_RULES[name](equation, *values), result.shape)]


def _refusal(what: str) -> InputError:
    return InputError(f"the contestant 'cvodes' cannot translate the model's {what} for CasADi")


def _bind(equation: Any, values: Sequence[Any]) -> list[Any]:
    found = equation.primitive.bind(*map(jnp.asarray, values), **equation.params)
    return [np.asarray(one) for one in (found if equation.primitive.multiple_results else [found])]


def _column(value: Any, shape: tuple[int, ...] | None = None) -> Any:
    """Its entries, broadcast to `shape`."""
    if shape is not None and shape != value.shape:
        return _take(value, np.broadcast_to(_numbers(value), shape)).column
    return value.column if isinstance(value, _Symbolic) else ca.SX(ca.DM(np.ravel(value).astype(float)))


def _numbers(value: Any) -> np.ndarray:
    return np.arange(math.prod(value.shape)).reshape(value.shape)


def _take(value: Any, numbers: np.ndarray) -> _Symbolic:
    return _Symbolic(ca.vec(_column(value)[numbers.ravel().tolist()]), numbers.shape)


def _matrix(value: Any, first: Sequence[int], last: Sequence[int]) -> list[Any]:
    """A matrix for each entry of the `first` axes, with a row for each entry of the `last` ones."""
    middle = [axis for axis in range(len(value.shape)) if axis not in (*first, *last)]
    sizes = [math.prod(value.shape[axis] for axis in axes) for axes in (first, middle, last)]
    numbers = _numbers(value).transpose(*first, *middle, *last).reshape(sizes)
    return [ca.reshape(_take(value, part).column, sizes[2], sizes[1]) for part in numbers]


def _move(equation: Any, values: list[Any]) -> list[Any]:
    data = range(len(values))[_MOVES[equation.primitive.name]]
    if moving := [i for i, value in enumerate(values) if i not in data and isinstance(value, _Symbolic)]:
        return [_lookup(equation, values, moving[0])]
    columns, numbered, count = [ca.SX(np.nan)], list(values), 1  # number 0 is an entry out of bounds
    for index in data:
        columns.append(_column(values[index]))
        numbered[index] = (count + _numbers(values[index])).astype(float)
        count += numbered[index].size
    pool = _Symbolic(ca.vertcat(*columns), (count,))
    if "fill_value" in equation.params:
        equation = equation.replace(params=equation.params | {"fill_value": 0.0})
    return [_take(pool, moved.astype(int)) for moved in _bind(equation, numbered)]


def _lookup(equation: Any, values: list[Any], which: int) -> _Symbolic:
    """An index that varies, as in a table, chooses among the results for all that it can be."""
    name, index, shape = equation.primitive.name, values[which], equation.outvars[0].aval.shape
    if name == "gather" and index.shape[-1] == 1:
        axes = equation.params["dimension_numbers"]
        axis, position = axes.start_index_map[0], np.expand_dims(_numbers(index)[..., 0], axes.offset_dims)
    elif name == "dynamic_slice":
        axis, position = which - 1, _numbers(index)
    else:
        raise _refusal(f"{name} at a position that varies")
    chosen = _take(index, np.broadcast_to(position, shape)).column
    total = None
    for start in range(values[0].shape[axis] - equation.params["slice_sizes"][axis] + 1):
        fixed = np.full(index.shape, start, equation.invars[which].aval.dtype)
        (found,) = _move(equation, [*values[:which], fixed, *values[which + 1 :]])
        total = found.column if total is None else ca.if_else(chosen >= start, found.column, total)
    return _Symbolic(total, shape)


def _elementwise(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda equation, *values: function(*(_column(v, equation.outvars[0].aval.shape) for v in values))


def _truncated(x: Any) -> Any:
    return ca.sign(x) * ca.floor(ca.fabs(x))


def _divide(equation: Any, *values: Any) -> Any:
    quotient = _elementwise(operator.truediv)(equation, *values)
    return _truncated(quotient) if np.issubdtype(equation.outvars[0].aval.dtype, np.integer) else quotient


def _convert(equation: Any, value: _Symbolic) -> Any:
    old, new = equation.invars[0].aval.dtype, equation.outvars[0].aval.dtype
    if new.kind == "b":
        return value.column != 0
    return _truncated(value.column) if old.kind == "f" and new.kind in "iu" else value.column


def _logical(function: Callable[..., Any]) -> Callable[..., Any]:
    def rule(equation: Any, *values: Any) -> Any:
        if equation.outvars[0].aval.dtype.kind != "b":
            raise _refusal(f"{equation.primitive.name} of integers")
        return _elementwise(function)(equation, *values)

    return rule


def _select(which: Any, *cases: Any) -> Any:
    return reduce(
        lambda rest, case: ca.if_else(which >= case[0], case[1], rest), enumerate(cases[1:], 1), cases[0]
    )


def _reduce(function: Callable[..., Any], equation: Any, value: _Symbolic) -> Any:
    (matrix,) = _matrix(value, (), equation.params["axes"])
    return reduce(function, ca.vertsplit(matrix)).T


def _cumsum(equation: Any, value: _Symbolic) -> Any:
    axis, size = equation.params["axis"], value.shape[equation.params["axis"]]
    order = np.moveaxis(_numbers(value), axis, -1)[..., :: -1 if equation.params["reverse"] else 1]
    sums = ca.cumsum(ca.reshape(_take(value, order).column, size, -1), 0)
    return ca.vec(sums)[np.argsort(order.ravel()).tolist()]


def _dot(equation: Any, left: Any, right: Any) -> Any:
    summed, batch = equation.params["dimension_numbers"]
    pairs = zip(_matrix(left, batch[0], summed[0]), _matrix(right, batch[1], summed[1]), strict=True)
    return ca.vertcat(*(ca.vec(ca.mtimes(b.T, a)) for a, b in pairs))


def _scatter_add(equation: Any, operand: Any, indices: Any, updates: Any) -> Any:
    """The transpose tells where each update goes."""
    if isinstance(indices, _Symbolic):
        raise _refusal("scatter-add at a position that varies")
    axes, mode = equation.params["dimension_numbers"], equation.params["mode"]
    scatter = partial(lax.scatter_add, jnp.zeros(operand.shape), indices, dimension_numbers=axes, mode=mode)
    targets = jax.vjp(scatter, jnp.zeros(updates.shape))[1](1.0 + _numbers(operand))[0]
    total, added = ca.SX(_column(operand)), _column(updates)
    for source, target in enumerate(np.ravel(targets).astype(int).tolist()):
        if target:
            total[target - 1] += added[source]
    return total


def _cond(equation: Any, values: list[Any]) -> list[Any]:
    branches = [_run(branch, values[1:]) for branch in equation.params["branches"]]
    return [
        _Symbolic(_select(_column(values[0], cases[0].shape), *map(_column, cases)), cases[0].shape)
        for cases in zip(*branches, strict=True)
    ]


def _expand(equation: Any, values: list[Any]) -> list[Any]:
    """An operation that JAX defines by others, as it does `searchsorted` from version 0.12."""
    own = equation.params["_prim"]
    shapes = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]
    return _run(jax.make_jaxpr(lambda *leaves: own.expand(*own.in_tree.unflatten(leaves)))(*shapes), values)


def _scan(equation: Any, values: list[Any]) -> list[Any]:
    """Unrolled. What is scanned over, or stacked, has one more axis outside the body than inside."""
    body, steps = equation.params["jaxpr"], range(equation.params["length"])
    scanned = sum(len(value.shape) > inner.ndim for value, inner in zip(values, body.in_avals, strict=True))
    carried = sum(
        outer.aval.ndim == inner.ndim for outer, inner in zip(equation.outvars, body.out_avals, strict=True)
    )
    end = len(values) - scanned
    constants, carry, stacks = values[: end - carried], values[end - carried : end], {}
    for step in reversed(steps) if equation.params["reverse"] else steps:
        rows = [_take(v, _numbers(v)[step]) if isinstance(v, _Symbolic) else v[step] for v in values[end:]]
        found = _run(body, [*constants, *carry, *rows])
        carry, stacks[step] = found[:carried], found[carried:]
    return carry + [
        _Symbolic(ca.vertcat(*(_column(stacks[step][i]) for step in steps)), outer.aval.shape)
        for i, outer in enumerate(equation.outvars[carried:])
    ]


_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}
_CONTROL = {"cond": _cond, "scan": _scan, "call_hi_primitive": _expand}
# Which operands hold the entries; any others are indices.
_MOVES = {
    **dict.fromkeys(["broadcast_in_dim", "concatenate", "copy", "pad", "reshape", "rev"], slice(None)),
    **dict.fromkeys(["slice", "split", "squeeze", "stack", "tile", "transpose", "unstack"], slice(None)),
    **dict.fromkeys(["dynamic_slice", "gather"], slice(1)),
    "dynamic_update_slice": slice(2),
    "scatter": slice(0, 3, 2),
}
_ANGLES = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_SAME_NAME = ("atan2", "exp", "expm1", "log", "log1p", "sqrt", "erf", "sign", "floor", "ceil")
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(ca, name) for name in (*_SAME_NAME, *_ANGLES, *(f"a{name}" for name in _ANGLES))},
    **{
        name: getattr(operator, name)
        for name in ("add", "sub", "mul", "neg", "pow", "lt", "le", "gt", "ge", "eq", "ne")
    },
    "add_any": operator.add,
    "lt_to": operator.lt,
    "le_to": operator.le,
    "abs": ca.fabs,
    "max": ca.fmax,
    "min": ca.fmin,
    "rem": ca.fmod,
    "select_n": _select,
    "stop_gradient": lambda x: x,
    "square": lambda x: x * x,
    "rsqrt": lambda x: 1 / ca.sqrt(x),
    "exp2": lambda x: 2**x,
    "erfc": lambda x: 1 - ca.erf(x),
    "logistic": lambda x: (1 + ca.tanh(x / 2)) / 2,
    "is_finite": lambda x: ca.fabs(x) < np.inf,
    "clamp": lambda low, x, high: ca.fmin(ca.fmax(x, low), high),
}
_REDUCTIONS = {
    "sum": operator.add,
    "prod": operator.mul,
    "max": ca.fmax,
    "min": ca.fmin,
    "or": ca.fmax,
    "and": ca.fmin,
}
_RULES: dict[str, Callable[..., Any]] = {
    **{name: _elementwise(function) for name, function in _FUNCTIONS.items()},
    **{name: _logical(getattr(ca, f"logic_{name}")) for name in ("and", "or", "not")},
    **{f"reduce_{name}": partial(_reduce, function) for name, function in _REDUCTIONS.items()},
    "integer_pow": lambda equation, x: x.column ** equation.params["y"],
    "convert_element_type": _convert,
    "div": _divide,
    "cumsum": _cumsum,
    "dot_general": _dot,
    "scatter-add": _scatter_add,
}
