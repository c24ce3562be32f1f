"""A differential equation and a functional of its solution, as the user writes them."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from odesens.core.arrays import is_traced, real_array
from odesens.core.errors import InputError
from odesens.core.events import Event, TimedEvent
from odesens.core.objectives import AtTimes, Objective, Sum, Terminal, require_function
from odesens.core.parameters import as_tree
from odesens.core.timeline import check_inside


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """As a problem's `x0`: the state in which M x' = rhs(t, x, p) comes to rest, from this `x0`.

    Meanwhile t stands still at the start of the problem's span. `events` fire on the way.
    """

    rhs: Callable[..., Any]
    x0: Any
    events: Sequence[Event] = ()

    def __post_init__(self) -> None:
        require_function(self.rhs, "an Equilibrium's rhs")
        if isinstance(self.x0, Equilibrium):
            raise InputError("an Equilibrium cannot start from another")
        if not callable(self.x0):
            object.__setattr__(self, "x0", _CHECKS["x0"](self.x0))
        object.__setattr__(self, "events", _events(self.events))
        if not all(isinstance(event, Event) and not event.terminal for event in self.events):
            raise InputError("time stands still in an Equilibrium, so its events cannot be timed or terminal")


@dataclass(frozen=True, eq=False)
class Problem:
    """M x' = rhs(t, x, p) on `t_span`, from `x0`, with a functional of the solution.

    Attributes:
        x0: The initial state, an array or a PyTree, a function of p giving it, or an `Equilibrium`.
        t_span: The first and last time, or a function of p giving them.
        objective: The functional; `solve` and `sensitivities` need none.
        breakpoints: Times at which `rhs` jumps or kinks, or a function of p giving them.
        mass: The constant M, or its diagonal. If it is singular, the algebraic entries of `x0` are guesses.
        events: The `Event`s and `TimedEvent`s.
        sparsity: The entries of the Jacobian in x that may be non-zero, if they are not to be detected.
        switches: "find" locates the comparisons in `rhs` and integrands; "ignore" takes them as smooth.
        kind: Set by `Problem.implicit`, `Problem.steady` and `Problem.joint`.
    """

    rhs: Callable[..., Any]
    x0: Any
    t_span: Any
    objective: Objective | None = None
    _: KW_ONLY
    breakpoints: Any = None
    mass: Any = None
    events: Sequence[Event | TimedEvent] = ()
    sparsity: Any = None
    switches: Literal["find", "ignore"] = "find"
    kind: Literal["ode", "implicit", "steady", "joint"] = "ode"

    def __post_init__(self) -> None:
        require_function(self.rhs, "residual" if self.kind == "implicit" else "rhs")
        if self.objective is not None and not isinstance(self.objective, Objective):
            raise InputError(
                "objective must be a Terminal, Integral, Sampled, LeastSquares or Likelihood, or a sum; "
                f"got {type(self.objective).__name__}"
            )
        if self.switches not in ("find", "ignore"):
            raise InputError(f"switches must be 'find' or 'ignore'; got {self.switches!r}")
        for name, check in _CHECKS.items():
            value = getattr(self, name)
            if not ((callable(value) and name in ("x0", "t_span", "breakpoints")) or _rests(name, value)):
                object.__setattr__(self, name, check(value))
        if self.kind == "steady" and not all(isinstance(term, Terminal) for term in self.terms):
            raise InputError("a steady state has no time span, so its objective must be Terminal")
        if self.kind == "steady" and isinstance(self.x0, Equilibrium):
            raise InputError("a steady state cannot start from an Equilibrium; use a sample at infinite time")
        if not callable(self.t_span):
            for term in self.sampled:
                check_inside(term.times, self.t_span)

    @classmethod
    def implicit(
        cls,
        residual: Callable[..., Any],
        x0: Any,
        t_span: Any,
        objective: Objective | None = None,
        *,
        breakpoints: Any = None,
        events: Sequence[Event | TimedEvent] = (),
        switches: Literal["find", "ignore"] = "find",
    ) -> "Problem":
        """residual(t, x, xdot, p) = 0. Entries of `x0` whose derivative does not appear are guesses."""
        return cls(
            residual,
            x0,
            t_span,
            objective,
            breakpoints=breakpoints,
            events=events,
            switches=switches,
            kind="implicit",
        )

    @classmethod
    def steady(
        cls, rhs: Callable[..., Any], x0: Any, objective: Objective | None = None, *, sparsity: Any = None
    ) -> "Problem":
        """rhs(t, x, p) = 0 at t = 0, from the guess `x0`, with a `Terminal` objective."""
        return cls(rhs, x0, (0.0, 0.0), objective, sparsity=sparsity, kind="steady")

    @staticmethod
    def joint(experiments: "Sequence[Problem] | Mapping[str, Problem]") -> "Joint":
        """Experiments that share p, and whose objectives add up. They are named by their keys or numbers."""
        if not isinstance(experiments, Sequence | Mapping) or not experiments:
            raise InputError("Problem.joint takes a list or a dict of Problems, which must not be empty")
        named = experiments.items() if isinstance(experiments, Mapping) else enumerate(experiments)
        names: list[str] = []
        problems: list[Problem] = []
        for name, problem in named:
            if not isinstance(problem, Problem):
                raise InputError(f"experiment {name} must be a Problem; got {type(problem).__name__}")
            if isinstance(problem, Joint) and problem.wiring is not None:
                raise InputError(
                    f"experiment {name} was read from PEtab; add the others to its tables instead"
                )
            names += (
                [f"{name}/{inner}" for inner in problem.names] if isinstance(problem, Joint) else [str(name)]
            )
            problems += problem.experiments if isinstance(problem, Joint) else [problem]
        return Joint.of(problems, names)

    @functools.cached_property
    def _traces(self) -> dict[Any, Any]:
        """The problem as traced for each layout of p. It is read once, and a copy is read anew."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_traces"}

    @property
    def terms(self) -> tuple[Objective, ...]:
        """The terms of the objective."""
        return () if self.objective is None else self.objective.terms

    @property
    def sampled(self) -> tuple[AtTimes, ...]:
        """The terms that have sample times."""
        return tuple(term for term in self.terms if isinstance(term, AtTimes))


