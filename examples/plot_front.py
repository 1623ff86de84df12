"""Plots the exact and an approximate front of two MIN criteria over a sample of the rows.

pip install adbc-driver-flightsql matplotlib pyarrow
python examples/plot_front.py grpc://127.0.0.1:32010 TABLE X Y front.png
"""

import os
import sys

import matplotlib.pyplot as plt
from adbc_driver_flightsql import dbapi


def main(url: str, table: str, x: str, y: str, picture: str) -> None:
    token = os.environ.get("SKYLINE_TOKEN")
    options = {"adbc.flight.sql.authorization_header": f"Bearer {token}"} if token else {}
    with dbapi.connect(url, db_kwargs=options, autocommit=True) as connection, connection.cursor() as cursor:

        def points(rest: str) -> list[list[float]]:
            cursor.execute(f"SELECT {x}, {y} FROM {table} {rest} ORDER BY {x}")
            return [column.to_pylist() for column in cursor.fetch_arrow_table().columns]

        cursor.execute(f"SELECT count(*) FROM {table}")
        [(rows,)] = cursor.fetchall()
        sample = points(f"WHERE random() < {4000 / max(rows, 1)}")
        exact = points(f"SKYLINE OF {x} MIN, {y} MIN")
        cursor.execute("SET skyline.sampling = 'rows'")
        approximate = points(f"APPROX SKYLINE 0.2 0.05 OF {x} MIN, {y} MIN")
        cursor.execute("SELECT sample_rows FROM skyline_report()")
        [(sampled,)] = cursor.fetchall()

    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    axes.scatter(*sample, s=4, color="#c4c9d1", label=f"some of the {rows:,} rows")
    axes.step(*exact, where="post", color="#1b3a6b", label="exact skyline")
    label = f"ε = 0.2, from {sampled:,} sampled rows"
    axes.step(*approximate, "o-", where="post", markersize=3, linewidth=1, color="#e0762b", label=label)
    axes.set(xlabel=f"{x} (MIN)", ylabel=f"{y} (MIN)")
    axes.legend(loc="upper right")
    figure.savefig(picture, dpi=110)


if __name__ == "__main__":
    if len(sys.argv) != 6:
        sys.exit(__doc__)
    main(*sys.argv[1:])
