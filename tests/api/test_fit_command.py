import json

import numpy as np
import pandas as pd
import pytest

from odesens.cli import main

MODEL = """
import odesens as ods
from test_fit_command import decay, initial, observe

bounds = (0.01, 10.0)

def build(data):
    objective = ods.LeastSquares(observe, data["t"], data["y"])
    return ods.Problem(decay, initial, (0.0, 3.0), objective), {"<b>k": 1.0, "=c": 1.0}
"""
TIMES = np.linspace(0.0, 3.0, 7)


def decay(t, x, p):
    return -p["<b>k"] * x


def initial(p):
    return p["=c"]


def observe(t, x, p):
    return x


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("odesens.methods.calls.disk_cache.enable_compilation_cache", lambda: None)
    (tmp_path / "model.py").write_text(MODEL)

    def fit_command(rate, *options):
        rows = "".join(f"{t};{2 * np.exp(-rate * t)}\n" for t in TIMES).replace(".", ",")
        (tmp_path / "data.csv").write_text("Run 1\n\nt;y\n" + rows, encoding="utf-16")
        return main(
            ["fit", "model.py", "--data", "data.csv", "--out", "out", "--integrator", "dopri5", *options]
        )

    return fit_command


def saved(tmp_path):
    return json.loads((tmp_path / "out" / "fit.json").read_text())


def test_a_model_file_is_fitted_reported_and_resumed_but_never_stale(run, tmp_path, capsys):
    assert run(0.5, "--starts", "2") == 0
    assert saved(tmp_path)["p"] == pytest.approx({"<b>k": 0.5, "=c": 2.0}, rel=1e-6)
    page = (tmp_path / "out" / "report.html").read_text()
    assert page.count("<img") == 2 and "&lt;b&gt;k" in page and "<b>k" not in page
    residuals = pd.read_csv(tmp_path / "out" / "residuals.csv")
    np.testing.assert_allclose(residuals["fit"], 2 * np.exp(-0.5 * TIMES), rtol=1e-6)
    assert "'=c" in (tmp_path / "out" / "parameters.csv").read_text()
    assert "Reusing" not in capsys.readouterr().out

    assert run(0.5, "--starts", "3") == 0
    assert "Reusing 2 of 3" in capsys.readouterr().out

    assert run(0.7, "--starts", "2") == 0
    assert "Reusing" not in capsys.readouterr().out
    assert saved(tmp_path)["p"]["<b>k"] == pytest.approx(0.7, rel=1e-6)


def test_bad_options_and_foreign_files_stop_the_command_before_any_work(run, tmp_path, capsys):
    assert run(0.5, "--lower", "5") == 2
    assert "outside its bounds" in capsys.readouterr().err and not (tmp_path / "out").exists()
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "report.html").write_text("mine")
    assert run(0.5) == 2
    assert (tmp_path / "out" / "report.html").read_text() == "mine"
