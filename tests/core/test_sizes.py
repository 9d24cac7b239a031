"""Each weight, state and input is judged by its own size, and not by a larger one beside it."""

import copy
import pickle
from fractions import Fraction

import numpy as np
import pytest
import scipy.signal

import hybridctl as hc
from oracle import KREISS_COST

S = hc.SwitchedSystem


@pytest.mark.parametrize("controller", ["branch-and-bound", "exact-dp", "pruned-dp"])
def test_a_rounded_weight_is_mended_in_each_states_own_unit(controller):
    C = np.array([2e-1, 2e-10, 7]) / 9
    Qf = [[float(f"{entry:.9e}") for entry in row] for row in np.outer(C, C)]
    problem = hc.Problem(S([np.diag([0.5, 0.9, 0.4]), np.diag([0.6, 0.8, 0.8])]), 1, 0, Qf=Qf)
    result = hc.solve(problem, [20, -1e10, -2], controller)
    assert result.cost == pytest.approx(0.18, rel=1e-7)
    assert (result.modes[0], result.status) == (0, "optimal")


@pytest.mark.parametrize("w", [1e12, 1e14, np.pi * 1e13])
@pytest.mark.parametrize("controller", ["branch-and-bound", "exact-dp"])
def test_a_large_weight_on_a_difference_does_not_cancel(w, controller):
    problem = hc.Problem(S([np.eye(2)], [1, 0]), 2, 0, 1, Qf=w * np.outer([3, -1], [3, -1]))
    result = hc.solve(problem, [100, 299], controller)
    assert result.cost == pytest.approx(1 / 36, rel=1e-7)
    assert result.status == "optimal"


def test_nor_does_a_stage_weight_with_a_cross_term():
    w, row = 1e13, np.array([3.0, -1.0])  # the cost is w (3 x - u)² / 2 + u² / 2
    H = w * np.outer(row, row) + np.diag([0, 1])
    problem = hc.Problem(S([1, 1], [0, 0]), 1, H[0, 0], H[1, 1], S=H[0, 1], Qf=0)
    assert hc.solve(problem, 100).cost == pytest.approx(45000, rel=1e-2)


@pytest.mark.parametrize(
    "Q",
    [
        [1e12, -1, 0],
        [1, -1e-13, 0],
        [[1e12, 0, 0], [0, 1, 2], [0, 2, 1]],
        [[1e12, 1.5e6, 0], [1.5e6, 1, 0], [0, 0, 1]],
        [[1, 1e-3, 0], [1e-3, 0, 0], [0, 0, 1]],
    ],
)
def test_a_large_entry_excuses_no_indefinite_one(Q):
    with pytest.raises(hc.ProblemError, match="Q is indefinite"):
        hc.Problem(S(np.eye(3)), 2, Q)


@pytest.mark.parametrize("seed", range(20))
def test_a_weight_from_float32_is_accepted(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 12)
    C = (rng.normal(size=(rng.integers(1, n), n)) * 10.0 ** rng.integers(-6, 7, n)).astype("f")
    Q = hc.Problem(S(np.eye(n)), 1, C.T @ C).Qf
    units = np.linalg.norm(C.astype(float), axis=0)
    np.testing.assert_allclose(Q / units / units[:, None], (C / units).T @ (C / units), atol=1e-5)
    assert (hc.Problem(S(np.eye(n)), 1, Q).Qf == Q).all()


def exact_hold(A, dt):
    """exp([A I; 0 0] dt), by its series in rational numbers."""
    n = len(A)
    M = np.block([[np.array(A), np.eye(n)], [np.zeros((n, 2 * n))]])
    M = np.vectorize(Fraction)(M) * Fraction(dt)
    total = term = np.vectorize(Fraction)(np.eye(2 * n))
    for j in range(1, 90):
        term = term @ M / j
        total = total + term
    return total[:n, :n].astype(float), total[:n, n:].astype(float)


@pytest.mark.parametrize(
    ("A", "dt"),
    [
        ([[-1, 1], [0, 0.3 - 0.1 * 3]], 10),
        ([[-0.3, 0], [1, -0.1 * 3]], 20),
        ([[-1, 1e16], [0, -1 - 1e-15]], 5),
        ([[-1, 1e12], [-2e-12, -0.5]], 3),
        ([[0, 1e-9, 0], [0, 0, 1e15], [0, 0, 1e-17]], 7),
    ],
)
def test_sampling_keeps_the_digits_of_every_entry(A, dt):
    system, (step, integral) = S.from_continuous([A], [np.eye(len(A))], dt=dt), exact_hold(A, dt)
    np.testing.assert_allclose(system.A[0], step, rtol=1e-11)
    np.testing.assert_allclose(system.B[0], integral, rtol=1e-11)


def test_the_sampled_values_that_the_shortcut_missed():
    first = S.from_continuous([[[-1, 1], [0, 0.3 - 0.1 * 3]]], [0, 1], dt=10)
    assert first.B[0, 0, 0] == pytest.approx(9.0000454, rel=1e-8)
    second = S.from_continuous([[-0.3, 0], [1, -0.1 * 3]], dt=20)
    assert second.A[0, 1, 0] == pytest.approx(0.04957504353, rel=1e-9)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x, 4))])
