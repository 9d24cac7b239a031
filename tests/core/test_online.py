"""A controller in the user's own loop, new profiles as a run goes on, and relaxed steps."""

import itertools

import numpy as np
import pytest

import hybridctl as hc
from memory import growth
from oracle import admissible

EXACT = {"name": "branch-and-bound", "gap": 1e-10}
MPC = {"name": "mpc", "horizon": 6, "inner": EXACT}
ROOM = hc.SwitchedSystem(0.9, E=0.1, devices=[hc.Device("heater", 2.0)])
OUTSIDE, TARIFF = 8 + 3 * np.sin(np.arange(60) / 3), 1 + np.arange(60) % 7 / 3


def room(horizon=6, **changes):
    arguments = {
        "forecast": OUTSIDE,
        "level_price": TARIFF,
        "bounds": hc.Bounds(x_min=19.5, x_max=22, soft=10),
        "switching": hc.per_device([hc.Switching(min_dwell=2, initial_mode=0)]),
    }
    return hc.Problem(ROOM, horizon, **arguments | changes)


def moved(x, action, k):
    return ROOM.step(np.atleast_1d(x), action.mode, action.u, OUTSIDE[k : k + 1])


def rules_after(modes):
    served = len(list(next(itertools.groupby(reversed([0, 0, *modes])))[1]))
    now = hc.Switching(min_dwell=2, initial_mode=[0, *modes][-1], initial_dwell=served)
    return hc.per_device([now])


@pytest.mark.parametrize("controller", [MPC, "branch-and-bound", "greedy"])
def test_it_acts_as_the_simulator_does(controller):
    problem, x = room(12), 21.0
    run, live = hc.Simulator(problem).run(controller, x), hc.Online(problem, controller)
    assert live.result is None
    for k, mode in enumerate(run.modes):
        action = live.step(x)
        assert action.mode == mode
        assert live.result.modes[0 if controller is MPC else k] == mode
        x = moved(x, action, k)
    if controller is not MPC:
        with pytest.raises(hc.UnsupportedProblemError, match="'mpc'"):
            live.step(x)


def test_each_plan_is_a_fresh_solve_of_the_profiles_as_they_stand():
    """A given profile replaces the problem's, moves on a row a step, and keeps its last row."""
    rng, live, x, modes = np.random.default_rng(0), hc.Online(room(), MPC), 21.0, []
    now = {"forecast": OUTSIDE, "level_price": TARIFF, "x_min": np.full(7, 19.5), "x_price": [0]}
    for k in range(30):
        new = {
            3: {"forecast": rng.normal(8, 3, 6)},
            12: {"level_price": rng.random(9), "x_min": rng.uniform(18, 21, 7)},
            20: {"x_price": rng.normal(0, 0.1, 8), "forecast": [5.0]},
        }.get(k, {})
        action = live.step(x, **new)
        now = {
            name: np.take(rows, np.arange(60), mode="clip") for name, rows in (now | new).items()
        }
        prices = {name: rows for name, rows in now.items() if name != "x_min"}
        bounds = hc.Bounds(x_min=now["x_min"], x_max=22, soft=10)
        fresh = hc.solve(room(**prices, bounds=bounds, switching=rules_after(modes)), x, EXACT)
        assert live.result.cost == pytest.approx(fresh.cost, rel=1e-9)
        assert (live.result.status, live.result.modes[0]) == ("optimal", action.mode)
        x, modes = moved(x, action, k), [*modes, action.mode]
        now = {name: rows[1:] for name, rows in now.items()}


def test_a_new_bound_is_kept_where_the_problem_had_none():
    live = hc.Online(room(bounds=None, switching=None), MPC)
    assert live.step(20).mode == 0
    assert live.step(20, x_min=19.5).mode == 1
    exact = hc.Online(room(bounds=None), MPC | {"inner": "exact-dp"})
    with pytest.raises(hc.UnsupportedProblemError, match="state bounds"):
        exact.step(20, x_min=19.5)


