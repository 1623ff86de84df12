"""`skyline serve`, with the ADBC driver and with pyarrow.flight."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from adbc_driver_flightsql import dbapi
from conftest import POINTS, PROGRAM, TOKEN, front, wait_for
from pyarrow import flight

EXACT = "SELECT id, name FROM t SKYLINE OF a, b"
SAMPLED = "SELECT id FROM t APPROX SKYLINE 0.1 0.05 OF a, b"
ENDLESS = "SELECT count(*) FROM range(1000000000000) WHERE value % 7 = 9"
BEARER = {"adbc.flight.sql.authorization_header": f"Bearer {TOKEN}"}
AUTHORIZED = flight.FlightCallOptions(headers=[(b"authorization", f"Bearer {TOKEN}".encode())])


def connect(url, options=BEARER):
    return dbapi.connect(url, db_kwargs=options, autocommit=True)


def fetch(connection, sql, parameters=None):
    with connection.cursor() as cursor:
        cursor.execute(sql, parameters)
        return cursor.fetch_arrow_table()


def ids(table):
    return sorted(table["id"].to_pylist())


def test_adbc_runs_queries_with_parameters(serve):
    with connect(serve().url) as connection:
        answer = fetch(connection, EXACT)
        assert ids(answer) == front(POINTS) and answer.schema.field("name").type == pa.string()
        sql = "SELECT a, b FROM t WHERE a > $1 AND name <> $2 APPROX SKYLINE $3 $4 OF a, b"
        fetch(connection, "SET skyline.seed = 1")
        best = fetch(connection, sql, (0.5, "x", 0.2, 0.01)).to_pylist()
        matching = POINTS[POINTS[:, 0] > 0.5]
        covered = sum((matching >= [row["a"], row["b"]]).all(axis=1) for row in best) > 0
        assert covered.mean() >= 0.8 and all(row["a"] > 0.5 for row in best)
        report = fetch(connection, "SELECT * FROM skyline_report()").to_pylist()[0]
        assert (report["method"], report["epsilon"], report["delta"]) == ("blocks", 0.2, 0.01)
        with pytest.raises(dbapi.ProgrammingError, match="prise"):
            fetch(connection, "SELECT * FROM t SKYLINE OF prise")


def test_adbc_sends_a_budget_and_a_number_of_rows(serve):
    with connect(serve(init="SET skyline.seed = 1").url) as connection:
        sql = "SELECT a, b FROM t APPROX SKYLINE 0.01 0.05 WITHIN $1 SECONDS OF a THEN name, b PICK $2"
        [best] = fetch(connection, sql, (60.0, 1)).to_pylist()
        covered = (POINTS >= [best["a"], best["b"]]).all(axis=1).mean()
        [report] = fetch(connection, "SELECT * FROM skyline_report()").to_pylist()
        assert covered > 0.9 and abs(report["coverage"] - covered) < 0.03
        assert report["certified_error"] <= 0.01
        with pytest.raises(dbapi.ProgrammingError, match="after PICK"):
            fetch(connection, sql, (60.0, 0))


def test_adbc_sees_the_catalog_and_signs_in_with_a_password(serve):
    url = serve().url
    with connect(url, {"username": "anyone", "password": TOKEN}) as connection:
        assert connection.adbc_get_table_schema("t") == fetch(connection, "SELECT * FROM t LIMIT 0").schema
        assert connection.adbc_get_table_types() == ["TABLE", "VIEW"]
        assert connection.adbc_get_info()["vendor_name"] == "datafusion-skyline"
        [catalog] = connection.adbc_get_objects().read_all().to_pylist()
        tables = catalog["catalog_db_schemas"][0]["db_schema_tables"]
        assert [(t["table_name"], t["table_type"]) for t in tables] == [("t", "TABLE"), ("v", "VIEW")]
    with pytest.raises(dbapi.Error, match="(?i)unauthenticated"):
        connect(url, {"username": "anyone", "password": "guess"})


def test_each_connection_has_its_own_settings(serve):
    url = serve().url
    by_header = BEARER | {"adbc.flight.sql.rpc.call_header.skyline-seed": "7"}
    with connect(url) as by_set, connect(url, by_header) as headed, connect(url) as plain:
        fetch(by_set, "SET skyline.seed = 7")
        fetch(plain, "SET skyline.sampling = 'shuffled'")
        answers = [ids(fetch(connection, SAMPLED)) for connection in (by_set, headed, plain)]
        assert answers[0] == answers[1]
        for connection, method in ((by_set, "blocks"), (headed, "blocks"), (plain, "shuffled")):
            [report] = fetch(connection, "SELECT method, seed FROM skyline_report()").to_pylist()
            assert report["method"] == method and (report["seed"] == 7) == (method == "blocks")


@pytest.mark.parametrize("cookies", ["false", "true"])
def test_adbc_sets_and_gets_session_options(serve, cookies):
    option = "adbc.flight.sql.session.option"
    with connect(serve().url, BEARER | {"adbc.flight.sql.rpc.with_cookie_middleware": cookies}) as connection:
        raw = connection.adbc_connection
        raw.set_options(**{f"{option}.skyline.sampling": "shuffled", f"{option}.skyline.seed": 7})
        fetch(connection, SAMPLED)
        report = fetch(connection, "SELECT method, seed FROM skyline_report()").to_pylist()
        assert report == [{"method": "shuffled", "seed": 7}]

        raw.set_options(**{f"{option}.catalog": "datafusion", f"{option}erase.skyline.seed": ""})
        fetch(connection, "SET skyline.sampling = 'rows'")
        expected = {"catalog": "datafusion", "schema": "public", "skyline.sampling": "rows"}
        expected["skyline.rewrite_exists"] = "true"
        assert json.loads(raw.get_option(f"{option}s")) == expected
        for name, value, cause in [
            ("catalog", "absent", "invalid value"),
            ("skyline.seed", "-1", "invalid value"),
            ("datafusion.execution.batch_size", "1", "invalid name"),
        ]:
            with pytest.raises(dbapi.Error, match=cause):
                raw.set_options(**{f"{option}.{name}": value})


def test_adbc_sends_none_as_a_parameter(serve):
    with connect(serve().url) as connection:
        sql = "SELECT id FROM t WHERE $1 IS NULL OR a > $1 SKYLINE OF a, b"
        assert ids(fetch(connection, sql, (None,))) == front(POINTS)
        assert ids(fetch(connection, sql, (2.0,))) == []
        assert fetch(connection, "SELECT ? AS x, ? AS y", (None, 1)).to_pylist() == [{"x": None, "y": 1}]
        with pytest.raises(dbapi.Error, match="epsilon"):
            fetch(connection, "SELECT id FROM t APPROX SKYLINE ? 0.05 OF a, b", (None,))


def test_a_plain_client_passes_sql_as_the_ticket_and_gets_the_report(serve):
    server = serve(init="SET skyline.seed = 1")
    client = flight.connect(server.url)
    with pytest.raises(flight.FlightUnauthenticatedError):
        client.do_get(flight.Ticket(EXACT)).read_all()
    options = flight.FlightCallOptions(headers=[client.authenticate_basic_token("anyone", TOKEN)])
    assert ids(client.do_get(flight.Ticket(EXACT), options).read_all()) == front(POINTS)

    info = client.get_flight_info(flight.FlightDescriptor.for_command(SAMPLED), options)
    chunks = list(client.do_get(info.endpoints[0].ticket, options))
    assert chunks[0].data.schema == info.schema
    [report] = json.loads(chunks[-1].app_metadata.to_pybytes())
    assert report["method"] == "blocks" and report["rows_read"] < len(POINTS) / 2
    assert server.log.read_text().count("status=Ok") == 2


def test_added_files_show_up(serve):
    server = serve()
    with connect(server.url) as connection:
        fetch(connection, EXACT)
        best = pa.table({"id": [-1], "a": [-1.0], "b": [-1.0], "name": ["new"]})
        pq.write_table(best, server.lake / "1.parquet")
        assert ids(fetch(connection, EXACT)) == ids(fetch(connection, EXACT.replace(" t ", " v "))) == [-1]


def test_limits_end_a_query_and_leave_the_server_up(serve):
    client = flight.connect(serve("--query-timeout", "3s", "--memory-limit", "2m").url)
    with pytest.raises(flight.FlightTimedOutError):
        client.do_get(flight.Ticket(ENDLESS), AUTHORIZED).read_all()
    with pytest.raises(pa.ArrowException, match="does not fit in memory"):
        client.do_get(flight.Ticket("SELECT * FROM t SKYLINE OF a MIN, a MAX"), AUTHORIZED).read_all()
    assert client.do_get(flight.Ticket("SELECT 1"), AUTHORIZED).read_all().num_rows == 1


def test_sigterm_lets_a_running_query_finish(serve):
    server = serve()
    # Far more than the connection buffers, so the query is still running at the signal.
    reader = flight.connect(server.url).do_get(flight.Ticket("SELECT * FROM range(8000000)"), AUTHORIZED)
    server.process.send_signal(signal.SIGTERM)
    wait_for(lambda: "finishing" in server.log.read_text())
    assert server.process.poll() is None
    assert reader.read_all().num_rows == 8_000_000
    assert server.process.wait(60) == 0


def test_tls(serve, certificate):
    server = serve("--tls-cert", certificate[0], "--tls-key", certificate[1])
    trust = {"adbc.flight.sql.client_option.tls_root_certs": certificate[0].read_text()}
    with connect(f"grpc+tls://{server.address}", BEARER | trust) as connection:
        fetch(connection, "SET skyline.seed = 1")
        assert ids(fetch(connection, EXACT)) == front(POINTS)
    with pytest.raises(flight.FlightUnavailableError):
        flight.connect(server.url).do_get(flight.Ticket(EXACT), AUTHORIZED)


@pytest.mark.parametrize(
    ("flags", "env", "cause"),
    [
        (["--listen", "0.0.0.0:0"], {}, "SKYLINE_TOKEN"),
        (["--listen", "127.0.0.1:0"], {"SKYLINE_TOKEN": ""}, "not empty"),
        (["--listen", "127.0.0.1:0", "--init", "absent.sql"], {}, "absent.sql"),
    ],
)
def test_an_unsafe_or_broken_start_is_refused(flags, env, cause):
    done = subprocess.run([PROGRAM, "serve", *flags], env=env, capture_output=True, text=True, timeout=60)
    assert done.returncode == 1 and cause in done.stderr


def test_the_example_draws_its_picture(serve, tmp_path):
    example = Path(__file__).parents[2] / "examples" / "plot_front.py"
    command = [sys.executable, example, serve().url, "t", "a", "b", tmp_path / "front.png"]
    subprocess.run(command, env=os.environ | {"SKYLINE_TOKEN": TOKEN}, check=True, timeout=120)
    assert (tmp_path / "front.png").read_bytes().startswith(b"\x89PNG")
