"""Every controller, on random mixtures of all the features, against the enumerator."""

import itertools
import math

import pytest

import hybridctl as hc
from hybridctl import families
from oracle import KREISS_COST, admissible, all_costs, fixed_mode_cost, optimum, random_problem

BOUNDS = {hc.Feature.STATE_BOUNDS, hc.Feature.INPUT_BOUNDS}
SEARCH = {"name": "branch-and-bound", "gap": 1e-10}
EXACT = [SEARCH, "exact-dp", {"name": "pruned-dp", "loss": 1e-9}]
EXACT += [{"name": "mpc", "shrinking": True, "inner": SEARCH}]
PAIRS = list(itertools.product(*(hc.available()[kind] for kind in ("relaxations", "projections"))))


def outcome(problem, x0, controller, best):
    """Return the checked result, or None if the controller rightly gave none."""
    try:
        result = hc.solve(problem, x0, controller)
    except hc.UnsupportedProblemError:
        assert problem.features - hc.make_controller(controller).supports
        return None
    except hc.InfeasibleError:
        assert best == math.inf
        return None
    bounds = problem.bounds
    assert admissible(problem.switching, result.modes)
    assert (result.inputs >= bounds.u_min).all()
    assert (result.inputs <= bounds.u_max).all()
    assert (result.states[1:] >= bounds.x_min - 1e-8).all()
    assert (result.states[1:] <= bounds.x_max + 1e-8).all()
    assert result.cost >= best * (1 - 1e-8) - 1e-12
    assert result.lower_bound is None or result.lower_bound <= best * (1 + 1e-8) + 1e-12
    return result


def heuristic_outcome(problem, x0, controller, best):
    try:
        return outcome(problem, x0, controller, best)
    except hc.SolverError as error:
        message = str(error)
    assert problem.features & BOUNDS
    assert "found no" in message
    return None


@pytest.mark.parametrize("seed", range(300))
def test_exact_controllers_match(seed):
    problem, x0 = random_problem(seed)
    best = optimum(problem, x0)
    for controller in EXACT:
        if result := outcome(problem, x0, controller, best):
            assert result.cost == pytest.approx(best, rel=1e-8, abs=1e-12)
            assert result.status == "optimal"


@pytest.mark.parametrize("seed", range(120))
def test_heuristics_are_admissible_and_no_cheaper(seed):
    problem, x0 = random_problem(1000 + seed)
    best = optimum(problem, x0)
    relaxation, projection = PAIRS[seed % len(PAIRS)]
    method = {"name": "four-stage", "relaxation": relaxation, "projection": projection}
    controllers = [method, method | {"polish": True}, "greedy", "fixed-sequence"]
    results = [heuristic_outcome(problem, x0, controller, best) for controller in controllers]
    assert all(result.status == "heuristic" for result in results if result)
    if results[0]:
        assert results[1].cost <= results[0].cost * (1 + 1e-9) + 1e-12
    if results[3]:
        expected = fixed_mode_cost(problem, x0, results[3].modes)
        assert results[3].cost == pytest.approx(expected, rel=1e-8, abs=1e-12)


@pytest.mark.parametrize("seed", range(20))
def test_miqp_matches(seed):
    pytest.importorskip("pyscipopt")
    problem, x0 = random_problem(2000 + seed, share=0.45)
    best = optimum(problem, x0)
    result = heuristic_outcome(problem, x0, "miqp", best)
    assert result is not None or best == math.inf
    if result:
        assert result.cost == pytest.approx(best, rel=1e-4, abs=1e-9)


def test_both_kinds_of_infeasibility_are_named():
    cases = [random_problem(seed) for seed in range(150)]
    causes = set()
    for problem, x0 in cases:
        if min((costs := all_costs(problem, x0)).values(), default=math.inf) == math.inf:
            causes.add(cause := "bounds" if costs else "rules")
            with pytest.raises(hc.InfeasibleError, match=cause):
                hc.solve(problem, x0)
    assert causes == {"rules", "bounds"}


@pytest.mark.parametrize("family", [families.paper, families.unstable, families.sampled])
@pytest.mark.parametrize(("n", "q", "N"), [(2, 2, 8), (3, 3, 5), (5, 2, 7)])
def test_the_papers_problem_to_ten_digits(family, n, q, N):
    for seed in range(3):
        problem, x0 = family(n, q, N, seed)
        best = optimum(problem, x0)
        for controller in EXACT[:2]:
            result = hc.solve(problem, x0, controller)
            assert result.cost == pytest.approx(best, rel=1e-10)
            assert result.gap <= 1e-10


@pytest.mark.parametrize("controller", ["exact-dp", "branch-and-bound"])
def test_the_papers_example(kreiss, controller):
    result = hc.solve(*kreiss, controller)
    assert result.cost == pytest.approx(KREISS_COST, rel=1e-14)
    assert result.modes.tolist() == [0, 1] * 7 + [0]
    assert result.status is hc.Status.OPTIMAL
