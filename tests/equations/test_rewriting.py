"""Models at the edges of what the lowering does."""

import functools
import operator

import numpy as np
import pytest

import hybridctl as hc


@pytest.mark.parametrize("angle", [1e-2, 1e-5, 1e-9])
def test_squares_that_are_nearly_parallel_keep_their_digits(angle):
    m = hc.Model(horizon=1)
    u, v = m.input("u", min=0, max=1), m.input("v", min=0, max=0)
    m.minimize((u + v - 1) ** 2 + (u + (1 + angle) * v) ** 2)
    assert hc.solve(m, controller="miqp").cost == pytest.approx(0.5, rel=1e-8)


def test_the_end_of_a_plan_reads_on_in_a_periodic_profile_that_is_joined_with_rows():
    m = hc.Model(horizon=3)
    least = m.profile("cycle", hc.periodic([0, 5, 0])) + m.profile("rows", [0, 0, 0, 1])
    level, u = m.state("level", 0), m.input("u", min=0, max=2)
    m.next(level, level + u)
    m.require(level >= least, final=True)
    m.minimize(u**2)
    live = hc.Online(m, {"name": "mpc", "inner": "miqp"})
    assert live.step({"level": 0})["u"] == pytest.approx(1 / 3, abs=1e-5)
    assert live.step({"level": 0.3})["u"] == pytest.approx((6 - 0.3) / 3, abs=1e-5)


def test_a_hinge_of_states_may_stand_inside_another_function():
    m = hc.Model(horizon=2)
    level, u = m.state("level", 0), m.input("u", min=-2, max=2)
    m.next(level, level + u)
    m.minimize(hc.peak(abs(level - 3)))
    assert hc.solve(m, controller="miqp").cost == pytest.approx(1)


def test_the_weight_of_a_square_may_have_both_a_profile_and_a_device():
    m = hc.Model(horizon=2)
    u, on = m.input("u", min=1, max=2), m.device("on")
    m.minimize(m.profile("price", [1, 3]) * (2 - on) * u**2 + 2 * on)
    assert hc.solve(m, controller="miqp").cost == pytest.approx(2 + 5)


def test_a_long_run_follows_a_periodic_profile_that_is_joined_with_rows():
    m = hc.Model(horizon=2)
    factor = m.profile("cycle", hc.periodic([1, 2, 3])) * m.profile("rows", [1, 2])
    level, u = m.state("level", 0), m.input("u", min=1, max=1)
    m.next(level, factor * u)
    run = hc.Simulator(m).run({"name": "mpc", "inner": "miqp"}, steps=9)
    assert run["level"] == pytest.approx([0, 1, 4, 6, 2, 4, 6, 2, 4, 6])


def test_a_peak_and_a_square_that_both_rest_on_zero_get_their_inputs():
    m = hc.Model(horizon=3)
    u = m.input("u", min=-1.3, max=0.7)
    m.minimize(hc.peak(u) + hc.total(u) ** 2)
    assert hc.solve(m).cost == pytest.approx(0, abs=1e-6)


def test_a_state_that_has_all_but_died_away_is_no_conflict():
    m = hc.Model(horizon=1)
    u, s = m.input("u", min=-1.335, max=0.699), m.state("s", -1e-9)
    m.next(s, s + 0.06 * u)
    m.minimize(0.341 * hc.peak(u) + 0.235 * s**2)
    assert hc.solve(m).cost == pytest.approx(0.47e-18, rel=1e-5, abs=0)


def test_any_and_not_all_of_many_devices_are_one_row_each():
    m = hc.Model(2)
    pumps = [m.device(f"pump {j}") for j in range(20)]
    m.require(functools.reduce(operator.or_, pumps))
    m.require(~functools.reduce(operator.and_, pumps))
    m.minimize(np.array([1, -1]) * sum(pumps))
    assert len(m.case().problem.constraints) == 2
    assert hc.solve(m).cost == 1 - 19
