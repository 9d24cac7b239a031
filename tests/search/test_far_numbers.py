"""Numbers that stand for "no limit", "never" and "free" change no optimum and excuse no breach."""

import numpy as np
import pytest

import hybridctl as hc

S = hc.SwitchedSystem
pytestmark = pytest.mark.parametrize("controller", [None, "miqp"], ids=["default", "miqp"])


def assert_proven(result, best):
    assert (result.status, len(result.violations)) == ("optimal", 0)
    assert result.cost == pytest.approx(best, rel=1e-5)
    assert result.lower_bound <= best + 1e-7 * abs(best)


@pytest.mark.parametrize("far", [100, 1e6, 1e7, 1e12, 1e20, None])
def test_a_limit_that_never_binds_changes_nothing(controller, far):
    problem = hc.Problem(
        S(0.9, B=[[1]], E=[-1], devices=[hc.Device("chp", [2])]),
        10,
        forecast=1.7,
        u_price=[6, 6, 4, 6, 6, 6, 1, 3, 4, 2],
        level_price=5,
        switch_cost=0.5,
        bounds=hc.Bounds(x_min=0, x_max=far, u_min=0, u_max=far),
    )
    assert_proven(hc.solve(problem, 0, controller), 36.780647)


@pytest.mark.parametrize(("u_max", "R"), [(1e12, 0), (1e20, 0), (None, 1e-12), (None, 1e-9)])
def test_a_balance_holds_beside_a_far_bound_or_a_tiny_weight(controller, u_max, R):
    """What is bought, less what is sold, feeds a load and a pump that must run once."""
    problem = hc.Problem(
        S(1, B=[[0, 0]], devices=[hc.Device("pump", [1])]),
        2,
        R=R,
        u_price=[[0.3, -0.1], [0.2, -0.1]],
        bounds=hc.Bounds(u_min=0, u_max=u_max),
        constraints=[hc.Constraint(u=[1, -1], levels=[-2], min=0.5, max=0.5)],
        terminal=[hc.Constraint(x=[1], min=1)],
    )
    result = hc.solve(problem, 0, controller)
    assert_proven(result, 0.3 * 0.5 + 0.2 * 2.5)
    assert result.inputs @ [1, -1] == pytest.approx([0.5, 2.5], abs=1e-7)


@pytest.mark.parametrize("soft", [1e6, 1e9, 1e12])
def test_a_prohibitive_soft_limit_acts_as_a_hard_one(controller, soft):
    bounds = hc.Bounds(x_min=0.1, x_max=2, u_min=0, u_max=1, soft=soft)
    system = S([1, 1], B=[[[1]], [[1]]], c=[0, -0.5])
    problem = hc.Problem(system, 1, 0.01, 0, x_ref=0.5, u_price=1, bounds=bounds)
    assert_proven(hc.solve(problem, 0, controller), 0.1 + 0.01 * (0.5**2 + 0.4**2) / 2)


def room(prices):
    """A room with three rates of heating, and a band."""
    system = S([0.9] * 3, c=[1, 2.1, 3.3])
    return hc.Problem(system, len(prices), mode_price=prices, bounds=hc.Bounds(x_min=19, x_max=23))


def cheapest_heating(prices):
    """Follow every run of `room` that stays in the band."""
    x, cost = np.array([20.0]), np.zeros(1)
    for row in prices:
        x, cost = (0.9 * x[:, None] + [1, 2.1, 3.3]).ravel(), (cost[:, None] + row).ravel()
        inside = (x >= 19) & (x <= 23)
        x, cost = x[inside], cost[inside]
    return cost.min()


@pytest.mark.parametrize("never", [1e9, 1e12, 1e15])
def test_a_prohibitive_price_hides_no_ordinary_one(controller, never):
    prices = [[never, 0.4, 0.76], [never, 0.3, 0.57]]
    assert_proven(hc.solve(room(prices), 20, controller), 0.7)


