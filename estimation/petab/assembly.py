"""From the tables and the network to one joint problem."""

import functools
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from odesens.core.errors import InputError
from odesens.core.events import TimedEvent
from odesens.core.problem import Equilibrium, Joint, Problem, Wiring
from odesens.estimation.petab.events import NEVER, breakpoints, model_events
from odesens.estimation.petab.family import Family, shape_of
from odesens.estimation.petab.formulas import Formula, map_leaves, names_in
from odesens.estimation.petab.measurements import Filled, Measurements, Outputs, filled
from odesens.estimation.petab.priors import prior_problem
from odesens.estimation.petab.sbml import Network
from odesens.estimation.petab.tables import Experiment, Period, Tables


class _Part(NamedTuple):
    """A problem, and for each entry of its p a number, or "$" and an estimated parameter's name."""

    problem: Problem
    parameters: Sequence[float | str]


def assemble(network: Network, tables: Tables, priors: bool) -> Joint:
    estimated = {name: parameter for name, parameter in tables.parameters.items() if parameter.estimated}
    experiments = _with_defaults(network, tables)
    _check_names(network, tables, experiments)
    shapes = defaultdict(list)
    for experiment in experiments:
        shape, values = shape_of(experiment, tables)
        shapes[shape].append((experiment, values))
    found = dict(
        part for shape, members in shapes.items() for part in _parts(network, tables, shape, members)
    )
    parts = {experiment.name: found[experiment.name] for experiment in experiments}
    if priors and (prior := prior_problem(list(estimated.values()), tables.version)):
        parts["(priors)"] = _Part(prior[0], [f"${name}" for name, p in estimated.items() if p in prior[1]])
    places: dict[Any, int] = {f"${name}": number for number, name in enumerate(estimated)}
    reads = [
        np.array([places.setdefault(v, len(places)) for v in part.parameters]) for part in parts.values()
    ]
    bases = np.array([parameter.base for parameter in estimated.values()])
    names = tuple(parameter.name for parameter in estimated.values())
    wiring = Wiring(tuple(reads), bases, np.array(list(places)[len(estimated) :], dtype=float), names)
    return Joint.of([part.problem for part in parts.values()], list(parts), wiring)


def _with_defaults(network: Network, tables: Tables) -> list[Experiment]:
    """Has each first period set what any sets, to the model's own number, so that more have one shape."""
    targets = {target for experiment in tables.experiments for target in experiment.periods[0].changes}
    plain = {name: network.initial.get(name) for name in targets - tables.parameters.keys()}
    defaults: dict[str, Formula] = {name: value for name, value in plain.items() if isinstance(value, float)}
    return [
        e._replace(periods=[Period(e.periods[0].time, defaults | e.periods[0].changes), *e.periods[1:]])
        for e in tables.experiments
    ]


def _targets(experiments: Sequence[Experiment]) -> set[str]:
    return {
        target for experiment in experiments for period in experiment.periods for target in period.changes
    }


def _check_names(network: Network, tables: Tables, experiments: Sequence[Experiment]) -> None:
    """A misspelt target or parameter would otherwise change nothing, in silence."""
    formulas = [f for experiment in experiments for s in experiment.series for f in (s.formula, s.sigma)]
    read = {name for formula in formulas for name in names_in(formula)}
    if unknown := _targets(experiments) - network.entities - read:
        raise InputError(
            f"a condition sets {min(unknown)!r}, which is in neither the model nor an observable"
        )
    changes = (f for e in experiments for period in e.periods for f in period.changes.values())
    known = {*network.entities, *read, *(name for formula in changes for name in names_in(formula))}
    unlisted = {name.casefold(): name for name in known - tables.parameters.keys()}
    for name in sorted(tables.parameters.keys() - known):
        if meant := unlisted.get(name.casefold()):
            warnings.warn(f"nothing reads the parameter {name!r}; did you mean {meant!r}?", stacklevel=2)


def _parts(
    network: Network, tables: Tables, shape: Any, members: Sequence[tuple[Experiment, list[Any]]]
) -> Iterator[tuple[str, _Part]]:
    experiments = [experiment for experiment, _ in members]
    targets = _targets(experiments)
    series = [[filled(s, network, tables, targets) for s in experiment.series] for experiment in experiments]
    forms = dict.fromkeys(entry.form for own in series for entry in own)
    read = [
        map_leaves(lambda a: 0.0 if str(a)[0] == "#" else a, f)
        for form in forms
        for f in (form.formula, form.sigma)
    ]
    family = Family(network, tables, shape, [values for _, values in members], read)
    outputs = Outputs(family, series)
    parameters = [_parameters(family.parameters(number), own) for number, own in enumerate(series)]
    width = max(1, *map(len, parameters))
    for number, (experiment, own) in enumerate(zip(experiments, parameters, strict=True)):
        numbers = jax.device_put(family.numbers(number))  # A NumPy array's entries would be compiled in.
        term = outputs.term(series[number], numbers, own)
        yield (
            experiment.name,
            _Part(_problem(family, experiment, numbers, term), own + [1.0] * (width - len(own))),
        )


def _parameters(dynamic: list[float | str], series: Sequence[Filled]) -> list[float | str]:
    measured = (value for entry in series for value in entry.values if isinstance(value, str))
    return dynamic + [name for name in dict.fromkeys(measured) if name not in dynamic]


def _problem(family: Family, experiment: Experiment, numbers: Any, term: Measurements) -> Problem:
    start, *later = (period.time for period in experiment.periods[family.rests :])
    if term.times.min() < start:
        raise InputError(f"experiment {experiment.name}: a measurement is earlier than its start, {start:g}")
    x0: Any = functools.partial(family.start, numbers)
    events = [
        TimedEvent(np.array([time]), functools.partial(family.assign, changes, "run", numbers))
        for time, changes in zip(later, family.later, strict=True)
    ] + model_events(family, "run", numbers, start)
    if family.rests:
        x0 = Equilibrium(
            functools.partial(family.rhs["rest"], numbers), x0, model_events(family, "rest", numbers, start)
        )
    if family.restart:
        events.insert(
            0,
            TimedEvent(np.array([start]), functools.partial(family.assign, family.restart, "rest", numbers)),
        )
    cuts = breakpoints(family, numbers, start)
    times = [term.times]
    if np.isinf(term.times).any():  # The search for the state at rest begins after all that happens on time.
        times += [event.times for event in events if isinstance(event, TimedEvent)] + [
            [] if cuts is None else cuts
        ]
        if any(map(callable, times)):
            raise InputError(
                "an event at an estimated time is not supported with measurements at infinite time"
            )
    end = max([start, *(time for group in times for time in group if time < NEVER)])
    rhs = functools.partial(family.rhs["run"], numbers)
    return Problem(rhs, x0, (start, end), term, events=events, breakpoints=cuts)
