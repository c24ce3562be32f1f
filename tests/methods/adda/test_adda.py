"""The three gradients of a PDE, against closed forms and against each other."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from odesens import InputError, SolveError
from odesens.core.accuracy import relative_error
from odesens.experiments.adda import PDE, Dirichlet, Functional, Neumann, gradient
from odesens.experiments.adda.problems import CASES, FAMILY, in_family
from odesens.methods.adda.pde import Jet


def error(found, reference):
    """In the three parameters of the wave."""
    scale = WAVE_P[:3]
    return np.abs(scale * (found - reference)[:3]).max() / np.abs(scale * reference[:3]).max()


def wave(t, x, p):
    """The solution of u_t = p0 u_xx - p1 u_x from p2 sin(2 x), and its derivative in x."""
    amplitude, phase = p[2] * jnp.exp(-4 * p[0] * t), 2 * (x - p[1] * t)
    return amplitude * jnp.sin(phase), 2 * amplitude * jnp.cos(phase)


# One PDE serves every test, to compile once. With p[3:] = 0 its solution is the wave. Otherwise it is
# Fisher's equation with the growth rate p3 and the crowding p4, and a front of height p5 at the start.
MODEL = PDE(
    rhs=lambda t, x, u, u_x, u_xx, p: p[0] * u_xx - p[1] * u_x + p[3] * u * (1 - p[4] * u),
    initial=lambda x, p: p[2] * jnp.sin(2 * x) + p[5] / (1 + jnp.exp((x - 0.65) / 0.0075)),
    left=Dirichlet(lambda t, p: wave(t, 0.5, p)[0] + p[5]),
    right=Neumann(lambda t, p: wave(t, 2.0, p)[1]),
    functional=Functional(
        running=lambda t, x, u, u_x, p: t * u * u_x + p[1] * u,
        final=lambda t, x, u, u_x, p: x * u**2 + p[0] * u_x**2,
        boundary=lambda t, left, right, p: left.u_x * right.u + right.u_xx,
        final_boundary=lambda t, left, right, p: right.u**2 + left.u_x,
    ),
    x_span=(0.5, 2.0),
    t_span=(0.0, 0.8),
)
WAVE_P = np.array([0.3, 0.7, 1.2, 0.0, 0.0, 0.0])
FISHER_P = np.array([0.009, 0.05, 0.0, 20.0, 1.0, 1.0])


@jax.jit
@jax.value_and_grad
def wave_functional(p):
    """J of the closed form, by Gauss quadrature."""
    points, weights = np.polynomial.legendre.leggauss(20)
    t, dt, x, dx = 0.4 * (points + 1), 0.4 * weights, 1.25 + 0.75 * points, 0.75 * weights
    u, u_x = wave(t[:, None], x[None], p)
    last, last_x = wave(0.8, x, p)
    return (
        dt @ (t[:, None] * u * u_x + p[1] * u) @ dx
        + dx @ (x * last**2 + p[0] * last_x**2)
        + dt @ ((wave(t, 0.5, p)[1] - 4) * wave(t, 2.0, p)[0])
        + wave(0.8, 2.0, p)[0] ** 2
        + wave(0.8, 0.5, p)[1]
    )


def test_ad_fine_converges_to_the_closed_form_at_second_order():
    value, exact = wave_functional(WAVE_P)
    coarse, fine = (gradient(MODEL, WAVE_P, method="ad-fine", cells=n, rtol=1e-9) for n in (128, 512))
    assert error(fine.gradient, exact) < 1e-4
    assert error(coarse.gradient, exact) / error(fine.gradient, exact) == pytest.approx(16, rel=0.1)
    assert (16 * fine.value - coarse.value) / 15 == pytest.approx(float(value), rel=1e-5)


def test_adda_with_every_node_is_the_discrete_adjoint_of_the_reference_grid():
    reference = gradient(MODEL, WAVE_P, method="ad-fine", cells=128)
    found = gradient(MODEL, WAVE_P, cells=128, unknowns=127)
    np.testing.assert_allclose(found.gradient, reference.gradient, rtol=1e-5, atol=1e-5)
    assert found.value == pytest.approx(reference.value, rel=1e-5)
    np.testing.assert_allclose(found.adjoint[0].values[0], reference.adjoint[0].values[0], atol=1e-4)


@pytest.mark.parametrize("method", ["adda", "ad-adaptive"])
def test_adaptive_gradients_match_the_closed_form(method):
    value, exact = wave_functional(WAVE_P)
    found = gradient(MODEL, WAVE_P, method=method, cells=512)
    assert error(found.gradient, exact) < 3e-4
    assert found.value == pytest.approx(float(value), rel=3e-4)


@pytest.fixture(scope="module")
def fisher():
    return {method: gradient(MODEL, FISHER_P, method=method, cells=512) for method in ("ad-fine", "adda")}


def test_adda_is_within_one_percent_on_a_pulled_front_with_a_quarter_of_the_unknowns(fisher):
    found, reference = fisher["adda"], fisher["ad-fine"]
    assert 4 * found.unknowns <= reference.unknowns == 511
    # The wave's amplitude would seed the unstable state everywhere; its derivative would hide the others.
    others = [0, 1, 3, 4, 5]
    assert (
        relative_error("gradient", found.gradient[others], reference.gradient[others], FISHER_P[others])
        < 0.01
    )


def test_the_meshes_move_and_the_adjoint_has_its_own(fisher):
    state, adjoint = fisher["adda"].state, fisher["adda"].adjoint
    assert {slab.values.shape[1] for slab in state + adjoint} == {127}
    assert np.median(state[-1].x) > np.median(state[0].x) + 0.2
    assert len(np.setdiff1d(adjoint[0].x, state[0].x)) > 10


def test_a_solution_that_blows_up_is_an_error():
    # On the plateau u' = 20 u (1 + u) from 1, which is infinite at log(2) / 20 = 0.0347.
    with pytest.raises(SolveError, match=r"t = 0\.03.*blow up"):
        gradient(MODEL, FISHER_P * [1, 1, 1, 1, -1, 1], cells=512)


@pytest.mark.parametrize("name", CASES)
def test_the_family_that_the_study_compiles_is_each_of_its_problems(name):
    case, p = CASES[name], in_family(CASES[name])
    end = Jet(0.3, -2.0, 5.0)

    def values(pde, p):
        final, boundary = pde.functional.final, pde.functional.boundary
        return [
            pde.rhs(0.4, 0.671, *end, p),
            pde.initial(0.25, p),
            pde.left.at(0.4, p),
            pde.right.at(0.4, p),
            final(1.0, 0.7, 0.3, -2.0, p) if final else 0.0,
            boundary(0.4, end, end, p) if boundary else 0.0,
        ]

    assert (type(case.pde.left), type(case.pde.right)) == (type(FAMILY.left), type(FAMILY.right))
    np.testing.assert_allclose(values(FAMILY, p), values(case.pde, case.p), rtol=1e-14)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "da"}, "ad-fine, ad-adaptive, adda"),
        ({"cells": 16}, "cells"),
        ({"cells": 64.0}, "cells"),
        ({"cells": 64, "unknowns": 64}, "unknowns"),
        ({"unknowns": 8}, "unknowns"),
        ({"rtol": 0.0}, "rtol"),
        ({"cells": 128, "integrator": "euler"}, "euler"),
        ({"p": np.nan * WAVE_P}, "finite"),
        ({"p": -WAVE_P, "cells": 128}, "ill posed"),
        ({"pde": None}, "PDE"),
    ],
)
def test_bad_options_are_refused_by_name(options, cause):
    with pytest.raises(InputError, match=cause):
        gradient(**{"pde": MODEL, "p": WAVE_P, **options})


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"rhs": lambda t, u, p: u}, r"rhs\(t, x, u, u_x, u_xx, p\)"),
        ({"rhs": lambda t, x, u, u_x, u_xx, p: p * u_xx}, "one real number"),
        ({"initial": lambda x, p: jnp.log(x - 1)}, "not finite"),
        ({"initial": 0.0}, "initial must be a function"),
        ({"left": 0.0}, "Dirichlet"),
        ({"right": Neumann(lambda t: t)}, "right boundary"),
        ({"functional": lambda u: u}, "Functional"),
        ({"t_span": (1.0, 0.0)}, "t_span"),
        ({"x_span": 1.0}, "x_span"),
    ],
)
def test_bad_problems_are_refused_by_name(changes, cause):
    with pytest.raises(InputError, match=cause):
        gradient(dataclasses.replace(MODEL, **changes), WAVE_P, cells=64)


def test_empty_functionals_and_bad_boundary_values_are_refused():
    with pytest.raises(InputError, match="needs one of"):
        Functional()
    with pytest.raises(InputError, match="boundary value"):
        Dirichlet("0")
