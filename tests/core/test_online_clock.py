"""`Online` by the clock: late and doubled calls, clock changes, and stamped profiles."""

import numpy as np
import pandas as pd
import pytest

import hybridctl as hc

CLOCK = hc.Clock("2026-10-25 00:00", "30 min", "Europe/Berlin")  # the hour from 2:00 comes twice
TIMES = pd.date_range(CLOCK.start, periods=60, freq="30min")
PRICES = pd.Series(0.3 + 0.2 * np.sin(np.arange(30.0)), TIMES[::2])
OUTDOOR = pd.Series(4 + np.cos(np.arange(60) / 5), TIMES)
KALMAN = {"name": "kalman", "process_cov": 1e-3, "sensor_cov": 0.01, "drift_cov": [1e-4, 0]}
X0 = np.array([20.0, 24.5])


def house(**changes):
    system = hc.SwitchedSystem.from_continuous(
        [[-0.45, 0.35], [0.15, -0.15]],
        E=[0.1, 0],
        C=[1, 0],
        devices=[hc.Device("pump", [0, 1.3])],
        dt=0.5,
    )
    rules = hc.per_device([hc.Switching(min_dwell=3, initial_mode=0)])
    given = {"forecast": OUTDOOR, "level_price": PRICES, "clock": CLOCK, "switching": rules}
    return hc.Problem(system, 8, [1, 0], x_ref=[20, 0], **given | changes)


def reloaded(live, folder):
    hc.save(live, folder / "state.json")
    return hc.load_online(folder / "state.json")


@pytest.mark.parametrize("delay", [0, 2])
def test_stamped_profiles_are_read_from_the_present_through_a_clock_change(delay, tmp_path):
    comfort = pd.Series(19 + np.arange(60) % 7 / 5, TIMES)
    bounds = hc.Bounds(x_min=pd.DataFrame({"x[0]": comfort, "x[1]": 0}), soft=5)
    own = hc.Online(house(bounds=bounds), estimator=KALMAN, estimate=X0, delay=delay)
    blank = house(forecast=0, level_price=0, bounds=hc.Bounds(x_min=0, soft=5))
    told = hc.Online(blank, estimator=KALMAN, estimate=X0, delay=delay)
    given = {"forecast": OUTDOOR.tz_convert("UTC")[::-1], "level_price": PRICES}
    given["x_min"] = bounds.x_min[["x[1]", "x[0]"]]
    for k, now in enumerate(TIMES[:10] + pd.Timedelta("7 min")):
        action = told.step(y=20 - k / 9, at=now, **given if k % 3 == 0 else {})
        assert action["pump"] == own.step(y=20 - k / 9)["pump"]
        assert told.result.cost == pytest.approx(own.result.cost)
        assert told.result.timestamps[0] == TIMES[k + delay]
        told = reloaded(told, tmp_path)


def test_a_series_that_ends_too_soon_is_refused_with_both_spans():
    live = hc.Online(house(), delay=1)
    with pytest.raises(hc.ProblemError, match=r"covers .* but the horizon needs"):
        live.step(X0, forecast=OUTDOOR[:8])
    live.step(X0, forecast=OUTDOOR[:9], Q=hc.per_step(OUTDOOR))
    np.testing.assert_allclose(live.result.problem.Q[:, 0, 0, 0], OUTDOOR[1:9])


@pytest.mark.parametrize("controller", ["mpc", "branch-and-bound"])
def test_missed_steps_are_served_under_the_last_action(controller, tmp_path):
    options = {"estimator": KALMAN, "estimate": X0 - 2}
    late, steady = hc.Online(house(), controller, **options), hc.Online(house(), **options)
    assert late.step(y=18, at=TIMES[0]).mode == steady.step(y=18).mode == 1
    late = reloaded(late, tmp_path)
    for _ in range(2):
        steady.step(y=np.nan, applied=1)
    assert late.step(y=25, at=TIMES[3]).mode == steady.step(y=25, applied=1).mode == 0
    assert late.steps == 4
    np.testing.assert_allclose(late.estimate, steady.estimate, rtol=1e-12)
    late = reloaded(late, tmp_path)
    assert [late.step(y=10, at=TIMES[k]).mode for k in (4, 5)] == [0, 0]


