"""After `prepare` or `hybridctl compile`, no stage of a solve compiles or imports anything."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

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
    modules = set(sys.modules)
    stats = controller.design(problem, x).stats
    assert "compile_seconds" not in stats, (problem, stats)
    assert set(sys.modules) == modules, (problem, set(sys.modules) - modules)
"""
# Each gets a process to itself, as what one stage imports would hide what another lacks.
STAGE = """
import hybridctl as hc
from benchmarks.cases import everyday, published

problem, x0 = {case}
controller = hc.make_controller("branch-and-bound", stages=[{name!r}], gap=1e-2)
controller.prepare(problem)
modules = set(sys.modules)
result = hc.solve(problem, x0, controller)
assert result.stats["bound"].startswith({name!r}), result.stats
assert "compile_seconds" not in result.stats, result.stats
assert set(sys.modules) == modules, set(sys.modules) - modules
"""
STAGES = {
    "highs": ("highs", "everyday.battery_wear(0, N=8)"),
    "highs, no limits": ("highs", "published.example('kreiss', horizon=4)"),
    "hull": ("hull", "published.growth(30)"),
    "rounded diagram": ("diagram", "published.reservoir()"),
}
COMMAND = """
import contextlib
import hybridctl as hc
from hybridctl._cli import app
from hybridctl._files import example_names
from hybridctl_plan import jit
from mixtures import build, draw

app(["compile"], standalone_mode=False)
seconds = jit.compile_seconds()
for case in map(hc.load, example_names()):
    hc.solve(case.problem, case.x0, time_limit=2)
for seed in range(20):
    with contextlib.suppress(hc.InfeasibleError):
        hc.solve(*build(draw(seed)))
case = hc.load("kreiss")
for name in set(hc.available()["controllers"]) - {"compiled"}:
    hc.solve(case.problem.replace(horizon=8), case.x0, name)
hc.solve(case.problem, case.x0, "four-stage", polish=True, projection="lookahead")
assert jit.compile_seconds() == seconds
"""


@pytest.mark.parametrize(
    "program",
    [PROGRAM, COMMAND, *(STAGE.format(name=name, case=case) for name, case in STAGES.values())],
    ids=["prepare", "compile", *STAGES],
)
def test_a_prepared_solve_loads_nothing(program):
    program = f"import sys; sys.path.append('support')\n{program}"
    command, folder = [sys.executable, "-c", program], Path(__file__).parents[1]
    run = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_compile_fails_if_it_cannot_fill_the_cache():
    command = [sys.executable, "-m", "hybridctl", "compile"]
    environment = os.environ | {"HYBRIDCTL_COMPILE": "never"}
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert run.returncode == 1
    assert run.stderr.startswith("error: The cache was not filled: HYBRIDCTL_COMPILE")
