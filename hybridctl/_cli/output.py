"""What the commands print and draw."""

from __future__ import annotations

import contextlib
import io
import json
import os
import shutil
import signal
import sys
import textwrap
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hybridctl._cli.options import options_named
from hybridctl._errors import ProblemError
from hybridctl._files import disk
from hybridctl._files.text import plain
from hybridctl._plots import plot
from hybridctl._plots.axes import literal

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


def notice(text: str) -> str:
    """Break a message for stderr at its spaces, if a terminal would break it anywhere."""
    if not sys.stderr.isatty():
        return text
    width = max(shutil.get_terminal_size().columns, 60)
    whole = {"break_long_words": False, "break_on_hyphens": False}
    return "\n".join(textwrap.fill(line, width, **whole) for line in text.split("\n"))  # type: ignore[arg-type]


def check_picture(plot: Path | None, signals: object, log: bool) -> None:
    """Refuse a picture that cannot be written, and its options where there is none."""
    if plot is None and (signals or log):
        raise ProblemError("--signals and --log shape a picture, so they need --plot FILE.")
    check_target(plot, PICTURES)


def check_target(path: Path | None, kinds: tuple[str, ...]) -> None:
    """Refuse a file that cannot be written, before the work that is to go into it."""
    if path is not None:
        with disk.naming(path):
            disk.kind_of(path, kinds)
            if path.is_dir() or not os.access(path.parent, os.W_OK):
                raise ProblemError("It is a folder, or its folder is missing or read-only.")


def save_figure(path: Path, draw: Callable[[], Any]) -> None:
    """Write the figure of the artist that `draw` returns, with no window."""
    import matplotlib

    matplotlib.use("agg")
    buffer = io.BytesIO()
    draw().figure.savefig(buffer, format=path.suffix[1:].lower(), dpi=130)
    with disk.naming(path):
        disk.write_atomically(path, buffer.getvalue())


def save_runs(path: Path, runs: Any, title: str, signals: Any, log: bool) -> None:
    """Write the picture of a run, or of several by their labels."""
    save_figure(
        path,
        lambda: plot(runs, signals=signals, log=log)[0].set_title(
            literal(title), fontsize="medium"
        ),
    )


def _status(text: str) -> None:
    """Write over the last line of a terminal."""
    if sys.stderr.isatty():
        print(f"\r{text[:78]:<78}\r", end="", file=sys.stderr, flush=True)


@dataclass
class Watch:
    """A controller's `spec`, and whether Ctrl-C has cut its solve short."""

    spec: dict[str, Any]
    interrupted: bool = False


@contextlib.contextmanager
def watched(spec: dict[str, Any]) -> Iterator[Watch]:
    """Show a run's progress on a terminal, and let Ctrl-C end a search as a limit would.

    Whatever a strategy prints goes to stderr, which leaves stdout to the result.
    """
    watch, usual = Watch(spec), signal.getsignal(signal.SIGINT)
    in_main_thread = threading.current_thread() is threading.main_thread()

    def interrupt(*_: object) -> None:
        if watch.interrupted:
            raise KeyboardInterrupt
        watch.interrupted = True

    def show(now: Any) -> bool:
        if in_main_thread and usual is signal.default_int_handler:
            signal.signal(signal.SIGINT, interrupt)
        figures = f"best {now.cost:.8g}  bound {now.lower_bound:.8g}  gap {now.gap:.1e}"
        _status(f"{now.seconds:5.1f} s  {figures}")
        return watch.interrupted

    if "callback" in options_named(spec["name"]):
        watch.spec = {"callback": show} | spec
    try:
        _status(f"running {spec['name']}")
        with contextlib.redirect_stdout(sys.stderr):
            yield watch
    finally:
        _status("")
        if in_main_thread:
            signal.signal(signal.SIGINT, usual)
