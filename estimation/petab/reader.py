"""`read_petab`, and what it returns."""

import os
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from odesens.core.errors import InputError
from odesens.core.problem import Problem


@dataclass(frozen=True, eq=False)
class PetabModel:
    """A PEtab problem. `p`, `names` and `bounds` are those of the estimated parameters, in the table's order.

    `p` holds the nominal values. It and `bounds`, a pair of arrays, are on each one's `parameterScale`.
    """

    problem: Problem
    p: np.ndarray
    names: tuple[str, ...]
    bounds: tuple[np.ndarray, np.ndarray]


def read_petab(path: str | os.PathLike[str], priors: bool = True) -> PetabModel:
    """Reads a PEtab problem of version 1 or 2 with an SBML model, from its YAML file.

    J is the negative log-likelihood, less the logarithms of the priors if `priors`.
    """
    require_libraries()
    from odesens.estimation.petab.assembly import assemble
    from odesens.estimation.petab.sbml import read_sbml
    from odesens.estimation.petab.tables import read_tables

    try:
        tables = read_tables(Path(path).expanduser())
        problem = assemble(read_sbml(tables.model), tables, priors)
        estimated = [parameter for parameter in tables.parameters.values() if parameter.estimated]
        p, lower, upper = np.array([_on_scale(parameter) for parameter in estimated]).reshape(-1, 3).T.copy()
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return PetabModel(problem, p, tuple(parameter.name for parameter in estimated), (lower, upper))


def require_libraries(missing: type[InputError] = InputError) -> None:
    if absent := [name for name in ("petab", "libsbml") if find_spec(name) is None]:
        raise missing(f"reading PEtab needs {absent[0]}; install it with: pip install 'odesens[petab]'")
    try:
        import_module("petab.v1.math")
    except Exception as error:  # DVC, for one, installs an ANTLR on which petab's parser fails.
        raise missing(
            f"petab is installed but fails to load ({error}); `pip check` shows a conflict"
        ) from error


def _on_scale(parameter: Any) -> np.ndarray:
    """The nominal value and the bounds. Without a nominal value, the middle of the bounds stands in."""
    values = np.array([parameter.nominal, parameter.lower, parameter.upper])
    with np.errstate(divide="ignore", invalid="ignore"):
        if parameter.base:
            values = (np.log if parameter.base == 1 else np.log10)(np.maximum(values, 0.0))
        values[0] = values[1:].mean() if np.isnan(values[0]) else values[0]
    if not np.isfinite(values[0]):
        raise InputError(f"{parameter.name} needs a nominalValue that is finite on its parameterScale")
    return values
