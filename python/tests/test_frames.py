"""`skyline`, `mask` and `layers`."""

import datetime
from decimal import Decimal
from fractions import Fraction

import numpy as np
import oracle
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import datafusion_skyline as sky

# Many of the frames have missing values on purpose.
pytestmark = pytest.mark.filterwarnings(
    "error::datafusion_skyline.SkylineWarning", "ignore:.* of the answer ha.* NULL or NaN"
)

GRADES = ["low", "mid", "high"]


def rows_of(mask):
    assert mask.dtype == bool
    return np.flatnonzero(mask).tolist()


def arrow(points):
    return pa.table({f"a{k}": column for k, column in enumerate(points.T)})


def chunked(points):
    return pa.Table.from_batches(arrow(points).to_batches(max_chunksize=len(points) // 7))


def unaligned(points):
    return np.frombuffer(b"\0" + points.tobytes(), offset=1).reshape(points.shape)


KINDS = {
    "rows": np.ascontiguousarray,
    "columns": np.asfortranarray,
    "reversed": lambda points: points[::-1, ::-1].copy()[::-1, ::-1],
    "gaps": lambda points: points.repeat(2, axis=0).repeat(3, axis=1)[::2, ::3],
    "unaligned": unaligned,
    "swapped": lambda points: points.astype(points.dtype.newbyteorder()),
    "pandas": pd.DataFrame,
    "polars": lambda points: pl.from_arrow(chunked(points), rechunk=False),
    "table": chunked,
    "batch": lambda points: arrow(points).to_batches()[0],
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("count", [1, 2, 3, 6])
def test_ties_and_odd_floats(kind, count):
    values = [-np.inf, -1, -0.0, 0.0, 1, 2, 3, 4, np.inf, np.nan]
    points = np.random.default_rng(count).choice(values, (300, count))
    expected = oracle.layers(points * ([-1] + [1] * (count - 1)))
    data, criteria = KINDS[kind](points), {"max": 0, "min": range(1, count)}

    assert np.array_equal(sky.layers(data, **criteria), expected)
    assert np.array_equal(sky.mask(data, **criteria), expected == 1)
    best = sky.skyline(data, **criteria)
    assert type(best) is type(data) and len(best) == (expected == 1).sum()


@pytest.mark.parametrize("kind", KINDS)
def test_rows_enough_for_several_threads(kind):
    points = np.random.default_rng(1).integers(0, 1000, (140_001, 3)).astype(float)
    points[-1] = [-1, 1000, 1000]
    assert rows_of(sky.mask(KINDS[kind](points))) == oracle.front(points)


@pytest.mark.parametrize("dtype", [*"?bBhHiIqQefdO", "M8[D]", "M8[ns]", "m8[h]", "S1"])
def test_every_numpy_type(dtype):
    points = np.random.default_rng(2).integers(0, 2 if dtype == "?" else 10, (200, 3))
    assert np.array_equal(sky.layers(points.astype(dtype)), oracle.layers(points))


def test_large_integers_compare_exactly():
    points = np.array([[2**64 - 1, 2**53], [2**64 - 2, 2**53], [2**64 - 2, 2**53 + 1]], np.uint64)
    assert sky.layers(points).tolist() == [2, 1, 2]
    assert sky.layers(pd.DataFrame({"a": [2**53 + 1, 2**53], "b": 0.5})).tolist() == [2, 1]


def test_other_arrays():
    assert rows_of(sky.mask(np.ma.array([[1, 1], [0, 1]], mask=[[0, 0], [1, 0]]))) == [0]
    assert rows_of(sky.mask(np.array([["NaT"], ["2020"]], "M8[Y]"))) == [1]
    assert rows_of(sky.mask([(10, "a"), (9, "a"), (11, "b")], by=1)) == [1, 2]
    assert rows_of(sky.mask(np.broadcast_to([1.0, 2.0], (3, 2)))) == [0, 1, 2]
    records = np.array([(2, 1.0), (1, 1.0)], [("price", "i1"), ("stars", "f8")])
    assert sky.skyline(records, min="price", max="stars").tolist() == [(1, 1.0)]


@pytest.mark.parametrize("dtype", ["S", "U"])
def test_strings_go_on_after_a_zero_byte(dtype):
    assert rows_of(sky.mask(np.array([["a\0c"], ["a\0b"]], dtype))) == [1]


def test_lists_keep_their_digits_and_come_back_as_lists():
    rows = [(2**53 + 1, 0.5), (2**53, 0.5), (2**53, np.inf)]
    assert sky.skyline(rows) == [rows[1]] and sky.skyline(tuple(rows), pick=1) == (rows[1],)


@pytest.mark.parametrize("make", [np.asarray, pd.DataFrame, pl.DataFrame, arrow])
def test_no_rows(make):
    data = make(np.zeros((0, 2)))
    assert sky.mask(data).shape == sky.layers(data).shape == (0,)
    assert sky.skyline(data).shape == sky.skyline(data, epsilon=0.1).shape == (0, 2)


@pytest.mark.parametrize("size", [50, 140_000])
def test_distinct_keeps_the_first(size):
    points = np.random.default_rng(3).integers(0, 4, (size, 2))
    points[:, 1] += 3 - points[:, 0]
    front = oracle.front(points)
    firsts = np.array(front)[np.unique(points[front], axis=0, return_index=True)[1]]
    assert rows_of(sky.mask(points, distinct=True)) == sorted(firsts)


@pytest.mark.parametrize("best_first", [True, False])
def test_many_batches_of_sorted_rows_with_text_and_groups(best_first):
    random = np.random.default_rng(6)
    points = np.column_stack([np.arange(70_000) // 50, random.integers(0, 26, 70_000)])
    points, groups = points if best_first else points[::-1], random.integers(0, 3, 70_000)
    letters = pa.DictionaryArray.from_arrays(points[:, 1], [chr(97 + k) for k in range(26)])
    members = [np.flatnonzero(groups == group) for group in range(3)]
    expected = sorted(row for rows in members for row in rows[oracle.front(points[rows])])
    assert rows_of(sky.mask(pa.table({"x": points[:, 0], "y": letters, "g": groups}), by="g")) == expected


def test_groups():
    random = np.random.default_rng(4)
    frame = pd.DataFrame(random.integers(0, 20, (600, 2)), columns=["a", "b"])
    frame["city"] = random.choice(np.array(["Oslo", "Rome", None]), 600)
    frame["key"] = random.choice(np.array([1, "1", (1, 2), None], object), 600)
    expected = pd.Series(0, frame.index)
    for _, group in frame.groupby(["city", frame.key.map(repr)], dropna=False):
        expected[group.index] = oracle.layers(group[["a", "b"]])
    assert sky.layers(frame, by=["city", "key"]).tolist() == expected.tolist()


@pytest.mark.parametrize(
    "index",
    [
        [7, 3, 5, 1],
        ["x", "x", "x", "y"],
        pd.MultiIndex.from_product([["p", "q"], [2, 1]], names=["outer", None]),
    ],
)
def test_pandas_keeps_its_index_and_types(index):
    frame = pd.DataFrame(
        {
            'the "price"; --': pd.array([120, 130, None, 80], "Int64"),
            1: pd.array([4, 3, 5, None], "Float32"),
            0: [object(), {}, [], len],
        },
        index,
    )
    best = sky.skyline(frame, min='the "price"; --', max=1)
    pd.testing.assert_frame_equal(best, frame.iloc[[0, 2, 3]])


def test_a_number_is_a_name_before_it_is_a_position():
    assert rows_of(sky.mask(pd.DataFrame([[1, 2], [2, 1]], columns=[1, 0]), min=0)) == [1]


def test_levels_of_an_index_and_of_columns():
    frame = pd.DataFrame({("cost", "day"): [1, 2, 3], ("cost", "night"): [2, 1, 3]})
    frame.index = pd.Index(["a", "a", "b"], name="city")
    assert rows_of(sky.mask(frame)) == [0, 1]
    assert rows_of(sky.mask(frame, min=("cost", "day"), by="city")) == [0, 2]


WORST_LAST = {
    "Int8": pd.array([1, 2, None], "Int8"),
    "boolean": pd.array([False, True, None], "boolean"),
    "string": pd.array(["a", "b", None], "string"),
    "arrow": pd.array([1.5, 2, None], "float64[pyarrow]"),
    "sparse": pd.arrays.SparseArray([1, 2, np.nan]),
    "zoned": pd.to_datetime(["2020-01-01", "2020-01-02", None]).tz_localize("Asia/Tokyo"),
    "naive": pd.to_datetime(["2020-01-01", "2020-01-02", None]),
    "span": pd.to_timedelta([1, 2, None], "h"),
    "period": pd.PeriodIndex(["2020-09", "2020-10", None], freq="M"),
    "decimal": [Decimal("9.5"), Decimal("10"), None],
    "date": [datetime.date(2020, 1, 1), datetime.date(2021, 1, 1), None],
    "instants": pd.Series([pd.Timestamp(1), pd.Timestamp(2), None], dtype=object),
    "objects": np.array([1, 2.5, None]),
    "category": pd.Categorical(["a", "b", None], ["b", "a"]),
    "ordered": pd.Categorical(["low", "high", None], GRADES, ordered=True),
    "bins": pd.cut([1, 15, np.nan], [0, 9, 20]),
}


@pytest.mark.parametrize("name", WORST_LAST)
def test_pandas_types_with_missing_values(name):
    frame = pd.DataFrame({"x": WORST_LAST[name], "y": 0})
    assert sky.layers(frame, min="x").tolist() == [1, 2, 3]
    assert sky.layers(frame, max="x").tolist() == [2, 1, 3]
    assert sky.mask(frame, by="x").all()
    assert sky.skyline(frame, max="x", epsilon=0.1).index.tolist() == [1]


@pytest.mark.parametrize("dtype", [pl.Int128, pl.Decimal(9, 2), pl.Date, pl.Time, pl.Duration, pl.UInt8])
def test_polars_types_with_missing_values(dtype):
    frame = pl.DataFrame({"^x$": pl.Series([1, 2, None]).cast(dtype), "none": None})
    assert sky.layers(frame, max="^x$", min="none").tolist() == [2, 1, 3]


def test_ordered_categories_of_polars_and_arrow():
    grades = ["mid", None, "high", "low"]
    enum = pl.DataFrame({"x": pl.Series(grades, dtype=pl.Enum(GRADES))})
    table = pa.table({"x": pd.Categorical(grades, GRADES, ordered=True)})
    assert sky.layers(enum).tolist() == sky.layers(table).tolist() == [2, 4, 3, 1]
    assert sky.layers(enum.cast(pl.String).cast(pl.Categorical)).tolist() == [3, 4, 1, 2]

    def with_chunk(order):
        return pa.concat_tables([pa.table({"x": pd.Categorical(["high"], order, ordered=True)}), table])

    assert sky.layers(with_chunk(["low", "high"])).tolist() == [3, 2, 4, 3, 1]
    with pytest.raises(sky.SkylineError, match="order of the categories"):
        sky.layers(with_chunk(["high", "low"]))


class Tensor:
    def __init__(self, values):
        self.values = values

    def __array__(self, dtype=None, copy=None):
        return np.array(self.values, dtype)


#: Numbers of many kinds in ascending order. Those in one tuple are equal.
ASCENDING = [
    (-np.inf, Decimal("-Infinity")),
    (-(10**400),),
    (np.int8(-3), -3.0),
    (False, 0, -0.0, Decimal("0E-18")),
    (Decimal("0.1"), Fraction(1, 10)),
    (0.1,),
    (np.float32(0.1),),
    (Fraction(1, 3),),
    (9, np.uint8(9)),
    (np.float16(9.25), Decimal("9.250"), np.longdouble(9.25)),
    (np.float16(9.75), Tensor(9.75)),
    (2.0**53, 2**53),
    (2**53 + 1, np.int64(2**53 + 1)),
    (np.uint64(2**64 - 1),),
    (2**70,),
    (2**70 + 1, Decimal(2**70 + 1)),
    (np.float16("inf"),),
    (None, pd.NA, np.nan, np.float16("nan"), Decimal("NaN"), Decimal("sNaN")),
]


def test_numbers_of_several_kinds_compare_by_value():
    numbers = [(place, number) for place, equal in enumerate(ASCENDING) for number in equal]
    random = np.random.default_rng(8)
    for size in [2] * 600 + [3, 4, 5] * 100 + [len(numbers)]:
        places, values = zip(*(numbers[k] for k in random.permutation(len(numbers))[:size]), strict=True)
        expected = np.unique(places, return_inverse=True)[1] + 1
        frame = pd.DataFrame({"x": np.fromiter(values, object)})
        assert sky.layers(frame).tolist() == sky.layers({"x": values}).tolist() == expected.tolist(), values


def test_anything_with_array_is_an_array():
    assert sky.skyline(Tensor([[9.5, 5], [10, 4], [20, 8]]), min=0, max=1).tolist() == [[9.5, 5], [20, 8]]


def test_a_dict_of_columns_comes_back_as_one():
    grades = pd.Categorical(["mid", "low", "high"], GRADES, ordered=True)
    data = {
        "list": [Decimal("9.5"), 11, 20.5],
        "tuple": ({}, None, len),
        "range": range(3),
        "numpy": np.eye(3),
        "pandas": pd.Series(grades, [7, 5, 6]),
        "category": grades,
        "polars": pl.Series([5, 4, 8]),
        "arrow": pa.array([5, 4, 8]),
        "tensor": Tensor([5, 4, 8]),
    }
    for gain in ("pandas", "category", "polars", "arrow", "tensor"):
        assert rows_of(sky.mask(data, min="list", max=gain)) == [0, 2]
    best = sky.skyline(data, min="list", max="pandas", pick=2)
    assert (best["list"], best["tuple"], best["range"]) == ([Decimal("9.5"), 20.5], ({}, len), [0, 2])
    assert (best["numpy"].shape, best["pandas"].index.tolist()) == ((2, 3), [7, 6])
    assert best["polars"].to_list() == best["arrow"].to_pylist() == best["tensor"].tolist() == [5, 8]


def test_other_frames():
    table = pa.table({"x": [1, 2, 1, 1], "name": pa.array(list("abcd"), pa.string_view())})
    expected = [{"x": 1, "name": name} for name in "acd"]
    for data in (table, table.to_batches()[0], table.to_reader()):
        assert sky.skyline(data, min="x").to_pylist() == expected
    assert sky.skyline(pl.from_arrow(table).lazy(), min="x").collect().to_dicts() == expected
    assert sky.skyline(table[:0], min="x").schema == table.schema


def test_a_sample_keeps_its_promise_and_repeats():
    points = np.random.default_rng(5).random((300_000, 3))
    best = sky.skyline(points, epsilon=0.1, delta=0.01, seed=1)
    assert oracle.uncovered(best, points) <= 0.1
    assert np.array_equal(best, sky.skyline(points, epsilon=0.1, delta=0.01, seed=1))
    assert not np.array_equal(best, sky.skyline(points, epsilon=0.1, delta=0.01, seed=2))


def test_per_group_keeps_the_promise_in_every_group():
    random = np.random.default_rng(7)
    groups = random.permutation(np.repeat([0, 1, 2], [280_000, 20_000, 1]))
    points = np.column_stack([random.random((len(groups), 2)), groups])
    best = sky.skyline(points, by=2, epsilon=0.1, delta=0.01, per_group=True, seed=1)
    assert set(best[:, 2]) == {0, 1, 2}
    for group in range(3):
        assert oracle.uncovered(best[best[:, 2] == group, :2], points[groups == group, :2]) <= 0.1


def test_per_group_without_by_has_one_group():
    assert sky.skyline([[1, 2], [2, 1], [3, 3]], epsilon=0.01, per_group=True) == [[1, 2], [2, 1]]


def test_picked_rows_cover_the_most_in_each_group():
    points = [[0, 9], [4, 4], [9, 0], [5, 5], [6, 6], [1, 10]]
    frame = pd.DataFrame([[*point, city] for city in "pq" for point in points], columns=["a", "b", "city"])
    assert sky.skyline(frame, by="city", pick=1).index.tolist() == [1, 7]
    assert sky.skyline(frame, by="city", pick=2, epsilon=0.01).index.tolist() == [0, 1, 6, 7]
    assert sky.skyline(frame, by="city", pick=9).equals(sky.skyline(frame, by="city"))


@pytest.mark.parametrize("options", [{}, {"epsilon": 0.1}])
def test_numbers_as_text_give_a_warning(options):
    with pytest.warns(sky.SkylineWarning, match="'price' looks like numbers.*Convert the column") as caught:
        sky.skyline(pd.DataFrame({"x": [1, 1], "price": ["9", "10"]}), **options)
    assert [warning.filename for warning in caught] == [__file__]


HOTELS = pd.DataFrame({"price": [1, 2], 5: [1, 2], "tags": [[1], [2]], "any": [1, "a"], "z": [1j, 2j]})


@pytest.mark.parametrize(
    ("data", "arguments", "cause"),
    [
        (HOTELS, {"min": "prise"}, "no column 'prise'. Did you mean 'price'"),
        (HOTELS, {"min": 0}, "no column 0"),
        (HOTELS, {"min": "price", "max": "price"}, "both min and max"),
        (HOTELS, {"min": []}, "no column to compare"),
        (HOTELS, {"min": "tags"}, "'tags' has type List"),
        (HOTELS, {"min": "any"}, "'any' cannot be compared"),
        (HOTELS, {"min": "z"}, "complex"),
        (HOTELS, {"min": "price", "delta": 0.1}, "needs epsilon"),
        (HOTELS, {"min": "price", "per_group": True}, "per_group .* needs epsilon"),
        (HOTELS, {"min": "price", "pick": 1, "per_group": True}, "per_group .* needs epsilon"),
        (HOTELS, {"min": "price", "epsilon": 2}, "between 0 and 1"),
        (HOTELS, {"min": "price", "epsilon": "x"}, "epsilon must be a number"),
        (HOTELS, {"min": "price", "pick": 1.5}, "whole number"),
        (HOTELS, {"min": "price", "pick": 0}, "at least 1"),
        (HOTELS, {"min": "price", "pick": -1}, "at least 1, but is -1$"),
        (HOTELS, {"min": "price", "epsilon": np.nan}, "between 0 and 1"),
        (pl.DataFrame({"x": [1]}), {"min": pl.col("x")}, "names or positions"),
        (np.zeros((3, 3)), {"by": np.array([0, 0, 1])}, "by is a list of columns, but has 0 twice"),
        (HOTELS[["price", "price"]], {"min": "price"}, "2 columns are named"),
        ([[datetime.date(2020, 1, 1)], [datetime.datetime(2020, 1, 1, 5)]], {}, "0 cannot be compared"),
        (pl.DataFrame({"x": [object()]}), {}, "Python objects"),
        (np.zeros((2, 2)), {"max": [True, False]}, "not True"),
        (np.zeros((2, 2)), {"max": 2}, "no column 2"),
        (np.zeros((2, 129)), {}, "at most 128"),
        (np.zeros(3), {}, r"shape is \(3,\)"),
        ([[1, 2], [3]], {}, "differ in length"),
        (HOTELS.price, {}, "got Series"),
        ({"a": [1, 2], "b": [1]}, {}, "'a' has 2 rows, and 'b' has 1"),
        ({"a": {0: 1}}, {}, "'a' is a dict"),
        ({"a": "12"}, {}, "'a' is a str"),
        ({"a": np.eye(2)}, {}, r"'a' cannot be compared: its shape is \(2, 2\)"),
        ({"a": HOTELS.price, "b": HOTELS.price[::-1]}, {}, "differ in their index"),
        (Tensor([[1], [2, 3]]), {}, "Tensor cannot be converted"),
    ],
)
def test_refusals_name_the_cause(data, arguments, cause):
    with pytest.raises(sky.SkylineError, match=cause):
        sky.skyline(data, **arguments)


@pytest.mark.parametrize("options", [{}, {"pick": 3}])
def test_a_missing_value_on_the_front_gives_a_warning(options, recwarn):
    trials = pd.DataFrame({"accuracy": [0.9, 0.8, None, None], "seconds": [60, 30, 2, 90], "by": None})
    sky.skyline(trials.drop(2), max="accuracy", min="seconds", by="by", **options)
    assert not recwarn
    with pytest.warns(
        sky.SkylineWarning, match="^1 row of the answer has NULL or NaN for 'accuracy'.*dropna"
    ):
        assert list(sky.skyline(trials, max="accuracy", min="seconds", **options).index) == [0, 1, 2]
