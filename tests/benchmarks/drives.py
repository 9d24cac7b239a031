"""A power converter and a drive: start-ups, and steps of mpc under a moving reference."""

from pathlib import Path

import numpy as np
from common import installed, table

import hybridctl as hc

_MISSING = "This section needs `{}` in the folder of cases."


def _from_rest(x0):
    return np.concatenate([[0, 0], x0[2:]])


def _peer(problem, x0, solver, limit):
    try:
        result = hc.solve(problem, x0, "miqp", solver=solver, gap=1e-6, time_limit=limit)
    except hc.HybridctlError:
        return "no answer"
    milliseconds = f"{1e3 * result.stats['solver_seconds']:.0f} ms"
    return milliseconds if result.status == "optimal" else f"{milliseconds}, not proven"


def inverter(folder, limit=8):
    if not (file := Path(folder or "") / "inverter.json").exists():
        return _MISSING.format(file.name)
    x0, rows = hc.load(file).x0, []
    peers = [
        x for x, module in (("SCIP", "pyscipopt"), ("GUROBI", "gurobipy")) if installed(module)
    ]
    for start, x in (("steady state", x0), ("rest", _from_rest(x0))):
        results = [hc.solve(hc.load(file).problem, x) for _ in range(11)]
        seconds, last = np.median([result.stats["seconds"] for result in results]), results[-1]
        theirs = [_peer(last.problem, x, solver, limit) for solver in peers]
        rows.append([start, last.status, last.stats["nodes"], f"{1e3 * seconds:.2f} ms", *theirs])
    header = ["from", "status", "nodes", "`branch-and-bound`", *(f"`miqp` on {x}" for x in peers)]
    return (
        "`inverter` (27 modes, N = 10) to a gap of 1e-6. Ours is the whole call on a newly loaded "
        f"problem, the median of 11. A peer's is the solver's time alone, up to {limit} s.\n\n"
        + table(header, rows)
    )


def drive(folder, steps=2400):
    if not (file := Path(folder or "") / "field" / "drive.json").exists():
        return _MISSING.format("field/drive.json")
    case, rows = hc.load(file), []
    moving, x0 = case.problem, case.x0
    limit = np.array([1.05, 1.05, np.inf, np.inf])
    limited = moving.replace(bounds=hc.Bounds(x_min=-limit, x_max=limit))
    runs = {
        "still reference": (moving.replace(x_ref=moving.x_ref[0]), x0, steps),
        "moving": (moving, x0, steps),
        "from rest": (moving, _from_rest(x0), min(steps, 100)),
        "with a current limit": (limited, x0, steps),
    }
    for horizon in (3, 5, 10):
        times = {name: [] for name in runs}
        for _ in range(3):
            for name, (problem, x, count) in runs.items():
                run = hc.Simulator(problem).run({"name": "mpc", "horizon": horizon}, x, steps=count)
                times[name].extend(1e6 * run.stats["step_seconds"])
        cells = ["{:.0f} / {:.0f}".format(*np.percentile(x, [50, 99])) for x in times.values()]
        ratio = np.median(times["moving"]) / np.median(times["still reference"])
        rows.append([horizon, *cells, f"{ratio:.2f}"])
    return (
        f"A step of `mpc` on `drive` (27 modes), in µs: the median / the 99th percentile of three "
        f"runs of {steps:,} steps, taken in turns. From rest, the first 100 steps count. The limit "
        "is 1.05 on each axis of the current.\n\n"
        + table(["look-ahead", *runs, "moving over still"], rows)
    )
