"""The entry points on a joint problem: a call for each experiment, on threads, and the sum of the results."""

import contextvars
import dataclasses
import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from odesens.compiler.bridge import to_jax
from odesens.core.accuracy import scales
from odesens.core.arrays import is_traced, namespace, under_a_transformation
from odesens.core.errors import InputError, warning_once
from odesens.core.model.experiments import Split, naming, split_joint
from odesens.core.objectives import Measured
from odesens.core.parameters import Layout, describe, flatten_directions, join
from odesens.core.problem import Joint, Problem
from odesens.core.results import Result, Solution, Stats
from odesens.core.status import Code, Doubt, Status
from odesens.methods.calls.checking import tolerated
from odesens.methods.calls.transforms import announcing

T = TypeVar("T")
_FINEST = 1e-13
Call = Callable[[str, Problem, Any, Any, Any], Any]
"""An entry point, from the quantity, the problem, p, the directions or times, and the options."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class JointStatus(Status):
    """That of the first experiment that failed, which its message names. Number -1 is the sum itself."""

    number: Any
    names: tuple[str, ...] = field(metadata={"static": True})

    def __str__(self) -> str:
        known = not is_traced(self.record) and np.ndim(self.record) == 1
        prefix = (
            f"experiment {self.names[int(self.number)]}: "
            if known and not self.ok and self.number >= 0
            else ""
        )
        return prefix + super().__str__()

    __repr__ = __str__


def call_joint(call: Call, quantity: str, joint: Joint, p: Any, given: Any, options: dict[str, Any]) -> Any:
    """Return what `call` gives for the sum of the experiments; for states, each one's `Solution`."""
    layout, free, held = describe(p)
    experiments, stacked = Experiments(call, joint, layout, join(free), held), False
    if quantity in ("solve", "sensitivities"):
        return experiments.solutions(quantity, given, options)
    if quantity == "hvp":
        given, stacked = flatten_directions(given, layout)
    return _shaped(experiments.total(quantity, given, options), layout, stacked)


@dataclass(frozen=True)
class Experiments:
    """A joint problem at one p, which is given as its floating entries and its arrays of integers."""

    call: Call
    joint: Joint
    layout: Layout
    flat: Any
    held: Sequence[Any]

    @property
    def _split(self) -> Split:
        return split_joint(self.joint, self.layout)

    def solutions(self, quantity: str, times: Any, options: dict[str, Any]) -> tuple[Solution, ...]:
        """Return each experiment's states, with their derivatives in the whole of p."""
        results, slopes = (
            self._each(quantity, [times] * len(self.joint.names), options),
            self._split.slopes(self.flat),
        )
        solutions = (_solution(found, i, self._split, slopes, self.layout) for i, found in enumerate(results))
        return _announced(Status(_records(results)).merged(), tuple(solutions))

    def total(self, quantity: str, directions: Any, options: dict[str, Any]) -> Result:
        """Return the sum of the experiments' results, flat in p. Only the sum's accuracy is judged."""
        split, accuracy, givens = self._split, options["accuracy"], [None] * len(self.joint.names)
        if directions is not None:
            rows = split.directions(directions * split.slopes(self.flat))
            givens = [split.like_p(own, (None,) * len(self.held)) for own in rows]
        results = self._each(quantity, givens, options)
        total = _total(results, quantity, split, self.flat, directions, self.joint.names)
        if accuracy is None:
            is_a_fit = any(isinstance(term, Measured) for part in split.problems for term in part.terms)
            total = _doubting(total, options["rtol"], is_a_fit and quantity == "gradient")
        elif accuracy is not False:
            if not is_traced(total.error, accuracy) and total.error >= accuracy:  # The shares cancel.
                worst = max(float(result.error) for result in results)
                finer = max(accuracy * worst / float(total.error) / 2, _FINEST)
                results = self._each(quantity, givens, options | {"accuracy": finer})
                total = _total(results, quantity, split, self.flat, directions, self.joint.names)
            total = _requiring(total, accuracy, options["throw"])
        return _announced(Status(total.status.record), total)

    def _each(self, quantity: str, givens: Sequence[Any], options: dict[str, Any]) -> list[Any]:
        split, meshes = self._split, _meshes(options["mesh"], self.joint)
        points = split.points(self.flat, self.held)

        def one(number: int) -> Any:
            with naming(self.joint.names[number]):
                own = options | {"mesh": meshes[number]}
                return self.call(quantity, split.problems[number], points[number], givens[number], own)

        with warning_once():
            return on_threads(one, len(points), alone=under_a_transformation(self.flat, self.held, givens))


