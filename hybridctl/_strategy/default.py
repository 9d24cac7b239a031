"""The controller of a problem for which none is named."""

from __future__ import annotations

import functools
from typing import Any

from hybridctl._errors import TooLargeError
from hybridctl._form.normal_form import check_size
from hybridctl._problem.problem import Problem
from hybridctl._strategy.interfaces import Controller
from hybridctl._strategy.registry import DEFAULT_CONTROLLER, make_controller, options_of, registry

SECOND_CONTROLLER = "miqp"


def default_controller(problem: Problem) -> str:
    """Return "branch-and-bound", or "miqp" where that refuses the problem or finds it too large."""
    if not problem.features:
        return DEFAULT_CONTROLLER
    if not problem.features <= _plain().supports:
        return SECOND_CONTROLLER
    try:
        check_size(problem.system, problem.horizon)
        if problem._logic.active:
            _ = problem._rules.graphs.whole
    except TooLargeError:
        return SECOND_CONTROLLER
    return DEFAULT_CONTROLLER


def make_default(problem: Problem, /, **options: Any) -> Controller:
    """Return the controller of a problem for which none is named.

    Where that is "miqp", the options that only "branch-and-bound" has are left out.
    """
    if default_controller(problem) == DEFAULT_CONTROLLER:
        return make_controller(DEFAULT_CONTROLLER, **options) if options else _plain()
    return make_second(**options)


@functools.cache
def _plain() -> Controller:
    return make_controller(DEFAULT_CONTROLLER)


def make_second(**options: Any) -> Controller:
    """Return "miqp", with those options that are not the first controller's alone."""
    first, second = (
        options_of(registry().find("controller", name))
        for name in (DEFAULT_CONTROLLER, SECOND_CONTROLLER)
    )
    kept = {key: value for key, value in options.items() if key in second or key not in first}
    return make_controller(SECOND_CONTROLLER, **kept)
