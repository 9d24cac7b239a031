"""The tangent bound and the search on it, against an enumeration of the arguments themselves."""

import math

import numpy as np
import pytest

import hybridctl as hc
import hybridctl.kit
from discrete import drawn, runs
from hybridctl_search._plant import schedule_cost, step, tracking
from hybridctl_search._stages.tangent import bound as tangent
from searches import search_of, stage_of


@pytest.mark.parametrize("seed", range(150))
def test_no_tangent_exceeds_any_completion(seed):
    """The anchor is any mixture of runs, and the multipliers are anything, of either sign."""
    problem, x0, schedules, costs, room = drawn(seed)
    plant, rng = search_of(problem, x0, 0).plant, np.random.default_rng(seed)
    laid, scratch = tangent.Tangent.empty(plant), tangent.Scratch.empty(plant)
    tangent.measure_spread(plant, scratch)
    states = runs(problem.system.A, problem.system.c + problem.terms.drift, x0, schedules)
    laid.anchor[:] = np.tensordot(rng.dirichlet(np.full(len(states), 0.02)), states, 1)
    if plant.A.shape[1] == 1:
        assert (np.ptp(states, axis=0) <= scratch.spread + 1e-12 * abs(states).max(axis=0)).all()
    multipliers = (
        rng.normal(size=(problem.horizon, plant.rows.shape[1])) * room * 10.0 ** rng.integers(6, 13)
    )
    assert math.isfinite(tangent.lay(plant, laid, multipliers, scratch))
    for j in np.argsort(costs)[:25]:
        found = schedule_cost(plant, schedules[j], np.empty(states[j].shape))
        assert found == pytest.approx(costs[j], rel=0, abs=room)
        paid, nodes = 0.0, problem.automaton.walk(schedules[j].tolist())
        for k, mode in enumerate(schedules[j] if found < math.inf else ()):
            x, node = states[j, k], nodes[k]
            rest = laid.slope[k] @ (x - laid.anchor[k]) + laid.to_go[k, node]
            assert paid + tracking(plant, k, 0, x) + rest <= costs[j] + room
            paid += plant.edge_cost[node, mode] + step(plant, k, mode, x, np.empty(len(x)))


@pytest.mark.parametrize("seed", range(150, 450))
def test_the_dive_ends_at_the_optimum_and_its_bound_holds_at_every_pause(seed):
    problem, x0, schedules, costs, room = drawn(seed)
    search, more = search_of(problem, x0, 1e-9, node_limit=0, replanning=True), True
    budget = search.budget
    stage = stage_of("tangent", search)
    while more:
        budget.node_limit += 1 + seed % 5
        more = stage.run(1.0)
        assert search.bound <= costs.min() + room
    assert search.proven
    assert search.cost == pytest.approx(costs.min(), rel=1e-9, abs=room)
    if search.modes is not None:
        [own] = costs[(schedules == search.modes).all(axis=1)]
        assert search.cost == pytest.approx(own, rel=0, abs=room)


@pytest.mark.parametrize("growth", [3, 30, 1e4, 1e40])
def test_an_unstable_plant_that_one_schedule_holds_still_is_not_cut_off(growth):
    """The slopes of every other run are huge, and cancel to nothing along this one."""
    system = hc.SwitchedSystem([[growth]], c=[[1.0], [-growth], [0.0]])
    problem = hc.Problem(system, 12, Q=1, mode_price=[-3, 0, 0])
    search = search_of(problem, np.zeros(1), 1e-9)
    stage_of("tangent", search).run(1.0)
    assert search.bound <= 6 * (0.5 - 3) + 1e-12
    assert growth > 1e4 or search.cost == 6 * (0.5 - 3)


def drive(**changes):
    """A three-level converter on an inductor, whose current is to follow a circle."""
    phases, time = np.arange(3) * 2 * np.pi / 3, np.arange(60) * 0.01
    devices = [
        hc.Device(f"{j}", [np.cos(x) / 50, np.sin(x) / 50], [-1, 0, 1])
        for j, x in enumerate(phases)
    ]
    return hc.Problem(
        hc.SwitchedSystem(0.99 * np.eye(2), devices=devices),
        8,
        Q=1,
        x_ref=np.column_stack([np.cos(time), np.sin(time)]),
        switch_cost=hc.per_device([0.002] * 3),
        **changes,
    )


def test_a_start_up_that_saturates_is_proven_by_the_tangent():
    result = hc.solve(drive(), [0, 0])
    assert (result.status, result.stats["bound"]) == ("optimal", "tangent")
    assert result.stats["nodes"] < 1000


def test_multipliers_keep_the_tangent_tight_against_a_limit():
    result = hc.solve(drive(bounds=hc.Bounds(x_max=0.5)), [0.45, 0])
    assert (result.status, result.stats["bound"]) == ("optimal", "tangent")
    assert result.states.max() <= 0.5


def test_a_moving_reference_builds_no_table_and_each_plan_is_a_fresh_solve():
    problem, x = drive(), np.array([0.9, 0])
    live = hc.Online(problem, "mpc")
    for k in range(12):
        before = live.result.modes[0] if k else None
        mode = live.step(x).mode
        rules = hc.per_device(
            [hc.Switching(initial_mode=int(j)) for j in np.unravel_index(before or 0, (3, 3, 3))]
        )
        rows = hc.kit.Windows(problem, 60).current(tuple(range(27))).x_ref[k:]
        fresh = hc.solve(problem.replace(x_ref=rows, switching=rules if k else None), x)
        assert live.result.cost == pytest.approx(fresh.cost, rel=2e-6)
        assert live.result.stats["tables"] == (k == 0)
        x = 0.99 * x + problem.system.c[mode]


def test_a_run_that_leaves_the_plan_gets_feedback():
    system = hc.SwitchedSystem([[0.9]], c=[[0.0], [1.0]])
    problem = hc.Problem(system, 8, Q=1, x_ref=3, switching=hc.Switching(max_switches=6))
    plan, push = hc.solve(problem, [0]), np.zeros((8, 1))
    push[1] = 20
    run = hc.Simulator(problem, disturbance=push).run("branch-and-bound", [0])
    assert plan.modes[:3].tolist() == [1, 1, 1]
    assert run.modes[:3].tolist() == [1, 1, 0]
