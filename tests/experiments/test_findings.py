"""Verdicts, profiles, figures and LaTeX, from tables with known times; and a folder that 0.1.0 saved."""

import json
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from places import ROOT

import odesens as ods
from odesens.experiments.harness import profiles
from odesens.experiments.report.style import COLUMN_WIDTH

RELEASED = ROOT / "tests" / "experiments" / "saved_by_0.1.0"
AWKWARD = "k_1 & 50% #$\\input{x}$ ~^<>|\"`--' [μé Ω] 水🙂"


def comparison(seconds, width=0.02, floor=0.01):
    """One run of each method, with these times; a method whose time is None is not accurate enough."""
    old = ods.Comparison.load(RELEASED)
    times = np.array([time or 1e-3 for time in seconds.values()])
    table = old.table.iloc[[1] * len(seconds)].reset_index(drop=True)
    table = table.assign(method=list(seconds), error=[1e-7 if time else 0.1 for time in seconds.values()])
    table = table.assign(seconds=times, seconds_low=times * (1 - width), seconds_high=times * (1 + width))
    noise = {"row": 0, "times": [[1.0, 0.9, 1.1]] * 2, "floor": floor, "worker": "local"}
    return ods.Comparison(table, old.reference, {**old.about, "noise": noise})


@pytest.mark.parametrize(
    ("width", "floor", "wins"), [(0.02, 0.01, True), (0.06, 0.01, False), (0.02, 0.15, False)]
)
def test_no_winner_is_named_inside_the_intervals_or_the_noise_floor(width, floor, wins):
    text = " ".join(str(comparison({"a": 1.1, "b": 1.0, "c": 2.0, "d": None}, width, floor)).split())
    assert ("Fastest to an error of 1e-6: b (" in text) == wins
    assert ("No winner to an error of 1e-6; within the noise are b (" in text) != wins
    assert " c (" not in text


def test_profiles_count_ratios_failures_and_ties(tmp_path):
    several = {
        "one": comparison({"a": 1.0, "b": 2.0, "c": None}),
        "two": comparison({"a": 8.0, "b": 2.0, "c": 2.02}),
        "three": comparison({"a": None, "b": None}),
    }
    rows = profiles.ratios(several)
    np.testing.assert_allclose(rows["ratio"], [1, 2, np.inf, 4, 1, 1.01, *[np.inf] * 3])
    counts = profiles.standings(rows)[["solved", "fastest", "tied for fastest"]]
    assert counts.to_numpy().tolist() == [[2, 1, 0], [2, 0, 1], [1, 0, 1]]
    taus, shares = profiles.draw(rows).axes[0].lines[0].get_data()
    np.testing.assert_allclose(shares, np.where(taus < 4, 1 / 3, 2 / 3))
    assert "left out" in profiles.save_profiles(several, tmp_path, 1e-14).read_text()


def test_a_crowded_figure_has_panels_and_words_and_fits_a_column():
    names = ["discrete-adjoint", "discrete-forward", "dd", "dsoa", "hybrid", "fd", "mine"]
    made = comparison(dict.fromkeys(names, 1.0))
    made.table["family"] = ["discrete"] * 2 + ["continuous"] * 3 + ["difference", "other"]
    figure = made.plot()
    assert [len(axes.lines) for axes in figure.axes] == [2, 3, 1, 1]
    assert figure.get_figwidth() == COLUMN_WIDTH
    assert {"Discrete adjoint", "mine"} < {text.get_text() for text in figure.legends[0].texts}
    np.testing.assert_allclose(figure.axes[0].collections[0].get_segments()[0][:, 1], [980, 1020])


def test_a_folder_of_the_first_release_loads_whole_and_is_saved_again(tmp_path):
    folder = shutil.copytree(RELEASED, tmp_path / "old")
    loaded, raw = ods.Comparison.load(folder), pd.read_csv(RELEASED / "results.csv")
    assert set(loaded.table["problem"]) == {"=decay_1"}
    assert loaded.table["seconds_low"].isna().all()
    assert "No noise floor" in str(loaded)
    assert "Fastest" not in str(loaded)
    loaded.save(folder)
    pd.testing.assert_frame_equal(pd.read_csv(folder / "results.csv")[list(raw)], raw)
    assert json.loads((folder / "results.json").read_text()) == json.loads(
        (RELEASED / "results.json").read_text()
    )
    assert (folder / "work-precision.pdf").exists()


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="pdflatex is not installed")
@pytest.mark.filterwarnings("ignore:Glyph")
def test_the_tables_compile_with_awkward_names(tmp_path):
    old = ods.Comparison.load(RELEASED)
    table = pd.concat([old.table.replace({"fd": AWKWARD})] * 5, ignore_index=True)
    ods.Comparison(table, old.reference, {**old.about, "problem": AWKWARD}).save(tmp_path)
    body = "".join(rf"\input{{{name}}}" for name in ("summary", "entries", "unfinished", "runs"))
    packages = r"\usepackage{booktabs,graphicx,longtable}"
    (tmp_path / "paper.tex").write_text(
        rf"\documentclass{{article}}{packages}\begin{{document}}{body}\end{{document}}"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout
