"""Text stays text in every format, and no file of the user's is overwritten."""

import re
from html.parser import HTMLParser

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest

from odesens.core.errors import InputError
from odesens.experiments.report import escape
from odesens.experiments.report.files import claim_folder, write_atomically
from odesens.experiments.report.page import Bullets, Facts, Heading, Link, Note, Page, Plot
from odesens.experiments.report.style import looks, new_figure, paper_style, render, save_figure
from odesens.experiments.report.tables import Table, format_cell, read_csv, write_csv

AWKWARD = '<b>k_1</b> & "50%" | $\\frac$ {{ 1 }}'


class Parsed(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.addresses, self.texts = set(), [], []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.addresses += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture(scope="module")
def figure():
    with paper_style():
        figure, axes = new_figure(width=3, height=2)
        axes[0, 0].set_title(escape.mathtext(AWKWARD))
    return figure


def test_a_page_is_self_contained_and_shows_text_as_written(figure):
    table = Table(pd.DataFrame({AWKWARD: [AWKWARD]}), AWKWARD)
    blocks = [AWKWARD, Heading(AWKWARD), Note(AWKWARD), Bullets([AWKWARD]), Facts({AWKWARD: AWKWARD}), table]
    page = Parsed(Page(AWKWARD, [*blocks, Plot(figure, "f", AWKWARD)], AWKWARD).html())
    assert page.texts.count(AWKWARD) == 13
    assert not page.tags & {"b", "script", "link"}
    assert [address[:27] for address in page.addresses] == ["data:image/png;base64,iVBOR"]


def test_markdown_links_to_files_and_keeps_its_columns(figure):
    table = Table(pd.DataFrame({"a|b": ["x\ny", "*z*"], "n": [1, 2]}))
    text = Page("T", [table, Plot(figure, "my plot"), Link("rows", "a b.csv")]).markdown()
    assert "| a\\|b | n |\n| --- | ---: |\n| x y | 1 |\n| \\*z\\* | 2 |" in text
    assert "](my%20plot.png)" in text
    assert "[rows](a%20b.csv)" in text


@pytest.mark.parametrize(
    ("text", "escaped"),
    [
        ("max_steps", "max_steps"),
        ("_a_ [b](c) <i>", r"\_a\_ \[b\](c) \<i\>"),
        ("- item", r"\- item"),
        ("1. item", r"1\. item"),
        ("-1.5", "-1.5"),
        ("1.5", "1.5"),
    ],
)
def test_markdown_escapes_only_what_would_be_markup(text, escaped):
    assert escape.markdown(text) == escaped


def test_latex_escapes_text_and_typesets_numbers():
    latex = Table(pd.DataFrame({"k_1": ["50% & \\x{}"], "error": [-2.5e-7]}), "#1").latex()
    assert r"50\% \& \textbackslash{}x\{\} & $-2.5 \times 10^{-7}$ \\" in latex
    assert r"k\_1 & error" in latex
    assert r"\caption{\#1}" in latex


def test_csv_holds_no_formula_and_reads_back_exactly(tmp_path):
    names = ["=1+1", "+a", "-b", "@c", "'=quoted", "NA", 'a,"b"\nc', "µ"]
    frame = pd.DataFrame({"=name": names, "x": -np.random.default_rng(0).random(len(names)) / 3e7})
    path = write_csv(frame, tmp_path / "t.csv")
    raw = pd.read_csv(path, keep_default_na=False)
    assert not any(re.match("[=+@-]", cell) for cell in [*raw.columns, *raw.iloc[:, 0]])
    pd.testing.assert_frame_equal(read_csv(path), frame, check_exact=True)


@pytest.mark.parametrize(
    ("value", "shown"),
    [(np.nan, ""), (pd.NA, ""), (True, "yes"), (12345, "12345"), (1234.5678, "1235"), (0.012345, "0.0123")],
)
def test_cells_are_rounded_for_reading(value, shown):
    assert format_cell(value) == shown


def test_figures_are_saved_reproducibly_and_leave_matplotlib_as_it_was(figure, tmp_path):
    before = dict(mpl.rcParams.copy())
    png, pdf = save_figure(figure, tmp_path, "f")
    assert png.read_bytes().startswith(b"\x89PNG")
    assert pdf.read_bytes().startswith(b"%PDF")
    assert b"/Type3" not in pdf.read_bytes()
    assert b"CreationDate" not in render(figure, "pdf")
    assert dict(mpl.rcParams.copy()) == before


def test_a_method_keeps_its_look_whatever_stands_beside_it():
    mixed = looks(["mine", "dsoa", "yours"])
    assert mixed["dsoa"] == looks(["dsoa"])["dsoa"]
    assert len({look.colour for look in mixed.values()}) == 3


def test_only_files_that_odesens_wrote_are_claimed_again(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    write_atomically(claim_folder(tmp_path, ["results.csv"]) / "results.csv", "ours")
    claim_folder(tmp_path, ["results.csv"])
    with pytest.raises(InputError, match=r"notes\.txt exists"):
        claim_folder(tmp_path, ["results.csv", "notes.txt"])
    with pytest.raises(InputError, match="not a folder"):
        claim_folder(tmp_path / "notes.txt", [])
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_a_failed_write_keeps_the_old_file_and_leaves_nothing_behind(tmp_path):
    path = write_atomically(tmp_path / "a.txt", "old")
    with pytest.raises(UnicodeEncodeError):
        write_atomically(path, "new \ud800")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
