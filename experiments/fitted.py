"""`fit` as users call it: the estimation, with a result that can also draw itself and write its report."""

import functools
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, ParamSpec

from odesens.estimation import fitting
from odesens.estimation.estimate import Estimate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from odesens.experiments.report.files import PathLike

P = ParamSpec("P")


class FitResult(Estimate):
    """The result of `fit`. docs/fitting.md lists its fields."""

    def save(self, folder: "PathLike", name: str = "model") -> Path:
        """Writes what `odesens fit` writes, and returns the path of the report."""
        from odesens.experiments.report.fit import save_fit

        settings = {key: value for key, value in self.require_model().options.items() if value is not False}
        return save_fit(self, folder, name=name, settings=settings)

    def plot(self) -> "Figure":
        """The data with the fitted curves, and the residuals: a row for each of the first outputs."""
        from odesens.experiments.report.fit_figures import fit_figure

        return fit_figure(self)


def _reporting(estimate: Callable[P, Estimate]) -> Callable[P, FitResult]:
    @functools.wraps(estimate, assigned=("__doc__",))
    def fit(*args: P.args, **kwargs: P.kwargs) -> FitResult:
        found = estimate(*args, **kwargs)
        return FitResult(**{field.name: getattr(found, field.name) for field in fields(found)})

    fit.__qualname__ = "fit"
    return fit


fit = _reporting(fitting.fit)
