"""Piecewise-affine plants and limited inputs, beside Gurobi and SCIP."""

import daqp
import numpy as np

import hybridctl as hc
from benchmarks.cases import published
from benchmarks.common import listed, ours, solvers, table, timed
from hybridctl import families
from hybridctl_plan import Pricer

PLANTS = [
    published.rotation,
    published.soft_wall,
    published.two_walls,
    published.gears_by_speed,
    published.satellite,
]


def feasible_states(problem, x0, count):
    """Return x0, and states around it that have a schedule.

    Each entry is drawn within a quarter of its range along the optimal run. A state that no mode
    moves by itself, as a flag is, stays as it is.
    """
    rng, states = np.random.default_rng(0), [x0]
    spread = np.ptp(hc.solve(problem, x0).states, axis=0) / 4
    spread *= problem.system.A.any(axis=(0, 2))
    while len(states) < count:
        x = x0 + rng.uniform(-spread, spread)
        try:
            hc.solve(problem, x)
        except hc.InfeasibleError:
            continue
        states.append(x)
    return states


def _peer(problem, x, solver, limit):
    """Return a solver's own seconds, or NaN where its licence refuses the problem."""
    try:
        result = hc.solve(problem, x, "miqp", solver=solver.upper(), gap=1e-6, time_limit=limit)
    except hc.SolverError as error:
        return np.nan if "licen" in str(error) else limit
    closed = result.cost - result.stats["solver_bound"] <= 1e-5 * abs(result.cost)
    return min(result.stats["solver_seconds"], limit) if closed else limit


def _cell(seconds, mine, limit):
    if np.isnan(median := np.median(seconds)):
        return "too large"
    more = "over " * bool(median >= limit)
    return f"{more}{1e3 * median:.0f} ms ({more}{median / mine:.1f}×)"


def piecewise(count=5, limit=0.3):
    rows, lost, peers = [], [], solvers("Gurobi", "SCIP")
    for make in PLANTS:
        name, (problem, x0) = make.__name__, make()
        times, proven = [], 0
        for x in feasible_states(problem, x0, count):
            runs = [timed(hc.solve, problem, x) for _ in range(3)]
            proven += runs[0][1].status == "optimal"
            theirs = (_peer(problem, x, solver, limit) for solver in peers)
            times.append([np.median([seconds for seconds, _ in runs]), *theirs])
        mine, *theirs = np.transpose(times)
        median, own = np.median(mine), hc.solve(problem, x0)
        cells = [f"{own.cost:.9g}", f"{1e3 * mine[0]:.1f} ms", f"{proven} of {count}"]
        cells += [f"{1e3 * median:.1f} ms", *(_cell(x, median, limit) for x in theirs)]
        rows.append([f"`{name}`", *cells])
        lost += [f"`{name}`"] * any(np.median(x) < median for x in theirs)
    header = ["case", "cost", "from its x0", "proven", "median", *peers]
    return (
        f"To a gap of 1e-6, from each case's x0 and {count - 1} feasible states around it. Our "
        "time is the whole call. A peer's is the median of its solver's time alone, "
        f"on `miqp`'s convex-hull form, cut off at {limit:g} s.\n\n"
        + table(header, rows)
        + f"\n\nWhere a peer is ahead: {listed(lost)}."
    )


def saturated_plant(seed):
    problem, x0 = families.sampled(4, 3, 50, seed)
    peak = np.abs(hc.solve(problem, x0, gap=1e-3, time_limit=1).inputs).max()
    return problem.replace(bounds=hc.Bounds(u_min=-peak / 3, u_max=peak / 3)), x0


def saturated(count=6, limit=2):
    runs = [hc.solve(*saturated_plant(seed), gap=1e-4, time_limit=limit) for seed in range(count)]
    open_gaps = [f"{run.gap:.1e}" for run in runs if run.status != "optimal"]
    rest = f" The others are left at {', '.join(open_gaps)}." if open_gaps else ""
    return (
        f"Of {count} `sampled` (4, 3, 50) plants whose inputs are limited to a third of their free "
        f"peak, {count - len(open_gaps)} are proven to 1e-4 in {limit} s, in a median of "
        f"{np.median([run.stats['seconds'] for run in runs]):.2f} s.{rest}"
    )


def _tracking(N):
    system = hc.SwitchedSystem([[[1, 0.1], [0, 1]], [[1, 0.1], [0, 0.95]]], [[[0], [0.1]]] * 2)
    x_ref = np.outer(np.sin(np.arange(N + 1) * np.pi / 25), [1, 0])
    bounds = hc.Bounds(u_min=-1, u_max=1)
    return hc.Problem(system, N, [10, 0.1], 0.01, x_ref=x_ref, bounds=bounds)


