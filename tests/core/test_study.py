"""Studies: rows, resuming and workers."""

import subprocess
import sys

import pytest

import hybridctl as hc
from hybridctl import families, study
from hybridctl.study import _run
from oracle import KREISS_COST

PROBLEMS = study.family("paper", 6, horizon=8)


def timeless(finished):
    return [row._replace(seconds=0) for row in finished.rows]


class Flaky(hc.Controller):
    """Is greedy, but raises what it is told to at its third design."""

    name = "flaky"
    error, calls = None, 0

    def design(self, problem, x0):
        Flaky.calls += 1
        if Flaky.calls == 3 and Flaky.error:
            raise Flaky.error
        return hc.make_controller("greedy").design(problem, x0)


def test_excess_is_over_the_proven_optimum(kreiss):
    finished = study.run(["exact-dp", "greedy"], ["kreiss", kreiss], workers=1)
    exact, greedy = finished.rows[:2]
    assert (exact.problem, exact.proven, exact.reference) == (
        "kreiss",
        True,
        pytest.approx(KREISS_COST),
    )
    assert greedy.excess == pytest.approx(hc.solve(*kreiss, "greedy").cost / KREISS_COST - 1)
    summary = finished.summary([1e-10, 1])
    assert summary["exact-dp"].within == {1e-10: 100, 1: 100}
    assert summary["greedy"].within == {1e-10: 0, 1: 100}


def test_a_family_member_is_the_seeded_function():
    row = study.run("greedy", study.family("sampled", 2, n=2, horizon=5, seed=7), workers=1).rows[1]
    assert row.cost == hc.solve(*families.sampled(2, 3, 5, (7, 1)), "greedy").cost


def test_a_failure_is_a_row_and_an_unproven_optimum_is_marked(monkeypatch):
    monkeypatch.setattr(Flaky, "error", RuntimeError("=boom"))
    monkeypatch.setattr(Flaky, "calls", 0)
    monkeypatch.setitem(_run._REFERENCE, "node_limit", 1)
    finished = study.run([Flaky()], study.family("sampled", 4), workers=1)
    assert [row.status for row in finished.rows] == [
        "heuristic",
        "heuristic",
        "failed",
        "heuristic",
    ]
    assert "RuntimeError: =boom" in finished.table()
    assert "4 of the problems have no proven optimum" in finished.table()
    assert "4 of 4 not proven" in finished.plot().get_xlabel()


def test_an_interrupted_study_resumes(tmp_path, monkeypatch):
    file = tmp_path / "rows.csv"
    monkeypatch.setattr(Flaky, "error", KeyboardInterrupt())
    monkeypatch.setattr(Flaky, "calls", 0)
    with pytest.raises(KeyboardInterrupt):
        study.run({"=mine": Flaky()}, PROBLEMS, path=file, workers=1)
    file.write_text(file.read_text() + '"paper(2,2,8) 0:2",cut sh')
    resumed = study.run({"=mine": Flaky()}, PROBLEMS, path=file, workers=1)
    assert Flaky.calls == 3 + 4
    assert timeless(resumed) == timeless(study.run({"=mine": Flaky()}, PROBLEMS, workers=1))
    assert file.read_text().count(",'=mine,") == 6
    resumed.to_csv(tmp_path / "copy.csv")
    assert (tmp_path / "copy.csv").read_bytes() == file.read_bytes()


def test_rows_are_reused_only_for_the_same_problem_and_options(tmp_path, kreiss):
    def cost(x0, modes):
        controllers = {"c": {"name": "fixed-sequence", "modes": modes}}
        return (
            study.run(controllers, {"p": (kreiss[0], x0)}, path=tmp_path / "a.csv", workers=1)
            .rows[0]
            .cost
        )

    assert len({cost([1, 2], [0]), cost([1, 3], [0]), cost([1, 3], [1])}) == 3
    assert len((tmp_path / "a.csv").read_text().splitlines()) == 4
    (tmp_path / "a.csv").write_text("my,own\ndata,here")
    with pytest.raises(hc.ProblemError, match="left as it is"):
        cost([1, 2], [0])


def test_private_settings_tell_two_controllers_apart(tmp_path):
    class Wrapper(Flaky):
        def __init__(self, mode):
            self._make = lambda: hc.make_controller("fixed-sequence", modes=[mode])

        def design(self, problem, x0):
            return self._make().design(problem, x0)

    runs = [study.run(Wrapper(i), "kreiss", path=tmp_path / "a.csv", workers=1) for i in (0, 1, 0)]
    assert runs[0].rows[0].cost != runs[1].rows[0].cost
    assert runs[0].rows == runs[2].rows


