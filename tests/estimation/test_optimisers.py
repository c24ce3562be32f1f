"""SciPy's optimisers on numbers that their own arithmetic cannot take."""

from types import SimpleNamespace

import numpy as np
import pytest

from odesens.estimation.optimisers import OPTIMISERS


def face(hessian):
    return SimpleNamespace(size=2, value=lambda y: y.sum(), gradient=lambda y: np.ones(2), hessian=hessian)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_an_overflow_in_the_subproblem_ends_the_run_but_the_models_own_error_is_raised():
    asked = []
    OPTIMISERS["trust-newton"].run(face(lambda y: asked.append(y) or np.full((2, 2), 1.7e308)))
    assert len(asked) == 1
    with pytest.raises(ValueError, match="could not convert"):
        OPTIMISERS["trust-newton"].run(face(lambda y: float("a typo")))
