"""Follow the switching rules along a run of any length."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hybridctl._arrays import Array, Sealed, cached_property
from hybridctl._model.features import Feature
from hybridctl._model.modes import Numbering
from hybridctl._model.switching import Ruleset, Switching

_CACHED_MODES = 300_000  # about the most numbers that a `SwitchingLogic` keeps in its cache


class Dwell(NamedTuple):
    """The current mode (-1 before any), and how many more steps it must and may last."""

    mode: int
    must: float
    may: float

    @classmethod
    def initial(cls, rules: Switching) -> Dwell:
        if (mode := rules.initial_mode) is None:
            return cls(-1, 0, math.inf)
        if rules.initial_dwell is None:
            return cls(mode, 0, float(rules.max_dwell[mode]))
        return cls.fresh(mode, rules).later(rules.initial_dwell - 1)

    @classmethod
    def fresh(cls, mode: int, rules: Switching) -> Dwell:
        """Return the dwell after the first step in a mode."""
        return cls(mode, float(rules.min_dwell[mode]) - 1, float(rules.max_dwell[mode]) - 1)

    def later(self, steps: float) -> Dwell:
        return Dwell(self.mode, max(self.must - steps, 0), max(self.may - steps, 0))

    def broken_rule(self, mode: int, rules: Switching) -> str | None:
        """Name the rule that forbids taking a mode next, if one does."""
        if mode == self.mode:
            return None if self.may > 0 else "max_dwell"
        if self.must > 0:
            return "min_dwell"
        return None if self.mode < 0 or rules.allowed[self.mode, mode] else "allowed"

    def after(self, mode: int, rules: Switching) -> Dwell:
        """Return the dwell after a step in a mode. A forbidden step starts a new dwell."""
        return self.later(1) if mode == self.mode and self.may > 0 else Dwell.fresh(mode, rules)


def caps_of(rules: Switching) -> Array:
    """Return max_uses of each mode and then max_switches, shape (s + 1,)."""
    return np.append(rules.max_uses, rules.max_switches)


@dataclass(frozen=True, eq=False)
class SwitchingLogic(Sealed):
    """All of a problem's rulesets. The caps hold over every `span` steps in a row."""

    rulesets: tuple[Ruleset, ...]
    active: tuple[Ruleset, ...]  # those that have a rule or a cost
    span: int
    features: frozenset[Feature]

    @classmethod
    def of(cls, rulesets: tuple[Ruleset, ...], span: int) -> SwitchingLogic:
        found = [ruleset.features(span) for ruleset in rulesets]
        active = tuple(ruleset for ruleset, some in zip(rulesets, found, strict=True) if some)
        return cls(rulesets, active, span, frozenset().union(*found))

    @property
    def numbering(self) -> Numbering:
        return self.rulesets[0].numbering

    def modes_with(self, own: Sequence[tuple[int, ...]]) -> Sequence[int]:
        """Return the plant's modes in which each active ruleset is in one of its `own` modes."""
        by_device = {x.device: modes for x, modes in zip(self.active, own, strict=True)}
        whole = by_device.pop(None, None)
        if not by_device:
            return self.numbering.every if whole is None else whole
        counts = enumerate(self.numbering.counts)
        modes = self.numbering.product([by_device.get(j, range(count)) for j, count in counts])
        return modes if whole is None else tuple(sorted({*modes} & {*whole}))

    @cached_property
    def capped(self) -> bool:
        return not self.features.isdisjoint((Feature.MAX_SWITCHES, Feature.MAX_USES))

    @cached_property
    def cache(self) -> dict[Any, Any]:
        """The allowed modes and the next dwells, by the present dwells."""
        return {}

    def remember(self, key: Any, answer: Any) -> Any:
        numbering = self.numbering
        size = numbering.size if numbering.listed else 4 * sum(numbering.counts)
        if len(self.cache) * size > _CACHED_MODES:
            self.cache.clear()
        self.cache[key] = answer
        return answer

    def start(self) -> History:
        """Return the history before step 0."""
        runs = tuple(Dwell.initial(ruleset.rules) for ruleset in self.active)
        return self.unspent(self.rulesets[0].rules.initial_mode, runs)

    def unspent(self, mode: int | None, runs: tuple[Dwell, ...]) -> History:
        """Return a history that has spent nothing of the caps."""
        if not (runs and self.capped):
            return History(self, mode, runs, [], 0)
        return History(self, mode, runs, [[np.zeros(len(x.cost) + 1) for x in self.active]], 1)


class History(NamedTuple):
    """The last mode, each active ruleset's dwell (`runs`), and what it has spent of its caps.

    ``totals[:length]`` are the running sums of what each ruleset has spent of its caps. A history
    shares that list with the one that follows it, so only the latest result of `after` is valid.
    """

    logic: SwitchingLogic
    mode: int | None
    runs: tuple[Dwell, ...]
    totals: list[list[Array]]
    length: int

    def left(self, j: int, ahead: int) -> Array:
        """Return what the next `ahead` steps may spend of ruleset j's caps, shape (s + 1,)."""
        caps = caps_of(self.logic.active[j].rules)
        if not self.length:
            return caps
        now, past = self.length - 1, min(max(self.logic.span - ahead, 0), self.length - 1)
        left: Array = np.maximum(caps - (self.totals[now][j] - self.totals[now - past][j]), 0)
        return left

    def _broken_rules(self, j: int) -> list[str | None]:
        run, rules = self.runs[j], self.logic.active[j].rules
        *uses, switches = self.left(j, 1).tolist()
        return [
            "max_uses"
            if left < 1
            else "max_switches"
            if switches < 1 and run.mode not in (-1, own)
            else run.broken_rule(own, rules)
            for own, left in enumerate(uses)
        ]

    def broken_rule(self, mode: int) -> tuple[str, int | None] | None:
        """Name the rule that forbids taking a mode next, and its device, if one does."""
        for j, ruleset in enumerate(self.logic.active):
            if rule := self._broken_rules(j)[ruleset.own(mode)]:
                return rule, ruleset.device
        return None

    def allowed(self) -> Sequence[int]:
        """Return the modes that break no rule at the next step."""
        modes: Sequence[int] | None = None if self.length else self.logic.cache.get(self.runs)
        if modes is None:
            broken = map(self._broken_rules, range(len(self.runs)))
            modes = self.logic.modes_with(
                [tuple(own for own, rule in enumerate(rules) if rule is None) for rules in broken]
            )
            if not self.length:
                self.logic.remember(self.runs, modes)
        return modes

    def after(self, mode: int) -> History:
        """Return the history after a step in a mode, which need not have been allowed."""
        logic, key = self.logic, (self.runs, mode)
        if (runs := logic.cache.get(key)) is None:
            pairs = zip(self.runs, logic.active, strict=True)
            runs = logic.remember(
                key, tuple(run.after(int(x.own(mode)), x.rules) for run, x in pairs)
            )
        if not self.length:
            return History(logic, mode, runs, self.totals, 0)
        spent = [total.copy() for total in self.totals[self.length - 1]]
        for total, before, now in zip(spent, self.runs, runs, strict=True):
            total[now.mode] += 1
            total[-1] += before.mode not in (-1, now.mode)
        del self.totals[self.length :]
        totals = self.totals[-logic.span :] if self.length > 2 * logic.span else self.totals
        totals.append(spent)
        return History(logic, mode, runs, totals, len(totals))
