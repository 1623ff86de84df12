"""Parquet as pyarrow writes it, in the ways that have given wrong rows."""

import json
from datetime import date, datetime
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest


def folder(root, *files, **options):
    for number, columns in enumerate(files):
        pq.write_table(pa.table(columns), root / f"{number}.parquet", **options)
    return f"'{root}/'"


@pytest.mark.parametrize(
    ("better", "worse"),
    [
        (pa.array([Decimal("9.25")], pa.decimal64(12, 2)), pa.array([10])),
        (pa.array([9]), pa.array([Decimal("9.25")], pa.decimal32(5, 2))),
        (pa.array([Decimal("1.001")], pa.decimal128(38, 3)), pa.array([Decimal(10**37)], pa.decimal128(38))),
        (pa.array([5], pa.timestamp("ms")), pa.array([5001], pa.timestamp("us"))),
        (pa.array([5], pa.duration("us")), pa.array([5001], pa.duration("ns"))),
        (pa.array([5], pa.time32("ms")), pa.array([5001], pa.time64("us"))),
        (pa.array([-1]), pa.array([2**63], pa.uint64())),
    ],
)
def test_types_that_differ_between_files_lose_nothing(program, tmp_path, better, worse):
    source = folder(tmp_path, {"id": [1], "cost": better}, {"id": [2], "cost": worse})
    assert program.ids(f"SELECT id FROM {source} SKYLINE OF cost") == [1]
    assert program.ids(f"SELECT id FROM {source} SKYLINE OF cost MAX") == [2]


def test_lists_and_structs_may_differ_between_files(program, tmp_path):
    large = pa.array([["b"]], pa.large_list(pa.large_string()))
    source = folder(tmp_path, {"l": [["a"]], "s": [{"x": 1}]}, {"l": large, "s": [{"y": 2, "x": 0.5}]})
    assert program.rows(f"SELECT * FROM {source} SKYLINE OF s.x") == [{"l": ["b"], "s": {"x": 0.5, "y": 2}}]


def test_int96_reaches_the_year_9999(program, tmp_path):
    columns = {"id": [1, 2], "at": [datetime(2026, 1, 1), datetime(9999, 12, 31)]}
    source = folder(tmp_path, columns, use_deprecated_int96_timestamps=True, store_schema=False)
    assert program.ids(f'SELECT id FROM {source} SKYLINE OF "at" MAX') == [2]


def test_an_ordered_category_gets_a_warning(program, tmp_path):
    source = folder(tmp_path, {"size": pa.DictionaryArray.from_arrays([0, 1], ["low", "high"], ordered=True)})
    program.rows(f"SELECT * FROM {source} SKYLINE OF size; SELECT * FROM {source} SKYLINE OF size DIFF")
    assert "ordered category" in program.reports[0]["warning"] and not program.reports[1]["warning"]


def test_a_column_with_other_capitals_in_some_files_gets_a_warning(program, tmp_path):
    source = folder(tmp_path, {"id": [1], "cost": [2]}, {"id": [2], "Cost": [1]})
    program.rows(f"SELECT id FROM {source} SKYLINE OF cost; SELECT id FROM {source} SKYLINE OF id")
    assert "calls it Cost" in program.reports[0]["warning"] and not program.reports[1]["warning"]


def test_a_page_that_fails_its_checksum_names_its_file(program, tmp_path):
    plain = {"compression": "none", "use_dictionary": False, "write_statistics": False}
    source = folder(tmp_path, {"id": [0x1111, 0x7777]}, write_page_checksum=True, **plain)
    file = tmp_path / "0.parquet"
    file.write_bytes(file.read_bytes().replace(b"\x77\x77\0\0", b"\0\0\0\0"))
    assert "0.parquet" in program.refusal(f"SELECT id FROM {source} SKYLINE OF id")


