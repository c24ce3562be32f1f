"""The one entry point: three gradients of one PDE problem."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from odesens.core.errors import InputError, SolveError
from odesens.core.parameters import describe, flatten
from odesens.methods.adda.checks import check_functions, initial_state
from odesens.methods.adda.mesh import Mesh
from odesens.methods.adda.pde import PDE
from odesens.methods.adda.results import Result, Slab
from odesens.methods.adda.state import state_windows
from odesens.methods.adda.sweeps import Buffered, Discrete, Sweep
from odesens.methods.adda.windows import Task

SWEEPS: dict[str, type[Sweep]] = {"ad-fine": Discrete, "ad-adaptive": Discrete, "adda": Buffered}

FEWEST_UNKNOWNS = 31


def gradient(
    pde: PDE,
    p: Any,
    *,
    method: str = "adda",
    cells: int = 1024,
    unknowns: int | None = None,
    integrator: Any = "bdf",
    rtol: float = 1e-8,
) -> Result:
    """The functional of `pde` and its gradient in `p`, an array or a PyTree.

    Args:
        method: "ad-fine", the discrete adjoint on the reference grid; "ad-adaptive", the discrete adjoint on
            the state's adaptive meshes; or "adda", which gives the adjoint adaptive meshes of its own.
        cells: the cells of the uniform reference grid, whose gradient the adaptive methods approximate.
        unknowns: the nodes of each adaptive mesh; by default a quarter of the reference grid's cells - 1.
        integrator: a name or an object, as elsewhere. The equations are stiff.
        rtol: the integrator's relative tolerance. The absolute one follows the size of each field.
    """
    if not isinstance(pde, PDE):
        raise InputError(f"Expected a PDE, not {type(pde).__name__}.")
    if not isinstance(method, str) or method not in SWEEPS:
        raise InputError(f"Unknown method {method!r}; choose from {', '.join(SWEEPS)}.")
    if not isinstance(cells, Integral) or cells <= FEWEST_UNKNOWNS:
        raise InputError(f"cells must be an integer above {FEWEST_UNKNOWNS}, not {cells!r}.")
    if unknowns is None:
        unknowns = max(FEWEST_UNKNOWNS, (cells - 1) // 4)
    if not isinstance(unknowns, Integral) or not FEWEST_UNKNOWNS <= unknowns < cells:
        raise InputError(f"unknowns must be an integer from {FEWEST_UNKNOWNS} to {cells - 1}: {unknowns!r}.")
    if not isinstance(rtol, Real) or not 0 < rtol <= 1e-3:
        raise InputError(f"rtol must be above 0 and at most 1e-3, not {rtol!r}.")
    flat, unflatten = flatten(p)
    if flat.size == 0 or not np.isfinite(flat).all():
        raise InputError("p must hold at least one floating-point number, and only finite ones.")
    if method == "ad-fine":
        unknowns = cells - 1
    task = Task(pde, unflatten(flat), Mesh.reference(pde.x_span, int(cells)), int(unknowns), integrator, rtol)
    check_functions(pde, task.p)

    windows = state_windows(task, initial_state(task))
    sweep = SWEEPS[method](task, windows)
    sweep.run()
    if not (np.isfinite(sweep.value) and np.isfinite(sweep.gradient).all()):
        raise SolveError("The functional or its gradient is not finite on the solution that was found.")
    state = tuple(Slab(window.times, window.mesh.x, window.values) for window in windows)
    layout = describe(p)[0]
    return Result(sweep.value, layout.like(layout.split(sweep.gradient)), method, state, tuple(sweep.slabs))
