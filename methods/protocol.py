"""What a method is: it turns a `Task` into an `Outcome`, inside compiled code and on flat vectors."""

import abc
from typing import ClassVar

import equinox as eqx

from odesens.methods.passes.task import Outcome, Task

DERIVATIVES = ("gradient", "hvp", "hessian")


class Method(eqx.Module):
    """A way to differentiate a functional.

    Fields that hold floats or arrays are arguments of the compiled code; all others are compiled in.
    """

    name: eqx.AbstractClassVar[str]
    family: ClassVar[str] = "other"
    """A comparison takes agreement as confirmation only between different families."""
    quantities: ClassVar[tuple[str, ...]] = DERIVATIVES

    @abc.abstractmethod
    def compute(self, task: Task) -> Outcome:
        """The value and gradient, and for "hvp" and "hessian" the products too."""
