"""The one table that says of each of JAX's primitives whether it is smooth, or where it is not.

Nothing is taken as smooth unless the table says so. An operation that is missing from it, and reads t, x or
p, gives a warning. Operations on integers and truth values need no entry: their arguments change only where
some other operation has a jump.
"""

from collections.abc import Callable
from enum import Enum, auto
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from odesens.core.model.graph import Graph, Node


class Form(Enum):
    """What an operation does to a smooth function of time."""

    LINEAR = auto()
    """It moves, adds or selects entries."""
    ELEMENTWISE = auto()
    """It is a smooth function of each entry, except where its `Primitive` says otherwise."""
    SMOOTH = auto()
    """It is a smooth function of whole arrays."""
    NESTED = auto()
    """It is as smooth as the graphs that it runs."""
    FOREIGN = auto()
    """It calls code outside JAX, which is differentiated only by the user's own rule or by differences."""
    COMPARISON = auto()
    EQUALITY = auto()
    """Its result changes only where an argument has a kink or a jump, or leaves a function's domain."""
    KINK = auto()
    STAIRCASE = auto()
    COMPOSITE = auto()
    """It has jumps or kinks, which are located once it is rewritten with the four forms above."""
    UNLOCATED = auto()
    """It has jumps or kinks that cannot be located."""


Gauge = Callable[..., Any]
"""A function of the operation's arguments."""


class Primitive(NamedTuple):
    """An entry of the table."""

    form: Form
    domain: Gauge | None = None
    """It is positive inside the domain. On the edge the slope is infinite, and outside the value is NaN."""
    pole: Gauge | int | None = None
    """It changes sign at a pole. A number stands for the factors of that argument."""
    layer: Gauge | None = None
    """It passes zero where the operation changes its level or slope, over a width of about 1."""
    exponent: float | None = None
    """Of a root, whose slope is infinite at zero."""
    overflows: bool = False
    turns: bool = False
    """Whether it can have a minimum where its arguments have none."""
    cut: bool = False
    """Whether it has a branch cut in the complex plane."""
    lacks_rule: bool = False
    """Whether JAX lacks its derivative in some argument."""


def itself(x: Any, *_: Any) -> Any:
    """Return the first argument, which is the gauge of many operations."""
    return x


def _last(*args: Any) -> Any:
    return args[-1]


def _inside_one(*args: Any) -> Any:
    return (1 - args[-1]) * (1 + args[-1])


def _whole_below_one(*args: Any) -> Any:
    return jnp.sin(np.pi * jnp.minimum(args[-1], 0.5))


_EACH = Form.ELEMENTWISE
_ROWS: dict[str, Primitive] = {
    """add add_any sub neg copy real imag conj complex broadcast_in_dim reshape squeeze transpose rev slice
    dynamic_slice dynamic_update_slice gather scatter scatter-add scatter-sub pad concatenate split stack
    unstack tile select_n reduce_sum cumsum reduce_window_sum fft stop_gradient convert_element_type
    reduce_precision optimization_barrier device_put name bcoo_todense bcoo_extract
    bcoo_transpose""": Primitive(Form.LINEAR),
    """dot_general conv_general_dilated reduce_prod cumprod scatter-mul cumlogsumexp polynomial cholesky lu
    triangular_solve tridiagonal_solve custom_linear_solve bcoo_dot_general bcsr_dot_general""": Primitive(
        Form.SMOOTH, turns=True
    ),
    "nextafter": Primitive(Form.LINEAR, lacks_rule=True),
    "call table cond while scan rule rule_without_tangent": Primitive(Form.NESTED, turns=True),
    "pure_callback io_callback ffi_call": Primitive(Form.FOREIGN, lacks_rule=True),
    "mul fma fmuladd square one_minus_square sin cos sinpi cospi bessel_i0e bessel_i1e": Primitive(
        _EACH, turns=True
    ),
    "sinh": Primitive(_EACH, overflows=True),
    "cosh": Primitive(_EACH, layer=itself, overflows=True, turns=True),
    "exp exp2 expm1 exp2m1": Primitive(_EACH, layer=lambda x: x + 2, overflows=True),
    "tanh logistic erf erfc": Primitive(_EACH, layer=itself),
    "atan atanpi asinh": Primitive(_EACH, layer=itself, cut=True),
    "div": Primitive(_EACH, pole=1, overflows=True, turns=True),
    "integer_pow": Primitive(_EACH, pole=0, turns=True),
    "tan": Primitive(_EACH, pole=jnp.cos),
    "tanpi": Primitive(_EACH, pole=lambda x: jnp.cos(np.pi * x)),
    "lgamma digamma polygamma": Primitive(_EACH, pole=_whole_below_one, overflows=True, turns=True),
    "zeta": Primitive(_EACH, pole=_whole_below_one, overflows=True, lacks_rule=True),
    "sqrt": Primitive(_EACH, domain=itself, exponent=1 / 2, cut=True),
    "cbrt": Primitive(_EACH, exponent=1 / 3),
    "pow": Primitive(_EACH, domain=itself, pole=0, cut=True),
    "rsqrt log log2": Primitive(_EACH, domain=itself, cut=True),
    "log1p log2p1": Primitive(_EACH, domain=lambda x: 1 + x, cut=True),
    "asin acos asinpi acospi atanh erf_inv": Primitive(_EACH, domain=_inside_one, cut=True),
    "acosh": Primitive(_EACH, domain=lambda x: x - 1, cut=True),
    "igamma igammac": Primitive(_EACH, domain=_last),
    "regularized_incomplete_beta": Primitive(_EACH, domain=lambda a, b, x: x * (1 - x), lacks_rule=True),
    "gt ge lt le lt_to le_to": Primitive(Form.COMPARISON),
    "eq ne is_finite": Primitive(Form.EQUALITY),
    "max min abs": Primitive(Form.KINK, turns=True),
    "floor ceil round": Primitive(Form.STAIRCASE),
    "sign clamp rem reduce_max reduce_min atan2": Primitive(Form.COMPOSITE, turns=True),
    """argmax argmin sort top_k cummax cummin reduce_window_max reduce_window_min scatter-max scatter-min
    bitcast_convert_type bcoo_fromdense eigh""": Primitive(Form.UNLOCATED),
    "eig svd qr": Primitive(Form.UNLOCATED, lacks_rule=True),
}
TABLE = {name: entry for names, entry in _ROWS.items() for name in names.split()}

