"""Row groups long enough to be skimmed, in each type that has a lighter form, against brute force."""

from datetime import date, timedelta
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from conftest import front

ROWS = 12_000
# Each makes a value that rises with a number from -50 to 49.
TYPES = {
    "narrow": (pa.decimal128(9, 2), lambda n: Decimal(n * 19_999_999) / 100),
    "middle": (pa.decimal128(18, 2), lambda n: Decimal(n * (2 * 10**16 - 1)) / 100),
    "wide": (pa.decimal128(27, 0), lambda n: Decimal(n * 10**25)),
    "day": (pa.date32(), lambda n: date(1970, 1, 1) + timedelta(n)),
    "word": (pa.string(), lambda n: f"word number {n + 50:02}"),
    "huge": (pa.uint64(), lambda n: 2**63 + n),
    "single": (pa.float32(), lambda n: n / 4),
}
WRITERS = {
    "defaults": {},
    "plain": {"use_dictionary": False, "data_page_version": "2.0", "max_rows_per_page": 1700},
    "integers": {"store_decimal_as_integer": True, "write_page_index": True, "max_rows_per_page": 2500},
}
NULL = 1000


def tied_front(points):
    """Few rows differ, so those are compared in pairs."""
    distinct, places = np.unique(points, axis=0, return_inverse=True)
    is_best = np.array([(distinct <= point).all(axis=1).sum() == 1 for point in distinct])
    return np.flatnonzero(is_best[places])


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("kind", TYPES)
def test_criteria_groups_and_filters_see_the_true_values(program, tmp_path, kind, writer):
    rng = np.random.default_rng(1)
    a, group = rng.integers(-50, 48, ROWS), rng.integers(-1, 2, ROWS)
    b = a + rng.integers(0, 3, ROWS)
    for numbers in (a, b, group):
        numbers[rng.random(ROWS) < 0.05] = NULL
    data_type, value = TYPES[kind]
    columns = {
        name: pa.array([None if n == NULL else value(n) for n in numbers.tolist()], data_type)
        for name, numbers in {"a": a, "b": b, "g": group}.items()
    }
    table = pa.table({"id": range(ROWS), **columns})
    pq.write_table(table, tmp_path / "t.parquet", row_group_size=5000, **WRITERS[writer])
    select = f"SELECT id FROM '{tmp_path}/t.parquet'"

    def expected(*parts):
        points = np.column_stack([a, np.where(b == NULL, NULL, -b)])
        return sorted(
            row for part in parts for row in np.flatnonzero(part)[tied_front(points[part])].tolist()
        )

    groups = [group == number for number in (-1, 0, 1, NULL)]
    assert program.ids(f"{select} SKYLINE OF a, b MAX") == expected(np.full(ROWS, True))
    assert program.ids(f"{select} SKYLINE OF g DIFF, a, b MAX") == expected(*groups)
    passes = (group > a) & (group != NULL)
    filtered = expected(*(part & passes for part in groups[:3]))
    assert program.ids(f"{select} WHERE g > a SKYLINE OF g DIFF, a, coalesce(b, b) MAX") == filtered


@pytest.mark.parametrize("options", [{}, {"write_page_checksum": True}, {"data_page_version": "2.0"}])
def test_floats_that_do_not_compress(program, tmp_path, options):
    """They pass through a dictionary of 1 MB, and then through plain pages."""
    points = np.random.default_rng(2).random((400_000, 2))
    is_null = np.arange(len(points)) % 997 == 0
    a, b = pa.array(points[:, 0]), pa.array(points[:, 1], mask=is_null)
    pq.write_table(pa.table({"id": range(len(a)), "a": a, "b": b}), tmp_path / "t.parquet", **options)
    points[is_null, 1] = np.inf
    select = f"SELECT * FROM '{tmp_path}/t.parquet'"

    assert program.ids(f"{select} SKYLINE OF a, b") == front(points)
    rows = program.rows(f"SET skyline.seed = 1; {select} APPROX SKYLINE 0.5 0.1 OF a, b")
    assert rows and all([row["a"], row.get("b") or np.inf] == points[row["id"]].tolist() for row in rows)
