"""The measurements of an experiment, as one term of its objective.

They are sorted by the form of their formulas, and each form is evaluated on all its rows at once. Every form
has as many rows in each experiment as in the one that has the most, so that they share compiled code.
"""

import functools
import itertools
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from odesens.core.likelihood import NOISES, Block, Noise, Noisy
from odesens.core.objectives import Entries, lengthened
from odesens.estimation.petab.family import Family, staged, value_of
from odesens.estimation.petab.formulas import Formula
from odesens.estimation.petab.sbml import Network
from odesens.estimation.petab.tables import Series, Tables


class Form(NamedTuple):
    """Formulas with slots ("#@0", "#@1", ...) for their numbers and the parameters that only they read."""

    noise: str
    formula: Formula
    sigma: Formula
    slots: int


class Filled(NamedTuple):
    """A series with its form, and with a number, or "$" and a parameter's name, for each slot."""

    series: Series
    form: Form
    values: list[float | str]


def filled(series: Series, network: Network, tables: Tables, targets: set[str]) -> Filled:
    """`targets` are the names that conditions set."""
    leaves: list[Any] = []

    def varies(leaf: Any) -> bool:
        return isinstance(leaf, float) or (
            leaf in tables.parameters and leaf not in network.entities and leaf not in targets
        )

    def form(formula: Formula) -> Formula:
        if not isinstance(formula, tuple):
            if not varies(formula):
                return formula
            leaves.append(formula)
            return f"#@{len(leaves) - 1}"
        if formula[0] == "power" and isinstance(formula[2], float):
            return ("power", form(formula[1]), formula[2])
        return (formula[0], *map(form, formula[1:]))

    shape = Form(series.noise, form(series.formula), form(series.sigma), len(leaves))
    return Filled(series, shape, [value_of(leaf, tables) for leaf in leaves])


class _Rows(NamedTuple):
    """Each row's sample, or -1 for padding; and each of its slots' place in q, or -1 and a number."""

    samples: np.ndarray
    places: np.ndarray
    numbers: np.ndarray


class Outputs:
    """Makes the terms of a family's experiments, each of which has one of these lists of series."""

    def __init__(self, family: Family, members: Sequence[Sequence[Filled]]) -> None:
        self.family = family
        sizes: Counter[Form] = Counter()
        for member in members:
            own: Counter[Form] = Counter()
            for entry in member:
                own[entry.form] += len(entry.series.times)
            sizes |= own
        self.sizes = dict(sorted(sizes.items(), key=lambda item: item[0].noise))
        self.samples = max(len(_times(member)) for member in members)
        self.evaluate = jax.jit(functools.partial(_evaluate, family, tuple(self.sizes.items())))

    def term(
        self, member: Sequence[Filled], numbers: Any, parameters: Sequence[float | str]
    ) -> "Measurements":
        times, tables, data, listed = _times(member), [], [], []
        curves = {key: number for number, key in enumerate(dict.fromkeys(map(_curve, member)))}
        for form, size in self.sizes.items():
            rows = _Rows(np.full(size, -1), np.full((form.slots, size), -1), np.ones((form.slots, size)))
            values, labels, start = np.full(size, np.nan), [("", -1)] * size, 0
            for entry in (entry for entry in member if entry.form == form):
                own = slice(start, start := start + len(entry.series.times))
                rows.samples[own], values[own] = np.searchsorted(times, entry.series.times), entry.series.data
                labels[own] = [(entry.series.observable, curves[_curve(entry)])] * len(entry.series.times)
                for slot, value in enumerate(entry.values):
                    if isinstance(value, str):
                        rows.places[slot, own] = parameters.index(value)
                    else:
                        rows.numbers[slot, own] = value
            tables.append(rows)
            data.append(values)
            listed += labels
        names, numbered = zip(*listed, strict=True)
        rows = _Rows(
            *(np.concatenate([own.ravel() for own in column]) for column in zip(*tables, strict=True))
        )
        return Measurements(
            functools.partial(self.evaluate, numbers, rows),
            lengthened(times, self.samples),
            np.concatenate(data),
            tuple((NOISES[form.noise], size) for form, size in self.sizes.items()),
            Entries(times[rows.samples], np.array(names, dtype=object), np.array(numbered)),
            functools.partial(_on_grid, self.family, member, numbers, parameters),
            time_name="time",
        )


