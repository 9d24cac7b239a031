import sys

import matplotlib
import pytest

import hybridctl as hc
from hybridctl._cli import main
from hybridctl._strategy import registry as _registry

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def _clean_up():
    """Leave no registered class and no open figure to the next test."""
    yield
    if _registry.registry().scripted:
        _registry.registry.cache_clear()
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture
def kreiss():
    case = hc.load("kreiss")
    return case.problem, case.x0


@pytest.fixture
def cli(monkeypatch, capsys, tmp_path):
    """Run the command line in a scratch folder; return the exit code, stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["hybridctl", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code or 0, *capsys.readouterr()

    return run
