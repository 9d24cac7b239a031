"""Sums of terms: their algebra, and their text.

A sum maps each `Term` to its factor. A term whose factor is zero is kept, so that the times at
which a cost or a limit counts do not depend on the numbers in it.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from hybridctl._errors import ProblemError, TooLargeError
from hybridctl._tolerances import ROUND_OFF

MAX_TERMS = 5_000  # in one expression, with those inside its functions
MAX_LENGTH = 100_000  # characters in the text of one
MAX_DEPTH = 32  # of functions, or of brackets, inside each other
LEVEL = -1  # in place of a level's index: the value of the level itself
RELATIONS: dict[str, Callable[[Any, Any], Any]] = {
    "<=": operator.le,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    ">": operator.gt,
}
SHOWN = 200  # characters of an expression in a message


@dataclass(frozen=True, order=True, slots=True)
class Symbol:
    """A named quantity, or a function of a sum. Its `kind` and its `name` identify it.

    ======================================  =====================================================
    "state", "input", "profile"             what the model has under that name
    "array"                                 a profile with no name, whose data is the `value`
    "device", "task", "running"             something with the levels `value`
    "abs", "positive", "total", "change"    a function of the `argument`
    "power", "peak"                         the same, with the exponent or `so_far` as `value`
    "mask"                                  1 where the `argument` has the relation `value` to 0
    "derived"                               a profile that the function `value` computes
    ======================================  =====================================================
    """

    kind: str
    name: str
    argument: Any = field(default=None, compare=False)
    value: Any = field(default=None, compare=False)
    size: int = field(default=0, compare=False)  # the terms inside it
    depth: int = field(default=0, compare=False)

    def __hash__(self) -> int:
        return hash(self.name)


class Term(NamedTuple):
    """A product of some `profiles`, some `devices`, and at most one `variable`.

    Each device stands with the index of a level, for 1 at that level and 0 at others, or `LEVEL`.
    """

    profiles: tuple[Symbol, ...] = ()
    devices: tuple[tuple[Symbol, int], ...] = ()
    variable: Symbol | None = None

    def symbols(self) -> Iterator[Symbol]:
        yield from self.profiles
        yield from (device for device, _ in self.devices)
        if self.variable is not None:
            yield self.variable


Sum: TypeAlias = dict[Term, float]
UNIT = Term()


def number(value: float) -> Sum:
    return {UNIT: value}


def of_profile(symbol: Symbol) -> Sum:
    return {Term((symbol,)): 1.0}


def of_variable(symbol: Symbol) -> Sum:
    return {Term(variable=symbol): 1.0}


def of_device(device: Symbol, index: int = LEVEL) -> Sum:
    """Return a device's level, or 1 while it is at the level with some index."""
    on = index != LEVEL and device.value[index] == 1 and sorted(device.value) == [0, 1]
    return {Term(devices=((device, LEVEL if on else index),)): 1.0}


def unless(condition: Sum) -> Sum:
    """Return 1 less a condition. Each term keeps a device, so that it counts at the steps."""
    device = next((term.devices[0][0] for term in condition if term.devices), None)
    cases = (
        [number(1.0)]
        if device is None
        else [of_device(device, j) for j in range(len(device.value))]
    )
    return nonzero(add(*cases, scale(condition, -1.0)))


def add(*sums: Sum) -> Sum:
    total: Sum = {}
    for part in sums:
        for term, factor in part.items():
            total[term] = total.get(term, 0.0) + factor
    return total


def scale(terms: Sum, factor: float) -> Sum:
    return {term: own * factor for term, own in terms.items()}


def subtract(left: Sum, right: Sum) -> Sum:
    return add(left, scale(right, -1.0))


