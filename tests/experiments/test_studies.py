"""The study framework, and the rules by which verdicts are computed."""

import dataclasses
import json
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from commands import cache_off_afterwards, odesens  # noqa: F401

from odesens.cli import main
from odesens.core.errors import SolveError
from odesens.experiments.catalogue import load
from odesens.experiments.harness.pool import Outcome, Pool
from odesens.experiments.harness.store import Store
from odesens.experiments.report.page import Plot
from odesens.experiments.report.style import new_figure
from odesens.experiments.report.tables import Table
from odesens.experiments.studies import (
    STUDIES,
    auto,
    cost_ratios,
    costs,
    crossover,
    error_estimate,
    hessian_cost,
    hessian_growth,
    profiling,
    stiff,
    sweeps,
    truncated_newton,
)
from odesens.experiments.studies.study import Claim, Context, Findings
from odesens.methods.calls.entry import hessian
from odesens.methods.passes.adjoints import Curvature

pytestmark = pytest.mark.usefixtures("cache_off_afterwards")


@pytest.fixture
def replace_study(monkeypatch):
    def replace(name, run):
        monkeypatch.setitem(sys.modules, f"odesens.experiments.studies.{name}", SimpleNamespace(run=run))

    return replace


def findings(figure_name="plot", held=True):
    frame = pd.DataFrame({"name": ["<b>a_b</b>"], "error": [0.5]})
    plots = [Plot(new_figure(width=1, height=1)[0], figure_name)]
    claims = [Claim("It is small.", held, "0.5")]
    return Findings("Title", "Why?", frame, claims, {"table": Table(frame)}, plots, metrics={"gap": np.nan})


def test_a_study_is_written_in_every_format(tmp_path, replace_study, capsys):
    replace_study("heat", lambda context: findings(held=False))
    assert main(["reproduce", "heat", "--quick", "--out", str(tmp_path)]) == 0
    assert "did not hold: It is small." in capsys.readouterr().out
    written = {path.name for path in (tmp_path / "heat").glob("[!.]*")}
    assert written == {
        *("results.csv", "table.csv", "table.tex", "plot.png", "plot.pdf"),
        *("report.md", "report.html", "summary.json", "metrics.json"),
    }
    assert "<b>" not in (tmp_path / "heat" / "report.html").read_text()
    assert "did not hold" in (tmp_path / "index.md").read_text()
    metrics = json.loads((tmp_path / "heat" / "metrics.json").read_text())
    assert metrics == {"format_version": 1, "gap": None, "claims": 1, "claims_held": 0}


def test_a_second_run_removes_its_own_outdated_files_and_no_others(tmp_path, replace_study):
    for figure in ("old", "new"):
        replace_study("heat", lambda context, figure=figure: findings(figure))
        main(["reproduce", "heat", "--out", str(tmp_path)])
        (tmp_path / "heat" / f"mine-{figure}.png").write_text("mine")
    assert {path.stem for path in (tmp_path / "heat").glob("*.png")} == {"new", "mine-old", "mine-new"}


def test_a_users_file_is_refused_before_any_work(tmp_path, replace_study, capsys):
    replace_study("heat", lambda context: pytest.fail("the study ran"))
    (tmp_path / "heat").mkdir()
    (tmp_path / "heat" / "results.csv").write_text("mine")
    assert main(["reproduce", "heat", "--out", str(tmp_path)]) == 2
    assert "did not write it" in capsys.readouterr().err
    assert (tmp_path / "heat" / "results.csv").read_text() == "mine"


