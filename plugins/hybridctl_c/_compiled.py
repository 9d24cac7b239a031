"""The controller "compiled"."""

from __future__ import annotations

import ctypes
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import hybridctl as hc
from hybridctl import Feature
from hybridctl.kit import Sources, check_support, design_filter
from hybridctl_c._build import library
from hybridctl_c._data import rows_at, timed_sources
from hybridctl_c._profiles import Field
from hybridctl_c._wiring import fingerprint

_OPTIMAL, _LIMIT, _INFEASIBLE, _BAD_INPUT = range(4)
_ROUNDING = 1e-5  # of the terms of a row, is what float32 may miss its limit by


class _Export(NamedTuple):
    """What an export's header says of it."""

    prefix: str
    header: bytes
    code: bytes
    dtype: type[np.floating[Any]]
    sizes: dict[str, int]
    fields: list[Field]

    @classmethod
    def read(cls, folder: Path, prefix: str | None) -> _Export:
        found = sorted(x.name.removesuffix("_selftest.c") for x in folder.glob("*_selftest.c"))
        if prefix is None and len(found) != 1:
            raise hc.ProblemError(
                f"{folder} holds the exports {', '.join(found)}: choose one by the option prefix."
                if found
                else f"{folder} is not a folder that hc.export or 'hybridctl export' has written."
            )
        prefix = prefix or found[0]
        try:
            header, code = ((folder / f"{prefix}.{x}").read_bytes() for x in "hc")
        except OSError as error:
            raise hc.ProblemError(f"{error.filename}: {error.strerror}.") from None
        text, name = header.decode(errors="replace"), re.escape(prefix)
        real = re.search(rf"typedef (float|double) {name}_real;", text)
        struct = re.search(rf"\{{([^{{}}]*)\}} {name}_profiles;", text)
        if real is None or struct is None:
            raise hc.ProblemError(f"{folder / prefix}.h is not the header of an export.")
        sizes = {x: int(y) for x, y in re.findall(rf"#define {name.upper()}_(\w+) (\d+)", text)}
        arrays = re.findall(r"(\w+)\[(\d+)\]\[(\d+)\];", struct[1])
        fields = [Field(key, int(rows), int(width)) for key, rows, width in arrays]
        dtype = np.float32 if real[1] == "float" else np.float64
        return cls(prefix, header, code, dtype, sizes, fields)

    def whole(self, name: str) -> int:
        """Return a size, with what a Model's lowering added."""
        return self.sizes.get(f"ALL_{name}", self.sizes.get(name, 0))

    def check_loop(self, problem: hc.Problem, estimator: hc.Estimator | None, delay: int) -> None:
        """Refuse a loop whose estimator or delay is not the export's."""
        if (own := self.sizes.get("DELAY", 0)) != delay:
            raise hc.ProblemError(
                f"The export {self.prefix!r} has a delay of {own}, and the loop one of {delay}. "
                "Give both the same delay."
            )
        loops = estimator and fingerprint(design_filter(estimator, problem).export())
        if (exports := self.sizes.get("ESTIMATOR")) != loops:
            fault = "an estimator with other covariances than the loop's"
            if None in (exports, loops):
                fault = (
                    "an estimator, and the loop none"
                    if loops is None
                    else "no estimator, and the loop has one"
                )
            raise hc.ProblemError(
                f"The export {self.prefix!r} has {fault}. Give both the same estimator."
            )

    def check(self, problem: hc.Problem, profiles: Mapping[str, hc.Array]) -> None:
        """Refuse a problem that the C cannot be wired to."""
        system = problem.system
        sizes = {"STATES": system.n_states, "INPUTS": system.n_inputs, "MODES": system.n_modes}
        for name, size in sizes.items():
            if (own := self.whole(name)) != size:
                raise hc.ProblemError(
                    f"The export {self.prefix!r} is for a plant with {own} "
                    f"{name.lower()}, and this one has {size}. Export this problem."
                )
        for name, _, width in self.fields:
            if name not in profiles or profiles[name].shape[1] != width:
                raise hc.ProblemError(
                    f"The export {self.prefix!r} reads a profile {name} of width {width}, which "
                    "this problem lacks. Export this problem."
                )
        self.check_varying([name for name, rows in profiles.items() if len(rows) > 1])

    def check_varying(self, names: list[str]) -> None:
        """Refuse profiles that are constants in the C."""
        if fixed := sorted(set(names) - {field.name for field in self.fields}):
            raise hc.UnsupportedProblemError(
                f"The export {self.prefix!r} cannot take a new {', '.join(fixed)}, which was "
                "constant when it was made. Export a problem in which it has a row for each step."
            )


