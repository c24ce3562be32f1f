"""How a solve ended, as a number that compiled code can carry and as words for the user."""

import itertools
from dataclasses import dataclass, field
from enum import IntEnum, IntFlag
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from odesens.core.arrays import is_traced, namespace
from odesens.core.errors import InputError, SolveError, caution, is_part_of_a_sum


class Code(IntEnum):
    """Causes of failure. Those named BAD are bad input that only showed in compiled code."""

    OK = 0
    MAX_STEPS = 1
    STEP_UNDERFLOW = 2
    NOT_FINITE = 3
    BLOW_UP = 4
    NO_CONVERGENCE = 5
    RESULT_NOT_FINITE = 6
    INCONSISTENT = 7
    CONSTRAINT_VIOLATED = 8
    SINGULAR_DAE = 9
    GRAZING_EVENT = 10
    EVENTS_PILE_UP = 11
    STOPPED_EARLY = 12
    SINGULAR_STEADY_STATE = 13
    NO_STEADY_STATE = 14
    BAD_PARAMETERS = 15
    BAD_START = 16
    BAD_TIMES = 17
    BAD_TOLERANCE = 18
    SLIDING_MODE = 19
    NO_DERIVATIVE = 20
    ACCURACY_NOT_REACHED = 21
    DIVERGED = 22
    PATH_DEPENDENT_REST = 23
    POLE = 24
    BRANCH_POINT = 25


class Doubt(IntFlag):
    """Causes of a warning about a solve that succeeded. A status holds any set of them."""

    UNCHECKED = 1
    INACCURATE = 2
    FLAT_SWITCH = 4
    EVENT_AT_START = 8
    ABRUPT = 16
    REGROWTH = 32
    STEEP_ONSET = 64


class Signs(NamedTuple):
    """What a solve saw that bears on the error of its result. Of several solves, the largest counts."""

    amplification: Any = 0.0
    """The largest relative sensitivity of a state, the root of a second one, or the growth of an error."""
    smallness: Any = 0.0
    """The largest ratio of atol to the size of a state that moves."""
    faded: Any = 0.0
    """The same, for their sizes at the end."""
    has_sunk: Any = 0.0
    """Whether a state that was far above atol came near it."""
    at_a_root: Any = 0.0
    result_scale: Any = 0.0
    """How much the result changes if each state changes by its own largest size."""
    result_atol: Any = 0.0
    """How much it changes if each state changes by atol."""
    suspicion: Any = 0.0
    """The accuracy check's guess of the error, from the signs above."""
    error_scale: Any = 0.0
    """What its estimate from a second solve is relative to."""


