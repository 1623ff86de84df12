"""`connect` and its sessions."""

import json
import multiprocessing
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import oracle
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyiceberg.catalog.sql import SqlCatalog
from werkzeug import Request, Response
from werkzeug.serving import make_server

import datafusion_skyline as sky

POINTS = np.random.default_rng(1).random((50_000, 2))
TABLE = pa.table({"id": np.arange(len(POINTS)), "a": POINTS[:, 0], "b": POINTS[:, 1]})


@pytest.fixture
def session(monkeypatch):
    monkeypatch.setenv("SKYLINE_NO_CACHE", "true")
    with sky.connect() as session:
        yield session


def column(answer):
    return sorted(answer.to_arrow().column(0).to_pylist())


def test_settings_tables_views_and_prepared_statements_last(session):
    session.register("t", TABLE)
    session.sql("SET skyline.seed = 7")
    session.sql("CREATE VIEW best AS SELECT id FROM t SKYLINE OF a, b")
    session.sql("CREATE TABLE few AS SELECT id FROM t WHERE id < $1", [2])
    session.sql("INSERT INTO few VALUES (9)")
    session.sql("PREPARE rough AS SELECT id FROM t APPROX SKYLINE $1 0.05 OF a, b")

    assert column(session.sql("FROM best")) == oracle.front(POINTS)
    assert column(session.sql("FROM few")) == [0, 1, 9]
    answer = session.sql("EXECUTE rough(0.1)")
    assert [(report["seed"], report["epsilon"]) for report in answer.reports] == [(7, 0.1)]
    latest = session.sql("SELECT seed FROM skyline_report()")
    assert column(latest) == [7] and latest.report == {}
    for other in (sky, sky.connect()):
        with pytest.raises(sky.SkylineError, match="best"):
            other.sql("FROM best")


def test_an_attached_catalog_lasts(session, tmp_path):
    catalog = SqlCatalog("c", uri=f"sqlite:///{tmp_path}/catalog.db", warehouse=f"file://{tmp_path}")
    catalog.create_namespace("n")
    table = catalog.create_table("n.t", TABLE.schema)
    table.append(TABLE)
    loaded = {
        "metadata-location": table.metadata_location,
        "metadata": json.loads(table.metadata.model_dump_json()),
    }
    replies = {"/v1/config": {"defaults": {}, "overrides": {}}, "/v1/namespaces/n/tables/t": loaded}

    @Request.application
    def rest(request):
        return Response(json.dumps(replies.get(request.path, {})), 200 if request.path in replies else 404)

    server = make_server("127.0.0.1", 0, rest, threaded=True)
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    try:
        url = f"http://127.0.0.1:{server.server_port}"
        session.sql(f"ATTACH '' AS lake (TYPE iceberg, ENDPOINT '{url}', TOKEN 't0ken')")
        for _ in range(2):
            assert column(session.sql("SELECT id FROM lake.n.t SKYLINE OF a, b")) == oracle.front(POINTS)
    finally:
        server.shutdown()


def test_the_options_hold_for_every_call():
    session = sky.connect(settings={"skyline.seed": 5}, memory_limit="200k")
    session.register("t", TABLE)
    assert column(
        session.sql("SELECT value FROM information_schema.df_settings WHERE name = 'skyline.seed'")
    ) == ["5"]
    with pytest.raises(sky.SkylineError, match="does not fit in memory"):
        session.sql("FROM t SKYLINE OF a, a + 0 MAX")
    with pytest.raises(sky.SkylineError, match="sede"):
        sky.connect(settings={"skyline.sede": 5})


def test_registering_again_replaces_a_table_under_both_of_its_names(session):
    def both():
        return column(session.sql('FROM "Hotels"')) + column(session.sql("FROM Hotels"))

    for n in (1, 2):
        session.register("Hotels", {"x": [n]})
        assert both() == [n, n]
    session.register("hotels", {"x": [3]})
    session.register("Hotels", {"x": [4]})
    assert both() == [4, 3]
    with pytest.raises(sky.SkylineError, match="no/such.parquet"):
        session.register("Hotels", "no/such.parquet")
    assert both() == [4, 3]


