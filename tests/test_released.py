"""Programs written against a release keep working. `surface.py` records each release."""

import json
from pathlib import Path

import pytest

import surface
from test_docs import run_examples

RELEASES = {
    path.stem: json.loads(path.read_text("utf-8"))
    for path in (Path(__file__).parent / "released").glob("*.json")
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
