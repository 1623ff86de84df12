"""`sql` and its answers."""

import datetime
import pickle
from decimal import Decimal
from fractions import Fraction

import deltalake
import numpy as np
import oracle
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyiceberg.catalog.sql import SqlCatalog

import datafusion_skyline as sky

POINTS = np.random.default_rng(1).random((50_000, 2))
TABLE = pa.table({"id": np.arange(len(POINTS)), "a": POINTS[:, 0], "b": POINTS[:, 1]})
FRONT = oracle.front(POINTS)


@pytest.fixture(autouse=True)
def no_cache(monkeypatch):
    monkeypatch.setenv("SKYLINE_NO_CACHE", "true")


def ids(answer):
    return sorted(answer.to_arrow()["id"].to_pylist())


def test_a_path_is_sampled_and_a_seed_repeats(tmp_path):
    pq.write_table(TABLE, tmp_path / "t.parquet", row_group_size=100)
    query = f"SELECT id FROM '{tmp_path}/' APPROX SKYLINE $1 $2 OF a, b"
    answer = sky.sql(query, [0.1, 0.05], settings={"skyline.seed": 1})
    assert answer.report["method"] == "blocks" and answer.report["rows_read"] < len(POINTS)
    assert oracle.uncovered(POINTS[ids(answer)], POINTS) <= 0.1
    answer = sky.sql(query, [0.1, 0.05])
    assert ids(sky.sql(query, [0.1, 0.05], settings={"skyline.seed": answer.report["seed"]})) == ids(answer)


def test_picking_within_a_time():
    query = "SELECT id FROM t APPROX SKYLINE 0.1 0.05 WITHIN $1 MINUTES OF a, b PICK $2"
    answer = sky.sql(query, [10, 2], tables={"t": TABLE}, settings={"skyline.seed": 1})
    assert len(answer) == 2 and answer.report["certified_error"] <= 0.1
    assert answer.report["coverage"] == pytest.approx(
        1 - oracle.uncovered(POINTS[ids(answer)], POINTS), abs=0.02
    )


@pytest.mark.parametrize("option", ["", "PER GROUP"])
def test_the_report_says_whether_the_guarantee_is_per_group(option):
    query = f"SELECT id FROM t APPROX SKYLINE 0.1 0.05 {option} OF id % 3 DIFF, a, b"
    assert sky.sql(query, tables={"t": TABLE}).report["per_group"] is bool(option)


def test_a_later_call_sees_a_table_change(tmp_path):
    for rows in (100, len(POINTS)):
        deltalake.write_deltalake(tmp_path / "delta", TABLE[:rows], mode="overwrite")
        pq.write_table(TABLE[:rows], tmp_path / "t.parquet")
        for name in ("delta", "t.parquet"):
            assert ids(sky.sql(f"FROM '{tmp_path / name}' SKYLINE OF a, b")) == oracle.front(POINTS[:rows])


def test_iceberg_with_deleted_rows(tmp_path):
    catalog = SqlCatalog("c", uri=f"sqlite:///{tmp_path}/catalog.db", warehouse=f"file://{tmp_path}")
    catalog.create_namespace("n")
    table = catalog.create_table("n.t", TABLE.schema)
    table.append(TABLE)
    table.delete("id >= 1000")
    assert ids(sky.sql(f"SELECT id FROM '{tmp_path}/n/t' SKYLINE OF a, b")) == oracle.front(POINTS[:1000])


@pytest.mark.parametrize(
    "make",
    [
        lambda: TABLE,
        lambda: TABLE.to_reader(1000),
        lambda: pa.RecordBatchReader.from_batches(TABLE.schema, (b for b in TABLE.to_batches(999))),
        lambda: TABLE.to_pandas().set_index("id").sample(frac=1, random_state=1),
        lambda: pl.from_arrow(TABLE).lazy(),
        lambda: TABLE.to_pydict(),
        lambda: pl.from_arrow(TABLE).to_dict(),
        lambda: dict(TABLE.to_pandas()),
        lambda: sky.sql("SELECT * FROM t", tables={"t": TABLE}),
    ],
)
def test_tables_of_every_kind(make):
    assert ids(sky.sql("SELECT id FROM Hotels SKYLINE OF a, b", tables={"Hotels": make()})) == FRONT


