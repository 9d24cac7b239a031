"""The laws for every state: exact-dp, pruned-dp and infinite-horizon."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg

import enumerator
import hybridctl as hc
import mixtures
from hybridctl import families
from hybridctl.kit import replay
from hybridctl_dp._prune import prune

TWO_MODE = hc.SwitchedSystem([[[2, 1], [0, 1]], [[2, 1], [0, 0.5]]], [[[1], [1]], [[1], [2]]])


def cost_from(policy, problem, x):
    total, mode = 0, None
    for k in range(problem.horizon):
        mode, u = policy.act(hc.Step(k, x, mode, (0, 1)))
        total, x = total + x @ x + u @ u, problem.system.step(x, mode, u)
    return (total + x @ x) / 2


@pytest.mark.parametrize(
    ("controller", "N", "count"),
    [("exact-dp", 8, 20), ("pruned-dp", 100, 1000), ({"name": "pruned-dp", "loss": 0.3}, 6, 100)],
)
def test_one_design_is_within_its_bound_at_every_state(controller, N, count):
    problem = hc.Problem(TWO_MODE, N, 1, 1)
    policy = hc.make_controller(controller).design(problem, np.zeros(2))
    loss = policy.stats.get("loss_bound", 1e-10)
    for x in np.random.default_rng(0).normal(size=(count, 2)):
        assert (
            cost_from(policy, problem, x)
            <= (1 + loss) * hc.solve(problem, x, gap=1e-11).lower_bound
        )


def test_the_pruned_sets_hold_the_published_matrices():
    """Entries (p11, p12, p22) after four steps from P = I, to the printed digits."""
    published = [
        (6.064, 1.205, 1.905),
        (9.084, 3.233, 2.347),
        (5.107, 1.266, 1.935),
        (7.216, 2.56, 2.106),
    ]
    policy = hc.make_controller("pruned-dp").design(hc.Problem(TWO_MODE, 4, 1, 1), np.ones(2))
    ours = policy.matrices(0)[:, [0, 0, 1], [0, 1, 1]]
    assert len(ours) < 16
    assert all(np.abs(ours - P).max(axis=1).min() <= 5e-4 for P in published)


@pytest.mark.parametrize("seed", range(30))
def test_pruning_loses_no_more_than_its_slack(seed):
    rng = np.random.default_rng(seed)
    d = rng.integers(1, 5)
    roots = rng.normal(size=(d, d)) + rng.normal(0, 0.2, (30, d, d)).repeat(2, axis=0)
    roots *= rng.uniform(0.9, 1.1, (60, 1, 1)) * rng.normal(1, 0.003, roots.shape)
    roots[:, 1:] *= seed % 5 > 0  # members of rank 1, none of which may cover another
    roots[:, :, 1:] *= seed % 7 > 0  # a null space in common
    units = 10.0 ** rng.integers(-6, 7, d)
    kept = prune(roots * units, 0.1 * roots * units, 100, np.inf)
    values = np.square(roots @ rng.normal(size=(d, 3000))).sum(axis=1)
    assert (values[kept].min(axis=0) <= 1.01 * values.min(axis=0) * (1 + 1e-9)).all()
    assert len(kept) < 60 or seed % 5 == 0


def test_pruned_dp_refuses_sets_past_its_limit():
    with pytest.raises(hc.TooLargeError, match=r"max_set=20.*branch-and-bound"):
        hc.solve(*families.sampled(4, 3, 30, 0), "pruned-dp", max_set=20)


@pytest.mark.parametrize("family", [families.unstable, families.sampled])
def test_one_mode_is_dlqr(family):
    problem, x0 = family(3, 1, 20, 0)
    A, B, S = problem.system.A[0], problem.system.B[0], np.array([[0.3], [0], [0.1]])
    P = scipy.linalg.solve_discrete_are(A, B, np.eye(3), [[1]], s=S)
    K = np.linalg.solve(1 + B.T @ P @ B, B.T @ P @ A + S.T)
    result = hc.solve(problem.replace(S=S), x0, "infinite-horizon")
    np.testing.assert_allclose(result.stats["lyapunov"], [P], rtol=1e-9)
    np.testing.assert_allclose(result.inputs, -result.states[:-1] @ K.T, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize(
    "system", [hc.load("kreiss").problem.system, TWO_MODE, families.unstable(3, 2, 1, 4)[0].system]
)
def test_the_certificate_holds_by_an_independent_check(system):
    n = system.n_states
    problem, x0 = hc.Problem(system, 200, 1, 1), np.ones(n)
    result = hc.Simulator(problem).run("infinite-horizon", x0, steps=300)
    matrices, rate = result.stats["lyapunov"], result.stats["decay_rate"]
    images = [
        np.eye(n) + A.T @ P @ A - A.T @ P @ B @ np.linalg.solve(1 + B.T @ P @ B, B.T @ P @ A)
        for P in matrices
        for A, B in zip(system.A, system.B, strict=True)
    ]
    for P in matrices:  # each is above a mixture of the images, less under 1% of Q
        shares, margin = cp.Variable(len(images), nonneg=True), cp.Variable()
        room = (
            P
            + margin * np.eye(n)
            - sum(a * (M + M.T) / 2 for a, M in zip(shares, images, strict=True))
        )
        assert (
            cp.Problem(cp.Minimize(margin), [room >> 0, cp.sum(shares) == 1]).solve(cp.CLARABEL)
            < 0.01
        )
    V = np.einsum("ki,pij,kj->kp", result.states[:30], matrices, result.states[:30]).min(axis=1)
    assert 0 <= rate < 1
    assert (V[1:] <= rate * V[:-1]).all()
    best = hc.solve(problem, x0).lower_bound
    assert result.cost <= result.stats["cost_bound"] <= 1.01 * best * (1 + 1e-6)
    assert result.status == "heuristic"


@pytest.mark.parametrize("growth", [1.0, 1.3])
def test_no_certificate_for_a_system_that_cannot_be_stabilised(growth):
    system = hc.SwitchedSystem([np.diag([growth, 0.5]), np.diag([1.4, 2])], [0, 1])
    with pytest.raises(hc.SolverError, match="no stability certificate"):
        hc.solve(hc.Problem(system, 5, 1, 1), [1, 1], "infinite-horizon", max_iterations=500)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"x_ref": 1}, "references"),
        ({"switching": hc.Switching(min_dwell=2)}, "dwell times"),
        ({"Q": [1, 0]}, "singular Q"),
        ({"R": hc.per_step(range(1, 16))}, "per-step weights"),
    ],
)
def test_what_cannot_be_certified_is_refused_by_name(kreiss, changes, named):
    with pytest.raises(hc.UnsupportedProblemError, match=named):
        hc.solve(kreiss[0].replace(**changes), kreiss[1], "infinite-horizon")


def test_pruning_meets_its_loss_where_prices_all_but_cancel_the_cost():
    problem, x0 = families.unstable(2, 2, 12, 0)
    best = hc.solve(problem, x0, "exact-dp").cost
    result = hc.solve(problem.replace(mode_price=-1.01 * best / 12), x0, "pruned-dp", loss=0.01)
    assert result.status == "optimal"
    assert result.lower_bound <= -0.01 * best <= result.cost * (1 - 1e-9)
    assert result.gap <= 0.01
    assert "loss_bound" not in result.stats


def test_a_priced_state_with_no_weight_gets_an_exact_law_for_every_state():
    d = mixtures.draw(0, without=mixtures.PARTS, inputs=True)
    rng = np.random.default_rng(0)
    d.A, d.x_price = rng.normal(size=(d.q, d.n, d.n)), np.ones(d.n)
    d.H[..., 0, :] = d.H[..., 0] = 0
    problem, x0 = mixtures.build(d)
    assert problem.normal_form.slopes is not None
    policy = hc.make_controller("exact-dp").design(problem, x0)
    policy.lower_bound = None
    for x in rng.normal(0, 3, (5, d.n)):
        d.x0 = x
        assert replay(problem, policy, d.x0).cost == pytest.approx(enumerator.optimum(d))
    with pytest.raises(hc.TooLargeError, match="priced state has no weight"):
        hc.solve(problem, x0, "pruned-dp", max_set=1)
