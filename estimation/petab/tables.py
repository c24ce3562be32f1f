"""The YAML file and the tables of a PEtab problem, of version 1 or 2, in one form."""

import math
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml

from odesens.core.errors import InputError
from odesens.core.likelihood import NOISES, check_data
from odesens.estimation.petab import headers
from odesens.estimation.petab.formulas import Formula, names_in, substitute
from odesens.estimation.petab.parsing import IDENTIFIER, parse_cell
from odesens.estimation.tables.files import decode

_BASES = {"lin": 0.0, "log": 1.0, "log10": math.log(10)}


class Parameter(NamedTuple):
    """A row of the parameter table. Its numbers are on the linear scale."""

    name: str
    nominal: float
    lower: float
    upper: float
    estimated: bool
    base: float
    """The natural logarithm of the base of its scale, or 0 if that is linear."""
    prior: str
    prior_numbers: tuple[float, ...]


class Series(NamedTuple):
    """Measurements that share their formulas, in which the placeholders have been filled."""

    observable: str
    formula: Formula
    sigma: Formula
    noise: str
    times: np.ndarray
    data: np.ndarray


class Period(NamedTuple):
    """The changes made at a time, which is -inf for those under which the model first comes to rest."""

    time: float
    changes: dict[str, Formula]


class Experiment(NamedTuple):
    name: str
    periods: list[Period]
    series: list[Series]


@dataclass(frozen=True)
class Tables:
    """`parameters` are keyed by the model's name for each, which a mapping table may change."""

    version: int
    model: Path
    parameters: dict[str, Parameter]
    experiments: list[Experiment]


class _Row(NamedTuple):
    place: str
    cells: dict[str, str]

    def text(self, column: str, default: str | None = "") -> str:
        """A cell. Without a default it must be filled."""
        if (text := self.cells.get(column, "")) and text.lower() != "nan":
            return text
        if default is None:
            raise InputError(f"{self.place}: {column} is missing")
        return default

    def identifier(self, column: str) -> str:
        if not IDENTIFIER.fullmatch(text := self.text(column, None)):
            raise InputError(f"{self.place}: the {column} {text[:60]!r} is not an identifier")
        return text

    def items(self, column: str) -> list[str]:
        return [item.strip() for item in self.text(column).split(";") if item.strip()]

    def number(self, column: str, default: str | None = None, text: str | None = None) -> float:
        text = text or self.text(column, default)
        try:
            return float(text)
        except ValueError:
            hint = "; PEtab needs a decimal point, and no commas" * ("," in text)
            raise InputError(f"{self.place}: the {column} {text[:60]!r} is not a number{hint}") from None

    def choice(self, column: str, options: Any, default: str | None) -> str:
        if (text := self.text(column, default).lower()) not in options:
            raise InputError(f"{self.place}: {column} must be one of {', '.join(options)}; got {text[:60]!r}")
        return text


def read_tables(path: Path) -> Tables:
    return _Files(path).read()


