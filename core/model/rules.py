"""The user's own derivative rules, each as a function that gives tangents and so serves either mode."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from odesens.core.model.graph import is_real

Tangent = Callable[[Callable[..., Any], list[Any], list[Any]], Any]


class NotLinearError(Exception):
    """A backward rule that is not linear in its cotangent, as one that clips it. It is no derivative."""


def trace_rule(equation: Any, moving: Sequence[int]) -> Any:
    """A jaxpr from the inputs and the tangents of those in `moving`, to the outputs and their tangents."""
    shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]

    def traced(tangent: Tangent) -> Any:
        def rule(inputs: list[Any], tangents: list[Any]) -> Any:
            def call(*varied: Any) -> tuple[list[Any], list[Any]]:
                given, primitive = dict(zip(moving, varied, strict=True)), equation.primitive
                args = [given.get(i, a) for i, a in enumerate(inputs)]
                outputs = primitive.bind(*args, **primitive.get_bind_params(equation.params))
                return [y for y in outputs if is_real(y)], list(outputs)

            return tangent(call, [inputs[i] for i in moving], tangents)

        return jax.make_jaxpr(rule)(shapes, [shapes[i] for i in moving])

    if equation.primitive.name != "custom_vjp_call":
        return traced(_forward)
    try:
        return traced(_transposed)
    except Exception:  # JAX fails in many ways on what it cannot transpose.
        return traced(_row_by_row)


def _forward(call: Callable[..., Any], point: list[Any], tangents: list[Any]) -> Any:
    _, rates, outputs = jax.jvp(call, point, tangents, has_aux=True)
    return outputs, rates


def _transposed(call: Callable[..., Any], point: list[Any], tangents: list[Any]) -> Any:
    values, pull_back, outputs = jax.vjp(call, *point, has_aux=True)
    return outputs, jax.linear_transpose(pull_back, values)(tuple(tangents))[0]


def _row_by_row(call: Callable[..., Any], point: list[Any], tangents: list[Any]) -> Any:
    """For a backward rule that iterates or leaves JAX: the Jacobian, from one call for each row."""
    values, pull_back, outputs = jax.vjp(call, *point, has_aux=True)
    if not any(word in str(jax.make_jaxpr(pull_back)(values)) for word in ("while", "callback")):
        raise NotLinearError
    flat, unravel = ravel_pytree(values)
    rows = lax.map(lambda row: ravel_pytree(pull_back(unravel(row)))[0], jnp.eye(flat.size, dtype=flat.dtype))
    return outputs, unravel((rows @ ravel_pytree(tangents)[0]).astype(flat.dtype))
