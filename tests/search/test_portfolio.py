"""The stages alone and together: their bounds, their threads, their log and whose proof it is."""

import contextlib
import logging
import math
import re
import sys
import threading

import numpy as np
import pytest

import discrete
import enumerator
import hybridctl as hc
from benchmarks.cases import everyday, published
from hybridctl_search._settings import STAGE_NAMES
from mixtures import build, draw
from searches import tuned

# HiGHS starts at the first look at the clock, and so meets problems that end in milliseconds.
Eager = tuned(highs_delay=0, highs_priced_delay=0)


def few_switches(seed):
    """Return a problem that is long enough for the grid, and its optimum over all its schedules."""
    rng, N = np.random.default_rng(seed), 26
    A, c = np.eye(2) + 0.1 * rng.normal(size=(2, 2, 2)), 0.2 * rng.normal(size=(2, 2))
    x0, ends = rng.normal(size=2), np.array(np.triu_indices(N + 1)).T
    inside = (ends[:, :1] <= np.arange(N)) & (np.arange(N) < ends[:, 1:])
    schedules = np.vstack([inside, ~inside]).astype(int)
    states = discrete.runs(A, np.tile(c, (N, 1, 1)), x0, schedules)
    costs = np.square(states).sum(axis=(1, 2)) / 2
    problem = hc.Problem(hc.SwitchedSystem(A, c=c), N, 1, switching=hc.Switching(max_switches=2))
    return problem, x0, costs.min()


def priced_states(seed):
    """Return a linear cost on states that the modes multiply differently, and its optimum."""
    rng, N = np.random.default_rng(seed), 8
    A, x0, price = 0.7 * rng.normal(size=(2, 2, 2)), rng.normal(size=2), rng.normal(size=2)
    ends = x0[None]
    for _ in range(N):
        ends = np.vstack([*(ends @ A.mT)])
    return hc.Problem(hc.SwitchedSystem(A), N, final_price=price), x0, (ends @ price).min()


def mixture(seed, **recipe):
    d = draw(seed, without={"singular R"}, **recipe)
    return *build(d), enumerator.optimum(d)


@pytest.fixture(scope="module")
def enumerated():
    """Problems with their optima, among which each stage finds some of its own kind."""
    mixed = [mixture(seed, inputs=seed % 3 == 0) for seed in range(7000, 7024)]
    return [*mixed, *map(few_switches, range(3)), *map(priced_states, range(3))]


# "annealing" and "guards" have files of their own.
@pytest.mark.parametrize("name", [x for x in STAGE_NAMES if x not in ("annealing", "guards")])
def test_a_stage_alone_gives_a_valid_bound_or_says_why_not(name, enumerated):
    bounded, refusals, limit = 0, [], 0.3 if name == "highs" else 5
    for problem, x0, best in enumerated:
        try:
            result = hc.solve(problem, x0, "branch-and-bound", stages=[name], time_limit=limit)
        except hc.InfeasibleError:
            assert best == math.inf
            continue
        except (hc.UnsupportedProblemError, hc.SolverError) as error:
            refusals.append(str(error))
            continue
        room, bound = 1e-8 * (1 + abs(best)), result.lower_bound
        assert result.cost >= best - room
        assert bound is None or bound <= best + room
        assert result.status != "optimal" or result.cost <= best + 1e-6 * abs(best) + room
        bounded += bound is not None and bound >= best - 0.5 * abs(best)
    assert bounded >= 3
    reasons = rf"chosen \({name}\) (is for|found)|no schedule .* within its limit"
    assert all(re.search(reasons, text) for text in refusals), refusals
    assert name != "tree" or not refusals


@pytest.mark.parametrize(("given", "meant"), [("trees", "tree"), ("higs", "highs")])
def test_an_unknown_stage_is_refused_with_the_nearest(given, meant):
    with pytest.raises(hc.ProblemError, match=f"stages has '{given}'. Did you mean '{meant}'"):
        hc.make_controller("branch-and-bound", stages=["grid", given])


def test_stages_may_come_in_any_order_and_as_one_text():
    controller = hc.make_controller("branch-and-bound", stages="Tree, tangent")
    assert controller.stages == ("tangent", "tree")


def test_highs_alone_is_refused_under_a_node_limit():
    with pytest.raises(hc.ProblemError, match=r"'highs'.*node_limit"):
        hc.make_controller("branch-and-bound", stages=["highs"], node_limit=10)


@pytest.mark.parametrize("threads", [1, 2])
def test_one_thread_and_two_prove_the_optimum_of_enumeration(threads, enumerated):
    for problem, x0, best in enumerated:
        if best < math.inf:
            result = hc.solve(problem, x0, Eager(threads=threads, time_limit=None))
            assert result.cost == pytest.approx(best, rel=2e-6, abs=1e-8)
            assert result.lower_bound <= best + 1e-8 * (1 + abs(best))


@pytest.mark.parametrize("threads", [1, 2])
def test_highs_closes_what_the_other_stages_leave_open(threads):
    problem, x0 = everyday.battery_wear(0)
    alone = hc.solve(problem, x0, gap=1e-4, node_limit=2000)
    result = hc.solve(problem, x0, gap=1e-4, threads=threads, time_limit=60)
    assert (alone.status, alone.stats["certified"]) == ("limit", True)
    assert (result.status, result.stats["certified"]) == ("optimal", False)
    assert alone.lower_bound <= result.lower_bound <= alone.cost


