"""What may be concluded from a comparison's table. No run is called faster than one within its noise."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from odesens.experiments.harness.figures import SERIES, short
from odesens.experiments.harness.reference import Reference

_TARGETS = (1e-3, 1e-6, 1e-9)
_UNKNOWN_SPREAD = 2.0  # allowed either side of a time that was stored without an interval


def best_first(table: pd.DataFrame) -> pd.DataFrame:
    """Finished runs, by error; without a reference, by tolerance. Errors equal to three digits tie."""
    finished = table[table["status"] == "ok"]
    return finished.sort_values(
        ["error", "rtol"], kind="stable", key=lambda column: column.map("{:.2e}".format).astype(float)
    )


def noise_floor(about: Mapping[str, Any]) -> float:
    """The share by which two timings of one run differed; 0 if none was timed twice."""
    return float(about["noise"]["floor"]) if about.get("noise") else 0.0


def quickest(table: pd.DataFrame, target: float, floor: float) -> pd.DataFrame:
    """Each series' quickest run within `target`, quickest first; `level` with the first, or slower."""
    runs = table[table["error"] <= target].sort_values("seconds", kind="stable").drop_duplicates(SERIES)
    low = runs["seconds_low"].fillna(runs["seconds"] / _UNKNOWN_SPREAD)
    high = runs["seconds_high"].fillna(runs["seconds"] * _UNKNOWN_SPREAD)
    level = (low <= high.head(1).max()) | (runs["seconds"] <= (1 + floor) * runs["seconds"].min())
    return runs.assign(seconds_low=low, seconds_high=high, level=level)


def verdicts(table: pd.DataFrame, reference: Reference, about: Mapping[str, Any]) -> list[str]:
    """Whether the adjoints agree, what was fastest, what was most accurate, and how noisy the clock was."""
    lines = _agreement(table)
    for target in (target for target in _TARGETS if target >= (reference.uncertainty or 0.0)):
        runs = quickest(table, target, noise_floor(about))
        leaders = [f"{_who(row)}, in {1e3 * row.seconds:.3g} ms" for _, row in runs[runs["level"]].iterrows()]
        if len(leaders) == 1:
            lines.append(f"Fastest to an error of {short(target)}: {leaders[0]}.")
        elif leaders:
            lines.append(
                f"No winner to an error of {short(target)}; within the noise are {'; '.join(leaders)}."
            )
    for _, row in best_first(table).dropna(subset="error").drop_duplicates("family").sort_index().iterrows():
        lines.append(f"Best of the {row['family']} family: {_who(row)}, with an error of {row['error']:.1e}.")
    return lines + _noise(table, about)


def _who(row: pd.Series) -> str:
    details = [row["integrator"], f"rtol {short(row['rtol'])}"]
    details += [f"step {short(row['step'])}"] if pd.notna(row["step"]) else []
    details += ["state-only control"] if row["control"] == "state" else []
    return f"{row['method']} ({', '.join(details)})"


def _agreement(table: pd.DataFrame) -> list[str]:
    """The errors of two runs bound their distance from each other."""
    best = best_first(table).dropna(subset="error").drop_duplicates("method").set_index("method")["error"]
    continuous = "adjoint" if table["quantity"].iloc[0] == "gradient" else "dsoa"
    if "discrete-adjoint" not in best or continuous not in best:
        return []
    bound = best["discrete-adjoint"] + best[continuous]
    verb = "agree to within" if bound < 1e-3 else "may differ by up to"
    return [f"The discrete and the continuous adjoint (discrete-adjoint, {continuous}) {verb} {bound:.1e}."]


def _noise(table: pd.DataFrame, about: Mapping[str, Any]) -> list[str]:
    if not (noise := about.get("noise")):
        return ["No noise floor was measured."] if (table["status"] == "ok").any() else []
    times = ["{:.3g} ms ({:.3g} to {:.3g})".format(*(1e3 * s for s in time)) for time in noise["times"]]
    twice = f"{_who(table.iloc[noise['row']])}, timed twice, took {' and '.join(times)}"
    return [f"Noise floor {noise['floor']:.1%}: {twice}."]
