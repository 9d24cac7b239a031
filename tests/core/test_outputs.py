"""The output matrix C."""

import numpy as np
import pytest

import hybridctl as hc
from alike import assert_same_problem

A, B = [[[0.9, 0.1], [0, 0.8]], [[0.5, 0], [0.2, 1]]], [[[1], [0]], [[0], [1]]]
BY_MODE = [[[1.0, 0.0]], [[0.0, 2.0]]]


def test_c_is_shared_or_by_mode_and_is_kept():
    assert hc.SwitchedSystem(A, B).C.shape == (2, 0, 2)
    shared = hc.SwitchedSystem(A, B, C=[1, 2])
    assert (shared.C.tolist(), shared.output_names) == ([[[1, 2]]] * 2, ("y[0]",))
    system = hc.SwitchedSystem.from_continuous(A, B, dt=0.1, C=BY_MODE, output_names=["level"])
    assert (system.C.tolist(), system.n_outputs) == (BY_MODE, 1)
    rates = system.with_input_rates()
    assert (rates.C.tolist(), rates.output_names) == ([[[1, 0, 0]], [[0, 2, 0]]], ("level",))


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"C": [1, 2, 3]}, "C has shape"),
        ({"C": BY_MODE * 2}, "C has 4"),
        ({"C": [1, np.nan]}, "NaN"),
        ({"output_names": ["y"]}, "output_names must be 0"),
    ],
)
def test_a_bad_c_is_refused(given, words):
    with pytest.raises(hc.ProblemError, match=words):
        hc.SwitchedSystem(A, B, **given)


def test_c_comes_from_state_space_models_on_request():
    from scipy.signal import StateSpace

    models = [StateSpace(*x, [[0]], dt=1) for x in zip(A, B, BY_MODE, strict=True)]
    assert hc.SwitchedSystem.from_statespace(models).n_outputs == 0
    assert hc.SwitchedSystem.from_statespace(models, outputs=True).C.tolist() == BY_MODE
    with pytest.raises(hc.ProblemError, match="D of mode 0"):
        hc.SwitchedSystem.from_statespace(StateSpace(1, 1, 1, 1, dt=1), outputs=True)


def test_a_frames_columns_are_read_by_name():
    C = pytest.importorskip("pandas").DataFrame({"b": [1.0], "a": [2.0]})
    assert hc.SwitchedSystem(A, B, C=C, state_names=["a", "b"]).C[0].tolist() == [[2, 1]]


@pytest.mark.parametrize("C", [[1, 2], np.eye(2), BY_MODE])
def test_c_is_saved(tmp_path, C):
    names = ["near", "far"][: np.atleast_2d(C).shape[-2]]
    problem = hc.Problem(hc.SwitchedSystem(A, B, C=C, output_names=names), 3, 1, 1)
    hc.save(problem, tmp_path / "a.toml")
    assert_same_problem(problem, hc.load(tmp_path / "a.toml").problem)
