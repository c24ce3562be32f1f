"""From the records of a sweep to the rows of its table."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from odesens.core.accuracy import scales
from odesens.core.parameters import labels
from odesens.experiments.harness.comparison import COLUMNS
from odesens.experiments.harness.plan import Run, Series
from odesens.experiments.harness.reference import Reference
from odesens.experiments.harness.runner import Question, Record

_ENTRIES_SHOWN = 6


def tabulate(
    question: Question,
    name: str,
    plan: list[Series],
    records: Mapping[tuple[int, Run], Record],
    reference: Reference,
) -> pd.DataFrame:
    """A row for each record, with its error."""
    rows = []
    extra = {name: "str" for series in plan for name in series.names if name not in COLUMNS}
    for (index, run), record in records.items():
        atol = question.keywords(run.rtol)["atol"]
        row = {"problem": name, "quantity": question.quantity, "resumed": False, **plan[index].names}
        row |= {"rtol": run.rtol, "atol": atol if isinstance(atol, numbers.Real) else None, "step": run.step}
        row |= record | record.get("counters", {})
        if "found" in record and reference.values is not None:
            row["error"] = question.error(record["found"], reference.values)
        if "found" in record and record["simulation_seconds"]:
            row["cost_ratio"] = record["seconds"] / record["simulation_seconds"]
        extra |= dict.fromkeys(record.get("counters", ()), "Int64")
        rows.append(row)
    table = pd.DataFrame(rows, columns=[*COLUMNS, *extra])
    return table.fillna({"message": "", "worker": ""}).astype(COLUMNS | extra)


def leading_entries(question: Question, reference: Reference, records: Iterable[Record]) -> dict[str, Any]:
    """The few entries that weigh most in the error, by name, with what each row found for them."""
    found = [np.asarray(record["found"]) if "found" in record else None for record in records]
    guide = next((values for values in [reference.values, *found] if values is not None), None)
    if guide is None:
        return {"names": [], "reference": None, "runs": found}
    weight, names = np.asarray(scales(question.point)), labels(question.p)
    size = np.abs(guide) * weight
    if question.quantity == "hessian":
        size = np.triu(size * weight[:, None] + np.finfo(float).tiny)
    largest = np.argsort(-size, axis=None, kind="stable")[:_ENTRIES_SHOWN]
    chosen = np.sort(largest[size.flat[largest] > 0] if question.quantity == "hessian" else largest)

    def describe(position: int) -> str:
        row, column = divmod(position, weight.size)
        if question.quantity == "hessian":
            return f"{names[row]}, {names[column]}"
        return f"{names[column]} (direction {row})" if guide.ndim == 2 else str(names[column])

    picked = [
        None if values is None else values.flat[chosen].tolist() for values in [reference.values, *found]
    ]
    return {"names": [describe(position) for position in chosen], "reference": picked[0], "runs": picked[1:]}
