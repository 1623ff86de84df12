"""The histories of the Delta tables. Each function writes one table."""

import os
import time
from functools import partial

from values import NESTED, PRIMITIVES, TIMES, declared, selected
from writing import COLUMNS, VALUES

VECTORS = {"delta.enableDeletionVectors": "true"}
# With these, a checkpoint has bounds and partition values in their own types, and none as JSON.
TYPED_CHECKPOINTS = {
    "delta.checkpoint.writeStatsAsJson": "false",
    "delta.checkpoint.writeStatsAsStruct": "true",
    "delta.checkpointInterval": 1,
}


def changed_rows(t, properties):
    t.create(by="city", properties=properties | {"delta.checkpointInterval": 3})
    rows = t.spark.sql(f"SELECT {VALUES} FROM range(8000)").write.format("delta").mode("append")
    rows.options(**{"parquet.block.size": 8192, "parquet.page.row.count.limit": 100}).save(str(t.path))
    t.change_rows(8000)
    assert any(t.path.glob("**/deletion_vector_*")) == ("delta.enableDeletionVectors" in properties)
    t.sql(
        "OPTIMIZE $t WHERE city = 'Oslo'",
        "RESTORE TABLE $t TO VERSION AS OF 2",
        "DELETE FROM $t WHERE x < 20",
    )


def every_type(t, properties):
    columns = PRIMITIVES | NESTED
    t.create(declared(columns), properties=properties)
    rows = t.spark.sql(f"SELECT {selected(columns)} FROM range(24)")
    rows.write.format("delta").mode("append").option("maxRecordsPerFile", 2).save(str(t.path))


def partitions_of_every_type(t, properties):
    # Spark writes a binary partition value as text, and cannot read back what was not UTF-8.
    columns = PRIMITIVES | {"bytes": ("BINARY", ["X'616263'", "X'C3A5'"])}
    t.create(
        declared(columns), by=", ".join(name for name in columns if name != "text"), properties=properties
    )
    t.insert(0, 12, selected(columns))


def partitions_of_text(t):
    columns = {"text": PRIMITIVES["text"]}
    t.create(declared(columns), by="text", properties=VECTORS)
    t.insert(0, 40, selected(columns))
    t.sql("DELETE FROM $t WHERE id % 4 = 0")


def column_mapping(t, mode):
    """Under the mode `name`, the first rows are older than the mapping."""
    item = "STRUCT<a: INT, b: STRING>"
    properties = VECTORS | ({"delta.columnMapping.mode": "id"} if mode == "id" else {})
    t.create(f"{COLUMNS}, s {item}, l ARRAY<{item}>, m MAP<INT, {item}>", by="city", properties=properties)
    item = "IF(id % 5 = 0, NULL, named_struct('a', int(id), 'b', string(id)))"
    t.insert(0, 20, f"{VALUES}, {item}, array({item}), map(1, {item})")
    if mode == "name":
        t.alter("SET TBLPROPERTIES ('delta.columnMapping.mode' = 'name')")
    t.alter("RENAME COLUMN city TO `home town`", "DROP COLUMNS (x, s.a, l.element.a)")
    t.alter("ADD COLUMNS (x INT FIRST, s.a INT, l.element.a INT)", "RENAME COLUMN m.value.a TO c")
    item = "named_struct('b', string(id), 'a', int(-id))"
    t.insert(20, 40, f"id % 7, id, -id, string(id % 2), {item}, array({item}), NULL")
    t.sql("DELETE FROM $t WHERE id % 6 = 0")


def widened(t):
    t.create(
        "id BIGINT, a TINYINT, b FLOAT, c DECIMAL(5, 2), d DATE, e INT, f INT,"
        " s STRUCT<a: INT>, l ARRAY<INT>, p INT",
        by="p",
        properties={"delta.enableTypeWidening": "true", "delta.feature.timestampNtz": "supported"},
    )
    t.insert(
        0,
        12,
        "id, id, id / 10, id / 4 - 2, date_from_unix_date(int(id - 5)), id, -id,"
        " struct(id), array(id), id % 3",
    )
    wider = {"a": "BIGINT", "b": "DOUBLE", "c": "DECIMAL(25, 4)", "d": "TIMESTAMP_NTZ", "e": "DOUBLE"}
    wider |= {"f": "DECIMAL(12, 2)", "s.a": "BIGINT", "l.element": "BIGINT", "p": "BIGINT"}
    t.alter(*(f"ALTER COLUMN {name} TYPE {kind}" for name, kind in wider.items()))
    big = "id * 10000000000"
    t.insert(
        12,
        20,
        f"id, {big}, id / 10, id / 16, timestamp_ntz '2024-01-01 01:02:03', id / 8, id / 4,"
        f" struct({big}), array({big}), {big}",
    )


def in_another_zone(t):
    """Has its bounds and partition values written by a session that is not in UTC."""
    t.sql("SET TIME ZONE 'America/Los_Angeles'")
    columns = {name: ("TIMESTAMP", TIMES[:-1]) for name in ("instant", "part")} | {"wall": PRIMITIVES["wall"]}
    t.create(declared(columns), by="part")
    t.insert(0, 14, selected(columns))
    t.sql("SET TIME ZONE 'UTC'")


