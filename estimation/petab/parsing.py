"""From the text of a table's cell, or from MathML, to a `Formula`. The libraries' parsers do the reading."""

import itertools
import math
import re
from collections.abc import Mapping
from typing import Any

import libsbml
import sympy
from petab.v1.math import sympify_petab

from odesens.core.errors import InputError
from odesens.estimation.petab.formulas import OPERATIONS, TIME, Formula, combine, substitute

Functions = Mapping[str, Any]
"""A model's own function definitions, by name."""

IDENTIFIER = re.compile(r"[A-Za-z_]\w*", re.ASCII)
_CONSTANTS = {
    libsbml.AST_NAME_TIME: TIME,
    libsbml.AST_NAME_AVOGADRO: 6.02214179e23,  # The value that SBML fixes.
    libsbml.AST_CONSTANT_E: math.e,
    libsbml.AST_CONSTANT_PI: math.pi,
    libsbml.AST_CONSTANT_TRUE: 1.0,
    libsbml.AST_CONSTANT_FALSE: 0.0,
}
_SYMBOLS = {libsbml.AST_FUNCTION_DELAY: "delay", libsbml.AST_FUNCTION_RATE_OF: "rateOf"}
_RELATIONS = {
    "eq": "equal",
    "neq": "not_equal",
    "lt": "less",
    "leq": "less_equal",
    "gt": "greater",
    "geq": "greater_equal",
}
_FOLDED = {
    "plus": ("add", 0.0), "times": ("multiply", 1.0), "and": ("logical_and", 1.0), "or": ("logical_or", 0.0),
    "xor": ("logical_xor", 0.0), "min": ("minimum", math.inf), "max": ("maximum", -math.inf),
}  # fmt: skip
"""MathML's operations on any number of operands, with their values for none."""
_BINARY = ("divide", "power", "rem", "quotient", "implies", "root", "log")
_RENAMED = {
    "Abs": "abs", "ceiling": "ceil", "ln": "log", "not": "logical_not", "rem": "fmod",
    "Min": "minimum", "Max": "maximum", "Equality": "equal",
    "Unequality": "not_equal", "StrictLessThan": "less", "LessThan": "less_equal",
    "StrictGreaterThan": "greater", "GreaterThan": "greater_equal", "And": "logical_and", "Or": "logical_or",
    "Xor": "logical_xor", "Not": "logical_not", "ITE": "where",
}  # fmt: skip
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}


def parse_cell(text: str, place: str) -> Formula:
    """A formula in PEtab's own grammar. Version 1 also writes powers with two stars."""
    try:
        return float(text)
    except ValueError:
        pass
    if IDENTIFIER.fullmatch(text) and text not in ("true", "false"):
        return TIME if text == "time" else text
    try:
        return substitute(_from_sympy(sympify_petab(text.replace("**", "^"))), {"time": TIME})
    except (ValueError, TypeError, AssertionError, RecursionError) as error:
        raise InputError(f"{place}: cannot read the formula {text[:80]!r}: {error}") from None


def parse_math(element: Any, functions: Functions, place: str) -> Formula:
    """The math of an SBML element, with the model's functions expanded."""
    if element is None or not element.isSetMath():
        raise InputError(f"{place} has no formula")
    try:
        return _from_mathml(element.getMath(), functions, ())
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    except RecursionError:
        raise InputError(f"{place}: its formula is nested too deeply") from None


def _from_mathml(node: Any, functions: Functions, calling: tuple[str, ...]) -> Formula:
    kind = node.getType()
    if kind in _CONSTANTS:
        return _CONSTANTS[kind]  # type: ignore[return-value]
    if node.isNumber():
        return float(node.getValue())
    if kind == libsbml.AST_NAME:
        return str(node.getName())
    operands = [_from_mathml(child, functions, calling) for child in _children(node)]
    if kind == libsbml.AST_FUNCTION:
        return _call(node.getName(), operands, functions, calling)
    if kind in _SYMBOLS or node.getDefinitionURLString():
        raise InputError(
            f"the function {_SYMBOLS.get(kind) or node.getDefinitionURLString()} is not supported"
        )
    return _mathml_operation(node.getOperatorName() or node.getName() or "?", operands)


def _children(node: Any) -> list[Any]:
    """libsbml reads a long sum or product as a deep chain, which is laid flat again here."""
    chained, children, waiting = node.getType() in (libsbml.AST_PLUS, libsbml.AST_TIMES), [], [node]
    while waiting:
        if (child := waiting.pop()) is node or (chained and child.getType() == node.getType()):
            waiting += [child.getChild(i) for i in reversed(range(child.getNumChildren()))]
        else:
            children.append(child)
    return children


