"""Iceberg tables from `pyiceberg` whose folders lie apart or were moved, and their Avro codecs."""

import io
import json
import shutil
import zlib

import fastavro
import pyarrow as pa
import pytest
from pyiceberg.catalog.sql import SqlCatalog

ROWS = pa.table({"id": [1, 2]})
PACKERS = {
    "null": bytes,
    "deflate": lambda data: zlib.compress(data)[2:-4],
    "snappy": lambda data: pa.compress(data, "snappy", asbytes=True) + zlib.crc32(data).to_bytes(4, "big"),
    "zstandard": lambda data: pa.compress(data, "zstd", asbytes=True),
}


def create(root, **folders):
    """Makes a table at `root/warehouse/n/t`, with the `metadata` and `data` folders that are given."""
    root.mkdir()
    catalog = SqlCatalog("c", uri=f"sqlite:///{root}/catalog.db", warehouse=f"file://{root}/warehouse")
    catalog.create_namespace("n")
    properties = {f"write.{kind}.path": f"file://{root}/{folder}" for kind, folder in folders.items()}
    table = catalog.create_table("n.t", ROWS.schema, properties=properties)
    table.append(ROWS)
    return table


@pytest.mark.parametrize("metadata", [None, "apart/t/metadata", "apart/logs", "warehouse/n/t/logs"])
@pytest.mark.parametrize("data", [None, "files/t"])
def test_a_table_is_read_in_place_and_after_a_move(program, tmp_path, metadata, data):
    folders = {kind: folder for kind, folder in {"metadata": metadata, "data": data}.items() if folder}
    file = create(tmp_path / "old", **folders).metadata_location
    assert program.ids(f"SELECT id FROM '{file}'") == [1, 2]
    shutil.move(tmp_path / "old", tmp_path / "new")
    assert program.ids(f"SELECT id FROM '{file.replace('/old/', '/new/')}'") == [1, 2]


def test_data_that_stayed_behind_is_found(program, tmp_path):
    file = create(tmp_path / "old", metadata="apart/t/metadata").metadata_location
    shutil.move(tmp_path / "old/apart", tmp_path / "new/apart")
    assert program.ids(f"SELECT id FROM '{file.replace('/old/', '/new/')}'") == [1, 2]


def avro(schema, value):
    output = io.BytesIO()
    fastavro.schemaless_writer(output, schema, value)
    return output.getvalue()


def rewrite(path, codec, key):
    """Saves an Avro file of Iceberg's anew, with `codec` and with `key` as each `key_metadata`."""
    reader, sync = fastavro.reader(io.BytesIO(path.read_bytes())), b"0123456789abcdef"
    schema = reader.metadata["avro.schema"]
    header = {"avro.schema": schema, "avro.codec": codec}
    parts = [b"Obj\x01", avro({"type": "map", "values": "string"}, header), sync]
    for record in reader:
        record.get("data_file", record)["key_metadata"] = key
        parts += [avro("long", 1), avro("bytes", PACKERS[codec](avro(json.loads(schema), record))), sync]
    path.write_bytes(b"".join(parts))


@pytest.mark.parametrize("codec", PACKERS)
def test_each_avro_codec_is_read_and_an_empty_key_is_no_encryption(program, tmp_path, codec):
    file = create(tmp_path / "lake").metadata_location
    for path in tmp_path.rglob("*.avro"):
        rewrite(path, codec, b"")
    assert program.ids(f"SELECT id FROM '{file}'") == [1, 2]


@pytest.mark.parametrize("files", ["snap-*.avro", "*-m0.avro"])
def test_a_key_is_encryption(program, tmp_path, files):
    file = create(tmp_path / "lake").metadata_location
    for path in tmp_path.rglob(files):
        rewrite(path, "null", b"key")
    assert "encryption" in program.refusal(f"SELECT id FROM '{file}'")
