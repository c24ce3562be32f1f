"""Where the table is among the rows of a file: titles, comments, the header and the data."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import Literal, NamedTuple

from odesens.core.errors import InputError
from odesens.estimation.tables.files import Row
from odesens.estimation.tables.numerals import as_text, is_number, is_spreadsheet_error, is_text

Header = int | Literal["auto"] | None

SAMPLE_ROWS = 500
_UNIT = re.compile(r"|-|\[.*\]|\(\D.*\)|\(1/.*\)", re.DOTALL)
_SYMBOL = (
    r"(?:[fpnu\xb5\u03bcmcdkM]?(?:s|g|[lL]|m|M|mol|V|A|Hz|Pa|N|J|W|K|U|bar|Da)|sec|secs|min|mins|h|hr|hrs|d"
    r"|(?:second|minute|hour|day|week|year|cell|count)s?|\xb0[CF]?|deg|%|ppm|rpm|[aA]\.?[uU]\.?|OD|R[FL]U|CFU|IU)"
    r"(?:\^?-?[1-3]|[\xb2\xb3])?"
)
_BARE_UNIT = re.compile(rf"(?:1/)?{_SYMBOL}(?:[/*\xb7 ]{_SYMBOL}){{0,3}}")
_TIME = re.compile(r"(t|time|times|zeit|temps|tiempo|mjd)([ _]?[(\[/].*|_\w+)?", re.IGNORECASE)


class Layout(NamedTuple):
    names: dict[int, str | int]  # By position in a row; positions with neither name nor data are absent.
    rows: list[Row]


class _Shape(NamedTuple):
    """What the rows that hold numbers have in common."""

    width: int
    filled: list[int]
    numeric: list[int]


def find_layout(rows: Sequence[Row], header: Header) -> Layout:
    """Separate the header from the data. Every row below the header is data, a comment or units."""
    below = [row for row in rows if not isinstance(header, int) or row.number > header]
    plain = [row for row in below if not _is_comment(row)]
    if not any(
        any(map(is_number, row.cells)) for row in plain[:SAMPLE_ROWS]
    ):  # As when the labels are #1, #2.
        plain = [
            row for row in below if not _is_comment(row) or re.fullmatch(r"#\d+\w*", as_text(row.cells[0]))
        ]
    shape = _shape(plain)
    if header == "auto":
        names = _find_header(rows, shape)
    elif header is None:
        names = None
    elif (names := next((row for row in rows if row.number == header), None)) is None:
        raise InputError(f"header={header}, but row {header} is empty or past the end")
    body = [
        row
        for row in rows
        if (names is None or row.number > names.number) and not _is_comment(row, labelled=shape)
    ]
    if names and body and _is_units(body[0], bare=True):
        body = body[1:]
    if not body:
        raise InputError("there are no rows of data")
    return _align(names, body, shape)


def _is_comment(row: Row, labelled: _Shape | None = None) -> bool:
    """A row that starts with #, unless that can be a label in the first column of a table `labelled`."""
    first = as_text(row.cells[0])
    if not first.startswith("#") or is_spreadsheet_error(first):
        return False
    if labelled and 0 not in labelled.numeric and len(row.cells) == labelled.width:
        return first.startswith("# ") or not _is_full_data(row, labelled)
    return True


def _is_units(row: Row, bare: bool = False) -> bool:
    """Without brackets, units are known as such only in the row below the names."""
    return all(
        _UNIT.fullmatch(text) or (bare and _BARE_UNIT.fullmatch(text)) for text in map(as_text, row.cells)
    )


def _replicates(titles: Sequence[str]) -> list[str] | None:
    """Names for a header such as "time, ctrl, , drug, ", where each name stands over a group of columns."""
    starts = [index for index, title in enumerate(titles) if title and index]
    sizes = {b - a for a, b in itertools.pairwise([*starts, len(titles)])}
    if starts[:1] != [1] or len(sizes) != 1 or (size := sizes.pop()) == 1:
        return None
    return [
        titles[0],
        *(f"{titles[start]}.{k}" if k else titles[start] for start in starts for k in range(size)),
    ]


