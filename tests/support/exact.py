"""Hold a controller's run of a draw from `mixtures`, and its claims, to the enumerator."""

import importlib.util
import math

import pytest

import enumerator
import hybridctl as hc
from hybridctl.kit import make_default

EXACT = {
    "branch-and-bound": {"gap": 1e-9},
    "miqp": {"gap": 1e-6},
    "exact-dp": {},
    "pruned-dp": {"loss": 1e-9},
}
LIMITS = {hc.Feature.STATE_BOUNDS, hc.Feature.INPUT_BOUNDS, hc.Feature.CONSTRAINTS}
LIMITS |= {hc.Feature.TERMINAL, hc.Feature.GUARDS}


def exact_controller(problem, name=None):
    """The named controller or the problem's default, asked for a tight gap."""
    name = name or make_default(problem).name
    return hc.make_controller(name, **EXACT.get(name, {}))


def compare(d, result, best):
    """Hold a run and its claims to the enumerator."""
    modes, name = result.modes.tolist(), result.controller
    assert modes in enumerator.sequences(d).tolist(), f"{name}: {modes} breaks the rules"
    cost, size, outside = enumerator.audit(d, modes, result.inputs)
    room = 1e-9 * size + 1e-9
    assert outside <= 1e-7, f"{name} passes a hard limit by {outside}"
    assert abs(result.cost - cost) <= room, f"the Simulator charges {result.cost} for {cost}"
    assert cost >= best - 10 * room, f"{name} costs {cost}, below the optimum {best}"
    bound = -math.inf if result.lower_bound is None else result.lower_bound
    assert bound <= best + 10 * room, f"{name} has the bound {bound}, above the optimum {best}"
    if name in EXACT:
        near = 10 * room + (1e-5 if name == "miqp" else 1e-8) * abs(best)
        assert cost <= best + near, f"{name} costs {cost} ({result.status}); the optimum is {best}"
        unclaimed = name == "miqp" and result.lower_bound is None and not d.singular
        proven = result.status == "optimal" or unclaimed or abs(best) < 1e-4 * size + 1e-9
        # A price can be the small difference of two large squares, which costs a bound digits.
        proven = proven or (hc.Feature.PRICES in result.problem.features and result.gap < 1e-6)
        assert proven, f"{name} ends as {result.status}, at the gap {result.gap}"


def outcome(d, problem, x0, name=None):
    """Solve the problem of a draw, hold the answer to the enumerator, and say how it ended."""
    best, controller = enumerator.optimum(d), exact_controller(problem, name)
    if not problem.features <= controller.supports:
        return "refused"
    try:
        result = hc.solve(problem, x0, controller)
    except hc.InfeasibleError as error:
        if best < math.inf:
            raise AssertionError(f"the optimum is {best}, but: {error}") from error
        return "infeasible"
    except hc.SolverError as error:
        excused = controller.name not in EXACT or (controller.name == "miqp" and best == math.inf)
        if excused and problem.features & LIMITS and "found no" in str(error):
            return "gave up"
        raise
    compare(d, result, best)
    return "passed"


needs_scip = pytest.mark.skipif(not importlib.util.find_spec("pyscipopt"), reason="needs SCIP")
