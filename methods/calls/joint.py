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
from odesens.core.errors import InputError
from odesens.core.model.experiments import Split, naming, split_joint
from odesens.core.parameters import Layout, describe, flatten_directions, join
from odesens.core.problem import Joint, Problem
from odesens.core.results import Result, Solution, Stats
from odesens.core.status import Code, Status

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
    """What `call` gives for the sum of the experiments; for states, a tuple with each one's `Solution`."""
    layout, free, held = describe(p)
    split, flat = split_joint(joint, layout), join(free)
    points, slopes, meshes = split.points(flat, held), split.slopes(flat), _meshes(options["mesh"], joint)
    givens, directions, stacked = [given] * len(points), None, False
    if quantity == "hvp":
        directions, stacked = flatten_directions(given, layout)
        givens = [split.like_p(rows, (None,) * len(held)) for rows in split.directions(directions * slopes)]

    def each(accuracy: Any) -> list[Any]:
        def one(number: int) -> Any:
            with naming(joint.names[number]):
                own = options | {"mesh": meshes[number], "accuracy": accuracy}
                return call(quantity, split.problems[number], points[number], givens[number], own)

        return on_threads(one, len(points), alone=under_a_transformation(flat, held, given))

    results = each(accuracy := options["accuracy"])
    if quantity in ("solve", "sensitivities"):
        return tuple(_solution(found, number, split, slopes, layout) for number, found in enumerate(results))
    total = _total(results, quantity, split, flat, directions, joint.names)
    if accuracy is not None and accuracy is not False:
        if (
            not is_traced(total.error, accuracy) and total.error >= accuracy
        ):  # The experiments' shares cancel.
            worst = max(float(result.error) for result in results)
            results = each(max(accuracy * worst / float(total.error) / 2, _FINEST))
            total = _total(results, quantity, split, flat, directions, joint.names)
        total = _requiring(total, accuracy, options["throw"])
    return _shaped(total, layout, stacked)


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
    """The sum of each experiment's `functional`, through which JAX applies the chain rule."""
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
    records = xp.stack([_array(result.status.record) for result in results])
    first = xp.argmax(records[:, 0] != 0)

    def merged(name: str) -> tuple[str, ...]:
        return tuple(dict.fromkeys(word for result in results for word in getattr(result.status, name)))

    def shares(name: str) -> dict[int, Any]:
        return {number: _array(getattr(result, name)) for number, result in enumerate(results)}

    sums = {"value": sum(shares("value").values())}
    if quantity != "value":
        sums |= {name: split.add(shares(name), 1 + (name == "hessian")) for name in {"gradient", quantity}}
    if results[0].error is not None:
        points = [jax.tree.leaves(point)[0] for point in split.points(flat, ())]
        absolute = sum(
            _array(results[number].error) * _norm(quantity, share, points[number])
            for number, share in shares(quantity).items()
        )
        size = _norm(quantity, sums[quantity], split.natural(flat))
        sums["error"] = absolute / xp.where(size == 0, 1.0, size)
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
        status=JointStatus(records[first], first, names, roots=merged("roots"), risky=merged("risky")),
        stats=Stats(sum(_array(result.stats.counts) for result in results)),
        method="+".join(dict.fromkeys(result.method for result in results if result.method)) or None,
        integrator="+".join(dict.fromkeys(result.integrator for result in results if result.integrator)),
        mesh=None if results[0].mesh is None else tuple(result.mesh for result in results),
    )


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