@pytest.mark.parametrize(
    ("x", "given", "error", "message"),
    [
        (np.nan, {}, hc.ProblemError, "x has NaN"),
        ([1, 2], {}, hc.ProblemError, "x must be a vector of 1"),
        (20, {"forecast": [1, 2]}, hc.ProblemError, r"forecast has shape \(2,\).*\(6, 1\)"),
        (20, {"level_price": 0, "forecst": 1}, hc.ProblemError, "Did you mean 'forecast'"),
        (20, {"x_min": 30}, hc.ProblemError, "exceeds its x_max"),
        (20, {"applied": 2}, hc.ProblemError, "applied is 2"),
        (5, {"applied": 1, "level_price": 0}, hc.InfeasibleError, r"step \d.*'relax'"),
    ],
)
def test_a_step_that_raises_changes_nothing(x, given, error, message):
    rules = hc.Switching(min_dwell=2, max_uses=[6, 5])
    problem = room(bounds=hc.Bounds(x_min=15, x_max=25), switching=rules)
    clean, tried, state = hc.Online(problem, MPC), hc.Online(problem, MPC), 17.0
    for k in range(8):
        with pytest.raises(error, match=message):
            tried.step(x, **given)
        action = clean.step(state)
        assert tried.step(state).mode == action.mode
        assert tried.result.cost == clean.result.cost
        state = moved(state, action, k)
    assert tried.steps == 8


@pytest.mark.parametrize("shape", [{"horizon": 6}, {"shrinking": True}])
def test_an_applied_mode_is_a_fact_and_its_dwell_counts_anew(shape):
    rules = hc.Switching(initial_mode=0, initial_dwell=1, min_dwell=3, max_dwell=[9, 3])
    live = hc.Online(room(20, bounds=None, switching=rules), {"name": "mpc"} | shape)
    applied = [None, 1, None, None, 1, None, None]
    assert [live.step(20, applied=mode).mode for mode in applied] == [0, 1, 1, 0, 1, 1, 0]
    assert hc.Online(room(bounds=None), MPC).step(20, applied=1).mode == 1


@pytest.mark.parametrize(
    "controller",
    [
        MPC,
        hc.make_controller("mpc", shrinking=True),
        "branch-and-bound",
        MPC | {"inner": "fixed-sequence"},
    ],
    ids=["receding", "shrinking", "one plan", "periodic"],
)
def test_restarts_change_no_action(controller, tmp_path):
    rules = hc.Switching(min_dwell=2, max_switches=10, per_device=[hc.Switching(max_dwell=[9, 7])])
    problem, rng, x, modes = room(24, switching=rules), np.random.default_rng(1), 21.0, []
    steady, restarted = hc.Online(problem, controller), hc.Online(problem, controller)
    for k in range(24):
        hc.save(restarted, tmp_path / "state.json")
        restarted = hc.load_online(tmp_path / "state.json")
        assert restarted.result is None or controller == "branch-and-bound"
        new = {"forecast": rng.normal(8, 2, 24)} if k % 9 == 1 and controller is MPC else {}
        action = steady.step(x, **new)
        assert restarted.step(x, **new).mode == action.mode
        x, modes = moved(x, action, k) + rng.normal(0, 0.1), [*modes, action.mode]
    assert admissible(problem.switching, modes, 24)


def test_a_refused_profile_leaves_no_trace():
    live = hc.Online(room(bounds=None), MPC | {"inner": "exact-dp"})
    live.step(20)
    with pytest.raises(hc.UnsupportedProblemError):
        live.step(20, x_min=19.5)
    assert live.step(20).mode == 0


@pytest.mark.parametrize("wild", [1e9, 1e12, 3.4e38])
@pytest.mark.parametrize("A", [0, 0.5, 1])
def test_a_wild_measurement_loosens_no_later_limit(A, wild):
    problem = hc.Problem(hc.SwitchedSystem(A, 1), 4, 1, 0.1, x_ref=5, bounds=hc.Bounds(x_max=1))
    live = hc.Online(problem)
    for x in (1, wild, 1):
        action = live.step(x)
    assert A + action.u[0] == pytest.approx(1)
    assert live.result.status == "optimal"


