"""Kernels kept as machine code."""

import numpy as np
import pytest

from refgrid.core.jit import native


def _square(value):
    return value * value


def _power(values, scale) -> tuple[int, float]:
    total = 0.0
    for value in values:
        total += scale * _square(value)
    return len(values), total


def run():
    return native(_power)(np.array([1.0, 2.0]), 0.5)


def test_kept_code_needs_no_compiler_and_a_damaged_file_is_made_again(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    assert run() == (2, 2.5)
    (kept,) = tmp_path.glob("*.o")
    kept.write_bytes(kept.read_bytes()[:100])
    assert run() == (2, 2.5)
    monkeypatch.setattr("refgrid.core.jit._compile", None)
    assert run() == (2, 2.5)


def test_code_that_cannot_be_kept_still_runs(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("refgrid.core.jit._standalone", None)
    assert run() == (2, 2.5)
    assert not list(tmp_path.glob("*.o"))


def test_a_strided_array_is_refused():
    with pytest.raises(ValueError, match="contiguous"):
        native(_power)(np.arange(4.0)[::2], 1.0)
