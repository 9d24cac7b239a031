"""The estimator "kalman", against the textbook's equations and python-control."""

from fractions import Fraction

import numpy as np
import pytest

import hybridctl as hc
from hybridctl.kit import design_filter, make_estimator
from wandering import Wandering


def covariance(rng, size, rank=None):
    root = rng.normal(size=(rank or size, size))
    return root.T @ root


def textbook(steps, x, P, Q, R):
    """Yield the estimates for steps of (C, y, A, offset), in the covariance form."""
    for C, y, A, offset in steps:
        if (seen := ~np.isnan(y)).any():
            H = C[seen]
            K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R[np.ix_(seen, seen)])
            x, P = x + K @ (y[seen] - H @ x), P - K @ H @ P
        yield x
        x, P = A @ x + offset, A @ P @ A.T + Q


def filter_of(A, C, **options):
    problem = hc.Problem(hc.SwitchedSystem(A, C=C), 1, 1)
    return design_filter(make_estimator("kalman", **options), problem)


@pytest.mark.parametrize("seed", range(12))
def test_it_is_the_textbooks_filter(seed):
    rng, K, drifts = np.random.default_rng(seed), 30, seed % 3 == 0
    q, n, m, r = 3, rng.integers(2, 5), 2, rng.integers(1, 4)
    A, B = rng.normal(size=(K, q, n, n)) / n, rng.normal(size=(K, q, n, m))
    c, E, C = rng.normal(size=(q, n)), rng.normal(size=(q, n, 1)), rng.normal(size=(q, r, n))
    if seed < 4:
        A[:], B[:] = A[0], B[0]
    system = hc.SwitchedSystem(hc.per_step(A), hc.per_step(B), c, E=E, C=C)
    w, before = rng.normal(size=(K, 1)), [None, 2][seed % 2]
    problem = hc.Problem(system, K, 1, 1, forecast=w, switching=hc.Switching(initial_mode=before))
    Q, R, P = covariance(rng, n, 1), covariance(rng, r) + np.eye(r), covariance(rng, n)
    D = covariance(rng, n, 1) * drifts
    options = {"process_cov": Q, "sensor_cov": R, "initial_cov": P, "drift_cov": D}
    readings = np.where(rng.random((K, r)) < 0.3, np.nan, rng.normal(size=(K, r)))
    guess = rng.normal(size=n)
    live = hc.Online(problem, Wandering(), estimator={"name": "kalman", **options}, estimate=guess)
    found, steps, zero = [], [], np.zeros((n, n))
    for k, y in enumerate(readings):
        mode, u = live.step(y=y)
        found.append(live.estimate)
        F = np.block([[A[k, mode], np.eye(n)], [zero, np.eye(n)]])
        offset = np.append(B[k, mode] @ u + c[mode] + E[mode] @ w[k], np.zeros(n))
        steps.append((np.hstack([C[before or 0], np.zeros((r, n))]), y, F, offset))
        before = mode
    P, Q = (np.block([[M, zero], [zero, D]]) for M in (P, Q))
    wanted = np.array(list(textbook(steps, np.append(guess, np.zeros(n)), P, Q, R)))[:, :n]
    np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-11)


def test_on_one_mode_the_loop_is_lqg():
    ct, rng = pytest.importorskip("control"), np.random.default_rng(0)
    A, B, C = np.array([[1.05, 0.2], [-0.1, 0.9]]), np.array([[0], [0.5]]), np.array([[1.0, 0]])
    Q, R, W, V = np.diag([2.0, 1]), np.eye(1), np.diag([0.02, 0.01]), np.array([[0.1]])
    (K, S, _), (L, P, _) = ct.dlqr(A, B, Q, R), ct.dlqe(A, np.eye(2), C, W, V)
    M = np.linalg.solve(A, L)  # dlqe's gain predicts; this one corrects
    now = np.eye(2) - M @ C
    lqg = ct.ss((A - B @ K) @ now, (A - B @ K) @ M, -K @ now, -K @ M, True)
    problem = hc.Problem(hc.SwitchedSystem([A], [B], C=C), 40, Q, R, Qf=S)
    kalman = {"name": "kalman", "process_cov": W, "sensor_cov": V, "initial_cov": P}
    noise, pushes = rng.normal(0, 0.3, (40, 1)), rng.normal(0, 0.1, (40, 2))
    loop = hc.Simulator(problem, estimator=kalman, noise=noise, disturbance=pushes)
    run = loop.run({"name": "mpc", "horizon": 3}, [1, -1], estimate=[0, 0.5])
    y = run.states[:-1] @ C.T + noise
    wanted = ct.forced_response(lqg, inputs=y.T, initial_state=[0, 0.5]).outputs
    np.testing.assert_allclose(run.inputs[:, 0], wanted, rtol=0, atol=1e-10)


