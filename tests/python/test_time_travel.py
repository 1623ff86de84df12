"""Earlier versions of tables that `deltalake` and `pyiceberg` have written."""

import os
from datetime import UTC, datetime

import adbc_driver_flightsql.dbapi as flightsql
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from conftest import POINTS
from deltalake import DeltaTable, write_deltalake
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.types import LongType


def rows(*ids, **more):
    return pa.table({"id": ids, **more})


def moment(millis):
    return datetime.fromtimestamp(millis / 1000, UTC).isoformat(timespec="milliseconds")


@pytest.fixture
def delta(tmp_path):
    """Version n was committed at noon on day n + 1 of March 2025. The last has a new column."""
    path = tmp_path / "delta"
    write_deltalake(path, rows(1, 2))
    write_deltalake(path, rows(3), mode="append")
    write_deltalake(path, rows(4, extra=[7]), mode="overwrite", schema_mode="overwrite")
    for version in range(3):
        noon = datetime(2025, 3, version + 1, 12, tzinfo=UTC).timestamp()
        os.utime(path / f"_delta_log/{version:020}.json", (noon, noon))
    return path


@pytest.fixture
def iceberg(tmp_path):
    """Three snapshots. The first has a tag and a branch, and a column was added after it."""
    catalog = SqlCatalog("c", uri="sqlite:///:memory:", warehouse=f"file://{tmp_path}")
    catalog.create_namespace("n")
    table = catalog.create_table("n.t", rows(1).schema)
    table.append(rows(1))
    first = table.current_snapshot().snapshot_id
    table.manage_snapshots().create_tag(first, "audit").commit()
    table.manage_snapshots().create_branch(first, "trial").commit()
    with table.update_schema() as update:
        update.add_column("extra", LongType())
    table.append(rows(2, extra=[7]))
    table.append(rows(3, extra=[8]))
    return table


def test_every_spelling_finds_its_delta_version(program, delta):
    expected = {
        "VERSION AS OF 0": [1, 2],
        "version as of 2 - 1 t": [1, 2, 3],
        "AS t FOR VERSION AS OF '1'": [1, 2, 3],
        "t AT (VERSION => 0)": [1, 2],
        "AT (version => 2) AS t": [4],
        "VERSION AS OF 0 TABLESAMPLE (100 PERCENT)": [1, 2],
        "TIMESTAMP AS OF '2025-03-02 12:00:00'": [1, 2, 3],
        "TIMESTAMP AS OF '2025-03-02 11:59:59.999'": [1, 2],
        "TIMESTAMP AS OF TIMESTAMP '2025-03-02 13:00:00+02:00'": [1, 2],
        "FOR SYSTEM_TIME AS OF DATE '2025-03-03'": [1, 2, 3],
        "AT (TIMESTAMP => now() - INTERVAL '1 day')": [4],
    }
    for clause, ids in expected.items():
        assert program.ids(f"SELECT id FROM '{delta}' {clause} SKYLINE OF id DIFF") == ids, clause
    east = "SET datafusion.execution.time_zone = 'Asia/Tokyo';"
    assert program.ids(f"{east} SELECT id FROM '{delta}' TIMESTAMP AS OF '2025-03-02 20:00:00'") == [1, 2]
    native = "SET datafusion.sql_parser.dialect = 'snowflake';"
    assert program.ids(f"{native} SELECT id FROM '{delta}' AT (VERSION => 0)") == [1, 2]


def test_versions_of_one_table_meet_in_a_query(program, delta):
    table = f"CREATE EXTERNAL TABLE t STORED AS DELTA LOCATION '{delta}';"
    tops = ", ".join(f"(SELECT max(id) FROM t VERSION AS OF {n}) AS v{n}" for n in range(2))
    assert program.rows(f"{table} SELECT {tops}, (SELECT max(id) FROM t) AS v2") == [dict(v0=2, v1=3, v2=4)]

    old = "CREATE VIEW old AS SELECT * FROM t VERSION AS OF 1;"
    query = "SELECT * FROM old WHERE id > (SELECT max(t.id) FROM t VERSION AS OF 0) SKYLINE OF id"
    assert program.rows(f"{table} {old} {query}") == [dict(id=3)]
    versions = program.reports[0]["versions"]
    assert sorted((read["table"], read["version"]) for read in versions) == [("t", "0"), ("t", "1")]
    assert program.ids(f"{table} WITH t AS (SELECT id FROM t VERSION AS OF 0) SELECT * FROM t") == [1, 2]


def test_the_report_is_enough_to_have_a_sample_again(program, tmp_path):
    points = pa.table({"id": np.arange(len(POINTS)), "a": POINTS[:, 0], "b": POINTS[:, 1]})
    write_deltalake(tmp_path, points)
    query = f"SELECT id FROM '{tmp_path}' {{}} APPROX SKYLINE SAMPLE 500 ROWS OF a, b"
    first, [report] = program.ids(query.format("")), program.reports
    assert not report["exact"]
    DeltaTable(tmp_path).delete(f"id IN ({', '.join(map(str, first))})")
    again = query.format(f"VERSION AS OF {report['versions'][0]['version']}")
    assert program.ids(f"SET skyline.seed = {report['seed']}; {again}") == first


