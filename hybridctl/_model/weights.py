"""The quadratic weights, as the user writes them."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from hybridctl._arrays import Array, BoolArray, as_array, compact, frozen, rows_from
from hybridctl._errors import ProblemError, UnlimitedInput
from hybridctl._model.factors import Factors, factor, psd_root, semidefinite
from hybridctl._model.features import Feature, present
from hybridctl._model.modes import MAX_LISTED, too_many
from hybridctl._model.profiles import trimmed
from hybridctl._model.stacks import Stack, per_mode, per_step
from hybridctl._model.steps import Steps, by_step, common_length, read_steps

Weight: TypeAlias = ArrayLike | Stack
WEIGHTS = ("Q", "R", "S", "Qf")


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

    def ending_in(self, Qf: Array) -> Weights:
        """Return them with another final weight (n, n), which is checked already."""
        return self._replace(Qf=Qf, factors=self.factors._replace(Gf=frozen(psd_root(Qf))))

    def series(self) -> dict[str, Steps]:
        """Return "Q", "R", "S" and "Qf", each with a row a time."""
        return dict(zip(WEIGHTS, map(Steps, (*self[:3], self.Qf[None])), strict=True))


def weight_argument(steps: Steps) -> Weight:
    """Return a weight as an argument of `Problem`."""
    if steps.rows.ndim == 3 or steps.rows.shape[1] == 1:
        return steps._replace(
            rows=steps.rows.reshape(len(steps.rows), *steps.rows.shape[-2:])
        ).argument()
    items = tuple(map(per_mode, steps.rows))
    return Stack("period" if steps.periodic else "step", items) if steps.moving else items[0]


def read_weights(
    given: Mapping[str, Weight | None], N: int, q: int, n: int, idle: BoolArray, limited: BoolArray
) -> tuple[Weights, dict[str, Steps]]:
    """Check and factor "Q", "R", "S" and "Qf". Return those of N steps, and each that says more.

    `idle` (1 or q, m) marks the inputs that nothing but a weight could depend on in a mode, and
    `limited` (m,) those that a limit may hold back.
    """
    m = len(limited)
    if given["R"] is None and not (limited | idle).all():
        raise UnlimitedInput(
            f"R is missing, and the system has {m} input(s). Give R, say R=1, or put a limit on "
            "each input. Otherwise the cost, or the best input, could be unbounded."
        )
    stage = {x: read_weight(x, 0 if given[x] is None else given[x], N, (q, n, m)) for x in "QRS"}
    if not (own_final := given["Qf"] is not None) and stage["Q"].rows.shape[:2] != (1, 1):
        raise ProblemError("Qf is missing. It defaults to Q only where Q is one matrix.")
    Qf = read_weight("Qf", given["Qf"], N, (q, n, m)) if own_final else Steps(stage["Q"].rows[0])
    more = {name: x for name, x in stage.items() if x.periodic or len(x.rows) > N}
    count = max(common_length(stage.values()), N) if more else N
    Q, R, S = (x.span(0, count) for x in stage.values())
    weights = factored(Q, R, S, Qf.at(N), idle, limited)._replace(own_final=own_final)
    return weights.steps(0, N) if more else weights, more | ({"Qf": Qf} if Qf.moving else {})


def factored(
    Q: Array, R: Array, S: Array, Qf: Array, idle: BoolArray, limited: BoolArray
) -> Weights:
    """Factor weights that are each checked already."""
    with np.errstate(all="ignore"):
        return Weights(Q, R, S, Qf, factor(Q, R, S, Qf, compact(idle), limited), True)


def read_weight(name: str, value: Any, N: int, sizes: tuple[int, int, int]) -> Steps:
    """Return "Q", "R" or "S" with rows (steps, 1 or q, ...), or "Qf" with rows (times, n, n)."""
    q, n, m = sizes
    shape, final = {"R": (m, m), "S": (n, m)}.get(name, (n, n)), name == "Qf"
    if final:
        read = functools.partial(read_matrix, name, shape=shape)
        steps = read_steps(name, value, read, 1) if by_step(value) else Steps(read(value)[None])
        steps = steps.covering(name, N + 1)._replace(rows=steps.rows[:, None])
    elif by_step(value) and len(value.items) and (value.unit == "period" or len(value.items) > N):
        rows = _read_stack(
            name, Stack("step", value.items), shape, {"step": len(value.items), "mode": q}
        )
        steps = Steps.of(rows, value.unit == "period")
    else:
        steps = Steps(_read_weight(name, value, shape, N, q))
    rows = frozen(steps.rows) if name == "S" else semidefinite(name, steps.rows)
    return steps._replace(rows=rows[:, 0] if final else rows)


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
            f"{name} cannot be {value.mark}. A weight is per_mode([...]), per_step([...]), or "
            "one of these inside the other. periodic goes outside."
        )
    _check_listed(name, units["mode"] if value.unit == "mode" else 1)
    if isinstance(value.items, np.ndarray) and len(value.items) == units["step"] > 0:
        array = as_array(name, value.items, stack=(value.items.ndim, "step"))
        if array.shape[1:] == shape:
            return array[:, None]
        if value.unit == "step" and array.shape[1:] == (units.get("mode"), *shape):
            return array
        if name[0] != "S" and array.shape[1:] in ((), shape[:1]):
            return np.asarray(array.reshape(len(array), 1, -1, 1) * np.eye(shape[0]))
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
