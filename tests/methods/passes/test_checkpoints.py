"""A memory budget changes the work, and not the result."""

import functools
import math
import re
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import first

import odesens as ods
from odesens.compiler import executable
from odesens.methods.discrete import BinomialAdjoint
from odesens.methods.passes import spill
from odesens.methods.passes.binomial import Binomial

P, U = np.array([1.0, 0.9]), np.array([1.0, -0.5])
KICKED = ods.Problem(
    lambda t, x, p: jnp.array([x[1], p[0] * (1 - x[0] ** 2) * x[1] - x[0]]),
    [2.0, 0.0],
    (0, 12),
    ods.Sampled(first, [1.0, 7.5, 12.0]) + ods.Integral(lambda t, x, p: x @ x),
    events=[ods.Event(first, lambda t, x, p: p[1] * x, direction=1)],
    breakpoints=[5.0],
)


@pytest.mark.parametrize(("method", "integrator"), [("discrete-adjoint", "bdf"), ("dsoa", "dopri5")])
def test_the_smallest_budget_spills_to_disk_and_matches_the_unbudgeted_run(method, integrator, monkeypatch):
    options = {"method": method, "integrator": integrator}
    free = ods.hvp(KICKED, P, U, **options)
    budget = 1
    for _ in range(2):  # The passes' own arrays are checked first, then the tape.
        with pytest.raises(ods.InputError, match="budget") as refusal:
            ods.hvp(KICKED, P, U, memory=budget, **options)
        size, unit = re.search(r"about ([\d.]+) (\w+)", str(refusal.value)).groups()
        budget = 1.5 * float(size) * {"bytes": 1, "KiB": 1024}[unit]

    written = []
    monkeypatch.setattr(
        spill.tempfile,
        "TemporaryFile",
        lambda original=spill.tempfile.TemporaryFile, **k: written.append(k) or original(**k),
    )
    ods.hvp(KICKED, P, U, memory=budget, **options)
    with ThreadPoolExecutor(2) as pool:
        tight = list(pool.map(lambda _: ods.hvp(KICKED, P, U, memory=budget, **options), range(2)))
    assert len(written) == 3
    assert not spill._files
    for result in tight:
        assert result.stats.replay.steps > 0.8 * result.stats.forward.steps > 0 == free.stats.replay.steps
        assert result.stats.backward.steps == free.stats.backward.steps
        np.testing.assert_allclose(result.hvp, free.hvp, rtol=1e-12)
        np.testing.assert_allclose(result.gradient, free.gradient, rtol=1e-12)


def test_a_pass_far_longer_than_the_tape_and_its_checkpoints_needs_no_budget():
    problem = ods.Problem(lambda t, x, p: -p[0] * x, [1.0], (0, 1), ods.Terminal(first))
    options = {"method": "discrete-adjoint", "integrator": ods.RK4(3_000_000), "max_steps": 4_000_000}
    result = ods.gradient(problem, np.array([0.5]), **options)
    assert result.stats.replay.steps > result.stats.forward.steps == 3_000_000
    assert result.gradient[0] == pytest.approx(-np.exp(-0.5), rel=1e-10)


@pytest.mark.parametrize("integrator", ["bdf", "dopri5"])
@pytest.mark.parametrize("method", ["discrete-adjoint", "dsoa", ods.DSOA("hermite")], ids=str)
def test_what_an_earlier_call_left_on_the_tape_changes_no_bit(method, integrator):
    problem = ods.Problem(
        lambda t, x, p: -p * jnp.minimum(x, 0.5),
        [1.0],
        (0, 2),
        ods.Sampled(first, [0.3, 2.0]),
        breakpoints=[1.5],
    )
    call = functools.partial(ods.hvp, problem, np.ones(1), np.ones(1), method=method, integrator=integrator)
    found = [call().hvp]
    for byte in (0xFF, 0x7F, 0x00):
        for _, _, memory in executable._arenas:
            memory.fill(byte)
        found.append(call().hvp)
    np.testing.assert_array_equal(found, [found[0]] * 4)
    assert float(found[0][0]) == pytest.approx(2 * np.exp(-1), rel=1e-5)  # x(2) = exp(1 - 2 p) / 2


@functools.cache
def fewest_repeats(steps, checkpoints):
    """The unrecorded steps that reversing these takes at best, by trying every place for a checkpoint."""
    if steps == 1 or checkpoints == 1:
        return steps * (steps - 1) // 2
    return min(
        k + fewest_repeats(k, checkpoints) + fewest_repeats(steps - k, checkpoints - 1)
        for k in range(1, steps)
    )


@pytest.mark.parametrize("checkpoints", [1, 4])
def test_the_binomial_schedule_repeats_the_fewest_steps_possible(checkpoints):
    schedule = Binomial(checkpoints)
    passing, load = jax.jit(schedule.passing), jax.jit(schedule.load)
    for steps in (1, 2, 3, 5, 6, 15, 16, 23, 36):
        stack, repeats = passing(schedule.blank(np.zeros(1)), 0, np.zeros(1), 10**9, True), 0
        for wanted in reversed(range(steps)):
            stack, start = load(stack, wanted)
            repeats += wanted - int(start[0])
            for step in range(int(start[0]), wanted + 1):
                stack = passing(stack, step, np.full(1, float(step)), wanted, False)
            assert stack.height <= checkpoints
        assert repeats == fewest_repeats(steps, checkpoints)


def test_binomial_checkpoints_give_the_discrete_adjoint_through_events_and_samples():
    taped = ods.hvp(KICKED, P, U, method="discrete-adjoint")
    found = ods.hvp(KICKED, P, U, method=BinomialAdjoint(12))
    np.testing.assert_allclose(found.hvp, taped.hvp, rtol=1e-12)
    steps = found.stats.forward.steps
    r = next(r for r in range(99) if math.comb(12 + r, r) >= steps)
    assert found.stats.replay.steps == pytest.approx((r + 1) * steps - math.comb(12 + r, r - 1), rel=0.03)
