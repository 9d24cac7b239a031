"""Format 2, and what format 1 forgives."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import hybridctl as hc
import mixtures
from alike import assert_same_problem
from benchmarks.cases import published

SAMPLE = Path(__file__).parents[1] / "formats" / "2"


@pytest.mark.parametrize("kind", ["toml", "json"])
def test_problems_with_any_features_round_trip_exactly(tmp_path, kind):
    for seed in range(150):
        problem = mixtures.build(mixtures.draw(seed))[0]
        hc.save(problem, tmp_path / f"a.{kind}")
        assert_same_problem(problem, hc.load(tmp_path / f"a.{kind}").problem)


@pytest.mark.parametrize(
    "make",
    [published.drive, published.gears_by_speed, published.heat_pump_band, published.two_walls],
)
def test_published_plants_round_trip_exactly(tmp_path, make):
    hc.save(problem := make()[0], tmp_path / "a.json")
    assert_same_problem(problem, hc.load(tmp_path / "a.json").problem)


def twelve_pumps():
    devices = [hc.Device(f"={j}", [j + 1]) for j in range(12)]
    return hc.Problem(
        hc.SwitchedSystem([[1]], E=[-1], devices=devices),
        2,
        forecast=np.arange(5000) / 7,
        level_price=-np.arange(12),
        switching=hc.per_device([hc.Switching(min_dwell=2)] * 12),
        switch_cost=hc.per_device([0.5, None] * 6),
    )


def test_twelve_devices_are_saved_without_a_table_of_modes(tmp_path):
    hc.save(problem := twelve_pumps().replace(forecast=1), tmp_path / "a.toml")
    assert (tmp_path / "a.toml").stat().st_size < 2000
    again = hc.load(tmp_path / "a.toml").problem
    assert (again.system.n_modes, again.features) == (4096, problem.features)


@pytest.mark.parametrize("kind", ["json", "csv", "npz", "mat"])
def test_a_result_keeps_its_long_profiles_and_its_infinite_gap(tmp_path, kind):
    problem, modes = twelve_pumps(), np.array([2049, 2049])
    run = np.array([[0], [13], [26 - 1 / 7]]), np.zeros((2, 0)), modes
    rest = -np.inf, np.inf, hc.Status.LIMIT, {}, np.zeros(0, int), "mine", problem
    hc.save(hc.Result(np.arange(3.0), *run, problem.cost(*run), *rest), tmp_path / f"a.{kind}")
    again = hc.load_result(tmp_path / f"a.{kind}")
    assert (again.cost, again.lower_bound, again.gap) == (-22, -np.inf, np.inf)
    assert again.problem.replace(horizon=5000).forecast[-1] == 4999 / 7
    if kind == "csv":
        header, *rows = csv.reader((tmp_path / "a.csv").read_text("utf-8-sig").splitlines())
        assert header[4:6] == ["'=0", "'=1"]
        assert max(len(row[-1]) for row in rows) < 32_767  # what a spreadsheet's cell holds


def test_a_saved_schedule_has_levels_and_mode_names(tmp_path):
    result, levels = hc.load_result(SAMPLE / "result.json"), [[1, 0], [1, 0], [1, -1]]
    for kind in ("csv", "json", "mat"):
        hc.save(result, tmp_path / f"a.{kind}")
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text("utf-8-sig").splitlines()))
    assert [[int(row["pump"]), int(row["fan"])] for row in rows[:-1]] == levels
    saved = json.loads((tmp_path / "a.json").read_text())
    assert (saved["levels"], saved["device_names"]) == (levels, ["pump", "fan"])
    assert saved["mode_name"] == [row["mode_name"] for row in rows[:-1]] == ["4", "4", "3"]
    assert scipy.io.loadmat(tmp_path / "a.mat")["levels"].tolist() == levels


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('name = "fan", ', "", r"devices\[1\] lacks name"),
        ("effect = [0.5", "efect = [0.5", r"'efect' in devices\[0\]. Did you mean 'effect'"),
        ("initial_dwell = 1", "dwell = 1", r"'dwell' in per_device\[0\]"),
        ("mode = 5\n", "", r"guards\[0\] lacks mode"),
        ("mode = 5\n", "mode = 6\n", r"guards\[0\]\.mode is 6"),
        ("min = [0.5]", 'min = "0,5"', r"terminal\[0\]\.min = '0,5' cannot be read"),
        ("switch = { per_device", "switch = { per_mode", "Unknown key 'per_mode' in switch"),
        ("final_price", "forecast", "belongs before the first table"),
        ("soft = [4.0, inf]", "soft = true", "soft is a price for each unit"),
    ],
)
def test_a_broken_file_is_named_with_its_key(tmp_path, old, new, message):
    (tmp_path / "a.toml").write_text((SAMPLE / "problem.toml").read_text().replace(old, new))
    with pytest.raises(hc.ProblemError, match=message):
        hc.load(tmp_path / "a.toml")


def test_any_value_under_any_key_raises_only_the_toolboxs_errors(tmp_path):
    clean, refused = json.loads((SAMPLE / "problem.json").read_text()), 0
    system, rules = clean["system"], clean["switching"]
    tables = [clean, system, system["devices"][0], clean["cost"], rules, rules["per_device"][0]]
    tables += [clean["bounds"], clean["constraints"][0], clean["terminal"][0], clean["guards"][0]]
    values = [None, True, -1, 1e308, "a", [], [[]], [None], [{}], [1, [2]], {}, {"a": 1}, [["a"]]]
    values += [
        {"per_device": 1},
        {"per_step": [{}]},
        {"file": 1, "columns": "a"},
        {"columns": [[]]},
    ]
    for table in tables:
        for key, kept in list(table.items()):
            for table[key] in values:
                (tmp_path / "a.json").write_text(json.dumps(clean))
                try:
                    hc.load(tmp_path / "a.json")
                except hc.HybridctlError:
                    refused += 1
            table[key] = kept
    assert refused > 500


def test_a_file_that_names_no_controller_gets_one_that_takes_it(tmp_path):
    assert hc.load("kreiss").controller == {"name": "branch-and-bound"}
    hc.save(hc.load(SAMPLE / "problem.toml").problem, tmp_path / "a.toml")  # its R is singular
    assert "controller" not in (tmp_path / "a.toml").read_text()
    case = hc.load(tmp_path / "a.toml")
    assert case.controller == hc.Case(case.problem).controller == {"name": "miqp"}


def weighted(tmp_path, cost, head=""):
    text = f'{head}\nhorizon = 2\n[system]\nA = "[1 0; 0 1]"\nB = [1, 0]\n[cost]\nR = 1\n{cost}'
    (tmp_path / "a.toml").write_text(text)
    return hc.load(tmp_path / "a.toml").problem


@pytest.mark.parametrize(
    "cost",
    [
        "Q = [1e12, -1]",
        "Q = { per_step = [1, [1e12, -1]] }\nQf = 1",
        "Q = [[[1, 0], [0, 1]], [[1e12, 0], [0, -1]]]\nQf = [1e12, -1]",
        "Q = [1e12, 0]\nS = [0, 1]",
    ],
)
def test_a_weight_that_format_1_forgives_is_repaired_with_a_warning(tmp_path, cost):
    for head in ("", "version = 1"):
        with pytest.warns(UserWarning, match="not positive semidefinite"):
            problem = weighted(tmp_path, cost, head)
        assert problem.Q[-1, 0].tolist() == [[1e12, 0], [0, "S" in cost]]
    for head in ("version = 2", "terminal = { x = [1, 0], max = 9 }"):
        with pytest.raises(hc.ProblemError, match="indefinite"):
            weighted(tmp_path, cost, head)


def test_what_format_1_refuses_and_what_is_given_anew_stay_refused(tmp_path):
    with pytest.raises(hc.ProblemError, match="indefinite"):
        weighted(tmp_path, "Q = [1e6, -1]", "version = 1")
    with pytest.raises(hc.ProblemError, match="indefinite"):
        hc.load("kreiss", Q=[1e12, -1])


def test_a_format_1_result_keeps_a_cost_that_had_cancelled(tmp_path):
    Qf = 1e14 * np.outer([3, -1], [3, -1])
    problem = hc.Problem(hc.SwitchedSystem(np.eye(2), [1, 0]), 2, 0, 1, Qf=Qf)
    hc.save(hc.solve(problem, [100, 299]), file := tmp_path / "a.json")
    document = json.loads(file.read_text()) | {"cost": 199.0}
    file.write_text(json.dumps(document))
    with pytest.raises(hc.ProblemError, match="does not have its cost"):
        hc.load_result(file)
    file.write_text(json.dumps(document | {"version": 1}))
    assert hc.load_result(file).cost == 199


def test_fractions_in_a_matrix_string():
    system = hc.load(
        "kreiss", A=["[2/3 0; -1 / 4, 1e1/-8]", "[1 0; 0 1]"], dt="1/60"
    ).problem.system
    assert (system.A[0].tolist(), system.dt) == ([[2 / 3, 0], [-0.25, -1.25]], 1 / 60)
    for text, message in (("[1/0 1]", "divides by zero"), ("[1/2/3 1]", "not a number")):
        with pytest.raises(hc.ProblemError, match=message):
            hc.load("kreiss", x0=text)


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("dt = 0.5\nA = [[-0.4, 0.3], [0.1, -0.1]]", "looks like a continuous-time model"),
        (
            "A = [0.5, 0.9]\n[[guards]]\nmode = 0\nx = 1\nmax = 1\n"
            "[[guards]]\nmode = 0\nx = 1\nmin = 1",
            "leave the mode '0' no room",
        ),
    ],
)
def test_a_likely_slip_in_a_file_is_doubted(text, doubt, tmp_path):
    (file := tmp_path / "slip.toml").write_text(f"horizon = 3\n[cost]\nQ = 1\n[system]\n{text}")
    with pytest.warns(UserWarning, match=doubt):
        hc.load(file)


def test_forecasts_take_their_headers_as_names_and_a_missing_last_row_is_named(tmp_path):
    (tmp_path / "site.csv").write_text("sun,low\n1,2\n3,4\n")
    text = (
        'horizon = 2\nforecast = {file = "site.csv", columns = ["sun"]}\n[system]\nA = 1\nE = 1\n'
    )
    (file := tmp_path / "plant.toml").write_text(text + "[bounds]\nx_min = 0")
    assert hc.load(file).problem.system.forecast_names == ("sun",)
    file.write_text(text + '[bounds]\nx_min = {file = "site.csv", columns = ["low"]}')
    with pytest.raises(hc.ProblemError, match="Add a row for the time at which the last step ends"):
        hc.load(file)
    file.write_text(text + "[bounds]\nx_min = 0\nsoft = true")
    with pytest.raises(hc.ProblemError, match="soft is a price for each unit outside"):
        hc.load(file)
