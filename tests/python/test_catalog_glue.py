"""AWS Glue as an attached catalog, against moto."""

import datetime
import io
import itertools
import json
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from catalog_servers import BEST, FIRST, KEYS, NEVER, SECOND, reply, s3_properties, serving_aws, signing_scope
from conftest import POINTS, front
from deltalake import write_deltalake
from pyiceberg.catalog.glue import GlueCatalog

ATTACH = "ATTACH '' AS glue (TYPE glue);"
COLUMNS = dict(id="bigint", cost="double", gain="bigint")
HIVE = "org.apache.hadoop.hive.ql.io"
NUMBERS = itertools.count()


@pytest.fixture(scope="module")
def moto():
    with serving_aws() as aws:
        aws.s3, aws.glue = aws.client("s3"), aws.client("glue")
        for bucket in ["glued", "beside"]:
            aws.s3.create_bucket(Bucket=bucket)
        yield aws


class Database:
    """A new database, whose name is also that of its folder in the bucket `glued`."""

    def __init__(self, aws, program):
        self.aws, self.program, self.name = aws, program, f"d{next(NUMBERS)}"
        aws.glue.create_database(DatabaseInput={"Name": self.name})

    def url(self, folder):
        return folder if "://" in folder else f"s3://glued/{self.name}/{folder}"

    def put(self, key, rows, **options):
        if isinstance(rows, pa.Table):
            pq.write_table(rows, output := io.BytesIO(), **options)
            rows = output.getvalue()
        bucket, key = self.url(key).split("/", 3)[2:]
        self.aws.s3.put_object(Bucket=bucket, Key=key, Body=rows)

    def storage(self, folder, columns=COLUMNS, **more):
        return {
            "Location": self.url(folder),
            "Columns": [{"Name": name, "Type": kind} for name, kind in columns.items()],
            "InputFormat": f"{HIVE}.parquet.MapredParquetInputFormat",
            "SerdeInfo": {"SerializationLibrary": f"{HIVE}.parquet.serde.ParquetHiveSerDe"},
        } | more

    def table(self, name, storage=None, keys=None, **more):
        keys = [{"Name": key, "Type": kind} for key, kind in (keys or {}).items()]
        table = {"Name": name, "StorageDescriptor": storage or self.storage(name), "PartitionKeys": keys}
        self.aws.glue.create_table(DatabaseName=self.name, TableInput=table | more)

    def partition(self, table, values, folder, **more):
        partition = {"Values": values, "StorageDescriptor": self.storage(folder, **more)}
        self.aws.glue.create_partition(DatabaseName=self.name, TableName=table, PartitionInput=partition)

    def run(self, method, sql):
        return method(ATTACH + sql.replace("$", f"glue.{self.name}"), **self.aws.env())

    def rows(self, sql):
        return self.run(self.program.rows, sql)

    def ids(self, sql):
        return self.run(self.program.ids, sql)

    def refusal(self, sql):
        return self.run(self.program.refusal, sql)


@pytest.fixture
def db(moto, program):
    moto.reset()
    return Database(moto, program)


def operation(request):
    return request.headers.get("X-Amz-Target", "").removeprefix("AWSGlue.")