def test_units_change_nothing():
    rng = np.random.default_rng(1)
    A, C = rng.normal(size=(3, 3)) / 2, rng.normal(size=(2, 3))
    Q, R, P, D = covariance(rng, 3), covariance(rng, 2), covariance(rng, 3), np.diag([1.0, 0, 2])
    readings, found = rng.normal(size=(50, 2)), []
    for s, t in [(np.ones(3), np.ones(2)), (np.array([1e-12, 1, 1e11]), np.array([1e13, 1e-9]))]:
        ss, As, Cs = np.outer(s, s), s[:, None] * A / s, t[:, None] * C / s
        scaled = {"process_cov": Q * ss, "initial_cov": P * ss, "drift_cov": D * ss}
        kalman = filter_of(As, Cs, sensor_cov=R * np.outer(t, t), **scaled)
        state = kalman.start(s)
        for y in readings:
            state = kalman.predict(kalman.correct(state, Cs, t * y), 0, As, s)
        found.append(np.append(state["x"] / s, state["drift"] / s))
    np.testing.assert_allclose(*found, rtol=1e-10)


def test_a_vague_prior_and_a_fine_sensor_lose_no_digits():
    """The covariance form fails here in float64, so the reference is in fractions."""
    A, C = np.array([[1.0, 1], [0, 1]]), np.array([[1.0, 0]])
    kalman = filter_of(A, C, process_cov=0, sensor_cov=2.0**-30, initial_cov=2.0**40)
    F, H = A.astype(int).astype(object), C.astype(int).astype(object)[0]
    x, P = np.array([Fraction(0)] * 2), np.diag([Fraction(2**40)] * 2)
    state = kalman.start(np.zeros(2))
    for y in np.arange(20) + np.random.default_rng(0).normal(0, 1e-4, 20):
        K = P @ H / (H @ P @ H + Fraction(1, 2**30))
        x, P = F @ (x + K * (Fraction(y) - H @ x)), F @ (P - np.outer(K, H @ P)) @ F.T
        state = kalman.predict(kalman.correct(state, C, np.array([y])), 0, A, np.zeros(2))
    np.testing.assert_allclose(state["x"], x.astype(float), rtol=1e-9)
    np.testing.assert_allclose(state["root"] @ state["root"].T, P.astype(float), rtol=1e-4)


def test_a_long_run_stays_at_the_riccati_solution():
    from scipy.linalg import solve_discrete_are

    A, C, Q = np.array([[1.2, 1], [0, 1]]), np.array([[1.0, 0]]), np.diag([0, 1e-6])
    kalman = filter_of(A, C, process_cov=Q, sensor_cov=1e-4)
    state = kalman.start(np.zeros(2))
    for _ in range(20_000):
        state = kalman.predict(kalman.correct(state, C, np.ones(1)), 0, A, np.zeros(2))
    wanted = solve_discrete_are(A.T, C.T, Q, [[1e-4]])
    np.testing.assert_allclose(state["root"] @ state["root"].T, wanted, rtol=1e-9)


def test_exact_and_repeated_sensors_give_the_state():
    A, C = np.array([[0.9, 0.3], [-0.2, 1.0]]), np.array([[1.0, 0.7], [2, 1.4]])
    kalman, x = filter_of(A, C, process_cov=0, sensor_cov=0), np.array([3.0, -2])
    state = kalman.start(np.zeros(2))
    for k in range(30):
        state = kalman.correct(state, C, C @ x)
        if k:
            np.testing.assert_allclose(state["x"], x, atol=1e-12)
        state, x = kalman.predict(state, 0, A, np.zeros(2)), A @ x


def house(loss):
    A = [[-0.35 - loss, 0.35], [0.15, -0.15]]
    return hc.SwitchedSystem.from_continuous([A], [[[0], [1.0]]], dt=0.25, E=[loss, 0], C=[1, 0])


def test_a_heater_holds_its_set_point_with_a_wrong_heat_loss():
    bounds = hc.Bounds(u_min=0, u_max=3)
    problem = hc.Problem(house(0.1), 24, [1, 0], 1e-9, x_ref=[21, 0], forecast=2, bounds=bounds)
    plain, errors = {"name": "kalman", "process_cov": 1e-4, "sensor_cov": 0.01}, []
    for kalman in (plain, plain | {"drift_cov": [1e-4, 0]}):
        loop = hc.Simulator(problem, plant=house(0.115), estimator=kalman)
        errors.append(abs(loop.run("mpc", [21, 26], steps=300).states[-1, 0] - 21))
    assert errors[0] > 0.1
    assert errors[1] < 1e-5


