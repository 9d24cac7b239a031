"""hc.export, its command, and the controller "compiled"."""

import re
import shutil
import subprocess
import sys
import tempfile

import numpy as np
import pytest

import hybridctl as hc
from exports import converter
from hybridctl.testing import parametrize_with_checks
from hybridctl_c import _build

MPC = {"name": "mpc", "horizon": 4}
NAMES = ["README.md", "controller.c", "controller.h", "controller_selftest.c"]


def compiled(problem, controller, folder, **options):
    hc.export(problem, controller, folder, **options)
    return {"name": "compiled", "folder": folder}


@pytest.mark.parametrize(("name", "N"), [("converter", 8), ("kreiss", 15)])
def test_float32_keeps_the_closed_loop_cost(name, N, tmp_path):
    case, mpc = hc.load(name), {"name": "mpc", "horizon": N}
    loop, export = (
        hc.Simulator(case.problem),
        compiled(case.problem, mpc, tmp_path, dtype="float32"),
    )
    result = loop.run(export, case.x0, steps=40)
    assert result.cost == pytest.approx(loop.run(mpc, case.x0, steps=40).cost, rel=1e-3)
    assert result.stats["limited_steps"] == 0 == len(result.violations)


@pytest.mark.parametrize("bounds", [None, hc.Bounds(x_max=0.9)])
def test_a_transient_takes_few_nodes(bounds, tmp_path):
    """From rest the best real-valued levels are far outside the real ones."""
    problem, mpc = converter(6, switch=0.001, bounds=bounds), {"name": "mpc"}
    loop = hc.Simulator(problem)
    result = loop.run(compiled(problem, mpc, tmp_path), [-1, 0], steps=12)
    assert result.cost == pytest.approx(loop.run(mpc, [-1, 0], steps=12).cost, rel=1e-6)
    assert result.stats["step_nodes"].max() < 1000


@pytest.mark.parametrize("cap", [1, 7, 60, 400])
def test_a_capped_step_keeps_the_rules(cap, tmp_path):
    rules = hc.Switching(min_dwell=2, max_dwell=6, max_switches=3)
    problem = converter(8, switching=hc.per_device([rules] * 3), bounds=hc.Bounds(x_max=1.05))
    loop = hc.Simulator(problem, disturbance=lambda k, rng: rng.normal(0, 0.002, 2))
    export = compiled(problem, {"name": "mpc", "node_limit": cap}, tmp_path)
    stats = loop.run(export, [0, 0], steps=30, rng=0).stats  # it refuses a mode that breaks a rule
    assert stats["limited_steps"] > 0
    assert 1 <= stats["step_nodes"].min() <= stats["step_nodes"].max() <= cap


def test_an_unstable_plant_loses_no_digits_in_float32(tmp_path):
    system = hc.SwitchedSystem([[1.8]], devices=[hc.Device("valve", [1], (-1, -0.3, 0.4, 1))])
    problem, mpc = hc.Problem(system, 14, 1, x_price=0.1), {"name": "mpc"}
    loop, export = hc.Simulator(problem), compiled(problem, mpc, tmp_path, dtype="float32")
    for x0 in np.linspace(-1.1, 1.1, 12):
        assert loop.run(export, [x0], steps=1).modes == loop.run(mpc, [x0], steps=1).modes


def test_a_dead_end_past_the_look_ahead_is_foreseen(tmp_path):
    """Mode 1 is the cheaper one, but it ends after three steps and leads nowhere."""
    rules = hc.Switching(max_dwell=[np.inf, 3], allowed=[[True, True], [False, True]])
    system = hc.SwitchedSystem([[[1.0]], [[0.5]]])
    problem, mpc = hc.Problem(system, 8, 1, switching=rules), {"name": "mpc", "horizon": 2}
    result = hc.Simulator(problem).run(compiled(problem, mpc, tmp_path), [1], steps=7)
    assert result.modes.tolist() == [0] * 5 + [1] * 2


