"""An SBML model as formulas. A feature that is not supported is refused by name.

A species stands for its concentration, or for its amount if it has only substance units, as in SBML's math.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import libsbml

from odesens.core.errors import InputError
from odesens.estimation.petab.formulas import TIME, Formula, inputs_of, substitute
from odesens.estimation.petab.parsing import parse_math

_DRAWING_PACKAGES = ("layout", "render", "groups", "l3v2extendedmath")


class Flow(NamedTuple):
    """A share of the rate of change of `target`, before that is divided by its volume."""

    target: str
    coefficient: float
    rate: Formula


class Trigger(NamedTuple):
    """An event: `assignments` are made together when `condition` turns true."""

    name: str
    condition: Formula
    assignments: dict[str, Formula]
    at_start: bool
    """Whether it fires if its condition holds at the start."""


@dataclass
class Network:
    """`rules` hold at all times, and include each reaction's rate. `initial` lacks what has no value."""

    entities: set[str] = field(default_factory=set)
    species: set[str] = field(default_factory=set)
    initial: dict[str, Formula] = field(default_factory=dict)
    rules: dict[str, Formula] = field(default_factory=dict)
    flows: list[Flow] = field(default_factory=list)
    volumes: dict[str, str] = field(default_factory=dict)
    """The compartment of each concentration that reactions change."""
    events: list[Trigger] = field(default_factory=list)

    @property
    def variables(self) -> list[str]:
        """What the model itself changes over time, other than by a rule."""
        assigned = (target for event in self.events for target in event.assignments)
        return list(dict.fromkeys([*(flow.target for flow in self.flows), *assigned]))


def read_sbml(path: Path) -> Network:
    try:
        document = libsbml.readSBMLFromString(path.read_text(encoding="utf-8-sig"))
    except (OSError, UnicodeDecodeError) as error:
        raise InputError(f"{path.name} cannot be read: {error}") from None
    for fault in map(document.getError, range(document.getNumErrors())):
        if fault.getSeverity() >= libsbml.LIBSBML_SEV_FATAL or fault.isXML() or document.getModel() is None:
            raise InputError(f"{path.name}, line {fault.getLine()}: {fault.getShortMessage()}")
    try:
        _refuse_unsupported(document)
        return _Reader(document.getModel()).read()
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None


def _refuse_unsupported(document: Any) -> None:
    model = document.getModel()
    if model is None:
        raise InputError("there is no model in it")
    packages = [document.getPlugin(i).getPackageName() for i in range(document.getNumPlugins())]
    packages += [document.getUnknownPackagePrefix(i) for i in range(document.getNumUnknownPackages())]
    reactions, events = model.getListOfReactions(), model.getListOfEvents()
    found = {
        **{f"the package {name!r}": name not in _DRAWING_PACKAGES for name in packages},
        "Level 1": document.getLevel() < 2,
        "an algebraic rule": any(rule.isAlgebraic() for rule in model.getListOfRules()),
        "a constraint": model.getNumConstraints() > 0,
        **{f"the fast reaction {r.getId()!r}": r.isSetFast() and r.getFast() for r in reactions},
        **{f"the delay of the event {e.getId()!r}": True for e in events if e.isSetDelay()},
        **{f"the priority of the event {e.getId()!r}": True for e in events if e.isSetPriority()},
    }
    if features := [name for name, present in found.items() if present]:
        raise InputError(f"this SBML is not supported: {', '.join(features[:8])}")


