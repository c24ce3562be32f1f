"""Error against time for the methods, over the catalogue. Neither paper compares at equal accuracy."""

import numpy as np
import pandas as pd

from odesens.experiments.catalogue import CATALOGUE
from odesens.experiments.report.page import Plot
from odesens.experiments.report.tables import Table
from odesens.experiments.studies import choice, sweeps
from odesens.experiments.studies.study import Claim, Context, Findings
from odesens.experiments.studies.sweeps import TARGET, Sweep

ADJOINTS = ("discrete-adjoint", "dsoa")
EVERY = (
    *ADJOINTS,
    "discrete-forward",
    "discrete-hybrid",
    "unrolled",
    "dd",
    "adjoint",
    "hybrid",
    "fd",
    "fd-adjoint",
)
EVERYWHERE = (*ADJOINTS, "dd", "fd-adjoint")
MAIN = ("lorenz", "two_tanks", "vdp_linear_10", "robertson", "pollution", "robertson_dae_point")
HIDDEN = ("hidden_forcing", "hidden_oscillator", "hidden_second_order", "hidden_predator_prey")
OTHERS = (
    *("decay", "neural_ode", "sn1999dq", "bouncing_ball", "vdp_linear_100", "vdp_chebyshev_10", "vdp_stiff"),
    *(
        "robertson_ode_integral",
        "heat2d_M10_e1",
        "canned_food_5x5",
        "brusselator_8",
        "robertson_dae_integral",
    ),
    *("robertson_implicit", "index2_linear", "index2_pendulum", "index2_pendulum_multiplier"),
    *("steady_square_root", "steady_bratu"),
)
QUICK = ("lorenz", "robertson", "robertson_dae_point")
# Each method costs a compilation on each problem, so the quick run has few beside the two adjoints.
_ALSO = {"lorenz": ("fd-adjoint",), "robertson": ("unrolled",)}
_ALIASES = ("lorenz63", "robertson_ode_point", "vdp_chebyshev_1")
_PANELS = 20


def plan(context: Context) -> list[Sweep]:
    """The sweeps of this study, with what the auto and stiff studies need of them."""

    def methods(name: str) -> tuple[str, ...]:
        if context.quick:
            return (*ADJOINTS, *_ALSO.get(name, ()))
        if name in MAIN or context.effort == "exhaustive":
            return EVERY
        return (*EVERYWHERE, *["unrolled"] * (CATALOGUE[name].stiff and CATALOGUE[name].kind == "ode"))

    names: tuple[str, ...] = QUICK if context.quick else (*MAIN, *HIDDEN, *OTHERS)
    if context.effort == "exhaustive":
        names = tuple(dict.fromkeys([*names, *(name for name in CATALOGUE if name not in _ALIASES)]))
    return [Sweep(name, (*methods(name), "auto"), sweeps.integrator_for(name)) for name in names]


def _reliable(times: pd.DataFrame) -> Claim:
    tried = times[list(ADJOINTS)].stack().dropna()
    missed = [f"{method} on {problem}" for problem, method in tried[np.isinf(tried)].index]
    evidence = (
        f"{len(tried) - len(missed)} of {len(tried)} pairings" + "; not " * bool(missed) + ", ".join(missed)
    )
    return Claim(
        f"Both second-order adjoints reach an error of {TARGET:g} wherever they apply.", not missed, evidence
    )


def _cheaper(statement: str, flops: pd.DataFrame, times: pd.DataFrame, first: str, second: str) -> Claim:
    # At rest, the adjoints are one method.
    pairs = flops.loc[[CATALOGUE[name].kind != "steady" for name in flops.index], [first, second]].dropna()
    pairs = pairs[np.isfinite(pairs).any(axis="columns")]
    wins, ratio = int((pairs[first] <= pairs[second]).sum()), (pairs[first] / pairs[second]).median()
    time = (times[first] / times[second])[pairs.index].median()
    evidence = f"on {wins} of {len(pairs)} problems; in the median {ratio:.2f} of the operations and "
    evidence += f"{time:.2f} of the time"
    evidence += f"; {second} never gets there on {never}" if (never := np.isinf(pairs[second]).sum()) else ""
    return Claim(statement, None if pairs.empty else 2 * wins >= len(pairs), evidence)


