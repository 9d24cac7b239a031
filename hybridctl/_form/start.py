"""Where a plan starts in the switching rules, and the automata that follow from there."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hybridctl._arrays import Array, BoolArray, IntArray, Sealed, cached_property
from hybridctl._errors import TooLargeError
from hybridctl._form.automaton import Automaton
from hybridctl._form.graphs import Graphs
from hybridctl._form.history import History, Run
from hybridctl._model.switching import Switching


@dataclass(frozen=True, eq=False)
class Track:
    """One factor of a problem's automaton: the rules of the whole plant, or of one device.

    It has s modes of its own: the plant's, or the indices of the device's levels.

    Attributes
    ----------
    choice : (q,) ndarray of int
        Its own mode in each of the plant's.
    device : int or None
    rules : Switching
        Filled in. The present is in `run` and `left`, not in their initial mode.
    cost : (s, s) ndarray
    run : (mode, must, may)
        Its mode before step 0 (-1 for none), and how many more steps that must and may last.
    left : (N, s + 1) ndarray
        What the first j + 1 steps may spend of each max_uses, and of max_switches.
    first : (s,) ndarray of bool
        The modes that are open at step 0, as far as the rest of the run is concerned.
    """

    choice: IntArray
    device: int | None
    rules: Switching
    cost: Array
    run: Run
    left: Array
    first: BoolArray
    _start: Start
    _index: int

    @cached_property
    def automaton(self) -> Automaton:
        """Its own automaton, over its own modes."""
        part = self._start.graphs.part(self._index)
        node = part.node(self.run, self.left[-1])
        within = part.within(node, self.left)
        return self._start.priced(part.graph.automaton(node, len(self.left), self.first, within))


class Present(NamedTuple):
    """A history, cut loose from its run: the last mode, the runs, and each ruleset's `left`."""

    mode: int | None
    runs: tuple[Run, ...]
    left: tuple[Array, ...]

    @classmethod
    def of(cls, history: History, horizon: int) -> Present:
        """Return what a plan of that many steps needs to know."""
        aheads = range(1, horizon + 1) if history.length > 1 else (horizon,)
        tables = (np.array([history.left(j, x) for x in aheads]) for j in range(len(history.runs)))
        left = tuple(np.broadcast_to(table, (horizon, table.shape[1])) for table in tables)
        return cls(history.mode, history.runs, left)


@dataclass(frozen=True, eq=False)
class Start(Sealed):
    """The rules as a plan of `horizon` steps meets them. Step 0 may take only the `first` modes."""

    graphs: Graphs
    present: Present
    horizon: int
    first: tuple[int, ...] | None = None
    charged: bool = True  # whether switching costs count

    def history(self) -> History:
        """Return the history to go on from. What a window has spent is only in its automaton."""
        return self.graphs.book.unspent(self.present.mode, self.present.runs)

    def priced(self, automaton: Automaton) -> Automaton:
        return automaton if self.charged else replace(automaton, cost=0 * automaton.cost)

    def _open(self, choice: IntArray) -> BoolArray:
        own = np.zeros(choice.max() + 1, bool)
        own[choice if self.first is None else choice[list(self.first)]] = True
        return own

    @cached_property
    def tracks(self) -> tuple[Track, ...]:
        each = zip(self.graphs.book.active, self.present.runs, self.present.left, strict=True)
        return tuple(
            Track(
                *x[:3],
                x.cost if self.charged else 0 * x.cost,
                run,
                left,
                self._open(x.choice),
                self,
                j,
            )
            for j, (x, run, left) in enumerate(each)
        )

    @cached_property
    def lookouts(self) -> list[tuple[IntArray, Automaton]]:
        """Automata that together foresee dead ends, each with its own mode in each of the plant's.

        Devices alone do so one by one. There are none where they would be too large.
        """
        book = self.graphs.book
        try:
            if book.active and book.active[0].device is None:
                return [(book.active[0].choice, self.automaton)]
            return [(track.choice, track.automaton) for track in self.tracks]
        except TooLargeError:
            return []

    def open_modes(self, k: int, nodes: Sequence[int]) -> tuple[int, ...]:
        """Return the modes that all the `lookouts` admit at step k, from their `nodes`."""
        book = self.graphs.book
        own = [x.modes(k, node) for (_, x), node in zip(self.lookouts, nodes, strict=True)]
        if book.active[0].device is None:
            return own[0]
        modes: tuple[int, ...] | None = book.answers.get(key := ("open", *own))
        if modes is None:
            marks = [np.isin(choice, x) for (choice, _), x in zip(self.lookouts, own, strict=True)]
            modes = tuple(np.flatnonzero(np.all(marks, axis=0)).tolist())
            book.remember(key, modes)
        return modes

    @cached_property
    def first_modes(self) -> tuple[int, ...]:
        if "automaton" in vars(self):  # it is made already
            return self.automaton.modes(0, self.automaton.start)
        if self.lookouts:
            return self.open_modes(0, [automaton.start for _, automaton in self.lookouts])
        return self.history().allowed() if self.first is None else self.first

    @cached_property
    def automaton(self) -> Automaton:
        book, steps = self.graphs.book, self.horizon
        if not book.active:
            return Automaton.free(book.n_modes, steps)
        graph, start, masks = self.graphs.whole, 0, []
        for j, (run, left) in enumerate(zip(self.present.runs, self.present.left, strict=True)):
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
        first = None if self.first is None else self._open(book.rulesets[0].choice)
        return self.priced(graph.automaton(start, steps, first, open_nodes))
