"""Plants whose devices make too many modes to list."""

import copy
import csv
import itertools
import json
import pickle
import tracemalloc

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

import hybridctl as hc
from hybridctl import kit
from hybridctl._model import modes as numbering

TOP = 2**62 - 1


def pumps(count=40, horizon=12, **more):
    """Tanks with four pumps each, which keep them in a band against a demand, at a tariff."""
    rng, n = np.random.default_rng(count), -(-count // 4)
    devices = [hc.Device(f"p{j}", np.eye(n)[j // 4] * rng.uniform(0.8, 1.2)) for j in range(count)]
    tariff = 1.5 + np.sin(np.arange(60) / 3)
    given = {
        "forecast": 1.0,
        "level_price": np.outer(tariff, rng.uniform(1, 2, count)),
        "switching": hc.per_device([hc.Switching(min_dwell=3, initial_mode=0)] * count),
        "bounds": hc.Bounds(x_min=0, x_max=12),
    }
    system = hc.SwitchedSystem(np.eye(n), E=-np.ones(n), devices=devices)
    return hc.Problem(system, horizon, **given | more), np.full(n, 2.0)


def shortest_dwell(levels):
    """Return the shortest run of one level, apart from the first and the last of each device."""
    runs = ([len(list(run)) for _, run in itertools.groupby(x)] for x in levels.T)
    return min(length for lengths in runs for length in lengths[1:-1])


def test_the_system_converts_between_modes_and_levels():
    devices = [hc.Device(f"d{j}", [j, 1.0]) for j in range(62)]
    system = hc.SwitchedSystem.from_continuous(np.zeros((2, 2)), [1, 0], devices=devices, dt=0.5)
    levels = np.arange(62) % 3 == 1
    mode = int("".join(str(int(x)) for x in levels), 2)
    assert (system.n_modes, system.mode_of(levels)) == (2**62, mode)
    assert system.levels_of([mode, TOP]).tolist() == [levels.tolist(), [1] * 62]
    push = 0.5 * np.array([np.arange(62) @ levels, levels.sum()])
    assert system.matrices(str(mode))[2] == pytest.approx(push)
    for twin in (system, copy.deepcopy(system), pickle.loads(pickle.dumps(system))):
        assert twin.step(np.ones(2), mode, np.zeros(1)) == pytest.approx(1 + push)
    assert system.with_input_rates().matrices(mode)[2] == pytest.approx([*push, 0])
    for bad in (-1, 2**62, float(mode), 0.5):
        with pytest.raises(hc.ProblemError):
            system.levels_of(bad)
    with pytest.raises(hc.ProblemError, match="rounded"):
        system.matrices(float(mode))


@pytest.mark.parametrize(
    "path",
    [
        *(f"system.{x}" for x in ("A", "B", "c", "E", "levels", "mode_names")),
        *("Q", "R", "S", "mode_price", "switch_cost", "terms", "automaton", "normal_form"),
        *("rows.shift", "tracks[0].choice"),
    ],
)
def test_an_attribute_by_mode_raises_only_above_the_limit(path):
    def problem(count):
        return pumps(count, 2, constraints=[hc.Constraint(levels=np.ones(count), max=9)])[0]

    with pytest.raises(hc.TooLargeError, match=r"32,768 modes.*16,384 are listed\. \w"):
        eval(f"problem.{path}", {"problem": problem(15)})
    if path not in ("switch_cost", "automaton", "normal_form"):  # these have limits of their own
        assert len(eval(f"problem.{path}", {"problem": problem(14)}))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"switching": hc.Switching(min_dwell=2)}, "min_dwell of the whole plant.*per_device"),
        ({"switching": hc.Switching(max_switches=2)}, "max_switches of the whole plant"),
        ({"switch_cost": 1}, "switch_cost of the whole plant.*per_device"),
        ({"guards": {0: hc.Constraint(x=np.ones(4), max=1)}}, "guard by mode"),
        ({"mode_price": np.arange(2**15)}, "mode_price.*level_price"),
        ({"Q": hc.per_mode([1, 2])}, "Q by mode"),
    ],
)
def test_what_needs_a_list_of_modes_is_refused_with_its_cause(changes, cause):
    with pytest.raises(hc.TooLargeError, match=cause):
        pumps(15, **changes)


