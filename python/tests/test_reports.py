"""An answer says what it is, and its report travels with its rows and with no others."""

import json
import pickle
import time

import duckdb
import numpy as np
import oracle
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

import datafusion_skyline as sky

POINTS = np.random.default_rng(1).random((100_000, 2))
TABLE = pa.table({"id": np.arange(len(POINTS)), "a": POINTS[:, 0], "b": POINTS[:, 1]})
TABLES = {"t": TABLE}
ROUGH = "SELECT * FROM t APPROX SKYLINE 0.3 0.05 OF a, b MAX"
CAVEAT = "need not be on the exact front"


@pytest.fixture(autouse=True)
def no_cache(monkeypatch):
    monkeypatch.setenv("SKYLINE_NO_CACHE", "true")


def in_schema(schema):
    return json.loads((schema.metadata or {}).get(b"skyline.report", "null"))


def in_file(path):
    """The report of a Parquet file, which must be the same in the footer and in the Arrow schema."""
    report = json.loads((pq.read_metadata(path).metadata or {}).get(b"skyline.report", "null"))
    assert in_schema(pq.read_schema(path)) == report
    return report


@pytest.mark.parametrize(
    ("query", "is_rough"),
    [
        (ROUGH, True),
        ("FROM t APPROX SKYLINE SAMPLE 50 ROWS OF a, b", True),
        (f"FROM ({ROUGH}) SKYLINE OF a", True),
        ("FROM t SKYLINE OF a, b", False),
        ("FROM t SKYLINE OF a, b PICK 2", False),
        ("FROM (FROM t LIMIT 9) APPROX SKYLINE 0.3 0.05 OF a, b", False),
    ],
)
def test_only_an_approximate_answer_says_that_its_rows_may_be_off_the_front(query, is_rough):
    answer = sky.sql(query, tables=TABLES)
    assert (CAVEAT in repr(answer), CAVEAT in answer._repr_html_()) == (is_rough, is_rough)


@pytest.mark.parametrize("form", ["", "APPROX SKYLINE 0.3 0.05"])
def test_the_report_has_the_criteria_and_the_time(form):
    start = time.perf_counter()
    query = f"FROM t {form or 'SKYLINE'} OF a THEN id, b MAX; FROM skyline_report()"
    answer = sky.sql(query, tables=TABLES)
    assert 0 < answer.report["seconds"] < time.perf_counter() - start
    assert answer.report["criteria"] == "a MIN THEN id MIN, b MAX"
    [row] = answer.to_arrow().to_pylist()
    assert (row["criteria"], row["seconds"]) == (answer.report["criteria"], answer.report["seconds"])


def test_an_answer_carries_its_report():
    answer = sky.sql(ROUGH, tables=TABLES)
    for each in (answer, pickle.loads(pickle.dumps(answer))):
        carried = [in_schema(each.to_arrow().schema), in_schema(pa.table(each).schema)]
        assert [*carried, each.to_pandas().attrs["skyline"]] == [answer.report] * 3
    assert not answer.report["exact"]


def test_rows_do_not_carry_the_report_of_another_statement():
    answer = sky.sql(f"{ROUGH}; SELECT * FROM t", tables=TABLES)
    assert answer.report and in_schema(answer.to_arrow().schema) is None and not answer.to_pandas().attrs


def test_the_warning_of_a_measure_is_no_report_of_rows():
    with pytest.warns(sky.SkylineWarning, match="reference"):
        answer = sky.sql("SELECT hypervolume(a, 'max', 2) FROM t", tables=TABLES)
    assert in_schema(answer.to_arrow().schema) is None


@pytest.mark.parametrize("order", [1, -1])
def test_a_union_with_a_sample_is_not_called_exact(order, tmp_path):
    union = " UNION ALL ".join([f"({ROUGH})", "(SELECT * FROM t SKYLINE OF a, b)"][::order])
    answer = sky.sql(f"COPY ({union}) TO '{tmp_path}/u.parquet'; {union}", tables=TABLES)
    assert in_schema(answer.to_arrow().schema)["epsilon"] == in_file(tmp_path / "u.parquet")["epsilon"] == 0.3


def test_skyline_gives_its_report_and_attaches_it():
    frame = TABLE.to_pandas().rename(columns={"a": "c2"})
    frame.attrs["source"] = "mine"
    rows, report = sky.skyline(frame, min="c2", max="b", epsilon=0.1, seed=3, report=True)
    assert (report["criteria"], report["epsilon"], report["seed"]) == ("c2 MIN, b MAX", 0.1, 3)
    assert rows.attrs == {"source": "mine", "skyline": report} and frame.attrs == {"source": "mine"}
    for data in (TABLE, TABLE.to_batches()[0]):
        assert in_schema(sky.skyline(data, min=["a", "b"], epsilon=0.1).schema)["certified_error"] <= 0.1

    rows, report = sky.skyline(POINTS, report=True)
    assert np.array_equal(rows, POINTS[oracle.front(POINTS)])
    assert report["exact"] and report["criteria"] == "0 MIN, 1 MIN"
    assert sky.skyline(POINTS[:0], epsilon=0.1, report=True)[1]["rows_read"] == 0


