"""`with_terminal`: "mpc" stays feasible and its cost falls, and one mode gets the LQR's sets."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import hybridctl as hc
from hybridctl.analysis import _invariant, with_terminal
from sweep import sweep

A, B = np.array([[1, 0.2], [0, 1]]), np.array([[0.02], [0.2]])
MASS = hc.SwitchedSystem([A], [B])
BOX = hc.Bounds(x_min=[-5, -1], x_max=[4, 2], u_min=-1, u_max=0.5)


def draw(seed):
    """Return a plant with limits, whose mode 0 holds the reference, and the states' sizes."""
    rng = np.random.default_rng(seed)
    q, n, m = int(rng.integers(1, 4)), int(rng.integers(1, 4)), int(rng.integers(1, 3))
    A, B = rng.normal(size=(q, n, n)), rng.normal(size=(q, n, m))
    A *= rng.uniform(0.7, 1.4) / np.abs(np.linalg.eigvals(A)).max(axis=1)[:, None, None]
    x, u = (rng.normal(size=size) * (rng.random() < 0.5) for size in (n, m))
    c = x - A @ x - B @ u
    c[1:] += 0.3 * rng.normal(size=(q - 1, n)) * (rng.random() < 0.5)
    s, normal = 10 ** (rng.uniform(-3, 3, n) * (seed % 4 == 3)), rng.normal(size=n)
    guards, edge = {}, normal @ x + rng.uniform(0.1, 1)
    if seed % 2:
        guards = {i: hc.Constraint(x=normal / s, min=edge) for i in range(1, q)}
        guards[0] = hc.Constraint(x=normal / s, max=edge)
    mixed = {"x": rng.normal(size=n), "u": rng.normal(size=m)}
    limit = mixed["x"] @ x + mixed["u"] @ u + rng.uniform(0.5, 2)
    problem = hc.Problem(
        hc.SwitchedSystem(A * s[:, None] / s, B * s[:, None], c * s),
        int(rng.integers(2, 6)),
        Q=hc.per_mode(rng.uniform(0.1, 2, (q, n)) / s**2),
        R=rng.uniform(0.05, 2),
        Qf=0,
        x_ref=x * s,
        u_ref=u,
        bounds=hc.Bounds(
            x_min=(x - rng.uniform(1, 4, n)) * s if rng.random() < 0.8 else None,
            x_max=(x + rng.uniform(1, 4, n)) * s,
            u_min=u - rng.uniform(0.2, 1, m),
            u_max=u + rng.uniform(0.2, 1, m),
            soft=5 / s if rng.random() < 0.2 else None,
        ),
        constraints=[hc.Constraint(x=mixed["x"] / s, u=mixed["u"], max=limit)][: seed % 3 == 0],
        guards=guards,
    )
    return problem, s


def plan_cost(problem, x):
    try:
        return hc.solve(problem, x, gap=1e-9).cost
    except hc.InfeasibleError:
        return np.inf


def check(seed, _=None, starts=4, steps=12):
    """Start at the edge of the feasible set, as found by bisection along a ray, and inside it."""
    problem, sizes = draw(seed)
    safe, rng = with_terminal(problem), np.random.default_rng([seed, 1])
    step_only, centre = safe.replace(Qf=0, terminal=None), problem.x_ref[0]
    for start in range(starts):
        ray, near, far = sizes * rng.normal(size=len(sizes)), 0, 8
        for _ in range(10):
            middle = (near + far) / 2
            near, far = (
                (middle, far) if plan_cost(safe, centre + middle * ray) < np.inf else (near, middle)
            )
        x0 = centre + near * ray * (rng.random() if start % 2 else 1)
        while plan_cost(safe, x0) == np.inf:  # with several modes, the feasible set has holes
            x0 = (centre + x0) / 2
        run = hc.Simulator(safe).run({"name": "mpc", "inner": {"gap": 1e-9}}, x0, steps=steps)
        assert not len(run.violations)
        values = np.array([plan_cost(safe, x) for x in run.states])
        for k in range(steps):
            paid = step_only.cost(
                run.states[k : k + 2], run.inputs[k : k + 1], run.modes[k : k + 1]
            )
            assert values[k + 1] <= values[k] - paid + 1e-7 * values[k] + 1e-14 < np.inf
    return "passed with guards" if problem.guards else "passed"


@pytest.mark.parametrize("seed", range(6))
def test_mpc_stays_feasible_and_its_cost_falls(seed):
    check(seed, starts=1, steps=6)


def reach(rows, limits, direction):
    return -scipy.optimize.linprog(-direction, rows, limits, bounds=(None, None)).fun


