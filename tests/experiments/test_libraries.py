"""Other libraries get the user's model whole, and are measured like any method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import odesens as ods
from odesens.experiments.harness.libraries.contestants import CVODES, LIBRARIES, Diffrax

TIMES, DATA = np.array([1.5, 0.0, 0.4, 1.5]), np.array([0.3, 1.0, np.nan, 0.2])
P = {"rate": 0.7, "start": np.array([1.5])}
# The rate of decay doubles at t = 1.
PROBLEM = ods.Problem(
    lambda t, x, p: {"y": -p["rate"] * jnp.where(t < 1, 1.0, 2.0) * x["y"]},
    lambda p: {"y": p["start"][0]},
    (0, 2),
    ods.LeastSquares(lambda t, x, p: x["y"], TIMES, DATA)
    + ods.Integral(lambda t, x, p: x["y"])
    + ods.Terminal(lambda t, x, p: t * x["y"] ** 2),
    breakpoints=[1.0],
)


def closed_form(p):
    def y(t):
        return p["start"][0] * jnp.exp(-p["rate"] * (t + np.maximum(t - 1, 0)))

    integral = (y(0.0) - y(1.0) + (y(1.0) - y(2.0)) / 2) / p["rate"]
    known = ~np.isnan(DATA)
    return jnp.sum((DATA[known] - y(TIMES[known])) ** 2) + integral + 2 * y(2.0) ** 2


def compare(problem=PROBLEM, **options):
    usual = {
        "integrators": "dopri5",
        "rtols": 1e-9,
        "exact": closed_form,
        "progress": False,
        "time_limit": 0.5,
    }
    return ods.compare(problem, P, **usual | options).table


@pytest.mark.parametrize(
    ("library", "quantity"),
    [
        (Diffrax(), "hessian"),
        (Diffrax("reverse"), "gradient"),
        (CVODES(), "hessian"),
        (CVODES("reverse"), "gradient"),
        (CVODES("reverse"), "hvp"),
    ],
)
def test_every_kind_of_term_and_a_breakpoint(library, quantity):
    pytest.importorskip(library.package)
    (row,) = compare(methods=library, quantity=quantity).itertuples()
    assert (row.status, row.family) == ("ok", "library")
    assert row.integrator in ("Tsit5", "Adams")
    assert row.error < 1e-6
    assert row.value == pytest.approx(float(closed_form(P)), rel=1e-7)


def test_a_failed_solve_and_a_refusal_are_rows():
    pytest.importorskip("casadi")
    sharp = ods.Problem(
        lambda t, x, p: p["rate"] * jnp.cos(30 * t) * x, [1.0], (0, 2), ods.Terminal(lambda t, x, p: x[0])
    )
    (row,) = compare(sharp, methods="cvodes", quantity="gradient", max_steps=200, rtols=1e-6).itertuples()
    assert row.status == "failed"
    assert "CV_TOO_MUCH_WORK" in row.message
    dae = ods.Problem(sharp.rhs, [1.0], (0, 2), sharp.objective, mass=[2.0])
    table = compare(dae, methods=list(LIBRARIES), rtols=1e-3)
    assert set(table["status"]) == {"unsupported"}
    assert table["message"].str.contains("mass matrix").all()


MATRIX, KNOTS = np.arange(24.0).reshape(2, 3, 4) / 9 - 1, np.linspace(-2, 2, 9)
FUNCTIONS = {
    "arithmetic": lambda x: jnp.sin(x) ** 3 / (2 + x**2) ** x[0] + jax.nn.softplus(x) * jax.nn.sigmoid(-x),
    "moves": lambda x: jnp.pad(jnp.roll(x.reshape(2, 3).T[::-1], 1, 0), 1, "edge") + jnp.tile(x[:2], (5, 2)),
    "updates": lambda x: jnp.ones(8).at[np.array([1, 1, 7])].add(x[:3]).at[2:4].set(x[np.array([5, 0])]),
    "products": lambda x: jnp.einsum("bik,bi,j->bjk", MATRIX, x.reshape(2, 3), x[:2]) @ x[2:],
    "reductions": lambda x: (
        (MATRIX * x.reshape(2, 3, 1)).sum((0, 2)).cumsum() * x.max() + jax.nn.softmax(x)[:3]
    ),
    "switches": lambda x: jnp.where((x > 0) & (x < 1), jnp.sqrt(x), jnp.clip(x % 0.7, 0.1, 0.5) + abs(x)),
    "tables": lambda x: (
        jnp.interp(x, KNOTS, x[0] * np.cos(KNOTS)) + jnp.asarray(KNOTS)[jnp.floor(x[1]).astype(int)]
    ),
    "branches": lambda x: lax.cond(x[0] > 0, jnp.exp, lambda x: -x, x),
    "loops": lambda x: lax.scan(lambda c, a: (c * a + x[0], c), x[1], x, reverse=True)[1],
}


@pytest.mark.parametrize("kind", FUNCTIONS)
def test_a_translation_for_casadi_computes_what_jax_does(kind):
    pytest.importorskip("casadi")
    from odesens.experiments.harness.libraries.to_casadi import translate

    translated, original = translate(FUNCTIONS[kind], (6,)), jax.jit(FUNCTIONS[kind])
    for x in np.random.default_rng(0).normal(0, 1.5, (8, 6)):
        np.testing.assert_allclose(translated(x).full().ravel(), original(x).ravel(), rtol=1e-12, atol=1e-14)
    with pytest.raises(ods.InputError, match=r"cvodes.*lgamma"):
        translate(lax.lgamma, (6,))
