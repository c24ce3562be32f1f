"""Following the tangent of each state through the program of a model's derivative.

No value of the states or parameters is used, so what is found holds for all of them. Reading the derivative
instead of the model honours custom rules, and leaves only linear operations to understand. An operation
without a rule is taken to mix everything that it is given.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.extend.core import Literal, jaxpr_as_fun

from odesens.core.model.sparsity.links import RULES, Link
from odesens.core.model.sparsity.values import (
    MAX_ENTRIES,
    TooDenseError,
    Value,
    either,
    evaluate,
    known,
    unknown,
)

MAX_UNROLLED = 100_000
"""A loop is followed for at most this many operations."""

_CALLS = {"jit", "closed_call", "core_call", "remat2", "checkpoint", "custom_jvp_call", "custom_vjp_call"}


def _extent(value: Value) -> int:
    return int(value.support.sum()) + (0 if value.reads is None else int(value.reads.nnz))


class Dependence:
    """An interpreter of jaxprs on `Value`s. It notes in `widened` that it has allowed for the worst."""

    def __init__(self, n: int) -> None:
        self.n = n
        self.widened = False

    def run(self, program: Any, inputs: list[Value]) -> list[Value]:
        """The outputs of a jaxpr, closed or not."""
        jaxpr = getattr(program, "jaxpr", program)
        constants = [self._captured(x) for x in getattr(program, "consts", ())]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], constants + inputs, strict=True))
        last_use = {v: eqn for eqn in jaxpr.eqns for v in eqn.invars if not isinstance(v, Literal)}
        last_use |= {v: None for v in jaxpr.outvars if not isinstance(v, Literal)}

        def read(v: Any) -> Value:
            return known(np.asarray(v.val, v.aval.dtype)) if hasattr(v, "val") else values[v]

        for eqn in jaxpr.eqns:
            values.update(zip(eqn.outvars, self._apply(eqn, [read(v) for v in eqn.invars]), strict=True))
            for v in eqn.invars:
                if not isinstance(v, Literal) and last_use[v] is eqn:
                    values.pop(v, None)
        return [read(v) for v in jaxpr.outvars]

    def _captured(self, x: Any) -> Value:
        if isinstance(x, jax.core.Tracer):
            self.widened = True
            return unknown(x)
        return known(x)

    def _apply(self, eqn: Any, inputs: list[Value]) -> list[Value]:
        name, params = eqn.primitive.name, eqn.params
        if name in _CALLS and (program := params.get("jaxpr", params.get("call_jaxpr"))) is not None:
            return self.run(program, inputs)
        if name == "cond":
            return self._cond(params["branches"], inputs[0].constant, inputs[1:])
        if all(value.constant is not None for value in inputs) and not eqn.effects and "callback" not in name:
            if name == "platform_index":
                return [unknown(eqn.outvars[0].aval)]
            return [known(x) for x in evaluate(eqn, [value.constant for value in inputs])]
        is_tangent = any(value.reads is not None for value in inputs)
        if not is_tangent and (name not in RULES or all(value.support.all() for value in inputs)):
            return [unknown(v.aval) for v in eqn.outvars]
        if name == "custom_linear_solve":
            lengths = params["const_lengths"]
            solver = inputs[lengths.matvec + lengths.vecmat :][: lengths.solve]
            return self.run(params["jaxprs"].solve, solver + inputs[sum(lengths) :])
        if name in ("while", "scan"):
            outputs = self._while(params, inputs) if name == "while" else self._scan(eqn, inputs)
        elif name in RULES and (links := RULES[name](eqn, inputs)) is not None:
            outputs = [self._follow(k, inputs, v.aval) for k, v in zip(links, eqn.outvars, strict=True)]
        else:
            outputs = None
        return outputs or [self._mix(inputs, v.aval) for v in eqn.outvars]

    def _follow(self, links: list[Link], inputs: list[Value], aval: Any) -> Value:
        support, pieces = np.zeros(aval.size, bool), []
        for link in links:
            value = inputs[link.operand]
            reached = link.target[value.support.ravel()[link.source]]
            support[reached if link.hubs is None else np.isin(link.hubs, reached)] = True
            if value.reads is None or not len(reached):
                continue
            self.widened |= link.widened
            if link.hubs is None:
                pieces.append(self._route(link.target, link.source, aval.size, value.reads))
            else:
                count = 1 + max(link.target.max(), link.hubs.max(initial=0))
                hubs = self._route(link.target, link.source, count, value.reads)
                pieces.append(self._route(np.arange(aval.size), link.hubs, aval.size, hubs))
        while len(pieces) > 1:  # in pairs, as a concatenation may have thousands
            pieces = [sum(pieces[k + 1 : k + 2], pieces[k]) for k in range(0, len(pieces), 2)]
        return Value(support.reshape(aval.shape), reads=pieces[0] if pieces else None)

    def _route(self, target: Any, source: Any, size: int, reads: Any) -> Any:
        """The matrix whose row `target[i]` includes row `source[i]` of `reads`."""
        lengths = reads.indptr[source + 1] - reads.indptr[source]
        ends = np.cumsum(lengths, dtype=np.int64)
        total = int(ends[-1]) if len(ends) else 0
        if total > MAX_ENTRIES + 100 * self.n:
            raise TooDenseError
        if total > 100_000:
            selection = scipy.sparse.csr_array(
                (np.ones(len(target), bool), (target, source)), (size, reads.shape[0])
            )
            return selection @ reads
        columns = reads.indices[np.arange(total) + np.repeat(reads.indptr[source] + lengths - ends, lengths)]
        rows, columns = np.divmod(np.unique(np.repeat(target, lengths) * self.n + columns), self.n)
        start = np.searchsorted(rows, np.arange(size + 1))
        return scipy.sparse.csr_array((np.ones(len(rows), bool), columns, start), (size, self.n))

    def _mix(self, inputs: list[Value], aval: Any) -> Value:
        if not jnp.issubdtype(aval.dtype, np.inexact):
            return unknown(aval)
        links = [
            Link(k, np.zeros(size, int), np.arange(size), np.zeros(aval.size, int), widened=True)
            for k, value in enumerate(inputs)
            if value.reads is not None and (size := value.support.size)
        ]
        return unknown(aval)._replace(reads=self._follow(links, inputs, aval).reads)

    def _cond(self, branches: Any, index: Any, inputs: list[Value]) -> list[Value]:
        if index is not None:
            return self.run(branches[int(np.clip(index, 0, len(branches) - 1))], inputs)
        outputs = self.run(branches[0], inputs)
        for branch in branches[1:]:
            outputs = list(map(either, outputs, self.run(branch, inputs)))
        return outputs

    def _while(self, params: Any, inputs: list[Value]) -> list[Value] | None:
        """What any number of iterations can give."""
        body, inputs = params["body_jaxpr"], inputs[params["cond_nconsts"] :]
        fixed, carry = inputs[: params["body_nconsts"]], inputs[params["body_nconsts"] :]
        carry = [value._replace(constant=None) for value in carry]
        self.widened = True
        for _ in range(64):
            before, carry = carry, list(map(either, carry, self.run(body, fixed + carry)))
            if list(map(_extent, before)) == list(map(_extent, carry)):
                return carry
        return None

    def _scan(self, eqn: Any, inputs: list[Value]) -> list[Value] | None:
        body, length = eqn.params["jaxpr"], eqn.params["length"]
        if "ft_in" in eqn.params:
            fixed, carry, xs = map(list, eqn.params["ft_in"].update(inputs).unpack())
        else:
            a, b = eqn.params["num_consts"], eqn.params["num_consts"] + eqn.params["num_carry"]
            fixed, carry, xs = inputs[:a], inputs[a:b], inputs[b:]
        if xs and not carry:  # a map, whose steps can be followed all at once
            batched = jax.vmap(jaxpr_as_fun(body), (None,) * len(fixed) + (0,) * len(xs))
            return self.run(jax.make_jaxpr(batched)(*(v.aval for v in eqn.invars)), inputs)
        if not 0 < length * len(body.eqns) <= MAX_UNROLLED:
            return None
        direction, rows = -1 if eqn.params["reverse"] else 1, []
        for step in range(length)[::direction]:
            outputs = self.run(body, fixed + carry + [_row(x, step) for x in xs])
            carry = outputs[: len(carry)]
            rows.append(outputs[len(carry) :])
        return carry + [self._stack(parts) for parts in zip(*rows[::direction], strict=True)]

    def _stack(self, parts: tuple[Value, ...]) -> Value:
        support = np.stack([part.support for part in parts])
        if all(part.reads is None for part in parts):
            return Value(support)
        nothing = scipy.sparse.csr_array((parts[0].support.size, self.n), dtype=bool)
        reads = [nothing if part.reads is None else part.reads for part in parts]
        return Value(support, reads=scipy.sparse.vstack(reads, format="csr"))


def _row(value: Value, index: int) -> Value:
    if value.constant is not None:
        return known(value.constant[index])
    support = np.asarray(value.support[index])
    rows = slice(index * support.size, (index + 1) * support.size)
    return Value(support, reads=None if value.reads is None else value.reads[rows])
