"""Whole steps and each step's hull raise the linear relaxation, and shut out no schedule."""

import itertools

import numpy as np
import pytest

import hybridctl as hc
from benchmarks.cases import everyday
from hybridctl_plan.milp.box import find_box
from hybridctl_plan.milp.data import ProblemData
from hybridctl_plan.milp.formulation import Formulation, Hull
from hybridctl_plan.milp.strengthening import with_whole_steps
from hybridctl_plan.programs.highs import Highs

LEVELS, KWH, N = (0, 6, 10, 16), 0.115, 4
SEEDS = range(12)


def chargers(seed):
    """Return two cars on one feeder, x0, the states of each admissible run, and the optimum.

    With an odd seed, the targets are values that one run reaches exactly.
    """
    rng, pairs = np.random.default_rng(seed), np.array(list(itertools.product(LEVELS, repeat=2)))
    prices, feeder, x0 = rng.uniform(0.1, 0.4, (N, 2)), rng.choice([18, 21, 24]), rng.random(2)
    runs = np.array(list(itertools.product(pairs[pairs.sum(axis=1) <= feeder], repeat=N)))
    states = x0 + KWH * runs.cumsum(axis=1)
    targets = rng.choice(states[:, -1]) if seed % 2 else x0 + KWH * rng.uniform(17, 30, 2)
    enough = (states[:, -1] >= targets - 1e-12).all(axis=1)
    cars = [hc.Device(f"car {j}", KWH * x, LEVELS) for j, x in enumerate(np.eye(2))]
    problem = hc.Problem(
        hc.SwitchedSystem(np.eye(2), devices=cars),
        N,
        level_price=prices,
        constraints=[hc.Constraint(levels=[1, 1], max=feeder)],
        terminal=[hc.Constraint(x=np.eye(2), min=targets)],
    )
    return problem, x0, states[enough], (runs[enough] * prices).sum(axis=(1, 2)).min()


def relaxation(problem, x0, whole_steps=False, hull=False):
    """Return the optimum of the linear relaxation."""
    data = ProblemData.of(problem, x0)
    data = with_whole_steps(data) if whole_steps else data
    box = find_box(data, data.sizes, None)
    form = Formulation(data, box, np.inf, Hull.PERSPECTIVE if hull else Hull.PLAIN)
    program = form.builder.program(10.0, np.inf)
    return Highs(program, {}).relax(60).bound * program.unit


def test_each_raises_the_relaxation_and_neither_passes_the_optimum():
    gains = []
    for seed in SEEDS:
        problem, x0, _, best = chargers(seed)
        plain, hull, rounded, both = (
            relaxation(problem, x0, *flags) for flags in itertools.product([False, True], repeat=2)
        )
        assert plain - 1e-6 <= min(hull, rounded) <= max(hull, rounded) <= both + 1e-6
        assert both <= best + 1e-6
        gains.append([hull - plain, rounded - plain])
    assert (np.count_nonzero(np.array(gains) > 1e-2, axis=0) >= len(SEEDS) / 3).all(), gains


@pytest.mark.parametrize("seed", SEEDS)
def test_a_target_is_rounded_up_to_the_least_that_whole_steps_reach(seed):
    problem, x0, states, _ = chargers(seed)
    rows = with_whole_steps(ProblemData.of(problem, x0)).rows
    given, rounded = (x.low[N, rows.H.any(axis=1)] for x in (problem.rows, rows))
    assert (states[:, -1] >= rounded - 1e-12).all()
    steps = np.ceil((given - x0) / (2 * KWH) - 1e-9)
    assert rounded == pytest.approx(x0 + 2 * KWH * steps, abs=1e-5)


@pytest.mark.parametrize(
    "change",
    [{"A": 0.99}, {"B": [[1]]}, {"effect": 2**0.5}, {"soft": 5}],
    ids=["leak", "input", "no common measure", "soft"],
)
def test_a_limit_stays_where_values_between_the_steps_can_matter(change):
    def target(A=1, B=None, effect=2, soft=None):
        devices = [hc.Device("a", [1]), hc.Device("b", [effect])]
        end = [hc.Constraint(x=[1], min=2.5, soft=soft)]
        weights = {"R": 1} if B else {}
        system = hc.SwitchedSystem(A, B, devices=devices)
        problem = hc.Problem(system, N, level_price=1, terminal=end, **weights)
        return with_whole_steps(ProblemData.of(problem, np.zeros(1))).rows.low[N, 0]

    assert target() == pytest.approx(3, abs=1e-5)
    assert target(**change) == 2.5


@pytest.mark.parametrize(
    "controller",
    ["miqp", *({"name": "branch-and-bound", "stages": [x]} for x in ("highs", "diagram"))],
    ids=["miqp", "highs", "diagram"],
)
@pytest.mark.parametrize("seed", SEEDS)
def test_the_optimum_is_that_of_enumeration(seed, controller):
    problem, x0, _, best = chargers(seed)
    result = hc.solve(problem, x0, controller)
    assert (result.status, result.cost) == ("optimal", pytest.approx(best, rel=1e-5))
    assert result.lower_bound <= best + 1e-9


def test_together_they_close_a_day_of_charging_at_the_root():
    problem, x0 = everyday.chargers(0)
    cost = hc.solve(problem, x0, gap=1e-3, time_limit=60).cost
    assert relaxation(problem, x0) < 0.995 * cost
    assert 0.998 * cost < relaxation(problem, x0, whole_steps=True, hull=True) <= cost + 1e-6
