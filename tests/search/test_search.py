"""branch-and-bound: its limits, its stages and what it reports."""

import _thread
import threading

import cvxpy as cp
import numpy as np
import pytest

import hybridctl as hc
from benchmarks.cases import published
from hybridctl import families
from oracle import optimum, random_problem
from searches import search_of, stage_of, tuned

HARD = families.sampled(7, 4, 80, 3)


@pytest.mark.parametrize(
    ("plant", "horizon"),
    [
        (published.batch_reactor, 8),
        (published.cross_weight, 5),
        (published.fuller, 12),
        (published.heating, 3),
        (published.three_actuators, 5),
        (published.two_mode, 8),
        (published.two_mode_bounded, 8),
        (published.two_unstable, 8),
    ],
)
def test_published_plants_on_horizons_short_enough_to_enumerate(plant, horizon):
    problem, x0 = plant()
    problem = problem.replace(horizon=horizon)
    result, best = hc.solve(problem, x0, gap=1e-9, time_limit=None), optimum(problem, x0)
    assert (result.status, result.cost) == ("optimal", pytest.approx(best, rel=1e-8))
    assert result.lower_bound <= best * (1 + 1e-10)


@pytest.mark.parametrize(
    ("plant", "best"),
    [
        (published.batch_reactor, 0.585749453),
        (published.cross_weight, 0.954741706),
        (published.fuller, 1.48355103e-05),
        (published.three_actuators, 0.00183295146),
        (published.two_mode, 4.78781803),
        (published.two_mode_bounded, 43.3027307),
        (published.two_unstable, 4.47216145),
    ],
)
def test_published_plants_are_proven_at_their_best_known_costs(plant, best):
    result = hc.solve(*plant(), time_limit=None)
    assert (result.status, result.cost) == ("optimal", pytest.approx(best, rel=2e-6))
    assert result.lower_bound <= best * (1 + 1e-8)


@pytest.mark.parametrize("seed", range(40))
def test_every_step_of_the_tree_on_problems_small_enough_to_enumerate(seed):
    """With its time estimates inflated, it goes through all its tables on a tiny tree."""
    hurried = {
        "first_look": -1e9,
        "first_qp_look": -1e9,
        "first_lmi_share": 1e-3,
        "later_lmi_share": 1e-3,
    }
    controller = tuned(work_scale=1e4, **hurried)(gap=1e-10, time_limit=None, stages=["tree"])
    problem, x0 = random_problem(4000 + seed, share=0.25)
    if (best := optimum(problem, x0)) == np.inf:
        with pytest.raises(hc.InfeasibleError):
            hc.solve(problem, x0, controller)
        return
    result = hc.solve(problem, x0, controller)
    assert result.cost == pytest.approx(best, rel=1e-8, abs=1e-12)
    assert result.status == "optimal"


@pytest.mark.parametrize("seed", range(3))
def test_two_walkers_and_every_table_agree_with_the_dynamic_program(seed):
    problem, x0 = families.sampled(3, 2, 19, seed)
    problem = problem.replace(
        system=hc.SwitchedSystem(problem.system.A, 3 * problem.system.B), Q=0.01
    )
    best = hc.solve(problem, x0, "exact-dp").cost
    result = hc.solve(problem, x0, tuned(slice=2e-5, work_scale=50)(gap=1e-10, time_limit=None))
    assert result.cost == pytest.approx(best, rel=1e-10)
    assert result.lower_bound <= best * (1 + 1e-12)


@pytest.mark.parametrize("limit", [{"node_limit": 1}, {"node_limit": 3000}, {"time_limit": 1e-4}])
def test_at_a_limit_there_is_a_schedule_and_a_valid_bound(limit):
    problem, x0 = families.sampled(4, 3, 50, 1)
    result, best = hc.solve(problem, x0, **limit), hc.solve(problem, x0).cost
    assert result.status == "limit"
    assert result.lower_bound <= best <= result.cost * (1 + 1e-6)


