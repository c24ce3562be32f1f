"""From cells to numbers: missing values, decimal marks and digit grouping."""

import math
import re
import warnings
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
    | {".", "-", "--", "\u2013", "\u2014"}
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
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other}' ])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d+)?", re.ASCII)
    for mark, other in _OTHER_MARK.items()
}
_SPREADSHEET_ERROR = re.compile(r"#(?:N/A|[A-Z/0]+[!?]|#+$)")
_DURATION = re.compile(r"(?:(\d{1,6}) days?, )?(\d{1,9}):([0-5]\d):([0-5]\d(?:[.,]\d{1,9})?)", re.ASCII)
_CENSORED = re.compile(
    r"[<>\u2264\u2265].*|[ab]?[lu]?lo[dq]|b[ld][lq]|bql|n\.?[dq]\.?|ov(er|rflw)", re.IGNORECASE
)
_QUANTITY = re.compile(r"[<>\u2264\u2265~$\u20ac\xa3]?\s*[+-]?\d[\d.,]*(\s*[^\d\s.,:-][^\d]{0,9}|:\d\d)?")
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


def without(rows: Sequence[Row], missing: Collection[Cell]) -> list[Row]:
    """The rows with these cells emptied. A number matches however it is spelt."""
    words = {mark.strip() for mark in missing if isinstance(mark, str)}
    numbers = {float(mark) for mark in missing if not isinstance(mark, str)}

    def marked(cell: Cell) -> bool:
        if as_text(cell) in words:
            return True
        return bool(numbers) and any(_value(cell, mark) in numbers for mark in _marks(cell))

    return [Row(row.number, ["" if marked(cell) else cell for cell in row.cells]) for row in rows]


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
    durations = {index: _seconds(rows, index) for index, name in names.items() if name not in text}
    surveys = {
        index: _survey(rows, index, names[index]) for index, found in durations.items() if found is None
    }
    numeric = {index: evidence for index, evidence in surveys.items() if evidence is not None}
    columns: dict[str | int, list[float] | list[str | None]] = {}
    for index, name in names.items():
        if index in numeric:
            mark = _decimal_mark(numeric[index], numeric.values(), decimal, usual_mark)
            columns[name] = [_number(row, index, name, mark) for row in rows]
        else:
            columns[name] = durations.get(index) or [as_text(row.cells[index]) or None for row in rows]
    return columns


def _seconds(rows: Sequence[Row], index: int) -> list[float] | None:
    """A column of h:mm:ss, as plate readers write the time, in seconds."""
    seconds = []
    for cell in (row.cells[index] for row in rows):
        if cell in MISSING:
            seconds.append(math.nan)
        elif match := _DURATION.fullmatch(as_text(cell)):
            days, hours, minutes, rest = (float(part.replace(",", ".")) for part in match.groups("0"))
            seconds.append(86400 * days + 3600 * hours + 60 * minutes + rest)
        else:
            return None
    return seconds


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
        _warn_of_text(words, numbers, index, name)
        return None
    if words:
        raise InputError(
            f"{_place(words[0], index, name)} is not a number, but others in the column are. Correct the "
            f"cell, pass missing=[{as_text(words[0].cells[index])[:60]!r}] if it marks a missing value, "
            f"leave the row out with skip=[{words[0].number}], or pass text=[{name!r}]"
        )
    return _Evidence(marks, doubtful, grouped, padded and whole)


def _resembles_number(cell: Cell) -> bool:
    text = as_text(cell)
    return is_spreadsheet_error(cell) or bool(
        re.match(r"[<>~(=$+-]*\s*\d", text) or _CENSORED.fullmatch(text)
    )


def _warn_of_text(words: Sequence[Row], numbers: int, index: int, name: str | int) -> None:
    """A column that is read as text may have been meant as numbers."""
    cells = [as_text(row.cells[index]) for row in words]
    if numbers or all(
        _QUANTITY.fullmatch(c) or _CENSORED.fullmatch(c) or is_spreadsheet_error(c) for c in cells
    ):
        warnings.warn(
            f"{_place(words[0], index, name)} is not a number, so the whole column is read as text. Pass "
            f"text=[{name!r}] if that is meant, or missing=[...] with the marks of missing values.",
            stacklevel=2,
        )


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
    number = _value(cell, mark)
    if math.isinf(number) and "inf" not in cell.lower():
        raise InputError(f"{_place(row, index, name)} is too large for a floating-point number")
    return number


def _value(cell: Cell, mark: str) -> float:
    if isinstance(cell, float):
        return cell
    digits = _ascii(cell).replace(_OTHER_MARK[mark], "").replace("'", "").replace(" ", "")
    return float(digits.replace(",", ".").lower().replace("d", "e"))
