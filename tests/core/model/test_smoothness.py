"""Nothing is taken as smooth unless the table says so, and what it lists is located or named."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import random_models
from cases import TIGHT, closed_form, first
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from operations import DOUBTFUL, LOCATED, SMOOTH

import odesens as ods
from odesens.core.model.smoothness import TABLE, Form
from odesens.core.parameters import describe
from odesens.methods.calls.traced_problems import blueprint

pytestmark = pytest.mark.filterwarnings("error::odesens.AccuracyWarning")
LAST = ods.Terminal(first)


def traced(function, switches="find"):
    problem = ods.Problem(lambda t, x, p: function(x[0], p[0] + t)[None], [1.0], (0, 1), switches=switches)
    return blueprint(problem, describe(np.ones(1))[0])


def test_the_random_models_draw_on_the_whole_table_and_only_the_doubtful_operations_warn():
    used = {"rule_without_tangent"}  # Only differences take it, as they do a callback.
    for name, function in (SMOOTH | LOCATED | DOUBTFUL).items():
        found = traced(function)
        assert name in DOUBTFUL or not found.cautions, name
        for each in (found, traced(function, "ignore")):
            used |= {node.op for node in each.traced["rhs"].graph.walk()}
    missing = {name for name in TABLE.keys() - used if TABLE[name].form is not Form.FOREIGN}
    assert not {name for name in missing if hasattr(lax, name) or hasattr(lax, f"{name}_p")}
    assert len(missing) < 16


@pytest.mark.parametrize("seed", [22, 56, 59, 61, 66, 73, 168])
def test_a_random_model_is_right_or_loud(seed):
    verdict, _, description = random_models.trial(seed)
    doubtful = description.partition("(")[0] in DOUBTFUL
    assert verdict in (("right", "warned", "failed") if doubtful else ("right",)), description


def test_an_operation_that_is_not_in_the_table_warns_by_name():
    fold = Primitive("fold")
    fold.def_abstract_eval(lambda a: a)
    mlir.register_lowering(fold, mlir.lower_fun(jnp.abs, multiple_results=False))
    ad.defjvp(fold, lambda da, a: jnp.sign(a) * da)
    batching.defvectorized(fold)
    problem = ods.Problem(lambda t, x, p: -fold.bind(p) * x, [1.0], (0, 1), LAST)
    with pytest.warns(ods.AccuracyWarning, match="operation fold at test_smoothness.py"):
        assert ods.value(problem, [1.0], integrator="dopri5").value == pytest.approx(1 / np.e)
    assert not traced(lambda a, b: a * fold.bind(2.0)).cautions


def test_a_plain_solve_asks_for_no_derivative_that_jax_lacks():
    problem = ods.Problem(lambda t, x, p: -1 / jnp.nextafter(1 / (p * x), 0.0), [1.0], (0, 1), LAST)
    assert ods.value(problem, [1.0], integrator="dopri5").value == pytest.approx(1 / np.e)


def rising(step):
    """y' = step(s, c) (s + 1) along s = exp(t) - 1, where the step rises from 0 to 1 as s passes c."""
    problem = ods.Problem(
        lambda t, x, p: [p[1] * step(x[1], p[0]) * (x[1] + 1) ** 2, x[1] + 1], [0.0, 0.0], (0, 1), LAST
    )
    return closed_form(problem, [0.8, 1.5], lambda p: p[1] * (np.e**2 - (1 + p[0]) ** 2) / 2)


STEPS = {
    "equals the maximum": lambda s, c: s == jnp.maximum(s, c),
    "truth of a number": lambda s, c: jnp.any(jnp.maximum(jnp.stack([s - c, -s]), 0)),
    "gradient of a clip": lambda s, c: jax.grad(lambda a: jnp.clip(a, c, 9.0))(s),
    "isnan": lambda s, c: ~jnp.isnan(jnp.stack([s, 3 * jnp.sqrt(s - c)]).sum()),
    "nan_to_num": lambda s, c: jnp.nan_to_num(jnp.sqrt(c - s) * 0, nan=1.0),
    "isfinite": lambda s, c: ~jnp.isfinite(jnp.arccos(s / c)),
    "before a root": lambda s, c: jnp.where(s > c, 1 + 0 * jnp.sqrt(s - c), 0.0),
    "before a logarithm": lambda s, c: jnp.where(s < c, 0 * jnp.log(c - s), 1.0),
    "comparison with NaN": lambda s, c: jnp.log(s - c) < 9,
    "fmax": lambda s, c: jnp.fmax(1 + 0 * (s - c) ** 2.5, 0.0),
    "over abs": lambda s, c: 0.5 - 0.5 * (c - s) / abs(s - c),
    "guarded": lambda s, c: jnp.where(s == c, 7.0, 0.5 + 0.5 * jnp.sqrt((s - c) ** 2) / (s - c)),
    "branch cut": lambda s, c: (
        (jnp.arctan(c - s) + np.pi - jnp.arctan2(s * 0 - (s - c), -1.0) - 2 * jnp.arctan(c - s)) / (2 * np.pi)
    ),
    "tables": lambda s, c: jax.vmap(jnp.searchsorted, (1, None))(
        c * jnp.array([[-1.0, 1], [5, 6], [7, 8]]), s
    )[1],
}


