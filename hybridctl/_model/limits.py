"""Bounds, constraints, terminal sets and guards: as the user states them, and as blocks of rows."""

from __future__ import annotations

import reprlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from hybridctl._arrays import Array, as_array, frozen
from hybridctl._errors import ProblemError
from hybridctl._model.features import Feature
from hybridctl._model.profiles import ProfileSpec, check_order, read_course, read_profile
from hybridctl._model.steps import Steps, by_step, read_steps
from hybridctl._model.switching import check_type
from hybridctl._model.system import SwitchedSystem


@dataclass(frozen=True, eq=False, kw_only=True)
class Bounds:
    """Boxes on the states x(1..N) and the inputs u(0..N-1).

    ``None`` or an infinity leaves a side free, for all entries or for one. On `Problem.bounds`
    the four sides are arrays, with infinities for the free sides.

    Parameters
    ----------
    x_min, x_max : float, (n,) or (N + 1, n) array_like
        Row 0 is not read.
    u_min, u_max : float, (m,) or (N, m) array_like
    soft : float or (n,) array_like
        A price for each unit by which a state is outside, at each step. ``None`` is hard.
    """

    x_min: Any = None
    x_max: Any = None
    u_min: Any = None
    u_max: Any = None
    soft: Any = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Constraint:
    """The r rows ``min ≤ x·x(k) + u·u(k) + levels·v(k) ≤ max``, where v is the devices' levels.

    Parameters
    ----------
    x, u, levels : (r, n), (r, m) and (r, devices) array_like, optional
        A 1-D one is one row. As `per_step([...])` or `periodic([...])` of such, it moves in time.
    min, max : float, (r,) or one row a step
        ``None`` or an infinity leaves a side free. A terminal constraint takes rows only as
        `per_step([...])` or `periodic([...])`: row k is for a plan that ends at time k.
    soft : float or (r,) array_like
        A price for each unit by which a row is outside, at each step. ``None`` is hard.
    """

    x: Any = None
    u: Any = None
    levels: Any = None
    min: Any = None
    max: Any = None
    soft: Any = None


Constraints: TypeAlias = Sequence[Constraint] | Constraint
Guards: TypeAlias = Mapping[Any, Constraints]
COLUMNS = {"x": "state", "u": "input", "levels": "device"}


class Block(NamedTuple):
    """Rows whose two limits are the profiles that `keys` names.

    Each of `x`, `u` and `levels` has a matrix (r, columns) for each time. The coefficients of a
    terminal constraint are those for the end of the horizon.
    """

    feature: Feature
    keys: tuple[str, str]
    names: tuple[str, ...]  # of the rows
    x: Steps | None
    u: Steps | None
    levels: Steps | None
    soft: Array  # (r,), with inf for a hard row
    mode: int = -1  # the mode that they guard
    firm: bool = False  # whether they hold even in a step that is planned for the least violation

    @property
    def on_states(self) -> bool:
        """Whether the rows hold on x(1..N), or on x(N), as against at the steps 0..N-1."""
        return self.u is None and self.levels is None and self.mode < 0

    def specs(self) -> dict[str, ProfileSpec]:
        low = ProfileSpec(len(self.soft), "row", self.on_states, self.feature, -np.inf)
        return {self.keys[0]: low, self.keys[1]: low._replace(free=np.inf)}

    @property
    def stem(self) -> str:
        """What the names of its profiles start with, such as "constraints_0"."""
        return self.keys[0].removesuffix("_min")

    @property
    def coefficients(self) -> dict[str, Steps]:
        """Those of "x", "u" and "levels" that it has."""
        parts = {"x": self.x, "u": self.u, "levels": self.levels}
        return {key: steps for key, steps in parts.items() if steps is not None}

    def constraint(self, low: Any, high: Any) -> Constraint:
        parts = {key: steps.argument() for key, steps in self.coefficients.items()}
        return Constraint(**parts, min=low, max=high, soft=soft_argument(self.soft))


def soft_argument(soft: Array) -> Array | None:
    """Return the prices of soft rows, or None if all are hard."""
    return soft if (soft < np.inf).any() else None


def read_soft(name: str, value: object, count: int, unit: str) -> Array:
    """Return a price (count,) for each row, with inf for a hard one."""
    if isinstance(value, bool | np.bool_):
        raise ProblemError(f"{name} is a price for each unit outside, such as 10; got {value}.")
    spec = ProfileSpec(count, unit, False, Feature.SOFT_LIMITS, np.inf)
    soft: Array = read_profile(name, value, spec, None)[0]
    if value is not None and (soft < 0).any():
        raise ProblemError(f"{name} has the price {soft.min():g}; none may be negative.")
    return soft


