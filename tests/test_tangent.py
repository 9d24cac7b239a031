"""The tangent bound and the search on it, against an enumeration of the arguments themselves."""

import itertools
import math

import numpy as np
import pytest

import hybridctl as hc
import hybridctl.kit
from hybridctl_search._budget import Budget
from hybridctl_search._plant import schedule_cost, step, tracking
from hybridctl_search._search import Search
from hybridctl_search._stages.tangent import tangent, turns


def runs(A, offsets, x0, schedules):
    states = [np.tile(x0, (len(schedules), 1))]
    for k, modes in enumerate(schedules.T):
        states.append(np.einsum("sab,sb->sa", A[modes], states[-1]) + offsets[k, modes])
    return np.stack(states, axis=1)


def drawn(seed, weighted=True, switched_prices=False):
    """Return a problem in wild units, x0, every schedule, their costs or inf, and their round-off.

    Each limit is the very value that one schedule has, so that its states sit on their limits.
    """
    rng = np.random.default_rng(seed)
    n, q, (N, often) = rng.integers(1, 4), rng.integers(2, 4), (rng.integers(1, 7), 0.4)

    def some(*shape):
        return rng.normal(size=shape) * (rng.random() < often)

    shared = rng.random() < 0.85 and not switched_prices
    A = np.broadcast_to(rng.normal(size=(1 if shared else q, n, n)), (q, n, n))
    A = A * rng.choice([0.3, 0.7, 1, 4])
    c, E, w = rng.normal(size=(q, n)), some(rng.choice([1, q]), n, 1), rng.normal(size=(N, 1))
    E, x0 = np.broadcast_to(E, (q, n, 1)), rng.normal(size=n) * rng.choice([0, 1, 30])
    G = rng.normal(size=(rng.choice([1, N]), rng.integers(0, n + 1), n))
    G, Gf, x_ref = np.broadcast_to(G, (N, *G.shape[1:])), some(n, n), some(N + 1, n)
    x_price, mode_price, switch = some(N + 1, n) * shared, some(N, q), abs(some(q, q))
    G, Gf = G * weighted, Gf * weighted
    x_price = rng.normal(size=x_price.shape) if switched_prices else x_price
    np.fill_diagonal(switch, 0)
    allowed = (rng.random((q, q)) < 0.8) | np.eye(q, dtype=bool)

    S = np.array(list(itertools.product(range(q), repeat=N)))
    X = runs(A, c + (E @ w.T).transpose(2, 0, 1), x0, S)
    e, before = X - x_ref, np.column_stack([np.zeros(len(S), int), S[:, :-1]])
    costs = np.square(np.einsum("kra,ska->skr", G, e[:, :-1])).sum(axis=(1, 2)) / 2
    costs += np.square(e[:, -1] @ Gf.T).sum(axis=1) / 2 + (X * x_price)[:, 1:].sum(axis=(1, 2))
    costs += (mode_price[np.arange(N), S] + switch[before, S]).sum(axis=1)
    costs[~allowed[before, S].all(axis=1)] = math.inf

    T, unit = 10.0 ** rng.integers(-8, 9, n), 10.0 ** rng.integers(-8, 9)
    limits = {"constraints": [], "terminal": [], "guards": {}}
    for kind in rng.choice(list(limits), rng.integers(0, 4)):
        H, sign, soft = rng.normal(size=n), rng.choice([-1, 1]), rng.choice([math.inf, 0.1, 10])
        values = sign * X @ H
        limit = values[rng.integers(len(S))]
        excess = (values - limit) * (values - limit > 1e-13 * (abs(X) @ abs(H)))
        soft, limit = math.inf if kind == "guards" else soft, sign * limit[:, None]
        if kind == "guards":
            excess, limit = excess[:, :-1] * (S == 1), limit[:-1]
        else:
            excess, limit = (
                (excess[:, 1:], limit) if kind != "terminal" else (excess[:, -1:], limit[-1])
            )
        total = excess.sum(axis=1)
        costs[total > 0] += soft * total[total > 0]
        side = {"max" if sign > 0 else "min": limit, "soft": unit * soft if soft < 99 else None}
        group = limits[kind].setdefault(1, []) if kind == "guards" else limits[kind]
        group.append(hc.Constraint(x=H / T, **side))
    problem = hc.Problem(
        hc.SwitchedSystem(T[:, None] * A / T, c=T * c, E=T[:, None] * E),
        N,
        Q=hc.per_step(unit * (G / T).mT @ (G / T)),
        Qf=unit * (Gf / T).T @ (Gf / T),
        x_ref=T * x_ref,
        forecast=w,
        x_price=unit * x_price / T,
        mode_price=unit * mode_price,
        switch_cost=unit * switch,
        switching=hc.Switching(allowed=allowed, initial_mode=0),
        **limits,
    )
    return (
        problem,
        T * x0,
        S,
        unit * costs,
        1e-10 * unit * np.abs(costs[costs < math.inf]).max(initial=0.01),
    )


@pytest.mark.parametrize("seed", range(150))
def test_no_tangent_exceeds_any_completion(seed):
    """The anchor is any mixture of runs, and the multipliers are anything, of either sign."""
    problem, x0, schedules, costs, room = drawn(seed)
    plant, rng = Search(problem, x0, 0, Budget()).plant, np.random.default_rng(seed)
    laid, scratch = tangent.Tangent.empty(plant), tangent.Scratch.empty(plant)
    tangent.measure_spread(plant, scratch)
    states = runs(problem.system.A, problem.system.c + problem.terms.drift, x0, schedules)
    laid.anchor[:] = np.tensordot(rng.dirichlet(np.full(len(states), 0.02)), states, 1)
    if len(plant.A) == 1:
        assert (np.ptp(states, axis=0) <= scratch.spread + 1e-12 * abs(states).max(axis=0)).all()
    multipliers = rng.normal(size=plant.low.shape) * room * 10.0 ** rng.integers(6, 13)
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
    budget = Budget(node_limit=0)
    search, more = Search(problem, x0, 1e-9, budget, replanning=True), True
    stage = turns.stage(search)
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
    search = Search(problem, np.zeros(1), 1e-9, Budget())
    turns.stage(search).run(1.0)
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
