"""A constant index out of range is refused in every form, and a valid program is not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import odesens as ods
from odesens.core.model.indices import check_indices

PAIR, EACH = np.array([0, 3]), np.arange(3)
pytestmark = pytest.mark.filterwarnings("error")


def check(function):
    check_indices(jax.make_jaxpr(function)(np.ones(3)), "rhs")


def summed(term, count=3):
    return lax.fori_loop(0, count, lambda i, total: total + term(i), 0.0)


REFUSED = {
    "array": lambda p: p[PAIR],
    "JAX array": lambda p: p[jnp.array([0, 3])],
    "negative": lambda p: p[-4],
    "negative array": lambda p: p[np.array([0, -4])],
    "range": lambda p: p[jnp.arange(3) + 1],
    "rolled": lambda p: p[jnp.roll(jnp.arange(1, 4), 1)],
    "table of indices": lambda p: p[jnp.asarray(PAIR)[1]],
    "matrix": lambda p: jnp.outer(p, p)[:, PAIR],
    "constant matrix": lambda p: jnp.eye(3)[PAIR, PAIR] * p[0],
    "take": lambda p: jnp.take(p, PAIR),
    "take as a method": lambda p: p.take(PAIR),
    "along an axis": lambda p: jnp.take_along_axis(p, PAIR, 0),
    "get": lambda p: p.at[PAIR].get(),
    "slice": lambda p: lax.dynamic_slice(p, (2,), (2,)),
    "update": lambda p: lax.dynamic_update_slice(p, p[:2], (2,)),
    "jit": lambda p: jax.jit(lambda q, i: q[i])(p, 3),
    "vmap": lambda p: jax.vmap(lambda i: p[i])(PAIR),
    "vmap of jit": lambda p: jax.vmap(jax.jit(lambda i: p[i]))(PAIR),
    "fori_loop": lambda p: summed(lambda i: p[i + 1]),
    "long loop": lambda p: summed(lambda i: jnp.tile(p, 300)[i], 901),
    "scan": lambda p: lax.scan(lambda c, i: (c, p[i]), 0.0, PAIR)[1],
    "while": lambda p: lax.while_loop(lambda c: c[0] < 4, lambda c: (c[0] + 1, c[1] + p[c[0]]), (0, 0.0)),
    "cond": lambda p: lax.cond(p[0] > 0, lambda: p[3], lambda: p[0]),
    "checkpoint": jax.checkpoint(lambda p: p[PAIR]),
    "rule": jax.custom_gradient(lambda p: (p[PAIR], lambda g: g)),
    "gradient": jax.grad(lambda p: (p[PAIR] ** 2).sum()),
    "the wrong mask": lambda p: jnp.where(EACH > 0, p[EACH + 1], 0.0),
}
DROPPED = {
    "set": lambda p: p.at[3].set(1.0),
    "add": lambda p: p.at[PAIR].add(1.0),
    "row": lambda p: jnp.outer(p, p).at[-4].multiply(2.0),
    "loop": lambda p: lax.fori_loop(0, 3, lambda i, q: q.at[i + 1].set(p[i]), p),
}
VALID = {
    "negative": lambda p: p[np.array([-3, -1, 2])] + p.at[-3].set(0.0),
    "clip": lambda p: jnp.take(p, PAIR, mode="clip") + p.at[PAIR].get(mode="clip") + p.at[3].get(mode="clip"),
    "fill": lambda p: jnp.take(p, PAIR, mode="fill") + p.at[PAIR].get(mode="fill", fill_value=0.0),
    "wrap": lambda p: jnp.take(p, PAIR, mode="wrap") + p[(PAIR + 1) % 3],
    "drop": lambda p: p.at[PAIR].add(1.0, mode="drop") + p.at[3].set(1.0, **{"mode": "drop"}),
    "modes in a loop": lambda p: summed(
        lambda i: p.at[i + 1].get(mode="clip") + p.at[i + 1].set(0, mode="drop")[0]
    ),
    "interp": lambda p: jnp.interp(jnp.array([-1.0, 9.0, p[0]]), jnp.arange(3.0), p),
    "internals": lambda p: (
        jax.ops.segment_sum(p, EACH, 2),
        jnp.bincount(EACH, p, length=2),
        jnp.repeat(p, np.array([1, 2, 0]), total_repeat_length=3),
        jnp.linalg.solve(jnp.diag(p), p),
        jax.scipy.linalg.expm(jnp.diag(p)),
        p[jnp.nonzero(jnp.asarray(EACH), size=1)],
        jnp.median(p) + jnp.sort(p) + jnp.roll(p, jnp.asarray(4)),
        jax.random.normal(jax.random.key(0), (3,))[EACH],
    ),
    "mask": lambda p: jnp.where(EACH < 2, jnp.sin(p[EACH + 1]) - p, 0.0) + (EACH < 2) * p[EACH + 1],
    "mask under vmap": lambda p: jax.vmap(lambda i: jnp.where(i < 2, p[i + 1], 0.0))(EACH),
    "mask in a loop": lambda p: summed(lambda i: jnp.where(i < 2, p[i + 1], 0.0)),
    "branch in a loop": lambda p: summed(lambda i: lax.cond(i < 2, lambda: p[i + 1], lambda: 0.0)),
    "overwritten": lambda p: (p[EACH + 1] - p).at[-1].set(0.0),
    "cut off": lambda p: p[EACH + 1][:-1],
    "varying": lambda p: p[p[0].astype(int) + 5],
    "endless": lambda p: lax.while_loop(lambda c: c[1] < 1, lambda c: (c[0] + 1, c[1] + p[c[0]]), (0, p[0])),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_read_out_of_range_is_refused(name):
    with pytest.raises(ods.InputError, match=r"rhs (reads|writes) entry (3|-4|900) "):
        check(REFUSED[name])


@pytest.mark.parametrize("name", DROPPED)
def test_a_dropped_write_warns(name):
    with pytest.warns(ods.AccuracyWarning, match=r"rhs writes entry (3|-4) "):
        check(DROPPED[name])


@pytest.mark.parametrize("name", VALID)
def test_a_valid_program_passes(name):
    check(VALID[name])


def test_an_experiment_of_a_joint_problem_is_checked():
    def solve(rate):
        problem = ods.Problem(lambda t, x, p: -rate(p).sum() * x, [1.0], (0, 1))
        return ods.solve(ods.Problem.joint([problem]), np.ones(3), integrator="dopri5")[0].states[-1, 0]

    with pytest.raises(ods.InputError, match="entry 3"):
        solve(REFUSED["array"])
    with pytest.warns(ods.AccuracyWarning, match="entry 3"):
        solve(DROPPED["set"])
    assert solve(lambda p: p.at[3].set(9.0, mode="drop")) == pytest.approx(np.exp(-3), rel=1e-6)
