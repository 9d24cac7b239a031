"""four-stage and its parts, and the baselines."""

import itertools
import subprocess
import sys
import warnings

import numpy as np
import pytest

import hybridctl as hc
from hybridctl import families
from hybridctl.kit import make_projection, make_relaxation
from oracle import KREISS_COST, admissible

UNIT = hc.Bounds(u_min=-1, u_max=1)
PAIRS = list(itertools.product(*(hc.available()[kind] for kind in ("relaxations", "projections"))))


def test_the_papers_example_as_printed_and_polished(kreiss):
    assert hc.solve(*kreiss, "four-stage").cost / KREISS_COST - 1 == pytest.approx(1.3e-2, rel=0.02)
    assert hc.solve(*kreiss, "four-stage", polish=True).cost / KREISS_COST - 1 <= 4.03e-9


def test_the_relaxation_obeys_the_papers_adjoint_equations():
    """Where no residual is zero, the multipliers are λ_i = -γ₂ f_i / ‖f_i‖."""
    problem, x0 = families.unstable(3, 2, 2, 1)
    A, B, gamma2 = problem.system.A, problem.system.B, 0.5
    c = np.array([[5, 0, 5], [0, -5, -5]])  # keeps the residuals off zero
    problem = problem.replace(system=hc.SwitchedSystem(A, B, c))
    x, u, scores = make_relaxation("group-l2", gamma2=gamma2).relax(problem, x0)
    f = x[1:, None] - np.einsum("iab,kb->kia", A, x[:-1]) - np.einsum("iab,kb->kia", B, u)
    f -= c
    np.testing.assert_allclose(scores, np.linalg.norm(f, axis=2), atol=1e-9)
    assert scores.min() > 1e-3
    multipliers = -gamma2 * f / scores[..., None]
    np.testing.assert_allclose(u, -np.einsum("iab,kia->kb", B, multipliers), atol=1e-4)
    np.testing.assert_allclose(multipliers[1].sum(axis=0), x[2], atol=1e-4)
    adjoint = x[1] + np.einsum("iab,ia->b", A, multipliers[1])
    np.testing.assert_allclose(multipliers[0].sum(axis=0), adjoint, atol=1e-4)


def test_bounds_enter_the_relaxation(kreiss):
    problem = kreiss[0].replace(bounds=hc.Bounds(x_min=[0.2, None], u_min=-0.1))
    relaxed = make_relaxation("reweighted-l2").relax(problem, kreiss[1])
    assert relaxed.states[1:, 0].min() == pytest.approx(0.2, abs=1e-6)
    assert relaxed.inputs.min() == pytest.approx(-0.1, abs=1e-6)


@pytest.mark.parametrize(("relaxation", "projection"), PAIRS)
def test_every_pair_obeys_the_rules(kreiss, relaxation, projection):
    rules = hc.Switching(initial_mode=1, min_dwell=[2, 3], max_switches=3, max_uses=[6, 15])
    problem = kreiss[0].replace(switching=rules)
    result = hc.solve(
        problem, kreiss[1], "four-stage", relaxation=relaxation, projection=projection
    )
    assert admissible(problem.switching, result.modes)


def test_sum_up_rounding_keeps_the_shares(kreiss):
    relaxed = hc.Relaxed(np.zeros((16, 2)), np.zeros((15, 1)), np.tile([1.0, 2.0], (15, 1)))
    assert make_projection("sum-up").project(*kreiss, relaxed).tolist() == [0, 1, 0] * 5
    assert not make_projection("min-norm").project(*kreiss, relaxed).any()
    costs = [
        hc.solve(
            *kreiss, "fixed-sequence", modes=make_projection(name).project(*kreiss, relaxed)
        ).cost
        for name in ("lookahead", "min-norm")
    ]
    assert costs[0] < costs[1]


def test_the_lmi_dual_picks_the_optimal_modes_where_its_bound_is_tight():
    case = hc.load("drugs")
    relaxed = make_relaxation("lmi").relax(case.problem, case.x0)
    assert relaxed.scores.argmin(axis=1).tolist() == hc.solve(case.problem, case.x0).modes.tolist()


