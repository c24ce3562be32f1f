"""The parameters' priors, as a problem whose objective is minus the sum of their log-densities.

Each density is cut off at its parameter's bounds, and scaled so that it integrates to one between them.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from odesens.core.errors import InputError
from odesens.core.objectives import Terminal
from odesens.core.problem import Problem
from odesens.estimation.petab.tables import Parameter


class _Distribution(NamedTuple):
    """`kernel(x, *numbers)` is minus the log-density up to a constant, which comes from SciPy's `frozen`."""

    numbers: int
    kernel: Callable[..., Any]
    frozen: Callable[..., Any]


def _flat(x: Array, low: float, high: float) -> Array:
    slack = 1e-12 * max(abs(low), abs(high))
    return jnp.where((x >= low - slack) & (x <= high + slack), 0.0, jnp.inf)


def _gamma(x: Array, shape: float, scale: float) -> Array:
    return x / scale + (0.0 if shape == 1 else (1 - shape) * jnp.log(x))


_DISTRIBUTIONS = {
    "uniform": _Distribution(2, _flat, lambda stats, a, b: stats.uniform(a, b - a)),
    "normal": _Distribution(2, lambda x, m, s: ((x - m) / s) ** 2 / 2, lambda stats, m, s: stats.norm(m, s)),
    "laplace": _Distribution(2, lambda x, m, s: jnp.abs(x - m) / s, lambda stats, m, s: stats.laplace(m, s)),
    "cauchy": _Distribution(
        2, lambda x, m, s: jnp.log1p(((x - m) / s) ** 2), lambda stats, m, s: stats.cauchy(m, s)
    ),
    "gamma": _Distribution(2, _gamma, lambda stats, k, s: stats.gamma(k, scale=s)),
    "chisquare": _Distribution(1, lambda x, k: _gamma(x, k / 2, 2.0), lambda stats, k: stats.chi2(k)),
    "exponential": _Distribution(1, lambda x, s: x / s, lambda stats, s: stats.expon(scale=s)),
    "rayleigh": _Distribution(
        1, lambda x, s: (x / s) ** 2 / 2 - jnp.log(x), lambda stats, s: stats.rayleigh(scale=s)
    ),
}


def prior_problem(parameters: Sequence[Parameter], version: int) -> tuple[Problem, list[Parameter]] | None:
    """The problem and the parameters that it reads, or None if no prior is given.

    In version 2, once one parameter has a prior, those without one are uniform between their bounds.
    """
    given = [parameter for parameter in parameters if parameter.prior]
    if not given:
        return None
    widths = [p.upper - p.lower for p in parameters if version == 2 and not p.prior]
    constant = sum(math.log(width) for width in widths if 0 < width < math.inf)
    costs = [_cost(parameter) for parameter in given]

    def total(t: Array, x: Array, q: Array) -> Any:
        return constant + sum(cost(q[i]) for i, cost in enumerate(costs))

    return Problem(lambda t, x, q: 0 * x, np.zeros(1), (0.0, 0.0), Terminal(total)), given


def _cost(parameter: Parameter) -> Callable[[Array], Array]:
    from scipy import stats

    name, numbers = parameter.prior.lower().replace("-", ""), parameter.prior_numbers
    on_scale, logarithmic = name.startswith("parameterscale"), name.startswith("log")
    base = parameter.base if on_scale else float(logarithmic)
    distribution = _DISTRIBUTIONS.get(name.removeprefix("parameterscale").removeprefix("log"))
    if distribution is None:
        raise InputError(f"the prior {parameter.prior!r} of {parameter.name} is not supported")

    def scaled(values: Any) -> tuple[float, ...]:
        with np.errstate(divide="ignore"):
            return tuple((np.log(np.maximum(values, 0.0)) / base if base else np.array(values)).tolist())

    low, high = scaled([parameter.lower, parameter.upper])
    if name == "loguniform":
        numbers = scaled(numbers)
    elif distribution.kernel is _flat and not numbers:
        numbers = low, high
    if len(numbers) != distribution.numbers:
        raise InputError(
            f"the prior of {parameter.name} takes {distribution.numbers} numbers; got {len(numbers)}"
        )
    with np.errstate(all="ignore"):
        frozen = distribution.frozen(stats, *numbers)
        middle, mass = (
            float(frozen.median()),
            max(frozen.cdf(high) - frozen.cdf(low), frozen.sf(low) - frozen.sf(high)),
        )
    if not mass > 0:
        raise InputError(f"the prior of {parameter.name} is not valid, or is zero between its bounds")
    offset = math.log(mass) - float(frozen.logpdf(middle))
    return functools.partial(_evaluate, distribution.kernel, numbers, middle, offset, base, logarithmic)


def _evaluate(
    kernel: Callable[..., Any],
    numbers: Any,
    middle: float,
    offset: float,
    base: float,
    of_value: bool,
    value: Array,
) -> Any:
    """`of_value` says that the density is the value's own, though the distribution is of its logarithm."""
    x = jnp.log(value) / base if base else value
    return kernel(x, *numbers) - kernel(middle, *numbers) + offset + (x if of_value else 0.0)
