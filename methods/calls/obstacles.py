"""Decides, before a method is traced, whether JAX can take the derivatives of the model that it needs.

Only the user's functions are tried, and only those that hold a loop, a callback or a rule that could not be
read. No method runs here, so an error in a method is never taken for a limit of the model.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from odesens.core.errors import InputError
from odesens.core.model.blueprint import Blueprint
from odesens.core.model.graph import Interpreter, is_real
from odesens.core.model.tracing import Traced
from odesens.methods.passes.task import Task
from odesens.methods.protocol import Method, Needs

_OBSTACLES = {"while": "while_loop", "rule_without_tangent": "custom_vjp"} | {
    name: name for name in ("pure_callback", "io_callback", "ffi_call")
}
_RULES = {"custom_jvp_call": "custom_jvp", "custom_vjp_call": "custom_vjp", "call_hi_primitive": "a rule"}
_OBJECTIVE = ("Integral", "the objective")
_REFUSALS = (ValueError, TypeError, RuntimeError, AssertionError)
"""What JAX raises for an operation that it cannot differentiate or transpose."""

Function = Callable[[list[Any]], list[Any]]


def first_possible(traced: Blueprint, task: Task, methods: Sequence[Method | None]) -> Method | None:
    """Returns the first method that the model allows. None stands for a call that has no method."""
    if reason := _against_solving(traced, task):
        raise InputError(f"this call cannot differentiate through {reason}")
    for method in methods:
        if not (reason := _against(traced, task, method)):
            return method
    who = "this call" if method is None else f"the method {method.name!r}"
    raise InputError(
        f"{who} cannot differentiate through {reason}. A while_loop needs a forward method, such as 'dd'; "
        "with an explicit integrator, 'fd' takes any model; method='auto' tries both"
    )


def _against_solving(traced: Blueprint, task: Task) -> str | None:
    """Even a plain solve takes the rates of the events' conditions, and perhaps a Jacobian."""
    is_ours = task.solver is not None and task.solver.jacobian.__module__.startswith("odesens.")
    for name, function in traced.traced.items():
        states = function.graph.inputs[1:]
        if name.endswith("condition") and (reason := _refusal(name, function, states, Needs(1), True)):
            return f"{reason}. An event is located with the derivative of its condition"
        if name.endswith("rhs") and is_ours and (reason := _refusal(name, function, states, Needs(1), False)):
            return f"{reason}. Newton's method needs the Jacobian; give a rule, or an explicit integrator"
    return None


def _against(traced: Blueprint, task: Task, method: Method | None) -> str | None:
    """Returns the reason why the method cannot take the model, if there is one."""
    order = task.order
    needs = Needs(order) if method is None else method.needs(order)
    if needs == Needs():
        return None
    model, switches = task.model, task.model.switches
    time_moves = task.moving or bool(model.events) or bool(model.doses and model.doses.moving)
    time_moves |= switches is not None and bool((switches.reads_state | switches.reads_p).any())
    for name, function in traced.traced.items():
        if method is None and name in _OBJECTIVE:
            continue
        if any(node.op == "rule_without_tangent" for node in function.graph.walk()):
            cause = "a backward rule that is not linear in its cotangent gives no derivative"
            return f"custom_vjp in {name}: {cause}"
        free = [v for v, i in function.places.items() if any(traced.captured[i] is c for c in traced.free)]
        if needs and (reason := _refusal(name, function, [*function.graph.inputs, *free], needs, time_moves)):
            return reason
    return None


def _refusal(name: str, function: Traced, values: Sequence[int], needs: Needs, in_time: bool) -> str | None:
    """Tries these derivatives in these values, of which time is the one scalar argument."""
    graph, reader = function.graph, function.reader
    known = _OBSTACLES if reader.legible else _OBSTACLES | _RULES
    found = [known[n.op] for n in graph.walk() if n.op in known and not reader.active.isdisjoint(n.inputs)]
    if not found:
        return None
    held = [v for v in graph.inputs if not in_time and not reader.shapes[v].shape]
    varied = [v for v in values if is_real(reader.shapes[v]) and v not in held]

    def differentiate(given: dict[int, Any]) -> None:
        def run(point: list[Any]) -> list[Any]:
            results = Interpreter().fill(graph.nodes, given | dict(zip(varied, point, strict=True)))
            return [results[v] for v in graph.outputs if is_real(reader.shapes[v])]

        point = [given[v] for v in varied]
        if needs.forward:
            _tangent(run, needs.forward)(point)
        if needs.reverse:
            _tangent(lambda point: _cotangent(run, point), needs.reverse - 1)(point)

    try:
        jax.eval_shape(differentiate, {v: reader.shapes[v] for v in (*graph.inputs, *reader.constants)})
    except _REFUSALS as error:
        cause = (str(error).strip() or repr(error)).splitlines()[0].split(". ")[0].rstrip(".")
        return f"{' or '.join(dict.fromkeys(found))} in {name}: {cause}"
    return None


def _tangent(function: Function, order: int) -> Function:
    def tangent(point: list[Any]) -> list[Any]:
        directions = [jnp.stack([a, a]) for a in point]
        return list(jax.vmap(lambda direction: jax.jvp(function, (point,), (direction,))[1])(directions))

    return _tangent(tangent, order - 1) if order else function


def _cotangent(function: Function, point: list[Any]) -> list[Any]:
    results, pull_back = jax.vjp(function, point)
    return list(pull_back(results)[0])
