"""The histories of the Iceberg tables. Each function writes one table."""

from functools import partial

from values import NESTED, PRIMITIVES, declared, selected
from writing import COLUMNS, VALUES

MERGE_ON_READ = {f"write.{verb}.mode": "merge-on-read" for verb in ("delete", "update", "merge")}
# With these, a file has several row groups, and a row group several pages.
SMALL_PAGES = {"write.parquet.row-group-size-bytes": 4096, "write.parquet.page-row-limit": 100}
REWRITE_ALL = "options => map('rewrite-all', 'true')"


def assert_has_deletes(t, file_format):
    assert {row[0] for row in t.sql("SELECT file_format FROM $t.delete_files")} == {file_format}


def copy_on_write(t, version):
    t.create(by="city", properties={"format-version": version, "write.parquet.compression-codec": "gzip"})
    t.insert(0, 200)
    t.change_rows(200)
    t.sql("DELETE FROM $t WHERE city = 'Oslo'")
    t.call("rewrite_manifests")
    t.sql(f"INSERT OVERWRITE $t SELECT {VALUES} FROM range(500, 520)", "TRUNCATE TABLE $t")
    t.insert(600, 640)


def merge_on_read(t, version, granularity):
    properties = {"format-version": version, "write.delete.granularity": granularity}
    t.create(by="city", properties=properties | MERGE_ON_READ | SMALL_PAGES)
    t.insert(0, 6000)
    t.insert(6000, 8000)
    t.change_rows(8000)
    assert_has_deletes(t, "PUFFIN" if version == 3 else "PARQUET")
    t.call("rewrite_position_delete_files", REWRITE_ALL)
    # The compaction of one partition leaves deletes that name files which are gone.
    t.call("rewrite_data_files", REWRITE_ALL, "where => 'city = \"Oslo\"'")
    t.sql("DELETE FROM $t WHERE x < 20")
    t.call("rewrite_manifests")


def upgraded(t):
    """Goes from format version 1 to 3, and has files of each. Manifests are merged at each commit."""
    t.create(by="bucket(2, id)", properties={"format-version": 1, "commit.manifest.min-count-to-merge": 2})
    t.insert(0, 100)
    t.alter("DROP PARTITION FIELD bucket(2, id)", "ADD PARTITION FIELD city")
    t.insert(100, 200)
    t.alter("SET TBLPROPERTIES ('format-version' = 2, 'write.delete.mode' = 'merge-on-read')")
    t.alter("SET TBLPROPERTIES ('write.delete.granularity' = 'partition')")
    t.insert(200, 300)
    t.sql("DELETE FROM $t WHERE id % 3 = 0")
    t.alter("SET TBLPROPERTIES ('format-version' = 3, 'write.metadata.compression-codec' = 'gzip')")
    t.sql("DELETE FROM $t WHERE id % 8 = 1")
    assert len(t.sql("SELECT DISTINCT file_format FROM $t.delete_files")) == 2


def evolved_partitions(t, version):
    """Has no bounds in its manifests, so that files are skipped by their partition values alone."""
    properties = {"format-version": version, "write.metadata.metrics.default": "none"}
    t.create(f"{COLUMNS}, ts TIMESTAMP", properties=properties | (MERGE_ON_READ if version > 1 else {}))
    changes = [
        ["ADD PARTITION FIELD city"],
        ["ADD PARTITION FIELD months(ts)"],
        ["REPLACE PARTITION FIELD ts_month WITH days(ts)", "DROP PARTITION FIELD city"],
        ["REPLACE PARTITION FIELD ts_day WITH hours(ts)"],
        [
            "DROP PARTITION FIELD ts_hour",
            "ADD PARTITION FIELD bucket(3, id)",
            "ADD PARTITION FIELD truncate(500, x)",
        ],
        ["REPLACE PARTITION FIELD bucket(3, id) WITH bucket(5, id)", "ALTER COLUMN x TYPE BIGINT"],
        [
            "DROP PARTITION FIELD bucket(5, id)",
            "ADD PARTITION FIELD truncate(2, city)",
            "RENAME COLUMN city TO town",
        ],
        [],
    ]
    for nth, change in enumerate(changes):
        t.insert(nth * 20, nth * 20 + 20, f"{VALUES}, timestamp_seconds((id % 7 - 3) * 43200 - id % 2)")
        if change:
            t.alter(*change)
    t.sql("DELETE FROM $t WHERE id % 9 = 0")
    t.call("rewrite_manifests")


