"""Other units for each state and input, and an origin on the bounds, change no answer.

For many more seeds: python tests/support/sweep.py test_units COUNT [FIRST] [-c CONTROLLER]
"""

import math

import numpy as np
import pytest

import enumerator
import hybridctl as hc
from enumerator import at
from exact import exact_controller, needs_scip
from mixtures import PARTS, build, draw
from sweep import sweep
from units import moved, rescaled


def _origin(rng, d, letter, width):
    """For each entry, one of its bounds if it has any."""
    origin = np.zeros(width)
    for side in rng.permutation(["min", "max"]):
        limits = at(d.bounds.get(f"{letter}_{side}"), d.N, np.full(width, np.inf))
        origin = np.where(np.isfinite(limits), limits, origin)
    return origin


class Noting(hc.Controller):
    """An inner controller that notes the bound of each plan."""

    name, supports = "noting", frozenset(hc.Feature)

    def __init__(self, inner):
        self.inner, self.bounds = inner, []

    def design(self, problem, x0):
        return self.redesign(problem, x0, None)

    def redesign(self, problem, x0, previous):
        policy = self.inner.redesign(problem, x0, previous)
        self.bounds.append(policy.lower_bound)
        return policy


def _attempt(d, controller):
    """Return the run, or its part before an infeasible step, and whether it came to its end."""
    try:
        return hc.solve(*build(d), controller), True
    except hc.InfeasibleError as error:
        return error.partial, False


def _near(a, b):
    return math.isclose(a, b, rel_tol=5e-6, abs_tol=1e-7)


def _check_optimum(d, other, du, su, less, controller, status):
    """The run in the other units must be an optimum of the problem as it was drawn."""
    (result, ended), best = _attempt(other, controller), enumerator.optimum(d)
    name = controller.name
    assert ended == (best < math.inf), f"{name} has a run: {ended}; the optimum is {best}"
    if ended:
        cost, size, outside = enumerator.audit(d, result.modes, result.inputs / du + su)
        assert outside <= 1e-7, f"{name} passes a hard limit by {outside}"
        assert _near(cost, best), f"{name} takes a run that costs {cost}; the optimum is {best}"
        assert _near(result.cost + less, best), f"{name} reports {result.cost + less} for {best}"
        zero = min(abs(best), abs(best - less)) < 1e-4 * (size + abs(less)) + 1e-9
        assert result.status == status or zero, f"{name} is {result.status}, and was {status}"


def _check_receding(d, other, dx, sx, less, inner, horizon):
    """The two loops must agree up to a step, if there is one, at which two plans tie."""
    notes = Noting(inner), Noting(inner)
    (a, a_ended), (b, b_ended) = (
        _attempt(each, hc.make_controller("mpc", inner=note, horizon=horizon))
        for each, note in zip((d, other), notes, strict=True)
    )
    for k, (one, two) in enumerate(zip(*(note.bounds for note in notes), strict=False)):
        assert None in (one, two) or _near(one, two + less), f"plan {k}: {one} and {two + less}"
        states = a.states[k + 1], b.states[k + 1] / dx + sx
        if a.modes[k] != b.modes[k] or not np.allclose(*states, rtol=1e-8, atol=1e-8):
            return
    steps = [len(note.bounds) for note in notes]
    assert (a_ended, steps[0]) == (b_ended, steps[1]), f"'mpc' makes {steps} plans"
    assert not a_ended or _near(a.cost, b.cost + less), f"'mpc' costs {a.cost} and {b.cost + less}"


def check(seed, name=None):
    rng = np.random.default_rng([seed, 3])
    # Every other problem has bounds alone, and all the more of them are active. Few may have a
    # singular R, as one of those takes as long as thirty of the others.
    mixed = {"without": {"singular R"} if seed % 10 else ()}
    d = draw(seed, **({"share": 0.6, "without": PARTS - {"bounds"}} if seed % 2 else mixed))
    sx, su = _origin(rng, d, "x", d.n), _origin(rng, d, "u", d.m)
    dx, du = 10 ** rng.uniform(-8, 8, d.n), 10 ** rng.uniform(-8, 8, d.m)
    other, less = moved(d, sx, su)
    other, controller = rescaled(other, dx, du), exact_controller(build(d)[0], name)
    if not build(other)[0].features <= controller.supports:
        return "refused"
    plain, feasible = _attempt(d, controller)
    for outer in (controller, hc.make_controller("mpc", inner=controller, shrinking=True)):
        _check_optimum(d, other, du, su, less, outer, feasible and plain.status)
    _check_receding(d, other, dx, sx, less, controller, int(rng.integers(1, d.N + 1)))
    return "passed" if feasible else "infeasible"


@needs_scip
@pytest.mark.parametrize("seed", [*range(60), 96])  # 96 fails at step 0, outside a soft limit
def test_units_and_origin_change_nothing(seed):
    assert check(seed) in ("passed", "infeasible")


@pytest.mark.parametrize("seed", range(30))
def test_the_changes_of_variables_keep_the_enumerators_optimum(seed):
    d, rng = draw(seed, share=0.5), np.random.default_rng(seed)
    other, less = moved(d, rng.normal(size=d.n), rng.normal(size=d.m))
    other = rescaled(other, rng.uniform(0.5, 2, d.n), rng.uniform(0.5, 2, d.m))
    assert enumerator.optimum(other) + less == pytest.approx(enumerator.optimum(d), abs=1e-7)


if __name__ == "__main__":
    sweep(check, __doc__)
