"""The folder of measured data: filling it from the published sources, checking it and reading it."""

import hashlib
import logging
import os
import shlex
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np

from odesens.core.errors import InputError
from odesens.estimation.sources import DATASETS, Dataset, Rows, Source
from odesens.estimation.tables.reader import read_table

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["DATASETS", "MissingData", "data_folder", "dataset_status", "fetch_dataset", "load_dataset"]

Folder = str | os.PathLike[str] | None

SERVER = "https://raw.githubusercontent.com"
_TIMEOUT_SECONDS = 30


class MissingData(InputError):
    """A data set is not in the folder. The message says how to get it."""


def data_folder(folder: Folder = None) -> Path:
    """`folder` if it is given, else $ODESENS_DATA, else a folder in the user's cache."""
    if chosen := folder or os.environ.get("ODESENS_DATA"):
        path = Path(chosen).expanduser()
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file; give the folder that holds the data sets.")
        return path
    import pooch

    return Path(pooch.os_cache("odesens")) / "data"


def load_dataset(name: str, folder: Folder = None) -> "pd.DataFrame":
    """The table to fit: t, u, h_lower and h_upper for "tanks"; t and the luminosity y for a supernova."""
    import pandas as pd

    dataset, home = _lookup(name), data_folder(folder)
    if (home / dataset.fit_file).is_file():
        rows = _read(home / dataset.fit_file, dataset.fit_columns)
    elif (home / dataset.file).is_file():
        rows = dataset.prepare(_read(home / dataset.file, dataset.columns))
    else:
        option = f" --data {shlex.quote(str(home))}" if folder else ""
        raise MissingData(f"there is no {dataset.file} in {home}; get it with: odesens data fetch{option}")
    return pd.DataFrame(rows, columns=list(dataset.fit_columns))


def dataset_status(name: str, folder: Folder = None) -> Literal["verified", "changed", "missing"]:
    """Whether the folder holds the published numbers, however its files spell them."""
    dataset, home = _lookup(name), data_folder(folder)
    if not (home / dataset.file).exists():
        return "missing"
    try:
        published = _read(home / dataset.file, dataset.columns)
    except InputError:
        return "changed"
    intact = rows_digest(published) == dataset.digest and _agrees(
        home / dataset.fit_file, dataset.fit_columns, dataset.prepare(published)
    )
    return "verified" if intact else "changed"


def fetch_dataset(name: str, folder: Folder = None, *, mirror: str | None = None) -> Path:
    """Download, verify and convert a data set, unless it is there already. No file is overwritten.

    A `mirror` is the URL of a server with the same paths: OWNER/REPOSITORY/COMMIT/FILE.
    """
    dataset, home = _lookup(name), data_folder(folder)
    status = dataset_status(name, home)
    if status == "verified":
        rows = _read(home / dataset.file, dataset.columns)
    elif status == "missing":
        rows = _download(dataset, mirror)
    prepared = home / dataset.fit_file
    if status == "changed" or not _agrees(prepared, dataset.fit_columns, dataset.prepare(rows)):
        files = " or ".join(dict.fromkeys([dataset.file, dataset.fit_file]))
        raise InputError(f"{files} in {home} is not the published data; move it away and fetch again.")
    _write_new(home / dataset.file, dataset.columns, rows)
    _write_new(prepared, dataset.fit_columns, dataset.prepare(rows))
    return prepared


def rows_digest(rows: Rows) -> str:
    """The SHA-256 of the sorted rows as little-endian doubles."""
    return hashlib.sha256(rows[np.lexsort(rows.T[::-1])].astype("<f8").tobytes()).hexdigest()


def _lookup(name: str) -> Dataset:
    if name not in DATASETS:
        raise InputError(f"there is no data set {name!r}; choose from {', '.join(DATASETS)}.")
    return DATASETS[name]


def _read(path: Path, columns: tuple[str, ...]) -> Rows:
    table = read_table(path)
    if lacking := [name for name in columns if name not in table or table[name].dtype.kind != "f"]:
        raise InputError(f"{path} has no column of numbers named {lacking[0]!r}.")
    return np.array(table[list(columns)], dtype=float)


def _agrees(path: Path, columns: tuple[str, ...], rows: Rows) -> bool:
    """Whether a derived file is absent, or holds `rows` up to rounding."""
    try:
        found = _read(path, columns) if path.exists() else rows
    except InputError:
        return False
    return found.shape == rows.shape and np.allclose(found, rows, rtol=1e-12, atol=0)


def _download(dataset: Dataset, mirror: str | None) -> Rows:
    url = _address(dataset.source, mirror)
    with tempfile.TemporaryDirectory() as scratch:
        download = retrieve(dataset.source, mirror, scratch)
        try:
            rows = dataset.convert(download)
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise OSError(f"{url} does not have the expected form ({error!r}); nothing was saved.") from None
    if rows_digest(rows) != dataset.digest:
        raise OSError(f"the {len(rows)} rows in {url} are not the pinned ones; nothing was saved.")
    return rows


def _address(source: Source, mirror: str | None) -> str:
    if not (server := mirror or SERVER).startswith(("http://", "https://")):
        raise InputError(f"a mirror is an http:// or https:// address, not {server!r}.")
    return f"{server.rstrip('/')}/{source.repository}/{source.commit}/{source.path}"


def retrieve(source: Source, mirror: str | None, folder: str) -> Path:
    """Downloads a file into an empty folder, and checks its hash if that is known."""
    import pooch

    url, logger = _address(source, mirror), pooch.get_logger()
    level = logger.level
    logger.setLevel(logging.WARNING)
    downloader = pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)
    try:
        return Path(pooch.retrieve(url, source.sha256, "download", folder, downloader=downloader))
    except OSError as error:
        raise OSError(f"cannot download {url}: {error}") from None
    except ValueError:
        raise OSError(f"{url} does not have the pinned SHA-256 hash; nothing was saved.") from None
    finally:
        logger.setLevel(level)


def _write_new(path: Path, columns: tuple[str, ...], rows: Rows) -> None:
    if path.exists():
        return
    lines = [",".join(columns), *(",".join(map(repr, row)) for row in rows.tolist()), ""]
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".partial-") as scratch:
        partial = Path(scratch, path.name)
        partial.write_text("\n".join(lines), encoding="utf-8")
        partial.replace(path)
