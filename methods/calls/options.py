"""The keywords that the entry points share, checked and split into what is compiled in and what is not."""

import math
import numbers
import os
from typing import Any, NamedTuple, TypedDict

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from odesens.core.arrays import is_traced, namespace, real_array
from odesens.core.errors import InputError, caution
from odesens.core.linear.protocol import LinearSolver
from odesens.core.model.blueprint import Blueprint
from odesens.core.model.model import Model
from odesens.core.names import keyed
from odesens.core.parameters import as_tree
from odesens.core.status import Status
from odesens.integrators.protocol import Integrator
from odesens.integrators.system import Tolerances
from odesens.integrators.tape import Mesh
from odesens.methods.calls.checking import next_bar
from odesens.methods.protocol import Method
from odesens.methods.registry import METHODS, resolve_method


class Options(TypedDict, total=False):
    """The keywords of every entry point; docs/reference.md describes them."""

    method: str | Method
    integrator: str | Integrator
    rtol: Any
    atol: Any
    max_steps: Any
    throw: bool
    control: str
    linear_solver: str | LinearSolver
    memory: float | None
    estimate_error: bool
    keep_mesh: bool
    mesh: Mesh | None
    accuracy: float | bool | None
    longest_step: Any
    backend: str | None


DEFAULTS: dict[str, Any] = {
    "method": "auto",
    "integrator": "bdf",
    "rtol": 1e-8,
    "atol": 1e-10,
    "max_steps": None,
    "throw": True,
    "control": "derivative",
    "linear_solver": "auto",
    "memory": None,
    "estimate_error": False,
    "keep_mesh": False,
    "mesh": None,
    "accuracy": None,
    "longest_step": None,
    "backend": None,
}


BACKENDS = ("auto", "native", "xla")
_PLAIN = frozenset({str, float, int, bool, type(None)})
_FROZEN = (Integrator, Method, LinearSolver)
"""These cannot change, so they are known by their id while the options that hold them are kept."""


class Plan(NamedTuple):
    """What is compiled in. `method` is "auto", or a method less its numbers."""

    quantity: str
    stacked: bool
    method: Any
    integrator: str | Integrator
    linear_solver: str | LinearSolver
    control: str
    memory: int | None
    estimate_error: bool
    has_error: bool
    """Whether the result has one: it was asked for, or an accuracy was."""
    keep_mesh: bool
    mesh_limit: int
    backend: str
    """One of `BACKENDS`."""
    endless: bool = False
    """Whether `solve` was given an infinite time."""


class Settings(NamedTuple):
    """What is passed at each call."""

    numbers: Any
    """rtol, max_steps, longest_step, `request`, and atol for each state; one array costs least to pass."""
    method: Any
    mesh: Mesh | None

    @property
    def request(self) -> Array:
        """That of `Check`."""
        return jnp.asarray(self.numbers[3])

    def tolerances(self, model: Model) -> Tolerances:
        """In the model's own variables. The velocities of an implicit problem are not tested."""
        atol = self.numbers[4:]
        atol = jnp.pad(atol, (0, model.n - len(atol)), constant_values=jnp.inf)
        return Tolerances(
            self.numbers[0], atol, self.numbers[1], jnp.ones(()), self.numbers[2], self.request > -np.inf
        )


def with_defaults(options: Options) -> dict[str, Any]:
    """All the keywords."""
    filled = DEFAULTS | options
    if len(filled) > len(DEFAULTS):
        unknown = next(name for name in options if name not in DEFAULTS)
        raise InputError(f"unknown keyword {unknown!r}; the keywords are {', '.join(DEFAULTS)}")
    if filled["backend"] is None:
        filled["backend"] = os.environ.get("ODESENS_BACKEND") or "auto"
    return filled


def read(
    options: dict[str, Any], traced: Blueprint, quantity: str, stacked: bool, learning: bool = False
) -> tuple[Plan, Settings]:
    """Checks the keywords of one call. Plain ones that repeat the last call's are not read again.

    A call that is `learning` estimates its error if it is the first of its kind, and then tells `learn`.
    """
    for message in traced.cautions:
        caution(message)
    bar = traced.bars.get(_kind(options, quantity), 0.0) if learning else 1.0
    values = quantity, stacked, bar, *options.values()
    kinds = tuple(map(type, values))
    if not _PLAIN.issuperset(kinds):
        if not all(type(value) in _PLAIN or isinstance(value, _FROZEN) for value in values):
            return _read(options, traced, quantity, stacked, bar)
        values = tuple(value if type(value) in _PLAIN else id(value) for value in values)
    key = kinds, values, METHODS.get(options["method"]) if type(options["method"]) is str else None
    last = traced.last_options.get(quantity)
    if last is None or last[0] != key:
        last = traced.last_options[quantity] = key, _read(options, traced, quantity, stacked, bar), options
    return last[1]


def learn(options: dict[str, Any], traced: Blueprint, quantity: str, status: Status) -> bool:
    """Announces a call's status. If its error was estimated, sets the suspicion for doing so again."""
    error = status.announce(options["throw"])
    if not error or options["accuracy"] is not None or options["estimate_error"]:
        return False
    kind = _kind(options, quantity)
    bar = next_bar(float(status.signs.suspicion), error, float(options["rtol"]))
    traced.bars[kind], last = bar, traced.bars.get(kind, 0.0)
    return bar != last


