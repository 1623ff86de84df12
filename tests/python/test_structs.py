"""Parquet files whose structs may be NULL though their fields may not, as Spark writes them."""

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

INSIDE = pa.struct([pa.field("b", pa.string(), False)])
ITEM = pa.struct([pa.field("a", pa.int32(), False), pa.field("inside", INSIDE, False)])


@pytest.mark.parametrize("name", ["", "0.parquet"])
def test_the_required_fields_of_a_null_struct_are_null(program, tmp_path, name):
    items = [{"a": 5, "inside": {"b": "x"}}, None, {"a": 7, "inside": {"b": "y"}}]
    columns = {
        "id": [1, 2, 3],
        "s": pa.array(items, ITEM),
        "l": pa.array([[item] for item in items], pa.list_(ITEM)),
        "m": pa.array([[("k", item)] for item in items], pa.map_(pa.string(), ITEM)),
    }
    pq.write_table(pa.table(columns), tmp_path / "0.parquet")
    source = f"'{tmp_path}/{name}'"
    for field in ["s['a']", "s['inside']['b']", "l[1]['a']", "m['k']['a']"]:
        assert program.ids(f"SELECT id FROM {source} WHERE {field} IS NULL") == [2], field
        assert program.ids(f"SELECT count({field}) id FROM {source}") == [2], field
        assert program.ids(f"SELECT id FROM {source} SKYLINE OF {field} MIN") == [1], field
        assert program.ids(f"SELECT id FROM {source} SKYLINE OF {field} MAX") == [3], field

    # The structs themselves are whole, also once they are sorted and written again.
    program.rows(f"COPY (SELECT * FROM {source} ORDER BY id DESC) TO '{tmp_path}/_copy.parquet'")
    assert pq.read_table(tmp_path / "_copy.parquet").to_pylist() == pa.table(columns).to_pylist()[::-1]
