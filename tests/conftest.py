import os
import signal
import sys

import matplotlib
import pytest

import hybridctl as hc
from hybridctl._cli import main
from hybridctl._strategy import registry as _registry

matplotlib.use("agg")
# The tests are of the compiled kernels, in the processes that they start too.
os.environ.setdefault("HYBRIDCTL_COMPILE", "always")
# A shell starts a background job with Ctrl-C ignored, which the tests' processes would inherit.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def _clean_up():
    """Leave no registered class and no open figure to the next test."""
    yield
    if _registry.registry().scripted:
        _registry.registry.cache_clear()
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
    # A kernel that does not compile would otherwise pass its tests as Python.
    assert not getattr(sys.modules.get("hybridctl_plan.jit._compiling"), "failures", None)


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
