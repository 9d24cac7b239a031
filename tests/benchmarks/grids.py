"""Long horizons under a quadratic cost, which the grid proves, beside SCIP."""

from common import installed, table, timed

import hybridctl as hc

LIMIT, PEER_LIMIT = 30, 5


def thermostat(N):
    """The manual's thermostat."""
    room = hc.SwitchedSystem.from_continuous(A=-0.1, c=[[1.0], [3.0]], dt=0.5)
    rules, bounds = hc.Switching(initial_mode=0, min_dwell=3), hc.Bounds(x_max=22)
    return hc.Problem(room, N, 1, x_ref=21, switch_cost=0.5, switching=rules, bounds=bounds), [18]


def converter(N):
    case = hc.load("converter")
    return case.problem.replace(horizon=N), case.x0


RUNS = [
    (converter, 100, 1e-4),
    (converter, 400, 1e-3),
    (thermostat, 1000, 1e-4),
    (thermostat, 10_000, 1e-4),
]


def _peer(problem, x0, gap):
    """Return SCIP's cost, its gap by its own bound, and its time."""
    if not installed("pyscipopt") or problem.horizon > 1000:
        return ["not run", "-", "-"]
    try:
        result = hc.solve(problem, x0, "miqp", solver="SCIP", gap=gap, time_limit=PEER_LIMIT)
    except hc.SolverError:
        return ["none found", "-", f"{PEER_LIMIT}"]
    claimed = (result.cost - result.stats["solver_bound"]) / abs(result.cost)
    return [f"{result.cost:.7g}", f"{claimed:.1e}", f"{result.stats['solver_seconds']:.3g}"]


def quadratic(runs=RUNS):
    hc.solve(*converter(100), gap=1e-4)  # these load the kernels
    hc.solve(*thermostat(300), gap=1e-4)
    rows = []
    for make, N, gap in runs:
        seconds, result = timed(hc.solve, *make(N), gap=gap, time_limit=LIMIT)
        seconds -= result.stats.get("compile_seconds", 0)
        ours = result.status, f"{result.cost:.7g}", f"{result.gap:.1e}", f"{seconds:.3g}"
        rows.append([f"`{make.__name__}`", f"{N:,}", f"{gap:.0e}", *ours, *_peer(*make(N), gap)])
    header = ["plant", "N", "gap asked", "status", "cost", "gap", "s", "SCIP's cost", "gap", "s"]
    return (
        "The example `converter`, and the thermostat of the [modelling page](modelling.md). Our "
        f"time is the whole call, with a limit of {LIMIT} s. SCIP has {PEER_LIMIT} s of its own "
        "time on the `miqp` form, and is not run at N = 10,000. HiGHS takes no quadratic cost, and "
        f"these are past Gurobi's size-limited licence.\n\n{table(header, rows)}"
    )
