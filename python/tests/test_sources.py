"""Paths, pyarrow Datasets and LazyFrames, in `skyline` and as tables."""

import deltalake
import numpy as np
import oracle
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.fs as fs
import pyarrow.parquet as pq
import pytest

import datafusion_skyline as sky

pytestmark = pytest.mark.filterwarnings("error::datafusion_skyline.SkylineWarning")

POINTS = np.random.default_rng(1).random((60_000, 2))
IDS = np.arange(len(POINTS))
TABLE = pa.table({"id": IDS, "part": IDS % 3, "a": POINTS[:, 0], "b": POINTS[:, 1]})
FRONT = oracle.front(POINTS)


@pytest.fixture(autouse=True)
def no_cache(monkeypatch):
    monkeypatch.setenv("SKYLINE_NO_CACHE", "true")


@pytest.fixture(scope="module")
def lake(tmp_path_factory):
    """A folder with the table in `hive/part=0/`, and in `bare/0/`, and so on."""
    root = tmp_path_factory.mktemp("it's a lake")
    options = {"format": "parquet", "partitioning": ["part"], "max_rows_per_group": 100}
    ds.write_dataset(TABLE, root / "hive", partitioning_flavor="hive", **options)
    ds.write_dataset(TABLE, root / "bare", **options)
    return root


def ids(rows):
    return sorted(pa.table(rows)["id"].to_pylist())


@pytest.mark.parametrize(
    "name", [lambda p: p, str, lambda p: p.as_uri(), lambda p: f"{p}/*/", lambda p: ds.dataset(p)]
)
def test_a_path_a_url_and_a_dataset_are_sampled(name, lake):
    data = name(lake / "hive")
    assert ids(sky.skyline(data, min=["a", "b"])) == FRONT
    rows, report = sky.skyline(data, min=["a", "b"], epsilon=0.1, seed=1, report=True)
    assert report["method"] == "blocks" and report["rows_read"] < len(POINTS) / 2
    assert report["criteria"] == "a MIN, b MIN" and oracle.uncovered(POINTS[ids(rows)], POINTS) <= 0.1
    query = "FROM t APPROX SKYLINE 0.1 0.05 OF a, b"
    answer = sky.sql(query, tables={"t": data}, settings={"skyline.seed": 1})
    assert answer.report["method"] == "blocks" and ids(answer) == ids(rows)


def test_the_columns_of_a_path_are_named_as_those_of_a_frame(tmp_path):
    table = pa.table({'The "price".€': [1, 2, 2, 3], "select": [1, 2, 2, 2], "Select": [0, 0, 0, 1]})
    pq.write_table(table, tmp_path / 'a "b".parquet')
    for options in ({}, {"min": 0, "max": "select", "distinct": True}, {"min": 0, "by": "Select"}):
        rows = sky.skyline(tmp_path / 'a "b".parquet', **options)
        assert sorted(rows.to_pylist(), key=str) == sky.skyline(table, **options).to_pylist()
    with pytest.raises(sky.SkylineError, match="no column 'selec'. Did you mean"):
        sky.skyline(tmp_path, min="selec")


def test_a_file_from_pandas_has_no_index_to_compare_and_warns_of_its_categories(tmp_path):
    grades = pd.Categorical(["low", "high"], ["low", "high"], ordered=True)
    frame = pd.DataFrame({"x": [2, 1], "grade": grades}, index=[5, 9])
    frame[["x"]].set_axis(["p", "q"]).to_parquet(tmp_path / "index.parquet")
    frame.to_parquet(tmp_path / "grades.parquet")
    for name in (str, ds.dataset, lambda path: ds.dataset(pq.read_table(path))):
        assert sky.skyline(name(tmp_path / "index.parquet"))["x"].to_pylist() == [1]
        with pytest.warns(sky.SkylineWarning, match="ordered category"):
            sky.skyline(name(tmp_path / "grades.parquet"), max="grade")