def test_a_registered_path_follows_its_files_and_not_the_working_directory(session, tmp_path, monkeypatch):
    (tmp_path / "t").mkdir()
    pq.write_table(TABLE[:10], tmp_path / "t/0.parquet")
    monkeypatch.chdir(tmp_path)
    session.register("t", "t")
    monkeypatch.chdir("/")
    pq.write_table(TABLE[10:], tmp_path / "t/1.parquet")
    assert column(session.sql("SELECT id FROM t SKYLINE OF a, b")) == oracle.front(POINTS)


def test_a_failure_keeps_earlier_effects_and_leaves_no_report(session):
    with pytest.raises(sky.SkylineError, match="nowhere"):
        session.sql("CREATE TABLE best AS FROM range(9) SKYLINE OF value; FROM nowhere")
    answer = session.sql("FROM best")
    assert column(answer) == [0] and answer.reports == []


def test_a_closed_session_frees_its_tables_and_refuses_calls():
    before = pa.total_allocated_bytes()
    with sky.connect() as session:
        session.register("t", pa.table({"x": pa.array(range(100_000))}))
        answer = session.sql("SELECT max(x) FROM t")
        assert pa.total_allocated_bytes() >= before + 800_000
    assert pa.total_allocated_bytes() < before + 800_000 and column(answer) == [99_999]
    session.close()
    for call in (lambda: session.sql("SELECT 1"), lambda: session.register("t", TABLE), session.__enter__):
        with pytest.raises(sky.SkylineError, match="closed"):
            call()


def test_threads_get_their_own_reports(session):
    session.register("t", TABLE)

    def work(n):
        answer = session.sql("SELECT id FROM t APPROX SKYLINE $1 0.05 OF a, b", [n / 100])
        return [report["epsilon"] for report in answer.reports]

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(work, range(10, 22))) == [[n / 100] for n in range(10, 22)]


def in_a_child(call):
    """Returns the result of `call` in a forked process, or the text of its error."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()

    def run():
        try:
            theirs.send(call())
        except sky.SkylineError as error:
            theirs.send(str(error))

    child = context.Process(target=run, daemon=True)
    child.start()
    assert ours.poll(120)
    return ours.recv()


def test_a_forked_child_has_a_copy_of_the_session(session):
    session.sql("CREATE TABLE t AS VALUES (1)")
    assert in_a_child(lambda: column(session.sql("INSERT INTO t VALUES (2); FROM t"))) == [1, 2]
    assert column(session.sql("FROM t")) == [1]


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_child_forked_during_a_call_gets_an_error_and_does_not_wait(session):
    started, forked = threading.Event(), threading.Event()

    def stall(frame):
        started.set()
        forked.wait(120)
        return frame

    session.register("t", pl.LazyFrame({"x": [1]}).map_batches(stall))
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(session.sql, "FROM t")
        try:
            assert started.wait(120) and "connect again" in in_a_child(lambda: session.sql("SELECT 1"))
        finally:
            forked.set()
        assert column(running.result()) == [1]


def test_ctrl_c_ends_a_call_or_its_wait_and_the_session_goes_on():
    code = """if True:
        import os, signal, threading, time, datafusion_skyline as sky
        signal.signal(signal.SIGINT, signal.default_int_handler)
        endless = "SELECT * FROM range(100000000000000) SKYLINE OF value"
        session = sky.connect()
        session.sql("CREATE TABLE t AS VALUES (1), (2)")

        def interrupted():
            try:
                threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
                session.sql(endless)
            except KeyboardInterrupt:
                return "interrupted"

        print(interrupted(), len(session.sql("FROM t")), end=" ")
        threading.Thread(target=session.sql, args=[endless], daemon=True).start()
        time.sleep(0.2)
        print(interrupted(), flush=True)
        os._exit(0)
    """
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert done.stdout == "interrupted 2 interrupted\n", done.stderr
