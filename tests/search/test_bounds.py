"""Every kind of lower bound, at every prefix, against enumeration."""

import itertools
import math

import numpy as np
import pytest

import enumerator
import hybridctl as hc
import mixtures
import moving
from hybridctl import families
from hybridctl_plan import Pricer, active_set
from hybridctl_plan.dual import close_loop
from hybridctl_plan.rows import SIZE
from hybridctl_search._budget import Budget
from hybridctl_search._stages.tree import bounds as _bounds
from hybridctl_search._stages.tree import lmi as _lmi
from hybridctl_search._stages.tree.context import Context
from hybridctl_search._stages.tree.descent import BOUND, expand
from hybridctl_search._stages.tree.multipliers import by_mode
from hybridctl_search._stages.tree.narrowing import narrowed
from hybridctl_search._stages.tree.passes import Pass
from hybridctl_search._stages.tree.prefix import start
from hybridctl_search._stages.tree.priced import priced_table
from hybridctl_search._stages.tree.qp_beam import qp_beam
from hybridctl_search._stages.tree.table import meet
from hybridctl_search._tuning import Tuning
from oracle import all_costs, random_problem
from searches import search_of


def context_of(search):
    return Context(search, search.pricer)


def rescaled(problem, x0, rng):
    """The same problem in other units for each state, and for the cost."""
    system, bounds = problem.system, problem.bounds
    T, unit = 10.0 ** rng.integers(-5, 6, len(x0)), 10.0 ** rng.integers(-8, 9)
    by_step = problem.Q.strides[0] != 0 or problem.R.strides[0] != 0
    mark = (lambda w: hc.per_step(w[:, 0])) if by_step else (lambda w: hc.per_mode(w[0]))
    scaled = problem.replace(
        system=hc.SwitchedSystem(T[:, None] * system.A / T, T[:, None] * system.B, T * system.c),
        Q=mark(unit * problem.Q / T / T[:, None]),
        R=mark(unit * problem.R),
        S=mark(unit * problem.S / T[:, None]),
        Qf=unit * problem.Qf / T / T[:, None],
        x_ref=T * problem.x_ref,
        switch_cost=unit * problem.switch_cost,
        bounds=hc.Bounds(
            x_min=T * bounds.x_min, x_max=T * bounds.x_max, u_min=bounds.u_min, u_max=bounds.u_max
        ),
    )
    return scaled, T * x0, unit


def prefix_bounds(search, table):
    """Yield every admissible prefix with the bound that the search would give it."""
    pricer, automaton = search.pricer, search.pricer.form.automaton
    model, plan, q = pricer.model, pricer.plan, pricer.model.A.shape[1]
    stack = [((), start(model, pricer.z0), np.array([0.0, 0, 0, automaton.start]))]
    while stack:
        prefix, Z, label = stack.pop()
        children, labels = np.zeros((q, *Z.shape)), np.zeros((q, 4))
        scratch = Z.copy(), plan.W, plan.R, np.zeros(4, np.int64)
        expand(
            model,
            automaton.live,
            table,
            len(prefix),
            Z,
            label,
            children,
            labels,
            math.inf,
            *scratch,
        )
        for i in range(q):
            yield (*prefix, i), labels[i, BOUND]
            if labels[i, BOUND] < math.inf and len(prefix) + 1 < pricer.form.horizon:
                stack.append(((*prefix, i), children[i], labels[i]))


def qp_bounds(pricer, table, prefix):
    """Yield the bounds that a prefix gets from its QPs, one for each matrix of its cell."""
    k, plan = len(prefix), pricer.plan
    nodes = pricer.form.automaton.walk(prefix)
    if len(pricer.model.rows) and plan.inputs.size and len(nodes) > k:
        plan.modes[:k], cell = prefix, table.cell[k, nodes[-1]]
        paid, plan.roots[k] = pricer.switching_cost(k), table.roots[cell]
        yield paid + pricer.price(0, k, pricer.z0).bound
        yield from (paid + pricer.bound(k, L) for L in table.signed[cell] if np.isfinite(L).all())
        for L, s_terms in zip(table.signed[cell], table.s_terms, strict=False):
            yield paid + pricer.bound(k, L, s_terms) if np.isfinite(L).all() else -math.inf


def priced_at_random(pricer, cheap, rng):
    """Any multipliers in their ranges must do."""
    model, plan, dual = pricer.model, pricer.plan, pricer.dual
    dual.y[:] = rng.normal(size=dual.y.shape) / np.maximum(model.rows[0, :, SIZE], 1e-9)
    close_loop(model, plan, dual, 0, len(plan.modes))
    L = priced_table(pricer, by_mode(pricer), cheap, Budget())
    return None if L is None else _bounds.with_signed(cheap, L[:, None])