def multiply(left: Sum, right: Sum) -> Sum:
    """Return a product, of which at most one side may have a state or an input."""
    product: Sum = {}
    count = 0
    for a, a_factor in left.items():
        for b, b_factor in right.items():
            if a.variable and b.variable:
                first, second = (show(of_variable(x)) for x in (a.variable, b.variable))
                hint = " In a cost, write a square as e ** 2." * (a.variable == b.variable)
                raise ProblemError(
                    f"The product {first} * {second} is not linear. A state or an input may be "
                    f"multiplied only by numbers, profiles and devices.{hint}"
                )
            profiles = tuple(sorted(a.profiles + b.profiles))
            if len(profiles) > MAX_DEPTH:
                raise TooLargeError(f"A term may be the product of {MAX_DEPTH} profiles at most.")
            joined = _joined(a.devices, b.devices)
            if (count := count + max(len(joined), 1)) > 4 * MAX_TERMS:
                raise too_many_terms()
            for devices, factor in joined:
                term = Term(profiles, devices, a.variable or b.variable)
                product[term] = product.get(term, 0.0) + a_factor * b_factor * factor
    return product


def _joined(left: Any, right: Any) -> list[tuple[Any, float]]:
    """Return the product of two terms' devices, as a sum in which no device stands twice."""
    if not (left and right):
        return [(left or right, 1.0)]
    products = [(dict(left), 1.0)]
    for device, j in right:
        levels, i = device.value, products[0][0].get(device)
        if i is None or (i == j and (j != LEVEL or sorted(levels) == [0, 1])):
            choices = [(j, 1.0)]
        elif i == j:
            choices = [(index, level**2) for index, level in enumerate(levels) if level]
        else:
            choices = [(max(i, j), levels[max(i, j)])] if LEVEL in (i, j) else []
        if len(products) * len(choices) > MAX_TERMS:
            raise too_many_terms()
        products = [(own | {device: j}, a * b) for own, a in products for j, b in choices]
        if not products:
            break
    return [(tuple(sorted(own.items())), factor) for own, factor in products]


def too_many_terms() -> TooLargeError:
    return TooLargeError(f"An expression may have {MAX_TERMS:,} terms, when multiplied out.")


def size_of(terms: Sum) -> int:
    """Return the number of terms, with those inside functions."""
    return len(terms) + sum(symbol.size for term in terms for symbol in term.symbols())


def checked(terms: Sum) -> Sum:
    """Return a sum, if it is within the limit and its factors are finite."""
    if size_of(terms) > MAX_TERMS:
        raise too_many_terms()
    for term, factor in terms.items():
        if not math.isfinite(factor):
            raise ProblemError(f"The term {show({term: factor})} is not finite.")
    return terms


def function(kind: str, argument: Sum, value: Any = None) -> Symbol:
    """Return the symbol of a function of a sum. Equal sums give equal symbols."""
    depth = 1 + max((x.depth for term in argument for x in term.symbols()), default=0)
    if depth > MAX_DEPTH:
        raise TooLargeError(f"Functions may stand {MAX_DEPTH} deep inside each other.")
    parts = sorted(_key(term, factor) for term, factor in argument.items() if factor or any(term))
    return Symbol(kind, f"{value!r}({' '.join(parts)})", argument, value, size_of(argument), depth)


def _key(term: Term, factor: float) -> str:
    names = "".join(f"{x.kind} {len(x.name)} {x.name}" for x in term.symbols())
    return f"{names}{[index for _, index in term.devices]}{factor + 0.0!r}"


def nonzero(terms: Sum) -> Sum:
    return {term: factor for term, factor in terms.items() if factor}


def symbols_in(*sums: Sum) -> Iterator[Symbol]:
    """Yield each symbol of some sums, and those inside their functions."""
    for terms in sums:
        for term in terms:
            for symbol in term.symbols():
                yield symbol
                if symbol.argument is not None:
                    yield from symbols_in(symbol.argument)


def by_variable(terms: Sum) -> dict[Symbol | None, Sum]:
    """Return the coefficient of each variable, and under None the terms that have none."""
    coefficients: dict[Symbol | None, Sum] = {}
    for term, factor in terms.items():
        coefficients.setdefault(term.variable, {})[term._replace(variable=None)] = factor
    return coefficients


