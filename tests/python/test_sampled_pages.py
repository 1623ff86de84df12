"""What a sample reads of local files as pyarrow writes them."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest


def write(path, rows, count, **options):
    points = np.random.default_rng(1).random((count, rows))
    names = [f"a{nth}" for nth in range(count)]
    pq.write_table(pa.table([np.arange(rows), *points], ["id", *names]), path, **options)
    return points.T, ", ".join(names)


@pytest.mark.parametrize("options", [{}, {"data_page_version": "1.0"}, {"data_page_version": "2.0"}])
def test_a_draw_reads_only_its_part_of_a_page(program, tmp_path, options):
    points, names = write(tmp_path / "t.parquet", 2_000_000, 2, use_dictionary=False, **options)
    query = f"SELECT * FROM '{tmp_path}/t.parquet' APPROX SKYLINE 0.1 0.05 OF {names}"
    rows = program.rows(f"SET skyline.seed = 1; {query}")
    assert rows and all([row["a0"], row["a1"]] == points[row["id"]].tolist() for row in rows)

    program.rows(f"SET skyline.seed = 1; {query.replace('*', names)}")
    report = program.reports[-1]
    assert report["method"] == "blocks" and report["bytes_read"] < 2 * 16 * report["rows_read"]


def test_a_sample_that_stays_poor_turns_to_a_scan_early(program, tmp_path):
    # A block has 500 rows, so the draws that would do at best are under a tenth of the table.
    _, names = write(tmp_path / "t.parquet", 400_000, 10, use_dictionary=False, max_rows_per_page=500)
    program.rows(
        "SET skyline.seed = 1; "
        f"SELECT count(*) FROM (FROM '{tmp_path}/t.parquet' APPROX SKYLINE 0.05 0.05 OF {names})"
    )
    report = program.reports[-1]
    # The rounds double, so seven of them draw 127 of the 800 blocks.
    assert report["exact"] and report["rounds"] <= 7
