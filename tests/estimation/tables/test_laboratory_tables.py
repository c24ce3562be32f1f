"""Tables as instruments and pharmacometric tools write them."""

import warnings
from math import nan

import numpy as np
import pytest

import odesens as ods


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "table.csv").write_text(content.replace("|", "\n"), encoding="utf-8")
        return ods.read_table(tmp_path / "table.csv", **options)

    return read


READ = {
    "points for missing values": (
        "t,AMT,DV|0,100,.|1,.,2.1|2,.,3",
        {},
        {"AMT": [100, nan, nan], "DV": [nan, 2.1, 3]},
    ),
    "a mark": ("t,m|0,<LOQ|1,<LOQ|2,0.4", {"missing": "<LOQ"}, {"m": [nan, nan, 0.4]}),
    "a number as a mark": ("t;m|0;-999,0|1;-999|2;0,4", {"missing": [-999]}, {"m": [nan, nan, 0.4]}),
    "doses as names": (",0.1,10|0,1.5,2|1,2.5,3", {"header": 1}, {"0.1": [1.5, 2.5], "10": [2, 3]}),
    "spaced thousands": (
        "day,cells|0,950|1,1 200|2,12 500",
        {},
        {"day": [0, 1, 2], "cells": [950, 1200, 12500]},
    ),
    "spaces that separate": ("0,5 100|1,5 200", {}, {0: [0.5, 1.5], 1: [100, 200]}),
    "labels with a hash": ("id,t|#1,0|#2,1|#3,2", {}, {"id": ["#1", "#2", "#3"], "t": [0, 1, 2]}),
    "elapsed time": ("Time,A|0:00:00,1|0:15:00,2|26:00:01.5,3", {}, {"Time": [0, 900, 93601.5]}),
    "bare units": ("age,conc,vol|h,mg/L,mL|0,1.5,2|1,2.5,3", {}, {"age": [0, 1], "vol": [2, 3]}),
    "names that are units": ("s,V|0,1.5|1,2.5", {}, {"s": [0, 1], "V": [1.5, 2.5]}),
    "replicates": ("t,a,,,b,,|0,1,2,3,4,5,6|1,7,8,9,1,2,3", {}, {"t": [0, 1], "a.2": [3, 9], "b": [4, 1]}),
}


@pytest.mark.parametrize("name", READ)
def test_it_is_read_without_a_warning(read, name):
    text, options, expected = READ[name]
    with warnings.catch_warnings(action="error"):
        table = read(text, **options)
    for column, values in expected.items():
        np.testing.assert_array_equal(list(table[column]), values)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("t,m|0,<LOQ|1,<LOQ|2,<LOQ|3,0.4", r"missing=\['<LOQ'\]"),
        ("t,m|0,BLQ|1,n.d.|2,BLQ|3,0.4", r"missing=\['BLQ'\]"),
        (",0.1,1,10|0,1.5,1.5,1.5|1,2.5,2,1", "header=1"),
    ],
)
def test_what_is_doubtful_is_refused_with_its_cure(read, text, advice):
    with pytest.raises(ods.InputError, match=advice):
        read(text)


@pytest.mark.parametrize(
    "cells", [("lost", "lost", "lost", "0.4"), ("5 mg",) * 4, ("<LOQ",) * 4, ("1:30",) * 4]
)
def test_numbers_never_turn_to_text_in_silence(read, cells):
    text = "t,u,m|" + "|".join(f"{t},1.5,{cell}" for t, cell in enumerate(cells))
    with pytest.warns(UserWarning, match="column 'm'.*read as text"):
        assert tuple(read(text)["m"]) == cells
    with warnings.catch_warnings(action="error"):
        assert tuple(read(text, text=["m"])["m"]) == cells