def test_a_delta_version_that_cannot_be_read_says_why(program, delta):
    def refusal(clause):
        return program.refusal(f"SELECT id FROM '{delta}' {clause}")

    assert "its latest version is 2" in refusal("VERSION AS OF 3")
    assert "no version -1" in refusal("VERSION AS OF -1")
    assert "no branch or tag" in refusal("VERSION AS OF 'audit'")
    assert "whole number" in refusal("VERSION AS OF 1.5")
    assert "constant time" in refusal("TIMESTAMP AS OF 5")
    assert "oldest is of '2025-03-01T12:00:00Z'" in refusal("TIMESTAMP AS OF '2020-01-01'")

    DeltaTable(delta).vacuum(0, dry_run=False, enforce_retention_duration=False)
    assert "has expired" in refusal("VERSION AS OF 1")
    DeltaTable(delta).create_checkpoint()
    (delta / f"_delta_log/{0:020}.json").unlink()
    assert "version 1 has expired" in refusal("VERSION AS OF 1")


def test_what_has_no_versions_is_refused(program, delta, tmp_path):
    pq.write_table(rows(1), tmp_path / "plain.parquet")
    setup = f"""CREATE EXTERNAL TABLE t STORED AS DELTA LOCATION '{delta}';
                CREATE VIEW v AS SELECT * FROM t; CREATE TABLE m AS SELECT 1;"""
    for name in ["v", "m", f"'{tmp_path}/plain.parquet'"]:
        assert "no Delta or Iceberg table" in program.refusal(f"{setup} FROM {name} VERSION AS OF 0")
    assert "CTE" in program.refusal(f"{setup} WITH t AS (SELECT 1) SELECT * FROM t VERSION AS OF 0")
    assert "nothing" in program.refusal("SELECT * FROM nothing VERSION AS OF 0")
    names = "SELECT version AS of FROM (SELECT 1 AS version) at SKYLINE OF version"
    assert program.rows(names) == [dict(of=1)]


def test_iceberg_by_snapshot_time_tag_and_branch(program, iceberg):
    source, (first, second, third) = f"'{iceberg.metadata_location}'", iceberg.history()

    def read(clause):
        return program.rows(f"SELECT * FROM {source} {clause} SKYLINE OF id MAX")

    assert read(f"VERSION AS OF {first.snapshot_id}") == [dict(id=1)]
    assert read(f"TIMESTAMP AS OF '{moment(third.timestamp_ms - 1)}'") == [dict(id=2, extra=7)]
    assert program.reports[0]["versions"][0]["version"] == str(second.snapshot_id)
    assert read("VERSION AS OF 'main'") == [dict(id=3, extra=8)]
    assert read("VERSION AS OF 'audit'") == [dict(id=1)]
    assert program.ids(f"SELECT id FROM {source} VERSION AS OF 'trial' WHERE extra IS NULL") == [1]
    assert "no branch or tag 'x'" in program.refusal(f"FROM {source} VERSION AS OF 'x'")
    assert "expired" in program.refusal(f"FROM {source} TIMESTAMP AS OF '2020-01-01'")


def test_an_expired_snapshot_is_not_replaced_by_an_older_one(program, iceberg):
    second = iceberg.history()[1]
    iceberg.maintenance.expire_snapshots().by_id(second.snapshot_id).commit()
    for clause in [f"VERSION AS OF {second.snapshot_id}", f"TIMESTAMP AS OF '{moment(second.timestamp_ms)}'"]:
        assert "expired" in program.refusal(f"FROM '{iceberg.refresh().metadata_location}' {clause}")


def test_a_guessed_iceberg_version_gets_a_warning(program, iceberg):
    program.rows(f"SELECT id FROM '{iceberg.location()}' SKYLINE OF id")
    assert "ATTACH" in program.reports[0]["warning"]
    program.rows(f"SELECT id FROM '{iceberg.metadata_location}' SKYLINE OF id")
    assert program.reports[0]["warning"] is None


def test_served_tables_follow_their_columns_and_travel(serve, tmp_path):
    write_deltalake(tmp_path / "d", rows(1))
    server = serve(token=None, init=f"CREATE EXTERNAL TABLE d STORED AS DELTA LOCATION '{tmp_path}/d'")
    write_deltalake(tmp_path / "d", rows(2, extra=[7]), mode="append", schema_mode="merge")
    pq.write_table(rows(-1, extra=[8]), server.lake / "1.parquet")
    with flightsql.connect(server.url, autocommit=True) as connection, connection.cursor() as cursor:
        for query, expected in {
            "SELECT * FROM d ORDER BY id": [(1, None), (2, 7)],
            "SELECT * FROM d VERSION AS OF 0": [(1,)],
            "SELECT max(extra) FROM t": [(8,)],
        }.items():
            cursor.execute(query)
            assert cursor.fetchall() == expected
