"""TOML and JSON as people save them, and round trips."""

import csv
import json
import os
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import hybridctl as hc
from alike import assert_same_problem
from hybridctl._files import example_names
from hybridctl.study._rows import read_rows
from oracle import KREISS_COST, random_problem

TOML = """\
description = "Chauffage à résistance"
horizon = 15
x0 = [1, 2]
[system]
A = [[[0.9, 0], [0.5, 1.5]], [[1.1, 1], [0, 0.8]]]
B = [[[2], [1]], [[0], [1]]]
c = [0, 0]
[cost]
Q = { per_mode = [1, 1] }
Qf = 1
R = 1
[controller]
name = "branch-and-bound"
gap = 1e-9
"""
JSON = json.dumps(tomllib.loads(TOML), indent=1, ensure_ascii=False)
SAMPLES = {"1": (10, 6.294086058642529), "2": (19, 0.64203965625)}  # features, the run's cost
SAMPLES["3"] = 10, 2.170201127213466
RESAVINGS = {
    "as it is": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "windows-1252": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode() + b"\x1a",
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "upper-case keys": lambda text: re.sub(
        r'\b[A-Za-z]\w*(?= =|":|\]$)', lambda key: key[0].upper(), text, flags=re.M
    ).encode(),
    "lower-case keys": lambda text: re.sub(
        r'\b\w+(?= =|":)', lambda key: key[0].lower(), text
    ).encode(),
}


def loaded(tmp_path, text, name="plant.toml", **given):
    (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return hc.load(tmp_path / name, **given)


@pytest.mark.parametrize("resave", RESAVINGS.values(), ids=RESAVINGS)
@pytest.mark.parametrize(
    ("text", "name"), [(TOML, "a.TOML"), (JSON, "a.Json")], ids=["toml", "json"]
)
def test_a_resaved_file_gives_the_clean_result(tmp_path, resave, text, name):
    case = loaded(tmp_path, resave(text), name)
    assert case.description == "Chauffage à résistance"
    assert case.controller == {"name": "branch-and-bound", "gap": 1e-9}
    assert hc.solve(case.problem, case.x0, case.controller).cost == pytest.approx(
        KREISS_COST, 1e-13
    )


def test_another_code_page_can_be_named(tmp_path):
    text = TOML.replace("Chauffage à résistance", "Нагрев").encode("cp1251")
    assert loaded(tmp_path, text, encoding="cp1251").description == "Нагрев"
    text = JSON.replace("Chauffage à résistance", "表示").encode("cp932")  # its second byte is a \
    assert loaded(tmp_path, text, "a.json").description == "表示"


@pytest.mark.parametrize(
    "matrix",
    [
        "[0.9 0; -0.5 1.5]",
        "[.9,0;-5e-1,1.5];",
        " [0.9, 0\n −0.5, +1.5 ]",
        "[0.9 -0.5; 0 1.5]'",
        "[0.9 ...\n 0; -0.5 1.5;]",
    ],
)
def test_matlab_style_strings(tmp_path, matrix):
    assert loaded(tmp_path, TOML, A=[matrix, "[1 0; 0 1]"]).problem.system.A[0].tolist() == [
        [0.9, 0],
        [-0.5, 1.5],
    ]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("horizon", "horizn", "Unknown key 'horizn' in the file. Did you mean 'horizon'"),
        ("R = 1", "R = 1\nx0 = 1", "belongs before the first table"),
        ("R = 1", "R = 1\nr = 2", "'R' twice"),
        ("R = 1", "R = 1\nR = 2", "line 12"),
        ("R = 1", "R = 0,5", "line 11.*decimal mark"),
        ("R = 1", 'R = "0,5"', "R = '0,5' cannot be read"),
        ("R = 1", "R = true", "R must hold numbers"),
        ("R = 1", "R = nan", "R has NaN"),
        ("R = 1", "", "lacks R"),
        ("x0 = [1, 2]", 'x0 = "[1,5 2]"', "decimal marks or separators"),
        ("x0 = [1, 2]", 'x0 = "[1 - 2]"', "'-' is not a number"),
        ("x0 = [1, 2]", 'x0 = "[1 2; 3]"', "rows differ"),
        ("x0 = [1, 2]", "x0 = [1 2]", "line 3.*goes in quotes"),
        ("x0 = [1, 2]", "x0 = [1, 2, 3]", "x0 must be a vector of 2"),
        ("x0 = [1, 2]", "x0 = [1, 2]\nversion = 4", "newer hybridctl"),
        ("c = [0, 0]", "C = [[1, 0], [0, 1]]", "'C' has two readings"),
        ("c = [0, 0]", "continuous = true", "needs dt"),
        ("c = [0, 0]", 'continuous = "no"', "true or false"),
        ("per_mode", "per_moed", "Did you mean 'per_mode'"),
    ],
)
def test_a_broken_file_is_named_with_its_key_or_line(tmp_path, old, new, message):
    with pytest.raises(hc.ProblemError, match=rf"plant\.toml: .*{message}"):
        loaded(tmp_path, TOML.replace(old, new))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.json", '{"x0": ' + "[" * 100_000),
        ("a.json", '{"x0": ' + "[" * 40 + "]" * 40 + "}"),
        ("a.toml", "x0 = " + "[" * 100_000),
        ("a.toml", "a." * 100_000 + "a = 1"),
        ("a.toml", TOML.replace("15", "10_000_000_000")),
        ("a.toml", "#" * 33_000_000),
    ],
    ids=range(6),
)
def test_a_file_past_a_limit_is_refused(tmp_path, name, text):
    with pytest.raises(hc.TooLargeError, match="limit"):
        loaded(tmp_path, text, name)


