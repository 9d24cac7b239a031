"""Ctrl-C during a run waits for an import in progress, and for nothing else."""

import importlib
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import hybridctl as hc

LIBRARY = """
import signal

signal.raise_signal(signal.SIGINT)
signal.raise_signal(signal.SIGINT)
COMPLETE = True
"""


class Calling(hc.Controller):
    """Calls a function, and then designs as "greedy" does."""

    def __init__(self, function):
        self.function = function

    def design(self, problem, x0):
        self.function()
        return hc.make_controller("greedy").design(problem, x0)


@pytest.fixture
def module(tmp_path, monkeypatch):
    """Write a module, and return a function that imports it."""
    monkeypatch.syspath_prepend(tmp_path)

    def write(text):
        (tmp_path / "a_library.py").write_text(text)
        return lambda: importlib.import_module("a_library")

    yield write
    sys.modules.pop("a_library", None)


@pytest.mark.parametrize("start", [hc.solve, lambda problem, _, x: hc.Online(problem, x)])
def test_an_import_ends_before_ctrl_c_stops_the_run(kreiss, module, start):
    importing, profiler = module(LIBRARY), sys.getprofile()
    with pytest.raises(KeyboardInterrupt):
        start(*kreiss, Calling(lambda: (importing(), pytest.fail("The run went on."))))
    assert sys.modules["a_library"].COMPLETE
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert sys.getprofile() is profiler


def test_a_run_within_the_import_of_a_users_module_stops_at_once(module):
    text = """
import signal, pytest, hybridctl as hc
from test_interrupts import Calling

case = hc.load("kreiss")
with pytest.raises(KeyboardInterrupt):
    hc.solve(case.problem, case.x0, Calling(lambda: signal.raise_signal(signal.SIGINT)))
STOPPED = True
"""
    assert module(text)().STOPPED


def test_a_run_in_another_thread_leaves_the_handler_alone(kreiss):
    seen = []
    controller = Calling(lambda: seen.append(signal.getsignal(signal.SIGINT)))
    with ThreadPoolExecutor(1) as pool:
        pool.submit(hc.solve, *kreiss, controller).result()
    assert seen == [signal.default_int_handler]
