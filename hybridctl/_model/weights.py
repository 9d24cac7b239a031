"""The quadratic weights, as the user writes them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from hybridctl._arrays import Array, BoolArray, as_array, compact, frozen, rows_from
from hybridctl._errors import ProblemError
from hybridctl._model.factors import Factors, factor, semidefinite
from hybridctl._model.features import Feature, present
from hybridctl._model.modes import MAX_LISTED, too_many
from hybridctl._model.profiles import trimmed
from hybridctl._model.stacks import Stack, per_mode, per_step

Weight: TypeAlias = ArrayLike | Stack


class Weights(NamedTuple):
    """Checked weights. Q, R and S have the leading axes (1 or N, 1 or q)."""

    Q: Array
    R: Array
    S: Array
    Qf: Array
    factors: Factors
    own_final: bool  # whether Qf was given

    @property
    def features(self) -> frozenset[Feature]:
        return present(
            {
                Feature.CROSS_WEIGHT: self.S.any(),
                Feature.NESTED_WEIGHTS: any(min(w.shape[:2]) > 1 for w in self[:3]),
                Feature.SINGULAR_R: self.factors.singular,
            }
        )

    @property
    def length(self) -> int:
        """The number of steps that they tell apart."""
        return len(self.factors.stage)

    def trimmed(self) -> Weights:
        """Return them without the repeats of their last step."""
        if self.length == 1:
            return self
        return self.steps(0, max(len(trimmed(w.reshape(len(w), -1))) for w in self[:3]))

    def steps(self, first: int, count: int | None = None) -> Weights:
        """Return the weights of `count` steps from `first` on, or of all; the last one goes on."""
        if self.length == 1:
            return self

        def cut(array: Array) -> Array:
            length = max(len(array) - first, 1) if count is None else count
            rows: Array = array if len(array) == 1 else rows_from(array, first, length)
            return rows

        moved = {key: cut(getattr(self.factors, key)) for key in ("G", "Uw", "Ue", "held", "stage")}
        factors = self.factors._replace(**moved)  # type: ignore[arg-type]
        return Weights(cut(self.Q), cut(self.R), cut(self.S), self.Qf, factors, self.own_final)

    def arguments(self) -> dict[str, Weight]:
        """Return Q, R, S and Qf as arguments of `Problem`."""

        def by_mode(w: Array) -> Weight:
            return per_mode(w) if len(w) > 1 else w[0]

        stage = {
            name: per_step(map(by_mode, w)) if len(w) > 1 else by_mode(w[0])
            for name, w in zip("QRS", self[:3], strict=True)
        }
        return stage | {"Qf": self.Qf}


def read_weights(
    given: Mapping[str, Weight | None], N: int, q: int, n: int, idle: BoolArray, limited: BoolArray
) -> Weights:
    """Check and factor "Q", "R", "S" and "Qf".

    `idle` (1 or q, m) marks the inputs that nothing but a weight could depend on in a mode, and
    `limited` (m,) those that a limit may hold back.
    """
    m = len(limited)
    if given["R"] is None and not (limited | idle).all():
        raise ProblemError(
            f"R is missing, and the system has {m} input(s). Give R, say R=1, or put a limit on "
            "each input. Otherwise the cost, or the best input, could be unbounded."
        )
    Q, R, S = (
        _read_weight(name, 0 if (value := given[name]) is None else value, shape, N, q)
        for name, shape in (("Q", (n, n)), ("R", (m, m)), ("S", (n, m)))
    )
    Q, R, own_final = semidefinite("Q", Q), semidefinite("R", R), given["Qf"] is not None
    if not own_final and Q.shape[:2] != (1, 1):
        raise ProblemError("Qf is missing. It defaults to Q only where Q is one matrix.")
    Qf = semidefinite("Qf", read_matrix("Qf", given["Qf"], (n, n))[None, None]) if own_final else Q
    with np.errstate(all="ignore"):
        factors = factor(Q, R, S, Qf[0, 0], compact(idle), limited)
    return Weights(Q, R, frozen(S), Qf[0, 0], factors, own_final)


def _read_weight(name: str, value: Weight, shape: tuple[int, int], N: int, q: int) -> Array:
    """Return a stage weight with shape (1 or N, 1 or q, *shape)."""
    if not isinstance(value, Stack):
        unit = "step" if isinstance(value, list | np.ndarray) and _length(value) == N else "mode"
        array = as_array(name, value, stack=(3, unit))
        if array.ndim < 3:
            return read_matrix(name, array, shape)[None, None]
        if array.ndim == 4:
            return _read_table(name, array, shape, N, q)
        value = _mark(name, array, N, q)
    return _read_stack(name, value, shape, {"step": N, "mode": q})


def _read_table(name: str, array: Array, shape: tuple[int, int], N: int, q: int) -> Array:
    """Read a weight that is indexed [k, mode], as a problem's own attribute is."""
    table = compact(compact(array).swapaxes(0, 1)).swapaxes(0, 1)
    if len(table) not in (1, N) or table.shape[1] not in (1, q) or table.shape[2:] != shape:
        raise ProblemError(
            f"{name} has shape {array.shape}; by step and mode it must be {(N, q, *shape)}."
        )
    _check_listed(name, table.shape[1])
    return table.copy()


