"""Refuses constant indices that are out of range, which JAX would clamp or drop in silence."""

from typing import Any

from odesens.core.errors import InputError


def check_indices(closed: Any, name: str) -> None:
    """JAX reads `p[5]` of a shorter array as its last entry, which would give wrong numbers in silence."""
    written: dict[int, Any] = {}  # A constant index reaches its slice through the wrap of negative ones.
    for equation in closed.eqns:
        operation, inputs = equation.primitive.name, equation.invars
        if operation == "jit":
            check_indices(equation.params["jaxpr"], name)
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
