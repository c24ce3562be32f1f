"""Traces each of the user's functions once, and parts it into a graph and the constants that it reads."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from odesens.core.arrays import is_traced, structure
from odesens.core.errors import InputError
from odesens.core.model.constants import Pool, passed
from odesens.core.model.graph import Interpreter, is_real
from odesens.core.model.identity import digest
from odesens.core.model.indices import check_indices
from odesens.core.model.reading import Reader
from odesens.core.model.singular import Safe, Singularities
from odesens.core.model.smoothness import holds_a_callback, may_lack_a_derivative

_NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_FREE = {"broadcast_in_dim", "reshape", "squeeze"}


class Traced:
    """A function as a graph. Its arrays move to `pool`, and the tracers that it closed over to `captured`.

    Attributes:
        shapes: Those of its results.
        structure: A digest of all but the values in the pool; None if it cannot be known.
        places: For each value that is a tracer, its place in `captured`.
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        shapes: Sequence[Any],
        pool: Pool,
        captured: list[Any],
        in_a_loop: bool = False,
        reader: Reader | None = None,
    ) -> None:
        closed, self.shapes = _trace(name, function, shapes)
        self.reader = reader = reader or Reader()
        self.graph = graph = reader.graph(closed)
        self.singular = Singularities(graph, reader, in_a_loop)

        self.places: dict[int, int] = {}
        for value, constant in reader.constants.items():
            if is_traced(constant):
                if not any(constant is other for other in captured):
                    captured.append(constant)
                self.places[value] = [constant is other for other in captured].index(True)

        lifted = passed(graph, reader, in_a_loop)
        self._scalars = [v for v in lifted if not reader.shapes[v].shape]
        self._arrays = {v: pool.add(reader.constants[v]) for v in lifted if reader.shapes[v].shape}
        self._vector = pool.add(np.array([reader.constants[v] for v in self._scalars], float))
        used = {v for node in graph.nodes for v in node.inputs}.union(graph.outputs) - {*lifted, *self.places}
        self.fixed = {v: array for v, array in reader.constants.items() if v in used}
        facts = graph, reader.spelled_shapes(), self.fixed, self._scalars, self._arrays, self.places
        self.structure = digest(facts) if reader.legible else None

        # What is computed from the pool alone is computed once, outside the time loop.
        varying = graph.downstream([*graph.inputs, *self.places])
        known = graph.downstream(lifted) - varying
        early = {v for node in graph.nodes if node.op not in _FREE for v in node.outputs if v in known}
        self.nodes = graph.essential(early)
        read = {v for node in self.nodes for v in node.inputs}.union(graph.outputs)
        self._ready = sorted(read & (early | set(self._arrays)))

    def prepare(self, arrays: Sequence[Any]) -> list[Any]:
        """All that the function needs of the pool's arrays, for `values`."""
        vector, nodes = arrays[self._vector], self.graph.needed_for(self._ready)
        values = {v: arrays[place] for v, place in self._arrays.items()}
        if nodes:
            Interpreter().fill(nodes, values := values | self.fixed | self._unstacked(vector))
        return [vector, *(values[v] for v in self._ready)]

    def values(self, prepared: Sequence[Any], captured: Sequence[Any], *args: Any) -> dict[int, Any]:
        """The values from which `nodes` run."""
        values = self.fixed | self._unstacked(prepared[0]) | {v: captured[i] for v, i in self.places.items()}
        values.update(zip(self._ready, prepared[1:], strict=True))
        values.update(zip(self.graph.inputs, jax.tree.leaves(args), strict=True))
        return values

    def __call__(self, values: dict[int, Any], interpreter: Interpreter) -> Any:
        values = interpreter.fill(self.nodes, values)
        return structure(self.shapes).unflatten([jnp.asarray(values[v]) for v in self.graph.outputs])

    def safely(self, values: dict[int, Any], stand_in: Any = None) -> Any:
        """Its results as written, with derivatives wherever they exist."""
        return self(values, Safe(self.singular, stand_in))

    def reads(self, arguments: Sequence[int], tracers: Sequence[bool] = ()) -> list[bool]:
        """Whether each output may depend on these of its flat arguments, or on the marked tracers."""
        sources = [self.graph.inputs[i] for i in arguments]
        sources += [v for v, place in self.places.items() if place < len(tracers) and tracers[place]]
        reached = self.graph.downstream(sources)
        return [v in reached for v in self.graph.outputs]

    @functools.cached_property
    def opaque(self) -> frozenset[int]:
        """The values that a plain solve must not differentiate: those of callbacks, or with no rule."""
        graph, shapes = self.graph, self.reader.shapes
        nodes = [node for node in graph.nodes if may_lack_a_derivative(node, shapes)]
        varied = [v for v in graph.inputs if is_real(shapes[v])]

        def differentiate(given: dict[int, Any]) -> None:
            def run(*point: Any) -> None:
                Interpreter().fill(graph.nodes, given | dict(zip(varied, point, strict=True)))

            point = [given[v] for v in varied]
            jax.jvp(run, point, point)

        if nodes:
            with contextlib.suppress(NotImplementedError, ValueError, TypeError):  # JAX's ways to refuse.
                jax.eval_shape(differentiate, {v: shapes[v] for v in (*graph.inputs, *self.reader.constants)})
                nodes = list(filter(holds_a_callback, nodes))
        return frozenset(v for node in nodes for v in node.outputs)

    def _unstacked(self, vector: Any) -> dict[int, Any]:
        scalars = vector if isinstance(vector, np.ndarray) or not self._scalars else jnp.unstack(vector)
        return {v: scalars[i] for i, v in enumerate(self._scalars)}


def _trace(name: str, function: Callable[..., Any], shapes: Sequence[Any]) -> tuple[Any, Any]:
    try:
        closed, results = jax.make_jaxpr(function, return_shape=True)(*shapes)
    except InputError:
        raise
    except _NOT_TRACEABLE as error:
        raise InputError(
            f"{name} must be written with jax.numpy, and with jnp.where in place of `if`: "
            + str(error).splitlines()[0]
        ) from error
    except (TypeError, ValueError, IndexError, KeyError, AttributeError) as error:
        raise InputError(f"{name} failed on this x and p: {type(error).__name__}: {error}") from error
    check_indices(closed, name)
    return closed, results
