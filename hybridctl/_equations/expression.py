"""The expressions and comparisons that users write, with Python's operators."""

from __future__ import annotations

import itertools
import math
import numbers
import operator
import reprlib
import uuid
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from hybridctl._arrays import check_number
from hybridctl._equations import terms as t
from hybridctl._equations.sources import read_source
from hybridctl._equations.terms import RELATIONS, Sum, Symbol, show
from hybridctl._errors import ProblemError, TooLargeError

_UFUNCS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "absolute": operator.abs,
    "square": lambda e: e**2,
    "bitwise_and": operator.and_,
    "bitwise_or": operator.or_,
    "less_equal": operator.le,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": operator.ne,
    "less": operator.lt,
    "greater": operator.gt,
}
_MAX_SETTINGS = 256  # of the devices in one comparison that is used as a condition


class Operand:
    """The operators that expressions and comparisons share. `owner` stands for the model."""

    __pandas_priority__ = 5000  # so that pandas hands its operators over
    _owner: str | None

    def _value(self) -> Sum:
        raise NotImplementedError

    def _truth(self) -> Sum:
        """Return it as a condition: a sum with no variable that is 1 while it holds, and else 0."""
        raise NotImplementedError

    def _spelt(self) -> str:
        """Return it as the text of a condition, in brackets unless it is one word."""
        raise NotImplementedError

    def _with(self, other: Any, operation: Any) -> Expression:
        other = operand(other)
        return Expression(operation(self._value(), other._value()), _shared(self, other))

    def __add__(self, other: Any) -> Expression:
        return self._with(other, t.add)

    def __radd__(self, other: Any) -> Expression:
        return operand(other) + self

    def __sub__(self, other: Any) -> Expression:
        return self._with(other, t.subtract)

    def __rsub__(self, other: Any) -> Expression:
        return operand(other) - self

    def __mul__(self, other: Any) -> Expression:
        return self._with(other, t.multiply)

    def __rmul__(self, other: Any) -> Expression:
        return operand(other) * self

    def __truediv__(self, other: Any) -> Expression:
        return self._with(other, _divide)

    def __rtruediv__(self, other: Any) -> Expression:
        return operand(other) / self

    def __pow__(self, other: Any) -> Expression:
        return self._with(other, _power)

    def __rpow__(self, other: Any) -> Expression:
        return operand(other) ** self

    def __neg__(self) -> Expression:
        return Expression(t.scale(self._value(), -1.0), self._owner)

    def __pos__(self) -> Expression:
        return Expression(self._value(), self._owner)

    def __abs__(self) -> Expression:
        return _hinge("abs", self)

    def __and__(self, other: Any) -> Expression:
        other = operand(other)
        both = t.nonzero(t.multiply(self._truth(), other._truth()))
        return Expression(both, _shared(self, other), f"({self._spelt()} & {other._spelt()})")

    def __or__(self, other: Any) -> Expression:
        either = ~(~self & ~(other := operand(other)))
        return Expression(either._terms, either._owner, f"({self._spelt()} | {other._spelt()})")

    __rand__, __ror__ = __and__, __or__

    def __invert__(self) -> Expression:
        return Expression(t.unless(self._truth()), self._owner, f"~{self._spelt()}")

    def __le__(self, other: Any) -> Comparison:
        return Comparison(self, "<=", operand(other))

    def __ge__(self, other: Any) -> Comparison:
        return Comparison(self, ">=", operand(other))

    def __lt__(self, other: Any) -> Comparison:
        return Comparison(self, "<", operand(other))

    def __gt__(self, other: Any) -> Comparison:
        return Comparison(self, ">", operand(other))

    def __eq__(self, other: Any) -> Comparison:  # type: ignore[override]
        return Comparison(self, "==", operand(other))

    def __ne__(self, other: Any) -> Comparison:  # type: ignore[override]
        return Comparison(self, "!=", operand(other))

    __hash__ = object.__hash__

    def __bool__(self) -> NoReturn:
        raise ProblemError(
            f"{self!r} has no truth value, as it changes over the run. Join conditions with &, | "
            "and ~, each in brackets; write a <= e <= b as two limits; and use hc.positive(e) for "
            "max(e, 0)."
        )

    def __float__(self) -> NoReturn:
        raise ProblemError(
            f"{self!r} is no number, as it changes over the run. Apply such a function to a "
            "profile's values, before the model gets them."
        )

    def __getitem__(self, key: Any) -> NoReturn:
        raise ProblemError(
            f"{self!r} takes no index, as it stands for every step. Use during=mask for some "
            "steps, final=True for the end, and hc.change(v) or hc.total(e) for the past."
        )

    __iter__ = None

    def __array_ufunc__(self, function: Any, method: str, *given: Any, **options: Any) -> Any:
        name, zeros = function.__name__, [type(x) in (int, float) and x == 0 for x in given]
        if method == "__call__" and not options:
            if name in _UFUNCS:
                return _UFUNCS[name](*map(operand, given))
            if name == "maximum" and any(zeros):
                return positive(self)
        return self.__array_function__(function)

    def __array_function__(self, function: Any, *_: Any) -> NoReturn:
        raise ProblemError(
            f"numpy's {function.__name__} cannot take {self!r}. Apply it to a profile's values, "
            "before the model gets them; or use abs(), hc.positive(), hc.peak() or hc.total()."
        )


