"""Kernels: when they compile, for which types, and what a damaged cache does."""

import os
import subprocess
import sys

PROGRAM = """
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from hybridctl_plan import jit


@jit.inlined
def first(x: jit.ConstVector) -> float:
    return x[0]


@jit.kernel
def scaled(x: jit.ConstVector, factor: float) -> float:
    return factor * first(x)


assert jit.compile_seconds() == 0
x = np.array([2.0])
with ThreadPoolExecutor(4) as pool:
    assert list(pool.map(scaled, [x] * 4, range(4))) == [0, 2, 4, 6]
x.flags.writeable = False
assert scaled(x, 0.5) == 1
with pytest.raises(TypeError):
    scaled(np.array([2]), 1.0)
assert (len(scaled.signatures), len(first.signatures)) == (1, 0)
assert jit.compile_seconds() > 0
"""


def test_a_kernel_compiles_when_first_called_and_again_if_its_cache_is_damaged(tmp_path):
    (program := tmp_path / "program.py").write_text(PROGRAM)

    def compiles():
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        run = subprocess.run(
            [sys.executable, program], env=environment, capture_output=True, text=True
        )
        assert run.returncode == 0, run.stderr
        return "compiling" in run.stderr

    assert compiles()
    (index,), (code,) = tmp_path.rglob("*.nbi"), tmp_path.rglob("*.nbc")
    index.write_bytes(index.read_bytes()[:20])
    assert compiles()
    data = bytearray(code.read_bytes())
    data[len(data) // 4] ^= 0xFF
    code.write_bytes(data)
    assert compiles()
    assert not compiles()