def _announced(status: Status, results: T) -> T:
    """Return the results, after one warning for each doubt. Any failure has been raised already."""
    if is_traced(status.record):
        return announcing(status, results, throw=False)  # type: ignore[no-any-return]
    status.announce(throw=False)
    return results


def _doubting(total: Result, rtol: Any, is_meant_to_cancel: bool) -> Result:
    """Return the sum with a doubt of its accuracy if its own error is large, whatever those of its shares.

    The gradients of misfits are meant to cancel at the best fit. There, accurate shares are all that can be
    asked.
    """
    xp, status = namespace(total.status.record, rtol), total.status
    is_doubtful = (status.error > tolerated(rtol)) & (status.has(Doubt.INACCURATE) | (not is_meant_to_cancel))
    doubt = xp.where(is_doubtful, int(Doubt.INACCURATE), 0)
    record = status.without(Doubt.INACCURATE).noting(doubts=doubt).record
    return dataclasses.replace(total, status=dataclasses.replace(status, record=record))


def _records(results: Sequence[Any]) -> Any:
    records = [_array(result.status.record) for result in results]
    return namespace(records).stack(records)


def _requiring(total: Result, accuracy: Any, throw: bool) -> Result:
    """Fails unless the sum has the accuracy, which each of its shares may have without it."""
    xp, status = namespace(total.error, accuracy), total.status
    short = status.ok & ~(total.error < accuracy)
    failure = Status.of(Code.ACCURACY_NOT_REACHED).noting(figure=total.error)
    record, number = xp.where(short, failure.record, status.record), xp.where(short, -1, status.number)  # type: ignore[attr-defined]
    names = [name for name in ("value", "gradient", "hvp", "hessian") if getattr(total, name) is not None]
    numbers = {name: xp.where(short, np.nan, getattr(total, name)) for name in names}
    status = dataclasses.replace(status, record=record, number=number)  # type: ignore[call-arg]
    if throw and xp is np:
        status.raise_if_failed()
    return dataclasses.replace(total, status=status, **numbers)


def joint_functional(
    functional: Callable[[Problem], Callable[[Any], Any]], joint: Joint, p: Any
) -> jax.Array:
    """Return the sum of each experiment's `functional`, for those that close over tracers."""
    layout, free, held = describe(p)
    split, total = split_joint(joint, layout), jnp.zeros(())
    for name, problem, point in zip(joint.names, split.problems, split.points(join(free), held), strict=True):
        with naming(name):
            total += functional(problem)(point)
    return total


def on_threads(function: Callable[[int], T], count: int, alone: bool = False) -> list[T]:
    """`function` of each number below `count`. Of several errors, that of the lowest number is raised.

    This thread works too, so a few short calls are over before another has woken.
    """
    waiting, results, errors = iter(range(count)), dict[int, T](), dict[int, BaseException]()

    def work() -> None:
        while not errors and (number := next(waiting, None)) is not None:
            try:
                results[number] = function(number)
            except BaseException as error:
                errors[number] = error

    extra = 0 if alone else min(_cores(), count) - 1
    helpers = [_pool(os.getpid()).submit(contextvars.copy_context().run, work) for _ in range(extra)]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    if errors:
        raise errors[min(errors)]
    return [results[number] for number in range(count)]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since a fork has none of its parent's threads."""
    return ThreadPoolExecutor(thread_name_prefix="odesens")


def _meshes(mesh: Any, joint: Joint) -> Sequence[Any]:
    if mesh is not None and not (type(mesh) is tuple and len(mesh) == len(joint.names)):
        raise InputError("mesh must be the .mesh of a result for this joint problem, with keep_mesh=True")
    return mesh or [None] * len(joint.names)


