"""The objective and its derivatives as NumPy functions of the search coordinates z."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from odesens.core.errors import SolveError
from odesens.core.likelihood import Noisy
from odesens.core.objectives import Sum
from odesens.core.parameters import describe, flatten, flatten_hessian
from odesens.core.problem import Joint, Problem
from odesens.estimation.residuals import Expansion, Residuals
from odesens.estimation.space import Array, Space, flat_array
from odesens.methods.calls import entry
from odesens.methods.registry import resolve_method


@dataclass(frozen=True)
class Model:
    """What is fitted, and how it is solved. `options` go to every solve."""

    problem: Problem
    p0: Any
    space: Space
    method: Any
    options: Mapping[str, Any]

    @property
    def residuals(self) -> Residuals:
        """The problem keeps them, so that a model with other settings need not trace them again."""
        key = Residuals, describe(self.p0)[0]
        if key not in self.problem._traces:
            self.problem._traces[key] = Residuals(self.problem, self.p0)
        return self.problem._traces[key]  # type: ignore[no-any-return]

    @property
    def kinked(self) -> bool:
        """Whether there is Laplace noise."""
        return any(noise.family == "laplace" for noise in self.residuals.noises)

    def rounded(self, rounding: float) -> "Model":
        """With the kinks of Laplace noise rounded off over this share of sigma."""
        return replace(self, problem=_rounded(self.problem, rounding))

    @property
    def rtol(self) -> float:
        return float(np.clip(np.max(self.options["rtol"]), 1e-13, 1e-4))

    @property
    def family(self) -> str:
        return "auto" if self.method == "auto" else str(resolve_method(self.method).family)

    @property
    def forward_options(self) -> dict[str, Any]:
        """With the method of the same family that gives dx/dp, which no adjoint does."""
        method = {"continuous": "dd", "discrete": "discrete-forward"}.get(self.family, "auto")
        return {**self.options, "method": method}

    def offers(self, quantity: str) -> bool:
        return self.method == "auto" or quantity in resolve_method(self.method).quantities


def _rounded(problem: Problem, rounding: float) -> Problem:
    if isinstance(problem, Joint):
        return Joint.of(
            [_rounded(own, rounding) for own in problem.experiments], problem.names, problem.wiring
        )
    terms = tuple(
        replace(term, rounding=rounding) if isinstance(term, Noisy) else term for term in problem.terms
    )
    return replace(problem, objective=Sum(terms) if terms else None)


class Surface:
    """Evaluates a model, counting the calls. Anything that is not finite raises SolveError.

    An optimiser that `needs` the residuals' Jacobian or Fisher's matrix gets its gradient from that solve.
    """

    def __init__(self, model: Model, *, needs: str = "gradient") -> None:
        self.model, self.space, self.needs = model, model.space, needs
        self.calls: Counter[str] = Counter()
        self.unflatten = flatten(model.p0)[1]
        self.squares = model.residuals

    def at(self, z: Array) -> "Point":
        return Point(self, z)

    def evaluate(self, quantity: str, p: Array, *arguments: Any) -> Any:
        model = self.model
        self.calls[quantity] += 1
        method = {} if quantity == "value" else {"method": model.method if model.offers(quantity) else "auto"}
        function: Callable[..., Any] = getattr(entry, quantity)
        return function(model.problem, self.unflatten(p), *arguments, **method, **model.options)


def _finite(array: Any, what: str) -> Array:
    numbers = np.asarray(array, dtype=float)
    if not np.isfinite(numbers).all():
        raise SolveError(f"the {what} is not finite")
    return numbers


class Point:
    """One point of a surface. Each quantity is computed when it is first asked for, and then kept."""

    def __init__(self, surface: Surface, z: Array) -> None:
        self._surface, self._log = surface, surface.space.log
        self.z, self.p = z, surface.space.to_p(z)
        self.slope = surface.space.slope(self.p)

    @cached_property
    def value(self) -> float:
        _finite(self.p, "trial point")
        if self._surface.squares.whole:  # Then every optimiser shares one compiled solve.
            return float(_finite(self.residuals @ self.residuals, "objective"))
        return float(_finite(self._surface.evaluate("value", self.p).value, "objective"))

    @cached_property
    def residuals(self) -> Array:
        self._surface.calls["value"] += 1
        return _finite(self._surface.squares(self.p, self._surface.model.options), "objective")

    @cached_property
    def _linearised(self) -> tuple[Array, Array]:
        self._surface.calls["jacobian"] += 1
        residuals, jacobian = self._surface.squares.linearise(self.p, self._surface.model.forward_options)
        return residuals, _finite(jacobian * self.slope, "Jacobian of the residuals")

    @property
    def jacobian(self) -> Array:
        return self._linearised[1]

    @cached_property
    def _expansion(self) -> Expansion:
        self._surface.calls["jacobian"] += 1
        return self._surface.squares.expand(self.p, self._surface.model.forward_options)

    @cached_property
    def information(self) -> Array:
        """Fisher's matrix in z."""
        return _finite(self._expansion.information * np.outer(self.slope, self.slope), "Fisher matrix")

    @cached_property
    def gradient(self) -> Array:
        if self._surface.needs == "information":
            return _finite(self._expansion.gradient * self.slope, "gradient")
        if self._surface.needs == "jacobian":
            return _finite(2 * self._linearised[0] @ self.jacobian, "gradient")
        found, model = vars(self).get("_second_order"), self._surface.model
        # The step that suits second differences is too long for first ones.
        if found is None or (model.family == "difference" and model.offers("gradient")):
            found = self._surface.evaluate("gradient", self.p)
        return _finite(flat_array(found.gradient) * self.slope, "gradient")

    @cached_property
    def _second_order(self) -> Any:
        """The Hessian's result. Near a singularity the gradient may exist although this does not."""
        try:
            found = self._surface.evaluate("hessian", self.p)
            _finite(flatten_hessian(found.hessian, self._surface.model.p0), "Hessian")
        except SolveError:
            return None
        return found

    @property
    def hessian_is_exact(self) -> bool:
        return self._second_order is not None

    @cached_property
    def hessian(self) -> Array:
        """d2J/dz2; from differences of gradients where the second-order solve fails."""
        if self._second_order is None:
            matrix = np.array([self._gradient_change(direction) for direction in np.eye(self.z.size)])
        else:
            in_p = np.asarray(flatten_hessian(self._second_order.hessian, self._surface.model.p0))
            matrix = in_p * np.outer(self.slope, self.slope) + np.diag(self._log * self.gradient)
        return _finite((matrix + matrix.T) / 2, "Hessian")

    @property
    def hessian_in_p(self) -> Array:
        return (self.hessian - np.diag(self._log * self.gradient)) / np.outer(self.slope, self.slope)

    def hvp(self, direction: Array) -> Array:
        if not vars(self).get("_hvp_failed"):
            try:
                found = self._surface.evaluate("hvp", self.p, self._surface.unflatten(direction * self.slope))
                product = flat_array(found.hvp) * self.slope + self._log * self.gradient * direction
                return _finite(product, "Hessian-vector product")
            except SolveError:
                self._hvp_failed = True
        return self._gradient_change(direction)

    def _gradient_change(self, direction: Array) -> Array:
        """A central difference of the gradient, or a one-sided one beside a bound or a failing solve."""
        space = self._surface.space
        if not (length := np.abs(direction / space.size(self.z)).max()):
            return direction
        step = self._surface.model.rtol ** (1 / 3) / 10 / length
        gradients = []
        for z in (self.z + step * direction, self.z - step * direction):
            if np.array_equal(z, np.clip(z, *space.box)):
                try:
                    gradients.append(self._surface.at(z).gradient)
                    continue
                except SolveError:
                    pass
            gradients.append(self.gradient)
        sides = sum(gradient is not self.gradient for gradient in gradients)
        return np.asarray((gradients[0] - gradients[1]) / (step * max(sides, 1)))
