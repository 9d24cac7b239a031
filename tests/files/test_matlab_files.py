"""Whole workspaces as people have them: structs, v7.3, Octave text, and what is left unread."""

import contextlib
import io
import struct
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import hybridctl as hc
from hybridctl._files.workspaces.formats import open_workspace
from hybridctl._files.workspaces.variables import value_of
from workspaces import A, B, cell, mat, pages

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
GIVEN = {"horizon": 3, "Q": 1, "R": 1}
BY_MATLAB = Path(scipy.io.__file__).parent / "matlab" / "tests" / "data"


def structs(**fields):
    array = np.empty((1, 2), [(name, object) for name in fields])
    for name, values in fields.items():
        array[name] = cell(values)
    return array


def assert_plant(file, a, b):
    system = hc.load(file, names={"A": a, "B": b}, **GIVEN).problem.system
    assert (system.A.tolist(), system.B.tolist()) == (A.tolist(), B.tolist())


NESTED = {
    "model": {"A": pages(A), "B": pages(B), "name": "plant"},
    "sys": structs(A=A, B=B),
    "each": cell([{"A": A[0], "B": B[0]}, {"A": A[1], "B": B[1]}]),
    "data": cell([cell(A), cell(B)]),
    "pairs": cell([cell([A[0], B[0]]), cell([A[1], B[1]])]),
    "grid": cell([*A, *B], (2, 2)),
    "log": np.zeros((50, 3)),
}
PATHS = [
    ("model.A", "model.B"),
    (["model.A(:,:,1)", "model.A(:, :, 2)"], "data{2}{:}"),
    ("sys.A", "sys(:).B"),
    (["sys(1).A", "sys(2).A"], ["sys(1).B", "sys(1,2).B"]),
    ("each.A", ["each{1}.B", "each{2}.B"]),
    ("data{1}", "data{2}"),
    (["pairs{1}{1}", "pairs{2}{1}"], ["pairs{1}{2}", "pairs{2}{2}"]),
    ("grid{1,:}", "grid{2,:}"),
]


def put(group, name, value):
    """Write a value in the layout of MATLAB's v7.3."""
    h5py, refs = sys.modules["h5py"], group.file.require_group("#refs#")

    def referring(name, items, target):
        links = [put(refs, str(len(refs)), item).ref for item in items.T.ravel()]
        return target.create_dataset(name, items.T.shape, h5py.ref_dtype, links)

    if isinstance(value, str):
        node, kind = group.create_dataset(name, data=[[ord(x)] for x in value], dtype="u2"), "char"
    elif isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for field, item in value.items():
            put(node, field, item)
    elif value.dtype.names:
        node, kind = group.create_group(name), "struct"
        for field in value.dtype.names:
            referring(field, value[field], node)
    elif value.dtype == object:
        group.create_group(name)  # holds the name while the items are numbered
        links = referring(f"{name}-links", value, group)
        del group[name]
        group.move(links.name, name)
        node, kind = group[name], "cell"
    else:
        node, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


@contextlib.contextmanager
def v73(path):
    with pytest.importorskip("h5py").File(path, "w", userblock_size=512) as file:
        yield file
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file, Platform: GLNXA64".ljust(124) + b"\0\2IM")


@pytest.fixture(params=["v6", "v7", "v7.3"])
def nested(request, tmp_path):
    if request.param != "v7.3":
        return mat(tmp_path, NESTED, do_compression=request.param == "v7")
    with v73(tmp_path / "a.mat") as file:
        for name, value in NESTED.items():
            put(file, name, value)
    return tmp_path / "a.mat"


def test_paths_reach_into_structs_and_cells(nested):
    for a, b in PATHS:
        assert_plant(nested, a, b)


def test_the_candidates_are_listed_with_their_shapes(nested):
    with pytest.raises(hc.ProblemError, match="no variable 'A'") as refusal:
        hc.load(nested)
    for words in ("model.A (2×2×2)", "sys.A (1×2 cell of 2×2)", "data{2} (1×2 cell of 2×1)"):
        assert words in str(refusal.value)
    assert "log (" not in str(refusal.value)
    a, b = (flag.split()[0][2:] for flag in str(refusal.value).split("--map ")[1:])
    assert_plant(nested, a, b)


