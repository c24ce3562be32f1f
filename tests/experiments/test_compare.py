"""A comparison measures true errors, survives failing runs, resumes, and is saved whole."""

import json
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import odesens as ods
from odesens.core.status import Status
from odesens.experiments.harness.crosscheck import contradiction
from odesens.experiments.harness.plan import make_plan
from odesens.experiments.harness.runner import Question
from odesens.methods.differences import FiniteDifference
from odesens.methods.passes.task import Outcome, work_of
from odesens.methods.protocol import Method
from odesens.methods.registry import METHODS, register_method

# x' = -a x^2 from x(0) = c, so that J = x(1) = c / (1 + a c). The parameters are a PyTree.
PROBLEM = ods.Problem(
    lambda t, x, p: -p["a"] * x**2, lambda p: p["c"], (0.0, 1.0), ods.Terminal(lambda t, x, p: x[0])
)
P = {"a": 0.5, "c": np.array([3.0])}
GRADIENT = np.array([-9.0, 1.0]) / 2.5**2
HESSIAN = np.array([[54.0, -6.0], [-6.0, -1.0]]) / 2.5**3
NAME = "=<i>$a_$</i>"


def closed_form(p):
    return p["c"] / (1 + p["a"] * p["c"])


class Given(Method):
    """Returns the true derivatives times a factor, and costs nothing to compile."""

    name: ClassVar[str] = "given"
    factor: float = 1.001

    def compute(self, task):
        products = None if task.quantity == "gradient" else self.factor * task.directions @ HESSIAN
        return Outcome(jnp.asarray(1.2), self.factor * GRADIENT, products, Status.of(), work_of(None))


class Broken(Method):
    name: ClassVar[str] = "broken"

    def compute(self, task):
        raise ZeroDivisionError("a fault of the user's")


def compare(problem=PROBLEM, p=P, **options):
    cheap = {"methods": Given(), "integrators": "dopri5", "rtols": 1e-6, "exact": closed_form}
    return ods.compare(problem, p, **cheap | {"progress": False} | options)


@pytest.fixture(scope="module")
def full():
    """Three families against a computed reference."""
    methods = ["discrete-adjoint", "adjoint", "fd", Broken()]
    sweep = {"methods": methods, "rtols": [1e-8, 1e-3], "steps": [1e-1, 1e-2], "exact": None}
    return compare(quantity="gradient", name=NAME, **sweep)


def rows(comparison, method):
    return comparison.table[comparison.table["method"] == method]


def test_the_computed_reference_is_as_good_as_it_claims(full):
    assert full.reference.kind == "confirmed"
    assert "discrete-adjoint" in full.reference.description
    assert "confirmed by adjoint" in full.reference.description
    assert np.abs(full.reference.values / GRADIENT - 1).max() < 3 * full.reference.uncertainty < 1e-8


def test_a_row_is_what_a_direct_call_gives(full):
    row = rows(full, "adjoint").set_index("rtol").loc[1e-3]
    direct = ods.gradient(PROBLEM, P, method="adjoint", integrator="dopri5", rtol=1e-3, atol=1e-5)
    weighted = np.array([0.5, 3.0]) * [[direct.gradient["a"], direct.gradient["c"][0]], GRADIENT]
    expected = np.abs(weighted[0] - weighted[1]).max() / np.abs(weighted[1]).max()
    assert row["error"] == pytest.approx(expected, rel=1e-3)
    assert row["backward_steps"] == direct.stats.backward.steps > 0
    assert row["cost_ratio"] == row["seconds"] / row["simulation_seconds"]


def test_operations_follow_the_steps_and_memory_follows_the_tape(full):
    loose, tight = rows(full, "adjoint").itertuples()
    work = [row.forward_rhs + row.backward_rhs for row in (loose, tight)]
    assert tight.flops / loose.flops == pytest.approx(work[1] / work[0], rel=0.25)
    entry = (tight.peak_bytes - loose.peak_bytes) / (tight.forward_steps - loose.forward_steps)
    assert 8 * 5 < entry < 8 * 25  # A step's quartic, and the controller's dozen numbers.


