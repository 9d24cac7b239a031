"""The closed loop: what it checks, and imperfect plants."""

import pickle

import numpy as np
import pytest

import hybridctl as hc
from oracle import KREISS_COST


class Scripted(hc.Controller):
    """Acts by a function of the step, and claims what it is told to."""

    name = "scripted"
    supports = frozenset(hc.Feature)

    def __init__(self, act, bound=None):
        self.act, self.bound = act, bound

    def design(self, problem, x0):
        members = {"act": lambda _, step: self.act(step), "lower_bound": self.bound}
        return type("ScriptedPolicy", (hc.Policy,), members)()


def at_step_two(action):
    return Scripted(lambda step: action if step.k == 2 else hc.Action(0, [0.0]))


@pytest.mark.parametrize(
    ("changes", "action", "message"),
    [
        ({}, hc.Action(2, [0]), "mode 2, which does not exist"),
        ({}, hc.Action(-1, [0]), "mode -1"),
        ({}, hc.Action(0.5, [0]), "whole mode"),
        ({}, hc.Action(0, [0, 0]), r"shape \(1,\)"),
        ({}, hc.Action(0, [1j]), "real u"),
        ({}, hc.Action(0, [np.nan]), "not finite"),
        ({}, None, "returned None"),
        ({"switching": hc.Switching(min_dwell=3)}, hc.Action(1, [0]), "min_dwell"),
        ({"switching": hc.Switching(max_dwell=2)}, hc.Action(0, [0]), "max_dwell"),
        ({"switching": hc.Switching(allowed=[[1, 0], [1, 1]])}, hc.Action(1, [0]), "rule allowed"),
        ({"switching": hc.Switching(max_switches=0)}, hc.Action(1, [0]), "max_switches"),
        ({"switching": hc.Switching(max_uses=[2, 15])}, hc.Action(0, [0]), "max_uses"),
        (
            {"switching": hc.Switching(max_switches=1, max_uses=[15, 3])},
            hc.Action(1, [0]),
            "no way",
        ),
        ({"bounds": hc.Bounds(u_max=1)}, hc.Action(0, [1.001]), "input bounds"),
        ({"bounds": hc.Bounds(x_max=50)}, hc.Action(0, [99]), "state bounds"),
    ],
)
def test_a_bad_action_names_the_controller_and_the_step(kreiss, changes, action, message):
    with pytest.raises(
        hc.SolverError, match=f"At step 2, the controller 'scripted'.*{message}"
    ) as caught:
        hc.solve(kreiss[0].replace(**changes), kreiss[1], at_step_two(action))
    assert len(caught.value.partial.modes) == (3 if message == "state bounds" else 2)


def test_a_step_that_raises_carries_the_run_so_far(kreiss):
    with pytest.raises(hc.SolverError, match=r"Step 3 of 'scripted'.*ZeroDivisionError") as caught:
        hc.solve(*kreiss, Scripted(lambda step: hc.Action(1, [1 / (3 - step.k)])))
    assert caught.value.partial.inputs.ravel().tolist() == [1 / 3, 1 / 2, 1]
    assert caught.value.partial.states.shape == (4, 2)


def test_no_claim_is_taken_on_trust(kreiss):
    def idle(step):
        step.x[:] = 0  # must not reach the plant
        return hc.Action(1, [0])

    result = hc.solve(*kreiss, Scripted(idle, bound=KREISS_COST))
    assert result.status == "limit"
    assert result.cost == pytest.approx((result.states**2).sum() / 2)
    assert result.gap == pytest.approx(1 - KREISS_COST / result.cost)
    for bound in (1e9, np.nan):
        with pytest.raises(hc.SolverError, match="claims the lower bound"):
            hc.solve(*kreiss, Scripted(idle, bound))


def test_an_unsupported_feature_is_refused_by_name(kreiss):
    with pytest.raises(hc.UnsupportedProblemError, match=r"'exact-dp'.*input bounds"):
        hc.solve(kreiss[0].replace(bounds=hc.Bounds(u_max=1)), kreiss[1], "exact-dp")