def test_a_copy_is_read_only_too(kreiss, duplicate):
    problem, x0 = kreiss
    problem = problem.replace(
        x_ref=[0, 1], x_price=0.1, switch_cost=1, constraints=[hc.Constraint(x=[1, 1], max=99)]
    )
    cost, other = problem.normal_form and hc.solve(problem, x0).cost, duplicate(problem)
    arrays = [other.system.A, other.system.B, other.system.c, other.Qf, other.x_ref, other.x_price]
    arrays += [other.Q.base, other.switch_cost, other.switching.min_dwell, other.bounds.x_max]
    for array in [*arrays, other.constraints[0].x, other.constraints[0].max, other.final_price]:
        with pytest.raises(ValueError, match="read-only"):
            array *= 0.5
    assert "normal_form" not in vars(other)
    assert hc.solve(other, x0).cost == cost


def test_a_halved_plant_is_a_new_problem(kreiss):
    problem, x0 = kreiss
    assert hc.solve(problem, x0).cost == pytest.approx(KREISS_COST)
    halved = problem.replace(system=S(problem.system.A / 2, problem.system.B))
    assert hc.solve(halved, x0).cost == pytest.approx(3.6847, abs=1e-4)


@pytest.mark.parametrize("Q", [[0, 1], [1, 1]])
@pytest.mark.parametrize("large", [1, 1e7])
def test_a_large_state_hides_no_violation_of_a_small_one(large, Q):
    bounds, push = hc.Bounds(x_max=[None, 1e-9]), np.zeros((6, 2))
    push[1, 1] = 5e-7
    problem = hc.Problem(S([np.diag([1, 0.5])], [0, 1]), 6, Q, 1, bounds=bounds)
    run = hc.Simulator(problem, disturbance=push).run("branch-and-bound", [large, 0])
    assert run.violations.tolist() == [2]


def test_nor_does_a_large_input_hide_a_small_one_outside_its_bounds():
    class Wayward(hc.Controller):
        name, supports = "wayward", frozenset({hc.Feature.INPUT_BOUNDS})

        def design(self, problem, x0):
            return type("P", (hc.Policy,), {"act": lambda *_: hc.Action(0, [1e9, 2e-3])})()

    system = S([np.eye(2)], [np.diag([1e-9, 1e3])])
    problem = hc.Problem(system, 2, 1, [1e-18, 1e6], bounds=hc.Bounds(u_max=[None, 1e-3]))
    with pytest.raises(hc.SolverError, match="outside the input bounds"):
        hc.solve(problem, [1, 1], Wayward())


def test_scipys_dt_of_none_means_continuous_time():
    system = S.from_statespace([scipy.signal.StateSpace(-1, 1, 1, 0)], dt=0.1)
    assert system.A[0, 0, 0] == pytest.approx(np.exp(-0.1))
    assert S.from_statespace([scipy.signal.StateSpace(0.5, 1, 1, 0, dt=0.1)]).A[0, 0, 0] == 0.5
    with pytest.raises(hc.ProblemError, match="continuous time"):
        S.from_statespace([scipy.signal.StateSpace(-1, 1, 1, 0)])


@pytest.mark.parametrize("shrinking", [False, True])
def test_a_state_that_rests_on_a_bound_of_zero_is_inside_it(shrinking):
    bounds = hc.Bounds(x_max=[0, None])
    problem = hc.Problem(S([[1, 1], [0, 1]], [0, 1]), 10, [1, 0], 1, bounds=bounds)
    result = hc.solve(problem, [-1, 0], "mpc", shrinking=shrinking)
    assert result.cost == pytest.approx(1.3020833333, rel=1e-9)


@pytest.mark.parametrize("large", [1, 1e7])
@pytest.mark.parametrize("controller", ["branch-and-bound", "fixed-sequence", "mpc"])
def test_a_large_state_hides_no_disturbance_of_a_small_one(large, controller):
    problem, push = hc.Problem(S([np.diag([1, 2])], [0, 1]), 6, [0, 1], 1), np.zeros((6, 2))
    push[1, 1] = 1e-7
    spec = {"name": controller} | ({"shrinking": True} if controller == "mpc" else {})
    run = hc.Simulator(problem, disturbance=push).run(spec, [large, 0])
    assert run.inputs[2, 0] == pytest.approx(-1.6154e-7, rel=1e-4)


@pytest.mark.parametrize("R", [1e-4, 1e-7, 1e-11])
@pytest.mark.parametrize("boxed", [True, False])
def test_a_slight_weight_beside_a_price_gives_no_false_claim(R, boxed):
    """A store that is filled while the price is negative earns 1 + 2 and then sells for 3."""
    pytest.importorskip("pyscipopt")
    limits = {"bounds": hc.Bounds(x_min=0, x_max=2, u_min=-1, u_max=1)}
    if not boxed:
        limits = {"constraints": [hc.Constraint(u=1, min=-1, max=1), hc.Constraint(x=1, min=0)]}
    problem = hc.Problem(S([1, 0.5], [1, 1]), 3, R=R, u_price=[-1, -2, 3], **limits)
    result = hc.solve(problem, 0)
    assert np.abs(result.inputs).max() <= 1 + 1e-7
    assert result.cost == pytest.approx(-6 + 1.5 * R, rel=1e-5)
    assert (result.lower_bound or -np.inf) <= -6 + 1.5 * R + 1e-9
