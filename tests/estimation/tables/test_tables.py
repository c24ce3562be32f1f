import datetime
import itertools

import numpy as np
import openpyxl
import pandas as pd
import pytest

from odesens.core.errors import InputError
from odesens.estimation.tables.reader import read_table

CLEAN = "t,y\n0,1.5\n0.5,-0.125\n12.25,2000\n"
VALUES = [[0, 1.5], [0.5, -0.125], [12.25, 2000]]
NAN = np.nan


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return write_and_read


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def assert_table(table, names, values):
    assert list(table.columns) == names
    np.testing.assert_array_equal(table.to_numpy(), np.array(values, dtype=float), strict=True)


@pytest.mark.parametrize("delimiter", [",", ", ", ";", "\t", "|", " ", "    ", "\t\t"])
def test_every_combination_of_habits_gives_the_clean_table(read, delimiter):
    marks = "." if "," in delimiter else ".,"
    titles = ["", "Run 7\n", "Levels, in metres; 3 June\n\n", "# rig 2\n", "Rate: 100\nOperator: B\n\n"]
    encodings = [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-be", "\r")]
    for mark, title, (encoding, end) in itertools.product(marks, titles, encodings):
        body = CLEAN.replace(",", delimiter).replace(".", mark).replace("125\n", "125\n\n")
        assert_table(read((title + body).replace("\n", end).encode(encoding)), ["t", "y"], VALUES)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-32"),
        CLEAN.rstrip(),
        CLEAN.replace("\n", "\r\r\n"),
        CLEAN.replace("\n", ",\n") + ",,\n,,\n",
        "Title,,\n,,\n" + "".join(f",{line}\n" for line in CLEAN.splitlines()),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "```csv\n" + CLEAN + "```\n",
        "Sample rate,100\nOperator,B\n" + CLEAN,
        "# " + CLEAN.replace(",", " "),
        CLEAN.replace("t,y\n", "t,y\n[s],(m)\n"),
        CLEAN.replace("0.5,", '# the 2" probe slipped\n#0.25,7\n0.5,'),
        CLEAN.replace("-", "\u2212").replace("2000", "2.0D+03"),
        '"t","y"\n"0","1,5"\n"0,5","-0,125"\n"12,25","2000"\n',
        CLEAN.replace("2000", '"2,000.0"'),
        "t;y\n0;1,5\n0,5;-0,125\n12,25;2.000,0\n",
        "t;y\n0;1,5\n0,5;-0,125\n12,25;2\u00a0000\n",
    ],
)
def test_other_spellings_give_the_clean_table(read, content):
    assert_table(read(content), ["t", "y"], VALUES)


