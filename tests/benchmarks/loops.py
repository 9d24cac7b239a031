"""Feedback laws and studies."""

import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
from common import table, timed

import hybridctl as hc
from hybridctl import families, study


def _case(folder, name):
    file = Path(folder or "") / f"{name}.json"
    return hc.load(file) if folder and file.exists() else None


def mpc(folder):
    rows = []
    for name, case, horizon in (
        ("boost", _case(folder, "boost") or hc.load("converter"), 10),
        ("inverter", _case(folder, "inverter"), 5),
    ):
        if case:
            loop = hc.Simulator(case.problem.replace(horizon=horizon))
            times = 1e6 * loop.run("mpc", case.x0, steps=10_000).stats["step_seconds"]
            peaks = []
            for steps in (2_000, 10_000):
                tracemalloc.start()
                loop.run("mpc", case.x0, steps=steps)
                peaks.append(tracemalloc.get_traced_memory()[1])
                tracemalloc.stop()
            figures = [f"{value:.0f} µs" for value in np.percentile(times, [50, 99])]
            rows.append(
                [f"`{name}`", horizon, *figures, f"{(peaks[1] - peaks[0]) / 8_000:.0f} bytes"]
            )
    header = ["plant", "horizon", "median step", "99th percentile", "peak memory a further step"]
    return f"`mpc` over 10,000 steps.\n\n{table(header, rows)}"


def laws():
    system = hc.SwitchedSystem([[[2, 1], [0, 1]], [[2, 1], [0, 0.5]]], [[[1], [1]], [[1], [2]]])
    seconds, result = timed(hc.solve, hc.Problem(system, 100, 1, 1), [1, 1], "pruned-dp")
    times, excesses = [], []
    for seed in range(20):
        problem, x0 = families.unstable(3, 2, 200, seed)
        try:
            law = hc.solve(problem, x0, "infinite-horizon")
        except hc.SolverError:
            continue
        times.append(law.stats["design_seconds"])
        excesses.append(law.cost / hc.solve(problem, x0).lower_bound - 1)
    return (
        f"`pruned-dp` takes {seconds:.2f} s on `two_mode` (N = 100), with at most "
        f"{result.stats['largest_set']} matrices a step.\n\n`infinite-horizon` certifies "
        f"{len(times)} of 20 `unstable` systems (n = 3, q = 2), in a median of "
        f"{np.median(times):.3f} s and at most {max(times):.2f} s. Over 200 steps its cost is at "
        f"most {max(excesses):.1e} above the optimum."
    )


def papers_tables():
    controllers = {
        "`four-stage`": "four-stage",
        "`four-stage`, polished": {"name": "four-stage", "polish": True},
        "`branch-and-bound`, gap 1e-10": {"name": "branch-and-bound", "gap": 1e-10},
    }
    rows, thresholds = [], (1e-2, 1e-5, 1e-7, 1e-8, 1e-10)
    for n, horizon in ((2, 15), (3, 10)):
        finished = study.run(controllers, study.family("paper", 1000, n=n, q=n, horizon=horizon))
        for label, summary in finished.summary(thresholds).items():
            rows.append(
                [(n, n, horizon), label, *(f"{share:.1f}" for share in summary.within.values())]
            )
    case = hc.load("kreiss")
    costs = [
        hc.solve(case.problem, case.x0, controller).cost for controller in controllers.values()
    ]
    return (
        "The percentage of 1,000 systems of the family `paper` within each relative excess over "
        "the proven optimum. [Methods](methods.md#what-reproduces) has the published rows.\n\n"
        + table(["(n, q, N)", "controller", "1e-2", "1e-5", "1e-7", "1e-8", "1e-10"], rows)
        + f"\n\nOn `kreiss`, `four-stage` is {costs[0] / costs[2] - 1:.1e} above the optimum, and "
        f"polished {costs[1] / costs[2] - 1:.1e}."
    )


def studies():
    def command(*arguments):
        line = [sys.executable, "-m", "hybridctl", "study", "paper", *arguments]
        return timed(subprocess.run, line, capture_output=True, check=True)[0]

    one, two = (command("--count=250", f"--workers={workers}") for workers in (1, 2))
    return (
        f"`hybridctl study paper` takes {command():.0f} s. With 500 problems it takes "
        f"{one:.0f} s on one worker and {two:.0f} s on two, which is {one / two:.2f} times faster "
        "(start-up included)."
    )
