"""Runs a backward pass over a forward pass whose tape may not fit: Petzold et al. (2006, section 3.2).

The forward pass saves a checkpoint before each chunk of the tape. The backward pass takes the last chunk as
it stands, and has each earlier one replayed. A checkpoint holds the point at which the Newton matrix was
built rather than the matrix, and the replay is the same compiled loop, so it repeats the pass bit for bit.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from odesens.compiler.function import unwritten
from odesens.core.arrays import put, take, when, zeros
from odesens.core.results import count
from odesens.integrators.driver import ForwardPass
from odesens.integrators.run import Progress, Run
from odesens.methods.passes import spill
from odesens.methods.passes.binomial import Binomial
from odesens.methods.passes.memory import Storage

_FIRST_PASS = np.iinfo(np.int32).max


class _Schedule(Protocol):
    """Which checkpoints are kept. Each is a flat vector; `wanted` is the chunk that a replay is for."""

    def blank(self, flat: Array) -> Any:
        """Its state, with room for checkpoints like this one."""

    def passing(self, saved: Any, chunk: Array, flat: Array, wanted: Array, first: Array) -> Any:
        """Is offered the checkpoint before each chunk that is run, in the `first` pass or a replay."""

    def load(self, saved: Any, wanted: Array) -> tuple[Any, Array]:
        """Its state, and the last checkpoint at or before the chunk."""


class _Saved(NamedTuple):
    slots: Array
    stride: Array
    """Chunks from one slot to the next."""
    token: Array


@dataclass(frozen=True)
class _TwoLevel:
    """When the slots are full, further checkpoints go to disk; or with no budget, every other is dropped."""

    storage: Storage

    def blank(self, flat: Array) -> _Saved:
        return _Saved(unwritten(flat, self.storage.slots), jnp.ones((), int), jnp.zeros((), np.int32))

    def passing(self, saved: _Saved, chunk: Array, flat: Array, wanted: Array, first: Array) -> _Saved:
        return when(first, lambda saved: self._save(saved, chunk, flat), saved)

    def _save(self, saved: _Saved, chunk: Array, flat: Array) -> _Saved:
        slots = self.storage.slots
        if self.storage.spill:
            saved = saved._replace(
                token=when(chunk >= slots, lambda t: spill.write(t, chunk - slots, flat), saved.token)
            )
        else:
            thin = lambda s: _Saved(jnp.tile(s.slots[::2], (2, 1)), 2 * s.stride, s.token)  # noqa: E731
            saved = when(chunk == slots * saved.stride, thin, saved)
        slot, skipped = jnp.divmod(chunk, saved.stride)
        return saved._replace(
            slots=when((skipped == 0) & (slot < slots), lambda s: put(s, slot, flat), saved.slots)
        )

    def load(self, saved: _Saved, wanted: Array) -> tuple[_Saved, Array]:
        slots, flat = self.storage.slots, take(saved.slots, wanted // saved.stride)
        if self.storage.spill:
            flat = when(wanted >= slots, lambda _: spill.read(saved.token, wanted - slots, len(flat)), flat)
        return saved, flat


class _State(NamedTuple):
    run: Run
    saved: Any
    back: Any
    chunk: Array
    """The chunk to replay next; in the first pass, none."""
    replayed: Array


def reverse(
    forward: ForwardPass,
    run: Run,
    storage: Storage,
    overlap: int,
    turn: Callable[[Run], Any],
    sweep: Callable[[Any, Run, Array], Any],
) -> tuple[Any, Array]:
    """The backward pass's last state, and the work of the replays.

    `turn` makes its first state, which has a property `ok`, from the finished forward pass. Then
    `sweep(state, run, floor)` takes it back through the tape until it needs an entry before `floor`. A
    replayed chunk runs on for `overlap` entries, so a sweep may look that far behind its floor.
    """
    flat, unravel = ravel_pytree(run.progress)
    schedule: _Schedule = Binomial(storage.slots) if storage.binomial else _TwoLevel(storage)
    size = storage.chunk

    def forward_to(state: _State) -> _State:
        """Runs to the end of the wanted chunk, or of the pass."""
        first = state.chunk == _FIRST_PASS

        def one_chunk(loop: tuple[Run, Any, Array]) -> tuple[Run, Any, Array]:
            run, saved, _ = loop
            chunk = run.progress.entries // size
            saved = schedule.passing(saved, chunk, ravel_pytree(run.progress)[0], state.chunk, first)
            until = (chunk + 1) * size + jnp.where(chunk == state.chunk, overlap, 0)
            run = forward.advance(run._replace(offset=chunk * size), until)
            return run, saved, run.progress.running & (chunk < state.chunk)

        run, saved, _ = lax.while_loop(
            lambda loop: loop[2], one_chunk, (state.run, state.saved, jnp.ones((), bool))
        )
        return state._replace(run=run, saved=saved)

    def one_sweep(state: _State) -> _State:
        first, run = state.chunk == _FIRST_PASS, state.run

        def restore(now: tuple[Any, Progress]) -> tuple[Any, Progress]:
            saved, flat = schedule.load(now[0], state.chunk)
            return saved, unravel(flat)

        saved, progress = when(~first, restore, (state.saved, run.progress))
        run = run._replace(progress=progress, built=run.built and run.built.outdated())
        state = forward_to(state._replace(run=run, saved=saved))
        run = state.run
        back = sweep(
            when(first, lambda _: turn(run), state.back),
            run,
            run.offset + jnp.where(run.offset > 0, overlap, 0),
        )
        replayed = state.replayed + jnp.where(first, 0, run.progress.cursor.work - progress.cursor.work)
        return _State(run, state.saved, back, jnp.where(back.ok, run.offset // size - 1, -1), replayed)

    saved = schedule.blank(flat)
    start = _State(run, saved, zeros(jax.eval_shape(turn, run)), jnp.full((), _FIRST_PASS, int), count())
    end = lax.while_loop(lambda state: state.chunk >= 0, one_sweep, start)
    if not storage.spill:
        return end.back, end.replayed
    # Every result waits for the file to be closed, so that it is, whichever of them the caller uses.
    closed = when(end.saved.token > 0, spill.close, end.saved.token) == 0
    return jax.tree.map(lambda a: jnp.where(closed, a, jnp.zeros_like(a)), (end.back, end.replayed))  # type: ignore[no-any-return]
