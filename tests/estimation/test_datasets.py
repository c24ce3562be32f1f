"""Downloads are tested against a server on the loopback interface only."""

import dataclasses
import functools
import hashlib
import json
import shutil
import threading
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest
import scipy.io
from places import SHARED

from odesens.cli import main
from odesens.core.errors import InputError
from odesens.estimation import datasets
from odesens.estimation.datasets import DATASETS, MissingData, dataset_status, fetch_dataset, load_dataset
from odesens.estimation.petab import collection

MEASURED = SHARED / "data"
needs_data = pytest.mark.skipif(not MEASURED.is_dir(), reason="the measured data sets are not here")

PHOTOMETRY = [
    {"time": "51419.5", "band": "B", "magnitude": "14.5", "source": "7,8"},
    {"time": "51419.5", "band": "B", "abmag": "17.0", "source": "7,8"},
    {"time": "51429.5", "band": "B", "magnitude": "19.5", "source": "7,8"},
    {"time": "51430.5", "band": "V", "magnitude": "15.0", "source": "7,8"},
    {"time": "51431.5", "band": "B", "magnitude": "15.0", "source": "1"},
]


class Quiet(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        self.server.requests.append(self.path)


class Mirror(HTTPServer):
    def __init__(self, root):
        super().__init__(("127.0.0.1", 0), functools.partial(Quiet, directory=root))
        self.root, self.requests, self.url = root, [], f"http://127.0.0.1:{self.server_port}"

    def publish(self, name, content):
        source = DATASETS[name].source
        path = self.root / source.repository / source.commit / source.path
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    with Mirror(tmp_path / "served") as server:
        monkeypatch.setattr(datasets, "SERVER", server.url)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def catalogue_file(photometry):
    return json.dumps({"SN": {"photometry": photometry}}).encode()


@pytest.fixture
def invented(mirror, monkeypatch, tmp_path):
    """Serves small invented files for "tanks" and "sn1999dq", and pins those."""
    scipy.io.savemat(tmp_path / "tank.mat", {"u": [[1.0, 2.0]], "y": [[3.0, 4.0], [5.0, 6.0]]})
    tank = (tmp_path / "tank.mat").read_bytes()
    mirror.publish("tanks", tank)
    mirror.publish("sn1999dq", catalogue_file(PHOTOMETRY))
    for name, rows, sha256 in [
        ("tanks", [[0, 1, 3, 5], [5, 2, 4, 6]], hashlib.sha256(tank).hexdigest()),
        ("sn1999dq", [[51419.5, 14.5], [51419.5, 17], [51429.5, 19.5]], None),
    ]:
        source = dataclasses.replace(DATASETS[name].source, sha256=sha256)
        digest = datasets.rows_digest(np.array(rows, dtype=float))
        monkeypatch.setitem(DATASETS, name, dataclasses.replace(DATASETS[name], source=source, digest=digest))
    return mirror


def test_fetch_converts_prints_credits_and_does_not_download_twice(invented, tmp_path, capsys):
    command = ["data", "fetch", "tanks", "sn1999dq", "--data", str(tmp_path / "d"), "--mirror", invented.url]
    assert main(command) == 0
    printed = capsys.readouterr().out
    assert "Wigren" in printed and "Jha et al. 2006" in printed and "AST 0907903" in printed
    np.testing.assert_array_equal(load_dataset("tanks", tmp_path / "d"), [[0, 1, 3, 5], [5, 2, 4, 6]])
    np.testing.assert_allclose(load_dataset("sn1999dq", tmp_path / "d"), [[10, 0.55], [20, 0.01]], rtol=1e-14)
    assert main(command) == 0
    assert len(invented.requests) == 2


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("tanks", b"another file", "pinned SHA-256"),
        ("sn1999dq", catalogue_file(PHOTOMETRY[1:]), "not the pinned ones"),
        ("sn1999dq", b"<html>Sign in</html>", "expected form"),
    ],
)
def test_a_wrong_download_is_refused_and_leaves_nothing(invented, tmp_path, name, content, message):
    invented.publish(name, content)
    with pytest.raises(OSError, match=message):
        fetch_dataset(name, tmp_path / "d")
    assert not (tmp_path / "d").exists()