def test_a_heuristic_that_finds_nothing_does_not_call_the_problem_infeasible():
    case = hc.load("converter")
    with pytest.raises(hc.SolverError, match="found no inputs"):
        hc.solve(case.problem, case.x0, "fixed-sequence", modes=[0])
    tight = case.problem.replace(bounds=hc.Bounds(x_max=[1, 1]))
    for controller in ("four-stage", "greedy"):
        with pytest.raises(hc.SolverError, match="found no"):
            hc.solve(tight, case.x0, controller)


def test_fixed_sequence_repeats_its_modes_also_under_mpc(kreiss):
    periodic = {"name": "fixed-sequence", "modes": [1, 1, 0]}
    assert hc.solve(*kreiss, periodic).modes.tolist() == [1, 1, 0] * 5
    assert hc.solve(*kreiss, "mpc", inner=periodic, horizon=2).modes.tolist() == [1, 1, 0] * 5
    with pytest.raises(hc.ProblemError, match="from step 3"):
        hc.solve(kreiss[0].replace(switching=hc.Switching(min_dwell=2)), kreiss[1], periodic)


def test_greedy_is_a_look_ahead_of_one_step(kreiss):
    expected = hc.solve(*kreiss, "mpc", horizon=1)
    np.testing.assert_allclose(hc.solve(*kreiss, "greedy").states, expected.states, atol=1e-12)


@pytest.mark.parametrize("far", [1e9, 1e15, 1e20, 1e300])
def test_limits_that_stand_for_none_change_nothing(kreiss, far):
    problem = kreiss[0].replace(bounds=hc.Bounds(x_min=-far, x_max=far, u_min=-far, u_max=far))
    expected = hc.solve(*kreiss, "four-stage").cost
    assert hc.solve(problem, kreiss[1], "four-stage").cost == pytest.approx(expected, rel=1e-9)


def test_rows_enter_the_relaxation_hard_or_at_their_price(kreiss):
    def lowest(soft):
        rows = [hc.Constraint(x=[1, 1], min=0.5, soft=soft)]
        problem = kreiss[0].replace(constraints=rows, terminal=[hc.Constraint(x=[1, 0], min=1)])
        states = make_relaxation("group-l2").relax(problem, kreiss[1]).states
        assert states[-1, 0] == pytest.approx(1, abs=1e-6)
        return states[1:].sum(axis=1).min()

    assert lowest(None) == pytest.approx(0.5, abs=1e-6) == lowest(100)
    assert lowest(0.01) < 0.4


def test_the_relaxation_leans_to_the_cheap_mode_and_stays_finite_under_a_bare_price():
    system = hc.SwitchedSystem([[0.9]], devices=[hc.Device("heater", [1.0])])
    problem = hc.Problem(system, 6, level_price=[1, -1, -1, 1, -1, 1])
    relaxed = make_relaxation("reweighted-l2").relax(problem, np.ones(1))
    assert relaxed.scores.argmin(axis=1).tolist() == [0, 1, 1, 0, 1, 0]
    relaxed = make_relaxation("group-l2").relax(problem.replace(x_price=-1e3), np.ones(1))
    assert np.abs(relaxed.states).max() < 10


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_forked_worker_can_relax_after_its_parent_has():
    """The program is dense enough that Clarabel would take to its threads."""
    script = """
import multiprocessing
from hybridctl import families, kit
relax, case = kit.make_relaxation("group-l2").relax, families.paper(100, 3, 6, 0)
relax(*case)
worker = multiprocessing.get_context("fork").Process(target=relax, args=case, daemon=True)
worker.start()
worker.join(60)
assert worker.exitcode == 0
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_no_solve_touches_the_warning_filters_that_threads_share(kreiss, monkeypatch):
    make_relaxation("l1").relax(*kreiss)  # the imports may
    callers, enter = [], warnings.catch_warnings.__enter__

    def noted(self):
        callers.append(sys._getframe(1).f_globals["__name__"])
        return enter(self)

    monkeypatch.setattr(warnings.catch_warnings, "__enter__", noted)
    make_relaxation("l1").relax(*kreiss)
    hc.solve(kreiss[0].replace(horizon=3, Q=0, Qf=0, R=0, bounds=UNIT), kreiss[1], solver="scipy")
    assert not [name for name in callers if name.startswith("hybridctl")]
