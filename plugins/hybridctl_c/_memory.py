"""The size of an export's state on a 32-bit target, read from its header."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping

_STRUCT = re.compile(r"(typedef )?struct \{([^{}]*)\} (\w+);")


def state_bytes(header: str, known: Mapping[str, int], real: int) -> int:
    """Lay out `pfx_state`, where a real takes `real` bytes, and an int, a long or a pointer 4."""
    text = re.sub(r"/\*.*?\*/", "", header, flags=re.S)
    macros = dict(re.findall(r"#define PFX_(\w+) (.*)", text)) | {
        x: str(int(n)) for x, n in known.items()
    }
    sizes = {"char": 1, "short": 2, "int": 4, "long": 4, "pfx_real": real}
    types = {name: (size, size) for name, size in sizes.items()}  # the size, and the alignment
    types["pfx_cost"] = types["pfx_real"]  # unless it is a struct
    while found := _STRUCT.search(text):
        size, widest = 0, 1
        for declaration in found[2].split(";")[:-1]:
            kind, names = re.sub(r"\b(const|signed|unsigned) ", "", declaration).split(None, 1)
            for name in names.split(","):
                each, alignment = (4, 4) if name.strip().startswith("*") else types[kind]
                count = math.prod(_value(x, macros) for x in re.findall(r"\[(.*?)\]", name))
                size, widest = size + -size % alignment + each * count, max(widest, alignment)
        types[found[3]] = size + -size % widest, widest
        text = text.replace(found[0], "" if found[1] else f"{found[3]} {found[3]};")
    return types["pfx_state"][0]


def _value(expression: str, macros: Mapping[str, str]) -> int:
    """Evaluate sums, products and brackets of macros and whole numbers."""
    text = re.sub(r"PFX_(\w+)", lambda x: str(_value(macros[x[1]], macros)), expression)
    while "(" in text:
        text = re.sub(r"\(([^()]*)\)", lambda x: str(_value(x[1], macros)), text)
    return sum(math.prod(map(int, term.split("*"))) for term in text.split("+"))
