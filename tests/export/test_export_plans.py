"""The exported search against enumeration and against the toolbox's own search.

For a longer sweep: python tests/support/sweep.py test_export_plans COUNT FIRST [float32]
"""

import contextlib
import math
import sys
import tempfile

import numpy as np
import pytest

import enumerator
import hybridctl as hc
import mixtures
from exports import drawn
from hybridctl.kit import Windows, replay


def best(window, x):
    """Return the cost and the first input of a window's best plan."""
    try:
        policy = hc.make_controller("branch-and-bound", gap=1e-10).design(window, x)
    except hc.InfeasibleError:
        return math.inf, None
    run = replay(window, policy, x)
    return window.cost(run.states, run.inputs, run.modes), run.inputs[0]


def foreseen(problem, past):
    """The modes after which the rules can be kept to the horizon, as the Simulator gives them."""
    with contextlib.suppress(hc.InfeasibleError):
        walk = problem.automaton.walk(past[: problem.horizon - 1])
        if len(past) < len(walk):
            return problem.automaton.modes(len(past), walk[-1])
    return None


def check(seed, folder, dtype="float64"):
    """Run past the end of the profiles, from states that jump. Returns the steps compared."""
    d, rng = drawn(seed), np.random.default_rng(seed)
    problem, x = mixtures.build(d)
    ahead = d.N if seed % 2 else int(rng.integers(1, d.N + 1))
    close = {"rel": 1e-8, "abs": 1e-9} if dtype == "float64" else {"rel": 1e-4, "abs": 1e-4}
    if not len(enumerator.sequences(d)):
        return 0
    hc.export(problem, {"name": "mpc", "horizon": ahead}, folder, dtype=dtype)
    policy = hc.make_controller("compiled", folder=folder).design(problem, x)
    if not problem.tracks:  # a window narrows its first modes only where there is some rule
        problem = problem.replace(switching=hc.Switching(max_dwell=1000))
    windows, past = Windows(problem, ahead), []
    for k in range(2 * d.N + 5):
        for _ in range(4):
            least, _ = best(windows.current(foreseen(problem, past)), x)
            step = hc.Step(k, x, past[-1] if past else problem.initial_mode, ())
            if least < math.inf:
                break
            with pytest.raises(hc.InfeasibleError):
                policy.act(step)
            x = rng.normal(0, 0.5, d.n)
        else:
            return k
        action = policy.act(step)
        cost, u = best(windows.current((action.mode,)), x)
        assert cost == pytest.approx(least, **close)
        assert action.u == pytest.approx(u, rel=1e-3, abs=1e-4 if dtype == "float64" else 1e-2)
        if k == 0 and ahead == d.N and np.array_equal(x, d.x0):
            costs = enumerator.all_costs(d)
            mine = min(cost for modes, cost in costs.items() if modes[0] == action.mode)
            assert mine == pytest.approx(min(costs.values()), rel=1e-4, abs=1e-6)
        windows.advance(action.mode)
        past.append(action.mode)
        x = rng.normal(0, 1, d.n)
    return len(past)


@pytest.mark.parametrize("first", range(0, 30, 6))
def test_each_step_begins_a_best_plan(first, tmp_path):
    dtype = "float32" if first == 24 else "float64"
    assert sum(check(seed, tmp_path, dtype) for seed in range(first, first + 6)) >= 10


def check_transient(seed, folder):
    """Longer plans from far away, under a node limit: a step that says it is optimal must be."""
    rng = np.random.default_rng(seed)
    n, N, sizes = int(rng.integers(1, 4)), int(rng.integers(4, 9)), rng.integers(2, 4, 2)
    units = 10.0 ** rng.integers(-4, 5, n)
    A = np.linalg.qr(rng.normal(size=(n, n)))[0] * rng.uniform(0.8, 1.1) * units[:, None] / units
    levels = [np.sort(rng.choice(5, size, replace=False)) - 2.0 for size in sizes]
    devices = [hc.Device(f"{j}", units * rng.normal(0, 0.3, n), v) for j, v in enumerate(levels)]
    system = hc.SwitchedSystem(A, devices=devices, E=units)
    options = {
        "switch_cost": hc.per_device([0.1 * rng.random((s, s)) for s in sizes]),
        "switching": hc.per_device([hc.Switching(min_dwell=2), hc.Switching(max_switches=3)]),
        "level_price": rng.normal(0, 0.3, (N, 2)),
    }
    if seed % 3 == 0:
        system = hc.SwitchedSystem(system.A, c=system.c, E=units)
        options = {"switch_cost": 0.05, "mode_price": rng.random(system.n_modes)}
    options |= {"bounds": hc.Bounds(x_max=2 * units, soft=3 / units), "x_price": 0.3 / units}
    problem = hc.Problem(
        system,
        N,
        1 / units**2,
        x_ref=units * rng.normal(size=(N + 5, n)),
        forecast=rng.normal(0, 0.2, (N + 2, 1)),
        **{name: value for name, value in options.items() if rng.random() < 0.5},
    )
    if not problem.tracks:
        problem = problem.replace(switching=hc.Switching(max_dwell=1000))
    hc.export(problem, {"name": "mpc", "node_limit": (300, 3000)[seed % 2]}, folder)
    policy = hc.make_controller("compiled", folder=folder).design(problem, units)
    windows, mode, compared = Windows(problem, N), None, 0
    for k in range(10):
        x, limited = units * rng.normal(0, 4, n), policy.stats["limited_steps"]
        mode = policy.act(hc.Step(k, x, mode, ())).mode
        if policy.stats["limited_steps"] == limited:
            least, _ = best(windows.current(None), x)
            assert best(windows.current((mode,)), x)[0] == pytest.approx(least, rel=1e-8)
            compared += 1
        windows.advance(mode)
    return compared


def test_the_anchored_bound_cuts_off_no_best_plan(tmp_path):
    assert sum(check_transient(seed, tmp_path) for seed in range(6)) >= 20


if __name__ == "__main__":
    count, first, steps = int(sys.argv[1]), int(sys.argv[2]), 0
    with tempfile.TemporaryDirectory() as scratch:
        for seed in range(first, first + count):
            try:
                steps += check(seed, scratch, *sys.argv[3:]) + check_transient(seed, scratch)
            except (Exception, pytest.fail.Exception) as error:
                print(f"seed {seed}: {type(error).__name__}: {str(error)[:400]}", flush=True)
    print(f"{steps} steps compared")
