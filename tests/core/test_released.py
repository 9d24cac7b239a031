"""The programs and the files of each release keep working. `surface.py` records the programs."""

import json
from pathlib import Path

import pytest

import hybridctl as hc
import surface
from alike import assert_same_problem
from examples import run_examples

RELEASES = {
    path.stem: json.loads(path.read_text("utf-8"))
    for path in (Path(__file__).parents[1] / "released").glob("*.json")
}


def accepts(now, then):
    """Whether every call that fitted the parameters `then` fits those of `now`."""
    if isinstance(then, str):
        return now == then
    old = {name: required for name, _, required in then}
    positional = [[name for name, kind, _ in x if "POSITIONAL" in kind] for x in (now, then)]
    kinds = {name: kind for name, kind, _ in now}
    return (
        positional[0][: len(positional[1])] == positional[1]
        and all(kinds.get(name) in (kind, "POSITIONAL_OR_KEYWORD") for name, kind, _ in then)
        and all(old.get(name, "VAR" in kind) for name, kind, required in now if required)
    )


def test_the_comparison_notices_a_break():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", True], ["b", "POSITIONAL_OR_KEYWORD", False]
    assert accepts([a, b], [a])
    assert not accepts([a], [a, b])
    assert not accepts([b, a], [a, b])
    assert not accepts([a, [*b[:2], True]], [a, b])


@pytest.mark.parametrize("release", RELEASES)
def test_every_name_takes_its_arguments(release):
    now, then = surface.names(), RELEASES[release]["names"]
    assert not then.keys() - now.keys()
    assert not [name for name in then if not accepts(now[name], then[name])]


@pytest.mark.parametrize("release", RELEASES)
def test_every_command_takes_its_flags(release):
    now = surface.flags()
    for command, flags in RELEASES[release]["flags"].items():
        assert set(flags) <= set(now[command])


@pytest.mark.parametrize(
    ("release", "page"),
    [(name, page) for name, x in RELEASES.items() for page, code in x["programs"].items() if code],
)
def test_the_manuals_programs_print_what_they_did(release, page, cli, capsys):
    run_examples(RELEASES[release]["programs"][page], cli, capsys)


SAVED = Path(__file__).parents[1] / "released" / "0244a00"


@pytest.mark.parametrize("file", sorted(SAVED.glob("*_result.*")), ids=lambda file: file.name)
def test_saved_problems_and_results_open_whole(file):
    result = hc.load_result(file)
    problem = hc.load(file.with_name(file.stem.removesuffix("_result") + ".toml")).problem
    assert_same_problem(problem, result.problem)
    run = result.states, result.inputs, result.modes
    assert problem.cost(*run) == pytest.approx(result.cost, rel=1e-12)


def test_the_saved_problems_have_every_feature_of_their_release():
    found = frozenset().union(*(hc.load(file).problem.features for file in SAVED.glob("*.toml")))
    assert len(found) == 22


@pytest.mark.parametrize("name", ["heat_pump", "wall", "kreiss"])
def test_a_saved_loop_goes_on_as_it_did(name):
    live = hc.load_online(SAVED / f"{name}_state.json")
    for x, mode, u in json.loads((SAVED / "next_steps.json").read_text())[name]:
        action = live.step(x)
        assert (action.mode, action.u.tolist()) == (mode, pytest.approx(u, abs=1e-6))
