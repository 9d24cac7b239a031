"""The optimum of a draw from `mixtures`: every sequence of modes, each as one dense QP or LP.

It does not import hybridctl. Each quantity is a matrix on [u(0); ...; u(N-1); 1], with a leading
axis for the sequences.
"""

import itertools
import math
from typing import NamedTuple

import clarabel
import daqp
import numpy as np
import scipy.sparse

TOLERANCE = 1e-10  # by which a row that no input moves may be passed


def at(profile, k, default=0.0):
    """Row k of a profile, which keeps its last row."""
    if profile is None:
        return default
    return profile[min(k, len(profile) - 1)] if np.ndim(profile) == 2 else profile


def of_step(matrices, k):
    """Those of step k, if they are a list with one a step, which keeps its last."""
    return matrices[min(k, len(matrices) - 1)] if isinstance(matrices, list) else matrices


def _indices(d):
    """The index (q, devices) of each device's level in each mode; the last varies fastest."""
    ranges = (range(len(levels)) for _, levels in d.devices)
    return np.array(list(itertools.product(*ranges)) * (1 if d.devices else d.q), int)


def _levels(d):
    values = [levels[own] for (_, levels), own in zip(d.devices, _indices(d).T, strict=True)]
    return np.reshape(values, (len(d.devices), d.q)).T


def _obeys(rules, modes):
    def rule(name, mode, default):
        return default if rules[name] is None else rules[name][mode]

    first, served = rules["initial_mode"], rules.get("initial_dwell")
    path = modes if first is None else [first, *modes]
    changes = [(a, b) for a, b in itertools.pairwise(path) if a != b]
    if rules["max_switches"] is not None and len(changes) > rules["max_switches"]:
        return False
    if not all(rule("allowed", change, True) for change in changes):
        return False
    if any(modes.count(mode) > rule("max_uses", mode, math.inf) for mode in modes):
        return False
    runs = [(mode, len(list(run))) for mode, run in itertools.groupby(path)]
    for j, (mode, length) in enumerate(runs):
        excused = j == len(runs) - 1
        if j == 0 and first is not None:
            length, excused = length - 1 + (served or 0), excused or served is None
        short = length < rule("min_dwell", mode, 1) and not excused
        if short or length > rule("max_dwell", mode, math.inf):
            return False
    return True


def sequences(d):
    """Every sequence (count, N) that obeys the rules."""
    every = np.array(list(itertools.product(range(d.q), repeat=d.N)))
    if isinstance(d.switching, dict):
        tracks = [(d.switching, every)]
    else:
        tracks = zip(d.switching, _indices(d).T[:, every], strict=True)
    for rules, own in tracks:
        if rules is not None:
            every = np.where([[_obeys(rules, modes)] for modes in own.tolist()], every, -1)
    return every[every[:, 0] >= 0]


def _switching_cost(d, modes):
    def paid(table, path, first):
        path = path if first is None else np.insert(path, 0, first, axis=1)
        return (table[path[:, :-1], path[:, 1:]] * (path[:, :-1] != path[:, 1:])).sum(axis=1)

    indices = _indices(d)
    if isinstance(d.switching, dict):
        first = d.switching["initial_mode"]
        own = [None] * len(d.devices) if first is None else indices[first].tolist()
    else:
        own = [rules and rules["initial_mode"] for rules in d.switching]
        first = None if None in own else indices.tolist().index(own)
    if isinstance(d.switch_cost, list):
        parts = zip(d.switch_cost, indices.T[:, modes], own, strict=True)
        return sum(paid(*part) for part in parts if part[0] is not None)
    return 0 if d.switch_cost is None else paid(d.switch_cost, modes, first)


class Programs(NamedTuple):
    """For each sequence: ½ p'Hp + g'p and the rows ``low ≤ M p ≤ high``, with p = [inputs; 1]."""

    H: np.ndarray
    g: np.ndarray
    M: np.ndarray
    low: np.ndarray
    high: np.ndarray
    soft: np.ndarray  # (rows,): inf where hard