def test_stray_files_are_told_from_parquet_without_an_extension(program, tmp_path):
    source = folder(tmp_path, {"id": [2]}, {"id": [1]})
    data = (tmp_path / "1.parquet").rename(tmp_path / "000001_0")
    (tmp_path / "README").write_text("Our hotels")
    assert program.ids(f"SELECT id FROM {source} SKYLINE OF id") == [1]
    assert "README" in program.reports[0]["note"]
    data.write_bytes(data.read_bytes()[:-9])
    assert "000001_0" in program.refusal(f"SELECT id FROM {source} SKYLINE OF id")


def test_null_among_the_numbers_of_partitions(program, tmp_path):
    for id, value in enumerate(["9", "10", "NULL", ""]):
        (tmp_path / f"y={value}").mkdir()
        folder(tmp_path / f"y={value}", {"id": [id]})
    assert program.ids(f"SELECT id FROM '{tmp_path}' SKYLINE OF y MAX") == [1]


@pytest.mark.parametrize("far", [datetime(9999, 12, 31), date(9999, 12, 31)])
def test_nanoseconds_beside_the_year_9999(program, tmp_path, far):
    fine = {"id": [1], "t": pa.array([1_700_000_000_123_456_789], pa.timestamp("ns"))}
    source = folder(tmp_path, fine, {"id": [2], "t": [far]})
    assert program.ids(f"SELECT id FROM {source} SKYLINE OF t MAX") == [2]
    assert "microseconds" in program.reports[0]["warning"]
    rows = program.rows(f"SELECT t FROM {source} ORDER BY t")
    assert rows == [{"t": "2023-11-14T22:13:20.123456"}, {"t": "9999-12-31T00:00:00"}]

    folder(tmp_path, fine, {"id": [2], "t": [far.replace(year=2200)]})
    assert program.rows(f"SELECT t FROM {source} SKYLINE OF t") == [{"t": "2023-11-14T22:13:20.123456789"}]
    assert not program.reports[0]["warning"]


@pytest.mark.parametrize(("integer", "is_rounded"), [(2**53 + 1, True), (-(2**53) - 1, True), (2**52, False)])
def test_integers_that_lose_digits_beside_floats_get_a_warning(program, tmp_path, integer, is_rounded):
    source = folder(tmp_path, {"n": [0.5]}, {"n": [integer]})
    program.rows(f"SELECT n FROM {source} SKYLINE OF n")
    assert ("1.parquet" in (program.reports[0]["warning"] or "")) == is_rounded


def test_durations_that_fastparquet_stores_as_times(program, tmp_path):
    """The file is laid out as fastparquet does it: a time in microseconds, described by pandas."""
    hours = [2, 72, -1]
    times = pa.array([hour * 3_600_000_000 for hour in hours]).view(pa.time64("us"))
    table = pa.table({"id": [1, 2, 3], "d": times})
    with pq.ParquetWriter(tmp_path / "0.parquet", table.schema, store_schema=False) as writer:
        writer.write_table(table)
        described = {"columns": [{"name": "d", "numpy_type": "timedelta64[ns]"}]}
        writer.add_key_value_metadata({"pandas": json.dumps(described)})
    pq.write_table(pa.table({"id": [4], "d": pa.array([1], pa.duration("ns"))}), tmp_path / "1.parquet")

    for source in [f"'{tmp_path}/0.parquet'", f"'{tmp_path}/'"]:
        assert program.rows(f"SELECT * FROM {source} SKYLINE OF d MAX") == [{"id": 2, "d": "PT259200S"}]
        assert program.rows(f"SELECT * FROM {source} ORDER BY d LIMIT 1") == [{"id": 3, "d": "-PT3600S"}]
        assert program.ids(f"SELECT id FROM {source} WHERE d > INTERVAL '1 hour'") == [1, 2]
        sql = f"SELECT d, input_file_name() AS file FROM {source} WHERE d > INTERVAL '1 day'"
        assert [row["d"] for row in program.rows(sql)] == ["PT259200S"]
