"""Under mpc, miqp starts from the last plan."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

import enumerator
import hybridctl as hc
from hybridctl_miqp import MIQP
from hybridctl_miqp._assistance import moved_on
from mixtures import build, draw


def test_any_plan_is_moved_on_to_one_that_keeps_the_rules():
    checked = 0
    for seed in range(60):
        if enumerator.optimum(d := draw(seed)) == math.inf:
            continue
        problem, _ = build(d)
        earlier = np.random.default_rng(seed).integers(problem.system.n_modes, size=problem.horizon)
        (modes,) = moved_on(problem, earlier)
        assert min(problem.automaton.walk(modes)) >= 0
        (again,) = moved_on(problem, np.append(0, modes))
        assert again.tolist() == modes.tolist()
        checked += (modes[:-1] != earlier[1:]).any()
    assert checked >= 10


def test_a_window_that_is_given_no_time_keeps_the_last_plan():
    pumps = [hc.Device(f"pump {j}", 1 + j / 20) for j in range(20)]
    problem = hc.Problem(
        hc.SwitchedSystem(1, E=-1, devices=pumps),
        horizon=6,
        forecast=0.5,
        level_price=1,
        switching=hc.per_device([hc.Switching(min_dwell=2)] * 20),
        bounds=hc.Bounds(x_min=0),
    )
    x0, hurried = np.ones(1), MIQP(time_limit=1e-9)
    with pytest.raises(hc.SolverError):
        hurried.design(problem, x0)
    last = SimpleNamespace(modes=np.array([0, 5, 5, 0, 0, 0]))
    assert hurried.redesign(problem, x0, last).modes.tolist() == [5, 5, 0, 0, 0, 0]


def test_a_subclass_designs_every_window():
    calls = []

    class Counting(MIQP):
        def design(self, problem, x0):
            calls.append(x0)
            return super().design(problem, x0)

    problem = hc.Problem(hc.SwitchedSystem(1, c=[[0], [1]]), 3, mode_price=[0, 1])
    hc.solve(problem, [0], "mpc", inner=Counting())
    assert len(calls) == 3