def _mathml_operation(name: str, operands: list[Formula]) -> Formula:
    if name in _FOLDED:
        return combine(_FOLDED[name][0], operands or [_FOLDED[name][1]])
    if name == "piecewise":
        result = operands[-1] if len(operands) % 2 else math.nan
        for value, condition in reversed(list(zip(operands[::2], operands[1::2], strict=False))):
            result = ("where", condition, value, result)
        return result
    if name in _RELATIONS and len(operands) > 1:
        return combine("logical_and", [(_RELATIONS[name], *pair) for pair in itertools.pairwise(operands)])
    if name == "minus" and len(operands) in (1, 2):
        return ("subtract" if len(operands) == 2 else "negative", *operands)
    if name in ("root", "log") and len(operands) == 1:
        operands = [2.0 if name == "root" else 10.0, *operands]
    if len(operands) != 1 + (name in _BINARY):
        raise InputError(f"the function {name} is not supported with {len(operands)} operands")
    if name == "root":
        return _operation("Pow", [operands[1], ("divide", 1.0, operands[0])])
    if name == "quotient":
        ratio = ("divide", *operands)
        return ("multiply", ("sign", ratio), ("floor", ("abs", ratio)))
    renamed = _RENAMED.get(name, name.replace("arc", "a"))
    return _operation(renamed, operands[::-1] if name == "log" else operands)


def _from_sympy(node: Any) -> Formula:
    if isinstance(node, sympy.Symbol):
        return str(node.name)
    if not node.args:
        return float(bool(node) if isinstance(node, sympy.logic.boolalg.BooleanAtom) else node)
    if isinstance(node, sympy.Piecewise):
        return _mathml_operation("piecewise", [_from_sympy(part) for piece in node.args for part in piece])
    name = type(node).__name__
    return _operation(_RENAMED.get(name, name), [_from_sympy(operand) for operand in node.args])


def _operation(name: str, operands: list[Formula]) -> Formula:
    if name == "Add":
        plus, minus = _partition(operands, "negative")
        return _difference("add", "subtract", plus, minus) if plus else ("negative", combine("add", minus))
    if name == "Mul":
        above, below = _partition([a for a in operands if a != -1.0], "divide", 1.0)
        product = _difference("multiply", "divide", above or [1.0], below)
        return ("negative", product) if operands.count(-1.0) % 2 else product
    if name == "Pow":
        base, exponent = operands
        if exponent in (0.5, ("divide", 1.0, 2.0)):
            return ("sqrt", base)
        return ("divide", 1.0, base) if exponent == -1.0 else ("power", base, exponent)
    if name == "log" and len(operands) == 2:
        return ("divide", ("log", operands[0]), ("log", operands[1]))
    if name.lower() == "implies":
        return ("logical_or", ("logical_not", operands[0]), operands[1])
    if name in _RECIPROCALS:
        return ("divide", 1.0, (_RECIPROCALS[name], *operands))
    if name.startswith("a") and name[1:] in _RECIPROCALS:
        return (f"a{_RECIPROCALS[name[1:]]}", ("divide", 1.0, *operands))
    if name not in OPERATIONS:
        raise InputError(f"the function {name} is not supported")
    many = name in ("minimum", "maximum", "logical_and", "logical_or", "logical_xor")
    return combine(name, operands) if many else (name, *operands)


def _partition(operands: list[Formula], *head: Any) -> tuple[list[Formula], list[Formula]]:
    """The operands that do not begin with `head`, and what follows it in those that do."""
    rest, marked = [], []
    for operand in operands:
        if isinstance(operand, tuple) and operand[:-1] == head:
            marked.append(operand[-1])
        else:
            rest.append(operand)
    return rest, marked


def _difference(join: str, inverse: str, first: list[Formula], second: list[Formula]) -> Formula:
    return (inverse, combine(join, first), combine(join, second)) if second else combine(join, first)


def _call(name: str, operands: list[Formula], functions: Functions, calling: tuple[str, ...]) -> Formula:
    if name not in functions or name in calling:
        raise InputError(f"the function {name} {'calls itself' if name in calling else 'is not defined'}")
    definition = functions[name]
    arguments = [definition.getArgument(i).getName() for i in range(definition.getNumArguments())]
    if definition.getBody() is None or len(arguments) != len(operands):
        raise InputError(f"the function {name} has no body, or does not take {len(operands)} arguments")
    body = _from_mathml(definition.getBody(), functions, (*calling, name))
    return substitute(body, dict(zip(arguments, operands, strict=True)))
