"""The command line."""

import io
import json
import logging
import signal
import sys
import threading
import time

import pytest

import hybridctl as hc
from hybridctl import families
from hybridctl._files import example_names
from oracle import KREISS_COST


@pytest.mark.parametrize("name", example_names())
def test_every_example_is_proven_and_drawn(cli, tmp_path, name):
    code, out, _ = cli("solve", name, "--plot", "a.PNG", "--out", "a.csv")
    assert code == 0
    assert "optimal" in out
    assert max(map(len, out.splitlines())) <= 80
    assert (tmp_path / "a.PNG").read_bytes().startswith(b"\x89PNG")
    assert hc.load_result("a.csv").status == "optimal"


def test_json_is_one_object_with_the_fields_of_a_result(cli):
    fields = json.loads(cli("solve", "kreiss", "--json")[1])
    assert set(fields) == set(hc.Result.__dataclass_fields__) - {"problem"}
    assert (fields["cost"], fields["status"]) == (pytest.approx(KREISS_COST), "optimal")


def test_settings_reach_the_parts_and_the_files_controller(cli, kreiss):
    def cost(*arguments):
        return json.loads(cli("solve", *arguments, "--json")[1])["cost"]

    relaxation = {"name": "reweighted-l2", "gamma2": 0.001, "passes": 1}
    expected = hc.solve(*kreiss, "four-stage", relaxation=relaxation).cost
    assert (
        cost(
            "kreiss",
            "-c",
            "four-stage",
            "--set",
            "relaxation.gamma2=1e-3",
            "--set",
            "relaxation.passes=1",
        )
        == expected
    )
    hc.save(hc.Case(*kreiss, {"name": "fixed-sequence", "modes": [1]}), "a.toml")
    assert cost("a.toml") > cost("a.toml", "--set", "modes=0,1") == pytest.approx(KREISS_COST)
    assert cost("kreiss", "-c", "fixed-sequence:modes=0,1") == pytest.approx(KREISS_COST)
    assert cost("kreiss", "--x0", "-2 -4", "--Q", "[1 0; 0 1]") == pytest.approx(4 * KREISS_COST)


def test_a_noisy_loop_repeats_by_its_seed(cli):
    command = (
        "solve",
        "kreiss",
        "-c",
        "mpc",
        "--steps=40",
        "--noise=0.01",
        "--disturbance=0.1",
        "--json",
    )
    runs = [json.loads(cli(*command, f"--seed={seed}")[1]) for seed in (1, 1, 2)]
    assert runs[0]["states"] == runs[1]["states"] != runs[2]["states"]
    assert (len(runs[0]["modes"]), runs[0]["gap"]) == (40, None)


def test_a_failed_run_is_saved_as_far_as_it_came(cli):
    code, _, err = cli(
        "solve",
        "converter",
        "-c",
        "mpc:horizon=5",
        "--steps=500",
        "--disturbance=0.1",
        "--out",
        "a.json",
    )
    assert code == 1
    assert f"no plan at step {len(hc.load_result('a.json').modes)}." in err


def test_compare_gives_each_controller_a_row_or_a_reason(cli):
    code, out, _ = cli(
        "compare", "converter", "--horizon=6", "--set", "polish=true", "--plot", "a.svg"
    )
    assert code == 0
    assert all(f"\n{name}" in out for name in hc.available()["controllers"])
    assert "does not support state bounds" in out
    assert max(map(len, out.splitlines())) <= 80
    rows = json.loads(cli("compare", "kreiss", "-c", "greedy", "-c", "exact-dp", "--json")[1])[
        "results"
    ]
    assert [(row["controller"], round(row["excess"], 2)) for row in rows] == [
        ("exact-dp", 0),
        ("greedy", 0.56),
    ]


def test_list_and_study(cli, tmp_path):
    out = cli("list")[1]
    assert all(
        name in out for names in [*hc.available().values(), example_names()] for name in names
    )
    code, out, _ = cli("study", "paper", "--count=3", "--workers=1", "--csv=a.csv", "--plot=a.png")
    assert (code, out.count("published"), out.count("polish")) == (0, 2, 2)
    assert max(map(len, out.splitlines())) <= 80
    assert len((tmp_path / "a.csv").read_text().splitlines()) == 1 + 2 * 3 * 3


def test_ctrl_c_keeps_the_best_schedule(cli):
    hc.save(hc.Case(*families.sampled(7, 4, 80, 3)), "hard.json")

    def press():
        while getattr(signal.getsignal(signal.SIGINT), "__name__", "") != "interrupt":
            time.sleep(0.01)
        signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=press, daemon=True).start()
    code, _, _ = cli("solve", "hard.json", "--set", "time_limit=none", "--out", "a.json")
    signal.signal(signal.SIGINT, before)
    assert (code, hc.load_result("a.json").status) == (130, "limit")


def test_the_version(cli):
    assert cli("--version")[:2] == (0, f"hybridctl {hc.__version__}\n")


