"""Petzold et al. (2006), section 4: discrete against continuous adjoints in space, on adaptive meshes."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from odesens.core.accuracy import relative_error
from odesens.core.parameters import flatten
from odesens.experiments.adda import figures, gradient
from odesens.experiments.adda.problems import CASES, FAMILY, in_family
from odesens.experiments.report.page import Plot
from odesens.experiments.report.tables import Table
from odesens.experiments.studies.study import PETZOLD, Claim, Context, Findings, Record
from odesens.methods.adda.results import Result, Slab, profile
from odesens.methods.adda.state import FEWEST_WINDOWS

METHODS = ("ad-fine", "ad-adaptive", "adda")
DRAWN = ("front", "burgers", "boundary")
TARGET = 0.01
JOINTS = np.linspace(0, 1, FEWEST_WINDOWS + 1)[1:-1]  # times at which every method changes window


class Run(NamedTuple):
    problem: str
    method: str
    cells: int


def _solve(run: Run) -> Record:
    p = in_family(CASES[run.problem])
    result = gradient(FAMILY, p, method=run.method, cells=run.cells)
    own = result.gradient["values"][int(p["member"])]
    record: Record = {"value": result.value, "gradient": flatten(own)[0]}
    for name, slabs in (("state", result.state), ("adjoint", result.adjoint)):
        kept = slice(None, None, 2) if run.method == "adda" else [0, -1]  # only ADDA's fields are drawn whole
        record[name] = [[slab.times[kept], slab.x, slab.values[kept]] for slab in slabs]
    return record


def _result(run: Run, record: Record) -> Result:
    state, adjoint = (tuple(Slab(*map(np.array, s)) for s in record[name]) for name in ("state", "adjoint"))
    return Result(record["value"], np.array(record["gradient"]), run.method, state, adjoint)


def _field_error(found: Result, reference: Result, *, before: bool) -> float:
    """The adjoint's relative error in the L2 norm over space and the joints of the windows."""
    error = size = 0.0
    for t in JOINTS:
        x, values = profile(found.adjoint, t, before=before)
        exact = np.interp(x, *profile(reference.adjoint, t, before=before))
        error += float(np.trapezoid((values - exact) ** 2, x))
        size += float(np.trapezoid(exact**2, x))
    return float(np.sqrt(error / size))


def _row(name: str, found: Result, reference: Result, coarse: Result) -> Record:
    p = flatten(CASES[name].p)[0]
    return {
        "problem": name,
        "method": found.method,
        "error": float(relative_error("gradient", found.gradient, reference.gradient, p)),
        "unknowns": found.unknowns,
        "reference_unknowns": reference.unknowns,
        "value": found.value,
        "state_windows": len(found.state),
        "adjoint_windows": len(found.adjoint),
        "adjoint_error": _field_error(found, reference, before=True),
        "settled_adjoint_error": _field_error(found, reference, before=False),
        "uniform_error": float(relative_error("gradient", coarse.gradient, reference.gradient, p)),
    }


def _listed(values: pd.Series) -> str:
    return ", ".join(f"{name} {value:.1e}" for name, value in values.items())


def _claims(ours: pd.DataFrame, theirs: pd.DataFrame) -> list[Claim]:
    share = (ours["unknowns"] / ours["reference_unknowns"]).max()
    return [
        Claim(
            "ADDA is within 1% of the reference gradient with a quarter of the unknowns.",
            bool(ours["error"].max() <= TARGET and share <= 0.25),
            f"{_listed(ours['error'])}, with {share:.1%} of the unknowns",
        ),
        Claim(
            "ADDA is more accurate than a uniform grid with as many unknowns.",
            bool((ours["error"] < ours["uniform_error"]).all()),
            f"the uniform grid gives {_listed(ours['uniform_error'])}",
        ),
        Claim(
            "On adaptive meshes the discrete adjoint is further than ADDA's from the adjoint field.",
            bool((theirs["adjoint_error"] > ours["adjoint_error"]).all()),
            f"after a change of mesh it is off by {_listed(theirs['adjoint_error'])}; "
            f"ADDA by at most {ours['adjoint_error'].max():.1e}",
            f"{PETZOLD}, section 4",
        ),
        Claim(
            "A discrete adjoint that transposes each change of mesh is within 1% of the reference gradient "
            "too.",
            bool((theirs["error"] <= TARGET).all()),
            f"ad-adaptive gives {_listed(theirs['error'])}",
        ),
    ]


