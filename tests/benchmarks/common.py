"""What the benchmarks share: clocks, tables, and races with the peers."""

import functools
import importlib.metadata
import importlib.util
import math
import os
import platform
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np

import hybridctl as hc
from benchmarks import peer, program
from hybridctl.kit import make_default

GAP = 1e-4


def installed(module):
    return importlib.util.find_spec(module) is not None


def solvers(*names):
    """Return those of "HiGHS", "SCIP" and "Gurobi" that are named and installed."""
    modules = {"HiGHS": "highspy", "SCIP": "pyscipopt", "Gurobi": "gurobipy"}
    return [name for name in names if installed(modules[name])]


def machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    packages = filter(installed, ("numba", "clarabel", "highspy", "pyscipopt", "gurobipy"))
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)
    processor = names[0] if names else platform.machine()
    return f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, {versions}"


def timed(function, *arguments, **options):
    """Return the seconds that a call takes, and its value."""
    started = time.perf_counter()
    value = function(*arguments, **options)
    return time.perf_counter() - started, value


def table(header, rows):
    """Return a Markdown table."""
    return "\n".join(
        "| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows]
    )


def listed(names):
    return ", ".join(names) or "none"


def geometric_mean(ratios):
    return float(np.exp(np.mean(np.log(ratios))))


class Outcome(NamedTuple):
    """One side's try at one problem. With no schedule, the cost and the gap are inf."""

    seconds: float
    cost: float = math.inf
    gap: float = math.inf
    proven: bool = False

    def __str__(self):
        left = "no schedule" if self.cost == math.inf else f"gap {self.gap:.1e}"
        return f"{self.seconds:.3g} s" if self.proven else left

    def cells(self):
        return [str(self), f"{self.cost:.7g}" if self.cost < math.inf else "-"]

    def rank(self):
        return (0, self.seconds) if self.proven else (1, self.gap)


def prepare(problem):
    """Load the code that the default controller needs, so that no timed call compiles."""
    make_default(problem).prepare(problem)


def ours(problem, x0, limit, gap=GAP):
    """Time the whole call of the default controller, on a problem that it has not seen."""
    prepare(problem.replace())
    fresh, started = problem.replace(), time.perf_counter()
    try:
        result = hc.solve(fresh, x0, gap=gap, time_limit=limit)
    except hc.SolverError:
        return Outcome(time.perf_counter() - started)
    seconds, left = time.perf_counter() - started, math.inf if result.gap is None else result.gap
    seconds -= result.stats.get("compile_seconds", 0)
    return Outcome(seconds, result.cost, left, result.status == "optimal")


@functools.cache
def _peers_process():
    """HiGHS has one pool of threads for each process, so the peer's must not be ours."""
    return ProcessPoolExecutor(1, get_context("spawn"))


def theirs(problem, x0, solver, limit, box=None):
    """Run a solver on the form of `peer`. Returns None if it is missing or past its licence."""
    if not solvers(solver):
        return None
    found = _peers_process().submit(peer.solve, problem, x0, solver, box, GAP, limit).result()
    return None if found is None else _outcome(found)


def by_highs(written, limit):
    """Run HiGHS on a `program.Program`."""
    return _outcome(_peers_process().submit(program.highs, written, GAP, limit).result())


def _outcome(found):
    if found.values is None:
        return Outcome(found.seconds)
    gap = max(found.cost - found.bound, 0) / abs(found.cost)
    return Outcome(found.seconds, found.cost, gap, gap <= 1.05 * GAP)
