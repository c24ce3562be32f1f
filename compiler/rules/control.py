"""Loops and branches."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from odesens.compiler import indices, scalars
from odesens.compiler.arrays import Array, known, strides_of
from odesens.compiler.graph import checked
from odesens.compiler.interpreter import RULES, evaluate, rule
from odesens.compiler.ir import BOOL, INT, code, constant
from odesens.compiler.loops import SMALL
from odesens.compiler.rules.foreign import Cases, call_host
from odesens.compiler.rules.shapes import broadcast_in_dim, reshaped, window
from odesens.compiler.scalars import Variable


class _State:
    """Arrays that a loop or a branch assigns: small ones in variables, and large ones in buffers."""

    def __init__(self, shapes: Sequence[Any]) -> None:
        self.shapes = [checked(x) for x in shapes]
        self.places: list[Any] = [
            [Variable(x.dtype) for _ in range(x.size)]
            if x.size <= SMALL
            else code.buffer(x.size * x.dtype.itemsize)
            for x in shapes
        ]

    def get(self) -> list[Array]:
        return [
            Array(
                x.shape,
                x.dtype,
                **{"items": [v.get() for v in place]} if x.size <= SMALL else {"buffer": place},
            )
            for x, place in zip(self.shapes, self.places, strict=True)
        ]

    def set(self, arrays: Sequence[Array]) -> None:
        """All are computed before any is assigned, since they may be functions of the old ones."""
        pairs = [
            (x, at) for x, at in zip(arrays, self.places, strict=True) if x.size <= SMALL or not x.unwritten
        ]
        for place, new in [
            (place, x.copy()) for x, place in pairs if x.size > SMALL and x.buffer is not place
        ]:
            code.copy(place, new)
        for x, place in pairs:
            for variable, item in zip(place, x.items or (), strict=True) if x.size <= SMALL else ():
                variable.set(item)


def _invariant(xs: Sequence[Array]) -> list[Array]:
    return [x.cheap(1) for x in xs]


@rule("while")
def _while(
    out: Any, *xs: Array, cond_jaxpr: Any, body_jaxpr: Any, cond_nconsts: int, body_nconsts: int
) -> list[Array]:
    """Under `vmap` the condition is an array: the loop goes on while any is true, and holds the others."""
    fixed, start = _invariant(xs[: cond_nconsts + body_nconsts]), xs[cond_nconsts + body_nconsts :]
    state = _State(start)
    state.set(start)
    with code.loop():
        old = state.get()
        (going,) = evaluate(cond_jaxpr, fixed[:cond_nconsts] + old)
        axes = range(len(going.shape))
        any_going: Any = RULES["reduce_or"](SimpleNamespace(shape=(), size=1, dtype=BOOL), going, axes=axes)
        code.exit_unless(any_going.scalar)
        new: list[Any] = evaluate(body_jaxpr, fixed[cond_nconsts:] + old)
        if going.shape:
            new = [
                RULES["select_n"](a, broadcast_in_dim(a, going, axes), a, b)
                for a, b in zip(old, new, strict=True)
            ]
        state.set(new)
    return state.get()


@rule("scan")
def _scan(
    out: Any, *xs: Array, jaxpr: Any, length: int, reverse: bool, threaded: bool = False, **params: Any
) -> list[Array]:
    inner = getattr(jaxpr, "jaxpr", jaxpr)
    whole = sum(len(x.shape) == v.aval.ndim for x, v in zip(xs, inner.invars, strict=True))
    carried = params["num_carry"] if "num_carry" in params else len(params["ft_out"].unpack()[0])
    fixed, start, scanned = _invariant(xs[: whole - carried]), xs[whole - carried : whole], xs[whole:]
    rows = [checked(v.aval) for v in inner.outvars[carried:]]
    stacks = [
        SimpleNamespace(shape=(length, *row.shape), dtype=row.dtype, size=length * row.size) for row in rows
    ]
    if threaded and not carried and length > 1:
        return call_host(Cases(jaxpr, whole), xs, stacks)
    if length == 0:
        return [*start, *(Array(stack.shape, stack.dtype, items=[]) for stack in stacks)]
    state, counter = _State(start), Variable(INT)
    buffers = [code.buffer(stack.size * stack.dtype.itemsize) for stack in stacks]
    state.set(start)
    counter.set(constant(0))
    with code.loop():
        turn = indices.within(count := counter.get(), length - 1)
        turn = length - 1 + -1 * turn if reverse else turn
        slices = [
            reshaped(window(x, [turn, *[0] * len(x.shape[1:])], (1, *x.shape[1:])), x.shape[1:])
            for x in scanned
        ]
        results = evaluate(jaxpr, fixed + state.get() + slices)
        for row, buffer in zip(results[carried:], buffers, strict=True):
            row.write(buffer, strides_of(row.shape), turn * row.size)
        state.set(results[:carried])
        counter.set(following := scalars.add(count, constant(1)))
        code.exit_unless(scalars.compare("lt", following, constant(length)))
    return state.get() + [
        Array(s.shape, s.dtype, buffer=buffer) for s, buffer in zip(stacks, buffers, strict=True)
    ]


@rule("cond")
def _cond(out: Any, which: Array, *xs: Array, branches: Sequence[Any], **_: Any) -> list[Array]:
    number = scalars.convert(which.scalar, INT)
    if number.known is not None:
        return evaluate(branches[np.clip(number.known, 0, len(branches) - 1)], xs)
    state = _State([v.aval for v in getattr(branches[0], "jaxpr", branches[0]).outvars])

    def choose(low: int, high: int) -> None:
        if high - low == 1:
            state.set(evaluate(branches[low], xs))
            return
        middle = (low + high) // 2
        with code.branch(scalars.compare("lt", number, constant(middle))) as scopes:
            for scope, ends in zip(scopes, [(low, middle), (middle, high)], strict=True):
                with code.inside(scope):
                    choose(*ends)

    choose(0, len(branches))
    return state.get()


@rule("platform_index")
def _platform_index(out: Any, platforms: Sequence[Any]) -> Array:
    chosen = next(k for k, names in enumerate(platforms) if names is None or "cpu" in names)
    return known(np.array(chosen, out.dtype))
