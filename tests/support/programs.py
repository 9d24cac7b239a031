"""Run a test's program in a new process, where no kernel is loaded and the cache is its own."""

import os
import subprocess
import sys
import textwrap

IMPORTS = """
import math, os, pathlib, signal, sys, time
import numpy as np
import pytest
import hybridctl as hc
from hybridctl_plan import jit
from kernels import *
"""


def runner(folder, kernels, start="", **settings):
    """Return a function that runs pieces of a program beside `kernels`, and returns its stderr."""
    (folder / "kernels.py").write_text(kernels)
    settings = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")} | settings

    def run(*parts, **variables):
        (folder / "program.py").write_text("".join(map(textwrap.dedent, (IMPORTS, start, *parts))))
        command = [sys.executable, "-B", folder / "program.py"]
        done = subprocess.run(command, env=settings | variables, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stderr

    return run
