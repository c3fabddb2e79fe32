import runpy
import subprocess
import sys

import numba
import pytest

from ratelab.native import kernel_cache

KERNEL = """
import tables
from helpers import twice
from ratelab.native.compilation import compiled

@compiled()
def kernel(x):
    return twice(x) + tables.OFFSETS[1]

print(kernel(10), sum(kernel.stats.cache_hits.values()))
"""
HELPERS = "import numba\nFACTOR = {}\n@numba.njit\ndef twice(x):\n    return x {} FACTOR\n"


def test_a_kernel_is_compiled_again_when_what_it_uses_changes_in_another_file(tmp_path):
    (tmp_path / "main.py").write_text(KERNEL)

    def run(factor, operator, offset):
        (tmp_path / "helpers.py").write_text(HELPERS.format(factor, operator))
        (tmp_path / "tables.py").write_text(f"import numpy\nOFFSETS = numpy.array([0, {offset}])\n")
        done = subprocess.run([sys.executable, "-B", "main.py"], cwd=tmp_path, capture_output=True, text=True)
        return done.stdout.strip() or done.stderr

    runs = [(2, "*", 1), (2, "*", 1), (3, "*", 1), (3, "+", 1), (3, "+", 5)]
    assert [run(*edit) for edit in runs] == ["21 0", "21 1", "31 0", "14 0", "18 0"]


@pytest.fixture
def run_kernel(tmp_path, monkeypatch):
    """Define a kernel anew and call it. Return its result, and whether it came from the cache."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    source = "from ratelab.native.compilation import kernel\n@kernel\ndef f(x):\n    return x + 1\n"
    (tmp_path / "k.py").write_text(source)

    def run():
        kernel = runpy.run_path(str(tmp_path / "k.py"), run_name="__main__")["f"]
        return kernel(1), bool(getattr(kernel, "stats", None) and kernel.stats.cache_hits)

    return run


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-9], lambda data: data[:999] + bytes(99) + data[1098:]]
)
def test_a_damaged_cache_is_rebuilt(run_kernel, tmp_path, damage):
    assert run_kernel() == (2, False)
    (file,) = tmp_path.rglob("*.kernel")
    file.write_bytes(damage(file.read_bytes()))
    assert [run_kernel(), run_kernel()] == [(2, False), (2, True)]


def test_numbas_own_cache_serves_if_its_private_parts_change(run_kernel, tmp_path, monkeypatch):
    monkeypatch.delattr(kernel_cache, "KernelCache")
    assert [run_kernel(), run_kernel()] == [(2, False), (2, True)]
    assert list(tmp_path.rglob("*.nbi"))


def test_kernels_are_plain_python_when_numba_is_switched_off(run_kernel, monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", True)
    assert run_kernel() == (2, False)
