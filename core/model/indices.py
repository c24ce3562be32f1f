"""Finds constant indices that are out of range, which JAX would clamp or drop in silence.

The function's constants are followed through its calls, branches and loops. An entry that is read out of
range is marked, and is refused if it reaches a result: a constant mask, or a later write, may discard it.
"""

import dis
import itertools
import os
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from odesens.core.errors import InputError, caution
from odesens.core.model.sparsity.values import IN_NUMPY, evaluate

_JAX = os.path.dirname(jax.__file__) + os.sep
_EFFORT = 100_000  # After this many operations, the remaining turns of a loop are not followed.
_INDEXING = re.compile(r"gather|scatter|dynamic_(update_)?slice")
_MOVING = {*IN_NUMPY, "pad", "split", "unstack", "copy"}
_WHOLE = re.compile(r"gather|scatter$|dynamic|cum|reduce_|sort|arg|pad|split|unstack|clamp|integer_pow|tile")
_WITHOUT_MODE = re.compile(r"op|__getitem__|dynamic_\w+")
_WITH_MODE = re.compile(
    r"_?take|(take|put)_along_axis|get|set|add|subtract|multiply|divide|power|min|max|apply|gather|scatter\w*"
)
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "rem": np.fmod,
    "div": np.divide, "max": np.maximum, "min": np.minimum, "abs": np.abs, "sign": np.sign, "floor": np.floor,
    "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal, "eq": np.equal,
    "ne": np.not_equal, "and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert, "copy": np.asarray,
    "convert_element_type": np.asarray, "select_n": lambda which, *cases: np.choose(which * 1, cases),
}  # fmt: skip


class _Value(NamedTuple):
    """An array's `constant` value if it has one, and the entries that a `fault` has made `wrong`."""

    constant: Any = None
    wrong: Any = False
    fault: str = ""


def check_indices(closed: Any, name: str) -> None:
    """Refuse a read out of range that reaches a result, and warn of a write that is dropped."""
    if _indexes(closed.jaxpr):
        with jax.core.eval_context(), np.errstate(all="ignore"):
            results = (walk := _Walk()).run(closed, [_Value()] * len(closed.in_avals), None)
        if fault := _fault(results):
            raise InputError(f"{name} {fault}; check p and x0, or give the indexing a mode if it is meant")
        if walk.dropped:
            caution(f"{name} {walk.dropped}, which is dropped; check p and x0, or pass mode='drop'")


def _indexes(jaxpr: Any) -> bool:
    return any(
        _INDEXING.match(e.primitive.name) or any(map(_indexes, jaxprs_in_params(e.params)))
        for e in jaxpr.eqns
    )


def _fault(values: Sequence[_Value]) -> str:
    return next((value.fault for value in values if value.fault), "")


def _marked(wrong: Any, fault: str, shape: tuple[int, ...]) -> _Value:
    return _Value(None, np.broadcast_to(wrong, shape), fault) if fault and np.any(wrong) else _Value()


def _constant(array: Any, aval: Any) -> _Value:
    unknown = isinstance(array, jax.core.Tracer) or not isinstance(aval.dtype, np.dtype)
    return _Value() if unknown else _Value(np.asarray(array))


