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
