"""Ordinary tasks as Models: each against its hand-written program, and against its description."""

import numpy as np
import pytest

import hybridctl as hc
from benchmarks import models
from benchmarks.cases import tasks
from benchmarks.cases.task_programs import BY_HAND
from benchmarks.common import Outcome
from benchmarks.program import highs

TINY = 1e-5


def solved(task):
    """Return the result of a task's Model, which must cost what its program does."""
    result = hc.solve(task.model(), gap=1e-6)
    assert result.status == "optimal"
    assert result.cost == pytest.approx(highs(BY_HAND[type(task)](task), 1e-7, 60).cost, rel=1e-5)
    return result


def spells(mask):
    """Return the first step and the length of each spell in which a mask is true."""
    edges = np.flatnonzero(np.diff(np.pad(np.asarray(mask, int), 1)))
    return list(zip(edges[::2], edges[1::2] - edges[::2], strict=True))


@pytest.mark.parametrize("seed", range(2))
def test_a_home_never_charges_and_discharges_at_once(seed):
    task = tasks.Home(seed, dt=1)
    result = solved(task)
    charge, discharge, pump = result["charge"], result["discharge"], result["pump"]
    assert (task.buy < 0).sum() >= 2
    assert min(charge.max(), discharge.max()) > 1
    assert np.minimum(charge, discharge).max() < TINY
    assert np.diff(result["battery"]) == pytest.approx(0.95 * charge - discharge / 0.95, abs=TINY)
    assert np.all((pump < TINY) | (pump > 0.8 - TINY))
    assert np.all(result["room"][1:] > task.comfort[1:] - TINY)
    grid = task.load[:-1] + pump + charge - discharge - result["solar"]
    assert grid.min() == pytest.approx(-2, abs=TINY)
    assert result["bill"] == pytest.approx(np.where(grid > 0, task.buy[:-1], task.sell[:-1]) @ grid)


def test_a_tank_is_above_60_degrees_for_an_hour_each_day():
    one = solved(tasks.Tank(dt=1))["tank"]
    two = hc.solve(tasks.Tank(hours=48, dt=1).model())["tank"]
    for day in (one, two[:25], two[24:]):
        assert day.min() > 45 - TINY
        assert max(length for _, length in spells(day > 60 - TINY)) >= 2


def check_car_and_dishes(task, result):
    dishes, charger = result["dishes"], result["charger"]
    started = spells(dishes > 0)
    assert len(started) == len(dishes) * task.dt // 24
    for first, length in started:
        assert dishes[first : first + length] == pytest.approx(task.programme)
        assert task.window[first : first + length].all()
    assert np.all(result["car"][task.hour[: len(dishes) + 1] == 7] > 45 - TINY)
    assert np.all(charger[~task.home[: len(dishes)]] < TINY)
    assert np.all((charger < TINY) | (charger > 4.2 - TINY))
    assert np.all(task.load[: len(dishes)] + charger + dishes < 12 + TINY)


def test_a_car_and_a_dishwasher_are_done_each_night():
    task = tasks.CarAndDishes(hours=48, dt=0.5)
    check_car_and_dishes(task, solved(task))


@pytest.mark.parametrize("horizon", [4, 10])
def test_under_mpc_with_falling_prices_both_still_get_done(horizon):
    task = tasks.CarAndDishes(hours=48, dt=1)
    task.price = np.linspace(0.5, 0.1, 49)
    run = hc.Simulator(task.model()).run({"name": "mpc", "horizon": horizon}, steps=24)
    check_car_and_dishes(task, run)
    assert task.hour[np.flatnonzero(run["dishes"])[-1]] == 5  # as late as the window allows


def test_the_named_parts_add_up_to_the_bill():
    task = tasks.DemandCharge(dt=1)
    result = solved(task)
    grid = task.load[:-1] + result["kiln"] + result["charge"] - result["discharge"]
    parts = {
        "energy": task.price[:-1] @ grid,
        "demand": 9 * max(grid.max(), 90),
        "wear": 0.03 * result["discharge"].sum(),
        "standing": 0.4 * 24,
    }
    assert {name: result[name] for name in parts} == pytest.approx(parts)
    assert sum(parts.values()) == pytest.approx(result.cost)
    assert all(name in str(result) for name in parts)


def test_generators_keep_their_loads_ramps_times_and_starts():
    task, costs = tasks.Generators(units=4), []
    for task.starts in (1, 3):
        result, most, starting, supply = solved(task), 0, 0, 0
        for j, unit in enumerate(task.units):
            on, power = result[f"on {j}"], result[f"power {j}"]
            assert np.all((unit.least * on - TINY < power) & (power < unit.most * on + TINY))
            assert abs(np.diff(power, prepend=unit.initial)).max() < unit.ramp + TINY
            for level, least in enumerate([unit.down, unit.up]):
                assert all(n >= least for k, n in spells(on == level) if k > 0 and k + n < task.N)
            starts = np.diff(on, prepend=unit.initial > 0) > 0
            most, supply = max(most, starts.sum()), supply + power
            starting += unit.start * task.wage[:-1] @ starts
        assert supply == pytest.approx(task.demand[:-1])
        assert result.cost - result["fuel"] == pytest.approx(starting)
        assert most <= task.starts
        costs.append(result.cost)
    assert costs[1] < costs[0] - 1


def test_valves_pass_heat_by_the_difference_to_the_supply():
    task = tasks.Rooms(hours=3, dt=1)
    result = solved(task)
    rooms, valves = (np.array([result[f"{x} {j}"] for j in range(4)]) for x in ("room", "valve"))
    assert valves.any(axis=1).all()
    assert np.all(rooms[:, 1:] > task.comfort[1:] - TINY)
    heat = 2 * task.gain @ (valves * (45 - rooms[:, :-1]))
    assert result["bill"] == pytest.approx(task.price[:-1] @ heat)


@pytest.mark.parametrize("make", [tasks.Wall, tasks.Converter])
@pytest.mark.parametrize("seed", range(2))
def test_an_example_lowers_to_the_size_and_the_cost_of_its_matrices(make, seed):
    task = make(seed, steps=14)
    model, (problem, x0) = task.model(), task.matrices()
    result, expected = hc.solve(model), hc.solve(problem, x0)
    assert result.cost == pytest.approx(expected.cost, rel=1e-6)
    assert result.modes.tolist() == expected.modes.tolist()
    assert len(set(result.modes.tolist())) == 2
    assert (result.states.shape, result.inputs.shape) == (
        expected.states.shape,
        expected.inputs.shape,
    )


def test_a_model_is_behind_if_much_slower_or_with_the_wider_gap():
    quick, level, slow = (Outcome(seconds, 1, 0, True) for seconds in (1, 1.4, 1.6))
    narrow, wide = Outcome(10, 1, 0.01), Outcome(10, 1, 0.1)
    behind = [(slow, quick), (narrow, slow), (wide, narrow), (Outcome(10), wide)]
    assert all(models.is_behind(*pair) and not models.is_behind(*pair[::-1]) for pair in behind)
    assert not models.is_behind(level, quick)
