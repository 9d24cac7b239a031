"""The searches that merge states or planes, against enumeration."""

import math
from fractions import Fraction

import numpy as np
import pytest
from scipy.linalg import expm

import enumerator
import hybridctl as hc
import mixtures
import moving
from benchmarks.houses import house
from discrete import drawn, runs
from hybridctl_search._plant import schedule_cost
from hybridctl_search._stages.diagram import layer, potential, refinement
from hybridctl_search._stages.diagram.boxes import carry
from hybridctl_search._tuning import Tuning
from searches import search_of, stage_of

# From one label a layer, tiny problems go through many merging passes.
COARSE = {"first_width": 1, "width_growth": 1.7, "most_edges": 50_000}
cores = pytest.mark.parametrize("cores", [math.inf, 0], ids=["one core", "two cores"])


def searched(problem, x0, best, room, gap=1e-7, name="diagram", **tuning):
    """Run the stage alone, and check each bound that it claims.

    No bound passes the cutoff, so an optimal plan would hide a wrong one. The first of two runs is
    therefore held to a dearer plan.
    """
    for dearer in (best + 1e8 * room + 0.02 * abs(best), None):
        search = search_of(problem, x0, gap, **tuning)

        def checked(bound, name, search=search):
            assert bound <= best + room
            type(search).lift(search, bound, name)

        search.lift = checked
        if dearer is not None:
            search.cost, search.offer = dearer, lambda *_: None
        if (stage := stage_of(name, search)) is None:
            return None
        stage.run(math.inf)
    assert search.cost >= best - room
    return search


@cores
@pytest.mark.parametrize("seed", range(240))
def test_every_pass_bounds_the_optimum_and_the_last_finds_it(seed, cores, monkeypatch):
    """In wild units, with states on their limits; a third of them under arbitrary multipliers."""
    problem, x0, _, costs, room = drawn(seed, weighted=seed % 2)
    if seed % 3 == 0:
        rng = np.random.default_rng(seed)
        noise = (
            rng.normal(size=(problem.horizon, search_of(problem, x0).plant.rows.shape[1]))
            * room
            * 10.0 ** rng.integers(7, 12)
        )
        monkeypatch.setattr(potential, "_relaxed", lambda *_: noise)
    tuning = COARSE | {"pruned_share": -1 if seed % 5 < 2 else 0.3, "two_core_width": cores}
    search = searched(problem, x0, costs.min(), room, **tuning)
    assert search.cost == pytest.approx(costs.min(), rel=1e-7, abs=room)
    assert search.proven or search.bound >= costs.min() - 1e4 * room


@cores
@pytest.mark.parametrize("seed", range(30))
def test_passes_that_halve_boxes_or_keep_no_graph_bound_a_longer_problem(seed, cores, monkeypatch):
    """A slow state beside a fast one makes the boxes grow, over 2^16 schedules."""
    rng, N = np.random.default_rng(seed), 16
    A = np.array([[0.7, 0.25], [0.05, 0.94]]) * rng.choice([1, 1, -1], (2, 2))
    c, prices = rng.normal(size=(2, 2)), rng.normal(size=(N, 2))
    schedules = np.arange(2**N)[:, None] >> np.arange(N) & 1
    room = runs(np.array([A, A]), np.tile(c, (N, 1, 1)), np.zeros(2), schedules)[:, 1:, 0]
    limit = np.quantile(np.abs(room).max(axis=1), 0.02) * (1 + 1e-6)
    best = prices[np.arange(N), schedules[np.abs(room).max(axis=1) <= limit]].sum(axis=1).min()
    bounds = hc.Bounds(x_min=[-limit, None], x_max=[limit, None])
    problem = hc.Problem(hc.SwitchedSystem(A, c=c), N, mode_price=prices, bounds=bounds)
    tuning = COARSE | {"width_growth": 1.5, "pruned_share": -1 if seed % 2 else 0.3}
    tuning["first_width"] = 2 if seed % 4 else 30  # the second is wide enough to have tiers
    if seed % 3 == 0:
        monkeypatch.setattr(refinement.Refinement, "_with_graphs", lambda _: (yield 0.0) or 2)
    search = searched(problem, np.zeros(2), best, 1e-12, two_core_width=cores, **tuning)
    assert search.bound == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("name", ["diagram", "tangent"])
