"""What a client of `skyline serve` can do for itself, with the ADBC driver, on a server that opens paths."""

import pyarrow as pa
import pytest
from adbc_driver_flightsql import dbapi
from conftest import POINTS, TOKEN, front
from deltalake import write_deltalake


def connect(server):
    options = {"adbc.flight.sql.authorization_header": f"Bearer {TOKEN}"}
    return dbapi.connect(server.url, db_kwargs=options, autocommit=True)


def fetch(connection, sql, parameters=None):
    with connection.cursor() as cursor:
        cursor.execute(sql, parameters)
        return cursor.fetchall()


def test_a_temporary_view_is_queried_with_named_parameters_and_listed(serve):
    with connect(serve()) as connection:
        fetch(connection, "CREATE TEMPORARY VIEW best AS SELECT * FROM t SKYLINE OF a, b")
        sql = "SELECT id FROM best WHERE id >= $low AND id < $high ORDER BY id"
        expected = [(row,) for row in front(POINTS) if 100 <= row < 50_000]
        assert fetch(connection, sql, pa.record_batch({"high": [50_000], "low": [100]})) == expected
        assert fetch(connection, sql, (100, 50_000)) == expected
        assert connection.adbc_get_table_schema("best").names == ["id", "a", "b", "name"]


def test_a_view_travels_in_time_and_follows_its_table(serve, tmp_path):
    write_deltalake(tmp_path / "d", pa.table({"x": [1]}))
    server = serve(init=f"CREATE EXTERNAL TABLE d STORED AS DELTA LOCATION '{tmp_path}/d/'")
    with connect(server) as connection:
        fetch(connection, "CREATE TEMP VIEW early AS SELECT x FROM d VERSION AS OF 0")
        fetch(connection, "CREATE TEMP VIEW added AS SELECT x FROM d EXCEPT SELECT x FROM early")
        assert fetch(connection, "SELECT * FROM added") == []
        write_deltalake(tmp_path / "d", pa.table({"x": [2]}), mode="append")
        assert fetch(connection, "SELECT * FROM added") == [(2,)]


def test_no_name_opens_a_path_and_no_definition_shows_one(serve, tmp_path, monkeypatch):
    write_deltalake(tmp_path / "range", pa.table({"private": [1]}))
    monkeypatch.chdir(tmp_path)
    path = f'"{tmp_path}/range/"'
    with connect(serve()) as connection:
        for sql in [
            f"SELECT private FROM {path}",
            "SELECT private FROM range",
            f"WITH {path} AS (SELECT 1) SELECT private FROM {path} VERSION AS OF 0",
        ]:
            for wrapper in ["", "CREATE TEMP VIEW leak AS "]:
                with pytest.raises(dbapi.Error, match="no table|not found|not supported"):
                    fetch(connection, wrapper + sql)
        for name in ["t", "v"]:
            [(*_, definition)] = fetch(connection, f"SHOW CREATE TABLE {name}")
            assert '"name" VARCHAR' in definition and str(tmp_path) not in definition