def test_a_proof_is_certified_unless_it_is_that_of_highs():
    problem, x0 = everyday.battery_wear(0, N=8)
    own, other = (hc.solve(problem, x0, stages=[name]) for name in ("tree", "highs"))
    assert (own.status, own.stats["certified"]) == ("optimal", True)
    assert (other.status, other.stats["certified"]) == ("optimal", False)
    assert other.stats["bound"] == "highs"
    assert other.cost == pytest.approx(own.cost, rel=2e-6)


@pytest.mark.parametrize(
    ("case", "names"),
    [
        (lambda: published.example("converter", horizon=60), {"tree", "grid", "diagram"}),
        (lambda: published.growth(40), {"highs", "tree", "planes", "hull"}),
        (published.heat_pump_band, {"tangent", "highs", "tree", "diagram"}),
    ],
    ids=["converter", "growth", "house"],
)
def test_the_log_has_a_line_for_each_stage_that_takes_the_problem(case, names, caplog):
    with caplog.at_level(logging.INFO, "hybridctl"):
        result = hc.solve(*case(), time_limit=0.3)
    *lines, last = [text for text in caplog.messages if text.startswith(("stage ", "search: "))]
    line = re.compile(r"stage (\w+): (\d+\.\d+ s.+|not started|had no turn)")
    logged = [line.fullmatch(text)[1] for text in lines]
    assert logged == [name for name in STAGE_NAMES if name in logged]
    assert names <= set(logged)
    assert float(re.match(r"search: cost (\S+),", last)[1]) == pytest.approx(result.cost)


def test_the_log_says_what_a_stage_has_gained_and_is_silent_unless_asked(kreiss, caplog):
    hc.solve(*kreiss)
    assert not caplog.messages
    with caplog.at_level(logging.INFO, "hybridctl"):
        hc.solve(*kreiss, stages=["tree"])
    assert re.match(r"stage tree: .* nodes, raised the bound to 8\.526", caplog.messages[0])


class StopError(Exception):
    pass


def stop(_):
    raise StopError


@pytest.mark.parametrize("ending", [lambda _: True, stop], ids=["stopped", "raised"])
@pytest.mark.parametrize("threads", [1, 2])
def test_no_thread_outlives_a_solve_that_had_no_limit(threads, ending):
    """Neither HiGHS nor the search would end on these by itself."""
    before, interval, seen = set(threading.enumerate()), sys.getswitchinterval(), set()

    def callback(progress):
        seen.update(set(threading.enumerate()) - before)
        return ending(progress) if seen or progress.seconds > 5 else None

    controller = Eager(gap=0, time_limit=None, threads=threads, callback=callback)
    with contextlib.suppress(StopError, hc.SolverError):
        hc.solve(*everyday.zones(1), controller)
    assert seen
    for thread in seen | (set(threading.enumerate()) - before):
        thread.join(20)
        assert not thread.is_alive(), thread.name
    assert sys.getswitchinterval() >= interval


def test_mpc_over_the_default_closes_each_step_where_only_highs_can():
    problem, x0 = everyday.battery_wear(0)
    inner = {"gap": 1e-4, "time_limit": 60}
    run = hc.Simulator(problem).run({"name": "mpc", "inner": inner}, x0, steps=3)
    assert (run.stats["limited_steps"], len(run.violations)) == (0, 0)
    without = hc.Simulator(problem).run({"name": "mpc", "node_limit": 2000}, x0, steps=3)
    assert without.stats["limited_steps"] == 3


def test_shrinking_mpc_over_highs_alone_has_the_optimal_cost():
    problem, x0 = everyday.battery_wear(1, N=8)
    run = hc.solve(problem, x0, "mpc", shrinking=True, inner={"stages": ["highs"]})
    assert run.cost == pytest.approx(hc.solve(problem, x0, stages=["tree"]).cost, rel=1e-5)


@pytest.mark.parametrize(("pumps", "controller"), [(12, None), (14, None), (14, "miqp")])
def test_many_pumps_get_a_schedule_within_a_second(pumps, controller):
    result = hc.solve(*everyday.small_pumps(0, pumps=pumps), controller, time_limit=1)
    assert result.status in ("optimal", "limit")
    assert result.levels.shape == (96, pumps)
    assert not len(result.violations)


def heating(problem, x0):
    """Return the least cost of `radiators`, over every run that stays in the band."""
    system, x, cost = problem.system, np.array([x0]), np.zeros(1)
    for w, price in zip(problem.forecast, problem.x_price[1:], strict=True):
        x = x @ system.A.mT + (system.c + system.E @ w)[:, None]
        rooms = x[..., : len(x0) // 2]
        inside = ((rooms >= 18) & (rooms <= 24)).all(axis=2)
        x, cost = x[inside], (cost + x @ price)[inside]
    return cost.min()


@pytest.mark.parametrize("controller", [None, "miqp"], ids=["default", "miqp"])
def test_valves_that_multiply_states_are_solved_as_by_enumeration(controller):
    problem, x0 = everyday.four_rooms(0, N=3)
    result, best = hc.solve(problem, x0, controller), heating(problem, x0)
    assert result.status == "optimal"
    assert result.lower_bound <= best + 1e-9
    assert result.cost == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("controller", [None, "miqp"], ids=["default", "miqp"])
@pytest.mark.parametrize(("rooms", "devices"), [(3, False), (4, True)])
def test_the_bound_is_finite_where_valves_multiply_limited_states(rooms, devices, controller):
    problem, x0 = everyday.radiators(0, 12, rooms, devices)
    result = hc.solve(problem, x0, controller, gap=0.9, time_limit=60)
    assert 0 < result.lower_bound <= result.cost
