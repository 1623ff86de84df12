"""The measures of a front, against moocore and brute force."""

import datetime
from decimal import Decimal
from fractions import Fraction

import moocore
import numpy as np
import oracle
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import datafusion_skyline as sky

pytestmark = pytest.mark.filterwarnings("error")
RNG = np.random.default_rng(1)
#: Whole numbers, so that there are ties and copies.
POINTS = RNG.integers(0, 25, (300, 3)).astype(float)
GROUPS = RNG.integers(0, 3, 300)
COLUMNS = {
    "g": [["x", "y", "z"][g] for g in GROUPS],
    "a": POINTS[:, 0],
    "b": POINTS[:, 1],
    "c": -POINTS[:, 2],
}
CRITERIA = {"min": ["a", "b"], "max": "c"}
KINDS = {
    pd.DataFrame: pd.Series,
    pl.DataFrame: pl.Series,
    pl.LazyFrame: pl.Series,
    pa.table: pa.Array,
    dict: np.ndarray,
}


def contributions(points):
    return moocore.hv_contributions(points, ref=30)


def crowding(points):
    total = np.zeros(len(points))
    for values in points.T:
        distinct, at = np.unique(values, return_inverse=True)
        total += np.r_[np.inf, distinct[2:] - distinct[:-2], np.inf][at] / np.ptp(values)
    return total


def knee(points):
    best, scores = oracle.front(points), np.full(len(points), np.nan)
    ranges = np.ptp(points[best], axis=0)
    scores[best] = 1 - ((points[best] - points[best].min(axis=0)) / np.where(ranges, ranges, 1)).sum(axis=1)
    return scores


def gap(points):
    return ((points[:, None] - points) / [2, 0.5, 3]).min(axis=2).max(axis=1)


MEASURES = [
    (sky.hypervolume_contribution, {"ref": [30, 30, -30]}, contributions),
    (sky.crowding_distance, {}, crowding),
    (sky.knee_score, {}, knee),
    (sky.skyline_gap, {"unit": {"c": 3, "a": 2, "b": 0.5}}, gap),
]


def items(column):
    """The values of any kind of column, with None for a missing one."""
    values = (
        column.to_pylist()
        if isinstance(column, pa.Array)
        else list(np.ma.asarray(column).tolist() if isinstance(column, np.ndarray) else column)
    )
    return [None if value is None or pd.isna(value) else value for value in values]


@pytest.mark.parametrize("make", KINDS)
@pytest.mark.parametrize("by", [None, "g"])
@pytest.mark.parametrize(("measure", "arguments", "definition"), MEASURES)
def test_each_row_gets_its_value_in_a_column_of_its_kind(make, by, measure, arguments, definition):
    expected, groups = np.zeros(len(POINTS)), GROUPS * (by is not None)
    for group in set(groups):
        expected[groups == group] = definition(POINTS[groups == group])
    result = measure(make(COLUMNS), **CRITERIA, by=by, **arguments)
    assert isinstance(result, KINDS[make])
    np.testing.assert_allclose(np.array(items(result), float), expected, atol=1e-9)


def test_the_order_holds_across_batches_and_partitions():
    points = np.c_[RNG.random((40_000, 2)), RNG.integers(0, 7, 40_000)]
    scores = sky.knee_score(points, by=2)
    for group in range(7):
        np.testing.assert_allclose(
            scores[points[:, 2] == group], knee(points[points[:, 2] == group, :2]), atol=1e-12
        )


def test_pandas_keeps_its_index():
    frame = pd.DataFrame({"x": [0, 1, 4, 3], "y": [4, 1, 0, 3]}, pd.Index(["p", "q", "q", "s"], name="id"))
    expected = pd.Series([0, 0.5, 0, np.nan], frame.index, name="knee_score")
    pd.testing.assert_series_equal(sky.knee_score(frame), expected)
    for label in (None, "id"):
        winners = sky.beaten_by(frame, label)
        assert winners.index.equals(frame.index) and items(winners) == [None, None, None, "q"]


