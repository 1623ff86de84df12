"""`skyline serve` as an operator runs it: probes, metrics, tokens, signals, and stores that fail."""

import json
import os
import re
import signal
import socket
import ssl
import subprocess
import threading
from contextlib import ExitStack, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlparse
from urllib.request import ProxyHandler, build_opener

import grpc
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from conftest import PROGRAM, environment, wait_for
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from deltalake import write_deltalake
from pyarrow import flight
from pyiceberg.catalog.sql import SqlCatalog

ROWS = pa.table({"a": [1, 2, 3]})
# Far more than a connection buffers, so the query runs until its client reads.
LONG = "SELECT * FROM range(4000000)"
SERVING, NOT_SERVING = b"\x08\x01", b"\x08\x02"
CHECK, WATCH = "/grpc.health.v1.Health/Check", "/grpc.health.v1.Health/Watch"
DO_GET = "/arrow.flight.protocol.FlightService/DoGet"
Status = grpc.StatusCode


def field(text):
    """A protobuf message with one short string, as a ticket and a health request are."""
    assert len(text) < 128
    return bytes([0x0A, len(text)]) + text.encode()


def bearer(token):
    return flight.FlightCallOptions(headers=[(b"authorization", f"Bearer {token}".encode())])


class Server:
    def __init__(self, folder, init, flags, env, **more):
        self.folder, self.log = folder, folder / "log"
        (folder / "init.sql").write_text(init)
        command = [PROGRAM, "serve", "--listen", "127.0.0.1:0", "--init", "init.sql", *flags]
        command += ["--metrics-listen", "127.0.0.1:0"]
        with self.log.open("w") as log:
            env = environment(folder, **env)
            self.process = subprocess.Popen(command, stderr=log, env=env, cwd=folder, **more)

    def logged(self, pattern):
        def find():
            has_ended = self.process.poll() is not None
            found = re.search(pattern, self.log.read_text())
            assert found or not has_ended, self.log.read_text()
            return found

        return wait_for(find)

    def ready(self):
        self.port = int(self.logged(r"listening on \S+:(\d+)")[1])
        # With probing, gRPC's window could grow until it holds all of LONG.
        options = [("grpc.http2.bdp_probe", 0)]
        self.client = flight.connect(f"grpc://127.0.0.1:{self.port}", generic_options=options)
        return self

    def refusal(self):
        assert self.process.wait(60) == 1
        return self.log.read_text()

    def channel(self):
        """A connection of its own."""
        options = [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)]
        return grpc.insecure_channel(f"127.0.0.1:{self.port}", options)

    def start(self, sql, token="none"):
        return self.client.do_get(flight.Ticket(sql), bearer(token))

    def values(self, sql, token="none"):
        return self.start(sql, token).read_all().column(0).to_pylist()

    def seed(self, token="none"):
        return self.start("SHOW skyline.seed", token).read_all()["value"][0].as_py()

    def outcome(self, sql, token="none"):
        """The status and its message, which pyarrow would translate."""
        with self.channel() as channel:
            headers = [("authorization", f"Bearer {token}")]
            try:
                list(channel.unary_stream(DO_GET)(field(sql), metadata=headers, timeout=60))
            except grpc.RpcError as error:
                return error.code(), error.details()
        return Status.OK, ""

    def status(self, sql, token="none"):
        return self.outcome(sql, token)[0]

    def reload(self, what):
        """Returns the line of the log that says what became of `what`."""
        before = len(self.log.read_text())
        self.process.send_signal(signal.SIGHUP)
        pattern = f"(reloaded the|kept the old) {what}.*\n"
        return wait_for(lambda: re.search(pattern, self.log.read_text()[before:]))[0]

    def metrics(self):
        text = build_opener(ProxyHandler({})).open(self.logged(r"metrics are at (\S+)")[1]).read().decode()
        pairs = (line.split(" ") for line in text.splitlines() if not line.startswith("#"))
        return {name: float(value) for name, value in pairs}