def test_a_stored_report_is_not_passed_on(tmp_path):
    answer = sky.sql(ROUGH, tables=TABLES)
    answer.to_pandas().to_parquet(tmp_path / "pandas.parquet")
    pq.write_table(answer.to_arrow(), tmp_path / "arrow.parquet")
    pyarrow.feather.write_feather(answer.to_arrow(), tmp_path / "rows.arrow")
    frames = [answer, answer.to_arrow(), answer.to_pandas(), pq.read_table(tmp_path / "pandas.parquet")]
    for data in [*frames, *tmp_path.iterdir()]:
        script = f"COPY t TO '{tmp_path}/again.parquet'; COPY t TO '{tmp_path}/again.arrow'"
        rows = sky.sql(f"{script}; SELECT * FROM t WHERE a > 0", tables={"t": data}).to_arrow()
        copies = [
            pq.read_table(tmp_path / "again.parquet"),
            pyarrow.feather.read_table(tmp_path / "again.arrow"),
        ]
        assert all("certified_error" not in str(table.schema.metadata) for table in [rows, *copies])
    for data in frames:
        rows = sky.skyline(data, min="a")
        assert "certified_error" not in str(rows.attrs if hasattr(rows, "attrs") else rows.schema.metadata)

    declared = f"""SET datafusion.execution.parquet.skip_metadata = false;
        CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION '{tmp_path}/arrow.parquet';
        COPY (FROM t LIMIT 1) TO '{tmp_path}/again.parquet'; FROM t"""
    assert in_schema(sky.sql(declared).to_arrow().schema) is in_file(tmp_path / "again.parquet") is None


@pytest.mark.parametrize(
    "target",
    [
        "'{}/one.parquet'",
        "'{}/' STORED AS PARQUET PARTITIONED BY (part)",
        "'{}/one.parquet' OPTIONS ('format.allow_single_file_parallelism' false)",
    ],
)
def test_copy_writes_the_report_into_each_file(target, tmp_path):
    query = "SELECT *, id % 3 AS part FROM t APPROX SKYLINE 0.3 0.05 PER GROUP OF a, b, id % 3 DIFF"
    settings = {"skyline.seed": 1}
    answer = sky.sql(f"COPY ({query}) TO {target.format(tmp_path)}", tables=TABLES, settings=settings)
    files = list(tmp_path.rglob("*.parquet"))
    assert len(files) == (3 if "PARTITIONED" in target else 1)
    assert all(in_file(file) == answer.report for file in files)
    expected = sky.sql(query, tables=TABLES, settings=settings).to_arrow()
    assert sorted(pq.read_table(tmp_path)["id"].to_pylist()) == sorted(expected["id"].to_pylist())


def test_copy_keeps_its_options_and_its_order(tmp_path):
    options = "OPTIONS ('format.compression' 'gzip(3)', 'format.metadata::owner' 'me')"
    sky.sql(f"COPY ({ROUGH} ORDER BY b DESC) TO '{tmp_path}/x.parquet' {options}", tables=TABLES)
    footer, b = (
        pq.read_metadata(tmp_path / "x.parquet"),
        pq.read_table(tmp_path / "x.parquet")["b"].to_pylist(),
    )
    assert footer.metadata[b"owner"] == b"me" and footer.row_group(0).column(0).compression == "GZIP"
    assert footer.row_group(0).sorting_columns[0].descending and b == sorted(b, reverse=True)


def test_copy_of_no_rows_and_of_a_failure(tmp_path):
    sky.sql(f"COPY (FROM t WHERE a > 2 SKYLINE OF a) TO '{tmp_path}/none.parquet'", tables=TABLES)
    assert in_file(tmp_path / "none.parquet")["exact"] and len(pq.read_table(tmp_path / "none.parquet")) == 0
    with pytest.raises(sky.SkylineError, match="[Dd]ivi"):
        sky.sql(f"COPY (FROM t SKYLINE OF a, 7 % id) TO '{tmp_path}/bad.parquet'", tables=TABLES)
    assert not (tmp_path / "bad.parquet").exists()


@pytest.mark.parametrize("ending", ["", "LIMIT 5"])
def test_an_answer_too_large_to_hold_is_written_with_its_report(ending, tmp_path):
    line = np.arange(1200)
    wide = pa.table({"a": line, "b": -line, "text": [f"{n:040000}" for n in line]})
    pq.write_table(wide, tmp_path / "wide.parquet", row_group_size=50, use_dictionary=False)
    sky.sql(f"COPY (FROM '{tmp_path}/wide.parquet' SKYLINE OF a, b {ending}) TO '{tmp_path}/out.parquet'")
    assert in_file(tmp_path / "out.parquet")["rows_read"] == 1200
    written = pq.read_table(tmp_path / "out.parquet")
    assert written["text"].to_pylist() == wide["text"][: 5 if ending else None].to_pylist()


def test_a_folder_of_files_with_different_reports_is_one_table(tmp_path):
    for n in range(3):
        sky.sql(f"COPY ({ROUGH}) TO '{tmp_path}/{n}.parquet'", tables=TABLES, settings={"skyline.seed": n})
    rows = pq.read_table(tmp_path)
    pattern = f"{tmp_path}/*.parquet"
    others = [pd.read_parquet(tmp_path), pl.read_parquet(pattern), duckdb.read_parquet(pattern).fetchall()]
    assert [len(other) for other in others] == [len(rows)] * 3
    declared = f"CREATE EXTERNAL TABLE f (a DOUBLE) STORED AS PARQUET LOCATION '{tmp_path}/'; FROM f"
    for query in (f"FROM '{tmp_path}/'", declared, declared.replace("(a DOUBLE)", "")):
        answer = sky.sql(query).to_arrow()
        assert len(answer) == len(rows) and in_schema(answer.schema) is None
    assert in_schema(sky.skyline(tmp_path, min="b").schema)["criteria"] == "b MIN"
