import re
from pathlib import Path

import numpy as np
import psycopg
from shapely import box

from tests.support.layers import ewkt, ingest

COOKBOOK = Path(__file__).parents[2] / "docs" / "how-to" / "cookbook.md"
WEST, SOUTH = 4_902_000, 3_198_000


def make_valley(db, sql, folder):
    db.create_grid("valley", (WEST, SOUTH, WEST + 10_000, SOUTH + 10_000), "1km", 3035)
    db.create_layer("cover", "valley", categorical=True, period="year")
    db.create_layer("ndvi", "valley", period="month")
    before = np.tile(np.repeat(np.uint8([1, 2]), 5), (10, 1))
    after = before.copy()
    after[:4, 4] = 3
    ingest(db, folder, "cover", before, "2018-06-01")
    ingest(db, folder, "cover", after, "2024-06-01")
    for day, cover, by_class in (
        ("2023-07-15", before, (0.8, 0.6)),
        ("2024-06-15", after, (0.7, 0.5, 0.1)),
        ("2024-07-15", after, (0.8, 0.7, 0.1)),
        ("2024-08-15", after, (0.7, 0.3, 0.1)),
    ):
        values = np.take(by_class, cover - 1)
        if day == "2024-07-15":
            values[8:] = np.nan
        ingest(db, folder, "ndvi", values, day)
    for row in enumerate(("Forest", "Crops", "Town"), 1):
        sql("INSERT INTO refgrid.legend VALUES ('cover', %s, %s)", *row)
    sql("CREATE TABLE districts (name text, geom geometry)")
    for name, south in (("North", SOUTH + 5000), ("South", SOUTH)):
        half = box(WEST, south, WEST + 10_000, south + 5000)
        sql("INSERT INTO districts VALUES (%s, %s)", name, ewkt(half, 3035))


def test_every_recipe_gives_the_table_under_it(db, sql, tmp_path):
    make_valley(db, sql, tmp_path)
    text = COOKBOOK.read_text(encoding="utf-8")
    recipes = re.findall(r"```sql\n(.*?)```\n\n((?:\|[^\n]*\n)+)", text, re.DOTALL)
    assert len(recipes) == text.count("```sql") >= 10
    with psycopg.connect(db.url) as connection:
        for query, table in recipes:
            header, _, *rows = (line.strip("| ").split(" | ") for line in table.splitlines())
            cursor = connection.execute(query)
            while cursor.nextset():
                pass
            assert [column.name for column in cursor.description] == header
            found = [[str(value).removesuffix(".0") for value in row] for row in cursor]
            assert found == rows, query
