"""Gradients for one-dimensional PDEs on adaptive meshes: discrete against continuous adjoints in space."""

from odesens.methods.adda.entry import gradient
from odesens.methods.adda.pde import PDE, Dirichlet, Functional, Neumann

__all__ = ["PDE", "Dirichlet", "Functional", "Neumann", "gradient"]
