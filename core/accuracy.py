"""The one measure of error that estimates, comparisons and tests share."""

from typing import Any

from odesens.core.arrays import namespace


def scales(p: Any) -> Any:
    """The size of each parameter: |p_i|, or 1 where p_i is 0 or, as a missing datum is, NaN."""
    xp = namespace(p)
    p = xp.asarray(p, dtype=float)
    return xp.where((p == 0) | ~xp.isfinite(p), 1.0, xp.abs(p))


def relative_error(quantity: str, found: Any, reference: Any, p: Any) -> Any:
    """The max-norm of the difference over that of the reference, with each parameter scaled by its size.

    Unscaled, the smallest parameter would hide the others. Where the reference is zero, the error is
    absolute. All arrays are flat in the parameters.
    """
    xp = namespace(found, reference, p)
    found, reference, size = xp.asarray(found), xp.asarray(reference), scales(p)
    if quantity == "value":
        weight = xp.ones(())
    elif quantity == "hessian":
        weight = xp.outer(size, size)
    else:
        weight = size
    weight = xp.broadcast_to(weight, reference.shape)
    norm = xp.max(xp.abs(reference * weight))
    return xp.max(xp.abs((found - reference) * weight)) / xp.where(norm == 0, 1.0, norm)
