"""Starts Spark, and records what it reads from each version of a table that it has written.

A table's folder gets `versions.json`, which lists each version as a clause such as `VERSION AS OF 3`,
with the Arrow file of Spark's rows, or with no file if Spark refuses that version.
"""

import datetime
import functools
import json
import os

import pyarrow as pa
from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

# The columns of most tables, and their values as functions of `id`. `x` and `y` pull against each other,
# so that a skyline has many rows.
COLUMNS = "id BIGINT, x INT, y DOUBLE, city STRING"
X = "CAST(pmod(hash(id), 1000) AS INT)"
Y = f"1000D - {X} + pmod(hash(id, 1), 200)"
CITY = "element_at(array('Oslo', 'Århus', 'New York/NY=1', NULL), CAST(id % 4 AS INT) + 1)"
VALUES = f"id, {X} x, {Y} y, {CITY} city"


@functools.cache
def start(folder):
    """Returns a small Spark that listens on loopback only. Its Iceberg catalog `lake` is in `folder`."""
    os.environ["SPARK_LOCAL_IP"] = os.environ["SPARK_LOCAL_HOSTNAME"] = "127.0.0.1"
    settings = {
        "master": "local[1]",
        "ui.enabled": "false",
        "ui.showConsoleProgress": "false",
        "driver.host": "127.0.0.1",
        "driver.bindAddress": "127.0.0.1",
        "driver.memory": "2g",
        "driver.extraClassPath": os.environ["SPARK_JARS"],
        # The tables are so small that compiling would take longer than it saves.
        "driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m -XX:+UseSerialGC"
        " -Duser.timezone=UTC",
        "sql.codegen.wholeStage": "false",
        "sql.adaptive.enabled": "false",
        "sql.shuffle.partitions": "1",
        "sql.sources.parallelPartitionDiscovery.parallelism": "1",
        "sql.session.timeZone": "UTC",
        "sql.warehouse.dir": f"{folder}/warehouse",
        "sql.extensions": "org.apache.iceberg.spark.extensions.IcebergSparkSessionExtensions,"
        "io.delta.sql.DeltaSparkSessionExtension",
        "sql.catalog.lake": "org.apache.iceberg.spark.SparkCatalog",
        "sql.catalog.lake.type": "hadoop",
        "sql.catalog.lake.warehouse": str(folder),
        "sql.catalog.lake.cache-enabled": "false",
        "sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
        "databricks.delta.snapshotPartitions": "1",
        "databricks.delta.retentionDurationCheck.enabled": "false",
    }
    builder = SparkSession.builder.config(map={f"spark.{key}": value for key, value in settings.items()})
    return builder.getOrCreate()


class Table:
    """A table that is being written into `folder / "table"`. In its statements, `$t` stands for its name."""

    def __init__(self, spark, folder):
        self.spark, self.folder, self.path = spark, folder, folder / "table"
        # The columns to compare, and the clauses to try besides those of the versions that remain.
        self.columns, self.more_clauses = "*", []

    def sql(self, *statements):
        """Runs the statements, and returns the rows of the last."""
        return [self.spark.sql(text.replace("$t", self.name)).collect() for text in statements][-1]

    def create(self, columns=COLUMNS, by=None, properties=None):
        partitions = f"PARTITIONED BY ({by})" if by else ""
        pairs = ", ".join(f"'{key}' = '{value}'" for key, value in (properties or {}).items())
        properties = f"TBLPROPERTIES ({pairs})" if pairs else ""
        self.sql(f"CREATE TABLE $t ({columns}) USING {self.format} {partitions} {properties}")

    def insert(self, start, end, values=VALUES, into="$t"):
        self.sql(f"INSERT INTO {into} SELECT {values} FROM range({start}, {end})")

    def alter(self, *changes):
        self.sql(*(f"ALTER TABLE $t {change}" for change in changes))

    def change_rows(self, rows):
        """Deletes, updates and merges among the ids below `rows`. Some files are hit by all three."""
        self.sql(
            f"DELETE FROM $t WHERE id % 7 = 0 OR id BETWEEN {rows // 5} AND {rows // 3}",
            "UPDATE $t SET y = y - 150, city = 'Bergen' WHERE id % 11 = 1",
            f"""MERGE INTO $t t USING (SELECT {VALUES} FROM range(0, {rows + 50}, 5)) s ON t.id = s.id
                WHEN MATCHED AND t.x < 300 THEN DELETE
                WHEN MATCHED THEN UPDATE SET x = s.x - 100
                WHEN NOT MATCHED THEN INSERT *""",
        )

    def try_times(self):
        """Adds the time of each commit so far to the clauses to try, and the millisecond before it."""
        for millis in self.commit_times():
            for time in (millis - 1, millis):
                time = datetime.datetime(1970, 1, 1) + datetime.timedelta(milliseconds=time)
                self.more_clauses.append(f"TIMESTAMP AS OF '{time.isoformat(' ', 'milliseconds')}'")

    def read(self, clause):
        rows = self.spark.sql(f"SELECT {self.columns} FROM {self.name} {clause}")
        # Spark cannot convert a NULL struct with required fields to Arrow.
        fields = rows.schema.toNullable()
        return rows.select([rows[f"`{f.name}`"].cast(f.dataType).alias(f.name) for f in fields]).toArrow()

    def record(self):
        versions = []
        for clause in dict.fromkeys(["", *self.clauses(), *self.more_clauses]):
            version = {"clause": clause, "columns": self.columns}
            try:
                rows = self.read(clause)
            except (PySparkException, Py4JJavaError) as error:
                if clause not in self.more_clauses:
                    raise
                version["refusal"] = str(error)[:200]
            else:
                version["rows"] = f"{len(versions)}.arrow"
                with pa.ipc.new_file(self.folder / version["rows"], rows.schema) as file:
                    file.write_table(rows)
            versions.append(version)
        (self.folder / "versions.json").write_text(json.dumps(versions, indent=1))


class IcebergTable(Table):
    format = "iceberg"

    @property
    def name(self):
        return f"lake.{self.folder.name}.table"

    def call(self, procedure, *arguments):
        return self.sql(f"CALL lake.system.{procedure}({', '.join(['table => ' + repr('$t'), *arguments])})")

    def java(self):
        """Returns the table as Iceberg's Java API has it, for the changes that Spark has no SQL for."""
        return self.spark._jvm.org.apache.iceberg.spark.Spark3Util.loadIcebergTable(
            self.spark._jsparkSession, self.name
        )

    def snapshots(self):
        return [snapshot.snapshotId() for snapshot in self.java().snapshots()]

    def commit_times(self):
        table = self.java()
        return sorted({entry.timestampMillis() for entry in [*table.history(), *table.snapshots()]})

    def clauses(self):
        names = [repr(name) for name in self.java().refs() if name != "main"]
        return [f"VERSION AS OF {version}" for version in [*self.snapshots(), *names]]


class DeltaTable(Table):
    format = "delta"
    # The oldest version that can still be read.
    oldest = 0

    @property
    def name(self):
        return f"delta.`{self.path}`"

    def history(self):
        return (
            self.spark.sql(f"DESCRIBE HISTORY {self.name}")
            .selectExpr("version", "unix_millis(timestamp)")
            .collect()
        )

    def commit_times(self):
        return sorted(time for _, time in self.history())

    def clauses(self):
        newest = max(int(commit.stem) for commit in self.path.glob("_delta_log/" + "?" * 20 + ".json"))
        return [f"VERSION AS OF {version}" for version in range(self.oldest, newest + 1)]
