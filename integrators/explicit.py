"""The explicit Runge-Kutta methods. The coefficients of the Dormand-Prince pairs come from SciPy."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Polynomial

from odesens.integrators.runge_kutta import RungeKutta, Tableau

_RK4 = Tableau(a=[[], [1 / 2], [0, 1 / 2], [0, 0, 1]], b=[1 / 6, 1 / 3, 1 / 3, 1 / 6], order=4)


class RK4(RungeKutta):
    """The classical method, with `steps` equal steps, or else 10 rtol^(-1/4). It has no error control."""

    def __init__(self, steps: int | None = None) -> None:
        super().__init__("rk4", _RK4, steps)


class Dopri5(RungeKutta):
    """Dormand & Prince's 5(4) pair, with a quartic dense output."""

    def __init__(self) -> None:
        super().__init__("dopri5", _dopri5())


class Tsit5(RungeKutta):
    """Tsitouras's (2011) 5(4) pair, with a quartic dense output."""

    def __init__(self) -> None:
        super().__init__("tsit5", _tsit5())


class Dop853(RungeKutta):
    """Dormand & Prince's method of order 8, with Hairer's two error estimates and dense output of order 7."""

    def __init__(self) -> None:
        super().__init__("dop853", _dop853())

    def error(self, norms: Array) -> Array:
        fifth, third = norms[0], norms[1]
        return fifth**2 / jnp.sqrt(fifth**2 + 0.01 * third**2 + 1e-300)


@functools.cache
def _dopri5() -> Tableau:
    from scipy.integrate import RK45

    return Tableau(RK45.A, RK45.B, order=5, errors=[RK45.E], dense=RK45.P.T)


@functools.cache
def _tsit5() -> Tableau:
    a = [
        [],
        [0.161],
        [-0.008480655492356989, 0.335480655492357],
        [2.8971530571054935, -6.359448489975075, 4.3622954328695815],
        [5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525],
        [5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401, -0.028269050394068383],
    ]
    b = [
        0.09646076681806523,
        0.01,
        0.4798896504144996,
        1.379008574103742,
        -3.290069515436081,
        2.324710524099774,
    ]
    error = [
        -0.00178001105222577714, -0.0008164344596567469, 0.007880878010261995, -0.1447110071732629,
        0.5823571654525552, -0.45808210592918697, 1 / 66,
    ]  # fmt: skip
    # Each stage's weights on theta to theta^4.
    dense = [
        [1.0, -2.763706197274826, 2.9132554618219126, -1.0530884977290216],
        [0.0, 0.1317, -0.2234, 0.1017],
        [0.0, 3.9302962368947516, -5.941033872131505, 2.490627285651253],
        [0.0, -12.411077166933676, 30.33818863028232, -16.548102889244902],
        [0.0, 37.50931341651104, -88.1789048947664, 47.37952196281928],
        [0.0, -27.896526289197286, 65.09189467479366, -34.87065786149661],
        [0.0, 1.5, -4.0, 2.5],
    ]
    return Tableau(a, b, order=5, errors=[error], dense=np.transpose(dense))


@functools.cache
def _dop853() -> Tableau:
    from scipy.integrate import DOP853

    stages = DOP853.D.shape[1]
    b = np.pad(DOP853.B, (0, stages - len(DOP853.B)))
    first, last = np.eye(stages)[[0, len(DOP853.B)]]
    # The dense output is nested: theta (F0 + (1 - theta) (F1 + theta (F2 + ...))).
    nested = [b, first - b, 2 * b - first - last, *DOP853.D]
    dense, factor = np.zeros((len(nested), stages)), Polynomial([1.0])
    for j, weights in enumerate(nested):
        factor *= Polynomial([1.0, -1.0] if j % 2 else [0.0, 1.0])
        dense[: j + 1] += np.outer(np.asarray(factor.coef[1:], float), weights)
    return Tableau([*DOP853.A, b, *DOP853.A_EXTRA], b, order=8, errors=[DOP853.E5, DOP853.E3], dense=dense)