def dropped_partition_source(t):
    t.create(f"{COLUMNS}, part INT", by="part, city", properties=MERGE_ON_READ)
    t.insert(0, 40, f"{VALUES}, id % 3")
    t.sql("DELETE FROM $t WHERE id % 5 = 0")
    t.alter("DROP PARTITION FIELD part")
    t.insert(40, 80, f"{VALUES}, id % 3")
    t.alter("DROP COLUMN part")
    t.insert(80, 120)


def every_type(t, properties):
    columns = PRIMITIVES | NESTED
    t.create(declared(columns), by="truncate(2, id)", properties=properties)
    t.insert(0, 24, selected(columns))


def partitions_of_every_type(t, transform, names):
    """Is partitioned by one transform of all the columns that can take it."""
    columns = {name: PRIMITIVES[name] for name in names}
    # Iceberg's truncation of the least integer wraps around, and that of the least decimal outgrows its type.
    if "truncate" in transform:
        columns = {name: (kind, values[1:]) for name, (kind, values) in columns.items()}
    by = ", ".join(transform.format(name) for name in names)
    t.create(declared(columns), by, MERGE_ON_READ | {"write.metadata.metrics.default": "none"})
    t.insert(0, 10, selected(columns))
    t.sql("INSERT INTO $t SELECT * FROM $t UNION ALL SELECT id + 10, * EXCEPT (id) FROM $t")
    t.sql("DELETE FROM $t WHERE id % 3 = 0")


def nested_partition_source(t):
    t.create(
        "id BIGINT, s STRUCT<city: STRING, n: INT>", by="s.city, bucket(2, s.n)", properties=MERGE_ON_READ
    )
    t.insert(0, 40, "id, IF(id % 5 = 0, NULL, struct(string(id % 3), int(id)))")
    t.sql("DELETE FROM $t WHERE id % 7 = 0")


def evolved_schema(t):
    t.create("id BIGINT, a INT, b FLOAT, c DECIMAL(5, 2), d STRING, e INT", properties=MERGE_ON_READ)
    t.insert(0, 20, "id, id * 3 - 30, id / 10, id / 4 - 2, string(id), 100 - id")
    t.sql("ALTER TABLE $t CREATE TAG first", "ALTER TABLE $t CREATE BRANCH old")
    t.alter("ALTER COLUMN a TYPE BIGINT", "ALTER COLUMN b TYPE DOUBLE", "ALTER COLUMN c TYPE DECIMAL(25, 2)")
    t.insert(20, 40, "id, id * 10000000000, id / 10, id * 1e18, string(id), 100 - id")
    t.alter("DROP COLUMN d", "ADD COLUMN d INT", "ADD COLUMN `Odd name.1` DATE FIRST")
    t.insert(40, 60, "date_from_unix_date(int(id)), id, -id, id, id, 100 - id, id % 5")
    # Two columns swap their names.
    t.alter("RENAME COLUMN a TO z", "RENAME COLUMN e TO a", "RENAME COLUMN z TO e", "ALTER COLUMN b AFTER d")
    t.sql("DELETE FROM $t WHERE id % 6 = 0")
    t.alter("ADD COLUMN unwritten STRUCT<p: INT, q: ARRAY<STRING>>")
    t.more_clauses.append("VERSION AS OF 'main'")
    t.try_times()