def _read_stack(name: str, value: object, shape: tuple[int, int], units: dict[str, int]) -> Array:
    """Read a weight that may be marked by any of the `units`, each once."""
    if not isinstance(value, Stack):
        return read_matrix(name, value, shape)[None, None]
    if value.unit not in units:
        raise ProblemError(
            f"{name} cannot be per_{value.unit}. A weight is per_mode([...]), per_step([...]), or "
            "one of these inside the other."
        )
    _check_listed(name, units["mode"] if value.unit == "mode" else 1)
    inner = {unit: count for unit, count in units.items() if unit != value.unit}
    items = [
        _read_stack(f"{name} of {value.unit} {i}", item, shape, inner)
        for i, item in enumerate(value.counted(name, units[value.unit]))
    ]
    full = max(item.shape for item in items)
    items = [item if item.shape == full else np.broadcast_to(item, full) for item in items]
    return np.concatenate(items, axis=int(value.unit == "mode"))


def _check_listed(name: str, modes: int) -> None:
    if modes > MAX_LISTED:
        raise too_many(f"{name} by mode", modes, "Give one weight that all modes share.")


def _length(value: list[object] | Array) -> int:
    return 0 if isinstance(value, np.ndarray) and not value.ndim else len(value)


def _mark(name: str, stack: Array, N: int, q: int) -> Stack:
    if len(stack) == q == N > 1:
        raise ProblemError(
            f"{name} is a stack of {q} weights, which has two readings, as there are {q} modes and "
            f"{N} steps. Write per_mode([...]) for one a mode, or per_step([...]) for one a step "
            f"(in a file: {name} = {{ per_mode = [...] }} or {{ per_step = [...] }})."
        )
    if len(stack) not in (q, N):
        raise ProblemError(
            f"{name} has shape {stack.shape}. Give one weight, per_mode([...]) with {q}, or "
            f"per_step([...]) with {N}."
        )
    return per_mode(stack) if len(stack) == q else per_step(stack)


def read_matrix(name: str, value: object, shape: tuple[int, int]) -> Array:
    """Return one weight as a matrix. The cross weight S has no scalar or diagonal form."""
    array = as_array(name, value)
    rows, columns = shape
    if array.shape == shape:
        return array
    if name.startswith("S"):
        if array.ndim < 2 and array.size == rows * columns and 1 in shape:
            return array.reshape(shape)
        if array.ndim == 0 and array == 0:
            return np.zeros(shape)
        raise ProblemError(f"{name} has shape {array.shape}; it must be {shape}, states by inputs.")
    if array.shape in ((), (rows,)):
        return np.eye(rows) * array
    raise ProblemError(
        f"{name} has shape {array.shape}; it must be a scalar, a diagonal of {rows} entries or a "
        f"{shape} matrix. For several weights, write per_mode([...]) or per_step([...])."
    )
