"""Random models made of all the operations in the table, against differences of SciPy's solves.

`python tests/random_models.py 0 300` tries the seeds from 0 to 299, and fails if a derivative is wrong by
more than 1e-3 with neither a warning nor a failed status.
"""

import collections
import itertools
import sys
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from operations import DOUBTFUL, LOCATED, ON_XLA, SMOOTH
from scipy.integrate import solve_ivp

import odesens as ods
from odesens.core.accuracy import relative_error

OPERATIONS = SMOOTH | LOCATED | DOUBTFUL
QUICK = [name for name in SMOOTH | LOCATED if name not in ON_XLA]
SETUPS = [
    {},
    {},
    {},
    {"integrator": "dopri5"},
    {"method": "discrete-adjoint"},
    {"method": "discrete-adjoint", "integrator": "dopri5"},
    {"method": "dsoa"},
    {"method": "hybrid", "integrator": "dop853"},
    {"integrator": "radau5"},
]
START, END, LIMIT = np.array([0.0, 1.0, 0.5]), 2.0, 1e-3


class Trial(NamedTuple):
    """`verdict` is "right", "warned", "failed" or "WRONG"."""

    verdict: str
    error: float
    description: str


def compose(random, name, signals):
    """Return a function of t, x and p with this operation in it, and its formula.

    One argument is a signal that moves, perhaps through a second operation. The other is a level that p sets.
    """
    first, second = random.choice(list(signals), 2)
    inner = random.choice(QUICK) if random.random() < 0.4 else None
    slope, level, drift = random.uniform([0.6, 0.5, -0.3], [1.1, 1.1, 0.3])
    index = random.integers(2)

    def function(t, x, p):
        a, b = slope * signals[first](t, x), level * p[index] + drift * signals[second](t, x)
        if inner:
            a += 0.3 * OPERATIONS[inner](signals[second](t, x), 0.9 * p[1 - index])
        return OPERATIONS[name](a, b)

    return function, f"{name}({first}{f' + {inner}({second})' if inner else ''}, p{index})"


def draw(seed, attempt):
    """Return rates for three states and an integral. No state's switch reads that state, so none slides.

    The seed picks the first operation, so that any run of seeds goes through them all.
    """
    random = np.random.default_rng([seed, attempt])
    signals = {"t": lambda t, x: t, "s": lambda t, x: x[0]}
    first, one = compose(random, list(OPERATIONS)[seed % len(OPERATIONS)], signals)
    second, two = compose(random, random.choice([*QUICK, *LOCATED]), signals | {"y": lambda t, x: x[1]})
    in_integrand = random.random() < 0.3

    def rates(t, x, p):
        late = second(t, x, p)
        states = [
            1.3 * jnp.exp(-0.3 * p[1] * x[0]),
            first(t, x, p) - 0.4 * x[1],
            x[1] - x[2] + late * (not in_integrand),
        ]
        return jnp.array(states), x[2] * p[0] + late * in_integrand

    options = {"integrator": "dopri5"} if one.partition("(")[0] in ON_XLA else random.choice(SETUPS)
    return rates, random.uniform(0.6, 1.1, 2), options, f"{one}; {two}"


def differences(rates, p):
    """Return the gradient and the Hessian; or None if two steps disagree, as they do near a kink in p."""
    joined = jax.jit(lambda t, y, p: jnp.append(*rates(t, y[:3], p)))

    def value(p):
        calls = itertools.count()

        def f(t, y):
            return np.asarray(joined(t, y, p)) if next(calls) < 50_000 else np.full(4, np.nan)

        found = solve_ivp(f, (0, END), [*START, 0], "DOP853", rtol=1e-12, atol=1e-12, max_step=0.02)
        return found.y[1, -1] + found.y[3, -1] if found.success else np.nan

    def at(step):
        grid = np.array(
            [value(p * (1 + step * np.array(move))) for move in itertools.product((-1, 0, 1), repeat=2)]
        )
        grid, first, second = grid.reshape(3, 3), np.array([-0.5, 0, 0.5]), np.array([1, -2, 1])
        mixed = first @ grid @ first
        hessian = np.array([[second @ grid[:, 1], mixed], [mixed, second @ grid[1]]])
        return np.array([first @ grid[:, 1], first @ grid[1]]) / (step * p), hessian / np.outer(
            step * p, step * p
        )

    coarse, fine = at(4e-3), at(2e-3)
    agree = all(
        relative_error(name, a, b, p) < LIMIT / 3
        for name, a, b in zip(("gradient", "hessian"), coarse, fine, strict=True)
    )
    return [(4 * b - a) / 3 for a, b in zip(coarse, fine, strict=True)] if agree else None


def trial(seed):
    """Return how odesens does on the first model of this seed for which differences give a reference."""
    for attempt in itertools.count():
        rates, p, options, formula = draw(seed, attempt)
        if (reference := differences(rates, p)) is not None:
            break
        assert attempt < 30, formula
    objective = ods.Terminal(lambda t, x, p: x[1]) + ods.Integral(lambda t, x, p: rates(t, x, p)[1])
    problem = ods.Problem(lambda t, x, p: rates(t, x, p)[0], START, (0, END), objective)
    is_slow = formula.partition("(")[0] in ON_XLA
    quantity, formula = "gradient" if is_slow or seed % 4 == 3 else "hessian", f"{formula}; {options}"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = getattr(ods, quantity)(problem, p, **options)
        except (ods.SolveError, ods.InputError, NotImplementedError) as error:  # The last is JAX's, for eig.
            return Trial("failed", np.nan, f"{formula}; {error}")
    names = ("gradient", "hessian")[: 1 + (quantity == "hessian")]
    error = max(
        relative_error(n, np.asarray(getattr(result, n)), r, p)
        for n, r in zip(names, reference, strict=False)
    )
    if said := [str(w.message) for w in caught if w.category is ods.AccuracyWarning]:
        return Trial("warned", error, f"{formula}; {said[0]}")
    return Trial("right" if error < LIMIT else "WRONG", error, formula)


if __name__ == "__main__":
    verdicts = collections.Counter()
    for seed in range(*map(int, sys.argv[1:])):
        verdict, error, description = trial(seed)
        verdicts[verdict] += 1
        print(f"{seed:4} {verdict:6} {error:7.0e} {description}", flush=True)
        if seed % 25 == 24:
            jax.clear_caches()
    print(dict(verdicts))
    sys.exit("WRONG" in verdicts)
