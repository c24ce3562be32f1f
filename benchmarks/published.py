"""Published models beside AMICI: `python -m benchmarks.published` prints the table of docs/petab.md.

It needs Python 3.12 or newer, `pip install 'amici[petab]' 'odesens[petab]'`, a C++ compiler, and the
models of `odesens data fetch petab`. Each model gets a fresh process on one core.
"""

import argparse
import logging
import multiprocessing
import tempfile
import time
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np

import odesens as ods
from benchmarks import options
from benchmarks.summary import number
from benchmarks.tolerances import Tolerance, loosest
from benchmarks.worker import start_backend
from odesens.estimation.petab.collection import MODELS, model_file
from odesens.experiments.harness.timing import measure, side_by_side

USUAL = (
    "Boehm_JProteomeRes2014",
    "Elowitz_Nature2000",
    "Fujita_SciSignal2010",
    "Zheng_PNAS2012",
    "Bachmann_MSB2011",
)
HEADER = (
    "| model | parameters | first gradient, s | AMICI's build, s | gradient, ms | AMICI's / ours | Hessian, "
    "ms | over AMICI's differences | its error |"
)
FLOORS, TIGHT, STEP = (1e-2, 1e-5), Tolerance(1e-12, 1e-15), 1e-4


class Amici:
    """Only its C++ core is timed. Filling in the parameters and summing the gradient, in Python, are free."""

    def __init__(self, file: Path, folder: str) -> None:
        import petab.v1
        from amici.importers.petab.v1 import import_petab_problem
        from amici.sim import sundials
        from amici.sim.sundials.petab import v1

        start = time.perf_counter()
        self.problem = petab.v1.Problem.from_yaml(file)
        self.model = import_petab_problem(
            self.problem, output_dir=Path(folder, "model"), verbose=logging.ERROR
        )
        self.build_seconds, self.core, self.layer = time.perf_counter() - start, sundials, v1
        self.data = v1.create_edatas(self.model, self.problem)

    def gradient(
        self, p: np.ndarray, method: str, tolerance: Tolerance
    ) -> tuple[np.ndarray, Callable[[], Any]]:
        """The gradient, and the call that repeats its solves."""
        solver, names = self.model.create_solver(), self.problem.x_free_ids
        solver.set_sensitivity_order(self.core.SensitivityOrder.first)
        solver.set_sensitivity_method(getattr(self.core.SensitivityMethod, method))
        solver.set_max_steps(10**6)
        for kind in ("", "_quadratures"):
            getattr(solver, f"set_relative_tolerance{kind}")(tolerance.rtol)
            getattr(solver, f"set_absolute_tolerance{kind}")(tolerance.atol)
        found = self.layer.simulate_petab(
            self.problem,
            amici_model=self.model,
            solver=solver,
            problem_parameters=dict(zip(names, p, strict=True)),
            edatas=self.data,
            scaled_parameters=True,
            scaled_gradients=True,
            log_level=logging.CRITICAL,
        )["sllh"]
        gradient = -np.array([(found or {}).get(name, 0.0 if found else np.nan) for name in names])
        return gradient, partial(self.core.run_simulations, self.model, solver, self.data)


def _error(found: Any, reference: np.ndarray) -> float:
    return float(np.nan_to_num(np.max(np.abs(found - reference)) / np.max(np.abs(reference)), nan=np.inf))


def _fastest(ways: dict[str, Callable[[Tolerance], Any]], reference: np.ndarray) -> tuple[str, Any, float]:
    """The name, the call and the rough time of the quickest way and tolerance that reach the error."""
    found = []
    for name, way in ways.items():
        for floor in FLOORS:
            if tolerance := loosest(lambda t, way=way: _error(way(t)[0], reference), floor):
                call = way(tolerance)[1]
                found.append((name, call, measure(call).seconds))
    return min(found, key=lambda entry: entry[2])


def race(file: Path) -> dict[str, Any]:
    start_backend(cores=1, release=False)
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        amici = Amici(file, folder)
    start, model = time.perf_counter(), ods.read_petab(file, priors=False)
    u = np.cos(np.arange(len(model.p)))
    p = model.p + 0.05 * u
    ods.gradient(model.problem, p)
    first = time.perf_counter() - start
    ods.wait_for_optimiser()

    def ours(tolerance: Tolerance) -> tuple[Any, Callable[[], Any]]:
        call = partial(ods.gradient, model.problem, p, accuracy=False, throw=False, **tolerance._asdict())
        return call().gradient, call

    reference, ahead, behind = (amici.gradient(p + k * STEP * u, "forward", TIGHT)[0] for k in (0, 1, -1))
    own = _fastest({"auto": ours}, reference)
    theirs = _fastest({name: partial(amici.gradient, p, name) for name in ("forward", "adjoint")}, reference)
    hessian = partial(ods.hessian, model.problem, p, accuracy=False)
    trial = measure(hessian, repeats=1)
    times = side_by_side([own[1], theirs[1], hessian], [own[2], theirs[2], trial.seconds])
    error = _error(np.asarray(trial.result.hessian) @ u, (ahead - behind) / (2 * STEP))
    return {
        "m": len(p),
        "first": (first, amici.build_seconds),
        "way": theirs[0],
        "times": times,
        "error": error,
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.published", description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=USUAL, metavar="NAME")
    options.add_data(parser)
    arguments = parser.parse_args()
    files, leads = [model_file(name, arguments.data) for name in arguments.models], []
    print(HEADER + "\n" + "|---" * 9 + "|")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for file, row in zip(files, pool.imap(race, files), strict=True):
            ours, theirs, hessian = row["times"]
            pairs = ("seconds", "seconds"), ("seconds_low", "seconds_high"), ("seconds_high", "seconds_low")
            lead = [theirs[a] / ours[b] for a, b in pairs]
            leads.append((lead[0], row["first"][1] / row["first"][0]))
            cells = [file.stem.partition("_")[0], str(row["m"]), *map(number, row["first"])]
            cells += [number(ours["seconds"], 1e3), "{:.1f} ({:.1f} to {:.1f}), {}".format(*lead, row["way"])]
            share = hessian["seconds"] / (row["m"] * theirs["seconds"])
            cells += [number(hessian["seconds"], 1e3), f"{share:.2f}", f"{row['error']:.0e}"]
            print("| " + " | ".join(cells) + " |", flush=True)
    gradient, first = map(geometric_mean, zip(*leads, strict=True))
    print(
        f"\nAMICI {version('amici')}: gradients {gradient:.1f} times as fast, the first {first:.1f} times as "
        "soon."
    )


if __name__ == "__main__":
    main()
