"""How much memory a task needs, and how a budget is shared between the tape and the checkpoints."""

from typing import NamedTuple

from odesens.compiler.function import FOR_OWN_CODE
from odesens.core.errors import InputError
from odesens.methods.passes import capacity
from odesens.methods.passes.task import Task

_SHORTEST_CHUNK = 8
_CHEAP_TAPE = 3 * 2**20
"""Bytes that take no noticeable time to clear."""
_USUAL_TAPE, _LARGEST_TAPE = 2**27, 2**29
_COVERED = 8192
"""Steps that the checkpoints should cover before any is dropped."""


class Storage(NamedTuple):
    """Entries between checkpoints, checkpoints held in memory, and how those are managed."""

    chunk: int
    slots: int
    spill: bool
    """Whether further checkpoints go to disk."""
    binomial: bool = False


def _limit(task: Task) -> int:
    """The budget, or else most of the machine's memory; but always within the limits on the process."""
    return int(min(task.memory or 0.75 * capacity.physical(), 0.75 * capacity.imposed()))


def shown(size: float) -> str:
    """A number of bytes in words."""
    for unit in ("bytes", "KiB", "MiB", "GiB", "TiB"):
        if size < 1024:
            return f"{size:.4g} {unit}"
        size /= 1024
    return f"{size:.4g} PiB"


def working_bytes(task: Task, rows: int, backward_rows: int = 0) -> int:
    """The passes' own arrays: histories, stages and samples for each row, and the Newton matrix."""
    model, integrator = task.model, task.integrator
    copies = 2 * (integrator.dense_rows + len(integrator.nodes)) + 2
    samples = len(model.times(task.p))
    floats = rows * (model.n * (copies + samples) + model.m)
    floats += backward_rows * ((model.n + model.m) * copies + model.n * samples)
    matrices = len(integrator.nodes) * (2 if backward_rows else 1) if integrator.implicit else 1
    return 8 * floats + (0 if task.solver is None else matrices * task.solver.bytes(model.n))


def require(task: Task, name: str, rows: int, backward_rows: int = 0) -> None:
    """Refuses, before anything is compiled, a request that cannot fit."""
    refuse_beyond_limit(task, name, working_bytes(task, rows, backward_rows))


def refuse_beyond_limit(task: Task, name: str, needed: int) -> None:
    """Raises if `needed` bytes are more than the budget, or than most of the memory that there is."""
    if needed <= (limit := _limit(task)):
        return
    model = task.model
    what = name if task.quantity == "value" else f"the {task.quantity} by {name!r}"
    fits = working_bytes(task, 2, 2) < limit and name not in ("dsoa", "discrete-adjoint")
    advice = "raise the budget" if limit == task.memory else "give the process more memory"
    if task.quantity != "value" and (fits or task.quantity == "hessian"):
        call = "ods.gradient" if task.quantity == "gradient" else "ods.hvp, a few directions at a time,"
        advice = f"use {call} with method='dsoa' or 'discrete-adjoint'"
    raise InputError(
        f"{what} needs about {shown(needed)} of memory for {model.n:,} states and {model.m:,} parameters, "
        f"but {'the budget is' if limit == task.memory else 'there is'} {shown(limit)}; {advice}"
    )


def plan(
    task: Task,
    name: str,
    working: int,
    entry: int,
    checkpoint: int,
    overlap: int,
    segments: int,
    binomial: int | None = None,
) -> Storage:
    """The storage for tape entries and checkpoints of these sizes.

    Our own code touches only the entries that it uses, so its tape is long. XLA clears them all, so its
    tape is as long as can be cleared for free. Neither depends on `max_steps`, and a pass that outgrows its
    tape is replayed from checkpoints. The `binomial` scheme has that many checkpoints, and one entry.
    """
    if binomial is not None:
        refuse_beyond_limit(task, name, working + (1 + overlap) * entry + binomial * checkpoint)
        return Storage(1, binomial, False, True)
    # An implicit step costs far more than clearing its entry; an explicit one, with its many stages, may not.
    few, usual, each = (512, 4096, 32) if task.integrator.implicit else (64, 512, 4)
    chunk = max(min(usual + each * segments, _CHEAP_TAPE // entry), min(few, _LARGEST_TAPE // entry), 32)
    chunk = max(chunk, min(256, 4 * _CHEAP_TAPE // entry))
    limit = _limit(task)
    if FOR_OWN_CODE.get():
        chunk = max(chunk, min(4 * _COVERED + 32 * segments, (task.memory or _USUAL_TAPE) // entry))
    wanted = min(_COVERED // chunk, chunk * entry // (4 * checkpoint))
    slots = 2 * max(wanted // 2, min(_CHEAP_TAPE // (16 * checkpoint), 32), 2)
    if task.memory is None and working + (chunk + overlap) * entry + slots * checkpoint <= limit:
        return Storage(chunk, slots, False)
    least = working + (_SHORTEST_CHUNK + overlap) * entry + checkpoint
    refuse_beyond_limit(task, name, least)
    # The compiled code's temporaries take about as much again as the passes' arrays.
    budget = max(limit - min(2 * working, (limit - least) // 2), least)
    chunk = min(chunk, _SHORTEST_CHUNK + (budget - least) * 2 // 3 // entry)
    spare = budget - working - (chunk + overlap) * entry
    return Storage(chunk, min(spare // checkpoint, 4 * slots), True)
