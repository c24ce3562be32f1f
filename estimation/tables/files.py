"""From the bytes of a file to rows of cells: encodings, delimiters and workbooks."""

import codecs
import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any, NamedTuple

from odesens.core.errors import InputError

WHITESPACE = " "
MAX_CELLS = 5_000_000
MAX_EXPANSION = 10  # A workbook may unpack to this many times the size limit.

Cell = str | float


class Row(NamedTuple):
    number: int  # As an editor or a spreadsheet shows it, from 1.
    cells: list[Cell]


_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WESTERN_SYMBOLS = set("°µ²³±·×‰€£§©®™…–—‘’“”\xa0")  # noqa: RUF001
_UTF8_SEQUENCE = re.compile(rb"[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}")
_WORD = re.compile(r'"([^"]*)"|(\S+(?: [(\[][^\s()\[\]\d][^()\[\]]*[)\]])?)')


def decode(raw: bytes, encoding: str | None) -> str:
    """Return the text of a file, with "\\n" line ends and without a byte-order mark."""
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(raw)
    try:
        text = raw.decode(known or "utf-8")
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        row = len((raw[: error.start].decode(known or "utf-8", "replace") + ".").splitlines())
        cause = f"row {row}: the byte 0x{raw[error.start]:02x} is not {known or 'UTF-8'}"
        western = None if known else _as_western(raw)
        if western is None:
            raise InputError(
                f"{cause}, and the file does not say which encoding it has. "
                "Save it as UTF-8, or name the encoding, as in encoding='cp1251'"
            ) from None
        warnings.warn(f"{cause}; read as Windows-1252. Pass encoding= if names look wrong.", stacklevel=4)
        text = western
    text = re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff")).rstrip("\x1a")
    if control := re.search(r"[\x00-\x08\x0e-\x1a]", text):
        row = text.count("\n", 0, control.start()) + 1
        raise InputError(f"row {row} holds the control character {control[0]!r}: this is not a text table")
    return unicodedata.normalize("NFC", text)


def _unmarked_utf16(raw: bytes) -> str | None:
    head = raw[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _as_western(raw: bytes) -> str | None:
    """Decode as Windows-1252 if that gives only unit symbols and accents inside Latin words."""
    text = raw.decode("cp1252", "replace")
    if _UTF8_SEQUENCE.search(raw):
        return None
    for run in re.finditer(r"[^\x00-\x7f]+", text):
        letters = [character for character in run[0] if character not in _WESTERN_SYMBOLS]
        neighbours = text[max(run.start() - 1, 0) : run.start()] + text[run.end() : run.end() + 1]
        in_word = any(character.isalpha() for character in neighbours)
        if letters and not (in_word and len(letters) <= 2 and all("À" <= c <= "ÿ" for c in letters)):
            return None
    return text


def split(text: str, delimiter: str) -> list[Row]:
    """Split text into rows of trimmed cells, leaving out the empty rows."""
    return _collect(_split_words(text) if delimiter == WHITESPACE else _split_fields(text, delimiter))


def _collect(rows: Iterator[Row]) -> list[Row]:
    kept, cells = [], 0
    for row in rows:
        cells += len(row.cells)
        if cells > MAX_CELLS:
            raise InputError(f"row {row.number}: the table passes the limit of {MAX_CELLS:,} cells")
        if any(cell != "" for cell in row.cells):
            kept.append(row)
    return kept


def _split_words(text: str) -> Iterator[Row]:
    for number, line in enumerate(text.split("\n"), 1):
        line = re.sub(r"^[#%]\s+", "#", line.strip())
        line = re.sub(r"(?<=\d)\s+#\s.*", "", line)
        line = re.sub(r"(?<=\d)[\xa0\u202f](?=\d{3})", "'", line)  # A no-break space groups digits.
        yield Row(number, [quoted or bare for quoted, bare in _WORD.findall(line)])


def _split_fields(text: str, delimiter: str) -> Iterator[Row]:
    # A quotation mark in a comment must not open a field.
    lines = (line.replace('"', "") if line.startswith("# ") else line for line in io.StringIO(text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    number = 1
    try:
        for cells in reader:
            yield Row(number, [cell.strip(" \t\n\xa0\u200b\ufeff") for cell in cells])
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"row {number}: a quotation mark is unclosed or misplaced ({error})") from None


def read_workbook(raw: bytes, sheet: str | int | None, max_bytes: int) -> list[Row]:
    """Return the rows of one sheet of an xlsx file, all of the same length."""
    import openpyxl

    try:
        unpacked = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(raw)).infolist())
        if unpacked > MAX_EXPANSION * max_bytes:
            raise InputError(
                f"the workbook unpacks to {unpacked:,} bytes, past the limit of {MAX_EXPANSION * max_bytes:,}"
            )
        with warnings.catch_warnings(action="ignore"):  # About styles and extensions, which are not read.
            values = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            formulas = openpyxl.load_workbook(io.BytesIO(raw), read_only=True)
            names = _sheet_names(values, sheet)
            sheets = {name: _collect(_sheet_rows(values[name], formulas[name])) for name in names}
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise InputError(f"not a readable xlsx workbook ({error})") from error
    filled = [name for name in names if any(_has_digits(row) for row in sheets[name][1:])]
    if len(filled) > 1:
        raise InputError(f"the sheets {filled} all hold data; choose one with sheet=")
    rows = sheets[filled[0] if filled else names[0]] if names else []
    width = max((len(row.cells) for row in rows), default=0)
    return _collect(Row(row.number, row.cells + [""] * (width - len(row.cells))) for row in rows)


def _has_digits(row: Row) -> bool:
    return any(isinstance(cell, float) or re.fullmatch(r"[-+.,\deE]+", cell) for cell in row.cells)


def _sheet_names(book: Any, sheet: str | int | None) -> list[str]:
    names = [page.title for page in book.worksheets]
    if sheet is None:
        return [page.title for page in book.worksheets if page.sheet_state == "visible"]
    if isinstance(sheet, str) and sheet in names:
        return [sheet]
    if isinstance(sheet, int) and 0 <= sheet < len(names):
        return [names[sheet]]
    raise InputError(f"there is no sheet {sheet!r}; the workbook has {names}")


def _sheet_rows(values: Any, formulas: Any) -> Iterator[Row]:
    values.reset_dimensions()  # Some writers declare a range smaller than the data.
    formulas.reset_dimensions()
    for number, (stored, written) in enumerate(zip(values.rows, formulas.rows, strict=True), 1):
        cells: list[Cell] = []
        for cell, source in zip(stored, written, strict=True):
            if cell.value is None and source.data_type == "f" and cell.data_type != "str":
                raise InputError(
                    f"row {number}: the formula in {source.coordinate} has no stored result. "
                    "Open the workbook in a spreadsheet program and save it"
                )
            if isinstance(cell.value, int | float) and not isinstance(cell.value, bool):
                cells.append(float(cell.value))
            else:
                cells.append(
                    "" if cell.value is None else unicodedata.normalize("NFC", str(cell.value)).strip()
                )
        yield Row(number, cells)