def test_a_plant_by_mode_is_refused():
    devices = [hc.Device(str(j), 1) for j in range(15)]
    with pytest.raises(hc.TooLargeError, match="One c for each mode"):
        hc.SwitchedSystem(1, c=np.ones((2**15, 1)), devices=devices)
    with pytest.raises(hc.TooLargeError, match="mode_names"):
        hc.SwitchedSystem(1, devices=devices, mode_names=["a"])


@pytest.mark.parametrize("name", ["branch-and-bound", "greedy", "fixed-sequence"])
def test_a_controller_that_lists_modes_refuses(name):
    problem, x0 = pumps()
    for controller in (name, {"name": "mpc", "inner": name}):
        with pytest.raises(hc.TooLargeError, match="'miqp'"):
            hc.solve(problem, x0, controller)
        with pytest.raises(hc.TooLargeError, match="'miqp'"):
            hc.Online(problem, controller).step(x0)


def test_what_else_lists_modes_refuses(tmp_path):
    with pytest.raises(hc.TooLargeError, match=r"exported C.*16,384"):
        hc.export(pumps()[0], "mpc", tmp_path / "c")
    pytest.importorskip("control")
    with pytest.raises(hc.TooLargeError, match=r"2\^53"):
        hc.to_iosystem(pumps(60)[0])


def drawn(seed):
    """Return a small problem with all that can be stated by device, and its x0."""
    rng, N = np.random.default_rng(seed), 5
    levels = [(0, 1), (0.5, 1, 2), (1, -1), (0, 1)]
    devices = [hc.Device(f"d{j}", rng.normal(size=2), x) for j, x in enumerate(levels)]
    B = [[1], [0.5]] if seed % 2 else None
    system = hc.SwitchedSystem([[0.9, 0.1], [0, 0.8]], B, [0.1, 0], E=[1, 0], devices=devices)
    rules = [
        hc.Switching(min_dwell=2, initial_mode=1, initial_dwell=1),
        hc.Switching(allowed=[[1, 1, 0], [1, 1, 1], [0, 1, 1]], max_dwell=3),
        hc.Switching(max_switches=1),
        None,
    ]
    problem = hc.Problem(
        system,
        N,
        Q=seed % 3 == 0,
        R=1 if B and seed % 3 == 0 else None,
        x_price=rng.normal(size=2),
        forecast=rng.normal(size=2 * N),
        level_price=rng.normal(size=(2 * N, 4)),
        mode_price=0.25,
        switch_cost=hc.per_device([0.3, None, None, [[0, 1], [0.1, 0]]]),
        switching=hc.per_device(rules),
        bounds=hc.Bounds(x_max=3, soft=5, u_min=-1 if B else None, u_max=1 if B else None),
        constraints=[
            hc.Constraint(levels=[1, 1, 0.5, 1], min=1, max=3),
            hc.Constraint(x=[1, -1], levels=rng.normal(size=4), max=0.5, soft=2),
        ],
    )
    return problem, rng.normal(size=2)


@pytest.mark.parametrize("seed", range(8))
def test_the_listed_form_has_the_same_optimum(seed, monkeypatch):
    listed, x0 = drawn(seed)
    best = hc.solve(listed, x0, "miqp")
    loop = hc.Simulator(listed).run({"name": "mpc", "inner": "miqp", "horizon": 3}, x0, steps=6)
    monkeypatch.setattr(numbering, "MAX_LISTED", 8)
    problem, _ = drawn(seed)
    with pytest.raises(hc.TooLargeError):
        _ = problem.system.c
    result = hc.solve(problem, x0)
    assert (result.status, result.cost) == ("optimal", pytest.approx(best.cost, rel=1e-4))
    run = result.states, result.inputs, result.modes
    assert problem.cost_parts(*run) == pytest.approx(listed.cost_parts(*run))
    again = hc.Simulator(problem).run({"name": "mpc", "horizon": 3}, x0, steps=6)
    assert again.modes.tolist() == loop.modes.tolist()


