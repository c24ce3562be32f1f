"""Matches the column names of PEtab's tables, and the keys of its YAML file, to those of the format."""

import re
import warnings
from collections.abc import Collection, Sequence
from difflib import get_close_matches

from odesens.core.errors import InputError
from odesens.estimation.tables.files import Row, split

# For each table: the columns that it needs, and after the bar the others that are read. ":1" marks a version.
_COLUMNS = {
    "parameter": "parameterId estimate | nominalValue lowerBound upperBound parameterScale "
    "objectivePriorType:1 objectivePriorParameters:1 priorDistribution:2 priorParameters:2",
    "observable": "observableId observableFormula noiseFormula | observableTransformation noiseDistribution "
    "observablePlaceholders:2 noisePlaceholders:2",
    "measurement": "observableId time measurement simulationConditionId:1 | observableParameters "
    "noiseParameters preequilibrationConditionId:1 experimentId:2",
    "condition": "conditionId targetId:2 targetValue:2 | conditionName",
    "experiment": "experimentId time | conditionId",
    "mapping": "petabEntityId | modelEntityId",
}
_ANYWHERE = re.findall(r"[a-zA-Z]+", " ".join(_COLUMNS.values()))
_UNREAD = (
    "parameterName parameterType observableName initializationPriorType initializationPriorParameters "
    "datasetId replicateId modelId visualization_files"
)
_MISPLACED = re.compile(r"objectivePrior|priorDis|preequil|simulationCond|noise|observableTrans")
_KEYS = ("format_version", "problems", "extensions", "model_files", "sbml_files")
_SEPARATORS = {"\t": "tabs", ",": "commas", ";": "semicolons", "|": "bars", " ": "spaces"}


def _plain(name: str) -> str:
    return re.sub(r"[\W_]|(?<=\.)\d+$|(?<=file)s$", "", name.strip().casefold())


def _matched(names: Sequence[str], known: Collection[str], place: str, guess: bool = True) -> list[str]:
    """Return the names as the format spells them, and warn of those that only resemble one of its own."""
    spelt, unread = {_plain(name): name for name in known}, set(map(_plain, [*_UNREAD.split(), *_ANYWHERE]))
    absent = spelt.keys() - map(_plain, names)
    found = []
    for name in names:
        right, doubt = spelt.get(_plain(name), name), ""
        if right != name and (right in names or right in found):
            right, doubt = name, f"is ignored, since there is also {right!r}"
        elif right not in (name, name.replace("_file", "_files")):
            doubt = f"is read as {right!r}; spell it so, since other programs will not"
        elif guess and right not in known and _plain(name) not in unread:
            close = get_close_matches(_plain(name), absent, n=1, cutoff=0.72)
            doubt = f"is ignored; did you mean {spelt[close[0]]!r}?" if close else ""
        if doubt:
            warnings.warn(f"{place} {name!r} {doubt}", stacklevel=2)
        found.append(right)
    return found


def keys(names: Sequence[object], file: str) -> list[str]:
    """Return the keys of one level of the YAML file as the format spells them."""
    known = [*_KEYS, *(f"{kind}_files" for kind in _COLUMNS)]
    return _matched(list(map(str, names)), known, f"{file}: the key")


def table(text: str, kind: str, version: int, file: str) -> tuple[list[str], list[Row]]:
    """Return a table's column names as the format spells them, and its rows of data."""
    needed, optional = (
        [
            name
            for name, _, only in (word.partition(":") for word in part.split())
            if only in ("", str(version))
        ]
        for part in _COLUMNS[kind].split("|")
    )
    _check_layout(text := text.replace("\xa0", " "), needed)
    first, *rows = split(text, "\t") or [Row(1, [])]
    if not rows:
        if kind == "measurement":
            warnings.warn(f"{file} holds no measurements", stacklevel=2)
        return [], []
    free = kind == "condition" and version == 1  # Its other columns are names in the model.
    written = list(map(str, first.cells))
    header = _matched(written, needed + optional, f"{file}: the column", guess=not free)
    if missing := [name for name in needed if name not in header]:
        raise InputError(f"there is no column {missing[0]}; row {first.number} has {str(written)[:300]}")
    for number, cells in rows:
        if any(cells[len(header) :]):
            raise InputError(f"row {number} has more cells than there are columns")
        if len(cells) == 1 < len(needed):
            raise InputError(f"row {number} ({str(cells[0])[:60]!r}) has no tabs between its cells")
    columns: dict[str, list[object]] = {}
    for index, name in enumerate(header):
        column: list[object] = [cells[index] if index < len(cells) else "" for _, cells in rows]
        if free or name in needed + optional:
            if columns.setdefault(name, column) != column and name:
                raise InputError(f"the column {name} is there twice, with different cells; remove one")
        elif any(column) and _MISPLACED.match(name) and name in _ANYWHERE:
            warnings.warn(
                f"{file}: the column {name!r} is ignored, since a {kind} table of version {version} has none",
                stacklevel=2,
            )
    return header, rows


def _check_layout(text: str, needed: Sequence[str]) -> None:
    """Refuse a table whose header is below the first row, or is not separated by tabs."""
    lines = [(n, line) for n, line in enumerate(text.split("\n", 100)[:100], 1) if line.strip(' \t"')]
    for number, line in lines:
        for separator, word in _SEPARATORS.items():
            if set(map(_plain, needed)) <= set(map(_plain, line.split(separator))):
                if separator != "\t":
                    raise InputError(f"the columns are separated by {word}, but PEtab needs tabs; save it so")
                if number != lines[0][0]:
                    raise InputError(
                        f"the header is in row {number}, but PEtab needs it in the first row; remove the "
                        f"title or comment above it ({lines[0][1].strip()[:60]!r})"
                    )
                return
