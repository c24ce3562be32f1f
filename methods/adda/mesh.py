"""Meshes, which are subsets of the reference grid's nodes, and the difference formulas on them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]

TOUCHED = 3
"""Interior nodes at each end that the boundary formulas read. ADDA uses the discrete adjoint on these."""

BUFFER = 6
"""Interior nodes at each end that every mesh keeps, so that no wide formula reaches the touched ones."""


class Stencil(NamedTuple):
    """The arrays that compiled code needs of a mesh with n unknowns."""

    h: Any  # spacing of the reference grid
    x: Any  # (n + 2,), with both ends
    first: Any  # (5, n): weights of u_x on the neighbours -2 .. 2
    second: Any  # (5, n): weights of u_xx
    weights: Any  # (n + 2,): quadrature in x
    widths: Any  # (n,): half the distance between a node's neighbours


@dataclass(frozen=True, eq=False)
class Mesh:
    """The interior nodes `nodes`, out of 1 .. cells - 1, of a uniform reference grid."""

    span: tuple[float, float]
    cells: int
    nodes: Indices

    @classmethod
    def reference(cls, span: tuple[float, float], cells: int) -> "Mesh":
        return cls(span, cells, np.arange(1, cells))

    @property
    def h(self) -> float:
        return (self.span[1] - self.span[0]) / self.cells

    @property
    def x(self) -> Floats:
        return np.asarray(self.span[0] + self.h * self.nodes)

    @cached_property
    def prolongation(self) -> Any:
        """The sparse matrix that interpolates to the reference grid's interior, by local quintics."""
        n, targets = len(self.nodes), np.arange(1, self.cells)
        start = np.clip(np.searchsorted(self.nodes, targets) - 3, 0, n - 6)
        columns = start[:, None] + np.arange(6)
        entries = lagrange(self.nodes[columns], targets)
        rows = 6 * np.arange(self.cells)
        return sparse.csr_array((entries.ravel(), columns.ravel(), rows), shape=(self.cells - 1, n))

    def prolong(self, values: Floats) -> Floats:
        """Values on this mesh (last axis), interpolated to the reference grid."""
        return np.asarray(self.prolongation @ values.T).T

    def restrict(self, values: Floats) -> Floats:
        """Values on the reference grid (last axis), at this mesh's nodes."""
        return values[..., self.nodes - 1]

    def restrict_transposed(self, values: Floats) -> Floats:
        spread = np.zeros(self.cells - 1)
        spread[self.nodes - 1] = values
        return spread

    @cached_property
    def stencil(self) -> Stencil:
        """The reference grid's central differences and trapezoid rule, applied to local interpolants.

        Where a node's neighbours are one reference cell away, these are the reference formulas themselves.
        Elsewhere they approximate them, with the quartic through five nodes.
        """
        h = self.h
        padded = np.concatenate([[-1, 0], self.nodes, [self.cells, self.cells + 1]])
        neighbours = np.lib.stride_tricks.sliding_window_view(padded, 5)
        before, here, after = (lagrange(neighbours, self.nodes + shift).T for shift in (-1, 0, 1))
        inner = self.prolongation.T @ np.ones(self.cells - 1)
        return Stencil(
            h=np.asarray(h),
            x=np.concatenate([self.span[:1], self.x, self.span[1:]]),
            first=(after - before) / (2 * h),
            second=(after - 2 * here + before) / h**2,
            weights=h * np.concatenate([[0.5], inner, [0.5]]),
            widths=h * (padded[3:-1] - padded[1:-3]) / 2,
        )


def lagrange(points: NDArray[Any], targets: NDArray[Any]) -> Floats:
    """For each row of `points`, the weights that evaluate the interpolant through them at its target."""
    same = np.eye(points.shape[-1], dtype=bool)
    gaps = np.where(same, 1.0, points[..., :, None] - points[..., None, :])
    factors = (targets[:, None, None] - points[..., None, :]) / gaps
    return np.asarray(np.where(same, 1.0, factors).prod(axis=-1))
