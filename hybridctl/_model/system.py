"""The plant: a family of linear modes."""

from __future__ import annotations

import reprlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hybridctl._arrays import ONE, Array, as_array, check_number, frozen
from hybridctl._errors import ProblemError, TooLargeError

MAX_SIZE = 1_000  # states, inputs or modes
MAX_ENTRIES = 30_000_000  # numbers in the matrices of all modes and steps


@dataclass(frozen=True, init=False, eq=False, repr=False)
class SwitchedSystem:
    """The plant ``x(k+1) = A[i] x(k) + B[i] u(k) + c[i]``, where the controller picks the mode i.

    Parameters
    ----------
    A : (q, n, n) or (n, n) array_like
        One matrix a mode, or one that all modes share.
    B : (q, n, m) or (n, m) array_like, optional
        Likewise. A 1-D entry is a column. Without it the plant has no continuous input (m = 0).
    c : (q, n) or (n,) array_like, optional
        Constant offsets.
    dt : float, optional
        The sampling period. It sets the time axis of results and scales nothing.
    mode_names, state_names, input_names : sequence of str, optional
        Labels for tables and plots.

    Attributes
    ----------
    A, B, c : ndarray
        Read-only float64 copies, of shapes (q, n, n), (q, n, m) and (q, n).
    """

    A: Array
    B: Array
    c: Array
    dt: float | None
    mode_names: tuple[str, ...]
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike | None = None,
        c: ArrayLike | None = None,
        *,
        dt: float | None = None,
        mode_names: Sequence[str] | None = None,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
    ) -> None:
        A = _read_A(A)
        n = A.shape[-1]
        c = _read_c(c, n)
        counts = {"A": len(A)} if A.ndim == 3 else {}
        counts |= {"c": len(c)} if c.ndim == 2 else {}
        B = _read_B(B, n, next(iter(counts.values()), None))
        counts |= {"B": len(B)} if B.ndim == 3 else {}
        if len(set(counts.values())) > 1:
            given = ", ".join(f"{name} has {count}" for name, count in counts.items())
            raise ProblemError(
                f"The numbers of modes differ: {given}. Give one for each mode, or a single one "
                "(not in a list) that all modes share."
            )
        q, m = next(iter(counts.values()), 1), B.shape[-1]
        if max(n, m, q) > MAX_SIZE or q * (n + m) ** 2 > MAX_ENTRIES:
            raise TooLargeError(
                f"The system has n = {n} states, m = {m} inputs and q = {q} modes. The limits are "
                f"{MAX_SIZE:,} of each and q (n + m)² ≤ {MAX_ENTRIES:,}. Reduce the model."
            )
        vars(self).update(
            A=frozen(np.broadcast_to(A, (q, n, n)).copy()),
            B=frozen(np.broadcast_to(B, (q, n, m)).copy()),
            c=frozen(np.broadcast_to(c, (q, n)).copy()),
            dt=None if dt is None else check_number("dt", dt, strict=True),
            mode_names=_read_names("mode_names", mode_names, q, "{}"),
            state_names=_read_names("state_names", state_names, n, "x[{}]"),
            input_names=_read_names("input_names", input_names, m, "u[{}]"),
        )

    @classmethod
    def from_continuous(
        cls,
        A: ArrayLike,
        B: ArrayLike | None = None,
        c: ArrayLike | None = None,
        *,
        dt: float,
        **names: Sequence[str] | None,
    ) -> SwitchedSystem:
        """Sample ``dx/dt = A[i] x + B[i] u + c[i]`` with a zero-order hold of period `dt`.

        The shapes and the name arguments are those of the constructor.
        """
        from scipy.linalg import expm

        dt = check_number("dt", dt, strict=True)
        flow = cls(A, B, c, **names)  # type: ignore[arg-type]
        q, n, m = flow.B.shape
        # The exponential is linear in the columns of B and c; at unit size they cannot spoil A's.
        drive = np.concatenate([flow.B, flow.c[:, :, None]], axis=2)
        size = np.abs(drive).max(axis=1, keepdims=True)
        generator = np.zeros((q, n + m + 1, n + m + 1))
        with np.errstate(all="ignore"):
            generator[:, :n, :n] = flow.A * dt
            generator[:, :n, n:] = drive / np.where(size > 0, size, 1)
            step = expm(generator)[:, :n]
            step[:, :, n:] *= size * dt
        for i in np.flatnonzero(~np.isfinite(step).all(axis=(1, 2))):
            raise ProblemError(f"Sampling A of mode {i} at dt = {dt:g} overflows. Shorten dt.")
        return cls(step[:, :, :n], step[:, :, n:-1], step[:, :, -1], dt=dt, **names)

    @classmethod
    def from_statespace(
        cls,
        systems: Iterable[Any],
        *,
        dt: float | None = None,
        mode_names: Sequence[str] | None = None,
    ) -> SwitchedSystem:
        """Build a system from python-control `StateSpace` objects, one a mode.

        Discrete-time modes keep their period, which must agree among them and with `dt`.
        Continuous-time modes are sampled at `dt`. Only A and B are used.
        """
        modes: list[Any] = [systems] if hasattr(systems, "A") else list(systems)
        if not modes or not all(hasattr(s, key) for s in modes for key in ("A", "B", "dt")):
            raise ProblemError(
                "from_statespace takes one StateSpace a mode, all in the same state coordinates. "
                "Convert other models with control.ss()."
            )
        continuous, dt = _common_timebase([s.dt for s in modes], dt)
        build = cls.from_continuous if continuous else cls
        return build(
            [s.A for s in modes],
            [s.B for s in modes],
            dt=dt,  # type: ignore[arg-type]
            mode_names=mode_names,
            state_names=getattr(modes[0], "state_labels", None),
            input_names=getattr(modes[0], "input_labels", None),
        )

    @property
    def n_states(self) -> int:
        """The number of states, n."""
        return int(self.B.shape[1])

    @property
    def n_inputs(self) -> int:
        """The number of continuous inputs, m."""
        return int(self.B.shape[2])

    @property
    def n_modes(self) -> int:
        """The number of modes, q."""
        return len(self.B)

    @cached_property
    def _maps(self) -> list[Array]:
        return list(np.concatenate([self.A, self.B, self.c[:, :, None]], axis=2))

    def step(self, x: Array, mode: int, u: Array) -> Array:
        """Return the state (n,) that follows `x` (n,) in a mode, under the input `u` (m,)."""
        following: Array = self._maps[mode].dot(np.concatenate((x, u, ONE)))
        return following

    def __repr__(self) -> str:
        period = "" if self.dt is None else f", dt={self.dt:g}"
        sizes = f"states={self.n_states}, inputs={self.n_inputs}, modes={self.n_modes}"
        return f"SwitchedSystem({sizes}{period})"


