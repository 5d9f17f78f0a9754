"""Kernels kept as machine code."""

import runpy
import subprocess
import sys

import numpy as np
import pytest

from refgrid.core.jit import native
from tests.support.world import write_scene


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


KERNEL = """
import numpy as np
from refgrid.core.jit import native
TABLE = np.array([{table}])
def helper(x):
    return x * {factor}
@native
def kernel(x) -> float:
    return helper(x) + TABLE[0]
"""


@pytest.mark.parametrize(
    ("change", "result"), [({"factor": 3.0}, 30.5), ({"table": 0.25}, 20.25)], ids=str
)
def test_an_upgrade_under_a_running_process_does_not_inherit_its_code(
    tmp_path, monkeypatch, change, result
):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    source, first = tmp_path / "kernels.py", {"factor": 2.0, "table": 0.5}
    source.write_text(KERNEL.format(**first))
    running = runpy.run_path(source)["kernel"]
    source.write_text(KERNEL.format(**first | change))
    assert running(10.0) == 20.5
    assert runpy.run_path(source)["kernel"](10.0) == result


def test_a_later_ingest_and_export_load_the_real_kernels_without_numba(world, cli, tmp_path):
    def commands(name, seed):
        scene = write_scene(tmp_path / f"{name}.tif", seed)
        return [
            ["ingest", str(scene), "--layer", "value=1", "--layer", "kind=2"],
            ["export", "value", str(tmp_path / f"{name}_map.tif"), "--to", "EPSG:3857"],
        ]

    for words in commands("first", 1) + commands("second", 2):
        cli(*words)
    script = f"""if True:
        import sys
        from refgrid.cli.main import run
        codes = [run(words) for words in {commands("third", 3)}]
        print(codes, "llvmlite" in sys.modules, "numba" in sys.modules)
    """
    said = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert said.splitlines()[-1] == "[0, 0] True False"
    assert len(world.scenes("value")) == 3
