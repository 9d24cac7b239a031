"""Actions that are applied some steps after they are chosen."""

import itertools

import numpy as np
import pytest

import hybridctl as hc

A = np.array([[[0.9, 0.3], [0, 1.1]], [[0.6, 0], [0.4, 0.8]], [[1.0, -0.3], [0.3, 0.5]]])
B = np.array([[[0], [1.0]], [[1.0], [0]], [[0.5], [0.5]]])
X0, N = np.array([1.0, -2.0]), 8
WAVES = np.sin(np.arange(120.0)).reshape(40, 3)


def moving(first=0, horizon=N, served=1):
    """Return a problem with profiles and rules, as it stands after some steps in mode 1."""
    return hc.Problem(
        hc.SwitchedSystem(A, B, E=[1, -1], C=[1, 0]),
        horizon,
        1,
        1,
        forecast=WAVES[first:, 0],
        x_ref=WAVES[first:, 1:],
        switch_cost=0.1,
        switching=hc.Switching(initial_mode=1, initial_dwell=served + first, min_dwell=[2, 4, 2]),
        bounds=hc.Bounds(u_min=0.1, u_max=2),
    )


@pytest.mark.parametrize("delay", [1, 2, 4])
@pytest.mark.parametrize(
    "controller",
    ["branch-and-bound", "miqp", "greedy", "mpc", {"name": "mpc", "shrinking": True}],
    ids=str,
)
def test_an_undisturbed_run_is_the_undelayed_one_from_where_the_wait_leads(controller, delay):
    problem, x = moving(), X0
    run = hc.Simulator(problem, delay=delay).run(controller, X0)
    for k in range(delay):
        x = problem.system.step(x, 1, [0.1], WAVES[k, :1])
    later = moving(delay, N if controller == "mpc" else N - delay)
    wanted = hc.Simulator(later).run(controller, x, steps=N - delay)
    assert run.modes.tolist() == [1] * delay + wanted.modes.tolist()
    np.testing.assert_array_equal(run.inputs[:delay], 0.1)
    np.testing.assert_allclose(run.states[delay:], wanted.states, rtol=0, atol=1e-9)
    assert run.cost == pytest.approx(problem.cost(run.states, run.inputs, run.modes))
    assert run.status == "heuristic"


@pytest.mark.parametrize("controller", ["branch-and-bound", {"name": "mpc", "shrinking": True}])
@pytest.mark.parametrize("rules", [{"max_uses": [3, 6, 1]}, {"max_switches": 1}, {"max_dwell": 3}])
def test_the_steps_of_the_wait_count_toward_the_rules(controller, rules):
    system = hc.SwitchedSystem(A, c=[[-0.5, 0.6], [1, 1], [0.3, -1]])
    problem, costs = hc.Problem(system, 6, 1, switching=hc.Switching(**rules)), []
    for rest in itertools.product(range(3), repeat=4):
        if len(problem.automaton.walk(modes := [0, 0, *rest])) == 7:
            states = itertools.accumulate(modes, lambda x, i: system.step(x, i, []), initial=X0)
            costs.append(problem.cost(np.array(list(states)), np.zeros((6, 0)), modes))
    assert hc.Simulator(problem, delay=2).run(controller, X0).cost == pytest.approx(min(costs))


def test_caps_hold_over_every_stretch_of_a_long_run():
    system = hc.SwitchedSystem(0.5, c=[[0], [1]])
    problem = hc.Problem(system, 5, 1, switching=hc.Switching(max_uses=[3, 5]))
    modes = hc.Simulator(problem, delay=2).run({"name": "mpc", "horizon": 5}, 0, steps=25).modes
    assert np.convolve(modes == 0, np.ones(5), "valid").max() == 3


