"""Iceberg tables written by the letter of the specification, for what `pyiceberg` cannot write."""

import gzip
import json
import struct
import zlib

import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyroaring import BitMap64

IDS = {"id": 1, "name": 2, "day": 3, "gone": 4, "file_path": 2147483546, "pos": 2147483545}
FIELDS = [
    {"id": 1, "name": "id", "type": "long", "required": True},
    {"id": 2, "name": "name", "type": "string", "required": False},
    {"id": 3, "name": "day", "type": "long", "required": False},
]
BY_DAY = [{"source-id": 3, "field-id": 1000, "name": "day", "transform": "identity"}]


def record(name, **fields):
    return {"type": "record", "name": name, "fields": [{"name": n, "type": t} for n, t in fields.items()]}


def optional(kind):
    return ["null", kind]


class Table:
    """Partition spec 0 has no fields, and 1 is by day."""

    def __init__(self, root):
        self.root, self.manifests = root, []
        (root / "metadata").mkdir()

    def _list(self, path, sequence, day, **file):
        partition = {} if day is None else {"day": day}
        kind = record(
            "r2",
            content="int",
            file_path="string",
            file_format="string",
            partition=record("r102", **{name: optional("long") for name in partition}),
            record_count="long",
            file_size_in_bytes="long",
            equality_ids=optional({"type": "array", "items": "int"}),
            referenced_data_file=optional("string"),
            content_offset=optional("long"),
            content_size_in_bytes=optional("long"),
        )
        file = (
            dict(file_path=f"file:{path}", partition=partition, file_size_in_bytes=path.stat().st_size) | file
        )
        manifest = self.root / f"metadata/m{len(self.manifests)}.avro"
        schema = record("manifest_entry", status="int", sequence_number=optional("long"), data_file=kind)
        with manifest.open("wb") as output:
            fastavro.writer(output, schema, [{"status": 1, "data_file": file}], codec="deflate")
        self.manifests.append(
            dict(
                manifest_path=f"file:{manifest}",
                manifest_length=manifest.stat().st_size,
                partition_spec_id=len(partition),
                sequence_number=sequence,
            )
        )
        return file["file_path"]

    def add(self, sequence, columns, day=None, has_ids=True, **file):
        rows, path = pa.table(columns), self.root / f"{len(self.manifests)}.parquet"
        fields = [f.with_metadata({"PARQUET:field_id": str(IDS[f.name])}) for f in rows.schema]
        pq.write_table(rows.cast(pa.schema(fields)) if has_ids else rows, path, row_group_size=3)
        return self._list(
            path, sequence, day, **dict(content=0, file_format="PARQUET", record_count=len(rows)) | file
        )

    def delete_positions(self, sequence, positions, day=None):
        self.add(
            sequence,
            dict(zip(["file_path", "pos"], zip(*positions, strict=True), strict=True)),
            day,
            content=1,
        )

    def delete_equal(self, sequence, columns, day=None):
        self.add(sequence, columns, day, content=2, equality_ids=[IDS[name] for name in columns])

    def delete_by_vector(self, sequence, target, rows):
        body = bytes.fromhex("d1d33964") + BitMap64(rows).serialize()
        blob = struct.pack(">I", len(body)) + body + struct.pack(">I", zlib.crc32(body))
        path = self.root / "vectors.puffin"
        path.write_bytes(b"PFA1" + blob + b"PFA1")
        place = dict(referenced_data_file=target, content_offset=4, content_size_in_bytes=len(blob))
        self._list(path, sequence, None, content=1, file_format="PUFFIN", record_count=len(rows), **place)

    def commit(self, name="v1.metadata.json", fields=FIELDS, **more):
        listing = self.root / f"metadata/snap-{len(self.manifests)}.avro"
        kinds = dict(
            manifest_path="string", manifest_length="long", partition_spec_id="int", sequence_number="long"
        )
        with listing.open("wb") as output:
            fastavro.writer(output, record("manifest_file", **kinds), self.manifests)
        gone = {"id": 4, "name": "gone", "type": "long", "required": False}
        metadata = {
            "format-version": 3,
            "table-uuid": "1",
            "location": f"file:{self.root}",
            "current-schema-id": 1,
            "schemas": [{"schema-id": 0, "fields": [*FIELDS, gone]}, {"schema-id": 1, "fields": fields}],
            "partition-specs": [{"spec-id": 0, "fields": []}, {"spec-id": 1, "fields": BY_DAY}],
            "current-snapshot-id": 7,
            "snapshots": [{"snapshot-id": 7, "manifest-list": f"file:{listing}"}],
        } | {key.replace("_", "-"): value for key, value in more.items()}
        text = json.dumps(metadata).encode()
        (self.root / "metadata" / name).write_bytes(gzip.compress(text) if ".gz" in name else text)
        return f"'{self.root}'"


