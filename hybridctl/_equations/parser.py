"""Read an equation from text. Nothing in the text is ever run.

The language is that of the Python expressions, with their order of operations. Python's own parser
is not used, as it has no quoted names, and recurses once for each term of a long sum.
"""

from __future__ import annotations

import contextlib
import math
import operator
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, NoReturn

from hybridctl._equations import terms as t
from hybridctl._equations.expression import (
    Expression,
    Operand,
    change,
    operand,
    peak,
    positive,
    total,
    work_of_condition,
)
from hybridctl._equations.terms import MAX_LENGTH, RELATIONS
from hybridctl._errors import HybridctlError, ProblemError, TooLargeError, suggest

MAX_WORK = 500_000  # terms that the equations of one file may go through
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "abs": abs,
    "positive": positive,
    "peak": peak,
    "total": total,
    "change": change,
}
_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<name>(?:hc\.)?[^\W\d]\w*) | (?P<quoted>`(?:[^`]|``)*+`)
      | (?P<sign>\*\*|[<>=!]=|[-+*/()&|~,<>=]) | (?P<other>\S)""",
    re.VERBOSE,
)
_HINTS = {
    "^": "Write a power with **.",
    "=": "Write an equality with ==.",
    ",": "Write a decimal with a point.",
    "[": "A name takes no index, as it stands for every step.",
    "`": "This backtick is not closed.",
    "and": "Write & for and.",
    "or": "Write | for or.",
    "not": "Write ~ for not.",
    "max": "Write positive(e) for max(e, 0), and peak(e) for the greatest over time.",
    "sum": "Write total(e) for a sum over time.",
    "≤": "Write <=.",
    "≥": "Write >=.",
}
_AROUND = 30  # characters that a message shows on each side of a mistake


class _Token(NamedTuple):
    kind: str
    text: str
    place: int


class Budget:
    """The work that is left for the equations of one file."""

    left = MAX_WORK

    def spend(self, terms: int) -> None:
        self.left -= terms
        if self.left < 0:
            raise TooLargeError(f"The equations go through more than {MAX_WORK:,} terms in all.")


def parse(
    key: str, text: str, find: Callable[[str], Any], names: Iterable[str], budget: Budget
) -> Operand:
    """Return the expression or the comparison in a text, which stands under `key`.

    `find` gives what one of the `names` stands for.
    """
    if len(text) > MAX_LENGTH:
        raise TooLargeError(f"{key} has {len(text):,} characters, and the limit is {MAX_LENGTH:,}.")
    return _Parser(key, text, find, names, budget).whole()


def names_in(text: str) -> set[str]:
    """Return the words of a text that may be names."""
    return {token.text for token in _tokens(text[:MAX_LENGTH]) if token.kind in ("name", "quoted")}


def _tokens(text: str) -> Iterator[_Token]:
    for match in _TOKEN.finditer(text):
        kind, word = str(match.lastgroup), match.group()
        yield _Token(
            kind, word[1:-1].replace("``", "`") if kind == "quoted" else word, match.start()
        )
    yield _Token("end", "", len(text))


