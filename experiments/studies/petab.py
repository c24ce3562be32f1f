"""Second derivatives on published models: which method is cheapest, and whether Hessians pay in fits."""

import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from odesens.compiler.optimiser import wait_for_optimiser
from odesens.core.problem import Joint
from odesens.estimation.datasets import MissingData
from odesens.estimation.fitting import fit
from odesens.estimation.petab.collection import CREDIT, model_file
from odesens.estimation.petab.reader import PetabModel, read_petab, require_libraries
from odesens.estimation.search import Run, Search
from odesens.estimation.space import Array
from odesens.experiments.catalogue.case import make_case
from odesens.experiments.harness.keys import model_key
from odesens.experiments.report.page import Plot
from odesens.experiments.report.tables import Table
from odesens.experiments.studies import drawing, noise, sweeps
from odesens.experiments.studies.study import Claim, Context, Findings, Record
from odesens.experiments.studies.sweeps import Sweep

SMALL = ("Boehm_JProteomeRes2014",)
MIDDLE = ("Elowitz_Nature2000", "Zheng_PNAS2012")
LARGE = (
    "Fiedler_BMCSystBiol2016",
    "Fujita_SciSignal2010",
    "Brannmark_JBC2010",
    "Lucarelli_CellSystems2018",
    "Bachmann_MSB2011",
)
METHODS = ("discrete-forward", "discrete-hybrid", "discrete-adjoint", "dsoa", "fd-adjoint")
OPTIMISERS = ("trust-newton", "fisher", "bfgs")
FOUND, CLEAR = 0.1, 1.5
_FEW = 30  # Parameters beyond which only an exhaustive run tries every method.
_STARTS = {"quick": 2, "full": 10, "exhaustive": 100}
_FIT: dict[str, Any] = {
    "rtol": 1e-7,
    "max_steps": 10_000,
    "covariance": False,
    "throw": False,
}


class Race(NamedTuple):
    model: str
    optimiser: str
    starts: int


def race(models: Mapping[str, PetabModel], item: Race) -> Record:
    """One optimiser from each of the random starts, once a short fit has compiled everything."""
    model, rows = models[item.model], []

    def timed(search: Search, starts: Sequence[Array]) -> Iterator[Run]:
        for number, start in enumerate(starts[1:]):
            began = time.perf_counter()
            run = search(start)
            seconds, value = time.perf_counter() - began, None if np.isnan(run.value) else run.value
            rows.append({"start": number, "J": value, "seconds": seconds, "iterations": len(run.history)})
            yield run

    run = partial(fit, model.problem, np.clip(model.p, *model.bounds), model.bounds, optimiser=item.optimiser)
    with warnings.catch_warnings(action="ignore"):
        run(**_FIT, max_iterations=2)
        wait_for_optimiser()
        run(**_FIT, max_iterations=300, starts=item.starts + 1, map=timed)
    return {"rows": [{"problem": item.model, "optimiser": item.optimiser, **row} for row in rows]}


def yields(fits: pd.DataFrame) -> pd.DataFrame:
    """For each model and optimiser, how many starts ended within FOUND of the best J that any found."""
    found = fits["J"] <= fits.groupby("problem")["J"].transform("min") + FOUND
    table = fits.assign(found=found).groupby(["problem", "optimiser"], sort=False)
    table = table.agg(
        starts=("start", "size"), found=("found", "sum"), best=("J", "min"), seconds=("seconds", "sum")
    )
    return table.assign(**{"found a minute": 60 * table["found"] / table["seconds"]}).reset_index()


def _beats(table: pd.DataFrame, rival: str, name: str) -> Claim:
    rates = table.pivot(index="problem", columns="optimiser", values="found a minute")
    decided = rates[(rates[["trust-newton", rival]] > 0).any(axis=1)]
    wins = int((decided["trust-newton"] > CLEAR * decided[rival]).sum())
    losses = int((decided[rival] > CLEAR * decided["trust-newton"]).sum())
    evidence = "; ".join(
        f"{model}: {row['trust-newton']:.3g} against {row[rival]:.3g}" for model, row in rates.iterrows()
    )
    return Claim(
        f"Exact Hessians find the best fit more often a second than {name}, on most models.",
        noise.decide(2 * wins > len(decided), 2 * losses <= len(decided)),
        f"fits a minute: {evidence}",
    )


def _local_size(model: PetabModel) -> int:
    assert isinstance(model.problem, Joint) and model.problem.wiring is not None
    return max(map(len, model.problem.wiring.reads))


