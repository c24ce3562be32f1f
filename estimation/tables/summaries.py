"""Finds rows that are no measurements, but the totals or means of the rows above them."""

import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from odesens.core.errors import InputError
from odesens.estimation.tables.files import Row

_WORDS = (
    r"(?:grand |sub-?)?tota(?:ls?|le|al|ux)|sum(?:s|me|ma|mary)?|somme|gesamt|overall|means?|averages?|avg"
    r"|mittelwert|moyenne|median?|std?\.? ?(?:dev|err)?|s\.?d|s\.?e\.?m|standard (?:deviation|error)|variance"
    r"|min(?:imum)?|max(?:imum)?|count|\u03a3"
)
_SUMMARY = re.compile(rf"\W*(?:{_WORDS})(?:[\s:.(].*)?|.*\s\(?(?:{_WORDS})\W*", re.IGNORECASE)


def check_summaries(columns: Mapping[Any, Sequence[Any]], rows: Sequence[Row], text: Collection[Any]) -> None:
    """Refuse a last row whose label and numbers both show a summary, and warn of a likely one elsewhere.

    A label such as "total" may also name what was measured, so within the table it is not enough.
    """
    numeric = [name for name, cells in columns.items() if isinstance(cells[0], float)]
    numbers = np.array([columns[name] for name in numeric], float).reshape(-1, len(rows)).T
    for name in (name for name in columns if name not in numeric and name not in text):
        labels = [label or "" for label in columns[name]]
        words = {label for label in set(labels) if _SUMMARY.fullmatch(label[:100])}
        marked = np.array([label in words for label in labels])
        if len(rows) > 3 and labels[-1] not in labels[:-1] and len(numeric) > 1:
            marked[-1] |= np.allclose(numbers[:-1].sum(axis=0), numbers[-1], rtol=1e-9, atol=0)
        plain = np.flatnonzero(~marked)
        start = 0  # of the group of measurements above a row
        for index in np.flatnonzero(marked)[:200] if len(plain) > 1 else ():
            above = plain[plain < index]
            agrees = any(
                _summarises(numbers[index], numbers[part]) for part in (above, above[above >= start])
            )
            last = index > plain[-1] and labels.count(labels[index]) == 1
            start = index
            if not (agrees or last):
                continue
            message = (
                f"row {rows[index].number} ({labels[index][:60]!r}) looks like a summary of the rows above, "
                f"not a measurement. Leave it out with skip=[{rows[index].number}], or pass text=[{name!r}] "
                "if it is one"
            )
            if agrees and last and labels[index] in words:
                raise InputError(message)
            warnings.warn(f"{message}.", stacklevel=3)
            return


def _summarises(row: np.ndarray, above: np.ndarray) -> bool:
    """Whether all the numbers of a row are the sums, or all the means, of their columns, up to rounding."""
    filled = np.isfinite(row) & np.isfinite(above).any(axis=0)
    if len(above) < 2 or not row[filled].any():
        return False
    found = (summary(above[:, filled], axis=0) for summary in (np.nansum, np.nanmean))
    return any(np.allclose(row[filled], values, rtol=0.02, atol=0) for values in found)
