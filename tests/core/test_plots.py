"""Which panels a run's picture has, and what is in them."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import hybridctl as hc


@pytest.fixture
def result():
    return hc.load_result(Path(__file__).parents[1] / "formats" / "2" / "result.json")


def labels(axes):
    return [ax.get_ylabel() for ax in axes]


def drawn(ax):
    return [line.get_ydata().tolist() for line in ax.lines]


def test_each_state_has_a_panel_with_its_reference_band_and_violations(result):
    room, _, valve, lanes, prices, outdoor, _ = axes = hc.plot(result)
    assert labels(axes) == ["room", "wall", "valve", "", "price", "outdoor", "constraints[0]"]
    states = result.states[:, 0].tolist()
    low = [0.5] * 7 + [1] * 3 + [2] * 2  # three corners a time
    assert drawn(room) == [states, [1] * 4, low, [2.5] * 4, states[2:]]
    assert drawn(valve)[0] == [-0.25, 0.5, 0.125, 0.125]
    assert [text.get_text() for text in lanes.get_yticklabels()] == ["pump", "fan\n-1 to 1"]
    assert drawn(prices) == [[1, -1, 0.5, 0.5], [1, -2, 0.5, 0.5], [0, 0.5, 0, 0]]
    assert drawn(outdoor) == [[1, 2, 0, 0]]


def test_a_broken_hard_bound_is_marked():
    problem = hc.Problem(hc.SwitchedSystem([0.5]), 3, 1, bounds=hc.Bounds(x_max=1))
    kick = [[0], [1.25], [0]]
    ax = hc.plot(hc.Simulator(problem, disturbance=kick).run("greedy", 1))[0]
    assert ax.lines[-1].get_xydata().tolist() == [[2, 1.5]]
    assert ax.get_legend().get_texts()[-1].get_text() == "violation"


def test_signals_and_scales_can_be_chosen(result):
    axes = hc.plot(result, signals=[["room", "outdoor"], "wall", "mode", "price of pump"], log=True)
    assert labels(axes) == ["", "wall", "mode", "price of pump"]
    assert [ax.get_yscale() for ax in axes] == ["symlog", "symlog", "linear", "linear"]
    axes = hc.plot(result, signals=["room", "wall"], log="room")
    assert [ax.get_yscale() for ax in axes] == ["log", "linear"]
    for signals, message in (
        (["rooom"], "Did you mean 'room'"),
        ([["room", "pump"]], "panels of their own"),
        ([], "list of names"),
    ):
        with pytest.raises(hc.ProblemError, match=message):
            hc.plot(result, signals=signals)


def test_three_axes_take_the_states_the_inputs_and_the_modes(result, kreiss):
    assert labels(hc.plot(result, ax=plt.subplots(3)[1])) == ["state", "valve", "mode"]
    plain = hc.solve(*kreiss)
    assert labels(hc.plot(plain)) == ["state", "u[0]", "mode"]
    assert labels(hc.plot(plain, signals="all")) == ["x[0]", "x[1]", "u[0]", "mode"]


def test_among_many_states_those_with_a_limit_have_their_own_panel():
    bounds = hc.Bounds(x_max=[None] * 19 + [2])
    result = hc.solve(hc.Problem(hc.SwitchedSystem(np.eye(20)), 2, 1, bounds=bounds), np.ones(20))
    assert labels(hc.plot(result, signals="all")) == ["x[19]", "state", "mode"]


def test_a_run_with_no_step_is_drawn(result):
    cut = {"time": result.time[:1], "states": result.states[:1]}
    cut |= {"inputs": result.inputs[:0], "modes": result.modes[:0]}
    axes = hc.plot([hc.Result(**vars(result) | cut), result], log=True)
    axes[0].figure.canvas.draw()
    assert [text.get_text() for text in axes[3].get_legend().get_texts()] == [
        "1: by hand",
        "2: by hand",
    ]


def test_a_state_with_no_weight_has_no_reference():
    problem = hc.Problem(hc.SwitchedSystem(np.eye(2)), 1, [1, 0], x_ref=[21, 0])
    axes = hc.plot(hc.solve(problem, [20, 30], "greedy"), signals="all")
    assert [drawn(ax) for ax in axes[:2]] == [[[20, 20], [21, 21]], [[30, 30]]]


def test_a_moving_band_is_drawn_only_where_it_holds():
    bounds = hc.Bounds(x_min=[0, 0, 1, 1, 0, 0])
    run = hc.solve(hc.Problem(hc.SwitchedSystem([0, 0], c=[0, 1]), 5, 1, bounds=bounds), [0])
    time, limit = hc.plot(run)[0].lines[-1].get_data()
    assert (time[limit == 1].min(), time[limit == 1].max()) == (2, 3)
