"""Skylines of generated joins, subqueries and unions, against DuckDB's rows and brute force."""

import json
import random
import struct
import zlib
from collections import Counter
from dataclasses import dataclass
from datetime import date, timedelta
from decimal import Decimal

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake
from pyroaring import BitMap64

KEYS = 40
# Every table has its key, a number below KEYS or NULL, in each of these forms.
KEY_FORMS = {
    "k": (pa.int32(), lambda n: n),
    "tiny": (pa.int8(), lambda n: n - 9),
    "byte": (pa.uint8(), lambda n: n),
    "unsigned": (pa.uint64(), lambda n: n),
    "huge": (pa.uint64(), lambda n: 2**63 - 20 + n),
    "sparse": (pa.int64(), lambda n: (n - 20) * 10**17),
    "word": (pa.string(), lambda n: f"a rather long word {n:02}"),
    "coded": (pa.dictionary(pa.int32(), pa.string()), lambda n: f"a rather long word {n:02}"),
    "digits": (pa.string(), str),
    "day": (pa.date32(), lambda n: date(1969, 12, 20) + timedelta(n)),
    "money": (pa.decimal128(9, 2), lambda n: Decimal(n) / 2),
    "wide": (pa.decimal128(25, 3), Decimal),
    "single": (pa.float32(), lambda n: {0: -0.0, 7: np.nan}.get(n, n / 2)),
    "twice": (pa.float64(), lambda n: {7: np.nan}.get(n, float(n))),
}
COMPARABLE = [
    ["k"],
    ["k", "tiny", "byte", "unsigned"],
    ["k", "money", "wide"],
    ["huge"],
    ["sparse"],
    ["word", "coded"],
    ["digits"],
    ["day"],
    ["single", "twice"],
]
FACTS = ["mixed", "ordered", "ordered", "hive", "hive", "delta"]
SIDES = ["once", "once", "gaps", "gaps", "repeats", "repeats", "few", "few", "nothing"]
PAGES = {"row_group_size": 120, "max_rows_per_page": 20, "write_page_index": True}