def test_memory_is_flat():
    live, kept = hc.Online(room(switching=hc.Switching(max_switches=4)), MPC), []

    def step(k):
        return live.step(20 + k % 3, forecast=OUTSIDE[k % 9 :])

    for k in range(90):
        step(k)
    assert growth(step, 360) < 24 < growth(lambda k: kept.append(step(k)), 90)


def test_updates_reach_the_controller_but_not_the_plant_or_the_bill():
    problem = room(20, bounds=hc.Bounds(x_min=19.5, soft=10))
    run = hc.Simulator(problem, updates=lambda k, rng: {"level_price": 1e3}).run(MPC, 21)
    assert not run.modes.any()
    np.testing.assert_allclose(run.states[1:, 0], 0.9 * run.states[:-1, 0] + 0.1 * OUTSIDE[:20])
    assert run.cost == pytest.approx(10 * (19.5 - run.states[1:]).clip(0).sum())
    with pytest.raises(hc.UnsupportedProblemError, match=r"new forecast.*'mpc'"):
        hc.Simulator(problem, updates=lambda k, rng: {"forecast": 1}).run("greedy", 21)
    with pytest.raises(hc.ProblemError, match="returned list at step 0"):
        hc.Simulator(problem, updates=lambda k, rng: [1]).run(MPC, 21)


@pytest.mark.parametrize("heater", ["switched", "modulated", "priced"])
def test_a_cold_room_is_heated_at_once_and_then_kept_in_its_band(heater):
    band = {"x_min": 19.5, "x_max": 22}
    if heater == "switched":
        problem = room(bounds=hc.Bounds(**band), switching=None)
    else:
        system, R = hc.SwitchedSystem(0.9, 2, E=0.1), 1 if heater == "modulated" else None
        bounds = hc.Bounds(**band, u_min=0, u_max=1)
        problem = hc.Problem(system, 6, R=R, forecast=OUTSIDE, u_price=TARIFF, bounds=bounds)
    relaxing = {"name": "mpc", "on_infeasible": "relax"}
    run = hc.Simulator(problem).run(relaxing, 15, steps=20)
    heat, cold = np.hstack([run.levels, run.inputs])[:, 0], run.violations
    assert cold.tolist() == list(range(1, len(cold) + 1)) == list(run.stats["relaxed_steps"] + 1)
    assert 2 < len(cold) < 6
    np.testing.assert_allclose(heat[: len(cold)], 1, atol=1e-6)
    assert heat[len(cold) :].mean() < 0.8
    live = hc.Online(problem, relaxing)
    live.step(15)
    assert live.result.violations.tolist() == cold.tolist()
    assert live.result.status == "heuristic"


@pytest.mark.parametrize("seed", range(25))
def test_a_relaxed_plan_has_the_least_violation_and_then_the_least_cost(seed):
    rng = np.random.default_rng(seed)
    system = hc.SwitchedSystem(np.diag([0.8, 0.5]), c=rng.integers(-2, 3, (3, 2)))
    limit = hc.Constraint(x=[1, 0], min=rng.uniform(2, 4), max=6)
    problem = hc.Problem(system, 4, [0, 1], mode_price=rng.normal(size=3), constraints=[limit])
    ranked = []
    for modes in itertools.product(range(3), repeat=4):
        states = np.array(
            list(
                itertools.accumulate(
                    modes, lambda x, i: system.step(x, i, []), initial=np.array([-2.0, 1])
                )
            )
        )
        outside = (limit.min - states[1:, 0]).clip(0).sum()
        ranked.append((round(outside, 9), problem.cost(states, np.zeros((4, 0)), np.array(modes))))
    live = hc.Online(problem, {"name": "mpc", "on_infeasible": "relax", "inner": EXACT})
    live.step([-2, 1])
    plan = live.result
    assert ((limit.min - plan.states[1:, 0]).clip(0).sum(), plan.cost) == pytest.approx(min(ranked))


def test_an_inner_controller_without_soft_limits_drops_the_state_bounds():
    class Older(type(hc.make_controller("greedy"))):
        supports = room(bounds=hc.Bounds(x_min=0)).features

    controller = {"name": "mpc", "inner": Older(), "on_infeasible": "relax"}
    run = hc.solve(room(bounds=hc.Bounds(x_min=19.5)), 15, controller)
    assert not run.modes.any()
    assert len(run.violations) == 6


