"""Follow the switching rules along a run of any length."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hybridctl._arrays import Array, Sealed, cached_property
from hybridctl._model.features import Feature
from hybridctl._model.switching import Ruleset, Switching

_REMEMBERED = 300_000  # modes in the answers that a rulebook keeps


class Run(NamedTuple):
    """The current run: its mode (-1 before any), and how much longer it must and may last."""

    mode: int
    must: float
    may: float

    @classmethod
    def initial(cls, rules: Switching) -> Run:
        if (mode := rules.initial_mode) is None:
            return cls(-1, 0, math.inf)
        if rules.initial_dwell is None:
            return cls(mode, 0, float(rules.max_dwell[mode]))
        return cls.fresh(mode, rules).later(rules.initial_dwell - 1)

    @classmethod
    def fresh(cls, mode: int, rules: Switching) -> Run:
        """Return the run after its first step."""
        return cls(mode, float(rules.min_dwell[mode]) - 1, float(rules.max_dwell[mode]) - 1)

    def later(self, steps: float) -> Run:
        return Run(self.mode, max(self.must - steps, 0), max(self.may - steps, 0))

    def objection(self, mode: int, rules: Switching) -> str | None:
        """Name the rule that forbids taking a mode next, if one does."""
        if mode == self.mode:
            return None if self.may > 0 else "max_dwell"
        if self.must > 0:
            return "min_dwell"
        return None if self.mode < 0 or rules.allowed[self.mode, mode] else "allowed"

    def after(self, mode: int, rules: Switching) -> Run:
        """Return the run after a step in a mode. One that was forbidden starts a new run."""
        return self.later(1) if mode == self.mode and self.may > 0 else Run.fresh(mode, rules)


def caps_of(rules: Switching) -> Array:
    """Return max_uses of each mode and then max_switches, shape (s + 1,)."""
    return np.append(rules.max_uses, rules.max_switches)


@dataclass(frozen=True, eq=False)
class Rulebook(Sealed):
    """All of a problem's rulesets. The caps hold over every `span` steps in a row."""

    rulesets: tuple[Ruleset, ...]
    active: tuple[Ruleset, ...]  # those that have a rule or a cost
    span: int
    features: frozenset[Feature]

    @classmethod
    def of(cls, rulesets: tuple[Ruleset, ...], span: int) -> Rulebook:
        found = [ruleset.features(span) for ruleset in rulesets]
        active = tuple(ruleset for ruleset, some in zip(rulesets, found, strict=True) if some)
        return cls(rulesets, active, span, frozenset().union(*found))

    @property
    def n_modes(self) -> int:
        return len(self.rulesets[0].choice)

    @cached_property
    def capped(self) -> bool:
        return not self.features.isdisjoint((Feature.MAX_SWITCHES, Feature.MAX_USES))

    @cached_property
    def answers(self) -> dict[Any, Any]:
        """What follows some runs, and what they allow: a long run asks the same again and again."""
        return {}

    def remember(self, key: Any, answer: Any) -> Any:
        if len(self.answers) * self.n_modes > _REMEMBERED:
            self.answers.clear()
        self.answers[key] = answer
        return answer

    def start(self) -> History:
        """Return the history before step 0."""
        runs = tuple(Run.initial(ruleset.rules) for ruleset in self.active)
        return self.unspent(self.rulesets[0].rules.initial_mode, runs)

    def unspent(self, mode: int | None, runs: tuple[Run, ...]) -> History:
        """Return a history that has spent nothing of the caps."""
        if not (runs and self.capped):
            return History(self, mode, runs, [], 0)
        return History(self, mode, runs, [[np.zeros(len(x.cost) + 1) for x in self.active]], 1)


class History(NamedTuple):
    """What the rules need to know of the modes so far: the last, and each active ruleset's run.

    ``totals[:length]`` are the running sums of what each ruleset has spent of its caps. A history
    shares that list with the one that follows it, so only one follower is good at a time.
    """

    book: Rulebook
    mode: int | None
    runs: tuple[Run, ...]
    totals: list[list[Array]]
    length: int

    def left(self, j: int, ahead: int) -> Array:
        """Return what the next `ahead` steps may spend of ruleset j's caps, shape (s + 1,)."""
        caps = caps_of(self.book.active[j].rules)
        if not self.length:
            return caps
        now, past = self.length - 1, min(max(self.book.span - ahead, 0), self.length - 1)
        left: Array = np.maximum(caps - (self.totals[now][j] - self.totals[now - past][j]), 0)
        return left

    def _objections(self, j: int) -> list[str | None]:
        run, rules = self.runs[j], self.book.active[j].rules
        *uses, switches = self.left(j, 1).tolist()
        return [
            "max_uses"
            if left < 1
            else "max_switches"
            if switches < 1 and run.mode not in (-1, own)
            else run.objection(own, rules)
            for own, left in enumerate(uses)
        ]

    def objection(self, mode: int) -> tuple[str, int | None] | None:
        """Name the rule that forbids taking a mode next, and its device, if one does."""
        for j, ruleset in enumerate(self.book.active):
            if rule := self._objections(j)[ruleset.choice[mode]]:
                return rule, ruleset.device
        return None

    def allowed(self) -> tuple[int, ...]:
        """Return the modes that break no rule at the next step."""
        modes: tuple[int, ...] | None = None if self.length else self.book.answers.get(self.runs)
        if modes is None:
            legal = np.ones(self.book.n_modes, bool)
            for j, ruleset in enumerate(self.book.active):
                legal &= np.array([rule is None for rule in self._objections(j)])[ruleset.choice]
            modes = tuple(np.flatnonzero(legal).tolist())
            if not self.length:
                self.book.remember(self.runs, modes)
        return modes

    def after(self, mode: int) -> History:
        """Return the history after a step in a mode, which need not have been allowed."""
        book, key = self.book, (self.runs, mode)
        if (runs := book.answers.get(key)) is None:
            pairs = zip(self.runs, book.active, strict=True)
            runs = book.remember(
                key, tuple(run.after(int(x.choice[mode]), x.rules) for run, x in pairs)
            )
        if not self.length:
            return History(book, mode, runs, self.totals, 0)
        spent = [total.copy() for total in self.totals[self.length - 1]]
        for total, before, now in zip(spent, self.runs, runs, strict=True):
            total[now.mode] += 1
            total[-1] += before.mode not in (-1, now.mode)
        del self.totals[self.length :]
        totals = self.totals[-book.span :] if self.length > 2 * book.span else self.totals
        totals.append(spent)
        return History(book, mode, runs, totals, len(totals))
