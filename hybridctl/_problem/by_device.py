"""A problem's data with the devices' parts kept apart, for methods that list no modes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from hybridctl._arrays import Array, compact
from hybridctl._form.terms import Terms
from hybridctl._model.matrices import with_mode_axis
from hybridctl._model.modes import nearest
from hybridctl._model.steps import Steps
from hybridctl._model.system import SwitchedSystem
from hybridctl._problem.problem import Problem


class DeviceForm(NamedTuple):
    """The dynamics and the linear terms, at any number of modes. With v the levels in mode i::

        x(k+1) = A[i] x + B[i] u + c[i] + v @ effects + terms.drift[k, i]
        price of the mode = terms.mode_price[k, i] + v @ problem.level_price[k]

    An axis over the modes has the length 1 if they all agree, as they do above 16,384 modes.

    Attributes
    ----------
    A, B, c : ndarray
        Shapes (1 or q, n, n), (1 or q, n, m) and (1 or q, n). If they were asked for by step, A and
        B have a further first axis of 1 or N.
    effects : (devices, n) ndarray
    terms : Terms
        Its `mode_price` has the shape (N, 1 or q), and leaves out the prices of the levels.
    """

    A: Array
    B: Array
    c: Array
    effects: Array
    terms: Terms


def device_form(problem: Problem, *, by_step: bool = False) -> DeviceForm:
    """Return a problem's dynamics and linear terms, with the devices' parts kept apart.

    Where A or B moves, it must be asked for `by_step`.
    """
    system = problem.system
    if by_step and system._moving:
        A, B = (
            with_mode_axis(Steps(x.span(0, problem.horizon))).rows
            for x in (system._A_steps, system._B_steps)
        )
    else:
        A, B = compact(system._A), compact(system._B)
        A, B = (A[None], B[None]) if by_step else (A, B)
    return DeviceForm(A, B, compact(system._own_c), system._effects, problem._data.own_terms)


def nearest_mode(system: SwitchedSystem, mode: int, allowed: Sequence[int]) -> int:
    """Return the mode among `Step.allowed_modes` in which the fewest devices differ from `mode`."""
    return nearest(system._numbering, mode, allowed)
