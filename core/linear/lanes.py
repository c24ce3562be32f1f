"""A Numba type of four floats in one vector register, so that scalar code can solve four systems at once."""

import operator
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core.datamodel import models

from odesens.core.linear.native import LANES

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class Lanes(types.Type):
    """Lanes add to and subtract from each other, and multiply with a float."""


_LANES = Lanes("odesens_lanes")


@extending.register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)  # type: ignore[no-untyped-call]


def _as_lanes(_context: Any, address: Any) -> Any:
    """The integer `address`, a multiple of their size, as a pointer to lanes."""
    return types.CPointer(_LANES)(address), lambda _c, builder, _s, a: builder.inttoptr(
        a[0], _VECTOR.as_pointer()
    )


as_lanes: Any = extending.intrinsic(_as_lanes)


def _spread(builder: Any, x: Any) -> Any:
    if x.type == _VECTOR:
        return x
    vector = _VECTOR(ir.Undefined)
    for lane in range(LANES):
        vector = builder.insert_element(vector, x, ir.IntType(32)(lane))
    return vector


def _define(operation: Any, instruction: str, *operands: Any) -> None:
    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*(_spread(builder, x) for x in arguments), flags=["contract"])

    extending.type_callable(operation)(lambda _context: lambda a, b: _LANES if (a, b) == operands else None)
    extending.lower_builtin(operation, *operands)(emit)


_define(operator.add, "fadd", _LANES, _LANES)
_define(operator.sub, "fsub", _LANES, _LANES)
_define(operator.isub, "fsub", _LANES, _LANES)
_define(operator.mul, "fmul", _LANES, types.float64)
_define(operator.mul, "fmul", types.float64, _LANES)
