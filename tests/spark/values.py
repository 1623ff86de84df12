"""Awkward values of each of Spark's types, as SQL."""

LONG_TEXT = "a long text that is cut short in the bounds of a file, "

# For each column, its type and its values.
PRIMITIVES = {
    "flag": ("BOOLEAN", ["true", "false"]),
    "tiny": ("TINYINT", ["-128", "0", "127"]),
    "small": ("SMALLINT", ["-32768", "1", "32767"]),
    "whole": ("INT", ["-2147483648", "-11", "-1", "0", "10", "2147483647"]),
    "big": ("BIGINT", ["-9223372036854775808", "-1", "9007199254740993", "9223372036854775807"]),
    "single": ("FLOAT", ["'NaN'", "'-Infinity'", "0.1", "'-0.0'", "'3.4e38'", "1.5", "'Infinity'"]),
    "twice": ("DOUBLE", ["0.1", "'NaN'", "'Infinity'", "'4.9e-324'", "'-1e308'", "0", "'-Infinity'"]),
    "cents": ("DECIMAL(7, 2)", ["-99999.99", "-0.01", "0", "1.28", "99999.99"]),
    "micros": ("DECIMAL(18, 6)", ["-999999999999.999999", "0.000001", "123456789012.345678"]),
    "huge": ("DECIMAL(38, 10)", ["-" + "9" * 28 + "." + "9" * 10, "0", "0.0000000128", "9" * 28 + ".5"]),
    "text": (
        "STRING",
        [
            "''",
            "' '",
            "'null'",
            "'a/b=c%20+d:'",
            "'Ωμέγα'",
            f"'{'😀' * 17}'",
            f"'{LONG_TEXT}1'",
            f"'{LONG_TEXT}2'",
        ],
    ),
    "bytes": ("BINARY", ["X''", "X'00'", "X'616263'", f"X'{'FF' * 20}'", "X'7F80'"]),
    "day": (
        "DATE",
        ["'0001-01-01'", "'1582-10-10'", "'1969-12-31'", "'1970-01-01'", "'2024-02-29'", "'9999-12-31'"],
    ),
}
TIMES = [
    "'1901-02-03 04:05:06.000007'",
    "'1969-12-31 23:59:59.999999'",
    "'1970-01-01 00:00:00'",
    "'2024-02-29 23:59:59.999999'",
    "'2024-03-01 00:00:00'",
    "'2300-01-01 12:00:00.123456'",
    "'9999-12-31 23:59:59.999999'",
]
PRIMITIVES |= {"instant": ("TIMESTAMP", TIMES), "wall": ("TIMESTAMP_NTZ", TIMES)}

NESTED = {
    "list": ("ARRAY<INT>", ["array()", "array(1, NULL, 3)", "array(NULL)"]),
    "lists": ("ARRAY<ARRAY<STRING>>", ["array(array('a'), NULL, array())", "array(array(NULL, 'b'))"]),
    "pairs": ("MAP<STRING, DOUBLE>", ["map('a', 1D, 'b', NULL)", "map('', double('NaN'))", "map()"]),
    "point": (
        "STRUCT<a: INT, deep: STRUCT<b: STRING, c: TIMESTAMP>>",
        [
            "struct(1, struct('x', timestamp '2300-01-01 00:00:01'))",
            "struct(NULL, NULL)",
            "struct(3, struct(NULL, NULL))",
        ],
    ),
    "points": (
        "ARRAY<STRUCT<a: DATE, b: DECIMAL(9, 2)>>",
        ["array(struct(date '2024-01-01', 1.5), NULL)", "array()"],
    ),
    "keyed": (
        "MAP<STRUCT<k: INT>, ARRAY<TIMESTAMP>>",
        ["map(struct(1), array(timestamp '1969-01-01 00:00:00.5', NULL))"],
    ),
}


def declared(columns):
    """Returns `id` and `columns` as CREATE TABLE takes them."""
    return ", ".join(["id BIGINT", *(f"{name} {kind}" for name, (kind, _) in columns.items())])


def selected(columns):
    """Returns a select list in which each column takes its values and NULL in turn, as `id` grows."""

    def column(name, kind, values):
        cases = " ".join(f"WHEN {nth} THEN CAST({value} AS {kind})" for nth, value in enumerate(values))
        return f"CASE id % {len(values) + 1} {cases} END AS {name}"

    return ", ".join(["id", *(column(name, *rest) for name, rest in columns.items())])
