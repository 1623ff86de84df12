"""The measures of a front, against moocore and NumPy."""

import moocore
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest


def curved(rows, count, noise=0.05):
    """Rows just behind a sphere, so that the front is long."""
    rng = np.random.default_rng(count)
    points = np.abs(rng.normal(size=(rows, count)))
    return 1 - points / np.linalg.norm(points, axis=1, keepdims=True) + noise * rng.random((rows, 1))


def table(folder, points):
    """The odd criteria are stored negated, and so are maximized."""
    columns = {f"a{k}": (-1) ** k * values for k, values in enumerate(points.T)}
    path = folder / "t.parquet"
    pq.write_table(pa.table({"id": np.arange(len(points))} | columns), path, row_group_size=500)
    return f"'{path}'"


def criteria(count, reference=None, unit=None):
    each = (
        [f"a{k}", "'max'" if k % 2 else "'min'", unit or reference and (-1) ** k * reference]
        for k in range(count)
    )
    return ", ".join(str(argument) for own in each for argument in own if argument is not None)


def column(program, call, source):
    rows = program.rows(f"SELECT {call} OVER () AS v FROM {source} ORDER BY id")
    return np.array([row.get("v") for row in rows], float)


@pytest.mark.parametrize(
    ("rows", "count"), [(50, 1), (30_000, 2), (30_000, 3), (5000, 4), (600, 5), (200, 6), (40, 8)]
)
def test_hypervolume(program, tmp_path, rows, count):
    points = curved(rows, count)
    points[::3] = points[::3].round(1)
    call, source = f"hypervolume({criteria(count, 0.97)}) AS v", table(tmp_path, points)
    found = program.rows(
        f"SELECT {call} FROM {source}; SELECT {call} FROM {source} GROUP BY id % 2 ORDER BY id % 2"
    )
    expected = [moocore.hypervolume(own, ref=0.97) for own in (points, points[::2], points[1::2])]
    assert [row["v"] for row in found] == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize(("rows", "count"), [(3000, 2), (3000, 3), (300, 4), (80, 5), (40, 6)])
def test_contributions(program, tmp_path, rows, count):
    points = curved(rows, count)
    points[:10] = points[10:20]
    found = column(program, f"hypervolume_contribution({criteria(count, 1.5)})", table(tmp_path, points))
    np.testing.assert_allclose(found, moocore.hv_contributions(points, ref=1.5), rtol=1e-8, atol=1e-13)


@pytest.mark.parametrize("count", [2, 3, 5])
def test_gaps_and_winners(program, tmp_path, count):
    points = curved(2000, count, noise=0.3)
    source, is_best = table(tmp_path, points), moocore.is_nondominated(points)
    gaps = ((points[:, None] - points[is_best]) / 0.01).min(axis=2).max(axis=1)
    gap = f"skyline_gap({criteria(count, unit=0.01)})"
    assert column(program, gap, source).tolist() == gaps.tolist()
    band = program.ids(f"SELECT id FROM {source} QUALIFY {gap} OVER () <= 2")
    assert band == np.flatnonzero(gaps <= 2).tolist()

    winners = column(program, f"beaten_by(id, {criteria(count)})", source)
    assert np.array_equal(np.isnan(winners), is_best)
    winners = winners[~is_best].astype(int)
    assert is_best[winners].all() and (points[winners] <= points[~is_best]).all()