def special_columns(t):
    """Has columns with lengths, a default and a required field, and a `variant`, which we refuse."""
    t.create(
        "id BIGINT NOT NULL, a VARCHAR(4), b VARCHAR(9) DEFAULT 'none', s STRUCT<n: INT NOT NULL>, v VARIANT",
        properties={"delta.feature.allowColumnDefaults": "supported"},
    )
    t.insert(0, 9, "id, id, struct(int(id)), parse_json('1')", into="$t (id, a, s, v)")
    t.columns = "id, a, b, s"


def commit_times(t, properties):
    """Gets `properties` in its third commit."""
    t.create()
    t.insert(0, 20)
    t.alter(f"SET TBLPROPERTIES ({properties})")
    t.insert(20, 40)
    t.sql("DELETE FROM $t WHERE id % 3 = 0")
    t.insert(40, 50)
    # Two files get the same time, and one an earlier time than its predecessor, as from a slow clock.
    an_hour_ago = int(time.time()) - 3600
    for version, second in enumerate([0, 10, 20, 20, 15, 30]):
        os.utime(t.path / f"_delta_log/{version:020}.json", (an_hour_ago + second,) * 2)
    t.spark._jvm.org.apache.spark.sql.delta.DeltaLog.clearCache()
    t.try_times()
    t.more_clauses.append("VERSION AS OF 6")


def cleaned_log(t, properties):
    """Has a checkpoint in several files, and has lost the commits before it."""
    t.create(properties=VECTORS | properties | {"delta.checkpointInterval": 3})
    t.sql("SET spark.databricks.delta.checkpoint.partSize = 2")
    t.insert(0, 20)
    t.insert(20, 40)
    t.sql("DELETE FROM $t WHERE id % 3 = 0", "RESET spark.databricks.delta.checkpoint.partSize")
    t.insert(40, 60)
    for version in range(3):
        for file in t.path.glob(f"_delta_log/{version:020}.*"):
            file.unlink()
    t.spark._jvm.org.apache.spark.sql.delta.DeltaLog.clearCache()
    t.oldest = 3
    t.more_clauses.append("VERSION AS OF 2")


def vacuumed(t):
    t.create()
    t.insert(0, 20)
    t.sql("UPDATE $t SET x = 0 WHERE id = 3", "VACUUM $t RETAIN 0 HOURS")
    t.oldest = 2
    t.more_clauses.append("VERSION AS OF 1")


def replaced(t):
    t.create(by="city")
    t.insert(0, 20)
    t.sql("REPLACE TABLE $t USING delta PARTITIONED BY (x) AS SELECT string(id % 2) x, id FROM range(9)")


def clustered(t):
    """Has the features that add hidden columns, or files that are no part of the table."""
    features = "'delta.enableRowTracking' = 'true', 'delta.enableChangeDataFeed' = 'true'"
    t.sql(f"CREATE TABLE $t ({COLUMNS}) USING delta CLUSTER BY (x) TBLPROPERTIES ({features})")
    t.insert(0, 50)
    t.insert(50, 100)
    t.sql("UPDATE $t SET y = 0 WHERE id % 9 = 0", "OPTIMIZE $t")


def converted(t):
    t.spark.sql(f"SELECT {VALUES} FROM range(40)").write.partitionBy("city").parquet(str(t.path))
    t.sql(f"CONVERT TO DELTA parquet.`{t.path}` PARTITIONED BY (city STRING)")


def shallow_clone(t):
    """Names the data files and deletion vectors of another table by their absolute paths."""
    source = f"delta.`{t.folder / 'source'}`"
    t.sql(
        f"CREATE TABLE {source} USING delta PARTITIONED BY (city)"
        f" TBLPROPERTIES ('delta.enableDeletionVectors' = 'true') AS SELECT {VALUES} FROM range(40)",
        f"DELETE FROM {source} WHERE id % 3 = 0",
        f"CREATE TABLE $t SHALLOW CLONE {source}",
        "DELETE FROM $t WHERE id % 8 = 1",
    )


TABLES = {
    "copy_on_write": partial(changed_rows, properties={}),
    "deletion_vectors": partial(changed_rows, properties=VECTORS),
    "every_type": partial(every_type, properties={}),
    "every_type_in_a_checkpoint": partial(every_type, properties=TYPED_CHECKPOINTS),
    "by_every_type": partial(partitions_of_every_type, properties={}),
    "by_every_type_in_a_checkpoint": partial(partitions_of_every_type, properties=TYPED_CHECKPOINTS),
    "mapped_by_name": partial(column_mapping, mode="name"),
    "mapped_by_id": partial(column_mapping, mode="id"),
    "file_times": partial(commit_times, properties="'delta.appendOnly' = 'false'"),
    "in_commit_timestamps": partial(commit_times, properties="'delta.enableInCommitTimestamps' = 'true'"),
    "checkpoint_in_parts": partial(cleaned_log, properties={}),
    "checkpoint_with_sidecars": partial(cleaned_log, properties={"delta.checkpointPolicy": "v2"}),
} | {
    write.__name__: write
    for write in [
        in_another_zone,
        special_columns,
        partitions_of_text,
        widened,
        vacuumed,
        replaced,
        clustered,
        converted,
        shallow_clone,
    ]
}