def trajectory(d, modes, one):
    """The states, the inputs and the levels at each step."""
    count, levels = len(modes), _levels(d)
    effects = np.reshape([effect for effect, _ in d.devices], (-1, d.n))
    x, u, v = [np.tile(np.outer(d.x0, one), (count, 1, 1))], [], []
    for k, i in enumerate(modes.T):
        u.append(np.tile(np.eye(len(one))[k * d.m : (k + 1) * d.m], (count, 1, 1)))
        v.append(levels[i][..., None] * one)
        push = d.c[i % len(d.c)] + levels[i] @ effects
        if d.E is not None:
            push = push + d.E[i % len(d.E)] @ at(d.forecast, k)
        A, B = of_step(d.A, k), of_step(d.B, k)
        x.append(A[i % len(A)] @ x[k] + B[i % len(B)] @ u[k] + push[..., None] * one)
    return x, u, v


def _objective(d, modes, one, x, u, v):
    def error(values, reference, k):
        return values - np.outer(np.zeros(values.shape[1]) + at(reference, k), one)

    def priced(price, k, values):
        return (np.zeros(values.shape[1]) + at(price, k)) @ values

    e = error(x[d.N], d.x_ref, d.N)
    H, g = e.mT @ of_step(d.Qf, d.N) @ e, priced(d.final_price, d.N, x[d.N])
    g[:, -1] += _switching_cost(d, modes)
    for k, i in enumerate(modes.T):
        ev = np.concatenate([error(x[k], d.x_ref, k), error(u[k], d.u_ref, k)], axis=1)
        H += ev.mT @ d.H[k % len(d.H), i % d.H.shape[1]] @ ev
        g += priced(d.x_price, k + 1, x[k + 1]) + priced(d.u_price, k, u[k])
        g += priced(d.level_price, k, v[k])
        g[:, -1] += (np.zeros(d.q) + at(d.mode_price, k))[i]
    return H, g


def _limits(d, modes, x, u, v):
    """Yield the rows' values, the stated limit, its step and the sequences in which it holds."""

    def values(row, k):
        parts = {"x": x, "u": u, "levels": v}
        return sum(of_step(row[name], k) @ part[k] for name, part in parts.items() if name in row)

    always, box = np.ones(len(modes), bool), d.bounds
    on_x = {"min": box.get("x_min"), "max": box.get("x_max"), "soft": box.get("soft")}
    for k in range(d.N):
        yield x[k + 1], on_x, k + 1, always
        yield u[k], {"min": box.get("u_min"), "max": box.get("u_max")}, k, always
        for row in d.constraints:
            step = k if "u" in row or "levels" in row else k + 1
            yield values(row, step), row, step, always
        for mode, rows in d.guards.items():
            for row in rows:
                yield values(row, k), row, k, modes[:, k] == mode
    for row in d.terminal:
        yield values(row, d.N), row, d.N, always


def programs(d, modes):
    """Pose the programs of the sequences `modes` (count, N)."""
    one = np.eye(d.N * d.m + 1)[-1]
    run = trajectory(d, modes, one)
    M, low, high, soft = [], [], [], []
    for values, row, k, holds in _limits(d, modes, *run):
        holds = np.broadcast_to(holds[:, None], values.shape[:2])
        M.append(values)
        low.append(np.where(holds, at(row["min"], k, -np.inf), -np.inf))
        high.append(np.where(holds, at(row["max"], k, np.inf), np.inf))
        prices = np.broadcast_to(np.array(row.get("soft"), object), values.shape[1])
        soft += [np.inf if price is None else price for price in prices]
    rows = (np.concatenate(part, axis=1) for part in (M, low, high))
    return Programs(*_objective(d, modes, one, *run), *rows, np.array(soft, float))


def _by_active_set(H, g, M, low, high):
    limits = high.clip(max=1e30), low.clip(min=-1e30)
    inputs, _, flag, _ = daqp.solve(H.copy(), g.copy(), M.copy(), *limits, primal_tol=1e-11)
    return inputs if flag > 0 else None


