"""`plot`."""

import datetime
import io
import itertools
import json
import pickle
from decimal import Decimal

import matplotlib
import numpy as np
import oracle
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_hex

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


def arc(rows, count=2):
    """Rows that are all on the front."""
    points = np.abs(np.random.default_rng(2).normal(size=(rows, count)))
    return 1.1 - points / np.linalg.norm(points, axis=1, keepdims=True)


def fronts(axes):
    return [drawn for drawn in axes.collections if drawn.get_zorder() == 3]


def lines(axes, label):
    """The heights of one series in parallel coordinates, with a row for each line."""
    [drawn] = [drawn for drawn in axes.collections if drawn.get_label() == label]
    return np.array([path.vertices[:, 1] for path in drawn.get_paths()])


def legend(axes):
    found = axes.get_legend() or axes.figure.legends[0]
    return [text.get_text() for text in found.texts], found.get_title().get_text()


def names(axes):
    """The names that are shown when the figure is drawn."""
    axes.figure.canvas.draw()
    return [text for text in axes.texts if text.get_visible() and text.get_gid() != "remark"]


def remark(axes):
    return "".join(t.get_text() for t in axes.texts if t.get_visible() and t.get_gid() == "remark")


def assert_apart(artists):
    boxes = [artist.get_window_extent() for artist in artists]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def assert_within(box, outer):
    assert (box.min >= outer.min - 1).all() and (box.max <= outer.max + 1).all()


def assert_fills(axes, share=0.6):
    """Every front is in view, and the points take at least this share of each axis."""
    axes.figure.canvas.draw()
    points = np.ma.vstack([drawn.get_offsets() for drawn in axes.collections]).filled(np.nan)
    places = (axes.transData - axes.transAxes).transform(points[np.isfinite(points).all(axis=1)])
    assert (places > 0).all() and (places < 1).all() and (np.ptp(places, axis=0) > share).all()


def ticks(axis):
    axis.figure.canvas.draw()
    low, high = sorted(axis.get_view_interval())
    labelled = zip(axis.get_majorticklocs(), axis.get_majorticklabels(), strict=True)
    return [label for place, label in labelled if low <= place <= high]


@pytest.mark.parametrize("signs", [(1, 1), (1, -1), (-1, 1), (-1, -1)])
def test_the_steps_bound_what_the_front_dominates(signs):
    least, most = ([k for k in (0, 1) if signs[k] == sign] for sign in (1, -1))
    points, signs = POINTS[:, least + most], np.array(signs)[least + most]
    axes = sky.plot(POINTS, min=least, max=most, sample=500)

    sample, front = dots(axes)
    best = points[oracle.front(points * signs)]
    assert front == set(map(tuple, best)) and len(sample) == 500
    assert sample <= set(map(tuple, points)) - front
    outline = axes.lines[0].outline()
    assert outline[0, 1] in axes.get_ylim() and outline[-1, 0] in axes.get_xlim()
    for corner in outline * signs:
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
        sky.plot(POINTS, kind="pairs", ax=pyplot.subplots()[1])
    for arguments, message in [
        ({"label": "nme"}, "no column 'nme'"),
        ({"min": [0, 1], "log": 2}, "not one of the criteria"),
        ({"kind": "radar"}, "'pairs' or 'parallel'"),
        ({"sample": "all"}, "sample must be"),
        ({"ax": pyplot.subplots(2)[1]}, "one Axes"),
    ]:
        with pytest.raises(sky.SkylineError, match=message):
            sky.plot(POINTS, **arguments)


@pytest.mark.parametrize("rows", [0, 1])
@pytest.mark.parametrize("count", [2, 3, 6])
def test_every_option_works_on_next_to_no_rows(rows, count):
    axes = sky.plot(POINTS[:rows, [0] * count], label=True, knee=True)
    assert [text.get_text() for text in names(axes)] == ["0"] * rows


# Names and knees


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table, dict])
def test_each_name_is_at_its_point_and_is_no_criterion(make):
    axes = sky.plot(make({"name": ["c", "$b_$", "a"], "x": [1, 2, 3], "y": [2, 1, 3]}), label="name")
    assert {text.get_text(): tuple(text.xy) for text in names(axes)} == {"c": (1, 2), r"\$b_\$": (2, 1)}
    assert remark(axes) == ""


def test_names_from_the_index():
    frame = pd.DataFrame({"x": [1, 2], "y": [2, 1]}, pd.to_datetime(["2020-01-02", "2020-01-03"]))
    assert {text.get_text() for text in names(sky.plot(frame, label=True))} == {"2020-01-02", "2020-01-03"}


