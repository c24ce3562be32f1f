"""The examples of Ozyurt & Barton (2005) at the paper's sizes and tolerances."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pytest
from scipy.fft import dstn

from benchmarks import contestants, jobs
from benchmarks.cells import Cell
from benchmarks.contestants import OURS
from benchmarks.references import closed_form_error, control_error, error_of
from benchmarks.rounds import Run
from benchmarks.stopwatch import Stopwatch, case
from benchmarks.tolerances import Tolerance
from benchmarks.tracks import TRACKS, Track
from odesens.experiments.catalogue import heat, load, van_der_pol
from odesens.experiments.catalogue.entries import HEAT_SIZES

HEAT, CONTROL, CANNING = Tolerance(1e-8, 1e-10), Tolerance(1e-7, 1e-7), Tolerance(1e-7, 1e-12)


def _final_state_error(size: int, states: np.ndarray) -> float:
    """The sine transform decouples the equations, whose boundary values are zero."""
    rates = -4 * (size + 1) ** 2 * np.sin(np.pi * np.arange(1, size + 1) / (2 * size + 2)) ** 2
    modes = dstn(states[0].reshape(size, size), type=1, norm="ortho")
    exact = dstn(modes * np.exp(0.16 * np.add.outer(rates, rates)), type=1, norm="ortho").ravel()
    return float(np.max(np.abs(states[-1] - exact)) / np.max(np.abs(exact)))


def _heat(size: int, method: str, integrator: str) -> Run:
    build = partial(jobs.heat_in_two_directions if method == "dsoa twice" else heat, size)
    if method == "solve":
        quantity, keywords, error = "states", {}, partial(_final_state_error, size)
    else:
        quantity, keywords = "hvp", {"method": method.split()[0]}
        error = lambda found: closed_form_error(build(), found)  # noqa: E731
    cell = Cell("large", f"heat_{size**2}", quantity, OURS, f"{method} {integrator}")
    job = jobs.ours(build, quantity, integrator=integrator, accuracy=False, **keywords)
    limit = 1e-3 if method == "fd-adjoint" else 1e-6  # A one-sided difference keeps half the digits.
    return Run(cell.problem, cell, job, HEAT, error, limit, patience=size**2 / 3000 + 1)


def _heat_by_cvodes() -> Run:
    track = TRACKS["heat_1600"]
    setup = {"solver": "bdf-csparse", "mode": "reverse", "second_order_correction": False}
    cell = Cell("large", track.name, "hvp", "casadi", "bdf-csparse")
    job = contestants.job("casadi", track, "hvp", setup)
    return Run(cell.problem, cell, job, HEAT, partial(error_of, track, "hvp"), 1e-5)


def _control(method: str, integrator: str) -> Run:
    quantity, keywords = ("states", {}) if method == "solve" else ("hvp", {"method": method})
    cell = Cell("large", "van_der_pol_2000", quantity, OURS, f"{method} {integrator}")
    job = jobs.ours(partial(van_der_pol, 2000), quantity, integrator=integrator, **keywords)
    return Run(cell.problem, cell, job, CONTROL, partial(control_error, quantity), 1e-4)


def _canned_food() -> Run:
    track = Track("canned_food", "canned_food_5x5", 41, ("bdf",))
    cell = Cell("large", track.name, "hvp", OURS, "auto bdf")
    job = jobs.ours(partial(load, track.entry), "hvp")
    return Run(cell.problem, cell, job, CANNING, partial(error_of, track, "hvp"))


def _runs() -> Iterator[Any]:
    for size in HEAT_SIZES:
        for method in ("solve", "dsoa", "fd-adjoint", "dsoa twice"):
            yield case(_heat(size, method, "bdf"), size not in (HEAT_SIZES[0], HEAT_SIZES[-1]))
    for method in ("solve", "auto"):
        yield case(_heat(HEAT_SIZES[0], method, "dopri5"), long=True)
    yield case(_heat_by_cvodes())
    yield from (case(_control(method, "dopri5")) for method in ("solve", "auto"))
    yield from (case(_control(*run), True) for run in [("solve", "bdf"), ("auto", "bdf"), ("dsoa", "dopri5")])
    yield case(_canned_food())


@pytest.mark.parametrize("run", list(_runs()))
def test_large(stopwatch: Stopwatch, run: Run) -> None:
    stopwatch.measure(run)