def test_the_plans_outputs_come_true_with_a_drift_and_a_delay():
    kalman = {"name": "kalman", "process_cov": 1e-4, "sensor_cov": 0.01, "drift_cov": [1e-4, 0]}
    problem = hc.Problem(house(0.1), 8, [1, 0], 1, x_ref=[21, 0], forecast=2)
    x = np.array([21.0, 26])
    live, waiting = hc.Online(problem, estimator=kalman, estimate=x, delay=3), [[0.0]] * 3
    for _ in range(350):
        waiting.append(live.step(y=x[:1]).u)
        x = house(0.115).step(x, 0, waiting.pop(0), [2])
    np.testing.assert_allclose(live.result.states[:2, 0], x[0], atol=1e-5)


def test_a_controller_that_plans_once_gets_the_estimate_alone():
    problem = hc.Problem(house(0.1), 8, [1, 0], 1, x_ref=[21, 0], forecast=2)
    loop = hc.Simulator(problem, estimator={"name": "kalman", "drift_cov": [1, 0]})
    run = loop.run("branch-and-bound", [20, 26])
    assert run.cost == pytest.approx(hc.solve(problem, [20, 26]).cost)
    assert run.status == "heuristic"


@pytest.mark.parametrize(
    ("A", "C", "options", "message"),
    [
        (np.eye(2) / 2, [1, 0], {"drift_cov": 1}, "2 drifts.* 1 output"),
        (np.eye(2) / 2, [1, 0], {"drift_cov": [0, 1]}, r"drift on x\[1\] that the outputs cannot"),
        (np.eye(2) / 2, [[1, 1], [2, 2]], {"drift_cov": 1}, "cannot tell"),
        ([[1, 1], [0, 1]], [1, 0], {"drift_cov": [1, 0]}, "cannot tell"),
        (np.eye(2), [1, 0], {"process_cov": [1, 2, 3]}, "process_cov has shape"),
        (np.eye(2), [1, 0], {"sensor_cov": [1, 2]}, "sensor_cov has shape .* 1 output"),
        (np.eye(2), [1, 0], {"initial_cov": [[1, 2], [2, 1]]}, "initial_cov is indefinite"),
        (np.eye(2), [1, 0], {"sensor_cov": -1}, "sensor_cov is indefinite"),
        (np.eye(2), [1, 0], {"sensor_cov": np.nan}, "sensor_cov has NaN"),
        (np.eye(2), [1, 0], {"sensor_covariance": 1}, "Did you mean 'sensor_cov'"),
        (np.eye(2), None, {}, "needs outputs"),
    ],
)
def test_what_does_not_fit_is_refused(A, C, options, message):
    with pytest.raises(hc.ProblemError, match=message):
        filter_of(A, C, **options)


def test_drifts_that_show_are_taken():
    filter_of([[0.5, 0], [0, 1]], [1, 0], drift_cov=[1, 0])  # beside a counter that is not measured
    filter_of([np.eye(2) / 2, [[0.5, 0.1], [0, 0.5]]], [1, 0], drift_cov=[0, 1])  # in one mode
    filter_of([[1 - 1e-7, 1e-7], [1e-8, 1 - 2e-8]], [1, 0], drift_cov=[0, 1e-20])  # finely sampled


def test_units_do_not_decide_whether_drifts_show():
    rng = np.random.default_rng(0)
    for _ in range(40):
        A, C = np.triu(rng.uniform(0.1, 0.9, (4, 4))), np.eye(4)[:2]
        s, t = 10.0 ** rng.integers(-12, 13, 4), 10.0 ** rng.integers(-12, 13, (2, 1))
        filter_of(s[:, None] * A / s, t * C / s, drift_cov=[0, 0, 1, 1] * s**2)
        with pytest.raises(hc.ProblemError, match="cannot tell"):
            filter_of(s[:, None] * A.T / s, t * C / s, drift_cov=[1, 0, 1, 0] * s**2)


def test_an_unstable_state_that_no_output_shows_ends_in_an_error():
    problem = hc.Problem(hc.SwitchedSystem([np.diag([0.5, 1e30])], C=[1, 0]), 40, [1, 0])
    with pytest.raises(hc.SolverError, match="not finite"):
        hc.Simulator(problem, estimator="kalman").run(Wandering(), [1, 0])
