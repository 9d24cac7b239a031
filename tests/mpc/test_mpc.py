"""Replanning, on receding and shrinking horizons."""

import tracemalloc

import numpy as np
import pytest

import hybridctl as hc
from hybridctl import families
from oracle import KREISS_COST, admissible, all_costs, random_rules

EXACT = {"name": "branch-and-bound", "gap": 1e-12}


def shaken(problem, level=0.3):
    return hc.Simulator(
        problem, disturbance=lambda k, rng: rng.normal(0, level, problem.system.n_states)
    )


@pytest.mark.parametrize("inner", ["branch-and-bound", "exact-dp"])
def test_an_undisturbed_shrinking_horizon_is_optimal(kreiss, inner):
    result = hc.solve(*kreiss, "mpc", inner=inner, shrinking=True)
    assert result.cost == pytest.approx(KREISS_COST, rel=1e-12)
    assert result.status == "optimal"


@pytest.mark.parametrize("shrinking", [True, False])
def test_each_disturbed_action_is_that_of_a_fresh_solve(shrinking):
    problem, x0 = families.unstable(3, 3, 8, 0)
    x_ref = np.linspace([0, 0, 0], [1, 2, 0], 9)
    problem = problem.replace(
        switch_cost=0.05, x_ref=x_ref, bounds=hc.Bounds(u_min=-0.7, u_max=0.7)
    )
    controller = {"name": "mpc", "inner": EXACT} | (
        {"shrinking": True} if shrinking else {"horizon": 4}
    )
    run = shaken(problem).run(controller, x0, steps=8 if shrinking else 14, rng=0)
    for k, mode in enumerate(run.modes):
        N = 8 - k if shrinking else 4
        rest = problem.replace(
            horizon=N,
            x_ref=x_ref[np.minimum(np.arange(k, k + N + 1), 8)],
            switching=hc.Switching(initial_mode=run.modes[k - 1] if k else None),
        )
        fresh = hc.solve(rest, run.states[k], EXACT)
        assert fresh.modes[0] == mode
        np.testing.assert_allclose(fresh.inputs[0], run.inputs[k], atol=1e-9)


@pytest.mark.parametrize("seed", range(60))
def test_each_plan_is_the_best_that_the_past_allows(seed):
    """The rules hold across replans, the caps over every N steps, and nothing more is forbidden."""
    rng = np.random.default_rng(seed)
    problem, x0 = families.unstable(2, 2, 6, seed)
    problem, H = problem.replace(switching=random_rules(rng, 2, 6, 0.4)), int(rng.integers(1, 5))
    rules, stopped = problem.switching, False
    try:
        run = shaken(problem).run(
            {"name": "mpc", "inner": EXACT, "horizon": H}, x0, steps=16, rng=0
        )
    except hc.InfeasibleError as error:
        run, stopped = error.partial, True
    past, free = run.modes.tolist(), problem.replace(horizon=H, switching=None)
    for k in range(len(past) + stopped):
        plans = {
            s: c
            for s, c in all_costs(free, run.states[k]).items()
            if admissible(rules, [*past[:k], *s], 6)
        }
        assert [min(plans, key=plans.get)[0]] == past[k : k + 1] if plans else k == len(past)


@pytest.mark.parametrize(
    "inner", ["branch-and-bound", "exact-dp", "four-stage", "greedy", "fixed-sequence"]
)
@pytest.mark.parametrize("shape", [{"horizon": 3}, {"shrinking": True}])
def test_no_rule_is_broken_whatever_the_inner_controller(kreiss, inner, shape):
    rules = hc.Switching(
        initial_mode=0, min_dwell=[2, 3], max_dwell=[4, 5], max_switches=3, max_uses=[5, 9]
    )
    problem = kreiss[0].replace(horizon=10, switching=rules)
    run = shaken(problem).run({"name": "mpc", "inner": inner} | shape, kreiss[1], rng=1)
    assert admissible(problem.switching, run.modes)


@pytest.mark.parametrize("shape", [{"horizon": 10}, {"shrinking": True}])
def test_the_table_is_built_once_and_steps_are_timed(shape):
    case = hc.load("drugs")
    stats = shaken(case.problem, 5).run({"name": "mpc"} | shape, case.x0, rng=0).stats
    assert stats["tables"] == 1
    assert stats["step_seconds"].shape == (42,)


def test_a_budget_of_one_node_keeps_the_shifted_plan():
    problem, x0 = families.sampled(3, 3, 12, 2)
    result = hc.Simulator(problem).run({"name": "mpc", "node_limit": 1}, x0, steps=30)
    assert result.stats["nodes"] <= 30 * 3
    assert result.stats["limited_steps"] == 30
    assert result.cost < hc.solve(problem.replace(horizon=30), x0, "greedy").cost
    with pytest.raises(hc.ProblemError, match="'greedy' has no option node_limit"):
        hc.make_controller("mpc", inner="greedy", node_limit=5)


def test_an_infeasible_step_ends_the_run_unless_told_to_relax():
    case, push = hc.load("converter"), np.zeros((60, 2))
    push[9] = 0.6, 0
    loop = hc.Simulator(case.problem.replace(horizon=8), disturbance=push)
    with pytest.raises(hc.InfeasibleError, match=r"step 10.*on_infeasible='relax'") as caught:
        loop.run("mpc", case.x0, steps=60)
    assert len(caught.value.partial.modes) == 10
    result = loop.run({"name": "mpc", "on_infeasible": "relax"}, case.x0, steps=60)
    assert result.stats["relaxed_steps"][0] == result.violations[0] == 10
    assert result.violations[-1] < 30


def test_the_inner_controllers_refusal_comes_through():
    case = hc.load("converter")
    with pytest.raises(hc.UnsupportedProblemError, match=r"'exact-dp'.*state bounds"):
        hc.solve(case.problem, case.x0, "mpc", inner="exact-dp")


def test_memory_grows_only_by_the_trajectory():
    case, peaks = hc.load("network"), []
    loop = shaken(case.problem.replace(horizon=6, switching=hc.Switching(max_uses=[6, 2])), 0.01)
    for steps in (10, 200, 1200):
        tracemalloc.start()
        loop.run("mpc", case.x0, steps=steps, rng=0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert (peaks[2] - peaks[1]) / 1000 < 400


def test_a_plant_with_guards_is_kept_in_place_though_noise_misleads_its_modes():
    def side(**limit):
        return [hc.Constraint(x=[1, 0], **limit)]

    A = [[[1, 0.05], [0.5, 1]], [[1, 0.05], [-2, 1]]]
    problem = hc.Problem(
        hc.SwitchedSystem(A, [[[0], [0.05]]] * 2, c=[[0, 0], [0, 0.025]]),
        10,
        [10, 1],
        0.1,
        Qf=[200, 20],
        bounds=hc.Bounds(x_min=[-0.2, None], x_max=[0.2, None], u_min=-3, u_max=3),
        guards={0: side(max=0.01), 1: side(min=0.01)},
    )
    loop = hc.Simulator(
        problem,
        disturbance=lambda k, rng: [0, rng.normal(0, 0.03)],
        noise=lambda k, rng: rng.normal(0, 0.01, 2),
    )
    run = loop.run({"name": "mpc", "on_infeasible": "relax"}, [0.1, 0.3], steps=300, rng=0)
    assert (run.modes == (run.states[:-1, 0] > 0.01)).all()
    assert 30 < run.modes.sum() < 270
    assert not len(run.violations)
