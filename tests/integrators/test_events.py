"""Events: their times, their jumps, and their derivatives."""

import jax.numpy as jnp
import numpy as np
import pytest
from cases import BUILDERS, TIGHT, first, one, reference

import odesens as ods


@pytest.mark.parametrize(
    ("name", "method", "integrator"),
    [
        ("bouncing_ball", "discrete-adjoint", "dopri5"),
        ("bouncing_ball", "adjoint", "bdf"),
        ("stop_at_the_earliest", "dsoa", "dopri5"),
        ("stop_at_the_earliest", "discrete-forward", "bdf"),
        ("event_on_a_sample", "hybrid", "dopri5"),
        ("event_on_a_sample", "dd", "rk4"),
        ("switching", "dd", "dopri5"),
        ("event_on_a_dae", "discrete-adjoint", "bdf"),
    ],
)
def test_hessians_through_events(name, method, integrator):
    case = BUILDERS[name]() if name in BUILDERS else reference(name)
    assert case.error(ods.hessian(case.problem, case.p, method=method, integrator=integrator, **TIGHT)) < 1e-6


def test_the_earliest_event_stops_the_solve_in_either_order_and_later_states_are_nan():
    events = [ods.Event(lambda t, x, p, i=i: x[0] - p[i], terminal=True) for i in (0, 1)]
    problem = ods.Problem(one, [0.0], (0, 100), events=events)
    for levels in ([1.0, 0.5], [0.5, 1.0]):
        assert ods.solve(problem, levels, integrator="dopri5").times[-1] == pytest.approx(0.5, abs=1e-12)
    states = ods.solve(problem, [1.0, 0.5], [0.25, 0.5, 0.75], integrator="dopri5").states[:, 0]
    np.testing.assert_allclose(states, [0.25, 0.5, np.nan])


def test_directions_and_a_brief_dip():
    """Each event counts itself. The condition is below zero for 0.02, far less than a step."""
    events = [
        ods.Event(
            lambda t, x, p: (x[0] - 3.3) ** 2 - p[0], lambda t, x, p, i=i: x.at[i].add(t), direction=direction
        )
        for i, direction in ((1, 1), (2, -1), (3, 0))
    ]
    problem = ods.Problem(lambda t, x, p: jnp.eye(4)[0], np.zeros(4), (0, 10), events=events)
    found = ods.solve(problem, np.array([1e-4]), integrator="dopri5")
    np.testing.assert_allclose(found.states[-1], [10, 3.31, 3.29, 6.6], rtol=1e-10)


def test_grazing_and_endless_events_are_named():
    ceiling = ods.Event(lambda t, x, p: x[0] - p[1], lambda t, x, p: [x[0], -x[1]], direction=1)
    floor = ods.Event(first, lambda t, x, p: [x[0], -p[0] * x[1]], direction=-1)
    problem = ods.Problem(
        lambda t, x, p: [x[1], -2.0], [0.0, 2.0], (0, 30), ods.Terminal(first), events=[ceiling, floor]
    )
    for integrator in ("dopri5", "bdf"):
        with pytest.raises(ods.SolveError, match=r"grazing at t = (1|0\.99)"):
            ods.value(problem, [0.99, 1.0], integrator=integrator)
        for restitution in (0.1, 0.5, 0.9):
            result = ods.value(problem, [restitution, 5.0], integrator=integrator, throw=False)
            assert result.status == "events_pile_up"
            assert result.status.time == pytest.approx(2 / (1 - restitution), rel=1e-2)