class _Loader(yaml.SafeLoader):  # type: ignore[misc, unused-ignore]
    """Refuses a repeated key, of which YAML would keep the last."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        own = [pair for pair in node.value if pair[0].tag.endswith(":str")]
        _unique([(key.value, self.construct_object(value, deep=True)) for key, value in own])
        return super().construct_mapping(node, deep)


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if found.setdefault(key, value) != value:
            raise InputError(f"the key {key} is there twice; keep one, and list all of its files in it")
    return found


def _spelt(entries: Any, path: Path) -> Any:
    if not isinstance(entries, dict):
        return entries
    return dict(zip(headers.keys(list(entries), path.name), entries.values(), strict=True))


class _Files:
    def __init__(self, path: Path) -> None:
        try:
            listing = _spelt(yaml.load(decode(_read(path), None), _Loader), path)
        except yaml.YAMLError as error:
            raise InputError(f"not a YAML file: {' '.join(str(error).split())}") from None
        version = str(listing.get("format_version")).split(".")[0] if isinstance(listing, dict) else None
        if version not in ("1", "2"):
            raise InputError("not a PEtab problem: it must have a format_version of 1 or 2")
        if listing.get("extensions"):
            raise InputError(
                f"the PEtab extensions {', '.join(map(str, listing['extensions']))} are not supported"
            )
        problems = listing.get("problems", [{}])
        if not (isinstance(problems, list) and len(problems) == 1 and isinstance(problems[0], dict)):
            raise InputError("`problems` must list exactly one problem; several are not supported")
        self.folder, self.version = path.parent, int(version)
        self.listing = _unique([*listing.items(), *_spelt(problems[0], path).items()])
        self.aliases: dict[str, Formula] = {
            row.identifier("petabEntityId"): row.identifier("modelEntityId")
            for row in self._rows("mapping")
            if row.text("modelEntityId")
        }

    def read(self) -> Tables:
        parameters = {
            self._alias(name): self._parameter(row) for name, row in self._by_id("parameter").items()
        }
        if not parameters:
            warnings.warn("no parameter table is listed, or it has no rows", stacklevel=2)
        observables, conditions = self._by_id("observable"), self._conditions()
        plans = self._plans(conditions)
        grouped: dict[Any, dict[Any, list[_Row]]] = defaultdict(lambda: defaultdict(list))
        for row in self._rows("measurement"):
            key = (
                row.text("observableId", None),
                row.text("observableParameters"),
                row.text("noiseParameters"),
            )
            grouped[self._experiment_of(row, conditions, plans)][key].append(row)
        if not grouped:
            raise InputError("there are no measurements")
        self._formulas: dict[str, tuple[Formula, Formula]] = {}
        experiments = [
            Experiment(name, plans[name], [self._series(rows, observables) for rows in series.values()])
            for name, series in grouped.items()
        ]
        return Tables(self.version, self._model(), parameters, experiments)

    def _paths(self, names: Any) -> list[Path]:
        names = names if isinstance(names, list) else [] if names is None else [names]
        if wrong := [name for name in names if not isinstance(name, str) or "://" in name]:
            raise InputError(f"{wrong[0]!r} is not the name of a local file; nothing is downloaded")
        return [self.folder / name for name in names]

    def _model(self) -> Path:
        models = self.listing.get("model_files")
        entries = (
            [entry for entry in models.values() if isinstance(entry, dict)]
            if isinstance(models, dict)
            else []
        )
        if languages := [entry.get("language") for entry in entries if entry.get("language") != "sbml"]:
            raise InputError(f"the model language {languages[0]!r} is not supported; only SBML is")
        paths = self._paths([entry.get("location") for entry in entries] or self.listing.get("sbml_files"))
        if len(paths) != 1:
            raise InputError(f"it must name exactly one SBML model; got {len(paths)}")
        return paths[0]

    def _rows(self, kind: str) -> Iterator[_Row]:
        for path in self._paths(self.listing.get(f"{kind}_files")):
            raw = _read(path)
            try:
                header, rows = headers.table(decode(raw, None), kind, self.version, path.name)
            except InputError as error:
                raise InputError(f"{path.name}: {error}") from None
            for number, cells in rows:
                yield _Row(f"{path.name}, row {number}", dict(zip(header, map(str, cells), strict=False)))

    def _by_id(self, kind: str) -> dict[str, _Row]:
        rows: dict[str, _Row] = {}
        for row in self._rows(kind):
            if rows.setdefault(name := row.identifier(f"{kind}Id"), row) is not row:
                raise InputError(f"{row.place}: {name} is listed twice")
        return rows

    def _alias(self, name: str) -> str:
        return str(self.aliases.get(name, name))

    def _formula(self, row: _Row, text: str) -> Formula:
        return substitute(parse_cell(text, row.place), self.aliases)

    def _parameter(self, row: _Row) -> Parameter:
        estimated = row.choice("estimate", ("true", "false", "1", "0", "1.0", "0.0"), None)[0] in "t1"
        kind, numbers = (
            ("objectivePriorType", "objectivePriorParameters")
            if self.version == 1
            else ("priorDistribution", "priorParameters")
        )
        return Parameter(
            row.identifier("parameterId"),
            row.number("nominalValue", "nan" if estimated else None),
            row.number("lowerBound", "-inf"),
            row.number("upperBound", "inf"),
            estimated,
            _BASES[row.choice("parameterScale", _BASES, "lin")] if self.version == 1 else 0.0,
            row.text(kind),
            tuple(row.number(numbers, text=item) for item in row.items(numbers)),
        )

    def _conditions(self) -> dict[str, dict[str, Formula]]:
        conditions: dict[str, dict[str, Formula]] = {}
        for row in self._rows("condition"):
            if self.version == 1:
                cells = {
                    name: row.text(name) for name in row.cells if name not in ("conditionId", "conditionName")
                }
                changes = {name: self._formula(row, text) for name, text in cells.items() if text}
            else:
                changes = {
                    self._alias(row.identifier("targetId")): self._formula(row, row.text("targetValue", None))
                }
            _merge(conditions.setdefault(row.text("conditionId", None), {}), changes, row)
        return conditions

    def _plans(self, conditions: Mapping[str, dict[str, Formula]]) -> dict[str, list[Period]]:
        """The periods of each experiment. The last has a finite time."""
        timed: dict[str, dict[float, dict[str, Formula]]] = defaultdict(dict)
        for row in self._rows("experiment"):
            if (time := row.number("time")) == math.inf:
                raise InputError(f"{row.place}: a period cannot start at an infinite time")
            changes = timed[row.identifier("experimentId")].setdefault(time, {})
            if name := row.text("conditionId"):
                _merge(changes, _look_up(conditions, name, "condition", row), row)
        for periods in timed.values():
            if max(periods) == -math.inf:
                periods[0.0] = {}
        return {
            name: [Period(time, periods[time]) for time in sorted(periods)] for name, periods in timed.items()
        }

    def _experiment_of(
        self, row: _Row, conditions: Mapping[str, dict[str, Formula]], plans: dict[str, list[Period]]
    ) -> str:
        if self.version == 2:
            if name := row.text("experimentId"):
                _look_up(plans, name, "experiment", row)
            else:
                plans.setdefault(name := "(default)", [Period(0.0, {})])
            return name
        before, during = row.text("preequilibrationConditionId"), row.text("simulationConditionId", None)
        if (name := f"{during} after {before}" if before else during) not in plans:
            stages = [(-math.inf, before), (0.0, during)]
            plans[name] = [Period(t, _look_up(conditions, c, "condition", row)) for t, c in stages if c]
        return name

    def _series(self, rows: list[_Row], observables: Mapping[str, _Row]) -> Series:
        first = rows[0]
        name = first.text("observableId")
        definition = _look_up(observables, name, "observable", first)
        if name not in self._formulas:
            formula = self._formula(definition, definition.text("observableFormula", None))
            sigma = self._formula(definition, definition.text("noiseFormula", None))
            self._formulas[name] = (
                formula,
                sigma if name in names_in(formula) else substitute(sigma, {name: formula}),
            )
        formulas = self._formulas[name]
        values: dict[str, Formula] = {}
        for kind in ("observable", "noise"):
            placeholders, given = (
                self._placeholders(definition, kind, formulas),
                first.items(f"{kind}Parameters"),
            )
            if len(given) != len(placeholders):
                raise InputError(
                    f"{first.place}: {name} takes {len(placeholders)} {kind}Parameters; got {len(given)}"
                )
            values |= {
                slot: self._formula(first, text) for slot, text in zip(placeholders, given, strict=True)
            }
        noise = definition.choice(
            "noiseDistribution", [name for name in NOISES if name != "poisson"], "normal"
        )
        if (scale := definition.choice("observableTransformation", _BASES, "lin")) != "lin":
            noise = f"{scale}-{noise.rpartition('-')[2]}"
        times, data = (np.array([row.number(column) for row in rows]) for column in ("time", "measurement"))
        try:
            if np.isinf(data).any():
                raise InputError("a measurement must be finite")
            check_data(data, noise)
        except InputError as error:
            raise InputError(f"{first.place} or after, {name}: {error}") from None
        return Series(
            name, substitute(formulas[0], values), substitute(formulas[1], values), noise, times, data
        )

    def _placeholders(self, definition: _Row, kind: str, formulas: tuple[Formula, Formula]) -> list[str]:
        if self.version == 2:
            return definition.items(f"{kind}Placeholders")
        name = definition.text("observableId")
        pattern = re.compile(rf"{kind}Parameter(\d{{1,4}})_{name}")
        used = [int(m[1]) for formula in formulas for m in map(pattern.fullmatch, names_in(formula)) if m]
        return [f"{kind}Parameter{number}_{name}" for number in range(1, max(used, default=0) + 1)]


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path.name} cannot be read ({error.strerror})") from None


def _look_up(table: Mapping[str, Any], name: str, kind: str, row: _Row) -> Any:
    if name not in table:
        raise InputError(f"{row.place}: there is no {kind} {name[:60]!r}")
    return table[name]


def _merge(changes: dict[str, Formula], more: dict[str, Formula], row: _Row) -> None:
    if twice := changes.keys() & more.keys():
        raise InputError(f"{row.place}: {min(twice)} is set twice at the same time")
    changes.update(more)