@pytest.fixture
def table(tmp_path):
    return Table(tmp_path)


def live(program, source):
    """The ids, which a plain query and a skyline must agree on."""
    ids = program.ids(f"SELECT id FROM {source}")
    assert program.ids(f"SELECT id FROM {source} SKYLINE OF id MIN, id MAX") == ids
    assert program.ids(f"SELECT count(*) id FROM {source}") == [len(ids)]
    return ids


def test_positions_count_through_row_groups_and_a_vector_replaces_them(program, table):
    first, second = table.add(1, {"id": range(10)}), table.add(1, {"id": range(10, 20)})
    table.delete_positions(1, [(first, 0), (first, 4), (second, 9)])
    table.delete_positions(2, [(first, 4), (first, 9)])
    assert live(program, table.commit()) == [1, 2, 3, 5, 6, 7, 8, *range(10, 19)]

    table.delete_by_vector(3, second, [0, 1, 2, 3, 8, 9])
    assert live(program, table.commit()) == [1, 2, 3, 5, 6, 7, 8, 14, 15, 16, 17]


def test_equality_deletes_take_older_rows_of_their_partition(program, table):
    table.add(1, {"id": [1, 2, 3], "name": ["a", None, "c"], "gone": [7, 8, 9]}, day=1)
    table.add(1, {"id": [4, 5, 6], "name": ["a", None, "c"], "gone": [0, 0, 0]}, day=2)
    # An upsert: the row of the same commit stays.
    table.add(2, {"id": [7], "name": ["a"]}, day=1)
    table.delete_equal(2, {"name": ["a", None]}, day=1)
    assert live(program, table.commit()) == [3, 4, 5, 6, 7]

    # Without a partition they hold everywhere: by a column that only partitions give, and a dropped one.
    table.delete_equal(3, {"day": [2, 1], "name": ["c", "x"]})
    table.delete_equal(3, {"gone": [9]})
    assert live(program, table.commit()) == [4, 5, 7]


def test_defaults_and_name_mappings(program, table):
    table.add(1, {"id": [1], "name": ["a"]}, has_ids=False)
    assert "name-mapping" in program.refusal(f"SELECT * FROM {table.commit()}")

    mapping = [{"field-id": 1, "names": ["id"]}, {"field-id": 2, "names": ["old", "name"]}]
    added = {"id": 9, "name": "since", "type": "date", "required": True, "initial-default": "2026-01-31"}
    fields = [FIELDS[0], FIELDS[1] | {"name": "title"}, added]
    source = table.commit(fields=fields, properties={"schema.name-mapping.default": json.dumps(mapping)})
    assert program.rows(f"SELECT * FROM {source} SKYLINE OF since") == [
        dict(id=1, title="a", since="2026-01-31")
    ]


def test_the_hint_or_else_the_highest_version_is_read(program, table):
    table.add(1, {"id": [1]})
    table.commit("v9.metadata.json")
    table.add(2, {"id": [2]})
    source = table.commit("v10.gz.metadata.json")
    assert live(program, source) == [1, 2]

    (table.root / "metadata/version-hint.text").write_text("9\n")
    assert program.ids(f"SELECT id FROM {source} SKYLINE OF id MAX") == [1]
    assert "version 10" in program.reports[0]["warning"]

    table.commit("00009-other.metadata.json")
    assert "of one version" in program.refusal(f"SELECT * FROM {source}")