def evolved_nested_schema(t):
    item = "STRUCT<a: INT, b: STRING, c: FLOAT>"
    t.create(
        f"id BIGINT, s {item}, l ARRAY<{item}>, m MAP<STRING, {item}>, n ARRAY<INT>, o MAP<INT, FLOAT>,"
        " deep STRUCT<inside: STRUCT<only: INT>>"
    )

    def insert(start, item):
        item = f"IF(id % 4 = 0, NULL, struct({item}))"
        nested = f"{item}, IF(id % 5 = 0, NULL, array({item}, NULL)), map('k', {item})"
        t.insert(
            start,
            start + 12,
            f"id, {nested}, array(id), map(1, id / 10), struct(IF(id % 3 = 0, NULL, struct(id)))",
        )

    def alter_items(*changes):
        t.alter(*(change.format(path) for change in changes for path in ("s", "l.element", "m.value")))

    insert(0, "id, string(id), id / 10")
    alter_items("ALTER COLUMN {}.a TYPE BIGINT", "ALTER COLUMN {}.c TYPE DOUBLE", "RENAME COLUMN {}.b TO d")
    t.alter("ALTER COLUMN n.element TYPE BIGINT", "ALTER COLUMN o.value TYPE DOUBLE")
    insert(20, "id * 10000000000, string(id), id / 10")
    alter_items("DROP COLUMN {}.a", "ADD COLUMN {}.a INT", "ADD COLUMN {}.b DATE", "ALTER COLUMN {}.c FIRST")
    t.alter("ADD COLUMN deep.inside.other INT", "DROP COLUMN deep.inside.only")
    insert(40, "id / 10, string(id), -id, date_from_unix_date(int(id))")
    t.alter("RENAME COLUMN s TO r", "RENAME COLUMN l TO s")


def required_fields(t):
    """Has structs that may be NULL though their fields may not, so that the files have no NULLs for those."""
    item = "STRUCT<a: INT NOT NULL, b: STRING NOT NULL, inside: STRUCT<c: DOUBLE NOT NULL> NOT NULL>"
    t.create(f"id BIGINT NOT NULL, s {item}, l ARRAY<{item}>")
    item = "IF(id % 3 = 1, NULL, struct(int(id + 5), string(id), struct(double(id + 1))))"
    t.insert(0, 20, f"id, {item}, array({item})")


def bloom_filters(t):
    """Has Bloom filters of values whose type, name or place has changed since."""
    properties = {f"write.parquet.bloom-filter-enabled.column.{name}": "true" for name in "abcde"}
    properties["write.parquet.bloom-filter-max-bytes"] = 1024
    t.create("id BIGINT, a INT, b FLOAT, c DECIMAL(9, 2), d STRING, e STRING", properties=properties)
    t.insert(0, 50, "id, id * 3 - 30, id / 10, id / 4 - 2, string(id), string(-id)")
    t.alter("ALTER COLUMN a TYPE BIGINT", "ALTER COLUMN b TYPE DOUBLE", "ALTER COLUMN c TYPE DECIMAL(25, 2)")
    t.alter("RENAME COLUMN d TO z", "RENAME COLUMN e TO d", "RENAME COLUMN z TO e")


def widened_partitions(t):
    """Deletes from partitions whose values have another type than when their rows were written."""
    t.create(
        "id BIGINT, `a-1` INT, b FLOAT, c DECIMAL(5, 2), d DECIMAL(5, 2)",
        by="`a-1`, b, c, bucket(2, d)",
        properties=MERGE_ON_READ | {"write.delete.granularity": "partition"},
    )
    values = "id, id % 2, id % 2 / 10, id % 2 - 1.28, id % 2 - 1.28"
    t.insert(0, 10, values)
    t.insert(10, 20, values)
    t.alter("ALTER COLUMN `a-1` TYPE BIGINT", "ALTER COLUMN b TYPE DOUBLE")
    t.alter("ALTER COLUMN c TYPE DECIMAL(25, 2)", "ALTER COLUMN d TYPE DECIMAL(25, 2)")
    t.insert(20, 30, values)
    t.sql("DELETE FROM $t WHERE id % 3 = 0")
    t.call("rewrite_manifests")


def files_apart(t):
    """Keeps its data outside its folder, under hashed paths, and has a file of statistics."""
    properties = {"write.object-storage.enabled": "true", "write.data.path": t.folder / "some data"}
    t.create(by="city", properties=properties | MERGE_ON_READ | {"write.manifest.compression-codec": "zstd"})
    t.insert(0, 50)
    t.change_rows(50)
    t.call("compute_table_stats")


