"""The compiled kernels on disk."""

import errno
import os

import pytest

from pyomo_acp.runtime import compiler, jit


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Makes a kernel as a new process would have it."""

    def twice(x):
        return 2 * x

    def make():
        return jit.kernel(twice)

    monkeypatch.setattr(compiler.numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(jit, "_fingerprint", lambda module: 0)
    return make


def test_a_full_disk_is_a_warning(fresh, monkeypatch, caplog):
    def full(*arguments):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "replace", full)
    compiler._warn_once.cache_clear()
    kernel = fresh()
    assert (kernel(2), kernel(0.25)) == (4, 0.5)
    assert caplog.text.count("No space left") == 1


def test_a_damaged_file_is_replaced(fresh, tmp_path):
    fresh()(2)
    for path in tmp_path.rglob("*.nb?"):
        path.write_bytes(path.read_bytes()[:40])
    for hits in (0, 1):
        kernel = fresh()
        assert (kernel(2), len(kernel.entry.stats.cache_hits)) == (4, hits)


def test_two_writers_at_once_keep_both_signatures(fresh, monkeypatch):
    def overtaken(*paths):
        monkeypatch.setattr(os, "replace", replace)
        fresh()(0.25)
        replace(*paths)

    replace = os.replace
    monkeypatch.setattr(os, "replace", overtaken)
    fresh()(2)
    kernel = fresh()
    assert (kernel(2), kernel(0.25), len(kernel.entry.stats.cache_hits)) == (4, 0.5, 2)
