"""Where to put a given number of nodes: a density from curvature, and a mesh by repeated bisection."""

import heapq
from collections.abc import Sequence

import numpy as np

from odesens.methods.adda.mesh import BUFFER, TOUCHED, Floats, Mesh

GRADING = 0.3
"""The most that the wanted spacing grows per unit of distance."""

FLOOR = 0.4
"""The weight of the uniform part of the density, against at most 1 for the solution's own curvature."""

MINOR = 1.0
"""The weight of all the other fields together."""


def second_difference(field: Floats) -> Floats:
    return np.diff(np.pad(field, ((0, 0), (1, 1)), mode="edge"), 2)


def curvature(field: Floats) -> Floats:
    """Second differences of samples (times, nodes) on the reference grid, relative to the field's range."""
    return relative(second_difference(field), field)


def relative(differences: Floats, field: Floats) -> Floats:
    """The largest of `differences` at each node, over the range of `field`; 0 next to the boundary."""
    inner = field[:, TOUCHED:-TOUCHED]
    size = np.ptp(inner) + 1e-6 * np.abs(inner).max() + np.finfo(float).tiny
    largest = np.abs(differences[:, TOUCHED + 1 : -TOUCHED - 1]).max(axis=0)
    return np.asarray(np.pad(np.nan_to_num(largest / size, posinf=0.0), TOUCHED + 1))


def spacing(curvatures: Sequence[Floats], unknowns: int) -> Floats:
    """The wanted spacing at each interior reference node, in reference cells, for `unknowns` nodes.

    The square root of the curvature is equidistributed. The first of `curvatures` is the solution's own.
    Each gets a bounded share of the nodes, so that none can starve the others.
    """
    density = FLOOR + _share(curvatures[0]) + MINOR * _share(np.max(curvatures[1:], axis=0))
    ramp = GRADING * np.arange(len(density))

    def graded(level: float) -> Floats:
        wanted = np.maximum(level / density, 1.0)
        wanted[:BUFFER] = wanted[-BUFFER:] = 1.0
        rightward = np.minimum.accumulate(wanted - ramp) + ramp
        return np.asarray(np.minimum.accumulate((rightward + ramp)[::-1])[::-1] - ramp)

    low, high = FLOOR, len(density) * density.max()
    for _ in range(20):
        level = np.sqrt(low * high)
        low, high = (level, high) if np.sum(1 / graded(level)) > unknowns else (low, level)
    return graded(high)


def _share(bend: Floats) -> Floats:
    """A density whose mean is near 1 for a field with sharp features and near 0 for a straight line."""
    root = np.sqrt(bend) * len(bend)
    return np.asarray(root / (root.mean() + 0.5))


def bisect(reference: Mesh, wanted: Floats, unknowns: int) -> Mesh:
    """Starts from the buffer zones and halves the cell that is most too wide, until the nodes are spent."""
    cells = reference.cells
    nodes = [*range(1, BUFFER + 1), *range(cells - BUFFER, cells)]
    queue = [(0.0, BUFFER, cells - BUFFER)]
    while len(nodes) < unknowns:
        _, left, right = heapq.heappop(queue)
        middle = _roundest(left, right)
        nodes.append(middle)
        for a, b in ((left, middle), (middle, right)):
            if b - a > 1:
                heapq.heappush(queue, (-(b - a) / wanted[a - 1 : b].min(), a, b))
    return Mesh(reference.span, cells, np.sort(nodes))


def _roundest(left: int, right: int) -> int:
    """The multiple of the highest power of two in between, which keeps runs of cells equal in width."""
    bit = (left ^ (right - 1)).bit_length() - 1
    return (right - 1) >> bit << bit


def coarseness(mesh: Mesh, wanted: Floats) -> float:
    """The largest ratio of a cell's width to the spacing wanted in it."""
    narrowest = np.minimum.reduceat(wanted, mesh.nodes - 1)[:-1]
    return float(np.max(np.diff(mesh.nodes) / narrowest))


def refit(reference: Mesh, curvatures: Sequence[Floats], unknowns: int, mesh: Mesh | None) -> Mesh:
    """The mesh for `curvatures`, or `mesh` itself if that is nearly as good."""
    wanted = spacing(curvatures, unknowns)
    best = bisect(reference, wanted, unknowns)
    return mesh if mesh is not None and coarseness(mesh, wanted) <= 1.3 * coarseness(best, wanted) else best