def test_a_table_of_parquet_has_exactly_the_listed_partitions(db):
    db.table("t", keys=dict(day="date", Shop="string"))
    db.put("t/day=1/a.parquet", FIRST.rename_columns(["ID", "Cost", "gain"]))
    db.put("t/day=1/deeper/000000_0", FIRST.slice(1, 1))
    db.put("s3://beside/a b%20/x.parquet", SECOND.append_column("day", pa.array([7])))
    for unlisted in [
        "t/day=3/a.parquet",
        "t/day=10/a.parquet",
        "t/a.parquet",
        "t/day=1/_temporary/a.parquet",
    ]:
        db.put(unlisted, NEVER)
    db.put("t/day=1/_SUCCESS", b"done")
    db.partition("t", ["2024-05-01", "007"], "t/day=1")
    db.partition("t", ["2024-05-02", "__HIVE_DEFAULT_PARTITION__"], "s3a://beside/a b%20/")
    db.partition("t", ["2024-05-03", "empty"], "t/day=4/")

    rows = db.rows("SELECT id, cost, day, shop FROM $.t ORDER BY id")
    first = [dict(id=n, cost=n, day="2024-05-01", shop="007") for n in [1, 2, 2, 3]]
    assert [{k: v for k, v in row.items() if v is not None} for row in rows] == [
        *first,
        dict(id=4, cost=0.5, day="2024-05-02"),
    ]
    assert db.ids(f'SELECT id FROM $."T" {BEST}') == [3, 4]
    assert db.ids(f"SELECT id FROM $.t WHERE day = '2024-05-01' {BEST}") == [1, 3]
    assert db.ids("SELECT id FROM $.t WHERE shop IS NULL OR cost > 2.5") == [3, 4]
    assert db.rows("SELECT count(*) AS n FROM $.t") == [{"n": 5}]
    assert "no Delta or Iceberg table" in db.refusal("SELECT * FROM $.t VERSION AS OF 1")

    db.partition("t", ["2024-05-04", "again"], "t/day=1/")
    assert db.ids("SELECT id FROM $.t WHERE id = 3") == [3, 3]
    db.partition("t", ["soon", "x"], "t/day=3")
    assert "partition column day cannot be read" in db.refusal("SELECT * FROM $.t")


def test_a_table_of_parquet_is_sampled_from_its_cached_survey(db):
    db.table("t", db.storage("t", dict(id="bigint", a="double", b="double")), keys={"part": "int"})
    rows = pa.table({"ID": range(len(POINTS)), "A": POINTS[:, 0], "B": POINTS[:, 1]})
    for part in range(60):
        db.put(f"t/{part}/a.parquet", rows[1000 * part :][:1000], row_group_size=100)
        db.partition("t", [str(part)], f"t/{part}")
    assert db.ids("SELECT id FROM $.t SKYLINE OF a, b") == front(POINTS)
    db.aws.requests = []
    db.ids("SET skyline.seed = 1; SELECT id FROM $.t APPROX SKYLINE 0.3 0.2 OF a, b")
    assert len({request.path for request in db.aws.requests if request.path.endswith(".parquet")}) < 40
    assert not db.program.reports[0]["exact"] and db.program.reports[0]["rows_total"] == len(POINTS)


def test_the_declared_columns_are_found_in_any_case_and_keep_their_values(db):
    moment = datetime.datetime(2024, 5, 1, 12, 30)
    stored = {
        "Id": pa.array([1], pa.int32()),
        "Ärger": pa.array(["x"]).dictionary_encode(),
        "At": [moment],
        "Price": [Decimal("9.99")],
        "Place": [{"Lat": 1.5, "Öl": [{"N": 2}]}],
        "Tags": pa.array([[("a", 1)]], pa.map_(pa.string(), pa.int32())),
        "Fraction": [9.99],
        "undeclared": [0],
    }
    db.put("t/a.parquet", pa.table(stored), use_deprecated_int96_timestamps=True)
    declared = dict(id="bigint", ärger="varchar(3)", at="timestamp", price="decimal(9,3)", added="int")
    declared |= dict(place="struct<lat:double,öl:array<struct<n:bigint>>>", tags="map<string,int>")
    db.table("t", db.storage("t", declared | dict(fraction="int", odd="uniontype<int,string>")))
    assert [row["column_name"] for row in db.rows("DESCRIBE $.t")] == [*declared, "fraction", "odd"]
    [row] = db.rows("SELECT * EXCEPT (fraction, odd) FROM $.t")
    assert row.pop("added", None) is None and float(row.pop("price")) == 9.99
    assert row == dict(
        id=1, ärger="x", at=moment.isoformat(), place={"lat": 1.5, "öl": [{"n": 2}]}, tags={"a": 1}
    )
    assert "Int32 in the catalog, but Float64 in" in db.refusal("SELECT fraction FROM $.t")
    assert "uniontype<int,string>' is not supported" in db.refusal("SELECT odd FROM $.t")

    db.table("file", db.storage("t/a.parquet", dict(id="int")))
    db.table("empty")
    assert db.ids("SELECT id FROM $.file") == [1] and db.ids("SELECT id FROM $.empty") == []


