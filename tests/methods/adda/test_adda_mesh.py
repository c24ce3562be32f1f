"""Meshes, difference formulas and refinement. Nothing here integrates."""

import numpy as np
import pytest

from odesens.methods.adda import refinement
from odesens.methods.adda.mesh import BUFFER, Mesh
from odesens.methods.adda.scheme import difference

REFERENCE = Mesh.reference((-1.0, 2.0), 600)


def wanted_for(centre, unknowns=100, reference=REFERENCE):
    bend = refinement.curvature(np.tanh((reference.x - centre) / 0.02)[None])
    return refinement.spacing([bend, 0 * bend], unknowns)


def mesh_for(centre, unknowns=100, reference=REFERENCE):
    return refinement.bisect(reference, wanted_for(centre, unknowns, reference), unknowns)


@pytest.mark.parametrize(("cells", "unknowns"), [(32, 31), (600, 31), (600, 100), (601, 600), (4096, 31)])
def test_a_mesh_has_the_nodes_asked_for_and_keeps_its_buffer_zones(cells, unknowns):
    nodes = mesh_for(0.3, unknowns, Mesh.reference((-1.0, 2.0), cells)).nodes
    assert len(set(nodes)) == len(nodes) == unknowns
    assert list(nodes[:BUFFER]) == list(range(1, BUFFER + 1))
    assert list(nodes[-BUFFER:]) == list(range(cells - BUFFER, cells))


def test_a_mesh_is_refined_where_a_front_arrives_and_coarsened_where_it_has_left():
    def width(mesh, x):
        return np.diff(mesh.nodes)[np.searchsorted(mesh.x, x) - 1]

    early, late = mesh_for(0.0), mesh_for(1.0)
    assert width(early, 0.0) == width(late, 1.0) == 1
    assert min(width(early, 1.0), width(late, 0.0)) >= 8
    wanted = wanted_for(1.0)
    assert refinement.coarseness(early, wanted) > 4 * refinement.coarseness(late, wanted)


def test_neighbouring_cells_differ_by_at_most_a_factor_of_two():
    widths = np.diff(mesh_for(0.3).nodes)
    assert np.abs(np.diff(np.log2(widths))).max() == 1


def test_interpolation_is_exact_for_quintics():
    mesh, quintic = mesh_for(0.3), np.polynomial.Polynomial([1, -2, 3, 1, -1, 0.5])
    np.testing.assert_allclose(mesh.prolong(quintic(mesh.x)), quintic(REFERENCE.x), atol=1e-11)


def test_formulas_on_any_mesh_give_those_of_the_reference_grid_for_quartics():
    mesh, f, h = mesh_for(0.3), np.polynomial.Polynomial([1, -2, 3, 1, -1]), REFERENCE.h
    stencil, x = mesh.stencil, mesh.x
    first, second = (f(x + h) - f(x - h)) / (2 * h), (f(x + h) - 2 * f(x) + f(x - h)) / h**2
    np.testing.assert_allclose(difference(stencil.first, f(stencil.x)), first, atol=1e-9)
    np.testing.assert_allclose(difference(stencil.second, f(stencil.x)), second, atol=1e-8)
    fine = np.linspace(-1, 2, 601)
    assert stencil.weights @ f(stencil.x) == pytest.approx(np.trapezoid(f(fine), fine), rel=1e-12)
