"""With default settings, the fits of Nandi & Singh (2018) reach optima that were computed independently."""

import numpy as np
import pytest
from places import SHARED

from odesens.estimation.fitting import fit
from odesens.experiments.catalogue import load

MEASURED = SHARED / "data"
needs_data = pytest.mark.skipif(not MEASURED.is_dir(), reason="the measured data sets are not here")

SUPERNOVAE = {
    "sn1999dq": (0.023089387012, [5.29569658, 2.38537113, 19.48847553, 0.72680017, 16.76665916, 5.59429933]),
    "sn1998aq": (0.031963446241, [14.70301139, 2.0942018, 15.32576726, 0.65540486, 14.74347889, 4.36769388]),
    "sn1990N": (0.104865938606, [13.55097493, 2.34102725, 17.6658184, 0.69007027, 10.74765078, 4.05298773]),
}


def test_lorenz_parameters_are_recovered():
    case = load("lorenz63")
    result = fit(case.problem, case.start)
    assert result.success
    np.testing.assert_allclose(result.p, [10, 60, 8 / 3, 25, 30], rtol=1e-5)


@needs_data
@pytest.mark.parametrize(("name", "starts"), [("sn1999dq", 1), ("sn1998aq", 1), ("sn1990N", 8)])
def test_supernova_optima_are_reached(name, starts):
    case, (value, p) = load(name, data=MEASURED), SUPERNOVAE[name]
    result = fit(case.problem, case.start, starts=starts)
    assert result.success
    assert result.value == pytest.approx(value, rel=1e-5)
    np.testing.assert_allclose(result.p, p, rtol=1e-4)


@needs_data
def test_the_tanks_are_fitted_and_their_free_scale_is_named():
    case = load("two_tanks", data=MEASURED)
    result = fit(case.problem, case.start)
    p1, p2, p3, p4, z1, z2 = result.p
    assert result.success
    assert result.value == pytest.approx(41.2436541260, rel=1e-5)
    determined = [p3, z2**2, p1 * p4, p2 * p4**2, (z1 * p4) ** 2]
    np.testing.assert_allclose(
        determined, [0.02154666, 0.17515878, 0.00247239, 8.31887e-5, 0.00147681], rtol=1e-4
    )
    assert "p[0], p[1], p[3] and p[4] are not identifiable" in result.warnings[0]
    assert np.isinf(result.standard_errors).tolist() == [True, True, False, True, True, False]