def tables(search, path, monkeypatch, rng):
    """Yield every kind of table, and the LMI's also from a solver whose answers are far off."""
    cheap = _bounds.first_table(context_of(search), every_node=False)
    yield cheap
    yield _bounds.first_table(context_of(search), every_node=True)
    search.offer(np.array(path))
    yield _bounds.with_priced_table(context_of(search), cheap)
    if search.pricer.model.rows.size and search.pricer.model.U.size:
        yield priced_at_random(search.pricer, cheap, rng)
    kinds = [_bounds.LmiBound(), _bounds.LmiBound(rules=False), _bounds.LmiBound(depth=0.4)]
    lmis = [bound.tighten(context_of(search), cheap, path) for bound in kinds]
    yield from lmis
    yield lmis[0] and _bounds.with_priced_table(context_of(search), lmis[0])
    solve = _lmi.Program.solve

    def sloppy(*arguments):
        guess, multipliers, weights = solve(*arguments)
        level = 10.0 ** rng.integers(-6, 1)
        noise, more = rng.normal(0, level, guess.shape), rng.normal(0, level, multipliers.shape)
        return _lmi.Solution(guess + noise + noise.mT, multipliers + more, weights)

    monkeypatch.setattr(_lmi.Program, "solve", sloppy)
    yield from (bound.tighten(context_of(search), cheap, path) for bound in kinds)
    for cells in (2, len(path) + 1):  # too few for the steps, and too few for the rules
        search.tuning = Tuning(largest_table=cells * search.pricer.model.Gf.size)
        yield (ruleless := _bounds.first_table(context_of(search), every_node=False))
    yield kinds[1].tighten(context_of(search), ruleless, path)


