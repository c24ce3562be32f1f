"""Formulas as plain data, and their values. No text of a file ever becomes code.

A formula is a number, a name, or a tuple of an operation from `OPERATIONS` and its operands.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax

from odesens.core.errors import InputError

Formula: TypeAlias = "float | str | tuple[Any, ...]"

TIME = "@time"
COMPARISONS = {"less": -1.0, "less_equal": -1.0, "greater": 1.0, "greater_equal": 1.0}
"""The sign of left - right where each holds."""
_LOGIC = ("logical_and", "logical_or", "logical_xor", "logical_not")
_NUMPY = (
    "exp", "log", "sqrt", "abs", "sign", "floor", "ceil", "fmod", "minimum", "maximum", "equal", "not_equal",
    "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan", "asinh", "acosh", "atanh",
)  # fmt: skip
_ARITHMETIC: dict[str, tuple[Any, Any]] = {
    "add": (operator.add, lax.add),
    "subtract": (operator.sub, lax.sub),
    "multiply": (operator.mul, lax.mul),
    "divide": (np.divide, lax.div),
    "negative": (operator.neg, lax.neg),
    "factorial": (lambda a: math.gamma(a + 1), lambda a: jnp.exp(lax.lgamma(a + 1))),
}
OPERATIONS: dict[str, tuple[Any, Any]] = _ARITHMETIC | {
    name: (getattr(np, name), getattr(jnp, name))
    for name in (*_NUMPY, *COMPARISONS, *_LOGIC, "power", "where")
}
"""For each, the function on numbers and the one on JAX's arrays."""


def names_in(formula: Formula) -> Iterator[str]:
    """Every name that a formula holds, with repeats."""
    if isinstance(formula, str):
        yield formula
    elif isinstance(formula, tuple):
        for operand in formula[1:]:
            yield from names_in(operand)


def map_leaves(function: Callable[[Any], Formula], formula: Formula) -> Formula:
    """The formula with `function` of each of its numbers and names in their place."""
    if isinstance(formula, tuple):
        return (formula[0], *(map_leaves(function, operand) for operand in formula[1:]))
    return function(formula)


def substitute(formula: Formula, values: Mapping[str, Formula]) -> Formula:
    return map_leaves(lambda leaf: values.get(leaf, leaf), formula)


def template(formula: Formula, leaves: list[Any], varies: Callable[[Any], bool]) -> Formula:
    """The formula with "#0", "#1", ... for the leaves that vary, which are appended to `leaves`."""

    def slot(leaf: Any) -> Formula:
        if not varies(leaf):
            return leaf  # type: ignore[no-any-return]
        leaves.append(leaf)
        return f"#{len(leaves) - 1}"

    return map_leaves(slot, formula)


def combine(operation: str, operands: Iterable[Formula]) -> Formula:
    """A binary operation over many operands, as a balanced tree, so that a long sum is not a deep one."""
    items = list(operands)
    if len(items) <= 2:
        return functools.reduce(lambda a, b: (operation, a, b), items)
    half = len(items) // 2
    return (operation, combine(operation, items[:half]), combine(operation, items[half:]))


def inputs_of(formulas: Iterable[Formula], definitions: Mapping[str, Formula]) -> list[str]:
    """The names without a definition that the formulas read, at any depth, in order of first use."""
    found: dict[str, None] = {}
    done: set[str] = set()

    def visit(name: str, path: tuple[str, ...]) -> None:
        if name in path:
            raise InputError(f"{name.rpartition(':')[2]!r} is defined in terms of itself")
        if name not in definitions:
            found[name] = None
        elif name not in done:
            for inner in names_in(definitions[name]):
                visit(inner, (*path, name))
            done.add(name)

    for formula in formulas:
        for name in names_in(formula):
            visit(name, ())
    return list(found)


class Scope:
    """Evaluates formulas, each once. `given` has the value of a name without a definition.

    What follows from numbers alone is worked out here, and never reaches the compiled code.
    """

    def __init__(self, definitions: Mapping[str, Formula], given: Callable[[str], Any]) -> None:
        self._definitions, self._given = definitions, given
        self._values: dict[Formula, Any] = {}

    def __call__(self, formula: Formula) -> Any:
        """The value as a number: 1 or 0 for a truth."""
        value = self._value(formula)
        return value.astype(float) if getattr(value, "dtype", None) == np.bool_ else value

    def truth(self, formula: Formula) -> Any:
        value = self._value(formula)
        return value if getattr(value, "dtype", None) == np.bool_ else value != 0

    def _value(self, formula: Formula) -> Any:
        if isinstance(formula, float):
            return formula
        if formula not in self._values:
            if isinstance(formula, tuple):
                self._values[formula] = self._apply(*formula)
            elif formula in self._definitions:
                self._values[formula] = self._value(self._definitions[formula])
            else:
                self._values[formula] = self._given(formula)
        return self._values[formula]

    def _apply(self, operation: str, *operands: Formula) -> Any:
        if operation == "where":
            holds = self.truth(operands[0])
            if isinstance(holds, bool):
                return self(operands[1 if holds else 2])
            return jnp.where(holds, self(operands[1]), self(operands[2]))
        values = [(self.truth if operation in _LOGIC else self)(operand) for operand in operands]
        plain = [isinstance(value, float | bool) for value in values]
        if all(plain):
            with np.errstate(all="ignore"):
                return float(OPERATIONS[operation][0](*values))
        if operation == "power" and plain[1] and values[1].is_integer() and abs(values[1]) <= 64:
            return lax.integer_pow(values[0], int(values[1]))
        if operation == "multiply" and plain[0] and values[0] == 1:
            return values[1]
        if operation in ("multiply", "divide") and plain[1] and values[1] == 1:
            return values[0]
        return OPERATIONS[operation][1](*values)
