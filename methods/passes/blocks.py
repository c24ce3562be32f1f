"""Products along many directions, in blocks that threads share."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jax import Array

from odesens.compiler.function import map_in_threads
from odesens.core.arrays import take
from odesens.methods.passes.task import Outcome, Task

_LARGEST = 64
"""Directions in a block. Each block repeats the states and their adjoint, so few are wasteful."""


def in_blocks(compute: Callable[[Task], Outcome], task: Task) -> Outcome:
    """`compute(task)`, for a method that takes each direction by itself, as the adjoint methods do.

    The blocks depend on the number of directions alone, so the result does not depend on the number of cores.
    A task with a mesh or a memory budget stays whole, as does a steady state.
    """
    count = len(task.directions)
    if count < _LARGEST or task.steady or task.memory or task.mesh is not None or task.mesh_capacity:
        return compute(task)
    blocks = 2 * -(-count // (2 * _LARGEST))
    rows = np.arange(blocks * -(-count // blocks)).reshape(blocks, -1) % count

    def one(directions: Array) -> Outcome:
        return compute(dataclasses.replace(task, directions=directions))

    outcomes: Outcome = map_in_threads(one, task.directions[rows])
    assert outcomes.products is not None
    return take(outcomes, 0)._replace(
        status=outcomes.status.merged(),
        products=outcomes.products.reshape(rows.size, -1)[:count],
        work=outcomes.work.sum(axis=0),
    )
