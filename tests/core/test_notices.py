"""Warnings, refusals and printed text for inputs that are easy to get wrong."""

import os
import subprocess
import sys
import warnings

import numpy as np
import pytest

import hybridctl as hc
from hybridctl._files import disk
from hybridctl.kit import Windows
from hybridctl.testing import _FREE_HOLD, _check_controller, _samples, checks
from hybridctl_c._build import split_command

S = hc.SwitchedSystem
HEATER = S(0.9, devices=[hc.Device("heater", [1])])
THREE = [[[2]], [[3]], [[4]]]


@pytest.mark.parametrize("horizon", [10**9, 10**30])
def test_a_huge_look_ahead_or_run_is_refused_at_once(horizon, tmp_path, cli):
    problem, mpc = hc.Problem(HEATER, 3, 1, x_ref=2), {"name": "mpc", "horizon": horizon}
    for call in (
        lambda: hc.solve(problem, [0], mpc),
        lambda: hc.Online(problem, mpc),
        lambda: hc.export(problem, mpc, tmp_path / "c"),
        lambda: Windows(problem, horizon),
        lambda: hc.Simulator(problem, noise=lambda k, rng: [0]).run("mpc", [0], steps=horizon),
    ):
        with pytest.raises(hc.TooLargeError, match=f"{horizon:,}"):
            call()
    for flags in (("--set", f"horizon={horizon}"), ("--steps", horizon)):
        code, _, said = cli("solve", "converter", "-c", "mpc", *flags)
        assert code
        assert f"{horizon:,}" in said


def test_mpc_says_where_its_steps_count_from_whatever_the_error_says():
    class GivesUp(hc.Controller):
        name = "gives-up"

        def design(self, problem, x0):
            if x0[0] < 1:
                raise hc.SolverError("Stuck at k = 1.")
            return hc.make_controller("greedy").design(problem, x0)

    with pytest.raises(hc.SolverError, match=r"at step 1\. .* counts from there: Stuck"):
        hc.solve(hc.Problem(S([0.5, 0.6]), 3, 1), [1], "mpc", inner=GivesUp())


@pytest.mark.parametrize(
    ("system", "more", "said"),
    [
        (S(0, B=THREE), {}, "B has 3 entries"),
        (S([0.5, 0.6, 0.7], B=1), {}, "A has 3 entries"),
        (S(0.5, B=1, c=[1, 2, 3]), {}, "c has 3 entries"),
        (S.from_continuous(-1, B=THREE, dt=1), {}, "B has 3 entries"),
        (
            S(0, B=1),
            {"constraints": hc.Constraint(u=[[2], [3], [4]], max=1)},
            r"\[0\].u has 3 rows",
        ),
        (
            S(0, B=1),
            {"guards": {0: hc.Constraint(x=[[2], [3], [4]], max=1)}},
            r"\[0\].x has 3 rows",
        ),
    ],
)
def test_a_count_that_only_the_horizon_has_is_warned_of_once(system, more, said, tmp_path):
    with pytest.warns(UserWarning, match=said) as caught:
        problem = hc.Problem(system, 3, 1, 1, **more)
    assert [x.filename for x in caught] == [__file__]
    with warnings.catch_warnings(action="error"):
        hc.Problem(system, 4, 1, 1, **more).replace(horizon=3)
        hc.Simulator(problem.replace(Q=2)).run("mpc", [0], steps=4)
        hc.save(hc.solve(problem, [0]), tmp_path / "result.json")
        hc.load_result(tmp_path / "result.json")


@pytest.mark.filterwarnings("error")
def test_a_count_that_something_else_has_is_not_warned_of():
    lone, rows = S(0, B=THREE), [[2], [3], [4]]
    hc.Problem(S([0.5, 0.6], B=[1, 2]), 2, 1, 1)
    hc.Problem(S(0, B=THREE, mode_names=["a", "b", "c"]), 3, 1, 1)
    hc.Problem(HEATER, 2, 1)
    hc.Problem(lone, 3, 1, hc.per_mode([1, 2, 3]))
    hc.Problem(lone, 3, 1, 1, switch_cost=1)
    hc.Problem(S(0, B=1), 3, 1, 1, constraints=hc.Constraint(u=rows, max=[1, 2, 3]))
    hc.Problem(S(0, B=1), 3, 1, 1, constraints=hc.Constraint(u=rows, x=rows, max=1))
    hc.Problem(S(0, B=1), 3, 1, 1, terminal=hc.Constraint(x=rows, max=1))
    hc.Problem(S(np.eye(3)), 3, 1, constraints=hc.Constraint(x=np.eye(3), max=1))


