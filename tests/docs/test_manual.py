"""The manual's links lead somewhere, and its Python runs."""

import re
from pathlib import Path

import numpy as np

import refgrid
from tests.support.rasters import north_up, write_raster

ROOT = Path(__file__).parents[2]


def test_every_link_has_a_target_and_the_readme_lists_every_page():
    pages = sorted((ROOT / "docs").rglob("*.md"))
    for page in [ROOT / "README.md", *pages]:
        for target in re.findall(r"\]\((?!\w+:|#)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in pages if str(page.relative_to(ROOT)) not in readme] == []


def test_the_python_page(db, tmp_path, monkeypatch):
    page = (ROOT / "docs" / "reference" / "python.md").read_text()
    monkeypatch.chdir(tmp_path)
    write_raster("scene_20240531.tif", np.full((4, 4), 7.0), north_up(20, 52, 0.01))
    scope = {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], scope)
    assert float(scope["cube"].to_dataarray().isel(variable=0).mean()) == 7
    assert (tmp_path / "red.tif").exists()
    for owner, name in re.findall(r"`(db|refgrid)\.(\w+)", page):
        assert hasattr(db if owner == "db" else refgrid, name), name
