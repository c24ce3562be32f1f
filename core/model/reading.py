"""Reads a jaxpr into a graph that shares nothing with the user's arrays and functions.

Calls are inlined, every constant is copied, and derivative rules are traced. So nothing that the user changes
afterwards can reach code that is compiled later.
"""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from odesens.core.arrays import is_traced
from odesens.core.model.graph import Graph, Node, Origin, is_real
from odesens.core.model.rules import NotLinearError, trace_rule

_ORDERS = 3
"""Rules are traced to this order. A rule may call its own function, so there is no last one."""
_CALLS = {"jit", "closed_call", "core_call", "remat2", "checkpoint"}
_RULES = {"custom_jvp_call", "custom_vjp_call", "call_hi_primitive"}
"""The last is an operation that JAX defines by other ones, with its own derivative, such as `custom_root`."""
_JAX = os.path.dirname(jax.__file__) + os.sep


def body_of(equation: Any) -> Any:
    """The jaxpr of a call, or of a function that has a rule; else None."""
    if equation.primitive.name == "call_hi_primitive":
        expanded = functools.partial(equation.primitive.to_lojax, **equation.params)
        return jax.make_jaxpr(expanded)(*(v.aval for v in equation.invars))
    if equation.primitive.name not in _CALLS | _RULES:
        return None
    return equation.params.get("jaxpr", equation.params.get("call_jaxpr"))


def jax_function(equation: Any) -> str | None:
    """The name of the function that the equation calls, if that is one of JAX's own."""
    if equation.primitive.name == "call_hi_primitive":
        kind = type(equation.params["_prim"])
        return kind.__name__.lower() if kind.__module__.startswith("jax.") else None
    body = body_of(equation)
    info = body and getattr(body, "jaxpr", body).debug_info
    return info.func_name if info and (info.func_filename or "").startswith(_JAX) else None


