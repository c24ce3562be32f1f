"""Which of a model's constants are arguments of the compiled code, and how they travel."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from odesens.core.model.graph import Graph, is_real
from odesens.core.model.reading import Reader
from odesens.core.parameters import split

_INDICES = {"gather": slice(1, 2), "dynamic_slice": slice(1, None), "dynamic_update_slice": slice(2, None)}


def passed(graph: Graph, reader: Reader, in_a_loop: bool) -> list[int]:
    """The constants to pass as arguments: all but those that say what the computation is.

    Those are whole and infinite scalars, and exponents. In a function that the time loop calls they are also
    scalar zeros and arrays of indices, on which the generated code can save most of its work.
    """
    fixed = {node.inputs[1] for node in graph.walk() if node.op == "pow"}
    fixed = {v for v in fixed if not reader.shapes[v].shape}
    if in_a_loop:
        places = (_INDICES.get("gather" if n.op.startswith("scatter") else n.op) for n in graph.nodes)
        indices = [v for node, at in zip(graph.nodes, places, strict=True) if at for v in node.inputs[at]]
        whole = graph.upstream(indices, lambda node: any(is_real(reader.shapes[v]) for v in node.inputs))
        fixed |= {v for v in whole if reader.shapes[v].dtype.kind in "iu"}

    def is_data(array: Any) -> bool:
        if not isinstance(array, np.ndarray) or array.dtype.kind not in "fiubc" or not array.size:
            return False
        return bool(array.ndim or (array.dtype == float and np.isfinite(array) and (array or not in_a_loop)))

    used = {v for node in graph.nodes for v in node.inputs}.union(graph.outputs)
    return [v for v, array in reader.constants.items() if v in used and v not in fixed and is_data(array)]


class Pool:
    """The arrays of all of a problem's functions. They travel as one vector of each type, which is faster."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []

    def add(self, array: np.ndarray) -> int:
        """Keeps an array, and returns its place."""
        self.arrays.append(array)
        return len(self.arrays) - 1

    def _groups(self) -> list[list[int]]:
        groups: dict[Any, list[int]] = {}
        for place, array in enumerate(self.arrays):
            groups.setdefault(array.dtype, []).append(place)
        return list(groups.values())

    def packed(self) -> list[np.ndarray]:
        """The vectors."""
        return [np.concatenate([self.arrays[place].ravel() for place in group]) for group in self._groups()]

    def unpacked(self, vectors: Sequence[Any]) -> list[Any]:
        """Arrays like those kept, from vectors like the packed ones."""
        found: dict[int, Any] = {}
        for group, vector in zip(self._groups(), vectors, strict=True):
            found.update(zip(group, split(vector, [self.arrays[i].shape for i in group]), strict=True))
        return [found[place] for place in range(len(found))]