@pytest.fixture
def launch(tmp_path):
    servers = []

    def start(init="", *flags, env=None, **more):
        servers.append(Server(tmp_path, init, flags, env or {}, **more))
        return servers[-1]

    yield start
    for server in servers:
        server.process.kill()
        server.process.wait()
        assert "panicked" not in server.log.read_text() and "-secret" not in server.log.read_text()


class Bucket(BaseHTTPRequestHandler):
    """Enough of S3 to read a folder. A request whose URL has `server.failing` gets `server.code`."""

    def log_message(self, *_):
        pass

    def answer(self, code, body=b"", headers=()):
        self.send_response(code)
        for name, value in [*headers, ("Content-Length", len(body))]:
            self.send_header(name, str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def do_GET(self):
        root, url = self.server.root, urlparse(self.path)
        query = {name: value for name, [value] in parse_qs(url.query).items()}
        self.server.requests += 1
        if self.server.failing and self.server.failing in unquote(self.path):
            return self.answer(self.server.code)
        if "list-type" in query:
            return self.answer(200, self.listing(root, query).encode())
        file = root / unquote(url.path).removeprefix("/lake/")
        if not file.is_file():
            return self.answer(404)
        data = file.read_bytes()
        headers = [("Last-Modified", "Mon, 01 Jan 2024 00:00:00 GMT"), ("ETag", f'"{len(data)}"')]
        if "Range" not in self.headers:
            return self.answer(200, data, headers)
        first, last = self.headers["Range"].removeprefix("bytes=").split("-")
        start = int(first) if first else max(0, len(data) - int(last))
        end = min(int(last) + 1, len(data)) if first and last else len(data)
        headers.append(("Content-Range", f"bytes {start}-{end - 1}/{len(data)}"))
        self.answer(206, data[start:end], headers)

    do_HEAD = do_GET

    @staticmethod
    def listing(root, query):
        prefix, entries = query.get("prefix", ""), {}
        for file in filter(os.path.isfile, root.rglob("*")):
            key = str(file.relative_to(root))
            folder, slash, _ = key.removeprefix(prefix).partition("/")
            if not key.startswith(prefix) or key <= query.get("start-after", ""):
                continue
            if slash and "delimiter" in query:
                key = f"{prefix}{folder}/"
                entries[key] = f"<CommonPrefixes><Prefix>{key}</Prefix></CommonPrefixes>"
            else:
                facts = f"<Size>{file.stat().st_size}</Size><LastModified>2024-01-01T00:00:00Z</LastModified>"
                entries[key] = f"<Contents><Key>{key}</Key>{facts}</Contents>"
        return f"<ListBucketResult>{''.join(sorted(entries.values()))}</ListBucketResult>"


def s3_at(port):
    keys = {"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test", "AWS_REGION": "us-east-1"}
    return keys | {"AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}", "SKYLINE_RETRY_SECONDS": "0"}


@contextmanager
def bucket(root):
    with ThreadingHTTPServer(("127.0.0.1", 0), Bucket) as store:
        store.root, store.failing, store.requests, store.env = root, None, 0, s3_at(store.server_port)
        threading.Thread(target=store.serve_forever, args=[0.02], daemon=True).start()
        yield store
        store.shutdown()


def write_table(kind, root):
    """Writes ROWS at `root / "t"`, and returns the statement that declares them in the bucket."""
    folder = root / "t"
    folder.mkdir(parents=True)
    if kind == "DELTA":
        write_deltalake(folder, ROWS)
    elif kind == "ICEBERG":
        catalog = SqlCatalog("c", uri="sqlite://", warehouse=f"file://{root}")
        catalog.create_namespace("n")
        catalog.create_table("n.t", ROWS.schema, location=f"file://{folder}").append(ROWS)
    elif kind == "PARQUET":
        pq.write_table(ROWS, folder / "0.parquet")
    else:
        (folder / "0.csv").write_text("a\n1\n2\n3\n")
    return f"CREATE EXTERNAL TABLE t STORED AS {kind} LOCATION 's3://lake/t/';"


def test_probes_need_no_token_and_see_the_server_drain(launch):
    server = launch(env={"SKYLINE_TOKEN": "the-secret"}).ready()
    with server.channel() as watching:
        changes = watching.unary_stream(WATCH)(b"", timeout=60)
        assert next(changes) == SERVING
        reader = server.start(LONG, "the-secret")
        server.process.terminate()
        assert next(changes) == NOT_SERVING
        server.logged("finishing")
        with server.channel() as new:
            for service in ["", "arrow.flight.protocol.FlightService"]:
                assert new.unary_unary(CHECK)(field(service), timeout=60) == NOT_SERVING
        assert server.status("SELECT 1", "the-secret") == Status.UNAVAILABLE
        assert reader.read_all().num_rows == 4_000_000
        assert list(changes) == [] and server.process.wait(30) == 0


def test_silent_and_idle_connections_do_not_hold_the_server(launch):
    server = launch().ready()
    assert server.values("SELECT 1") == [1]
    with ExitStack() as stack:
        _silent, greeting = (
            stack.enter_context(socket.create_connection(("127.0.0.1", server.port))) for _ in range(2)
        )
        greeting.sendall(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\4\0\0\0\0\0")
        assert greeting.recv(1)
        server.process.terminate()
        assert server.process.wait(15) == 0


def test_a_slow_client_gets_the_end_of_its_result(launch):
    server = launch().ready()
    options = [("grpc.enable_http_proxy", 0), ("grpc.http2.bdp_probe", 0)]
    with grpc.insecure_channel(f"127.0.0.1:{server.port}", options) as channel:
        messages = channel.unary_stream(DO_GET)(field("SELECT repeat('x', 3000000)"))
        server.logged("status=Ok")
        server.process.terminate()
        with pytest.raises(subprocess.TimeoutExpired):
            server.process.wait(3)
        assert sum(map(len, messages)) > 3_000_000
    assert server.process.wait(30) == 0


@pytest.mark.parametrize("flags", [["--shutdown-timeout", "200ms"], []])
def test_a_deadline_or_a_second_signal_ends_the_draining(launch, flags):
    server = launch("", *flags).ready()
    reader = server.start(LONG)
    server.process.terminate()
    server.logged("finishing")
    if not flags:
        server.process.terminate()
    assert server.process.wait(30) == 0
    # pyarrow turns the status CANCELLED into a KeyboardInterrupt, which would end pytest.
    with pytest.raises((flight.FlightError, KeyboardInterrupt)) as raised:
        reader.read_all()
    assert raised.type is flight.FlightUnavailableError


def test_metrics_count_queries_requests_and_memory(launch, tmp_path):
    with bucket(tmp_path / "lake") as store:
        server = launch(write_table("PARQUET", store.root), "--memory-limit", "1m", env=store.env).ready()
        assert server.values("SELECT * FROM t SKYLINE OF a") == [1]
        assert server.status("SELECT b FROM t") == Status.INVALID_ARGUMENT
        reader = server.start(LONG)
        metrics = server.metrics()
    assert metrics["skyline_store_requests_total"] == store.requests
    assert metrics["skyline_store_read_bytes_total"] >= (store.root / "t/0.parquet").stat().st_size
    for status, count in [("Ok", 1), ("InvalidArgument", 1), ("Unavailable", 0)]:
        assert metrics[f'skyline_queries_total{{status="{status}"}}'] == count
    assert metrics['skyline_query_duration_seconds_bucket{le="+Inf"}'] == 2
    assert (metrics["skyline_running_queries"], metrics["skyline_memory_limit_bytes"]) == (1, 2**20)
    reader.cancel()
    wait_for(lambda: server.metrics()['skyline_queries_total{status="Cancelled"}'] == 1)
    metrics = server.metrics()
    assert metrics["skyline_running_queries"] == metrics["skyline_memory_reserved_bytes"] == 0


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_each_token_names_its_client(launch, tmp_path, encoding):
    text = "# Teams\r\n\r\npricing:a-secret\r\n  Büro 2 : b:#-secret\t# until March\r\n"
    (tmp_path / "tokens").write_bytes(text.encode(encoding))
    server = launch("", "--tokens", "tokens", env={"SKYLINE_TOKEN": "c-secret"}).ready()
    for name, token in [("pricing", "a-secret"), ("Büro 2", "b:#-secret"), ("SKYLINE_TOKEN", "c-secret")]:
        assert server.client.authenticate_basic_token("anyone", token)[1] == f"Bearer {token}".encode()
        assert server.values(f"SELECT '{name}'", token) == [name]
        server.logged(f"client=\"{name}\".*SELECT '{name}'")
    for wrong in ["pricing", "pricing:a-secret", "a-secre", "anonymous"]:
        assert server.status("SELECT 1", wrong) == Status.UNAUTHENTICATED
    # The two clients share one connection, and nothing else.
    server.start("SET skyline.seed = 7", "a-secret").read_all()
    assert server.seed("a-secret") == "7" != server.seed("c-secret")
    server.start("CREATE TEMPORARY VIEW own AS SELECT 1", "a-secret").read_all()
    assert server.values("SELECT * FROM own", "a-secret") == [1]
    with pytest.raises(pa.ArrowException, match="no table"):
        server.values("SELECT * FROM own", "c-secret")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a:a-secret\nb-secret\n", "line 2: expected name:token"),
        ("a:a-secret\n\nb: # none\n", "line 3: the token must be"),
        ("a:two words-secret\n", "line 1: the token must be"),
        (":a-secret\n", "line 1: expected a name"),
        ('a: "a-secret"\n', "line 1: write name:token without quotes"),
        ("a-secret:x\na-secret:y\n", "line 2: line 1 has the same name"),
        ("a:a-secret\nb:a-secret\n", "line 2: line 1 has the same token"),
        ("\n", "is empty"),
        ("# a:a-secret\n", "has no token"),
    ],
)
def test_a_bad_file_of_tokens_is_refused(launch, tmp_path, text, cause):
    (tmp_path / "tokens").write_text(text)
    assert cause in launch("", "--tokens", "tokens").refusal()