def make_table(rng, keys):
    """`x` rises with the key and `y` falls with `x`, so that fronts are long and statistics tell."""

    def with_nulls(values, kind):
        return pa.array([None if rng.random() < 0.04 else value for value in values], kind)

    x = [(key or 0) + rng.randrange(12) for key in keys]
    columns = {
        "id": pa.array(range(len(keys)), pa.int64()),
        "x": with_nulls(x, pa.int64()),
        "y": with_nulls([60 - value + rng.randrange(25) for value in x], pa.int32()),
        "z": with_nulls([rng.choice([np.nan, *range(20)]) / 4 for _ in keys], pa.float64()),
        "g": with_nulls([rng.randrange(3) for _ in keys], pa.int64()),
        "tag": with_nulls([rng.choice("abc") for _ in keys], pa.string()),
        "link": with_nulls([rng.randrange(KEYS) for _ in keys], pa.int64()),
        "note": with_nulls([f"note {rng.randrange(10**9)}" for _ in keys], pa.string()),
        "part": pa.array([str((key or 0) // 8) for key in keys], pa.string()),
    }
    for name, (kind, form) in KEY_FORMS.items():
        columns[name] = pa.array([None if key is None else form(key) for key in keys], kind)
    return pa.table(columns)


def write_with_deleted_rows(folder, table, deleted):
    """Writes a Delta table of one file with a deletion vector."""
    signed = {"byte": pa.int16(), "unsigned": pa.int64(), "huge": pa.decimal128(20, 0), "coded": pa.string()}
    schema = pa.schema((field.name, signed.get(field.name, field.type)) for field in table.schema)
    write_deltalake(folder, table.cast(schema), configuration={"delta.enableDeletionVectors": "true"})
    vector = struct.pack("<I", 1681511377) + BitMap64(deleted).serialize()
    stored = b"\1" + struct.pack(">I", len(vector)) + vector + struct.pack(">I", zlib.crc32(vector))
    (folder / "deleted.bin").write_bytes(stored)
    log = folder / "_delta_log" / f"{0:020}.json"
    actions = [json.loads(line) for line in log.read_text().splitlines()]
    [added] = [action["add"] for action in actions if "add" in action]
    added["deletionVector"] = {
        "storageType": "p",
        "pathOrInlineDv": (folder / "deleted.bin").as_uri(),
        "offset": 1,
        "sizeInBytes": len(vector),
        "cardinality": len(deleted),
    }
    log.write_text("\n".join(map(json.dumps, actions)))


class Lake:
    """The same tables as files for the program, and in DuckDB."""

    def __init__(self, folder, seed, rows):
        rng = random.Random(seed)
        some = [*range(KEYS), None]
        keys = {name: rng.choices(some, k=rows) for name in ["mixed", "hive", "delta"]}
        keys["ordered"] = sorted(rng.choices(some, k=rows), key=lambda key: (key is None, key))
        keys["once"] = rng.sample(range(KEYS), KEYS)
        keys["gaps"] = [*rng.sample(range(KEYS), 14), None]
        keys["repeats"] = [*rng.choices(range(KEYS), k=45), None, None]
        keys["few"] = rng.choices(rng.sample(range(KEYS), 3), k=5)
        keys["nothing"] = []
        self.duck, self.setup = duckdb.connect(config={"threads": 1}), ""
        for name in keys:
            table, path = make_table(rng, keys[name]), folder / name
            if name == "delta":
                deleted = rng.sample(range(rows), rows // 3)
                write_with_deleted_rows(path, table, deleted)
                table = table.take(sorted(set(range(rows)) - set(deleted)))
            elif name == "hive":
                pq.write_to_dataset(table, path, ["part"], basename_template="{i}.parquet", **PAGES)
            else:
                path.mkdir()
                pq.write_table(table, path / "0.parquet", **PAGES)
            self.setup += f"CREATE VIEW {name} AS SELECT * FROM '{path}/';"
            self.duck.from_arrow(table).create(name)

    def run(self, program, statements):
        """Returns the rows of each statement. NaN becomes NULL, as it does in `rows`."""
        answers = [[]]
        for row in program.rows(self.setup + "".join(f"{sql}; SELECT 1 AS done;" for sql in statements)):
            if "done" in row:
                answers.append([])
            else:
                answers[-1].append(tuple(None if value == "NaN" else value for value in row.values()))
        return answers[:-1]

    def rows(self, query):
        """Returns DuckDB's rows of the input, each as its outputs and its criteria. NaN becomes NULL."""
        exprs = query.outputs + [expr for chain in query.chains for expr, _ in chain]
        source = query.source.replace("LEFT SEMI", "SEMI").replace("LEFT ANTI", "ANTI")
        rows = self.duck.execute(f"SELECT {', '.join(exprs)} FROM {source}").fetchall()
        rows = [tuple(value if value == value else None for value in row) for row in rows]
        return [(row[: len(query.outputs)], row[len(query.outputs) :]) for row in rows]


@dataclass
class Query:
    outputs: list
    source: str
    # Each criterion is a chain of pairs of an expression and a direction.
    chains: list
    distinct: bool = False

    def sql(self, form="SKYLINE", pick=""):
        outputs = ", ".join(f"{expr} AS c{nth}" for nth, expr in enumerate(self.outputs))
        criteria = ", ".join(" THEN ".join(map(" ".join, chain)) for chain in self.chains)
        return f"SELECT {outputs} FROM {self.source} {form} OF {'DISTINCT ' * self.distinct}{criteria} {pick}"


class Generator(random.Random):
    """Makes queries that mean the same to both engines."""

    def one(self, *choices):
        return self.choice(choices)

    def equality(self, a, b):
        left, right = self.choices(self.choice(COMPARABLE), k=2)
        plain = f"{a}.{left} = {b}.{right}"
        return self.one(
            *[plain] * 7,
            f"{a}.link = {b}.k",
            f"{a}.link = {b}.k",
            f"({a}.{left} IS NOT DISTINCT FROM {b}.{right})",
            f"{plain} AND {a}.tag = {b}.tag",
            f"({a}.k IS NOT DISTINCT FROM {b}.k) AND ({a}.g IS NOT DISTINCT FROM {b}.g)",
            f"{a}.part = {b}.digits",
            f"CAST({a}.part AS INT) * 8 = {b}.k",
            f"CAST({a}.k AS VARCHAR) = {b}.digits",
            f"coalesce({a}.k, 3) = {b}.k",
            f"39 - {a}.k = {b}.k",
        )

    def condition(self, a, b):
        n = self.randrange(5, 45)
        return self.one(
            f"{a}.x {self.one('<', '>')} {n}",
            f"{b}.x {self.one('<', '>')} {n}",
            f"{b}.tag <> 'a'",
            f"({b}.g IS NULL OR {b}.g = 1)",
            f"{a}.x < {b}.x",
            f"{a}.g <> {b}.g",
            f"{a}.g * 20 + {b}.x > {n}",
            f"({a}.tag = 'b' OR {b}.y > {n})",
            f"CASE WHEN {b}.g = 0 THEN {a}.x ELSE {b}.y END > {n}",
        )

    def on(self, a, b):
        equality, condition = self.equality(a, b), self.condition(a, b)
        between = f"{a}.k BETWEEN {b}.k AND {b}.k + {b}.g"
        return self.one(*[equality] * 5, *[f"{equality} AND {condition}"] * 2, between)

    def columns(self, **other):
        """Lists the columns in one order, which `*` would not for a partitioned table."""
        names = ["id", "x", "y", "z", "g", "tag", "link", "note", "part", *KEY_FORMS]
        return ", ".join(f"{other[name]} AS {name}" if name in other else name for name in names)

    def arm(self, tables):
        table = self.choice(tables)
        columns = self.one(self.columns(), self.columns(x="x + 1"), self.columns(g=self.randrange(3)))
        rest = self.one("", "", "WHERE y > 40", "WHERE k IN (SELECT k FROM gaps)")
        joined = f"(SELECT a.* FROM {table} a JOIN repeats b ON a.k = b.k)"
        return f"SELECT {columns} FROM {self.one(table, table, table, joined)} {rest}"

    def fact(self):
        if self.random() < 0.85:
            return self.choice(FACTS)
        return f"({self.arm(FACTS)} UNION ALL {self.arm(FACTS + SIDES)})"

    def side(self):
        table, kind = self.choice(SIDES), self.random()
        if kind < 0.8:
            return table
        if kind < 0.95:
            return (
                f"(SELECT * FROM {table} {self.one('WHERE x > 20', 'WHERE x > 99', 'ORDER BY id LIMIT 9')})"
            )
        return f"({self.arm(SIDES)} UNION ALL {self.arm(SIDES)})"

    def subquery(self, a):
        left, right = self.choices(self.choice(COMPARABLE), k=2)
        rest = self.one("", f"WHERE s.{right} IS NOT NULL", "WHERE s.x > 25")
        values = f"(SELECT s.{right} FROM {self.side()} s {rest})"
        exists = f"{self.one('', 'NOT ')}EXISTS (SELECT 1 FROM {self.side()} s WHERE {self.on(a, 's')})"
        # DataFusion 55 gets NULLs wrong in a NOT IN that is correlated or under OR.
        return self.one(
            f"{a}.{left} IN {values}",
            f"{a}.{left} NOT IN {values}",
            exists,
            f"({exists} OR {a}.g = 1)",
            f"({a}.{left} IN {values} OR {a}.x > 30)",
        )

    def source(self):
        """Returns FROM and WHERE, and the names of the tables whose columns can be used."""
        source, names = f"{self.fact()} f", ["f"]
        sides = "abc"[: self.one(0, 1, 1, 1, 2, 2, 3)]
        for name in sides:
            side, on = f"{self.side()} {name}", self.on(self.choice(names), name)
            kind = self.one(*["INNER"] * 9, *["LEFT"] * 6, "RIGHT", "FULL", "CROSS", "SEMI", "ANTI")
            # DataFusion 55 lets NULLs match in all of a run of inner joins if they do in one.
            if len(sides) > 1 and kind not in ("SEMI", "ANTI"):
                on = on.replace("IS NOT DISTINCT FROM", "=")
            if kind == "CROSS":
                source += f" CROSS JOIN {self.one('few', 'few', 'nothing')} {name}"
            elif kind in ("SEMI", "ANTI"):
                source += f" LEFT {kind} JOIN {side} ON {on}"
                continue
            elif source.endswith(" f") and self.random() < 0.4:
                kind = {"LEFT": "RIGHT", "RIGHT": "LEFT"}.get(kind, kind)
                source = f"{side} {kind} JOIN {source} ON {on}"
            else:
                source += f" {kind} JOIN {side} ON {on}"
            names.append(name)
        filters = [self.condition(*self.choices(names, k=2)) for _ in range(self.one(0, 0, 1))]
        if len(names) == 1 or self.random() < 0.25:
            filters.append(self.subquery(self.choice(names)))
        return source + (" WHERE " + " AND ".join(filters) if filters else ""), names

    def measure(self, names):
        a, b = self.choices(names, k=2)
        return self.one(
            *[f"{a}.{column}" for column in "xxyyzg"],
            f"{a}.x + {b}.y",
            f"coalesce({a}.x, {self.one(-1, 99)})",
            f"CASE WHEN {a}.id IS NULL THEN 99 ELSE {b}.y END",
        )

    def query(self):
        source, names = self.source()
        if self.random() < 0.1:
            arms = [(source, names), self.source()]
            columns = ["id", "x", "y", "z", "g", "tag", "note"]
            arms = [
                f"SELECT {', '.join(f'{self.choice(names)}.{c} AS {c}' for c in columns)} FROM {source}"
                for source, names in arms
            ]
            source, names = f"({' UNION ALL '.join(arms)}) u", ["u"]
        chains = [
            [(self.measure(names), self.one("MIN", "MAX")) for _ in range(self.one(1, 1, 1, 1, 2))]
            for _ in range(self.one(1, 2, 2, 3))
        ]
        # Many groups leave few rows of the join unchecked.
        if self.random() < 0.45:
            chains.append([(f"{self.choice(names)}.{self.one('g', 'tag', 'id', 'id')}", "DIFF")])
        outputs = [f"{name}.{c}" for name in names for c in ["id", "note", "x"] if self.random() < 0.6]
        outputs.append(self.measure(names))
        distinct = self.random() < 0.15
        if distinct:
            outputs += [expr for chain in chains for expr, _ in chain]
        return Query(outputs, source, chains, distinct)


def brute_force(query, rows):
    """Returns the rows that no other dominates."""

    def cost(value, direction):
        return (value is None, 0 if value is None else -value if direction == "MAX" else value)

    points, groups = list({criteria for _, criteria in rows}), {}
    for point in points:
        values = iter(point)
        chains = [tuple(cost(next(values), direction) for _, direction in chain) for chain in query.chains]
        group = tuple(c for c, chain in zip(chains, query.chains, strict=True) if chain[0][1] == "DIFF")
        groups.setdefault(group, []).append((chains, point))
    best = set()
    for members in groups.values():
        front = []
        # In this order, no point dominates an earlier one.
        for costs, point in sorted(members, key=lambda member: member[0]):
            if not any(all(a <= b for a, b in zip(other, costs, strict=True)) for other in front):
                front.append(costs)
                best.add(point)
    return [row for row in rows if row[1] in best]


def check_exact(lake, query, answer):
    expected = brute_force(query, lake.rows(query))
    if query.distinct:
        links = sum(map(len, query.chains))
        assert set(answer) <= {outputs for outputs, _ in expected}, query.sql()
        assert Counter(row[-links:] for row in answer) == Counter({row[1] for row in expected}), query.sql()
    else:
        assert Counter(answer) == Counter(outputs for outputs, _ in expected), query.sql()


@pytest.fixture(scope="module")
def lake(tmp_path_factory):
    return Lake(tmp_path_factory.mktemp("lake"), seed=0, rows=1000)


@pytest.mark.parametrize("seed", range(3))
def test_exact_skylines_of_generated_queries(program, lake, seed):
    generator = Generator(seed)
    queries = [generator.query() for _ in range(20)]
    answers = lake.run(program, [query.sql() for query in queries])
    for query, answer in zip(queries, answers, strict=True):
        check_exact(lake, query, answer)
    plans = lake.run(program, [f"EXPLAIN {query.sql()}" for query in queries[:10]])
    assert sum("SkylineScanExec" in str(plan) for plan in plans) > len(plans) / 2


@pytest.mark.parametrize(
    "rest",
    [
        "JOIN gaps b ON b.k = a.k AND b.g = f.arm",
        "JOIN gaps b ON b.k = a.k WHERE b.g = f.arm OR b.x > 40",
        "WHERE NOT EXISTS (SELECT 1 FROM gaps b WHERE b.k = a.k AND b.g = f.arm)",
        "LEFT JOIN gaps b ON b.k = a.k WHERE coalesce(b.g, 0) = f.arm",
        "WHERE a.g + f.arm = 1",
    ],
)
def test_arms_with_constants_of_their_own_share_a_side(program, lake, rest):
    union = "SELECT id, k, x, 0 AS arm FROM mixed UNION ALL SELECT id, k, x, 1 AS arm FROM ordered"
    chains = [[("f.x", "MIN")], [("f.arm", "DIFF")], [("a.id", "DIFF")]]
    query = Query(["f.id", "f.arm", "a.id"], f"({union}) f JOIN once a ON f.k = a.k {rest}", chains)
    check_exact(lake, query, *lake.run(program, [query.sql()]))


def test_keys_and_best_values_of_a_side_rule_out_rows(program, lake):
    long_front, short_front = [[("f.x", "MIN")], [("f.y", "MIN")]], [[("f.x", "MIN")], [("a.g", "MAX")]]
    sources = [
        *(
            (f"ordered f JOIN few a ON f.{key} = a.{key}", long_front)
            for key in ["k", "coded", "day", "huge"]
        ),
        ("ordered f JOIN few a ON f.byte = a.unsigned", long_front),
        ("ordered f JOIN once a ON f.k = a.k JOIN few b ON a.k = b.k", long_front),
        ("hive f JOIN (SELECT * FROM few ORDER BY id LIMIT 1) a ON f.part = a.part", long_front),
        ("ordered f JOIN repeats a ON f.link = a.k", short_front),
        ("hive f LEFT JOIN repeats a ON f.link = a.k", short_front),
    ]
    queries = [Query(["f.note", "a.note"], source, chains) for source, chains in sources]
    answers = lake.run(program, [query.sql() for query in queries])
    for query, answer, report in zip(queries, answers, program.reports, strict=True):
        check_exact(lake, query, answer)
        assert report["rows_read"] < report["rows_total"] / 2, query.sql()


@pytest.mark.parametrize(
    "method, form, pick",
    [
        ("blocks", "APPROX SKYLINE 0.4 0.4", ""),
        ("blocks", "APPROX SKYLINE 0.4 0.4", "PICK 3"),
        ("blocks", "APPROX SKYLINE SAMPLE 40 ROWS", ""),
        ("blocks", "SKYLINE", "PICK 3"),
        ("rows", "APPROX SKYLINE 0.6 0.5", ""),
    ],
)
def test_samples_are_rows_of_the_join_and_follow_the_seed(program, lake, method, form, pick):
    generator = Generator(method + form + pick)
    queries = [generator.query() for _ in range(5)]
    settings = f"SET skyline.seed = 5; SET skyline.sampling = '{method}'; SET datafusion.execution"
    one, many = (
        lake.run(program, [f"{settings}.target_partitions = {n}; {q.sql(form, pick)}" for q in queries])
        for n in (1, 5)
    )
    assert not all(report["exact"] for report in program.reports)
    for query, answer, again in zip(queries, one, many, strict=True):
        assert Counter(answer) <= Counter(outputs for outputs, _ in lake.rows(query)), query.sql(form, pick)
        assert Counter(answer) == Counter(again), query.sql(form, pick)
