"""diffrax on the user's own JAX functions, with the whole derivative under one `jax.jit`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from odesens.experiments.harness.libraries.contestants import Prepared, Request
from odesens.experiments.harness.libraries.flat import Answer

_MAX_STEPS = 16**4
_MAX_DIRECT_STEPS = 16**3  # DirectAdjoint pays for each further power of 16, used or not
_CHECKPOINTS, _CHECKPOINT_ENTRIES = 1024, 2**22  # enough that a usual solve recomputes each step once


def prepare(request: Request, solver: str, mode: str) -> Prepared:
    def compute(p: Array, directions: Array | None, tolerances: Array) -> Answer:
        def twice(q: Array) -> tuple[Array, Any]:
            value, result = _functional(request, solver, mode, q, tolerances)
            return value, (value, result)

        gradient = (jax.jacfwd if mode == "forward" else jax.grad)(twice, has_aux=True)
        if request.quantity == "gradient":
            derivative, (value, result) = gradient(p)
        elif directions is None:
            derivative, (value, result) = jax.jacfwd(gradient, has_aux=True)(p)
        else:

            def product(u: Array) -> Any:
                return jax.jvp(gradient, (p,), (u,), has_aux=True)[1:]

            mapped = product if directions.ndim == 1 else jax.vmap(product, out_axes=(0, None))
            derivative, (value, result) = mapped(directions)
        return Answer(value, derivative, result)

    arguments = jax.device_put((request.problem.point, request.directions))
    compiled = jax.jit(compute).lower(*arguments, np.ones(2)).compile()
    sizes: Any = compiled.memory_analysis()

    def at(rtol: float, atol: float) -> Callable[[], Answer]:
        return partial(compiled, *arguments, jax.device_put(np.array([rtol, atol])))

    def explain(result: Any) -> str:
        messages: Any = diffrax.RESULTS
        return "" if result == messages.successful else str(messages[result])

    return Prepared(
        at, explain, sizes.temp_size_in_bytes + sizes.argument_size_in_bytes + sizes.output_size_in_bytes
    )


def _functional(request: Request, solver: str, mode: str, p: Array, tolerances: Array) -> tuple[Array, Any]:
    problem, nested = request.problem, mode == "reverse" and request.quantity != "gradient"
    sampled, steps = len(problem.times) > 1, _MAX_STEPS
    adjoint: Any = diffrax.ForwardMode()
    if nested and sampled:  # as its example on Hessians prescribes
        adjoint, steps = diffrax.DirectAdjoint(), _MAX_DIRECT_STEPS
    elif mode == "reverse":
        adjoint = diffrax.RecursiveCheckpointAdjoint(
            max(min(_CHECKPOINTS, _CHECKPOINT_ENTRIES // problem.states), 32)
        )
    controller: Any = diffrax.PIDController(
        rtol=tolerances[0], atol=tolerances[1], dtmax=request.longest_step
    )
    if len(problem.breakpoints):
        controller = diffrax.ClipStepSizeController(controller, jump_ts=jnp.asarray(problem.breakpoints))

    def field(t: Any, y: tuple[Array, Any], p: Array) -> tuple[Array, Any]:
        return problem.rhs(t, y[0], p), problem.integrand and problem.integrand(t, y[0], p)

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        getattr(diffrax, solver)(scan_kind="bounded" if nested else None),
        problem.start,
        float(problem.times[-1]),
        None,
        (problem.x0(p), problem.integrand and jnp.zeros(())),
        p,
        saveat=diffrax.SaveAt(ts=jnp.asarray(problem.times)) if sampled else diffrax.SaveAt(t1=True),
        stepsize_controller=controller,
        adjoint=adjoint,
        max_steps=request.max_steps or steps,
        throw=False,
    )
    assert solution.ys is not None
    states, integral = solution.ys
    return problem.pointwise(states, p) + (0.0 if integral is None else integral[-1]), solution.result
