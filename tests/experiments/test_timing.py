"""Intervals cover what they claim to, and rounds cancel a machine's moods. The clock is simulated."""

import numpy as np
import pytest

from odesens.experiments.harness import timing
from odesens.experiments.harness.timing import Time, affordable, interleave


@pytest.mark.parametrize("n", [1, 3, 6, 11, 40, 160])
def test_an_interval_covers_the_median_95_times_in_100(n):
    draws = np.random.default_rng(n).lognormal(0.0, 0.2, (1000, n))
    times = [Time.of(samples) for samples in draws]
    coverage = np.mean([time.seconds_low <= 1 <= time.seconds_high for time in times])
    assert 0.935 < coverage <= (0.98 if n >= 40 else 1)


class Machine:
    """Runs at a speed that wanders by a factor of 2, and now and then stalls."""

    def __init__(self, seed):
        self.now, self.order, self.random = 0.0, [], np.random.default_rng(seed)

    def perf_counter(self):
        return self.now

    process_time = perf_counter

    def call(self, name, seconds):
        def run():
            self.order.append(name)
            stall = 5.0 if self.random.random() < 0.1 else 1.0
            self.now += seconds * 2 ** (np.sin(4 * self.now) / 2) * stall * self.random.lognormal(0, 0.03)

        return run


def test_rounds_give_true_ratios_on_a_machine_whose_speed_wanders(monkeypatch):
    costs, ratios = np.array([0.01, 0.01, 0.013, 0.002, 0.001]), []
    for seed in range(20):
        monkeypatch.setattr(timing, "time", machine := Machine(seed))
        times = interleave([machine.call(*pair) for pair in enumerate(costs)], [40] * 5)
        ratios.append([time.seconds / times[0].seconds for time in times])
        assert max(time.seconds_high / time.seconds_low for time in times) < 1.25
        assert times[0].seconds_high < times[2].seconds_low
    np.testing.assert_allclose(ratios, np.tile(costs / costs[0], (20, 1)), rtol=0.1)


def test_a_slow_call_has_fewer_turns_spread_over_the_rounds(monkeypatch):
    monkeypatch.setattr(timing, "time", machine := Machine(0))
    turns = affordable([1.0], wish=2.0)
    times = interleave([machine.call("quick", 0.01), machine.call("slow", 1.0)], [42, turns])
    assert [time.repeats for time in times] == [42, 6]
    assert set(np.diff(np.flatnonzero(np.array(machine.order) == "slow"))) <= {7, 8, 9}
    assert affordable([1.0], wish=2.0, limit=3.5) == 3
