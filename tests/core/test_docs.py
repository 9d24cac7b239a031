"""The manual's examples run, and what it says of the code is so."""

import importlib
import inspect
import re

import pytest

import hybridctl as hc
from examples import run_examples
from hybridctl._strategy.registry import options_of, registry
from surface import MODULES, PAGES, ROOT, blocks


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run_and_print_what_they_say(page, cli, capsys):
    run_examples(blocks(page), cli, capsys)
    for link in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / link).exists()


def test_the_table_of_controllers_matches_the_code():
    text = (ROOT / "docs" / "controllers.md").read_text(encoding="utf-8")
    for name in hc.available()["controllers"]:
        cls = registry().find("controller", name)
        refused = ", ".join(f for f in hc.Feature if f not in cls.supports) or "nothing"
        options = ", ".join(
            f"`{key}`" if x.default is x.empty else f"`{key}={x.default!r}`"
            for key, x in options_of(cls).items()
        )
        assert f"| `{name}` | {refused} | {options} |".replace("  ", " ") in text
    text += (ROOT / "docs" / "sensors.md").read_text(encoding="utf-8")  # for the estimators
    assert all(f"`{name}`" in text for names in hc.available().values() for name in names)


def test_ci_runs_the_readmes_test_command():
    command = re.search(r"\.venv/bin/(pytest.*)", PAGES[0].read_text(encoding="utf-8"))[1]
    assert command in (ROOT / ".ci" / "run").read_text().splitlines()


@pytest.mark.parametrize("module", MODULES)
def test_every_public_name_has_a_docstring(module):
    module = importlib.import_module(module)
    for name in set(module.__all__) - {"Array", "IntArray"}:
        item = getattr(module, name)
        assert item.__doc__, name
        assert not item.__doc__.startswith(f"{name}("), name
        for key, member in vars(item).items() if inspect.isclass(item) else ():
            if not key.startswith("_") and inspect.isfunction(member):
                assert inspect.getdoc(member), f"{name}.{key}"