@pytest.mark.parametrize(("seed", "never"), list(enumerate([1e10, 1e10, 1e12, 1e15])))
def test_prohibitive_prices_at_some_steps_leave_the_optimum_of_enumeration(controller, seed, never):
    rng = np.random.default_rng(seed)
    prices = np.outer(rng.uniform(0.1, 0.4, 16), [0, 1, 1.9])
    prices[rng.random(16) < 0.4, 0] = never
    assert_proven(hc.solve(room(prices), 20, controller), cheapest_heating(prices))


@pytest.mark.parametrize("far", [1e7, 1e12, 1e20])
def test_far_bounds_on_the_state_where_the_modes_differ_in_their_gain(controller, far):
    bounds = hc.Bounds(x_min=-far, x_max=far, u_min=-0.5, u_max=0.5)
    problem = hc.Problem(S([1, 1], B=[[[1]], [[-0.5]]]), 1, 1, 0, bounds=bounds)
    assert_proven(hc.solve(problem, 1, controller), (1 + 0.5**2) / 2)


def test_a_tiny_weight_on_an_input_that_only_constraints_limit(controller):
    """The store sells at the first price what it can buy back at the second."""
    problem = hc.Problem(
        S([1, 1], B=[[[0.95]], [[1.05263]]]),
        2,
        R=1e-12,
        u_price=[0.195078, 0.187647],
        constraints=[hc.Constraint(u=[1], max=2.01)],
        terminal=[hc.Constraint(x=[1], min=5)],
    )
    best = 2.01 * (0.187647 - 0.195078 * 1.05263 / 0.95)
    assert_proven(hc.solve(problem, 5, controller), best)


def test_a_plant_that_doubles_every_error_is_not_called_infeasible(controller):
    """A step against the sign of the state always keeps the bounds."""
    bounds = hc.Bounds(x_min=-1.2, x_max=1.2)
    problem = hc.Problem(S([2, 2], c=[-1, 1]), 64, mode_price=[0, 1], bounds=bounds)
    result = hc.solve(problem, -0.7, controller)
    assert result.cost == 28
    assert np.abs(result.states).max() <= 1.2
    assert result.lower_bound is None or result.lower_bound <= 28


@pytest.mark.parametrize("seed", range(2))
def test_the_run_of_an_unstable_plant_keeps_its_bounds(controller, seed):
    """Over 60 steps, round-off alone grows to the size of the bounds."""
    low, high = [-1.31, -1.68], [1.126, 0.9875]
    problem = hc.Problem(
        S([[[2, -0.14], [0, 0.5]]] * 2, c=[[-1, 0.42], [1, -0.75]]),
        60,
        [0, 1],
        mode_price=np.random.default_rng(seed).random((60, 2)),
        x_price=[0.01, -0.02],
        bounds=hc.Bounds(x_min=low, x_max=high),
    )
    result = hc.solve(problem, [0.926, 0], controller)
    assert (result.states >= low).all()
    assert (result.states <= high).all()


@pytest.mark.parametrize("u_max", [None, 1e20])
def test_a_priced_input_needs_no_upper_bound(controller, u_max):
    """Half leaks away at each step, and still the dear second step is best bought at the first."""
    bounds = hc.Bounds(x_min=1, u_min=0, u_max=u_max)
    problem = hc.Problem(S(0.5, B=[[1]]), 3, u_price=[1, 3, 2], bounds=bounds)
    assert_proven(hc.solve(problem, 0, controller), 2 * 1 + 0.5 * 2)


def test_an_input_that_earns_without_end_is_refused_as_such(controller):
    problem = hc.Problem(S(0.9, B=[[1]]), 3, u_price=-1, bounds=hc.Bounds(u_min=0))
    with pytest.raises(hc.ProblemError, match=r"no least value.*input\(s\) \[0\]"):
        hc.solve(problem, 0, controller)