def run(context: Context) -> Findings:
    cells = 512 if context.quick else 1024
    runs = [Run(name, method, cells) for name in CASES for method in METHODS]
    runs += [Run(name, "ad-fine", cells // 4) for name in CASES]
    records = context.compute(_solve, [runs])  # one chain, so that all share the compiled code
    found = {one: _result(one, record) for one, record in zip(runs, records, strict=True)}

    by_method = {name: {method: found[Run(name, method, cells)] for method in METHODS} for name in CASES}
    results = pd.DataFrame(
        _row(name, result, methods["ad-fine"], found[Run(name, "ad-fine", cells // 4)])
        for name, methods in by_method.items()
        for result in methods.values()
    )
    ours, theirs = (results[results["method"] == m].set_index("problem") for m in ("adda", "ad-adaptive"))
    gradients = {"adda": ours["error"], "ad-adaptive": theirs["error"], "uniform": ours["uniform_error"]}
    adjoints = {
        "adda": ours["adjoint_error"],
        "ad-adaptive": theirs["adjoint_error"],
        "ad-adaptive, settled": theirs["settled_adjoint_error"],
    }
    captions = {
        "gradient-errors": f"Error of the gradient with {cells // 4 - 1} unknowns, against {cells - 1}.",
        "adjoint-errors": "Relative L2 error of the adjoint as a window begins; settled, as it ends.",
    }
    tables = {
        name: Table(pd.DataFrame(columns).reset_index(), caption, dict.fromkeys(columns, ".1e"))
        for (name, caption), columns in zip(captions.items(), (gradients, adjoints), strict=True)
    }
    drawn = {CASES[name].title: by_method[name] for name in DRAWN}
    adda = {title: methods["adda"] for title, methods in drawn.items()}
    return Findings(
        "Discrete against continuous adjoints in space (Petzold et al., section 4)",
        "On meshes that follow the solution, how close do the adjoint of the discretisation (ad-adaptive) "
        "and ADDA come to the gradient on a fixed fine grid (ad-fine)?",
        results,
        _claims(ours, theirs),
        tables,
        [
            Plot(figures.fields(adda), "fields", "The state and the adjoint, from ADDA."),
            Plot(figures.meshes(adda), "meshes", "ADDA's meshes; AD has only the state's."),
            Plot(figures.adjoints(drawn, (0.4375, 0.5)), "adjoints", "The adjoint, going backward in time."),
        ],
        [
            "The paper gives no examples or difference formulas; the problems and the meshes are ours.",
            "ad-adaptive transposes each change of mesh, so it differentiates the adaptive "
            "calculation. The paper's objection is to interpolating the discrete adjoint instead.",
            "All three methods integrate an adjoint ODE in time, so they differ only in space.",
            "Unknowns are the size of the largest ODE system integrated. Final conditions, the gradient's "
            "quadrature and the choice of meshes also evaluate interpolants on the reference grid.",
            "Adaptive meshes use five-point formulas that imitate the reference grid's three-point ones. The "
            "gain over the uniform grid comes from their order as well as from the placing of the nodes.",
            "With the heater off the state has no trace of it, but the gradient in its power is not zero.",
        ],
        ["A discrete adjoint that is interpolated between meshes, which the paper says cannot be used."],
        {"adda_error": ours["error"].max(), "ad_adaptive_error": theirs["error"].max()},
    )
