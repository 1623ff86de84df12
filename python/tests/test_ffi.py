"""The SQL functions in a context of the package `datafusion`."""

import datafusion
import numpy as np
import oracle
import pyarrow as pa
import pytest

import datafusion_skyline as sky

POINTS = np.random.default_rng(1).integers(0, 30, (600, 3)).astype(float)
IDS = np.arange(len(POINTS))
TABLE = pa.table({"id": IDS, "g": IDS % 2, "a": POINTS[:, 0], "b": POINTS[:, 1], "c": POINTS[:, 2]})


@pytest.fixture
def context():
    context = datafusion.SessionContext()
    sky.register(context)
    batches = TABLE.to_batches(100)
    context.register_record_batches("t", [batches[:3], batches[3:]])
    return context


def values(context, call):
    return context.sql(f"SELECT {call} AS v FROM t ORDER BY id").to_pydict()["v"]


def test_the_skyline_and_its_layers(context):
    layers = oracle.layers(POINTS * [1, -1, 1])
    criteria = "a, 'min', b, 'max', c + 1, 'min'"
    assert values(context, f"skyline_rank({criteria}) OVER ()") == layers.tolist()
    assert values(context, f"approx_skyline(0.1, 0.05, {criteria}) OVER ()") == (layers == 1).tolist()
    best = context.sql(f"SELECT id FROM t QUALIFY skyline({criteria}) OVER () ORDER BY id")
    assert best.to_pydict()["id"] == np.flatnonzero(layers == 1).tolist()


def test_groups_and_no_rows(context):
    ranks = values(context, "skyline_rank(a, 'min', b, 'min') OVER (PARTITION BY g)")
    assert [ranks[g::2] for g in (0, 1)] == [oracle.layers(POINTS[g::2, :2]).tolist() for g in (0, 1)]
    assert context.sql("SELECT id FROM t WHERE a < 0 QUALIFY skyline(a, 'min') OVER ()").count() == 0


@pytest.mark.parametrize(
    "call",
    [
        "hypervolume_contribution(a, 'min', 40, b, 'max', -1, c, 'min', 30.5)",
        "hypervolume(a, 'min', 40, b, 'max', -1)",
        "crowding_distance(a, b)",
        "knee_score(a, 'min', b, 'max', c, 'min')",
        "skyline_gap(a, 'min', 2, b, 'max', 0.5)",
        "beaten_by(CAST(id AS VARCHAR), a, 'min', b, 'max')",
    ],
)
@pytest.mark.parametrize("window", ["()", "(PARTITION BY g)"])
def test_the_measures_are_those_of_our_own_sql(context, call, window):
    expected = sky.sql(f"SELECT {call} OVER {window} AS v FROM t ORDER BY id", tables={"t": TABLE})
    assert values(context, f"{call} OVER {window}") == pytest.approx(expected.to_arrow()["v"].to_pylist())


def test_the_hypervolume_counts_the_cells_that_are_covered(context):
    def cells(points):
        grid = np.indices((25, 25, 25)).reshape(3, -1).T
        return round(len(grid) * (1 - oracle.uncovered(points, grid)))

    query = "SELECT hypervolume(a, 'min', 25, b, 'min', 25, c, 'min', 25) AS v FROM t"
    assert context.sql(query).to_pydict()["v"] == [cells(POINTS)]
    assert context.sql(f"{query} WHERE a < 0").to_pydict()["v"] == [0]
    by_group = context.sql(f"{query} GROUP BY g ORDER BY g").to_pydict()["v"]
    assert by_group == [cells(POINTS[g::2]) for g in (0, 1)]
    with pytest.raises(Exception, match="hypervolume"):
        context.sql("SELECT hypervolume(a, 'min', b) FROM t").collect()


@pytest.mark.parametrize("arguments", ["a", "a, 'least'", "a, b", "a, CAST(b AS VARCHAR)", "a, NULL"])
def test_a_bad_call_is_an_error(context, arguments):
    with pytest.raises(Exception, match="followed by 'min' or 'max'"):
        values(context, f"skyline({arguments}) OVER ()")


@pytest.mark.parametrize("version", ["54.1.0", "56.0.0", "550.0", ""])
def test_another_version_is_refused_before_anything_is_registered(version, monkeypatch):
    monkeypatch.setattr(datafusion, "__version__", version)
    context = datafusion.SessionContext()
    with pytest.raises(sky.SkylineError, match=f"needs version 55 .* datafusion {version}"):
        sky.register(context)
    with pytest.raises(Exception, match="skyline"):
        context.sql("SELECT skyline(1, 'min') OVER ()")


def test_anything_else_is_refused():
    with pytest.raises(sky.SkylineError, match="SessionContext, but got Session"):
        sky.register(sky.connect())
