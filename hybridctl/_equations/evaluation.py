"""The values that a model's expressions take in a run."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from hybridctl._arrays import Array
from hybridctl._equations import terms as t
from hybridctl._equations.linear_model import LinearModel
from hybridctl._equations.statement import Times, by_times, times_of_limit
from hybridctl._equations.tables import Data, rows_of
from hybridctl._equations.terms import Sum, Symbol


class Evaluation:
    """A run of K steps: `states` (K + 1, n), `inputs` (K, m) and `levels` (K, devices).

    It begins at the row `first` of the `data`. `before` has the devices' levels a step before,
    where they are known.
    """

    def __init__(
        self,
        model: LinearModel,
        data: Data,
        first: int,
        run: tuple[Array, Array, Array],
        before: Mapping[Symbol, float],
    ) -> None:
        self._model, self._data, self._first, self._before = model, data, first, before
        self._steps = len(run[1])
        parts = zip(([*model.states], [*model.inputs], [*model.devices]), run, strict=True)
        self._columns = {x: array[:, j] for part, array in parts for j, x in enumerate(part)}

    def of(self, terms: Sum, instants: bool) -> Array:
        """Return a sum at the `instants` 0..K, or else at the steps 0..K-1."""
        count = self._steps + instants
        total = np.zeros(count)
        for term, factor in t.nonzero(terms).items():
            part = np.full(count, factor)
            for symbol in term.profiles:
                part *= rows_of(self._data.profile(symbol, instants), count, self._first)[:, 0]
            for device, index in term.devices:
                part *= self._level(device, index)
            total += part * (
                self._variable(term.variable, instants)[:count] if term.variable else 1
            )
        return total

    def cost(self, terms: Sum, final: bool) -> float:
        """Return the sum of a cost over the times at which its terms count."""
        first = {Times.STEPS: 0, Times.ALL: 0, Times.STATES: 1, Times.END: -1}
        parts = by_times(terms, final).items()
        return float(
            sum(self.of(x, key is not Times.STEPS)[first[key] :].sum() for key, x in parts)
        )

    def measured(self, terms: Sum) -> Array:
        """Return an output at the times 0..K, with each device at its level of the step before."""
        total = np.zeros(self._steps + 1)
        for term, factor in terms.items():
            part = self.of({term._replace(devices=()): factor}, True)
            for device, index in term.devices:
                level = np.append(self._before.get(device, device.value[0]), self._columns[device])
                part *= level if index == t.LEVEL else level == device.value[index]
            total += part
        return total

    def _level(self, device: Symbol, index: int) -> Array:
        if device.kind != "device":
            return self.of(self._model.of_task(device, index), False)
        level = self._columns[device]
        return level if index == t.LEVEL else np.asarray(level == device.value[index], float)

    def _variable(self, symbol: Symbol, instants: bool) -> Array:
        kind, argument, own = symbol.kind, symbol.argument, self._model.stands_for.get(symbol)
        if argument is None:
            return self._columns[symbol]
        if kind in ("total", "peak"):
            start = self.of(own, True)[0] if own else symbol.value or 0.0
            later = kind == "peak" and times_of_limit(argument) is Times.STATES
            values = np.append(start, self.of(argument, later)[int(later) :])
            return np.cumsum(values) if kind == "total" else np.maximum.accumulate(values)
        if kind == "change" and own:
            return self.of(own, False)
        values = self.of(argument, instants)
        if kind == "change":
            return np.diff(values, prepend=self._before.get(t.lone(argument), values[:1]))  # type: ignore[arg-type]
        return (
            np.abs(values) if kind == "abs" else values.clip(0) if kind == "positive" else values**2
        )
