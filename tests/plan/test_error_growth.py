"""A general solver proves nothing about a plant that magnifies its tolerance."""

import numpy as np
import pytest

import hybridctl as hc
from hybridctl_plan.milp.data import ProblemData
from hybridctl_plan.milp.growth import errors_stay_small

UP, DOWN = np.array([[0, 3.0], [0, 0]]), np.array([[0, 0], [3.0, 0]])
WITHIN = hc.Bounds(x_min=-5, x_max=5)


def steady(A, B=None, horizon=41, every_state=False):
    system = hc.SwitchedSystem(A, B)
    problem = hc.Problem(system, horizon, R=None if B is None else 1, bounds=WITHIN)
    return errors_stay_small(ProblemData.of(problem, np.ones(system.n_states)), every_state)


def turn(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
@pytest.mark.parametrize("marked", [list, hc.periodic], ids=["by mode", "by step"])
def test_growth_is_that_of_the_products_in_any_unit(marked, unit):
    def in_units(*matrices):
        return marked([np.diag([1, unit]) @ A @ np.diag([1, 1 / unit]) for A in matrices])

    assert not steady(in_units(UP, DOWN))
    assert not steady(in_units([[0.5, 3], [0, 0.5]], [[0.5, 0], [3, 0.5]]))
    assert steady(in_units(UP / 3, DOWN / 3), horizon=1000)
    assert steady(in_units(turn(0.1), turn(-1)), horizon=1000)
    assert steady(in_units([[1, 1], [0, 1]], [[1, 2], [0, 0.9]]), horizon=1000)


def test_growth_counts_where_a_later_step_undoes_it():
    assert not steady(hc.per_step([UP, DOWN] * 20 + [0 * UP]))
    assert not steady(hc.periodic([[UP, 0 * UP], [0 * UP, DOWN]]))
    assert not steady(hc.periodic([[UP, np.diag([0, 2])], [UP, np.diag([0, 2.1])]]))
    assert steady(hc.periodic([3.0, 0.3]), horizon=1000)


def test_an_input_brings_a_state_back_only_at_the_steps_where_it_acts():
    assert steady([[3.0]], hc.periodic([1, 0, 0]))
    assert not steady([[3.0]], hc.periodic([1, 0, 0]), every_state=True)
    assert not steady([[3.0]], hc.per_step([1] + [0] * 40))


def test_no_bound_is_above_the_schedule_that_holds_the_state_still():
    """Taking the modes in turn keeps the state at (1, 1), and costs 2 a step."""
    system = hc.SwitchedSystem([UP, DOWN], c=[[-2, 1], [1, -2]])
    prices = hc.periodic([[0, 9], [9, 0]])
    problem = hc.Problem(system, 31, x_price=[1, 1], mode_price=prices, bounds=WITHIN)
    result = hc.solve(problem, [1, 1], "miqp")
    assert result.lower_bound is None or result.lower_bound <= 62