def pricing():
    seconds, shares = [], []
    for N in (200, 2000):
        runs = [timed(hc.solve, _tracking(N), [0, 0], "fixed-sequence") for _ in range(7)]
        seconds.append(np.median([run.stats["design_seconds"] for _, run in runs]))
        shares.append(np.mean(np.abs(runs[0][1].inputs) > 1 - 1e-6))
    return (
        f"Pricing one schedule whose input is at a limit on {shares[1]:.0%} of the steps takes "
        f"{1e3 * seconds[0]:.1f} ms at N = 200 and {1e3 * seconds[1]:.1f} ms at N = 2,000, which "
        f"is {seconds[1] / seconds[0]:.1f} times as long."
    )


def _by_daqp(problem):
    """Return the cost of mode 0 throughout from rest, and DAQP's time on its condensed QP."""
    N, A, B = problem.horizon, problem.system.A[0], problem.system.B[0, :, 0]
    reach = np.zeros((N + 1, len(A), N))
    for k in range(N):
        reach[k + 1] = A @ reach[k]
        reach[k + 1, :, k] = B
    root = np.sqrt(np.diag(problem.Qf))
    M, aim = (reach * root[:, None]).reshape(-1, N), (problem.x_ref * root).ravel()
    H, box = M.T @ M + problem.R[0, 0] * np.eye(N), (np.ones(N), -np.ones(N))
    seconds, (_, cost, _, _) = timed(daqp.solve, H, -M.T @ aim, np.empty((0, N)), *box)
    return cost + aim @ aim / 2, seconds


def beside_daqp():
    rows = []
    for N in (20, 200, 1000):
        problem, times = _tracking(N), []
        for _ in range(3):
            mine, cost = timed(Pricer(problem, np.zeros(2)).cost, np.zeros(N, int))
            expected, theirs = _by_daqp(problem)
            assert np.isclose(cost, expected, rtol=1e-5), (cost, expected)
            times.append([mine, theirs])
        rows.append([N, *(f"{1e3 * x:.3g} ms" for x in np.median(times, axis=0))])
    return (
        "That QP from a cold start, beside DAQP's dense active set. DAQP's time leaves out the "
        "condensing, which each node of a search would need anew.\n\n"
        + table(["N", "ours", "DAQP"], rows)
    )


def deadlines(N=2000, limits=(0.2, 1)):
    A, B = [[[1, 0.01], [0, 1]], [[1, 0.01], [0, 0.99]]], [[[0], [0.01]], [[0], [0.005]]]
    bounds = hc.Bounds(x_min=[None, -1], x_max=[None, 1], u_min=-1, u_max=1)
    mass = hc.Problem(hc.SwitchedSystem(A, B), N, [1, 0.1], 0.01, bounds=bounds)
    problem, x0 = families.sampled(4, 3, N, 1)
    plants = {
        "a mass with limited speed and force": (mass, [8, 0]),
        "`sampled` (4, 3), saturated": (problem.replace(bounds=hc.Bounds(u_min=-1, u_max=1)), x0),
    }
    rows = [
        [name, *(f"{ours(*plant, limit, 1e-9).seconds:.2f} s" for limit in limits)]
        for name, plant in plants.items()
    ]
    header = ["plant", *(f"limit {limit} s" for limit in limits)]
    return f"The whole call at N = {N:,} and a gap of 1e-9.\n\n{table(header, rows)}"


def walls(steps=500):
    (problem, x0), chosen = published.two_walls(), []

    class Watched(type(hc.make_controller("mpc"))):
        def design(self, problem, x0):
            policy = super().design(problem, x0)
            act = policy.act
            policy.act = lambda step: chosen.append(act(step)) or chosen[-1]
            return policy

    loop = hc.Simulator(
        problem,
        disturbance=lambda k, rng: [0, rng.normal(0, 0.05)],
        noise=lambda k, rng: rng.normal(0, 0.01, 2),
    )
    run = loop.run(Watched(on_infeasible="relax", time_limit=0.1), x0, steps=steps, rng=0)
    other = int((run.modes != [action.mode for action in chosen]).sum())
    return (
        f"`mpc` runs `two_walls` for {steps} steps, with a disturbance of 0.05 on the speed and "
        f"noise of 0.01. The angle stays within {np.abs(run.states[:, 0]).max():.3f} of upright, "
        "where "
        f"the limit is 0.2. The plant takes another mode than the chosen one at {other} steps, "
        f"{len(run.stats['relaxed_steps'])} plans are relaxed, and the median step takes "
        f"{1e3 * np.median(run.stats['step_seconds']):.1f} ms. {run.stats['limited_steps']} steps "
        "meet their limit of 0.1 s."
    )
