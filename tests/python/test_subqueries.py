"""Generated subqueries below a skyline, against DuckDB's rows."""

import random

import duckdb
import pytest

# Each form is a subquery of one column. `{w}` is a condition, which may refer to the outer table `o`.
BODIES = [
    "SELECT b.x FROM b WHERE {w}",
    "SELECT b.x + 1 FROM b WHERE {w}",
    "SELECT DISTINCT b.x FROM b WHERE {w}",
    "SELECT b.id FROM b WHERE {w}",
    "SELECT max(b.x) FROM b WHERE {w} GROUP BY b.y",
    "SELECT c.x FROM b JOIN b c ON c.y = b.y WHERE {w}",
    "SELECT b.x FROM b WHERE {w} AND b.y NOT IN (SELECT c.x FROM b c WHERE c.id < b.id)",
]
SINGLE_ROWS = [
    "SELECT count(*) FROM b WHERE {w}",
    "SELECT max(b.x) FROM b WHERE {w}",
    "SELECT coalesce(sum(b.x), 2) + count(b.y) FROM b WHERE {w}",
    "SELECT count(*) FROM b WHERE {w} HAVING count(*) < 2",
    "SELECT 1 FROM b WHERE {w} HAVING min(b.x) IS NULL",
    "SELECT min(b.x) FROM b WHERE {w} HAVING count(*) > o.y",
]
EQUALITIES = ["true", "b.id > 99", "b.x IS NOT NULL", "b.y = o.y", "b.y % 2 = o.y", "b.x = o.x AND b.id > 2"]
INEQUALITIES = ["b.y < o.y", "b.id > o.id + 2", "(b.y = o.y OR b.x = o.y)"]
CONTEXTS = ["{}", "{}", "NOT ({})", "o.id = 1 OR {}", "({}) IS NULL", "o.y > 0 AND ({}) IS NOT TRUE"]


def table(rng, name, rows):
    def value():
        return rng.choice(["NULL", 0, 0, 1, 1, 2, 3, 4])

    values = ", ".join(f"({row}, {value()}, {value()})" for row in range(rows))
    return f"CREATE TABLE {name}(id INT NOT NULL, x INT, y INT); INSERT INTO {name} VALUES {values}"


def condition(rng):
    is_single, is_equality = rng.random() < 0.3, rng.random() < 0.6
    body = rng.choice(SINGLE_ROWS if is_single else BODIES)
    is_equality |= is_single or "GROUP" in body
    where = rng.choice(EQUALITIES if is_equality else INEQUALITIES)
    if "o.y" in body and "o." not in where:
        where = "b.y = o.y"
    subquery = body.format(w=where)
    value = rng.choice(["o.x", "o.x", "o.id", "1", "nullif(o.id, 3)", "NULL::INT"])
    tests = [
        f"{value} IN ({subquery})",
        f"{value} NOT IN ({subquery})",
        f"{value} {rng.choice(['<', '>=', '<>'])} {rng.choice(['ANY', 'ALL'])} ({subquery})",
        f"EXISTS ({subquery} {rng.choice(['', 'LIMIT 1', 'LIMIT 0', 'OFFSET 1' if is_equality else ''])})",
    ]
    if is_single:
        tests += [f"{value} <= ({subquery})"] * 2
    return rng.choice(CONTEXTS).format(rng.choice(tests))


@pytest.mark.parametrize("seed", range(4))
def test_a_skyline_gets_the_rows_that_duckdb_lets_pass(program, seed):
    rng = random.Random(seed)
    tables = f"{table(rng, 'o', 10)}; {table(rng, 'b', 7)}"
    peer = duckdb.connect().execute(tables)
    conditions = [condition(rng) for _ in range(100)]
    # With `id DIFF`, each row is a group of its own, so the skyline keeps all of its input.
    queries = [f"SELECT {n} AS n, id FROM o WHERE {c} SKYLINE OF id DIFF" for n, c in enumerate(conditions)]
    rows = program.rows("; ".join([tables, *queries]))
    for n, written in enumerate(conditions):
        expected = [
            row[0] for row in peer.execute(f"SELECT id FROM o WHERE {written} ORDER BY id").fetchall()
        ]
        assert sorted(row["id"] for row in rows if row.get("n") == n) == expected, written


def test_the_program_repairs_statements_without_a_skyline_too(program):
    assert program.rows("SELECT value FROM range(2) WHERE 9 NOT IN (SELECT NULL::INT)") == []
    assert "integer overflow" in program.refusal("SELECT 60000::INT * 50000::INT")
    runs = (
        "SELECT row_number() OVER (ORDER BY value) - row_number() OVER (ORDER BY -value) AS k FROM range(3)"
    )
    assert program.rows(f"SELECT count(DISTINCT k) AS n FROM ({runs})") == [{"n": 3}]