def test_a_law_for_every_state_runs_past_the_horizon():
    problem = hc.Problem(hc.SwitchedSystem(A, B), 2, 1, 1)
    run = hc.Simulator(problem, delay=3).run("infinite-horizon", X0, steps=12)
    wanted = hc.Simulator(problem).run("infinite-horizon", run.states[3], steps=9)
    np.testing.assert_allclose(run.states[3:], wanted.states, atol=1e-12)


def test_the_wait_follows_the_guards():
    case = hc.load("wall")
    run = hc.Simulator(case.problem, delay=2).run("mpc", case.x0, steps=14)
    later = hc.Simulator(case.problem).run("mpc", run.states[2], steps=12)
    np.testing.assert_allclose(run.states[2:], later.states, atol=1e-7)


@pytest.mark.parametrize("controller", ["mpc", "branch-and-bound"])
@pytest.mark.parametrize("estimator", [None, "kalman"])
def test_online_chooses_what_the_simulator_applies_later(controller, estimator, tmp_path):
    problem, pushes = moving(), WAVES[:, :2] / 20
    run = hc.Simulator(problem, delay=2, estimator=estimator, disturbance=pushes).run(
        controller, X0
    )
    live = hc.Online(problem, controller, delay=2, estimator=estimator, estimate=estimator and X0)
    for k, x in enumerate(run.states[: N - 2]):
        mode, u = live.step(y=x[0]) if estimator else live.step(x)
        assert (mode, u) == (run.modes[k + 2], pytest.approx(run.inputs[k + 2], abs=1e-7))
        hc.save(live, tmp_path / "state.json")
        live = hc.load_online(tmp_path / "state.json")
    if controller != "mpc":
        with pytest.raises(hc.UnsupportedProblemError, match="horizon of 8 steps"):
            live.step({"y[0]": 0} if estimator else X0)


def test_row_0_of_a_new_profile_is_the_plants_present():
    wrong = moving().replace(forecast=0)
    live, right = hc.Online(wrong, delay=2), hc.Online(moving(), delay=2)
    for k in range(3):
        given = {"forecast": WAVES[k:, 0]} if k != 1 else {}
        assert live.step(X0, **given).u == pytest.approx(right.step(X0).u, abs=1e-9)
        np.testing.assert_allclose(live.result.states, right.result.states, atol=1e-8)


def test_applied_is_the_plants_last_step_and_restarts_a_dwell():
    rules = hc.Switching(initial_mode=0, min_dwell=[1, 3], max_dwell=[99, 3])
    problem = hc.Problem(hc.SwitchedSystem(0, c=[[1], [0]]), 6, 1, switching=rules)
    live = hc.Online(problem, delay=1)
    modes = [live.step(0, applied=applied).mode for applied in (None, None, None, 0, None, None)]
    # The plant takes 0, 1, 0 in place of 1, and 1: that dwell has two steps to go.
    assert modes == [1, 1, 1, 1, 1, 0]


@pytest.mark.parametrize("delay", [-1, 1.5, "2", True, None])
def test_a_delay_is_a_whole_number(delay):
    with pytest.raises(hc.ProblemError, match="delay must be a whole number"):
        hc.Simulator(moving(), delay=delay)


def test_a_delay_past_a_plan_or_the_limit_is_refused():
    with pytest.raises(hc.UnsupportedProblemError, match="first action would be for step 8"):
        hc.Simulator(moving(), delay=N).run("branch-and-bound", X0)
    with pytest.raises(hc.TooLargeError, match="limit is 10,000"):
        hc.Online(moving(), delay=10**9)
    assert hc.Simulator(moving(), delay=N + 1).run("mpc", X0).modes.tolist() == [1] * N


@pytest.mark.parametrize("controller", ["mpc", "branch-and-bound", "miqp"])
def test_the_first_plan_pays_for_leaving_the_mode_that_waits(controller):
    system = hc.SwitchedSystem(0, c=[[0], [0]])
    problem = hc.Problem(system, 4, mode_price=[1, 0], switch_cost=10)
    assert hc.Simulator(problem, delay=1).run(controller, [0]).modes.tolist() == [0] * 4