@pytest.mark.parametrize("name", STEPS)
def test_a_jump_with_no_comparison_of_its_own_is_located(name):
    case = rising(STEPS[name])
    assert case.error(ods.hessian(case.problem, case.p, integrator="dopri5", **TIGHT)) < 1e-7


def scaled_and_squared(a):
    """exp(a), with a number of squarings that changes without end as a nears zero."""
    halvings = jnp.clip(jnp.ceil(jnp.log2(jnp.abs(a))) + 10, 0, 14)
    small = a / 2**halvings
    return jnp.exp(small) ** (2**halvings)


@pytest.mark.parametrize(
    "exponential",
    [scaled_and_squared, lambda a: jax.scipy.linalg.expm(a * jnp.eye(2))[0, 0]],
    ids=["own", "expm"],
)
def test_a_switch_that_changes_no_value_stops_nothing(exponential):
    problem = ods.Problem(lambda t, x, p: exponential(p[0] * t)[None], [0.0], (0, 2), LAST)
    case = closed_form(problem, [0.8], lambda p: jnp.expm1(2 * p[0]) / p[0])
    assert case.error(ods.gradient(problem, case.p, integrator="dopri5")) < 1e-7


TIMES = np.array([0.0, 1.0, 2.0, 4.0])
WEIBULL = ods.Problem(
    lambda t, x, p: -jnp.where(t > p[0], p[2] / p[1] * ((t - p[0]) / p[1]) ** (p[2] - 1), 0.0) * x,
    [1.0],
    (0, 4),
    ods.Sampled(first, TIMES),
)


def weibull(lag, shape):
    return closed_form(
        WEIBULL, [lag, 2.0, shape], lambda p: 1 + jnp.sum(jnp.exp(-(((TIMES[1:] - p[0]) / p[1]) ** p[2])))
    )


@pytest.mark.parametrize(
    ("method", "shapes"),
    [("auto", (0.7, 1, 1.5, 2, 3)), ("discrete-adjoint", (1, 1.5, 2)), ("dsoa", (1.5, 2, 3))],
)
def test_a_power_that_sets_in_at_an_estimated_lag(method, shapes):
    for case in (weibull(lag, shape) for lag in (0.0, 0.37) for shape in shapes):
        assert case.error(ods.hessian(WEIBULL, case.p, method=method)) < 2e-6, case.p


def test_an_onset_that_is_too_steep_for_the_rounding_of_t_warns():
    with pytest.warns(ods.AccuracyWarning, match="sets in so steeply"):
        ods.hessian(WEIBULL, [0.37, 2.0, 0.3], accuracy=False)


def test_a_whole_power_beyond_a_threshold_of_the_state_has_its_derivative_in_the_exponent():
    problem = ods.Problem(
        lambda t, x, p: [jnp.where(x[1] > p[0], (x[1] - p[0]) ** p[1], 0.0), 1.0], [0.0, 0.0], (0, 2), LAST
    )
    for n in (1.0, 2.0, 3.0):
        case = closed_form(problem, [0.5, n], lambda p: (2 - p[0]) ** (p[1] + 1) / (p[1] + 1))
        assert case.error(ods.hessian(problem, case.p, method="discrete-adjoint", integrator="dopri5")) < 1e-5


@pytest.mark.parametrize(("knots", "watched"), [([1.0, 2.0], False), ([1.0, 2.5], True)])
def test_a_staircase_whose_steps_are_all_breakpoints_is_not_watched(knots, watched):
    problem = ods.Problem(lambda t, x, p: p[t.astype(int)][None], [0.0], (0, 3), LAST, breakpoints=knots)
    found = blueprint(problem, describe(np.ones(3))[0])
    assert (found.bind(found.constants).switches is not None) == watched
    np.testing.assert_allclose(ods.gradient(problem, np.arange(1.0, 4), integrator="dopri5").gradient, 1.0)
