"""A new method, outside the package: Richardson's fourth-order difference, set beside the built-in ones."""

import jax
import jax.numpy as jnp
import numpy as np

import odesens as ods


class Richardson(ods.Method):
    name = "richardson"
    family = "difference"
    quantities = ("gradient",)

    step: float = 0.01

    def compute(self, task):
        offsets, weights = jnp.array([2.0, 1.0, -1.0, -2.0]), jnp.array([-1.0, 8.0, -8.0, 1.0]) / 12
        moves = offsets[:, None, None] * jnp.diag(self.step * task.scales)[None]
        points = task.p[None] + jnp.concatenate([0 * task.p[None], moves.reshape(-1, len(task.p))])
        found = task.evaluate(points)
        gradient = weights @ found.value[1:].reshape(4, -1) / (self.step * task.scales)
        return found._replace(value=found.value[0], gradient=gradient)


problem = ods.Problem(
    lambda t, x, p: -p[0] * x**2, lambda p: p[1:], (0.0, 1.0), ods.Terminal(lambda t, x, p: x[0])
)
p = np.array([1.0, 2.0])

if __name__ == "__main__":
    ods.register_method(Richardson())
    gradient = jax.grad(ods.functional(problem, method="richardson"))(p)
    comparison = ods.compare(
        problem, p, quantity="gradient", methods=["richardson", "fd", "adjoint"], integrators=["dopri5"]
    )
    print(gradient, comparison, sep="\n")