def test_an_unknown_study_is_refused_with_a_suggestion(tmp_path, capsys):
    assert main(["reproduce", "heet", "--out", str(tmp_path / "out")]) == 2
    assert "did you mean 'heat'" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_studies_without_data_are_skipped_and_the_rest_run(tmp_path, replace_study, capsys):
    replace_study("heat", lambda context: findings())
    options = ["--data", str(tmp_path / "empty"), "--out", str(tmp_path)]
    assert main(["reproduce", "tank-fit", "supernova-fit", "heat", *options]) == 0
    skipped = [line for line in capsys.readouterr().out.splitlines() if "skipped" in line]
    assert len(skipped) == 2
    assert all("odesens data fetch" in line for line in skipped)
    assert (tmp_path / "heat" / "report.html").exists()


def test_a_study_that_fails_does_not_stop_the_next(tmp_path, replace_study):
    def fail(context):
        raise SolveError("no steps left")

    replace_study("heat", fail)
    replace_study("stiff", lambda context: findings())
    assert main(["reproduce", "heat", "stiff", "--out", str(tmp_path)]) == 1
    assert (tmp_path / "stiff" / "report.html").exists()


def test_every_study_can_be_imported():
    for name in STUDIES:
        assert callable(
            __import__(f"odesens.experiments.studies.{name.replace('-', '_')}", fromlist=["run"]).run
        )


def test_an_interrupted_study_resumes_where_it_stopped(tmp_path):
    calls, stop = [], [3]

    def square(n):
        if n in stop:
            raise KeyboardInterrupt
        calls.append(n)
        return {"square": n * n}

    def compute():
        return Context(store=Store(tmp_path)).compute(square, [[1, 2, 3], [4]], key=lambda n: n)

    with pytest.raises(KeyboardInterrupt):
        compute()
    stop.clear()
    assert [record["square"] for record in compute()] == [1, 4, 9, 16]
    assert calls == [1, 2, 3, 4]


def test_a_failure_is_recorded_but_tried_again(tmp_path):
    context, divisors = Context(store=Store(tmp_path)), [0, 2]
    options = {"key": lambda n: n, "failed": lambda n, error: {"half": type(error).__name__}}
    runs = [context.compute(lambda n: {"half": n / divisors.pop(0)}, [[8]], **options) for _ in range(3)]
    assert [records[0]["half"] for records in runs] == ["ZeroDivisionError", 4, 4]


def test_a_chain_split_between_workers_is_run_again_on_one():
    class Restless:
        """A pool on which every call lands on a new worker."""

        workers = iter(range(100))

        def map_chains(self, function, chains):
            return (
                Outcome(item, function(item), worker=f"w{next(self.workers)}") for c in chains for item in c
            )

    records = Context(pool=Restless()).compute(lambda n: {"n": n}, [[1, 2], [3]])
    assert [(record["n"], record["worker"]) for record in records] == [(1, "w3"), (2, "w3"), (3, "w2")]


def test_time_to_an_error_is_read_off_a_power_law():
    runs = pd.DataFrame({"error": [1e-3, 1e-5, 1e-9]})
    runs["seconds"] = runs["error"] ** -0.2
    assert sweeps.cost_to_reach(runs, 1e-6) == pytest.approx(1e-6**-0.2)
    assert sweeps.cost_to_reach(runs, 1e-2) == runs["seconds"][0]
    assert np.isnan(sweeps.cost_to_reach(runs, 1e-10))


def test_a_crossover_is_interpolated_or_placed_outside_the_sizes():
    sizes = pd.Series([10.0, 100.0, 1000.0], index=[10, 100, 1000])
    assert crossover.crossing(sizes, 0 * sizes + 40) == pytest.approx(40)
    assert crossover.crossing(sizes, sizes / 2) == 0
    assert crossover.crossing(sizes, sizes * 2) == np.inf