def is_data(terms: Sum) -> bool:
    """Whether a sum has only numbers and profiles."""
    return not any(term.devices or term.variable for term in terms)


def as_number(terms: Sum) -> float | None:
    """Return the value of a sum that is a number, and else None."""
    return terms.get(UNIT, 0.0) if all(x == UNIT for x in nonzero(terms)) else None


def value_at(terms: Sum, setting: dict[Symbol, int]) -> float:
    """Return a sum in devices alone, at the index of each one's level. Round-off counts as 0."""
    parts = [
        math.prod(
            (x.value[setting[x]] if j == LEVEL else setting[x] == j for x, j in term.devices),
            start=factor,
        )
        for term, factor in terms.items()
    ]
    return float(sum(parts)) if abs(sum(parts)) > ROUND_OFF * sum(map(abs, parts)) else 0.0


def lone(terms: Sum) -> Symbol | None:
    """Return the variable, the profile or the device's level that is the whole of a sum."""
    if list(nonzero(terms).values()) != [1.0]:
        return None
    (term,) = nonzero(terms)
    symbols = list(term.symbols())
    plain = len(symbols) == 1 and all(index == LEVEL for _, index in term.devices)
    return symbols[0] if plain else None


def quoted(name: str) -> str:
    """Return a name as equations write it: between backticks, unless it is one word."""
    return name if name.isidentifier() else "`" + name.replace("`", "``") + "`"


def text(terms: Sum, figure: Callable[[float], str], array: Callable[[Symbol], str]) -> str:
    """Return a sum as an equation has it. `figure` writes a number, and `array` names an array."""

    def word(symbol: Symbol, index: int = LEVEL) -> str:
        if symbol.kind == "running":
            return "~" * (2 if index == LEVEL else 1) + quoted(symbol.name)
        if index != LEVEL:
            return f"({quoted(symbol.name)} == {figure(symbol.value[index])})"
        if symbol.argument is None:
            return array(symbol) if symbol.kind == "array" else quoted(symbol.name)
        inner = text(symbol.argument, figure, array)
        if symbol.kind == "mask":
            return f"({inner} {symbol.value} 0)"
        if symbol.kind == "power":
            alone = lone(symbol.argument)
            base = inner if alone and alone.kind != "power" else f"({inner})"
            return f"/{base}" if symbol.value == -1 else f"{base} ** {figure(symbol.value)}"
        more = f", so_far={figure(symbol.value)}" if symbol.kind == "peak" and symbol.value else ""
        return f"{symbol.kind}({inner}{more})"

    def product(term: Term, factor: float) -> str:
        words = [*map(word, term.profiles), *(word(*pair) for pair in term.devices)]
        words += [word(term.variable)] if term.variable else []
        above, below = ([x for x in words if x.startswith("/") is side] for side in (False, True))
        above = above if above and factor == 1 else [figure(factor), *above]
        return " * ".join(above) + "".join(f" / {x[1:]}" for x in below)

    signed = (
        ("- " if factor < 0 else "+ ") + product(term, abs(factor))
        for term, factor in terms.items()
        if factor or any(term)
    )
    whole = " ".join(signed) or "+ 0"
    return whole[2:] if whole[0] == "+" else "-" + whole[2:]


def exactly(terms: Sum, array: Callable[[Symbol], str] = lambda _: "[...]") -> str:
    """Return a sum as a text that gives the very same numbers again."""
    return text(terms, lambda value: repr(float(value)).removesuffix(".0"), array)


def show(terms: Sum) -> str:
    """Return a sum for a message: with short numbers, and cut if it is long."""
    whole = text(terms, "{:.6g}".format, lambda _: "[...]")
    return whole if len(whole) <= SHOWN else whole[:SHOWN] + "..."