def _by_interior_point(H, g, M, low, high, soft):
    """Solve with one slack for each soft row."""
    slack, equal = np.eye(len(M))[:, soft < np.inf], (low == high) & (soft == np.inf)
    count, size = slack.shape[1], len(g)
    A = np.block([[M, -slack], [-M, -slack], [np.zeros((count, size)), -np.eye(count)]])
    b = np.concatenate([high, -low, np.zeros(count)])
    loose = (b < np.inf) & ~np.concatenate([equal, equal, np.zeros(count, bool)])
    order = np.concatenate([np.flatnonzero(equal), np.flatnonzero(loose)])
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    solution = clarabel.DefaultSolver(
        scipy.sparse.csc_matrix(np.triu(np.pad(H, (0, count)))),
        np.append(g, soft[soft < np.inf]),
        scipy.sparse.csc_matrix(A[order]),
        b[order],
        [clarabel.ZeroConeT(int(equal.sum())), clarabel.NonnegativeConeT(int(loose.sum()))],
        settings,
    ).solve()
    return np.array(solution.x[:size]) if "Solved" in str(solution.status) else None


def _least(H, g, M, low, high, soft, strict):
    """The least cost of one sequence; inf if no inputs keep its hard rows."""
    point, hard = np.ones(1), soft == np.inf
    if len(g) > 1:
        rows = M[:, :-1].any(axis=1) & ((low > -np.inf) | (high < np.inf))
        data = H[:-1, :-1], g[:-1] + H[:-1, -1], M[rows, :-1]
        data += (low - M[:, -1])[rows], (high - M[:, -1])[rows]
        inputs = _by_active_set(*data) if strict and hard[rows].all() and rows.any() else None
        if inputs is None:
            inputs = _by_interior_point(*data, soft[rows])
        if inputs is None:
            return math.inf
        point = np.append(inputs, 1)
    outside = np.maximum(np.maximum(low - M @ point, M @ point - high), 0)
    return point @ H @ point / 2 + g @ point + soft[~hard] @ outside[~hard]


def _screened(d, modes):
    """Return the programs, and for each a cost that it cannot beat: the least without its rows."""
    H, g, M, low, high, soft = posed = programs(d, modes)
    floor = np.full(len(modes), -np.inf)
    if not d.singular:
        slope = g[:, :-1] + H[:, :-1, -1]
        gain = (slope * np.linalg.solve(H[:, :-1, :-1], slope[..., None])[..., 0]).sum(axis=1)
        floor = H[:, -1, -1] / 2 + g[:, -1] - gain / 2
    broken = (M[..., -1] < low - TOLERANCE) | (M[..., -1] > high + TOLERANCE)
    floor[(broken & ~M[..., :-1].any(axis=2) & (soft == np.inf)).any(axis=1)] = np.inf
    return posed, floor


def _cost(d, posed, s):
    return float(_least(*(part[s] for part in posed[:-1]), posed.soft, not d.singular))


def all_costs(d, modes=None):
    """The least cost of each of the `modes` (count, N), by default all that obey the rules."""
    modes = sequences(d) if modes is None else np.array(modes)
    if not len(modes):
        return {}
    posed, floor = _screened(d, modes)
    return {
        tuple(sequence): _cost(d, posed, s) if floor[s] < np.inf else math.inf
        for s, sequence in enumerate(modes.tolist())
    }


def optimum(d):
    """The least cost of all; inf if the problem is infeasible."""
    best, modes = math.inf, sequences(d)
    if len(modes):
        posed, floor = _screened(d, modes)
        for s in np.argsort(floor):
            if floor[s] >= best:
                break
            best = min(best, _cost(d, posed, s))
    return best


def audit(d, modes, inputs):
    """Return a run's cost, the size of the terms in it, and how far it passes a hard limit."""
    posed = programs(d, np.array([modes]))
    H, g, M, low, high = (part[0] for part in posed[:-1])
    point, hard = np.append(inputs, 1), posed.soft == np.inf
    outside = np.maximum(np.maximum(low - M @ point, M @ point - high), 0)
    charged, far = posed.soft[~hard] @ outside[~hard], np.abs(point)
    size = far @ np.abs(H) @ far / 2 + np.abs(g) @ far + charged
    return point @ H @ point / 2 + g @ point + charged, size, outside[hard].max(initial=0)