@pytest.mark.parametrize("seed", [2, 4, 8])
def test_the_optimum_is_that_of_a_plain_plant_with_the_same_modes(seed):
    problem, x0 = drawn(seed)
    problem = problem.replace(switching=None, switch_cost=None, constraints=None)
    system = problem.system
    plain = hc.Problem(
        hc.SwitchedSystem(system.A, c=system.c, E=system.E),
        problem.horizon,
        x_price=problem.x_price,
        forecast=problem.forecast,
        mode_price=problem.terms.mode_price,
        bounds=problem.bounds,
    )
    costs = [hc.solve(x, x0, "miqp").cost for x in (problem, plain)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-4)


class Scripted(hc.Controller, hc.Policy):
    """Takes the modes that a function of the step picks."""

    name, supports = "scripted", frozenset(hc.Feature)

    def __init__(self, pick):
        self.pick, self.steps = pick, []

    def design(self, problem, x0):
        return self

    def act(self, step):
        self.steps.append(step)
        return hc.Action(self.pick(step))


@pytest.mark.parametrize("steps", [5, 12])
def test_allowed_modes_are_those_of_the_listed_form(steps, monkeypatch):
    def allowed():
        problem, x0 = drawn(2)
        rng = np.random.default_rng(0)
        policy = Scripted(lambda step: step.allowed_modes[rng.integers(len(step.allowed_modes))])
        hc.Simulator(problem.replace(constraints=None)).run(policy, x0, steps=steps)
        return [step.allowed_modes for step in policy.steps]

    listed, system = allowed(), drawn(2)[0].system
    monkeypatch.setattr(numbering, "MAX_LISTED", 8)
    unlisted, big = allowed(), drawn(2)[0].system
    for modes, own in zip(listed, unlisted, strict=True):
        assert (type(modes), type(own)) == (tuple, numbering.ModeSet)
        assert modes == tuple(i for i in range(-30, 60) if i in own)
        assert [kit.nearest_mode(big, i, own) for i in range(24)] == [
            kit.nearest_mode(system, i, modes) for i in range(24)
        ]


def test_the_referee_holds_each_device_to_its_rules_and_rows():
    problem, x0 = pumps(bounds=None, constraints=[hc.Constraint(levels=np.ones(40), max=30)])
    policy = Scripted(lambda step: 2**39 * (step.k == 0))
    with pytest.raises(hc.SolverError, match="min_dwell of the device 'p0'"):
        hc.solve(problem, x0, policy)
    allowed = policy.steps[1].allowed_modes
    assert (bool(allowed), len(allowed), 2**39 in allowed, 1 in allowed) == (
        True,
        2**39,
        True,
        False,
    )
    with pytest.raises(hc.TooLargeError, match="in allowed_modes"):
        min(allowed)
    for mode, cause in ((2**40, "does not exist"), (2**40 - 1, r"outside constraints\[0\]")):
        with pytest.raises(hc.SolverError, match=cause):
            hc.solve(problem, x0, Scripted(lambda step, mode=mode: mode))


def test_an_unreachable_limit_is_named():
    problem, x0 = pumps(constraints=[hc.Constraint(levels=np.ones(40), min=41)])
    with pytest.raises(hc.InfeasibleError, match=r"41 of constraints\[0\].*above 40"):
        hc.solve(problem, x0)