class Expression(Operand):
    """A sum of terms in a model's states, inputs, devices and profiles."""

    def __init__(self, terms: Sum, owner: str | None = None, condition: str = "") -> None:
        self._terms, self._owner = t.checked(terms), owner
        self._condition = condition  # its text, if it was made by &, | or ~
        if len(condition) > t.MAX_LENGTH:
            raise TooLargeError(f"A condition may have {t.MAX_LENGTH:,} characters.")

    def _spelt(self) -> str:
        text = t.exactly(self._terms)
        return self._condition or (text if t.lone(self._terms) else f"({text})")

    def _value(self) -> Sum:
        return self._terms

    def _truth(self) -> Sum:
        alone = t.lone(self._terms)
        if alone and alone.kind == "task":
            return t.of_device(running(alone))
        if self._condition:
            return self._terms
        if t.is_data(self._terms) and t.as_number(self._terms) is None:
            return self._terms if alone and alone.kind == "mask" else _mask(self._terms, "!=")
        if alone and alone.kind == "device" and 0 in alone.value:
            return t.unless(t.of_device(alone, alone.value.index(0)))
        if any(value not in (0, 1) for _, value in _settings(self, self._terms)):
            raise ProblemError(
                f"{self!r} is no condition, as it takes values other than 0 and 1. Compare a "
                "device with a level, in brackets, as in (gear == 2) & pump."
            )
        return self._terms

    def __repr__(self) -> str:
        return self._condition[: t.SHOWN] or show(self._terms)


class Comparison(Operand):
    """A limit such as ``room >= 19``. In devices alone, or in profiles, it is a condition too."""

    def __init__(self, left: Operand, relation: str, right: Operand) -> None:
        self._owner, self._relation = _shared(left, right), relation
        self._left, self._right = left._value(), right._value()
        device, level = t.lone(self._left), t.as_number(self._right)
        levels = device.value if device and device.kind in ("device", "task") else None
        if relation in ("==", "!=") and levels and level is not None and level not in levels:
            shown = ", ".join(f"{x:g}" for x in levels[:20])
            raise ProblemError(f"In {self!r}, {level!r} is not among the levels: {shown}.")

    def _value(self) -> Sum:
        return self._truth()

    def _spelt(self) -> str:
        return f"({t.exactly(self._left)} {self._relation} {t.exactly(self._right)})"

    def _truth(self) -> Sum:
        difference = t.subtract(self._left, self._right)
        if t.is_data(difference) and t.as_number(difference) is None:
            return _mask(difference, self._relation)
        holds, cases = RELATIONS[self._relation], [t.number(0.0)]
        for setting, value in _settings(self, difference):
            if holds(value, 0):
                case = t.number(1.0)
                for device, index in setting.items():
                    case = t.multiply(case, t.of_device(device, index))
                cases.append(case)
        return t.nonzero(t.add(*cases))

    def __repr__(self) -> str:
        return f"{show(self._left)} {self._relation} {show(self._right)}"


def _mask(terms: Sum, relation: str) -> Sum:
    return t.of_profile(t.function("mask", terms, relation))


def running(task: Symbol) -> Symbol:
    """Return the symbol that is 1 while a task runs."""
    return Symbol("running", task.name, value=(0.0, 1.0))


def work_of_condition(e: Operand) -> int:
    """Return about how many terms it takes to use an expression as a condition."""
    if isinstance(e, Expression) and (e._condition or t.lone(e._terms)):
        return 0
    terms = {**e._left, **e._right} if isinstance(e, Comparison) else e._value()
    devices = {device for term in terms for device, _ in term.devices}
    count = min(math.prod(len(device.value) for device in devices), t.MAX_TERMS)
    return count * (len(terms) + (1 << min(len(devices), 8)))


def _settings(whole: Operand, terms: Sum) -> list[tuple[dict[Symbol, int], float]]:
    """Return each setting of a sum's devices, with the sum's value there."""
    if any(term.profiles or term.variable for term in terms):
        raise ProblemError(
            f"{whole!r} is no condition on devices alone, or on profiles alone. For one on a state "
            "or an input, add a device, and require the limit when it is on and the opposite when "
            "it is off."
        )
    devices = sorted({device for term in terms for device, _ in term.devices})
    count = math.prod(len(device.value) for device in devices)
    if count > (_MAX_SETTINGS if len(devices) > 1 else t.MAX_TERMS) or count * len(terms) > 1e5:
        raise TooLargeError(f"The condition {whole!r} has too many settings: {count:,}.")
    every = itertools.product(*(range(len(device.value)) for device in devices))
    settings = (dict(zip(devices, indices, strict=True)) for indices in every)
    return [(setting, t.value_at(terms, setting)) for setting in settings]