def test_the_operations_of_a_dense_linear_model_agree_with_a_count_by_hand():
    """A product with the matrix takes 2 n^2 operations, and all else in a step is of the order of n."""
    n, steps = 400, 25
    matrix = np.random.default_rng(0).normal(size=(n, n)) / n
    problem = ods.Problem(lambda t, x, p: matrix @ x, lambda p: p * np.ones(n), (0, 1), PROBLEM.objective)
    options = {"methods": "dd", "integrators": ods.RK4(steps), "quantity": "gradient", "exact": [1.0]}
    flops = compare(problem, [1.0], **options).table["flops"].item()
    products = 2 * (4 * steps + 1)  # of the state and its tangent
    assert 0 < flops - products * 2 * n**2 < products * 30 * n


def test_compilation_is_charged_once_and_apart(full):
    first, second = rows(full, "adjoint")["compile_seconds"]
    assert first > 0 == second


def test_a_discrete_method_is_exact_for_its_own_functional(full):
    loose = rows(full, "discrete-adjoint").iloc[0]
    assert loose["discrete_error"] < 1e-12 < 1e-8 < loose["error"]
    assert rows(full, "adjoint")["discrete_error"].isna().all()


def test_central_differences_show_their_second_order(full):
    error = rows(full, "fd").set_index(["rtol", "step"])["error"]
    assert error[1e-8, 1e-1] / error[1e-8, 1e-2] == pytest.approx(100, rel=0.05)


def test_a_method_that_raises_is_a_row_with_its_reason(full):
    assert set(rows(full, "broken")["status"]) == {"error"}
    assert set(full.table["status"]) == {"ok", "error"}
    assert "ZeroDivisionError: a fault of the user's" in str(full)


def test_a_saved_comparison_loads_again(full, tmp_path):
    report = full.save(tmp_path).read_text()
    loaded = ods.Comparison.load(tmp_path)
    pd.testing.assert_frame_equal(loaded.table, full.table, check_exact=True)
    assert str(loaded) == str(full)
    assert report.count("data:image/png") == len(list(tmp_path.glob("*.pdf"))) == 6
    assert "<i>" not in report
    assert "agree to within" in report
    assert pd.read_csv(tmp_path / "results.csv")["problem"][0] == "'" + NAME

    about = json.loads((tmp_path / "results.json").read_text())
    assert about["format_version"] == 1
    assert about["versions"]["numpy"] == np.__version__
    (tmp_path / "results.json").write_text(json.dumps(about | {"format_version": 2}))
    with pytest.raises(ods.InputError, match="format is 2"):
        ods.Comparison.load(tmp_path)


def test_the_figure_draws_the_rows(full):
    points = rows(full, "adjoint").sort_values("rtol")[["error", "seconds"]].to_numpy() * [1, 1e3]
    assert any(
        np.allclose(line.get_xydata(), points, rtol=1e-9, atol=0) for line in full.plot().axes[0].lines
    )


@pytest.mark.parametrize(
    "options",
    [
        {"quantity": "gradient", "exact": {"a": GRADIENT[0], "c": GRADIENT[1:]}},
        {"quantity": "hvp"},
        {"quantity": "hvp", "u": {"a": np.array([1.0, 0.0, 2.0]), "c": np.array([[0.0], [1.0], [5.0]])}},
        {"quantity": "hessian"},
    ],
)
def test_a_known_error_is_measured_for_every_quantity(options):
    comparison = compare(**options)
    assert comparison.reference.kind == "exact"
    assert comparison.table["error"].item() == pytest.approx(1e-3, rel=1e-9)


def test_state_only_control_is_shown_to_miss_a_hidden_sensitivity():
    """At p = 0 the state decays smoothly, while its sensitivity follows a fast forcing."""
    problem = ods.Problem(lambda t, x, p: p * jnp.cos(200 * t) - x, [1.0], (0.0, 2.0), PROBLEM.objective)
    slope = (np.cos(400) + 200 * np.sin(400) - np.exp(-2)) / (1 + 200**2)
    sweep = {"methods": "dd", "controls": ["derivative", "state"], "rtols": 1e-8, "exact": [slope]}
    comparison = compare(problem, [0.0], quantity="gradient", **sweep)
    error = comparison.table.set_index("control")["error"]
    assert error["derivative"] < 1e-5 < 1e-1 < error["state"]
    assert "state-only control" in [text.get_text() for text in comparison.plot().legends[0].texts]


def test_running_out_of_steps_ends_a_series_but_not_the_sweep():
    table = compare(methods=[Given(), Given(1.01)], rtols=[1e-2, 1e-12, 1e-13], max_steps=12).table
    assert list(table["method"].unique()) == ["given", "given(factor=1.01)"]
    assert list(table["status"]) == ["ok", "max_steps", "skipped"] * 2
    assert "ran out of steps" in table["message"][1]


