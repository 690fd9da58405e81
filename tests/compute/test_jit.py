import os
import runpy
import shutil
import subprocess
import sys

import numba
import numpy as np
import pytest

from srff_dask.compute import jit
from tests.support import ROOT

MODULE = """
from srff_dask.compute.jit import compiled

@compiled
def first(values):
    return values[0]
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Loads a compiled function afresh, as a new process would, with its cache in tmp_path."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "loop.py").write_text(MODULE)
    yield lambda: runpy.run_module("loop")["first"]
    sys.modules.pop("loop", None)


def test_a_second_run_compiles_nothing(load):
    load()(np.ones(1))
    again = load()
    assert again(np.ones(1)) == 1
    assert again.stats.cache_hits and not again.stats.cache_misses


def test_code_filed_under_another_signature_is_not_run(load, tmp_path):
    first = load()
    first(np.ones(2))
    first(np.ones(2, np.float32))
    one, other = tmp_path.rglob("*.nbc")
    shutil.copy(one, other)  # as when two processes pick the same file name at once
    for dtype in (np.float32, np.float64):
        assert load()(np.full(2, 3, dtype)) == 3


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_an_empty_cache_file_is_replaced(load, tmp_path, pattern):
    load()(np.ones(1))
    next(tmp_path.rglob(pattern)).write_bytes(b"")
    assert load()(np.ones(1)) == 1
    again = load()
    again(np.ones(1))
    assert again.stats.cache_hits


@pytest.mark.parametrize("method", [None, lambda self, key, more: None], ids=["gone", "changed"])
def test_a_numba_with_another_cache_only_costs_a_compilation(load, monkeypatch, method):
    monkeypatch.setattr(numba.core.caching.IndexDataCacheFile, "load", method)
    assert load()(np.full(1, 3.0)) == 3


def test_a_numba_that_loads_otherwise_still_uses_its_cache(load, monkeypatch):
    load()(np.ones(1))
    cache, original = numba.core.caching.Cache, numba.core.caching.Cache._load_overload
    monkeypatch.setattr(cache, "load_overload", original)
    monkeypatch.delattr(cache, "_load_overload")
    again = load()
    assert again(np.ones(1)) == 1 and again.stats.cache_hits


def test_a_new_version_compiles_afresh(load, monkeypatch):
    load()(np.ones(1))
    monkeypatch.setattr(jit, "__version__", "99.0.0")
    again = load()
    again(np.ones(1))
    assert again.stats.cache_misses and not again.stats.cache_hits


def test_a_change_to_a_called_loop_compiles_its_caller_afresh(load, tmp_path, monkeypatch):
    from srff_dask.compute import elementary

    called = next(name for name, value in vars(elementary).items() if hasattr(value, "py_func"))
    (tmp_path / "loop.py").write_text(f"from {elementary.__name__} import {called}\n{MODULE}")
    load()(np.ones(1))
    digest = jit._file_digest
    monkeypatch.setattr(jit, "_file_digest", lambda f: digest(f) * (f != elementary.__file__))
    again = load()
    again(np.ones(1))
    assert again.stats.cache_misses and not again.stats.cache_hits


@pytest.mark.parametrize("has_own_cache", [True, False])
def test_loops_compiled_at_installation_serve_a_user_who_cannot_write_there(
    load, tmp_path, monkeypatch, has_own_cache
):
    def refuse(self):
        raise PermissionError

    with monkeypatch.context() as installing:
        installing.setattr(numba.config, "CACHE_DIR", "")
        load()(np.ones(1))
    assert list(tmp_path.glob("__pycache__/*.nbc"))
    if not has_own_cache:
        monkeypatch.setattr(numba.core.caching._CacheLocator, "ensure_cache_path", refuse)
    again = load()
    assert again(np.ones(1)) == 1 and again.stats.cache_hits and not again.stats.cache_misses


def test_runs_from_a_read_only_install_with_no_writable_home(tmp_path):
    # Files where the cache folders would go stop even root, whom permissions do not.
    package = tmp_path / "srff_dask"
    shutil.copytree(ROOT / "srff_dask", package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "compute" / "__pycache__").touch()
    (home := tmp_path / "home").touch()
    environment = os.environ | {"HOME": str(home), "XDG_CACHE_HOME": str(home)}
    environment.pop("NUMBA_CACHE_DIR", None)
    script = "import srff_dask as s; print(s.__file__, s.make_rule(1, 2).transform([[0.0]]))"
    output = subprocess.check_output(
        [sys.executable, "-c", script], cwd=tmp_path, env=environment, text=True
    )
    assert output.strip() == f"{package / '__init__.py'} [[1. 0.]]"
    assert not list(tmp_path.rglob("*.nbi"))
