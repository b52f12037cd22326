"""The kernel layer: its cache, and other processors."""

import ast
import compileall
import importlib
import shutil
import sys

import pytest

from tests.helpers import ROOT, python
from ttpc import kernels
from ttpc.kernels import compiling
from ttpc.search import search_path

KERNEL = """
from ttpc.kernels.compiling import kernel
from ttpc.kernels.trial_part import FACTOR

@kernel
def times(number: int) -> int:
    return FACTOR * number
"""


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Imports a small kernel anew, as a new process would. Gives its answer, and whether it had to be compiled."""
    monkeypatch.setattr(kernels, "__path__", [*kernels.__path__, str(tmp_path)])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "trial.py").write_text(KERNEL)
    (tmp_path / "trial_part.py").write_text("from ttpc.kernels.trial_constant import FACTOR")
    (tmp_path / "trial_constant.py").write_text("FACTOR = 2")

    def run():
        compiling._edition.cache_clear()
        importlib.invalidate_caches()
        times = importlib.import_module("ttpc.kernels.trial").times
        for name in ("trial", "trial_part", "trial_constant"):
            del sys.modules[f"ttpc.kernels.{name}"]
        return times(5), not times._cache_hits

    assert [run(), run()] == [(10, True), (10, False)]
    return run


def test_a_change_in_any_file_that_a_kernel_is_built_from_is_noticed(start, tmp_path):
    (tmp_path / "trial_constant.py").write_text("FACTOR = 3")
    assert [start(), start()] == [(15, True), (15, False)]
    assert len(list(tmp_path.rglob("*.nbc"))) == 1


def test_kernels_import_only_in_the_form_that_the_cache_follows():
    for file in (ROOT / "ttpc" / "kernels").glob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom | ast.Import) and "ttpc" in (line := ast.unparse(node)):
                assert line.startswith("from ttpc.kernels.") or line == "from ttpc.storage import atomic_path"


@pytest.mark.parametrize("harm", [lambda data: b"", lambda data: data[:-9], lambda data: data[:999].ljust(len(data))])
def test_a_damaged_cache_is_mended(start, tmp_path, harm):
    (file,) = tmp_path.rglob("*.nbc")
    file.write_bytes(harm(file.read_bytes()))
    assert [start(), start()] == [(10, True), (10, False)]


def test_a_cache_that_cannot_be_read_or_written_costs_only_time(start, tmp_path, monkeypatch):
    (file,) = tmp_path.rglob("*.nbc")
    file.unlink()
    file.mkdir()
    assert start() == (10, True)
    monkeypatch.setattr("numba.core.caching.CacheImpl._locator_classes", [])  # as when no folder can be written to
    assert start() == (10, True)


def test_a_frozen_program_without_sources_keeps_its_kernels(start, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "frozen", True, raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user"))
    compileall.compile_dir(tmp_path, quiet=1, legacy=True)
    shutil.rmtree(tmp_path / "cache")
    for file in tmp_path.glob("*.py"):
        file.unlink()
    assert [start(), start()] == [(10, True), (10, False)]


@pytest.mark.skipif(search_path() != "int8", reason="the compiled search does not run here")
@pytest.mark.parametrize("features", ["+avx,+avx2,+fma", "+avx,+avx2,+fma,+avx512f,+avx512bw"])
def test_a_processor_without_vnni_gets_its_own_kernels_and_exact_answers(features):
    if "512" in features and kernels.simd.WIDE != 64:
        pytest.skip("no AVX-512 here")
    script = """
import sys, ttpc
from tests.core.search.test_search import assert_exact, random_cloud, randn
assert_exact(random_cloud(4, (3, 5), 2), randn(9, 4), 1)
assert "numba" not in sys.modules
assert_exact(random_cloud(51, (30, 70), 9).astype("int4"), randn(99, 51, seed=7), 3)
assert ttpc.kernels.simd.TOP_LEVEL == 63 and "ttpc.kernels.flats" in sys.modules"""
    python("-c", script, env={"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": features, "NUMBA_OPT": "1"})
