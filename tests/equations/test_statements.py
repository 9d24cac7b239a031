"""What a Model refuses, and how it speaks of itself."""

import copy
import pickle

import numpy as np
import pytest

import hybridctl as hc


class Parts:
    def __init__(self):
        m = self.m = hc.Model(4, dt=1)
        self.x, self.z = m.state("level", 1, max=9), m.state("heat", 0)
        self.u, self.pump = m.input("flow", min=0, max=2), m.device("pump")
        self.gear, self.price = m.device("gear", (1, 2, 3)), m.profile("price", [1, 2, -1, 3])


REFUSED = {
    "The product level * heat is not linear": lambda p: p.x * p.z,
    "write a square as e ** 2": lambda p: p.x * p.x,
    "The division by flow": lambda p: p.x / p.u,
    "The division by gear": lambda p: p.x / p.gear,
    "level ** 3 is not allowed": lambda p: p.x**3,
    "abs(abs(level) - 1) is not allowed": lambda p: abs(abs(p.x) - 1),
    "level >= 1 has no truth value": lambda p: 1 <= p.x <= 2,
    "pump has no truth value": lambda p: p.pump and p.gear,
    "level > 0 has no truth value": lambda p: max(0, p.x),
    "takes no index": lambda p: p.x[3],
    "4.0 is not among the levels: 1, 2, 3": lambda p: p.gear == 4,
    "gear is no condition": lambda p: ~p.gear,
    "level >= 1 is no condition on devices": lambda p: p.m.require(p.u <= 1, when=p.x >= 1),
    "A mask of times goes to during": lambda p: p.m.require(p.u <= 1, when=[1, 0, 0, 1]),
    "got (pump & (price < 2))": lambda p: p.m.require(p.u <= 1, when=p.pump & (p.price < 2)),
    "numpy's exp cannot take price": lambda p: np.exp(p.price),
    "numpy's where cannot take price < 2": lambda p: np.where(p.price < 2, 1, 0),
    "goes to when=": lambda p: p.m.require(p.u <= 1, during=p.pump),
    "must be a mask": lambda p: p.m.require(p.u <= 1, during=[0, 1, 2, 3]),
    "has 2 value(s), and the horizon needs 4": lambda p: p.m.require(p.u <= 1, during=[1, 0]),
    "level < 1 is no limit": lambda p: p.m.require(p.x < 1),
    "level is no limit": lambda p: p.m.require(p.x),
    "got True": lambda p: p.m.require(True),
    "has no state, input or device": lambda p: p.m.require(p.price <= 1),
    "has the square level ** 2": lambda p: p.m.require(p.x**2 <= 1),
    "abs(level) >= 1 is not convex": lambda p: p.m.require(abs(p.x) >= 1),
    "must be linear, but it has abs(level)": lambda p: p.m.require(abs(p.x) == 1),
    "is final, but it has flow": lambda p: p.m.require(p.u <= 1, final=True),
    "is final, but it has pump": lambda p: p.m.minimize(p.pump, final=True),
    "in -level ** 2, the coefficient -1 is negative": lambda p: p.m.minimize(-(p.x**2)),
    "price is negative at step 2": lambda p: p.m.minimize(p.price * hc.positive(p.u - 1)),
    "gear - 2 is negative": lambda p: p.m.minimize((p.gear - 2) * abs(p.u)),
    "in -peak(flow)": lambda p: p.m.minimize(-hc.peak(p.u)),
    "in -abs(flow)": lambda p: p.m.minimize(hc.total(-abs(p.u))),
    "joins a peak": lambda p: p.m.minimize(abs(p.price) * hc.peak(p.u)),
    "with flow, which changes": lambda p: p.m.require(hc.peak(p.x) <= p.u),
    "change() takes one input or device": lambda p: hc.change(p.x),
    "The rate of 'level' must be linear": lambda p: p.m.rate(p.x, abs(p.u)),
    "takes what state() returned": lambda p: p.m.next(p.u, 0),
    "has an equation already": lambda p: [p.m.next(p.x, 0), p.m.rate(p.x, 0)],
    "The state 'level' has no equation": lambda p: p.m.case(),
    "Give the Model a dt": lambda p: (m := hc.Model(2)).rate(m.state("a", 0), 1),
    "different models": lambda p: p.x + Parts().x,
    "belongs to another model": lambda p: p.m.minimize(Parts().x),
    "has the name 'pump' already": lambda p: p.m.input("pump"),
    "has the name 'flow' already": lambda p: p.m.minimize(p.u, name="flow"),
    "cannot be named 'at'": lambda p: p.m.profile("at", 1),
    "The profile 'a' has NaN (nan) at [1]": lambda p: p.m.profile("a", [1, np.nan, 1, 1]),
    "has shape (4, 2)": lambda p: p.m.profile("a", np.ones((4, 2))),
    "needs time stamps": lambda p: p.m.profile("a", [1, 2, 3, 4], fill="hold"),
    "Did you mean 'min_dwell'": lambda p: p.m.device("a", min_dwel=2),
    "not among its levels": lambda p: p.m.device("a", initial=2),
    "start_cost of 'a' is -1 at step 2": lambda p: p.m.device("a", start_cost=p.price),
    "min of the input 'a' (3) exceeds its max (2) at step 3": lambda p: p.m.input("a", p.price, 2),
    "State that limit by require()": lambda p: p.m.input("a", max=p.x),
    "such as 10": lambda p: p.m.state("a", 0, min=0, soft=True),
    "its stretch from step 3 has only 1": lambda p: p.m.task("a", [1, 2], during=[1, 1, 0, 1]),
    "takes 5 steps, but its stretch from step 0 has only 4": lambda p: p.m.task("a", [1] * 5),
    "but it has flow": lambda p: p.m.output("a", p.x + p.u),
    "'level' is no expression": lambda p: p.m.minimize("level"),
    "is inf at step 0": lambda p: [
        p.m.next(p.x, p.u / (p.price - 1)),
        p.m.next(p.z, 0),
        p.m.case(),
    ],
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_mistake_is_refused_in_the_users_names(message):
    with pytest.raises(hc.ProblemError) as caught:
        REFUSED[message](Parts())
    assert message in str(caught.value)


def test_a_refused_line_leaves_the_model_as_it_was():
    parts = Parts()
    before = str(parts.m)
    for message, mistake in REFUSED.items():
        if message not in ("has an equation already", "is inf at step 0"):
            with pytest.raises(hc.ProblemError):
                mistake(parts)
    assert str(parts.m) == before


def battery():
    m = hc.Model(4)
    load, buy = m.profile("load", [1, -2, 1, 3]), m.profile("buy", [1, 1, 2, 4])
    charge, stored = m.input("charge", min=-1, max=1), m.state("stored", 0, min=0, max=2)
    m.next(stored, stored + charge)
    m.minimize(buy * hc.positive(load + charge), name="bought")
    m.minimize(-0.5 * hc.positive(-load - charge), name="sold")
    return m


def test_a_price_to_buy_and_a_lower_one_to_sell_are_convex_together():
    result = hc.solve(battery())
    # It stores 1 at each of the first two steps, and gives that back at the last two.
    assert result["charge"] == pytest.approx([1, 1, -1, -1])
    assert (result["bought"], result["sold"], result.cost) == pytest.approx((10, -0.5, 9.5))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_goes_its_own_way(clone):
    m = battery()
    first, other = m.case(), clone(m)
    other.require(other["charge"] <= 0)
    assert hc.solve(other).cost == pytest.approx(14)
    assert m.case() is first
    assert hc.solve(clone(first.problem))["bought"] == pytest.approx(10)


def test_a_result_keeps_the_model_as_it_was_solved():
    m = battery()
    result = hc.solve(m)
    m.minimize(100 * m["buy"], name="bought")
    assert result["bought"] == pytest.approx(10)
    assert hc.solve(m)["bought"] == pytest.approx(810)


def test_arrays_and_series_on_the_left_make_expressions():
    import pandas as pd

    m = hc.Model(3)
    u = m.input("u")
    m.require(np.array([1, 2, 3]) <= u)
    m.minimize(pd.Series([1.0, 10, 100]) * u + np.float64(2) * u)
    assert hc.solve(m).cost == pytest.approx(321 + 12)


def test_a_plain_problems_names_work_too():
    case = hc.load("heat_pump")
    result = hc.solve(case.problem.replace(horizon=8), case.x0)
    system = case.problem.system
    assert (result[system.state_names[1]] == result.states[:, 1]).all()
    assert (result[system.devices[0].name] == result.levels[:, 0]).all()
    assert (result[system.forecast_names[0]] == case.problem.forecast[:8, 0]).all()
    with pytest.raises(KeyError, match=f"Did you mean '{system.state_names[0]}'"):
        result[system.state_names[0] + "s"]


def test_a_condition_counts_at_the_steps_though_it_is_true_while_all_is_off():
    m = hc.Model(3)
    x, pump = m.state("x", 1), m.device("pump", max_uses=[None, 0])
    m.next(x, 2 * x)
    m.minimize(~pump * x + (pump == 0) * abs(x) + ~(pump & pump) * x**2)
    assert hc.solve(m).cost == pytest.approx(7 + 7 + 21)


def test_conditions_on_profiles_are_masks(tmp_path):
    m = hc.Model(6)
    hour, home = m.profile("hour", range(6)), m.profile("home", [1, 0, 0, 2, 1, 1])
    u, pump = m.input("u", min=0, max=9 * (hour != 5)), m.device("pump")
    m.require(u <= 1, during=~home)
    m.require(u <= 2, during=(hour == 0) | (home & (hour > 3)))
    m.require(np.array([1, 1, 0, 0, 1, 1]) | ~pump)
    m.minimize(-u - pump * (1 - 2 * (hour >= 4)))
    hc.save(m, tmp_path / "m.toml")
    for model in (m, hc.load(tmp_path / "m.toml").model):
        result = hc.solve(model)
        assert result["u"] == pytest.approx([2, 1, 1, 9, 2, 0])
        assert result["pump"].tolist() == [1, 1, 0, 0, 0, 0]


def test_numpys_spellings_of_the_language_work():
    p = Parts()
    assert (
        repr(np.abs(p.x) + np.maximum(0, p.u) + np.square(p.z))
        == "abs(level) + positive(flow) + heat ** 2"
    )
    assert list(map(repr, np.array([[1, 2], [3, 0]]) @ [p.x, p.z])) == [
        "level + 2 * heat",
        "3 * level + 0 * heat",
    ]


@pytest.mark.parametrize(("cost", "least"), [(abs, 0), (lambda x: x**2, 9), (lambda x: x, None)])
def test_an_input_needs_neither_a_limit_nor_a_cost_of_its_own(cost, least):
    m = hc.Model(4)
    level, flow = m.state("level", 3), m.input("flow")
    m.next(level, level + flow)
    m.minimize(cost(level))
    if least is None:
        with pytest.raises(hc.ProblemError, match=r"no least value.*'flow'"):
            hc.solve(m)
    else:
        assert hc.solve(m).cost == pytest.approx(least, abs=1e-6)