@pytest.mark.parametrize("rows", [10, 300])
@pytest.mark.parametrize("count", [2, 3, 5])
def test_names_do_not_overlap_whatever_the_caller_changes(rows, count):
    frame = pd.DataFrame(arc(rows, count), [f"Hotel number {n}" for n in range(rows)])
    axes = sky.plot(frame, label=True)

    def check():
        shown = names(axes)
        assert_apart(shown)
        for text in shown:
            assert_within(text.get_window_extent(), axes.figure.bbox if count == 5 else axes.bbox)
        for drawn in fronts(axes):
            places = axes.transData.transform(drawn.get_offsets())
            assert not any(text.get_window_extent().count_contains(places) for text in shown)
        return len(shown)

    shown = check()
    assert remark(axes) == ("" if shown == rows else f"{shown} of {rows} named")
    assert shown >= (2 if count == 3 else 10)
    axes.figure.set_size_inches(5, 4)
    if count == 2:
        axes.set(xscale="log", ylim=(1.2, 0))
    assert check() > 0


def test_equal_rows_each_get_a_name():
    shown = names(sky.plot([[1, 2]] * 4 + [[2, 1]], label=True))
    assert len(shown) == 5
    assert_apart(shown)


def test_the_knee_of_each_group_is_ringed_and_always_named():
    points = np.vstack([arc(300), arc(300) * [50, 1] + 1])
    frame = pd.DataFrame({"x": points[:, 0], "y": -points[:, 1], "g": np.repeat([0, 1], 300)})
    axes = sky.plot(frame, min="x", max="y", by="g", knee=True, label=True)

    knee = ((arc(300) - arc(300).min(axis=0)) / np.ptp(arc(300), axis=0)).sum(axis=1).argmin()
    [rings] = [drawn for drawn in axes.collections if drawn.get_gid() == "knee"]
    assert rings.get_offsets().tolist() == frame.loc[[knee, knee + 300], ["x", "y"]].to_numpy().tolist()
    assert {int(text.get_text()) for text in names(axes) if text.get_weight() == "bold"} == {knee, knee + 300}
    assert "Knee" in legend(axes)[0]


# Several fronts


@pytest.mark.parametrize("count", [2, 3])
def test_a_second_front_is_in_view_and_has_its_own_style(count):
    axes = sky.plot(POINTS[:500, :count], name="May")
    assert sky.plot(POINTS[:500, :count] + 5, ax=axes) is axes
    for cell in axes.figure.axes:
        assert_fills(cell)
        assert len({to_hex(drawn.get_facecolor()[0]) for drawn in cell.collections}) == 4
    entries = [entry.split(" (")[0] for entry in legend(axes)[0]]
    assert entries == ["May", "Front 2", "May: dominated", "Front 2: dominated"]
    if count == 2:
        assert [line.outline()[-1, 0] for line in axes.lines] == [axes.get_xlim()[1]] * 2


def test_a_second_front_shares_categories_and_units():
    hours = [datetime.timedelta(hours=n) for n in (20, 10, 2400, 240)]
    axes = sky.plot({"grade": ["b", "d"], "time": hours[:2]})
    sky.plot({"time": hours[2:], "grade": ["a", "c"]}, ax=axes)
    assert [label.get_text() for label in ticks(axes.xaxis)] == ["a", "b", "c", "d"]
    assert dots(axes)[2:] == [{(1, 20 / 24), (3, 10 / 24)}, {(0, 100), (2, 10)}]
    assert axes.get_ylabel().startswith("time, days")
    assert_fills(axes)

    axes = sky.plot({"x": [1, 2], "time": hours[:2]})
    sky.plot({"x": [1, 2], "time": [datetime.timedelta(days=n) for n in (4, 3)]}, ax=axes)
    assert_fills(axes)


def test_a_front_that_does_not_fit_the_axes_is_refused_and_changes_nothing():
    axes = sky.plot({"x": [1, 2], "y": [2, 1]})
    for data, arguments, message in [
        (POINTS, {}, "ax shows 2 criteria"),
        ({"x": ["a"], "y": [1]}, {}, "x do not fit on one axis"),
        ({"x": [1], "y": [1]}, {"min": "x", "max": "y"}, "y is in min for one"),
        ({"x": [1], "y": [1]}, {"kind": "parallel"}, "kind"),
    ]:
        with pytest.raises(sky.SkylineError, match=message):
            sky.plot(data, ax=axes, **arguments)
    assert dots(axes) == [set(), {(1, 2), (2, 1)}]


def test_what_the_caller_drew_and_set_stays():
    axes = pyplot.subplots()[1]
    axes.scatter([-3], [9], label="Today")
    axes.set(xlabel="Cost", title="Mine")
    sky.plot(arc(9), ax=axes)
    sky.plot(arc(9) + 1, ax=axes)
    axes.plot([20], [-4], "o")
    assert_fills(axes, 0.1)
    assert axes.get_xlim()[1] > 20 and axes.get_xlabel() == "Cost" and "Today" in legend(axes)[0]
    assert_apart([axes, axes.get_legend(), axes.title, axes.xaxis.label])
    assert_within(axes.get_legend().get_window_extent(), axes.figure.bbox)

    axes.set_xlim(0, 3)
    assert sky.plot(arc(9) + 5, ax=axes).get_xlim() == (0, 3)
    axes.clear()
    assert len(fronts(sky.plot(arc(9), ax=axes))) == 1