def test_iceberg_and_delta(db, tmp_path):
    glue = {
        f"glue.{name}": value
        for name, value in {
            "endpoint": db.aws.url,
            "region": "us-east-1",
            "access-key-id": "own",
            "secret-access-key": "own-secret",
        }.items()
    }
    catalog = GlueCatalog("g", warehouse=db.url("w"), **glue, **s3_properties(db.aws.url))
    table = catalog.create_table((db.name, "ice"), FIRST.schema)
    table.append(FIRST)
    first = table.current_snapshot().snapshot_id
    table.append(SECOND)
    location = table.metadata_location
    # A commit writes its files, and Glue never hears of it.
    table.append(NEVER)
    definition = {"Name": "ice", "Parameters": {"table_type": "ICEBERG", "metadata_location": location}}
    db.aws.glue.update_table(DatabaseName=db.name, TableInput=definition)

    write_deltalake(tmp_path, NEVER)
    write_deltalake(tmp_path, pa.concat_tables([FIRST, SECOND]), mode="overwrite")
    for file in filter(lambda path: path.is_file(), tmp_path.rglob("*")):
        db.put(f"delta/{file.relative_to(tmp_path)}", file.read_bytes())
    db.table("athena", db.storage("delta"), Parameters={"table_type": "DELTA"})
    placeholder = db.storage(
        "spark-__PLACEHOLDER__", {"col": "array<string>"}, SerdeInfo={"Parameters": {"path": db.url("delta")}}
    )
    db.table("spark", placeholder, Parameters={"spark.sql.sources.provider": "delta"})

    for name in ["ice", "athena", "spark"]:
        assert db.ids(f"SELECT id FROM $.{name} {BEST}") == [3, 4]
    assert db.ids(
        f"SELECT id FROM $.ice VERSION AS OF {first} UNION ALL SELECT id FROM $.spark VERSION AS OF 0"
    ) == [1, 2, 3, 9]
    columns = f"SELECT column_name AS id FROM information_schema.columns WHERE table_schema = '{db.name}'"
    assert db.ids(columns) == sorted(3 * FIRST.column_names)
    db.table("crawled", db.storage("delta"))
    assert "is a table of Delta" in db.refusal("SELECT * FROM $.crawled")

    db.aws.requests = []
    db.program.ids(f"SELECT id FROM '{location}' {BEST}", **db.aws.env())
    by_path, db.aws.requests = len(db.aws.requests), []
    db.ids(f"SELECT id FROM $.ice {BEST}")
    assert len(db.aws.requests) == by_path + 1