def test_a_limit_that_is_met_exactly_is_kept_in_float32(tmp_path):
    system = hc.SwitchedSystem([[1.0]], devices=[hc.Device("pump", [0.1])])
    full = hc.Constraint(x=[1], min=0.7, max=0.7)
    problem = hc.Problem(system, 7, level_price=1, terminal=[full], bounds=hc.Bounds(x_max=0.7))
    result = hc.Simulator(problem).run(compiled(problem, "mpc", tmp_path, dtype="float32"), [0])
    assert result.levels.sum() == 7


def test_new_profiles_reach_the_c(tmp_path):
    """A bound that is told later holds on a state that had none."""
    ceiling = np.c_[np.linspace(2, 3, 6), np.full(6, np.inf)]
    problem = converter(bounds=hc.Bounds(x_max=ceiling, soft=50))
    told = {"x_ref": np.tile([0.2, 0.6], (5, 1)), "x_max": [np.inf, 0.3]}
    loop = hc.Simulator(problem, updates=lambda k, rng: told if k == 3 else {})
    export = compiled(problem, MPC, tmp_path)
    result = loop.run(export, [0, 0], steps=25)
    assert result.cost == pytest.approx(loop.run(MPC, [0, 0], steps=25).cost)
    assert 0.2 < result.states[-1, 1] < 0.31
    with pytest.raises(hc.UnsupportedProblemError, match="new level_price"):
        hc.Online(problem, export).step([0, 0], level_price=[1, 1, 1])


def test_the_law_is_that_of_infinite_horizon(tmp_path):
    case = hc.load("kreiss")
    loop = hc.Simulator(case.problem, disturbance=lambda k, rng: rng.normal(0, 1, 2))
    runs = [
        loop.run(controller, case.x0, steps=50, rng=0)
        for controller in ("infinite-horizon", compiled(case.problem, "infinite-horizon", tmp_path))
    ]
    assert runs[0].modes.tolist() == runs[1].modes.tolist()
    assert runs[0].inputs == pytest.approx(runs[1].inputs)


@pytest.mark.parametrize(
    ("changes", "controller", "options", "message"),
    [
        ({}, "greedy", {}, "'greedy' cannot be exported"),
        ({"bounds": hc.Bounds(u_max=1)}, {"name": "mpc", "horizon": 300}, {}, "for the QPs"),
        ({"Q": hc.periodic([np.eye(2), 2 * np.eye(2)]), "Qf": 1}, "mpc", {}, "that move: Q"),
        ({}, "mpc", {"estimator": "kalman"}, "needs outputs"),
        ({}, "mpc", {"delay": -1}, "delay"),
        *(({}, "mpc", {"fallback": x}, "fallback") for x in (2, -1, True, 0.5, "off", {"a": 1})),
        ({"switching": hc.Switching(allowed=[[1, 1], [0, 1]])}, "mpc", {"fallback": 0}, "no way"),
        ({"switch_cost": 1}, "infinite-horizon", {}, "switching costs"),
        ({}, {"name": "mpc", "inner": "greedy"}, {}, "inner='greedy'"),
        ({}, {"name": "mpc", "shrinking": True}, {}, "shrinking"),
        ({}, {"name": "mpc", "time_limit": 10}, {}, "time_limit"),
        ({}, {"name": "mpc", "on_infeasible": "relax"}, {}, "on_infeasible"),
        ({}, {"name": "mpc", "horizon": 10**5}, {}, "past the limit"),
        ({"Q": 1e70}, "mpc", {"dtype": "float32"}, "too large for float32"),
        ({}, "mpc", {"dtype": "float16"}, "dtype must be"),
        *(({}, "mpc", {"prefix": x}, "prefix") for x in ("", "1a", "../a", "a\n", "é", "math", 3)),
    ],
)
def test_a_refusal_names_its_cause_and_writes_nothing(
    changes, controller, options, message, tmp_path
):
    problem = hc.load("kreiss").problem.replace(**changes)
    with pytest.raises(hc.HybridctlError, match=message):
        hc.export(problem, controller, tmp_path / "out", **options)
    assert not list(tmp_path.iterdir())