@pytest.mark.parametrize("count", [1, 2, 3, 5])
@pytest.mark.parametrize("rows", [200, 20_000])
def test_hypervolume(rows, count):
    points = RNG.random((rows, count))
    assert sky.hypervolume(points, ref=0.9) == pytest.approx(moocore.hypervolume(points, ref=0.9))


def test_hypervolume_of_a_long_front():
    x = RNG.random(20_000)
    points = np.c_[x, x]
    expected = moocore.hypervolume(points, ref=[1, 0], maximise=[False, True])
    assert sky.hypervolume(points, min=0, max=1, ref=np.array([1, 0])) == pytest.approx(expected)


@pytest.mark.parametrize("make", KINDS)
@pytest.mark.parametrize("copies", [1, 60])
def test_hypervolume_by_group(make, copies):
    data = make({name: np.tile(values, copies) for name, values in COLUMNS.items()})
    result = sky.hypervolume(data, **CRITERIA, by="g", ref=[30, 30, -30])
    if make in (pl.DataFrame, pl.LazyFrame, pa.table):
        result = dict(zip(*pa.table(result).select(["g", "hypervolume"]).to_pydict().values(), strict=True))
    expected = [(name, moocore.hypervolume(POINTS[GROUPS == g], ref=30)) for g, name in enumerate("xyz")]
    assert list(result.items()) == expected


@pytest.mark.parametrize("make", KINDS)
def test_the_sign_of_a_zero_or_a_nan_makes_no_group(make):
    data = make({"g": np.array([0.0, -0.0, np.nan, -np.nan]), "x": np.array([1, 2, 3, 4])})
    assert items(sky.beaten_by(data, by="g")) == [None, 0, None, 2]


def test_no_group_vanishes():
    frame = pd.DataFrame({"g": [None, "b", "a", "a"], "h": [1, 1, 2, 1], "x": [1, 9, None, 2]})
    volumes = sky.hypervolume(frame, by=["g", "h"], ref=5)
    assert volumes.index.names == ["g", "h"] and volumes.tolist() == [3, 0, 0, 4]
    assert sky.hypervolume([[1, 7, 2], [1, 8, 3]], by=[0, 1], ref=5) == {(1, 7): 3, (1, 8): 2}


@pytest.mark.parametrize("make", KINDS)
def test_beaten_by_names_a_winner_of_the_same_group(make):
    data = make(COLUMNS | {"name": [f"row {n}" for n in range(300)]})
    numbers = items(sky.beaten_by(data, **CRITERIA, by="g"))
    assert items(sky.beaten_by(data, "name", **CRITERIA, by="g")) == [
        n if n is None else f"row {n}" for n in numbers
    ]
    for group in range(3):
        rows = np.flatnonzero(GROUPS == group)
        best = rows[oracle.front(POINTS[rows])].tolist()
        assert [row for row in rows if numbers[row] is None] == best
        for row in set(rows) - set(best):
            assert numbers[row] in best and (POINTS[numbers[row]] <= POINTS[row]).all()


@pytest.mark.parametrize("make", KINDS)
def test_a_label_keeps_its_digits_and_is_no_criterion(make):
    assert items(sky.beaten_by(make({"id": [2**60 + 1, 1], "x": [1, 2]}), "id")) == [None, 2**60 + 1]
    assert items(sky.beaten_by(make({"id": ["a"], "x": [1]}), "id")) == [None]


def test_beaten_by_compares_as_mask_does():
    grades = pd.Categorical(["low", "high", "mid"], ["low", "mid", "high"], ordered=True)
    assert items(sky.beaten_by(pd.DataFrame({"grade": grades}), max="grade")) == [1, None, 1]
    assert items(sky.beaten_by({"x": [2**60 + 1, 2**60]})) == [1, None]
    assert items(sky.beaten_by({"x": ["b", "a"], "y": [True, False]})) == [1, None]


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table, dict])
@pytest.mark.parametrize(
    ("values", "unit", "expected"),
    [
        ([1, 4], 2, 1.5),
        ([False, True], 1, 1),
        ([Decimal("0.5"), Decimal("3")], Decimal("0.5"), 5),
        ([datetime.timedelta(minutes=1), datetime.timedelta(minutes=3)], pd.Timedelta("1s"), 120),
        ([datetime.date(2020, 1, 1), datetime.date(2020, 1, 8)], datetime.timedelta(days=2), 3.5),
        ([datetime.datetime(2020, 1, 1, hour) for hour in (1, 7)], np.timedelta64(1, "h"), 6),
    ],
)
def test_values_keep_their_distances(make, values, unit, expected):
    assert items(sky.skyline_gap(make({"x": [None, *values]}), unit=unit)) == [None, 0, expected]


