"""The grid's table, at every prefix and every level, against enumeration."""

import math

import numpy as np
import pytest

import enumerator
import hybridctl as hc
from hybridctl_plan.jit import Vector, kernel
from hybridctl_search._plant import Plant, step
from hybridctl_search._stages.grid import Grid, envelopes
from hybridctl_search._stages.grid.first_level import Aims, first_level
from hybridctl_search._stages.grid.levels import Levels
from hybridctl_search._stages.grid.table import Table, look_up
from mixtures import build, draw
from searches import search_of
from sweep import sweep
from units import rescaled


def finished(work):
    """Run a generator of slices to its end, and return its value."""
    try:
        while True:
            next(work)
    except StopIteration as end:
        return end.value


@kernel
def promise(plant: Plant, table: Table, k: int, i: int, node: int, x: Vector, y: Vector) -> float:
    """What the table says of taking mode i from x at step k, into y at a node."""
    return step(plant, k, i, x, y) + look_up(plant, table, k + 1, node, y)


@kernel
def charged(plant: Plant, k: int, i: int, x: Vector, y: Vector) -> float:
    return step(plant, k, i, x, y)


def on_its_limits(d, modes):
    """Bound the states by the extremes of one run, so that it touches each bound."""
    states = np.hstack(enumerator.trajectory(d, np.array([modes]), np.ones(1))[0])[0, d.n :]
    states = states.reshape(d.N, d.n)
    d.bounds |= {"x_min": states.min(axis=0), "x_max": states.max(axis=0)}


def hold_to_every_prefix(search, table, costs):
    plant, automaton = search.plant, search.problem.automaton
    for modes, cost in costs.items():
        x, node, spent = search.x0.copy(), automaton.start, 0.0
        for k, i in enumerate(modes):
            spent, node = spent + automaton.cost[node, i], automaton.successor[node, i]
            y = np.empty_like(x)
            promised = spent + promise(plant, table, k, i, node, x, y)
            assert promised <= cost + 1e-9 * (1 + abs(cost)), (modes, k, promised, cost)
            spent, x = spent + charged(plant, k, i, x, y), y


def check(seed, _=None):
    rng, d = np.random.default_rng([seed, 4]), draw(seed, inputs=False)
    costs = {modes: cost for modes, cost in enumerator.all_costs(d).items() if cost < math.inf}
    if costs and seed % 3 == 0:
        on_its_limits(d, min(costs, key=costs.get))
        costs = {modes: cost for modes, cost in enumerator.all_costs(d).items() if cost < math.inf}
    if not costs:
        return "infeasible"
    problem, x0 = build(rescaled(d, 10 ** rng.uniform(-6, 6, d.n), np.ones(0)))
    search = search_of(problem, x0, 0.0)
    search.offer(np.array(list(costs)[rng.integers(len(costs))]))
    levels, aims = Levels(search), Aims(*10 ** rng.uniform([-1.5, -4], [2, 1]), 3e4)
    first = finished(first_level(search, levels.states(), aims))
    if first is None:
        return "too large"
    levels.begin(first)
    for _ in range(3):
        bound = finished(levels.fill())
        assert bound <= min(costs.values()) + 1e-10 * (1 + abs(bound))
        hold_to_every_prefix(search, levels.table, costs)
        # Any windows must do: these are anywhere near the known run, or have it on a vertex.
        cell, shape = (
            levels.table.cells[-1] / rng.uniform(1, 3),
            (d.N, search.plant.live.shape[1], d.n),
        )
        low = levels.states()[:-1, None] - cell * rng.integers(-1, 6, shape) * rng.choice([1, 0.93])
        levels.add(cell, low, low + cell * rng.uniform(0, 9, shape))
    return "passed"


def test_the_table_is_below_every_completion_of_every_prefix():
    assert [check(seed) for seed in range(200)].count("passed") > 60


@pytest.mark.parametrize("seed", range(20))
def test_the_envelopes_hold_along_every_schedule(seed):
    rng = np.random.default_rng(seed)
    A, N = rng.normal(0, 0.45, (2, 2, 2)), 60
    Q = hc.per_mode([np.outer(row, row) for row in rng.normal(size=(2, 2))])
    problem, cell = hc.Problem(hc.SwitchedSystem(A), N, Q, Qf=[3, 0]), rng.uniform(0.1, 9, 2)
    plant = search_of(problem, np.ones(2), 0.0).plant
    U, E = finished(envelopes.curvatures(plant)), finished(envelopes.rounding_errors(plant, cell))
    H = rng.normal(size=(5, 2))
    for modes in (*rng.integers(0, 2, (5, N)), np.zeros(N, int), np.ones(N, int)):
        P, gains = problem.Qf, np.zeros((2, 0))
        for k in reversed(range(N)):
            P = problem.Q[k, modes[k]] + A[modes[k]].T @ P @ A[modes[k]]
            assert np.linalg.eigvalsh(U[k] - P)[0] >= -1e-12 * P.trace()
        for k, i in enumerate(modes):
            gains = np.hstack([A[i] @ gains, np.diag(cell)])
            assert (np.abs(H @ gains).sum(axis=1) <= envelopes.extent(E, H)[k + 1]).all()


def thermostat(N, highest=22.0):
    room = hc.SwitchedSystem.from_continuous(A=-0.1, c=[[1.0], [3.0]], dt=0.5)
    rules, bounds = hc.Switching(initial_mode=0, min_dwell=3), hc.Bounds(x_max=highest)
    return hc.Problem(room, N, 1, x_ref=21, switch_cost=0.5, switching=rules, bounds=bounds)


def test_a_long_horizon_is_proven():
    result = hc.solve(thermostat(1000), 18, gap=1e-4, time_limit=None, node_limit=10**8)
    assert (result.status, result.stats["bound"]) == ("optimal", "grid")


def test_alone_it_closes_the_gap_under_a_limit_that_binds():
    problem, x0 = thermostat(60, 21.4), np.array([18.0])
    search = search_of(problem, x0, 1e-4)
    Grid(search).run(math.inf)
    best = hc.solve(problem, x0).cost
    assert search.proven
    assert search.bound <= best <= search.cost * (1 + 1e-6)
    assert best > 1.01 * hc.solve(thermostat(60), x0).cost


def test_the_converter_is_proven_and_a_node_limit_repeats_exactly():
    case = hc.load("converter")
    problem = case.problem.replace(horizon=100)
    assert hc.solve(problem, case.x0, gap=1e-4, time_limit=None).status == "optimal"
    a, b = (hc.solve(problem, case.x0, time_limit=None, node_limit=2_500_000) for _ in "ab")
    assert (a.cost, a.lower_bound, a.stats["nodes"]) == (b.cost, b.lower_bound, b.stats["nodes"])


@pytest.mark.parametrize("level", [1234567.0, 1.5e6, 1.1e103])
def test_a_heavy_weight_that_is_met_exactly_far_from_zero_proves_nothing_false(level):
    system = hc.SwitchedSystem(1.03125, c=[-level / 32] * 2)
    prices = np.outer(np.linspace(0.01, 0.05, 40), [1, 1.0001])
    problem = hc.Problem(system, 40, Qf=1e6, x_ref=level, mode_price=prices, switch_cost=1)
    search = search_of(problem, np.array([level]), node_limit=1e6)
    search.offer(np.ones(40, int))
    Grid(search).run(math.inf)
    assert search.bound <= prices[:, 0].sum() * (1 + 1e-12)


if __name__ == "__main__":
    sweep(check, __doc__)
