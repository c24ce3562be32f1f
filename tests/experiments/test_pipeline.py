"""The DVC pipeline, in a fresh repository, with a recorder in place of the `odesens` command."""

import configparser
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from places import ROOT

from odesens.experiments.studies import STUDIES

RECORDER = """#!/bin/sh
echo "$*" >> ../calls.log
if [ "$2" != tank-fit ]; then
    mkdir -p "$4/$2" && echo '{"format_version": 1, "claims": 2, "step": 4.2e-08}' > "$4/$2/metrics.json"
fi
"""


@pytest.fixture
def checkout(tmp_path):
    leave = shutil.ignore_patterns("__pycache__", "out", "data", "tmp", "cache", "dvc.lock")
    for folder in ("dvc", "core", "integrators", "methods", "estimation", "experiments"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=leave)
    return tmp_path


def append(path, text):
    path.parent.mkdir(exist_ok=True)
    with path.open("a") as stream:
        stream.write(text)


def test_analytics_are_off():
    config = configparser.ConfigParser()
    config.read(ROOT / "dvc" / ".dvc" / "config")
    assert not config.getboolean("core", "analytics")


def test_every_study_has_a_stage():
    assert list(json.loads((ROOT / "dvc" / "inputs.json").read_text())) == list(STUDIES)
    yaml = pytest.importorskip("yaml")
    assert yaml.safe_load((ROOT / "dvc" / "dvc.yaml").read_text())["vars"][0]["studies"] == list(STUDIES)


def test_a_change_reaches_only_the_studies_that_depend_on_it(checkout):
    def listed():
        command = [sys.executable, "inputs.py", "inputs.json", "--quick", "--data", "data"]
        subprocess.run(command, cwd=checkout / "dvc", check=True)
        return json.loads((checkout / "dvc" / "inputs.json").read_text())

    def reached(file):
        before = listed()
        append(checkout / file, "# changed\n")
        return {study for study, text in listed().items() if text != before[study]}

    assert reached("experiments/studies/costs.py") == {"control", "heat", "canned-food"}
    assert reached("core/problem.py") == set(STUDIES)
    by_data = reached("dvc/data/tank1.csv")
    assert {"tank-fit", "work-precision"} <= by_data
    assert not {"heat", "lorenz-fit", "adda"} & by_data


def test_repro_reruns_only_what_changed(checkout):
    dvc = shutil.which("dvc", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    if dvc is None or shutil.which("git") is None:
        pytest.skip("needs git and DVC: pip install 'odesens[pipeline]'")
    append(checkout / "bin" / "odesens", RECORDER)
    (checkout / "bin" / "odesens").chmod(0o755)
    path = os.pathsep.join([str(checkout / "bin"), str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = {**os.environ, "PATH": path, "DVC_SITE_CACHE_DIR": str(checkout / "site")}
    subprocess.run(["git", "init", "--quiet"], cwd=checkout, check=True)

    def printed(*words):
        return subprocess.check_output([dvc, *words], cwd=checkout / "dvc", env=environment, text=True)

    def repro():
        (checkout / "calls.log").write_text("")
        printed("repro")
        return (checkout / "calls.log").read_text().splitlines()

    assert "odesens reproduce petab" in printed("repro", "--dry")
    assert "heat.claims" in printed("metrics", "show")
    assert sorted(repro()) == sorted(
        f"reproduce {name} --out out/studies --data data --workers 2" for name in STUDIES
    )
    metrics = json.loads((checkout / "dvc" / "metrics.json").read_text())
    assert metrics["heat"]["claims"] == 2
    assert "4.2e-08" in printed("metrics", "show")
    assert "tank-fit" not in metrics
    append(checkout / "experiments" / "studies" / "heat.py", "# changed\n")
    assert [call.split()[1] for call in repro()] == ["heat"]
