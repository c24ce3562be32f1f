"""The result of a comparison, and its form on disk."""

import dataclasses
import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from odesens.core.errors import InputError
from odesens.experiments.harness import figures, findings
from odesens.experiments.harness.reference import Reference
from odesens.experiments.report.files import FORMAT_VERSION, PathLike, claim_folder, write_atomically
from odesens.experiments.report.style import save_figure
from odesens.experiments.report.tables import read_csv, write_csv

# Since release 0.1.0.
_ADDED = {"seconds_low": "float64", "seconds_high": "float64", "flops": "Int64", "peak_bytes": "Int64"}
_ADDED["method_name"] = "str"
# The methods' options and the work counters follow these.
COLUMNS = {
    **dict.fromkeys(["problem", "quantity", "method", "integrator"], "str"),
    **dict.fromkeys(["rtol", "error", "seconds", "compile_seconds"], "float64"),
    **dict.fromkeys(["status", "family", "control"], "str"),
    **dict.fromkeys(
        ["atol", "step", "value", "discrete_error", "simulation_seconds", "cost_ratio"], "float64"
    ),
    "repeats": "Int64",
    "worker": "str",
    "resumed": "bool",
    "message": "str",
    **_ADDED,
}
_OPTIONAL_FILES = [f"{name}.{kind}" for name in figures.FIGURES for kind in ("png", "pdf")]
_OPTIONAL_FILES += [f"{name}.tex" for name in findings.TABLES]
FILES = ("results.csv", "results.json", "report.html", *_OPTIONAL_FILES)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """`table` has a row for each run. `about` holds the settings, the versions and the hardware."""

    table: pd.DataFrame
    reference: Reference
    about: Mapping[str, Any]

    def summary(self) -> pd.DataFrame:
        """One row for each method, integrator and control: its most accurate run."""
        return findings.summary(self.table)

    def plot(self, kind: str = "work-precision") -> Figure:
        """Draw "work-precision", "work-flops", "work-counts", "memory-time", "tolerance" or
        "difference-steps".
        """
        if kind not in figures.FIGURES:
            raise InputError(f"unknown figure {kind!r}; choose from {', '.join(figures.FIGURES)}")
        return figures.draw(kind, self.table, self.reference)

    def save(self, folder: PathLike) -> Path:
        """Write results.csv, results.json, figures, LaTeX tables and report.html, whose path it returns."""
        target = claim_folder(folder, FILES)
        reference = dataclasses.asdict(self.reference)
        if self.reference.values is not None:
            reference["values"] = self.reference.values.tolist()
        described = {"format_version": FORMAT_VERSION, **self.about, "reference": reference}
        lines = [f" {json.dumps(key)}: {json.dumps(part)}" for key, part in described.items()]
        write_csv(self.table, target / "results.csv")
        write_atomically(target / "results.json", "{\n" + ",\n".join(lines) + "\n}\n")

        drawn = {kind: self.plot(kind) for kind in figures.available(self.table)}
        for name in _OPTIONAL_FILES:  # an earlier comparison's file must not pass for one of these
            (target / name).unlink(missing_ok=True)
        for kind, figure in drawn.items():
            save_figure(figure, target, kind)
        for name, table in findings.tables(self.table, self.about).items():
            write_atomically(target / f"{name}.tex", table.latex())
        page = findings.page(self.table, self.reference, self.about, drawn)
        return write_atomically(target / "report.html", page.html())

    @classmethod
    def load(cls, folder: PathLike) -> "Comparison":
        """Read a folder that `save` wrote. Columns that an earlier release lacked are blank."""
        try:
            about = json.loads(Path(folder, "results.json").read_bytes())
            if (version := about.pop("format_version")) != FORMAT_VERSION:
                raise ValueError(f"its format is {version!r}, and this odesens reads {FORMAT_VERSION}")
            reference = Reference.from_record(about.pop("reference"))
            header = pd.read_csv(Path(folder, "results.csv"), nrows=0).filter(regex="^option_")
            table = read_csv(Path(folder, "results.csv"), COLUMNS | dict.fromkeys(header, "str"))
            counters = dict.fromkeys(table.filter(regex="^(forward|backward|replay)_"), "Int64")
            table = table.assign(**{name: np.nan for name in _ADDED if name not in table})
            table = table[[*COLUMNS, *(name for name in table if name not in COLUMNS)]]
            table = table.fillna({"message": "", "worker": ""}).astype(COLUMNS | counters)
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"cannot read a comparison from {folder}: {error}") from error
        return cls(table, reference, about)

    def __repr__(self) -> str:
        return findings.text(self.table, self.reference, self.about)
