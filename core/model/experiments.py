"""A joint problem as separate ones, each in the parameters that it reads, and the chain rule back to p."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from odesens.core.arrays import namespace
from odesens.core.errors import InputError, SolveError
from odesens.core.events import TimedEvent
from odesens.core.model.blueprint import Blueprint
from odesens.core.model.reads import Reads
from odesens.core.names import require_names
from odesens.core.objectives import AtTimes, Objective, Sum
from odesens.core.parameters import Fixed, Free, Held, Layout, describe, join
from odesens.core.problem import Joint, Problem, Wiring


@dataclass(frozen=True)
class Split:
    """The experiments, and their `wiring` to the flat p. If `rewritten`, they take p's integers too."""

    problems: tuple[Problem, ...]
    wiring: Wiring
    rewritten: bool

    def natural(self, flat: Any) -> Any:
        """p on the linear scale."""
        xp, bases = namespace(flat), self.wiring.bases
        return xp.where(bases > 0, xp.exp(bases * flat), flat) if bases.any() else flat

    def slopes(self, flat: Any) -> Any:
        """The derivative of `natural`. Times the bases, it is the second derivative."""
        bases = self.wiring.bases
        return namespace(flat).where(bases > 0, bases * self.natural(flat), 1.0)

    def points(self, flat: Any, held: Sequence[Any]) -> list[Any]:
        """Each experiment's own p."""
        values = namespace(flat).concatenate([self.natural(flat), self.wiring.fixed])
        return [self.like_p(values[reads], tuple(held)) for reads in self.wiring.reads]

    def directions(self, rows: Any) -> list[Any]:
        """Each experiment's share of rows of directions, which are on the linear scale."""
        xp = namespace(rows)
        padded = xp.concatenate([rows, xp.zeros((len(rows), len(self.wiring.fixed)))], axis=1)
        return [padded[:, reads] for reads in self.wiring.reads]

    def like_p(self, own: Any, held: tuple[Any, ...]) -> Any:
        return (own, held) if self.rewritten else own

    def add(self, shares: Mapping[int, Any], order: int = 1) -> Any:
        """The sum of some experiments' derivatives, on the last `order` axes, as those in the linear p."""
        size, xp, first = len(self.wiring.bases), namespace(shares), next(iter(shares.values()))
        total = xp.zeros((*first.shape[: first.ndim - order], *[size + len(self.wiring.fixed)] * order))
        for number, share in shares.items():
            where: Any = (..., *np.ix_(*[self.wiring.reads[number]] * order))
            if xp is np:
                np.add.at(total, where, share)
            else:
                total = total.at[where].add(share)
        return total[(..., *[slice(size)] * order)]


def split_joint(joint: Joint, layout: Layout) -> Split:
    """The experiments of a joint problem, for this layout of p. The problem keeps them."""
    known: Split | None = joint._traces.get(layout)
    return known or joint._traces.setdefault(layout, _split(joint, layout))


def parts(problem: Problem, p: Any) -> list[tuple[Problem, Any]]:
    """The problems that are solved for this one, each with its own p."""
    if not isinstance(problem, Joint):
        return [(problem, p)]
    layout, free, held = describe(p)
    split = split_joint(problem, layout)
    return list(zip(split.problems, split.points(join(free), held), strict=True))


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Puts an experiment's name to the errors that it raises."""
    try:
        yield
    except (InputError, SolveError) as error:
        raise type(error)(f"experiment {name}: {error}") from error


def _split(joint: Joint, layout: Layout) -> Split:
    if joint.wiring is not None:
        return Split(tuple(joint.experiments), _rewired(joint.wiring, layout), rewritten=False)
    held = tuple(np.zeros(*slot) for slot in layout.slots if isinstance(slot, Held))
    widest = describe((np.zeros(max(layout.size, 1)), held))[0]
    problems, numbers = [], []
    for name, experiment in zip(joint.names, _of_equal_lengths(joint.experiments), strict=True):
        reads = Reads(layout)
        with naming(name):
            problems.append(reads.rewrite(experiment))
            Blueprint(problems[-1], widest)  # Tracing it fills `reads`.
        numbers.append(np.array([*reads.order] or [layout.size]))
    return Split(tuple(problems), Wiring(tuple(numbers), np.zeros(layout.size), np.ones(1)), rewritten=True)


def _rewired(wiring: Wiring, layout: Layout) -> Wiring:
    """The wiring for a p whose entries may have names, and so an order of their own."""
    size = len(wiring.bases)
    paths = [path for path, _ in jax.tree.leaves_with_path(layout.tree.unflatten(range(len(layout.slots))))]
    keys: list[Any] = [getattr(path[-1], "key", getattr(path[-1], "name", None)) for path in paths if path]
    if not any(isinstance(key, str) for key in keys) or layout.slots == (Free((size,)),):
        if layout.size != size:
            raise InputError(f"p must have {size} entries; got {layout.size}")
        return wiring
    require_names(keys, wiring.names, "p")
    free, whole = [], {}  # As in any p, an integer is not differentiated.
    for key, slot in zip(keys, layout.slots, strict=True):
        if isinstance(slot, Free) and math.prod(slot.shape) == 1:
            free.append(wiring.names.index(key))
        elif isinstance(slot, Fixed) and isinstance(slot.value, int):
            base = wiring.bases[place := wiring.names.index(key)]
            whole[place] = np.exp(base * slot.value) if base else slot.value
        else:
            raise InputError(f"p[{key!r}] must be one floating-point number")
    places = np.argsort([*free, *whole, *range(size, size + len(wiring.fixed))])
    fixed, names = np.array([*whole.values(), *wiring.fixed], float), tuple(wiring.names[i] for i in free)
    return Wiring(tuple(places[reads] for reads in wiring.reads), wiring.bases[free], fixed, names)


def _of_equal_lengths(experiments: Sequence[Problem]) -> list[Problem]:
    """Pads the samples, breakpoints and timed events of those that look alike, to the same shapes."""
    alike = defaultdict(list)
    for experiment in experiments:
        alike[_likeness(experiment)].append(experiment)
    return [_padded(experiment, alike[_likeness(experiment)]) for experiment in experiments]


def _likeness(problem: Problem) -> Any:
    rhs = getattr(problem.rhs, "func", problem.rhs)
    return getattr(rhs, "__code__", type(rhs)), *map(type, (*problem.terms, *problem.events))


def _padded(problem: Problem, alike: Sequence[Problem]) -> Problem:
    def term(own: Objective, others: Sequence[Any]) -> Objective:
        lengths = {len(other.times) for other in others if isinstance(other, AtTimes)}
        return own.padded(max(lengths)) if isinstance(own, AtTimes) and len(lengths) > 1 else own

    def times(own: Any, others: Sequence[Any]) -> Any:
        """Times past the span's end are ignored."""
        if not isinstance(own, np.ndarray):
            return own
        longest = max(len(other) for other in others if isinstance(other, np.ndarray))
        return np.pad(own, (0, longest - len(own)), constant_values=np.finfo(float).max)

    def event(own: Any, others: Sequence[Any]) -> Any:
        timed = isinstance(own, TimedEvent)
        return TimedEvent(times(own.times, [other.times for other in others]), own.jump) if timed else own

    terms = tuple(term(own, [other.terms[i] for other in alike]) for i, own in enumerate(problem.terms))
    return dataclasses.replace(
        problem,
        objective=Sum(terms) if terms else None,
        breakpoints=times(problem.breakpoints, [other.breakpoints for other in alike]),
        events=[event(own, [other.events[i] for other in alike]) for i, own in enumerate(problem.events)],
    )
