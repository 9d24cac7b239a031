"""Easy problems, large problems and start-up."""

import os
import subprocess
import sys
import tempfile

import numpy as np
from common import installed, table, timed

import hybridctl as hc
from hybridctl import families


def beside_peers():
    peers = [
        name
        for name, module in (("SCIP", "pyscipopt"), ("GUROBI", "gurobipy"))
        if installed(module)
    ]
    times = {(2, 2, 15): [], (3, 3, 10): []}
    for sizes, measured in times.items():
        for seed in range(40):  # in turns, so that a busy spell slows all of them alike
            fresh = [families.paper(*sizes, seed) for _ in range(9)]
            ours = np.median([timed(hc.solve, *pair)[0] for pair in fresh])
            theirs = (hc.solve(*fresh[0], "miqp", solver=peer, time_limit=60) for peer in peers)
            measured.append([ours, *(result.stats["solver_seconds"] for result in theirs)])
    rows = []
    for label, measured in (times | {"both": np.vstack(list(times.values()))}).items():
        ours, *theirs = 1e3 * np.median(measured, axis=0)
        rows.append([label, f"{ours:.2f} ms", *(f"{t:.0f} ms ({t / ours:.0f}×)" for t in theirs)])
    return (
        "Medians over 40 systems of the family `paper`. Our time is the whole warm `hc.solve` "
        "call on a `Problem` that has not been solved before, closed-loop run included. A peer's "
        "is its solver's time alone, on the `miqp` form, whose big-M is tightened by the cost of "
        "a feasible run. All stop at a gap of 1e-6.\n\n"
        + table(["(n, q, N)", "`branch-and-bound`", *peers], rows)
    )


def _in_new_process(code, **environment):
    command = [sys.executable, "-c", f"import resource, time\n{code}"]
    run = subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, check=True
    )
    return [float(word) for word in run.stdout.split()]


def large():
    rows = []
    for family, sizes in (("paper", (10, 8, 200)), ("unstable", (20, 8, 100))):
        median, worst, proven, kilobytes = _in_new_process(
            "import numpy as np, hybridctl as hc; from hybridctl import families as f\n"
            "hc.solve(*f.paper(2, 2, 2, 0))\n"
            f"runs = [hc.solve(*f.{family}(*{sizes}, seed)) for seed in range(20)]\n"
            "times = [run.stats['seconds'] for run in runs]\n"
            "print(np.median(times), max(times), sum(run.status == 'optimal' for run in runs))\n"
            "print([line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line][0])"
        )
        rows.append(
            [
                f"`{family}` {sizes}",
                f"{proven:.0f} of 20",
                f"{median:.3f} s",
                f"{worst:.3f} s",
                f"{kilobytes / 1e3:.0f} MB",
            ]
        )
    return table(
        ["family (n, q, N)", "proven to 1e-6", "median", "slowest", "peak memory of the process"],
        rows,
    )


def horizons():
    rows = []
    for controller, family, sizes, count in (
        ("branch-and-bound", families.paper, (3, 3), 30),
        ("branch-and-bound", families.paper, (10, 8), 10),
        ("branch-and-bound", families.unstable, (4, 3), 20),
        ("four-stage", families.paper, (2, 2), 10),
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
    return table(
        ["controller", "family (n, q)", "N = 100", "N = 1,000", "ratio of the medians"], rows
    )


def start_up():
    clock = "t = time.perf_counter(); {}; print(time.perf_counter() - t)"
    importing = np.median([_in_new_process(clock.format("import hybridctl")) for _ in range(5)])
    first = "import hybridctl as hc; c = hc.load('kreiss'); " + clock.format(
        "hc.solve(c.problem, c.x0)"
    )
    with tempfile.TemporaryDirectory() as cache:
        (cold,), (cached,) = (_in_new_process(first, NUMBA_CACHE_DIR=cache) for _ in range(2))
    rows = [
        ["`import hybridctl`", f"{importing:.2f} s"],
        ["first solve ever, which compiles", f"{cold:.1f} s"],
        ["first solve of a later process", f"{cached:.1f} s"],
    ]
    return table(["step", "time"], rows)
