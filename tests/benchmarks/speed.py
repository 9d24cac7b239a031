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
        for seed in range(20):  # in turns, so that a busy spell slows all of them alike
            fresh = [families.paper(*sizes, seed) for _ in range(9)]
            ours = np.median([timed(hc.solve, *pair)[0] for pair in fresh])
            theirs = (hc.solve(*fresh[0], "miqp", solver=peer, gap=1e-6) for peer in peers)
            measured.append([ours, *(result.stats["solver_seconds"] for result in theirs)])
    rows = []
    for label, measured in (times | {"both": np.vstack(list(times.values()))}).items():
        ours, *theirs = 1e3 * np.median(measured, axis=0)
        rows.append([label, f"{ours:.2f} ms", *(f"{t:.0f} ms ({t / ours:.0f}×)" for t in theirs)])
    return (
        "Medians over 20 systems of the family `paper`. Our time is the whole warm `hc.solve` "
        "call on a `Problem` that has not been solved before, closed-loop run included. A peer's "
        "is its solver's time alone, on `miqp`'s convex-hull form, in a box from the cost of "
        "a feasible run. All stop at a gap of 1e-6.\n\n"
        + table(["(n, q, N)", "`branch-and-bound`", *peers], rows)
    )


def _in_new_process(code, **environment):
    command = [sys.executable, "-c", f"import resource, time\n{code}"]
    run = subprocess.run(
        command,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        check=True,
        cwd=tempfile.gettempdir(),
    )
    return [float(word) for word in run.stdout.split()]


def _versions(release):
    """Return the environment of this version, and of a checkout of the last release."""
    paths = release and os.pathsep.join([release, os.path.join(release, "plugins")])
    return {"now": {}} | ({"last release": {"PYTHONPATH": paths}} if paths else {})


def beside_release(release):
    if not release:
        return ""
    code = (
        "import numpy as np, hybridctl as hc; from hybridctl import families as f\n"
        "for sizes in (2, 2, 15), (3, 3, 10):\n"
        "    fresh, times = [f.paper(*sizes, seed % 40) for seed in range(400)], []\n"
        "    for pair in fresh:\n"
        "        t = time.perf_counter(); hc.solve(*pair); times.append(time.perf_counter() - t)\n"
        "    print(1e3 * np.median(times))"
    )
    turns = [[_in_new_process(code, **x) for x in _versions(release).values()] for _ in range(9)]
    (small, large), (was_small, was_large) = np.median(turns, axis=0)
    return (
        f"\n\nIn nine turns with the last release, on 40 systems of each size: {small:.3f} and "
        f"{large:.3f} ms, against its {was_small:.3f} and {was_large:.3f} ms."
    )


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


def start_up(release):
    clock = "t = time.perf_counter(); {}; print(time.perf_counter() - t)"
    command = [sys.executable, "-m", "hybridctl", "solve", "kreiss"]
    columns = []
    for environment in _versions(release).values():
        imports = [_in_new_process(clock.format("import hybridctl"), **environment) for _ in "123"]
        with tempfile.TemporaryDirectory() as cache:
            variables = os.environ | environment | {"NUMBA_CACHE_DIR": cache}
            options = {"env": variables, "cwd": cache, "capture_output": True, "check": True}
            runs = [timed(subprocess.run, command, **options)[0] for _ in range(2)]
        columns.append([f"{seconds:.2f} s" for seconds in (np.median(imports), *runs)])
    steps = ["`import hybridctl`", "`hybridctl solve kreiss` with an empty cache", "and again"]
    return table(["step", *_versions(release)], zip(steps, *columns, strict=True))
