"""Round-off and a solver's mistakes must not become a bound, or a proof that there is no run."""

import math

import numpy as np
import pytest

import hybridctl as hc
from hybridctl_miqp import _race
from hybridctl_plan.milp.background import Background
from hybridctl_plan.milp.formulation import Hull
from hybridctl_plan.milp.outer_approximation import OuterApproximation
from hybridctl_plan.milp.solve import MixedIntegerSolve, Partner
from hybridctl_plan.programs.builder import Answer
from hybridctl_plan.reach import mode_rows, reachable

PUMPS = hc.SwitchedSystem([[0.5]], devices=[hc.Device("a", [1]), hc.Device("b", [1])])
PAID = hc.Problem(PUMPS, 8, level_price=[-1, -1], bounds=hc.Bounds(x_max=3.5))


def by_highs(problem, x0):
    solve = MixedIntegerSolve(problem, np.array(x0, float), OuterApproximation({}))
    solve.run(1e-6, 60)
    return solve


@pytest.mark.parametrize("rate", [3e-5, 1.3e-7, -7e-6])
def test_a_state_that_underflows_stays_in_its_box(rate):
    problem = hc.Problem(hc.SwitchedSystem([[[rate]]]), 80, 1)
    boxes = reachable(mode_rows(problem, np.ones(1)), np.ones(1), 3).states[:, 0, :, 0]
    run = np.cumprod([1] + [rate] * 80)
    assert ((boxes[:, 0] <= run) & (run <= boxes[:, 1])).all()


def test_a_state_that_underflows_leaves_the_problem_feasible():
    system = hc.SwitchedSystem(np.diag([0.5, 3e-5]), devices=[hc.Device("pump", [1, 0])])
    problem = hc.Problem(system, 80, level_price=[1], bounds=hc.Bounds(x_min=[0.6, -np.inf]))
    alone = hc.SwitchedSystem([[0.5]], devices=[hc.Device("pump", [1])])
    plain = hc.Problem(alone, 80, level_price=[1], bounds=hc.Bounds(x_min=0.6))
    assert by_highs(problem, [1, 1]).bound == pytest.approx(by_highs(plain, [1]).best.cost)


def test_guards_that_a_resting_state_meets_only_to_round_off_close_no_mode():
    guards = {
        0: [hc.Constraint(x=[[-0.2]], min=-0.07, max=0.18)],
        1: [hc.Constraint(x=[[-1], [0.4]], min=[0.9, -0.36], max=[0.9, -0.36])],
    }
    problem = hc.Problem(
        hc.SwitchedSystem(np.ones((2, 1, 1))),
        7,
        1,
        x_ref=0.3,
        switch_cost=0.5,
        switching=hc.Switching(min_dwell=[1, 3]),
        bounds=hc.Bounds(x_max=-0.9),
        constraints=[hc.Constraint(x=[[0.3]], min=-0.52, max=-0.27, soft=1e5)],
        guards=guards,
    )
    assert by_highs(problem, [-0.9]).bound == pytest.approx(8 * 1.2**2 / 2, rel=1e-5)


@pytest.mark.parametrize("seed", [0, 4, 15, 18, 21, 32])
def test_a_target_that_is_reached_only_to_round_off_is_reached(seed):
    rng = np.random.default_rng(seed)
    B, c, x0 = (rng.normal(size=shape).round(1) for shape in ((3, 2), 3, 3))
    target = hc.Constraint(x=np.eye(3), min=(x0 + c).round(1), max=(x0 + c).round(1))
    system, bounds = hc.SwitchedSystem(np.eye(3)[None], B, c), hc.Bounds(u_min=0)
    solve = by_highs(hc.Problem(system, 1, 0, 1, bounds=bounds, terminal=[target]), x0)
    assert solve.bound <= solve.best.cost < 1e-20


class Boasting:
    """A solver whose presolve has cut off every good run."""

    hull = Hull.PLAIN

    def __call__(self, program, request):
        request.listener.should_stop(0.0)
        return Answer("time limit", None, None, 0.0)


class Noting(Partner):
    bound = -math.inf

    def should_stop(self, bound):
        self.bound = max(self.bound, bound)
        return False


def test_a_running_bound_above_a_known_run_is_not_passed_on():
    solve = MixedIntegerSolve(PAID, np.zeros(1), Boasting(), partner := Noting())
    solve.offer(np.ones(8, np.int64))
    solve.run(1e-6, 60)
    assert partner.bound <= by_highs(PAID, [0]).best.cost < solve.best.cost


def test_a_run_takes_back_a_bound_above_its_cost():
    solve = MixedIntegerSolve(PAID, np.zeros(1), Boasting())
    solve.adopt(math.inf)
    solve.offer(np.ones(8, np.int64))
    assert not solve.proven(1e-6)


def test_a_schedule_of_one_run_overrules_the_other_run_that_sees_none(monkeypatch):
    class Scripted(Background):
        def start(self, gap, seconds, first=None):
            if first is None:  # the second run ends at once, and is wrong
                self.solve = MixedIntegerSolve(*self._task)
                self.solve.adopt(math.inf)
                self._ended.set()
            else:
                self.found(np.ones(8, np.int64))

    monkeypatch.setattr(_race, "Background", Scripted)
    solve = _race.race(PAID, np.zeros(1), {}, [], 1e-6, 60)
    assert solve.best.cost == -8
    assert not solve.proven(1e-6)


@pytest.mark.parametrize(
    "limits",
    [
        {"constraints": [hc.Constraint(levels=[[0.1, 0.2]], max=0.3)]},
        {"guards": {3: [hc.Constraint(levels=[[0.1, 0.2]], max=0.3)]}},
        {"constraints": [hc.Constraint(x=[[1]], levels=[[1e6, 0]], max=1e6 + 0.1)]},
    ],
)
def test_a_limit_on_levels_that_is_met_to_round_off_is_kept(limits):
    solve = by_highs(hc.Problem(PUMPS, 1, level_price=[-1, -1], **limits), [0.1])
    assert solve.bound <= solve.best.cost == -2


@pytest.mark.parametrize("rest", [0.1, 0.7, 1.1])
def test_a_plant_that_only_its_devices_make_unstable_is_not_called_infeasible(rest):
    A = np.array([[[0.5 + 0.6 * mode.bit_count()]] for mode in range(16)])
    c = rest - A[-1, 0] * rest
    assert A[-1, 0] * rest + c == rest  # with all devices on, the state stays where it is
    system = hc.SwitchedSystem(A, c=c, devices=[hc.Device(name, [0]) for name in "abcd"])
    bounds = hc.Bounds(x_min=rest - 0.01, x_max=rest + 0.01)
    assert by_highs(hc.Problem(system, 50, level_price=[1] * 4, bounds=bounds), [rest]).bound <= 200