@pytest.mark.parametrize(("n", "effect"), [(1, [1, 2, 3]), (2, [[1, 0], [2, 0], [3, 0]])])
def test_an_effect_by_step_gets_a_hint(n, effect):
    with pytest.raises(hc.ProblemError, match="same at every step"):
        S(np.eye(n), devices=[hc.Device("pump", effect)])


def ended(caplog):
    said = [x.removeprefix("hybridctl: the rows of ") for x in caplog.messages if "rows of" in x]
    caplog.clear()
    return [x.partition(",")[0] for x in said]


@pytest.mark.parametrize(
    ("name", "moving"),
    [
        ("x_ref", {"x_ref": [1, 2, 3, 4]}),
        ("x_price", {"x_price": [1, 2, 3, 4]}),
        ("x_max", {"bounds": hc.Bounds(x_max=[5, 6, 7, 8])}),
        ("constraints_0_max", {"constraints": hc.Constraint(levels=[1], max=[1, 0, 1])}),
        ("Q", {"Q": hc.per_step([1, 2, 3]), "Qf": 1}),
    ],
)
def test_a_run_that_outlasts_anything_that_moves_says_so(name, moving, caplog):
    problem = hc.Problem(HEATER, 3, **{"Q": 1} | moving)
    hc.Simulator(problem).run("mpc", [0], steps=3)
    live = hc.Online(problem)
    for _ in range(3):
        live.step([0])
    assert not ended(caplog)
    hc.Simulator(problem).run("mpc", [0], steps=4)
    for _ in range(3):
        live.step([0])
    assert ended(caplog) == [f"{name} end before step 3"] * 2


def test_a_run_that_outlasts_the_rows_it_was_given_says_so(caplog, tmp_path):
    problem, rows = hc.Problem(HEATER, 2, 1, x_ref=1), {"x_ref": [1, 2, 3]}
    hc.Simulator(problem, updates=lambda k, rng: rows).run("mpc", [0], steps=6)
    assert not ended(caplog)
    hc.Simulator(problem, updates=lambda k, rng: rows if k == 1 else None).run("mpc", [0], steps=6)
    live = hc.Online(problem)
    for k in range(6):
        live.step([0], **(rows if k == 1 else {}))
        hc.save(live, tmp_path / "state.json")
        live = hc.load_online(tmp_path / "state.json")
    assert ended(caplog) == ["x_ref end before step 3"] * 2


def test_a_result_prints_each_devices_levels():
    devices = [hc.Device("<pump>", [1]), hc.Device("second stage fan", [-1], (0, 0.5))]
    problem = hc.Problem(S(0.5, devices=devices), 3, 1)
    result = hc.solve(problem, [0], "fixed-sequence", modes=[2, 2, 1])
    assert str(result).splitlines()[-2:] == [
        "  <pump>           1*2 0*1",
        "  second stage fan 0*2 0.5*1",
    ]
    assert "&lt;pump&gt;" in result._repr_html_()


def test_the_plot_shows_a_load_that_is_a_constraints_limit():
    load, system = [1, 2.5, 3, 0.5], S(0.9, B=1, devices=[hc.Device("chp", [0])])
    rows = [hc.Constraint(u=[1], levels=[2], min=load), hc.Constraint(x=[1], max=99)]
    result = hc.solve(hc.Problem(system, 4, 1, 1, level_price=1, constraints=rows), [0])
    axes = {ax.get_ylabel(): ax for ax in hc.plot(result)}
    supply, limit = (line.get_ydata()[:4] for line in axes["constraints[0]"].lines)
    assert supply == pytest.approx(result.inputs[:, 0] + 2 * result.levels[:, 0])
    assert limit.tolist() == load
    assert "constraints[1]" not in axes
    (asked,) = hc.plot(result, signals="constraints[1]")
    assert asked.lines[0].get_ydata() == pytest.approx(result.states[:, 0])