class _Running(hc.Policy):
    """Calls the C on a copy of its state, so that a step may be asked about again."""

    def __init__(self, export: _Export, own: Sources, x0: hc.Array) -> None:
        self._export, self._own = export, own
        self._library = library(export.prefix, export.header, export.code)
        self._told: Mapping[str, hc.Array] = {}
        fresh = np.zeros(self._library.bridgesize() // 8 + 1)
        with np.errstate(over="ignore"):
            start = np.array(x0, export.dtype)
        self._library.bridgereset(fresh.ctypes.data, start.ctypes.data)
        self._before = {0: fresh}  # the state of the C before each step that may come next
        self._nodes: list[int] = []
        self._limited: list[bool] = []
        self.lookahead = export.sizes["HORIZON"]
        self.relaxed = export.dtype is np.float32  # its round-off is more than the Simulator's

    @property
    def stats(self) -> dict[str, Any]:  # type: ignore[override]
        nodes, limited = np.array(self._nodes, np.int64), sum(self._limited)
        return {"nodes": int(nodes.sum()), "step_nodes": nodes, "limited_steps": limited}

    def foresee(self, profiles: Mapping[str, hc.Array]) -> None:
        self._export.check_varying(
            [name for name in profiles if name not in self._own.coefficients]
        )
        self._told = profiles

    def _check_matrices(self, k: int) -> None:
        """Refuse an A or a B but the problem's own, which a Model passes with any profile."""
        count = self._export.sizes["HORIZON"] + self._export.sizes.get("DELAY", 0)
        for name in self._told.keys() & self._own.coefficients.keys():
            if not (self._rows(name, k, count) == rows_at(self._own, name, k, count)).all():
                raise hc.UnsupportedProblemError(
                    f"The export {self._export.prefix!r} cannot take a new {name}, as it has its "
                    "own rows of that compiled in. In a Model, a profile that multiplies a "
                    "state, an input or a task may be a part of it."
                )

    def _profiles(self, k: int) -> hc.Array:
        parts = (self._rows(name, k, rows).ravel() for name, rows, _ in self._export.fields)
        return np.concatenate([np.zeros(0), *parts])

    def _rows(self, name: str, k: int, count: int) -> hc.Array:
        if name in self._told:
            return self._told[name].take(range(count), 0, mode="clip")
        return rows_at(self._own, name, k, count)

    def act(self, step: hc.Step) -> hc.Action:
        if step.k not in self._before:
            raise hc.ProblemError(f"'compiled' got step {step.k} out of turn.")
        self._check_matrices(step.k)
        state, out = self._before[step.k].copy(), np.zeros(2 + self._export.whole("INPUTS"))
        with np.errstate(over="ignore"):
            x, rows = (np.array(v, self._export.dtype) for v in (step.x, self._profiles(step.k)))
        applied = -1 if step.previous_mode is None else int(step.previous_mode)
        addresses = [ctypes.c_void_p(v.ctypes.data if v.size else None) for v in (x, rows, out)]
        status = self._library.bridgestep(state.ctypes.data, applied, *addresses)
        if status == _INFEASIBLE:
            raise hc.InfeasibleError(
                f"'compiled' has no plan at step {step.k} that keeps the rules and the hard limits."
            )
        if status == _BAD_INPUT and "FALLBACK_MODE" not in self._export.sizes:
            raise hc.SolverError(
                f"'compiled' has no plan at step {step.k}: the state {step.x} or a profile is too "
                f"large for {np.dtype(self._export.dtype)}."
            )
        self._before = {k: self._before[k] for k in (0, step.k)} | {step.k + 1: state}
        self.relaxed = self.relaxed or status != _OPTIMAL
        if self.logging:
            self._nodes[step.k :], self._limited[step.k :] = [int(out[1])], [status == _LIMIT]
        mode, u = int(out[0]), out[2:]
        if self._export.dtype is np.float32 and len(u):
            u = self._polished(step.k, mode, u)
        return hc.Action(mode, u)

    def _polished(self, k: int, mode: int, u: hc.Array) -> hc.Array:
        """Take out the round-off by which float32 misses a limit on the inputs, as an equality."""
        rows, delay = self._own.rows, self._export.sizes.get("DELAY", 0)
        hard = np.isinf(rows.soft) & ~rows.H.any(axis=1) & np.isin(rows.mode, (-1, mode))
        if not len(own := np.flatnonzero(hard & rows.G.any(axis=1))):
            return u
        low, high = np.transpose(
            [
                [self._rows(side, k, delay + 1)[-1, column] for side in (below, above)]
                for below, above, column in (self._own.limits[j] for j in own)
            ]
        )
        G, values = rows.G[own], rows.G[own] @ u + rows.shift_in(mode)[own]
        miss, room = values.clip(low, high) - values, _ROUNDING * (abs(G) @ abs(u) + abs(values))
        near = np.minimum(abs(values - low), abs(values - high)) <= room
        if not miss[near].any():
            return u
        return np.asarray(u + np.linalg.lstsq(G[near], miss[near])[0])


@dataclass(frozen=True, kw_only=True)
class Compiled(hc.Controller):
    """Build a folder that `hc.export` has written, and run that very C.

    It uses the compiler in $CC, the system's, or that of the extra "c". The C gets the profiles
    that vary from the problem that is run, and all else from the problem that was exported.

    Parameters
    ----------
    folder : path
    prefix : str, optional
        Which export to run, if the folder has several.
    """

    name = "compiled"
    supports = frozenset(
        {
            Feature.OFFSETS,
            Feature.CROSS_WEIGHT,
            Feature.REFERENCES,
            Feature.SWITCH_COSTS,
            Feature.DWELL_TIMES,
            Feature.ALLOWED_CHANGES,
            Feature.MAX_SWITCHES,
            Feature.MAX_USES,
            Feature.STATE_BOUNDS,
            Feature.INPUT_BOUNDS,
            Feature.SINGULAR_R,
            Feature.MOVING_COEFFICIENTS,
            Feature.FORECAST,
            Feature.PRICES,
            Feature.DEVICES,
            Feature.DEVICE_RULES,
            Feature.INITIAL_DWELL,
            Feature.NESTED_WEIGHTS,
            Feature.PER_STEP_BOUNDS,
            Feature.SOFT_LIMITS,
            Feature.CONSTRAINTS,
            Feature.TERMINAL,
            Feature.GUARDS,
        }
    )

    folder: str | os.PathLike[str] | None = None
    prefix: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.folder, str | os.PathLike | None):
            raise hc.ProblemError(f"folder must be a path, got {self.folder!r}.")
        if self.prefix is not None and not re.fullmatch(r"\w+", str(self.prefix), re.ASCII):
            raise hc.ProblemError(f"prefix must be a C name, got {self.prefix!r}.")

    def design(self, problem: hc.Problem, x0: hc.Array) -> hc.Policy:
        """Compile the folder, unless this process has already compiled the same text."""
        return self.design_loop(problem, x0, None, 0)

    def design_loop(
        self, problem: hc.Problem, prior: hc.Array, estimator: hc.Estimator | None, delay: int
    ) -> hc.Policy:
        """Likewise, for a loop with the export's own estimator and delay, whose work the C does."""
        if self.folder is None:
            raise hc.UnsupportedProblemError(
                "'compiled' runs an export: give it the folder that 'hybridctl export' has written."
            )
        check_support(self, problem)
        export, own = _Export.read(Path(self.folder), self.prefix), timed_sources(problem)
        export.check(problem, own.profiles)
        export.check_loop(problem, estimator, delay)
        return _Running(export, own, prior)