def test_a_reload_revokes_tokens_whatever_becomes_of_the_script(launch, tmp_path):
    tokens = tmp_path / "tokens"
    tokens.write_text("a:a-secret\nb:b-secret\n")
    server = launch("", "--tokens", tokens).ready()
    assert server.values("SELECT 1", "a-secret") == [1]
    for bad in ["b-secret", ""]:
        tokens.write_text(bad)
        assert "kept the old" in server.reload("tokens")
        assert server.values("SELECT 1", "a-secret") == [1]
    (tmp_path / "init.sql").write_text("CREATE TABLE")
    for text, revoked in [("b:b-secret\n", "a-secret"), ("# b:b-secret\n", "b-secret")]:
        assert server.values("SELECT 1", revoked) == [1]
        tokens.write_text(text)
        assert "reloaded" in server.reload("tokens")
        with pytest.raises(flight.FlightUnauthenticatedError):
            server.values("SELECT 1", revoked)


def test_a_reload_replaces_the_certificate(launch, certificate):
    chain, key = certificate
    server = launch("", "--tls-cert", chain, "--tls-key", key).ready()

    def served():
        context = ssl.create_default_context()
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        with context.wrap_socket(socket.create_connection(("127.0.0.1", server.port), 10)) as connection:
            return x509.load_der_x509_certificate(connection.getpeercert(True)).serial_number

    client = flight.connect(f"grpc+tls://127.0.0.1:{server.port}", tls_root_certs=chain.read_bytes())
    client.do_get(flight.Ticket("SET skyline.seed = 7")).read_all()
    old = x509.load_pem_x509_certificate(chain.read_bytes())
    new_key = ec.generate_private_key(ec.SECP256R1())
    name, times = old.subject, (old.not_valid_before_utc, old.not_valid_after_utc)
    new = x509.CertificateBuilder(name, name, new_key.public_key(), 2, *times).sign(new_key, hashes.SHA256())
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()

    # The silent connection must not delay the handshakes after it.
    with socket.create_connection(("127.0.0.1", server.port)):
        chain.write_bytes(new.public_bytes(pem))
        assert "the key is not that of the certificate" in server.reload("certificate") and served() == 1
        key.write_bytes(new_key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain))
        assert "reloaded" in server.reload("certificate") and served() == 2
    assert client.do_get(flight.Ticket("SHOW skyline.seed")).read_all()["value"].to_pylist() == ["7"]