def types_without_sql(t):
    """Has `uuid` and `fixed` columns, also as partitions. Spark reads a `uuid` as text."""
    t.create("id BIGINT")
    types = t.spark._jvm.org.apache.iceberg.types.Types
    t.java().updateSchema().addColumn("uuid", types.UUIDType.get()).addColumn(
        "code", types.FixedType.ofLength(2)
    ).commit()
    uuid = "regexp_replace(md5(string(id % 6)), '(.{8})(.{4})(.{4})(.{4})', '$1-$2-$3-$4-')"
    values = f"id, IF(id % 5 = 0, NULL, {uuid}), unhex(left(md5(string(id % 4)), 4))"
    t.insert(0, 12, values)
    t.alter("ADD PARTITION FIELD bucket(4, uuid)", "ADD PARTITION FIELD code")
    t.insert(12, 24, values)
    t.alter("REPLACE PARTITION FIELD bucket(4, uuid) WITH uuid")
    t.insert(24, 36, values)
    t.java().updateSchema().addColumn("other", types.FixedType.ofLength(2)).commit()
    t.alter("ADD PARTITION FIELD other", "SET TBLPROPERTIES ('write.delete.mode' = 'merge-on-read')")
    t.insert(36, 72, f"{values}, X'0102'")
    t.sql("DELETE FROM $t WHERE id % 7 = 0")


def initial_defaults(t):
    t.create("id BIGINT, s STRUCT<a: INT>", properties={"format-version": 3})
    t.insert(0, 10, "id, IF(id % 3 = 0, NULL, struct(id))")
    iceberg = t.spark._jvm.org.apache.iceberg
    defaults = {
        "boolean": True,
        "int": -7,
        "long": 2**53 + 1,
        "float": 0.1,
        "double": 1e-300,
        "decimal(20, 10)": "0.0000000100",
        "string": 'a "text"',
        "date": "1969-12-31",
        "timestamp": "2300-01-01T00:00:00.000001",
        "timestamptz": "2024-03-01T00:00:00+02:00",
    }
    update = t.java().updateSchema()
    for kind, value in defaults.items():
        name, kind = kind.split("(")[0] + "_column", iceberg.types.Types.fromPrimitiveString(kind)
        update.addColumn(name, kind, iceberg.expressions.Literal.of(value).to(kind))
    update.addColumn(
        "s", "b", iceberg.types.Types.IntegerType.get(), iceberg.expressions.Literal.of(5)
    ).commit()
    t.insert(10, 20, "id, struct(id, NULL)" + ", NULL" * len(defaults))


def variant(t):
    """Has a column that we refuse, which must not stand in the way of the others."""
    t.create(f"{COLUMNS}, v VARIANT", properties={"format-version": 3} | MERGE_ON_READ)
    t.insert(0, 50, f"{VALUES}, parse_json(to_json(struct(id)))")
    t.sql("DELETE FROM $t WHERE id % 4 = 0")
    t.columns = "id, x, y, city"


def added_files(t, is_legacy):
    """Takes in plain Parquet files, which have no field ids, no partition column, and INT96 timestamps."""
    columns = {name: column for name, column in (PRIMITIVES | NESTED).items() if name != "day"}
    plain = t.folder / "plain"
    rows = t.spark.sql(f"SELECT {selected(columns)}, IF(id % 4 = 0, NULL, int(id % 4)) part FROM range(24)")
    t.sql(f"SET spark.sql.parquet.writeLegacyFormat = {str(is_legacy).lower()}")
    rows.write.partitionBy("part").parquet(str(plain))
    t.sql("RESET spark.sql.parquet.writeLegacyFormat")
    t.create(f"{declared(columns)}, part INT", by="part", properties=MERGE_ON_READ)
    t.call("add_files", f"source_table => '`parquet`.`{plain}`'")
    t.insert(24, 30, f"{selected(columns)}, 1")
    t.alter("RENAME COLUMN text TO words", "RENAME COLUMN point.a TO z", "ALTER COLUMN whole TYPE BIGINT")
    t.sql("DELETE FROM $t WHERE id % 5 = 0")


def branches(t):
    t.create(properties=MERGE_ON_READ | {"write.wap.enabled": "true"})
    t.insert(0, 50)
    t.alter("CREATE TAG `v1.0`", "CREATE BRANCH audit", "CREATE BRANCH apart")
    t.insert(50, 80, into="$t.branch_audit")
    t.sql("DELETE FROM $t.branch_audit WHERE id % 4 = 0")
    t.call("fast_forward", "branch => 'main'", "to => 'audit'")
    t.insert(80, 90, into="$t.branch_apart")
    # Two commits are staged for audit, and only the first is published.
    for start in (100, 200):
        t.sql(f"SET spark.wap.id = {start}")
        t.insert(start, start + 10)
    t.sql("RESET spark.wap.id")
    t.insert(300, 310)
    t.call("publish_changes", "wap_id => '100'")
    t.alter("ADD COLUMN note STRING")
    t.insert(400, 410, f"{VALUES}, 'new'", into="$t.branch_audit")
    t.more_clauses += [
        "VERSION AS OF 'none'",
        "VERSION AS OF 'AUDIT'",
        "VERSION AS OF 1",
        f"VERSION AS OF '{t.snapshots()[0]}'",
    ]
    t.try_times()


