"""The stage "annealing"."""

import contextlib
import math

import enumerator
import hybridctl as hc
from benchmarks.cases import everyday
from mixtures import build, draw


def test_annealing_alone_finds_the_enumerated_optimum_and_claims_no_proof():
    found = []
    for seed in range(30):
        if (best := enumerator.optimum(d := draw(seed, inputs=False))) == math.inf:
            continue
        with contextlib.suppress(hc.SolverError):
            result = hc.solve(*build(d), stages=["annealing"], node_limit=20_000)
            assert result.lower_bound <= min(best, 0)
            assert result.cost >= best - 1e-9 * (1 + abs(best))
            assert not len(result.violations)
            found.append(result.cost <= best + 1e-9 * (1 + abs(best)))
    assert sum(found) >= 15


def test_annealing_crosses_hard_limits_to_beat_the_beams():
    problem, x0 = everyday.radiators(0)
    ours, beams = (
        hc.solve(problem, x0, stages=x, node_limit=300_000) for x in ("annealing", "tree")
    )
    assert ours.cost < 0.99 * beams.cost