def test_a_reload_replaces_the_tables_under_running_queries(launch, tmp_path):
    server = launch("CREATE TABLE old AS VALUES (1)", "--max-concurrent-queries", "1").ready()
    server.start("SET skyline.seed = 7").read_all()
    for bad in ["CREATE TABLE new AS VALUES (2); SELEC", "SET skyline.sampling = 'no'", "DROP TABLE old"]:
        (tmp_path / "init.sql").write_text(bad)
        assert "init.sql, line 1" in server.reload("tables")
        assert server.values("SELECT * FROM old") == [1]
        assert server.status("SELECT * FROM new") == Status.NOT_FOUND
    assert server.metrics()["skyline_reload_failures_total"] == 3

    reader = server.start(f"{LONG} UNION ALL SELECT * FROM old")
    (tmp_path / "init.sql").write_text("CREATE TABLE new AS VALUES (2)")
    assert "reloaded" in server.reload("tables")
    assert server.status("SELECT 1") == Status.RESOURCE_EXHAUSTED
    assert reader.read_all().num_rows == 4_000_001
    assert server.values("SELECT * FROM new") == [2]
    assert server.status("SELECT * FROM old") == Status.NOT_FOUND
    assert server.seed() == "7"


def test_all_loads_share_one_memory_pool(launch):
    server = launch("SET datafusion.runtime.memory_limit = '500M'").ready()
    server.reload("tables")
    reader = server.start(f"{LONG} ORDER BY -value")
    wait_for(lambda: server.metrics()["skyline_memory_reserved_bytes"] > 0)
    reader.cancel()


