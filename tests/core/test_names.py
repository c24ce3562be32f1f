"""What is given by name is never taken by position."""

from collections import OrderedDict

import numpy as np
import pandas as pd
import pytest

import odesens as ods
from odesens.core.parameters import describe, flatten_directions

P = {"rate": 0.5, "amount": 2.0}
PROBLEM = ods.Problem(
    lambda t, x, p: -p["rate"] * x,
    lambda p: p["amount"],
    (0, 1),
    ods.LeastSquares(lambda t, x, p: x, [1.0], [1.0]),
)


@pytest.mark.parametrize("p", [P, OrderedDict(P), pd.Series(P), {"inner": OrderedDict(P), "count": 3}])
@pytest.mark.parametrize("kind", [dict, OrderedDict, pd.Series])
def test_a_direction_is_read_by_name(p, kind):
    u, layout = kind({"amount": 20.0, "rate": 5.0}), describe(p)[0]
    rows, _ = flatten_directions({"inner": u} if "inner" in p else u, layout)
    np.testing.assert_array_equal(rows[0], 10 * np.array(describe(p)[1]))


def test_other_names_are_refused():
    with pytest.raises(ods.InputError, match="the direction has an entry 'Rate'"):
        ods.hvp(PROBLEM, P, {"Rate": 1.0, "amount": 0.0})
    with pytest.raises(ods.InputError, match="a start has no entry for 'rate'"):
        ods.fit(PROBLEM, P, starts=[{"amount": 1.0}])


def test_bounds_follow_their_names_and_warn_if_they_have_none():
    with pytest.raises(ods.InputError, match=r"rate starts at 0.5, outside its bounds \[1, "):
        ods.fit(PROBLEM, P, (pd.Series({"rate": 1.0, "amount": 0.0}), None))
    with pytest.warns(ods.AccuracyWarning, match="order .'amount', 'rate'"), pytest.raises(ods.InputError):
        ods.fit(PROBLEM, P, ([0.0, 1.0], None))


def test_a_series_of_tolerances_is_read_by_name():
    problem = ods.Problem(lambda t, x, p: x, {"a": 1.0, "b": 1.0}, (0, 1))
    with pytest.raises(ods.InputError, match="atol must have the structure of x0"):
        ods.solve(problem, [1.0], atol=pd.Series({"a": 1e-8, "c": 1e-8}))
