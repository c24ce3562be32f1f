"""Fits of likelihoods and joint problems, and what their results offer. The model is the line x = a + b t."""

import json
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import odesens as ods

TIMES = np.arange(1.0, 10.0)
DESIGN = np.stack([np.ones(9), TIMES], axis=1)
DATA = 2 + 0.5 * TIMES + 0.3 * np.random.default_rng(3).standard_normal(9)
LINE, SQUARES = np.linalg.lstsq(DESIGN, DATA)[:2]
INVERSE = np.linalg.inv(DESIGN.T @ DESIGN)
TABLE = pd.DataFrame({"hour": TIMES, "<b>$level$": DATA})
SOLVER = {"integrator": "dopri5"}


def line(objective, start=lambda p: p[0]):
    return ods.Problem(lambda t, x, p: p[1], start, (0.0, 9.0), objective)


def level(t, x, p):
    return x


@pytest.fixture(scope="module")
def squares():
    return ods.fit(line(ods.LeastSquares(level, TABLE["hour"], TABLE["<b>$level$"])), [1.0, 1.0], **SOLVER)


@pytest.fixture(scope="module")
def normal():
    problem = line(ods.Likelihood(level, TIMES, DATA, lambda t, x, p: p[2]))
    return ods.fit(problem, [1.0, 1.0, 1.0], log=["p[2]"], optimiser="fisher", **SOLVER)


def test_a_second_data_set_compiles_nothing(squares):
    events = []

    def listen(event, seconds, **_):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        again = ods.fit(line(ods.LeastSquares(level, TIMES, DATA + 1)), [1.0, 1.0], **SOLVER)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    np.testing.assert_allclose(again.p, LINE + np.array([1, 0]), rtol=1e-7)
    assert events and not [event for event in events if "backend_compile" in event]


def test_a_fit_reads_what_its_functions_close_over_anew():
    offset = np.zeros(1)
    problem = line(ods.LeastSquares(lambda t, x, p: x + offset[0], TIMES, DATA))
    for offset[0] in (1.0, 1.5):
        np.testing.assert_allclose(ods.fit(problem, [1.0, 1.0], **SOLVER).p, LINE - [offset[0], 0], rtol=1e-6)


def test_residuals_and_predictions_have_the_names_of_the_data(squares):
    np.testing.assert_allclose(squares.residuals["residual"], DATA - DESIGN @ LINE, atol=1e-7)
    assert set(squares.residuals["output"]) == {"<b>$level$"}
    curve = squares.predict()["<b>$level$"]
    assert curve.index.name == "hour" and (curve.index[0], curve.index[-1]) == (0, 9)
    np.testing.assert_allclose(curve, LINE[0] + LINE[1] * curve.index, rtol=1e-7)


def test_it_is_drawn_saved_and_pickled(squares, tmp_path):
    left = squares.plot().axes[0]
    assert (left.get_xlabel(), left.get_ylabel()) == ("hour", r"<b>\$level\$")
    assert left.lines[1].get_xdata()[0] == 0
    assert "<b>$" not in squares.save(tmp_path).read_text()
    assert json.loads((tmp_path / "fit.json").read_text())["p"]["p[1]"] == pytest.approx(LINE[1])
    copy = pickle.loads(pickle.dumps(squares))
    assert copy.value == squares.value
    with pytest.raises(ods.InputError, match="without its model"):
        copy.predict()


def test_the_intervals_of_a_linear_model_are_students(squares):
    half = stats.t(7).ppf(0.95) * np.sqrt(SQUARES / 7 * np.diag(INVERSE))
    found = squares.intervals(level=0.9)
    np.testing.assert_allclose(found[["lower", "upper"]] - LINE[:, None], np.outer(half, [-1, 1]), rtol=2e-4)


def test_an_estimated_sigma_and_its_errors(normal):
    sigma = np.sqrt(SQUARES[0] / 9)
    assert normal.success and normal.optimiser == "fisher"
    np.testing.assert_allclose(normal.p, [*LINE, sigma], rtol=1e-6)
    errors = sigma * np.sqrt([*np.diag(INVERSE), 1 / 18])
    np.testing.assert_allclose(normal.standard_errors, errors, rtol=1e-5)


def test_the_interval_of_sigma_is_lopsided(normal):
    def excess(ratio):
        return 9 * (np.log(ratio) + (ratio**-2 - 1) / 2) - stats.chi2(1).ppf(0.95) / 2

    ends = np.sqrt(SQUARES[0] / 9) * np.array([optimize.brentq(excess, 1, far) for far in (0.1, 10)])
    np.testing.assert_allclose(normal.intervals("p[2]")[["lower", "upper"]], [ends], rtol=2e-4)


def test_an_interval_ends_at_a_bound_or_not_at_all():
    problem = line(ods.LeastSquares(level, TIMES, DATA), lambda p: p[0] + p[2])
    result = ods.fit(problem, [1.0, 1.0, 1.0], ([0.0, None, None], None), **SOLVER)
    (row,) = result.intervals("p[0]").itertuples()
    assert (row.lower, row.upper, row.note) == (
        0,
        np.inf,
        "lower: at its bound; upper: the profile stays low",
    )


def test_laplace_noise_gives_the_least_absolute_deviations():
    bounds = [(None, None)] * 2 + [(0, None)] * 18
    best = optimize.linprog(
        [0, 0] + [1] * 18, A_eq=np.hstack([DESIGN, np.eye(9), -np.eye(9)]), b_eq=DATA, bounds=bounds
    )
    result = ods.fit(line(ods.Likelihood(level, TIMES, DATA, 0.3, "laplace")), [1.0, 1.0], **SOLVER)
    assert result.success and result.value == pytest.approx(best.fun / 0.3 + 9 * np.log(0.6), abs=1e-3)
    np.testing.assert_allclose(result.standard_errors, 0.3 * np.sqrt(np.diag(INVERSE)), rtol=1e-6)


def test_experiments_share_a_slope_and_keep_their_own_starts():
    shares = {"early": slice(0, 4), "late": slice(4, 9)}
    joint = ods.Problem.joint(
        {
            name: line(ods.LeastSquares(level, TIMES[rows], DATA[rows]), lambda p, i=i: p[2 * i])
            for i, (name, rows) in enumerate(shares.items())
        }
    )
    design = np.stack([TIMES < 5, TIMES, TIMES >= 5], axis=1)
    expected, squares = np.linalg.lstsq(design, DATA)[:2]
    result = ods.fit(joint, np.ones(3), **SOLVER)
    np.testing.assert_allclose(result.p, expected, rtol=1e-6)
    np.testing.assert_allclose(result.covariance, squares / 6 * np.linalg.inv(design.T @ design), rtol=1e-5)
    assert list(result.residuals["experiment"]) == ["early"] * 4 + ["late"] * 5
    assert result.predict([2.0])["late"]["y"].item() == pytest.approx(expected[2] + 2 * expected[1])
    assert [text.get_text() for text in result.plot().legends[0].texts] == ["early", "late"]
