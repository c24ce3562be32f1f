"""What is kept of the code, and where its buffers lie in the arena."""

import collections
import heapq
from collections.abc import Sequence
from typing import Any

from odesens.compiler.ir import Branch, Buffer, Scope, Statement, Value

ALIGNMENT = 64


def mark_live(roots: Sequence[Any]) -> None:
    """Marks what the roots need: operands, enclosing scopes and their conditions, and buffers' writers."""
    waiting = list(roots)
    while waiting:
        item = waiting.pop()
        if not item.live:
            item.live = True
            waiting += item.operands
            waiting.append(item.scope)


def _touches_memory(item: Any) -> bool:
    """Whether a live item may. A load has its buffer as its first operand."""
    kind = type(item)
    return item.live and (type(item.operands[0]) is Buffer if kind is Value else kind is not Buffer)


class Arena:
    """Gives each live buffer an offset, and drops the copies between buffers that can be one.

    Two buffers clash if one is written while the other holds something that is still to be read, except by
    a copy from that other (Chaitin et al. 1981). Copies in the deepest loops are tried first.
    """

    def __init__(self, top: Scope, buffers: Sequence[Buffer]) -> None:
        self.buffers = [b for b in buffers if b.live and b.definition is None]
        writers = (statement for buffer in self.buffers for statement in buffer.operands)
        self.copies = [s for s in writers if s.kind == "copy" and s.operands[0].definition is None]
        copied = dict.fromkeys(b for copy in self.copies for b in (copy.operands[0], copy.writes[0]))
        self.bit = {buffer: 1 << k for k, buffer in enumerate(copied)}
        self.clashes = dict.fromkeys(copied, 0)
        self.touched: dict[Scope, dict[Buffer, bool]] = {}
        self.events: dict[Scope, list[Any]] = {}
        self._needed_before(top, 0, 0)
        self.lifetimes: dict[Buffer, tuple[int, int]] = {}
        self._time(top, 0)
        self.offsets: dict[Buffer, int] = {}
        self.size = self._lay_out(self._merge())

    def _accesses(self, item: Any) -> dict[Buffer, bool]:
        """The buffers of the arena that a live item touches, and whether it writes to them."""
        if isinstance(item, Scope):
            if item not in self.touched:
                found = self.touched[item] = {}
                for inner in filter(_touches_memory, item.items):
                    found.update({b: found.get(b, False) or w for b, w in self._accesses(inner).items()})
            return self.touched[item]
        found = {b: False for b in item.operands if type(b) is Buffer and b.definition is None}
        return found | {b: True for b in getattr(item, "writes", ()) if b.definition is None}

    def _events(self, scope: Scope) -> list[Any]:
        """The scope's items that matter: (item, buffers used, buffers written, buffers wholly replaced)."""
        if scope not in self.events:
            events = self.events[scope] = []
            for item in (item for item in scope.items if _touches_memory(item) or item in self.bit):
                kind = item.kind if type(item) is Statement else None
                if kind == "exit" or (isinstance(item, Scope) and not item.trips):
                    events.append((item, 0, (), 0))
                elif type(item) is Buffer:
                    events.append((None, 0, (), self.bit[item]))
                elif touched := [(b, writes) for b, writes in self._accesses(item).items() if b in self.bit]:
                    used = sum({self.bit[b] for b, writes in touched if not (writes and kind == "copy")})
                    written = {b for b, writes in touched if writes}
                    events.append((None, used, written, sum(map(self.bit.get, written)) * (kind == "copy")))  # type: ignore[arg-type]
        return self.events[scope]

    def _needed_before(self, scope: Scope, needed: int, on_exit: int) -> int:
        """Walks a scope backwards, noting clashes. Sets of buffers are the bits of an integer."""
        for item, used, written, replaced in reversed(self._events(scope)):
            if item is None:
                for buffer in written:
                    self.clashes[buffer] |= (needed & ~used if replaced else needed | used) & ~self.bit[
                        buffer
                    ]
                needed = needed & ~replaced | used
            elif type(item) is Statement:
                needed |= on_exit
            elif type(item) is Branch:
                needed = self._needed_before(item.items[0], needed, 0) | self._needed_before(
                    item.items[1], needed, 0
                )
            else:
                needed = self._needed_before(item, self._needed_before(item, 0, needed), needed)
        return needed

    def _merge(self) -> list[list[Buffer]]:
        group = {buffer: [buffer] for buffer in self.buffers}
        bits, clashes = dict(self.bit), self.clashes  # Those of a group are under its first buffer.
        for copy in sorted(self.copies, key=lambda copy: (-copy.scope.depth, -copy.weight)):
            a, b = group[copy.writes[0]][0], group[copy.operands[0]][0]
            if a is not b:
                if clashes[a] & bits[b] or clashes[b] & bits[a]:
                    continue
                bits[a], clashes[a] = bits[a] | bits[b], clashes[a] | clashes[b]
                group[a] += group[b]
                group.update(dict.fromkeys(group[b], group[a]))
            copy.live = False
        return [members for buffer, members in group.items() if members[0] is buffer]

    def _time(self, scope: Scope, now: int) -> int:
        """Numbers the items. A buffer lives from the first to the last item of its scope to touch it."""
        for item in filter(_touches_memory, scope.items):
            start = now + 1
            now = self._time(item, start) if isinstance(item, Scope) and not item.trips else start
            for buffer in self._accesses(item):
                if buffer.scope is scope:
                    self.lifetimes[buffer] = self.lifetimes.get(buffer, (start, now))[0], now
        return now

    def _lay_out(self, groups: list[list[Buffer]]) -> int:
        """A group takes over the place of an earlier one of its size that is finished."""
        spans = [
            (min(self.lifetimes[b][0] for b in g), max(self.lifetimes[b][1] for b in g), g) for g in groups
        ]
        places: dict[int, list[tuple[int, int]]] = collections.defaultdict(list)
        total = 0
        for start, end, members in sorted(spans, key=lambda span: span[0]):
            size = -(-members[0].size // ALIGNMENT) * ALIGNMENT
            if places[size] and places[size][0][0] < start:
                offset = heapq.heappop(places[size])[1]
            else:
                offset, total = total, total + size
            heapq.heappush(places[size], (end, offset))
            self.offsets.update(dict.fromkeys(members, offset))
        return total
