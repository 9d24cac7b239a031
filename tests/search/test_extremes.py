"""Far limits, prohibitive prices and negligible weights give no false proof and no broken limit.

For many more seeds: python tests/support/sweep.py test_extremes COUNT [FIRST] [-c CONTROLLER]
"""

import functools
import itertools
import math

import numpy as np
import pytest

import enumerator
import hybridctl as hc
from extremes import CHANGES, far_limits
from hybridctl.kit import make_default
from mixtures import ROWS, build, draw
from sweep import sweep

GAP = 1e-5


def kind(seed, rows):
    """Return a seed's change. Without `rows`, it is one of the two that need no limit."""
    return CHANGES[seed % len(CHANGES)] if rows else CHANGES[2 + seed % 2]


@functools.cache
def extreme(seed, rows):
    """Return a feasible draw with one kind of extreme number, its twin and their optimum."""
    rng, change = np.random.default_rng([seed, 4]), kind(seed, rows)
    without = () if rows else ROWS
    for attempt in itertools.count():
        d = draw(1000 * seed + attempt, share=0.45, without=without)
        pair = enumerator.optimum(d) < math.inf and change(d, rng)
        if pair and (best := enumerator.optimum(pair[1])) < math.inf:
            return *pair, best
    raise AssertionError


def check(seed, name=None):
    rows = name not in ("exact-dp", "pruned-dp")
    d, twin, best = extreme(seed, rows)
    problem, x0 = build(d)
    name = name or make_default(problem).name
    controller = hc.make_controller(
        name, **{"exact-dp": {}, "pruned-dp": {"loss": GAP}}.get(name, {"gap": GAP})
    )
    if not problem.features <= controller.supports:
        return "refused"
    result = hc.solve(problem, x0, controller)
    cost, size, outside = enumerator.audit(twin, result.modes, result.inputs)
    if kind(seed, rows) is far_limits:  # a free input may pass the twin's stand-in
        outside = min(outside, enumerator.audit(d, result.modes, result.inputs)[2])
    room = 1e-8 * size + 1e-8
    assert outside <= 1e-7, f"{name} passes a hard limit by {outside}"
    best = min(best, cost)  # at such an R the enumerator's QP can stop short of the audited run
    assert result.cost >= best - room, f"{name} costs {result.cost}, below the optimum {best}"
    bound = -math.inf if result.lower_bound is None else result.lower_bound
    assert bound <= best + room, f"{name} has the bound {bound}, above the optimum {best}"
    if result.status != "optimal":
        return f"{result.status} ({kind(seed, rows).__name__})"
    worst = max(cost, result.cost)
    assert worst <= best + GAP * abs(best) + room, f"{name} proves {worst}; the optimum is {best}"
    return "passed"


def checked(seed, name):
    try:
        return check(seed, name)
    except Exception as error:
        error.add_note(f"seed {seed}")
        raise


@pytest.mark.parametrize("name", [None, "miqp"], ids=["default", "miqp"])
def test_no_proof_is_false_and_nearly_all_are_found(name):
    outcomes = {seed: checked(seed, name) for seed in range(7 * len(CHANGES))}
    unproven = {seed: word for seed, word in outcomes.items() if word != "passed"}
    assert len(unproven) <= 2, unproven


def test_a_first_schedule_at_a_prohibitive_price_costs_miqp_no_proof():
    """Each of the plain schedules that it starts from pays 5e14, and the optimum is 2.3."""
    assert check(26, "miqp") == "passed"


@pytest.mark.parametrize("name", ["exact-dp", "pruned-dp"])
def test_the_dynamic_programs_give_no_false_proof(name):
    """They take no limits, so they get the two changes that need none."""
    outcomes = [checked(seed, name) for seed in range(24)]
    assert "refused" not in outcomes
    assert "passed" in outcomes


if __name__ == "__main__":
    sweep(check, __doc__)
