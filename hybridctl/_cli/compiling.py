"""hybridctl compile"""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Iterator

from hybridctl._cli import options as opt
from hybridctl._errors import HybridctlError, SolverError
from hybridctl._model.limits import Bounds
from hybridctl._model.system import SwitchedSystem
from hybridctl._problem.problem import Problem
from hybridctl._strategy.interfaces import check_support
from hybridctl._strategy.registry import DEFAULT_CONTROLLER, available, make_controller

_A = [[[0.9, 0.2], [0.0, 0.7]], [[0.6, 0.0], [0.3, 0.8]]]
_LONG = 100  # steps; some methods are only for long horizons


def compile_all(verbose: opt.Verbose = False) -> None:
    """Fill the cache of compiled code for all kinds of problem.

    No later command then has to compile, as in a container image. NUMBA_CACHE_DIR chooses the
    folder.
    """
    problems = _problems()
    plainest = next(iter(problems.values()))
    with _cache_checked():
        for kind, problem in problems.items():
            print(f"{DEFAULT_CONTROLLER}: {kind}", flush=True)
            make_controller(DEFAULT_CONTROLLER).prepare(problem)
        print("the other controllers", flush=True)
        for name in available()["controllers"]:
            with contextlib.suppress(HybridctlError):  # it needs options, or a missing package
                check_support(controller := make_controller(name), plainest)
                controller.prepare(plainest)
    print("The cache is full.")


def _problems() -> dict[str, Problem]:
    """Return a small problem of each kind. Compiled code serves every size."""
    steered = SwitchedSystem(_A, [[[0.0], [1.0]]] * 2)
    pushed = SwitchedSystem([_A[0]] * 2, c=[[0.0, -1.0], [0.0, 1.0]])
    box = Bounds(x_min=-5, x_max=5)
    return {
        "with inputs": Problem(steered, 6, 1, 1),
        "with inputs, limits and prices": Problem(steered, 6, 1, 1, bounds=box, x_price=1),
        "without inputs": Problem(pushed, _LONG, 1, bounds=box),
        "without inputs, with prices": Problem(SwitchedSystem(_A), _LONG, 0, x_price=1),
    }


@contextlib.contextmanager
def _cache_checked() -> Iterator[None]:
    """Raise as the block ends if a strategy has logged a record with ``cached=False``."""
    logger, reasons = logging.getLogger("hybridctl"), []

    def keep(record: logging.LogRecord) -> bool:
        if getattr(record, "cached", None) is False:
            reasons.append(record.getMessage().removeprefix("hybridctl: "))
        elif not hasattr(record, "cached"):
            return record.levelno >= shown
        return False

    shown, level = logger.getEffectiveLevel(), logger.level
    logger.setLevel(min(shown, logging.INFO))
    logger.addFilter(keep)
    try:
        yield
    finally:
        logger.removeFilter(keep)
        logger.setLevel(level)
    if reasons:
        raise SolverError(f"The cache was not filled: {reasons[0]}")
