"""Cut the hand-written C down to what one export uses."""

from __future__ import annotations

import ast
import operator
import re
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

_DIRECTIVE = re.compile(r"#(if|ifdef|ifndef|elif|else|endif)\b(.*)")
_COMPARISONS: dict[type, Callable[[Any, Any], bool]] = {
    ast.Gt: operator.gt,
    ast.Eq: operator.eq,
}
# A static function or table, a macro or a type, with the comment just above it.
_DEFINITION = re.compile(
    r"^(?:/\*(?:(?!\*/).)*\*/\n)?(?:"
    r"(?:static|PFX_INLINE|PFX_APART) [^=(;]*?(?P<function>pfx_\w+)\([^{;]*"
    r"(?:\{[^\n]*\}|\n\{.*?\n\})"
    r"|static const [\w ]+ (?P<table>pfx_\w+)\[[^;]*;"
    r"|#define (?P<macro>PFX_\w+)(?:\\\n|[^\n])*"
    r"|typedef struct \{\n(?:    [^\n]*\n)*\} (?P<type>pfx_\w+);"
    r")\n",
    re.M | re.S,
)


def resolved(text: str, known: Mapping[str, int]) -> str:
    """Decide each ``#if`` on the export's own macros. Those on the compiler's stay."""
    lines: list[str] = []
    # For each open #if: whether it is ours, whether this branch is taken, and whether one was.
    stack: list[tuple[bool, bool, bool]] = []
    for line in text.splitlines():
        word, condition = found.groups() if (found := _DIRECTIVE.match(line)) else ("", "")
        if word.startswith("if"):
            stack.append((word == "if" and "__" not in condition, True, False))
        ours = bool(word) and stack[-1][0]
        if word == "endif":
            stack.pop()
        elif ours:
            done = stack.pop()[2]
            live = not done and all(taken for _, taken, _ in stack)
            taken = live and (word == "else" or _holds(condition, known))
            stack.append((True, taken, done or taken))
        if not ours and all(taken for _, taken, _ in stack):
            lines.append(line)
    return _tidy("\n".join(lines) + "\n")


def _holds(condition: str, known: Mapping[str, int]) -> bool:
    def value(node: ast.expr) -> int:
        match node:
            case ast.Name(name):
                return known[name.removeprefix("PFX_")]
            case ast.Constant(int(number)):
                return number
            case ast.UnaryOp(ast.Not(), operand):
                return not value(operand)
            case ast.BoolOp(kind, parts):
                return (all if isinstance(kind, ast.And) else any)(map(value, parts))
            case ast.Compare(left, [kind], [right]):
                return _COMPARISONS[type(kind)](value(left), value(right))
        raise ValueError(f"#if{condition} is more than an export can decide.")

    python = condition.replace("&&", "and").replace("||", "or").replace("!", "not ")
    return bool(value(ast.parse(python.strip(), mode="eval").body))


def without_unused(text: str) -> str:
    """Drop the static functions, tables, macros and types that nothing refers to."""
    while True:
        code = re.sub(r"/\*.*?\*/", "", text, flags=re.S)
        uses = Counter(re.findall(r"\b(?:pfx|PFX)_\w+", code))
        found = [(x, x[x.lastgroup or 0]) for x in _DEFINITION.finditer(text)]
        uses.subtract(name for _, name in found)
        if not (unused := [x for x, name in found if uses[name] <= 0]):
            return _tidy(text)
        for definition in reversed(unused):
            text = text[: definition.start()] + text[definition.end() :]


def _tidy(text: str) -> str:
    return re.sub(r"\n{3,}", "\n\n", text).replace(" */\n/* ", "\n * ")
