"""The argument `tolerance` of `skyline`."""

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

PRICES = np.random.default_rng(1).permutation(300)
#: Every row is on the front.
HOTELS = pd.DataFrame({"price": PRICES, "rating": PRICES / 64})


def boxed(points, tolerances):
    """The numbers of the best rows of the boxes that no other box dominates. Smaller is better."""
    boxes = np.column_stack([np.floor(c / t) if t else c for c, t in zip(points.T, tolerances, strict=True)])
    best = {
        tuple(boxes[row]): row for row in np.lexsort(points.T[::-1])[::-1] if row in set(oracle.front(boxes))
    }
    return sorted(best.values())


@pytest.mark.parametrize("amount", [25, 25.0, np.int64(25), Decimal(25), Fraction(25)])
def test_one_row_is_kept_of_each_box(amount):
    rows, report = sky.skyline(HOTELS, min="price", max="rating", tolerance={"price": amount}, report=True)
    assert rows.index.tolist() == boxed(HOTELS.to_numpy() * [1, -1], [25, None]) and len(rows) == 12
    assert report["criteria"].startswith("price MIN TOLERANCE 25")


def test_every_kind_of_data_gives_the_same_rows(tmp_path, monkeypatch):
    monkeypatch.setenv("SKYLINE_NO_CACHE", "true")
    frame = HOTELS.assign(rating=-HOTELS.rating)
    frame.to_parquet(tmp_path / "t.parquet")
    expected = sorted(PRICES[boxed(frame.to_numpy(), [25, 0.5])])
    polars = pl.from_pandas(frame)
    kinds = [frame, frame.astype("Float64"), frame.astype(object), polars, polars.lazy(), pa.table(frame)]
    for data in [*kinds, frame.to_dict("list"), frame.to_records(index=False), tmp_path / "t.parquet"]:
        rows = sky.skyline(data, tolerance={0: 25, "rating": 0.5})
        rows = rows.collect() if isinstance(rows, pl.LazyFrame) else rows
        assert sorted(np.asarray(rows["price"])) == expected


@pytest.mark.parametrize("week", [datetime.timedelta(7), pd.Timedelta("7D"), np.timedelta64(1, "W")])
def test_times_take_a_length_of_time(week):
    days = np.arange(0, 70, 2)
    times = pd.Series(pd.to_datetime(days, unit="D"))
    expected = boxed(np.column_stack([days, -days]), [7, None])
    for when in (times, times.dt.tz_localize("UTC"), times.dt.date, days.astype("datetime64[D]")):
        rows = sky.skyline(
            {"when": when, "n": np.arange(len(days))}, min="when", max="n", tolerance={"when": week}
        )
        assert rows["n"].tolist() == expected


@pytest.mark.parametrize(
    ("tolerance", "cause"),
    [
        (5, "must be a dict"),
        ({"prise": 5}, "Did you mean 'price'"),
        ({"price": 5, 0: 6}, "twice"),
        ({"rating": 5}, "not in min or max"),
        ({"price": "5; DROP"}, "positive number"),
        ({"price": float("nan")}, "positive number"),
        ({"price": -1}, "positive number"),
        ({"price": datetime.timedelta(0)}, "positive length"),
        ({"price": datetime.timedelta(1)}, "'price'"),
        ({"grade": 1}, "ordered categories"),
        ({"thirds": 1}, "exactly"),
    ],
)
def test_errors_name_the_cause(tolerance, cause):
    frame = HOTELS.assign(grade=pd.Categorical(PRICES, ordered=True), thirds=Fraction(1, 3))
    with pytest.raises(sky.SkylineError, match=cause):
        sky.skyline(frame, min=["price", "grade", "thirds"], tolerance=tolerance)
