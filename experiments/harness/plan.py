"""Which runs a comparison makes."""

import dataclasses
import itertools
import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from odesens.core.errors import InputError
from odesens.core.problem import Joint, Problem
from odesens.experiments.harness.libraries.contestants import LIBRARIES, Library
from odesens.integrators.protocol import Integrator
from odesens.integrators.registry import INTEGRATORS, resolve_integrator
from odesens.methods.differences import FiniteDifference, FiniteDifferenceAdjoint
from odesens.methods.registry import METHODS, resolve_method

QUANTITIES = ("gradient", "hvp", "hessian")
CONTROLS = ("derivative", "state")

_RTOLS, _QUICK_RTOLS = (1e-4, 1e-6, 1e-8, 1e-10), (1e-4, 1e-6, 1e-8)
_STEPS, _QUICK_STEPS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8), (1e-2, 1e-4, 1e-6)
# Left out unless asked for: checks, variants for special cases, and gradients that repeat another method's.
_RARE = {"unrolled", "binomial-adjoint", "backsolve", "quadrature-adjoint"}
_ON_REQUEST = {
    "gradient": {*_RARE, "discrete-hybrid", "hybrid", "dsoa"},
    "hvp": _RARE,
    "hessian": _RARE,
}
# Differences are also shown at their most accurate.
FROZEN_FD, CENTRAL_FD_ADJOINT = FiniteDifference(mesh="frozen"), FiniteDifferenceAdjoint(scheme="central")


class Run(NamedTuple):
    """One point of a series. A step of None is the method's own choice."""

    rtol: float
    step: float | None = None


class _Auto(NamedTuple):
    """Stands in a plan for the method that the library will choose."""

    name: str = "auto"
    family: str = "automatic"


@dataclass(frozen=True, eq=False)
class Series:
    """Runs that share compiled code: one line of a work-precision diagram. Cheap runs come first.

    The integrator stays a name if it was given as one, so that a timed call is the call that a user makes.
    """

    method: Any
    integrator: str | Integrator
    control: str
    runs: tuple[Run, ...]

    def method_for(self, run: Run) -> Any:
        if isinstance(self.method, _Auto):
            return self.method.name
        return self.method if run.step is None else dataclasses.replace(self.method, step=run.step)

    @cached_property
    def stepper(self) -> str:
        """The name of our integrator, which for another library only picks its counterpart."""
        return _label(resolve_integrator(self.integrator), INTEGRATORS)

    @cached_property
    def names(self) -> dict[str, str]:
        library = self.method if isinstance(self.method, Library) else None
        return {
            "method": _label(self.method, METHODS),
            "method_name": str(self.method.name),
            "family": self.method.family,
            "integrator": library.solver(resolve_integrator(self.integrator)) if library else self.stepper,
            "control": library.control if library else self.control,
            **{f"option_{name}": str(value) for name, value in _options(self.method).items()},
        }


def principals(quantity: str) -> tuple[str, str, str]:
    """The method that stands for the discrete, the continuous and the difference family."""
    if quantity == "gradient":
        return "discrete-adjoint", "adjoint", "fd"
    return "discrete-adjoint", "dsoa", "fd-adjoint"


def is_plain_ode(problem: Problem) -> bool:
    return all(one.kind == "ode" and one.mass is None for one in _experiments(problem))


def is_steady(problem: Problem) -> bool:
    return all(one.kind == "steady" for one in _experiments(problem))


def _experiments(problem: Problem) -> Sequence[Problem]:
    return problem.experiments if isinstance(problem, Joint) else [problem]