def run(context: Context) -> Findings:
    names = {"quick": SMALL, "full": (*SMALL, *MIDDLE), "exhaustive": (*SMALL, *MIDDLE, *LARGE)}[
        context.effort
    ]
    files = {name.partition("_")[0]: model_file(name, context.data) for name in names}
    require_libraries(missing=MissingData)
    models = {name: read_petab(file) for name, file in files.items()}
    cases = {
        name: make_case(model.problem, model.p + 0.05 * np.cos(np.arange(len(model.p))))
        for name, model in models.items()
    }
    sizes = pd.Series({name: _local_size(model) for name, model in models.items()}).sort_values()
    few = {"quick": 0, "full": _FEW, "exhaustive": np.inf}[context.effort]
    planned = [
        Sweep(name, METHODS if m <= few else METHODS[1:3], "bdf", "hessian") for name, m in sizes.items()
    ]
    hessians = sweeps.run_sweeps(context, planned[::-1], cases)
    times = sweeps.costs_to_target(hessians).reindex(sizes.index)
    reached = times.replace(np.inf, np.nan).dropna(how="all")
    flops = sweeps.costs_to_target(hessians, "flops").reindex(reached.index)
    cheapest = flops.idxmin(axis=1)
    milliseconds = sweeps.shown(times)
    milliseconds.insert(1, "parameters in one experiment", sizes.to_numpy())
    milliseconds["fewest operations"] = cheapest.reindex(sizes.index).fillna("").to_numpy()

    fitted = list(models)[: 5 if context.effort == "exhaustive" else 2]
    races = [
        [Race(name, optimiser, _STARTS[context.effort])]
        for name in reversed(fitted)
        for optimiser in OPTIMISERS
    ]
    keys = {name: model_key(model.problem, model.p) for name, model in models.items()}
    records = context.compute(
        partial(race, models),
        races,
        key=lambda item: ("petab", keys[item.model], models[item.model].bounds, item),
    )
    fits = pd.DataFrame(
        [row | {"worker": record["worker"]} for record in records for row in record["rows"]]
    ).astype({"J": float})
    table = yields(fits)

    figure, (axes,) = drawing.panels(["Time for a Hessian"], height=2.6)
    for method in reached:
        axes.plot(sizes[reached.index], 1e3 * reached[method], **drawing.line(method))
    axes.set(xscale="log", yscale="log", xlabel="Parameters in one experiment", ylabel="Time (ms)")
    listed = "; ".join(f"{name} ({sizes[name]}): {method}" for name, method in cheapest.items())
    return Findings(
        "Second derivatives on published models",
        "Which method gives a Hessian most cheaply at which size, and do exact Hessians beat Fisher's matrix "
        "and BFGS in multi-start fits?",
        pd.concat([hessians, fits], ignore_index=True),
        [
            Claim(
                "One method takes the fewest operations at every size.",
                cheapest.nunique() == 1 if len(cheapest) > 1 else None,
                listed,
            ),
            _beats(table, "fisher", "Fisher's matrix"),
            _beats(table, "bfgs", "BFGS"),
        ],
        {
            "hessians": Table(milliseconds, f"Milliseconds to an error of {sweeps.TARGET:g} in the Hessian."),
            "fits": Table(
                table, f"Fits from random starts; found means within {FOUND} of the best J.", {"best": ".3f"}
            ),
        },
        [Plot(drawing.finish(figure, 3), "hessians", f"Time to an error of {sweeps.TARGET:g}.")],
        [
            *sweeps.READINGS,
            f"Beyond {_FEW} parameters a full run tries two methods and no fits. "
            "Hessians are taken up to 0.05 from the nominal parameters, on their own scales. A model's size "
            "is the most parameters that one of its experiments reads, since only those are differentiated.",
            "The optimisers share Sobol starts between the bounds, rtol 1e-7, and limits of 300 iterations "
            "and 10,000 steps. The time of a start that fails counts. Each optimiser, when it stalls, takes "
            "an exact Hessian to test for a minimum and to rescale, and that time counts too. The best J is "
            "the best of these starts, which need not be the published one. Few starts give rough counts.",
            f"Each fit is timed once, so rates within a factor of {CLEAR:g} count as a tie.",
            f"Models: {CREDIT}",
        ],
        [f"The models {', '.join(left)}."]
        if (left := [n for n in (*MIDDLE, *LARGE) if n not in names])
        else [],
    )