@pytest.mark.parametrize(
    ("content", "names", "values"),
    [
        ("0 1.5\n1 2.5\n", [0, 1], [[0, 1.5], [1, 2.5]]),
        ("0,5;1,5\n1,5;2,5\n", [0, 1], [[0.5, 1.5], [1.5, 2.5]]),
        ("0,5 1,5\n1,5 2,5\n", [0, 1], [[0.5, 1.5], [1.5, 2.5]]),
        ("y\n1,5\n2,25\n", ["y"], [[1.5], [2.25]]),
        ("time,1,2\n0,5,6\n1,7,8\n", ["time", "1", "2"], [[0, 5, 6], [1, 7, 8]]),
        ("t (s)  level [m]\n0  1\n1  2\n", ["t (s)", "level [m]"], [[0, 1], [1, 2]]),
        ("t, s;y, m\n0,5;1,5\n1,5;2,5\n", ["t, s", "y, m"], [[0.5, 1.5], [1.5, 2.5]]),
        (",t\n0,5\n1,6\n", ["column 1", "t"], [[0, 5], [1, 6]]),
        ("t,a,b\n0,,\n1,NA,2\n2,3,n/a\n", ["t", "a", "b"], [[0, NAN, NAN], [1, NAN, 2], [2, 3, NAN]]),
        ("t\ta\tb\n0\t\t1\n1\t2\t\n", ["t", "a", "b"], [[0, NAN, 1], [1, 2, NAN]]),
        ("t,a,b\n0,1,\n1,2,\n", ["t", "a", "b"], [[0, 1, NAN], [1, 2, NAN]]),
        ("t,y\n0,1.234\n1,2.345\n", ["t", "y"], [[0, 1.234], [1, 2.345]]),
        ("t;y\n0,5;1,234\n1;2,345\n", ["t", "y"], [[0.5, 1.234], [1, 2.345]]),
    ],
)
def test_layouts_are_read_as_meant(read, content, names, values):
    assert_table(read(content), names, values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t;y\n0;1,234\n1;2,345\n", r"row 2, column 'y': '1,234' is ambiguous"),
        ("t;y\n0,5;1.234\n1;2.345\n", r"row 2, column 'y': '1.234' is ambiguous"),
        ('t,y\n0.5,7\n1,"1,234"\n', r"row 3, column 'y': '1,234' is ambiguous"),
        ("t\tn\n0\t250\n1\t1.300\n", r"row 3, column 'n': '1.300' is ambiguous"),
        ("t;y\n0;1,5\n1;2.5\n", r"row 2.*decimal comma.*row 3.*decimal point"),
        ("t,y\n0,5,1,5\n1,5,2,5\n", r"row 1 .* 4 columns"),
        ("t,y\n0,1\n1,2,5\n2,3\n3,4\n", r"row 3 .* has 3 cells"),
        ("t a b\n0 1 2\n1 3\n2 4 5\n3 6 7\n", r"row 3 .* has 2 cells"),
        ("t,y\n0,1\n1,2\n2", r"row 4 .* has 1 cells"),
        ("t,y\n0,1\n1,<0.1\n2,3\n", r"row 3, column 'y': '<0.1' is not a number"),
        ("t,y\n0,1\n1,#DIV/0!\n2,#DIV/0!\n", r"row 3, column 'y'"),
        ("t,y\n0,1\n1,10\u00b2\n2,3\n", r"row 3, column 'y'"),
        ("t,y\nabout 0,1\n1,2\n2,3\n", r"row 2, column 't'"),
        ("0,1x\n1,2\n2,3\n", r"row 1 "),
        ("t,y\n0,1\n1,2\nTotal,3\n", r"row 4, column 't'"),
        ("t,y\n0,1\n1,2\n\nt,z\n0,3\n1,4\n", r"row 5, column 't'"),
        ("t,y\nfirst,raw\n0,1\n1,2\n", r"row 2, column 't'.*skip=\[2\]"),
        ("a,b\nc,d\n0,1\n1,2\n", r"row 1 .* row 2 .* could both be the header"),
        ("t,y,y\n0,1,2\n", r"row 1: 2 columns are named 'y'"),
        ('t,y,note\n0,1,"open\n1,2,b\n', r"row 2: a quotation mark"),
        ("t,y\n0,1e999\n", r"row 2.*too large"),
        ("t,y\n", "no rows with numbers"),
        ("", "empty"),
        (b"GIF89a\x01\x02", "row 1 .* not a text table"),
        (b"\xd0\xcf\x11\xe0 old", "Save it as xlsx"),
        (b"PK\x03\x04 cut short", "not a readable xlsx"),
        ("t,\u0443\u0440\u043e\u0432\u0435\u043d\u044c\n0,1\n".encode("cp1251"), r"row 1.*encoding="),
    ],
)
def test_doubtful_files_are_refused_by_row_and_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_the_options_that_messages_suggest_settle_the_doubt(read):
    assert_table(read("t;y\n0;1,234\n", decimal=","), ["t", "y"], [[0, 1.234]])
    assert_table(read("t;y\n0;1,234\n", decimal="."), ["t", "y"], [[0, 1234]])
    assert_table(read("a,b\nc,d\n0,1\n", header=2), ["c", "d"], [[0, 1]])
    assert_table(read("a,b\nc,d\n0,1\nend\n", header=1, skip=[2, 4]), ["a", "b"], [[0, 1]])
    assert_table(read("t,\u0443\n0,1\n".encode("cp1251"), encoding="cp1251"), ["t", "\u0443"], [[0, 1]])
    assert read("t,id\n0,007\n1,x\n", text=["id"])["id"].tolist() == ["007", "x"]