@pytest.mark.parametrize("seed", range(60))
def test_an_a_that_moves_is_bounded_at_each_step_by_its_own(seed, name):
    d = moving.draw(seed, inputs=False, without={"constraints", "guards", "nested weights"})
    rng = np.random.default_rng(seed)
    d.A = moving.Timed.of(
        rng.normal(0, 0.7, (moving.LENGTH, 1 if seed % 4 else d.q, d.n, d.n)), None
    )
    if not len(enumerator.sequences(d)) or (best := enumerator.optimum(d)) == math.inf:
        return
    search = searched(*moving.build(d), best, 1e-10 * (1 + abs(best)), name=name, **COARSE)
    assert search is None or search.cost == pytest.approx(best, rel=1e-6, abs=1e-9)
    assert search is not None or not seed % 4 or d.H.shape[1] > 1


@pytest.mark.parametrize("seed", range(40))
def test_rows_on_the_levels_alone_become_prices_that_keep_the_optimum(seed):
    """Two chargers share a feeder, whose limit is hard or soft, moves, and is met exactly."""
    rng, N = np.random.default_rng(seed), 4
    levels = np.array([[a, b] for a in (0, 0.1, 0.3) for b in (0, 0.2)])
    caps, prices = rng.choice([0.2, 0.3, 0.1 + 0.2, 0.5], N), rng.uniform(-0.2, 1, (N, 2))
    targets, soft = rng.uniform(0, 0.9, 2), [None, None, 0.5, 3][seed % 4]
    drawn = levels[np.indices((6,) * N).reshape(N, -1).T]
    over = (drawn.sum(axis=2) - caps).clip(0).round(9).sum(axis=1)
    costs = (drawn * prices).sum(axis=(1, 2)) + (soft or 0) * over
    kept = (drawn.sum(axis=1) >= targets).all(axis=1) & ((over == 0) | bool(soft))
    best = costs[kept].min(initial=math.inf)
    devices = [hc.Device("a", [1, 0], (0, 0.1, 0.3)), hc.Device("b", [0, 1], (0, 0.2))]
    problem = hc.Problem(
        hc.SwitchedSystem(np.eye(2), devices=devices),
        N,
        level_price=prices,
        constraints=[hc.Constraint(levels=[1, 1], max=caps, soft=soft)],
        terminal=[hc.Constraint(x=np.eye(2), min=targets)],
    )
    search = searched(problem, np.zeros(2), best, 1e-12, **COARSE)
    assert search.bound == pytest.approx(best, rel=1e-6)


def test_only_limits_that_no_schedule_keeps_are_refuted():
    refutals = 0
    for seed in range(600):
        d = mixtures.draw(seed, inputs=False, share=0.6)
        if costs := enumerator.all_costs(d):
            refuted = potential.refuted(search_of(*mixtures.build(d), 0))
            assert not (refuted and min(costs.values()) < math.inf), seed
            refutals += refuted
    assert refutals > 10


@pytest.mark.parametrize("seed", range(120))
def test_limits_that_a_schedule_just_touches_are_not_refuted(seed):
    problem, x0, _, costs, _ = drawn(seed)
    assert not potential.refuted(search_of(problem, x0, 0)) or costs.min() == math.inf


def length_along(graph, modes, states):
    """Return the length of the path that a schedule takes, and whether it met a cut."""
    label, length, halved = 0, 0.0, False
    for mode, x in zip(modes, states[1:], strict=True):
        for edge in range(*graph.first[label : label + 2]):
            side = graph.side[edge]
            if graph.mode[edge] == mode and side * (x[abs(side) - 1] - graph.cut[edge]) >= 0:
                break
        else:
            pytest.fail("The graph has lost a schedule.")
        label, length, halved = graph.target[edge], length + graph.cost[edge], halved or side != 0
    return length, halved