@pytest.mark.parametrize("when", ["before", "after"])
def test_the_legend_stays_in_the_figure_with_tight_layout(when):
    figure, cells = pyplot.subplots(2, figsize=(7, 7))
    if when == "before":
        figure.tight_layout()
    for axes in cells:
        sky.plot(POINTS[:50, :2], ax=sky.plot(arc(9), ax=axes))
    if when == "after":
        figure.tight_layout()
    figure.canvas.draw()
    assert_apart([*cells, *(axes.get_legend() for axes in cells)])
    assert_within(cells[1].get_legend().get_window_extent(), figure.bbox)


@pytest.mark.parametrize("groups", [16, 40])
@pytest.mark.parametrize("is_own", [True, False])
def test_each_of_many_groups_has_a_colour_and_an_entry(groups, is_own):
    frame = pd.DataFrame(POINTS[:400, :2]).assign(run=[f"run {n % groups}" for n in range(400)])
    axes = sky.plot(frame, by="run", ax=None if is_own else pyplot.subplots()[1])
    assert len({to_hex(drawn.get_facecolor()[0]) for drawn in fronts(axes)}) == len(axes.lines) == groups
    assert [entry.split(" (")[0] for entry in legend(axes)[0][:-1]] == [f"run {n}" for n in range(groups)]
    assert_fills(axes)
    assert_apart([axes, axes.get_legend()])
    assert_within(axes.get_legend().get_window_extent(), axes.figure.bbox)


@pytest.mark.parametrize(
    ("groups", "name"), [(3, None), (3, "A name that takes much of the width"), (16, None)]
)
def test_the_legend_of_a_grid_covers_no_cell(groups, name):
    figure = sky.plot(np.c_[POINTS[:99, :3], np.arange(99) % groups], by=3, name=name).figure
    figure.canvas.draw()
    assert_apart([*figure.axes, *figure.legends])
    assert_within(figure.legends[0].get_window_extent(), figure.bbox)


def test_groups_beyond_the_legend_still_have_colours():
    axes = sky.plot(np.c_[POINTS[:100, :2], np.arange(100)], by=2)
    assert len(set(map(to_hex, fronts(axes)[0].get_facecolor()))) == 100
    assert legend(axes)[0] == ["Pareto fronts of 100 groups (100 rows)"]


# Scales


@pytest.mark.parametrize("when", ["before", "argument", "after"])
@pytest.mark.parametrize("direction", ["min", "max"])
def test_logarithmic_axes(when, direction):
    points, axes = 10 ** (6 * POINTS[:300, :2] - 3), pyplot.subplots()[1]
    if when == "before":
        axes.set(xscale="log", yscale="log")
    sky.plot(points, **{direction: [0, 1]}, log=[0, 1] if when == "argument" else None, label=True, ax=axes)
    if when == "after":
        axes.set(xscale="log", yscale="log")
    assert_fills(axes)
    assert (axes.lines[0].outline() > 0).all()
    for axis in (axes.xaxis, axes.yaxis):
        assert axis.get_scale() == "log" and len(ticks(axis)) >= 3
        assert_apart(ticks(axis))


def test_the_legend_counts_what_cannot_be_drawn():
    with pytest.warns(sky.SkylineWarning, match="NULL or NaN"):
        axes = sky.plot([[0, 9], [1, 5], [2, 4], [np.nan, 1], [np.inf, 2]], log=0, label=True)
    assert legend(axes)[0] == ["Pareto front (5 rows, 3 not drawn)"]
    assert {text.get_text() for text in names(axes)} == {"1", "2"}
    with pytest.raises(sky.SkylineError, match="no positive value"):
        sky.plot(-POINTS[:, :2], log=0)


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize(
    "values",
    [
        np.arange(12) * 7e8,
        np.arange(12) * 9e4,
        pd.date_range("2020-01-01", periods=12, freq="45D", tz="Europe/Oslo"),
        [f"a category of {n}" for n in "abcdefghijkl"],
    ],
)
def test_ticks_do_not_run_together(values, count):
    axes = sky.plot(pd.DataFrame(POINTS[:12, 1:count]).assign(x=values).iloc[:, ::-1])
    shown = ticks(axes.xaxis)
    assert len(shown) >= 3
    if not shown[0].get_rotation():
        assert_apart(shown)


# Parallel coordinates