def test_the_kit_gives_no_zero_r_to_a_controller_that_does_not_list_it():
    class Inverts(hc.Controller):
        name = "inverts"

        def design(self, problem, x0):
            np.linalg.inv(problem.R)
            return hc.make_controller("greedy").design(problem, x0)

    for _, check in checks(Inverts()):
        check()
    assert _FREE_HOLD in dict(checks("miqp"))


@pytest.mark.parametrize("name", ["branch-and-bound", "exact-dp", "pruned-dp", "greedy", "mpc"])
def test_the_built_in_controllers_take_a_zero_r_on_an_input_with_no_effect(name):
    _check_controller(hc.make_controller(name), *_samples()[_FREE_HOLD])


def test_a_failed_order_of_scores_shows_the_problem_and_the_mode():
    class Flat(hc.Relaxation):
        name = "flat"

        def relax(self, problem, x0):
            N = problem.horizon
            return hc.Relaxed(np.tile(x0, (N + 1, 1)), np.zeros((N, 1)), np.ones((N, 3)))

    with pytest.raises(AssertionError, match=r"Mode 1 is expected.*\[1\. 1\. 1\.\].*c=\[\[9"):
        dict(checks(Flat()))["order of scores"]()


def test_a_compilers_path_keeps_its_backslashes_on_windows():
    assert split_command(r"C:\mingw\bin\gcc.exe -m64", True) == [r"C:\mingw\bin\gcc.exe", "-m64"]
    assert split_command(r'"C:\Program Files\cc" -g', True) == [r"C:\Program Files\cc", "-g"]
    assert split_command(r"/my\ tools/cc -g", False) == ["/my tools/cc", "-g"]
    with pytest.raises(hc.PluginError, match=r"\$CC"):
        split_command('"cc', False)


DIES = """
import os, hybridctl as hc
os.fsync = lambda _: os._exit(1)
hc.save(hc.load("kreiss"), "a.toml")
"""


@pytest.mark.skipif(os.name == "nt", reason="there a leftover goes by its age")
def test_a_save_removes_what_a_killed_one_left_but_no_file_in_use(tmp_path, kreiss, monkeypatch):
    subprocess.run([sys.executable, "-c", DIES], cwd=tmp_path)
    assert len(list(tmp_path.iterdir())) == 1
    (tmp_path / ".hybridctl-notes.tmp").write_text("mine")
    replace = os.replace

    def with_a_save_between(source, target):
        monkeypatch.setattr(os, "replace", replace)
        hc.save(kreiss[0], tmp_path / "b.toml")
        replace(source, target)

    monkeypatch.setattr(os, "replace", with_a_save_between)
    hc.save(kreiss[0], tmp_path / "a.toml")
    assert sorted(os.listdir(tmp_path)) == [".hybridctl-notes.tmp", "a.toml", "b.toml"]


def named(name):
    names = {"state_names": [name], "mode_names": [name, "b"]}
    system = S(0.5, devices=[hc.Device(f"{name}2", [1])], **names)
    return hc.solve(hc.Problem(system, 3, 1), [1], "fixed-sequence", modes=[0])


@pytest.mark.parametrize("start", [" ", "\n", "\r\n", "\u00a0", "\u200b", " \t", "＝"])
def test_a_formula_behind_blanks_stays_text(start, tmp_path):
    name = f"{start}=1+1"
    assert disk.as_text_cell(name) == f"'{name}"
    hc.save(named(name), tmp_path / "a.csv")
    assert hc.load_result(tmp_path / "a.csv").problem.system.state_names == (name,)


def test_a_lone_surrogate_raises_no_raw_error(tmp_path):
    result = named(name := "a\ud800")
    for kind in ("json", "csv", "npz", "mat"):
        hc.save(result, tmp_path / f"a.{kind}")
        assert hc.load_result(tmp_path / f"a.{kind}").problem.system.state_names == (name,)
    assert b"a?2" in str(result).encode()
    hc.plot(result)[0].figure.savefig(tmp_path / "a.png")
    hc.export(result.problem, "mpc", tmp_path / "c")
    with pytest.raises(hc.ProblemError, match="lone surrogate"):
        hc.save(result.problem, tmp_path / "a.toml")
    with pytest.raises(hc.ProblemError, match="no file's name"):
        hc.save(result, tmp_path / "a\0.json")
