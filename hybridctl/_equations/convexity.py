"""Split a cost or a limit into linear terms, hinges and squares, and check that it is convex."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hybridctl._equations import terms as t
from hybridctl._equations.expression import is_linear
from hybridctl._equations.statement import Cost, Times, summed, times_of_limit
from hybridctl._equations.tables import Data, combined, settings_of
from hybridctl._equations.terms import Sum, Symbol, show
from hybridctl._errors import ProblemError
from hybridctl._tolerances import ROUND_OFF


class Hinge(NamedTuple):
    """``up * positive(argument) + down * positive(-argument)``.

    It is convex if up + down ≥ 0, and then it is ``max(up * argument, -down * argument)``. So a
    price to buy and a lower price to sell make one convex hinge.
    """

    argument: Sum
    up: Sum
    down: Sum
    written: Sum  # its terms, as the user wrote them


class Parts(NamedTuple):
    """A sum by its kinds of term. Totals and peaks are among the `linear` ones."""

    linear: Sum
    hinges: list[Hinge]
    squares: list[tuple[Sum, Sum]]  # each weight, and what it is the weight of


def parts_of(terms: Sum) -> Parts:
    """Sort the terms of a sum, and join the hinges whose arguments differ by their sign at most."""
    linear: list[Sum] = []
    hinges: dict[Symbol, Hinge] = {}
    squares = []
    for symbol, weight in t.by_variable(terms).items():
        whole = t.multiply(weight, t.of_variable(symbol)) if symbol else weight
        if symbol is None or symbol.kind not in ("abs", "positive", "power"):
            linear.append(whole)
        elif symbol.kind == "power":
            squares.append((weight, symbol.argument))
        else:
            argument, sides = symbol.argument, (weight, weight if symbol.kind == "abs" else {})
            opposite = t.scale(argument, -1.0)
            if is_linear(argument) and t.function("abs", opposite) in hinges:
                argument, sides = opposite, sides[::-1]
            old = hinges.get(key := t.function("abs", argument), Hinge(argument, {}, {}, {}))
            hinges[key] = Hinge(argument, *map(t.add, old[1:], (*sides, whole)))
    return Parts(t.add(*linear), list(hinges.values()), squares)


def _weights(terms: Sum, times: Times) -> Iterator[tuple[Sum, Sum, Times]]:
    """Yield each coefficient that may not be negative, with its terms and their times."""
    parts = parts_of(terms)
    for hinge in parts.hinges:
        yield (
            hinge.up if hinge.up == hinge.down else t.add(hinge.up, hinge.down),
            hinge.written,
            times,
        )
        yield from _weights(hinge.argument, times)
    for weight, base in parts.squares:
        yield weight, t.multiply(weight, t.of_variable(t.function("power", base, 2.0))), times
    for symbol, weight in t.by_variable(parts.linear).items():
        if symbol and not is_linear(alone := t.of_variable(symbol)):
            yield weight, t.multiply(weight, alone), times
            inner = Times.STEPS if symbol.kind == "total" else times_of_limit(symbol.argument)
            yield from _weights(symbol.argument, inner)


def check_convex(terms: Sum, times: Times, data: Data, what: str) -> None:
    """Refuse a sum that is not convex within the horizon, and let `data` last only while it is."""
    for weight, written, own in _weights(terms, times):
        settings, instants = settings_of(weight), own is not Times.STEPS
        parts = [data.table({term: a}, instants, settings) for term, a in weight.items()]
        wrong = combined(data, lambda *x: sum(x) < -ROUND_OFF * sum(map(np.abs, x)), *parts)
        first = min(data.horizon, len(wrong.values) - 1) * (own is Times.END and not wrong.periodic)
        for k in (first + np.flatnonzero(wrong.values[first:].any(axis=1)))[:1].tolist():
            if k < data.horizon + instants:
                when = f" at step {data.start + k}" * (len(wrong.values) > 1)
                raise ProblemError(
                    f"{what} is not convex: in {show(written)}, the coefficient {show(weight)} is "
                    f"negative{when}. abs(), positive(), peak() and squares may only be made "
                    "small. To choose between two cases, add a device."
                )
            data.lasts = min(data.lasts, k - instants)


def check_costs(costs: list[Cost], data: Data) -> None:
    """Check the sum of some costs as `check_convex` does."""
    for times, terms in summed(costs):
        check_convex(terms, times, data, "The cost")
