"""An independent route to the optimum: every sequence of modes, each as one dense QP.

It reads the problem's public data, and uses neither the normal form nor the automaton.
"""

import itertools
import math

import daqp
import numpy as np

import hybridctl as hc

KREISS_COST = 8.526511065815196


def admissible(rules, modes, window=None):
    """Whether the modes obey the rules, with the caps over every `window` steps in a row."""
    modes, first = [int(mode) for mode in modes], rules.initial_mode
    runs = [(mode, len(list(run))) for mode, run in itertools.groupby(modes)]
    for j, (mode, length) in enumerate(runs):
        excused = j == len(runs) - 1 or (j == 0 and mode == first)
        if length > rules.max_dwell[mode] or (length < rules.min_dwell[mode] and not excused):
            return False
    before = [modes[0] if first is None else first, *modes[:-1]]
    changed = [a != b for a, b in zip(before, modes, strict=True)]
    if any(a != b and not rules.allowed[a, b] for a, b in zip(before, modes, strict=True)):
        return False
    window = window or len(modes)
    return all(
        sum(changed[k : k + window]) <= rules.max_switches
        and all(modes[k : k + window].count(i) <= cap for i, cap in enumerate(rules.max_uses))
        for k in range(max(len(modes) - window, 0) + 1)
    )


def fixed_mode_cost(problem, x0, modes):
    """The least cost of one sequence, or inf if no inputs keep the bounds."""
    system, bounds, N = problem.system, problem.bounds, len(modes)
    n, m = system.n_states, system.n_inputs
    size = N * m  # each quantity is a matrix on [u(0); ...; u(N-1); 1]
    one, x = np.eye(size + 1)[-1], np.column_stack([np.zeros((n, size)), x0])
    H, rows = np.zeros((size + 1, size + 1)), []
    for k, i in enumerate(modes):
        u = np.eye(size + 1)[k * m : (k + 1) * m]
        e, v = x - np.outer(problem.x_ref[k], one), u - np.outer(problem.u_ref[k], one)
        cross = e.T @ problem.S[k, i] @ v
        H += e.T @ problem.Q[k, i] @ e + v.T @ problem.R[k, i] @ v + cross + cross.T
        x = system.A[i] @ x + system.B[i] @ u + np.outer(system.c[i], one)
        rows += [x, u]
    e = x - np.outer(problem.x_ref[N], one)
    H += e.T @ problem.Qf @ e
    rows = np.vstack(rows)
    low = np.tile([*bounds.x_min, *bounds.u_min], N) - rows[:, -1]
    high = np.tile([*bounds.x_max, *bounds.u_max], N) - rows[:, -1]
    moved = rows[:, :-1].any(axis=1)
    if (low[~moved] > 1e-11).any() or (high[~moved] < -1e-11).any():
        return math.inf
    hessian = H[:-1, :-1] + np.diag(np.diag(H)[:-1] == 0)  # a held input may be anything
    inputs = np.linalg.solve(hessian, -H[:-1, -1])
    if ((rows[:, :-1] @ inputs < low) | (rows[:, :-1] @ inputs > high))[moved].any():
        limits = high[moved].clip(max=1e30), low[moved].clip(min=-1e30)
        M = rows[moved, :-1].copy()
        inputs, _, flag, _ = daqp.solve(hessian, H[:-1, -1].copy(), M, *limits, primal_tol=1e-11)
        if flag < 0:
            return math.inf
    first = problem.switching.initial_mode
    path = [*([] if first is None else [first]), *modes]
    point = np.append(inputs, 1)
    return point @ H @ point / 2 + sum(
        problem.switch_cost[a, b] for a, b in itertools.pairwise(path)
    )


def all_costs(problem, x0):
    """The cost of every admissible sequence."""
    sequences = itertools.product(range(problem.system.n_modes), repeat=problem.horizon)
    return {
        s: fixed_mode_cost(problem, x0, s) for s in sequences if admissible(problem.switching, s)
    }


def optimum(problem, x0):
    return min(all_costs(problem, x0).values(), default=math.inf)


def random_rules(rng, q, N, share):
    def maybe(value):
        return value if rng.random() < share else None

    low = maybe(rng.integers(1, 4, q))
    return hc.Switching(
        initial_mode=int(rng.integers(q)) if rng.random() < 0.5 else None,
        min_dwell=low,
        max_dwell=maybe((1 if low is None else low) + rng.integers(0, 3, q)),
        allowed=maybe(rng.random((q, q)) < 0.7),
        max_switches=maybe(int(rng.integers(0, 4))),
        max_uses=maybe(rng.integers(0, N + 1, q)),
    )


def random_problem(seed, bounded=True, share=0.35):
    """A small problem in which each feature is present with the probability `share`."""
    rng = np.random.default_rng(seed)

    def maybe(value):
        return value if rng.random() < share else None

    n, m, q = rng.integers(1, 4), rng.choice([0, 1, 1, 2]), rng.choice([1, 2, 2, 2, 3, 3])
    N = int(rng.integers(1, 7 if q < 3 else 5))
    A, B = rng.normal(0, 0.8, (q, n, n)), rng.normal(size=(q, n, m))
    A[:, 0] *= rng.random() > 0.15
    layout = rng.choice(["one", "mode", "step"])
    factors = rng.normal(size=({"one": 1, "mode": q, "step": N}[layout], n + m, n + m))
    factors[:, :, 0] *= rng.random() > 0.25  # a state without weight
    H = factors.mT @ factors + np.diag([0] * n + [0.1] * m)
    if rng.random() > share:
        H[:, :n, n:] = H[:, n:, :n] = 0
    if layout == "mode" and m and rng.random() < 0.5:
        B[0, :, -1] = H[0, -1] = H[0, :, -1] = 0  # a held input
    mark = {"one": lambda stack: stack[0], "mode": hc.per_mode, "step": hc.per_step}[layout]
    final = rng.normal(size=(rng.integers(0, n + 1), n))

    def sides(size, scale):
        low, high = -scale * rng.uniform(-0.1, 1, size), scale * rng.uniform(0.2, 1, size)
        return [np.where(rng.random(size) < 0.2, None, side).tolist() for side in (low, high)]

    box = {}
    if bounded and rng.random() < share:
        box["x_min"], box["x_max"] = sides(n, 3)
    if bounded and m and rng.random() < share:
        box["u_min"], box["u_max"] = sides(m, 1)
    problem = hc.Problem(
        hc.SwitchedSystem(A, B, maybe(rng.normal(0, 0.5, (q, n)))),
        N,
        mark(H[:, :n, :n]),
        mark(H[:, n:, n:]),
        S=mark(H[:, :n, n:]),
        Qf=final.T @ final,
        x_ref=maybe(rng.normal(size=(N + 1, n) if rng.random() < 0.5 else n)),
        u_ref=maybe(rng.normal(size=(N, m) if rng.random() < 0.5 else m)),
        switch_cost=maybe(rng.random((q, q))),
        switching=random_rules(rng, q, N, share * 0.7),
        bounds=hc.Bounds(**box),
    )
    return problem, rng.normal(size=n)
