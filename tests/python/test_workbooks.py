"""Workbooks as pandas and openpyxl write them, by themselves and in folders."""

import pandas as pd
import pytest

OFFERS = pd.DataFrame(
    {
        "id": [1, 2, 3, 4],
        "cost": [9.125, 10.25, 20.0, 100.0],
        "gain": [5, 4, 8, 7],
        "note": ['a "b"\nc', "Malmö", None, "x"],
        "seen": pd.to_datetime(["2024-01-31 10:20:30"] * 3 + ["1999-12-31 00:00:00"]),
    }
)
BEST = "SKYLINE OF cost MIN, gain MAX"


@pytest.fixture
def folder(tmp_path):
    """The first two offers are in a CSV file."""
    OFFERS[:2].to_csv(tmp_path / "april.csv", index=False)
    return tmp_path


def test_a_sheet_gives_the_rows_of_its_csv(program, tmp_path):
    OFFERS.to_excel(tmp_path / "t.xlsx", index=False, startrow=2, startcol=1)
    OFFERS.to_csv(tmp_path / "t.csv", index=False)
    assert program.rows(f"SELECT * FROM '{tmp_path}/t.xlsx'") == program.rows(
        f"SELECT * FROM '{tmp_path}/t.csv'"
    )


def test_the_levels_of_an_index_are_filled_in(program, tmp_path):
    OFFERS.assign(shop=list("aabb")).set_index(["shop", "id"]).to_excel(tmp_path / "t.xlsx")
    assert program.ids(f"SELECT id FROM '{tmp_path}/t.xlsx' SKYLINE OF shop DIFF, cost MAX") == [2, 4]


def test_a_workbook_counts_beside_csv_and_its_lock_does_not(program, folder):
    OFFERS[2:].to_excel(folder / "may.xlsx", index=False)
    (folder / "~$may.xlsx").write_bytes(b"\x05owner" + bytes(150))
    assert program.ids(f"SELECT id FROM '{folder}/' {BEST}") == [1, 3]
    assert program.reports[0]["warning"] is None


def test_rows_are_inserted_beside_a_workbook_as_csv(program, tmp_path):
    OFFERS[["id", "cost", "gain"]].to_excel(tmp_path / "t.xlsx", index=False)
    program.rows(f"INSERT INTO '{tmp_path}/' VALUES (5, 1.5, 6)")
    assert program.ids(f"SELECT id FROM '{tmp_path}/' {BEST}") == [3, 5]


def test_an_export_beside_its_workbook_gives_a_warning(program, folder):
    OFFERS[:2].to_excel(folder / "april.xlsx", index=False)
    assert program.ids(f"SELECT id FROM '{folder}/' {BEST}") == [1, 1]
    assert "Both april.csv and april.xlsx" in program.reports[0]["warning"]


def test_an_old_workbook_is_refused_or_named(program, folder):
    (folder / "may.xls").write_bytes(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(600))
    assert program.ids(f"SELECT id FROM '{folder}/' {BEST}") == [1]
    assert "may.xls was left out" in program.reports[0]["warning"]
    (folder / "april.csv").unlink()
    for name in ("", "may.xls"):
        message = program.refusal(f"SELECT * FROM '{folder}/{name}'")
        assert "may.xls" in message and "save it as" in message


def test_a_workbook_beside_parquet_is_named(program, tmp_path):
    OFFERS[:2].to_parquet(tmp_path / "april.parquet")
    OFFERS[2:].to_excel(tmp_path / "may.xlsx", index=False)
    assert program.ids(f"SELECT id FROM '{tmp_path}/' {BEST}") == [1]
    assert "may.xlsx" in program.reports[0]["warning"]