def test_a_method_out_of_time_is_skipped_and_the_report_is_still_written(tmp_path):
    comparison = compare(methods="fd", time_limit=1e-12)
    assert set(comparison.table["status"]) == {"skipped"}
    assert "raise the time limit" in comparison.save(tmp_path).read_text()


def test_families_that_disagree_give_no_reference(full, monkeypatch, tmp_path):
    monkeypatch.setitem(METHODS, "adjoint", Given(2.0))
    monkeypatch.setitem(METHODS, "discrete-adjoint", Given(3.0))
    comparison = compare(quantity="gradient", exact=None)
    assert comparison.reference.kind == "none"
    assert comparison.table["error"].isna().all()
    assert "no reference could be confirmed" in comparison.save(tmp_path).read_text()


def with_a_wrong_rule(t, x, p):
    rate = jax.custom_jvp(lambda a: a)
    rate.defjvp(lambda a, da: (rate(a[0]), 1.01 * da[0]))
    return -rate(p[0]) * p[1] * x


@pytest.mark.parametrize("rhs", [with_a_wrong_rule, lambda t, x, p: jnp.where(t > p[0], -p[1] * x, 0.0)])
def test_methods_that_agree_with_each_other_but_not_with_differences_confirm_nothing(rhs):
    problem = ods.Problem(rhs, [1.0], (0, 1), PROBLEM.objective, switches="ignore")
    comparison = compare(problem, [0.5, 2.0], quantity="gradient", methods="discrete-adjoint", exact=None)
    assert comparison.reference.kind == "none"
    assert "finite differences contradict them" in comparison.reference.description
    assert comparison.table["error"].isna().all()


@pytest.mark.parametrize("factor", [1.0, 1 + 2e-5, 1.002, 0.0])
@pytest.mark.parametrize("quantity", ["gradient", "hvp", "hessian"])
def test_differences_contradict_only_a_wrong_derivative(quantity, factor):
    u = {"a": np.array([1e3, 0.0]), "c": np.array([[5.0], [-1e-3]])} if quantity == "hvp" else None
    question = Question(PROBLEM, P, quantity, u, {})
    true = {"gradient": GRADIENT, "hessian": HESSIAN}[quantity] if u is None else question.flat(u) @ HESSIAN
    found = contradiction(question, factor * true, question.keywords(1e-11, integrator="dopri5"), 1e-4)
    assert (found is not None) == (abs(factor - 1) > 1e-4)


def test_a_resumed_sweep_times_old_runs_again_beside_new_ones(tmp_path):
    first, again, more = (compare(store=tmp_path, rtols=rtols) for rtols in (1e-4, 1e-4, [1e-4, 1e-6]))
    assert again.table["seconds"][0] == first.table["seconds"][0] != more.table["seconds"][0]
    assert list(more.table["resumed"]) == [True, False]
    assert more.table["repeats"].nunique() == 1
    assert more.table.eval("(seconds_low <= seconds) & (seconds <= seconds_high)").all()
    assert "Noise floor" in str(again)


def test_a_quick_comparison_has_the_method_that_auto_chooses(monkeypatch):
    for name in ("discrete-adjoint", "adjoint", "fd", "dd"):
        monkeypatch.setitem(
            METHODS, name, type("Stand", (Given,), {"name": name, "__module__": "odesens."})()
        )
    table = compare(quantity="gradient", methods=None, quick=True).table
    assert list(table["method"]) == ["discrete-adjoint", "adjoint", "fd", "dd"]


def test_an_interrupted_sweep_resumes_and_a_changed_one_does_not(tmp_path):
    class Interrupted(Given):
        name: ClassVar[str] = "interrupted"

        def compute(self, task):
            raise KeyboardInterrupt

    def resumed(**options):
        return list(compare(store=tmp_path, **options).table["resumed"])

    with pytest.raises(KeyboardInterrupt):
        resumed(methods=[Given(), Interrupted()], rtols=[1e-4, 1e-6])
    assert resumed(rtols=[1e-4, 1e-6, 1e-8]) == [True, True, False]
    assert resumed(longest_step=0.5) == resumed(backend="xla") == [False]
    assert resumed(methods=Given(1.5)) == resumed(atol=1e-7) == resumed(quantity="hvp") == [False]