def test_a_path_may_be_text_or_a_delta_table(tmp_path):
    pl.from_arrow(TABLE).write_csv(tmp_path / "t.csv")
    deltalake.write_deltalake(tmp_path / "delta", TABLE)
    deltalake.write_deltalake(tmp_path / "delta", TABLE[:100], mode="overwrite")
    assert ids(sky.skyline(tmp_path / "t.csv", min=["a", "b"])) == FRONT
    for data in (tmp_path / "delta", deltalake.DeltaTable(tmp_path / "delta").to_pyarrow_dataset()):
        assert ids(sky.skyline(data, min=["a", "b"])) == oracle.front(POINTS[:100])


def some_row_groups(lake):
    whole = ds.dataset(lake / "hive")
    parts = [fragment.subset(row_group_ids=[1, 2]) for fragment in whole.get_fragments()]
    return ds.FileSystemDataset(parts, whole.schema, whole.format, whole.filesystem)


def schema(**types):
    return pa.schema(types.items())


SAMPLED = {
    "no partitioning": lambda lake: ds.dataset(lake / "hive"),
    "hive": lambda lake: ds.dataset(lake / "hive", partitioning="hive"),
    "directories": lambda lake: ds.dataset(
        lake / "bare", partitioning=ds.partitioning(schema(k=pa.string()))
    ),
    "dictionary keys": lambda lake: ds.dataset(
        lake / "hive", partitioning=ds.HivePartitioning.discover(infer_dictionary=True)
    ),
    "a key in the files": lambda lake: ds.dataset(
        lake / "bare", partitioning=ds.partitioning(schema(id=pa.int64()))
    ),
    "some files": lambda lake: ds.dataset(sorted(map(str, lake.glob("hive/*/*")))[1:]),
    "other columns": lambda lake: ds.dataset(
        lake / "hive",
        partitioning="hive",
        schema=schema(part=pa.int32(), b=pa.float64(), new=pa.string(), a=pa.float64()),
    ),
}
STREAMED = {
    "a filter": lambda lake: ds.dataset(lake / "hive").filter(ds.field("a") > 0.5),
    "a filter on a key": lambda lake: ds.dataset(lake / "hive", partitioning="hive").filter(
        ds.field("part") == 1
    ),
    "a cast": lambda lake: ds.dataset(lake / "hive", schema=schema(a=pa.float32(), b=pa.float64())),
    "a filesystem": lambda lake: ds.dataset(
        "hive", filesystem=fs.SubTreeFileSystem(str(lake), fs.LocalFileSystem())
    ),
    "some row groups": some_row_groups,
    "a file twice": lambda lake: ds.dataset([str(next(lake.glob("hive/*/*")))] * 2),
    "a union": lambda lake: ds.dataset([ds.dataset(lake / "hive"), ds.dataset(lake / "bare")]),
    "memory": lambda lake: ds.dataset(TABLE),
}


@pytest.mark.parametrize("kind", SAMPLED | STREAMED)
def test_a_dataset_has_the_rows_that_pyarrow_gives(kind, lake):
    dataset = (SAMPLED | STREAMED)[kind](lake)
    whole = dataset.to_table()
    with sky.connect() as session:
        session.register("t", dataset)
        rows = session.sql("FROM t").to_arrow()
        assert rows.schema == whole.schema
        assert pl.from_arrow(rows).sort("a").rows() == pl.from_arrow(whole).sort("a").rows()
        assert session.sql("SELECT count(*) AS n FROM t").to_arrow().to_pylist() == [{"n": len(whole)}]
        assert len(session.sql("FROM t LIMIT 3")) == 3

    front = whole.take(oracle.front(np.column_stack([whole["a"], whole["b"]])))
    rows = sky.skyline(dataset, min=["a", "b"])
    assert sorted(rows.to_pylist(), key=str) == sorted(front.to_pylist(), key=str)
    report = sky.skyline(dataset, min=["a", "b"], epsilon=0.2, seed=1, report=True)[1]
    assert report["method"] == ("blocks" if kind in SAMPLED else "exact")
    assert kind in SAMPLED or "cannot be sampled" in report["note"]


