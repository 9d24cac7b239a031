"""The switching rules over one horizon, from a given state, and their automata."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hybridctl._arrays import Array, BoolArray, IntArray, Sealed, cached_property
from hybridctl._errors import TooLargeError
from hybridctl._form.automaton import Automaton
from hybridctl._form.graphs import BY_TRACK, Graphs
from hybridctl._form.history import Dwell, History, SwitchingLogic
from hybridctl._model.modes import ModeSet
from hybridctl._model.switching import Ruleset, Switching


@dataclass(frozen=True, eq=False, init=False)
class Track:
    """One factor of a problem's automaton: the rules of the whole plant, or of one device.

    It has s modes of its own: the plant's, or the indices of the device's levels.

    Attributes
    ----------
    device : int or None
    rules : Switching
        With arrays for those left out. The state before step 0 is in `run` and `left`.
    cost : (s, s) ndarray
    run : (mode, must, may)
        Its mode before step 0 (-1 for none), and how many more steps that must and may last.
    left : (N, s + 1) ndarray
        What the first j + 1 steps may spend of each max_uses, and of max_switches.
    first : (s,) ndarray of bool
        Its own modes that the caller of `Windows.current` permits at step 0.
    """

    device: int | None
    rules: Switching
    cost: Array
    run: Dwell
    left: Array
    first: BoolArray
    _start: HorizonRules
    _index: int

    def __init__(
        self,
        choice: IntArray | None,
        device: int | None,
        rules: Switching,
        cost: Array,
        run: Dwell,
        left: Array,
        first: BoolArray,
        _start: HorizonRules,
        _index: int,
    ) -> None:
        vars(self).update(device=device, rules=rules, cost=cost, run=run, left=left, first=first)
        vars(self).update(_start=_start, _index=_index)
        if choice is not None:
            vars(self)["choice"] = choice

    @cached_property
    def choice(self) -> IntArray:
        """Its own mode (q,) in each of the plant's. Above 16,384 modes, it raises an error."""
        return self._start.logic.active[self._index].choice

    @cached_property
    def automaton(self) -> Automaton:
        """Its own automaton, over its own modes."""
        part = self._start.graphs.part(self._index)
        node = part.node(self.run, self.left[-1])
        within = part.within(node, self.left)
        return self._start.priced(part.graph.automaton(node, len(self.left), self.first, within))


class RuleState(NamedTuple):
    """The state of the rules before step 0 of a plan.

    `mode` is the last mode, if any. `runs` and `left` have each active ruleset's dwell and
    remaining caps, as in `Track`.
    """

    mode: int | None
    runs: tuple[Dwell, ...]
    left: tuple[Array, ...]

    @classmethod
    def of(cls, history: History, horizon: int) -> RuleState:
        """Return the state after a history, for a plan of `horizon` steps."""
        aheads = range(1, horizon + 1) if history.length > 1 else (horizon,)
        tables = (np.array([history.left(j, x) for x in aheads]) for j in range(len(history.runs)))
        left = tuple(np.broadcast_to(table, (horizon, table.shape[1])) for table in tables)
        return cls(history.mode, history.runs, left)


@dataclass(frozen=True, eq=False)
class HorizonRules(Sealed):
    """The rules over `horizon` steps from a `state`. Step 0 may take only the `first` modes."""

    graphs: Graphs
    state: RuleState
    horizon: int
    first: Sequence[int] | None = None
    charged: bool = True  # whether switching costs count

    @property
    def logic(self) -> SwitchingLogic:
        return self.graphs.logic

    def history(self) -> History:
        """Return a history with the state's mode and dwells, and with the caps unspent."""
        return self.logic.unspent(self.state.mode, self.state.runs)

    def priced(self, automaton: Automaton) -> Automaton:
        return automaton if self.charged else replace(automaton, cost=0 * automaton.cost)

    def _open(self, ruleset: Ruleset) -> BoolArray:
        """Mark the ruleset's own modes (s,) that occur among the `first` modes."""
        own = np.full(len(ruleset.cost), self.first is None)
        if isinstance(self.first, ModeSet) and ruleset.device is not None:
            own[list(self.first.indices[ruleset.device])] = True
        elif self.first is not None:
            own[ruleset.own(self._first_array)] = True
        return own

    @cached_property
    def _first_array(self) -> IntArray:
        return np.array(self.first, np.int64)

    @cached_property
    def tracks(self) -> tuple[Track, ...]:
        each = zip(self.logic.active, self.state.runs, self.state.left, strict=True)
        return tuple(
            Track(
                None,
                x.device,
                x.rules,
                x.cost if self.charged else 0 * x.cost,
                run,
                left,
                self._open(x),
                self,
                j,
            )
            for j, (x, run, left) in enumerate(each)
        )

    @cached_property
    def automata(self) -> list[tuple[Ruleset, Automaton]]:
        """The automata that detect dead ends, each after the ruleset whose own modes it reads.

        That is one for each device if only devices have rules, and otherwise the product of all.
        The list is empty if they are past the size limits.
        """
        logic = self.logic
        try:
            if logic.active and logic.active[0].device is None:
                return [(logic.active[0], self.automaton)]
            return [(logic.active[j], track.automaton) for j, track in enumerate(self.tracks)]
        except TooLargeError:
            return []

    def open_modes(self, k: int, nodes: Sequence[int]) -> Sequence[int]:
        """Return the modes that all the `automata` admit at step k, from their `nodes`."""
        logic = self.logic
        own = [x.modes(k, node) for (_, x), node in zip(self.automata, nodes, strict=True)]
        if logic.active[0].device is None:
            return own[0]
        modes: Sequence[int] | None = logic.cache.get(key := ("open", *own))
        if modes is None:
            logic.remember(key, modes := logic.modes_with(own))
        return modes

    @cached_property
    def first_modes(self) -> Sequence[int]:
        if "automaton" in vars(self):  # it is made already
            return self.automaton.modes(0, self.automaton.start)
        if self.automata:
            return self.open_modes(0, [automaton.start for _, automaton in self.automata])
        return self.history().allowed() if self.first is None else self.first

    @cached_property
    def automaton(self) -> Automaton:
        logic, steps = self.logic, self.horizon
        if not logic.active:
            logic.numbering.require_list("problem.automaton", BY_TRACK)
            return Automaton.free(logic.numbering.size, steps)
        graph, start, masks = self.graphs.whole, 0, []
        for j, (run, left) in enumerate(zip(self.state.runs, self.state.left, strict=True)):
            part = self.graphs.part(j)
            node, size = part.node(run, left[-1]), len(part.graph.successor)
            start = start * size + node
            masks.append((size, part.within(node, left)))
        open_nodes = None
        if any(mask is not None for _, mask in masks):
            open_nodes = np.ones((steps + 1, 1), bool)
            for size, mask in masks:
                both = open_nodes[:, :, None] & (
                    np.ones(size, bool) if mask is None else mask[:, None]
                )
                open_nodes = both.reshape(steps + 1, -1)
        first = None if self.first is None else self._open(logic.rulesets[0])
        return self.priced(graph.automaton(start, steps, first, open_nodes))
