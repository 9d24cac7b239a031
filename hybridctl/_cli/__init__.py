"""The command line."""

from __future__ import annotations

import codecs
import sys
import warnings
from typing import Annotated, Any

import typer

from hybridctl import __version__
from hybridctl._cli import compare, compiling, export, listing, options, output, solve, study
from hybridctl._errors import HybridctlError
from hybridctl._files.text import as_ascii

app = typer.Typer(
    help="Optimal control of discrete-time switched linear systems, with a proof.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command("solve")(solve.solve)
app.command("compare")(compare.compare)
app.command("study")(study.study)
app.command("export")(export.export)
app.command("compile")(compiling.compile_all)
app.command("list")(listing.list_all)


def _version(asked: bool) -> None:
    if asked:
        print(f"hybridctl {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_version, help="Show the version.")
    ] = False,
    verbose: options.Verbose = False,
) -> None:
    pass


def _respell(error: Any) -> tuple[str, int]:
    return as_ascii(error.object[error.start : error.end]), error.end


def main() -> None:
    """Run the command line. A user's mistake gives one message and the exit code 1."""
    warnings.formatwarning = lambda message, *_, **__: output.notice(f"warning: {message}") + "\n"
    codecs.register_error("hybridctl", _respell)  # a legacy console lacks some of the symbols
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="hybridctl")
    try:
        app(prog_name="hybridctl")
    except HybridctlError as error:
        print(output.notice(f"error: {error}"), file=sys.stderr)
        sys.exit(1)
