"""The functional as an ordinary JAX function, with derivatives up to the second by any method.

The value's derivative rule calls the gradient, and the gradient's calls a Hessian-vector product. That
product is a primitive of its own: linear in the direction, its own transpose, and solved for a whole batch
of directions at once. So forward and reverse mode nest in any order.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from odesens.core.arrays import is_traced
from odesens.core.errors import InputError
from odesens.core.model.blueprint import Blueprint
from odesens.core.model.experiments import parts
from odesens.core.parameters import Layout, describe, join
from odesens.core.problem import Joint, Problem
from odesens.integrators.registry import resolve_integrator
from odesens.methods.calls.entry import dispatch, require_finite
from odesens.methods.calls.integrator_choice import is_auto
from odesens.methods.calls.joint import Experiments, joint_functional
from odesens.methods.calls.options import Options, Plan, read, with_defaults
from odesens.methods.calls.running import compiled
from odesens.methods.calls.traced_problems import blueprint
from odesens.methods.calls.transforms import announcing
from odesens.methods.protocol import DERIVATIVES
from odesens.methods.registry import resolve_method


def functional(problem: Problem, **options: Unpack[Options]) -> Callable[[Any], Array]:
    """J as a function of p, for `jax.jit`, `vmap`, `grad`, `jvp`, `hessian` and their nestings.

    It is differentiable in p and in any array that the problem's functions close over.
    """
    filled = with_defaults(options)
    if not isinstance(problem, Problem):
        raise InputError(f"the first argument must be a Problem; got {type(problem).__name__}")
    if filled["estimate_error"] or filled["keep_mesh"]:
        raise InputError("functional returns one number, so it takes neither estimate_error nor keep_mesh")
    if not is_auto(filled["integrator"]):
        resolve_integrator(filled["integrator"])
    if filled["method"] != "auto":
        resolve_method(filled["method"])

    def evaluate(p: Any) -> Array:
        layout, free, held = describe(p)
        require_finite(join(free), p)
        if isinstance(problem, Joint):
            traces = (blueprint(part, describe(own)[0], closures=True) for part, own in parts(problem, p))
            if is_traced(filled) or not all(traced.reusable for traced in traces):
                return joint_functional(functools.partial(functional, **options), problem, p)
            return _value(_JointCall(problem, layout, filled), jnp.asarray(join(free)), *held)  # type: ignore[no-any-return]
        traced = blueprint(problem, layout, closures=True)
        plan, settings = read(filled, traced, "value", stacked=True)
        others, tree = jax.tree.flatten(([*held, *traced.constants], settings))
        value: Array = _value(
            _Call(traced, plan, tree, filled["throw"]), jnp.asarray(join(free + traced.free)), *others
        )
        return value

    return evaluate


@dataclass(frozen=True)
class _Call:
    traced: Blueprint
    plan: Plan
    tree: Any
    throw: bool

    def __call__(self, u: Array, p: Array, *others: Any, quantity: str) -> list[Array]:
        """[value], [value, gradient] or [products]; `u` has no rows but for the last."""
        constants, settings = self.tree.unflatten(others)
        plan = self.plan._replace(quantity=quantity)
        offered = DERIVATIVES if plan.method == "auto" else plan.method.static.quantities
        if quantity == "gradient" and quantity not in offered:  # As for differences of adjoint gradients.
            plan, settings = plan._replace(method="auto"), settings._replace(method=None)
        whole = quantity == "hvp" and _takes_the_whole(offered, u, p)
        if whole:
            plan = plan._replace(quantity="hessian")
        result = compiled(self.traced, plan, flat=True)(
            p, constants, u if quantity == "hvp" and not whole else None, settings
        )
        outputs = {"value": [result.value], "gradient": [result.value, result.gradient]}.get(
            quantity, [u @ result.hvp if whole else result.hvp]
        )
        if is_traced(result.status):
            return announcing(result.status, outputs, self.throw)  # type: ignore[no-any-return]
        result.status.announce(self.throw)
        return outputs


@dataclass(frozen=True, eq=False)
class _JointCall:
    """As `_Call`, for the sum of a joint problem's experiments."""

    joint: Joint
    layout: Layout
    options: dict[str, Any]

    def __call__(self, u: Array, p: Any, *held: Any, quantity: str) -> list[Array]:
        options, method = self.options, self.options["method"]
        offered = DERIVATIVES if method == "auto" else resolve_method(method).quantities
        if quantity == "gradient" and quantity not in offered:
            options = options | {"method": "auto"}
        experiments = Experiments(
            dispatch, self.joint, self.layout, p if is_traced(p) else np.asarray(p), held
        )
        if quantity != "hvp":
            total = experiments.total(quantity, None, options)
            return list(map(jnp.asarray, [total.value, total.gradient][: 1 + (quantity == "gradient")]))
        if _takes_the_whole(offered, u, p):
            return [jnp.asarray(u @ experiments.total("hessian", None, options).hessian)]
        return [jnp.asarray(experiments.total("hvp", u if is_traced(u) else np.asarray(u), options).hvp)]


