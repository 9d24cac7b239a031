"""Degenerate, badly scaled and overflowing problems."""

import numpy as np
import pytest
import scipy.linalg

import hybridctl as hc
from hybridctl import families
from oracle import KREISS_COST, optimum

EXACT = [
    "exact-dp",
    {"name": "branch-and-bound", "gap": 1e-10},
    {"name": "pruned-dp", "loss": 1e-9},
]
HEURISTICS = ["four-stage", {"name": "four-stage", "relaxation": "lmi", "polish": True}, "greedy"]
A = np.array([[[0.9, 0], [0.5, 1.5]], [[1.1, 1], [0, 0.8]]])
B = np.array([[[2.0], [1]], [[0], [1]]])
CORNERS = {
    "one step": {"horizon": 1},
    "identical modes": {"system": hc.SwitchedSystem([A[0], A[0]], [B[0], B[0]])},
    "singular A": {"system": hc.SwitchedSystem([[[1, 1], [1, 1]], [[0, 1], [0, 0]]], B)},
    "zero A": {"system": hc.SwitchedSystem(0 * A, B)},
    "singular Q": {"Q": [[1, 1], [1, 1]]},
    "zero Q": {"Q": 0},
    "singular Qf": {"Qf": [1, 0]},
    "no state weight at all": {"Q": 0, "Qf": 0},
    "zero B": {"system": hc.SwitchedSystem(A, 0 * B)},
    "uneven Q": {"Q": [1e-9, 1e3], "Qf": [1e3, 1e-9]},
}


@pytest.mark.parametrize("changes", CORNERS.values(), ids=CORNERS)
def test_degenerate_problems(kreiss, changes):
    problem, x0 = kreiss[0].replace(horizon=6).replace(**changes), kreiss[1]
    best = optimum(problem, x0)
    for controller in EXACT:
        result = hc.solve(problem, x0, controller)
        assert result.cost == pytest.approx(best, rel=1e-9, abs=1e-20)
        assert result.status == "optimal"
    for controller in HEURISTICS:
        assert hc.solve(problem, x0, controller).cost >= best * (1 - 1e-9)


@pytest.mark.parametrize("controller", [*EXACT, "four-stage", "fixed-sequence"])
def test_one_mode_is_lqr(controller):
    P = scipy.linalg.solve_discrete_are(A[0], B[0], np.eye(2), [[1]])
    K = np.linalg.solve(1 + B[0].T @ P @ B[0], B[0].T @ P @ A[0])
    result = hc.solve(hc.Problem(hc.SwitchedSystem(A[0], B[0]), 30, 1, 1, Qf=P), [1, 2], controller)
    assert result.cost == pytest.approx([1, 2] @ P @ [1, 2] / 2, rel=1e-12)
    np.testing.assert_allclose(result.inputs, -result.states[:-1] @ K.T, atol=1e-12)


@pytest.mark.parametrize("controller", [*EXACT, *HEURISTICS, "mpc", "infinite-horizon"])
def test_the_zero_state_costs_nothing(kreiss, controller):
    result = hc.solve(kreiss[0], [0, 0], controller)
    assert result.cost == 0
    assert result.gap in (None, 0)


def test_resting_on_a_reference_is_optimal_despite_round_off():
    target = np.array([0.1, 0.7])
    system = hc.SwitchedSystem(A, B, target - A @ target)
    result = hc.solve(hc.Problem(system, 40, 1, 1, x_ref=target), target)
    assert result.cost < 1e-28
    assert result.status == "optimal"


