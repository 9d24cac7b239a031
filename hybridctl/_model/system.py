"""The plant: a family of linear modes."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hybridctl._arrays import (
    ONE,
    Array,
    Sealed,
    as_array,
    cached_property,
    check_count,
    check_flag,
    check_number,
    compact,
    frozen,
)
from hybridctl._errors import ProblemError, TooLargeError
from hybridctl._model.derived import rate_arguments, sampled_arguments, stacks_as_arguments
from hybridctl._model.devices import Device, read_devices
from hybridctl._model.labels import Labels, in_order, plant_in_order
from hybridctl._model.matrices import (
    check_still,
    count_modes,
    read_A,
    read_B,
    read_C,
    read_c,
    read_E,
    read_moving,
    still,
    with_mode_axis,
)
from hybridctl._model.modes import BY_DEVICE, MAX_LISTED, Numbering
from hybridctl._model.sampling import (
    aligned,
    aligned_outputs,
    common_timebase,
)
from hybridctl._model.stacks import Stack
from hybridctl._model.steps import Steps

MAX_SIZE = 1_000  # states, inputs or modes
MAX_ENTRIES = 30_000_000  # numbers in the matrices of all modes and steps
_ONE_MODE = f"Use system.matrices(mode). {BY_DEVICE}"


class _Maps(dict[int, Array]):
    """[A B c] by mode, each made when it is first asked for."""

    def __init__(self, matrices: Callable[[int], tuple[Array, Array, Array, Array]]) -> None:
        self._matrices = matrices

    def __missing__(self, mode: int) -> Array:
        if len(self) >= MAX_LISTED:
            self.clear()
        A, B, c, _ = self._matrices(mode)
        matrix = self[mode] = np.concatenate((A, B, c[:, None]), axis=1)
        return matrix


@dataclass(frozen=True, init=False, eq=False, repr=False)
class SwitchedSystem(Sealed):
    """The plant ``x(k+1) = A[i] x + B[i] u + c[i] + E[i] w``. The controller picks the mode i.

    Parameters
    ----------
    A : (q, n, n) or (n, n) array_like
        One matrix a mode, or one that all modes share. As `per_step([...])` or `periodic([...])`
        of such, it moves in time.
    B : (q, n, m) or (n, m) array_like, optional
        Likewise. A 1-D entry is a column. Without it the plant has no continuous input (m = 0).
    c : (q, n) or (n,) array_like, optional
        Constant offsets.
    E : (q, n, p) or (n, p) array_like, optional
        How the problem's forecast w enters. A 1-D E is one column.
    C : (q, r, n) or (r, n) array_like, optional
        What is measured: ``y = C x``. A 1-D C is one row. Where it differs by mode, that of the
        step before counts.
    devices : sequence of Device, optional
        The modes are then all the combinations of their levels, the last device varying fastest,
        and each device adds its effect times its level to c.
    dt : float, optional
        The sampling period. It sets the time axis of results and scales nothing.
    mode_names, state_names, input_names, forecast_names, output_names : sequence of str, optional
        Labels for tables and plots.

    Notes
    -----
    Devices that share A, B, c and E may make up to 2^62 modes. Above 16,384, the attributes with
    an entry for each mode (`A`, `B`, `c`, `E`, `C`, `levels` and `mode_names`) raise
    `TooLargeError`. `matrices`, `levels_of` and `mode_of` work at every size.

    An `A` or a `B` that moves is not an attribute. `matrices` and `step` then need the step `k`.
    """

    devices: tuple[Device, ...]
    dt: float | None
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    forecast_names: tuple[str, ...]
    _numbering: Numbering
    _A_steps: Steps  # (steps, 1 or q, n, n)
    _B_steps: Steps  # (steps, 1 or q, n, m)
    _E: Array  # (1 or q, n, p)
    _own_c: Array  # (1 or q, n): c less the devices' effects
    _effects: Array  # (devices, n)
    _counted_by: str | None  # the matrix that alone gave the number of modes
    output_names: tuple[str, ...]
    _C: Array  # (1 or q, r, n)

    def __init__(
        self,
        A: ArrayLike | Stack,
        B: ArrayLike | Stack | None = None,
        c: ArrayLike | None = None,
        *,
        E: ArrayLike | None = None,
        devices: Sequence[Device] | None = None,
        dt: float | None = None,
        mode_names: Sequence[str] | None = None,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        forecast_names: Sequence[str] | None = None,
        C: ArrayLike | None = None,
        output_names: Sequence[str] | None = None,
    ) -> None:
        check_still(c=c, E=E, C=C)
        states = getattr(A, "index", ()) if hasattr(A, "iloc") else ()
        A, B, c, E, devices = plant_in_order(dict(locals()))
        A = (A_steps := read_moving("A", A, read_A)).rows[0]
        n = A.shape[-1]
        c, E, devices = read_c(c, n), read_E(E, n), read_devices(devices, n)
        named = {"state": states if state_names is None else state_names, "output": output_names}
        labels = Labels({x: list(y) for x, y in named.items() if isinstance(y, Collection)})
        C = read_C(labels.ordered("C", C, ("output", "state")), n)
        counts = {"devices": math.prod(len(device.levels) for device in devices)} if devices else {}
        stacks = {"A": A, "c": c[..., None], "E": E, "C": C}
        counts |= {key: len(x) for key, x in stacks.items() if x.ndim > 2}
        known = next(iter(counts.values()), None)
        B = (B_steps := read_moving("B", B, lambda x: read_B(x, n, known, bool(devices)))).rows[0]
        counts |= {"B": len(B)} if B.ndim == 3 else {}
        q, confirmed = count_modes(counts), len(counts) > 1 or devices or mode_names is not None
        m, p = B.shape[-1], E.shape[-1]
        stored = 1 if devices and max(A.ndim, B.ndim, E.ndim) == 2 else q
        if max(n, m, p, 1 if devices else q) > MAX_SIZE or stored * (n + m) ** 2 > MAX_ENTRIES:
            raise TooLargeError(
                f"The system has n = {n} states, m = {m} inputs, p = {p} forecasts and q = {q} "
                f"modes. The limits are {MAX_SIZE:,} of each and q (n + m)^2 <= {MAX_ENTRIES:,}. "
                "Reduce the model."
            )

        if (r := C.shape[-2]) > MAX_SIZE:
            raise TooLargeError(f"The system has {r:,} outputs. The limit is {MAX_SIZE:,}.")

        values = tuple(device.levels for device in devices)
        numbering = Numbering(tuple(map(len, values)) or (q,), values)
        for key in sorted(counts.keys() - {"devices"}):
            numbering.require_list(f"One {key} for each mode", f"Give one {key} that all share.")
        if mode_names is not None:
            numbering.require_list("mode_names", "Leave it out: results name the devices.")
            numbering = replace(numbering, given_names=_read_names("mode_names", mode_names, q, ""))

        def stack(matrix: Array) -> Array:
            if devices:
                return matrix if matrix.ndim == 3 else frozen(matrix[None])
            return frozen(np.broadcast_to(matrix, (q, *matrix.shape[-2:])).copy())

        def by_step(steps: Steps) -> Steps:
            return with_mode_axis(steps) if steps.moving else Steps(stack(steps.rows[0])[None])

        self._set(
            devices=devices,
            dt=None if dt is None else check_number("dt", dt, strict=True),
            state_names=_read_names("state_names", state_names, n, "x[{}]"),
            input_names=_read_names("input_names", input_names, m, "u[{}]"),
            forecast_names=_read_names("forecast_names", forecast_names, p, "w[{}]"),
            _numbering=numbering,
            _A_steps=by_step(A_steps),
            _B_steps=by_step(B_steps),
            _E=stack(E),
            _own_c=frozen(c.reshape(-1, n)),
            _effects=frozen(np.reshape([device.effect for device in devices], (-1, n))),
            _counted_by=None if confirmed else next(iter(counts), None),
            output_names=_read_names("output_names", output_names, r, "y[{}]"),
            _C=frozen(compact(C) if C.ndim == 3 else C[None]),
        )
        with np.errstate(all="ignore"):
            as_array("c, with the devices' effects,", self._offsets)

    @classmethod
    def from_continuous(
        cls,
        A: ArrayLike | Stack,
        B: ArrayLike | Stack | None = None,
        c: ArrayLike | None = None,
        *,
        dt: float,
        E: ArrayLike | None = None,
        devices: Sequence[Device] | None = None,
        C: ArrayLike | None = None,
        **names: Any,
    ) -> SwitchedSystem:
        """Sample ``dx/dt = A[i] x + B[i] u + c[i] + E[i] w`` with a zero-order hold of period `dt`.

        The other arguments are those of the constructor. Where A differs by mode, so does a
        device's sampled effect: it is then all in `c`, and the device's own `effect` is zero.
        Where A moves, `c`, `E` and the effects are refused if they would move too once sampled.
        """
        dt = check_number("dt", dt, strict=True)
        flow = cls(A, B, c, E=E, devices=devices, C=C, **names)
        stacks = sampled_arguments(flow, dt)
        sampled = cls(**stacks, dt=dt, **names)
        sampled._set(_counted_by=flow._counted_by)
        return sampled

    @classmethod
    def from_statespace(
        cls,
        systems: Iterable[Any],
        *,
        dt: float | None = None,
        mode_names: Sequence[str] | None = None,
        outputs: bool = False,
    ) -> SwitchedSystem:
        """Build a system from python-control's or scipy's `StateSpace` objects, one a mode.

        Discrete-time modes keep their period, which must agree among them and with `dt`.
        Continuous-time modes are sampled at `dt`. Only A and B are used, and with `outputs` also C,
        for which D must be zero. States, inputs and outputs that the modes label in different
        orders are put in the order of mode 0.
        """
        modes: list[Any] = [systems] if hasattr(systems, "A") else list(systems)
        if not modes or not all(hasattr(s, key) for s in modes for key in ("A", "B", "dt")):
            raise ProblemError(
                "from_statespace takes one StateSpace a mode, all in the same state coordinates. "
                "Convert other models with control.ss()."
            )
        continuous, dt = common_timebase(modes, dt)
        build = cls.from_continuous if continuous else cls
        return build(
            *aligned(modes),
            dt=dt,  # type: ignore[arg-type]
            mode_names=mode_names,
            state_names=getattr(modes[0], "state_labels", None),
            input_names=getattr(modes[0], "input_labels", None),
            **(aligned_outputs(modes) if check_flag("outputs", outputs) else {}),
        )

    @property
    def n_states(self) -> int:
        """The number of states, n."""
        return int(self._B_steps.rows.shape[2])

    @property
    def n_inputs(self) -> int:
        """The number of continuous inputs, m."""
        return int(self._B_steps.rows.shape[3])

    @property
    def n_outputs(self) -> int:
        """The number of measured outputs, r. It is 0 without a C."""
        return int(self._C.shape[1])

    @property
    def n_modes(self) -> int:
        """The number of modes, q."""
        return self._numbering.size

    @cached_property
    def _sizes(self) -> tuple[int, int, int]:
        """The numbers of modes, states and inputs: q, n and m."""
        return self.n_modes, self.n_states, self.n_inputs

    @cached_property
    def _moving(self) -> bool:
        """Whether A or B changes from step to step."""
        return self._A_steps.moving or self._B_steps.moving

    @cached_property
    def _A(self) -> Array:
        """A (1 or q, n, n), unless it moves."""
        return still("A", self._A_steps)

    @cached_property
    def _B(self) -> Array:
        """B (1 or q, n, m), unless it moves."""
        return still("B", self._B_steps)

    @cached_property
    def _largest(self) -> tuple[Array, Array]:
        """The greatest size of each entry of A (n, n) and of B (n, m), over the steps and modes."""
        A, B = (np.abs(x.rows).max(axis=(0, 1)) for x in (self._A_steps, self._B_steps))
        return A, B

    def _with(self, A: Steps, B: Steps) -> SwitchedSystem:
        """Return the system with other matrices, which are checked already."""
        other = SwitchedSystem.__new__(SwitchedSystem)
        kept = {key: x for key, x in vars(self).items() if key in ("c", "_offsets", "_sizes")}
        other._set(**self.__getstate__() | kept | {"_A_steps": A, "_B_steps": B})
        return other

    def _by_mode(self, name: str, stack: Array) -> Array:
        self._numbering.require_list(f"system.{name}", _ONE_MODE)
        q = self.n_modes
        return stack if len(stack) == q else np.broadcast_to(stack, (q, *stack.shape[1:]))

    @cached_property
    def A(self) -> Array:
        """The state matrices, a read-only array (q, n, n)."""
        return self._by_mode("A", self._A)

    @cached_property
    def B(self) -> Array:
        """The input matrices, a read-only array (q, n, m)."""
        return self._by_mode("B", self._B)

    @cached_property
    def c(self) -> Array:
        """The offsets with the devices' effects, a read-only array (q, n)."""
        self._numbering.require_list("system.c", _ONE_MODE)
        return frozen(self._own_c + self.levels @ self._effects)

    @cached_property
    def E(self) -> Array:
        """The forecast matrices, a read-only array (q, n, p)."""
        return self._by_mode("E", self._E)

    @cached_property
    def C(self) -> Array:
        """The output matrices, a read-only array (q, r, n)."""
        return self._by_mode("C", self._C)

    @property
    def levels(self) -> Array:
        """Each device's level in each mode, a read-only array (q, devices)."""
        return self._numbering.table

    @property
    def mode_names(self) -> tuple[str, ...]:
        """The name of each mode, by default its number."""
        return self._numbering.names

    @cached_property
    def _offsets(self) -> Array:
        """`c`, or if the modes are not listed, its least and its greatest (2, n) by entry."""
        numbering = self._numbering
        return self.c if numbering.listed else self._own_c + numbering.extremes(self._effects)

    def levels_of(self, modes: ArrayLike) -> Array:
        """Return each device's level (..., devices) in a mode, or in an array of modes (...)."""
        return self._numbering.levels(self._numbering.read_all("modes", modes))

    def mode_of(self, levels: ArrayLike) -> int:
        """Return the number of the mode in which the devices have some levels (devices,)."""
        if not self.devices:
            raise ProblemError("mode_of takes the levels of devices, and the system has none.")
        return self._numbering.of_levels("levels", in_order("levels", levels, self, "device"))

    def matrices(
        self, mode: int | str, *, k: int | None = None
    ) -> tuple[Array, Array, Array, Array]:
        """Return one mode's A (n, n), B (n, m), c (n,) with the devices' effects, and E (n, p).

        Where A or B moves, they are those of step `k`.
        """
        return self._matrices(
            self._numbering.read("mode", mode), k if k is None else check_count("k", k)
        )

    def _matrices(self, mode: int, k: int | None = None) -> tuple[Array, Array, Array, Array]:
        A, B = (self._A, self._B) if k is None else (self._A_steps.at(k), self._B_steps.at(k))
        if self._numbering.listed:
            c = self.c[mode]
        else:
            c = frozen(self._own_c[0] + self._numbering.levels(mode) @ self._effects)
        return A[mode % len(A)], B[mode % len(B)], c, self._E[mode % len(self._E)]

    @cached_property
    def _maps(self) -> _Maps:
        return _Maps(self._matrices)

    def step(
        self, x: Array, mode: int, u: Array, w: Array | None = None, *, k: int | None = None
    ) -> Array:
        """Return the state (n,) after `x` (n,) in a mode, under `u` (m,) and forecast `w` (p,).

        Where A or B moves, that is over step `k`.
        """
        if self._moving and k is not None:
            A, B, c, _ = self._matrices(mode, k)
            following: Array = A.dot(x) + B.dot(u) + c
        else:
            following = self._maps[mode].dot(np.concatenate((x, u, ONE)))
        return following if w is None else following + self._E[mode % len(self._E)].dot(w)

    def with_input_rates(self) -> SwitchedSystem:
        """Return the system whose input is the change of u, and whose last m states are u before.

        Weights and bounds on its input are those of the rates; on its last states, those of u.
        """
        if not self.n_inputs:
            raise ProblemError("with_input_rates needs a continuous input, and there is no B.")
        return SwitchedSystem(**rate_arguments(self))

    def __repr__(self) -> str:
        sizes = {"states": self.n_states, "inputs": self.n_inputs, "modes": self.n_modes}
        more = {"devices": len(self.devices), "forecasts": self._E.shape[2]}
        more["outputs"] = self.n_outputs
        words = [f"{key}={x}" for key, x in (sizes | more).items() if x or key in sizes]
        words += [] if self.dt is None else [f"dt={self.dt:g}"]
        return f"SwitchedSystem({', '.join(words)})"


def arguments_of_system(system: SwitchedSystem) -> dict[str, Any]:
    """Return the constructor's arguments that give this system again."""
    A, B = with_mode_axis(system._A_steps), with_mode_axis(system._B_steps)
    c, E, C = map(compact, (system._own_c, system._E, system._C))
    same = ("devices", "dt", "state_names", "input_names", "forecast_names", "output_names")
    names = {"mode_names": system.mode_names if system._numbering.listed else None}
    kept = {name: getattr(system, name) for name in same}
    return stacks_as_arguments(system, A, B, c, E, C) | names | kept


def _read_names(what: str, names: Any, count: int, pattern: str) -> tuple[str, ...]:
    if names is None:
        return tuple(pattern.format(i) for i in range(count))
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not all(isinstance(x, str) for x in listed) or not len(set(listed)) == len(listed) == count:
        raise ProblemError(f"{what} must be {count} different strings, got {reprlib.repr(names)}.")
    return tuple(str(name) for name in listed)
