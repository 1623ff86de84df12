"""Attached REST catalogs: against SeaweedFS's, and against a small one for what that cannot show."""

import itertools
import os
import re
import socket
import subprocess
import time
from contextlib import ExitStack
from pathlib import Path

import boto3
import pytest
from adbc_driver_flightsql import dbapi
from catalog_servers import (
    BEST,
    FIRST,
    KEYS,
    NEVER,
    SECOND,
    SECRET,
    Rest,
    Server,
    failure,
    reply,
    s3_properties,
    serving,
    serving_aws,
    signing_scope,
)
from conftest import PROGRAM, environment, wait_for
from pyarrow.fs import LocalFileSystem
from pyiceberg.catalog.rest import RestCatalog
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.io.pyarrow import PyArrowFile, PyArrowFileIO
from test_shell import Shell, cells
from werkzeug.utils import send_file
from werkzeug.wrappers import Response

OFFERS = ("sales", "offers")
QUERY = f"SELECT id FROM lake.sales.offers {BEST};"
NAMES = """SELECT table_schema || '/' || table_name AS id FROM information_schema.tables
    WHERE table_catalog = 'lake' AND table_schema <> 'information_schema';"""
CLIENT = f"client_id 'me', Client_Secret '{SECRET}'"


def versions(catalog, name, **properties):
    """A table after each of three commits. The catalog decides which of them is current."""
    table, found = catalog.create_table(name, FIRST.schema, properties=properties), []
    for rows in [FIRST, SECOND, NEVER]:
        table.append(rows)
        found.append(catalog.load_table(name))
    return found


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    folder = tmp_path_factory.mktemp("warehouse")
    catalog = SqlCatalog("c", uri=f"sqlite:///{folder}/c.db", warehouse=f"file://{folder}")
    catalog.create_namespace("sales")
    return versions(catalog, OFFERS)


@pytest.fixture(scope="module")
def remote(tmp_path_factory):
    """moto, and two tables in one bucket. The second has its data in another bucket."""
    with serving_aws() as aws:
        for bucket in ["vended", "apart"]:
            aws.client("s3").create_bucket(Bucket=bucket)
        uri = f"sqlite:///{tmp_path_factory.mktemp('catalog')}/c.db"
        catalog = SqlCatalog("c", uri=uri, warehouse="s3://vended", **s3_properties(aws.url))
        catalog.create_namespace("sales")
        other = versions(catalog, "sales.other", **{"write.data.path": "s3://apart/other"})
        yield aws, versions(catalog, OFFERS)[1], other[0]


@pytest.fixture
def aws(remote):
    remote[0].reset()
    return remote[0]


@pytest.fixture
def rest(local):
    server = Rest()
    server.add(OFFERS, local[1])
    with serving(server) as server.url:
        yield server


