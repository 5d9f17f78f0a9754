"""CI fails where a developer's machine skips."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

TESTS = """
import pytest

@pytest.fixture
def data():
    pytest.skip("there are no sample files")

def test_files(data): ...

@pytest.mark.skipif(True, reason="CDO is not installed")
def test_program(): ...

def test_optional():
    pytest.skip("no QGIS")
"""


@pytest.mark.parametrize(("ci", "summary"), [("true", "1 skipped, 3 errors"), ("", "4 skipped in")])
def test_only_what_ci_does_not_install_may_skip(tmp_path, ci, summary):
    (tmp_path / "test_some.py").write_text(TESTS)
    (tmp_path / "test_extra.py").write_text("import pytest\npytest.importorskip('not_there')")
    root = str(Path(__file__).parents[2])
    environment = os.environ | {"CI": ci, "PYTHONPATH": root, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    words = ["-m", "pytest", "-p", "tests.fixtures.ci", "--continue-on-collection-errors"]
    done = subprocess.run(
        [sys.executable, *words], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert summary in done.stdout.splitlines()[-1]
    assert done.returncode == (1 if ci else 0)