@pytest.mark.parametrize("seed", range(150))
def test_no_bound_exceeds_the_best_completion(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    problem, x0 = random_problem(3000 + seed)
    costs, unit = all_costs(problem, x0), 1.0
    if not costs:
        with pytest.raises(hc.InfeasibleError):
            Pricer(problem, x0)
        return
    if seed % 2:
        problem, x0, unit = rescaled(problem, x0, rng)
    search = search_of(problem, x0, 1e-6)
    path = list(list(costs)[rng.integers(len(costs))])
    for table in filter(None, tables(search, path, monkeypatch, rng)):
        for prefix, bound in prefix_bounds(search, table):
            best = min(
                (c for s, c in costs.items() if s[: len(prefix)] == prefix), default=math.inf
            )
            assert (
                max([bound, *qp_bounds(search.pricer, table, prefix)]) / unit
                <= best * (1 + 1e-9) + 1e-12
            )


@pytest.mark.parametrize("inputs", [0, 1])
@pytest.mark.parametrize("seed", range(8))
def test_a_mode_that_resets_a_state_to_round_off_past_its_limit_stays_open(
    seed, inputs, monkeypatch
):
    rng, N = np.random.default_rng(seed), 5
    A, B = 0.7 * rng.normal(size=(2, 2, 2)), rng.normal(size=(2, 2, 1))[..., :inputs]
    A[1, 0] = B[1, 0] = 0
    system = hc.SwitchedSystem(A, B if inputs else None, [[0, 0], [0.1 + 0.2, 0]])
    limits = {"u_min": -0.3, "u_max": 0.3} if inputs else {}
    bounds = hc.Bounds(x_max=[0.3, None], **limits)
    problem = hc.Problem(system, N, 1, 0.05 if inputs else None, bounds=bounds)
    search = search_of(problem, np.array([0, 3.0]), 1e-6)
    costs = {s: search.pricer.cost(np.array(s)) for s in itertools.product(range(2), repeat=N)}
    assert costs[(1,) * N] < math.inf
    for table in filter(None, tables(search, list(min(costs, key=costs.get)), monkeypatch, rng)):
        for prefix, bound in prefix_bounds(search, table):
            best = min(cost for s, cost in costs.items() if s[: len(prefix)] == prefix)
            assert max([bound, *qp_bounds(search.pricer, table, prefix)]) <= best * (1 + 1e-9)


def test_the_lmi_closes_what_the_cheap_table_leaves_open():
    case = hc.load("actuators")
    best = hc.solve(case.problem, case.x0).cost
    search = search_of(case.problem, case.x0, 1e-6)
    cheap = _bounds.first_table(context_of(search), every_node=False)
    tight = _bounds.LmiBound().tighten(context_of(search), cheap, [])
    roots = [
        min(b for _, (_, b) in zip(range(3), prefix_bounds(search, t), strict=False))
        for t in (cheap, tight)
    ]
    assert roots[0] < 0.7 * best
    assert 0.99 * best < roots[1] <= best


def test_work_beside_an_lmis_solver_changes_no_table_unless_it_ends_the_search():
    context, calls = context_of(search_of(*families.sampled(3, 2, 12, 0))), []
    cheap, lmi = _bounds.first_table(context, every_node=False), _bounds.LmiBound()

    def meanwhile():
        calls.append(Pass(context, cheap, "cheap").run(0.001))

    alone = lmi.tighten(context, cheap, [])
    beside = lmi.tighten(context, cheap, [], meanwhile)
    assert np.array_equal(beside.signed, alone.signed, True)
    assert calls
    assert lmi.tighten(context, cheap, [], lambda: True) is None


@pytest.mark.parametrize("R", [1e-2, 1e-5])
def test_each_mode_gets_its_own_price_for_a_limit_on_the_inputs(R):
    """Off, the unit can sell nothing. On, it sells 5 to 10, which pays at two steps of the four."""
    prices = np.array([-1, 0.2, -0.5, -2])
    problem = hc.Problem(
        hc.SwitchedSystem(1, B=1, devices=[hc.Device("unit", 0)]),
        4,
        R=R,
        u_price=prices,
        level_price=6,
        constraints=[hc.Constraint(u=1, levels=-10, max=0), hc.Constraint(u=1, levels=-5, min=0)],
    )
    search = search_of(problem, np.zeros(1), 1e-6)
    search.offer(np.zeros(4, int))  # the table does not need the best schedule
    table = _bounds.with_priced_table(
        context_of(search), _bounds.first_table(context_of(search), False)
    )
    best = np.minimum(10 * prices + 50 * R + 6, 0).sum()
    assert Pass(context_of(search), table, "priced").root_bound == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("R", [1e-8, 1e-10, 1e-12])
def test_a_tiny_r_beside_the_price_of_a_state_with_no_weight_lifts_no_bound(R):
    """The inputs can then move that state almost for free, and the free run goes very far."""
    for seed in range(30):
        rng = np.random.default_rng(seed)
        A, B, c, low = (rng.normal(size=shape) for shape in [(2, 2), (2, 2, 2), (2, 2), 2])
        bounds = hc.Bounds(x_min=low, x_max=low + 1, u_min=-1, u_max=1, soft=10.0 ** (seed % 4))
        problem = hc.Problem(hc.SwitchedSystem([0.6 * A] * 2, B, c), 4, [0, 1], R, bounds=bounds)
        search = search_of(problem, rng.normal(size=2), 1e-6)
        costs = {s: search.pricer.cost(np.array(s)) for s in itertools.product(range(2), repeat=4)}
        search.offer(np.array(max(costs, key=costs.get)))
        table = _bounds.with_priced_table(
            context_of(search), _bounds.first_table(context_of(search), False)
        )
        for modes, k in itertools.product(costs if table else (), (1, 2, 3)):
            assert max(qp_bounds(search.pricer, table, modes[:k])) <= costs[modes] * (1 + 1e-8)


def test_the_lmis_multipliers_make_a_saturated_prefix_convex():
    problem, x0 = families.sampled(4, 3, 30, 12)
    problem = problem.replace(bounds=hc.Bounds(u_min=-0.3, u_max=0.3))
    best = hc.solve(problem, x0, gap=1e-3, time_limit=None)
    search = search_of(problem, x0, 1e-6)
    search.offer(best.modes)
    table = _bounds.LmiBound().tighten(
        context_of(search), _bounds.first_table(context_of(search), False), []
    )
    pricer, L = search.pricer, table.signed[3, 0]
    pricer.plan.modes[:] = best.modes
    assert pricer.bound(3, L) == -math.inf
    assert 0.9 * best.cost < pricer.bound(3, L, table.s_terms[0]) <= best.cost


@pytest.mark.parametrize("seed", range(40))
def test_the_meet_is_below_both_and_touches_them(seed):
    rng = np.random.default_rng(seed)
    d = rng.integers(1, 7)
    F, G = (
        rng.normal(size=(2, d, d))
        * (rng.random((2, d, 1)) < 0.8)
        * 10.0 ** rng.integers(-3, 4, (2, 1, 1))
    )
    units, low = 10.0 ** rng.integers(-8, 9, d), F.copy()
    low *= units
    meet(low, G * units, np.empty((4, 2 * d, 2 * d)))
    low /= units
    room = [M.T @ M - low.T @ low for M in (F, G)]
    size = 1e-13 * max(np.abs(F).max(), np.abs(G).max()) ** 2
    assert min(np.linalg.eigvalsh(M)[0] for M in room) >= -size
    assert sum(np.linalg.matrix_rank(M, tol=size) for M in room) <= d  # so it is a greatest one


def drawn_with_inputs(seed):
    if seed % 4 == 3:
        d = moving.draw(seed, without={"singular R"}, inputs=True)
        return enumerator.all_costs(d), *moving.build(d)
    d = mixtures.draw(seed, without={"singular R"}, inputs=True, share=0.45)
    return enumerator.all_costs(d), *mixtures.build(d)


@pytest.mark.parametrize("seed", range(120))
def test_no_qp_of_a_prefix_exceeds_its_best_completion_under_any_rows(seed, monkeypatch):
    (costs, problem, x0), rng = drawn_with_inputs(5000 + seed), np.random.default_rng(seed)
    if not costs:
        return
    search, path = search_of(problem, x0, 1e-6), list(next(iter(costs)))
    pricer = search.pricer
    for table in filter(None, itertools.islice(tables(search, path, monkeypatch, rng), 2, 10)):
        for prefix in {
            modes[:k] for modes in costs for k in (1, len(modes) // 2) if 0 < k < len(modes)
        }:
            best = min(cost for modes, cost in costs.items() if modes[: len(prefix)] == prefix)
            for bound in list(qp_bounds(pricer, table, prefix))[len(pricer.model.slopes) > 0 :]:
                assert bound + pricer.offset <= best + 1e-8 * (1 + abs(best))


@pytest.mark.parametrize("method", ["active set", "interior point"])
@pytest.mark.parametrize("seed", range(60))
def test_each_schedules_qp_matches_a_dense_one(seed, method, monkeypatch):
    costs, problem, x0 = drawn_with_inputs(6000 + seed)
    if method == "interior point":
        solve = active_set.solve  # with no effort to spend, it hands over at once
        monkeypatch.setattr(active_set, "solve", lambda *given: solve(*given[:-1], 0.0))
    for modes, best in list(costs.items())[:12]:
        cost, bound = Pricer(problem, x0).quote(np.array(modes))
        assert bound <= best + 1e-8 * (1 + abs(best))
        assert cost >= best - 1e-7 * (1 + abs(best)) or cost == best
        if method == "active set" or cost < math.inf:
            assert cost == pytest.approx(best, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("seed", range(200))
def test_reachable_boxes_shut_out_no_schedule_and_change_no_cost(seed):
    costs, problem, x0 = drawn_with_inputs(7000 + seed)
    if not costs or not len(problem.rows.mode):
        return
    pricer, legal = narrowed(Pricer(problem, x0)), {s: c for s, c in costs.items() if c < math.inf}
    assert pricer is not None or not legal
    for modes, cost in list(legal.items())[:: 1 + len(legal) // 30]:
        digits = 1e-7 if cost < 1e9 else 1e-3  # the dense QP loses them as its inputs grow
        assert pricer.cost(np.array(modes)) == pytest.approx(cost, rel=digits, abs=1e-8)


def test_reachable_boxes_close_modes_and_carry_a_terminal_set_back():
    system = hc.SwitchedSystem([1, 1], [1, 1], c=[0, 0])
    guards = {0: [hc.Constraint(x=1, max=2.5)], 1: [hc.Constraint(x=1, min=2.5)]}
    problem = hc.Problem(system, 6, R=1, bounds=hc.Bounds(u_min=-1, u_max=1), guards=guards)
    problem = problem.replace(terminal=[hc.Constraint(x=1, min=5.75)])
    pricer = narrowed(Pricer(problem, np.zeros(1)))
    assert pricer.form.automaton.live.sum(axis=1).tolist() == [1] * 7
    pricer.plan.modes[:1], pricer.plan.roots[1] = 0, 0
    assert pricer.price(0, 1, pricer.z0).bound == pytest.approx(0.75**2 / 2)
    assert narrowed(Pricer(problem, -np.ones(1))) is None


@pytest.mark.parametrize("seed", range(40))
def test_a_beam_with_qps_that_drops_nothing_finds_the_optimum(seed):
    costs, problem, x0 = drawn_with_inputs(7000 + seed)
    if not costs:
        return
    best, search = min(costs.values()), search_of(problem, x0, 1e-6)
    table = _bounds.first_table(context_of(search), False)
    modes = qp_beam(search.pricer, table, 10**6, search.budget, 1e-7)
    found = math.inf if modes is None else costs[tuple(modes)]
    assert found == pytest.approx(best, rel=1e-6, abs=1e-7)
