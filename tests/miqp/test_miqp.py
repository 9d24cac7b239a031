"""The controller "miqp": its form, its solvers and its claims."""

import itertools
import os
import signal
import subprocess
import sys
import warnings

import numpy as np
import pytest

import enumerator
import hybridctl as hc
from hybridctl import families
from hybridctl_miqp._solvers import make_solver
from hybridctl_plan.milp.formulation import Hull
from hybridctl_plan.milp.solve import MixedIntegerSolve
from mixtures import build, draw


def battery(N=12):
    """A linear cost, a singular R, and a gain that depends on the sign of the input."""
    problem = hc.Problem(
        hc.SwitchedSystem([[[1.0]], [[1.0]]], [[[0.9]], [[1.1]]]),
        N,
        u_price=2 + np.sin(np.arange(N)),
        bounds=hc.Bounds(x_min=0, x_max=2, u_min=-1, u_max=1),
        guards={0: [hc.Constraint(u=[1], min=0)], 1: [hc.Constraint(u=[1], max=0)]},
    )
    return problem, np.array([1.0])


def pumps(count, N, **more):
    """On/off pumps, each with a dwell time, that keep a tank from running dry."""
    devices = [hc.Device(f"pump {j}", [1.0 + j % 3]) for j in range(count)]
    problem = hc.Problem(
        hc.SwitchedSystem([[1.0]], c=[-count / 2], devices=devices),
        N,
        level_price=np.outer(1 + np.arange(N) % 4, 1 + np.arange(count)),
        switching=hc.per_device([hc.Switching(initial_mode=0, min_dwell=3)] * count),
        bounds=hc.Bounds(x_min=0, x_max=count),
        **more,
    )
    return problem, np.array([1.0])


def binaries(problem, x0):
    """Return how many binaries reach HiGHS."""
    highs, seen = make_solver("HIGHS", {}), []

    def solver(program, request):
        seen.append(program.integer.sum())
        return highs(program, request)

    solver.hull = highs.hull
    MixedIntegerSolve(problem, x0, solver).run(1e-4, 10)
    return seen[0]


def test_twelve_devices_with_dwell_times_take_twelve_binaries_a_step():
    result = hc.solve(*pumps(12, 8))
    assert (result.controller, result.status) == ("miqp", "optimal")
    assert binaries(*pumps(12, 8)) == 12 * 8
    for levels in result.levels.T:
        runs = [len(list(run)) for _, run in itertools.groupby([0, 0, 0, *levels])]
        assert min(runs[:-1], default=3) >= 3


def test_only_the_devices_that_act_together_share_their_binaries():
    problem, x0 = pumps(4, 4)
    both = problem.system.levels[:, 1] * problem.system.levels[:, 3]
    problem = problem.replace(mode_price=-9 * both)
    assert binaries(problem, x0) == (1 + 1 + 4) * 4
    searched = hc.solve(problem, x0, node_limit=10**7)
    assert hc.solve(problem, x0, "miqp").cost == pytest.approx(searched.cost)


