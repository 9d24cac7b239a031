"""The paper's problems, and large ones."""

import numpy as np

import hybridctl as hc
from benchmarks.common import solvers, table, timed
from benchmarks.versions import Process
from hybridctl import families


def beside_peers(count=5):
    peers = solvers("SCIP", "Gurobi")
    times = {(2, 2, 15): [], (3, 3, 10): []}
    for sizes, measured in times.items():
        for seed in range(count):  # in turns, so that a busy spell slows all of them alike
            fresh = [families.paper(*sizes, seed) for _ in range(9)]
            ours = np.median([timed(hc.solve, *pair)[0] for pair in fresh])
            theirs = (hc.solve(*fresh[0], "miqp", solver=peer.upper(), gap=1e-6) for peer in peers)
            measured.append([ours, *(result.stats["solver_seconds"] for result in theirs)])
    rows = []
    for label, measured in (times | {"both": np.vstack(list(times.values()))}).items():
        ours, *theirs = 1e3 * np.median(measured, axis=0)
        rows.append([label, f"{ours:.2f} ms", *(f"{t:.0f} ms ({t / ours:.0f}×)" for t in theirs)])
    return (
        f"Medians over {count} systems of the family `paper`. Our time is the whole warm "
        "`hc.solve` call on a `Problem` that has not been solved before, closed-loop run "
        "included. A peer's is its solver's time alone, on `miqp`'s convex-hull form, in a box "
        "from the cost of a feasible run. All stop at a gap of 1e-6.\n\n"
        + table(["(n, q, N)", "`branch-and-bound`", *peers], rows)
    )


def large(count=10):
    rows = []
    for family, sizes in (("paper", (10, 8, 200)), ("unstable", (20, 8, 100))):
        with Process() as fresh:
            fresh(f"solve(families.{family}(*{sizes}, {count}))")
            runs = [fresh(f"solve(families.{family}(*{sizes}, {seed}))") for seed in range(count)]
            peak = f"{fresh('megabytes()'):.0f} MB"
        times, proven = [run[0] for run in runs], sum(run[3] == "optimal" for run in runs)
        figures = f"{proven} of {count}", f"{np.median(times):.3f} s", f"{max(times):.3f} s"
        rows.append([f"`{family}` {sizes}", *figures, peak])
    header = ["family (n, q, N)", "proven to 1e-6", "median", "slowest", "peak memory"]
    return f"The whole call, in a new process for each family.\n\n{table(header, rows)}"


def horizons(count=5):
    hc.solve(*families.paper(2, 2, 5, 0), "four-stage")  # this loads its code
    rows = []
    for controller, family, sizes in (
        ("branch-and-bound", families.paper, (3, 3)),
        ("branch-and-bound", families.paper, (10, 8)),
        ("branch-and-bound", families.unstable, (4, 3)),
        ("four-stage", families.paper, (2, 2)),
    ):
        times = [
            [timed(hc.solve, *family(*sizes, N, seed), controller)[0] for N in (100, 1000)]
            for seed in range(count)
        ]
        short, long = 1e3 * np.median(times, axis=0)
        rows.append(
            [
                f"`{controller}`",
                f"`{family.__name__}` {sizes}",
                f"{short:.1f} ms",
                f"{long:.1f} ms",
                f"{long / short:.1f}",
            ]
        )
    header = ["controller", "family (n, q)", "N = 100", "N = 1,000", "ratio"]
    return f"How the time grows with N: medians over {count} systems.\n\n{table(header, rows)}"