def test_auto_is_not_measured_against_a_faster_method_that_is_less_accurate():
    rows = pd.DataFrame(
        {"method": ["auto", "dsoa", "fd"], "error": [1e-8, 1.5e-8, 1e-4], "seconds": [3.0, 2.0, 0.1]}
    ).assign(
        problem="a",
        quantity="hvp",
        rtol=1e-8,
        step=np.nan,
        uncertainty=1e-12,
        message="Chose dd.",
        worker="w",
        seconds_low=lambda rows: 0.9 * rows["seconds"],
        seconds_high=lambda rows: 1.1 * rows["seconds"],
        noise=0.01,
    )
    (row,) = auto.against_fastest(rows).itertuples()
    assert (row.chosen, row.fastest, row.ratio) == ("dd", "dsoa", 1.5)
    assert (row.low, row.high) == pytest.approx((2.7 / 2.2, 3.3 / 1.8))
    lucky = pd.concat([rows, rows[:1].assign(method="dd", seconds=1.0)], ignore_index=True)
    assert auto.against_fastest(lucky)["ratio"].item() == 1.5  # A second timing of its code is no help.


def test_an_unresolved_error_counts_only_against_the_estimate():
    runs = pd.DataFrame({"error": [1e-6, 1e-6, 1e-12, 1e-12], "estimate": [5e-6, 5e-8, 2e-12, 1e-6]})
    judged = error_estimate.judge(runs.assign(uncertainty=1e-10))
    assert judged["within"].to_dict() == {0: True, 1: False, 3: False}


@pytest.mark.parametrize(("flops", "held"), [(300, True), (400, True), (405, False), (np.nan, None)])
def test_a_cost_verdict_follows_the_operations_whatever_the_clock_says(flops, held):
    rows = [(costs.THEIRS, "simulation", 0, 100), (costs.THEIRS, "dsoa", 1, flops)]
    rows += [(costs.OURS, "simulation", 0, 200), *((costs.OURS, name, 1, 1000) for name in costs.ADJOINTS)]
    runs = pd.DataFrame(rows, columns=["setup", "method", "directions", "flops"])
    runs = runs.assign(problem="a", states=3, parameters=5, error=0.0, seconds=[1, 9, 1, 1, 1])
    ratios = cost_ratios.ratios(runs, {"a": costs.Published(10.0, 3.7)})
    assert cost_ratios.between("At most 4.", ratios, cost_ratios.PER_SIMULATION, 0, 4).held is held
    assert cost_ratios.of(ratios, cost_ratios.PER_SIMULATION, costs.OURS).item() == 5


def test_a_tie_does_not_break_an_order():
    counts = pd.Series({"fd": 84, "dd": 84, "adjoint": 66, "hybrid": 66})
    assert hessian_cost._ordered("In order.", counts).held
    assert not hessian_cost._ordered("In order.", counts.replace(66, 85)).held


def test_the_growth_of_a_cost_is_its_power():
    sizes = np.array([4.0, 16.0, 48.0])
    runs = pd.DataFrame({"size": sizes, "odes": sizes**3, "flops": 5 * sizes**2, "seconds": 1.0})
    (slopes,) = hessian_growth.exponents(runs.assign(growing="states", method="dd")).to_numpy()
    assert slopes == pytest.approx([3, 2, 0])


def test_a_stiff_verdict_that_changes_with_the_error_is_undecided():
    errors = np.array([1e-2, 1e-10])
    costs = {"dsoa": errors**-0.2, "unrolled": 3 * errors**-0.2, "discrete-adjoint": 0.4 * errors**-0.3}
    runs = pd.concat(
        [
            pd.DataFrame({"method": name, "error": errors, "rtol": errors, "flops": f})
            for name, f in costs.items()
        ],
        ignore_index=True,
    )
    curve = stiff.curves(
        runs.assign(problem="a", quantity="hvp", control="derivative", status="ok", seconds=1.0)
    )
    own = curve[(curve["cost"] == "flops") & (curve["method"] == "discrete-adjoint")]
    np.testing.assert_allclose(own["median"], 0.4 * own["error"] ** -0.1)
    assert [stiff._loses("", name, curve).held for name in ("unrolled", "discrete-adjoint")] == [True, None]


