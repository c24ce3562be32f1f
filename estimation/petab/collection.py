"""Published problems of the PEtab benchmark collection: fetching them, checking them and finding them."""

import hashlib
import re
import shlex
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Literal

from odesens.core.errors import InputError
from odesens.estimation.datasets import Folder, MissingData, data_folder, retrieve
from odesens.estimation.sources import Source

NAME = "petab"
CREDIT = (
    "The PEtab benchmark collection (Hass et al. 2019), from Benchmarking-Initiative/Benchmark-Models-PEtab "
    "(BSD licence). Each model and its data belong to the paper that its SBML file cites."
)
REPOSITORY, COMMIT = "Benchmarking-Initiative/Benchmark-Models-PEtab", "4d20850"
MODELS = {
    "Bachmann_MSB2011": "a1368f96e87d122f1e072d065bbfb1b94a48b531b08d76abaa333f2ff40a6140",
    "Beer_MolBioSystems2014": "e354621be90b292dac060a6201a6a75f27ab6911971ae49aa750a13f75dff8a7",
    "Blasi_CellSystems2016": "95a2354918cd018cb388e1fbe3ae88e8352f822b7acaf7b4a0ddaddceae27535",
    "Boehm_JProteomeRes2014": "c377bab369f7ab748430642ee0c4a9b069307b095f96e333792667c15f724061",
    "Brannmark_JBC2010": "a77642ed88c988ec8791bfe38db7c74c494ba49167e0a925a962676b770f65df",
    "Chen_MSB2009": "20644f344300dfa46d8b4f2c9a942f57faf6f5241d3315e9f1af90922792e017",
    "Crauste_CellSystems2017": "5a54e8c5bf796ef246dae96d0f8212ce90632a6953ce683d95c96645cb6a7708",
    "Elowitz_Nature2000": "1fa67e7cddd1410e8935bdd3467a1f1c21431d419b442b087609f0dbeacfccf7",
    "Fiedler_BMCSystBiol2016": "62fecae1998f897a912c22d2dcc4293efcf2c37b0f8ff62923f6774329f9ff1e",
    "Fujita_SciSignal2010": "9741e78a7401bb1c2dd7c527b9d49efb928e05778c36f9f74fb7866e5e1e28fd",
    "Liu_IFACPapersOnLine2025": "e058d9b55fb984b0b91686bfe0190aa3871efa43d62cc955f074282d39c8ba4f",
    "Lucarelli_CellSystems2018": "143e281634c52798c868c69a699575b9f15fff7d83e8efc7351e03a481db4c01",
    "Smith_BMCSystBiol2013": "2bb5589f8056d28abcfee3338cf993bc14cfcfd058bbbb3a3d71a97d9412b42b",
    "Zheng_PNAS2012": "11e61043ac3f6a11dc63116ce0a9267f1190c82ae1e6182b34f74b0d59d8f520",
}
"""For each, the SHA-256 of its files' own digests, in the order of their names."""


def model_file(model: str, folder: Folder = None) -> Path:
    """A model's YAML file, in the folder of measured data or in a folder of models."""
    home = data_folder(folder)
    for path in (home / NAME / model / f"{model}.yaml", home / model / f"{model}.yaml"):
        if path.is_file():
            return path
    option = f" --data {shlex.quote(str(home))}" if folder else ""
    raise MissingData(f"there is no {model} in {home}; get it with: odesens data fetch {NAME}{option}")


def collection_status(folder: Folder = None) -> Literal["verified", "changed", "missing"]:
    homes = [data_folder(folder) / NAME / model for model in MODELS]
    if not all(_intact(home) for home in homes if home.exists()):
        return "changed"
    return "verified" if all(home.exists() for home in homes) else "missing"


def fetch_collection(folder: Folder = None, *, mirror: str | None = None) -> Path:
    """Downloads and verifies the models that are not there yet. No file is overwritten."""
    root = data_folder(folder) / NAME
    for model in MODELS:
        if not (root / model).exists():
            _download(root / model, mirror)
        elif not _intact(root / model):
            raise InputError(f"{root / model} is not the published problem; move it away and fetch again.")
    return root


def _download(home: Path, mirror: str | None) -> None:
    files: dict[str, bytes] = {}

    def read(name: str) -> bytes:
        if name not in files:
            source = Source(REPOSITORY, COMMIT, f"Benchmark-Models/{home.name}/{name}", None)
            with tempfile.TemporaryDirectory() as scratch:
                files[name] = retrieve(source, mirror, scratch).read_bytes()
        return files[name]

    if _digest(home.name, read) != MODELS[home.name]:
        raise OSError(f"the files of {home.name} do not have the pinned SHA-256 hash; they were not saved.")
    home.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=home.parent, prefix=".partial-") as scratch:
        (partial := Path(scratch, home.name)).mkdir()
        for name, content in files.items():
            (partial / name).write_bytes(content)
        partial.rename(home)


def _intact(home: Path) -> bool:
    try:
        return _digest(home.name, lambda name: (home / name).read_bytes()) == MODELS[home.name]
    except OSError:
        return False


def _digest(model: str, read: Callable[[str], bytes]) -> str:
    listed = re.findall(r"\w[\w.-]*\.(?:tsv|xml)", read(f"{model}.yaml").decode(errors="replace"))
    names = sorted({f"{model}.yaml", *(name for name in listed if not name.startswith("visualization"))})
    return hashlib.sha256(b"".join(hashlib.sha256(read(name)).digest() for name in names)).hexdigest()