SCRIPT = """
import os
import numpy as np
import hybridctl as hc
from hybridctl import study

class Elsewhere(hc.Controller):
    name, supports = "elsewhere", frozenset(hc.Feature)
    def __init__(self, crash=False):
        self.home, self.crash, self.large = os.getpid(), crash, np.zeros(200_000)
    def design(self, problem, x0):
        assert os.getpid() != self.home
        if self.crash and problem.horizon == 3:
            os._exit(1)
        self.large[0] = 1  # which a memory map would not allow
        return hc.make_controller("exact-dp").design(problem, x0)

@hc.register
class Highest(hc.Projection):
    name = "highest"
    def project(self, problem, x0, relaxed):
        return problem.automaton.shortest_path(-relaxed.scores)

@hc.register
class ByName(hc.Controller):
    name = "by-name"
    def design(self, problem, x0):
        return hc.make_controller("four-stage", projection="highest").design(problem, x0)

def rows(**where):
    finished = study.run(["by-name", "greedy"], study.family("paper", 6, horizon=8), **where)
    assert not any(row.message for row in finished.rows), finished
    return [row._replace(seconds=0) for row in finished.rows]

if __name__ == "__main__":
    {check}
    print("same")
"""
ON_PROCESSES = """assert rows(workers=2) == rows(workers=1)
    cases = [hc.load("kreiss", horizon=N) for N in (2, 3, 4)]
    finished = study.run([Elsewhere(crash=True), "exact-dp"], cases, workers=2)
    assert ["died" in row.message for row in finished.rows if row.status == "failed"] == [True]
    assert finished.rows[2].status == "failed\""""
ON_DASK = """from distributed import Client
    local = {"host": "127.0.0.1", "dashboard_address": None}
    with Client(n_workers=1, threads_per_worker=1, **local) as client:
        assert rows(client=client) == rows(client=client.scheduler.address) == rows(workers=1)
        assert study.run(Elsewhere(), "kreiss", client=client).rows[0].status == "optimal\""""


@pytest.mark.parametrize("check", [ON_PROCESSES, ON_DASK], ids=["processes", "dask"])
def test_a_scripts_strategies_reach_the_workers_and_give_the_same_rows(tmp_path, check):
    if "Client" in check:
        pytest.importorskip("distributed")
    (tmp_path / "script.py").write_text(SCRIPT.format(check=check))
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True)
    assert done.stdout == "same\n", done.stderr


def test_a_column_of_the_users_own_is_not_lost(tmp_path):
    study.run("greedy", "kreiss", path=(file := tmp_path / "a.csv"), workers=1)
    file.write_text(edited := "notes," + file.read_text().replace("\n", "\nmine,", 1))
    with pytest.raises(hc.ProblemError, match="'notes' would be lost"):
        study.run("greedy", "kreiss", path=file, workers=1)
    assert file.read_text() == edited


def test_an_interrupt_that_a_library_wraps_is_not_kept_as_a_failure(tmp_path, monkeypatch):
    error = SystemError("returned a result with an exception set")
    error.__cause__ = KeyboardInterrupt()
    monkeypatch.setattr(Flaky, "error", error)
    monkeypatch.setattr(Flaky, "calls", 0)
    with pytest.raises(KeyboardInterrupt):
        study.run(Flaky(), PROBLEMS, path=tmp_path / "a.csv", workers=1)
    assert (
        not study.run(Flaky(), PROBLEMS, path=tmp_path / "a.csv", workers=1)
        .summary()["flaky"]
        .failed
    )


def test_the_table_ranks_the_controllers_and_keeps_their_names_whole():
    long = "four-stage(relaxation=reweighted-l2(passes=3), polish=True)"
    excesses = {
        "worst": 0.5,
        long: 1e-6,
        "branch-and-bound(gap=1e-10)": 0,
        "bad": 0.1,
        "none": None,
    }
    rows = tuple(
        study.Row("p", label, "", x, x, 1, True, None, 123.4, "2×3" * (x is None), "")
        for label, x in excesses.items()
    )
    lines = study.Study(rows).table().splitlines()
    labels = [line.split("  ")[0].removesuffix(" 100.0") for line in lines[1:]]
    assert labels == [
        "branch-and-bound(gap=1e-10)",
        long,
        "",
        "bad",
        "worst",
        "none",
        "* none: 2x3",
    ]
    assert max(map(len, lines)) <= 80


def test_a_negative_cost_has_a_positive_excess():
    problem = hc.Problem(hc.SwitchedSystem([1, 1], c=[0, 1]), 2, x_price=-1)
    (row,) = study.run({"name": "fixed-sequence", "modes": [0]}, [(problem, 1)], workers=1).rows
    assert (row.cost, row.reference, row.excess, row.proven) == (
        -2,
        pytest.approx(-5),
        pytest.approx(0.6),
        True,
    )


def test_miqp_is_the_reference_where_the_search_refuses():
    bounds = hc.Bounds(u_min=-1, u_max=1)
    problem = hc.Problem(hc.SwitchedSystem([1, 1], [1, 2]), 2, x_price=1, bounds=bounds)
    searched, other = study.run(["branch-and-bound", "miqp"], [(problem, 0)], workers=1).rows
    assert (searched.status, other.proven, other.reference) == ("failed", True, pytest.approx(-6))