def _read_A(value: ArrayLike) -> Array:
    A = as_array("A", value, stack=(3, "mode"))
    if A.ndim < 2:
        A = A.reshape(*A.shape, 1, 1)
    if A.ndim > 3 or A.shape[-1] != A.shape[-2] or A.size == 0:
        owner = "A of mode 0" if A.ndim == 3 else "A"
        raise ProblemError(
            f"{owner} is not a square matrix: A has shape {A.shape}. Give one (n, n) matrix, or "
            "(q, n, n) with the mode first."
        )
    return A


def _read_c(value: ArrayLike | None, n: int) -> Array:
    if value is None:
        return np.zeros(n)
    c = as_array("c", value, stack=(2, "mode"))
    if c.shape[-2:] == (n, 1) and n > 1:
        c = c[..., 0]
    elif n == 1 and c.ndim != 2 and c.size:
        c = c.reshape(-1, 1) if c.size > 1 else c.reshape(1)
    if c.ndim not in (1, 2) or c.shape[-1] != n or c.size == 0:
        raise ProblemError(
            f"c has shape {c.shape}; with {n} states it must be ({n},), or (q, {n}) for one a mode."
        )
    return c


def _read_B(value: ArrayLike | None, n: int, q: int | None) -> Array:
    if value is None:
        return np.zeros((n, 0))
    B = as_array("B", value, stack=(3, "mode"))
    if B.ndim < 2 and B.size == n:
        return B.reshape(n, 1)
    if B.ndim == 1 and n == 1 and B.size:
        return B.reshape(-1, 1, 1)
    if B.ndim == 2:
        shared = len(B) == n
        columns = B.shape[1] == n and len(B) > 0 and q in (None, len(B))
        if shared and columns and n > 1:
            raise ProblemError(
                f"B has shape {B.shape}, which has two readings: one shared matrix with {n} "
                f"inputs, or one column for each of {n} modes. For a shared matrix, repeat it for "
                f"each mode, B=[B] * {q or 1}. For a column a mode, write each as ({n}, 1): "
                f"B={reprlib.repr(B[:, :, None].tolist())}."
            )
        if shared or columns:
            return B if shared else B[:, :, None]
    if B.ndim == 3 and B.shape[1] == n and len(B):
        return B
    owner = f"B of mode 0 has shape {B.shape[1:]}" if B.ndim == 3 else f"B has shape {B.shape}"
    raise ProblemError(f"{owner}; with {n} states it must be ({n}, m), or (q, {n}, m) for q modes.")


def _read_names(what: str, names: Any, count: int, pattern: str) -> tuple[str, ...]:
    if names is None:
        return tuple(pattern.format(i) for i in range(count))
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not all(isinstance(x, str) for x in listed) or not len(set(listed)) == len(listed) == count:
        raise ProblemError(f"{what} must be {count} different strings, got {reprlib.repr(names)}.")
    return tuple(str(name) for name in listed)


def _common_timebase(given: list[Any], dt: float | None) -> tuple[bool, float | None]:
    """Read python-control's dt: 0 is continuous, True an unknown period and None either."""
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
