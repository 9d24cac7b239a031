"""Continuous-time models, and other packages' state-space objects."""

from __future__ import annotations

import contextlib
import functools
from typing import Any

import numpy as np

from hybridctl._arrays import Array, BoolArray, check_number
from hybridctl._errors import ProblemError

_FEW = 4  # matrices, up to which finding the threads takes longer than they can cost


def hold(A: Array, dt: float, unit: str = "mode") -> tuple[Array, Array]:
    """Return exp(A dt), and its integral over one period, for each A (count, n, n)."""
    from scipy.linalg import expm

    n = A.shape[-1]
    # The exponential of [A I; 0 0] dt has the integral of exp(A t) beside exp(A dt). The last two
    # rows keep it from being triangular, where scipy takes a shortcut that cancels if two
    # diagonal entries nearly agree.
    generator = np.zeros((len(A), 2 * n + 2, 2 * n + 2))
    generator[:, :n, n:-2] = np.eye(n)
    generator[:, -1, -2] = generator[:, -2, -1] = 0.5
    with np.errstate(all="ignore"):
        units = _units(A * dt)
        ratio = units[:, None, :] / units[:, :, None]
        generator[:, :n, :n] = A * dt * ratio
        with _blas().limit(limits=1) if len(A) > _FEW else contextlib.nullcontext():
            step = expm(generator)[:, :n]
        step[:, :, :-2] *= np.tile(_linked(A), 2)  # round-off must not couple what is apart
        sampled = step[:, :, :n] / ratio, step[:, :, n:-2] / ratio * dt
    for part in sampled:
        for i in np.flatnonzero(~np.isfinite(part).all(axis=(1, 2))):
            raise ProblemError(f"Sampling A of {unit} {i} at dt = {dt:g} overflows. Shorten dt.")
    return sampled


@functools.cache
def _blas() -> Any:
    """Return a handle on BLAS's threads, for which each small matrix waits ms on a busy machine."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def same_at_all_steps(name: str, sampled: Array) -> Array:
    """Return a sampled offset (steps, ...) without its first axis, if it does not move."""
    if not np.allclose(sampled, sampled[0], rtol=1e-13, atol=0):
        raise ProblemError(
            f"A moves, so {name} would move too once sampled, and only A and B can. State the "
            "plant as a Model, or give that term as an input whose u_min and u_max are equal."
        )
    first: Array = sampled[0]
    return first


def _linked(A: Array) -> BoolArray:
    """Mark (count, n, n) where a chain of A's entries leads from a column to a row."""
    linked: BoolArray = (A != 0) | np.eye(A.shape[-1], dtype=bool)
    for _ in range(A.shape[-1].bit_length()):
        linked = np.matmul(linked, linked, dtype=float) > 0
    return linked


def _units(A: Array) -> Array:
    """Return powers of two (count, n) for the states, in which no coupling dwarfs A's rates."""
    A = np.where(np.isfinite(A).all(axis=(1, 2), keepdims=True), np.abs(A), 0)
    # With r above the spectral radius of |A|, the solution u of (r I - |A|) u = 1 is positive,
    # and in those units each row of |A| sums to less than r. The series finds it well enough.
    size = A / (2 * np.abs(np.linalg.eigvals(A)).max(axis=1) + 1)[:, None, None]
    units = np.ones((*A.shape[:2], 1))
    for _ in range(min(A.shape[1], 30)):
        units = np.minimum(1 + size @ units, 1e100)
    return np.asarray(2.0 ** np.floor(np.log2(units[..., 0])))


def common_timebase(systems: list[Any], dt: float | None) -> tuple[bool, float | None]:
    """Return whether the modes are in continuous time, and the period."""
    given = [_period(system) for system in systems]
    continuous = [period is not None and period is not True and period == 0 for period in given]
    periods = [float(period) for period in given if period and period is not True]
    if any(continuous):
        if any(given):
            raise ProblemError(f"The modes mix continuous and discrete time: dt = {given}.")
        if dt is None:
            raise ProblemError("The modes are in continuous time. Give dt= to sample them.")
        return True, dt
    periods += [] if dt is None else [check_number("dt", dt, strict=True)]
    if periods and not np.allclose(periods, periods[0], rtol=1e-9, atol=0):
        asked = "" if dt is None else f", and dt = {dt} was asked for"
        raise ProblemError(f"The modes must share one period, but have dt = {given}{asked}.")
    return False, periods[0] if periods else None


def _period(system: Any) -> Any:
    """Return dt as python-control writes it: 0 is continuous, True unknown and None either."""
    from_scipy = any(cls.__module__.startswith("scipy.") for cls in type(system).__mro__)
    return 0 if from_scipy and system.dt is None else system.dt


def aligned(systems: list[Any]) -> tuple[list[Any], list[Any]]:
    """Return each mode's A and B, with its states and inputs in the order of mode 0's labels."""
    As, Bs = [], []
    for system in systems:
        A, B = np.asarray(system.A), np.asarray(system.B)
        if (states := _order(systems[0], system, "state_labels")) is not None:
            A, B = A[np.ix_(states, states)], B[states]
        if (inputs := _order(systems[0], system, "input_labels")) is not None:
            B = B[:, inputs]
        As.append(A)
        Bs.append(B)
    return As, Bs


def aligned_outputs(systems: list[Any]) -> dict[str, Any]:
    """Return the arguments "C" and "output_names", in the order of mode 0's labels."""
    Cs = []
    for i, system in enumerate(systems):
        if np.any(system.D):
            raise ProblemError(
                f"D of mode {i} is not zero, but an output is y = C x. Subtract D u from the "
                "readings, and give the models without their D."
            )
        C = np.asarray(system.C)
        if (states := _order(systems[0], system, "state_labels")) is not None:
            C = C[:, states]
        if (outputs := _order(systems[0], system, "output_labels")) is not None:
            C = C[outputs]
        Cs.append(C)
    return {"C": Cs, "output_names": getattr(systems[0], "output_labels", None)}


def _order(first: Any, other: Any, key: str) -> list[int] | None:
    wanted, labels = (list(getattr(system, key, None) or ()) for system in (first, other))
    if wanted != labels and sorted(wanted) == sorted(labels):
        return [labels.index(label) for label in wanted]
    if any(label in wanted and wanted.index(label) != j for j, label in enumerate(labels)):
        raise ProblemError(
            f"The modes' {key} differ, {wanted} and {labels}. Give them all the same labels."
        )
    return None
