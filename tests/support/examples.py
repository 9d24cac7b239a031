"""Run the examples of a page of the manual."""

import re
import shlex
from pathlib import Path

from hybridctl._strategy.registry import registry
from hybridctl.testing import checks


def run_examples(examples, cli, capsys):
    """Run a page's examples in order. A TOML example is the file plant.toml, and a CSV site.csv."""
    names = {"__name__": "example"}
    for language, code in examples:
        assert language in ("python", "sh", "toml", "text", "csv", "c")
        if language == "csv":
            Path("site.csv").write_text(code, encoding="utf-8")
        elif language == "toml":
            Path("plant.toml").write_text(code, encoding="utf-8")
        elif language == "python":
            exec(code, names)
            assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*\)  # (.*)", code)
        elif language == "sh":
            for line in code.splitlines():
                code, _, err = cli(*shlex.split(line)[1:])
                assert code == 0, err
    for _, cls in registry().scripted.items():
        for _, check in checks(cls):
            names["test_conformance"](check)