def test_disturbance_noise_and_plant_enter_where_they_should(kreiss):
    problem, x0 = kreiss
    w, v = np.random.default_rng(0).normal(size=(2, 4, 2))
    plant, seen = hc.SwitchedSystem(0.5 * problem.system.A, problem.system.B, [1, 0]), []
    controller = Scripted(lambda step: seen.append(step.x) or hc.Action(1, [2.0]), bound=0.0)
    for given in (plant, lambda k, x, mode, u: plant.step(x, mode, u)):
        seen.clear()
        result = hc.Simulator(problem, plant=given, disturbance=w, noise=v).run(
            controller, x0, steps=4
        )
        np.testing.assert_allclose(seen, result.states[:-1] + v)
        np.testing.assert_allclose(
            result.states[1:], result.states[:-1] @ plant.A[1].T + [1, 2] + w
        )
        assert result.cost == pytest.approx((result.states**2).sum() / 2 + 8)
        assert (result.lower_bound, result.gap, result.status) == (None, None, "heuristic")


def test_a_seed_repeats_a_run_and_feedback_rejects_the_disturbance(kreiss):
    loop = hc.Simulator(kreiss[0], disturbance=lambda k, rng: rng.normal(0, 0.05, 2))
    runs = [
        loop.run("branch-and-bound", kreiss[1], rng=rng) for rng in (1, np.random.default_rng(1), 2)
    ]
    assert runs[0].cost == runs[1].cost != runs[2].cost
    assert np.abs(runs[0].states[-1]).max() < 0.3


@pytest.mark.parametrize("controller", ["branch-and-bound", "four-stage", "fixed-sequence"])
def test_a_disturbance_that_breaks_the_state_bounds_is_reported(kreiss, controller):
    problem = kreiss[0].replace(bounds=hc.Bounds(x_min=-4, x_max=4, u_min=-1.2, u_max=1.2))
    push = np.zeros((15, 2))
    push[5] = 4.5, -2
    result = hc.Simulator(problem, disturbance=push).run(controller, kreiss[1])
    assert (
        result.violations.tolist()
        == np.flatnonzero((np.abs(result.states) > 4 + 1e-6).any(axis=1)).tolist()
    )
    assert result.violations[0] == 6
    assert np.abs(result.inputs).max() <= 1.2


@pytest.mark.parametrize("controller", ["branch-and-bound", "exact-dp", "four-stage", "greedy"])
def test_running_past_a_finite_horizon_points_to_mpc(kreiss, controller):
    with pytest.raises(hc.UnsupportedProblemError, match=r"15 steps.*'mpc'"):
        hc.Simulator(kreiss[0]).run(controller, kreiss[1], steps=16)


@pytest.mark.parametrize(
    ("loop", "run", "message"),
    [
        ({"plant": hc.SwitchedSystem([1, 2])}, {}, "plant must have the sizes"),
        ({"plant": lambda *_: [1, 2, 3]}, {}, "at step 0 must be a vector of 2"),
        ({"plant": lambda x, u: x}, {}, r"plant\(k, x, mode, u\) failed at step 0"),
        ({"disturbance": [1, 2]}, {}, r"must be \(steps, 2\)"),
        ({"noise": np.zeros((3, 2))}, {}, "noise has 3 rows"),
        ({"noise": lambda *_: [np.nan, 0]}, {}, r"noise\(k, rng\) at step 0 has NaN"),
        ({"noise": np.zeros((15, 2))}, {"rng": "a"}, "rng must be"),
        ({}, {"steps": 0}, "steps must be"),
    ],
)
def test_a_bad_loop_is_named(kreiss, loop, run, message):
    with pytest.raises(hc.ProblemError, match=message):
        hc.Simulator(kreiss[0], **loop).run("greedy", kreiss[1], **run)


def holding(mode, u=0.0, bound=None):
    return Scripted(lambda step: hc.Action(mode, [u]), bound)


TANK = hc.SwitchedSystem(1, 1, devices=[hc.Device("pump", 1)], mode_names=["off", "on"])


