"""TOML and JSON as text: decode, parse and write."""

from __future__ import annotations

import codecs
import json
import logging
import math
import re
import tomllib
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np

from hybridctl._errors import ProblemError, TooLargeError, encodable

MAX_DEPTH = 16
_TABLES_OF_TABLES = ("states", "inputs", "devices", "tasks")
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),  # first, as UTF-16's mark starts it
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
_CODE_PAGES = ("cp1252", "cp932", "cp936", "cp950", "cp1251", "latin-1")
_SPELT = str.maketrans(
    {"×": "x", "≤": "<=", "≥": ">=", "²": "^2", "⁻": "^-", "−": "-", "±": "+-", "½": "1/2", "°": ""}
)
# tomllib's time is quadratic in the parts of a dotted key, so a deep one is refused beforehand.
_DEEP_KEY = re.compile(r"^[ \t\[]{0,99}[A-Za-z_][\w-]{0,99}(?: ?\. ?[\w\"'-]{1,99}+){99}", re.M)


def decode(data: bytes, encoding: str | None = None) -> str:
    """Return a file's text, without a byte-order mark and with LF line ends."""
    encoding = encoding or encodings(data)[0]
    try:
        text = data.decode(encoding)
    except LookupError:
        raise ProblemError(f"The encoding {encoding!r} is not known.") from None
    except UnicodeError as error:
        raise ProblemError(f"It is not {encoding} text ({error}). Save it as UTF-8.") from None
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def encodings(data: bytes) -> tuple[str, ...]:
    """Return the encoding that a file shows, or else the code pages that it might be in."""
    for encoding, marks in _MARKS.items():
        if data.startswith(marks):
            return (encoding,)
    if b"\0" in data[:2]:
        return ("utf-16-be" if data[0] == 0 else "utf-16-le",)
    try:
        data.decode("utf-8")
    except UnicodeError:
        return _CODE_PAGES
    return ("utf-8",)


def read(data: bytes, kind: str, encoding: str | None = None) -> dict[str, Any]:
    """Return the table that a ".toml" or ".json" file holds."""
    candidates, errors = (encoding,) if encoding else encodings(data), []
    for candidate in candidates:
        try:
            document = parse(decode(data, candidate), kind)
        except ProblemError as error:
            errors.append(error)
            continue
        if len(candidates) > 1:
            logging.getLogger("hybridctl").warning(
                "hybridctl: the file is not UTF-8, and is read as %s. That changes no number. If "
                "its names look wrong, give its encoding.",
                candidate,
            )
        return document
    raise errors[0]


def parse(text: str, kind: str) -> dict[str, Any]:
    """Return the table that a ".toml" or ".json" text holds."""
    if not text.strip():
        raise ProblemError("It is empty.")
    too_deep = TooLargeError(f"It nests past the limit of {MAX_DEPTH} levels.")
    if kind == ".toml" and _DEEP_KEY.search(text):
        raise too_deep
    try:
        document = (
            tomllib.loads(text) if kind == ".toml" else json.loads(text, object_pairs_hook=_once)
        )
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise ProblemError(
            f"It is not valid {kind[1:].upper()}: {error}.{_hint(text, error)}"
        ) from None
    if not isinstance(document, dict):
        raise ProblemError(f"It must hold one object with keys, not a {type(document).__name__}.")
    level: list[Any] = [document]
    for _ in range(MAX_DEPTH):
        children = (node.values() if isinstance(node, dict) else node for node in level)
        level = [child for nodes in children for child in nodes if isinstance(child, dict | list)]
    if level:
        raise too_deep
    return document


def _once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {key!r} is given twice")
        table[key] = value
    return table


def _hint(text: str, error: ValueError) -> str:
    """Quote the line that a parser stopped at, and name the usual causes."""
    found = re.search(r"line (\d+)", str(error))
    line = (
        text.split("\n")[int(found[1]) - 1].strip() if found and "twice" not in str(error) else ""
    )
    causes = {
        "[“”‘’]": "It has curly quotes; use straight ones.",
        "[\u00a0\u200b\u202f−–]": "It has a no-break space or a typographic minus; type it anew.",
        r"^[^\"']*\[[^\"']*(\d +[-\d.]|;)": 'A MATLAB-style matrix goes in quotes: "[1 0; 0 1]".',
        r"[=:]\s*-?\d+,\d": "The decimal mark is a point.",
        r"^(//|/\*|%|```)": "That is no comment in this format; delete the line.",
        r"^[\]}],?$|,\s*[\]}]": "JSON allows no comma before a closing bracket.",
    }
    cause = next((cause for sign, cause in causes.items() if re.search(sign, line[:200])), "")
    return f" The line is {line[:60]!r}. {cause}".rstrip() if line else ""


def as_ascii(text: str) -> str:
    """Spell a text for a console that has only ASCII."""
    letters = unicodedata.normalize("NFKD", text.translate(_SPELT))
    bare = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return bare.encode("ascii", "replace").decode()


def plain(value: Any) -> Any:
    """Return a value as JSON holds it: lists for arrays, and None for what is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        finite = value.dtype.kind in "biu" or (value.dtype.kind == "f" and np.isfinite(value).all())
        return value.tolist() if finite else plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)


def to_json(document: Mapping[str, Any], indent: str = "") -> str:
    """Write a table with one key a line."""
    inner = indent + "  "
    lines = [
        f"{inner}{json.dumps(key)}: "
        + (
            to_json(value, inner)
            if isinstance(value, Mapping) and value
            else json.dumps(plain(value))
        )
        for key, value in document.items()
    ]
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


def to_toml(document: Mapping[str, Any]) -> str:
    """Write a table, with its subtables and its lists of tables last."""
    pairs, tables = [], []
    for key, value in document.items():
        if key in _TABLES_OF_TABLES and value:
            for name, item in value.items():
                tables += [
                    "",
                    f"[{key}.{_toml_key(name)}]",
                    *(_toml_pair(*x) for x in item.items()),
                ]
        elif isinstance(value, Mapping):
            tables += ["", f"[{key}]", *(_toml_pair(*pair) for pair in value.items())]
        elif isinstance(value, list) and value and isinstance(value[0], Mapping):
            for item in value:
                tables += ["", f"[[{key}]]", *(_toml_pair(*pair) for pair in item.items())]
        else:
            pairs.append(_toml_pair(key, value))
    return "\n".join(pairs + tables) + "\n"


def _toml_key(key: str) -> str:
    return key if re.fullmatch("[A-Za-z0-9_-]+", key) else _toml(key)


def _toml_pair(key: str, value: Any) -> str:
    return f"{_toml_key(key)} = {_toml(value)}"


def _toml(value: Any) -> str:
    if isinstance(value, np.ndarray | np.generic):
        return _toml(value.tolist())
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_toml_pair(*pair) for pair in value.items())} }}" if value else "{}"
    if isinstance(value, list | tuple):
        items = [_toml(item) for item in value]
        if items and items[0].startswith(("[", "{")) and sum(map(len, items)) > 70:
            return (
                "[\n" + "".join(f"  {item},\n".replace("\n", "\n  ")[:-2] for item in items) + "]"
            )
        return f"[{', '.join(items)}]"
    if isinstance(value, float):
        return repr(value)
    if value is None:
        raise ProblemError("TOML has no way to write None. Leave that option out, or save as JSON.")
    if isinstance(value, str) and encodable(value) != value:
        raise ProblemError(
            f"TOML has no way to write the lone surrogate in {value[:60]!a}, which may come of "
            "text that was read in the wrong encoding. Change that text, or save as JSON."
        )
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
