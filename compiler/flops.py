"""Counting the floating-point operations that a program executes, in a copy with a counter in each block.

An addition, subtraction, multiplication, division, square root or special function counts as one for each
lane. Comparisons, signs, roundings and copies count as none. A call to LAPACK, BLAS or the sparse solver
counts as its textbook algorithm does, and four times that on complex numbers.
"""

import ctypes
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from odesens.compiler import machine, optimiser
from odesens.compiler.executable import Executable
from odesens.compiler.lowering import Module
from odesens.compiler.rules.foreign import Cases, Host

_OPERATION = re.compile(
    r"= (?:(?:fadd|fsub|fmul|fdiv) (?:<(\d+) x)?"
    r"|call (?:<(\d+) x \w+>|double|float) @(?:(llvm\.fma)|llvm\.sqrt|libm\.(?!nextafter)|special\.))"
)
_ROUTINE = re.compile(r"call \w+ @((?:lapack|blas|handler)\.\w+)\((.*)\)")
_FIRST, _LAST = "%fuel = alloca i64", "ret i64 %fuel.left"
_FACTORS, _RIGHT_SIDES, _STABLE = 8, 9, 1.0  # of the sparse solver: two arguments, and its factors' verdict


class Counter:
    """Runs a module's copy and counts. The module's own code is not touched, and so not slowed.

    `optimise` takes seconds, and pays for a long run.
    """

    def __init__(self, module: Module, optimise: bool = False) -> None:
        self._total, self._known = ctypes.c_int64(), True
        self._formulas: dict[str, Any] = {}
        counted = self._counted(module)
        texts = (one.text for one in _with_inner(counted))
        codes = [optimiser.optimised(text) if optimise else machine.translate(text, False) for text in texts]
        self._executable = Executable(counted, [(code, True) for code in codes])  # Final, so never restarted.

    def __call__(self, *arguments: Any) -> int | None:
        """The operations of a call; None if it ran Python, or a routine whose work is not known."""
        self._total.value, self._known = 0, True
        self._executable(*arguments)
        return self._total.value if self._known else None

    def _counted(self, module: Module) -> Module:
        head, _, body = module.text.partition(_FIRST)
        lines, pending = [head + _FIRST, "%flops = alloca i64", "store i64 0, ptr %flops"], 0

        def add(amount: object) -> None:
            name = f"%flops.{len(lines)}"
            lines.append(f"{name} = load i64, ptr %flops\n{name}.sum = add i64 {name}, {amount}")
            lines.append(f"store i64 {name}.sum, ptr %flops")

        for line in body.splitlines():
            if operation := _OPERATION.search(line):
                pending += int(operation[1] or operation[2] or 1) * (2 if operation[3] else 1)
            elif routine := _ROUTINE.search(line):
                name, formula = f"%work.{len(lines)}", self._formula(routine[1], routine[2].count(",") + 1)
                lines.append(f"{name} = call i64 inttoptr (i64 {formula} to ptr)({routine[2]})")
                add(name)
            elif pending and line.startswith(("br ", "ret ")):
                add(pending)
                pending = 0
            if line == _LAST:
                total = f"inttoptr (i64 {ctypes.addressof(self._total)} to ptr)"
                lines += [
                    "%flops.all = load i64, ptr %flops",
                    f"atomicrmw add ptr {total}, i64 %flops.all monotonic",
                ]
            lines.append(line)
        return module._replace(text="\n".join(lines), hosts=list(map(self._host, module.hosts)))

    def _host(self, host: Host) -> Host:
        if isinstance(host.action, Cases):
            return host._replace(action=host.action._replace(program=self._counted(host.action.program)))

        def uncounted(*arguments: Any) -> Any:
            self._known &= not any(dtype.kind in "fc" for _, dtype in host.outputs)
            return host.action(*arguments)

        return host._replace(action=uncounted)

    def _formula(self, symbol: str, arguments: int) -> int:
        """The address of a function that takes a routine's arguments, and returns its work."""
        rule = next((rule for name, rule in _RULES.items() if re.fullmatch(name, symbol)), None)
        is_complex = bool(re.search(r"\.[cz]|_complex", symbol))

        def work(*pointers: int) -> int:
            found = None if rule is None else rule(pointers)
            self._known &= found is not None
            return (found or 0) * (4 if is_complex else 1)

        kind = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * arguments)
        return ctypes.cast(self._formulas.setdefault(symbol, kind(work)), ctypes.c_void_p).value or 0


def _with_inner(module: Module) -> Iterator[Module]:
    yield module
    for host in module.hosts:
        if isinstance(host.action, Cases):
            yield from _with_inner(host.action.program)


def _integer(address: int) -> int:
    return ctypes.c_int32.from_address(address).value


def _lu(pointers: Sequence[int]) -> int:
    rows, columns = map(_integer, pointers[:2])
    return sum((rows - k) * (1 + 2 * (columns - k)) for k in range(1, min(rows, columns) + 1))


def _cholesky(pointers: Sequence[int]) -> int:
    return sum(k * k for k in range(_integer(pointers[1]) + 1))


def _triangular_solve(pointers: Sequence[int]) -> int:
    n, has_ones = _integer(pointers[4]), ctypes.string_at(pointers[3], 1) == b"U"
    return _integer(pointers[5]) * n * (n - has_ones)


def _argument(table: int, index: int) -> tuple[int, int]:
    """The address and the length of a handler's argument."""
    address, length = (ctypes.c_int64 * 2).from_address(table + 8 + 16 * index)
    return address, length


def _below_pivots(table: int) -> np.ndarray:
    """The entries in each column of the sparse L, from the first pivot and the first member of each front."""
    first, start = (
        np.frombuffer(ctypes.string_at(address, 4 * length), np.int32).astype(np.int64)
        for address, length in (_argument(table, 0), _argument(table, 1))
    )
    return np.asarray(np.repeat(np.diff(start) + first[:-1] - 1, np.diff(first)) - np.arange(first[-1]))


def _sparse_factors(pointers: Sequence[int]) -> int:
    below = _below_pivots(pointers[0])
    return int(np.sum(1 + below + 2 * below**2))


def _sparse_solve(pointers: Sequence[int]) -> int | None:
    """Factors that proved unstable are made again with pivoting, whose fill is not known."""
    if ctypes.c_double.from_address(_argument(pointers[0], _FACTORS)[0]).value > _STABLE:
        return None
    return _argument(pointers[0], _RIGHT_SIDES)[1] * int(np.sum(1 + 4 * _below_pivots(pointers[0])))


_RULES: dict[str, Callable[[Sequence[int]], int | None]] = {
    r"lapack\..getrf": _lu,
    r"lapack\..potrf": _cholesky,
    r"blas\..trsm": _triangular_solve,
    r"handler\.odesens_factor_\w+": _sparse_factors,
    r"handler\.odesens_solve_\w+": _sparse_solve,
}
