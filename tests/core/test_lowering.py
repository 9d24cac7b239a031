"""The forms that algorithms read say what the problem says."""

import itertools
import re

import numpy as np
import pytest

import hybridctl as hc
from hybridctl.kit import explain_infeasible, scales
from oracle import admissible, random_rules


def priced_problem(seed):
    rng = np.random.default_rng(seed)
    n, m, q, N = rng.integers([1, 0, 1, 1], [4, 3, 4, 7])

    def maybe(*shape):
        return rng.normal(size=shape) if rng.random() < 0.6 and all(shape) else None

    A = rng.normal(0, rng.choice([0.4, 3]), (q, n, n))
    A[1:] = A[0] if rng.random() < 0.5 else A[1:]
    roots = rng.normal(size=(N, q, n + m, n + m)) * (rng.random((n + m, 1)) < 0.6)
    roots[..., :n] *= rng.random(n) < 0.6
    H = roots.mT @ roots + np.diag([0] * n + [0.1] * m)
    H = H[: rng.choice([1, N]), : rng.choice([1, q])]
    system = hc.SwitchedSystem(A, rng.normal(size=(q, n, m)), maybe(q, n), E=rng.random((q, n, 2)))
    return hc.Problem(
        system,
        N,
        H[..., :n, :n],
        H[..., n:, n:],
        S=H[..., :n, n:],
        Qf=rng.integers(0, 2, n),
        forecast=rng.normal(size=(N + 2, 2)),
        x_ref=maybe(N + 1, n),
        u_ref=maybe(N, m),
        x_price=maybe(N + 3, n),
        u_price=maybe(N, m),
        mode_price=maybe(N, q),
        final_price=maybe(n),
    )


def stated_cost(problem, states, inputs, modes, first=0):
    e, v = states - problem.x_ref, inputs - problem.u_ref
    total = e[-1] @ problem.Qf @ e[-1] / 2 + problem.final_price @ states[-1]
    for k, i in list(enumerate(modes))[first:]:
        total += e[k] @ problem.Q[k, i] @ e[k] / 2 + v[k] @ problem.R[k, i] @ v[k] / 2
        total += e[k] @ problem.S[k, i] @ v[k] + problem.x_price[k + 1] @ states[k + 1]
        total += problem.u_price[k] @ inputs[k] + problem.mode_price[k, i]
    return total


@pytest.mark.parametrize("seed", range(150))
def test_the_normal_form_and_its_tails_cost_what_the_problem_does(seed):
    problem, rng = priced_problem(seed), np.random.default_rng(seed)
    (q, n, m), N, form = problem.system.B.shape, problem.horizon, problem.normal_form
    modes, states, inputs = rng.integers(q, size=N), [rng.normal(size=n)], []
    zs, stages = [form.lift(0, states[0])], []
    for k, i in enumerate(modes):
        at, z, w = (k % len(form.A), i), zs[-1], rng.normal(size=m)
        inputs.append(form.Uz[at] @ z + form.Uw[at] @ w)
        states.append(problem.system.step(states[-1], i, inputs[-1], problem.forecast[k]))
        zs.append(form.A[at] @ z + form.B[at] @ w)
        slope = 0 if form.slopes is None else form.slopes[at] @ z
        stages.append((np.square(form.G[at] @ z).sum() + w @ w) / 2 + slope)
    stages.append(np.square(form.Gf @ zs[-1]).sum() / 2)
    run, size = (np.array(states), np.reshape(inputs, (N, m)), modes), np.abs(stages).sum() + 1
    assert problem.cost(*run) == pytest.approx(stated_cost(problem, *run), abs=1e-10 * size)
    for k in range(N):
        lowered = form.tail(k, form.automaton).offset(zs[k]) + sum(stages[k:])
        assert lowered == pytest.approx(stated_cost(problem, *run, k), abs=1e-10 * size)


def test_prices_leave_slopes_only_where_modes_move_a_weightless_state_differently():
    def slopes(A, Q):
        system = hc.SwitchedSystem(A, [1, 1], c=[0, 1])
        return hc.Problem(system, 40, Q, 1, x_price=1).normal_form.slopes

    assert slopes([0.9, 0.9], 0) is None
    assert slopes([2.0, 2.0], 0) is None
    assert slopes([0.5, 0.9], 1) is None
    assert slopes([0.5, 0.9], 0) is not None


