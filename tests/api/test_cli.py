"""The command line: model files, outputs, and one clear line for bad input."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from commands import cache_off_afterwards, odesens  # noqa: F401
from places import ROOT

import odesens as ods
from odesens.cli import main
from odesens.cli.common import load_model

TANK_DATA = ROOT.parent / "shared" / "data" / "tank1.csv"
MODEL = """
import jax.numpy as jnp
import odesens as ods

def build(data):
    objective = ods.LeastSquares(lambda t, x, p: x[0], data["t"], data["y"])
    return ods.Problem(lambda t, x, p: -p * x, [1.0], (0.0, 2.0), objective), [0.5]

compare_options = {"exact": lambda p: (0.6 - jnp.exp(-p)) ** 2 + (0.3 - jnp.exp(-2 * p)) ** 2}
"""


pytestmark = pytest.mark.usefixtures("cache_off_afterwards")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Work in a folder with a model and its data."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("model.py").write_text(MODEL)
    Path("data.csv").write_text("t,y\n1,0.6\n2,0.3\n")
    return tmp_path


@pytest.mark.parametrize("command", ["compare", "fit", "reproduce", "data", "list"])
def test_each_command_has_help(command, capsys):
    with pytest.raises(SystemExit) as stopped:
        main([command, "--help"])
    assert stopped.value.code == 0
    assert f"usage: odesens {command}" in capsys.readouterr().out


def test_list_names_what_the_other_commands_take(capsys):
    assert main(["list"]) == 0
    names = {line.split()[0] for line in capsys.readouterr().out.splitlines() if line}
    assert {"robertson", "dsoa", "radau5", "crossover"} <= names


def test_compare_writes_its_files_resumes_and_reports_total_failure(capsys):
    command = ["compare", "model.py", "--data", "data.csv", "--out", "out", "--quantity", "gradient"]
    command += ["--methods", "dd", "--integrators", "rk4", "--rtols", "1e-6,1e-8"]
    assert main(command) == 0
    printed, progress = capsys.readouterr()
    assert "against the closed form" in printed
    assert "2/2 runs" in progress
    table = pd.read_csv("out/results.csv")
    required = "problem quantity method integrator rtol error seconds compile_seconds status"
    assert list(table)[:9] == required.split()
    assert list(table["rtol"]) == [1e-6, 1e-8]
    assert (table["error"] < 1e-6).all()
    assert "work-precision.pdf" in {file.name for file in Path("out").iterdir()}

    assert main([*command, "--time-limit", "1e-12"]) == 0
    assert list(pd.read_csv("out/results.csv")["seconds"]) == list(table["seconds"])
    assert main([*command, "--time-limit", "1e-12", "--fresh"]) == 1
    assert "no run finished" in capsys.readouterr().err
    assert not Path("out/work-precision.pdf").exists()


def test_several_problems_twice_with_the_disk_cache_and_then_other_data(monkeypatch):
    monkeypatch.setenv("ODESENS_CACHE", "cache")
    Path("other.py").write_text(MODEL)
    command = ["compare", "model.py", "other.py", "--data", "data.csv", "--quantity", "gradient", "--fresh"]
    command += ["--methods", "dd", "--integrators", "rk4", "--rtols", "1e-8"]
    values = []
    for y in (0.6, 0.6, 0.9):
        Path("data.csv").write_text(f"t,y\n1,{y}\n2,0.3\n")
        assert "performance profiles" in odesens(*command)
        assert any(Path("cache").iterdir())
        values.append(pd.read_csv("out/compare/other/results.csv")["value"].item())
    exact = [(y - np.exp(-0.5)) ** 2 + (0.3 - np.exp(-1)) ** 2 for y in (0.6, 0.6, 0.9)]
    np.testing.assert_allclose(values, exact, rtol=1e-8)
    assert list(pd.read_csv("out/compare/profile.csv")["problem"]) == ["model", "other"]


@pytest.mark.parametrize(
    ("source", "words", "cause"),
    [
        (None, ["robertsen"], "did you mean 'robertson'?"),
        (None, ["absent.py"], "no model file absent.py"),
        (None, ["data.csv"], "not a Python or PEtab file"),
        (None, ["model.py"], "--data FILE"),
        (None, ["model.py", "--data", "absent.csv"], "absent.csv"),
        (None, ["decay", "--rtols", "tight"], "--rtols takes numbers"),
        (None, ["decay", "--methods", "dsoa,best"], "unknown method 'best'"),
        (None, ["decay", "decay"], "a name of its own"),
        (None, ["decay", "--target", "1e-3"], "several problems"),
        (None, ["decay", "--backend", "gpu"], "backend"),
        (None, ["decay", "--workers", "0"], "workers must be"),
        (None, ["decay", "--out", "data.csv"], "not a folder"),
        ("x = 1", ["model.py"], "must define problem and p"),
        ("problem, p = 1, 2", ["model.py"], "must be an odesens.Problem"),
        ("problem, p = 1, 2", ["model.py", "--data", "data.csv"], "cannot use --data"),
        ("def build(data): pass", ["model.py", "--data", "data.csv"], "must return (problem, p)"),
        ("def build(data):\n  data['u']", ["model.py", "--data", "data.csv"], "line 2: KeyError: 'u'"),
        ("x = (", ["model.py"], "SyntaxError"),
    ],
)
def test_bad_input_is_one_line_and_leaves_no_folder(source, words, cause, capsys):
    if source is not None:
        Path("model.py").write_text(source)
    assert main(["compare", *words]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("odesens: error: ")
    assert cause in line
    assert not Path("out").exists()


def test_a_users_own_results_file_is_not_replaced(capsys):
    Path("results.csv").write_text("mine")
    assert main(["compare", "decay", "--out", "."]) == 2
    assert "results.csv exists" in capsys.readouterr().err
    assert Path("results.csv").read_text() == "mine"


@pytest.mark.skipif(not TANK_DATA.exists(), reason="the measured two-tank record is not here")
def test_the_two_tank_example_gives_the_papers_cost():
    model = load_model(str(ROOT / "examples" / "two_tank.py"), TANK_DATA)
    found = ods.value(model.problem, model.p, integrator="dopri5", rtol=1e-11, atol=1e-13).value
    np.testing.assert_allclose(jax.device_get(found), 41.2436876405, rtol=1e-9)