def test_parallel_coordinates_have_the_best_on_top_and_ticks_to_match():
    points = np.random.default_rng(3).random((200, 6)) + 0.01
    axes = sky.plot(points, min=[0, 1, 2, 3, 4], max=5, log=1, knee=True)
    best = points[oracle.front(points * [1, 1, 1, 1, 1, -1])]
    heights = lines(axes, "Pareto front")
    assert len(heights) == len(best) and len(lines(axes, "Dominated")) == 200 - len(best)

    axes.figure.canvas.draw()
    for k, upright in enumerate(axes.child_axes):
        on_line = axes.transData.transform(np.c_[np.full(len(best), k), heights[:, k]])
        on_ticks = upright.transData.transform(np.c_[np.zeros(len(best)), best[:, k]])
        assert np.allclose(on_line, on_ticks, atol=0.01)
        assert upright.yaxis_inverted() == (k != 5) and (upright.get_yscale() == "log") == (k == 1)


def test_parallel_coordinates_show_missing_values_and_share_ranges():
    with pytest.warns(sky.SkylineWarning):
        axes = sky.plot([[0, np.nan, 7], [1, 4, 7]], name="a", ax=pyplot.subplots()[1])
    sky.plot([[4, 0, 7]], name="b", ax=axes)
    [[first, missing, constant], second] = lines(axes, "a").tolist()
    assert (first, constant, second) == (1, 0.5, [0.75, 0, 0.5]) and axes.get_ylim()[0] < missing < 0
    assert lines(axes, "b").tolist() == [[0, 1, 0.5]] and len(axes.child_axes) == 3
    assert [text.get_text() for text in axes.texts] == ["missing"]


def test_long_names_of_criteria_stay_apart():
    axes = sky.plot(pd.DataFrame(arc(9, 10), columns=[f"validation_loss_at_step_{n}" for n in range(10)]))
    assert_apart([*ticks(axes.xaxis), axes.get_legend()])


# Approximate answers

SAMPLED = {"exact": False, "method": "blocks", "epsilon": 0.01, "delta": 0.05, "certified_error": 0.007}


@pytest.mark.parametrize(
    ("report", "said"),
    [
        (SAMPLED, "(ε = 0.01, δ = 0.05)"),
        (SAMPLED | {"certified_error": 0.2}, "(ε = 0.2, δ = 0.05)"),
        (SAMPLED | {"certified_error": 1.0}, "(no bound on the error)"),
        (
            {"exact": False, "method": "exact", "note": "The input comes from APPROX"},
            "(no bound on the error)",
        ),
        ({"exact": False, "method": "exact", "coverage": 0.9}, None),
        (SAMPLED | {"exact": True}, None),
    ],
)
def test_the_legend_says_what_the_report_does(report, said):
    frame = pd.DataFrame(arc(5), columns=["x", "y"])
    table = pa.table(frame).replace_schema_metadata({"skyline.report": json.dumps(report)})
    frame.attrs["skyline"] = report
    for data in (frame, table):
        entries, title = legend(sky.plot(data))
        assert entries == ["Approximate front (5 rows)" if said else "Pareto front (5 rows)"]
        assert said in title if said else title == ""


@pytest.mark.parametrize("count", [2, 3, 5])
def test_an_approximate_answer_beside_the_exact_one(count):
    rows = pd.DataFrame(np.random.default_rng(4).random((50_000, count))).add_prefix("a")
    query = f"FROM t APPROX SKYLINE 0.3 0.05 OF {', '.join(rows.columns)}"
    answer = sky.sql(query, tables={"t": rows}, settings={"skyline.sampling": "rows", "skyline.seed": 1})
    axes = sky.plot(answer, name="Sample", ax=sky.plot(rows, name="All", sample=0))
    assert (
        legend(axes)[1].replace("\n", " ").startswith("Sample is an approximate answer (ε = 0.3, δ = 0.05)")
    )


def test_rows_that_come_of_an_approximate_and_an_exact_skyline_are_marked_as_approximate():
    rows = pd.DataFrame(np.random.default_rng(4).random((50_000, 2))).add_prefix("a")
    query = "(FROM t APPROX SKYLINE 0.3 0.05 OF a0, a1) EXCEPT (FROM t SKYLINE OF a0, a1)"
    answer = sky.sql(query, tables={"t": rows}, settings={"skyline.sampling": "rows", "skyline.seed": 1})
    entries, _ = legend(sky.plot(answer))
    assert entries[0].startswith("Approximate front")


@pytest.mark.parametrize("count", [2, 5])
def test_a_figure_can_be_pickled_and_saved_as_vectors(count):
    axes = pickle.loads(pickle.dumps(sky.plot(arc(6, count) * 1e7, label=True)))
    for form in ("pdf", "svg"):
        axes.figure.savefig(io.BytesIO(), format=form, bbox_inches="tight")
    assert len(names(axes)) == 6