@pytest.mark.parametrize("streamed", [False, True])
def test_a_lost_file_of_a_dataset_is_an_error(streamed, tmp_path):
    for name in "01":
        pq.write_table(TABLE, tmp_path / f"{name}.parquet")
    dataset = ds.dataset(tmp_path).filter(ds.field("a") > 0) if streamed else ds.dataset(tmp_path)
    with sky.connect() as session:
        session.register("t", dataset)
        (tmp_path / "1.parquet").unlink()
        with pytest.raises(sky.SkylineError, match="1.parquet"):
            session.sql("FROM t SKYLINE OF a, b")


def with_a_broken_column():
    def fail(_):
        raise ValueError("the column was computed")

    return pl.from_arrow(TABLE).lazy().with_columns(broken=pl.col("a").map_batches(fail, pl.Float64))


def test_only_the_columns_in_use_of_a_lazy_frame_are_collected():
    lazy = with_a_broken_column()
    assert np.flatnonzero(sky.mask(lazy, min=["a", "b"])).tolist() == FRONT
    assert np.array_equal(sky.layers(lazy.head(99), min=[2, 3]), oracle.layers(POINTS[:99]))
    best = sky.skyline(lazy, min=["a", "b"])
    assert (
        best.collect_schema() == lazy.collect_schema()
        and best.select("id").collect()["id"].to_list() == FRONT
    )

    answer = sky.sql(
        "SET skyline.seed = 1; SELECT id FROM t APPROX SKYLINE 0.3 0.05 OF a, b", tables={"t": lazy}
    )
    assert answer.report["method"] != "exact" and oracle.uncovered(POINTS[ids(answer)], POINTS) <= 0.3
    assert sky.sql("SELECT count(*) AS n FROM t", tables={"t": lazy}).to_arrow()["n"][0].as_py() == len(
        POINTS
    )
    with pytest.raises(sky.SkylineError, match="'t' cannot be read.*the column was computed"):
        sky.sql("FROM t", tables={"t": lazy})


@pytest.mark.parametrize(
    "then",
    [
        lambda rows: rows,
        lambda rows: rows.select("b", "a"),
        lambda rows: rows.select(pl.len()),
        lambda rows: rows.filter(pl.col("part") == 1).select("id"),
        lambda rows: rows.filter(pl.col("part") == 1).head(2),
        lambda rows: rows.head(4).filter(pl.col("part") == 1),
        lambda rows: rows.tail(2),
    ],
)
def test_the_skyline_of_a_lazy_frame_can_be_queried_further(then):
    frame = pl.from_arrow(TABLE)
    assert then(sky.skyline(frame.lazy(), min=["b", "a"])).collect().equals(then(frame[FRONT]))


def test_a_lazy_frame_may_change_its_order_from_one_run_to_the_next():
    lazy = pl.from_arrow(TABLE).lazy().map_batches(lambda frame: frame.sample(fraction=1, shuffle=True))
    assert sky.skyline(lazy, min=["a", "b"]).collect().sort("id").equals(pl.from_arrow(TABLE)[FRONT])


def test_a_lazy_frame_keeps_odd_names_and_types():
    frame = pl.DataFrame({"^a.*$": [2, 1], "*": ["x", "y"], "all": [[1], None], "none": None})
    frame = frame.hstack(
        [pl.Series("c", ["p", "q"], pl.Categorical), pl.Series("e", ["p", "q"], pl.Enum(["q", "p"]))]
    )
    assert sky.skyline(frame.lazy(), min="^a.*$").collect().rows() == frame[1].rows()
    assert sky.skyline(frame.lazy(), min="e").collect().rows() == frame[1].rows()
    assert sky.sql("FROM t", tables={"t": frame.lazy()}).to_polars().rows() == frame.rows()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: sky.skyline("no/such.parquet"), "no/such.parquet"),
        (lambda: sky.skyline(""), "path is empty"),
        (lambda: sky.mask("t.parquet"), "only skyline and sql take a path"),
        (lambda: sky.skyline(TABLE, storage_options={}), "is for a URL"),
    ],
)
def test_errors_name_the_cause(call, cause):
    with pytest.raises(sky.SkylineError, match=cause):
        call()