def test_a_script_from_a_pipe_survives_a_sighup_during_the_start(launch):
    server = launch("", "--init", "-", stdin=subprocess.PIPE)
    # The write returns only once the server reads, since it is more than a pipe holds.
    server.process.stdin.write(b"CREATE TABLE t AS VALUES (1);" + b" " * 200_000)
    server.process.stdin.flush()
    server.process.send_signal(signal.SIGHUP)
    server.process.stdin.close()
    server.ready().logged("reloaded the tables")
    assert server.values("SELECT * FROM t") == [1]


def test_a_table_that_cannot_be_opened_fails_alone_until_it_can(launch, tmp_path):
    server = launch("""
        CREATE EXTERNAL TABLE Gone STORED AS DELTA LOCATION 'gone/';
        CREATE VIEW best AS SELECT * FROM gone SKYLINE OF a;
        CREATE TABLE copied AS SELECT * FROM best;
        CREATE SCHEMA other;
        CREATE EXTERNAL TABLE other.late STORED AS PARQUET LOCATION 'late/';
        CREATE TABLE t AS VALUES (1);
    """).ready()
    server.logged("WARN.*public.gone is not available.*Cannot open 'gone/'")
    wait_for(lambda: server.metrics()["skyline_unavailable_tables"] == 4)
    assert server.values("WITH best AS (SELECT column1 AS gone FROM t) SELECT gone FROM best") == [1]
    for table in ["gone", "public.best", "copied"]:
        status, message = server.outcome(f"SELECT a FROM {table}")
        assert status == Status.FAILED_PRECONDITION and "Cannot open 'gone/'" in message
    listed = "SELECT table_name FROM information_schema.columns ORDER BY 1"
    assert server.values(listed) == ["t"]

    write_deltalake(tmp_path / "gone", ROWS)
    assert server.values("SELECT a FROM copied") == [1]
    write_deltalake(tmp_path / "gone", pa.table({"a": [0]}), mode="append")
    assert server.values("SELECT a FROM best") == [0]
    # No query asks for this one.
    (tmp_path / "late").mkdir()
    pq.write_table(ROWS, tmp_path / "late/0.parquet")
    server.logged("other.late is available")
    assert server.values(listed) == ["best", "copied", "gone", "late", "t"]
    assert server.metrics()["skyline_unavailable_tables"] == 0