def test_a_step_that_runs_out_of_time_goes_on_with_the_last_plan(monkeypatch):
    problem = room(12, bounds=hc.Bounds(x_min=17, x_max=24))
    live = hc.Online(problem, {"name": "mpc", "time_limit": 5})
    x = moved(19, live.step(19), 0)
    planned, clock = live.result.modes, itertools.count(step=5)

    def give_up(*_):
        raise hc.SolverError("no schedule within the limit")

    monkeypatch.setattr(type(hc.make_controller(EXACT)), "redesign", give_up)
    monkeypatch.setattr("hybridctl_mpc._planner.perf_counter", lambda: next(clock))
    for k in range(1, 8):
        action = live.step(x)
        assert action.mode == planned[k]
        assert live.result.stats["limited_steps"] == 1
        assert live.result.status != "optimal"
        x = moved(x, action, k)


def test_python_control_designs_once_for_each_state_and_takes_dotted_names(kreiss):
    control, designs = pytest.importorskip("control"), []

    class Counting(type(hc.make_controller(EXACT))):
        def design(self, problem, x0):
            designs.append(x0.tolist())
            return super().design(problem, x0)

    system = hc.SwitchedSystem(kreiss[0].system.A, kreiss[0].system.B, state_names=["a.b", "c"])
    problem = kreiss[0].replace(system=system)
    plant = control.nlsys(
        lambda t, x, u, _: system.step(x, int(u[0]), u[1:]),
        inputs=["mode", "u[0]"],
        outputs=["a_b", "c"],
        states=2,
        dt=True,
    )
    ours = hc.to_iosystem(problem, Counting(), name="v1.2")
    closed = control.interconnect([plant, ours], inplist=[], outlist=["a_b", "c"])
    response = control.input_output_response(closed, np.arange(16), 0, [1, 2, 0, 0])
    result = hc.solve(problem, kreiss[1])
    np.testing.assert_allclose(response.outputs.T, result.states, atol=1e-12)
    assert sorted(designs) == [[0, 0], [1, 2]]
    assert result.to_control().state_labels == ["a_b", "c"]


def test_applied_may_be_the_devices_levels():
    devices = [hc.Device("compressor", 1.0, (0, 0.5, 2)), hc.Device("rod", 0.3)]
    rules = hc.per_device([hc.Switching(min_dwell=3), hc.Switching(min_dwell=3)])
    problem = hc.Problem(hc.SwitchedSystem(0.9, devices=devices), 4, 1, switching=rules)
    for applied in ([0.5, True], np.array([0.5, 1]), 3):
        live = hc.Online(problem)
        live.step([0])
        assert live.step([0], applied=applied).mode == 3
    with pytest.raises(hc.ProblemError, match="no such levels"):
        live.step([0], applied=[1, 0])
    with pytest.raises(hc.ProblemError, match="a list with each device's level"):
        live.step([0], applied=True)


def test_a_run_that_outlasts_its_rows_says_so_once(caplog):
    problem = room(3, forecast=OUTSIDE[:4], level_price=TARIFF[:4])
    live = hc.Online(problem)
    for _ in range(7):
        live.step([20], level_price=TARIFF[:3])
    hc.Simulator(problem).run("mpc", [20], steps=4)
    hc.Simulator(problem).run("mpc", [20], steps=5)
    said = [x.split(" end before step 4")[0] for x in caplog.messages if "rows of" in x]
    assert said == [f"hybridctl: the rows of forecast{x}" for x in ("", " and level_price")]


def test_a_relaxed_step_counts_the_budget_that_its_least_violation_met():
    case = hc.load("heat_pump")
    settings = {"name": "mpc", "horizon": 24, "on_infeasible": "relax", "node_limit": 5}
    assert (
        hc.Simulator(case.problem).run(settings, case.x0 - 4, steps=3).stats["limited_steps"] == 3
    )
    (live := hc.Online(case.problem, settings)).step(case.x0 - 4)
    assert live.result.stats["limited_steps"] == 1