def test_one_failed_source_does_not_stop_the_others(invented, tmp_path, capsys):
    assert main(["data", "fetch", "sn1990N", "tanks", "--data", str(tmp_path / "d")]) == 1
    assert "404" in capsys.readouterr().err
    assert [dataset_status(name, tmp_path / "d") for name in ("sn1990N", "tanks")] == ["missing", "verified"]


@pytest.mark.parametrize("file", ["sn1999dq_B.csv", "sn1999dq_fit.csv"])
def test_fetch_never_overwrites_a_file(invented, tmp_path, file):
    (tmp_path / file).write_text("mine")
    with pytest.raises(InputError, match="move it away"):
        fetch_dataset("sn1999dq", tmp_path)
    assert (tmp_path / file).read_text() == "mine"


def test_missing_data_says_how_to_get_it(tmp_path, monkeypatch):
    monkeypatch.setenv("ODESENS_DATA", str(tmp_path))
    with pytest.raises(MissingData, match=rf"{tmp_path.name}.*odesens data fetch"):
        load_dataset("tanks")
    with pytest.raises(InputError, match="choose from tanks"):
        load_dataset("tank")


@needs_data
@pytest.mark.parametrize(("name", "raw"), [("tanks", "tank.mat"), ("sn1990N", "SN1990N.json")])
def test_the_real_source_files_pass_the_pins_and_convert(mirror, tmp_path, name, raw):
    mirror.publish(name, (MEASURED / "raw" / raw).read_bytes())
    fetch_dataset(name, tmp_path / "d")
    np.testing.assert_allclose(load_dataset(name, tmp_path / "d"), load_dataset(name, MEASURED), rtol=1e-14)


@needs_data
@pytest.mark.parametrize("name", DATASETS)
def test_the_published_rows_alone_give_the_table_to_fit(tmp_path, name):
    shutil.copy(MEASURED / DATASETS[name].file, tmp_path)
    assert dataset_status(name, tmp_path) == "verified"
    expected = np.loadtxt(MEASURED / DATASETS[name].fit_file, delimiter=",", skiprows=1)
    np.testing.assert_allclose(load_dataset(name, tmp_path), expected, rtol=1e-14)


def publish_model(mirror, name, files):
    folder = mirror.root / collection.REPOSITORY / collection.COMMIT / "Benchmark-Models" / name
    folder.mkdir(parents=True, exist_ok=True)
    for file, content in files.items():
        (folder / file).write_bytes(content)


def test_petab_models_are_fetched_whole_or_not_at_all(mirror, tmp_path, monkeypatch, capsys):
    files = {"M.yaml": b"files: [../a.tsv, visualization.tsv]", "a.tsv": b"1"}
    pin = hashlib.sha256(b"".join(hashlib.sha256(content).digest() for content in files.values())).hexdigest()
    monkeypatch.setattr(collection, "MODELS", {"M": pin})
    command = ["data", "fetch", "petab", "--data", str(tmp_path / "d")]
    publish_model(mirror, "M", files | {"a.tsv": b"2"})
    assert main(command) == 1 and "pinned" in capsys.readouterr().err and not (tmp_path / "d").exists()
    with pytest.raises(MissingData, match="odesens data fetch petab"):
        collection.model_file("M", tmp_path / "d")

    publish_model(mirror, "M", files)
    assert main(command) == 0 and collection.collection_status(tmp_path / "d") == "verified"
    home = collection.model_file("M", tmp_path / "d").parent
    assert {path.name: path.read_bytes() for path in home.iterdir()} == files

    (home / "a.tsv").write_text("mine")
    assert main(command) == 1 and (home / "a.tsv").read_text() == "mine"
    assert collection.collection_status(tmp_path / "d") == "changed"


@pytest.mark.skipif(not (SHARED / "petab").is_dir(), reason="the PEtab models are not here")
def test_the_real_petab_models_pass_the_pins(mirror, tmp_path):
    for name in collection.MODELS:
        publish_model(
            mirror, name, {f.name: f.read_bytes() for f in (SHARED / "petab" / "models" / name).iterdir()}
        )
    collection.fetch_collection(tmp_path / "d")
    assert collection.collection_status(tmp_path / "d") == "verified"
