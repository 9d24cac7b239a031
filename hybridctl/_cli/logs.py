"""Show the package's log on stderr."""

from __future__ import annotations

import logging
import sys

import typer


class _Lines(logging.StreamHandler):  # type: ignore[type-arg]
    def format(self, record: logging.LogRecord) -> str:
        blank = f"\r{'':78}\r" if sys.stderr.isatty() else ""  # wipes a run's line of progress
        return blank + super().format(record)


def show_log(context: typer.Context, asked: bool) -> bool:
    """If asked, print the logger "hybridctl" from the level INFO up, until the command ends."""
    logger = logging.getLogger("hybridctl")
    if asked and not any(isinstance(handler, _Lines) for handler in logger.handlers):
        handler, level = _Lines(), logger.level
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
        context.find_root().call_on_close(lambda: logger.removeHandler(handler))
        context.find_root().call_on_close(lambda: logger.setLevel(level))
    return asked
