"""Binomial checkpointing (Griewank & Walther 2000): the fewest repeated steps for a number of checkpoints.

With s checkpoints, and no step run more than r times without being recorded, beta(s, r) = C(s + r, s) steps
can be reversed. For l steps and the least such r, the schedule runs r l - beta(s + 1, r - 1) unrecorded
steps. It needs l, which an adaptive solve does not know ahead, so the first pass only counts.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from odesens.core.arrays import put, take, when, zeros


class Stack(NamedTuple):
    """The checkpoints, oldest first, and the step before which each was taken."""

    slots: Array
    steps: Array
    height: Array
    due: Array
    """The step before which the next one is to be taken."""


@dataclass(frozen=True)
class Binomial:
    """The schedule for `slots` checkpoints, of which the first holds the start."""

    slots: int

    def blank(self, flat: Array) -> Stack:
        none = jnp.zeros((), int)
        return Stack(zeros(flat, self.slots), zeros(none, self.slots), none, none)

    def passing(self, saved: Stack, chunk: Array, flat: Array, wanted: Array, first: Array) -> Stack:
        def push(stack: Stack) -> Stack:
            slots, steps = put((stack.slots, stack.steps), stack.height, (flat, chunk))
            due = self._next(chunk, stack.height + 1, jnp.where(first, chunk, wanted))
            return Stack(slots, steps, stack.height + 1, due)

        return when(chunk == saved.due, push, saved)

    def load(self, saved: Stack, wanted: Array) -> tuple[Stack, Array]:
        """Steps are wanted one by one, so at most the newest checkpoint has served its purpose."""
        height = saved.height - (take(saved.steps, saved.height - 1) > wanted)
        due = self._next(take(saved.steps, height - 1), height, wanted)
        return saved._replace(height=height, due=due), take(saved.slots, height - 1)

    def _next(self, newest: Array, height: Array, wanted: Array) -> Array:
        """Where the next checkpoint goes on the way from the newest to the step `wanted`; -1 for nowhere.

        It may leave at most beta(s, r - 1) steps before it, and must leave at least beta(s - 1, r - 1) after.
        """
        length, s = wanted + 1 - newest, self.slots - height + 1

        def one_more(loop: tuple[Array, Array]) -> tuple[Array, Array]:
            r, beta = loop
            return r + 1, beta * (s + r) // r

        one = jnp.ones((), int)
        r, beta = lax.while_loop(lambda loop: (s > 1) & (one_more(loop)[1] < length), one_more, (one, one))
        step = newest + jnp.minimum(beta, length - beta * s // (s + r - 1))
        return jnp.where((s > 1) & (step > newest) & (step < wanted), step, -1)