@pytest.mark.parametrize(
    ("path", "message"),
    [
        ("model", "model is a struct.*A could be"),
        ("model.a", "no field 'a'. Did you mean 'A'"),
        ("sys(3).A", r"sys \(1×2 struct\) has no item 3"),
        ("sys(0).A", "count from 1"),
        ("log.A", "has no fields"),
        ("grid", "row or a column"),
        ("sys(1", "is no path"),
    ],
)
def test_a_wrong_path_is_named(tmp_path, path, message):
    with pytest.raises(hc.ProblemError, match=message):
        hc.load(mat(tmp_path, NESTED), names={"A": path})


def test_the_command_splits_a_map_outside_brackets(tmp_path, cli):
    flags = "--map", "A=grid{1,1},grid{1,2}", "--map", "B=sys.B", "--Q=1", "--R=1", "--x0=1,2"
    code, out, _ = cli("solve", mat(tmp_path, NESTED), "--horizon=15", *flags)
    assert (code, "8.5265" in out) == (0, True)


def test_v73_has_sparse_matrices_and_objects_and_follows_no_link(tmp_path, monkeypatch):
    with v73(tmp_path / "a.mat") as file:
        sparse = file.create_group("A")
        sparse.attrs["MATLAB_sparse"] = 2
        sparse["data"], sparse["ir"], sparse["jc"] = [0.9, 0.5, 1.5], [0, 1, 1], [0, 2, 3]
        file["sys"] = np.zeros((6, 1), "u4")
        file["sys"].attrs.update(MATLAB_class=np.bytes_("ss"), MATLAB_object_decode=3)
        file["B"] = sys.modules["h5py"].ExternalLink("other.h5", "/B")
    system = hc.load(tmp_path / "a.mat", horizon=2, Q=1).problem.system
    assert (system.A.tolist(), system.n_inputs) == ([A[0].tolist()], 0)
    with pytest.raises(hc.ProblemError, match=r"sys \(ss object\).*ssdata\(sys\)"):
        hc.load(tmp_path / "a.mat", names={"A": "sys.A"})
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(hc.PluginError, match=r"v7\.3.*\[mat\].*'-v7'"):
        hc.load(tmp_path / "a.mat")


def test_an_ss_object_is_named_with_the_line_that_saves_its_matrices(tmp_path):
    def element(kind, content):
        return struct.pack("=II", kind, len(content)) + content + bytes(-len(content) % 8)

    names = b"".join(element(1, name) for name in (b"plant", b"MCOS", b"ss"))
    opaque = element(14, element(6, struct.pack("=II", 17, 0)) + names + element(14, b""))
    file = mat(tmp_path, {"Ts": 0.1})
    file.write_bytes(file.read_bytes() + opaque)
    for names in ({}, {"A": "plant"}, {"A": "plant.A"}):
        with pytest.raises(hc.ProblemError, match=r"plant \(ss object\).*\[A, B\] = ssdata\(plant"):
            hc.load(file, names=names)


def as_scipy_reads(value):
    if hasattr(value, "toarray"):
        return value.toarray()
    if value.dtype.names:
        items = [{x: as_scipy_reads(y[x]) for x in value.dtype.names} for y in value.ravel()]
        return items[0] if len(items) == 1 else items
    if value.dtype == object:
        return [as_scipy_reads(item) for item in value.ravel()]
    return value.item() if value.dtype.kind == "U" else value


@pytest.mark.parametrize(
    "name",
    ["3dmatrix", "cell", "cellnest", "object", "sparse", "struct", "structarr", "structnest"],
)
def test_files_that_matlab_wrote_are_read_as_scipy_reads_them(name):
    if not (files := sorted(BY_MATLAB.glob(f"test{name}_*.mat"))):
        pytest.skip("this scipy comes without its test files")
    for file in files:
        ((key, variable),) = open_workspace(file.read_bytes(), ".mat").items()
        expected = as_scipy_reads(scipy.io.loadmat(file)[key])
        np.testing.assert_equal(value_of(variable, key), expected)


def test_reading_leaves_the_warning_filters_alone(tmp_path, monkeypatch):
    file = mat(tmp_path, NESTED)
    monkeypatch.setattr(warnings, "catch_warnings", None)  # which is not safe in threads
    assert_plant(file, "sys.A", "model.B")