@cores
@pytest.mark.parametrize("seed", range(6))
def test_every_schedule_is_a_path_of_each_graph_at_no_more_than_its_cost(seed, cores):
    """Under soft limits and with no cutoff, any schedule will do, on a horizon of any length."""
    rng, N = np.random.default_rng(seed), 60
    A, c = np.array([[0.7, 0.25], [0.05, 0.94]]), np.array([[-1, -0.1], [1, 0.1]])
    problem = hc.Problem(
        hc.SwitchedSystem(A * rng.choice([1, 1, -1], (2, 2)), c=c),
        N,
        Q=[0.1 * (seed % 2), 0],
        mode_price=rng.normal(size=(N, 2)),
        bounds=hc.Bounds(x_min=-1, x_max=1, soft=3),
    )
    search = search_of(problem, np.zeros(2), 0, pruned_share=-1, two_core_width=cores)
    search.offer = lambda *_: None
    passes = refinement.Refinement(search)
    graphs, schedules, states = {}, rng.integers(2, size=(30, N)), np.empty((N + 1, 2))
    for _ in passes.passes():
        graphs[id(passes._guide.coarse)] = passes._guide.coarse
        if len(graphs) == 6:
            break
    for modes in schedules:
        cost = schedule_cost(search.plant, modes, states)
        schedule_cost(passes._plant, modes, states)  # in the coordinates of the boxes
        lengths, halved = zip(
            *(length_along(x, modes, states) for x in graphs.values()), strict=True
        )
        assert list(lengths) == sorted(lengths)
        assert passes._base + lengths[-1] <= cost + 1e-9
    assert any(halved)


def test_children_that_a_new_cutoff_overtakes_within_a_layer_go_to_the_last_tier(monkeypatch):
    search = search_of(*house(0), 0, two_core_width=0, first_width=5000)
    advance, tiers = refinement.advance, set()

    def overtaken(plant, guide, sweep, fine, slack, k, phase, part, work):
        slack = slack if phase == refinement.BRANCH else -1.0
        step = advance(plant, guide, sweep, fine, slack, k, phase, part, work)
        if sweep.relaxed and step[0] == 1:
            tiers.update(sweep.front.links[: fine.layers[2] - 1, layer.TIER])
        return step

    monkeypatch.setattr(refinement, "advance", overtaken)
    with np.errstate(all="ignore"):
        next(_ for _ in refinement.Refinement(search).passes() if tiers)
    search.close()
    assert tiers == {layer.TIERS - 1}


@pytest.mark.parametrize("seed", range(20))
def test_a_box_in_modal_coordinates_holds_the_exact_state(seed):
    rng, N, n = np.random.default_rng(seed), 150, 2 + seed % 3
    basis = np.linalg.qr(rng.normal(size=(n, n)))[0] + 0.2 * rng.normal(size=(n, n))
    units = 10.0 ** rng.integers(-8, 9, n)
    A = basis * np.append(1, rng.uniform(-0.9, 0.99, n - 1)) @ np.linalg.inv(basis)
    A, c, x0 = A * units[:, None] / units, rng.normal(size=(2, n)) * units, 30 * units
    bounds = hc.Bounds(x_min=-units, soft=1 / units)
    problem = hc.Problem(hc.SwitchedSystem([A, A], c=c), N, bounds=bounds)
    plant, guide, _ = potential.first_guide(search_of(problem, x0, 0))
    assert np.count_nonzero(plant.A) == n
    exact = np.vectorize(Fraction)
    x, box = (
        exact(x0),
        np.append(plant.x0 - guide.potential.round_off, plant.x0 + guide.potential.round_off),
    )
    for k, mode in enumerate(rng.integers(2, size=N)):
        x = exact(A) @ x + exact(c[mode])
        carry(plant, guide.potential, k, mode, box.copy(), box)
        ends = exact(plant.rows[0, :, :n]) * exact(box).reshape(2, 1, n)
        low, high = ends.min(axis=0).sum(axis=1), ends.max(axis=0).sum(axis=1)
        assert ((low <= x) & (x <= high)).all()
    assert ((high - low) / units < 1e-5).all()


