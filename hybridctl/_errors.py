"""The toolbox's errors, and the pieces that their messages share."""

from __future__ import annotations

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType
from typing import Any


class HybridctlError(Exception):
    """Base of every error that hybridctl raises.

    Attributes
    ----------
    partial : Result or None
        The run up to the step that failed, where the error ended a simulation.
    """

    partial: Any = None


class ProblemError(HybridctlError, ValueError):
    """A model, an option or a file is malformed."""


class UnlimitedInput(ProblemError):
    """An input has neither a weight nor a limit."""


class UnknownName(ProblemError, KeyError):
    """A name was looked up that is not there."""

    __str__ = ProblemError.__str__  # a KeyError would put it in quotes


class UnsupportedProblemError(HybridctlError):
    """The problem is valid, but this controller cannot honour all of it."""


class InfeasibleError(HybridctlError):
    """It is proven that no schedule obeys the switching rules and the bounds."""


class TooLargeError(HybridctlError):
    """The input is past a stated limit."""


class SolverError(HybridctlError):
    """A method failed, overflowed, found no schedule or returned an illegal action."""

    _caught = False  # whether the Simulator caught the controller out, as against its giving up


class PluginError(HybridctlError):
    """A strategy or an optional package is missing, broken or named twice."""


def suggest(given: object, valid: Iterable[str]) -> str:
    """Return a sentence that names the nearest valid word and lists them all."""
    words = sorted(valid)
    if not words:
        return "There are none to choose from."
    by_lower_case = {word.lower(): word for word in words}
    nearest = difflib.get_close_matches(str(given).lower(), by_lower_case, n=1, cutoff=0.5)
    guess = f"Did you mean {by_lower_case[nearest[0]]!r}? " if nearest else ""
    return f"{guess}Choose from: {', '.join(words)}."


def encodable(text: str) -> str:
    """Return a text with "?" for each lone surrogate, which no encoding can write."""
    return text.encode(errors="replace").decode()


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional package, or raise `PluginError` with the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise PluginError(
            f"This needs the package {module!r}, from hybridctl's extra {extra!r}. "
            f'Install it with: pip install ".[{extra}]" (in a checkout of hybridctl).'
        ) from error


def fault(message: str) -> SolverError:
    """Return the error for a controller that the Simulator has caught in the wrong."""
    error = SolverError(message)
    error._caught = True
    return error


def overflow_error(what: str) -> SolverError:
    """Return the error for a quantity that has left the range of float64."""
    return SolverError(
        f"Overflow: {what} grew past the range of float64. "
        "Shorten the horizon, or rescale the states and weights."
    )
