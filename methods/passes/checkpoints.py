"""Runs a backward pass over a forward pass whose tape may not fit: Petzold et al. (2006, section 3.2).

The forward pass saves a checkpoint before each chunk of the tape. The backward pass takes the last chunk as
it stands, and has each earlier one replayed. A checkpoint holds the point at which the Newton matrix was
built rather than the matrix, and the replay is the same compiled loop, so it repeats the pass bit for bit.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from odesens.core.arrays import put, take, when, zeros
from odesens.core.results import count
from odesens.integrators.driver import ForwardPass
from odesens.integrators.run import Progress, Run
from odesens.methods.passes import spill
from odesens.methods.passes.memory import Storage


class _Saved(NamedTuple):
    slots: Array
    stride: Array
    """Chunks from one slot to the next."""
    token: Array


@dataclass(frozen=True)
class _Store:
    """When the slots are full, further checkpoints go to disk; or with no budget, every other is dropped."""

    storage: Storage
    unravel: Callable[[Array], Progress]

    def save(self, saved: _Saved, chunk: Array, progress: Progress) -> _Saved:
        slots, flat = self.storage.slots, ravel_pytree(progress)[0]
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

    def load(self, saved: _Saved, chunk: Array) -> Progress:
        """The last checkpoint at or before the chunk."""
        slots, flat = self.storage.slots, take(saved.slots, chunk // saved.stride)
        if self.storage.spill:
            flat = when(chunk >= slots, lambda _: spill.read(saved.token, chunk - slots, len(flat)), flat)
        return self.unravel(flat)


class _State(NamedTuple):
    run: Run
    saved: _Saved
    back: Any
    chunk: Array
    """The chunk to replay next; in the first pass, none."""
    replayed: Array


_FIRST_PASS = np.iinfo(np.int32).max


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
    store, size = _Store(storage, unravel), storage.chunk

    def forward_to(state: _State) -> _State:
        """Runs to the end of the wanted chunk, or of the pass."""
        first = state.chunk == _FIRST_PASS

        def one_chunk(loop: tuple[Run, _Saved, Array]) -> tuple[Run, _Saved, Array]:
            run, saved, _ = loop
            chunk = run.progress.entries // size
            saved = when(first, lambda saved: store.save(saved, chunk, run.progress), saved)
            until = (chunk + 1) * size + jnp.where(chunk == state.chunk, overlap, 0)
            run = forward.advance(run._replace(offset=chunk * size), until)
            return run, saved, run.progress.running & (chunk < state.chunk)

        run, saved, _ = lax.while_loop(
            lambda loop: loop[2], one_chunk, (state.run, state.saved, jnp.ones((), bool))
        )
        return state._replace(run=run, saved=saved)

    def one_sweep(state: _State) -> _State:
        first, run = state.chunk == _FIRST_PASS, state.run
        progress = when(~first, lambda _: store.load(state.saved, state.chunk), run.progress)
        state = forward_to(
            state._replace(run=run._replace(progress=progress, built=run.built and run.built.outdated()))
        )
        run = state.run
        back = sweep(
            when(first, lambda _: turn(run), state.back),
            run,
            run.offset + jnp.where(run.offset > 0, overlap, 0),
        )
        replayed = state.replayed + jnp.where(first, 0, run.progress.cursor.work - progress.cursor.work)
        return _State(run, state.saved, back, jnp.where(back.ok, run.offset // size - 1, -1), replayed)

    saved = _Saved(zeros(flat, storage.slots), jnp.ones((), int), jnp.zeros((), np.int32))
    start = _State(run, saved, zeros(jax.eval_shape(turn, run)), jnp.full((), _FIRST_PASS, int), count())
    end = lax.while_loop(lambda state: state.chunk >= 0, one_sweep, start)
    if not storage.spill:
        return end.back, end.replayed
    # Every result waits for the file to be closed, so that it is, whichever of them the caller uses.
    closed = when(end.saved.token > 0, spill.close, end.saved.token) == 0
    return jax.tree.map(lambda a: jnp.where(closed, a, jnp.zeros_like(a)), (end.back, end.replayed))  # type: ignore[no-any-return]