def free_ports(count):
    with ExitStack() as stack:
        probes = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [probe.getsockname()[1] for probe in probes]


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture
def start(tmp_path):
    """Starts a process that ends with the test."""
    with ExitStack() as stack:

        def run(*command, **env):
            quiet = dict(stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
            env = environment(tmp_path, **env)
            process = stack.enter_context(subprocess.Popen(command, cwd=tmp_path, env=env, **quiet))
            stack.callback(process.kill)

        yield run


@pytest.mark.skipif("WEED" not in os.environ, reason="$WEED must name the program of SeaweedFS")
def test_a_real_catalog(program, start, tmp_path, monkeypatch):
    names = [f"{part}.port{kind}" for part in ["master", "volume", "filer", "s3"] for kind in ["", ".grpc"]]
    ports = dict(zip([*names, "s3.port.iceberg"], free_ports(9), strict=True))
    # `weed mini` would open its admin ports on all interfaces, whatever it is told to bind.
    flags = "-s3 -ip=127.0.0.1 -ip.bind=127.0.0.1 -s3.ip.bind=127.0.0.1 -master.telemetry=false"
    flags += " -master.peers=none -master.volumeSizeLimitMB=16"
    start(
        os.environ["WEED"],
        "server",
        f"-dir={tmp_path}",
        *flags.split(),
        *(f"-{k}={v}" for k, v in ports.items()),
        **KEYS,
    )
    wait_for(lambda: listens(ports["s3.port"]) and listens(ports["s3.port.iceberg"]))
    s3, url = (f"http://127.0.0.1:{ports[name]}" for name in ["s3.port", "s3.port.iceberg"])
    for name, value in (KEYS | {"AWS_EC2_METADATA_DISABLED": "true"}).items():
        monkeypatch.setenv(name, value)
    arn = boto3.client("s3tables", "us-east-1", endpoint_url=s3).create_table_bucket(name="lake")["arn"]
    signing = {
        "rest.sigv4-enabled": "true",
        "rest.signing-region": "us-east-1",
        "rest.signing-name": "s3tables",
    }
    catalog = RestCatalog("c", uri=url, prefix="lake", warehouse="s3://lake/", **signing, **s3_properties(s3))
    catalog.create_namespace("sales")
    catalog.create_namespace("sales.emea")
    # Left to itself, this server would put the control character between the levels into the keys.
    catalog.create_table("sales.emea.empty", FIRST.schema, location="s3://lake/sales.emea/empty")
    offers = catalog.create_table(OFFERS, FIRST.schema)
    offers.append(FIRST)

    attach = (
        f"ATTACH '{arn}' AS lake (TYPE iceberg, ENDPOINT '{url}', AUTHORIZATION_TYPE 'sigv4', PREFIX 'lake');"
    )
    env = KEYS | {"AWS_ENDPOINT_URL": s3}
    assert program.ids(attach + NAMES, **env) == ["sales.emea/empty", "sales/offers"]
    assert program.ids(attach + QUERY, **env) == [1, 3]
    offers.append(SECOND)
    assert program.ids(attach + "SELECT id FROM lake.sales.offers", **env) == sorted(
        offers.scan().to_arrow()["id"].to_pylist()
    )
    assert program.ids(attach + 'SELECT id FROM lake."sales.emea".empty', **env) == []
    assert "lake.sales.none' not found" in program.refusal(attach + "SELECT * FROM lake.sales.none", **env)


def test_the_catalog_says_which_version_is_current(program, rest, local):
    assert program.ids(rest.attach() + QUERY) == [3, 4]
    assert not program.reports[0]["warning"] and rest.requests[0].args["warehouse"] == "my house"
    first = local[0].current_snapshot().snapshot_id
    assert program.ids(rest.attach() + f"SELECT id FROM lake.sales.offers VERSION AS OF {first} {BEST}") == [
        1,
        3,
    ]
    # Some catalogs name no file.
    rest.add(OFFERS, local[0], **{"metadata-location": None})
    assert program.ids(rest.attach() + QUERY) == [1, 3]


def test_views_and_prepared_statements_follow_the_catalog(program, rest, local):
    def commit_when_asked(request):
        if request.args.get("warehouse") == "commit":
            rest.add(OFFERS, local[2])
            rest.add(("sales", "new"), local[0])

    kept = f"{rest.attach()} CREATE VIEW v AS {QUERY} PREPARE p AS {QUERY}"
    kept += f"CREATE VIEW names AS {NAMES} PREPARE n AS {NAMES}"
    for use, before, after in [
        ("SELECT * FROM v; EXECUTE p;", [3, 4], [9]),
        ("SELECT * FROM names; EXECUTE n;", ["sales/offers"], ["sales/new", "sales/offers"]),
    ]:
        rest.reset()
        rest.add(OFFERS, local[1])
        rest.fault = commit_when_asked
        commit = rest.attach(name="other", warehouse="commit")
        assert program.ids(kept + use + commit + use) == sorted(2 * before + 2 * after)
    assert "lake has been detached" in program.refusal(kept + "DETACH lake; SELECT * FROM v")
    assert program.ids(kept + "DETACH lake;" + rest.attach() + "SELECT * FROM v") == [9]


def test_attach_and_detach(program, rest):
    attach = rest.attach(name="Lake")
    again = [
        attach.replace("ATTACH", verb) for verb in ["attach if not exists", "ATTACH OR REPLACE DATABASE"]
    ]
    assert program.ids(attach + "".join(again) + "DETACH IF EXISTS other;" + QUERY) == [3, 4]
    assert program.ids(rest.attach("token getenv('T'), READ_ONLY") + QUERY, T=SECRET + "\n") == [3, 4]
    for sql, cause in [
        (attach + attach, "catalog lake already"),
        (rest.attach(name="datafusion"), "catalog datafusion already"),
        (attach + "DETACH DATABASE lake;" + QUERY, "not found"),
        ("DETACH datafusion", "no catalog is attached as datafusion"),
        (rest.attach("COLOR 'red'"), "no option COLOR"),
        (rest.attach("TOKEN 'a', token 'b'"), "TOKEN is given twice"),
        (rest.attach("TOKEN getenv('UNSET')"), "lacks the variable"),
        (rest.attach("CLIENT_ID 'me'"), "both CLIENT_ID and CLIENT_SECRET"),
        (rest.attach("TOKEN 'a', AUTHORIZATION_TYPE sigv4"), "TOKEN does not go with"),
        (rest.attach("READ_ONLY false"), "always read-only"),
        ("ATTACH 'a.db' AS a (TYPE sqlite)", "TYPE must be iceberg or glue"),
        ("ATTACH '' AS a (TYPE iceberg)", "needs the option ENDPOINT"),
        (attach + "INSERT INTO lake.sales.offers VALUES (5, 1, 1)", "read-only"),
        (attach + "DROP TABLE IF EXISTS lake.sales.offers", "read-only"),
        (attach + "CREATE VIEW lake.sales.more AS SELECT 1", "read-only"),
        (attach + "CREATE OR REPLACE VIEW lake.sales.offers AS SELECT 1", "read-only"),
        (attach + "CREATE TABLE lake.sales.more AS SELECT 1", "read-only"),
        (attach + "SELECT * FROM lake.sales.emea.offers", "one name in double quotes"),
        (attach + 'SELECT * FROM lake.sales.".."', "not found"),
        (attach + 'SELECT * FROM lake.sales."/etc/passwd"', "not found"),
    ]:
        assert cause in program.refusal(sql), sql


@pytest.mark.parametrize("separator", ["\x1f", "|"])
def test_listings_have_every_page_and_level_and_open_no_table(program, rest, local, separator):
    odd = [("sales", "emea", "north", "t"), ("a.b", "t"), ("Big one", "a/b %é")]
    for name in odd:
        rest.add(name, local[0])
    if separator == "|":
        rest.separator, rest.overrides["namespace-separator"] = "|", "%7C"
    assert program.ids(rest.attach() + NAMES) == [
        "Big one/a/b %é",
        "a.b/t",
        "sales.emea.north/t",
        "sales/offers",
    ]
    assert "offers" in str(
        program.rows(rest.attach() + "SHOW TABLES; SELECT * FROM information_schema.views")
    )
    schemas = "SELECT schema_name AS id FROM information_schema.schemata WHERE catalog_name = 'lake'"
    assert program.ids(rest.attach() + schemas) == [
        "Big one",
        "a.b",
        "sales",
        "sales.emea",
        "sales.emea.north",
    ]
    assert not rest.loads()
    shown = program.rows(rest.attach() + "SHOW COLUMNS FROM lake.sales.offers")
    assert [row["column_name"] for row in shown] == FIRST.column_names
    assert {request.path.rsplit("/")[-1] for request in rest.loads()} == {"offers"}
    for *levels, table in odd:
        assert program.ids(rest.attach() + f'SELECT id FROM lake."{".".join(levels)}"."{table}"') == [1, 2, 3]


@pytest.mark.parametrize(
    "answer, cause",
    [
        (failure(503), "503 Service Unavailable"),
        (failure(403, "ForbiddenException", "not yours"), "403 Forbidden: ForbiddenException: not yours"),
        (Response("<html>gone</html>", 404), "404 Not Found"),
        (Response("<html>log in</html>"), "no JSON"),
    ],
)
def test_a_failure_names_the_catalog_and_is_never_an_empty_answer(program, rest, answer, cause):
    for is_hit, sql in [
        (lambda request: "config" in request.path, ""),
        (lambda request: "offers" in request.path, QUERY),
        (lambda request: "tables" in request.path and "pageToken" in request.args, "SHOW TABLES"),
    ]:
        rest.fault = lambda request, is_hit=is_hit: answer if is_hit(request) else None
        refusal = program.refusal(rest.attach() + sql, SKYLINE_RETRY_SECONDS="0")
        assert "the catalog lake" in refusal and cause in refusal
    # A query on the session's own tables asks no catalog.
    own = "CREATE TABLE t AS SELECT 1; SELECT table_name AS id FROM information_schema.tables"
    assert program.ids(
        f"{rest.attach()} {own} WHERE table_catalog <> 'lake' AND table_schema = 'public'"
    ) == ["t"]


def test_faults_that_pass_are_retried_and_others_end(program, rest, local):
    faults = [failure(429), failure(503), Response("cut")]
    faults[2].headers["Content-Length"] = "99"
    rest.fault = lambda request: faults.pop() if faults and "offers" in request.path else None
    assert program.ids(rest.attach() + QUERY) == [3, 4] and not faults
    rest.fault = lambda request: (
        reply({"namespaces": [], "next-page-token": "same"}) if "names" in request.path else None
    )
    assert "would never end" in program.refusal(rest.attach() + "SHOW TABLES")
    rest.fault = lambda request: None
    rest.add(OFFERS, local[0], **{"read-restrictions": {"required-row-filter": {"type": "false"}}})
    assert "requires a row filter" in program.refusal(rest.attach() + QUERY)
    rest.url = f"http://127.0.0.1:{free_ports(1)[0]}"
    assert f"the catalog lake at {rest.url} cannot be reached" in program.refusal(rest.attach())


def test_client_credentials_are_renewed(program, rest):
    assert program.ids(rest.attach(CLIENT) + 2 * QUERY) == [3, 3, 4, 4] and rest.issued == 1
    assert rest.requests[0].path == "/api/v1/oauth/tokens" and rest.requests[0].form["scope"] == "catalog"

    # The server forgets the token early.
    rest.fault = lambda request: rest.tokens.clear() if len(rest.loads()) == 3 and rest.issued == 2 else None
    assert program.ids(rest.attach(CLIENT) + QUERY) == [3, 4] and rest.issued == 3

    # The token expires at once, and is renewed before the catalog has to refuse it.
    rest.requests, rest.lifetime, rest.fault = [], 0, lambda request: None
    elsewhere = f"{CLIENT}, OAUTH2_SERVER_URI '{rest.url}/idp', OAUTH2_SCOPE 'PRINCIPAL_ROLE:ALL'"
    assert program.ids(rest.attach(elsewhere) + QUERY) == [3, 4]
    assert [request.path == "/idp" for request in rest.requests] == [True, False] * 2
    assert rest.requests[0].form["scope"] == "PRINCIPAL_ROLE:ALL"


def test_sigv4_agrees_with_botocore(program, rest, local):
    rest.add(("a b", "c", "d/é"), local[0])
    for warehouse, more, scope in [
        ("arn:aws:s3tables:eu-west-1:1:bucket/b", "", ("eu-west-1", "s3tables")),
        ("a b", ", SIGV4_SERVICE 'glue'", ("us-east-1", "glue")),
        ("", ", REGION 'eu-north-1'", ("eu-north-1", "execute-api")),
    ]:
        rest.is_allowed = lambda request, scope=scope: signing_scope(request) == scope
        attach = rest.attach(f"AUTHORIZATION_TYPE 'SigV4'{more}", warehouse=warehouse)
        assert program.ids(attach + NAMES, **KEYS) == ["a b.c/d/é", "sales/offers"]
        assert program.ids(attach + 'SELECT id FROM lake."a b.c"."d/é"', **KEYS) == [1, 2, 3]
    assert "lake cannot be asked: no AWS credentials" in program.refusal(attach)


def test_credentials_follow_no_redirect_to_another_host(program, rest):
    other = Server()
    with serving(other) as other.url:
        for options in [f"TOKEN '{SECRET}'", CLIENT]:
            rest.fault = lambda request: reply({}, 307, Location=other.url + request.path)
            assert "lake redirects to another host" in program.refusal(rest.attach(options))
    assert not other.requests
    rest.fault = lambda request: (
        reply({}, 307, Location="/api/v1/config") if "warehouse" in request.args else None
    )
    assert program.ids(rest.attach() + QUERY) == [3, 4]


def vended(aws, name, **more):
    keys = {"s3.access-key-id": name, "s3.secret-access-key": "x-secret", "s3.session-token": f"pass-{name}"}
    return keys | {"s3.endpoint": aws.url, "client.region": "us-east-1"} | more


def signer(request):
    return re.search(r"Credential=([^/]+)", request.headers["Authorization"])[1]


def test_vended_credentials_hold_for_their_table_alone(program, rest, aws, remote):
    rest.add(OFFERS, remote[1], config=vended(aws, "offers", token="for-the-catalog"))
    credentials = [
        {"prefix": prefix, "config": vended(aws, name)}
        for prefix, name in [("s3", "unused"), ("s3a://apart/other", "data"), ("s3://vended/", "other")]
    ]
    rest.add(
        ("sales", "other"), remote[2], config=vended(aws, "unused"), **{"storage-credentials": credentials}
    )
    both = "SELECT id FROM lake.sales.offers UNION ALL SELECT id FROM lake.sales.other;"
    assert program.ids(rest.attach() + both) == [1, 1, 2, 2, 3, 3, 4]
    for request in aws.requests:
        owner = "data" if "/apart/" in request.path else "other" if "/other/" in request.path else "offers"
        assert (signer(request), request.headers["X-Amz-Security-Token"]) == (owner, f"pass-{owner}")
        assert SECRET not in str(request.headers) and "for-the-catalog" not in str(request.headers)
    assert rest.loads()[0].headers["X-Iceberg-Access-Delegation"] == "vended-credentials"

    # The same files by their path are read with the session's own keys, as is a table without delegation.
    path = f"SELECT id FROM '{remote[1].metadata_location}'"
    aws.reset()
    program.ids(rest.attach() + QUERY + path, **aws.env())
    assert {signer(request) for request in aws.requests if request.path.endswith(".json")} == {"own"}
    assert {signer(request) for request in aws.requests if request.path.endswith(".parquet")} == {
        "own",
        "offers",
    }
    aws.reset()
    assert program.ids(
        rest.attach(f"TOKEN '{SECRET}', ACCESS_DELEGATION_MODE 'none'") + QUERY, **aws.env()
    ) == [3, 4]
    assert {signer(request) for request in aws.requests} == {"own"}


def test_vended_credentials_are_renewed_during_a_query(program, rest, aws, remote):
    def expired(request):
        token = request.headers["X-Amz-Security-Token"]
        return Response(f"<Error><Code>ExpiredToken</Code><Token-0>{token}</Token-0></Error>", 400)

    def data_signers():
        return {signer(request) for request in aws.requests if request.path.endswith(".parquet")}

    # The store refuses the first keys once the manifests have been read.
    names = itertools.chain(["first"], itertools.repeat("later"))
    rest.add(OFFERS, remote[1], config=lambda: vended(aws, next(names)))
    aws.fault = lambda r: expired(r) if r.path.endswith(".parquet") and signer(r) == "first" else None
    assert program.ids(rest.attach() + QUERY) == [3, 4] and len(rest.loads()) == 2

    # The first keys state their end, which passes while the manifest list is read.
    aws.reset()
    soon = {"s3.session-token-expires-at-ms": str(int(time.time() * 1000))}
    configs = itertools.chain([vended(aws, "first", **soon)], itertools.repeat(vended(aws, "later")))
    rest.add(OFFERS, remote[1], config=lambda: next(configs))
    aws.fault = lambda request: time.sleep(1.1) if "snap-" in request.path else None
    assert program.ids(rest.attach() + QUERY) == [3, 4] and data_signers() == {"later"}

    aws.fault = expired
    refusal = program.refusal(rest.attach() + QUERY)
    assert "ExpiredToken" in refusal and "s3://vended/" in refusal and "pass-later" not in refusal


class LocalFiles(PyArrowFileIO):
    """Lets pyiceberg write a table with remote paths into a local folder."""

    def new_input(self, location):
        path = Path(self.properties["folder"], location.split("/", 3)[3])
        path.parent.mkdir(parents=True, exist_ok=True)
        return PyArrowFile(location, str(path), LocalFileSystem())

    new_output = new_input


@pytest.mark.parametrize("bucket", ["gs://b", "abfss://b@account.dfs.core.windows.net"])
def test_vended_credentials_of_gcs_and_azure(program, rest, tmp_path, bucket):
    files = {"py-io-impl": f"{__name__}.LocalFiles", "folder": str(tmp_path)}
    catalog = SqlCatalog("c", uri=f"sqlite:///{tmp_path}/c.db", warehouse=f"{bucket}/w", **files)
    catalog.create_namespace("sales")
    store = Server()
    store.answer = lambda request: send_file(tmp_path / request.path.removeprefix("/b/"), request.environ)
    with serving(store) as store.url:
        config = {"gcs.oauth2.token": "pass/1=", "gcs.service.host": store.url}
        config["adls.sas-token.account.dfs.core.windows.net"] = "sv=1&sig=pass%2F1%3D"
        config["adls.connection-string.account"] = store.url
        rest.add(OFFERS, versions(catalog, OFFERS)[1], config=config)
        assert program.ids(rest.attach() + QUERY) == [3, 4]
        sent = {(r.headers.get("Authorization"), r.args.get("sig")) for r in store.requests}
        assert sent == {("Bearer pass/1=", None) if bucket == "gs://b" else (None, "pass/1=")}
        store.fault = lambda request: Response(f"{request.url} {request.headers}", 403)
        refusal = program.refusal(rest.attach() + QUERY)
        assert "403" in refusal and not re.search("pass(/|%2F)1", refusal)


def test_attaching_costs_at_most_three_more_requests(program, rest, aws, remote):
    for number in range(200):
        rest.add((f"n{number % 20}", f"t{number}"), remote[1])
    rest.add(OFFERS, remote[1], config=vended(aws, "offers"))
    assert program.ids(f"SELECT id FROM '{remote[1].metadata_location}' {BEST}", **aws.env()) == [3, 4]
    by_path, aws.requests = len(aws.requests), []
    assert program.ids(rest.attach(CLIENT) + QUERY, **aws.env()) == [3, 4]
    # The token, the configuration and the table take the place of two requests for the metadata file.
    assert (len(rest.requests), len(aws.requests)) == (3, by_path - 2)


def test_no_message_or_plan_shows_a_secret(program, rest, aws, remote):
    wrong = "wr0ng/w0rd"
    good = rest.attach(f"TOKEN '{wrong}'")
    for sql in [
        good,
        rest.attach(f"CLIENT_ID 'me', CLIENT_SECRET '{wrong}'"),
        rest.attach(f"TOKEN '{wrong}\x01'"),
        *(
            rest.attach(options)
            for options in [
                f"TOKEN {wrong}",
                f"TOKEN = '{wrong}'",
                f"'{wrong}'",
                "wr0ng",
                f"TOKN '{wrong}' x",
            ]
        ),
        *(good[:at] + good[at + 1 :] for at, letter in enumerate(good) if letter in "'(),"),
        good.replace("ATTACH", "ATACH"),
        good.replace("//", f"//me:{wrong}@"),
        good.replace(", TOKEN '", ", TOKEN\n'").replace(");", " x);"),
        f"EXPLAIN {good}",
        f"SELECT 1 {good}",
        f"SELECT 'a; {good}",
        rest.attach() + " SELEC 1",
    ]:
        refusal = program.refusal(sql)
        assert "wr0ng" not in refusal and "w0rd" not in refusal and SECRET not in refusal, sql
    assert refusal.count("SELEC 1") == 1

    rest.add(OFFERS, remote[1], config=vended(aws, "offers"))
    plans = f"CREATE VIEW v AS {QUERY} EXPLAIN VERBOSE {QUERY} EXPLAIN ANALYZE {QUERY}"
    shown = str(program.rows(f"{rest.attach()} {plans} SHOW ALL; SHOW CREATE TABLE v"))
    assert not [secret for secret in [SECRET, "x-secret", "pass-offers"] if secret in shown]


def test_the_shell_completes_names_and_keeps_no_secret(rest, tmp_path):
    shell = Shell(tmp_path, width=200)
    try:
        shell.lines()
        shell.run(rest.attach())
        shell.run(rest.attach(f"TOKN '{SECRET}'"))
        shell.child.send("SELECT id FROM la\tsa\tof\t")
        shell.child.expect_exact("fers")
        assert not rest.loads()
        assert cells(shell.run(" WHERE ga\t = 8;"))[2] == ["3"]
        assert ["lake.sales", "offers", "table"] in cells(shell.run("\\d"))
    finally:
        shell.child.close(force=True)
    history = (tmp_path / ".skyline_history").read_text()
    assert rest.attach(f"TOKEN '{'*' * len(SECRET)}'") in history and SECRET not in history


def test_flight_clients_list_and_query_but_cannot_attach(serve, rest, local):
    rest.add(("sales", "emea", "t"), local[0])
    server = serve(token=None, init=rest.attach())
    with dbapi.connect(server.url, autocommit=True) as connection, connection.cursor() as cursor:

        def tables(**filters):
            found = connection.adbc_get_objects(catalog_filter="lake", **filters).read_all().to_pylist()
            schemas = [
                s
                for catalog in found
                if catalog["catalog_name"] == "lake"
                for s in catalog["catalog_db_schemas"]
            ]
            return {(s["db_schema_name"], t["table_name"]): t for s in schemas for t in s["db_schema_tables"]}

        def ids(sql):
            cursor.execute(sql)
            return sorted(cursor.fetch_arrow_table()["id"].to_pylist())

        assert set(tables(depth="tables")) == {OFFERS, ("sales.emea", "t")} and not rest.loads()
        columns = tables(table_name_filter="off%")[OFFERS]["table_columns"]
        assert [column["column_name"] for column in columns] == FIRST.column_names and len(rest.loads()) == 1
        assert ids(QUERY) == [3, 4] and ids(NAMES) == ["sales.emea/t", "sales/offers"]
        cursor.execute(f"CREATE TEMPORARY VIEW lake.sales.mine AS {QUERY}")
        rest.add(OFFERS, local[2])
        assert ids(QUERY) == ids("SELECT * FROM lake.sales.mine") == [9]

        rest.requests = []
        for sql in [rest.attach(name="mine"), "DETACH lake", ";DETACH lake", "EXPLAIN ATTACH 'a' AS b"]:
            with pytest.raises(dbapi.Error, match="only runs queries|PermissionDenied"):
                ids(sql)
        assert not rest.requests and ids(QUERY) == [9]
        with pytest.raises(dbapi.Error, match="not found|no table"):
            ids('SELECT id FROM lake.sales."' + str(server.lake) + '/"')
        rest.fault = lambda request: failure(403)
        with pytest.raises(Exception, match="the catalog lake answered 403"):
            tables(depth="tables")
    assert "ATTACH" in server.log.read_text() and SECRET not in server.log.read_text()


def test_a_cluster_reads_attached_tables_with_its_own_credentials(rest, aws, remote, start, tmp_path):
    scheduler, results, tasks = free_ports(3)
    start(PROGRAM, "scheduler", f"--listen=127.0.0.1:{scheduler}")
    wait_for(lambda: listens(scheduler))
    flags = [f"--scheduler=127.0.0.1:{scheduler}", f"--listen=127.0.0.1:{results}", f"--control-port={tasks}"]
    start(PROGRAM, "executor", *flags, **aws.env() | {"AWS_ACCESS_KEY_ID": "executor"})
    # A table with credentials of its own is read by the client, since they are not sent on.
    for config, reader in [({}, "executor"), (vended(aws, "offers"), "offers")]:
        aws.reset()
        rest.add(OFFERS, remote[1], config=config)
        command = [PROGRAM, f"--cluster=127.0.0.1:{scheduler}", "--format=csv", "-c", rest.attach() + QUERY]
        done = subprocess.run(
            command, capture_output=True, text=True, env=environment(tmp_path, **aws.env()), timeout=120
        )
        assert sorted(done.stdout.split()) == ["3", "4", "id"], done.stderr
        assert {signer(request) for request in aws.requests if request.path.endswith(".parquet")} == {reader}