def test_files_that_are_not_there_or_not_problems(tmp_path):
    for name, message in (
        ("kreis", "Did you mean 'kreiss'"),
        ("no.toml", "No such file"),
        ("a.yaml", "extension"),
    ):
        with pytest.raises(hc.ProblemError, match=message):
            hc.load(name)
    for text, message in (
        ('{"x0": 1, "x0": 2}', "given twice"),
        ("[]", "one object"),
        ("", "is empty"),
        ("{\n// x\n}", "line 2.*no comment"),
    ):
        with pytest.raises(hc.ProblemError, match=message):
            loaded(tmp_path, text, "a.json")


@pytest.mark.parametrize("kind", ["toml", "json"])
def test_problems_round_trip_exactly(tmp_path, kind):
    controller = {"name": "mpc", "inner": {"name": "fixed-sequence", "modes": [0]}}
    cases = [hc.Case(*random_problem(seed), controller, 'a "b"\n\\ é\x7f') for seed in range(80)]
    for case in cases + [hc.load(name) for name in example_names()]:
        hc.save(case, tmp_path / f"a.{kind}")
        again = hc.load(tmp_path / f"a.{kind}")
        assert_same_problem(case.problem, again.problem)
        assert (again.x0 == case.x0).all()
        assert (again.controller, again.description) == (case.controller, case.description)
    hc.save(case.problem, tmp_path / f"a.{kind}")
    assert hc.load(tmp_path / f"a.{kind}").x0 is None
    assert re.search(r'version"?( =|:) 3', (tmp_path / f"a.{kind}").read_text())


