"""What the benchmarks share."""

import importlib.metadata
import importlib.util
import os
import platform
import time
from pathlib import Path

import hybridctl as hc
from hybridctl import families


def installed(module):
    return importlib.util.find_spec(module) is not None


def machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    packages = [
        name
        for name in ("numba", "clarabel", "highspy", "pyscipopt", "gurobipy")
        if installed(name)
    ]
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)
    processor = names[0] if names else platform.machine()
    return f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, {versions}"


def timed(function, *arguments, **options):
    """Return the seconds that a call takes, and its value."""
    started = time.perf_counter()
    value = function(*arguments, **options)
    return time.perf_counter() - started, value


def warm_up():
    """Load the compiled code, the LMI solver and the QP solver."""
    case = hc.load("actuators")
    hc.solve(case.problem, case.x0)
    problem, x0 = families.unstable(2, 2, 5, 0)
    for controller in ("pruned-dp", "four-stage", "fixed-sequence"):
        hc.solve(problem, x0, controller)
    for name in ("wall", "heat_pump", "converter"):
        hc.make_controller("branch-and-bound").prepare(hc.load(name).problem)


def table(header, rows):
    """Return a Markdown table."""
    return "\n".join(
        "| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows]
    )
