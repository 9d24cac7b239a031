"""The exported C on plants with limited inputs, beside "mpc" and DAQP's own branch and bound."""

import math

import daqp
import numpy as np

import batches
import hybridctl as hc
from benchmarks.cases import everyday, published
from benchmarks.common import table
from hybridctl.kit import Windows

# Each plant, and the box from which its states are drawn.
PLANTS = {
    "wall": (lambda: hc.load("wall").problem, [-0.5, -2], [0.6, 2.5]),
    "gears_by_speed": (lambda: published.gears_by_speed()[0], [2960, 6], [3030, 32]),
    "valves": (lambda: everyday.valves(1)[0], [0.3] * 3, [0.8] * 3),
    "thrusters": (lambda: everyday.thrusters(1)[0], [-7, -7, -0.5, -0.5], [7, 7, 0.5, 0.5]),
}
PATIENCE = 0.5  # seconds for one of DAQP's solves
_CURVE = 1e-3  # on b² - b, which is zero for a binary, as DAQP needs a definite Hessian


def drawn(name, N, count):
    """Return a plant's first look-ahead of N steps, and some states."""
    make, low, high = PLANTS[name]
    states = np.random.default_rng(N).uniform(low, high, (count, len(low)))
    return Windows(make(), N).current(None), states.astype(np.float32).astype(float)


def least_cost(problem, x):
    """Return the cost of the plan that "mpc" makes, with its gap closed."""
    try:
        return hc.solve(problem, x, gap=1e-8).cost
    except hc.InfeasibleError:
        return math.inf


class Condensed:
    """A piecewise-affine problem in mixed logical form, with the states eliminated.

    An expression is a vector over (the variables, x0, 1). A state whose equation differs by mode is
    a variable, tied to each mode's by the least big M that the bounds allow. A guard that all modes
    have is written as its hull, and one on a single input has binaries of its own.
    """

    def __init__(self, problem):
        system, N, rows = problem.system, problem.horizon, problem.rows
        (q, n, m), self.n = system.B.shape, system.n_states
        self.width = N * (m + n + q + 1) + n + 1
        self.units, self.count, self.binary, self.curved = np.eye(self.width), 0, [], []
        self.rows, self.prices, self.one = [], np.zeros(self.width), self.units[-1]
        model = np.concatenate([system.A, system.B, system.c[..., None]], axis=2)
        box = problem.bounds
        sides = ((box.x_min, box.u_min, 1), (box.x_max, box.u_max, 1))
        self.box = np.clip([np.hstack(side) for side in sides], -1e6, 1e6)
        x, squares, before = self.units[-n - 1 : -1], [], None
        for k in range(N):
            u = np.array([self.variable() for _ in range(m)])
            z = np.vstack([x, u, self.one])
            for errors, weight in (
                (x - np.outer(problem.x_ref[k], self.one), problem.Q[0, 0]),
                (u, problem.R[0, 0]),
            ):
                squares.append(np.sqrt(weight) @ errors)
            if (model == model[0]).all():
                self.ranges(rows, u)
                x = model[0] @ z
            else:
                chosen = self.one_of(q)
                self.guards(rows, z, chosen)
                x = np.array([self.switched(model[:, i], z, chosen) for i in range(n)])
                if problem.tracks and before is not None:
                    switch = self.variable(curved=True)
                    self.prices += problem.tracks[0].cost[0, 1] * switch
                    self.rows += [(switch - change, 0, np.inf) for change in chosen - before]
                before = chosen
            for j in np.flatnonzero(rows.mode < 0):
                time = k + rows.on_state[j]
                self.rows.append(
                    (rows.H[j] @ x + rows.G[j] @ u, rows.low[time, j], rows.high[time, j])
                )
        squares.append(np.sqrt(problem.Qf) @ (x - np.outer(problem.x_ref[N], self.one)))
        self.squares = np.vstack(
            squares + [math.sqrt(2 * _CURVE) * self.units[j] for j in self.curved]
        )

    def variable(self, curved=False):
        self.count += 1
        if curved:
            self.curved.append(self.count - 1)
            self.prices[self.count - 1] -= _CURVE
        return self.units[self.count - 1]

    def one_of(self, count):
        """Return indicators that sum to 1. The first is what the binaries leave."""
        self.binary += range(self.count, self.count + count - 1)
        own = [self.variable(curved=True) for _ in range(count - 1)]
        self.rows += [(sum(own), -np.inf, 1)] * (count > 2)
        return np.array([self.one - sum(own), *own])

    def most(self, row):
        return np.maximum(row * self.box[0], row * self.box[1]).sum(axis=-1)

    def hull(self, value, lows, highs, chosen):
        self.rows += [(value - lows @ chosen, 0, np.inf), (value - highs @ chosen, -np.inf, 0)]

    def ranges(self, rows, u):
        for a, value in enumerate(u):
            own = (rows.mode >= 0) & (rows.G[:, a] != 0)
            ranges = np.unique(np.c_[rows.low[0, own], rows.high[0, own]], axis=0)
            ranges = ranges[np.argsort(np.abs(ranges).sum(axis=1))]
            self.hull(value, *ranges.T, self.one_of(len(ranges)))

    def guards(self, rows, z, chosen):
        guards = np.flatnonzero(rows.mode >= 0)
        table = np.c_[rows.H, rows.G, np.zeros(len(rows.H))]
        for row in np.unique(table[guards], axis=0):
            lows, highs = (np.full(len(chosen), x) for x in (-self.most(-row), self.most(row)))
            for j in guards[(table[guards] == row).all(axis=1)]:
                i = rows.mode[j]
                lows[i], highs[i] = max(lows[i], rows.low[0, j]), min(highs[i], rows.high[0, j])
            self.hull(row @ z, lows, highs, chosen)

    def switched(self, equations, z, chosen):
        if (equations == equations[0]).all():
            return equations[0] @ z
        value = self.variable()
        for row in np.unique(equations, axis=0):
            self.hull(
                value - row @ z, -self.most(row - equations), self.most(equations - row), chosen
            )
        return value

    def solve(self, states):
        """Return each state's least cost, and the seconds of DAQP's search alone."""
        v, given = slice(self.count), slice(-self.n - 1, None)
        A, low, high = (np.array(x) for x in zip(*self.rows, strict=True))
        M, binary = self.squares[:, v], np.isin(range(self.count), self.binary)
        sense = np.append(16 * binary, np.zeros(len(A))).astype(np.int32)
        found = []
        for x in np.c_[states, np.ones(len(states))]:
            miss, shift = self.squares[:, given] @ x, A[:, given] @ x
            upper = np.append(np.where(binary, 1, 1e30), high - shift).clip(max=1e30)
            lower = np.append(np.where(binary, 0, -1e30), low - shift).clip(-1e30)
            arrays = (
                M.T @ M,
                M.T @ miss + self.prices[v],
                A[:, v].copy(),
                upper,
                lower,
                sense.copy(),
            )
            _, cost, flag, info = daqp.solve(*arrays, iter_limit=10**9, time_limit=PATIENCE)
            found.append((cost + miss @ miss / 2 if flag > 0 else np.inf, info["solve_time"]))
        return np.array(found).T


