"""Profile-likelihood intervals (Venzon & Moolgavkar 1988).

The profile of a parameter is the least J with that parameter held. An end of the interval is where it has
risen by a threshold. The root of that rise is nearly linear in the parameter, and its slope follows from the
gradient, so Newton's method finds the end in a few fits. The Hessian says where each of them should start.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from odesens.core.errors import SolveError
from odesens.estimation.search import Search
from odesens.estimation.space import Array
from odesens.estimation.surface import Point, Surface

_FITS = 40
_TOLERANCE = 1e-4  # Of the root of the rise, relative to its value at the end.
_FARTHEST = 1e6  # Times the parameter's size.


class End(NamedTuple):
    """`note` says why the end is not where the profile crosses the threshold; it is empty if it is."""

    value: float
    note: str = ""


class _Visit(NamedTuple):
    point: Point
    distance: float
    root: float


def interval_end(search: Search, optimum: Point, index: int, side: float, threshold: float) -> End:
    """The end of one parameter's interval, below the estimate for side -1 and above it for +1."""
    space = search.model.space
    room = abs(space.box[side > 0][index] - optimum.z[index])
    size = max(abs(optimum.z[index]), 1.0)
    farthest = np.log(_FARTHEST) if space.log[index] else _FARTHEST * size
    inside, outside = _Visit(optimum, 0.0, 0.0), np.inf
    curvature = _tangent(search, optimum, index) @ _curvature(search, optimum)[index]
    distance = min(np.sqrt(2 * threshold / curvature), size) if curvature > 0 else 0.1 * size
    for _ in range(_FITS):
        if inside.distance >= room:
            return End(float((space.upper if side > 0 else space.lower)[index]), "at its bound")
        if inside.distance >= farthest:
            return End(float((space.upper if side > 0 else space.lower)[index]), "the profile stays low")
        distance = min(distance, room)
        point = _held_at(search, inside.point, index, optimum.z[index] + side * distance)
        if point is None:
            distance = (inside.distance + distance) / 2
            continue
        rise = (point.value - optimum.value) / threshold
        if rise < -1e-2:
            return End(np.nan, f"J = {point.value:.10g} at {point.p[index]:.6g} is lower than the fit's")
        root = np.sqrt(max(rise, 0.0))
        if abs(root - 1) <= _TOLERANCE or outside - inside.distance <= 1e-2 * _TOLERANCE * distance:
            return End(float(point.p[index]))
        if root < 1:
            inside = _Visit(point, distance, root)
        else:
            outside = distance
        slope = side * point.gradient[index] / (2 * threshold * root) if root else 0.0
        newton = distance + (1 - root) / slope if slope > 0 else np.inf
        if np.isinf(outside):
            distance = min(newton, 3 * distance)
        else:
            distance = newton if inside.distance < newton < outside else (inside.distance + outside) / 2
    return End(np.nan, f"the fits along the profile failed beyond {inside.point.p[index]:.6g}")


def _curvature(search: Search, point: Point) -> Array:
    return point.information if search.model.kinked and search.model.residuals.likelihood else point.hessian


def _tangent(search: Search, point: Point, index: int) -> Array:
    """The change of z along the profile, for a unit change of the parameter."""
    hessian, free = _curvature(search, point), ~search.model.space.on_bound(point.z)
    free[index] = False
    tangent = np.eye(len(free))[index]
    weights = np.sqrt(np.abs(np.diag(hessian)[free])) + 1e-150
    scaled = hessian[np.ix_(free, free)] / np.outer(weights, weights)
    tangent[free] = -np.linalg.lstsq(scaled, hessian[free, index] / weights, rcond=1e-9)[0] / weights
    return np.asarray(tangent)


def _held_at(search: Search, near: Point, index: int, z: float) -> Point | None:
    """The best point with one parameter held, from a known one nearby; or None if the fit fails."""
    space, own = search.model.space, np.arange(near.z.size) == index
    for direction in (_tangent(search, near, index), own):
        start = space.to_p(np.clip(near.z + (z - near.z[index]) * direction, *space.box))
        start = np.where(space.lower == space.upper, space.lower, start)
        held = replace(
            space, lower=np.where(own, start, space.lower), upper=np.where(own, start, space.upper)
        )
        run = search.within(held)(start)
        if run.success:
            point = Surface(search.stages[-1]).at(space.to_z(run.p))
            try:
                _curvature(search, point), point.value, point.gradient
            except SolveError:
                continue
            return point
    return None