def test_numbers_that_are_compared_by_rank_are_measured_by_value():
    assert sky.hypervolume({"x": [Fraction(1, 3), 0.5]}, ref=1) == pytest.approx(2 / 3)
    assert sky.hypervolume(pd.DataFrame({"x": pd.Categorical([30, 10])}), ref=50) == 40
    assert sky.hypervolume(np.ma.masked_array([[1], [2]], [[True], [False]]), ref=5) == 3
    times = pd.DataFrame({"x": pd.to_datetime(["2020-01-01 01:00"]).tz_localize("Europe/Oslo")})
    assert sky.hypervolume(times, ref=pd.Timestamp("2020-01-01 00:01", tz="UTC")) == 60


def test_the_forms_of_a_reference():
    frame = pd.DataFrame({"score": [3.0], "cost": [1.0], "other": [0.0]})
    for ref in ({"cost": 5, "score": 1}, pd.Series({"other": 9, "score": 1, "cost": 5})):
        assert sky.hypervolume(frame, min="cost", max="score", ref=ref) == 8
    with pytest.warns(sky.SkylineWarning, match=r"give it as a dict: \{'cost': 5, 'score': 1\}"):
        assert sky.hypervolume(frame, min="cost", max="score", ref=[5, 1]) == 8
    assert sky.hypervolume([[0.0]], ref=0.1 + 0.2) == 0.1 + 0.2


@pytest.mark.parametrize("rows", [3, 20_000])
def test_a_flipped_sign_gives_a_warning_at_the_callers_line(rows):
    with pytest.warns(sky.SkylineWarning, match="reference") as caught:
        assert sky.hypervolume(RNG.random((rows, 2)), ref=-1) == 0
    assert caught[0].filename == __file__ and "hypervolume(" not in str(caught[0].message)


@pytest.mark.parametrize("make", KINDS)
def test_no_rows(make):
    data = make({"g": np.zeros(0, int), "x": np.zeros(0)})
    assert sky.hypervolume(data, ref=1) == 0 and len(sky.hypervolume(data, ref=1, by="g")) == 0
    assert len(sky.knee_score(data)) == len(sky.beaten_by(data)) == len(sky.beaten_by(data, "g")) == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sky.hypervolume(POINTS, ref=[1, 1]), r"a value for each of \[0, 1, 2\], but has 2"),
        (lambda: sky.hypervolume(COLUMNS, **CRITERIA, ref={"a": 1}), "ref has no value for 'b'"),
        (lambda: sky.hypervolume(POINTS, ref=[1, np.inf, 1]), "finite, but is inf for 1"),
        (lambda: sky.hypervolume(POINTS, ref=None), "ref must be finite"),
        (lambda: sky.hypervolume(POINTS, ref="1"), "ref cannot be used: '1' is not a number"),
        (lambda: sky.hypervolume(np.zeros((2, 100)), ref=1), "criteria"),
        (lambda: sky.skyline_gap(COLUMNS, min="a", unit=0), "positive, but is 0 for 'a'"),
        (lambda: sky.skyline_gap({"x": [datetime.date.today()]}, unit=7), "must be a timedelta for 'x'"),
        (lambda: sky.hypervolume([[1]], ref=datetime.date.today()), "must be a number for 0"),
        (lambda: sky.knee_score(COLUMNS), "column 'g' cannot be measured: '.' is not a number"),
        (lambda: sky.knee_score(pd.DataFrame({"x": pd.Categorical([1], ordered=True)})), "categories"),
        (lambda: sky.beaten_by(COLUMNS, "nam", **CRITERIA), "no column 'nam'"),
    ],
)
def test_refusals_name_the_cause(call, message):
    with pytest.raises(sky.SkylineError, match=message):
        call()