@pytest.mark.parametrize(("Q", "S"), [([1, 1], 0), ([1, 0], 0), ([2, 1], 0.1)])
@pytest.mark.parametrize("units", [[1, 1], [1e5, 1e-4]])
def test_one_mode_gets_the_lqrs_cost_and_its_largest_invariant_set(Q, S, units):
    s, S = np.array(units), np.full((2, 1), S)
    system = hc.SwitchedSystem([A * s[:, None] / s], [B * s[:, None]])
    bounds = hc.Bounds(x_min=s * BOX.x_min, x_max=s * BOX.x_max, u_min=-1, u_max=0.5)
    safe = with_terminal(hc.Problem(system, 5, Q / s**2, 0.3, S=S / s[:, None], bounds=bounds))
    P = scipy.linalg.solve_discrete_are(A, B, np.diag(Q), 0.3, s=S)
    assert safe.Qf * s * s[:, None] == pytest.approx(P, rel=1e-9)
    K = -np.linalg.solve(0.3 + B.T @ P @ B, B.T @ P @ A + S.T)
    outputs = np.vstack([np.eye(2), K, -np.eye(2), -K])
    rows = np.vstack([outputs @ np.linalg.matrix_power(A + B @ K, k) for k in range(100)])
    limits, (ours,) = np.tile([4, 2, 0.5, 5, 1, 1], 100), safe.terminal
    for direction in np.random.default_rng(0).normal(size=(8, 2)):
        found = reach(ours.x * s, ours.max, direction)
        assert found == pytest.approx(reach(rows, limits, direction), rel=1e-6)


def test_without_limits_there_is_only_the_cost():
    safe = with_terminal(hc.Problem(MASS, 2, Q=1, R=1))
    assert safe.terminal == ()
    assert hc.solve(safe, [1, 0]).cost == pytest.approx(safe.Qf[0, 0] / 2)


def test_a_given_terminal_set_is_kept_to_and_a_second_call_changes_nothing():
    given = hc.Problem(MASS, 5, 1, 1, bounds=BOX, terminal=hc.Constraint(x=[1, 0], max=0.1))
    for safe in (with_terminal(given), with_terminal(with_terminal(given))):
        (rows,) = safe.terminal
        assert reach(rows.x, rows.max, np.array([1, 0])) == pytest.approx(0.1)


def test_a_wall_needs_no_weight_on_the_speed():
    problem = hc.load("wall").problem.replace(Q=[1, 0], terminal=None)
    run = hc.Simulator(with_terminal(problem)).run("mpc", [0.02, 0], steps=3)
    assert not len(run.violations)


def test_a_plant_with_no_input_or_a_pinned_one_rests_in_its_stable_mode():
    system = hc.SwitchedSystem(0.5, B=1, devices=[hc.Device("on", 1)])
    off = {0: hc.Constraint(u=1, min=0, max=0)}
    for problem in (
        hc.Problem(hc.SwitchedSystem(0.5, c=[[1], [0]]), 3, Q=1),
        hc.Problem(system, 3, Q=1, R=1, guards=off),
    ):
        assert with_terminal(problem).Qf[0, 0] == pytest.approx(4 / 3)


def test_an_input_with_no_weight_may_hold_the_reference_anywhere():
    problem = hc.Problem(
        hc.SwitchedSystem(0.5, 1), 3, 1, x_ref=2, bounds=hc.Bounds(u_min=0, u_max=3)
    )
    (rows,) = with_terminal(problem).terminal
    assert [reach(rows.x, rows.max, np.array([x])) for x in (1, -1)] == pytest.approx([4, 2])


def test_a_model_with_a_ramp_converges():
    model = hc.Model(horizon=8, dt=0.5)
    x, v, u = model.state("x", 3), model.state("v", 0), model.input("u", min=-1, max=1)
    model.rate(x, v)
    model.rate(v, u)
    model.require(abs(hc.change(u)) <= 0.5)
    model.minimize((x - 1) ** 2 + u**2)
    run = hc.Simulator(with_terminal(model)).run("mpc", model.case().x0, steps=40)
    assert run.states[-1] == pytest.approx([1, 0, 0], abs=1e-4)


def test_a_set_that_is_not_invariant_fails_the_check():
    square, none = np.vstack([np.eye(2), -np.eye(2)]), np.zeros(2)
    turn = np.array([[0.6, 0.6], [-0.6, 0.6]])
    assert _invariant._is_invariant(square, 0.8 * turn, 0 * turn, none, square)
    assert not _invariant._is_invariant(square, turn, 0 * turn, none, square)
    assert not _invariant._is_invariant(square, 0.8 * turn, 0 * turn, none + 0.1, square)
    assert not _invariant._is_invariant(square, 0.8 * turn, 0 * turn, none, 1.01 * square)
    assert not _invariant._is_invariant(square[:3], 0 * turn, 0 * turn, none, square[:3])


TWO = hc.SwitchedSystem([A, A.T], [B, B])
HIDDEN = hc.SwitchedSystem([np.diag([0.5, 0.5]), np.diag([0.5, 1])], [B, B])
PUSHED = hc.SwitchedSystem(np.diag([0.5, 0.5]), [B, B], c=[[0, 0], [0, 1]])
SWAPPED = hc.SwitchedSystem([[[0, 0], [2, 0]], [[0, 2], [0, 0]]], [0 * B, 0 * B])