def _takes_the_whole(offered: Sequence[str], u: Array, p: Array) -> bool:
    """Return whether the products along the rows of u are to come from the whole Hessian."""
    return "hessian" in offered and (len(u) >= len(p) > 1 or "hvp" not in offered)


_solve = core.Primitive("odesens_solve")
_solve.multiple_results = True


Levels = tuple[tuple[int | None, ...], ...]
"""The `in_axes` of each `vmap` around a call, the outermost first. The directions have an axis for each."""


def _run(*args: Any, call: _Call | _JointCall, quantity: str, levels: Levels) -> list[Array]:
    run: Callable[..., list[Array]] = functools.partial(call, quantity=quantity)
    for axes in reversed(levels):
        run = jax.vmap(run, axes)
    return run(*args)


def _shapes(u: Any, *_: Any, call: _Call | _JointCall, quantity: str, levels: Levels) -> list[Any]:
    cases = u.shape[:-2]
    shapes = {"value": [cases], "gradient": [cases, (*cases, u.shape[-1])], "hvp": [u.shape]}[quantity]
    return [jax.core.ShapedArray(shape, np.float64) for shape in shapes]


def _batch(
    args: Sequence[Any], axes: Sequence[int | None], *, levels: Levels, **params: Any
) -> tuple[list[Array], list[int]]:
    """A batch of directions alone becomes more rows of one call; any other is a case for each."""
    u, *others = (a if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in zip(args, axes, strict=True))
    if all(axis is None for axis in axes[1:]):
        u = jnp.moveaxis(u, 0, -3)
        rows = u.reshape(*u.shape[:-3], u.shape[-3] * u.shape[-2], u.shape[-1])
        return [_solve.bind(rows, *others, levels=levels, **params)[0].reshape(u.shape)], [len(levels)]
    if axes[0] is None:
        size = next(len(a) for a, axis in zip(others, axes[1:], strict=True) if axis is not None)
        u = jnp.broadcast_to(u, (size, *u.shape))
    level = 0, *(None if axis is None else 0 for axis in axes[1:])
    outputs = _solve.bind(u, *others, levels=(level, *levels), **params)
    return outputs, [0] * len(outputs)


def _tangent(primals: Sequence[Any], tangents: Sequence[Any], **params: Any) -> tuple[Any, Any]:
    if not all(isinstance(tangent, ad.Zero) for tangent in tangents[1:]):
        raise InputError("ods.functional has derivatives up to the second order, and this asks for a third")
    return _solve.bind(*primals, **params), _solve.bind(tangents[0], *primals[1:], **params)


def _transpose(cotangents: Sequence[Any], u: Any, *others: Any, **params: Any) -> list[Any]:
    return [*_solve.bind(ad.instantiate_zeros(cotangents[0]), *others, **params), *[None] * len(others)]


_solve.def_impl(_run)
_solve.def_abstract_eval(_shapes)
mlir.register_lowering(_solve, mlir.lower_fun(_run, multiple_results=True))
batching.primitive_batchers[_solve] = _batch
ad.primitive_jvps[_solve] = _tangent
ad.primitive_transposes[_solve] = _transpose


def _bind(
    call: _Call | _JointCall, quantity: str, p: Array, others: Sequence[Any], u: Array | None = None
) -> Any:
    return _solve.bind(
        np.zeros((0, len(p))) if u is None else u[None], p, *others, call=call, quantity=quantity, levels=()
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _value(call: _Call | _JointCall, p: Array, *others: Any) -> Any:
    return _bind(call, "value", p, others)[0]


@_value.defjvp
def _(call: _Call | _JointCall, primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[Array, Array]:
    value, gradient = _gradient(call, *primals)
    return value, gradient @ tangents[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _gradient(call: _Call | _JointCall, p: Array, *others: Any) -> Any:
    return tuple(_bind(call, "gradient", p, others))


@_gradient.defjvp
def _(call: _Call | _JointCall, primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[Any, Any]:
    value, gradient = _gradient(call, *primals)
    return (value, gradient), (
        gradient @ tangents[0],
        _bind(call, "hvp", primals[0], primals[1:], tangents[0])[0][0],
    )