def test_what_cannot_be_honoured_is_refused_by_name(program, table):
    table.add(1, {"id": [1]})
    assert "format-version 4" in program.refusal(f"SELECT * FROM {table.commit(format_version=4)}")

    source = table.commit(fields=[*FIELDS, {"id": 9, "name": "v", "type": "variant", "required": False}])
    assert program.ids(f"SELECT id FROM {source}") == [1]
    assert "variant" in program.refusal(f"SELECT * FROM {source}")

    listing = table.root / "metadata/snap-1.avro"
    listing.write_bytes(listing.read_bytes()[:-20])
    assert "snap-1.avro" in program.refusal(f"SELECT id FROM {source}")

    table.add(2, {"id": [2]}, file_format="ORC")
    assert "ORC" in program.refusal(f"SELECT id FROM {table.commit()}")


def test_a_copy_with_stale_sizes_and_another_spelling_of_its_place(program, table, tmp_path_factory):
    data = table.add(1, {"id": [1, 2]})
    table.add(1, {"file_path": [data], "pos": [0]}, content=1, file_size_in_bytes=12345)
    table.manifests[0]["manifest_length"] += 20
    table.commit(location=f"file://{table.root}/")
    copy = table.root.rename(tmp_path_factory.mktemp("copy") / "t")
    assert live(program, f"'{copy}'") == [2]


def test_a_name_mapping_keeps_letter_case(program, table):
    """`name` was dropped and `Name` added, so the old file has no values for the new column."""
    table.add(1, {"id": [1], "name": ["dropped"]}, has_ids=False)
    mapping = [{"field-id": id, "names": [name]} for id, name in [(1, "id"), (2, "name"), (5, "Name")]]
    fields = [FIELDS[0], {"id": 5, "name": "Name", "type": "string", "required": False}]
    source = table.commit(fields=fields, properties={"schema.name-mapping.default": json.dumps(mapping)})
    assert program.ids(f'SELECT id FROM {source} WHERE "Name" IS NULL') == [1]


@pytest.mark.parametrize("is_prefixed", [False, True])
@pytest.mark.parametrize("code", [b"\xcf\xcd", b"\x04\x01", b"ab"])
def test_a_fixed_partition_value_with_or_without_its_length(program, table, code, is_prefixed):
    """Iceberg's Java library writes a length before the value, though its Avro schema says `fixed`."""
    table.add(1, {"id": [1, 2, 3]}, day=0)
    manifest = table.root / "metadata/m0.avro"
    with manifest.open("rb") as file:
        reader = fastavro.reader(file)
        schema, [entry] = json.loads(reader.metadata["avro.schema"]), reader
    # The value is written as three bytes, or as two, and the header then says two in either case.
    stored = b"\x04" * is_prefixed + code
    partition = schema["fields"][2]["type"]["fields"][3]["type"]
    partition["fields"][0]["type"][1] = {"type": "fixed", "name": "fixed_2", "size": len(stored)}
    entry["data_file"]["partition"]["day"] = stored
    with manifest.open("wb") as output:
        fastavro.writer(output, schema, [entry], metadata={"iceberg.schema": "{}"})
    manifest.write_bytes(manifest.read_bytes().replace(b'"size": 3', b'"size": 2'))

    source = table.commit(fields=[FIELDS[0], FIELDS[2] | {"type": "fixed[2]"}])
    assert live(program, source) == [1, 2, 3]
    assert program.ids(f"SELECT id FROM {source} WHERE day = X'{code.hex()}'") == [1, 2, 3]


def test_the_fields_of_a_null_struct_are_null(program, table):
    """`a` is required, so the file has no NULL for it, and `b` was added with a default."""
    kind = pa.struct([pa.field("a", pa.int64(), False, {"PARQUET:field_id": "6"})])
    table.add(1, {"id": [1, 2, 3], "name": pa.array([{"a": 5}, None, {"a": 7}], kind)})
    a = {"id": 6, "name": "a", "type": "long", "required": True}
    b = {"id": 7, "name": "b", "type": "long", "required": False, "initial-default": 9}
    struct = {"id": 2, "name": "s", "type": {"type": "struct", "fields": [a, b]}, "required": False}
    source = table.commit(fields=[FIELDS[0], struct])
    rows = program.rows(f"SELECT s['a'] a, s['b'] b FROM {source} ORDER BY id")
    assert [(row.get("a"), row.get("b")) for row in rows] == [(5, 9), (None, None), (7, 9)]
    assert program.ids(f"SELECT id FROM {source} SKYLINE OF s['a'] MAX") == [3]
    assert program.ids(f"SELECT id FROM {source} SKYLINE OF s['b'] MAX") == [1, 3]
