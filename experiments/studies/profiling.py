"""Where the time of a Hessian goes. No profiler sees inside a compiled loop, so the shares are inferred."""

import functools
from dataclasses import dataclass
from typing import ClassVar

import equinox as eqx
import numpy as np
from jax import Array

from odesens.experiments.catalogue import Case
from odesens.experiments.harness.runner import AS_IT_IS
from odesens.experiments.harness.timing import interleave, measure
from odesens.integrators.tape import Entry, Snapshot
from odesens.methods.calls import entry
from odesens.methods.passes import adjoints
from odesens.methods.passes.continuous_backward import BackwardPass
from odesens.methods.passes.forward_pass import Tangents
from odesens.methods.passes.interpolation import Interpolant, interpolant
from odesens.methods.passes.task import Outcome, Task
from odesens.methods.protocol import Method

EXTRA_READS = 4
_RTOLS = (1e-6, 1e-8, 1e-12, 1e-10)  # the shares are those at the last
_ROUNDS = 40


@dataclass(frozen=True)
class _Repeated:
    """Reads the forward solution again and again, in a way that the compiler cannot see to be useless."""

    inner: Interpolant

    @property
    def reach(self) -> int:
        return self.inner.reach

    def record(self, snapshot: Snapshot) -> Array:
        return self.inner.record(snapshot)

    def read(self, tape: Entry, index: Array, tau: Array) -> Array:
        found = self.inner.read(tape, index, tau)
        for copy in range(1, EXTRA_READS + 1):
            found += 0.0 * self.inner.read(tape, index + (tau == copy * 1e300), tau + copy * 1e-300)
        return found


class Rereading(Method):
    """The adjoint or the hybrid Hessian with the same steps and results, but more interpolation."""

    name: ClassVar[str] = "rereading"
    family: ClassVar[str] = "continuous"

    curvature: adjoints.Curvature = eqx.field(static=True)

    def compute(self, task: Task) -> Outcome:
        between = _Repeated(interpolant("polynomial", task.integrator))
        scheme = adjoints.Scheme(
            self.name,
            self.curvature,
            Tangents.controlled,
            lambda rows, n: lambda snapshot: between.record(snapshot)[:, :rows, :n],
            functools.partial(BackwardPass, interpolant=between),
            dense=True,
        )
        return adjoints.differentiate(task, scheme)


_CURVATURES = {"adjoint": adjoints.Curvature.SPLIT, "hybrid": adjoints.Curvature.TANGENTS}


def shares(case: Case, method: str) -> dict[str, float]:
    """Percentages of one Hessian's time: `integrator` grows with the steps, `interpolator` with the reads."""

    call = functools.partial(entry.hessian, case.problem, case.p, integrator="dopri5", **AS_IT_IS)
    runs: list[tuple[str | Method, float]] = [(method, rtol) for rtol in _RTOLS]
    if method in _CURVATURES:
        runs.append((Rereading(_CURVATURES[method]), _RTOLS[-1]))
    calls = [functools.partial(call, method=choice, rtol=rtol, atol=rtol / 100) for choice, rtol in runs]
    results = [measure(one, rough=True).result for one in calls]
    times = [time.seconds for time in interleave(calls, [_ROUNDS] * len(calls))]
    steps = [result.stats.steps + result.stats.rejected for result in results[: len(_RTOLS)]]
    seconds = float(times[len(steps) - 1])
    found = {"integrator": np.polyfit(steps, times[: len(steps)], 1)[0] * steps[-1] / seconds}
    if method in _CURVATURES:
        found["interpolator"] = (times[-1] - seconds) / EXTRA_READS / seconds
    return {"seconds": seconds} | {name: float(100 * np.clip(share, 0, 1)) for name, share in found.items()}