def test_a_second_export_touches_only_its_own_files(tmp_path):
    problem = hc.load("kreiss").problem
    (tmp_path / "main.c").write_text("mine")
    assert sorted(x.name for x in hc.export(problem, "mpc", tmp_path)) == NAMES
    hc.export(problem, MPC, tmp_path)
    assert "#define CONTROLLER_HORIZON 4\n" in (tmp_path / "controller.h").read_text()
    before = {x: x.read_bytes() for x in tmp_path.iterdir()}
    with pytest.raises(hc.ProblemError, match=r"main\.c: The export would replace this"):
        hc.export(problem, "mpc", tmp_path, prefix="main")
    with pytest.raises(hc.ProblemError, match="needs a folder"):
        hc.export(problem, "mpc", tmp_path / "main.c")
    assert {x: x.read_bytes() for x in tmp_path.iterdir()} == before
    assert before[tmp_path / "main.c"] == b"mine"


def test_a_plugin_can_export(tmp_path):
    class Fixed(hc.Controller):
        name, file = "fixed", "{}.c"

        def design(self, problem, x0):
            raise NotImplementedError

        def export(self, problem, *, prefix, dtype):
            return {self.file.format(prefix): f"/* {dtype} */"}

    problem, controller = hc.load("kreiss").problem, Fixed()
    (path,) = hc.export(problem, controller, tmp_path / "a" / "b", prefix="one", dtype=np.float32)
    assert (path.name, path.read_text()) == ("one.c", "/* float32 */")
    controller.file = "../{}.c"
    with pytest.raises(hc.PluginError, match="not a plain file name"):
        hc.export(problem, controller, tmp_path / "a")
    with pytest.raises(hc.UnsupportedProblemError, match="takes no `wiring`"):
        hc.export(problem, controller, tmp_path / "a", delay=1)


def test_names_stay_text(tmp_path):
    names = ["*/\n#error x ??/", "`<script>` \\ pfx"]
    system = hc.SwitchedSystem([np.eye(2), -np.eye(2)], state_names=names, mode_names=names)
    text = "".join(
        x.read_text("ascii") for x in hc.export(hc.Problem(system, 3, 1), "mpc", tmp_path)
    )
    assert "#error x" not in text
    assert "<script>" not in text
    assert "error x" in text


def test_the_command(tmp_path):
    command = [sys.executable, "-m", "hybridctl", "export", "converter", "--out", str(tmp_path)]
    options = ["-c", "mpc", "--set", "horizon=5", "--set", "node_limit=2000", "--prefix", "boost"]
    done = subprocess.run(
        [*command, *options, "--dtype", "float32"], capture_output=True, text=True
    )
    assert done.returncode == 0
    assert len(done.stdout.splitlines()) == len(NAMES)
    header = (tmp_path / "boost.h").read_text()
    assert all(x in header for x in ("float boost_real", "HORIZON 5\n", "NODE_LIMIT 2000\n"))
    assert "2,000 nodes" in (tmp_path / "README.md").read_text()


def test_compiled_says_what_is_wrong(tmp_path, monkeypatch):
    case = hc.load("kreiss")

    def run(problem=case.problem, x0=case.x0, **options):
        return hc.Simulator(problem).run({"name": "compiled", "folder": tmp_path, **options}, x0)

    with pytest.raises(hc.ProblemError, match="is not a folder that"):
        run()
    hc.export(case.problem, MPC, tmp_path, prefix="a", dtype="float32")
    with pytest.raises(hc.ProblemError, match="1 inputs, and this one has 0"):
        run(converter())
    with pytest.raises(hc.SolverError, match="too large for float32"):
        run(x0=[1e20, 0])
    hc.export(case.problem, MPC, tmp_path, prefix="b")
    with pytest.raises(hc.ProblemError, match="a, b: choose one"):
        run()
    monkeypatch.setattr(shutil, "which", lambda name: None)
    assert _build.compiler()[1:] == ["-m", "ziglang", "cc"]
    monkeypatch.setitem(sys.modules, "ziglang", None)
    with pytest.raises(hc.PluginError, match=r"needs a C compiler.*ziglang"):
        run(prefix="b")


