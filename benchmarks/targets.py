"""Each target as a ratio of measured cells, with a computed verdict."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from benchmarks.cells import Cell, fastest, select
from benchmarks.contestants import OURS, PEERS
from benchmarks.tracks import TRACKS

NOISE = 1.2  # What "does not grow" and "in proportion" allow for the scatter of timings.
SMALLEST_MIB = 2.0  # Less than this cannot be told from the allocator's own movements.
# How much more work and memory ten times the size needs. A sparse LU on a 2-D grid of n nodes takes n^1.5
# operations and n log n entries.
GROWTH = {
    "states": (10**1.5, 14.0),
    "parameters": (10.0, 10.0),
    "steps": (10.0, 10.0),
    "sample_times": (10.0, 10.0),
}


class Range(NamedTuple):
    """What is known of a ratio. Its ends come from those of the two times' 95% intervals.

    `middle` is the ratio of the medians. Where a peer was capped or did not run, an end is only a bound.
    """

    low: float
    middle: float
    high: float


class Outcome(NamedTuple):
    target: str
    subject: str
    ratio: Range | None
    at_least: float = 0.0
    at_most: float = math.inf

    @property
    def verdict(self) -> str:
        if self.ratio is None:
            return "not measured"
        if self.at_least <= self.ratio.low and self.ratio.high <= self.at_most:
            return "met"
        return "missed" if self.ratio.high < self.at_least or self.ratio.low > self.at_most else "undecided"


def outcomes(cells: list[Cell]) -> list[Outcome]:
    suites = {"race": _race, "overheads": _overheads, "large": _large, "growth": _growth}
    return [
        outcome
        for name, judge in suites.items()
        if (own := select(cells, suite=name))
        for outcome in judge(own)
    ]


def speed_up(cells: list[Cell], peers: tuple[str, ...] = PEERS) -> Range | None:
    """The fastest peer's time over ours in one cell of the race. Where we have no time, the peer wins."""
    rivals = [cell for cell in cells if cell.contestant in peers]
    times = [(cell.seconds_low, cell.seconds, cell.seconds_high) for cell in select(rivals, status="ok")]
    times += [(cell.bound, math.inf, math.inf) for cell in select(rivals, status="capped")]
    if not select(cells, contestant=OURS, variant="") or not times:
        return None
    low, middle, high = map(min, zip(*times, strict=True))
    # A peer that was not run, or that worked in the search and not now, could have been the fastest.
    lost = any(cell.setup and cell.status in ("failed", "inaccurate") for cell in rivals)
    if lost or len(rivals) < len(peers):
        low = 0.0
    if not (ours := fastest(cells, contestant=OURS, variant="")):
        return _exactly(0.0)
    return Range(low / ours.seconds_high, middle / ours.seconds, high / ours.seconds_low)


def break_even(cells: list[Cell], peer: str) -> float | None:
    """The calls after which our time, with the first call's, is less than the peer's."""
    ours, theirs = (fastest(cells, contestant=name, variant="") for name in (OURS, peer))
    if not (ours and theirs and ours.first_call_seconds and theirs.first_call_seconds):
        return None
    behind, gain = ours.first_call_seconds - theirs.first_call_seconds, theirs.seconds - ours.seconds
    return 1 if behind <= 0 else math.ceil(1 + behind / gain) if gain > 0 else math.inf


def _exactly(ratio: float) -> Range:
    return Range(ratio, ratio, ratio)


def _ratio(top: Cell | None, bottom: Cell | None) -> Range | None:
    if not (top and bottom):
        return None
    return Range(
        top.seconds_low / bottom.seconds_high,
        top.seconds / bottom.seconds,
        top.seconds_high / bottom.seconds_low,
    )


