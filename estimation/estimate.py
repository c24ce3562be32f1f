"""What a fit found, and what follows from it: residuals, predictions and intervals."""

import functools
import pickle
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from odesens.core.errors import InputError
from odesens.estimation import predictions, profiles, uncertainty
from odesens.estimation.descent import Iterate
from odesens.estimation.search import Run, Search
from odesens.estimation.space import Array, flat_array
from odesens.estimation.surface import Model, Surface

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Estimate:
    """`p` and `standard_errors` are shaped like p0. The other arrays are flat, in the order of `labels`.

    `history` holds the accepted points of the best search, from its start. `runs` holds every search.
    """

    p: Any
    value: float
    success: bool
    message: str
    standard_errors: Any
    warnings: tuple[str, ...]
    optimiser: str
    labels: tuple[str, ...] = field(repr=False)
    covariance: Array = field(repr=False)
    hessian: Array | None = field(repr=False)
    history: tuple[Iterate, ...] = field(repr=False)
    runs: tuple[Run, ...] = field(repr=False)
    search: Search | None = field(default=None, repr=False)
    absolute_weights: bool = field(default=False, repr=False)

    def __str__(self) -> str:
        width = max(map(len, self.labels))
        rows = zip(self.labels, flat_array(self.p), flat_array(self.standard_errors), strict=True)
        return "\n".join(
            [
                f"J = {self.value:.10g} ({self.optimiser}: {self.message})",
                *(f"  {name:<{width}}  {value:>15.8g} +- {error:.3g}" for name, value, error in rows),
                *(f"Warning: {warning}" for warning in self.warnings),
            ]
        )

    def __getstate__(self) -> dict[str, Any]:
        """The numbers can always be pickled, though a model made of lambdas cannot."""
        try:
            pickle.dumps(self.search)
        except (pickle.PicklingError, AttributeError, TypeError):
            return vars(self) | {"search": None}
        return vars(self)

    def require_model(self) -> Model:
        if self.search is None:
            raise InputError("this result was copied without its model, whose functions cannot be pickled")
        if np.isnan(self.value):
            raise InputError(f"the fit found no parameters: {self.message}")
        return self.search.model

    @functools.cached_property
    def residuals(self) -> "pd.DataFrame":
        """A row for each datum, with the model's value, data less model, and that in units of the noise."""
        return predictions.residual_table(self.require_model(), flat_array(self.p))

    def predict(self, times: Any = None) -> "pd.DataFrame | dict[str, pd.DataFrame]":
        """The measured quantities at `times`, or else from the start to the last datum, a column each.

        A joint problem gives a table for each experiment that has data, by name.
        """
        model = self.require_model()
        if not model.residuals.terms:
            raise InputError("the objective has no LeastSquares or Likelihood; ods.solve gives the states")
        curves = functools.partial(predictions.curves, times=times)
        tables = model.residuals.each(curves, flat_array(self.p), model.options)
        if not model.residuals.names:
            return tables[0]
        return {name: table for name, table in zip(model.residuals.names, tables, strict=True) if table.size}

    def intervals(self, names: str | Sequence[str] | None = None, level: float = 0.95) -> "pd.DataFrame":
        """Profile-likelihood intervals of the parameters with these `labels`, or of all that are not fixed.

        The columns are `estimate`, `lower`, `upper`, and a `note` on any end that is not a crossing.
        """
        import pandas as pd

        model, flat = self.require_model(), flat_array(self.p)
        assert self.search is not None
        if not (isinstance(level, float) and 0 < level < 1):
            raise InputError(f"level must lie between 0 and 1; got {level!r}")
        if not self.success:
            raise InputError(
                f"intervals need a fit that has converged, and this one ended with: {self.message}"
            )
        free = [
            name
            for name, fixed in zip(self.labels, model.space.lower == model.space.upper, strict=True)
            if not fixed
        ]
        chosen = free if names is None else [names] if isinstance(names, str) else list(names)
        if unknown := [name for name in chosen if name not in self.labels]:
            raise InputError(f"there is no parameter {unknown[0]!r}; they are {', '.join(self.labels[:20])}")
        second = "trust-newton" if model.offers("hessian") else self.search.optimiser
        search = replace(self.search, optimiser=second, second=None)
        surface = Surface(search.stages[-1])
        optimum = surface.at(model.space.to_z(flat))
        threshold = uncertainty.profile_threshold(surface, optimum, level, self.absolute_weights)
        rows = []
        for index in map(self.labels.index, chosen):
            ends = {
                name: profiles.interval_end(search, optimum, index, side, threshold)
                for name, side in (("lower", -1.0), ("upper", 1.0))
            }
            note = "; ".join(f"{name}: {end.note}" for name, end in ends.items() if end.note)
            rows.append([flat[index], ends["lower"].value, ends["upper"].value, note])
        return pd.DataFrame(rows, pd.Index(chosen, name="parameter"), ["estimate", "lower", "upper", "note"])
