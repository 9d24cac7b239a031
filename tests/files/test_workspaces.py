"""MATLAB and numpy workspaces, and a fuzz test of all the readers."""

import io
import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import hybridctl as hc
from oracle import KREISS_COST, optimum
from workspaces import A, B, cell, mat, pages

SAMPLES = Path(__file__).parents[1] / "formats" / "1"

REST = {"Q": np.eye(2, dtype=np.uint8), "R": 1, "x0": [1, 2], "N": 15.0, "notes": {"a": "struct"}}


@pytest.mark.parametrize("options", [{}, {"do_compression": True, "oned_as": "column"}])
@pytest.mark.parametrize(
    "variables",
    [
        {"A": pages(A), "B": pages(B)},
        {"A": cell(A), "B": cell(B, (-1, 1))},
        {
            "A": cell([scipy.sparse.csc_array(a) for a in A]),
            "B": cell(B.mT),
            "Q": scipy.sparse.eye_array(2),
        },
        {
            "A": pages(A),
            "B": pages(B),
            "Q": pages([np.eye(2)] * 2),
            "R": cell([1, 1]),
            "Qf": [1, 1],
        },
        {"A": pages(A), "B": pages(B), "c": np.zeros((2, 1, 2)), "S": [], "dt": 0.5, "C": [[1, 0]]},
    ],
)
def test_mat_layouts(tmp_path, variables, options):
    case = hc.load(mat(tmp_path, REST | variables, **options))
    assert hc.solve(case.problem, case.x0).cost == pytest.approx(KREISS_COST, rel=1e-13)
    assert case.variables["horizon"] == "N"
    assert not {"notes", "C", "S"} & set(case.variables.values())


def test_the_mode_is_last_in_mat_and_first_in_npz(tmp_path):
    c, Q = np.array([[1, 2], [3, 4]]), np.array([np.eye(2), 2 * np.eye(2)])
    np.savez(tmp_path / "a.npz", A=A, B=B, c=c, Q=Q, R=1, Qf=1, horizon=2, junk=np.array([None]))
    file = mat(
        tmp_path, {"A": pages(A), "B": pages(B), "c": c.T, "Q": pages(Q), "R": 1, "Qf": 1, "N": 2}
    )
    for problem in (hc.load(tmp_path / "a.npz").problem, hc.load(file).problem):
        assert (problem.system.A == A).all()
        assert (problem.system.c == c).all()
        assert (problem.Q[0] == Q).all()


def test_names_are_mapped_and_pieces_given(tmp_path):
    file = mat(tmp_path, {"Ad": pages(A), "A": "other", "Bd": pages(B), "N": 2})
    case = hc.load(file, names={"A": "Ad", "B": "Bd"}, horizon=15, Q=1, R=1, x0="[1 2]")
    assert hc.solve(case.problem, case.x0).cost == pytest.approx(KREISS_COST)
    assert case.variables == {"A": "Ad", "B": "Bd"}
    with pytest.raises(hc.ProblemError, match=r"no variable 'ad'. Did you mean 'Ad'"):
        hc.load(file, names={"A": "ad"})
    with pytest.raises(hc.ProblemError, match=r"lacks Q, R.*--Q"):
        hc.load(file, names={"A": "Ad", "B": "Bd"})


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"B": np.eye(2)}, "two readings.*repmat.*reshape"),
        ({"A": cell([A[0], np.eye(3)])}, "A is ragged: mode 1"),
        ({"A": pages(A * [[[1]], [[1j]]])}, "A of mode 1 has a complex"),
        ({"A": {"one": 1}}, "A is a struct"),
        ({"A": np.ones((3, 2, 2))}, "mode is the last axis"),
        ({"B": B}, "mode is the last axis"),
        ({"Q": "text"}, "Q must hold numbers"),
        ({"horizon": 3}, "N and horizon differ"),
    ],
)
def test_a_bad_workspace_is_named(tmp_path, variables, message):
    with pytest.raises(hc.ProblemError, match=rf"a\.mat: .*{message}"):
        hc.load(mat(tmp_path, REST | {"A": pages(A), "B": pages(B)} | variables))


def test_one_variable_a_mode(tmp_path, cli):
    file = mat(tmp_path, REST | {"A1": A[0], "A2": A[1], "B1": B[0], "B2": B[1]})
    _, out, err = cli("solve", file, "--map", "A=A1,A2", "--map", "B=B1,B2", "--json")
    assert json.loads(out)["cost"] == pytest.approx(KREISS_COST)
    assert "A = A1,A2" in err


