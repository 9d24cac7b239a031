"""Feedback laws and studies."""

import subprocess
import sys

import numpy as np

import hybridctl as hc
from benchmarks.cases import published
from benchmarks.common import table, timed
from hybridctl import families, study


def laws():
    hc.solve(*families.unstable(2, 2, 5, 0), "pruned-dp")  # this loads its code
    seconds, result = timed(hc.solve, *published.two_mode(), "pruned-dp")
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


def papers_tables(count=100):
    controllers = {
        "`four-stage`": "four-stage",
        "`four-stage`, polished": {"name": "four-stage", "polish": True},
        "`branch-and-bound`, gap 1e-10": {"name": "branch-and-bound", "gap": 1e-10},
    }
    rows, thresholds = [], (1e-2, 1e-5, 1e-7, 1e-8, 1e-10)
    for n, horizon in ((2, 15), (3, 10)):
        finished = study.run(controllers, study.family("paper", count, n=n, q=n, horizon=horizon))
        for label, summary in finished.summary(thresholds).items():
            rows.append(
                [(n, n, horizon), label, *(f"{share:.1f}" for share in summary.within.values())]
            )
    case = hc.load("kreiss")
    costs = [
        hc.solve(case.problem, case.x0, controller).cost for controller in controllers.values()
    ]
    return (
        f"The percentage of {count} systems of the family `paper` within each relative excess over "
        "the proven optimum. [Methods](internals/methods.md#what-reproduces) has the published "
        "rows.\n\n"
        + table(["(n, q, N)", "controller", "1e-2", "1e-5", "1e-7", "1e-8", "1e-10"], rows)
        + f"\n\nOn `kreiss`, `four-stage` is {costs[0] / costs[2] - 1:.1e} above the optimum, and "
        f"polished {costs[1] / costs[2] - 1:.1e}."
    )


def studies(count=40):
    line = [sys.executable, "-m", "hybridctl", "study", "paper", f"--count={count}"]
    one, two = (
        timed(subprocess.run, [*line, f"--workers={workers}"], capture_output=True, check=True)[0]
        for workers in (1, 2)
    )
    return (
        f"The whole process of `hybridctl study paper --count={count}` takes {one:.1f} s on one "
        f"worker and {two:.1f} s on two."
    )
