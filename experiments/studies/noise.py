"""Verdicts on times. A claim that could go either way within the times' intervals is undecided."""

import numpy as np
import pandas as pd

READING = (
    "Times that are compared are taken in shuffled rounds in one process, and are medians. A claim about "
    "them is undecided if it could go either way within their 95% intervals or the noise floor."
)


def bounds(rows: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """The interval of each row's time, made at least as wide as its `noise` floor."""
    half = np.sqrt(1 + rows["noise"].astype(float).fillna(0.0))
    return (
        np.minimum(rows["seconds_low"], rows["seconds"] / half),
        np.maximum(rows["seconds_high"], rows["seconds"] * half),
    )


def decide(surely: object, possibly: object) -> bool | None:
    """The verdict, from whether a claim holds at the worst ends of the intervals, and at the best."""
    return True if surely else None if possibly else False


def floor(rows: pd.DataFrame) -> str | None:
    """The noise floor of a study's results in words, if they have one."""
    if "noise" not in rows or (found := rows["noise"].dropna().drop_duplicates()).empty:
        return None
    if len(found) == 1:
        return f"one run, timed twice, differed by {found.iloc[0]:.1%}"
    return (
        f"in each of {len(found)} sets of rounds one run was timed twice; the two times differed by "
        f"{found.median():.1%} in the median and {found.max():.1%} at most"
    )
