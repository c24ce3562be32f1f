"""The rows of results.csv."""

import csv
from collections.abc import Iterable
from dataclasses import asdict, astuple, dataclass, fields
from pathlib import Path


@dataclass
class Cell:
    """One measurement. `variant` tells apart those of one contestant, problem and quantity.

    `status` is "ok", "capped" (a call takes at least `bound` seconds), "inaccurate" (no tolerance reaches the
    error), "failed" or "unsupported". `seconds` is the median of the rounds, with its 95% interval.
    """

    suite: str
    problem: str
    quantity: str
    contestant: str
    variant: str = ""
    status: str = "failed"
    seconds: float | None = None
    seconds_low: float | None = None
    seconds_high: float | None = None
    bound: float | None = None
    error: float | None = None
    rtol: float | None = None
    atol: float | None = None
    first_call_seconds: float | None = None
    peak_mib: float | None = None
    added_mib: float | None = None
    call_mib: float | None = None
    setup: str = ""
    note: str = ""


def select(cells: Iterable[Cell], **wanted: str) -> list[Cell]:
    return [cell for cell in cells if all(getattr(cell, key) == value for key, value in wanted.items())]


def fastest(cells: Iterable[Cell], **wanted: str) -> Cell | None:
    return min(select(cells, status="ok", **wanted), key=lambda cell: cell.seconds, default=None)


def merged(old: list[Cell], new: list[Cell]) -> list[Cell]:
    """The old cells that were not measured again, and the new."""
    renewed = {astuple(cell)[:5] for cell in new}
    return [cell for cell in old if astuple(cell)[:5] not in renewed] + new


def write(cells: Iterable[Cell], path: Path) -> None:
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, [field.name for field in fields(Cell)], lineterminator="\n")
        writer.writeheader()
        for cell in cells:
            writer.writerow(
                {key: f"{v:.4g}" if isinstance(v, float) else v for key, v in asdict(cell).items()}
            )


def read(path: Path) -> list[Cell]:
    numbers = {field.name for field in fields(Cell) if field.default is None}
    with path.open(newline="") as file:
        return [
            Cell(
                **{
                    key: (float(text) if text else None) if key in numbers else text
                    for key, text in row.items()
                }
            )
            for row in csv.DictReader(file)
        ]