def test_rows_cross_without_a_copy():
    back = sky.sql("SELECT a FROM t", tables={"t": TABLE}).to_arrow()
    assert back["a"].chunk(0).buffers()[1].address == TABLE["a"].chunk(0).buffers()[1].address


def test_types_come_back():
    frame = pl.DataFrame({"x": [1, 2], "s": ["a", None], "l": [["b"], []], "none": None})
    frame = frame.with_columns(c=pl.col("s").cast(pl.Categorical), d=datetime.date(2020, 1, 2))
    answer = sky.sql("SELECT * FROM t", tables={"t": frame})
    assert answer.to_polars().to_dicts() == answer.to_arrow().to_pylist() == frame.to_dicts()
    assert (answer.to_pandas().c[0], list(answer.to_pandas().l[0])) == ("a", ["b"])
    assert sky.sql("VALUES (9007199254740993), (NULL)").to_pandas().column1.tolist() == [2**53 + 1, pd.NA]


def test_columns_of_objects_are_left_out_with_a_warning():
    for make in (pd.DataFrame, pl.DataFrame):
        with pytest.warns(sky.SkylineWarning, match="'thing' of 't' is left out"):
            answer = sky.sql("SELECT * FROM t", tables={"t": make({"x": [1], "thing": [object()]})})
        assert answer.to_arrow().to_pylist() == [{"x": 1}]


@pytest.mark.parametrize(
    "values",
    [
        [11, np.float16(9.25), None],
        [Decimal("9.1"), 11, Fraction(1, 5)],
        [2**53 + 1, 0.5],
        [2**64 - 1, -1],
        [Decimal("Infinity"), 1],
    ],
)
def test_numbers_of_several_kinds_keep_their_values(values):
    for table in ({"x": values}, pd.DataFrame({"x": pd.Series(values, dtype=object)})):
        assert sky.sql("SELECT x FROM t", tables={"t": table}).to_arrow()["x"].to_pylist() == values
    assert sky.sql("SELECT $1 AS x", [values]).to_arrow()["x"].to_pylist() == [values]


def test_numbers_that_no_type_holds_are_not_rounded():
    with pytest.warns(sky.SkylineWarning, match="'x' of 't' is left out.*exactly"):
        sky.sql("SELECT * FROM t", tables={"t": pd.DataFrame({"id": [1, 2], "x": [Fraction(1, 3), 1]})})


def test_parameters_keep_their_values():
    values = {"a": "it's; --", "b": None, "c": Decimal("1.50"), "d": datetime.date(2020, 1, 2), "e": [1, 2]}
    answer = sky.sql(f"SELECT {', '.join(f'${name} AS {name}' for name in values)}", values)
    assert answer.to_arrow().to_pylist() == [values]


@pytest.mark.parametrize(
    "times", [pd.to_datetime([1, 2]), pd.to_datetime([1, 2], utc=True), pd.to_timedelta([1, 2])]
)
@pytest.mark.parametrize("dtype", [None, object])
def test_times_keep_their_nanoseconds(times, dtype):
    tables = {"t": pd.DataFrame({"id": [0, 1, 2], "x": pd.Series([*times, pd.NaT], dtype=dtype)})}
    assert ids(sky.sql("SELECT id FROM t WHERE x = $1", [times[1]], tables=tables)) == [1]
    assert ids(sky.sql("SELECT id FROM t WHERE x = ANY($1)", [[times[0]]], tables=tables)) == [0]


def test_times_are_not_cut_to_dates():
    day, noon = datetime.date(2020, 1, 1), datetime.datetime(2020, 1, 1, 12)
    frame = pd.DataFrame({"days": [day, pd.NaT], "mixed": [day, noon]})
    with pytest.warns(sky.SkylineWarning, match="'mixed'.*both dates and times"):
        assert sky.sql("SELECT * FROM t", tables={"t": frame}).to_arrow().column_names == ["days"]