def read_constraints(
    system: SwitchedSystem,
    horizon: int,
    constraints: Constraints | None,
    terminal: Constraints | None,
    guards: Guards | None,
) -> tuple[tuple[Block, ...], dict[str, Steps]]:
    """Return the blocks of all the `Constraint`s, and the profiles of their limits.

    A terminal block has its coefficients for every end yet.
    """
    blocks, profiles = [], dict[str, Steps]()
    for feature, mode, label, key, given in each_constraint(system, constraints, terminal, guards):
        check_type(label, given, Constraint)
        on_states = given.u is None and given.levels is None and mode < 0
        x, u, levels = matrices = _read_matrices(label, given, system, horizon, on_states)
        if feature is Feature.TERMINAL and (u is not None or levels is not None):
            raise ProblemError(f"{label} holds on x(N), so it takes neither u nor levels.")
        if given.min is None and given.max is None:
            raise ProblemError(f"{label} has neither min nor max.")
        count = next(matrix.rows.shape[1] for matrix in matrices if matrix is not None)
        names = tuple(f"row {j} of {label}" if count > 1 else label for j in range(count))
        soft = read_soft(f"soft of {label}", given.soft, count, "row")
        block = Block(feature, (f"{key}_min", f"{key}_max"), names, x, u, levels, soft, mode)
        ending, specs = feature is Feature.TERMINAL, block.specs().values()
        sides = {
            f"{label}.{side}": read_course(
                f"{label}.{side}", getattr(given, side), spec, horizon, ending
            )
            for side, spec in zip(("min", "max"), specs, strict=True)
        }
        check_order(sides, (f"{label}.min", f"{label}.max"), next(iter(specs)))
        blocks.append(block)
        profiles |= dict(zip(block.keys, sides.values(), strict=True))
    return tuple(blocks), profiles


def each_constraint(
    system: SwitchedSystem, constraints: Any, terminal: Any, guards: Any
) -> Iterator[tuple[Feature, int, str, str, Any]]:
    """Yield each constraint with its kind, its mode, its label and the stem of its profiles."""
    kinds = {Feature.CONSTRAINTS: ("constraints", constraints)}
    for feature, (name, given) in (kinds | {Feature.TERMINAL: ("terminal", terminal)}).items():
        for j, item in enumerate(_listed(given)):
            yield feature, -1, f"{name}[{j}]", f"{name}_{j}", item
    if not isinstance(guards, Mapping | None):
        raise ProblemError(
            f"guards must be a mapping {{mode: [Constraint(...)]}}, got {reprlib.repr(guards)}."
        )
    by_mode: dict[int, list[Any]] = {}
    for key, given in (guards or {}).items():
        system._numbering.require_list(
            "A guard by mode", "State it among the constraints, with a coefficient on the levels."
        )
        mode = system._numbering.read("A key of guards", key)
        by_mode.setdefault(mode, []).extend(_listed(given))
    for mode, items in sorted(by_mode.items()):
        name = system._numbering.name(mode)
        for j, item in enumerate(items):
            label = f"guards[{name if name == str(mode) else repr(name)}][{j}]"
            yield Feature.GUARDS, mode, label, f"guards_{mode}_{j}", item


def _listed(given: Any) -> list[Any]:
    if isinstance(given, Iterable) and not isinstance(given, Mapping | str):
        return list(given)
    return [] if given is None else [given]


def read_coefficients(
    name: str, value: Any, width: int, unit: str, horizon: int, on_states: bool
) -> Steps:
    """Return a constraint's matrices (times, rows, width), whose columns are `unit`s."""

    def read(item: Any) -> Array:
        array = as_array(name, item)
        matrix = frozen(np.atleast_2d(array))
        if matrix.shape[1:] != (width,) or not matrix.size:
            raise ProblemError(
                f"{name} has shape {array.shape}; the system has {width} {unit}s, so it must be "
                f"({width},) for one row, or (rows, {width})."
            )
        return matrix

    if not by_step(value):
        return Steps(read(value)[None])
    return read_steps(name, value, read, on_states).covering(name, horizon + on_states)


def _read_matrices(
    label: str, given: Constraint, system: SwitchedSystem, horizon: int, on_states: bool
) -> list[Steps | None]:
    widths = {"x": system.n_states, "u": system.n_inputs, "levels": len(system.devices)}
    matrices = {
        key: read_coefficients(f"{label}.{key}", value, width, COLUMNS[key], horizon, on_states)
        for key, width in widths.items()
        if (value := getattr(given, key)) is not None
    }
    if len({matrix.rows.shape[1] for matrix in matrices.values()}) != 1:
        counts = ", ".join(f"{key} has {x.rows.shape[1]}" for key, x in matrices.items())
        raise ProblemError(
            f"{label} needs x, u or levels, each with the same number of rows"
            + (f": {counts}." if counts else ".")
        )
    return [matrices.get(key) for key in widths]
