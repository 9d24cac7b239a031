"""HiGHS on quadratic costs, SCIP beside other threads, and what an infeasible program says."""

import math
import os
import threading

import pytest

import enumerator
import hybridctl as hc
from exact import compare, needs_scip
from hybridctl import families
from mixtures import build, draw

BOTH = pytest.mark.parametrize("controller", [None, "miqp"], ids=["default", "miqp"])


def quadratic(seed):
    """Return a feasible draw that has weights, and its optimum."""
    for d in map(draw, range(100 * seed, 100 * seed + 100)):
        if d.H.any() and d.q > 1 and (best := enumerator.optimum(d)) < math.inf:
            return d, best
    raise AssertionError


def test_highs_matches_enumeration_on_quadratic_costs():
    proven = 0
    for d, best in map(quadratic, range(100, 120)):
        result = hc.solve(*build(d), "miqp", solver="highs", gap=1e-6)
        assert result.stats["solver"] == "HIGHS"
        compare(d, result, best)
        proven += result.status == "optimal"
    assert proven >= 18


@needs_scip
def test_scip_writes_nothing(kreiss, capfd):
    """At such a gap it would ask its LP solver for a tolerance of which that one complains."""
    problem, x0 = kreiss[0].replace(horizon=10), kreiss[1]
    hc.make_controller("miqp").prepare(problem)
    capfd.readouterr()  # the notice of compiling
    hc.solve(problem, x0, "miqp", solver="scip", gap=1e-9, time_limit=1)
    assert capfd.readouterr() == ("", "")


@needs_scip
def test_another_thread_runs_while_scip_does(capfd):
    """Its marks fall between the lines of SCIP's own log."""
    done = threading.Event()

    def mark():
        while not done.wait(0.002):
            os.write(1, b"<mark>")

    (thread := threading.Thread(target=mark)).start()
    try:
        case = families.sampled(4, 3, 20, 0)
        hc.solve(*case, "miqp", solver="scip", time_limit=0.5, options={"verbose": True})
    except hc.SolverError:  # on a slow machine, it finds no schedule
        pass
    finally:
        done.set()
        thread.join()
    log = capfd.readouterr().out
    assert "<mark>" in log[log.index("presolving") : log.index("SCIP Status")]


@BOTH
def test_a_target_past_a_bound_names_both(controller):
    bounds, end = hc.Bounds(x_max=10, u_min=0, u_max=3), [hc.Constraint(x=[1], min=11)]
    problem = hc.Problem(hc.SwitchedSystem(1, B=[[1]]), 12, u_price=1, bounds=bounds, terminal=end)
    named = r"'x\[0\]' \(10 at step 12\).*terminal\[0\] \(11 at step 12\)"
    with pytest.raises(hc.InfeasibleError, match=named):
        hc.solve(problem, 0, controller)


@BOTH
def test_a_battery_that_runs_out_names_the_step(controller):
    """The grid meets half of the load, and the battery the rest for five steps."""
    problem = hc.Problem(
        hc.SwitchedSystem(1, B=[[-1, 0]]),
        12,
        u_price=[0, 1],
        bounds=hc.Bounds(x_min=0, u_min=0, u_max=[3, 1]),
        constraints=[hc.Constraint(u=[1, 1], min=2)],
    )
    with pytest.raises(hc.InfeasibleError, match=r"'x\[0\]' \(0 at step 6\).*constraints\[0\]"):
        hc.solve(problem, 5, controller)


@needs_scip
def test_the_presolve_of_scip_keeps_the_best_schedule_of_two_devices():
    devices = [hc.Device("a", [1, 0]), hc.Device("b", [0, 0.8])]
    system = hc.SwitchedSystem([[0.9, 0.05], [0.05, 0.9]], devices=devices)
    problem = hc.Problem(system, 12, Q=1, x_ref=[4, 3], switch_cost=0.3)
    result, best = hc.solve(problem, [0, 0], "miqp", solver="SCIP"), hc.solve(problem, [0, 0])
    assert (result.status, result.cost) == ("optimal", pytest.approx(best.cost, rel=1e-4))
