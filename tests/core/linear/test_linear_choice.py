import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from odesens.core.errors import InputError
from odesens.core.linear.choice import choose_solver
from odesens.core.linear.gmres import GMRES
from odesens.core.linear.lapack import Lapack
from odesens.core.linear.protocol import Field
from odesens.core.linear.small import SmallDense
from odesens.core.linear.sparse import SparseLU

jax.config.update("jax_enable_x64", True)


def chain(x):
    return jnp.diff(jnp.pad(x, 1), 2)


def all_to_all(x):
    return x.mean() - x


def band(n):
    return scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))


@pytest.mark.parametrize(
    ("model", "n", "expected"),
    [(chain, 5, SmallDense), (chain, 300, SparseLU), (all_to_all, 300, Lapack), (all_to_all, 50_000, GMRES)],
)
def test_auto_follows_size_and_structure(model, n, expected):
    assert type(choose_solver("auto", model, n, (), None)) is expected


@pytest.mark.parametrize(
    ("choice", "expected"),
    [
        ("small", SmallDense),
        ("dense", Lapack),
        ("sparse", SparseLU),
        ("gmres", GMRES),
        (SparseLU(), SparseLU),
    ],
)
def test_chosen_solver_is_hashable_and_holds_no_arrays(choice, expected):
    solver = choose_solver(choice, chain, 6, (), None)
    assert type(solver) is expected
    assert solver in {solver}
    assert not jax.tree.leaves(solver)


@pytest.mark.parametrize("choice", ["klu", None, Lapack, ["dense"]])
def test_unknown_choice_lists_the_names(choice):
    with pytest.raises(InputError, match="auto, small, dense, sparse, gmres"):
        choose_solver(choice, chain, 6, (), None)


def test_sparse_solver_is_kept_to_the_cpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert type(choose_solver("auto", chain, 300, (), None)) is Lapack
    with pytest.raises(InputError, match="needs a CPU"):
        choose_solver("sparse", chain, 300, (), None)


def test_reported_memory_is_that_of_the_arrays():
    solver, field, x = (
        choose_solver("sparse", chain, 300, (), None),
        Field(lambda t, x: chain(x), None),
        np.ones(300),
    )
    jacobian = jax.eval_shape(lambda: solver.jacobian(field, 0.0, jnp.asarray(x)))
    factors = jax.eval_shape(lambda j: solver.factor(field, j, x, x), jacobian)
    assert solver.bytes(300) == 8 * (jacobian.size + factors.size)


@pytest.mark.parametrize("pattern", [band(300), band(300).toarray() != 0])
def test_given_pattern_serves_where_detection_sees_a_dense_matrix(pattern):
    args = (jax.ShapeDtypeStruct((300, 300), float),)
    assert type(choose_solver("auto", lambda x, p: p @ x, 300, args, None)) is Lapack
    assert type(choose_solver("auto", lambda x, p: p @ x, 300, args, pattern)) is SparseLU


def test_given_pattern_that_misses_an_entry_is_refused():
    pattern = band(8).toarray() != 0
    pattern[3, 4] = False
    with pytest.raises(InputError, match="equation 3 depends on state 4"):
        choose_solver("sparse", chain, 8, (), pattern)


@pytest.mark.parametrize("pattern", [np.ones((3, 4), bool), band(7), "banded", [[1], [1, 0]]])
def test_malformed_pattern_is_refused_whatever_the_solver(pattern):
    with pytest.raises(InputError, match=r"shape \(8, 8\)"):
        choose_solver("auto", chain, 8, (), pattern)
