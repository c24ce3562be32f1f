"""Sends to a worker what the user defined in a script, a notebook or on standard input."""

import dataclasses
import functools
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import equinox as eqx


def pickled(thing: object) -> bytes:
    """Pickles closures, lambdas and classes that cannot be imported too. Dask brings cloudpickle along."""
    _pickler()(stream := io.BytesIO()).dump(thing)
    return stream.getvalue()


@functools.cache
def _pickler() -> Any:
    """Cloudpickle makes a class empty and then fills it, but Equinox reads the fields as the class is made.

    A module would then lose its fields when it is flattened, so the empty class is given them.
    """
    base = import_module("cloudpickle").Pickler

    def reduce(pickler: Any, thing: Any) -> Any:
        recipe = base.reducer_override(pickler, thing)
        if recipe is not NotImplemented and isinstance(thing, type) and issubclass(thing, eqx.Module):
            fields = {
                field.name: dataclasses.field(kw_only=True, metadata=dict(field.metadata))
                for field in dataclasses.fields(thing)
            }
            namespace = next(argument for argument in recipe[1] if isinstance(argument, dict))
            namespace.update(fields, __annotations__=dict.fromkeys(fields, object))
        return recipe

    return type("Pickler", (base,), {"reducer_override": reduce})


@contextmanager
def without_a_missing_script() -> Iterator[None]:
    """A new local worker first runs the main script, and would fail on a name such as "<stdin>"."""
    main = vars(sys.modules["__main__"])
    hidden = {} if os.path.exists(main.get("__file__") or ".") else {"__file__": main.pop("__file__")}
    try:
        yield
    finally:
        main.update(hidden)