def operand(
    value: Any, what: str = "an array in an expression", free: float | None = None
) -> Operand:
    """Return an expression as it is, and a number or a profile's values as one."""
    if isinstance(value, Operand):
        return value
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value.item()
    if isinstance(value, numbers.Real | np.bool_):
        try:
            return Expression(t.number(float(value)))
        except OverflowError:
            raise ProblemError("A number in an expression is too large for float64.") from None
    if value is None or isinstance(value, str | numbers.Number):
        raise ProblemError(
            f"{reprlib.repr(value)} is no expression. Use what state(), input(), device() and "
            "profile() return, numbers, and arrays."
        )
    source = read_source(what, value, None, {}, free)
    return Expression(t.of_profile(Symbol("array", uuid.uuid4().hex, value=source)))


def _shared(left: Operand, right: Operand) -> str | None:
    if left._owner and right._owner and left._owner != right._owner:
        raise ProblemError(f"{left!r} and {right!r} belong to different models.")
    return left._owner or right._owner


def _divide(above: Sum, below: Sum) -> Sum:
    if not t.is_data(below):
        raise ProblemError(
            f"The division by {show(below)} is not linear. Divide only by numbers and profiles."
        )
    if (divisor := t.as_number(below)) == 0:
        raise ProblemError(f"{show(above)} is divided by zero.")
    if divisor is not None:
        return {term: factor / divisor for term, factor in above.items()}
    return t.multiply(above, t.of_profile(t.function("power", below, -1.0)))


def _power(base: Sum, power: Sum) -> Sum:
    exponent, value = t.as_number(power), t.as_number(base)
    if exponent is None:
        raise ProblemError(f"The exponent {show(power)} must be a number.")
    if exponent == 1:
        return base
    if t.is_data(base) and value is not None:
        try:
            return t.number(math.pow(value, exponent))
        except (OverflowError, ValueError):
            raise ProblemError(f"{value:g} ** {exponent:g} is no finite real number.") from None
    symbol = t.function("power", base, exponent)
    if t.is_data(base):
        return t.of_profile(symbol)
    if exponent != 2 or not is_linear(base):
        raise ProblemError(
            f"{show(t.of_variable(symbol))} is not allowed. The only power of a state, an input or "
            "a device is the square of a linear expression, in a cost."
        )
    return t.of_variable(symbol)


def is_linear(terms: Sum) -> bool:
    """Whether a sum is linear in the states and inputs, for any setting of the devices."""
    variables = (term.variable for term in terms if term.variable)
    return all(
        x.argument is None or (x.kind in ("total", "change") and is_linear(x.argument))
        for x in variables
    )


def _applied(kind: str, e: Operand, value: float | None = None) -> Expression:
    symbol = t.function(kind, e._value(), value)
    inner = (x for x in t.symbols_in(e._value()) if x.argument and not t.is_data(x.argument))
    barred = {"power"} | ({"peak"} if kind in ("peak", "total") else set())
    if any(x.kind in barred for x in inner) or (kind == "abs" and not is_linear(e._value())):
        raise ProblemError(
            f"{show(t.of_variable(symbol))} is not allowed. abs() takes a linear expression, no "
            "function takes a square, and total() and peak() take no peak."
        )
    return Expression(t.of_variable(symbol), e._owner)


def _hinge(kind: str, e: Operand) -> Expression:
    if not t.is_data(terms := e._value()):
        return _applied(kind, e)
    if (value := t.as_number(terms)) is not None:
        return Expression(t.number(abs(value) if kind == "abs" else max(value, 0.0)))
    return Expression(t.of_profile(t.function(kind, terms)), e._owner)


def positive(e: Any) -> Expression:
    """Return max(e, 0), for a cost or the lesser side of a limit."""
    return _hinge("positive", operand(e))


def peak(e: Any, so_far: float = 0) -> Expression:
    """Return the greatest of `so_far` and of e over the run, for a cost or a limit's lesser side.

    It is charged once, as a demand charge is. An e in states and profiles alone is read at the
    times 1..N, and any other at the steps 0..N-1. A loop carries it from plan to plan.
    """
    return _applied("peak", operand(e), check_number("so_far", so_far, -math.inf, strict=True))


def total(e: Any) -> Expression:
    """Return the sum of e over the steps before now, since the run's start. It is a state."""
    return _applied("total", operand(e))


def change(v: Any) -> Expression:
    """Return an input or a device, less its value a step before.

    Before step 0 that value is its `initial`. A device without one has no change at step 0.
    """
    v = operand(v)
    symbol = t.lone(v._value())
    if symbol is None or symbol.kind not in ("input", "device"):
        raise ProblemError(
            f"change() takes one input or device, got {v!r}. Write the change of a sum as the sum "
            "of the changes."
        )
    return _applied("change", Expression(t.nonzero(v._value()), v._owner))