@pytest.mark.parametrize(
    ("changes", "message", "steps"),
    [
        ({"bounds": hc.Bounds(x_max=[0, 9, 9, 2])}, "At step 2.*state bounds on 'x.0.'", 3),
        ({"bounds": hc.Bounds(u_min=[0, 1, 0])}, "At step 1.*input bounds", 1),
        ({"constraints": [hc.Constraint(levels=1, max=[1, 1, 0])]}, r"step 2.*constraints\[0\]", 2),
        ({"constraints": [hc.Constraint(x=1, u=1, max=0.5)]}, r"step 1.*constraints\[0\]", 2),
        ({"terminal": [hc.Constraint(x=1, max=2)]}, r"At step 2.*terminal\[0\]", 3),
        ({"guards": {"on": [hc.Constraint(x=1, max=1)]}}, r"At step 2.*guards\['on'\]\[0\]", 3),
        ({"guards": {"on": [hc.Constraint(u=1, min=1)]}}, r"At step 0.*guards\['on'\]\[0\]", 0),
        (
            {
                "switching": hc.per_device(
                    [hc.Switching(initial_mode=0, initial_dwell=1, min_dwell=2)]
                )
            },
            "min_dwell of the device 'pump'",
            0,
        ),
    ],
)
def test_every_kind_of_limit_is_checked(changes, message, steps):
    with pytest.raises(hc.SolverError, match=message) as caught:
        hc.solve(hc.Problem(TANK, 3, R=1, **changes), 0, holding(1))
    assert len(caught.value.partial.modes) == steps


def test_a_soft_limit_is_charged_and_is_no_violation():
    result = hc.solve(hc.Problem(TANK, 3, R=1, bounds=hc.Bounds(x_max=1, soft=10)), 0, holding(1))
    assert (result.cost, len(result.violations)) == (30, 0)
    assert result.levels.tolist() == [[1]] * 3


@pytest.mark.parametrize(
    ("mode", "bound", "gap", "status"),
    [
        (1, -3, 0, "optimal"),
        (1, -6, 1, "limit"),
        (0, -3, np.inf, "limit"),
        (0, -1e-15, 0, "optimal"),
    ],
)
def test_the_gap_of_a_negative_cost_and_of_a_zero_one(mode, bound, gap, status):
    result = hc.solve(hc.Problem(TANK, 3, R=1, level_price=-1), 0, holding(mode, bound=bound))
    assert (result.cost, result.gap, result.status) == (-3 * mode, gap, status)


def test_a_perturbed_plant_takes_the_first_mode_whose_guard_holds():
    def within(low, high):
        return [hc.Constraint(x=1, min=low, max=high)]

    problem = hc.Problem(
        hc.SwitchedSystem([0, 0, 0], [0, 0, 0]),
        6,
        R=1,
        guards={0: within(None, 0), 1: within(-1, 1), 2: within(1, 2)},
        switching=hc.Switching(min_dwell=2),
    )
    seen = []

    def act(step):
        seen.append(step.allowed_modes)
        return hc.Action(max(step.allowed_modes), [0.0])

    loop = hc.Simulator(problem, disturbance=[-0.5, -0.5, 2 + 1e-9, 5, 1.5, 0])
    run = loop.run(Scripted(act), 1.5)
    assert run.modes.tolist() == [2, 0, 0, 2, 2, 2]
    assert seen[1:4] == [(2,), (0,), (0, 1, 2)]
    assert run.violations.tolist() == [4]


def test_a_simulator_can_be_pickled(kreiss):
    loop = hc.Simulator(kreiss[0], plant=kreiss[0].system, noise=np.full((15, 2), 0.01))
    runs = [x.run("greedy", kreiss[1]) for x in (loop, pickle.loads(pickle.dumps(loop)))]
    assert runs[0].cost == runs[1].cost


def test_a_result_prints_on_any_console(kreiss):
    assert "0*15" in str(hc.solve(*kreiss, holding(0))).encode("ascii").decode()
