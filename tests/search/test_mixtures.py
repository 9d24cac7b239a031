"""Controllers on random mixtures of every feature, against the enumerator.

For many more seeds: python tests/support/sweep.py test_mixtures COUNT [FIRST] [-c CONTROLLER]
"""

import math

import pytest

import enumerator
import hybridctl as hc
from exact import needs_scip, outcome
from mixtures import ROWS, build, draw
from sweep import sweep


def check(seed, name=None, **recipe):
    d = draw(seed, **recipe)
    return outcome(d, *build(d), name)


@needs_scip
@pytest.mark.parametrize("seed", range(150))
def test_the_default_controller_matches(seed):
    assert check(seed) in ("passed", "infeasible")


@needs_scip
@pytest.mark.parametrize("seed", range(200, 240))
def test_miqp_matches(seed):
    assert check(seed, "miqp") != "refused"


@pytest.mark.parametrize("name", ["exact-dp", "pruned-dp"])
@pytest.mark.parametrize("seed", range(300, 360))
def test_the_dynamic_programs_match(seed, name):
    assert check(seed, name, without=ROWS) in ("passed", "infeasible")


@pytest.mark.parametrize("name", ["four-stage", "greedy", "fixed-sequence"])
@pytest.mark.parametrize("seed", range(400, 440))
def test_heuristics_are_legal_and_no_cheaper(seed, name):
    without = {"singular R", "guards"} if name == "four-stage" else {"singular R"}
    assert check(seed, name, without=without) != "refused"


def test_the_mixtures_have_every_feature_negative_costs_and_infeasible_problems():
    draws = [draw(seed) for seed in range(150)]
    found = frozenset().union(*(build(d)[0].features for d in draws))
    assert found == set(hc.Feature) - {hc.Feature.MOVING_COEFFICIENTS}
    costs = [enumerator.optimum(d) for d in draws if len(enumerator.sequences(d))]
    assert len(costs) < len(draws)
    assert min(costs) < 0
    assert max(costs) == math.inf


if __name__ == "__main__":
    sweep(check, __doc__)