def test_a_linear_problem_loads_no_compiler_and_no_extra():
    script = """
import sys
import hybridctl as hc
bounds = hc.Bounds(x_min=0, u_min=-1, u_max=1)
problem = hc.Problem(hc.SwitchedSystem([[1.0]], [[1.0]]), 3, u_price=[1, 3, 2], bounds=bounds)
result = hc.solve(problem, 0.5)
assert (result.stats["solver"], result.status, result.cost) == ("HIGHS", "optimal", -3), result
assert not {"numba", "cvxpy", "pyscipopt"} & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_disturbed_run_gets_new_inputs_that_keep_the_limits():
    problem, x0 = battery()
    leak = np.zeros((12, 1))
    leak[1] = -0.3
    result = hc.Simulator(problem, disturbance=leak).run("miqp", x0)
    assert not len(result.violations)
    assert result.states.min() == pytest.approx(0, abs=1e-9)


def test_a_schedule_that_is_feasible_only_to_the_solvers_tolerance_is_cut_off():
    system = hc.SwitchedSystem([[1.0]], devices=[hc.Device("a", [1.0]), hc.Device("b", [1.5])])
    end = [hc.Constraint(x=[1], min=2 + 3e-8)]
    result = hc.solve(hc.Problem(system, 2, level_price=[1, 2], terminal=end), 0, "miqp")
    assert (result.cost, result.status) == (3, "optimal")


def test_an_infeasible_problem_names_the_limit_or_is_proven_so():
    problem, x0 = battery()
    with pytest.raises(hc.InfeasibleError, match=r"lower limit 3 .* at step 1"):
        hc.solve(problem.replace(bounds=hc.Bounds(x_min=3, u_min=-1, u_max=1)), x0)
    between = [hc.Constraint(x=[1], min=0.4, max=0.6)]
    with pytest.raises(hc.InfeasibleError, match="HIGHS has proven"):
        hc.solve(*pumps(2, 4, terminal=between), "miqp")


def test_errors_name_their_cause(kreiss):
    with pytest.raises(hc.UnsupportedProblemError, match="linear mixed-integer programs only"):
        hc.solve(*kreiss, "miqp", solver="scipy")
    with pytest.raises(hc.ProblemError, match="HIGHS does not take the option 'mip_gap'"):
        hc.solve(*battery(), "miqp", options={"highs_options": {"mip_gap": 1}})
    with pytest.raises(hc.SolverError, match="ran out of time"):
        hc.solve(*pumps(6, 40), "miqp", time_limit=1e-9)
    with pytest.raises(hc.SolverError, match=r"CLARABEL cannot solve"):
        hc.solve(*battery(), "miqp", solver="clarabel")


def test_nested_options_add_to_the_limits(kreiss):
    pytest.importorskip("pyscipopt")
    with pytest.raises(hc.SolverError, match="ran out of time"):
        hc.solve(*kreiss, "miqp", time_limit=1e-9, options={"scip_params": {"limits/nodes": 999}})


def test_any_solver_of_cvxpy_serves_and_warns_of_nothing():
    with warnings.catch_warnings(action="error"):
        result = hc.solve(*battery(), "miqp", solver="scipy")
    assert result.cost == pytest.approx(hc.solve(*battery()).cost, rel=1e-4)
    assert result.lower_bound is None


@pytest.mark.skipif(os.name != "posix", reason="sends itself a signal")
@pytest.mark.parametrize("solver", ["HIGHS", "SCIP"])
def test_ctrl_c_ends_a_solve(solver):
    """The program is a market split, which no solver finishes."""
    rng = np.random.default_rng(0)
    effects = rng.uniform(0, 1, (8, 6))
    system = hc.SwitchedSystem(
        np.diag(rng.uniform(0.97, 1, 6)),
        devices=[hc.Device(str(j), effect) for j, effect in enumerate(effects)],
    )
    end = [hc.Constraint(x=np.eye(6), min=20, max=20, soft=1)]
    if solver == "SCIP":
        pytest.importorskip("pyscipopt")
    # From another process, as a terminal's signal comes.
    command = f"import os, time; time.sleep(1); os.kill({os.getpid()}, {int(signal.SIGINT)})"
    problem = hc.Problem(system, 12, terminal=end)
    with pytest.raises(KeyboardInterrupt), subprocess.Popen([sys.executable, "-c", command]):
        hc.solve(problem, np.zeros(6), "miqp", solver=solver, time_limit=60)


def test_a_licence_that_is_too_small_is_named():
    pytest.importorskip("gurobipy")
    try:
        hc.solve(*families.paper(4, 3, 40, 0), "miqp", solver="gurobi", time_limit=0.1)
    except hc.SolverError as error:
        message = str(error)
    else:
        pytest.skip("this licence has no limit")
    assert "size-limited license" in message


@pytest.mark.parametrize("seed", range(600, 615))
def test_the_big_m_form_that_a_small_licence_gets_is_exact_too(seed):
    pytest.importorskip("pyscipopt")
    d, solver = draw(seed, inputs=bool(seed % 2)), make_solver("SCIP", {})
    solver.hull, best = Hull.BIG_M, enumerator.optimum(d)
    solve = MixedIntegerSolve(*build(d), solver)
    solve.run(1e-6, 10)
    assert (solve.best.cost if solve.best else np.inf) == pytest.approx(best, rel=1e-5, abs=1e-8)
    assert solve.solver_bound == pytest.approx(best, rel=1e-5, abs=1e-7)


def test_miqp_keeps_its_proof_where_plain_schedules_leave_a_state_still():
    pytest.importorskip("pyscipopt")
    system = hc.SwitchedSystem([[1, 0.1], [0, 1]], [[[0], [0.1]], [[0.1], [0]]])
    problem = hc.Problem(system, 14, 1, 0.01, x_ref=[1, 0], bounds=hc.Bounds(u_min=-1, u_max=1))
    assert hc.solve(problem, [0, 0], "miqp").lower_bound is not None


def test_miqp_claims_no_proof_where_nothing_bounds_the_inputs(kreiss):
    """With next to no R, a good run's cost leaves an input that moves no weighted state free."""
    system = hc.SwitchedSystem(np.eye(2), [[[1, 0], [0, 1]], [[1, 0], [1, -1]]])
    result = hc.solve(hc.Problem(system, 12, [1, 0], [1, 1e-12], x_ref=[1, 0]), [0, 1], "miqp")
    assert result.status != "optimal"
    bounded = kreiss[0].replace(horizon=10, bounds=hc.Bounds(u_min=-1, u_max=1))
    result = hc.solve(bounded, kreiss[1], "miqp")
    assert (result.status, result.stats["certified"]) == ("optimal", False)
    assert result.lower_bound <= hc.solve(bounded, kreiss[1]).cost
    with pytest.raises(hc.PluginError, match=r"no solver 'NONE'.*Installed"):
        hc.solve(*kreiss, "miqp", solver="none")


@pytest.mark.parametrize("decay", [1.0, 0.02])
def test_a_linear_cost_is_proven_to_nine_digits_however_small_it_gets(decay):
    A = decay * np.array([[[0.9, 0.4], [-0.3, 0.7]], [[0.2, -0.8], [0.6, 0.5]]])
    problem, x0 = hc.Problem(hc.SwitchedSystem(A), 6, final_price=[1, -2]), np.ones(2)
    runs = (np.linalg.multi_dot([*A[list(s)], x0]) for s in itertools.product((0, 1), repeat=6))
    best = min(x @ [1, -2] for x in runs)
    result = hc.solve(problem, x0, "miqp", gap=1e-9)
    assert result.status == "optimal"
    assert result.lower_bound <= best == pytest.approx(result.cost, rel=1e-9, abs=0)