def test_a_dwell_is_served_by_time_and_not_by_calls():
    live, hot = hc.Online(house()), X0 + 9
    assert live.step(X0 - 3, at="2026-10-25 00:01").mode == 1
    assert [live.step(hot, at=f"2026-10-25 00:{x}").mode for x in (30, 31, 45, 59)] == [1] * 4
    assert [live.step(hot, at=f"2026-10-25 01:{x}").mode for x in (10, 40)] == [1, 0]


def test_missed_steps_under_a_delay_take_what_waited_and_then_the_last_action():
    problem = house(switching=None)
    live, x = hc.Online(problem, estimator="kalman", estimate=X0 - 5, delay=2), X0 - 5
    assert live.step(y=np.nan, at=TIMES[0]).mode == 1
    live.step(y=np.nan, at=TIMES[4])
    for k, mode in enumerate([0, 0, 1, 1, 1, 1]):
        if k == 4:
            np.testing.assert_allclose(live.estimate, x)
        x = problem.system.step(x, mode, [], problem.forecast[k])
    np.testing.assert_allclose(live.result.states[0], x)


@pytest.mark.parametrize("delay", [0, 1])
def test_a_second_call_plans_anew_and_counts_its_reading_once(delay, tmp_path):
    twice, once = (hc.Online(house(), estimator=KALMAN, estimate=X0, delay=delay) for _ in "12")
    for k, y in enumerate([20, 19, 18, 23, 24, 22, 19]):
        first = twice.step(y=40 - y, at=TIMES[k])
        twice = reloaded(twice, tmp_path) if k % 2 else twice
        twice.step(y=y, at=TIMES[k] + pd.Timedelta("5 min"), applied=first.mode)
        assert twice.step(y={}, at=TIMES[k]).mode == once.step(y=y).mode
        assert (twice.steps, twice.estimate.tolist()) == (k + 1, once.estimate.tolist())


def test_a_loop_may_start_after_its_clock():
    live = hc.Online(house(), estimator=KALMAN, estimate=X0)
    later = hc.Online(house(clock=hc.Clock(TIMES[9], "30 min")), estimator=KALMAN, estimate=X0)
    for k in (9, 10):
        assert live.step(y=19, at=TIMES[k]).mode == later.step(y=19).mode
        assert live.result.cost == pytest.approx(later.result.cost)
    assert live.steps == 11


@pytest.mark.parametrize(
    ("at", "error", "message"),
    [
        ("2026-10-25 00:59", hc.ProblemError, "before the step of the last call"),
        ("2026-10-25 02:10", hc.ProblemError, "comes twice"),
        ("soon", hc.ProblemError, "must be a date and a time"),
        ("2062-10-25 12:00", hc.TooLargeError, "the limit is 100,000"),
    ],
)
def test_a_wrong_time_changes_nothing(at, error, message):
    live = hc.Online(house())
    with pytest.raises(hc.ProblemError, match="before the clock's first step"):
        live.step(X0, at="2026-10-24 23:59")
    live.step(X0, at="2026-10-25 01:00")
    with pytest.raises(error, match=message):
        live.step(X0, at=at)
    live.step(X0, at="2026-10-25 02:10+01:00")
    assert live.steps == 7


def test_a_saved_loop_on_a_model_keeps_its_names_its_profiles_and_its_peak(tmp_path):
    m = hc.Model(horizon=6, dt=0.5, clock=CLOCK)
    outdoor, price = m.profile("outdoor", 0), m.profile("price", 0.3)
    room, heat = m.state("room", initial=20, min=20, soft=10), m.input("heat", min=0, max=9)
    m.rate(room, 0.1 * (outdoor - room) + heat)
    m.minimize(price * heat + 0.2 * hc.peak(heat))
    m.output("thermostat", room)
    options = {"estimator": KALMAN | {"drift_cov": 1e-4}, "delay": 1}
    live, steady = hc.Online(m, **options), hc.Online(m, **options)
    for j, k in enumerate([0, 1, 1, 4, 5, 6]):
        given = {"at": TIMES[k]} | ({} if j % 3 else {"outdoor": OUTDOOR - j, "price": PRICES})
        found, wanted = (x.step({"thermostat": 20 + j / 9}, **given) for x in (live, steady))
        assert found["heat"] == pytest.approx(wanted["heat"], abs=1e-6)
        np.testing.assert_allclose(live.result.states[0], steady.result.states[0], atol=1e-6)
        live = reloaded(live, tmp_path)