def accuracy(count=50, horizons=(5, 10)):
    """Limited inputs: the largest relative error of a plan's cost, against that of `mpc`."""
    rows = []
    for name in PLANTS:
        for N in horizons:
            problem, states = drawn(name, N, count)
            least = np.array([least_cost(problem, x) for x in states])
            kept = least < np.inf
            rows.append([f"`{name}`", N, f"{kept.sum():,} of {count:,}"])
            for dtype in ("float64", "float32"):
                run = batches.exported(problem, dtype, "-O3")(states)
                plans = zip(states[kept], run.modes[kept], run.inputs[kept], strict=True)
                costs = np.array([batches.plan_cost(problem, *plan)[0] for plan in plans])
                excess = max(map(batches.input_excess, [problem] * count, run.mode, run.u))
                wrong = (run.status != np.where(kept, 0, 2)).sum()
                rows[-1] += [f"{abs(costs / least[kept] - 1).max():.0e}", wrong, f"{excess:.0e}"]
    each = ["Wrong statuses", "Past an input's limit"]
    return table(["Plant", "N", "Feasible", "float64", *each, "float32", *each], rows)


def beside_daqp(count=30, horizons=(5, 10)):
    """Limited inputs in float64 at -O3, from cold, beside DAQP's branch and bound.

    DAQP's time is that of its search on the condensed problem, without its set-up. It is stopped
    after half a second. The last columns count those states, and those at which it gave up or
    ended on a dearer plan.
    """
    rows = []
    for name in PLANTS:
        for N in horizons:
            problem, states = drawn(name, N, count)
            step, program = batches.exported(problem, "float64", "-O3"), Condensed(problem)
            run, (costs, seconds) = step(states, runs=3), program.solve(states)
            quick = seconds < PATIENCE / 50
            for _ in range(2 * quick.any()):
                seconds[quick] = np.minimum(seconds[quick], program.solve(states[quick])[1])
            plans = zip(states, run.modes, run.inputs, strict=True)
            own = np.array([batches.plan_cost(problem, *plan)[0] for plan in plans])
            own[run.status != 0] = np.inf
            assert (own <= 1.001 * costs).all(), (name, N, own, costs)
            stopped, dearer = seconds >= PATIENCE, costs > 1.001 * own
            times = [f"{1e6 * f(x):,.0f}" for x in (run.seconds, seconds) for f in (np.median, max)]
            work = (f"{np.median(x):,.0f}" for x in (run.nodes, run.iterations))
            rows.append([f"`{name}`", N, *work, *times, stopped.sum(), (dearer & ~stopped).sum()])
    times = ["Median (µs)", "Most (µs)", "DAQP's median", "DAQP's most", "Stopped", "Failed"]
    return table(["Plant", "N", "Median nodes", "Median iterations", *times], rows)


def report():
    return "\n\n".join(f"{' '.join(x.__doc__.split())}\n\n{x()}" for x in (beside_daqp, accuracy))