@pytest.mark.parametrize(
    ("system", "changes", "message"),
    [
        (TWO, {"switching": hc.Switching(min_dwell=2)}, "dwell times"),
        (TWO, {"switch_cost": 1}, "switching costs"),
        (TWO, {"mode_price": [0, 1]}, "prices"),
        (MASS, {"x_ref": np.outer(range(6), [1, 0])}, "move in time: x_ref"),
        (MASS, {"bounds": hc.Bounds(u_max=np.arange(1, 6))}, "move in time: u_max"),
        (MASS, {"x_ref": [0, 0.5]}, "no equilibrium"),
        (MASS, {"u_ref": 0.25}, r"give u_ref=\[-?(0\.0|.*e-1\d)\]"),
        (MASS, {"x_ref": [4.5, 0]}, "breaks the bounds on 'x\\[0\\]'"),
        (MASS, {"guards": {0: hc.Constraint(x=[1, 0], min=0)}}, "on the edge of guards"),
        (MASS, {"bounds": hc.Bounds(u_min=0)}, "inputs that rest on a limit"),
        (MASS, {"Q": [0, 1]}, "undetectable"),
        (hc.SwitchedSystem([np.diag([2, 0.5])], [[[0], [1]]]), {}, "not stabilisable"),
        (hc.SwitchedSystem(2, 1), {"Q": 0, "bounds": None}, "undetectable"),
        (HIDDEN, {"Q": [1, 0]}, "undetectable"),
        (PUSHED, {"Q": [1, 0]}, "do not hold the reference"),
        (SWAPPED, {"Q": hc.per_mode([[0, 1], [1, 0]]), "Qf": 0}, "under switching"),
    ],
)
def test_what_voids_the_proof_is_refused_with_its_reason(system, changes, message):
    problem = hc.Problem(system, 5, **{"Q": 1, "R": 1, "bounds": BOX} | changes)
    with pytest.raises(hc.UnsupportedProblemError, match=message):
        with_terminal(problem)


@pytest.mark.parametrize("mix", [0, 0.3, 0.7, 1.3, 2.1])
def test_round_off_in_a_cross_weight_detects_nothing(mix):
    """In mode 1, u = (0.37 x, 0) costs nothing and leaves x where it is, unless a is smaller."""
    root = np.array([[-0.37, 1, mix], [0, 0, 1]])
    W = root.T @ root
    weights = {"Q": hc.per_mode([W[0, 0] + 1, W[0, 0]]), "S": W[:1, 1:], "R": W[1:, 1:], "Qf": 0}
    stuck, stable = (hc.SwitchedSystem([[[0.2]], [[a]]], [[1, 1]]) for a in (0.63, 0.5))
    with pytest.raises(hc.UnsupportedProblemError, match="undetectable"):
        with_terminal(hc.Problem(stuck, 3, **weights))
    assert with_terminal(hc.Problem(stable, 3, **weights)).Qf[0, 0] > 0


@pytest.mark.parametrize("effort", [lambda u: (u - 1.6) ** 2, lambda u: hc.change(u) ** 2])
def test_what_a_models_costs_leave_free_rests_where_it_must(effort):
    model = hc.Model(horizon=6, dt=2)
    room, wall, u = model.state("room", 20), model.state("wall", 12), model.input("u", min=0, max=5)
    model.rate(room, 0.2 * (wall - room) + u)
    model.rate(wall, 0.1 * (room - wall) + 0.1 * (5 - wall))
    model.minimize((room - 21) ** 2 + effort(u))
    safe, case = with_terminal(model), model.case()
    run = hc.Simulator(safe).run("mpc", case.x0, steps=30)
    assert [*run.states[-1, :2], *run.inputs[-1]] == pytest.approx([21, 13, 1.6], abs=1e-4)
    start = run.states[:7], run.inputs[:6], run.modes[:6]
    ours, stated = (x.replace(Qf=0, terminal=None).cost(*start) for x in (safe, case.problem))
    assert ours == pytest.approx(stated, rel=1e-12)


def test_a_models_final_target_is_not_moved():
    model = hc.Model(horizon=4)
    x, u = model.state("x", 0), model.input("u")
    model.next(x, 0.5 * x + u)
    model.minimize(u**2)
    model.minimize((x - 1) ** 2, final=True)
    with pytest.raises(hc.UnsupportedProblemError, match="every square is zero"):
        with_terminal(model)


def test_a_model_with_a_constant_in_a_square_of_two_states_converges():
    model = hc.Model(horizon=5)
    x, y, u = model.state("x", 3), model.state("y", 0), model.input("u", min=-1, max=1)
    model.next(x, x + u)
    model.next(y, 0.5 * y + 1)
    model.minimize((x - y - 1) ** 2 + u**2)
    run = hc.Simulator(with_terminal(model)).run("mpc", model.case().x0, steps=30)
    assert run.states[-1, :2] == pytest.approx([3, 2], abs=1e-6)


if __name__ == "__main__":
    sweep(check, __doc__)
