"""The covariance of fitted parameters from the Hessian H of the objective J.

For least squares it is 2 s^2 H^-1, with s^2 = (sum of squared residuals) / (observations - rank), or s^2 = 1
for absolute weights. Any other J is read as a negative log-likelihood, and it is H^-1. Laplace noise
has no curvature between its kinks, so there Fisher's matrix stands in for H.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from odesens.core.errors import InputError
from odesens.estimation.identifiability import describe, listing
from odesens.estimation.space import Array, Mask
from odesens.estimation.surface import Point, Surface

_NO_EFFECT = 1e-11  # A parameter's effect relative to the largest: below this it is rounding.
_ROUNDING = 1e-13


class Uncertainty(NamedTuple):
    """Flat. A variance is infinite if the parameter is not identifiable, NaN on a bound and 0 if fixed."""

    covariance: Array
    hessian: Array | None
    warnings: list[str]


def unknown(size: int, warning: str) -> Uncertainty:
    return Uncertainty(np.broadcast_to(np.nan, (size, size)), None, [warning])


def estimate(surface: Surface, point: Point, names: Sequence[str], absolute_weights: bool) -> Uncertainty:
    space, kinked = surface.space, surface.model.kinked
    hessian = _information_in_p(point) if kinked and surface.squares.likelihood else point.hessian_in_p
    fixed, free = space.lower == space.upper, ~space.on_bound(point.z)
    covariance = np.full(hessian.shape, np.nan)
    warnings = [] if kinked or point.hessian_is_exact else [_DIFFERENCES]
    if held := [f"{names[i]} = {point.p[i]:g}" for i in np.flatnonzero(~free & ~fixed).tolist()]:
        warnings.append(
            f"On a bound, so without a standard error: {listing(held)}. The other errors assume this."
        )
    if free.any():
        flat = _flat_directions(surface, point, free)
        values = np.where(space.bases > 0, np.exp(space.bases * point.p), point.p)
        moves = flat.directions * np.where(space.bases > 0, space.bases * values, 1.0)
        warnings += describe(moves, flat.pivots, values, names)
        # Holding one parameter for each flat direction gives a generalised inverse of H, and every such
        # inverse has the same entries for the parameters that the flat directions do not move.
        kept = free & ~np.isin(np.arange(free.size), flat.pivots)
        inverse = _inverse(hessian[np.ix_(kept, kept)])
        factor = _variance_factor(surface, point, int(kept.sum()), absolute_weights)
        if kinked and not surface.squares.likelihood:
            warnings.append(
                "Laplace noise has standard errors only where no other kind of term is beside it."
            )
        elif inverse is None:
            warnings.append("The Hessian is not positive definite here, so there are no standard errors.")
        elif np.isnan(factor):
            warnings.append(
                "There are no more observations than parameters, so the noise cannot be estimated."
            )
        else:
            covariance[np.ix_(kept, kept)] = factor * inverse
        loose = flat.directions.any(axis=0)
        covariance[loose, :] = covariance[:, loose] = np.nan
        covariance[loose, loose] = np.inf
        size = np.where(space.bases > 0, 1 / np.where(space.bases > 0, space.bases, 1.0), point.p)
        if vague := [names[i] for i in np.flatnonzero(~loose & (np.diag(covariance) > size**2)).tolist()]:
            warnings.append(f"The standard error is larger than the estimate for {listing(vague)}.")
    covariance[fixed, :] = covariance[:, fixed] = 0.0
    return Uncertainty(covariance, hessian, warnings)


def profile_threshold(surface: Surface, point: Point, level: float, absolute_weights: bool) -> float:
    """The rise of J at the ends of an interval. With a variance from the residuals, it is Student's."""
    from scipy import stats

    free = ~surface.space.on_bound(point.z)
    squares = surface.squares.terms and not surface.squares.noises and not absolute_weights
    rank = (
        int(free.sum()) - len(_flat_directions(surface, point, free).pivots) if squares and free.any() else 0
    )
    distribution = stats.t(surface.squares.observations - rank) if squares else stats.norm
    threshold = (
        _variance_factor(surface, point, rank, absolute_weights) * distribution.ppf((1 + level) / 2) ** 2 / 2
    )
    if not threshold > 0:
        raise InputError(
            "the residuals give no estimate of the noise; fit with weights and absolute_weights=True"
        )
    return float(threshold)


