"""The tutorials, the gallery and its notebook run, and the reference has every public name."""

import ast
import json
import re
import shutil
import tomllib
from pathlib import Path

import pytest

import hybridctl as hc
from examples import run_examples
from surface import MODULES, ROOT, blocks

DOCS = ROOT / "docs"
EXAMPLES = [x for part in ("tutorials", "gallery") for x in sorted((DOCS / part).glob("*.md"))]


@pytest.mark.parametrize("page", [x for x in EXAMPLES if x.stem != "index"], ids=lambda x: x.stem)
def test_a_page_prints_what_it_says_and_draws_what_it_shows(page, cli, capsys):
    for table in page.parent.glob("*.csv"):
        shutil.copy(table, ".")
    run_examples(blocks(page), cli, capsys)
    shown = re.findall(r"!\[[^]]*\]\(([^)]+)\)", page.read_text("utf-8"))
    assert sorted(shown) == sorted(path.name for path in Path().glob("*.png"))


def test_the_notebook_runs_and_displays_a_model_a_problem_and_a_result():
    cells = json.loads((DOCS / "gallery" / "reservoir.ipynb").read_text("utf-8"))["cells"]
    names, displayed = {}, {}
    for cell in (cell for cell in cells if cell["cell_type"] == "code"):
        statements = ast.parse("".join(cell["source"])).body
        last = statements.pop() if isinstance(statements[-1], ast.Expr) else None
        exec(compile(ast.Module(statements, []), "cell", "exec"), names)
        if last is not None:
            value = eval(ast.unparse(last), names)
            stored = "".join(cell["outputs"][-1]["data"]["text/html"])
            displayed[type(value)] = value._repr_html_(), stored
    result = names["result"]
    assert result.status == "optimal"
    for kind, text in [(hc.Model, "peak("), (hc.Problem, "gate"), (hc.Result, "optimal")]:
        assert all(text in table for table in displayed[kind])
    assert f"{result['flood']:.10g}"[:4] in displayed[hc.Result][1]


def test_the_pictures_are_small():
    assert max(path.stat().st_size for path in DOCS.glob("*/*.png")) < 40_000


def test_the_reference_has_every_public_name():
    def listed(page):
        text = (DOCS / "reference" / page).read_text("utf-8")
        return sorted(re.findall(r"^(?:   |\.\. data:: )([\w.]+)$", text, re.M))

    assert listed("index.rst") == sorted(hc.__all__)
    # The page of each other module is made from its __all__.
    assert listed("modules.rst") == sorted(set(MODULES) - {"hybridctl"})


def test_the_version_is_set_in_one_place():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    assert "version" in settings["project"]["dynamic"]
    assert (
        f'"{hc.__version__}"' in (ROOT / settings["tool"]["hatch"]["version"]["path"]).read_text()
    )