def only_a_branch(t):
    t.create()
    t.alter("CREATE BRANCH draft")
    t.insert(0, 20, into="$t.branch_draft")
    t.try_times()


def rolled_back(t):
    t.create(properties=MERGE_ON_READ)
    t.insert(0, 50)
    t.sql("DELETE FROM $t WHERE id % 2 = 0")
    t.alter("DROP COLUMN city")
    t.insert(50, 60, "id, 0, 0")
    first, _, third = t.snapshots()
    t.call("rollback_to_snapshot", f"snapshot_id => {first}")
    t.insert(60, 70, "id, id, -id")
    t.call("set_current_snapshot", f"snapshot_id => {third}")
    t.call("rollback_to_snapshot", f"snapshot_id => {first}")
    t.try_times()


def expired(t):
    t.create(
        properties={
            "write.metadata.delete-after-commit.enabled": "true",
            "write.metadata.previous-versions-max": 1,
        }
    )
    t.insert(0, 30)
    t.alter("CREATE TAG kept")
    t.change_rows(30)
    t.insert(100, 110)
    t.more_clauses += t.clauses()
    t.try_times()
    t.call("expire_snapshots", "older_than => timestamp '2999-01-01'", "retain_last => 2")
    assert len(t.snapshots()) == 3


def replaced(t):
    """Is replaced by a table with other columns, and keeps its history."""
    t.create(by="city")
    t.insert(0, 30)
    t.sql(
        "REPLACE TABLE $t USING iceberg PARTITIONED BY (bucket(2, x))"
        " AS SELECT string(id) x, id FROM range(9)"
    )
    t.try_times()


WITHOUT_FLOATS = ["whole", "big", "cents", "huge", "text", "bytes"]
TEMPORAL = ["day", "instant", "wall"]
TABLES = {
    "copy_on_write_v1": partial(copy_on_write, version=1),
    "copy_on_write_v3": partial(copy_on_write, version=3),
    "deletes_by_file": partial(merge_on_read, version=2, granularity="file"),
    "deletes_by_partition": partial(merge_on_read, version=2, granularity="partition"),
    "deletion_vectors": partial(merge_on_read, version=3, granularity="file"),
    "evolved_partitions_v1": partial(evolved_partitions, version=1),
    "evolved_partitions_v2": partial(evolved_partitions, version=2),
    "every_type": partial(every_type, properties={}),
    "every_type_in_v2_pages": partial(every_type, properties={"write.parquet.page-version": "v2"}),
    "added_files": partial(added_files, is_legacy=False),
    "added_legacy_files": partial(added_files, is_legacy=True),
    "by_identity": partial(partitions_of_every_type, transform="{}", names=list(PRIMITIVES)),
    "by_bucket": partial(
        partitions_of_every_type, transform="bucket(7, {})", names=WITHOUT_FLOATS + TEMPORAL
    ),
    "by_truncate": partial(partitions_of_every_type, transform="truncate(3, {})", names=WITHOUT_FLOATS),
    "by_year": partial(partitions_of_every_type, transform="years({})", names=TEMPORAL),
    "by_month": partial(partitions_of_every_type, transform="months({})", names=TEMPORAL),
    "by_day": partial(partitions_of_every_type, transform="days({})", names=TEMPORAL),
    "by_hour": partial(partitions_of_every_type, transform="hours({})", names=TEMPORAL[1:]),
} | {
    write.__name__: write
    for write in [
        upgraded,
        dropped_partition_source,
        nested_partition_source,
        evolved_schema,
        evolved_nested_schema,
        required_fields,
        bloom_filters,
        widened_partitions,
        files_apart,
        types_without_sql,
        initial_defaults,
        variant,
        branches,
        only_a_branch,
        rolled_back,
        expired,
        replaced,
    ]
}