def test_what_cannot_be_read_is_listed_and_refused_by_name(db):
    def stored_as(input_format, serializer="x.ParquetHiveSerDe"):
        return db.storage("t", InputFormat=input_format, SerdeInfo={"SerializationLibrary": serializer})

    db.put("t/a.parquet", FIRST)
    cases = {
        "a view": dict(TableType="VIRTUAL_VIEW"),
        "ORC": dict(storage=stored_as("x.OrcInputFormat", "x.OrcSerde")),
        "CSV": dict(storage=stored_as("x.TextInputFormat", "x.LazySimpleSerDe")),
        "Hudi": dict(storage=stored_as("x.HoodieParquetInputFormat")),
        "symbolic links": dict(storage=stored_as("x.SymlinkTextInputFormat")),
        "paimon": dict(Parameters={"table_type": "PAIMON"}),
        "partition projection": dict(Parameters={"projection.enabled": "TRUE"}, keys={"day": "int"}),
        "transactional": dict(Parameters={"transactional": "true"}),
        "by position": dict(Parameters={"parquet.column.index.access": "true"}),
        "Spark does not list": dict(
            Parameters={"spark.sql.sources.provider": "parquet"}, keys={"day": "int"}
        ),
    }
    for number, (cause, definition) in enumerate(cases.items()):
        db.table(f"t{number}", **{"storage": db.storage("t")} | definition)
        refusal = db.refusal(f"SELECT * FROM $.t{number}")
        assert cause in refusal and f"glue.{db.name}.t{number}" in refusal
    db.table("mixed", keys={"day": "int"})
    db.partition("mixed", ["1"], "t", InputFormat="x.OrcInputFormat")
    assert 'partition ["1"] is stored as ORC' in db.refusal("SELECT * FROM $.mixed")
    assert "not found" in db.refusal("SELECT * FROM $.none")

    where = f"WHERE table_schema = '{db.name}'"
    assert db.ids(f"SELECT table_type AS id FROM information_schema.tables {where}") == ["BASE TABLE"] * len(
        cases
    ) + ["VIEW"]
    assert db.ids(f"SELECT DISTINCT table_name AS id FROM information_schema.columns {where}") == ["mixed"]


def test_pages_throttling_signatures_and_failures(db):
    db.table("t", keys={"day": "int"})
    db.table("u")
    for day, rows in enumerate([FIRST, SECOND]):
        db.put(f"t/{day}/a.parquet", rows)
        db.partition("t", [str(day)], f"t/{day}")
    glue, throttled = db.aws.glue, []
    listings = {
        "GetDatabases": ("DatabaseList", [{"Name": "other"}, {"Name": db.name}]),
        "GetTables": ("TableList", glue.get_tables(DatabaseName=db.name)["TableList"]),
        "GetPartitions": (
            "Partitions",
            glue.get_partitions(DatabaseName=db.name, TableName="t")["Partitions"],
        ),
    }

    def in_pages(request):
        if operation(request) not in listings:
            return None
        assert signing_scope(request) == ("us-east-1", "glue")
        if not throttled:
            throttled.append(request)
            return reply({"__type": "ThrottlingException"}, 400)
        (key, items), at = (
            listings[operation(request)],
            int(json.loads(request.get_data()).get("NextToken", 0)),
        )
        page = json.loads(json.dumps(items[at // 2 :][: at % 2], default=str))
        return reply({key: page} | ({"NextToken": str(at + 1)} if at < 3 else {}))

    db.aws.fault, db.aws.requests = in_pages, []
    assert db.ids(
        f"SELECT table_name AS id FROM information_schema.tables WHERE table_schema = '{db.name}'"
    ) == ["t", "u"]
    assert {operation(request) for request in db.aws.requests} == {"GetDatabases", "GetTables"}
    assert db.ids(f"SELECT id FROM $.t {BEST}") == [3, 4]

    denied = reply({"__type": "x#AccessDeniedException", "Message": "not yours"}, 400)
    for failing, sql in [
        ("GetTable", "FROM $.t"),
        ("GetPartitions", "FROM $.t"),
        ("GetDatabases", "SHOW TABLES"),
    ]:
        db.aws.fault = lambda request, failing=failing: denied if operation(request) == failing else None
        assert "the catalog glue answered 400 Bad Request: AccessDeniedException: not yours" in db.refusal(
            sql
        )
    # Reading a table needs no right to list.
    assert db.ids(f"SELECT id FROM $.t {BEST}") == [3, 4]

    db.aws.fault = lambda request: reply({"DatabaseList": []}) if request.get_data() else None
    db.program.rows(f"ATTACH '123' AS glue (TYPE glue, ENDPOINT '{db.aws.url}', REGION 'eu-west-1')", **KEYS)
    last = db.aws.requests[-1]
    assert json.loads(last.get_data())["CatalogId"] == "123" and signing_scope(last) == ("eu-west-1", "glue")
