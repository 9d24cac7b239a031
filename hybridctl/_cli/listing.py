"""hybridctl list"""

from __future__ import annotations

import inspect
from typing import Any

from hybridctl._cli import options as opt
from hybridctl._cli import output
from hybridctl._errors import PluginError
from hybridctl._files import example_names, load
from hybridctl._model.features import Feature
from hybridctl._strategy.registry import KINDS, options_of, registry


def list_all(as_json: opt.AsJson = False) -> None:
    """List the controllers, relaxations, projections, estimators and examples."""
    sections = {
        f"{kind}s": {name: _about(kind, name) for name in registry().names(kind)} for kind in KINDS
    }
    sections["examples"] = {
        name: {"about": load(name).description.split(". ")[0] + "."} for name in example_names()
    }
    if as_json:
        output.print_json(sections | {"failures": registry().failures})
        return
    for j, (title, entries) in enumerate(sections.items()):
        print(f"\n{title}" if j else title)
        for name, entry in entries.items():
            output.print_wrapped(entry.pop("about") or "-", f"  {name:<17} ", 20)
            for key, words in entry.items():
                if words:
                    output.print_wrapped(f"{key}: {', '.join(words)}", " " * 20)


def _about(kind: str, name: str) -> dict[str, Any]:
    try:
        cls: Any = registry().find(kind, name)
    except PluginError as error:
        return {"about": str(error)}
    about = " ".join(inspect.cleandoc(cls.__doc__ or "").split("\n\n")[0].split())
    lacks = [feature for feature in Feature if feature not in getattr(cls, "supports", Feature)]
    return {"about": about, "options": list(options_of(cls)), "refuses": lacks}
