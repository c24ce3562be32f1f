"""The time and memory of a product at ten times the states, parameters, steps and sample times."""

from functools import partial

import numpy as np
import pytest

from benchmarks import jobs
from benchmarks.cells import Cell
from benchmarks.contestants import OURS
from benchmarks.references import closed_form_error, control_error
from benchmarks.rounds import Run
from benchmarks.stopwatch import Stopwatch, case
from benchmarks.tolerances import DEFAULT
from odesens.experiments.catalogue import heat, van_der_pol

FAMILIES = {
    "states": (heat, 20, 63, "bdf"),
    "parameters": (van_der_pol, 200, 2000, "dopri5"),
    "steps": (jobs.oscillator, 100.0, 1000.0, "dopri5"),
    "sample_times": (jobs.sampled_decay, 2000, 20_000, "bdf"),
}


def _run(family: str, variant: str) -> Run:
    builder, base, tenfold, integrator = FAMILIES[family]
    size = base if variant == "base" else tenfold

    def error(found: np.ndarray) -> float:
        built = builder(size)
        return closed_form_error(built, found) if built.exact else control_error("hvp", found)

    cell = Cell("growth", family, "hvp", OURS, variant, setup=f"{builder.__name__}({size:g}) {integrator}")
    return Run(
        family, cell, jobs.ours(partial(builder, size), "hvp", integrator=integrator), DEFAULT, error, 1e-4
    )


@pytest.mark.parametrize("run", [case(_run(name, size)) for name in FAMILIES for size in ("base", "tenfold")])
def test_growth(stopwatch: Stopwatch, run: Run) -> None:
    stopwatch.measure(run)
