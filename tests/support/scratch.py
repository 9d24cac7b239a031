"""A scratch virtual environment that sees this one's packages, so nothing is downloaded."""

import os
import subprocess
import sys
import venv

PIP_INSTALL = (
    "pip",
    "install",
    "--no-index",
    "--no-deps",
    "--no-build-isolation",
    "--ignore-installed",
)


def environment(folder, *, with_hybridctl):
    """Create it, and return a function that runs a module in it and returns stdout and stderr."""
    venv.create(folder)
    python = next(folder.glob("*/python"), None) or folder / "Scripts" / "python.exe"
    # A plain line adds a folder to the path. `addsitedir` also follows its editable installs.
    line = "import site; site.addsitedir({!r})\n" if with_hybridctl else "{}\n"
    lines = (line.format(path) for path in sys.path if path.endswith("-packages"))
    (next(folder.glob("**/site-packages")) / "parent.pth").write_text("".join(lines))

    def run(*arguments, **variables):
        options = {
            "cwd": folder,
            "env": os.environ | variables,
            "capture_output": True,
            "text": True,
        }
        done = subprocess.run([python, "-m", *arguments], **options)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout, done.stderr

    return run
