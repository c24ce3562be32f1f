"""Read a table of measurements as people and spreadsheets save it."""

import os
import re
from collections.abc import Collection
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING

from odesens.core.errors import InputError
from odesens.estimation.tables.files import WHITESPACE, Row, decode, read_workbook, split
from odesens.estimation.tables.layout import SAMPLE_ROWS, Header, find_layout
from odesens.estimation.tables.numerals import as_text, is_number, read_columns, without
from odesens.estimation.tables.summaries import check_summaries

if TYPE_CHECKING:
    import pandas as pd

MAX_BYTES = 20_000_000

_DELIMITERS = ("\t", ";", "|", ",", WHITESPACE)  # In order of preference, where several fit.
_UNSPLIT_NUMBERS = re.compile(r"(?=.*[\s;,|])[-+.\deE\s;,|]+")


def read_table(
    path: str | os.PathLike[str],
    *,
    header: Header = "auto",
    skip: Collection[int] = (),
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    text: Collection[str | int] = (),
    missing: Collection[str | float] | str | float = (),
    max_bytes: int = MAX_BYTES,
) -> "pd.DataFrame":
    """Read a CSV, TSV, whitespace-separated or xlsx file.

    Columns of numbers come back as float64, with NaN for a missing value, and other columns as text.
    What the file leaves ambiguous raises an `InputError` that names the row and the option to pass.

    Args:
        header: The row of column names, counted from 1 as an editor does. None if there is none: the
            columns are then named 0, 1, ...
        skip: Rows to leave out, counted likewise.
        delimiter: One character; " " stands for any run of spaces and tabs.
        decimal: "." or ",". The other is then taken to separate thousands.
        encoding: The encoding of a file without a byte-order mark.
        sheet: The name of a sheet of a workbook, or its position from 0.
        text: Columns to keep as text.
        missing: More marks of a missing value, such as "<LOQ" or -999.
        max_bytes: Larger files are refused.
    """
    import pandas as pd

    _check_options(header, skip, delimiter, decimal)
    text = [text] if isinstance(text, str) else text
    marks = list(missing) if isinstance(missing, Collection) and not isinstance(missing, str) else [missing]
    if not all(isinstance(mark, str | Real) for mark in marks):
        raise InputError(f"missing must be a list of texts and numbers, not {missing!r}.")
    try:
        raw = _read_bytes(Path(path), max_bytes)
        if raw.startswith(b"PK\x03\x04"):
            rows = [row for row in read_workbook(raw, sheet, max_bytes) if row.number not in skip]
        else:
            content, declared = _strip_wrapping(decode(raw, encoding), skip)
            delimiter = delimiter or declared or _find_delimiter(content, header)
            rows = split(content, delimiter)
            _check_delimiter(rows, content, delimiter, header)
        layout = find_layout(without(rows, marks) if marks else rows, header)
        if unknown := [name for name in text if name not in layout.names.values()]:
            raise InputError(f"text= names {unknown}, but the columns are {list(layout.names.values())}")
        usual_mark = None if delimiter == ";" else "."
        columns = read_columns(layout.rows, layout.names, text, decimal, usual_mark)
        check_summaries(columns, layout.rows, text)
        return pd.DataFrame(columns)
    except InputError as error:
        raise InputError(f"{path}: {error}.") from None


def _check_options(header: Header, skip: Collection[int], delimiter: str | None, decimal: str | None) -> None:
    if header not in ("auto", None) and not (type(header) is int and header >= 1):
        raise InputError(f"header must be a row number counted from 1, None or 'auto', not {header!r}.")
    if isinstance(skip, str) or not isinstance(skip, Collection) or any(row < 1 for row in skip):
        raise InputError(f"skip must be a list of row numbers counted from 1, not {skip!r}.")
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise InputError(f"delimiter must be one character, or ' ' for any whitespace, not {delimiter!r}.")
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}.")


def _read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        with path.expanduser().open("rb") as file:
            raw = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror})") from None
    if len(raw) > max_bytes:
        raise InputError(f"the file is larger than the limit of {max_bytes:,} bytes (max_bytes=)")
    if not raw.strip():
        raise InputError("the file is empty")
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old-style or encrypted Excel file. Save it as xlsx or CSV")
    return raw


def _strip_wrapping(content: str, skip: Collection[int]) -> tuple[str, str | None]:
    """Blank skipped rows, code fences and Excel's "sep=;" line. Return the delimiter that it declares."""
    lines = content.split("\n")
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0])
    left_out = {*skip, 1} if declared else set(skip)
    kept = ("" if n in left_out or line.startswith("```") else line for n, line in enumerate(lines, 1))
    return "\n".join(kept), declared[1] if declared else None


def _find_delimiter(content: str, header: Header) -> str:
    """Choose the delimiter that gives a regular table, and then the one that gives the most numbers."""
    lines = content.split("\n")
    length = SAMPLE_ROWS + (header if isinstance(header, int) else 0)
    while length < len(lines) and "".join(lines[:length]).count('"') % 2 and length < 2 * SAMPLE_ROWS:
        length += 1  # Do not cut a quoted cell in two.
    sample = "\n".join(lines[:length])

    def merit(delimiter: str) -> tuple[bool, float]:
        try:
            rows, regular = split(sample, delimiter), True
        except InputError:
            rows, regular = split(sample.replace('"', ""), delimiter), False
        numbers, unsplit = _count_numbers(rows)
        try:
            layout = find_layout(rows, header)
        except InputError:
            return False, numbers - unsplit
        first, *others = layout.names.values()
        if delimiter == WHITESPACE and "," in sample and not others and (first == 0 or "," in str(first)):
            return False, 0  # A damaged CSV file of integers, not one column with decimal commas.
        mostly_numbers = sum(any(map(is_number, row.cells)) for row in layout.rows) > len(layout.rows) / 2
        return regular and mostly_numbers and not unsplit, numbers - unsplit

    return max((d for d in _DELIMITERS if d in sample or d == WHITESPACE), key=merit)


def _check_delimiter(rows: list[Row], content: str, delimiter: str, header: Header) -> None:
    """Name a wrong delimiter as the cause, where it leaves no numbers and another gives some."""
    if not any(is_number(cell) for row in rows for cell in row.cells):
        better = _find_delimiter(content, header)
        if _count_numbers(split(content, better)[:SAMPLE_ROWS])[0]:
            raise InputError(f"the columns are separated by {better!r}, not by the delimiter {delimiter!r}")


def _count_numbers(rows: list[Row]) -> tuple[float, int]:
    """Count the cells that are one number, and those that are several run together. "1 200" is half sure."""
    others = [as_text(cell) for row in rows for cell in row.cells if not is_number(cell)]
    spaced = sum(" " in as_text(cell) and is_number(cell) for row in rows for cell in row.cells)
    numbers = sum(len(row.cells) for row in rows) - len(others) - spaced / 2
    return numbers, sum(bool(_UNSPLIT_NUMBERS.fullmatch(cell[:200])) for cell in others)