def test_a_long_solve_shows_its_gap_on_a_terminal_only(cli, monkeypatch):
    hc.save(hc.Case(*families.sampled(7, 4, 80, 3)), "hard.json")
    assert "bound" not in cli("solve", "hard.json", "--set", "time_limit=0.7")[2]
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "  bound " in cli("solve", "hard.json", "--set", "time_limit=0.7")[2]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("solve kreis", "Did you mean 'kreiss'"),
        ("solve kreiss -c exact", "Did you mean 'exact-dp'"),
        ("solve kreiss --set gap", "KEY=VALUE"),
        ("solve kreiss --gap 2", "gap must be"),
        ("solve kreiss --time-limit 0", "time_limit must be"),
        ("solve kreiss -c greedy --time-limit 1", "--time-limit is no option of 'greedy'"),
        ("solve kreiss -c mpc:inner=greedy --gap 0.1", "--gap is no option of 'mpc'"),
        ("compare kreiss --gap -1", "gap must be"),
        ("solve kreiss --set gapp=1", "Did you mean 'gap'"),
        ("solve kreiss --set gap=tiny", "gap must be"),
        ("solve kreiss --x0 1", "x0 must be a vector of 2"),
        ("solve kreiss --x0 a,b", "x0 = 'a,b' cannot be read"),
        ("solve kreiss --horizon x", "--horizon"),
        ("solve kreiss --steps 99", "'mpc'"),
        ("solve kreiss --noise -1", "--noise must be"),
        ("solve kreiss --log", "need --plot"),
        ("solve kreiss -c mpc:shrinking=true --steps 99", "without shrinking"),
        ("solve kreiss --plot a.doc", "extension"),
        ("solve kreiss --plot a.png --signals mod", "Did you mean 'mode'"),
        ("solve kreiss --out no/a.csv", "folder"),
        ("compare kreiss --set nothing=1", "No controller has the option"),
        ("compare kreiss --steps 0", "steps must be"),
        ("study papr", "Did you mean 'paper'"),
        ("study paper --count 0", "count must be"),
    ],
)
def test_a_mistake_gives_one_message(cli, command, message):
    code, out, err = cli(*command.split())
    assert code != 0
    assert message in err
    assert not out


def test_the_cost_is_printed_by_its_parts_and_the_schedule_by_device(cli):
    fields = json.loads(cli("solve", "heat_pump", "--json")[1])
    prices = hc.load("heat_pump").problem.level_price
    assert fields["cost_parts"]["prices"] == pytest.approx((prices * fields["levels"]).sum())
    lines = cli("solve", "converter")[1].splitlines()
    parts = dict(line.split()[::-1] for line in lines[3:5])
    assert set(parts) == {"tracking", "switching"}
    assert sum(map(float, parts.values())) == pytest.approx(float(lines[2].split()[1]))
    assert "\n  pump       0*" in cli("solve", "heat_pump")[1].replace("1*", "0*")


def test_compare_ranks_negative_costs(cli):
    problem = hc.Problem(hc.SwitchedSystem([1, 1], c=[0, 1]), 2, x_price=-1)
    hc.save(hc.Case(problem, [1]), "a.toml")
    out = cli("compare", "a.toml", "-c", "fixed-sequence:modes=[0]", "-c", "greedy", "--json")[1]
    rows = json.loads(out)["results"]
    assert [(row["cost"], row["excess"]) for row in rows] == [(-5, 0), (-2, 0.6)]


def test_symbols_are_spelt_out_on_a_narrow_console(cli, monkeypatch):
    system = hc.SwitchedSystem([0.5, 1], mode_names=["5 × é", "泵"])
    hc.save(hc.Case(hc.Problem(system, 2, 1), [1]), "a.toml")
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert cli("solve", "a.toml", "-c", "fixed-sequence:modes=0,1")[0] == 0
    console.flush()
    assert b"5 x e ?" in console.buffer.getvalue()


def test_gap_and_time_limit_reach_each_controller_that_has_them(cli):
    def solved(*arguments):
        return json.loads(cli("solve", "converter", "--json", *arguments)[1])

    assert solved()["gap"] <= 1e-6 < solved("--gap", 0.5)["gap"] <= 0.5
    assert solved("--time-limit", 1e-5)["status"] == "limit"
    looped = ["-c", "mpc:horizon=20", "--steps", 3]
    assert solved(*looped, "--gap", 0.9)["stats"]["nodes"] < solved(*looped)["stats"]["nodes"]
    both = ["-c", "greedy", "-c", "branch-and-bound", "--gap", 0.25, "--time-limit", 5, "--json"]
    labels = {"greedy", "branch-and-bound(gap=0.25, time_limit=5.0)"}
    rows = json.loads(cli("compare", "kreiss", *both)[1])["results"]
    assert {row["controller"] for row in rows} == labels
    assert set(json.loads(cli("study", "kreiss", "--workers", 1, *both)[1])["files"]) == labels


def test_verbose_shows_the_log_once_and_only_for_its_command(cli):
    @hc.register
    class Talkative(hc.Controller):
        name = "talkative"

        def design(self, problem, x0):
            logging.getLogger("hybridctl").info("a remark")
            logging.getLogger("hybridctl").debug("a detail")
            return hc.make_controller("greedy").design(problem, x0)

    command = "solve", "kreiss", "-c", "talkative"
    for arguments in [(*command, "-v"), ("-v", *command), ("--verbose", *command, "-v"), command]:
        code, _, err = cli(*arguments)
        assert (code, err.count("a remark")) == (0, arguments != command)
        assert "a detail" not in err