def test_western_legacy_encoding_is_read_with_a_warning(read):
    with pytest.warns(UserWarning, match="Windows-1252"):
        table = read("Zeit;Größe µm;T °C\n0;1,5;20\n".encode("cp1252"))
    assert_table(table, ["Zeit", "Größe µm", "T °C"], [[0, 1.5, 20]])


def test_text_columns_stay_text(read):
    table = read('run,t,note\n#1,0,"a, b"\n#2,1,run 2 of 3\nc,2,"two\nlines"\nd,3,\n')
    assert table["run"].tolist() == ["#1", "#2", "c", "d"]
    assert table["t"].tolist() == [0, 1, 2, 3]
    assert table["note"].tolist()[:3] == ["a, b", "run 2 of 3", "two\nlines"]
    assert pd.isna(table["note"][3])


def test_doubles_survive_exactly_in_a_long_file(read):
    values = np.random.default_rng(0).standard_normal((1500, 2)) * [1e-30, 1e30]
    lines = "".join(f"{a!r},{b!r}\n" for a, b in values.tolist())
    assert_table(read("a,b\n" + lines), ["a", "b"], values)
    with pytest.raises(InputError, match="row 1502"):
        read("a,b\n" + lines + "1,oops\n")


def test_files_past_the_size_limit_are_refused(read, tmp_path):
    with pytest.raises(InputError, match="limit of 10 bytes"):
        read(CLEAN, max_bytes=10)
    path = workbook(tmp_path / "packed.xlsx", data=[["x" * 30_000]] + [[f"{n}" * 30_000] for n in range(9)])
    with pytest.raises(InputError, match="unpacks to"):
        read_table(path, max_bytes=path.stat().st_size)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv: cannot be read"):
        read_table(tmp_path / "absent.csv")


def test_a_workbook_gives_the_clean_table(tmp_path):
    rows = [["Run 7"], [], [None, "t", "y"], [None, 0, "1,5"], [], [None, 0.5, -0.125], [None, 12.25, 2000]]
    path = workbook(tmp_path / "book.xlsx", notes=[["about"], ["the rig"]], data=rows)
    assert_table(read_table(path), ["t", "y"], VALUES)


def test_a_workbook_with_two_tables_asks_which(tmp_path):
    path = workbook(tmp_path / "book.xlsx", first=[["t"], [1]], second=[["t"], [2]])
    with pytest.raises(InputError, match="sheet="):
        read_table(path)
    assert read_table(path, sheet="second")["t"][0] == read_table(path, sheet=1)["t"][0] == 2


@pytest.mark.parametrize("cell", ["=A3*2", datetime.datetime(2024, 5, 1), True, "#REF!"])
def test_workbook_cells_that_are_not_numbers_are_refused(tmp_path, cell):
    path = workbook(tmp_path / "book.xlsx", data=[["t", "y"], [0, 1], [1, cell], [2, 3], [3, 4]])
    with pytest.raises(InputError, match="row 3"):
        read_table(path)


LABELLED = "well,t,y\nA,1,4.0\nA,2,2.5\nB,4,1.5\n"


@pytest.mark.parametrize("last", ["Total,7,8", "MEAN:,,2.67", "Sum of all,,8\nSD,,1.3", "Grand total,7,8"])
def test_a_summary_under_labels_is_refused(read, last):
    with pytest.raises(InputError, match=r"row 5 .* summary.* skip=\[5\]"):
        read(LABELLED + last)
    assert len(read(LABELLED + last, text=["well"])) > 3


@pytest.mark.parametrize("rows", ["SD,,1.3", "Totaalsom,7,8", "subtotal,,8\nC,1,3\nC,2,2"])
def test_a_likely_summary_warns(read, rows):
    with pytest.warns(UserWarning, match="row 5 .* summary"):
        read(LABELLED + rows)


@pytest.mark.filterwarnings("error")
def test_a_measured_total_is_data(read):
    assert len(read("form,t,y\nfree,1,1\nbound,1,2\ntotal,1,3\nfree,2,2\nbound,2,3\ntotal,2,5\n")) == 6


def test_a_wrong_delimiter_is_named(read):
    with pytest.raises(InputError, match="separated by ',', not by the delimiter ';'"):
        read(CLEAN, delimiter=";")
