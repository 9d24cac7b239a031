"""Loops on a model whose lowering has added states, which they carry and never measure."""

import numpy as np
import pytest

import hybridctl as hc
from hybridctl._loop.resuming import restored, state_of
from lowered import OUTDOOR, Room, View

KALMAN = {"name": "kalman", "process_cov": [0.01], "sensor_cov": 0.04, "initial_cov": [[2.0]]}


def assert_carried(run):
    heat = run.inputs[:, 0]
    np.testing.assert_allclose(run.states[:, 1], np.maximum.accumulate([0.5, *heat]))
    np.testing.assert_allclose(run.states[:, 2], [0.25, *heat])
    np.testing.assert_allclose(run.inputs[:, 1], np.diff(run.states[:, 1]))


def rooms(run, loss, outdoor, pushes=0):
    x, heat, fan = run.states[:-1], run.inputs[:, 0], run.modes
    gains = 0.2 * x[:, 2] + 0.5 * heat + 0.3 * fan
    return x[:, 0] + loss * (outdoor[: len(fan)] - x[:, 0]) + gains + pushes


def test_x0_is_the_models_or_the_users_states_or_all():
    starts = [(None, [18, 0.5, 0.25]), (19, [19, 0.5, 0.25]), ({"room": 17}, [17, 0.5, 0.25])]
    for x0, wanted in [*starts, ([19, 1, 2], [19, 1, 2])]:
        assert hc.solve(Room(), x0).states[0].tolist() == wanted
    with pytest.raises(hc.ProblemError, match="x0 must be a vector of 1"):
        hc.solve(Room(), [1, 2])
    with pytest.raises(hc.ProblemError, match="x0 is missing"):
        hc.solve(hc.load("kreiss").problem)


def test_one_undisturbed_plan_stands_and_replanning_is_carried():
    plan = hc.solve(Room())
    assert plan.status == "optimal"
    assert plan.states[-1, 1] > 20
    assert_carried(hc.Simulator(Room()).run("mpc", steps=8))
    assert_carried(hc.Simulator(Room(), noise=np.zeros(5)).run("branch-and-bound"))


@pytest.mark.parametrize("options", [{}, {"delay": 2}, {"estimator": KALMAN, "delay": 1}], ids=str)
def test_only_the_users_states_are_disturbed_and_measured(options):
    pushes, noise = np.random.default_rng(0).normal(0, 0.2, (2, 8))
    run = hc.Simulator(Room(), disturbance=pushes, noise=noise, **options).run("mpc", steps=8)
    assert_carried(run)
    np.testing.assert_allclose(run.states[1:, 0], rooms(run, 0.1, OUTDOOR, pushes))
    live, d = hc.Online(Room(), **options), options.get("delay", 0)
    name = "thermometer" if "estimator" in options else "room"
    for k in range(8 - d):
        action = live.step({name: run.states[k, 0] + noise[k]})
        assert action.u.tolist() == [action["heat"]] == pytest.approx(run.inputs[k + d, :1])
        assert (action["fan"], action["step"]) == (run.modes[k + d], k + d)
        assert action["peak"] == pytest.approx(run.states[k + d, 1])
        assert live.estimate.shape == (1,)
        live = restored(state_of(live))


def test_the_filter_takes_the_added_states_as_known():
    run = hc.Simulator(Room()).run("mpc", steps=6)
    live = hc.Online(Room(), estimator=KALMAN | {"drift_cov": 0.1})
    assert live.estimate.tolist() == [18]
    for k, x in enumerate(run.states[:-1, 0]):
        live.step(y=x if k % 3 == 2 else np.nan)
        assert live.estimate == pytest.approx([x])


def test_the_plant_may_be_another_model_or_a_function_of_the_users_states():
    run = hc.Simulator(Room(), plant=Room(0.115, OUTDOOR - 2), estimator=KALMAN).run("mpc", steps=8)
    assert_carried(run)
    np.testing.assert_allclose(run.states[1:, 0], rooms(run, 0.115, OUTDOOR - 2))
    run = hc.Simulator(Room(), plant=lambda k, x, mode, u: x + u / 4).run("mpc", steps=4)
    assert_carried(run)
    np.testing.assert_allclose(np.diff(run.states[:, 0]), run.inputs[:, 0] / 4)
    with pytest.raises(hc.ProblemError, match="the same states, inputs and devices"):
        hc.Simulator(Room(), plant=hc.load("kreiss").problem)


def test_profiles_go_by_the_users_names_and_are_renewed_when_stale():
    right = hc.Simulator(Room(), delay=1).run("mpc", steps=12)
    model = Room(outdoor=0)
    told = hc.Simulator(
        model, plant=Room(), delay=1, updates=lambda k, rng: None if k else {"outdoor": OUTDOOR}
    )
    np.testing.assert_allclose(told.run("mpc", steps=12).states, right.states, atol=1e-7)
    live = hc.Online(model, delay=1)
    for k in range(11):
        action = live.step(right.states[k, :1], outdoor=None if k else OUTDOOR)
        assert action.u == pytest.approx(right.inputs[k + 1, :1])
        live = restored(state_of(live))
    with pytest.raises(hc.ProblemError, match="'forecast' is no profile"):
        live.step([20], forecast=3)


def test_a_first_applied_mode_keeps_the_model():
    live = hc.Online(Room())
    live.step([20], applied={"fan": 1})
    assert live.problem.initial_mode == 1
    assert isinstance(live.problem._view, View)


def test_python_control_sees_the_users_signals():
    pytest.importorskip("control")
    system = hc.to_iosystem(Room(), "mpc")
    assert (system.input_labels, system.output_labels) == (["room"], ["mode", "heat"])
    assert system.output(0, [0, 0], [18])[1] == pytest.approx(hc.Online(Room()).step([18])["heat"])
