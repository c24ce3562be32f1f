"""For each operation that is linear in some operand: which elements of that operand reach which outputs."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from odesens.core.model.sparsity.values import IN_NUMPY, MAX_ENTRIES, Value, evaluate


class Link(NamedTuple):
    """Flat element `source[i]` of an operand reaches flat element `target[i]` of the output.

    With `hubs`, it reaches every output j for which `hubs[j] == target[i]`. A link is `widened` if it allows
    for more than may ever happen.
    """

    operand: int
    target: Any
    source: Any
    hubs: Any = None
    widened: bool = False


Links = list[list[Link]] | None
"""The links of each output, or None if any element may reach any other."""


def _ids(shape: tuple[int, ...]) -> Any:
    return np.arange(math.prod(shape)).reshape(shape)


def _collapsed(shape: tuple[int, ...], axes: Any) -> Any:
    """Ids that are the same all along `axes`."""
    return np.broadcast_to(_ids(tuple(1 if d in axes else size for d, size in enumerate(shape))), shape)


def _aligned(eqn: Any, values: list[Value], operand: int, where: Any = True) -> Link:
    shape = eqn.outvars[0].aval.shape
    target = np.flatnonzero(np.broadcast_to(where, shape))
    return Link(operand, target, np.broadcast_to(_ids(values[operand].support.shape), shape).ravel()[target])


def _sum(eqn: Any, values: list[Value]) -> Links:
    return [[_aligned(eqn, values, k) for k in range(len(values))]]


def _product(eqn: Any, values: list[Value]) -> Links:
    return [[_aligned(eqn, values, k, values[1 - k].support) for k in range(2)]]


def _quotient(eqn: Any, values: list[Value]) -> Links:
    return [[_aligned(eqn, values, 0)]] if values[1].reads is None else None


def _select(eqn: Any, values: list[Value]) -> Links:
    which = values[0].constant
    return [[_aligned(eqn, values, k, which is None or which == k - 1) for k in range(1, len(values))]]


def _move(eqn: Any, values: list[Value]) -> Links:
    """An operation that only moves elements shows where they go when it is run on their ids."""
    starts = np.cumsum([0, *(value.support.size for value in values)])
    ids = [np.asarray(starts[k] + _ids(value.support.shape)) for k, value in enumerate(values)]
    return [_traced_back(np.asarray(moved).ravel(), starts) for moved in evaluate(eqn, ids)]


def _traced_back(moved: Any, starts: Any) -> list[Link]:
    order = np.argsort(moved, kind="stable")
    targets = np.split(order, np.searchsorted(moved[order], starts))[1:-1]
    return [Link(k, target, moved[target] - starts[k]) for k, target in enumerate(targets)]


def _take(eqn: Any, values: list[Value]) -> Links:
    """Gather and dynamic slice. An index that varies may take any element along its axis."""
    data, *indices = values
    shape, gather = data.support.shape, eqn.primitive.name == "gather"
    varying = [k for k, index in enumerate(indices) if index.constant is None]
    axes = eqn.params["dimension_numbers"].start_index_map if gather and varying else varying
    starts = [
        np.zeros(var.aval.shape, var.aval.dtype) if index.constant is None else index.constant
        for index, var in zip(indices, eqn.invars[1:], strict=True)
    ]
    ids = _collapsed(shape, axes)
    taken = np.asarray(evaluate(eqn, [ids, *starts], **({"fill_value": -1} if gather else {}))[0]).ravel()
    fills = gather and eqn.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    if fills and eqn.params["fill_value"] != 0 and (varying or (taken < 0).any()):
        return None
    if varying:
        return [[Link(0, ids.ravel(), np.arange(ids.size), taken, widened=True)]]
    return [_traced_back(taken, [0, ids.size])]


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _destinations(indices: list[Any], shape: tuple[int, ...], updates: tuple[int, ...], layout: Any) -> Any:
    """Where each update lands, counted from 1, or 0 if nowhere: the transpose of putting them, run on ids."""

    def put(values: Any) -> Any:
        if layout is None:
            return lax.dynamic_update_slice(jnp.zeros(shape), values, indices, allow_negative_indices=False)
        return lax.scatter_add(jnp.zeros(shape), indices[0], values, layout[0], mode=layout[1])

    return jax.vjp(put, jnp.zeros(updates))[1](jnp.arange(1.0, 1 + math.prod(shape)).reshape(shape))[0]


def _put(eqn: Any, values: list[Value]) -> Links:
    """Scatters and the update of a dynamic slice."""
    name, shape = eqn.primitive.name, values[0].support.shape
    if name == "scatter" and eqn.params["update_jaxpr"] is not None:  # applies a function of the user's
        return None
    new = 1 if name == "dynamic_update_slice" else 2
    indices = [value.constant for k, value in enumerate(values) if k not in (0, new)]
    count, kept = values[new].support.size, np.ones(shape, bool)
    if any(index is None for index in indices):
        anywhere = Link(new, np.zeros(count, int), np.arange(count), np.zeros(kept.size, int), widened=True)
        return [[_aligned(eqn, values, 0), anywhere]]
    layout = None if new == 1 else (eqn.params["dimension_numbers"], eqn.params["mode"])
    target = (
        np.asarray(_destinations(indices, shape, values[new].support.shape, layout)).astype(int).ravel() - 1
    )
    landed = np.flatnonzero(target >= 0)
    if name in ("scatter", "dynamic_update_slice"):
        kept.flat[target[landed]] = False
    return [[_aligned(eqn, values, 0, kept), Link(new, target[landed], landed)]]


def _reduce(eqn: Any, values: list[Value]) -> Links:
    target = _collapsed(values[0].support.shape, eqn.params["axes"]).ravel()
    return [[Link(0, target, np.arange(target.size))]]


def _mixed(operand: int, shape: tuple[int, ...], axis: int) -> Links:
    hubs = _collapsed(shape, [axis]).ravel()
    return [[Link(operand, hubs, np.arange(hubs.size), hubs, widened=True)]]


def _cumulative(eqn: Any, values: list[Value]) -> Links:
    return _mixed(0, values[0].support.shape, eqn.params["axis"])


def _triangular_solve(eqn: Any, values: list[Value]) -> Links:
    shape = values[1].support.shape
    return _mixed(1, shape, len(shape) - 1 - eqn.params["left_side"]) if values[0].reads is None else None


def _dot(eqn: Any, values: list[Value]) -> Links:
    if all(value.reads is not None for value in values):
        return None
    contracted, batch = eqn.params["dimension_numbers"]

    def matrices(k: int, x: Any) -> Any:
        groups = batch[k], [d for d in range(x.ndim) if d not in (*batch[k], *contracted[k])], contracted[k]
        sizes = [math.prod(x.shape[d] for d in group) for group in groups]
        return x.transpose([d for group in groups for d in group]).reshape(sizes)

    k = int(values[1].reads is not None or (values[0].reads is None and values[0].constant is not None))
    ids, other = matrices(k, _ids(values[k].support.shape)), matrices(1 - k, values[1 - k].support)
    shape = (len(ids), other.shape[1], ids.shape[1]) if k else (len(ids), ids.shape[1], other.shape[1])
    if other.all():
        hubs, widened = _collapsed(shape, [2 - k]).ravel(), values[1 - k].constant is None
        return [[Link(k, _collapsed(ids.shape, [2]).ravel(), ids.ravel(), hubs, widened)]]
    if np.count_nonzero(other) * ids.shape[1] > MAX_ENTRIES:
        return None
    out = _ids(shape).swapaxes(1, 2) if k else _ids(shape)  # batch, this operand's free axis, the other's
    b, free, inner = np.nonzero(other)
    return [[Link(k, out[b, :, free].ravel(), ids[b, :, inner].ravel())]]


def _stored_dot(eqn: Any, values: list[Value]) -> Links:
    """A BCOO or BCSR matrix with fixed indices, times a dense array."""
    data, *indices, dense = values
    (own, other), batch = eqn.params["dimension_numbers"]
    shape = eqn.params["lhs_spinfo"].shape
    plain = len(shape) == 2 and data.support.ndim == 1 and len(own) == 1 and not len(batch[0])
    if not plain or data.reads is not None or any(index.constant is None for index in indices):
        return None
    at = indices[0].constant.T
    if len(indices) == 2:
        at = np.stack([np.searchsorted(indices[1].constant, np.arange(at.size), side="right") - 1, at])
    at = at[:, (shape > at.T).all(axis=1)]  # the rest is padding
    target = _ids(eqn.outvars[0].aval.shape)[at[1 - own[0]]]
    source = np.moveaxis(_ids(dense.support.shape), other[0], 0)[at[own[0]]]
    return [[Link(len(values) - 1, target.ravel(), source.ravel())]]


def _convolution(eqn: Any, values: list[Value]) -> Links:
    """With one tap of the kernel at a time, a convolution only moves elements."""
    signal, kernel = values
    outputs = eqn.params["dimension_numbers"].rhs_spec[0]
    taps = _collapsed(kernel.support.shape, [outputs])
    used = np.unique(taps[kernel.support])
    if signal.reads is None or kernel.reads is not None or len(used) * eqn.outvars[0].aval.size > MAX_ENTRIES:
        return None
    ids, links = 1.0 + _ids(signal.support.shape), []
    for tap in used:
        operands = [ids, 1.0 * (kernel.support & (taps == tap))]
        moved = np.asarray(evaluate(eqn, operands, preferred_element_type=ids.dtype)[0])
        links += _traced_back(np.rint(moved).astype(int).ravel() - 1, [0, ids.size])
    return [links]


_KEEP_ZERO = "add add_any sub neg copy convert_element_type reduce_precision real imag conj complex"
_SCATTERS = "dynamic_update_slice scatter scatter-add scatter-sub scatter-mul scatter-min scatter-max"

RULES: dict[str, Callable[[Any, list[Value]], Links]] = {
    **dict.fromkeys(_KEEP_ZERO.split(), _sum),
    **dict.fromkeys([*IN_NUMPY, "pad", "split", "tile", "unstack"], _move),
    **dict.fromkeys(_SCATTERS.split(), _put),
    "bcoo_dot_general": _stored_dot,
    "bcsr_dot_general": _stored_dot,
    "conv_general_dilated": _convolution,
    "cumsum": _cumulative,
    "div": _quotient,
    "dot_general": _dot,
    "dynamic_slice": _take,
    "gather": _take,
    "mul": _product,
    "reduce_sum": _reduce,
    "select_n": _select,
    "triangular_solve": _triangular_solve,
}
