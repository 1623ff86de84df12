"""Delta and Iceberg tables as the `deltalake` and `pyiceberg` packages write them."""

import shutil
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from pathlib import Path

import adbc_driver_flightsql.dbapi as flightsql
import numpy as np
import pyarrow as pa
import pytest
from conftest import POINTS, front
from deltalake import DeltaTable, write_deltalake
from pyiceberg import transforms
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.types import LongType

ROWS = pa.table(
    {
        "id": np.arange(len(POINTS)),
        "a": POINTS[:, 0],
        "b": POINTS[:, 1],
        "city": ["Oslo", "São Paulo/1", None, "a=b %41"] * (len(POINTS) // 4),
    }
)
KEPT = np.flatnonzero(POINTS.sum(axis=1) > 0.3)
BEST = KEPT[front(POINTS[KEPT])].tolist()


def assert_holds_the_kept_rows(program, path):
    assert program.ids(f"SELECT id FROM '{path}'") == KEPT.tolist()
    assert program.ids(f"SELECT id FROM '{path}' SKYLINE OF a, b") == BEST
    assert set(program.ids(f"SELECT id FROM '{path}' APPROX SKYLINE 0.3 0.1 OF a, b")) <= set(KEPT)
    gains = [(POINTS[KEPT] >= POINTS[row]).all(axis=1).mean() for row in BEST]
    clause = "APPROX SKYLINE 0.001 0.1 WITHIN 5 MINUTES OF a THEN id, b PICK 1"
    [picked] = program.ids(f"SET skyline.seed = 1; SELECT id FROM '{path}' {clause}")
    assert gains[BEST.index(picked)] > max(gains) - 0.02
    assert program.ids(f"SELECT id FROM '{path}' WHERE city = 'a=b %41'") == KEPT[KEPT % 4 == 3].tolist()


@pytest.mark.parametrize("mapping", ["none", "name", "id"])
def test_delta_after_a_delete_and_a_checkpoint(program, tmp_path, mapping):
    path = tmp_path / "my table"
    write_deltalake(path, ROWS, partition_by=["city"], configuration={"delta.columnMapping.mode": mapping})
    DeltaTable(path).delete("a + b <= 0.3")
    assert_holds_the_kept_rows(program, path)

    DeltaTable(path).create_checkpoint()
    (path / "_delta_log" / f"{0:020}.json").unlink()
    assert_holds_the_kept_rows(program, path.rename(tmp_path / "100%41"))


@pytest.fixture
def catalog(tmp_path):
    catalog = SqlCatalog("c", uri=f"sqlite:///{tmp_path}/catalog.db", warehouse=f"file://{tmp_path}")
    catalog.create_namespace("n")
    return catalog


@pytest.mark.parametrize("version", ["1", "2"])
def test_iceberg_after_an_overwrite_and_a_change_of_partitions(program, catalog, tmp_path, version):
    table = catalog.create_table("n.t", ROWS.schema, properties={"format-version": version})
    assert program.ids(f"SELECT id FROM '{tmp_path}/n/t' SKYLINE OF a, b") == []
    table.append(ROWS)
    table.overwrite(ROWS.take(KEPT[:1000]))
    table.update_spec().add_identity("city").commit()
    table.append(ROWS.take(KEPT[1000:]))
    assert_holds_the_kept_rows(program, table.metadata_location)

    # A copy is read from its own files.
    copy = Path(shutil.move(tmp_path / "n/t", tmp_path / "copy"))
    assert_holds_the_kept_rows(program, copy)
    program.ids(f"SELECT id FROM '{copy}' SKYLINE OF a")
    assert Path(table.metadata_location).name in program.reports[0]["warning"]
    assert "Iceberg" in program.refusal(f"SELECT * FROM '{copy}/data/'")


def test_iceberg_finds_columns_by_id(program, catalog):
    point = pa.struct([("x", pa.int32()), ("y", pa.int32())])
    types = {"s": point, "l": pa.list_(point), "m": pa.map_(pa.string(), point)}
    schema = pa.schema({"id": pa.int32(), "a": pa.int64(), "b": pa.int64(), "c": pa.int64()} | types)
    inner = {"x": 1, "y": 2}
    table = catalog.create_table("n.t", schema)
    table.append(
        pa.Table.from_pylist([dict(id=1, a=2, b=3, c=4, s=inner, l=[inner], m=[("k", inner)])], schema)
    )
    with table.update_schema() as change:
        change.rename_column("a", "old_a").update_column("id", LongType()).delete_column("c")
        for parent in [("s",), ("l", "element"), ("m", "value")]:
            change.delete_column((*parent, "x"))
    with table.update_schema() as change:
        change.rename_column("b", "a").add_column("c", LongType())
        for parent in [("s",), ("l", "element"), ("m", "value")]:
            change.rename_column((*parent, "y"), "x")

    inner = {"x": 2}
    expected = dict(id=1, old_a=2, a=3, s=inner, l=[inner], m={"k": inner}, c=None)
    for rest in ["", "WHERE a = 3 AND s.x = 2 AND id = 1 SKYLINE OF s.x, c"]:
        assert program.rows(f"SELECT * FROM '{table.metadata_location}' {rest}") == [expected]


START = datetime(1969, 11, 30, 22, tzinfo=UTC)
TYPED = pa.table(
    {
        "id": range(12),
        "at": [START + timedelta(days=40 * n, hours=n) for n in range(12)],
        "born": [date(1968 + n, 6, 1) for n in range(12)],
        "name": [f"{chr(97 + n)}😀 and a name that bounds cut short" for n in range(12)],
        "price": pa.array([Decimal(n * 1000 - 6000) / 7 // 1 for n in range(12)], pa.decimal128(20, 2)),
    }
)


@pytest.mark.parametrize(
    ("column", "transform", "has_bounds"),
    [
        ("at", transforms.MonthTransform(), False),
        ("at", transforms.DayTransform(), False),
        ("at", transforms.HourTransform(), False),
        ("at", transforms.IdentityTransform(), False),
        ("born", transforms.YearTransform(), False),
        ("id", transforms.TruncateTransform(2), False),
        ("name", transforms.TruncateTransform(2), False),
        ("id", transforms.BucketTransform(8), False),
        ("name", transforms.BucketTransform(8), False),
        ("price", transforms.BucketTransform(8), False),
        *((column, None, True) for column in TYPED.column_names),
    ],
)
def test_iceberg_opens_only_the_files_that_may_match(program, catalog, column, transform, has_bounds):
    metrics = {"write.metadata.metrics.default": "truncate(16)" if has_bounds else "none"}
    table = catalog.create_table("n.t", TYPED.schema, properties=metrics)
    if transform:
        table.update_spec().add_field(column, transform, "part").commit()
    for rows in [TYPED] if transform else [TYPED[n : n + 3] for n in range(0, 12, 3)]:
        table.append(rows)
    source = f"FROM '{table.metadata_location}'"

    queries = (f"SELECT id {source} WHERE {equals(column, row)} SKYLINE OF id" for row in range(12))
    assert program.ids(";".join(queries)) == list(range(12))
    assert max(report["rows_total"] for report in program.reports) <= 4


def equals(column, row):
    value = str(TYPED[column][row].as_py())
    value = f"CAST('{value}' AS DECIMAL(20, 2))" if column == "price" else f"'{value}'"
    return f'"{column}" = {row if column == "id" else value}'


@pytest.mark.parametrize(
    ("column", "transform"),
    [
        ("id", transforms.IdentityTransform()),
        ("name", transforms.IdentityTransform()),
        ("price", transforms.IdentityTransform()),
        ("at", transforms.IdentityTransform()),
        ("at", transforms.MonthTransform()),
        ("at", transforms.HourTransform()),
        ("born", transforms.YearTransform()),
        ("id", transforms.TruncateTransform(2)),
        ("name", transforms.TruncateTransform(2)),
    ],
)
def test_iceberg_opens_only_the_manifest_files_that_may_match(program, catalog, column, transform):
    table = catalog.create_table("n.t", TYPED.schema)
    table.update_spec().add_field(column, transform, "part").commit()
    table.append(TYPED[:4])
    [first] = table.current_snapshot().manifests(table.io)
    table.append(TYPED[4:8])
    nothing = pa.Table.from_pylist([{}], TYPED.schema)
    table.append(pa.concat_tables([TYPED[8:], nothing]))
    source = f"FROM '{table.metadata_location}'"

    # The second half of the queries finds all manifest files in the session's cache.
    queries = [f"SELECT id {source} WHERE {equals(column, row)}" for row in range(12)]
    everything = f"SELECT count(*) AS id {source}"
    assert program.ids(";".join([*queries, everything, *queries])) == sorted([*range(12), 13, *range(12)])

    Path(first.manifest_path.removeprefix("file://")).unlink()
    assert program.ids(";".join(queries[4:])) == list(range(4, 12))
    assert Path(first.manifest_path).name in program.refusal(queries[0])
    if transform == transforms.IdentityTransform():
        assert program.ids(f'{everything} WHERE "{column}" IS NULL') == [1]


@pytest.mark.parametrize("has_checkpoint", [False, True])
def test_delta_skips_files_by_times_with_microseconds(program, tmp_path, has_checkpoint):
    times = [datetime(2024, 1, 1 + n, 12, 0, 0, 123456, tzinfo=UTC) for n in range(4)]
    times.append(datetime(9999, 12, 31, 23, 59, 58, 999999, tzinfo=UTC))
    for n, time in enumerate(times):
        write_deltalake(tmp_path, pa.table({"id": [n], "at": [time]}), mode="append")
    if has_checkpoint:
        DeltaTable(tmp_path).create_checkpoint()
    queries = [f"SELECT id FROM '{tmp_path}' WHERE at = '{time}' SKYLINE OF id" for time in times[:4]]
    queries.append(f"SELECT id FROM '{tmp_path}' WHERE at > '2030-01-01' SKYLINE OF id")
    assert program.ids(";".join(queries)) == list(range(5))
    assert [report["rows_total"] for report in program.reports] == [1] * 5


def test_a_server_sees_new_commits(serve, catalog, tmp_path):
    iceberg = catalog.create_table("n.t", ROWS.schema)
    iceberg.append(ROWS)
    write_deltalake(tmp_path / "delta", ROWS)
    server = serve(
        token=None,
        init=f"CREATE EXTERNAL TABLE d STORED AS DELTA LOCATION '{tmp_path}/delta';"
        f"CREATE EXTERNAL TABLE i STORED AS ICEBERG LOCATION '{tmp_path}/n/t'",
    )
    with flightsql.connect(server.url, autocommit=True) as connection, connection.cursor() as cursor:

        def best(table):
            cursor.execute(f"SELECT id FROM {table} SKYLINE OF a, b")
            return sorted(row[0] for row in cursor.fetchall())

        assert best("d") == best("i") == front(POINTS)
        DeltaTable(tmp_path / "delta").delete("a + b <= 0.3")
        iceberg.overwrite(ROWS.take(KEPT))
        assert best("d") == best("i") == BEST
