"""The package as strangers get it."""

import subprocess
import sys
import zipfile
from pathlib import Path

from scratch import PIP_INSTALL, environment

ROOT = Path(__file__).parents[2]


def build(target, folder):
    command = [sys.executable, "-m", "hatchling", "build", "-t", target, "-d", folder]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    return next(folder.iterdir())


def test_the_wheel_has_every_package_typed_and_the_examples(tmp_path):
    files = set(zipfile.ZipFile(build("wheel", tmp_path)).namelist())
    packages = ["hybridctl", *(path.name for path in (ROOT / "plugins").glob("hybridctl_*"))]
    assert {f"{package}/py.typed" for package in packages} <= files
    data = [*ROOT.glob("hybridctl/examples/*.*"), *ROOT.glob("plugins/hybridctl_c/c/*.*")]
    assert {x.relative_to(ROOT).as_posix().removeprefix("plugins/") for x in data} <= files
    assert "hybridctl/examples/heat_pump.csv" in files
    assert not [file for file in files if "template" in file or "__pycache__" in file]


def test_installed_from_the_sdist_it_compares_with_no_writable_cache(tmp_path):
    run = environment(tmp_path / "venv", with_hybridctl=False)
    run(*PIP_INSTALL, "--no-compile", build("sdist", tmp_path / "dist"))
    # A file in the place of each cache folder stops even a superuser from writing there.
    (blocked := tmp_path / "blocked").touch()
    for module in (tmp_path / "venv").glob("**/site-packages/hybridctl_*/**/__init__.py"):
        module.with_name("__pycache__").touch()
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    out, err = run("hybridctl", "compare", "kreiss", **homes)
    assert "no cache folder can be written" in err
    assert "is cached" not in err
    exact = [line.split()[0] for line in out.splitlines() if "optimal        8.52651106582" in line]
    assert {"branch-and-bound", "exact-dp", "pruned-dp"} <= set(exact)
    assert not list(tmp_path.glob("**/*.nbc"))