def test_a_changed_constant_is_never_served_from_the_store_or_from_compiled_code(tmp_path):
    constants = {"rate": 1.0}
    objective = ods.Terminal(lambda t, x, p: x[0])
    problem = ods.Problem(lambda t, x, p: constants["rate"] * p, [0.0], (0.0, 1.0), objective)

    class Value(Method):
        name: ClassVar[str] = "value"

        def compute(self, task):
            slope = task.model.rhs(0.0, task.p, task.p)
            return Outcome(slope[0], slope, None, Status.of(), work_of(None))

    for rate in (1.0, 2.0):
        constants["rate"] = rate
        options = {"methods": Value(), "integrators": "rk4", "exact": [rate], "store": tmp_path}
        assert compare(problem, [1.0], quantity="gradient", **options).table["error"].item() == 0


def test_a_joint_problem_is_compared_and_resumed_until_one_experiment_changes(tmp_path):
    def run(end):
        later = ods.Problem(PROBLEM.rhs, PROBLEM.x0, (0.0, end), PROBLEM.objective)
        options = {"methods": "discrete-adjoint", "quantity": "gradient", "store": tmp_path}
        options["exact"] = lambda p: closed_form(p) + p["c"] / (1 + end * p["a"] * p["c"])
        (row,) = compare(ods.Problem.joint([PROBLEM, later]), **options).table.itertuples()
        assert row.discrete_error < 1e-12 < row.error < 1e-5
        return row.resumed

    assert [run(end) for end in (2.0, 2.0, 3.0)] == [False, True, False]


def test_workers_give_the_same_errors_and_are_named():
    pytest.importorskip("distributed")
    table = compare(methods=[Given(), Broken()], rtols=[1e-4, 1e-6], workers=1).table
    assert list(table["status"]) == ["ok", "ok", "error", "error"]
    assert set(table["worker"]) == {"worker-0"}
    assert table["error"][0] == pytest.approx(1e-3, rel=1e-9)
    assert table["repeats"][0] == table["repeats"][1] > 1


def default_series(problem, **options):
    choices = dict.fromkeys(["methods", "integrators", "controls", "rtols", "steps"]) | {"quick": False}
    plan = make_plan(problem, "hessian", **choices | options)
    return [(s.names["method"], s.names["integrator"], s.control) for s in plan]


@pytest.mark.parametrize("quick", [False, True])
def test_a_registered_method_joins_the_default_sweep(monkeypatch, quick):
    monkeypatch.setitem(METHODS, "given", None)  # so that it is removed afterwards
    register_method(Given())
    assert ("given", "bdf", "derivative") in default_series(PROBLEM, quick=quick)


def test_the_default_sweep_has_both_controls_and_no_explicit_integrator_for_a_dae():
    usual = default_series(PROBLEM)
    assert {("dsoa", "bdf", "state"), ("dsoa", "dopri5", "derivative")} < set(usual)
    assert {"fd(mesh=frozen)", "fd-adjoint(scheme=central)"} < {series[0] for series in usual}
    dae = ods.Problem(PROBLEM.rhs, PROBLEM.x0, PROBLEM.t_span, PROBLEM.objective, mass=[0.0])
    assert default_series(dae) == [series for series in usual if series[1] == "bdf"]
    own = default_series(PROBLEM, methods=["auto", FiniteDifference(scheme="forward")])
    assert [series[0] for series in own] == ["auto", "fd(scheme=forward)"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"quantity": "jacobian"}, "unknown quantity"),
        ({"methods": "dsoa2"}, "unknown method"),
        ({"methods": ["dd", "dd"]}, "listed twice"),
        ({"methods": []}, "methods is empty"),
        ({"integrators": "euler"}, "unknown integrator"),
        ({"controls": "none"}, "unknown control"),
        ({"rtols": [1e-6, np.nan]}, "rtols must be"),
        ({"steps": -1.0}, "steps must be"),
        ({"atol": -1.0}, "atol must be"),
        ({"time_limit": 0}, "time_limit"),
        ({"tolerance": 1e-3}, "tolerance"),
        ({"u": P}, "quantity='hvp'"),
        ({"quantity": "hvp", "u": np.ones(2)}, "structure of p"),
        ({"p": {"a": np.inf, "c": np.ones(1)}}, "must be finite"),
        ({"p": {"a": 1.0}}, "x0"),
        ({"exact": lambda t, p: t}, "exact must be"),
    ],
)
def test_bad_input_is_refused_before_the_sweep(options, cause):
    with pytest.raises(ods.InputError, match=cause):
        compare(**options)
