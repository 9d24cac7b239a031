"""Describe the public names and the command line. Run it at a release to record them."""

import dataclasses
import enum
import importlib
import inspect
import json
import re
import sys
from pathlib import Path

import typer

from hybridctl._cli import app

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted([*ROOT.glob("docs/*.md"), *ROOT.glob("docs/internals/*.md")])]
MODULES = ["hybridctl", *(f"hybridctl.{name}" for name in ("kit", "families", "study", "testing"))]
MODULES += sorted(path.name for path in (ROOT / "plugins").glob("hybridctl_*"))
MODULES += ["hybridctl.analysis", "hybridctl_search.parts"]


def arguments(function):
    """Return [name, kind, whether it is required] for each parameter."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [[p.name, p.kind.name, p.default is p.empty] for p in parameters]


def _members(cls):
    if issubclass(cls, enum.Enum):
        return {member.name: member.value for member in cls}
    own = [base for base in cls.__mro__ if base.__module__.startswith("hybridctl")]
    names = {name for base in own for name in (*vars(base), *inspect.get_annotations(base))}
    names |= {f.name for f in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    return {
        name: arguments(member) if inspect.isroutine(member := getattr(cls, name, None)) else []
        for name in sorted(names)
        if not name.startswith("_")
    }


def names():
    """Return the arguments of each public name, and of each member of a class."""
    found = {}
    for module in MODULES:
        for name in importlib.import_module(module).__all__:
            item = getattr(sys.modules[module], name)
            ours = getattr(item, "__module__", "").startswith("hybridctl")
            plain = ours and not isinstance(item, enum.EnumType)
            found[f"{module}.{name}"] = arguments(item) if plain else []
            if ours and inspect.isclass(item):
                found |= {f"{module}.{name}.{key}": x for key, x in _members(item).items()}
    return found


def flags():
    """Return the flags of each command."""
    commands = typer.main.get_command(app).commands
    return {
        name: sorted(flag for p in command.params for flag in p.opts if flag.startswith("-"))
        for name, command in commands.items()
    }


def blocks(page):
    """Return [language, code] for each example of a page."""
    return [list(x) for x in re.findall(r"```(\w*)\n(.*?)```", page.read_text("utf-8"), re.S)]


if __name__ == "__main__":
    programs = {page.name: [x for x in blocks(page) if x[0] != "text"] for page in PAGES}
    parts = {"names": names(), "flags": flags(), "programs": programs}
    lines = (
        f'"{title}": {{\n'
        + ",\n".join(f"  {json.dumps(key)}: {json.dumps(x)}" for key, x in part.items() if x != "")
        + "\n}"
        for title, part in parts.items()
    )
    print("{" + ",\n".join(lines) + "}")
