"""What a method is: it turns a `Task` into an `Outcome`, inside compiled code and on flat vectors."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx

from odesens.methods.passes.task import Outcome, Task

DERIVATIVES = ("gradient", "hvp", "hessian")


class Needs(NamedTuple):
    """The orders to which a method differentiates the model: by `jax.jvp` alone, and through a `jax.vjp`."""

    forward: int = 0
    reverse: int = 0


class Method(eqx.Module):
    """A way to differentiate a functional.

    Fields that hold floats or arrays are arguments of the compiled code; all others are compiled in.
    """

    name: eqx.AbstractClassVar[str]
    family: ClassVar[str] = "other"
    """A comparison takes agreement as confirmation only between different families."""
    quantities: ClassVar[tuple[str, ...]] = DERIVATIVES

    def needs(self, order: int) -> Needs | None:
        """Returns what it asks of the model for a derivative of this order, or None if it does not say.

        A model that lacks what is asked is refused by name. Otherwise JAX's own error is raised.
        """
        return None

    @abc.abstractmethod
    def compute(self, task: Task) -> Outcome:
        """The value and gradient, and for "hvp" and "hessian" the products too."""
