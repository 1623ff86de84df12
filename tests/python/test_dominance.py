"""`EXISTS` with inequalities on generated Parquet files, against DuckDB's rows."""

import random
from datetime import date, timedelta
from decimal import Decimal

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

# Each column's type, and its value for a number from 0 to 29.
COLUMNS = {
    "whole": (pa.int32(), lambda n: n - 9),
    "huge": (pa.uint64(), lambda n: 2**63 - 20 + n),
    "twice": (pa.float64(), lambda n: {0: -0.0, 1: 0.0, 29: float("inf")}.get(n, n / 4 - 2)),
    "single": (pa.float32(), lambda n: n / 2),
    "money": (pa.decimal128(9, 2), lambda n: Decimal(n) / 4),
    "day": (pa.date32(), lambda n: date(1969, 12, 20) + timedelta(n)),
    "word": (pa.string(), lambda n: f"a rather long word {n:02}"),
}
SHIFTS = {"whole": " - 2", "twice": " * 0.5", "money": " + 1"}


def write(path, rows, rng):
    columns = {"id": pa.array(range(rows)), "g": [rng.choice([0, 1, 2, None]) for _ in range(rows)]}
    for name, (kind, value) in COLUMNS.items():
        values = [None if rng.random() < 0.03 else value(rng.randrange(30)) for _ in range(rows)]
        columns[name] = pa.array(values, kind)
    pq.write_table(pa.table(columns), path, row_group_size=700, store_decimal_as_integer=True)
    return f"'{path}'"


def condition(rng):
    signs = {name: rng.choice("<>") for name in rng.sample(list(COLUMNS), rng.randint(1, 5))}
    if rng.random() < 0.5:
        parts = [f"s.{name} {sign}= t.{name}" for name, sign in signs.items()]
        better = (f"s.{name} {sign} t.{name}" for name, sign in signs.items())
        parts.append(f"({' OR '.join(better)})")
    else:
        parts = [
            f"t.{name}{SHIFTS.get(name, '')} {sign}{rng.choice(['', '='])} s.{name}"
            for name, sign in signs.items()
        ]
    return " AND ".join(parts + rng.choice([[], [], ["s.g = t.g"], ["s.id % 3 = 0"]]))


@pytest.mark.parametrize("seed", range(4))
def test_exists_gives_the_rows_of_duckdb(program, tmp_path, seed):
    rng = random.Random(seed)
    inner, outer = write(tmp_path / "s.parquet", 1500, rng), write(tmp_path / "t.parquet", 2500, rng)
    queries = []
    for number in range(12):
        test = f"EXISTS (SELECT 1 FROM {inner} s WHERE {condition(rng)})"
        queries.append(
            [
                f"SELECT {number} AS query, id FROM {outer} t WHERE {test}",
                f"SELECT {number} AS query, id, word FROM {outer} t WHERE NOT {test}",
                f"SELECT {number} AS query, id FROM {outer} t WHERE g = 1 OR NOT {test}",
                f"SELECT {number} AS query, id, {test} AS found FROM {outer} t",
            ][number % 4]
        )
    got = program.rows(";".join(queries))
    assert not program.reports
    for number, query in enumerate(queries):
        rows = {
            row["id"]: {k: v for k, v in row.items() if v is not None}
            for row in got
            if row["query"] == number
        }
        answer = duckdb.sql(query)
        expected = (dict(zip(answer.columns, row, strict=True)) for row in answer.fetchall())
        assert rows == {row["id"]: {k: v for k, v in row.items() if v is not None} for row in expected}, query