@pytest.mark.parametrize("floor_max", [None, 32])
def test_a_houses_self_test_starts_from_a_warm_floor(floor_max, tmp_path):
    problem = hc.load("heat_pump").problem
    bounds = hc.Bounds(x_min=[19, None], x_max=[23, floor_max])
    hc.export(problem.replace(bounds=bounds, constraints=[]), MPC, tmp_path)
    assert decisions(tmp_path) > 6


def decisions(folder):
    text = (folder / "controller_selftest.c").read_text()
    return len(re.findall(r"CONTROLLER_OPTIMAL, \d+, 1,", text))


def test_a_device_with_no_rule_does_not_hide_the_self_tests_decisions(tmp_path):
    rules = hc.per_device([hc.Switching(min_dwell=2), None, None])
    hc.export(converter(switching=rules, switch_cost=None, level_price=0.01), MPC, tmp_path)
    assert decisions(tmp_path) > 6


def test_a_self_test_that_checks_no_decision_is_said_to(tmp_path):
    problem = hc.Problem(hc.SwitchedSystem([0, 0], c=[0, 1]), 4, 1, bounds=hc.Bounds(x_min=2))
    with pytest.warns(UserWarning, match="checks no decision"):
        hc.export(problem, MPC, tmp_path)


@pytest.mark.parametrize(
    ("rules", "cap", "steps"),
    [
        (hc.Switching(max_dwell=[9, 9, np.inf], allowed=[[1, 0, 0], [0, 1, 0], [1, 1, 1]]), 1, 40),
        (hc.Switching(max_uses=[5, 5, 12], allowed=[[1, 1, 0], [1, 1, 0], [1, 1, 1]]), 200, 12),
    ],
)
def test_a_capped_step_with_no_plan_takes_no_dead_end(rules, cap, steps, tmp_path):
    """The cheaper modes lead nowhere, and the search runs out of nodes among them."""
    problem = hc.Problem(hc.SwitchedSystem([[[0.5]], [[0.6]], [[1.0]]]), 12, 1, switching=rules)
    export = compiled(problem, {"name": "mpc", "node_limit": cap}, tmp_path)
    assert hc.Simulator(problem).run(export, [1], steps=steps).modes.tolist() == [2] * steps


def test_a_far_reference_does_not_loosen_a_hard_limit_in_float32(tmp_path):
    system, x_ref = hc.SwitchedSystem([1, 1], c=[1, -1]), np.append(np.full(50, -5), 1e8)[:, None]
    problem = hc.Problem(system, 4, 1, x_ref=x_ref, bounds=hc.Bounds(x_min=0))
    export = compiled(problem, "mpc", tmp_path, dtype="float32")
    assert hc.Simulator(problem).run(export, [2], steps=6).states.min() == 0


def test_a_soft_limit_that_overflows_is_not_infeasible(tmp_path):
    problem = hc.Problem(
        hc.SwitchedSystem([1, 1], c=[1, -1]), 4, bounds=hc.Bounds(x_max=3, soft=1e3)
    )
    export = compiled(problem, "mpc", tmp_path, dtype="float32")
    with pytest.raises(hc.SolverError, match="too large for float32"):
        hc.Simulator(problem).run(export, [1e26])


class Exporting(hc.Controller):
    """Export each problem for "compiled", which runs one problem's export."""

    name = "exporting"
    supports = hc.make_controller("compiled").supports - {hc.Feature.MOVING_COEFFICIENTS}

    def design(self, problem, x0):
        with tempfile.TemporaryDirectory() as folder:
            return hc.make_controller(compiled(problem, "mpc", folder)).design(problem, x0)


@parametrize_with_checks(Exporting)
def test_conformance(check):
    check()
