"""From cells to numbers: missing values, decimal marks and digit grouping."""

import math
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from odesens.core.errors import InputError
from odesens.estimation.tables.files import Cell, Row

MISSING = frozenset(
    {
        "",
        "NA",
        "na",
        "N/A",
        "n/a",
        "n.a.",
        "#N/A",
        "<NA>",
        "NaN",
        "nan",
        "NAN",
        "-nan",
        "null",
        "NULL",
        "None",
    }
    | {"-", "--", "\u2013", "\u2014"}
)

_TO_ASCII = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\xa0": "'", "\u202f": "'", "\u2009": "'", "\u2019": "'"}
    | {chr(0xFEE0 + ord(character)): character for character in "0123456789+-."}
)
_OTHER_MARK = {".": ",", ",": "."}
_EXPONENT = r"(?:[eE][+-]?\d+|[dD][+-]\d+)?"
_PLAIN = {
    ".": re.compile(rf"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+){_EXPONENT}|(?i:inf|infinity))", re.ASCII),
    ",": re.compile(rf"[+-]?(?:\d+(?:,\d+)?{_EXPONENT}|(?i:inf|infinity))", re.ASCII),
}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other}'])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d+)?", re.ASCII)
    for mark, other in _OTHER_MARK.items()
}
_SPREADSHEET_ERROR = re.compile(r"#(?:N/A|[A-Z/0]+[!?]|#+$)")
_LONGEST_NUMBER = 400


def _ascii(cell: str) -> str:
    return cell if cell.isascii() else cell.translate(_TO_ASCII)


def _marks(cell: Cell) -> str:
    """The decimal marks under which a cell is a number: "", ".", "," or ".,"."""
    if isinstance(cell, float):
        return ".,"
    if len(cell) > _LONGEST_NUMBER:
        return ""
    cell = _ascii(cell)
    point = _PLAIN["."].fullmatch(cell) or _GROUPED["."].fullmatch(cell)
    comma = _GROUPED[","].fullmatch(cell) or _PLAIN[","].fullmatch(cell)
    return ("." if point else "") + ("," if comma else "")


def is_number(cell: Cell) -> bool:
    return bool(_marks(cell))


def is_text(cell: Cell) -> bool:
    return cell not in MISSING and not is_number(cell)


def is_spreadsheet_error(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(_SPREADSHEET_ERROR.match(cell))


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


class _Evidence(NamedTuple):
    """What the cells of a column say about its decimal mark."""

    marks: dict[str, str]  # A mark, and the place of the first cell that can be read with it alone.
    doubtful: dict[str, str]  # The mark in a cell such as 1,234, and the place of the first such cell.
    grouped: bool  # Some cell, such as 1,234.5, certainly has a point or a comma between thousands.
    counts: bool  # Like 250 above 1.300: neither a fixed number of decimals nor the fewest.


def read_columns(
    rows: Sequence[Row],
    names: dict[int, str | int],
    text: Collection[str | int],
    decimal: str | None,
    usual_mark: str | None,
) -> dict[str | int, list[float] | list[str | None]]:
    """Convert the named columns. `usual_mark` is the decimal mark assumed where no cell settles it."""
    surveys = {index: _survey(rows, index, name) for index, name in names.items() if name not in text}
    numeric = {index: evidence for index, evidence in surveys.items() if evidence is not None}
    columns: dict[str | int, list[float] | list[str | None]] = {}
    for index, name in names.items():
        if index in numeric:
            mark = _decimal_mark(numeric[index], numeric.values(), decimal, usual_mark)
            columns[name] = [_number(row, index, name, mark) for row in rows]
        else:
            columns[name] = [as_text(row.cells[index]) or None for row in rows]
    return columns


def _place(row: Row, index: int, name: str | int) -> str:
    return f"row {row.number}, column {name!r}: {as_text(row.cells[index])[:60]!r}"


def _survey(rows: Sequence[Row], index: int, name: str | int) -> _Evidence | None:
    """Return None for a column of text. A column of numbers with some text in it is refused."""
    marks: dict[str, str] = {}
    doubtful: dict[str, str] = {}
    grouped, padded, whole, numbers, words = False, False, False, 0, []
    for row in rows:
        cell = row.cells[index]
        if cell in MISSING:
            continue
        possible = _marks(cell)
        if not possible:
            words.append(row)
            continue
        numbers += 1
        if isinstance(cell, float):
            continue
        if len(possible) == 1:
            grouped = grouped or _OTHER_MARK[possible] in cell
            if possible not in marks:
                marks[possible] = _place(row, index, name)
        elif (mark := "." if "." in cell else ",") in cell:
            padded = padded or cell.endswith("0")
            if mark not in doubtful:
                doubtful[mark] = _place(row, index, name)
        else:
            whole = whole or 2 <= len(cell.lstrip("+-")) <= 3
    damaged = sum(_resembles_number(row.cells[index]) for row in words) if numbers else 0
    if words and numbers + damaged < len(words) - damaged:
        return None
    if words:
        raise InputError(
            f"{_place(words[0], index, name)} is not a number, but others in the column are. Correct or "
            f"empty the cell, leave the row out with skip=[{words[0].number}], or pass text=[{name!r}]"
        )
    return _Evidence(marks, doubtful, grouped, padded and whole)


def _resembles_number(cell: Cell) -> bool:
    return is_spreadsheet_error(cell) or bool(re.match(r"[<>~(=$+-]*\s*\d", as_text(cell)))


def _decimal_mark(
    column: _Evidence, table: Collection[_Evidence], decimal: str | None, usual_mark: str | None
) -> str:
    if decimal is not None:
        if clash := column.marks.get(_OTHER_MARK[decimal]):
            raise InputError(f"{clash} is not a number with decimal={decimal!r}")
        return decimal
    if len(column.marks) == 2:
        raise InputError(f"{column.marks[',']} has a decimal comma, but {column.marks['.']} a decimal point")
    seen = set(column.marks) or {mark for other in table for mark in other.marks}
    assumed = None if column.counts else usual_mark
    mark = assumed if not seen else seen.pop() if len(seen) == 1 else None
    for written, place in column.doubtful.items():
        if written != mark and not any(other.grouped and mark in other.marks for other in table):
            raise InputError(
                f"{place} is ambiguous: the {written!r} may be a decimal mark or separate thousands. "
                "Pass decimal='.' or decimal=','"
            )
    return mark or "."


def _number(row: Row, index: int, name: str | int, mark: str) -> float:
    cell = row.cells[index]
    if isinstance(cell, float):
        return cell
    if cell in MISSING:
        return math.nan
    digits = _ascii(cell).replace(_OTHER_MARK[mark], "").replace("'", "").replace(",", ".").lower()
    number = float(digits.replace("d", "e"))
    if math.isinf(number) and "inf" not in digits:
        raise InputError(f"{_place(row, index, name)} is too large for a floating-point number")
    return number
