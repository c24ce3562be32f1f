"""A DataFrame as terminal text, Markdown, LaTeX or CSV. The index is never shown."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from odesens.experiments.report import escape
from odesens.experiments.report.files import PathLike, write_atomically

_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_SCIENTIFIC = re.compile(r"(-?[\d.]+)e([+-]?\d+)")
_WIDEST_CELL, _ROWS_ON_A_PAGE = 48, 40
_SHRUNK = r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"


def format_cell(value: Any, spec: str | None = None) -> str:
    """A value as a reader wants it: three significant digits unless `spec` says otherwise; blank if none."""
    if pd.isna(value) is True:
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, int | float | np.number):
        return str(value)
    if spec is None:
        spec = (
            "d" if isinstance(value, int | np.integer) else ".0f" if 999 < abs(float(value)) < 1e6 else ".3g"
        )
    return format(value, spec)


@dataclass(frozen=True)
class Table:
    """A frame with its caption, and a format spec such as ".1e" for any column that needs one."""

    frame: pd.DataFrame
    caption: str = ""
    formats: Mapping[str, str] = field(default_factory=dict)

    @property
    def header(self) -> list[str]:
        return [str(name) for name in self.frame.columns]

    @property
    def numeric(self) -> list[bool]:
        """Which columns are aligned to the right."""
        return [kind.kind in "iuf" for kind in self.frame.dtypes]

    @property
    def rows(self) -> list[list[str]]:
        specs = [self.formats.get(name) for name in self.frame.columns]
        return [
            [format_cell(value, spec) for value, spec in zip(row, specs, strict=True)]
            for row in self.frame.itertuples(index=False, name=None)
        ]

    def text(self) -> str:
        """Aligned columns for a terminal."""
        lines = [[escape.one_line(cell) for cell in line] for line in [self.header, *self.rows]]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        layout = "  ".join(f"{{:{'>' if r else '<'}{w}}}" for r, w in zip(self.numeric, widths, strict=True))
        return "\n".join(layout.format(*line).rstrip() for line in lines)

    def markdown(self) -> str:
        lines = [[escape.markdown(cell) for cell in line] for line in [self.header, *self.rows]]
        lines.insert(1, ["---:" if right else "---" for right in self.numeric])
        body = "\n".join(f"| {' | '.join(line)} |" for line in lines)
        return f"{escape.markdown(self.caption)}\n\n{body}" if self.caption else body

    def latex(self) -> str:
        """A table that is shrunk to fit the line, or if it is long, one in small type that runs over pages.

        The document needs the packages booktabs, graphicx and longtable.
        """
        numeric, cells = self.numeric, self.rows
        rows = [
            " & ".join(
                _latex_number(cell) if right else escape.latex(cell)
                for cell, right in zip(row, numeric, strict=True)
            )
            + r" \\"
            for row in cells
        ]
        widths = [max((len(row[i]) for row in cells), default=0) for i in range(len(numeric))]
        layout = "".join(
            "r" if right else "l" if width <= _WIDEST_CELL else r"p{0.4\linewidth}"
            for right, width in zip(numeric, widths, strict=True)
        )
        caption = [rf"\caption{{{escape.latex(self.caption)}}}"] if self.caption else []
        head = [r"\toprule", " & ".join(map(escape.latex, self.header)) + r" \\", r"\midrule"]
        if len(rows) > _ROWS_ON_A_PAGE:
            lines = [r"{\tiny\setlength{\tabcolsep}{2pt}", rf"\begin{{longtable}}{{{layout}}}"]
            lines += [*(line + r" \\" for line in caption), *head, r"\endfirsthead", *head, r"\endhead"]
            lines += [*rows, r"\bottomrule", r"\end{longtable}}"]
        else:
            lines = [r"\begin{table}", r"\centering", *caption, _SHRUNK, rf"\begin{{tabular}}{{{layout}}}"]
            lines += [*head, *rows, r"\bottomrule", r"\end{tabular}}", r"\end{table}"]
        return "\n".join([*lines, ""])


def _latex_number(cell: str) -> str:
    if match := _SCIENTIFIC.fullmatch(cell):
        return rf"${match[1]} \times 10^{{{int(match[2])}}}$"
    return escape.latex(cell).replace("-", "$-$")


def write_csv(frame: pd.DataFrame, path: PathLike) -> Path:
    """Write numbers in full, and text so that no spreadsheet takes it for a formula."""
    safe = frame.rename(columns=lambda name: escape.csv_cell(str(name)))
    for index, kind in enumerate(safe.dtypes):
        if kind.kind == "O":
            cells = safe.iloc[:, index].astype(object)
            safe.isetitem(index, cells.map(lambda v: escape.csv_cell(v) if isinstance(v, str) else v))
    return write_atomically(path, safe.to_csv(index=False, lineterminator="\n"))


def read_csv(path: PathLike, types: Mapping[str, str] | None = None) -> pd.DataFrame:
    """Read what `write_csv` wrote. Only an empty cell is missing; `types` gives columns' dtypes."""
    exact = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}  # the default from then on
    frame = pd.read_csv(path, dtype=types, keep_default_na=False, na_values=[""], **exact)
    for name in frame.columns[[kind.kind == "O" for kind in frame.dtypes]]:
        restored = frame[name].map(lambda v: escape.from_csv_cell(v) if isinstance(v, str) else v)
        frame[name] = restored.astype(frame[name].dtype)
    return frame.rename(columns=escape.from_csv_cell)