class Reader:
    """Numbers the values of one function, and collects its constants.

    Attributes:
        constants: Private copies, or the tracers that the function closed over.
        active: The values that may have a derivative.
        legible: Whether every rule could be traced.
    """

    def __init__(self) -> None:
        self.shapes: list[jax.ShapeDtypeStruct] = []
        self.constants: dict[int, Any] = {}
        self.active: set[int] = set()
        self.legible = True
        self._seen: dict[int, tuple[Any, int]] = {}
        self._orders = _ORDERS
        self._squares: set[int] = set()
        self._norms: dict[int, int] = {}

    def graph(self, program: Any, active: Sequence[bool] = (), origin: Origin | None = None) -> Graph:
        """The graph of a jaxpr, less what no output needs. Inputs that `active` does not cover are active."""
        inputs = [self.value(v.aval) for v in getattr(program, "jaxpr", program).invars]
        self.active.update(v for i, v in enumerate(inputs) if i >= len(active) or active[i])
        nodes: list[Node] = []
        outputs = self.inline(program, inputs, nodes, origin)
        graph = Graph(tuple(inputs), tuple(nodes), tuple(outputs))
        return graph._replace(nodes=graph.essential())

    def value(self, aval: Any) -> int:
        """The number of a new value."""
        self.shapes.append(jax.ShapeDtypeStruct(aval.shape, aval.dtype))
        return len(self.shapes) - 1

    def spelled_shapes(self) -> str:
        """The shape and type of every value."""
        names = {dtype: str(dtype) for dtype in {a.dtype for a in self.shapes}}
        return "".join([f"{names[a.dtype]}{a.shape}" for a in self.shapes])

    def constant(self, array: Any, aval: Any) -> int:
        """The number of a constant. An array that is used twice is kept once."""
        if id(array) in self._seen:
            return self._seen[id(array)][1]
        number = self.value(aval)
        if is_traced(array):
            self.active.add(number)
        if is_traced(array) or aval.shape:
            self._seen[id(array)] = array, number
        self.constants[number] = _private(array, aval.dtype)
        return number

    def inline(
        self, program: Any, inputs: Sequence[int], nodes: list[Node], origin: Origin | None
    ) -> list[int]:
        """Adds a jaxpr's operations to `nodes`, and returns its outputs."""
        jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
        values = {v: self.constant(c, v.aval) for v, c in zip(jaxpr.constvars, constants, strict=True)}
        values.update(zip(jaxpr.invars, inputs, strict=True))

        def read(v: Any) -> int:
            return self.constant(v.val, v.aval) if isinstance(v, Literal) else values[v]

        for equation in (e for e in jaxpr.eqns if e.outvars or e.effects):
            place = origin or Origin(equation.source_info, jax_function(equation))
            outputs = self.equation(equation, [read(v) for v in equation.invars], nodes, place)
            values.update(zip(equation.outvars, outputs, strict=True))
        return [read(v) for v in jaxpr.outvars]

    def equation(self, equation: Any, inputs: list[int], nodes: list[Node], origin: Origin) -> Sequence[int]:
        """Adds one operation to `nodes`, and returns its outputs."""
        name, params = equation.primitive.name, equation.params
        within = origin if origin.function else None
        if name in _CALLS:
            return self.inline(body_of(equation), inputs, nodes, within)
        if name == "convert_element_type" and (same := self._converted(inputs[0], equation.outvars[0].aval)):
            return same
        if (square := self._squared_norm(name, params, inputs)) is not None:
            return self.rewrite(lambda a: a ** (params.get("y", 2) // 2), [square], nodes, origin)
        if name == "pow" and (whole := self._whole_exponent(inputs)) is not None:
            return self.rewrite(lambda a: a**whole, inputs[:1], nodes, origin)
        if name == "cond" and params.get("branches_platforms") is None:
            return self.nested("cond", equation, inputs, nodes, origin, params["branches"])
        if name == "while":
            ends = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
            parts = params["cond_jaxpr"], params["body_jaxpr"]
            return self.nested("while", equation, inputs, nodes, origin, parts, ends=ends)
        if name == "scan":
            loop = {key: params[key] for key in ("length", "reverse", "unroll")}
            loop["ends"] = _scan_ends(params, inputs)
            return self.nested("scan", equation, inputs, nodes, origin, [params["jaxpr"]], **loop)
        if name in _RULES and self._orders and (found := self._rule(equation, inputs, nodes, origin)):
            return found
        copied = {key: _copied(value) for key, value in params.items()}
        if name in ("pure_callback", "ffi_call") and params["vmap_method"] is None:
            copied["vmap_method"] = "sequential"  # Stages and recorded steps are evaluated under `vmap`.
        return self.add(
            Node(name, tuple(inputs), (), copied, equation.primitive, (), origin), equation, nodes
        )

    def add(self, node: Node, equation: Any, nodes: list[Node]) -> tuple[int, ...]:
        """Adds the node, with new values for the equation's outputs."""
        outputs = tuple(self.value(v.aval) for v in equation.outvars)
        if not self.active.isdisjoint(node.inputs):
            self.active.update(outputs)
        summed = node.op in ("add", "reduce_sum") and self._squares.issuperset(node.inputs)
        if summed or is_even(node.op, node.params, node.inputs):
            self._squares.update(outputs)
        if node.op == "sqrt" and node.inputs[0] in self._squares:
            self._norms[outputs[0]] = node.inputs[0]
        nodes.append(
            Node(node.op, node.inputs, outputs, node.params, node.primitive, node.parts, node.origin)
        )
        return outputs

    def nested(
        self,
        op: str,
        equation: Any,
        inputs: Sequence[int],
        nodes: list[Node],
        origin: Origin,
        programs: Sequence[Any],
        active: Sequence[bool] = (),
        **params: Any,
    ) -> tuple[int, ...]:
        """Adds a node that runs these jaxprs."""
        parts = [self.graph(program, active, origin if origin.function else None) for program in programs]
        used = (
            v for part in parts for group in (*(n.inputs for n in part.nodes), part.outputs) for v in group
        )
        shared = tuple(dict.fromkeys(v for v in used if v in self.constants))
        closed = tuple(part._replace(inputs=part.inputs + shared) for part in parts)
        node = Node(op, (*inputs, *shared), (), params | {"shared": len(shared)}, None, closed, origin)
        return self.add(node, equation, nodes)

    def rewrite(
        self, function: Callable[..., Any], inputs: Sequence[int], nodes: list[Node], origin: Origin
    ) -> list[int]:
        """Adds the operations of a function of these values."""
        program = jax.make_jaxpr(function)(*(self.shapes[v] for v in inputs))
        return self.inline(program, inputs, nodes, origin)

    def _whole_exponent(self, inputs: list[int]) -> int | None:
        """Of a power such as x**2.0, which is a product and has no singular point."""
        known = self.constants.get(inputs[1])
        scalar = isinstance(known, np.ndarray) and not known.ndim and is_real(self.shapes[inputs[0]])
        return int(known) if scalar and known in range(1, 9) else None  # type: ignore[arg-type]

    def _squared_norm(self, name: str, params: dict[str, Any], inputs: list[int]) -> int | None:
        """If this is an even power of a norm, the sum of squares: only that is smooth at zero."""
        even = is_even(name, params, inputs) and name != "dot_general"
        return self._norms.get(inputs[0]) if even else None

    def _converted(self, value: int, aval: Any) -> list[int]:
        """A conversion that needs no node. A whole number becomes a floating constant like any other."""
        if self.shapes[value].dtype == aval.dtype:
            return [value]
        known = self.constants.get(value)
        if isinstance(known, np.ndarray) and not known.ndim and known.dtype.kind == "i" and is_real(aval):
            return [self.constant(known, aval)]
        return []

    def _rule(self, equation: Any, inputs: list[int], nodes: list[Node], origin: Origin) -> Sequence[int]:
        active, body = [v in self.active for v in inputs], body_of(equation)
        moving = tuple(i for i, v in enumerate(inputs) if active[i] and is_real(self.shapes[v]))
        if not (moving and any(is_real(v.aval) for v in equation.outvars)):
            return self.nested("call", equation, inputs, nodes, origin, [body], active)
        try:
            rule = trace_rule(equation, moving)
        except NotLinearError:
            return self.nested("rule_without_tangent", equation, inputs, nodes, origin, [body], active)
        except Exception:  # It fails again, and is reported, if a method asks for the derivative.
            self.legible = False
            return ()
        self._orders -= 1
        outputs = self.nested("rule", equation, inputs, nodes, origin, [body, rule], active, moving=moving)
        self._orders += 1
        return outputs


def is_even(op: str, params: dict[str, Any], inputs: Sequence[int]) -> bool:
    """Whether the operation is a square or an even power."""
    twice = op in ("mul", "dot_general") and inputs[0] == inputs[1]
    return twice or op == "square" or (op == "integer_pow" and params["y"] > 0 and params["y"] % 2 == 0)


def _scan_ends(params: dict[str, Any], inputs: list[int]) -> tuple[int, int]:
    """Where the constants end among a scan's inputs, and where the carry does."""
    if "ft_in" not in params:
        return params["num_consts"], params["num_consts"] + params["num_carry"]
    fixed, carry, _ = map(list, params["ft_in"].update(inputs).unpack())
    return len(fixed), len(fixed) + len(carry)


def _private(array: Any, dtype: Any) -> Any:
    """A copy, since even a JAX array may be a view of a NumPy array that can change."""
    if is_traced(array) or jnp.issubdtype(dtype, jax.dtypes.extended):
        return array
    return np.array(array, dtype)


def _copied(value: Any) -> Any:
    """A parameter of a primitive, with copies of the arrays in any jaxpr that it holds."""
    if isinstance(value, tuple) and any(isinstance(item, tuple | Jaxpr | ClosedJaxpr) for item in value):
        items = map(_copied, value)
        return type(value)(*items) if hasattr(value, "_fields") else type(value)(items)
    if not isinstance(value, Jaxpr | ClosedJaxpr):
        return value

    def atoms(group: Sequence[Any]) -> list[Any]:
        return [Literal(_private(v.val, v.aval.dtype), v.aval) if hasattr(v, "val") else v for v in group]

    program: Any = value
    jaxpr = getattr(program, "jaxpr", program)
    equations = [
        e.replace(invars=atoms(e.invars), params={key: _copied(item) for key, item in e.params.items()})
        for e in jaxpr.eqns
    ]
    jaxpr = jaxpr.replace(eqns=equations, outvars=atoms(jaxpr.outvars))
    if not isinstance(value, ClosedJaxpr):
        return jaxpr
    constants = [_private(c, v.aval.dtype) for c, v in zip(program.consts, jaxpr.constvars, strict=True)]
    return ClosedJaxpr(jaxpr, constants)