def test_a_script_has_a_session_of_its_own(tmp_path):
    answer = sky.sql(
        f"""CREATE TABLE best AS SELECT * FROM t WHERE id >= $1 SKYLINE OF a, b;
        SELECT * FROM best SKYLINE OF a; COPY best TO '{tmp_path}/best.parquet'""",
        [0],
        tables={"t": TABLE},
    )
    assert ids(answer) == [POINTS[:, 0].argmin()] and len(answer.reports) == 2
    assert sorted(pq.read_table(tmp_path / "best.parquet")["id"].to_pylist()) == FRONT
    with pytest.raises(sky.SkylineError, match="best"):
        sky.sql("SELECT * FROM best")


def test_an_answer_shows_and_pickles():
    answer = sky.sql("SELECT '<b>' AS tag, value FROM range(30) SKYLINE OF tag, value DIFF")
    page = answer._repr_html_()
    assert page.count("<td>&lt;b&gt;</td>") == 20 and "30 rows" in page and "Exact skyline" in page
    copy = pickle.loads(pickle.dumps(answer))
    assert copy.to_arrow() == answer.to_arrow() and copy.report == answer.report
    assert "\n  SkylineExec" in repr(sky.sql("EXPLAIN FROM range(9) SKYLINE OF value")).replace("    ", "  ")
    assert sky.sql("SET skyline.seed = 1", settings={"skyline.seed": None}).report == {}


def test_a_reports_warning_is_a_python_warning():
    frame = pd.DataFrame({"grade": pd.Categorical(["low"], ordered=True)})
    with pytest.warns(sky.SkylineWarning, match="ordered category") as caught:
        answer = sky.sql("FROM t SKYLINE OF grade", tables={"t": frame})
    assert [(str(w.message), w.filename) for w in caught] == [(answer.report["warning"], __file__)]


def broken_stream(error):
    def batches():
        yield TABLE.to_batches()[0]
        raise error

    return pa.RecordBatchReader.from_batches(TABLE.schema, batches())


def test_ctrl_c_in_a_stream_stays_what_it_is():
    with pytest.raises(KeyboardInterrupt):
        sky.sql("SELECT * FROM t", tables={"t": broken_stream(KeyboardInterrupt())})
    with pytest.raises(KeyboardInterrupt):
        sky.mask(broken_stream(KeyboardInterrupt()))


@pytest.mark.parametrize(
    ("query", "arguments", "cause"),
    [
        ("FROM t SKYLINE OF prise", {}, "prise"),
        ("SELECT 1;\nSELECT 1 +* 2", {}, r"Line: 2(.|\n)*\^"),
        ("FROM 'no/such.parquet'", {}, "no/such.parquet"),
        ("SELECT 1; SELECT FROM t", {}, r"SELECT \*"),
        ("SELECT $1", {"params": {1, 2}}, "a list or a dict"),
        ("SELECT 1", {"tables": TABLE}, "tables must be a dict"),
        ("SELECT $2", {"params": [1]}, r"\$2"),
        ("SELECT $1", {"params": [object()]}, r"\$1"),
        ("SELECT 1", {"settings": {"skyline.sede": 1}}, "sede"),
        ("SELECT 1", {"memory_limit": "much"}, "expected a size"),
        ("FROM t SKYLINE OF a, a + 0 MAX", {"memory_limit": "10k"}, "does not fit in memory"),
        ("FROM t", {"tables": {"t": [1]}}, "'t' cannot be read: it is a list"),
        ("FROM t", {"tables": {"t": broken_stream(OSError("the disk is gone"))}}, "the disk is gone"),
    ],
)
def test_errors_name_the_cause(query, arguments, cause):
    with pytest.raises(sky.SkylineError, match=cause):
        sky.sql(query, **{"tables": {"t": TABLE}} | arguments)