@pytest.mark.parametrize("seed", range(60))
def test_the_automaton_of_devices_admits_what_each_devices_rules_do(seed):
    rng, N = np.random.default_rng(seed), 4
    system = hc.SwitchedSystem(1, devices=[hc.Device("a", 1), hc.Device("b", 1, (0, 1, 2))])
    each, costs = [random_rules(rng, s, N, 0.25) for s in (2, 3)], [rng.random((2, 2)), None]
    whole = {"max_switches": 2} if seed % 3 == 0 else {}
    problem = hc.Problem(
        system,
        N,
        switching=hc.Switching(per_device=each, **whole),
        switch_cost=hc.per_device(costs),
    )
    tracks = [problem.switching, *problem.switching.per_device]
    legal = {
        modes
        for modes in itertools.product(range(6), repeat=N)
        if all(map(admissible, tracks, (modes, *np.divmod(modes, 3))))
    }
    if not legal:
        with pytest.raises(hc.InfeasibleError):
            _ = problem.automaton
        return
    automaton = problem.automaton
    for modes in itertools.product(range(6), repeat=N):
        nodes = automaton.walk(modes)
        assert (len(nodes) > N) == (modes in legal)
        if modes in legal:
            first = each[0].initial_mode
            path = [*([] if first is None else [first]), *(mode // 3 for mode in modes)]
            paid = sum(costs[0][a, b] for a, b in itertools.pairwise(path) if a != b)
            assert automaton.cost[nodes[:-1], modes].sum() == pytest.approx(paid)


def test_each_kind_of_limit_holds_at_its_own_times():
    system = hc.SwitchedSystem(1, 1, devices=[hc.Device("pump", 1, (0, 3))], mode_names=["a", "b"])
    rows = hc.Problem(
        system,
        2,
        R=1,
        bounds=hc.Bounds(x_max=[9, 1, 2, 3], u_min=-4, soft=5),
        constraints=[hc.Constraint(x=2, max=6), hc.Constraint(levels=1, max=[7, 8])],
        terminal=[hc.Constraint(x=1, max=0)],
        guards={"b": [hc.Constraint(x=1, max=5)]},
    ).rows
    inf = np.inf
    assert rows.high.T.tolist() == [
        [inf, 1, 2],
        [inf] * 3,
        [inf, 6, 6],
        [7, 8, inf],
        [inf, inf, 0],
        [5, 5, inf],
    ]
    assert rows.low[:, 1].tolist() == [-4, -4, -inf]
    assert rows.shift[:, 3].tolist() == [0, 3]
    assert rows.mode.tolist() == [-1] * 5 + [1]
    assert rows.soft.tolist() == [5] + [inf] * 5


@pytest.mark.parametrize("seed", range(30))
def test_a_size_follows_its_own_unit_and_no_other(seed):
    rng = np.random.default_rng(seed)
    A, B = (rng.normal(size=shape) * (rng.random(shape) < 0.5) for shape in ((2, 4, 4), (2, 4, 2)))
    Q, x0 = rng.random((2, 4)) * (rng.random((2, 4)) < 0.6)

    def sizes(T, U):
        system = hc.SwitchedSystem(T[:, None] * A / T, T[:, None] * B / U)
        bounds = hc.Bounds(u_min=-U, u_max=[U[0], None], x_max=0)
        return scales(hc.Problem(system, 3, Q / T**2, U**-2, bounds=bounds), T * x0)

    T, U = 10.0 ** rng.integers(-8, 9, 4), 10.0 ** rng.integers(-8, 9, 2)
    np.testing.assert_allclose(sizes(T, U), np.append(T, U) * sizes(T**0, U**0), rtol=1e-12)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"bounds": hc.Bounds(x_min=[0, 0, 0, 3.5, 0])}, "3.5 of the bounds on 'room'.*step 3.* 3"),
        ({"terminal": [hc.Constraint(x=1, max=-1)]}, r"upper limit -1 of terminal\[0\].*step 4"),
        (
            {
                "bounds": hc.Bounds(x_min=[0, 0, 1, 0, 0]),
                "switching": hc.Switching(initial_mode=0, initial_dwell=1, min_dwell=3),
            },
            "step 2",
        ),
        (
            {"guards": {i: [hc.Constraint(x=1, min=1 + i)] for i in (0, 1)}},
            r"step 0, every mode.*guards\[0\]\[0\], guards\[1\]\[0\]",
        ),
    ],
)
def test_a_limit_that_cannot_be_kept_is_named_with_its_step(changes, words):
    problem = hc.Problem(hc.SwitchedSystem(1, c=[0, 1], state_names=["room"]), 4)
    assert re.search(words, explain_infeasible(problem.replace(**changes), np.zeros(1)))
    assert explain_infeasible(problem.replace(bounds=hc.Bounds(x_max=0)), np.zeros(1)) is None