@dataclass(frozen=True, eq=False)
class Measurements(Noisy):
    """`data` is flat, and observe(times, states, q) gives the model and sigma for all of it."""

    sizes: tuple[tuple[Noise, int], ...]
    listing: Entries = field(repr=False)
    on_grid: Callable[[np.ndarray], "Measurements"] = field(repr=False)

    def __post_init__(self) -> None:
        """The reader has checked everything."""

    @property
    def noises(self) -> frozenset[Noise]:
        return frozenset(noise for noise, _ in self.sizes)

    def predict(self, states: Any, p: Any) -> Array:
        return jnp.asarray(self.observe(self.times, states, p)[0])

    def blocks(self, states: Any, p: Any) -> list[Block]:
        model, sigma = self.observe(self.times, states, p)
        blocks, start = [], 0
        for noise, group in itertools.groupby(self.sizes, key=lambda item: item[0]):
            own = slice(start, start := start + sum(size for _, size in group))
            blocks.append(Block.of(noise, self.data[own], model[own], sigma[own]))
        return blocks

    def entries(self, stem: str) -> Entries:
        return self.listing

    def at(self, times: np.ndarray) -> "Measurements":
        return self.on_grid(times)


def _times(member: Sequence[Filled]) -> np.ndarray:
    return np.unique(np.concatenate([entry.series.times for entry in member]))


def _curve(entry: Filled) -> tuple[str, Formula]:
    return entry.series.observable, entry.series.formula


def _on_grid(
    family: Family,
    member: Sequence[Filled],
    numbers: Any,
    parameters: Sequence[float | str],
    grid: np.ndarray,
) -> Measurements:
    one_each = {_curve(entry): entry for entry in member}.values()
    blank = [
        e._replace(series=e.series._replace(times=grid, data=np.full(len(grid), np.nan))) for e in one_each
    ]
    return Outputs(family, [blank]).term(blank, numbers, parameters)


def _evaluate(
    family: Family,
    sizes: Sequence[tuple[Form, int]],
    numbers: Array,
    rows: _Rows,
    times: Array,
    states: Array,
    q: Array,
) -> tuple[Array, Array]:
    """Padding reads harmless states of its own, so that no NaN of it can reach a derivative."""
    moments, slots = _pick(times, rows.samples, 1.0), _pick(q, rows.places, rows.numbers)
    column = functools.cache(
        lambda i: _pick(lax.index_in_dim(states, i, 1, False), rows.samples, 1 + 0.1 * i)
    )
    models, sigmas, start, used = [], [], 0, 0
    for form, size in sizes:
        own = functools.partial(lax.slice_in_dim, start_index=start, limit_index=start + size)
        values = {
            f"#@{i}": lax.slice_in_dim(slots, used + i * size, used + (i + 1) * size)
            for i in range(form.slots)
        }
        scope = family.scope(numbers, own(moments), lambda i, own=own: own(column(i)), q, **values)  # type: ignore[misc]
        models.append(jnp.broadcast_to(scope(staged(form.formula, "run")), (size,)))
        sigmas.append(jnp.broadcast_to(scope(staged(form.sigma, "run")), (size,)))
        start, used = start + size, used + form.slots * size
    return jnp.concatenate(models), jnp.concatenate(sigmas)


def _pick(values: Array, places: Any, otherwise: Any) -> Array:
    found = values.at[jnp.maximum(places, 0)].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return jnp.where(places >= 0, found, otherwise)