@pytest.mark.parametrize("controller", EXACT)
@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_scaling_changes_the_cost_by_the_scale_alone(kreiss, controller, scale):
    problem, x0 = kreiss
    assert hc.solve(problem, scale * x0, controller).cost / scale**2 == pytest.approx(
        KREISS_COST, 1e-9
    )
    scaled = problem.replace(Q=scale, R=scale, Qf=scale)
    assert hc.solve(scaled, x0, controller).cost / scale == pytest.approx(KREISS_COST, 1e-9)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_units_of_one_state_do_not_matter(scale):
    problem, x0 = families.sampled(3, 2, 30, 1)
    problem = problem.replace(bounds=hc.Bounds(u_min=-1, u_max=1), x_ref=0.1)
    T = np.array([scale, 1, 1])
    system = hc.SwitchedSystem(T[:, None] * problem.system.A / T, T[:, None] * problem.system.B)
    scaled = problem.replace(system=system, Q=T**-2, Qf=T**-2, x_ref=0.1 * T)
    results = hc.solve(problem, x0), hc.solve(scaled, T * x0)
    assert results[0].cost == pytest.approx(results[1].cost, rel=1e-6)
    assert results[1].status == "optimal"


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_relaxation_survives_scaling(kreiss, scale):
    problem, x0 = kreiss
    assert (
        1 <= hc.solve(problem, scale * x0, "four-stage").cost / scale**2 / KREISS_COST + 1e-12 < 2
    )


@pytest.mark.parametrize("controller", [*EXACT, *HEURISTICS, "fixed-sequence", "mpc"])
@pytest.mark.parametrize(("growth", "x0"), [(1e60, 1), (2, 1e200)])
def test_overflow_is_an_error(controller, growth, x0):
    problem = hc.Problem(hc.SwitchedSystem([growth, 2 * growth], [0, 0]), 8, 1, 1)
    with pytest.raises(hc.SolverError, match=r"Overflow|Clarabel"):
        hc.solve(problem, x0, controller)


def test_a_mode_that_would_overflow_is_simply_avoided():
    problem = hc.Problem(hc.SwitchedSystem([0.5, 1e100]), 50, 1)
    assert hc.solve(problem, 1).cost == pytest.approx(2 / 3)


@pytest.mark.parametrize("seed", range(4))
def test_an_unweighted_unstable_direction_gives_no_false_proof(seed):
    """The forward recursion loses all its digits here, and the backward one none."""
    problem, x0 = families.unstable(3, 2, 16, seed)
    problem = problem.replace(system=hc.SwitchedSystem(8 * problem.system.A, problem.system.B), Q=0)
    best = hc.solve(problem, x0, "exact-dp").cost
    result = hc.solve(problem, x0, gap=1e-9)
    assert result.lower_bound <= best * (1 + 1e-8)
    assert result.cost == pytest.approx(best, rel=1e-7)


def test_input_bounds_on_an_unstable_plant_over_a_long_horizon():
    """The state has died out after 30 steps, so the other 270 must add nothing."""
    system = hc.SwitchedSystem([[[2, 1], [0, 1]], [[2, 1], [0, 0.5]]], [[[1], [1]], [[1], [2]]])
    problem = hc.Problem(system, 30, 1, 1, bounds=hc.Bounds(x_min=-5, x_max=5, u_min=-1, u_max=1))
    short, long = (hc.solve(problem.replace(horizon=N), [1.2, 1.5]) for N in (30, 300))
    assert np.abs(long.inputs).max() == 1
    assert long.cost == pytest.approx(short.cost, rel=1e-6)
    assert long.status == "optimal"


def test_a_held_input_is_zero_or_as_near_as_its_bounds_allow():
    system = hc.SwitchedSystem([0.5, 0.6], [0, 1])
    problem = hc.Problem(system, 4, 1, hc.per_mode([0, 1]), u_ref=3)
    assert not hc.solve(problem, 1, "fixed-sequence", modes=[0]).inputs.any()
    raised = problem.replace(bounds=hc.Bounds(u_min=0.25))
    assert (hc.solve(raised, 1, "fixed-sequence", modes=[0]).inputs == 0.25).all()


def test_a_state_exactly_on_its_bound_is_feasible():
    system = hc.SwitchedSystem(1, c=[0.1, 0.2])
    problem = hc.Problem(system, 3, 1, x_ref=1, bounds=hc.Bounds(x_max=0.3))
    assert hc.solve(problem, 0).modes.tolist() == [0, 0, 0]


