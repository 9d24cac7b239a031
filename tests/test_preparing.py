"""After `prepare`, no stage of a solve compiles or loads anything."""

import subprocess
import sys
from pathlib import Path

# Kernels stay loaded, so this takes a process of its own, and the plainest problems first.
PROGRAM = """
import hybridctl as hc
from benchmarks.houses import house
from hybridctl import families

free, x0 = families.sampled(3, 3, 40, 1)
converter, drugs, wall = map(hc.load, ("converter", "drugs", "wall"))
for problem, x, nodes in [
    (free, x0, 300_000),
    (*house(9), 300_000),
    (converter.problem.replace(horizon=100), converter.x0, 1_000_000),
    (free.replace(bounds=hc.Bounds(u_min=-0.2, u_max=0.2)), x0, 5_000),
    (wall.problem, wall.x0, 5_000),
    (drugs.problem.replace(Q=0, Qf=0, x_price=1), drugs.x0, 100_000),
]:
    controller = hc.make_controller("branch-and-bound", node_limit=nodes, time_limit=None)
    controller.prepare(problem)
    stats = controller.design(problem, x).stats
    assert "compile_seconds" not in stats, (problem, stats)
"""


def test_a_prepared_solve_loads_nothing():
    command, folder = [sys.executable, "-c", PROGRAM], Path(__file__).parent
    run = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