class _Reader:
    def __init__(self, model: Any) -> None:
        self.model, self.network = model, Network()
        self.functions = {
            definition.getId(): definition for definition in model.getListOfFunctionDefinitions()
        }
        self.concentrations = {
            species.getId(): species.getCompartment()
            for species in model.getListOfSpecies()
            if not species.getHasOnlySubstanceUnits() and not self._is_point(species.getCompartment())
        }

    def read(self) -> Network:
        network = self.network
        rates: dict[str, Formula] = {}
        self._read_values()
        for assignment in self.model.getListOfInitialAssignments():
            name = assignment.getSymbol()
            network.initial[name] = self._math(assignment, f"the initial assignment of {name}")
        for rule in self.model.getListOfRules():
            name = rule.getVariable()
            (rates if rule.isRate() else network.rules)[name] = self._math(rule, f"the rule for {name}")
        for reaction in self.model.getListOfReactions():
            self._read_reaction(reaction, rates)
        network.flows += [Flow(name, 1.0, rate) for name, rate in rates.items()]
        for name, compartment in self.concentrations.items():
            if compartment in rates and name not in rates and name not in network.rules:
                network.volumes[name] = compartment
                network.flows.append(Flow(name, -1.0, ("multiply", name, rates[compartment])))
        network.events = [
            self._read_event(e, number) for number, e in enumerate(self.model.getListOfEvents(), 1)
        ]
        changing = {TIME, *network.variables}
        for compartment in set(self.concentrations.values()) & network.rules.keys():
            if changing.intersection(inputs_of([compartment], network.rules)):
                raise InputError(
                    f"this SBML is not supported: the size of {compartment!r} changes by an assignment rule"
                )
        return network

    def _math(self, element: Any, place: str) -> Formula:
        return parse_math(element, self.functions, place)

    def _is_point(self, name: str) -> bool:
        if (compartment := self.model.getCompartment(name)) is None:
            raise InputError(f"there is no compartment {name!r}")
        return bool(compartment.getSpatialDimensionsAsDouble() == 0)

    def _read_values(self) -> None:
        network, model = self.network, self.model
        for compartment in model.getListOfCompartments():
            network.entities.add(compartment.getId())
            if compartment.isSetSize():
                network.initial[compartment.getId()] = compartment.getSize()
        for parameter in model.getListOfParameters():
            network.entities.add(parameter.getId())
            if parameter.isSetValue():
                network.initial[parameter.getId()] = parameter.getValue()
        for species in model.getListOfSpecies():
            name, volume = species.getId(), species.getCompartment()
            network.entities.add(name)
            network.species.add(name)
            if species.isSetInitialAmount():
                amount = species.getInitialAmount()
                network.initial[name] = ("divide", amount, volume) if name in self.concentrations else amount
            elif species.isSetInitialConcentration():
                level = species.getInitialConcentration()
                network.initial[name] = level if name in self.concentrations else ("multiply", level, volume)

    def _read_reaction(self, reaction: Any, rates: dict[str, Formula]) -> None:
        network, law = self.network, reaction.getKineticLaw()
        name = reaction.getId() or f"@reaction{len(network.rules)}"
        rate = self._math(law, f"the kinetic law of {name}")
        local = [law.getParameter(i) for i in range(law.getNumParameters())]
        if unset := [parameter.getId() for parameter in local if not parameter.isSetValue()]:
            raise InputError(f"the local parameter {unset[0]!r} of {name} has no value")
        network.rules[name] = substitute(
            rate, {parameter.getId(): parameter.getValue() for parameter in local}
        )
        network.entities.add(name)
        for sign, references in ((-1.0, reaction.getListOfReactants()), (1.0, reaction.getListOfProducts())):
            for reference in references:
                target, factor = reference.getSpecies(), self._stoichiometry(reference, name)
                if (species := self.model.getSpecies(target)) is None:
                    raise InputError(f"the reaction {name} names {target!r}, which is not a species")
                if species.getBoundaryCondition() or species.getConstant():
                    continue
                if target in rates or target in network.rules:
                    raise InputError(f"{target} is changed both by a rule and by the reaction {name}")
                if conversion := species.getConversionFactor() or self.model.getConversionFactor():
                    factor = ("multiply", factor, conversion)
                if target in self.concentrations:
                    network.volumes[target] = self.concentrations[target]
                if isinstance(factor, float):
                    network.flows.append(Flow(target, sign * factor, name))
                else:
                    network.flows.append(Flow(target, sign, ("multiply", factor, name)))

    def _stoichiometry(self, reference: Any, reaction: str) -> Formula:
        if reference.isSetStoichiometryMath():
            return self._math(reference.getStoichiometryMath(), f"a stoichiometry of {reaction}")
        number = float(reference.getStoichiometry())
        if reference.isSetId() and self.model.getLevel() > 2:
            self.network.entities.add(reference.getId())
            if reference.isSetStoichiometry():
                self.network.initial.setdefault(reference.getId(), number)
            return str(reference.getId())
        return number if reference.isSetStoichiometry() else 1.0

    def _read_event(self, event: Any, number: int) -> Trigger:
        name = f"the event {event.getId() or number}"
        assignments = {
            assignment.getVariable(): self._math(assignment, f"an assignment of {name}")
            for assignment in event.getListOfEventAssignments()
        }
        for species, compartment in self.concentrations.items():
            if compartment in assignments and species not in self.network.rules:  # Its amount stays.
                amount = ("multiply", assignments.get(species, species), compartment)
                assignments[species] = ("divide", amount, assignments[compartment])
        condition = self._math(event.getTrigger(), f"the trigger of {name}")
        return Trigger(name, condition, assignments, not event.getTrigger().getInitialValue())
