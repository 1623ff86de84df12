"""Compares our rows with Spark's, on tables that Spark wrote. `tests/spark/run` runs this file.

Whole rows are compared with those that Spark read. The right answers to filters and skylines are worked out
from Spark's rows by brute force, so that they do not depend on Spark's own skipping of files.
"""

import datetime
import json
import math
import operator
import os
import random
import shutil
import subprocess
import uuid
from collections import Counter
from decimal import Decimal
from pathlib import Path

import delta_tables
import iceberg_tables
import pyarrow as pa
import pytest
import writing

TABLES = {f"iceberg_{name}": (writing.IcebergTable, write) for name, write in iceberg_tables.TABLES.items()}
TABLES |= {f"delta_{name}": (writing.DeltaTable, write) for name, write in delta_tables.TABLES.items()}
COMPARISONS = {
    "=": operator.eq,
    "<>": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


@pytest.fixture(scope="session")
def lake(tmp_path_factory):
    return Path(os.environ.get("SPARK_TABLES") or tmp_path_factory.mktemp("lake")).resolve()


@pytest.fixture(scope="session", params=TABLES)
def folder(request, lake):
    """The folder of a table and of Spark's answers, which is written unless an earlier run has left it."""
    folder = lake / request.param
    if not (folder / "versions.json").exists():
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        kind, write = TABLES[request.param]
        table = kind(writing.start(lake), folder)
        write(table)
        table.record()
    return folder


def run(statements, home):
    command = [os.environ["SKYLINE"], "--format", "ndjson", "-f", "-"]
    script = ";\n".join(statements)
    return subprocess.run(
        command, input=script, capture_output=True, text=True, env={"HOME": str(home)}, timeout=900
    )


def read(path):
    return pa.ipc.open_file(path).read_all()


def shape(kind):
    """Returns a type without the differences that mean nothing here, such as the name of a list's items."""
    if pa.types.is_struct(kind):
        return [(field.name, shape(field.type)) for field in kind]
    if pa.types.is_map(kind):
        return ("map", shape(kind.key_type), shape(kind.item_type))
    if pa.types.is_list(kind):
        return ("list", shape(kind.value_type))
    return "binary" if pa.types.is_fixed_size_binary(kind) else str(kind)


def spark_rows(path):
    """Returns Spark's rows with our types: the column `uuid` is text in Spark."""
    rows = read(path)
    if "uuid" not in rows.column_names:
        return rows
    uuids = pa.array([text and uuid.UUID(text).bytes for text in rows["uuid"].to_pylist()], pa.binary(16))
    return rows.set_column(rows.column_names.index("uuid"), "uuid", uuids)


def texts(rows):
    """Returns each row as text, in which NaN equals NaN, and -0.0 differs from 0.0."""
    return [str(row) for row in rows.to_pylist()]


def leaves(rows):
    """Returns the values and the type of each column or struct's field that is not nested, by its SQL."""

    def walk(name, values):
        if pa.types.is_struct(values.type):
            for field, child in zip(values.type, values.flatten(), strict=True):
                yield from walk(f"{name}['{field.name}']", child)
        elif not pa.types.is_nested(values.type):
            yield name, (values.to_pylist(), values.type)

    return dict(leaf for name in rows.column_names for leaf in walk(f'"{name}"', rows[name]))


def literal(value, kind):
    match value:
        case bool():
            return str(value)
        case int():
            return f"BIGINT '{value}'"
        case float():
            return f"{'FLOAT' if kind == pa.float32() else 'DOUBLE'} '{value}'"
        case Decimal():
            return f"CAST('{value:f}' AS DECIMAL({kind.precision}, {kind.scale}))"
        case bytes():
            return f"X'{value.hex()}'"
        case datetime.datetime():
            micros = pa.scalar(value, kind).value
            return f"""arrow_cast({micros}, 'Timestamp(µs{', "UTC"' if kind.tz else ""})')"""
        case datetime.date():
            return f"DATE '{value}'"
    return f"'{value}'"


def order(value):
    """Sorts NaN above all numbers and equal to itself, as both engines do."""
    return (True, 0) if value != value else (False, value)


def filters(columns, chance):
    """Yields filters, each with whether each row passes it. They ask for values that are in the table,
    which often lie on the bounds of a file."""
    for name, (values, kind) in columns.items():
        yield f"{name} IS NULL", [value is None for value in values]
        yield f"{name} IS NOT NULL", [value is not None for value in values]
        distinct = sorted({order(value): value for value in values if value is not None}.values(), key=order)
        for wanted in chance.sample(distinct, min(len(distinct), 6)):
            for sign in ["=", chance.choice(list(COMPARISONS)[1:])]:
                passes = [
                    value is not None and COMPARISONS[sign](order(value), order(wanted)) for value in values
                ]
                yield f"{name} {sign} {literal(wanted, kind)}", passes
        if some := chance.sample(distinct, min(len(distinct), 4)):
            listed, keys = ", ".join(literal(value, kind) for value in some), set(map(order, some))
            yield f"{name} IN ({listed})", [value is not None and order(value) in keys for value in values]


def skyline(criteria, passes):
    """Returns whether each row is in the skyline of the rows that pass. Each criterion is its values, and
    whether greater is better."""

    def ranks(values, is_max):
        known = sorted({value for value in values if value is not None and value == value}, reverse=is_max)
        rank = {value: nth for nth, value in enumerate(known)}
        return [rank.get(value, math.inf) for value in values]

    points = list(zip(*(ranks(*criterion) for criterion in criteria), strict=True))
    best = []
    for point in sorted({point for point, passed in zip(points, passes, strict=True) if passed}):
        if not any(all(map(operator.le, other, point)) for other in best):
            best.append(point)
    return [passed and point in best for point, passed in zip(points, passes, strict=True)]


def questions(rows, is_current):
    """Yields the ends of queries, each with whether each row is in its answer. An old version gets few."""
    columns, chance, everything = leaves(rows), random.Random(1), [True] * len(rows)
    yield "", everything
    conditions = list(filters(columns, chance))
    for condition, passes in conditions if is_current else chance.sample(conditions, 3):
        yield f"WHERE {condition}", passes

    if {'"x"', '"y"'} <= columns.keys():
        yield (
            "SKYLINE OF x MIN, y MIN",
            skyline([(columns[name][0], False) for name in ('"x"', '"y"')], everything),
        )
    ordered = [name for name, (_, kind) in columns.items() if shape(kind) != "binary"]
    for name in ordered if is_current else chance.sample(ordered, 1):
        criteria = {name: chance.random() < 0.5, chance.choice(ordered): chance.random() < 0.5}
        terms = ", ".join(f"{name} {'MAX' if is_max else 'MIN'}" for name, is_max in criteria.items())
        condition, passes = chance.choice([("true", everything), chance.choice(conditions)])
        criteria = [(columns[name][0], is_max) for name, is_max in criteria.items()]
        yield f"WHERE {condition} SKYLINE OF {terms}", skyline(criteria, passes)


def compare(folder, version, scratch):
    source = f"'{folder}/table/' {version['clause']}"
    select = f"SELECT {version['columns']} FROM {source}"
    if "refusal" in version:
        done = run([select], scratch)
        assert done.returncode == 1 and not done.stdout, f"{select}: Spark says {version['refusal']}"
        return

    rows = spark_rows(folder / version["rows"])
    expected = texts(rows)
    asked = list(questions(rows, is_current=not version["clause"]))
    queries = [f"{select} {end}" for end, _ in asked] + [f"{select} APPROX SKYLINE 0.2 0.2 OF id MIN, id MAX"]
    copies = [f"COPY ({query}) TO '{scratch}/{nth}.arrow'" for nth, query in enumerate(queries)]
    done = run([*copies, f"SELECT count(*) AS n FROM {source}"], scratch)
    assert done.returncode == 0, (
        f"{queries[min(len(done.stdout.splitlines()), len(queries) - 1)]}: {done.stderr}"
    )
    assert "Iceberg" not in done.stderr and "Delta" not in done.stderr, "a sound table gets no warning"
    assert json.loads(done.stdout.splitlines()[-1]) == {"n": len(rows)}, source

    *answers, sample = (read(scratch / f"{nth}.arrow") for nth in range(len(queries)))
    assert shape(pa.struct(answers[0].schema)) == shape(pa.struct(rows.schema)), source
    wrong = {}
    for (end, passes), answer in zip(asked, answers, strict=True):
        ours, theirs = (
            Counter(texts(answer)),
            Counter(row for row, passed in zip(expected, passes, strict=True) if passed),
        )
        if ours != theirs:
            wrong[end] = {"extra": list(ours - theirs)[:1], "missing": list(theirs - ours)[:1]}
    assert not wrong, f"{select}\n{json.dumps(wrong, indent=1, ensure_ascii=False)}"
    assert Counter(texts(sample)) <= Counter(expected) and bool(sample) == bool(rows), queries[-1]


def test_the_current_version(folder, tmp_path):
    compare(folder, json.loads((folder / "versions.json").read_text())[0], tmp_path)


def test_time_travel(folder, tmp_path):
    for version in json.loads((folder / "versions.json").read_text())[1:]:
        compare(folder, version, tmp_path)
