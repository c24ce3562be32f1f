"""Supplies other starting points for Newton's method, for when it fails from the user's guess.

The first ones change only the *suspects*: the entries that are zero, or whose equation is undefined or flat
at the guess. The others thus keep their branch. Next, all the unknowns are changed. Last, each suspect is
bisected between two earlier points at which its equation had opposite signs, which needs no slope.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from odesens.core.arrays import irregular, take

_SIZES = 10.0 ** np.array([0, -1, 1, -2, 2, -3, 3, -6, 6, -9, 9, -12, 12, -15, 15])
_LADDER = np.insert(np.kron(_SIZES[:, None], [(1, 0), (0, 1), (0, -1)]), 1, 0, axis=0)
"""Each row has a multiple of the guess and a constant, whose sum is a starting point."""
_BISECTIONS = 60


class Guesses(NamedTuple):
    """How far the supply has got, and values of each unknown that make its equation negative and positive."""

    number: Array
    below: Array
    above: Array

    @classmethod
    def first(cls, n: int) -> "Guesses":
        """Return the full supply for `n` states."""
        return cls(jnp.zeros((), int), jnp.full(n, jnp.nan), jnp.full(n, jnp.nan))

    def remain(self, suspects: Array) -> Array:
        """Return whether there is another point."""
        bracketed = jnp.any(suspects & jnp.isfinite(self.below + self.above))
        return self.number < 2 * len(_LADDER) + _BISECTIONS * bracketed

    def point(self, guess: Array, unknown: np.ndarray, suspects: Array) -> Array:
        """Return the next point. Its entries differ a little, as equal ones may be singular by symmetry."""
        stage, rung = jnp.divmod(self.number, len(_LADDER))
        multiple, constant = take(jnp.asarray(_LADDER), rung)
        x = (multiple * jnp.where(guess == 0, 1.0, guess) + constant) * (1 - 1e-3 * irregular(len(guess)))
        x = jnp.where(stage < 2, x, (self.below + self.above) / 2)
        return jnp.where((suspects | (unknown & (stage == 1))) & jnp.isfinite(x), x, guess)

    def after(self, x: Array, residual: Array, suspects: Array) -> "Guesses":
        """Return the supply once the point x, with this residual, has been used."""
        useful = ~((x - self.below) * (x - self.above) >= 0)
        return Guesses(
            jnp.maximum(self.number + 1, len(_LADDER) * ~jnp.any(suspects)),
            jnp.where(useful & (residual < 0), x, self.below),
            jnp.where(useful & (residual > 0), x, self.above),
        )