@pytest.mark.parametrize("seed", range(60))
def test_whole_numbers_that_fall_on_cell_edges_and_on_limits(seed):
    rng = np.random.default_rng(seed)
    N, effects = 12, rng.integers(-3, 4, (3, 1))
    prices, low, high = rng.integers(-5, 6, (N, 3)), -rng.integers(0, 4), rng.integers(1, 5)
    A, to_go = rng.choice([1, -1]), dict.fromkeys(range(low, high + 1), 0)
    for k in reversed(range(N)):
        to_go = {
            x: min(prices[k, i] + to_go.get(A * x + effects[i, 0], math.inf) for i in range(3))
            for x in to_go
        }
    system = hc.SwitchedSystem([[A]], c=effects)
    problem = hc.Problem(system, N, mode_price=prices, bounds=hc.Bounds(x_min=low, x_max=high))
    search = searched(problem, np.zeros(1), to_go[0], 1e-12, gap=1e-5, **COARSE)
    assert search.cost == to_go[0]
    assert search.proven or to_go[0] == 0


@pytest.mark.parametrize("seed", range(100))
def test_devices_and_every_rule(seed):
    data = mixtures.draw(seed, inputs=False)
    if (best := enumerator.optimum(data)) < math.inf:
        problem, x0 = mixtures.build(data)
        search = searched(problem, np.array(x0, float), best, 1e-9 * (1 + abs(best)), **COARSE)
        if search is not None and search.source == "diagram":
            assert search.cost == pytest.approx(best, rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("name", ["planes", "hull"])
@pytest.mark.parametrize("seed", range(120))
def test_the_planes_and_the_hull_bound_the_optimum_and_reach_it_without_rows(seed, name):
    shares = 0.3, 0.03, *Tuning.plane_shares
    problem, x0, _, costs, room = drawn(seed, weighted=False, switched_prices=True)
    search = searched(problem, x0, costs.min(), room, name=name, plane_shares=shares)
    assert search.source == name or costs.min() == math.inf
    if not len(problem.rows.H):
        assert search.cost == pytest.approx(costs.min(), rel=1e-7, abs=room)
        assert search.bound == pytest.approx(costs.min(), rel=1e-7, abs=100 * room)


def test_a_long_therapy_is_proven_though_its_states_fall_by_many_digits():
    case = hc.load("drugs")
    problem = case.problem.replace(horizon=400, Q=0, Qf=0, final_price=[1, 1])
    result = hc.solve(problem, case.x0, time_limit=None)
    assert (result.status, result.stats["bound"]) == ("optimal", "planes")


def test_the_fastest_growth_of_two_stable_modes_is_proven():
    """The pair is Geromel and Colaneri's. Boxes around its states grow by fifteen digits."""
    A = [expm(0.1 * np.array(M)) for M in ([[0, 1], [-10, -1]], [[0, 1], [-0.1, -0.5]])]
    result = hc.solve(hc.Problem(hc.SwitchedSystem(A), 200, final_price=[-1, 0]), [1, 0])
    assert (result.status, result.stats["certified"]) == ("optimal", True)
    assert result.cost == pytest.approx(-5622.51, abs=0.01)


@pytest.mark.parametrize("seed", [0, 2, 3])
def test_a_day_of_a_house_is_proven_with_no_option(seed):
    result = hc.solve(*house(seed), node_limit=2_000_000, time_limit=None)
    assert (result.status, result.stats["bound"]) == ("optimal", "diagram")


def test_a_house_agrees_with_the_mixed_integer_program():
    problem, x0 = house(9)
    problem = problem.replace(horizon=32)
    ours, theirs = hc.solve(problem, x0, time_limit=None), hc.solve(problem, x0, "miqp")
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-5)


def test_a_node_limit_repeats_exactly_and_leaves_a_plan():
    first, second = (hc.solve(*house(13), node_limit=200_000, time_limit=None) for _ in range(2))
    assert first.status == "limit"
    assert (first.cost, first.lower_bound) == (second.cost, second.lower_bound)
    assert first.stats["nodes"] == second.stats["nodes"] < 220_000