def test_unit_commitment_matches_a_program_written_by_hand(tmp_path):
    rng, G, N, up = np.random.default_rng(1), 40, 24, 3
    most, fuel, idle, start = (
        rng.uniform(*x, G) for x in ((50, 400), (10, 40), (50, 300), (0, 500))
    )
    least, eye = 0.3 * most, np.eye(G)
    demand = most.sum() * (0.5 + 0.2 * np.sin(np.arange(N) * np.pi / 12))
    units = [hc.Device(f"unit {j}", 0) for j in range(G)]
    problem = hc.Problem(
        hc.SwitchedSystem(0, np.zeros((1, G)), devices=units),
        N,
        u_price=fuel,
        level_price=idle,
        switch_cost=hc.per_device([[0, x], [0, 0]] for x in start),
        switching=hc.per_device([hc.Switching(initial_mode=0, min_dwell=[1, up])] * G),
        bounds=hc.Bounds(u_min=0, u_max=most),
        constraints=[
            hc.Constraint(u=np.ones(G), min=demand, max=demand),
            hc.Constraint(u=eye, levels=-np.diag(most), max=0),
            hc.Constraint(u=eye, levels=-np.diag(least), min=0),
        ],
    )
    hc.save(hc.Case(problem, np.zeros(1)), tmp_path / "units.toml")
    case = hc.load(tmp_path / "units.toml")
    result = hc.solve(case.problem, case.x0, case.controller, gap=1e-3, time_limit=None)

    # The variables are the power, the commitment and the start of each step and unit.
    steps, one, zero = np.eye(N), np.eye(N * G), np.zeros((N * G, N * G))
    recent = np.kron(sum(np.eye(N, k=-j) for j in range(up)), eye)
    rows = [
        LinearConstraint(np.hstack([np.kron(steps, np.ones(G)), *[zero[:N]] * 2]), demand, demand),
        LinearConstraint(np.hstack([one, -one * np.tile(most, N), zero]), ub=0),
        LinearConstraint(np.hstack([one, -one * np.tile(least, N), zero]), lb=0),
        LinearConstraint(np.hstack([zero, np.eye(N * G, k=-G) - one, one]), lb=0),
        LinearConstraint(np.hstack([zero, -one, recent]), ub=0),
    ]
    costs, binary = np.tile([fuel, idle, start], N).ravel(), np.repeat([0, 1, 1], N * G)
    box = Bounds(0, np.where(binary, 1, np.inf))
    other = milp(costs, constraints=rows, integrality=binary, bounds=box)
    assert (result.controller, result.status) == ("miqp", "optimal")
    assert result.lower_bound <= other.fun <= result.cost * (1 + 1e-4)
    assert result.inputs.sum(axis=1) == pytest.approx(demand)


def test_forty_pumps_run_under_mpc_and_online_through_a_restart(tmp_path):
    problem, x = pumps(horizon=5)
    inner = {"name": "miqp", "gap": 0.02, "options": {"random_seed": 0}}  # one run, which repeats
    controller = {"name": "mpc", "inner": inner, "on_infeasible": "relax"}
    run = hc.Simulator(problem).run(controller, x, steps=8)
    assert not len(run.violations)
    assert shortest_dwell(run.levels) >= 3
    live = hc.Online(problem, controller)
    for k in range(8):
        mode, u = action = live.step(x, forecast=np.ones(5), mode_price=0)
        assert (mode, action.levels.tolist()) == (run.modes[k], run.levels[k].tolist())
        hc.save(live, tmp_path / "state.json")
        live, x = hc.load_online(tmp_path / "state.json"), problem.system.step(x, mode, u, [1.0])
    stuck = np.arange(40) == 0
    assert live.step(x, applied=stuck.tolist()).levels.shape == (40,)
    assert live.result.problem.initial_mode == 2**39
    assert live.step(x - 20).levels.any()  # far below the band, so the plan is relaxed