class _Walk:
    def __init__(self) -> None:
        self.effort, self.dropped = 0, ""

    def run(self, program: Any, inputs: Sequence[_Value], caller: Any) -> list[_Value]:
        """Return the results of a jaxpr. `caller` is the equation that called it, if it is JAX's own."""
        jaxpr = getattr(program, "jaxpr", program)
        values = dict(zip(jaxpr.invars, inputs, strict=True))
        for v, array in zip(jaxpr.constvars, getattr(program, "consts", ()), strict=False):
            values[v] = _constant(array, v.aval)

        def read(v: Any) -> _Value:
            return _constant(v.val, v.aval) if isinstance(v, Literal) else values.get(v, _Value())

        self.effort += len(jaxpr.eqns) + 1
        for equation in jaxpr.eqns:
            given = list(map(read, equation.invars))
            found = self._nested(equation, given, caller) or self._plain(equation, given, caller)
            values.update(zip(equation.outvars, found, strict=True))
        return list(map(read, jaxpr.outvars))

    def _nested(self, equation: Any, given: list[_Value], caller: Any) -> list[_Value] | None:
        op, params, shapes = (
            equation.primitive.name,
            equation.params,
            [v.aval.shape for v in equation.outvars],
        )
        body = params.get("jaxpr", params.get("call_jaxpr"))
        if op == "cond":
            branches = params["branches"]
            if given[0].constant is not None:
                return self.run(
                    branches[int(np.clip(given[0].constant, 0, len(branches) - 1))], given[1:], caller
                )
            each = zip(shapes, *(self.run(branch, given[1:], caller) for branch in branches), strict=True)
            return [_marked(True, _fault([given[0], *found]), shape) for shape, *found in each]
        loop = op in ("while", "scan")
        if loop and not (_fault(given) or any(map(_indexes, jaxprs_in_params(params)))):
            return None
        if op == "while":
            a, b = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
            carry = given[b:]
            while True:
                goes = self.run(params["cond_jaxpr"], given[:a] + carry, caller)[0].constant
                if goes is not None and not goes.any():
                    return carry
                carry = self.run(params["body_jaxpr"], given[a:b] + carry, caller)
                if goes is None or self.effort > _EFFORT:
                    break
            return [_marked(True, value.fault, shape) for value, shape in zip(carry, shapes, strict=True)]
        if op == "scan":
            return self._scan(equation, given, caller)
        if (
            body is None
            or len((inner := getattr(body, "jaxpr", body)).invars) != len(given)
            or "reduce" in op
        ):
            return None
        own = (inner.debug_info.func_filename or "").startswith(_JAX) and op == "jit"
        return self.run(body, given, caller or (equation if own else None))

    def _scan(self, equation: Any, given: list[_Value], caller: Any) -> list[_Value]:
        body, turns = equation.params["jaxpr"], range(equation.params["length"])
        whole = sum(v.aval.ndim == a.ndim for v, a in zip(equation.invars, body.in_avals, strict=True))
        count = sum(v.aval.ndim == a.ndim for v, a in zip(equation.outvars, body.out_avals, strict=True))
        fixed, carry, rows = given[: whole - count], given[whole - count : whole], given[whole:]
        outputs = equation.outvars[count:]
        wrong, faults = np.zeros((len(outputs), len(turns)), bool), [""] * len(outputs)
        for turn in reversed(turns) if equation.params["reverse"] else turns:
            row = [
                _marked(v.wrong[turn], v.fault, v.wrong.shape[1:])
                if v.fault
                else _Value(None if v.constant is None else v.constant[turn, ...])
                for v in rows
            ]
            found = self.run(body, fixed + carry + row, caller)
            carry = found[:count]
            for i, value in enumerate(found[count:]):
                wrong[i, turn], faults[i] = bool(value.fault), faults[i] or value.fault
            if self.effort > _EFFORT:
                carry = [value._replace(constant=None) for value in carry]
                break
        return carry + [
            _marked(w.reshape(-1, *[1] * (v.aval.ndim - 1)) if fault else False, fault, v.aval.shape)
            for w, fault, v in zip(wrong, faults, outputs, strict=True)
        ]

    def _plain(self, equation: Any, given: list[_Value], caller: Any) -> list[_Value]:
        op, avals = equation.primitive.name, [v.aval for v in equation.outvars]
        constants, fault = [value.constant for value in given], _fault(given)
        if _INDEXING.match(op):
            wrong, place = _out_of_range(equation, constants)
            if place and _is_slip(equation, caller or equation):
                if not op.startswith("scatter") or equation.params["mode"].name == "CLIP":
                    verb = "reads" if op in ("gather", "dynamic_slice") else "writes"
                    return [_marked(True if fault else wrong, f"{verb} {place}", avals[0].shape)]
                self.dropped = f"writes {place}"
        if fault:
            return [_marked(w, fault, a.shape) for w, a in zip(_spread(equation, given), avals, strict=False)]
        if all(c is not None for c in constants):
            if op in _ARITHMETIC:
                return [_Value(np.asarray(_ARITHMETIC[op](*constants)).astype(avals[0].dtype, copy=False))]
            if op == "iota":
                return [_Value(np.indices(avals[0].shape, avals[0].dtype)[equation.params["dimension"]])]
            whole = all(getattr(a.dtype, "kind", "") in ("i", "b") for a in avals)
            if op in IN_NUMPY or (whole and _WHOLE.match(op)):
                return [_Value(np.asarray(a)) for a in evaluate(equation, constants)]
        return [_Value()] * len(avals)