OCTAVE = """\
# Created by Octave 8.4.0, Mon Jan 01 12:00:00 2024 UTC <user@host>
# name: f
# type: function handle
@<anonymous>
@(x) k * x
# length: 1
# name: N
# type: scalar
99


# name: A
# type: matrix
# ndims: 3
 2 2 2
 0.9
 0.5
 0
 1.5
 1.1
 0
 1
 0.8


# name: sys
# type: struct
# ndims: 2
 1 2
# length: 1
# name: B
# type: cell
# rows: 1
# columns: 2
# name: <cell-element>
# type: matrix
# rows: 2
# columns: 1
 2
 1


# name: <cell-element>
# type: sparse matrix
# nnz: 1
# rows: 2
# columns: 1
2 1 1


# name: Q
# type: diagonal matrix
# rows: 2
# columns: 2
1
3


# name: Qf
# type: global matrix
# rows: 2
# columns: 2
 2 1
 1 4


# name: x0
# type: double_range
# base, limit, increment
1 2 1


# name: more
# type: scalar struct
# ndims: 2
 1 1
# length: 2
# name: title
# type: sq_string
# elements: 1
# length: 9
two modes


# name: top
# type: matrix
# rows: 1
# columns: 2
 Inf 5


# name: N
# type: int32 scalar
15
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_octaves_text_format(tmp_path, encoding):
    (tmp_path / "a.mat").write_bytes(OCTAVE.replace("\n", "\r\n").encode(encoding))
    names = {"B": "sys.B", "x_max": "more.top", "description": "more.title"}
    case = hc.load(tmp_path / "a.mat", names=names, R=1)
    problem = case.problem
    assert (problem.system.A.tolist(), problem.system.B.tolist()) == (A.tolist(), B.tolist())
    assert (problem.Q[0, 0].tolist(), problem.Qf.tolist()) == ([[1, 0], [0, 3]], [[2, 1], [1, 4]])
    assert (problem.horizon, case.x0.tolist(), case.description) == (15, [1, 2], "two modes")
    assert problem.bounds.x_max.tolist() == [np.inf, 5]


def test_damage_to_any_format_raises_only_the_toolboxs_errors(tmp_path, nested):
    rng, refused = np.random.default_rng(0), 0
    for clean in (nested.read_bytes(), OCTAVE.encode()):
        for at in rng.integers(len(clean), size=60):
            rest = rng.bytes(1) + clean[at + 1 :] if at % 2 else b""
            (tmp_path / "b.mat").write_bytes(clean[:at] + rest)
            with warnings.catch_warnings(action="ignore"):
                try:
                    hc.load(tmp_path / "b.mat", names={"A": "each.A", "B": "sys.B"}, **GIVEN)
                except hc.HybridctlError:
                    refused += 1
    assert refused > 70


@pytest.mark.parametrize(
    "flow", [[[0, 1], [-100, -3]], [[0, 1], [0, 0]], [[0, 1], [9.8, 0]], [[-0.01, 0], [0, -0.2]]]
)
def test_a_continuous_model_taken_as_discrete_is_warned_of(tmp_path, flow):
    file = mat(tmp_path, {"A": flow, "Q": 1, "N": 3})
    with pytest.warns(UserWarning, match="continuous=True"):
        assert hc.load(file, dt=0.01).problem.system.A[0].tolist() == flow
    hc.load(file, dt=0.01, continuous=False)
    sampled = hc.load(file, dt=0.01, continuous=True).problem.system.A[0]
    hc.load(mat(tmp_path, {"A": sampled, "Q": 1, "N": 3}), dt=0.01)


@pytest.mark.parametrize("unit", [1, 1 / 60, 1 / 3600])
def test_a_continuous_model_is_warned_of_in_any_unit_of_time(tmp_path, unit):
    building = unit * np.array([[-1.44, 1.08], [0.36, -0.36]])
    with pytest.warns(UserWarning, match="continuous=True"):
        hc.load(mat(tmp_path, {"A": building, "Q": 1, "N": 3}))
    with pytest.warns(UserWarning, match="continuous=True"):
        hc.load(mat(tmp_path, {"A": unit * np.diag([-1, 2]) / 500, "Q": 1, "N": 3}))


def test_input_matrices_that_are_not_read_are_warned_of(tmp_path):
    file = mat(tmp_path, {"A": cell(A), "B1": B[0], "B2": B[1], "Q": 1, "R": 1, "N": 3})
    with pytest.warns(UserWarning, match="a.mat") as caught:
        assert hc.load(file).problem.system.n_inputs == 0
    assert "--map B=B1,B2" in str(caught[0].message)
    assert "an R but no B" in str(caught[1].message)
    with pytest.warns(UserWarning, match=r"--map B=sys\(1\)\.B,sys\(2\)\.B"):
        hc.load(mat(tmp_path, NESTED), names={"A": ["sys(1).A", "sys(2).A"]}, horizon=3, Q=1)
    with pytest.warns(UserWarning, match="an R but no B"):
        hc.load("drugs", R=1)


def test_every_entry_can_be_mapped_and_is_otherwise_listed_as_unread(tmp_path):
    entries = {
        "u_max": 1,
        "x_ref": np.arange(8).reshape(4, 2),
        "min_dwell": [2, 1],
        "x_min": [-np.inf, -5],
        "E": [1, 0],
        "forecast": [1, 2, 3],
        "allowed": np.array([[1, 0], [1, 1]], bool),
        "state_names": cell(["a", "b"]),
        "devices": {"name": "pump", "effect": [0, 1], "levels": [0, 2]},
        "guards": structs(mode=[0, 1], x=[[1, 0], np.eye(2)], max=[3, [4, 5]]),
    }
    file = mat(tmp_path, {"A": cell(A), "B": cell(B), "Ts": 0.5, "C": [1, 0], "q": 2} | entries)
    with pytest.warns(UserWarning, match="not read") as caught:
        assert not hc.load(file, **GIVEN).problem.features
    flags = dict(x.split()[0].split("=") for x in str(caught[0].message).split("--map ")[1:-1])
    assert flags == {key: key for key in entries} | {"dt": "Ts"}
    problem = hc.load(file, names=flags, **GIVEN).problem
    assert (problem.bounds.u_max, problem.bounds.x_min.tolist()) == (1, [-np.inf, -5])
    assert (problem.x_ref == entries["x_ref"]).all()
    assert problem.switching.min_dwell.tolist() == [2, 1]
    assert problem.switching.allowed.tolist() == [[True, False], [True, True]]
    assert problem.terms.drift[:, 0].tolist() == [[1, 0], [2, 0], [3, 0]]
    assert (problem.system.state_names, problem.system.c[1].tolist()) == (("a", "b"), [0, 2])
    assert problem.guards[1][0].max.tolist() == [4, 5]
    hc.load(file, names=dict.fromkeys(flags), **GIVEN)


def test_another_quantity_named_N_or_c_is_said_and_can_be_left(tmp_path, cli):
    file = mat(tmp_path, {"A": cell(A), "Q": 1, "x0": [1, 2], "N": 7, "c": [3, 4]})
    err = cli("solve", file, "-c", "greedy")[2]
    assert all(x in err for x in ("horizon = N", "7 steps", "--map N=", "offset", "--map c="))
    assert "lacks horizon" in cli("solve", file, "--map", "N=")[2]
    case = hc.load(file, names={"N": None, "c": ""}, horizon=2)
    assert (case.problem.system.c.any(), set(case.variables)) == (False, {"A", "Q", "x0"})
    with pytest.raises(hc.ProblemError, match=r"c must hold numbers.*--map c= reads none"):
        hc.load(mat(tmp_path, {"A": cell(A), "Q": 1, "N": 7, "c": "red"}))
    with pytest.raises(hc.ProblemError, match=r"horizon must be.*variable N.*--map horizon="):
        hc.load(mat(tmp_path, {"A": cell(A), "Q": 1, "N": 0.5}))
    with pytest.raises(hc.ProblemError, match=r"not a square.*could be: Ad \(2×2\)"):
        hc.load(mat(tmp_path, {"A": np.ones((3, 2)), "Ad": A[0], "Q": 1, "N": 2}))


def test_a_stack_from_scipy_that_fits_both_ways_is_warned_of(tmp_path):
    file = mat(tmp_path, {"A": A, "Q": 1, "N": 3})
    with pytest.warns(UserWarning, match="scipy wrote.*mode last"):
        assert (pages(hc.load(file).problem.system.A) == A).all()
    file.write_bytes(b"MATLAB 5.0 MAT-file, Platform: GLNXA64".ljust(116) + file.read_bytes()[116:])
    hc.load(file)
    hc.load(mat(tmp_path, {"A": pages(A), "B": pages(B)}), **GIVEN)
    np.savez(buffer := io.BytesIO(), A=A, Q=1, N=3)
    (tmp_path / "a.npz").write_bytes(buffer.getvalue())
    hc.load(tmp_path / "a.npz")