@pytest.mark.parametrize("seed", range(12))
def test_trajectories_that_sit_exactly_on_their_bounds(seed):
    """With round numbers, bounds meet in corners, and round-off must not decide feasibility."""
    rng = np.random.default_rng(seed)

    def sides(size):
        low = rng.integers(-2, 1, size)
        return [
            np.where(rng.random(size) < 0.3, None, x) for x in (low, low + rng.integers(0, 3, size))
        ]

    for _ in range(100):
        n, m, q, N = rng.integers([1, 0, 1, 1], [3, 3, 3, 5])
        system = hc.SwitchedSystem(
            rng.integers(-2, 3, (q, n, n)) / 2, rng.integers(-1, 2, (q, n, m))
        )
        box = dict(zip(("x_min", "x_max", "u_min", "u_max"), sides(n) + sides(m), strict=True))
        x_ref, x0 = rng.integers(-9, 9, n) / 10 * rng.integers(2), rng.integers(-2, 3, n)
        problem = hc.Problem(
            system, N, 3, rng.choice([0.1, 3]), x_ref=x_ref, bounds=hc.Bounds(**box)
        )
        if (best := optimum(problem, x0)) < np.inf:
            assert hc.solve(problem, x0).cost == pytest.approx(best, rel=1e-6, abs=1e-12)
        else:
            with pytest.raises(hc.InfeasibleError):
                hc.solve(problem, x0)


def test_a_zero_bound_that_the_free_run_misses_by_round_off():
    system = hc.SwitchedSystem(
        [[[0, 0], [0.5, 0.5]], [[-0.5, 0.5], [0.5, 1]]], [[[0], [-1]], [[0], [1]]]
    )
    bounds = hc.Bounds(x_min=[-1, 0], x_max=[0, None], u_min=-2, u_max=-1)
    problem = hc.Problem(system, 4, 100, 1, x_ref=[-0.3, 0.2], bounds=bounds)
    assert hc.solve(problem, [1, 1]).cost == pytest.approx(375.75)


@pytest.mark.parametrize(("a", "N"), [(2, 50), (1.2, 200), (10, 16)])
def test_a_saturated_plant_that_diverges_is_not_infeasible(a, N):
    problem = hc.Problem(hc.SwitchedSystem(a, 1), N, 1, 1, bounds=hc.Bounds(u_min=-1, u_max=1))
    states = 1 / (a - 1) + (10 - 1 / (a - 1)) * float(a) ** np.arange(N + 1)  # under u = -1
    result, best = hc.solve(problem, 10), (states @ states + N) / 2
    assert result.cost == pytest.approx(best, rel=1e-9)
    assert result.lower_bound <= best


def test_pruning_sees_small_directions_beside_huge_ones():
    system = hc.SwitchedSystem(
        [np.diag([100, 0.1, 100]), np.diag([10, 1, 0.5])], [[[1], [0], [0]], [[0], [1], [1]]]
    )
    problem = hc.Problem(system, 8, 1, 1, Qf=0, switch_cost=1)
    exact, pruned = (hc.solve(problem, [-1, 0, 1], name) for name in ("exact-dp", "pruned-dp"))
    assert pruned.lower_bound <= exact.cost == pytest.approx(pruned.cost, rel=1e-4)


def test_a_large_unweighted_state_does_not_turn_a_limit_into_a_proof():
    system = hc.SwitchedSystem(
        [[[0.5, 0.5], [0, 1]], [[0.875, 0.125], [0, 1]]], c=[[0.25, 0], [-0.5, 0]]
    )
    problem, x0 = hc.Problem(system, 12, [[1, -1], [-1, 1]]), [1e7 + 2, 1e7]
    result = hc.solve(problem, x0, node_limit=1)
    assert result.status == "limit"
    assert result.lower_bound <= hc.solve(problem, x0, "exact-dp").cost


def test_miqp_passes_on_no_bound_that_its_solver_got_wrong():
    pytest.importorskip("pyscipopt")
    problem = hc.Problem(hc.SwitchedSystem([-0.6, 0.5], c=[0.7, 1.6]), 4, 1, Qf=1e6)
    assert (hc.solve(problem, 0.0007, "miqp").lower_bound or 0) <= optimum(problem, [0.0007])