def test_a_step_that_runs_out_of_time_keeps_the_rules_and_the_rows():
    problem, x0 = pumps(constraints=[hc.Constraint(levels=np.ones(40), min=12, max=14)])
    run = hc.Simulator(problem).run({"name": "mpc", "time_limit": 1e-9}, x0, steps=4)
    assert run.stats["limited_steps"] == 4
    assert set(run.levels.sum(axis=1)) <= {12, 13, 14}


@pytest.fixture(scope="module")
def longest():
    """A run whose modes float64 cannot hold."""
    devices = [hc.Device(f"d{j}", 0.01) for j in range(62)]
    prices = -np.ones((3, 62))
    prices[[1, 2], [60, 5]] = 1
    problem = hc.Problem(
        hc.SwitchedSystem(0.5, devices=devices),
        3,
        level_price=prices,
        mode_price=2,
        switching=hc.Switching(initial_mode=TOP - 4),
        switch_cost=hc.per_device([0.1] * 62),
    )
    result = hc.solve(problem, [0])
    assert result.modes.tolist() == [TOP, TOP - 2, TOP - 2**56]
    return result


@pytest.mark.parametrize("kind", ["json", "csv", "npz", "mat"])
def test_a_result_keeps_its_modes_exactly(longest, kind, tmp_path):
    hc.save(longest, tmp_path / f"run.{kind}")
    back = hc.load_result(tmp_path / f"run.{kind}")
    assert (back.modes.tolist(), back.cost) == (longest.modes.tolist(), longest.cost)
    assert back.problem.initial_mode == TOP - 4


def test_a_table_whose_modes_a_spreadsheet_rounded_still_opens(longest, tmp_path):
    hc.save(longest, path := tmp_path / "run.csv")
    header, *rows = csv.reader(path.read_text("utf-8-sig").splitlines())
    for row in rows[:-1]:
        row[2] = row[3] = f"{int(row[header.index('mode')]):.5E}"
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([header, *rows])
    assert hc.load_result(path).modes.tolist() == longest.modes.tolist()


@pytest.mark.parametrize("kind", ["toml", "json"])
def test_the_command_line_keeps_the_modes_exactly(longest, kind, cli, tmp_path):
    hc.save(hc.Case(longest.problem, np.zeros(1)), path := tmp_path / f"plant.{kind}")
    assert hc.load(path, initial_mode=str(TOP - 4)).problem.initial_mode == TOP - 4
    _, out, _ = cli("solve", path, "--json")
    assert json.loads(out)["modes"] == longest.modes.tolist()
    assert "d61" in cli("solve", path)[1]


def test_pandas_and_python_control_keep_the_modes_exactly(longest):
    pytest.importorskip("pandas")
    assert longest.to_pandas()["mode"].iloc[:-1].tolist() == longest.modes.tolist()
    pytest.importorskip("control")
    assert longest.to_control().inputs[:, :-1].T.tolist() == longest.levels.tolist()


def test_plots_list_no_modes(longest):
    plt = pytest.importorskip("matplotlib.pyplot")
    assert len(hc.plot(longest)[1].get_yticklabels()) == 62
    assert hc.plot(longest, signals=["mode"])[0].get_ylabel() == "mode"
    problem, _ = pumps(bounds=None)
    policy = Scripted(lambda step: 2**39 + 1 if step.x[0] < 0 else 7)
    legend = hc.plot_regions(problem, policy, resolution=4).get_legend()
    assert [x.get_text() for x in legend.get_texts()] == ["mode 7", f"mode {2**39 + 1}"]
    plt.close("all")


def test_fourteen_devices_reach_the_program_without_a_table_by_step_and_mode():
    from hybridctl_plan.milp.data import ProblemData

    ProblemData.of(*pumps(4))
    tracemalloc.start()
    problem, x0 = pumps(14, 2000, level_price=np.ones((2000, 14)))
    ProblemData.of(problem, x0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2000 * 2**14  # less than a byte for each step and mode