def make_plan(
    problem: Problem,
    quantity: str,
    *,
    methods: Any,
    integrators: Any,
    controls: Any,
    rtols: Any,
    steps: Any,
    quick: bool,
) -> list[Series]:
    """Every combination of what was asked for.

    Each series costs a compilation, so a choice left open is varied only for the principal methods.
    """
    if quantity not in QUANTITIES:
        raise InputError(f"unknown quantity {quantity!r}; choose from {', '.join(QUANTITIES)}")
    chosen = _methods(methods, quantity, quick)
    steppers = _listed("integrators", integrators, ["bdf"])
    _require_distinct("integrator", [resolve_integrator(one) for one in steppers], INTEGRATORS)
    modes = _listed("controls", controls, CONTROLS[:1])
    if unknown := [mode for mode in modes if mode not in CONTROLS]:
        raise InputError(f"unknown control {unknown[0]!r}; choose from {', '.join(CONTROLS)}")
    tolerances = _fractions("rtols", _listed("rtols", rtols, _QUICK_RTOLS if quick else _RTOLS))
    if steps is None or not isinstance(steps, Sequence) or len(steps):
        steps = _fractions("steps", _listed("steps", steps, _QUICK_STEPS if quick else _STEPS))

    def series(method: Any, integrator: Any, control: str) -> Series:
        runs = [Run(rtol) for rtol in tolerances]
        if method.family == "difference" and hasattr(method, "step") and method.step is None:
            runs += itertools.starmap(Run, itertools.product(tolerances, steps))
        return Series(method, integrator, control, tuple(runs))

    plan = [
        series(method, integrator, control)
        for integrator, control, method in itertools.product(steppers, dict.fromkeys(modes), chosen)
        if method.family != "difference" or control == modes[0]
    ]
    # Two integrators or controls may mean the same to another library.
    plan = list({tuple(one.names.values()): one for one in plan}.values())
    if methods is None and not quick and not is_steady(problem):
        sharper = [method for method in (FROZEN_FD, CENTRAL_FD_ADJOINT) if quantity in method.quantities]
        plan += [series(method, steppers[0], modes[0]) for method in sharper]
        leading = [METHODS[name] for name in principals(quantity)]
        if controls is None:
            plan += [series(method, steppers[0], "state") for method in leading[:2]]
        if integrators is None and is_plain_ode(problem):
            plan += [series(method, "dopri5", modes[0]) for method in leading]
    return plan


def with_method(plan: list[Series], name: str | None) -> list[Series]:
    """The plan with this method too, set up like its first one, unless it is there already."""
    if name is None or any(series.names["method"] == name for series in plan):
        return plan
    like_first = [series for series in plan if series.method is plan[0].method]
    return [*plan, *(dataclasses.replace(series, method=METHODS[name]) for series in like_first)]


def _options(thing: Any) -> dict[str, Any]:
    """The fields of a method or an integrator that are words or numbers."""
    fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
    values = {field.name: getattr(thing, field.name) for field in fields if field.name != "name"}
    return {name: value for name, value in values.items() if isinstance(value, str | numbers.Real)}


def _label(thing: Any, registry: Mapping[str, Any]) -> str:
    """The name of a method or an integrator, with its options where they are not the usual ones."""
    name, options = str(thing.name), []
    for option, own in _options(thing).items():
        registered = type(registry.get(name)) is type(thing)
        usual = getattr(registry[name], option) if registered else thing.__dataclass_fields__[option].default
        if repr(own) != repr(usual):
            options.append(f"{option}={own}")
    return f"{name}({', '.join(options)})" if options else name


def _methods(methods: Any, quantity: str, quick: bool) -> list[Any]:
    able = {name: method for name, method in METHODS.items() if quantity in method.quantities}
    asked = _listed("methods", methods, ["default"])
    if asked == ["all"]:
        return [*able.values(), _Auto()]
    if methods is None:
        own = [name for name, method in able.items() if not type(method).__module__.startswith("odesens.")]
        usual = principals(quantity) if quick else [n for n in able if n not in _ON_REQUEST[quantity]]
        return [able[name] for name in dict.fromkeys([*usual, *own])]
    chosen = list(map(_resolved, asked))
    _require_distinct("method", chosen, METHODS)
    return chosen


def _resolved(method: Any) -> Any:
    if isinstance(method, str) and method not in METHODS and method in ("auto", *LIBRARIES):
        return LIBRARIES.get(method, _Auto())
    return method if isinstance(method, Library) else resolve_method(method)


def _require_distinct(kind: str, things: list[Any], registry: Mapping[str, Any]) -> None:
    labels = [_label(thing, registry) for thing in things]
    if repeated := [name for name in labels if labels.count(name) > 1]:
        raise InputError(f"the {kind} {repeated[0]!r} is listed twice; each needs a name of its own")


def _listed(name: str, given: Any, default: Iterable[Any]) -> list[Any]:
    if given is None:
        return list(default)
    several = isinstance(given, Iterable) and not isinstance(given, str) and getattr(given, "ndim", 1) > 0
    if not (items := list(given) if several else [given]):
        raise InputError(f"{name} is empty")
    return items


def _fractions(name: str, items: list[Any]) -> list[float]:
    """Numbers between 0 and 1, largest first."""
    for item in items:
        number = item.item() if getattr(item, "ndim", None) == 0 else item
        if not (isinstance(number, numbers.Real) and 0 < float(number) < 1):
            raise InputError(f"{name} must be numbers between 0 and 1, not {item!r}")
    return sorted(set(map(float, items)), reverse=True)
