"""Coefficients that move, under every controller that takes them, against the enumerator.

For many more seeds: python tests/support/sweep.py test_moving COUNT [FIRST] [-c CONTROLLER]
"""

import math

import numpy as np
import pytest

import enumerator
import hybridctl as hc
from exact import needs_scip, outcome
from moving import build, draw, later, profiles
from sweep import sweep

STEPS = 5


def solved(seed, name=None, **recipe):
    d = draw(seed, **recipe)
    return outcome(d, *build(d), name)


def looped(seed, told, folder=None):
    """Hold each plan of a loop to the enumerator. If `told`, it starts from another problem."""
    d = draw(seed, rules=False, without={"singular R"})
    problem, x = build(d)
    if told:
        problem = build(later(d, 3, x))[0]
    live = hc.Online(problem, {"name": "mpc", "inner": {"gap": 1e-9}})
    for k in range(STEPS):
        ahead = later(d, k, x)
        best = enumerator.optimum(ahead)
        try:
            mode, u = live.step(x, **(profiles(d) if told and not k else {}))
        except hc.InfeasibleError:
            assert best == math.inf
            return k
        assert live.result.cost == pytest.approx(best, rel=1e-6, abs=1e-7)
        assert live.result.lower_bound <= best + 1e-7 * (1 + abs(best))
        states = enumerator.trajectory(ahead, np.array([[mode]]), np.eye(d.m + 1)[-1])[0]
        x = states[1][0] @ np.append(u, 1)
        if folder and k == 1:
            hc.save(live, folder / "state.json")
            live = hc.load_online(folder / "state.json")
    return STEPS


def check(seed, name=None):
    if name in ("mpc", "told"):
        return f"{looped(seed, name == 'told')} steps"
    return solved(seed, name)


@needs_scip
@pytest.mark.parametrize("seed", range(80))
def test_the_default_controller_matches(seed):
    assert solved(seed) in ("passed", "infeasible")


@needs_scip
@pytest.mark.parametrize("seed", [*range(200, 225), 3061, 3324, 3384])
def test_miqp_matches(seed):
    assert solved(seed, "miqp") != "refused"


@pytest.mark.parametrize("seed", range(300, 320))
def test_a_fixed_sequence_gets_its_best_inputs(seed):
    d = draw(seed, rules=False, without={"singular R"})
    modes = np.random.default_rng(seed).integers(d.q, size=d.N).tolist()
    (cost,) = enumerator.all_costs(d, [modes]).values()
    if cost == math.inf:
        with pytest.raises(hc.SolverError, match="found no inputs"):
            hc.solve(*build(d), "fixed-sequence", modes=modes)
    else:
        result = hc.solve(*build(d), "fixed-sequence", modes=modes)
        assert result.cost == pytest.approx(cost, rel=1e-7, abs=1e-8)


@pytest.mark.parametrize("told", [False, True])
def test_each_plan_of_a_loop_is_the_best_for_its_own_steps(tmp_path, told):
    assert sum(looped(seed, told, tmp_path) for seed in range(400, 415)) > 8 * STEPS


@pytest.mark.parametrize("seed", range(500, 515))
def test_a_long_run_is_stepped_and_priced_by_the_rows_of_its_own_times(seed):
    d = draw(seed, rules=False, without={"terminal", "singular R"})
    problem, x0 = build(d)
    controller = {"name": "mpc", "on_infeasible": "relax"}
    try:
        run = hc.Simulator(problem).run(controller, x0, steps=d.N + 3)
    except hc.InfeasibleError as error:
        run = error.partial
    if len(run.modes):
        d.N, d.H = len(run.modes), d.H.take(range(len(run.modes)), axis=0, mode="clip")
        cost, size, _ = enumerator.audit(d, run.modes, run.inputs)
        assert run.cost == pytest.approx(cost, abs=1e-8 * size + 1e-9)


@pytest.mark.parametrize(("gain", "N"), [(5, 24), (10, 12), (10, 20), (30, 10)])
def test_a_price_keeps_its_digits_where_stable_steps_make_an_unstable_product(gain, N):
    A = hc.periodic([[[0, gain], [0, 0]], [[0, 0], [gain, 0]]])
    system = hc.SwitchedSystem(A, [np.eye(2)] * 2, [[0, 0], [0.3, -0.2]])
    plain = hc.Problem(system, horizon=N, Q=np.eye(2), R=np.eye(2))
    price, x0 = np.array([1, -0.5]), np.ones(2)
    tracking = hc.solve(plain.replace(x_ref=-price), x0)  # the same cost, but for a constant
    best = tracking.cost - (N + 1) * (price @ price) / 2 - price @ x0
    result = hc.solve(plain.replace(x_price=price), x0)
    assert result.status == "optimal"
    assert result.cost == pytest.approx(best, rel=1e-5)


if __name__ == "__main__":
    sweep(check, __doc__)
