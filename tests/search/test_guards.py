"""The stage "guards" against enumeration, on plants whose modes differ only in their guards."""

import itertools
import math

import numpy as np
import pytest

import enumerator
import hybridctl as hc
from benchmarks.cases import everyday
from mixtures import build, draw
from sweep import sweep


def region(seed):
    """Return a draw with one mode's dynamics and costs, no rules, and a box or a guard a mode."""
    draws = (
        draw(100 * seed + j, inputs=True, without=("devices", "singular R"))
        for j in itertools.count()
    )
    d, rng = next(x for x in draws if x.q > 1 and x.N > 2), np.random.default_rng(seed)
    d.A, d.B, d.c, d.H, d.E = d.A[:1], d.B[:1], d.c[:1], d.H[:, :1], d.E if d.E is None else d.E[:1]
    d.mode_price, d.switch_cost, d.switching = None, None, dict.fromkeys(d.switching)
    for mode in set(range(d.q)) - set(d.guards):
        centre, half = rng.normal(0, 1, d.n), rng.uniform(0.2, 1, d.n)
        centre = d.x0 if mode == 0 else centre
        d.guards[mode] = [{"x": np.eye(d.n), "min": centre - half, "max": centre + half}]
    return d


def check(seed, _=None):
    problem, x0 = build(d := region(seed))
    if (best := enumerator.optimum(d)) == math.inf:
        with pytest.raises(hc.InfeasibleError):
            hc.solve(problem, x0, stages=["guards"])
        return "infeasible"
    result = hc.solve(problem, x0, stages=["guards"])
    assert result.lower_bound <= best + 1e-7 * (1 + abs(best))
    assert (result.status, result.cost) == ("optimal", pytest.approx(best, rel=2e-6, abs=1e-7))
    return "branched" if result.stats["nodes"] > 1 else "passed"


def test_it_proves_the_enumerated_optimum():
    outcomes = [check(seed) for seed in range(40)]
    assert outcomes.count("branched") >= 10
    assert "infeasible" in outcomes


def test_it_closes_a_way_among_obstacles_that_the_tree_does_not():
    problem, x0 = everyday.obstacles(0)
    ours, tree = (hc.solve(problem, x0, stages=x, node_limit=20_000) for x in ("guards", "tree"))
    assert (ours.status, tree.status) == ("optimal", "limit")
    assert tree.lower_bound < ours.cost <= tree.cost * (1 + 1e-6)


@pytest.mark.parametrize("change", [{"switch_cost": 1}, {"mode_price": [0, 0, 0, 0, 1]}])
def test_it_leaves_modes_that_differ_in_more_to_the_others(change):
    problem, x0 = everyday.obstacles(0, 4)
    with pytest.raises(hc.UnsupportedProblemError, match="None of the stages"):
        hc.solve(problem.replace(**change), x0, stages=["guards"])


if __name__ == "__main__":
    sweep(check, __doc__)