def test_a_late_table_has_the_settings_of_its_place_in_the_script(launch, tmp_path):
    server = launch("""
        SET skyline.text.header = false;
        CREATE VIEW without AS SELECT * FROM 'late.csv';
        SET skyline.text.header = true;
        CREATE VIEW headed AS SELECT * FROM 'late.csv';
    """).ready()
    (tmp_path / "late.csv").write_text("x\ny\n")
    assert server.values("SELECT * FROM without") == ["x", "y"]
    assert server.values("SELECT * FROM headed") == ["y"]


def test_a_catalog_that_is_down_is_attached_once_it_is_up(launch, tmp_path):
    with bucket(tmp_path / "lake") as store:
        # The bucket also serves the two answers that a REST catalog would give.
        write_table("ICEBERG", store.root)
        latest = max(store.root.rglob("*.metadata.json"))
        table = {"metadata-location": f"file://{latest}", "metadata": json.loads(latest.read_text())}
        (store.root / "v1/namespaces/n/tables").mkdir(parents=True)
        (store.root / "v1/namespaces/n/tables/t").write_text(json.dumps(table))
        (store.root / "v1/config").write_text('{"defaults": {}, "overrides": {}}')
        store.failing, store.code = "/v1/", 503
        options = f"TYPE iceberg, ENDPOINT 'http://127.0.0.1:{store.server_port}/lake', TOKEN 'its-secret'"
        init = f"ATTACH 'w' AS Lake ({options}); CREATE VIEW v AS SELECT * FROM lake.n.t"
        server = launch(init, env=store.env).ready()
        server.logged("WARN.*lake is not available.*503")
        assert server.status("SHOW TABLES") == Status.UNAVAILABLE
        for _ in ["before it is attached", "after"]:
            store.failing = "/v1/"
            for store.code, status in [(503, Status.UNAVAILABLE), (401, Status.PERMISSION_DENIED)]:
                assert [server.status(f"SELECT a FROM {name}") for name in ["lake.n.t", "v"]] == [status] * 2
            store.failing = None
            assert server.values("SELECT a FROM v") == server.values("SELECT a FROM lake.n.t") == [1, 2, 3]
        assert server.status(f"ATTACH 'w' AS other ({options})") == Status.PERMISSION_DENIED
        assert "its-secret" not in server.logged("query .*ATTACH.*").string


