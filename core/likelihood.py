"""Negative log-likelihoods of measurements.

With y the datum and m the model, both on the noise's scale, and z = (y - m) / sigma:

    normal     log(2 pi sigma^2) / 2 + z^2 / 2
    Laplace    log(2 sigma) + |z|
    Poisson    m - y log m + log y!

On a logarithmic scale the density is still that of the datum itself, so the log of dy/d(datum) is taken off.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from odesens.core.arrays import is_traced
from odesens.core.errors import InputError
from odesens.core.objectives import Measured, lengthened, per_datum


class Noise(NamedTuple):
    """A distribution, and the natural logarithm of the base of its scale: 0 if the scale is linear."""

    family: str
    base: float = 0.0

    def scaled(self, value: Any) -> Array:
        return jnp.log(value) / self.base if self.base else jnp.asarray(value)

    def residuals(self, data: Array, model: Array, sigma: Array) -> Array:
        if self.family == "poisson":
            return (data - model) / jnp.sqrt(jnp.where((data == 0) & (model == 0), 1.0, model))
        return (self.scaled(data) - self.scaled(model)) / sigma

    def cost(self, data: Array, model: Array, sigma: Array, rounding: float) -> Array:
        if self.family == "poisson":
            return model - data * jnp.log(jnp.where(data == 0, 1.0, model)) + lax.lgamma(data + 1)
        z = self.residuals(data, model, sigma)
        length = jnp.sqrt(z**2 + rounding**2) if rounding else jnp.abs(z)
        own = z**2 / 2 + math.log(2 * math.pi) / 2 if self.family == "normal" else length + math.log(2)
        return own + jnp.log(sigma * data * self.base if self.base else sigma)

    def information(self, model: Array, sigma: Array) -> Array:
        """Rows whose gradients g give Fisher's matrix as the sum of g g^T."""
        if self.family == "poisson":
            return (model / lax.stop_gradient(jnp.sqrt(jnp.where(model > 0, model, jnp.inf))))[None]
        spread = jnp.log(sigma) * (math.sqrt(2) if self.family == "normal" else 1.0)
        return jnp.stack([self.scaled(model) / lax.stop_gradient(sigma), spread])


NOISES = {
    f"{prefix}{family}": Noise(family, base)
    for family in ("normal", "laplace")
    for prefix, base in (("", 0.0), ("log-", 1.0), ("log10-", math.log(10)))
} | {"poisson": Noise("poisson")}


class Block(NamedTuple):
    """Data with one kind of noise. Where a datum is missing, it, the model and sigma are all 1."""

    noise: Noise
    known: Array
    data: Array
    model: Array
    sigma: Array

    @classmethod
    def of(cls, noise: Noise, data: Any, model: Any, sigma: Any) -> "Block":
        known = ~jnp.isnan(data).ravel()
        filled = (
            jnp.where(known, jnp.broadcast_to(a, data.shape).ravel(), 1.0) for a in (data, model, sigma)
        )
        return cls(noise, known, *filled)


@dataclass(frozen=True, eq=False)
class Noisy(Measured):
    """Measurements whose term is their negative log-likelihood.

    A fit cannot follow the kinks of Laplace noise, so it takes |z| as the root of z^2 + `rounding`^2.
    """

    rounding: float = field(default=0.0, kw_only=True, repr=False)

    def blocks(self, states: Any, p: Any) -> list[Block]:
        """The data, in the order of their flattened entries, with the model's values."""
        raise NotImplementedError

    @property
    def noises(self) -> frozenset[Noise]:
        """The kinds of noise among the data."""
        raise NotImplementedError

    def total(self, states: Any, p: Any) -> Array:
        costs = [
            jnp.where(b.known, b.noise.cost(b.data, b.model, b.sigma, self.rounding), 0.0)
            for b in self.blocks(states, p)
        ]
        return jnp.sum(jnp.concatenate(costs))

    def residuals(self, states: Any, p: Any) -> Array:
        parts = [b.noise.residuals(b.data, b.model, b.sigma) for b in self.blocks(states, p)]
        return jnp.concatenate(parts).reshape(self.data.shape)

    def information(self, states: Any, p: Any) -> Array:
        return jnp.concatenate(
            [b.noise.information(b.model, b.sigma).ravel() for b in self.blocks(states, p)]
        )


@dataclass(frozen=True, eq=False)
class Likelihood(Noisy):
    """The negative log-likelihood of `data`, measured as observe(t, x, p). NaN is a missing value.

    Attributes:
        sigma: The standard deviation of normal noise, or the scale of Laplace noise, on the noise's own
            scale: one number, one for each datum, column or time, or sigma(t, x, p). Counts have none.
        noise: "normal" or "laplace", either of them after "log-" or "log10-", or "poisson".
    """

    sigma: Any = None
    noise: str = "normal"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.noise, str) or self.noise not in NOISES:
            raise InputError(f"noise must be one of {', '.join(NOISES)}; got {self.noise!r}")
        if (self.sigma is None) != (self.noise == "poisson"):
            raise InputError(
                f"{self.noise} noise needs a sigma: a number, an array or a function sigma(t, x, p)"
                if self.sigma is None
                else "Poisson counts have no sigma; leave it out, or pass None"
            )
        if self.sigma is not None and not callable(self.sigma):
            sigma = per_datum(self.sigma, self.data, "sigma")
            object.__setattr__(self, "sigma", sigma)
            if not is_traced(sigma, self.data) and ((sigma <= 0) & self.counted()).any():
                raise InputError("sigma must be positive wherever data is not missing")
        if not is_traced(self.data):
            check_data(self.data, self.noise)

    @property
    def noises(self) -> frozenset[Noise]:
        return frozenset([NOISES[self.noise]])

    def blocks(self, states: Any, p: Any) -> list[Block]:
        return [Block.of(NOISES[self.noise], self.data, self.predict(states, p), self._sigmas(states, p))]

    def _sigmas(self, states: Any, p: Any) -> Any:
        if not callable(self.sigma):
            return 1.0 if self.sigma is None else self.sigma
        row = self.data.shape[1:]

        def one(t: Array, x: Any) -> Array:
            sigma = jnp.asarray(self.sigma(t, x, p), dtype=float)
            if sigma.size not in (1, math.prod(row)):
                raise InputError(f"sigma returns shape {sigma.shape}, but a row of data has shape {row}")
            return jnp.broadcast_to(sigma.reshape(row if sigma.size > 1 else ()), row)

        return jax.vmap(one)(self.times, states)

    def padded(self, count: int) -> "Likelihood":
        given = self.sigma is not None and not callable(self.sigma)
        return self._padded(
            count, sigma=lengthened(self.sigma, count, like=self.data) if given else self.sigma
        )


def check_data(data: np.ndarray, noise: str) -> None:
    """Refuses data that this noise cannot have produced."""
    if NOISES[noise].base and (wrong := data <= 0).any():
        raise InputError(f"{noise} noise needs positive data; got {data[wrong][0]:g}")
    if noise == "poisson" and (wrong := (data < 0) | (data % 1 > 0)).any():
        raise InputError(f"Poisson counts must be whole numbers, and not negative; got {data[wrong][0]:g}")
