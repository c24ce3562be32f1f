"""The right-hand side of a reaction network, from the rates of its flows."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from odesens.estimation.petab.formulas import COMPARISONS, Formula, Scope, combine, template

_MANY_RATES = 100
_SMALLEST_GROUP = 4

Term = tuple[int, float, Formula]
"""The number of a state, and a coefficient and a rate whose product adds to its derivative."""


def stacked(values: Sequence[Any]) -> Array:
    """Scalars as a vector, with the plain numbers among them in runs, which costs fewer operations."""
    pieces: list[Any] = []
    for value in values:
        if not isinstance(value, float):
            pieces.append(lax.broadcast(value, (1,)))
        elif pieces and isinstance(pieces[-1], np.ndarray):
            pieces[-1] = np.append(pieces[-1], value)
        else:
            pieces.append(np.array([value]))
    return lax.concatenate(pieces, 0)


def derivatives(
    scope: Scope,
    definitions: Mapping[str, Formula],
    terms: Sequence[Term],
    volumes: Sequence[Formula],
    states: Sequence[str],
    x: Array,
) -> Array:
    """The sum of each state's terms, over its volume."""
    rates = list(dict.fromkeys(rate for _, _, rate in terms))
    if len(rates) < _MANY_RATES:
        return stacked(
            [
                scope(_total(own, volume))
                for own, volume in zip(_by_state(terms, len(x)), volumes, strict=True)
            ]
        )
    order, values = _in_groups(scope, {rate: definitions.get(rate, rate) for rate in rates}, states, x)  # type: ignore[arg-type]
    targets, coefficients, sources = zip(*sorted(terms, key=lambda term: term[0]), strict=True)
    shares = np.array(coefficients) * _pick(values, [order[rate] for rate in sources])
    totals = (
        jnp.zeros(len(x)).at[np.array(targets)].add(shares, indices_are_sorted=True, mode="promise_in_bounds")
    )
    return totals / stacked([scope(volume) for volume in volumes])


def _by_state(terms: Sequence[Term], count: int) -> list[dict[Formula, float]]:
    sums: list[dict[Formula, float]] = [defaultdict(float) for _ in range(count)]
    for state, coefficient, rate in terms:
        sums[state][rate] += coefficient
    return sums


def _total(coefficients: Mapping[Formula, float], volume: Formula) -> Formula:
    gains, losses = (
        [("multiply", abs(c), rate) for rate, c in coefficients.items() if c * sign > 0] for sign in (1, -1)
    )
    total = combine("add", gains or [0.0])
    if losses:
        total = ("subtract", total, combine("add", losses)) if gains else ("negative", combine("add", losses))
    return ("divide", total, volume)


def _in_groups(
    scope: Scope, rates: Mapping[Formula, Formula], states: Sequence[str], x: Array
) -> tuple[dict[Formula, int], Array]:
    """Evaluates the rates of one form together, so that the code grows with the forms and not with the rates.

    Returns where each rate stands, and the values.
    """
    groups: dict[Formula, dict[Formula, list[Any]]] = defaultdict(dict)
    for rate, formula in rates.items():
        leaves: list[Any] = []
        groups[_form(formula, leaves)][rate] = leaves
    large = {
        form: members
        for form, members in groups.items()
        if len(members) >= _SMALLEST_GROUP and not _switches(form)
    }
    places: dict[Any, int] = {name: number for number, name in enumerate(states)}
    others = {
        leaf: None
        for members in large.values()
        for row in members.values()
        for leaf in row
        if leaf not in places
    }
    operands = sorted(others, key=lambda leaf: isinstance(scope(leaf), float))
    places |= {leaf: len(x) + number for number, leaf in enumerate(operands)}
    pool = jnp.concatenate([x, stacked([scope(leaf) for leaf in operands])]) if operands else x
    order: list[Formula] = []
    pieces = []
    for form, members in large.items():
        columns = zip(*members.values(), strict=True)
        values = {f"#{i}": _pick(pool, [places[leaf] for leaf in column]) for i, column in enumerate(columns)}
        pieces.append(Scope({}, values.__getitem__)(form))
        order += members
    if single := [rate for form, members in groups.items() if form not in large for rate in members]:
        pieces.append(stacked([scope(rate) for rate in single]))
    return {rate: number for number, rate in enumerate(order + single)}, jnp.concatenate(pieces)


def _form(formula: Formula, leaves: list[Any]) -> Formula:
    """The formula with a slot for each leaf but the exponents that are numbers."""
    if not isinstance(formula, tuple):
        return template(formula, leaves, lambda _: True)
    if formula[0] == "power" and isinstance(formula[2], float):
        return ("power", _form(formula[1], leaves), formula[2])
    return (formula[0], *(_form(operand, leaves) for operand in formula[1:]))


def _switches(form: Formula) -> bool:
    """A comparison on pooled operands would seem to read the states even where it reads only the time."""
    return isinstance(form, tuple) and (form[0] in (*COMPARISONS, "where") or any(map(_switches, form[1:])))


def _pick(values: Array, places: Sequence[int]) -> Array:
    return values.at[np.array(places)].get(mode="promise_in_bounds", wrap_negative_indices=False)