def _kind(options: dict[str, Any], quantity: str) -> tuple[Any, ...]:
    """What the error of a call depends on, other than p."""
    method, integrator, atol = options["method"], options["integrator"], options["atol"]
    rtol = options["rtol"] if type(options["rtol"]) is float else str(options["rtol"])
    names = getattr(method, "name", None) or str(method), getattr(integrator, "name", None) or str(integrator)
    return quantity, rtol, atol if type(atol) is float else None, str(options["control"]), names


def _read(
    options: dict[str, Any], traced: Blueprint, quantity: str, stacked: bool, bar: float
) -> tuple[Plan, Settings]:
    method, leaves = _split(options["method"])
    for name, kind in (("integrator", Integrator), ("linear_solver", LinearSolver)):
        if not isinstance(options[name], str | kind):
            raise InputError(
                f"{name} must be a name or an instance of {kind.__name__}; got {options[name]!r}"
            )
    if options["control"] not in ("derivative", "state"):
        raise InputError(f"control must be 'derivative' or 'state'; got {options['control']!r}")
    if options["backend"] not in BACKENDS:
        raise InputError(
            f"backend, or ODESENS_BACKEND, must be one of {', '.join(BACKENDS)}; got {options['backend']!r}"
        )
    memory, max_steps = options["memory"], options["max_steps"]
    if memory is not None and not _is_count(memory, whole=False):
        raise InputError(f"memory must be a positive number of bytes; got {memory!r}")
    usual = 100_000 + 100 * traced.restarts
    if max_steps is None:
        max_steps = usual
    elif not (_is_count(max_steps) or is_traced(max_steps)):
        raise InputError(f"max_steps must be a positive integer; got {max_steps!r}")
    if options["mesh"] is not None and not isinstance(options["mesh"], Mesh):
        raise InputError("mesh must be the .mesh of a result computed with keep_mesh=True")
    records = options["keep_mesh"] or (method != "auto" and getattr(method.static, "mesh", None) == "frozen")
    plan = Plan(
        quantity,
        stacked,
        method,
        options["integrator"],
        options["linear_solver"],
        options["control"],
        None if memory is None else int(memory),
        bool(options["estimate_error"]),
        bool(options["estimate_error"]) or not (options["accuracy"] is None or options["accuracy"] is False),
        bool(options["keep_mesh"]),
        min(int(max_steps), 10 * usual) if records and not is_traced(max_steps) else usual,
        options["backend"],
    )
    return plan, Settings(_numbers(options, max_steps, bar, traced), leaves, options["mesh"])


class Skeleton:
    """A method with None in place of its numbers, hashed once."""

    def __init__(self, static: Method) -> None:
        self.static = static
        leaves, tree = jax.tree.flatten(static)
        self.key = tree, *leaves
        self.hash = hash(self.key)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Skeleton) and self.key == other.key


def _split(choice: Any) -> tuple[Any, Any]:
    if isinstance(choice, str) and choice == "auto":
        return choice, None
    moving, static = eqx.partition(resolve_method(choice), eqx.is_inexact_array_like)
    return Skeleton(static), moving if jax.tree.leaves(moving) else None


def _is_count(value: Any, whole: bool = True) -> bool:
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return number and 1 <= value < math.inf and (not whole or value == int(value))


def _positive(value: Any, name: str) -> Any:
    number = real_array(value, name)
    if isinstance(value, bool) or number.ndim or not (is_traced(number) or number > 0):
        raise InputError(f"{name} must be one positive number; got {value!r}")
    return number


def _numbers(options: dict[str, Any], max_steps: Any, bar: float, traced: Blueprint) -> Array:
    longest, accuracy = options["longest_step"], options["accuracy"]
    longest = np.inf if longest is None else _positive(longest, "longest_step")
    accuracy = -bar if accuracy is None else -np.inf if accuracy is False else _positive(accuracy, "accuracy")
    rtol, atol = real_array(options["rtol"], "rtol"), options["atol"]
    if rtol.ndim or not (is_traced(rtol) or 1e-15 <= rtol < 1):
        raise InputError(f"rtol must be one number between 1e-15 and 1; got {rtol}")
    atol = as_tree(keyed(atol) if isinstance(traced.state(np.zeros(traced.size)), dict) else atol)
    if jax.tree_util.all_leaves([atol]) or atol is None:
        atol = real_array(atol, "atol")
        if atol.size != 1 and atol.size != traced.size:
            raise InputError(
                f"atol must be one number, or one for each of the {traced.size} states; got {atol.shape}"
            )
    else:
        atol = traced.flat_state(atol, "atol", broadcast=True)
    xp = namespace(rtol, atol, max_steps, longest, accuracy)
    if not is_traced(atol) and not ((atol > 0) & np.isfinite(atol)).all():
        raise InputError(f"atol must be positive and finite; got {atol}")
    return xp.concatenate(  # type: ignore[no-any-return]
        [
            xp.asarray([rtol, max_steps, longest, accuracy], float),
            xp.broadcast_to(atol.reshape(-1), (traced.size,)),
        ]
    )