@pytest.mark.parametrize("kind", ["json", "csv", "npz", "mat"])
def test_results_round_trip_exactly(tmp_path, kind):
    system = hc.SwitchedSystem(
        [0.5, 2], [1, 3], dt=0.1, mode_names=["=1+1", "é\n,"], state_names=["@x"]
    )
    problem = hc.Problem(system, 1, 1, 1, bounds=hc.Bounds(x_max=1))
    results = [
        hc.solve(problem, 1),
        hc.Simulator(problem, disturbance=lambda *_: 2).run("mpc", 1, steps=3),
    ]
    results += [hc.solve(case.problem, case.x0) for case in map(hc.load, ("drugs", "network"))]
    for result in results:
        hc.save(result, tmp_path / f"a.{kind}")
        again = hc.load_result(tmp_path / f"a.{kind}")
        assert_same_problem(result.problem, again.problem)
        np.testing.assert_equal(vars(again) | {"problem": 0}, vars(result) | {"problem": 0})
        assert again.inputs.shape == result.inputs.shape
    with pytest.raises(hc.ProblemError, match=r"load_result|extension"):
        hc.load(tmp_path / f"a.{kind}")


def test_result_files_are_plain_to_other_programs(tmp_path):
    system = hc.SwitchedSystem([0.5, 2], mode_names=["=SUM(A1)", "b"], state_names=["-x"])
    result = hc.solve(hc.Problem(system, 2, 1), -1)
    for kind in ("csv", "mat"):
        hc.save(result, tmp_path / f"a.{kind}")
    header, first, *_ = csv.reader((tmp_path / "a.csv").read_text("utf-8-sig").splitlines())
    assert header[:4] == ["time", "'-x", "mode", "mode_name"]
    assert first[:4] == ["0.0", "-1.0", "0", "'=SUM(A1)"]
    assert scipy.io.loadmat(tmp_path / "a.mat")["states"].tolist() == [[-1], [-0.5], [-0.25]]
    lines = csv.reader((tmp_path / "a.csv").read_text("utf-8-sig").splitlines())
    with (tmp_path / "b.csv").open("w", newline="") as file:
        csv.writer(file, delimiter=";").writerows(
            [*([f" {x} " for x in [*row, ""]] for row in lines), [" "]]
        )
    assert (hc.load_result(tmp_path / "b.csv").states == result.states).all()
    (tmp_path / "a.csv").write_text((tmp_path / "a.csv").read_text().replace("-0.25", "-0.3"))
    with pytest.raises(hc.ProblemError, match="cut or rounded"):
        hc.load_result(tmp_path / "a.csv")


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, kreiss, monkeypatch):
    (tmp_path / "a.toml").write_text("old")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(hc.ProblemError, match="No space left"):
        hc.save(kreiss[0], tmp_path / "a.toml")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("a.toml", "old")]


@pytest.mark.parametrize(
    "file",
    sorted((Path(__file__).parents[1] / "formats").glob("*/*.*")),
    ids=lambda f: f"{f.parent.name}/{f.name}",
)
def test_files_of_every_format_version_still_open(file):
    """Add a folder for each new version, and change none."""
    if file.stem == "study":
        assert [row.cost for row in read_rows(file)] == [pytest.approx(KREISS_COST)]
        return
    if file.stem == "state":
        assert hc.load_online(file).step([1, 0]).u == pytest.approx(-0.248695, abs=1e-6)
        return
    opened = (hc.load if file.stem == "problem" else hc.load_result)(file)
    features, cost = SAMPLES[file.parent.name]
    assert len(opened.problem.features) == features
    run = hc.load_result(file.with_name("result.json")) if file.stem == "problem" else opened
    assert opened.problem.cost(run.states, run.inputs, run.modes) == pytest.approx(cost, rel=1e-12)
    assert_same_problem(opened.problem, hc.load(file.with_name("problem.toml")).problem)
    if file.parent.name == "1":
        assert hc.solve(opened.problem, run.states[0]).cost == pytest.approx(cost, rel=1e-9)


@pytest.mark.parametrize(("key", "value"), [("cost", None), ("cost", "n/a"), ("gap", [])])
def test_a_results_entry_that_is_no_number_is_named(tmp_path, kreiss, key, value):
    hc.save(hc.solve(*kreiss), file := tmp_path / "a.json")
    file.write_text(json.dumps(json.loads(file.read_text()) | {key: value}))
    with pytest.raises(hc.ProblemError, match=f"its {key} is .*, not a number"):
        hc.load_result(file)