def test_children_that_break_a_limit_count_as_work_between_two_looks_at_the_clock():
    """Each of the 256 modes is open until the last step, at which none is."""
    devices = [hc.Device(str(j), [1 + j]) for j in range(8)]
    end = [hc.Constraint(x=[1], min=70.4, max=70.6)]
    problem = hc.Problem(hc.SwitchedSystem(1, devices=devices), 4, level_price=1, terminal=end)
    search = search_of(problem, np.zeros(1), node_limit=3e6, slice=1e-3, beam=False)
    counts = [0]
    search.budget.watchers.append(lambda: counts.append(search.budget.nodes))
    stage_of("tree", search).run(np.inf)
    assert search.budget.nodes >= 3e6
    assert np.diff([*counts, search.budget.nodes]).max() < 2e5


def test_a_node_limit_repeats_exactly():
    first, second = (hc.solve(*HARD, node_limit=400_000, time_limit=None) for _ in range(2))
    assert first.status == "limit"
    assert (first.cost, first.lower_bound) == (second.cost, second.lower_bound)
    assert first.stats["nodes"] == second.stats["nodes"] < 440_000


def test_an_easy_problem_pays_for_no_later_stage(kreiss):
    stats = hc.solve(*kreiss).stats
    assert stats["nodes"] < 100
    assert stats["bound"] == "cheap"


def test_the_callback_sees_the_gap_close():
    seen = []
    result = hc.solve(*HARD, time_limit=1, callback=seen.append)
    assert len(seen) > 1
    assert [now.cost for now in seen] == sorted((now.cost for now in seen), reverse=True)
    assert [now.lower_bound for now in seen] == sorted(now.lower_bound for now in seen)
    assert seen[-1].lower_bound == result.lower_bound


def test_the_callback_can_stop_a_solve():
    assert hc.solve(*HARD, time_limit=None, gap=0, callback=lambda _: True).status == "limit"