def _state_control(rows: pd.DataFrame) -> Claim:
    tightest = rows[(rows["rtol"] == 1e-8) & (rows["method"] == "discrete-adjoint")]
    worst = tightest.groupby("control")["error"].max().reindex(["state", "derivative"])
    return Claim(
        "At rtol 1e-8, state-only control can leave an error over 1e-3, and the default does not.",
        None if worst.isna().any() else bool(worst["state"] > 1e-3 > worst["derivative"]),
        f"worst error of discrete-adjoint: {worst['state']:.0e} against {worst['derivative']:.0e}",
    )


def run(context: Context) -> Findings:
    planned = plan(context)
    if not context.quick:
        planned += [Sweep(name, ADJOINTS, "dopri5", control="state") for name in HIDDEN[:2]]
    cases, lacking = sweeps.available(context, [sweep.problem for sweep in planned])
    results = sweeps.run_sweeps(context, planned, cases)
    usual = results[results["control"] == "derivative"]
    times, flops = sweeps.costs_to_target(usual), sweeps.costs_to_target(usual, "flops")
    main = results["problem"].isin(QUICK if context.quick else MAIN)
    hidden = results["problem"].isin(HIDDEN)
    caption = (
        "Time against error of one Hessian-vector product, a point for each tolerance; lower left is better."
    )
    figures = [Plot(sweeps.diagrams(results[main]), "work-precision", caption)]
    mostly, fewer = "At equal error, on most problems,", "takes no more operations than"
    claims = [
        _reliable(times),
        _cheaper(f"{mostly} dSOA {fewer} differences.", flops, times, "dsoa", "fd-adjoint"),
        _cheaper(f"{mostly} the discrete adjoint {fewer} dSOA.", flops, times, *ADJOINTS),
    ]
    if hidden.any():
        caption = "Problems whose state is constant while its derivatives are not."
        figures.append(Plot(sweeps.diagrams(results[hidden], 2), "hidden", caption))
        claims.append(_state_control(results[hidden]))
    others = list(results.loc[~main & ~hidden, "problem"].unique())
    for page, start in enumerate(range(0, len(others), _PANELS), 1):
        rows = results[results["problem"].isin(others[start : start + _PANELS])]
        figures.append(Plot(sweeps.diagrams(rows, 4, 1.55), f"catalogue-{page}", "More of the catalogue."))

    unfinished = results[results["status"] != "ok"].groupby(["problem", "method", "status"], sort=False)
    reasons = unfinished.agg(runs=("status", "size"), reason=("message", "first")).reset_index()
    caption = (
        f"Milliseconds to an error of {TARGET:g}. A dash: never reached. Blank: not run, or not supported."
    )
    shared = usual[usual["method"].isin(ADJOINTS if context.quick else EVERYWHERE)]
    tables = {
        "choice": choice.by_kind(shared, cases),
        "time-to-target": Table(sweeps.shown(times), caption),
        "operations-to-target": Table(sweeps.shown(flops, 1e-6), "The same in millions of operations."),
        "ratios": choice.ratios(shared),
    }
    if len(reasons):
        tables["unfinished"] = Table(
            reasons.assign(reason=reasons["reason"].str[:140]), "Runs that did not finish."
        )
    omitted = {
        "quick": ["Most problems, most methods and state-only error control."],
        "full": [
            "Further sizes and data sets of the same models, and six of the methods outside the first "
            "figure. --exhaustive runs them too."
        ],
    }
    return Findings(
        "Work against precision",
        "Which method gives a Hessian-vector product soonest, at equal achieved error?",
        results,
        claims,
        tables,
        figures,
        [*sweeps.READINGS, "Stiff problems and DAEs use BDF, and the others dopri5."],
        [*omitted.get(context.effort, []), *lacking],
        {"discrete_adjoint_over_dsoa": (flops["discrete-adjoint"] / flops["dsoa"]).median()},
    )