class _Parser:
    """A recursive descent, with a method for each level of precedence."""

    def __init__(
        self, key: str, text: str, find: Callable[[str], Any], names: Iterable[str], budget: Budget
    ) -> None:
        self._key, self._text, self._find, self._names = key, text, find, names
        self._budget, self._depth, self._tokens = budget, 0, _tokens(text)
        self._token = next(self._tokens)

    def whole(self) -> Operand:
        value = self._comparison()
        if self._token.kind != "end":
            self._unexpected("an operator")
        return value

    def _fail(self, token: _Token, message: str, kind: type[Exception] = ProblemError) -> NoReturn:
        first = max(token.place - _AROUND, 0)
        shown = "".join(
            x if x.isprintable() else " " for x in self._text[first : token.place + _AROUND]
        )
        marker = " " * (token.place - first) + "^"
        raise kind(
            f"{self._key}, at character {token.place + 1}: {message}\n  {shown}\n  {marker}"
        ) from None

    def _unexpected(self, wanted: str) -> NoReturn:
        token = self._token
        found = "the text ends" if token.kind == "end" else f"there is {token.text[:_AROUND]!r}"
        self._fail(token, f"Expected {wanted}, but {found}. {_HINTS.get(token.text, '')}".strip())

    def _take(self, *signs: str) -> _Token | None:
        """Pass the next token and return it, if it is one of some signs."""
        if self._token.kind == "sign" and self._token.text in signs:
            return self._next()
        return None

    def _next(self) -> _Token:
        token, self._token = self._token, next(self._tokens)
        return token

    def _apply(self, token: _Token, function: Callable[..., Any], *values: Any) -> Operand:
        try:
            operands, logical = [x for x in values if isinstance(x, Operand)], token.text in "&|~"
            conditions = (x for x in operands if logical or not isinstance(x, Expression))
            self._budget.spend(sum(map(work_of_condition, conditions)))
            sizes = [t.size_of(x._terms) + 1 for x in operands if isinstance(x, Expression)]
            self._budget.spend(math.prod(sizes) if token.text in "*&|" else sum(sizes))
            value: Operand = function(*values)
        except HybridctlError as error:
            self._fail(token, str(error), type(error))
        return value

    @contextlib.contextmanager
    def _inside(self, token: _Token) -> Iterator[None]:
        self._depth += 1
        if self._depth > t.MAX_DEPTH:
            self._fail(token, f"An equation may nest {t.MAX_DEPTH} deep.", TooLargeError)
        yield
        self._depth -= 1

    def _comparison(self) -> Operand:
        value = self._either()
        if token := self._take(*RELATIONS):
            value = self._apply(token, RELATIONS[token.text], value, self._either())
        if token := self._take(*RELATIONS):
            self._fail(
                token,
                "Write a <= e <= b as two limits, and put a comparison in brackets beside & and |.",
            )
        return value

    def _either(self) -> Operand:
        value = self._both()
        while token := self._take("|"):
            value = self._apply(token, operator.or_, value, self._both())
        return value

    def _both(self) -> Operand:
        value = self._sum()
        while token := self._take("&"):
            value = self._apply(token, operator.and_, value, self._sum())
        return value

    def _sum(self) -> Operand:
        first, parts = self._token, [self._product()]
        while token := self._take("+", "-"):
            parts.append(
                self._apply(
                    token, operator.pos if token.text == "+" else operator.neg, self._product()
                )
            )
        return self._apply(first, _added, *parts) if parts[1:] else parts[0]

    def _product(self) -> Operand:
        value = self._signed()
        while token := self._take("*", "/"):
            function = operator.mul if token.text == "*" else operator.truediv
            value = self._apply(token, function, value, self._signed())
        return value

    def _signed(self) -> Operand:
        if token := self._take("+", "-", "~"):
            function = {"+": operator.pos, "-": operator.neg, "~": operator.invert}[token.text]
            with self._inside(token):
                return self._apply(token, function, self._signed())  # type: ignore[arg-type]
        value = self._atom()
        if token := self._take("**"):
            with self._inside(token):
                return self._apply(token, operator.pow, value, self._signed())
        return value

    def _atom(self) -> Operand:
        if token := self._take("("):
            with self._inside(token):
                return self._closed(self._comparison())
        if self._token.kind not in ("number", "name", "quoted"):
            self._unexpected("a number, a name or a bracket")
        token = self._next()
        if token.kind == "number":
            return self._apply(token, operand, float(token.text))
        if token.kind == "name" and self._take("("):
            return self._call(token)
        if token.text not in self._names:
            self._unknown(token, "name", self._names)
        return operand(self._find(token.text))

    def _unknown(self, token: _Token, what: str, valid: Iterable[str]) -> NoReturn:
        word = token.text[: 2 * _AROUND]
        self._fail(
            token, f"There is no {what} {word!r}. {_HINTS.get(word) or suggest(word, valid)}"
        )

    def _closed(self, value: Operand) -> Operand:
        if not self._take(")"):
            self._unexpected("an operator or ')'")
        return value

    def _call(self, token: _Token) -> Operand:
        if (name := token.text.removeprefix("hc.")) not in _FUNCTIONS:
            if name in self._names:
                self._fail(token, f"{name!r} is no function. Write a product with *.")
            self._unknown(token, "function", _FUNCTIONS)
        with self._inside(token):
            values: list[Any] = [self._comparison()]
            if name == "peak" and self._take(","):
                if (
                    self._token.text == "so_far"
                    and self._text[self._token.place + 6 :].lstrip()[:1] == "="
                ):
                    self._next(), self._next()
                place, value = self._token, self._sum()
                number = t.as_number(value._value()) if isinstance(value, Expression) else None
                values.append(
                    self._fail(place, "so_far must be a number.") if number is None else number
                )
            return self._closed(self._apply(token, _FUNCTIONS[name], *values))


def _added(*parts: Operand) -> Expression:
    owner = next((part._owner for part in parts if part._owner), None)
    return Expression(t.add(*(part._value() for part in parts)), owner)