class Wiring(NamedTuple):
    """How experiments get their own parameters: as the entries `reads` of p, with `fixed` behind it.

    Before that, an entry whose base b is not 0 becomes exp(b p).
    """

    reads: tuple[np.ndarray, ...]
    bases: np.ndarray
    fixed: np.ndarray
    names: tuple[str, ...] = ()
    """Those of the entries of p, if they have any."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Joint(Problem):
    """The sum of `experiments`, which take p itself unless there is a `wiring`. It has no equations."""

    experiments: tuple[Problem, ...]
    names: tuple[str, ...]
    wiring: Wiring | None = None

    @classmethod
    def of(
        cls, experiments: Sequence[Problem], names: Sequence[str], wiring: Wiring | None = None
    ) -> "Joint":
        terms, first = tuple(term for problem in experiments for term in problem.terms), experiments[0]
        objective = Sum(terms) if terms else None
        return cls(
            first.rhs,
            None,
            None,
            objective,
            kind="joint",
            experiments=tuple(experiments),
            names=tuple(names),
            wiring=wiring,
        )

    def __post_init__(self) -> None:
        """The experiments have been checked."""

    def __repr__(self) -> str:
        listed = ", ".join(self.names[:8]) + ", ..." * (len(self.names) > 8)
        return f"Problem.joint({len(self.names)} experiments: {listed})"


def _rests(name: str, value: Any) -> bool:
    return name == "x0" and isinstance(value, Equilibrium)


def _finite(value: Any, name: str) -> Any:
    array = real_array(value, name)
    if not is_traced(array) and not np.isfinite(array).all():
        raise InputError(f"{name} must be finite")
    return array


def _span(value: Any) -> Any:
    span = _finite(value, "t_span")
    if span.shape != (2,):
        raise InputError(
            f"t_span must be two times, the first and the last; got shape {span.shape}. The order is "
            "Problem(rhs, x0, t_span), where SciPy's solve_ivp has t_span before y0"
        )
    return span


def _breakpoints(value: Any) -> Any:
    if value is None:
        return None
    times = real_array(value, "breakpoints")
    if times.ndim > 1 or (not is_traced(times) and np.isnan(times).any()):
        raise InputError("breakpoints must be a one-dimensional array of times, with no NaN")
    return times.reshape(-1)


def _mass(value: Any) -> Any:
    if callable(value) or is_traced(value):
        raise InputError("mass must be a constant array; for one that varies, use Problem.implicit")
    if hasattr(value, "toarray"):
        diagonal = value.diagonal()
        value = diagonal if np.count_nonzero(diagonal) == value.count_nonzero() else value.toarray()
    return None if value is None else _finite(value, "mass")


def _events(value: Any) -> tuple[Event | TimedEvent, ...]:
    events = () if value is None else tuple(value) if isinstance(value, Sequence) else (value,)
    if not all(isinstance(event, Event | TimedEvent) for event in events):
        raise InputError("events must be a list of Event and TimedEvent")
    return events


_CHECKS: dict[str, Callable[[Any], Any]] = {
    "x0": lambda x0: jax.tree.map(lambda leaf: _finite(leaf, "x0"), as_tree(x0)),
    "t_span": _span,
    "breakpoints": _breakpoints,
    "mass": _mass,
    "events": _events,
}
