"""This checkout and its releases, each in a process of its own."""

import contextlib
import functools
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
_SERVER = """
import json, sys, time
from statistics import median
import hybridctl as hc
import hybridctl.kit
from hybridctl import families
from benchmarks import houses
from benchmarks.cases import converters, everyday, published

def solve(pair, **options):
    started = time.perf_counter()
    result = hc.solve(*pair, **options)
    return time.perf_counter() - started, result.cost, result.gap, result.status

def megabytes():
    with open("/proc/self/status") as status:  # ru_maxrss would start at the parent's
        return next(int(line.split()[1]) / 1e3 for line in status if "VmHWM" in line)

for line in sys.stdin:
    print(json.dumps(eval(line)), flush=True)
"""


@functools.cache
def _scratch():
    return tempfile.TemporaryDirectory(prefix="hybridctl-")


@functools.cache
def checkout(release):
    """Return a folder as it is, or a temporary one with the files of a commit."""
    if Path(release).is_dir():
        return Path(release).resolve()
    archive = subprocess.run(["git", "archive", release], cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise ValueError(f"{release} is no folder and no commit: {archive.stderr.decode()}")
    folder = tempfile.mkdtemp(dir=_scratch().name)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return Path(folder)


def environment(folder=ROOT, **variables):
    """Return the environment in which Python imports the hybridctl of a checkout."""
    paths = os.pathsep.join(map(str, [folder, folder / "plugins", ROOT / "tests"]))
    return os.environ | {"PYTHONPATH": paths} | variables


class Process:
    """A new process of a checkout, which evaluates expressions in the names of `_SERVER`."""

    def __init__(self, folder=ROOT):
        self._child = subprocess.Popen(
            [sys.executable, "-c", _SERVER],
            env=environment(folder, HYBRIDCTL_COMPILE="always"),
            cwd=folder,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def __call__(self, expression):
        print(expression, file=self._child.stdin, flush=True)
        if not (answer := self._child.stdout.readline()):
            raise RuntimeError(f"The process ended at {expression}.")
        return json.loads(answer)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._child.kill()
        with contextlib.suppress(BrokenPipeError):
            self._child.communicate()