_SPECIAL = """expm expm_frechet sqrtm solve inv det slogdet pinv lstsq lu lu_factor cho_factor cg gmres
    bicgstab customroot customlinearsolve sinc sinc_maclaurin i0 i1 iv kn jn yn bessel_jn ndtri ndtri_exp
    erfcx erfcinv expi expn exp1 spence hyp1f1 hyp2f1 poch betaln gamma gamma_real gammaincinv zeta sici
    fresnel dawsn owens_t wofz xlogy xlog1py rel_entr logit log1mexp angle_near"""
_STEEP = """hypot softplus soft_sign log_sigmoid mish logaddexp logaddexp2 softmax log_softmax logsumexp
    logmeanexp ndtr log_ndtr"""
FUNCTIONS = dict.fromkeys(_SPECIAL.split(), False) | dict.fromkeys(_STEEP.split(), True)
"""JAX's smooth functions that compare or iterate inside, each with whether it can turn like a kink."""
BEYOND_THE_RULES = ("custom_jvp_call", "custom_vjp_call", "call_hi_primitive")
"""These stand for a rule that could not be read, or that lies beyond the orders that are traced."""
NEVER_NEGATIVE = {"exp", "exp2", "cosh", "logistic", "abs", "sqrt"}
KEEP_SIGNS = {"add", "mul", "div", "reduce_sum", "broadcast_in_dim", "reshape", "squeeze", "slice"}
"""These give no negative result unless they have a negative argument."""
_UNKNOWN = Primitive(Form.UNLOCATED, lacks_rule=True)
_PIECEWISE = (Form.COMPARISON, Form.KINK, Form.STAIRCASE, Form.COMPOSITE, Form.UNLOCATED)


def entry(op: str) -> Primitive:
    """Return the entry of an operation. One that is not in the table may have jumps anywhere."""
    return TABLE.get(op, _UNKNOWN)


def plain_name(function: str | None) -> str:
    """Return the name of one of JAX's functions as `FUNCTIONS` has it."""
    return (function or "").strip("_").removesuffix("_impl")


def is_smooth_function(name: str | None) -> bool:
    """Return whether the function of JAX's with this name is smooth, whatever it is made of."""
    return plain_name(name) in FUNCTIONS


def is_piecewise(node: Node, shapes: Any) -> bool:
    """Return whether the node has a jump or a kink of its own, given the shapes and types of all values."""
    if node.op == "convert_element_type":
        return bool(shapes[node.outputs[0]].dtype.kind in "iu")
    if any(shapes[v].dtype.kind == "c" for v in node.inputs) and entry(node.op).form is not Form.LINEAR:
        return entry(node.op).cut or (node.op != "abs" and entry(node.op).form in _PIECEWISE)
    return entry(node.op).form in _PIECEWISE


def is_nan_test(node: Node) -> bool:
    """Return whether the node is `isfinite`, or `isnan`, which is traced as x != x."""
    return node.op == "is_finite" or (node.op in ("eq", "ne") and node.inputs[0] == node.inputs[1])


def is_stepwise(node: Node, shapes: Any) -> bool:
    """Return whether the node's result stands still between switches."""
    inexact = any(jnp.issubdtype(shapes[v].dtype, jnp.inexact) for v in node.outputs)
    return not inexact or entry(node.op).form is Form.STAIRCASE


def may_lack_a_derivative(node: Node, shapes: Any) -> bool:
    """Return whether JAX may refuse to differentiate the node, so that a plain solve must not ask it to."""
    return any(
        entry(inner.op).lacks_rule and not is_stepwise(inner, shapes) and inner.inputs
        for inner in Graph((), (node,), ()).walk()
        if inner.op not in BEYOND_THE_RULES
    )


def holds_a_callback(node: Node) -> bool:
    """Return whether the node calls code outside JAX."""
    return any(entry(inner.op).form is Form.FOREIGN for inner in Graph((), (node,), ()).walk())
