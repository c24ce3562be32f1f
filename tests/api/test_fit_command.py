"""`odesens fit` as users run it: a process of its own each time, with the disk cache on."""

import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

MODEL = """
import odesens as ods

bounds = (0.01, 10.0)

def build(data):
    objective = ods.LeastSquares(lambda t, x, p: x, data["t"], data["y"])
    problem = ods.Problem(lambda t, x, p: -p["<b>k"] * x, lambda p: p["=c"], (0.0, 3.0), objective)
    return problem, {"<b>k": 1.0, "=c": 1.0}
"""
TIMES = np.linspace(0.0, 3.0, 7)


@pytest.fixture
def run(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}

    def fit_command(rate, *options):
        rows = "".join(f"{t};{2 * np.exp(-rate * t)}\n" for t in TIMES).replace(".", ",")
        (tmp_path / "data.csv").write_text("Run 1\n\nt;y\n" + rows, encoding="utf-16")
        arguments = ["model.py", "--data", "data.csv", "--out", "out", "--integrator", "dopri5", *options]
        return subprocess.run(
            [sys.executable, "-m", "odesens", "fit", *arguments],
            cwd=tmp_path,
            env=environment | {"ODESENS_CACHE": str(tmp_path / "cache")},
            capture_output=True,
            text=True,
        )

    return fit_command


def saved(tmp_path):
    return json.loads((tmp_path / "out" / "fit.json").read_text())


def test_a_model_file_is_fitted_reported_and_resumed_but_never_stale(run, tmp_path):
    done = run(0.5, "--starts", "2")
    assert done.returncode == 0 and "Reusing" not in done.stdout, done.stderr
    assert saved(tmp_path)["p"] == pytest.approx({"<b>k": 0.5, "=c": 2.0}, rel=1e-6)
    page = (tmp_path / "out" / "report.html").read_text()
    assert page.count("<img") == 2 and "&lt;b&gt;k" in page and "<b>k" not in page
    residuals = pd.read_csv(tmp_path / "out" / "residuals.csv")
    np.testing.assert_allclose(residuals["fit"], 2 * np.exp(-0.5 * TIMES), rtol=1e-6)
    assert "'=c" in (tmp_path / "out" / "parameters.csv").read_text()
    assert any((tmp_path / "cache").iterdir())

    done = run(0.5, "--starts", "3")
    assert done.returncode == 0 and "Reusing 2 of 3" in done.stdout, done.stderr
    assert saved(tmp_path)["p"] == pytest.approx({"<b>k": 0.5, "=c": 2.0}, rel=1e-6)

    done = run(0.7, "--starts", "2")
    assert done.returncode == 0 and "Reusing" not in done.stdout, done.stderr
    assert saved(tmp_path)["p"]["<b>k"] == pytest.approx(0.7, rel=1e-6)


def test_bad_options_and_foreign_files_stop_the_command_before_any_work(run, tmp_path):
    done = run(0.5, "--lower", "5")
    assert done.returncode == 2 and "outside its bounds" in done.stderr and not (tmp_path / "out").exists()
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "report.html").write_text("mine")
    assert run(0.5).returncode == 2
    assert (tmp_path / "out" / "report.html").read_text() == "mine"
