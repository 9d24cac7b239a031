"""Loops on a model whose lowering has added states, which they carry and never measure."""

import numpy as np
import pytest

import hybridctl as hc
from hybridctl._loop.resuming import restored, state_of

OUTDOOR = 5 + 3 * np.sin(np.arange(80) / 3)
KALMAN = {"name": "kalman", "process_cov": [0.01], "sensor_cov": 0.04, "initial_cov": [[2.0]]}


def house(loss=0.1, outdoor=OUTDOOR):
    """A room whose heater has a demand charge. The heat of the step before warms it too."""
    m = hc.Model(5)
    room, heat = m.state("room", 18), m.input("heat", min=0, max=4, initial=0.25)
    fan, last = m.device("fan"), heat - hc.change(heat)
    leak = loss * (m.profile("outdoor", outdoor) - room)
    m.next(room, room + leak + 0.2 * last + 0.5 * heat + 0.3 * fan)
    m.output("thermometer", room)
    m.minimize((room - 21) ** 2 + 0.1 * heat**2 + 0.5 * fan + 0.1 * hc.peak(heat, 0.5))
    return m


def assert_carried(run):
    heat = run.inputs[:, 0]
    np.testing.assert_allclose(run.states[:, 1], [0.25, *heat])
    np.testing.assert_allclose(run.states[:, 2], np.maximum.accumulate([0.5, *heat]))


def rooms(run, loss, outdoor, pushes=0):
    x, heat, fan = run.states[:-1], run.inputs[:, 0], run.modes
    gains = 0.2 * x[:, 1] + 0.5 * heat + 0.3 * fan
    return x[:, 0] + loss * (outdoor[: len(fan)] - x[:, 0]) + gains + pushes


def test_x0_is_the_models_or_the_users_states_or_all():
    starts = [(None, [18, 0.25, 0.5]), (19, [19, 0.25, 0.5]), ({"room": 17}, [17, 0.25, 0.5])]
    for x0, wanted in [*starts, ([19, 1, 2], [19, 1, 2])]:
        assert hc.solve(house(), x0).states[0].tolist() == wanted
    with pytest.raises(hc.ProblemError, match="x0 must be a vector of 1"):
        hc.solve(house(), [1, 2])
    with pytest.raises(hc.ProblemError, match="x0 is missing"):
        hc.solve(hc.load("kreiss").problem)


def test_a_peak_is_carried_as_it_was_and_not_as_it_was_planned():
    m = hc.Model(3)
    load, bought = m.profile("load", [1, 2, 9]), m.input("bought")
    m.require(bought >= load)
    m.minimize(bought + 10 * hc.peak(bought))
    live = hc.Online(m)
    live.step([])
    live.step([], load=[2, 3, 3])
    assert live.result.states[0].tolist() == [1]
    assert (live.result.cost, *live.result["load"]) == pytest.approx([38, 2, 3, 3])


@pytest.mark.parametrize("options", [{}, {"delay": 2}, {"estimator": KALMAN, "delay": 1}], ids=str)
def test_only_the_users_states_are_disturbed_and_measured(options):
    pushes, noise = np.random.default_rng(0).normal(0, 0.2, (2, 8))
    run = hc.Simulator(house(), disturbance=pushes, noise=noise, **options).run("mpc", steps=8)
    assert_carried(run)
    np.testing.assert_allclose(run.states[1:, 0], rooms(run, 0.1, OUTDOOR, pushes))
    live, d = hc.Online(house(), **options), options.get("delay", 0)
    name = "thermometer" if "estimator" in options else "room"
    for k in range(8 - d):
        action = live.step({name: run.states[k, 0] + noise[k]})
        assert action.u.tolist() == [action["heat"]] == pytest.approx(run.inputs[k + d, :1])
        assert action["fan"] == run.modes[k + d]
        assert live.estimate.shape == (1,)
        live = restored(state_of(live))