def test_a_silent_store_does_not_hold_up_the_start(launch):
    init = "CREATE EXTERNAL TABLE far STORED AS DELTA LOCATION 's3://lake/t/'; CREATE TABLE t AS VALUES (1)"
    with socket.create_server(("127.0.0.1", 0)) as silent:
        server = launch(init, "--open-timeout", "200ms", env=s3_at(silent.getsockname()[1])).ready()
        server.logged("far is not available.*did not open within 200ms")
        assert server.values("SELECT * FROM t") == [1]
    assert server.status("SELECT * FROM far") == Status.UNAVAILABLE
    server.process.terminate()
    assert server.process.wait(15) == 0


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("CREATE VIEW w AS SELEC 1", "Expected"),
        ("SET skyline.sampling = 'no'", "sampling"),
        ("CREATE VIEW w AS SELECT b FROM t", "No field named b"),
        ("CREATE VIEW w AS SELECT * FROM typo", "typo"),
        ("CREATE EXTERNAL TABLE w STORED AS PAQUET LOCATION 'w/'", "PAQUET"),
        ("CREATE TABLE w AS SELECT * FROM t; INSERT INTO w SELECT * FROM v", "Cannot open 'gone/'"),
        ("INSERT INTO t VALUES (2)", "must run after the one that defines datafusion.public.v"),
        ("CREATE OR REPLACE TABLE t AS VALUES (2)", "must run after"),
        ("DROP VIEW IF EXISTS v", "must run after"),
    ],
)
def test_a_mistake_or_a_statement_that_cannot_wait_stops_the_start(launch, statement, cause):
    init = "CREATE TABLE t AS SELECT 1 AS a; CREATE VIEW v AS SELECT * FROM t UNION FROM 'gone/';"
    refusal = launch(f"{init}\n{statement}").refusal()
    assert "init.sql, line 2" in refusal and cause in refusal


@pytest.mark.parametrize(
    ("kind", "parts"),
    [
        ("PARQUET", ["list-type", ".parquet"]),
        ("CSV", ["list-type", ".csv"]),
        ("DELTA", ["_delta_log", ".parquet"]),
        ("ICEBERG", ["/metadata/", ".parquet"]),
    ],
)
def test_the_status_tells_whether_to_retry(launch, tmp_path, kind, parts):
    expected = {401: Status.PERMISSION_DENIED, 403: Status.PERMISSION_DENIED, 400: Status.FAILED_PRECONDITION}
    expected |= dict.fromkeys([429, 500, 503], Status.UNAVAILABLE)
    queries = ["SELECT a + 1 FROM t", "SELECT * FROM t SKYLINE OF a"]
    with bucket(tmp_path / "lake") as store:
        init = write_table(kind, store.root)
        store.failing, store.code = "/", 503
        server = launch(init, env=store.env).ready()
        # The table is not open in the first round, and is in the second.
        for failing in [["/"], parts]:
            for store.failing in failing:
                for store.code, status in expected.items():
                    for sql in queries:
                        outcome = server.outcome(sql)
                        assert outcome[0] == status, (store.failing, store.code, outcome)
            store.failing = None
            assert server.values(queries[0]) == [2, 3, 4]
        store.failing, store.code = parts[1], 404
        assert [server.status(sql) for sql in queries] == [Status.NOT_FOUND] * 2
    assert [server.status(sql) for sql in queries] == [Status.UNAVAILABLE] * 2


@pytest.mark.parametrize(
    ("kind", "pattern"),
    [
        ("PARQUET", "*.parquet"),
        ("DELTA", "*.parquet"),
        ("DELTA", "*.json"),
        ("ICEBERG", "*.avro"),
        ("ICEBERG", "*.json"),
    ],
)
def test_a_damaged_file_is_data_loss(launch, tmp_path, kind, pattern):
    init = write_table(kind, tmp_path / "lake").replace("s3://", "")
    for file in (tmp_path / "lake").rglob(pattern):
        file.write_bytes(b"?" * file.stat().st_size)
    server = launch(init).ready()
    for sql in ["SELECT a + 1 FROM t", "SELECT * FROM t SKYLINE OF a"]:
        status, message = server.outcome(sql)
        assert status == Status.DATA_LOSS, message
    server.logged("status=DataLoss.*cause=.*Cannot")
