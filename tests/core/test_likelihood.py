"""Likelihoods of x = c exp(-k t), against SciPy's densities and their differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import odesens as ods

TIMES, DATA = np.array([0.5, 1.0, 1.0, 2.0, 3.0]), np.array([9.0, 5.0, np.nan, 4.0, 1.0])
P = np.array([0.6, 11.0, 0.4])
TEN = np.log(10)
DENSITIES = {
    "normal": lambda m, s: stats.norm(m, s).logpdf,
    "laplace": lambda m, s: stats.laplace(m, s).logpdf,
    "log-normal": lambda m, s: stats.lognorm(s, scale=m).logpdf,
    "log10-normal": lambda m, s: stats.lognorm(s * TEN, scale=m).logpdf,
    "log-laplace": lambda m, s: stats.loglaplace(1 / s, scale=m).logpdf,
    "log10-laplace": lambda m, s: stats.loglaplace(1 / (s * TEN), scale=m).logpdf,
    "poisson": lambda m, s: stats.poisson(m).logpmf,
}


def level(t, x, p):
    return x


def spread(t, x, p):
    return p[2] * (1 + 0.1 * x)


def likelihood(noise):
    return ods.Likelihood(level, TIMES, DATA, None if noise == "poisson" else spread, noise)


def expected(noise, p):
    model = p[1] * np.exp(-p[0] * TIMES)
    return -np.nansum(DENSITIES[noise](model, spread(TIMES, model, p))(DATA))


def closed_form(term):
    return lambda p: term.total(p[1] * jnp.exp(-p[0] * TIMES), p)


@pytest.mark.parametrize("noise", DENSITIES)
def test_the_value_is_minus_the_log_density(noise):
    assert jax.jit(closed_form(likelihood(noise)))(P) == pytest.approx(expected(noise, P), rel=1e-13)


def test_derivatives_through_a_solve_skip_the_missing_datum():
    term = likelihood("log10-normal")
    problem = ods.Problem(lambda t, x, p: -p[0] * x, lambda p: p[1], (0.0, 3.0), term)
    found = ods.hessian(problem, P, rtol=1e-11, atol=1e-12, method="discrete-adjoint", integrator="dopri5")
    slopes = [
        (expected("log10-normal", P + h) - expected("log10-normal", P - h)) / 2e-6 for h in 1e-6 * np.eye(3)
    ]
    np.testing.assert_allclose(found.gradient, slopes, rtol=1e-6)
    np.testing.assert_allclose(found.hessian, jax.jit(jax.hessian(closed_form(term)))(P), rtol=1e-7)


@pytest.mark.parametrize(
    ("noise", "fisher"),
    [("normal", [1 / 0.25, 2 / 0.25]), ("log-laplace", [1 / (9 * 0.25), 1 / 0.25]), ("poisson", [1 / 3, 0])],
)
def test_the_information_is_fishers(noise, fisher):
    term = ods.Likelihood(
        lambda t, x, p: p[0], [0.0], [7.0], None if noise == "poisson" else lambda t, x, p: p[1], noise
    )
    root = jax.jit(jax.jacfwd(lambda p: term.information(np.zeros(1), p)))(np.array([3.0, 0.5]))
    np.testing.assert_allclose(root.T @ root, np.diag(fisher), rtol=1e-13)


def test_no_count_where_none_is_expected_costs_nothing():
    term = ods.Likelihood(level, [0.0], [0.0], noise="poisson")
    assert jax.value_and_grad(term.total)(np.zeros(1), None) == (0.0, 1.0)


def test_the_names_are_those_of_the_columns():
    table = pd.DataFrame({"hour": [1.0], "A": [2.0], "B": [3.0]})
    term = ods.Likelihood(level, table["hour"], table[["A", "B"]], 1.0)
    assert (term.time_name, term.names) == ("hour", ("A", "B"))


@pytest.mark.parametrize(
    ("data", "sigma", "noise", "message"),
    [
        ([1.0], 1.0, "gauss", "noise must be one of"),
        ([1.0], None, "normal", "needs a sigma"),
        ([1.0], 0.0, "normal", "sigma must be positive"),
        ([1.0], [1.0, 2.0], "normal", "sigma of shape"),
        ([0.0], 1.0, "log-normal", "needs positive data"),
        ([1.5], None, "poisson", "whole numbers"),
        ([1.0], 1.0, "poisson", "no sigma"),
    ],
)
def test_bad_input_is_named(data, sigma, noise, message):
    with pytest.raises(ods.InputError, match=message):
        ods.Likelihood(level, [1.0], data, sigma, noise)