def test_the_index_keeps_the_papers_claims_apart_and_explains_a_difference(tmp_path, replace_study):
    claims = [
        Claim("Theirs fails.", False, "9", "A paper, Table 1", "Their machine was slow."),
        Claim("Theirs holds.", True, "3", "A paper, Table 2", "Never shown."),
        Claim("Ours fails.", False, "7"),
    ]
    answers = {"stiff": ["It does not lose."]}
    replace_study("heat", lambda context: dataclasses.replace(findings(), claims=claims, answers=answers))
    old = {"format_version": 1, "title": "Of 0.1.0", "effort": "full", "files": []}
    old["claims"] = [{"claim": "Stored before.", "verdict": "held", "evidence": "1"}]
    (tmp_path / "stiff").mkdir()
    (tmp_path / "stiff" / "summary.json").write_text(json.dumps(old))
    assert main(["reproduce", "heat", "--out", str(tmp_path)]) == 0
    opening, rest = (tmp_path / "index.md").read_text().split("## Title")
    assert "Of 2 claims from the papers, 1 held, 1 did not" in opening
    assert all(text in opening for text in ("It does not lose", "Table 1: Theirs fails", "machine was slow"))
    assert not any(text in opening for text in ("Never shown", "Ours fails"))
    assert rest.index("Theirs holds") < rest.index("Our questions") < rest.index("Ours fails")
    assert "Stored before" in rest


def test_the_reference_control_is_stationary_for_the_catalogues_functional():
    from scipy.integrate import solve_ivp
    from scipy.interpolate import CubicSpline

    def cost(values):
        v = CubicSpline(truncated_newton.TIMES, values)

        def rates(t, x):
            return [(1 - x[1] ** 2) * x[0] - x[1] + v(t), x[0], x[0] ** 2 + x[1] ** 2 + v(t) ** 2]

        return solve_ivp(rates, (0, 5), [0, 1, 0], "DOP853", rtol=1e-10, atol=1e-12).y[2, -1]

    optimum, control = truncated_newton.pontryagin()
    assert cost(control) == pytest.approx(optimum, rel=1e-8)
    assert min(cost(control + 1e-3), cost(control - 1e-3)) > optimum


def test_figure_1_is_reproduced_and_resumed(tmp_path):
    command = ["reproduce", "difference-step", "--out", str(tmp_path)]
    odesens(*command)
    results = pd.read_csv(tmp_path / "difference-step" / "results.csv")
    coarse = results[(results["tolerance"] == 1e-10) & (results["step"] > 1e-4)]
    np.testing.assert_allclose(coarse["error"], 67.67 / 2 * coarse["step"], rtol=1e-3)
    stored = {path: path.stat().st_mtime_ns for path in (tmp_path / ".runs").glob("*.json")}
    assert len(stored) == 3
    odesens(*command)
    assert {path: path.stat().st_mtime_ns for path in (tmp_path / ".runs").glob("*.json")} == stored
    odesens(*command, "--fresh")  # the same work again, with its code from the disk cache
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "difference-step" / "results.csv"), results)


def test_a_catalogue_case_travels_to_a_worker():
    pytest.importorskip("distributed")
    case = load("decay")
    with Pool(workers=1) as pool:
        (record,) = Context(pool=pool).compute(
            lambda x: {"rate": float(case.problem.rhs(0.0, x, case.p))}, [[3.0]]
        )
    assert record == {"rate": -9.0, "worker": "worker-0"}


def test_repeating_the_interpolation_changes_no_step_and_no_result():
    case, options = load("decay"), {"integrator": "dopri5", "control": "state"}
    plain, repeated = (
        hessian(case.problem, case.p, method=method, **options)
        for method in ("hybrid", profiling.Rereading(Curvature.TANGENTS))
    )
    assert repeated.stats.steps == plain.stats.steps
    np.testing.assert_allclose(repeated.hessian, plain.hessian, rtol=1e-10)