def _array(tree: Any) -> Any:
    """The one array in an experiment's derivative."""
    (leaf,) = jax.tree.leaves(tree)
    return leaf if isinstance(leaf, jax.core.Tracer) else np.asarray(leaf)


def _placed(tree: Any) -> Any:
    """With JAX's arrays in place of NumPy's."""
    return jax.tree.map(lambda leaf: leaf if is_traced(leaf) else to_jax(np.array(leaf)), tree)


def _total(
    results: Sequence[Result], quantity: str, split: Split, flat: Any, directions: Any, names: tuple[str, ...]
) -> Result:
    """The sum, flat in p."""
    xp = namespace(flat, directions, [result.value for result in results])
    records = _records(results)
    first = xp.argmax(records[:, 0] != 0)

    def merged(name: str) -> tuple[str, ...]:
        return tuple(dict.fromkeys(word for result in results for word in getattr(result.status, name)))

    def shares(name: str) -> dict[int, Any]:
        return {number: _array(getattr(result, name)) for number, result in enumerate(results)}

    sums = {"value": sum(shares("value").values())}
    if quantity != "value":
        sums |= {name: split.add(shares(name), 1 + (name == "hessian")) for name in {"gradient", quantity}}
    error = _error_of_sum(Status(records), _norm(quantity, sums[quantity], split.natural(flat)))
    if results[0].error is not None:
        sums["error"] = error
    if quantity != "value":
        slopes = split.slopes(flat)
        sums["gradient"] = sums["gradient"] * slopes
        bend = split.wiring.bases * sums["gradient"]
        if quantity == "hvp":
            sums["hvp"] = sums["hvp"] * slopes + bend * directions
        elif quantity == "hessian":
            sums["hessian"] = sums["hessian"] * xp.outer(slopes, slopes) + xp.diag(bend)
    return dataclasses.replace(
        results[0],
        **{name: xp.where(records[first, 0] == 0, total, np.nan) for name, total in sums.items()},
        status=JointStatus(
            Status(records).merged().with_error(error).record,
            first,
            names,
            roots=merged("roots"),
            risky=merged("risky"),
        ),
        stats=Stats(sum(_array(result.stats.counts) for result in results)),
        method="+".join(dict.fromkeys(result.method for result in results if result.method)) or None,
        integrator="+".join(dict.fromkeys(result.integrator for result in results if result.integrator)),
        mesh=None if results[0].mesh is None else tuple(result.mesh for result in results),
    )


def _error_of_sum(shares: Status, size: Any) -> Any:
    """Return the relative error of a sum of this size. Mere noise from accurate shares is a zero."""
    xp, scales = namespace(shares.record, size), shares.signs.error_scale
    absolute = xp.sum(xp.where(xp.isfinite(shares.error), shares.error, 0.0) * scales)
    is_zero = (size <= 2 * absolute) & xp.all(shares.error < 1e-6)
    return absolute / xp.maximum(xp.where(is_zero, xp.sum(scales), size), 1e-300)


def _norm(quantity: str, array: Any, p: Any) -> Any:
    """That of `relative_error`."""
    xp, size = namespace(array, p), scales(p)
    weight = 1.0 if quantity == "value" else xp.outer(size, size) if quantity == "hessian" else size
    return xp.max(xp.abs(array * weight))


def _shaped(total: Result, layout: Layout, stacked: bool) -> Result:
    shaped = {"value": total.value, "error": total.error}
    if total.gradient is not None:
        shaped["gradient"] = layout.like(layout.split(total.gradient))
    if total.hvp is not None:
        shaped["hvp"] = layout.like(layout.split(total.hvp if stacked else total.hvp[0]))
    if total.hessian is not None:
        shaped["hessian"] = layout.matrix_like(total.hessian)
    return dataclasses.replace(total, **_placed(shaped))


def _solution(found: Solution, number: int, split: Split, slopes: Any, layout: Layout) -> Solution:
    def in_p(_: Any, own: Any) -> Any:
        return layout.like(layout.split(split.add({number: _array(own)}) * slopes))

    if found.jacobian is None:
        return found
    return dataclasses.replace(found, jacobian=_placed(jax.tree.map(in_p, found.states, found.jacobian)))
