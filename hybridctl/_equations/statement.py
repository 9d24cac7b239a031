"""A model's parts as checked values: what the user stated, and what the lowering makes of it."""

from __future__ import annotations

import enum
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from hybridctl._equations import terms as t
from hybridctl._equations.sources import Source
from hybridctl._equations.terms import Sum, Symbol
from hybridctl._time.clock import Clock


class Times(enum.Enum):
    """When a cost or a limit counts."""

    STEPS = "at the steps 0..N-1"
    STATES = "at the times 1..N"
    ALL = "at the times 0..N"
    END = "at the time N"


class State(NamedTuple):
    """A state. Its `equation` gives dx/dt if it `flows`, and else its next value."""

    initial: float
    min: Sum | None = None
    max: Sum | None = None
    soft: float | None = None
    equation: Sum | None = None
    flows: bool = False


class Input(NamedTuple):
    min: Sum | None = None
    max: Sum | None = None
    initial: float = 0.0


class Switch(NamedTuple):
    """A device, whose levels are in its symbol. `rules` are keywords of `Switching`."""

    rules: dict[str, Any]
    initial: float | None = None
    start_cost: Sum | None = None
    switch_cost: Any = None
    max_starts: int | None = None


class Task(NamedTuple):
    shape: tuple[float, ...]
    during: Sum | None


class Requirement(NamedTuple):
    """A limit. `when_text` is its condition as it was written, and so is `text` if it is one."""

    left: Sum
    relation: str
    right: Sum
    text: str = ""
    when: Sum | None = None
    when_text: str = ""
    during: Sum | None = None
    final: bool = False
    soft: float | None = None

    @property
    def excess(self) -> Sum:
        """The sum that must be at most zero, or under "==", zero."""
        sides = (self.right, self.left) if self.relation == ">=" else (self.left, self.right)
        return t.subtract(*sides)

    @property
    def times(self) -> Times:
        if self.final:
            return Times.END
        return times_of_limit(self.excess) if self.when is None else Times.STEPS

    @property
    def name(self) -> str:
        text = self.text or f"{t.show(self.left)} {self.relation} {t.show(self.right)}"
        return text[: 2 * t.SHOWN] + f" when {self.when_text[: t.SHOWN]}" * bool(self.when_text)


class Cost(NamedTuple):
    terms: Sum
    name: str | None
    final: bool


@dataclass
class Statement:
    """All that a Model was told."""

    horizon: int
    dt: float | None
    clock: Clock | None
    states: dict[Symbol, State] = field(default_factory=dict)
    inputs: dict[Symbol, Input] = field(default_factory=dict)
    devices: dict[Symbol, Switch] = field(default_factory=dict)
    tasks: dict[Symbol, Task] = field(default_factory=dict)
    profiles: dict[str, Source] = field(default_factory=dict)
    outputs: dict[str, Sum] = field(default_factory=dict)
    requirements: list[Requirement] = field(default_factory=list)
    costs: list[Cost] = field(default_factory=list)

    def copy(self) -> Statement:
        """Return a copy that later changes to this one leave as it is."""
        parts: Any = {key: x.copy() for key, x in vars(self).items() if isinstance(x, dict | list)}
        return replace(self, **parts)


def at_steps(terms: Sum) -> bool:
    """Whether a sum has an input or a device, other than inside total() or peak()."""
    return any(
        term.devices
        or (
            (x := term.variable) is not None
            and x.kind not in ("state", "total", "peak")
            and (x.argument is None or at_steps(x.argument))
        )
        for term in terms
    )


def has_peak(terms: Sum) -> bool:
    return any(symbol.kind == "peak" for symbol in t.symbols_in(terms))


def times_of_limit(terms: Sum) -> Times:
    """Return when a limit holds, or a peak is taken, that is neither final nor under `when`."""
    return Times.END if has_peak(terms) else Times.STEPS if at_steps(terms) else Times.STATES


def by_times(cost: Sum, final: bool) -> dict[Times, Sum]:
    """Split a cost by the times at which its terms count."""
    parts: dict[Times, Sum] = {}
    for term, factor in cost.items():
        times = times_of_limit({term: factor}) if term.variable else Times.STEPS
        if times is Times.STATES and term.variable and term.variable.kind == "power":
            times = Times.ALL
        parts.setdefault(Times.END if final else times, {})[term] = factor
    return parts


def summed(costs: list[Cost]) -> list[tuple[Times, Sum]]:
    """Return the sum of some costs, by the times at which its terms count."""
    parts = [by_times(cost.terms, cost.final) for cost in costs]
    return [(times, t.add(*(part.get(times, {}) for part in parts))) for times in Times]
