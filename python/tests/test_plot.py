"""`plot`."""

import datetime
import io
from decimal import Decimal

import matplotlib
import numpy as np
import oracle
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from matplotlib import pyplot

import datafusion_skyline as sky

matplotlib.use("agg")
POINTS = np.random.default_rng(1).random((3000, 4))


@pytest.fixture(autouse=True)
def close():
    yield
    pyplot.close("all")


def dots(axes):
    """The sample, and then each front."""
    labelled = [drawn for drawn in axes.collections if not drawn.get_label().startswith("_")]
    return [set(map(tuple, drawn.get_offsets().tolist())) for drawn in labelled]


@pytest.mark.parametrize("signs", [(1, 1), (1, -1), (-1, 1), (-1, -1)])
def test_the_steps_bound_what_the_front_dominates(signs):
    least, most = ([k for k in (0, 1) if signs[k] == sign] for sign in (1, -1))
    points, signs = POINTS[:, least + most], np.array(signs)[least + most]
    axes = sky.plot(POINTS, min=least, max=most, sample=500)

    sample, front = dots(axes)
    best = points[oracle.front(points * signs)]
    assert front == set(map(tuple, best)) and len(sample) == 500
    assert sample <= set(map(tuple, points)) - front
    for corner in axes.lines[0].get_path().vertices * signs:
        assert (best * signs <= corner).all(axis=1).any() and not (best * signs < corner).all(axis=1).any()


def test_a_grid_has_each_pair():
    figure = sky.plot(POINTS).figure
    best = POINTS[oracle.front(POINTS)]
    pairs = [(x, y) for y in range(4) for x in range(y)]
    assert [dots(axes)[1] for axes in figure.axes] == [set(map(tuple, best[:, pair])) for pair in pairs]


def test_each_group_has_its_front_in_the_axes_given():
    frame = pd.DataFrame({"a": [1, 2, 3], "b": [1, 2, 3], "city": ["Oslo", "Oslo", "Rome"]})
    axes = pyplot.subplots()[1]
    assert sky.plot(frame, by="city", ax=axes) is axes
    assert dots(axes) == [{(2, 2)}, {(1, 1)}, {(3, 3)}]
    assert [text.get_text() for text in axes.get_legend().texts][:2] == ["Oslo (1 row)", "Rome (1 row)"]


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize(
    "values",
    [
        [datetime.datetime(2020, 1, day) for day in (1, 2)],
        [datetime.timedelta(hours=hours) for hours in (1, 20)],
        [Decimal("9.5"), Decimal("10.5")],
        [False, True],
        ["$a_$", "b"],
    ],
)
def test_values_of_other_types(make, values):
    axes = sky.plot(make({"$x_$": [*values, None], "y": [2, 1, 0]}))
    axes.figure.savefig(io.BytesIO(), dpi=30)
    xs = axes.collections[1].get_offsets()[:, 0]
    assert xs[0] < xs[1] and xs[2] is np.ma.masked


def test_no_rows_and_refusals():
    assert dots(sky.plot(POINTS[:0, :2])) == [set(), set()]
    with pytest.raises(sky.SkylineError, match="this one has 1"):
        sky.plot(POINTS, min=0)
    with pytest.raises(sky.SkylineError, match="grid"):
        sky.plot(POINTS, ax=pyplot.subplots()[1])
