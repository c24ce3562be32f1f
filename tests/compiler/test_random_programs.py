"""Seeded random programs agree with XLA. They update arrays in nested loops, and still read the old ones."""

import os

import jax.numpy as jnp
import numpy as np
import pytest
from agreement import agree, sample
from jax import lax

SHAPES = [(3, 2), (5, 7), (4, 13), (18, 2), (14, 5), (3, 33)]


def steps(rng, pool, turn, count, depth):
    """Adds `count` arrays to the pool, each made from any of those before it. All have one shape."""
    pool, (m, n) = list(pool), pool[0].shape

    def pick():
        return pool[-1] if rng.random() < 0.4 else pool[rng.integers(len(pool))]

    def place():
        return turn + int(rng.integers(-2, 3)) if rng.random() < 0.7 else int(rng.integers(m))

    def nested(state, turn):
        made = steps(rng, [*pool[-3:], *state], turn, rng.integers(1, 5), depth + 1)[-len(state) - 2 :]
        return [made[k] for k in rng.choice(len(made), len(state), replace=rng.random() < 0.3)]

    def several():
        return [pick() for _ in range(rng.integers(1, 4))]

    def scan():
        def body(state, row):
            state = nested([state[0] + row[0], *state[1:]], row[1])
            return state, state[-1][0]

        state, rows = lax.scan(body, several(), (pick(), jnp.arange(m) % 3), reverse=rng.random() < 0.5)
        return [*state, rows]

    plain = [
        lambda: 0.5 * pick() - 0.4 * pick(),
        lambda: jnp.sin(pick() * pick()),
        lambda: jnp.where(turn % 2 == 0, pick(), pick()),
        lambda: pick()[::-1],
        lambda: pick().T.reshape(m, n),
        lambda: jnp.concatenate([pick()[1:].ravel(), pick()[0]]).reshape(m, n),
        lambda: jnp.stack([pick()[::-1].reshape(n, m), pick().T], rng.integers(3)).reshape(2, m, n)[1],
        lambda: jnp.stack([a[:, k] for a in [pick()] for k in rng.integers(n, size=n)], 1),
        lambda: jnp.roll(pick(), 1, rng.integers(2)),
        lambda: jnp.pad(pick()[1:, 1:], ((0, 1), (1, 0))) + pick(),
        lambda: pick() - pick().mean(rng.integers(2), keepdims=True),
        lambda: jnp.tanh(pick() @ pick().T / n) @ pick() / m,
        lambda: pick()[(jnp.arange(m) + turn) % m],
        lambda: jnp.cumsum(pick(), rng.integers(2)) / (m + n),
        lambda: jnp.broadcast_to(pick()[place()], (m, n)),
        lambda: pick().at[:, place()].add(pick()[:, 0]),
        lambda: pick().at[1:, :-1].set(pick()[:-1, 1:]),
        *[lambda: lax.dynamic_update_index_in_dim(pick(), pick()[place()], place(), 0)] * 4,
    ]
    control = [
        lambda: lax.fori_loop(0, turn % 3 + int(rng.integers(2)), lambda k, s: nested(s, k), several()),
        lambda: lax.cond(turn % 2 == 1, lambda s: nested(s, turn), lambda s: s[::-1], several()),
        lambda: lax.switch(
            turn % 3, [lambda s: nested(s, turn), lambda s: s, lambda s: nested(s, turn)], several()
        ),
        scan,
    ]
    for _ in range(count):
        if depth < 2 and rng.random() < 0.3:
            pool += control[rng.integers(len(control))]()
        else:
            pool.append(plain[rng.integers(len(plain))]())
    return pool


@pytest.mark.parametrize("seed", range(int(os.environ.get("ODESENS_RANDOM_PROGRAMS", 20))))
def test_a_random_program(seed):
    rng = np.random.default_rng(seed)
    arrays = [sample(rng, SHAPES[seed % len(SHAPES)]) / 2 for _ in range(3)]

    def program(arrays, turn):
        pool = steps(rng, arrays, turn, 12, 0)
        return pool[-3:], pool[rng.integers(len(pool))]

    agree(program, arrays, np.int64(1 + seed % 4), optimise=seed % 7 == 1, rounding=1e6)