def _shape(rows: Sequence[Row]) -> _Shape:
    sample = [row.cells for row in rows[:SAMPLE_ROWS] if any(map(is_number, row.cells))]
    if not sample:
        raise InputError("there are no rows with numbers")
    sample = sample[len(sample) // 2 :]  # Details of an export, above the header, may hold numbers too.
    width = Counter(map(len, sample)).most_common(1)[0][0]
    columns = list(zip(*(cells for cells in sample if len(cells) == width), strict=True))
    filled = [index for index, cells in enumerate(columns) if any(cell != "" for cell in cells)]
    numeric = [i for i in filled if sum(map(is_number, columns[i])) >= max(sum(map(is_text, columns[i])), 1)]
    return _Shape(width, filled, numeric)


def _count(row: Row, shape: _Shape) -> tuple[int, int]:
    """How many numbers, and how many words, a row has in the columns of numbers."""
    cells = [row.cells[index] for index in shape.numeric if index < len(row.cells)]
    return sum(map(is_number, cells)), sum(map(is_text, cells))


def _is_full_data(row: Row, shape: _Shape) -> bool:
    numbers, words = _count(row, shape)
    return words == 0 and 2 * numbers > len(shape.numeric)


def _spans(row: Row, shape: _Shape) -> bool:
    """Whether a row has a name over each column, or over most of them, the last included."""
    named = [index < len(row.cells) and row.cells[index] != "" for index in shape.filled]
    if len(row.cells) <= shape.filled[-1] or any(cell != "" for cell in row.cells[shape.width :]):
        return False
    return _count(row, shape)[1] > 0 and (all(named[1:]) or 2 * sum(named) > len(named))


def _find_header(rows: Sequence[Row], shape: _Shape) -> Row | None:
    start = next(
        (i for i, row in enumerate(rows) if not _is_comment(row) and _is_full_data(row, shape)), None
    )
    above = rows[:start]
    plain = [row for row in above if not _is_comment(row)]
    spanning = [row for row in plain if _spans(row, shape)]
    if wordy := [row for row in spanning if _count(row, shape)[0] == 0]:
        return _choose(wordy)
    if spanning and _has_numbered_names(spanning[-1], shape):
        return spanning[-1]
    comments = [row for row in above if _is_comment(row)]
    if comments and _spans(comments[-1], shape) and _count(comments[-1], shape)[0] == 0:
        return comments[-1]
    if plain and len(plain[-1].cells) == shape.width and _count(plain[-1], shape)[0] == 0:
        titles = [as_text(cell) for cell in plain[-1].cells]
        if _replicates(titles) and (sum(map(bool, titles[1:])) > 1 or _TIME.fullmatch(titles[0])):
            return plain[-1]
    if unexplained := [row for row in plain if any(map(is_text, row.cells))]:
        row = unexplained[-1]
        raise InputError(
            f"row {row.number} ({_show(row)}) is neither data nor a name for each of the {shape.width} "
            f"columns below it. Pass header={row.number} if it is the header, skip=[{row.number}] if it is "
            "a title, or delimiter= if the columns are split wrongly"
        )
    if start is not None and 0 in shape.numeric and rows[start].cells[0] == "":
        row = rows[start]
        raise InputError(
            f"row {row.number} ({_show(row)}) could be data, or a header of numbers such as doses. Pass "
            f"header={row.number} if it is the header, or header=None if it is data"
        )
    return None


def _has_numbered_names(row: Row, shape: _Shape) -> bool:
    """As in "time, 1, 2, 3", and unlike a damaged row of data."""
    words = "".join(as_text(cell) for cell in row.cells if is_text(cell))
    return 0 in shape.numeric and is_text(row.cells[0]) and not re.search(r"\d", words)


def _choose(candidates: list[Row]) -> Row:
    """Pick the header among rows of words that are all as wide as the table."""
    numbers = {row.number for row in candidates}
    named = [row for row in candidates if not _is_units(row, bare=row.number - 1 in numbers)]
    candidates = named or candidates
    timed = [row for row in candidates if any(_TIME.fullmatch(as_text(cell)) for cell in row.cells)]
    if len(timed) == 1:
        return timed[0]
    last = candidates[-1]
    if len(candidates) == 1 or candidates[-2].number < last.number - 1:
        return last
    first = candidates[-2]
    raise InputError(
        f"row {first.number} ({_show(first)}) and row {last.number} ({_show(last)}) could both be the "
        f"header. Pass header={last.number}, or header={first.number} with skip=[{last.number}]"
    )


def _show(row: Row) -> str:
    return ", ".join(repr(as_text(cell)[:30]) for cell in row.cells[:4]) + ", ..." * (len(row.cells) > 4)


def _align(header: Row | None, body: list[Row], shape: _Shape) -> Layout:
    titles = [as_text(cell) for cell in header.cells] if header else [""] * shape.width
    if header and _is_comment(header):
        titles[0] = titles[0].lstrip("# ") or "#"
    used = [
        index
        for index, title in enumerate(titles)
        if title or any(index < len(row.cells) and row.cells[index] != "" for row in body)
    ]
    for row in body:
        if len(row.cells) <= used[-1] or any(cell != "" for cell in row.cells[len(titles) :]):
            raise InputError(
                f"row {row.number} ({_show(row)}) has {len(row.cells)} cells, but the table has "
                f"{used[-1] + 1} columns. Write a missing value as NaN, or leave the row out with "
                f"skip=[{row.number}]"
            )
    if header is None:
        return Layout({index: position for position, index in enumerate(used)}, body)
    if len(used) == len(titles) and not _is_comment(header):
        titles = _replicates(titles) or titles
    names: dict[int, str | int] = {index: titles[index] or f"column {index + 1}" for index in used}
    name, count = Counter(names.values()).most_common(1)[0]
    if count > 1:
        raise InputError(f"row {header.number}: {count} columns are named {name!r}; give each its own name")
    return Layout(names, body)
