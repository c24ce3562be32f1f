"""The format's own test suite, and published models against values from AMICI. None of them is shipped."""

import json

import numpy as np
import pytest
from places import SHARED

import odesens as ods

yaml = pytest.importorskip("yaml")
pytest.importorskip("petab")

PETAB = SHARED / "petab"
CASES = sorted(PETAB.glob("suite/v*/*/_????.yaml"))
pytestmark = pytest.mark.skipif(not CASES, reason="the PEtab test suite and models are not here")


@pytest.mark.parametrize("path", CASES, ids=lambda path: f"{path.parts[-3]}-{path.parts[-2]}")
def test_a_case_of_the_suite_has_its_likelihood(path):
    solution = yaml.safe_load(path.with_name(f"{path.stem}_solution.yaml").read_text())
    model = ods.read_petab(path)
    expected = -solution.get("unnorm_log_posterior", solution["llh"])
    assert ods.value(model.problem, model.p).value == pytest.approx(expected, abs=solution["tol_llh"])


@pytest.mark.parametrize("name", ["Boehm_JProteomeRes2014", "Blasi_CellSystems2016"])
def test_a_published_model_has_its_gradient_and_product(name):
    reference = json.loads((PETAB / "references" / f"{name}.json").read_text())
    model = ods.read_petab(PETAB / "models" / name / f"{name}.yaml", priors=False)
    found = ods.hvp(model.problem, reference["p"], reference["direction"], rtol=1e-10, atol=1e-13)
    assert list(model.names) == reference["names"]
    for quantity in ("value", "gradient", "hvp"):
        expected = np.array(reference[quantity])
        np.testing.assert_allclose(getattr(found, quantity), expected, atol=1e-5 * np.abs(expected).max())
