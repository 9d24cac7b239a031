"""The switching rules and switching costs, as one graph."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hybridctl._arrays import Array, BoolArray, IntArray
from hybridctl._errors import ProblemError


@dataclass(frozen=True, eq=False)
class Automaton:
    """The admissible mode sequences, as the walks of N edges from `start` over live nodes.

    Attributes
    ----------
    successor : (V, q) ndarray of int
        The node that follows a node in each mode, or -1 where the rules forbid the mode.
    cost : (V, q) ndarray
        The switching cost of each edge.
    start : int
        The node before step 0.
    live : (N + 1, V) ndarray of bool
        Whether an admissible sequence passes through a node before step k.
    viable : (N + 1, V) ndarray of bool
        Whether the horizon can be finished from a node, reachable or not.
    forced : (V, q) ndarray of int, optional
        Like `successor`, but where a plant takes a forbidden mode, the node of a new run of it.
    """

    successor: IntArray
    cost: Array
    start: int
    live: BoolArray
    viable: BoolArray
    forced: IntArray | None = None

    @classmethod
    def free(cls, q: int, horizon: int) -> Automaton:
        """Return the automaton of one node, in which any mode may follow any other at no cost."""
        live = np.empty((horizon + 1, 1), bool)
        live.fill(True)
        return cls(np.zeros((1, q), np.int64), np.zeros((1, q)), 0, live, live)

    def edges(self, k: int, node: int) -> Iterator[tuple[int, int]]:
        """Yield (mode, next node) for each mode that is admissible at step k from a node."""
        live = self.live[k + 1]
        for mode, target in enumerate(self.successor[node].tolist()):
            if target >= 0 and live[target]:
                yield mode, target

    def modes(self, k: int, node: int) -> tuple[int, ...]:
        """Return the modes that are admissible at step k from a node."""
        return tuple(mode for mode, _ in self.edges(k, node))

    def walk(self, modes: Iterable[int]) -> list[int]:
        """Return the nodes that the modes visit, up to the first inadmissible mode."""
        nodes = [self.start]
        for k, mode in enumerate(modes):
            target = int(self.successor[nodes[-1], mode])
            if target < 0 or not self.live[k + 1, target]:
                break
            nodes.append(target)
        return nodes

    def shortest_path(self, scores: Array, prefix: Sequence[int] = ()) -> IntArray:
        """Return the admissible modes (N,) with the least sum of the finite `scores` (N, q).

        They start with `prefix`, which must be admissible.
        """
        modes, fixed = np.zeros(len(scores), np.int64), len(prefix)
        modes[:fixed] = prefix
        if len(self.successor) == 1:
            modes[fixed:] = np.where(self.successor[0] >= 0, scores[fixed:], np.inf).argmin(axis=1)
            return modes
        choices = np.zeros(self.live[1:].shape, np.int16)
        to_go = np.append(np.where(self.live[-1], 0.0, np.inf), np.inf)  # entry -1 is "no edge"
        for k in reversed(range(fixed, len(scores))):
            nodes = np.flatnonzero(self.live[k])
            totals = to_go[self.successor[nodes]] + scores[k]
            choices[k, nodes] = totals.argmin(axis=1)
            to_go[:] = np.inf
            to_go[nodes] = totals.min(axis=1)
        node = self.walk(prefix)[-1]
        for k in range(fixed, len(scores)):
            modes[k] = choices[k, node]
            node = self.successor[node, modes[k]]
        return modes


class Cursor:
    """Follows a run through an automaton, for a policy. A step may be asked about twice.

    After a mode that the plant took against the rules, the node may not be `live`.
    """

    def __init__(self, automaton: Automaton) -> None:
        self._successor = automaton.successor if automaton.forced is None else automaton.forced
        self._start = automaton.start
        self._k, self._node = 0, automaton.start

    def node(self, k: int, previous_mode: int | None) -> int:
        """Return the node before step k, which is 0, the step last asked about, or the next."""
        if k == 0 or len(self._successor) == 1:
            self._node = self._start
        elif k != self._k:
            self._node = int(self._successor[self._node, previous_mode])
            if k != self._k + 1 or self._node < 0:
                raise ProblemError(
                    f"Under switching rules a policy takes its steps in order, by admissible "
                    f"modes. It got step {k} after step {self._k} and mode {previous_mode}."
                )
        self._k = k
        return self._node