def test_ctrl_c_ends_a_solve_that_has_no_limit():
    hc.solve(*HARD, node_limit=1)
    threading.Timer(0.5, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        hc.solve(*HARD, time_limit=None, gap=0)


def test_a_failing_lmi_solver_leaves_the_cheap_bound(monkeypatch):
    case, calls = hc.load("actuators"), []
    best = hc.solve(case.problem, case.x0).cost
    monkeypatch.setattr("clarabel.DefaultSolver", lambda *_: calls.append(1) or 1 / 0)
    result = hc.solve(case.problem.replace(bounds=None), case.x0, node_limit=500_000)
    assert calls
    assert (result.status, result.stats["bound"]) == ("limit", "cheap")
    assert 0 < result.lower_bound < best


def test_an_lmi_too_large_for_the_time_is_not_started(monkeypatch):
    started = []
    monkeypatch.setattr("clarabel.DefaultSolver", lambda *_: started.append(1))
    assert hc.solve(*families.sampled(12, 4, 60, 0), time_limit=1).status == "limit"
    assert not started


def test_no_schedule_within_the_limit_is_not_called_infeasible():
    system = hc.SwitchedSystem([np.eye(2)] * 2, c=[[1, 0], [0, 1]])  # only 6 steps of each will do
    problem = hc.Problem(system, 13, 1, bounds=hc.Bounds(x_max=6))
    with pytest.raises(hc.SolverError, match="no proof that there is none"):
        hc.solve(problem, [0, 0], node_limit=1)
    with pytest.raises(hc.InfeasibleError):
        hc.solve(problem, [0, 0])


@pytest.mark.parametrize(
    "option",
    [
        {"gap": -1},
        {"gap": "1"},
        {"time_limit": 0},
        {"node_limit": 0.5},
        {"callback": 1},
        {"stages": ["trees"]},
        {"stages": []},
        {"threads": 0},
    ],
)
def test_a_bad_option_is_named(option):
    with pytest.raises(hc.ProblemError, match=next(iter(option))):
        hc.make_controller("branch-and-bound", **option)


def test_a_long_schedule_with_many_active_limits_is_priced_exactly():
    """A mass is sped up to its limit, cruises, and brakes: the limits bind at most of the steps."""
    A, B = [[[1, 0.01], [0, 1]], [[1, 0.01], [0, 0.99]]], [[[0], [0.01]], [[0], [0.005]]]
    bounds = hc.Bounds(x_min=[None, -1], x_max=[None, 1], u_min=-1, u_max=1)
    problem = hc.Problem(hc.SwitchedSystem(A, B), 1000, [1, 0.1], 0.01, bounds=bounds)
    x, u = cp.Variable((1001, 2)), cp.Variable((1000, 1))
    steps = [x[0] == [8, 0], x[1:] == x[:-1] @ problem.system.A[0].T + u @ problem.system.B[0].T]
    cost = cp.sum_squares(x[:, 0]) + 0.1 * cp.sum_squares(x[:, 1]) + 0.01 * cp.sum_squares(u)
    best = cp.Problem(cp.Minimize(cost / 2), [*steps, cp.abs(u) <= 1, cp.abs(x[:, 1]) <= 1])
    held = hc.solve(problem, [8, 0], "fixed-sequence", modes=[0])
    assert held.cost == pytest.approx(best.solve(solver="CLARABEL"), rel=1e-7)
    stopped = hc.solve(problem, [8, 0], gap=0, time_limit=None, callback=lambda _: True)
    assert stopped.status == "limit"
    assert stopped.lower_bound <= held.cost


@pytest.mark.parametrize("seed", [23, 53])
def test_a_priced_table_does_not_blur_the_leaves(seed):
    rng = np.random.default_rng(seed)
    system = hc.SwitchedSystem(
        np.eye(2) + 0.25 * rng.normal(size=(3, 2, 2)), 0.3 * rng.normal(size=(3, 2, 1))
    )
    goal, bounds = hc.Constraint(x=np.eye(2), min=2, max=2.1), hc.Bounds(u_min=-1, u_max=1)
    problem = hc.Problem(system, 12, 1e-8, 1, bounds=bounds, terminal=[goal])
    assert hc.solve(problem, rng.normal(size=2), time_limit=None).status == "optimal"


def test_the_optimum_under_a_tiny_r_and_soft_limits_is_that_of_enumeration():
    A, B = [[0.3, 0.3], [-0.4, 0]], [[[0, 0.1], [2.2, -0.3]], [[-0.3, -0.5], [1, -0.4]]]
    system = hc.SwitchedSystem([A, A], B, [[-0.1, 0.9], [0.8, -1]])
    bounds = hc.Bounds(x_min=[1.8, 0.3], x_max=[2.8, 1.3], u_min=-1, u_max=1, soft=100)
    result = hc.solve(hc.Problem(system, 10, [0, 1], 1e-10, bounds=bounds), [0.3, 1.7])
    assert result.cost == pytest.approx(759.263532)


def test_where_intervals_show_nothing_shorter_searches_find_the_step_at_fault():
    """The state is a whole number, and the band of time 4 lies between two."""
    system, low, high = hc.SwitchedSystem([1, 1], c=[0, 1]), np.zeros(8), np.full(8, 9.0)
    low[4], high[4] = 2.2, 2.8
    with pytest.raises(hc.InfeasibleError, match=r"first 4 step\(s\), though one does for 3"):
        hc.solve(hc.Problem(system, 7, 1, bounds=hc.Bounds(x_min=low, x_max=high)), [0])
    with pytest.raises(hc.InfeasibleError, match="none of those ends in the terminal set"):
        hc.solve(hc.Problem(system, 7, 1, terminal=[hc.Constraint(x=1, min=2.2, max=2.8)]), [0])