def _spread(equation: Any, given: list[_Value]) -> Any:
    """Return, for each result, the entries that depend on wrong entries of the operands."""
    op, shape = equation.primitive.name, equation.outvars[0].aval.shape if equation.outvars else ()
    masks = [
        np.broadcast_to(value.wrong, v.aval.shape) for value, v in zip(given, equation.invars, strict=True)
    ]
    constants = [value.constant for value in given]
    if op == "select_n" and constants[0] is not None:
        return [_ARITHMETIC[op](constants[0], *masks[1:])]
    if op == "mul" and (factors := [c for c in constants if c is not None]):
        return [(masks[0] | masks[1]) & (factors[0] != 0)]
    if op in _MOVING or op in ("gather", "scatter", "dynamic_slice", "dynamic_update_slice"):
        indices = () if op in _MOVING else _index_places(equation)
        operands = [constants[i] if i in indices else mask for i, mask in enumerate(masks)]
        if all(operand is not None for operand in operands):
            return evaluate(equation, operands, **({"fill_value": False} if op == "gather" else {}))
    elif not re.match(r"cum|dot|sort", op) and all(np.ndim(m) == 0 or m.shape == shape for m in masks):
        return itertools.repeat(sum(masks) > 0)
    return itertools.repeat(True)


def _index_places(equation: Any) -> range:
    op = equation.primitive.name
    return range(1 + ("update" in op), len(equation.invars) if op.startswith("dynamic") else 2)


def _out_of_range(equation: Any, constants: list[Any]) -> tuple[Any, str]:
    """Return the entries of the result that have an index out of range, and a description of the first."""
    op, params, shape = equation.primitive.name, equation.params, equation.invars[0].aval.shape
    indices, layout = [constants[i] for i in _index_places(equation)], params.get("dimension_numbers")
    if layout is None:
        axes, starts = range(len(shape)), np.array([0 if index is None else index for index in indices])
        window = params.get("slice_sizes") or equation.invars[-len(shape) - 1].aval.shape
    elif (starts := indices[0]) is None:
        return False, ""
    elif op == "gather":
        axes, window = layout.start_index_map, params["slice_sizes"]
    else:
        sizes = (equation.invars[2].aval.shape[d] for d in layout.update_window_dims)
        single = (*layout.inserted_window_dims, *layout.operand_batching_dims)
        axes = layout.scatter_dims_to_operand_dims
        window = [1 if d in single else next(sizes) for d in range(len(shape))]
    outside = (starts < 0) | (starts > np.array([shape[d] - window[d] for d in axes]))
    if not outside.any():
        return False, ""
    first = tuple(np.argwhere(outside)[0])
    start, axis = int(starts[first]), axes[first[-1]]
    index = start - shape[axis] if start < 0 else max(start, shape[axis])  # JAX has added the length once.
    wrong = np.expand_dims(outside.any(axis=-1), layout.offset_dims) if op == "gather" else True
    return wrong, f"entry {index}{f' on axis {axis}' * (len(shape) > 1)} of an array of shape {shape}"


def _is_slip(equation: Any, call: Any) -> bool:
    """Whether the user's own indexing made this equation, and did not say what to do out of range.

    A jaxpr does not tell a `mode` that was asked for from the default, so the user's call is looked at.
    """
    mode, called = getattr(equation.params.get("mode"), "name", None), "bind"
    traceback = call.source_info.traceback
    for code, offset in zip(*(traceback.raw_frames() if traceback else ((), ())), strict=True):
        if not code.co_filename.startswith(_JAX):
            if _WITH_MODE.fullmatch(called):
                return mode == "PROMISE_IN_BOUNDS" or (mode != "CLIP" and not _passes_mode(code, offset))
            break
        if code.co_name != "meth":  # That only forwards a method of an array.
            called = call.params.get("name", code.co_name)
    return bool(_WITHOUT_MODE.fullmatch(called)) or (called == "bind" and mode in (None, "PROMISE_IN_BOUNDS"))


def _passes_mode(code: Any, offset: int) -> bool:
    """Whether the call at this offset of the bytecode may have the keyword mode or fill_value."""
    *_, a, b, call = (step for step in dis.get_instructions(code) if step.offset <= offset)
    names = [code.co_consts[step.arg] for step in (a, b) if step.opname in ("KW_NAMES", "LOAD_CONST")]
    keywords = {word for group in names if isinstance(group, tuple) for word in group}
    return call.opname == "CALL_FUNCTION_EX" or bool(keywords & {"mode", "fill_value"})
