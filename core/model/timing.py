"""The switches whose times are known before a solve, because they compare a linear function of t.

Such a switch needs no watching if it changes only at the problem's own breakpoints. And if a power sets in at
it, as in Weibull absorption after a lag, its time becomes a breakpoint: the mesh then moves with the lag, and
the power's infinite slope at its onset never enters a derivative.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from odesens.core.arrays import EPS
from odesens.core.model.graph import Interpreter, Node
from odesens.core.model.locating import Located
from odesens.core.model.smoothness import FUNCTIONS, Form, entry, plain_name
from odesens.core.model.switches import Kind
from odesens.core.model.tracing import Traced
from odesens.core.timeline import TINY

_MOST_ONSETS = 1000


def _linear(located: Located, varying: set[int], through_kinks: bool = False) -> set[int]:
    """Return the values that are linear functions of t, where those outside `varying` are constants."""
    linear = {located.time}
    for node in located.traced.graph.nodes:
        moving, form = [v for v in node.inputs if v in varying], entry(node.op).form
        scales = len(moving) == 1 and (node.op == "mul" or (node.op == "div" and moving[0] == node.inputs[0]))
        keeps = scales or form is Form.LINEAR or (through_kinks and form is Form.KINK)
        if moving and keeps and linear.issuperset(moving) and not located.is_stepwise(node):
            linear.update(node.outputs)
    return linear


def _compares_linearly(node: Node, linear: set[int], varying: set[int]) -> bool:
    searched = node.op == "table" and node.inputs[0] in varying
    return not searched and linear.issuperset(varying.intersection(node.inputs))


def _gap(node: Node, values: dict[int, Any]) -> Any:
    args = [values[v] for v in node.inputs]
    return args[0] if node.op == "abs" else args[0] - args[1]


def drop_declared(located: Located, arrays: Sequence[Any], span: Traced, breakpoints: Traced) -> None:
    """Take out of `located.kinds` the switches that keep their outcome from each fixed knot to the next."""
    traced, graph = located.traced, located.traced.graph
    unknown = graph.downstream([*(v for v in graph.inputs if v != located.time), *traced.places])
    linear = _linear(located, located.changing, through_kinks=True)
    nodes = [
        node
        for node, kind in located.kinds.items()
        if (breakpoints.shapes.size or kind is Kind.KINK)
        and unknown.isdisjoint(node.inputs)
        and _compares_linearly(node, linear, located.changing)
    ]
    if not nodes:
        return
    with jax.core.eval_context():
        ends, cuts = (
            np.asarray(f.safely(f.values(f.prepare(arrays), [], *_blanks(f)))) for f in (span, breakpoints)
        )
        knots = np.unique(np.clip(np.append(ends, cuts), ends.min(), ends.max()))
        steady = _keep_their_outcomes(located, nodes, knots)
    # A switch that reads an earlier one is linear between the knots only if that one changes on them alone.
    restless = graph.downstream(v for node in located.kinds if node not in steady for v in node.outputs)
    located.kinds = {
        node: kind
        for node, kind in located.kinds.items()
        if node not in steady or node.outputs[0] in restless
    }


def _blanks(traced: Traced) -> list[Any]:
    return [np.zeros(a.shape, a.dtype) for a in (traced.reader.shapes[v] for v in traced.graph.inputs)]


def _keep_their_outcomes(located: Located, nodes: list[Node], knots: np.ndarray) -> set[Node]:
    """A jump may miss its knot by rounding, and a kink by a little more."""
    traced, slack = located.traced, 500 * EPS * np.abs(knots) + TINY
    needed = traced.graph.needed_for(v for node in nodes for v in node.outputs)

    def outcomes(t: Any) -> list[Array]:
        values = Interpreter().fill(needed, traced.reader.constants | {located.time: t})
        return [_gap(n, values) > 0 if located.kinds[n] is Kind.KINK else values[n.outputs[0]] for n in nodes]

    more = np.array([[0.0], [1e-14]]) * np.diff(knots)
    times = np.stack([knots[:-1] + slack[:-1] + more, knots[1:] - slack[1:] - more])
    found = (
        (np.asarray(a).reshape(*times.shape, -1) for a in jax.vmap(outcomes)(times.ravel()))
        if times.size
        else ()
    )
    return {
        node
        for node, both in zip(nodes, found, strict=False)
        if np.array_equal(*both[:, int(located.kinds[node] is Kind.KINK)])
    }


def _may_be_singular(node: Node) -> bool:
    """JAX's sigmoids and the like take logarithms inside, but of nothing that vanishes."""
    return not FUNCTIONS.get(plain_name(node.origin.function))


def mark_onsets(located: Located) -> None:
    """Note the switches that p moves in time, if the function takes a power or a logarithm of such a time."""
    graph = located.traced.graph
    ramps = _linear(located, located.changing, through_kinks=True) & located.moved
    readers = (n for n in graph.nodes if not ramps.isdisjoint(n.inputs[:1] if n.op == "pow" else n.inputs))
    inside = (entry(n.op) for n in graph._replace(nodes=tuple(filter(_may_be_singular, readers))).walk())
    if not any(primitive.domain or primitive.exponent for primitive in inside):
        return
    timed = graph.downstream(graph.inputs[graph.inputs.index(located.time) :])
    linear = _linear(located, timed)
    nodes = tuple(
        node
        for node, kind in located.kinds.items()
        if kind in (Kind.JUMP, Kind.KINK)
        and not located.moved.isdisjoint(node.inputs)
        and _compares_linearly(node, linear, timed)
    )
    located.onsets = nodes if sum(map(located.size, nodes)) <= _MOST_ONSETS else ()


def blank_arguments(located: Located) -> list[Any]:
    """Return zeros for the function's time and states."""
    return _blanks(located.traced)[located.traced.graph.inputs.index(located.time) :]


def onset_times(located: Located, values: dict[int, Any]) -> Array:
    """Return the onsets' times, given `Traced.values`. One that never comes is infinite."""
    traced, zero = located.traced, jnp.zeros(())
    needed = set(traced.graph.needed_for(v for node in located.onsets for v in node.inputs))

    def gaps(t: Array) -> Array:
        found = Interpreter().fill((n for n in traced.nodes if n in needed), values | {located.time: t})
        return jnp.concatenate([jnp.ravel(_gap(node, found)) for node in located.onsets])

    gap, slope = jax.jvp(gaps, (zero,), (zero + 1,))
    comes = jnp.isfinite(lax.stop_gradient(gap / slope))
    return jnp.where(comes, -gap / jnp.where(comes, slope, 1.0), jnp.inf)
