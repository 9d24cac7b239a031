"""Problems whose coefficients move, beside the same ones as hand-written programs in HiGHS."""

import time

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

import hybridctl as hc
from benchmarks.common import GAP, prepare, table


def _program(N, cost, blocks, low, high, whole, box):
    """Return scipy's arguments. Each list has an entry for each N variables, or each N rows."""

    def spread(parts):
        return np.concatenate([np.broadcast_to(part, N) for part in parts])

    return {
        "c": spread(cost),
        "constraints": LinearConstraint(sp.bmat(blocks), spread(low), spread(high)),
        "integrality": spread(whole),
        "bounds": Bounds(*map(spread, box)),
    }


def tank(seed, N):
    """An on/off heater. The draws move A, and with it the heater's effect."""
    rng, first = np.random.default_rng(seed), np.arange(N) == 0
    draw = np.where(rng.random(N) < 0.2, rng.uniform(0.02, 0.15, N), 0)
    kept = np.exp(-draw - 0.004)
    cold, heat = (1 - kept) / (draw + 0.004) * [10 * draw + 0.08, np.full(N, 3.0)]
    price = 0.25 + 0.1 * np.sin(np.arange(N) / 15 + seed) + rng.normal(0, 0.02, N)
    system = hc.SwitchedSystem(
        hc.per_step(kept), E=[[[1, 0]], [[1, 1]]], devices=[hc.Device("heater", [0])]
    )
    limits = hc.Bounds(x_min=45, x_max=70)
    problem = hc.Problem(system, N, forecast=np.c_[cold, heat], level_price=price, bounds=limits)
    blocks, b = [[sp.eye(N) - sp.diags(kept[1:], -1), -sp.diags(heat)]], cold + 55 * kept * first
    return problem, [55], _program(N, [0, price], blocks, [b], [b], [0, 1], ([45, 0], [70, 1]))


def home(seed, N):
    """A battery and a grid that each go one way at a time, and a heat pump whose COP moves B."""
    rng, k = np.random.default_rng(seed), np.arange(N)
    heat, load = 0.3 + 0.1 * np.sin(k / 15), 1 - 4 * np.sin(k / 30).clip(0) ** 2
    B, price = np.zeros((N, 2, 5)), np.zeros((N, 5))  # u: charge, discharge, pump, buy, sell
    B[:, 0, :2], B[:, 1, 2] = (0.25 * 0.95, -0.25 / 0.95), heat
    price[:, 3] = (0.1 + 0.2 * np.sin(k / 9 + seed) + rng.normal(0, 0.03, N)) / 4
    price[:, 4], most = -0.0125, [4, 4, 3, 12, 5]
    devices = [hc.Device(name, [0, 0]) for name in ("charging", "buying")]
    ways = [[-4, 0], [4, 0], [0, -12], [0, 5]]
    problem = hc.Problem(
        hc.SwitchedSystem(np.diag([1, 0.98]), hc.per_step(B), c=[0, 0.1], devices=devices),
        N,
        u_price=price,
        bounds=hc.Bounds(x_min=[0, 20], x_max=[10, 23], u_min=0, u_max=most),
        constraints=[
            hc.Constraint(u=[-1, 1, -1, 1, -1], min=load, max=load),
            hc.Constraint(u=np.eye(5)[[0, 1, 3, 4]], levels=ways, max=[0, 4, 0, 5]),
        ],
    )
    one, last, _ = sp.eye(N), sp.eye(N, k=-1), None
    blocks = [
        [one - last, _, -B[0, 0, 0] * one, -B[0, 0, 1] * one, _, _, _, _, _],
        [_, one - 0.98 * last, _, _, -sp.diags(heat), _, _, _, _],
        [_, _, -one, one, -one, one, -one, _, _],
        [_, _, one, _, _, _, _, -4 * one, _],
        [_, _, _, one, _, _, _, 4 * one, _],
        [_, _, _, _, _, one, _, _, -12 * one],
        [_, _, _, _, _, _, one, _, 5 * one],
    ]
    b, box = (
        [5 * (k == 0), 0.1 + 0.98 * 21 * (k == 0), load],
        ([0, 20, *[0] * 7], [10, 23, *most, 1, 1]),
    )
    sides = [*b, *[-np.inf] * 4], [*b, 0, 4, 0, 5]
    return (
        problem,
        [5, 21],
        _program(N, [0, 0, *price.T, 0, 0], blocks, *sides, [0] * 7 + [1, 1], box),
    )


def solar(seed, N):
    """A pump that pays for what it draws beyond the sun's power: a soft row that moves."""
    rng, k = np.random.default_rng(seed), np.arange(N)
    price = 0.3 + 0.1 * np.sin(k / 9 + seed) + rng.normal(0, 0.02, N)
    drawn, free = price * (2 + 0.5 * np.sin(k / 11)), price * 3 * np.sin(k / 30).clip(0) ** 2
    problem = hc.Problem(
        hc.SwitchedSystem(0.98, c=0.1, devices=[hc.Device("pump", [0.7])]),
        N,
        level_price=0.02,
        bounds=hc.Bounds(x_min=20, x_max=23),
        constraints=[hc.Constraint(levels=hc.per_step(drawn), max=free, soft=1)],
    )
    one, b = sp.eye(N), 0.1 + 0.98 * 21 * (k == 0)
    blocks = [[one - 0.98 * sp.eye(N, k=-1), -0.7 * one, None], [None, sp.diags(drawn), -one]]
    box = [20, 0, 0], [23, 1, np.inf]
    return problem, [21], _program(N, [0, 0.02, 1], blocks, [b, -np.inf], [b, free], [0, 1, 0], box)


CASES = {"tank": tank, "home": home, "solar pump": solar}


def beside_highs(N=96, seeds=3, limit=10):
    rows = []
    for name, case in CASES.items():
        for seed in range(seeds):
            problem, x0, program = case(seed, N)
            prepare(problem)
            ours = hc.solve(problem, x0, gap=GAP, time_limit=limit)
            started = time.perf_counter()
            theirs = milp(**program, options={"mip_rel_gap": GAP, "time_limit": limit})
            seconds = ours.stats["seconds"], time.perf_counter() - started
            sides = zip((ours.cost, theirs.fun), (ours.gap, theirs.mip_gap), seconds, strict=True)
            rows.append([name, seed, *(f"{x:.4f}, {gap:.0e}, {t:.2f} s" for x, gap, t in sides)])
    return (
        f"{N} steps with coefficients that move, to the gap {GAP:g} within {limit} s. Each cell "
        "has the cost, the gap and the time.\n\n"
        + table(["problem", "seed", "default controller", "by hand, in HiGHS"], rows)
    )