_FIGURE, _FIRST_DOUBT, _FIRST_SIGN = 3, 4, 4 + len(Doubt)
_ATOL = ". Some states sank to near atol, where they are not resolved, so a smaller atol may be the cure"
_DOUBTS = {
    Doubt.UNCHECKED: "the result may be inaccurate, and could not be checked: a second solve, with tighter "
    "tolerances, failed. Try estimate_error=True with a larger max_steps, or another integrator",
    Doubt.INACCURATE: "the result's relative error is about {figure:.1e}, far above rtol: the problem is "
    "badly conditioned, or states that matter are near atol. Ask for accuracy=1e-6, or tighten rtol and atol",
    Doubt.FLAT_SWITCH: "the model jumps at a switch that the solution meets without a clear crossing, so its "
    "derivatives there may be wrong or not exist. Try other parameters or tighter tolerances",
    Doubt.EVENT_AT_START: "an Event whose condition reads only t and p is zero at the start of the span, "
    "where it does not fire. For jumps at known times, the span's ends included, use ods.TimedEvent",
    Doubt.ABRUPT: "the solution passes a jump or a kink that no comparison locates, such as a very steep "
    "sigmoid or a norm that goes through zero, so derivatives may be wrong. Write it with jnp.where or "
    "jnp.abs, or make it wider",
    Doubt.REGROWTH: "a state sank to near atol, where it is not resolved, and the model then makes it grow "
    "again, so the result may be wrong. Integrate that state's logarithm, or give it a far smaller atol",
    Doubt.STEEP_ONSET: "a power sets in so steeply that a part of its integral is lost in the rounding of t, "
    "so the result may be inaccurate. Write the model with that integral in closed form",
}
_MESSAGES = {
    Code.MAX_STEPS: "the solve ran out of steps {where}. Try a larger max_steps or looser tolerances; if the "
    "model is stiff, integrator='bdf' or 'radau5'",
    Code.STEP_UNDERFLOW: "the step size underflowed {where}. The solution or its derivative may be singular "
    "or blow up there. Try looser tolerances{suspects}",
    Code.NOT_FINITE: "the model or its derivative gave NaN or infinity {where}. Try tighter tolerances"
    "{suspects}",
    Code.BLOW_UP: "the solution blows up {where}. Try a shorter span, or check the parameters and the signs "
    "in the model; with fixed steps, try more of them or integrator='bdf'",
    Code.NO_CONVERGENCE: "the stage equations did not converge {where}, on a step that cannot be shortened. "
    "Try tighter tolerances or a direct linear solver",
    Code.RESULT_NOT_FINITE: "the objective or a derivative is NaN or infinite; the solve ended {where}. "
    "Try other parameters{suspects}",
    Code.INCONSISTENT: "the initial values cannot be made consistent {where}: Newton's method found no root "
    "of the algebraic equations. Try better guesses for the algebraic entries of x0",
    Code.CONSTRAINT_VIOLATED: "the initial values cannot be made consistent {where}: the differential "
    "variables violate a constraint of index 2. Try an x0, and jumps, that satisfy it for every p",
    Code.SINGULAR_DAE: "the initial values cannot be made consistent {where}: the algebraic equations are "
    "singular there, so the guess is poor or the index is above 2. Try other guesses, or reduce the index",
    Code.GRAZING_EVENT: "an event is grazing {where}: its condition touches zero without a clear crossing, "
    "so the functional has no derivative. Try other parameters or tighter tolerances",
    Code.EVENTS_PILE_UP: "events pile up without end {where} (Zeno behaviour, or a sliding mode). Try a "
    "shorter span, or a terminal event for the state at rest",
    Code.STOPPED_EARLY: "a terminal event ended the solve {where}, before the objective's last sample time. "
    "Try earlier sample times, or an event that is not terminal",
    Code.SINGULAR_STEADY_STATE: "the steady state is singular: the Jacobian has no inverse there, and no "
    "conservation law explains it, so the state has no derivative. Try other parameters, or a finite span",
    Code.NO_STEADY_STATE: "no steady state was found: the model had not come to rest when the integration "
    "ended {where}. It may grow or oscillate; otherwise try a start nearer to rest",
    Code.PATH_DEPENDENT_REST: "the state at rest depends on the way there, and not only on linear "
    "conservation laws, so it cannot be differentiated at rest. Try a long finite span in its place",
    Code.POLE: "the solution runs into a pole of the model {where}, and no step stays clear of it. If the "
    "pole is within atol of the solution, try a smaller atol{suspects}. If the quotient has a finite limit "
    "there, write it so that it does not cancel, or pass switches='ignore'",
    Code.BRANCH_POINT: "two roots of the algebraic equations meet {where}, or come too near to be told "
    "apart, so the solution cannot be followed on its own. Try a smaller atol, or variables in which the "
    "root is unique",
    Code.BAD_PARAMETERS: "p and the directions must be finite",
    Code.BAD_START: "x0, t_span and breakpoints must be finite at this p",
    Code.BAD_TIMES: "the sample time {time} is outside the span at this p",
    Code.BAD_TOLERANCE: "rtol must lie between 1e-15 and 1, and atol must be positive and finite",
    Code.SLIDING_MODE: "the solution enters a sliding mode {where}: the model drives it back onto a switch "
    "from both sides. Try smoothing the switch, with tanh say, or write the motion along it into the model",
    Code.DIVERGED: "the state, integrated backward, left the forward solution {where}: the model is unstable "
    "in reverse, as stiff and strongly damped ones are. Try a method that records the forward pass, such as "
    "'adjoint' or 'dsoa', or tighter tolerances",
    Code.NO_DERIVATIVE: "the derivative does not exist at this p: the argument of {roots} is zero, where its "
    "slope or curvature is infinite, and changes with p. Try p away from that point, or a small offset",
    Code.ACCURACY_NOT_REACHED: "the accuracy that was asked for cannot be reached; the smallest estimated "
    "error was {figure:.1e}. Try a larger accuracy, a larger max_steps, or another integrator or method",
}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Status:
    """`.ok`, a short `.name` such as "ok" or "max_steps", and `str()` for the whole message.

    It compares equal to its name. Under `jax.jit` and `jax.vmap`, `.ok` is an array.
    """

    record: Any
    """The code, the time reached, whether a backward pass failed, the estimated error, a flag for each
    `Doubt`, and the `Signs`."""
    roots: tuple[str, ...] = field(default=(), kw_only=True, metadata={"static": True})
    risky: tuple[str, ...] = field(default=(), kw_only=True, metadata={"static": True})
    """The model's operations that a message may name."""

    @classmethod
    def of(cls, code: Any = Code.OK, time: Any = 0.0, backward: bool = False) -> "Status":
        """A status, inside compiled code."""
        ending = jnp.stack([jnp.asarray(a, float) for a in (_number(code), time, backward)])
        return cls(jnp.pad(ending, (0, _FIRST_SIGN + len(Signs._fields) - len(ending))))

    def then(self, other: "Status") -> "Status":
        """Return the first failure of the two, or else this status, with the doubts and signs of both."""
        first = jnp.where(self.ok & ~other.ok, other.record, self.record)
        both = jnp.maximum(self.record, other.record)
        return Status(jnp.where(np.arange(len(first)) < _FIGURE, first, both))

    def merged(self) -> "Status":
        """Return `then` of all the statuses that this one holds on its leading axis."""
        xp, records = namespace(self.record), self.record
        first = records[xp.argmax(records[:, 0] != 0)]
        return Status(xp.where(np.arange(len(first)) < _FIGURE, first, xp.max(records, axis=0)))

    def noting(self, signs: Signs | None = None, doubts: Any = 0, figure: Any = 0.0) -> "Status":
        """Return the status with these signs, this set of doubts and this estimated error too."""
        xp = namespace(self.record, signs, doubts, figure)
        flags = (xp.asarray(_number(doubts), int) & np.array(list(Doubt))) > 0
        parts = figure, flags, xp.stack([xp.asarray(a, float) for a in signs or Signs()])
        noted = xp.concatenate([xp.asarray(a, float).ravel() for a in parts])
        return Status(xp.concatenate([self.record[:_FIGURE], xp.maximum(self.record[_FIGURE:], noted)]))

    def without(self, doubt: Doubt) -> "Status":
        """Return the status less this doubt."""
        return Status(
            namespace(self.record).where(np.arange(len(self.record)) == _slot(doubt), 0.0, self.record)
        )

    def with_error(self, figure: Any) -> "Status":
        """Return the status with this estimated error in place of its own."""
        return Status(
            namespace(self.record, figure).where(np.arange(len(self.record)) == _FIGURE, figure, self.record)
        )

    def has(self, doubt: Doubt) -> Any:
        """Return whether the status holds this doubt."""
        return self._field(_slot(doubt)) > 0

    @property
    def signs(self) -> Signs:
        """What the solve saw."""
        return Signs(*(self._field(_FIRST_SIGN + i) for i in range(len(Signs._fields))))

    def require(self, condition: Array, code: Code) -> "Status":
        """Fails with `code`, at the same time, unless the condition holds."""
        return self.then(Status.of(failing(~condition, code), self.time))

    def _field(self, index: int) -> Any:
        return (self.record if is_traced(self.record) else np.asarray(self.record))[..., index]

    @property
    def ok(self) -> Any:
        """Whether the solve succeeded."""
        return self._field(0) == 0

    @property
    def time(self) -> Any:
        """The time reached."""
        return self._field(1)[()]

    @property
    def error(self) -> Any:
        """The estimated relative error, or 0 if it was not estimated."""
        return self._field(_FIGURE)[()]

    @property
    def name(self) -> str:
        """The cause in a word or two."""
        code = Code(int(self))
        return (Code.RESULT_NOT_FINITE if code is Code.NO_DERIVATIVE else code).name.lower()

    def raise_if_failed(self) -> None:
        """Raises what `throw=True` would have."""
        if int(self):
            raise (InputError if self.name.startswith("bad_") else SolveError)(str(self))

    def announce(self, throw: bool, warns: bool = True) -> float:
        """Raise a failure if `throw`, and warn of each doubt. Return the estimated error, or 0 for none."""
        code, _, _, figure, *flags = np.asarray(self.record)[:_FIRST_SIGN].tolist()
        if code and throw:
            self.raise_if_failed()
        if any(flags) and warns and not code and not is_part_of_a_sum():
            for doubt in itertools.compress(Doubt, flags):
                caution(self._with_atol(_DOUBTS[doubt].format(figure=figure), doubt is Doubt.UNCHECKED))
        return float(figure)

    def is_quiet(self, throw: bool, warns: bool = True) -> Any:
        """Return whether `announce` would do nothing."""
        doubted = jnp.any(self.record[..., _FIRST_DOUBT:_FIRST_SIGN] > 0, axis=-1)
        return jnp.where(self.ok, ~(doubted & warns), not throw)

    def __int__(self) -> int:
        return int(np.asarray(self.record)[0])

    def __eq__(self, other: object) -> bool:
        return self.name == (other.name if isinstance(other, Status) else other)

    def __hash__(self) -> int:
        return hash(self.name)

    def __str__(self) -> str:
        if is_traced(self.record) or np.ndim(self.record) != 1:
            return f"Status(ok={self.ok})"
        if self.ok:
            return "ok"
        time = f"{self.time:.9g}"
        where = f"at t = {time}" + (" in the backward pass" if self._field(2) else "")
        suspects = f", or check the arguments of {', '.join(self.risky)}" if self.risky else ""
        words = {"suspects": suspects, "roots": " or ".join(self.roots), "figure": self._field(_FIGURE)}
        message = _MESSAGES[Code(int(self))].format(where=where, time=time, **words)
        return self._with_atol(message, "atol" not in message)

    def _with_atol(self, message: str, applies: bool) -> str:
        return message + _ATOL if applies and self.signs.has_sunk else message

    __repr__ = __str__


def _slot(doubt: Doubt) -> int:
    return _FIRST_DOUBT + list(Doubt).index(doubt)


def _number(code: Any) -> Any:
    return int(code) if isinstance(code, IntEnum | IntFlag) else code


def failing(condition: Array, code: Any, otherwise: Any = Code.OK) -> Array:
    """`code` where the condition holds."""
    return jnp.where(condition, _number(code), _number(otherwise)).astype(int)


def first_failure(code: Array, *later: Array) -> Array:
    """The first of the codes that is not OK."""
    for other in later:
        code = jnp.where(code == 0, other, code)
    return code
