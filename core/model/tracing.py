"""Traces each of the user's functions once, and finds the JAX tracers that they close over."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from odesens.core.arrays import is_traced, structure
from odesens.core.errors import InputError

_NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class Traced:
    """A function as a jaxpr. The tracers that it closed over move to `captured`, and become arguments."""

    def __init__(self, name: str, function: Callable[..., Any], shapes: Sequence[Any], captured: list[Any]):
        try:
            closed, self.shapes = jax.make_jaxpr(function, return_shape=True)(*shapes)
        except InputError:
            raise
        except _NOT_TRACEABLE as error:
            raise InputError(
                f"{name} must be written with jax.numpy, and with jnp.where in place of `if`: "
                + str(error).splitlines()[0]
            ) from error
        except (TypeError, ValueError, IndexError, KeyError, AttributeError) as error:
            raise InputError(f"{name} failed on this x and p: {type(error).__name__}: {error}") from error
        _check_indices(closed, name)
        self.closed = closed
        # NumPy arrays are copied, so that later changes to them cannot reach a later compilation.
        self.constants = [c if isinstance(c, jax.Array) else np.array(c) for c in closed.consts]
        self.places: dict[int, int] = {}
        for i, constant in enumerate(closed.consts):
            if is_traced(constant):
                if not any(constant is other for other in captured):
                    captured.append(constant)
                self.places[i] = [constant is other for other in captured].index(True)

    def __call__(self, captured: Sequence[Array], *args: Any) -> Any:
        constants = [
            captured[self.places[i]] if i in self.places else c for i, c in enumerate(self.constants)
        ]
        outputs = jax.core.eval_jaxpr(self.closed.jaxpr, constants, *jax.tree.leaves(args))
        return structure(self.shapes).unflatten(outputs)

    def reads_first_argument(self) -> bool:
        """Whether an output may depend on the first argument."""
        reached = {id(self.closed.jaxpr.invars[0])}
        for equation in self.closed.eqns:
            if any(id(v) in reached for v in equation.invars):
                reached.update(id(v) for v in equation.outvars)
        return any(id(v) in reached for v in self.closed.jaxpr.outvars)


def _check_indices(closed: Any, name: str) -> None:
    """JAX reads `p[5]` of a shorter array as its last entry, which would give wrong numbers in silence."""
    written: dict[int, Any] = {}  # A constant index reaches its slice through the wrap of negative ones.
    for equation in closed.eqns:
        operation, inputs = equation.primitive.name, equation.invars
        if operation == "jit":
            _check_indices(equation.params["jaxpr"], name)
        elif operation == "lt" and all(hasattr(v, "val") for v in inputs):
            written[id(equation.outvars[0])] = inputs[0].val
        elif operation == "select_n" and id(inputs[0]) in written:
            written[id(equation.outvars[0])] = written[id(inputs[0])]
        elif operation == "dynamic_slice":
            shape = inputs[0].aval.shape
            for start, size in zip(inputs[1:], shape, strict=True):
                if id(start) in written and not -size <= (index := int(written[id(start)])) < size:
                    raise InputError(
                        f"{name} reads entry {index} of an array of shape {shape}; check p and x0"
                    )