def test_v73_and_pickles_are_refused(tmp_path):
    (tmp_path / "a.mat").write_bytes(
        b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + bytes(384) + b"\x89HDF"
    )
    with pytest.raises(hc.ProblemError, match=r"save\('model.mat', '-v7'\)"):
        hc.load(tmp_path / "a.mat")
    np.savez(tmp_path / "a.npz", A=cell(A))
    with pytest.raises(hc.ProblemError, match="never loaded"):
        hc.load(tmp_path / "a.npz")


def test_a_workspace_with_integer_weights_by_mode_is_solved_from_the_command_line(cli, tmp_path):
    Q, R = (
        np.array([np.diag([3, 5]), np.diag([2, 1])], np.uint8),
        np.array([[[1]], [[2]]], np.uint8),
    )
    file = mat(tmp_path, {"A": pages(A), "B": pages(B), "Q": pages(Q), "R": pages(R)})
    code, out, err = cli("solve", file, "--horizon=6", "--x0=1,1", "--Qf=1", "--json")
    problem = hc.Problem(hc.SwitchedSystem(A, B), 6, hc.per_mode(Q), hc.per_mode(R), Qf=1)
    assert (code, json.loads(out)["cost"]) == (0, pytest.approx(optimum(problem, [1, 1])))
    assert "A, B, Q, R." in err


def test_a_workspace_with_no_weights_takes_them_from_the_command_line(cli, tmp_path):
    rng = np.random.default_rng(0)
    A, B = rng.normal(0, 0.3, (3, 10, 10)), rng.normal(size=(3, 10, 3))
    file = mat(tmp_path, {"A": pages(A), "B": pages(B)})
    code, out, _ = cli("solve", file, "--horizon=4", "--x0", "1 " * 10, "--Q=1", "--R=1", "--json")
    best = optimum(hc.Problem(hc.SwitchedSystem(A, B), 4, 1, 1), np.ones(10))
    assert (code, json.loads(out)["cost"]) == (0, pytest.approx(best))


def _samples(folder):
    for kind in ("toml", "json"):
        hc.save(
            hc.load(SAMPLES / "problem.toml"),
            folder / f"a.{kind}",
        )
        yield kind, (folder / f"a.{kind}").read_bytes(), hc.load
    variables = REST | {"A": cell([scipy.sparse.csc_array(a) for a in A]), "B": pages(B)}
    for options in ({}, {"do_compression": True}):
        yield "mat", mat(folder, variables, **options).read_bytes(), hc.load
    yield "mat", mat(folder, {"A": A[0], "Q": 1.0, "N": 3.0}, format="4").read_bytes(), hc.load
    np.savez(buffer := io.BytesIO(), A=A, B=B, Q=1, R=1, N=3)
    yield "npz", buffer.getvalue(), hc.load
    for file in sorted(SAMPLES.glob("result.*")):
        yield file.suffix[1:], file.read_bytes(), hc.load_result


@pytest.mark.parametrize("seed", range(4))
def test_damaged_bytes_raise_only_the_toolboxs_errors(tmp_path, seed):
    rng, refused = np.random.default_rng(seed), 0
    tokens = [
        b"[",
        b"]",
        b'"',
        b",",
        b"-",
        b"1e999",
        b"null",
        b"true",
        b"{}",
        b"[]",
        b"\0",
        b"\xff",
        b"9" * 30,
    ]
    for kind, clean, read in list(_samples(tmp_path)):
        for _ in range(60):
            data, at = bytearray(clean), rng.integers(len(clean))
            change = rng.integers(4)
            new = (
                tokens[rng.integers(len(tokens))]
                if change == 0
                else rng.bytes(1) * int(change == 1)
            )
            data[
                at : len(data) if change == 2 else at + (1 if change == 1 else rng.integers(6))
            ] = new
            (tmp_path / f"b.{kind}").write_bytes(data)
            try:
                read(tmp_path / f"b.{kind}")
            except hc.HybridctlError:
                refused += 1
    assert refused > 300


def test_any_value_under_any_key_raises_only_the_toolboxs_errors(tmp_path):
    clean = json.loads((SAMPLES / "problem.json").read_text())
    values = [
        None,
        True,
        -1,
        0,
        1.5,
        1e308,
        10**400,
        "",
        "a",
        "[1 2]",
        [],
        [[]],
        [None],
        [1, [2]],
        {},
        {"a": 1},
    ]
    values += [{"per_mode": 1}, {"per_step": [{}]}, [["a"]], [[[[1]]]], [1e308, 1e308], "inf"]
    places = [(clean, key) for key in clean]
    places += [(table, key) for table in clean.values() if isinstance(table, dict) for key in table]
    refused = 0
    for table, key in places:
        kept = table[key]
        for table[key] in values:
            (tmp_path / "a.json").write_text(json.dumps(clean))
            try:
                hc.load(tmp_path / "a.json")
            except hc.HybridctlError:
                refused += 1
        table[key] = kept
    assert refused > len(places) * len(values) / 2
