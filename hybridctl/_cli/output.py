"""What the commands print and draw."""

from __future__ import annotations

import contextlib
import io
import json
import os
import shutil
import sys
import textwrap
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from hybridctl._cli.options import options_named
from hybridctl._errors import ProblemError
from hybridctl._files import disk
from hybridctl._files.text import plain

PICTURES = (".png", ".svg", ".pdf")


def print_json(document: Any) -> None:
    """Print one line of JSON."""
    print(json.dumps(plain(document)))


def print_wrapped(text: str, first: str = "", indent: int | None = None) -> None:
    """Print a paragraph at the terminal's width, after a label."""
    width, rest = (
        max(shutil.get_terminal_size().columns, 60),
        " " * (len(first) if indent is None else indent),
    )
    print(
        textwrap.fill(
            text, width, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False
        )
    )


def check_target(path: Path | None, kinds: tuple[str, ...]) -> None:
    """Refuse a file that cannot be written, before the work that is to go into it."""
    if path is not None:
        with disk.naming(path):
            disk.kind_of(path, kinds)
            if path.is_dir() or not os.access(path.parent, os.W_OK):
                raise ProblemError("It is a folder, or its folder is missing or read-only.")


def save_figure(path: Path, draw: Callable[[], Any]) -> None:
    """Write the figure of the Axes that `draw` returns, with no window."""
    import matplotlib

    matplotlib.use("agg")
    buffer = io.BytesIO()
    draw().figure.savefig(buffer, format=path.suffix[1:].lower(), dpi=130)
    with disk.naming(path):
        disk.write_atomically(path, buffer.getvalue())


@contextlib.contextmanager
def watched(spec: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield the controller with a callback that shows a long solve on a terminal.

    Whatever a strategy prints goes to stderr, which leaves stdout to the result.
    """
    shown = False

    def show(now: Any) -> None:
        nonlocal shown
        if shown := now.seconds > 0.3:
            figures = f"best {now.cost:.8g}  bound {now.lower_bound:.8g}  gap {now.gap:.1e}"
            print(
                f"\r{now.seconds:5.1f} s  {figures}".ljust(76), end="", file=sys.stderr, flush=True
            )

    live = sys.stderr.isatty() and "callback" in options_named(spec["name"])
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield {"callback": show} | spec if live else spec
    finally:
        if shown:
            print("\r".ljust(76), end="\r", file=sys.stderr, flush=True)