def _race(cells: list[Cell]) -> Iterator[Outcome]:
    def against(
        target: str, name: str, quantity: str, goal: float, peers: tuple[str, ...] = PEERS
    ) -> Outcome:
        subject = f"{name} {quantity}" if quantity in ("hvp", "hessian") else name
        return Outcome(target, subject, speed_up(select(cells, problem=name, quantity=quantity), peers), goal)

    small, leads = "second order, up to 10 states", []
    for name, track in TRACKS.items():
        for quantity in track.quantities[2:]:
            if track.states <= 10:
                yield against(f"{small}: CasADi / ours", name, quantity, 100, ("casadi",))
                leads.append(against(f"{small}: fastest peer / ours", name, quantity, 3))
                yield leads[-1]
            else:
                yield against("second order, larger systems: fastest peer / ours", name, quantity, 3)
        yield against("gradient: fastest peer / ours", name, "gradient", 1)
        if track.stiff:
            yield against("stiff simulation: fastest peer / ours", name, "value", 1)
    ratios, mean = [lead.ratio for lead in leads], None
    if all(ratios):
        mean = Range(*(math.prod(ends) ** (1 / len(ends)) for ends in zip(*ratios, strict=True)))
    yield Outcome(leads[0].target, "geometric mean", mean, 10)


def _overheads(cells: list[Cell]) -> Iterator[Outcome]:
    def ours(variant: str, problem: str = "robertson") -> Cell | None:
        return fastest(cells, contestant=OURS, variant=variant, problem=problem)

    for target, top, bottom, most in (
        ("first call: ours / diffrax's", "first call", fastest(cells, contestant="diffrax"), 0.5),
        ("first call: second process / first", "second process", ours("first call"), 0.25),
        ("time at 1,000 times the `max_steps`", "max_steps=2000000", ours("max_steps=2000"), NOISE),
        ("with `estimate_error` / without", "estimate_error=True", ours("estimate_error=False"), 3),
    ):
        yield Outcome(target, "robertson hvp", _ratio(ours(top), bottom), at_most=most)
    yield Outcome("256 parameter sets: loop / `vmap`", "robertson hvp", _ratio(ours("loop"), ours("vmap")), 1)
    cores = "one core / two"
    yield Outcome(cores, "robertson `vmap`", _ratio(ours("vmap"), ours("vmap on two cores")), 1.7)
    for name in ("heat_100", "van_der_pol"):
        yield Outcome(cores, f"{name} hessian", _ratio(ours("one core", name), ours("two cores", name)), 1.7)


def _large(cells: list[Cell]) -> Iterator[Outcome]:
    def ours(problem: str, variant: str) -> Cell | None:
        return fastest(cells, problem=problem, contestant=OURS, variant=variant)

    for name in dict.fromkeys(cell.problem for cell in select(cells, variant="dsoa bdf")):
        dsoa = ours(name, "dsoa bdf")
        for target, top, bottom, most in (
            ("dSOA / simulation", dsoa, ours(name, "solve bdf"), 3),
            ("dSOA / `fd-adjoint`", dsoa, ours(name, "fd-adjoint bdf"), 0.7),
            ("dSOA: two directions / one", ours(name, "dsoa twice bdf"), dsoa, 1.4),
        ):
            yield Outcome(target, name, _ratio(top, bottom), at_most=most)
    ratio = _ratio(*(ours("van_der_pol_2000", f"{method} dopri5") for method in ("auto", "solve")))
    yield Outcome("product / simulation", "van_der_pol_2000", ratio, at_most=6)
    ratio = _ratio(fastest(cells, contestant="casadi"), ours("heat_1600", "dsoa bdf"))
    yield Outcome("CVODES with a sparse solver / dSOA", "heat_1600", ratio, at_least=3)
    largest = ours("heat_22500", "dsoa bdf")
    yield Outcome(
        "peak GiB of one product", "heat_22500", largest and _exactly(largest.peak_mib / 1024), at_most=2
    )


def _growth(cells: list[Cell]) -> Iterator[Outcome]:
    for family, (work, storage) in GROWTH.items():
        base, tenfold = (fastest(cells, problem=family, variant=variant) for variant in ("base", "tenfold"))
        yield Outcome("time at ten times the size", family, _ratio(tenfold, base), at_most=NOISE * work)
        known = base and tenfold and base.call_mib is not None and tenfold.call_mib is not None
        ratio = (
            _exactly(max(tenfold.call_mib, SMALLEST_MIB) / max(base.call_mib, SMALLEST_MIB))
            if known
            else None
        )
        yield Outcome("memory at ten times the size", family, ratio, at_most=NOISE * storage)