def test_the_filter_takes_the_added_states_as_known():
    run = hc.Simulator(house()).run("mpc", steps=6)
    live = hc.Online(house(), estimator=KALMAN | {"drift_cov": 0.1})
    assert live.estimate.tolist() == [18]
    for k, x in enumerate(run.states[:-1, 0]):
        live.step(y=x if k % 3 == 2 else np.nan)
        assert live.estimate == pytest.approx([x])


def test_the_plant_may_be_another_model_or_a_function_of_the_users_states():
    run = hc.Simulator(house(), plant=house(0.115, OUTDOOR - 2), estimator=KALMAN).run(
        "mpc", steps=8
    )
    assert_carried(run)
    np.testing.assert_allclose(run.states[1:, 0], rooms(run, 0.115, OUTDOOR - 2))
    run = hc.Simulator(house(), plant=lambda k, x, mode, u: x + u / 4).run("mpc", steps=4)
    assert_carried(run)
    np.testing.assert_allclose(np.diff(run.states[:, 0]), run.inputs[:, 0] / 4)
    with pytest.raises(hc.ProblemError, match="the same states, inputs and devices"):
        hc.Simulator(house(), plant=hc.load("kreiss").problem)


def test_profiles_go_by_the_users_names():
    right = hc.Simulator(house(), delay=1).run("mpc", steps=12)
    model = house(outdoor=0)
    told = hc.Simulator(
        model, plant=house(), delay=1, updates=lambda k, rng: None if k else {"outdoor": OUTDOOR}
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
    live = hc.Online(house())
    live.step([20], applied={"fan": 1})
    assert live.problem.initial_mode == 1
    assert len(live.result["room"]) == 6


def test_python_control_sees_the_users_signals():
    pytest.importorskip("control")
    system = hc.to_iosystem(house(), "mpc")
    assert (system.input_labels, system.output_labels) == (["room"], ["mode", "heat"])
    assert system.output(0, [0, 0], [18])[1] == pytest.approx(hc.Online(house()).step([18])["heat"])


CLOCK = hc.Clock("2026-03-28 00:00", "1 h", "Europe/Berlin")


def test_a_task_goes_on_through_missed_steps_and_starts_only_once():
    m = hc.Model(6, clock=CLOCK)
    wash, bought = m.task("wash", [1, 2, 3, 4]), m.input("bought", min=0, max=9)
    m.require(bought >= 5, when=wash)
    m.minimize(np.arange(1, 7) * (wash + bought))
    live = hc.Online(m)
    assert live.step([], at="2026-03-28 00:10")["wash"] == 1
    assert live.step([], at="2026-03-28 03:10")["wash"] == 4
    assert live.step([], at="2026-03-28 04:10")["wash"] == 0


def test_a_start_against_the_plan_counts_toward_the_cap():
    m = hc.Model(6)
    pump = m.device("pump", initial=0, max_starts=1)
    m.minimize(np.array([1, 1, 1, -5, -5, 1]) * pump)
    live = hc.Online(m, {"name": "mpc", "shrinking": True})
    assert live.step([])["pump"] == 0
    assert live.step([], applied={"pump": 1})["pump"] == 1  # it could not start again


def test_a_relaxed_step_keeps_the_ramp_of_an_input():
    m = hc.Model(3)
    level, flow = m.state("level", 0, min=10), m.input("flow")
    m.next(level, level + 10 * flow)
    m.require(hc.change(flow) <= 0.25)
    m.minimize(flow)
    run = hc.solve(m, controller="mpc", on_infeasible="relax")
    assert run["flow"][:2] == pytest.approx([0.25, 0.5])


def test_a_plant_that_fails_a_guard_changes_only_the_device_at_fault():
    m = hc.Model(3)
    x, lamp, contact = m.state("x", 0), m.device("lamp"), m.device("contact")
    m.next(x, x)
    m.require(x >= 1, when=contact)
    m.require(x <= 1, when=~contact)
    m.minimize(-lamp)
    run = hc.Simulator(m, noise=[0, 5, 0]).run("mpc")
    assert (run["lamp"].tolist(), run["contact"].tolist()) == ([1, 1, 1], [0, 0, 0])


def test_a_run_reads_on_in_stamped_data_and_says_where_it_ends(caplog):
    import pandas as pd

    hours = pd.date_range("2026-03-28", periods=30, freq="h", tz="Europe/Berlin")
    m = hc.Model(3, clock=CLOCK)
    load = m.profile("load", pd.Series(np.arange(30.0), hours)[::-1])
    night = m.profile("night", {"stamps": ["06:00", "22:00"], "values": [0, 1], "repeat": "day"})
    m.require((bought := m.input("bought")) >= load + 100 * night)
    m.minimize(bought)
    wanted = np.arange(30) + 100 * ((hours.hour < 6) | (hours.hour >= 22))
    run = hc.Simulator(m).run("mpc", steps=30)
    assert run["bought"] == pytest.approx(wanted)
    assert (run.timestamps[:-1] == hours).all()
    with pytest.raises(hc.ProblemError, match=r"'load'.*covers 2026-03-28 00:00"):
        hc.Simulator(m).run("mpc", steps=31)
    live = hc.Online(m)
    bought = [live.step([], at=hours[k])["bought"] for k in (7, 8, 29)]
    assert bought == pytest.approx(wanted[[7, 8, 29]])
    with pytest.raises(hc.ProblemError, match="covers"):
        live.step([])
    assert not caplog.text
    for load in ([1, 2, 3], None, None, None):
        live.step([], load=load)
    assert "the rows of load end before step 33" in caplog.text


def test_a_restarted_loop_still_knows_where_its_data_ends(tmp_path):
    import pandas as pd

    hours = pd.date_range("2026-03-28", periods=9, freq="h", tz="Europe/Berlin")
    m = hc.Model(3, clock=CLOCK)
    m.minimize(m.profile("price", 1) * m.device("pump") - m.task("wash", [2]))
    live = hc.Online(m)
    action = live.step([], at=hours[2], price=pd.Series(-1.0, hours))
    assert repr(action) == "Action(pump=1, wash=2)"
    hc.save(live, tmp_path / "state.json")
    assert hc.load_online(tmp_path / "state.json").step([], at=hours[8])["pump"] == 1
    with pytest.raises(hc.ProblemError, match="covers"):
        hc.load_online(tmp_path / "state.json").step([], at=hours[8] + pd.Timedelta(hours=1))


@pytest.mark.parametrize("delay", [0, 1])
def test_many_valves_recover_a_state_that_is_outside_its_limits(delay):
    m = hc.Model(2)
    room = m.state("room", 20, min=19, max=23)
    valves = [m.device(f"valve {j}") for j in range(9)]
    m.next(room, room - 0.2 + sum(0.01 * valve * (45 - room) for valve in valves))
    m.require(room >= 21, when=m.device("window"))
    m.minimize(sum(valves))
    # Each valve gives 0.27, and three of them leave the room just short of 19.
    start = 18.39 + 0.2 * delay
    assert sum(hc.Online(m, delay=delay).step({"room": start}).levels) == 4
    assert sum(hc.solve(m, [18.39])[f"valve {j}"][0] for j in range(9)) == 4


def test_new_profiles_do_not_move_a_tasks_deadline():
    m = hc.Model(5)
    m.minimize(m.profile("price", 1) * m.task("wash", [1, 1], during=[True] * 6))
    live = hc.Online(m, {"name": "mpc", "horizon": 3})
    assert [live.step([], price=[3, 2, 1])["wash"] for _ in range(6)] == [0, 0, 0, 1, 1, 0]


def test_a_task_that_an_outage_skips_is_reported():
    m = hc.Model(3, clock=CLOCK)
    m.minimize(np.array([3, 2, 1]) * m.task("defrost", [1], during=hc.periodic([1, 1, 1, 0])))
    live = hc.Online(m)
    assert live.step([], at="2026-03-28 00:00")["defrost"] == 0
    with pytest.warns(UserWarning, match="The task 'defrost' did not run"):
        live.step([], at="2026-03-28 04:00")
