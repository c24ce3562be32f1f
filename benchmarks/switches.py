"""What locating switches costs: `python -m benchmarks.switches` prints the table of docs/switches.md.

Each row times a warm Hessian at the default tolerances against the same with `switches="ignore"`, in
interleaved rounds. The latter is often wrong, so its error against the former stands beside the ratio.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import odesens as ods
from odesens.core.accuracy import relative_error
from odesens.experiments.harness.timing import measure, side_by_side

_RANDOM = np.random.default_rng(0)
_KNOTS, _HEIGHTS = np.linspace(0, 10, 500), _RANDOM.uniform(0, 1, 500)
_INNER, _BIAS, _OUTER = _RANDOM.normal(size=(200, 2)), _RANDOM.normal(size=200), _RANDOM.normal(size=(2, 200))


def _robertson(guard: Callable[[Any], Any], t: Any, x: Any, p: Any) -> Any:
    a, b, c = guard(x)
    slow, back, fast = 0.04 * p[0] * a, 1e4 * p[1] * b * c, 3e7 * b**2
    return [back - slow, slow - back - fast, fast]


def _absorption(t: Any, x: Any, p: Any) -> Any:
    flow = jnp.where(t > p[0], p[1] * x[0], 0.0)
    return [-flow, flow - 0.1 * x[1]]


def _network(t: Any, x: Any, p: Any) -> Any:
    return jnp.array([x[1], -x[0]]) + p[1] * _OUTER @ jax.nn.relu(p[0] * _INNER @ x + _BIAS) / 100


MODELS = {
    "no comparison": (partial(_robertson, lambda x: x), [1.0, 0, 0], 40),
    "three guards at rest": (partial(_robertson, lambda x: jnp.maximum(x, 0)), [1.0, 0, 0], 40),
    "a lag time": (_absorption, [10.0, 0], 12),
    "a tank that runs dry": (lambda t, x, p: -p[0] * p[1] * jnp.sqrt(jnp.maximum(x, 0)), [1.0], 5),
    "an input of 500 knots": (lambda t, x, p: p[1] * jnp.interp(t, _KNOTS, _HEIGHTS) - p[0] * x, [0.0], 10),
    "200 ReLU units": (_network, [1.0, 0], 3),
}


def _cell(rhs: Any, x0: Any, end: float, integrator: str) -> str:
    p, objective = np.array([0.9, 1.1]), ods.Integral(lambda t, x, p: x[-1] ** 2)
    problems = (ods.Problem(rhs, x0, (0, end), objective, switches=mode) for mode in ("find", "ignore"))
    calls = [
        partial(ods.hessian, one, p, integrator=integrator, accuracy=False, throw=False) for one in problems
    ]
    found, ignored = timings = [measure(call) for call in calls]
    if not ignored.result.status.ok:
        return f"ignoring fails ({ignored.result.status.name})"
    times = side_by_side(calls, [timing.seconds for timing in timings])
    error = relative_error("hessian", np.asarray(ignored.result.hessian), np.asarray(found.result.hessian), p)
    return f"{times[0]['seconds'] / times[1]['seconds']:.2g} ({error:.0e})"


def main() -> None:
    print("| model | `bdf` | `dopri5` |\n|---|---|---|")
    for name, (rhs, x0, end) in MODELS.items():
        stiff = len(x0) == 3
        print(f"| {name} | {_cell(rhs, x0, end, 'bdf')} | {'' if stiff else _cell(rhs, x0, end, 'dopri5')} |")


if __name__ == "__main__":
    main()