def _information_in_p(point: Point) -> Array:
    return point.information / np.outer(point.slope, point.slope)


_DIFFERENCES = (
    "The second-order solve failed at the result, so the covariance comes from differences of gradients."
)


class _Flat(NamedTuple):
    directions: Array  # Changes in p, one a row.
    pivots: list[int]  # For each row, a parameter that no other row moves.


def _flat_directions(surface: Surface, point: Point, free: Mask) -> _Flat:
    """The null space of the residuals' Jacobian, or else that of Fisher's matrix or of the Hessian.

    The Jacobian is the sharper test: its small singular values are not squared, and unlike the Hessian's
    they vanish all along a valley, not only at its exact floor.
    """
    from scipy.linalg import qr

    rtol, size = surface.model.rtol, np.maximum(np.abs(point.p), surface.space.scale)
    if surface.squares.whole:
        matrix = (point.jacobian / point.slope)[:, free]
        weights, tolerance = np.linalg.norm(matrix, axis=0), min(max(10 * rtol, 1e-6), 1e-4)
        effects = weights * size[free]
    else:
        matrix = (_information_in_p(point) if surface.squares.likelihood else point.hessian_in_p)[
            np.ix_(free, free)
        ]
        weights, tolerance = np.sqrt(np.abs(np.diag(matrix))), min(max(10 * rtol, 1e-7), 1e-5)
        effects = np.abs(matrix * np.outer(size[free], size[free])).max(axis=0) ** 0.75
    alive = (effects > _NO_EFFECT * effects.max()) & (weights > 0)
    weights = np.where(alive, weights, 1.0)
    scaled = matrix * alive / weights
    if not surface.squares.whole:
        scaled = scaled * (alive / weights)[:, None]
    _, singular, axes = np.linalg.svd(scaled, full_matrices=len(scaled) < len(weights))
    null = axes[int((singular > tolerance * singular[0]).sum()) :]
    if not len(null):
        return _Flat(np.zeros((0, free.size)), [])
    # Prefer the earlier parameter among near equals, so that the wording does not depend on rounding.
    pivots = np.sort(qr(null * (1 - 1e-3 * np.linspace(0, 1, len(weights))), pivoting=True)[2][: len(null)])
    echelon = np.linalg.solve(null[:, pivots], null)
    directions = np.zeros((len(null), free.size))
    directions[:, free] = np.where(np.abs(echelon) > 10 * tolerance, echelon, 0.0) / weights
    return _Flat(directions, np.flatnonzero(free)[pivots].tolist())


def _inverse(hessian: Array) -> Array | None:
    """None unless the matrix is positive definite."""
    if (np.diag(hessian) <= 0).any():
        return None
    weights = np.sqrt(np.outer(np.diag(hessian), np.diag(hessian)))
    curvatures, axes = np.linalg.eigh(hessian / weights)
    if (curvatures <= _ROUNDING).any():
        return None
    inverse = (axes / curvatures) @ axes.T / weights
    return np.asarray((inverse + inverse.T) / 2)


def _variance_factor(surface: Surface, point: Point, rank: int, absolute_weights: bool) -> float:
    if surface.squares.noises or not surface.squares.terms:
        return 1.0
    if absolute_weights:
        return 2.0
    freedom = surface.squares.observations - rank
    squares = point.value if surface.squares.whole else float(point.residuals @ point.residuals)
    return 2 * squares / freedom if freedom > 0 else np.nan
