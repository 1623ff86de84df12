"""`skyline serve` with Arrow's Flight SQL JDBC driver, whose jar $JDBC_DRIVER names."""

import os
import re
import subprocess
from pathlib import Path

import numpy as np
from conftest import POINTS, TOKEN, front

ROOT = Path(__file__).parents[2]
DRIVER = os.environ.get("JDBC_DRIVER", "flight-sql-jdbc-driver-18.3.0.jar")

TABLES = """
CREATE TABLE k (
    id INT NOT NULL PRIMARY KEY, name VARCHAR, tiny TINYINT, octet TINYINT UNSIGNED, big BIGINT UNSIGNED,
    ratio REAL, price DECIMAL(10, 2), born DATE, clock TIME, seen TIMESTAMP
) AS VALUES
    (1, NULL, 100, 200, 1, 0.1, 1.25, '2025-06-02', '12:00:00', '2025-06-02 12:00:00'),
    (2, 'it''s', -100, 0, 18446744073709551615, 0.2, 20, '1969-01-01', '12:00:00.000001',
     '2025-06-02 12:00:00.000001');
CREATE DATABASE far;
CREATE SCHEMA far.away;
CREATE VIEW far.away.here AS SELECT 'far';
"""


def java(source, *arguments):
    """Runs a Java source file with the flags that the docs give, and returns its output."""
    assert Path(DRIVER).is_file(), (
        "set JDBC_DRIVER to the driver's jar, which docs/flight.md shows how to get"
    )
    flags = ["--add-opens=java.base/java.nio=ALL-UNNAMED", "-Duser.timezone=UTC", "-cp", DRIVER]
    done = subprocess.run(["java", *flags, source, *arguments], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_driver_gets_the_right_answers_over_tls(serve, certificate):
    server = serve("--tls-cert", certificate[0], "--tls-key", certificate[1], init=TABLES)
    checks = ROOT / "tests" / "jdbc" / "Checks.java"
    assert "all checks passed" in java(checks, server.address, TOKEN, certificate[0], server.log)


def test_the_example_in_the_docs_prints_the_skyline(serve, tmp_path):
    init = "DROP TABLE t; CREATE VIEW t AS SELECT id, a AS a1, b AS a2 FROM v"
    server = serve(token="secret", init=init)
    [example] = re.findall(r"```java\n(.*?)```", (ROOT / "docs" / "flight.md").read_text(), re.DOTALL)
    (tmp_path / "Front.java").write_text(example.replace("127.0.0.1:32010", server.address))
    matching = np.flatnonzero(POINTS[:, 0] > 0.5)
    printed = java(tmp_path / "Front.java").split()
    assert sorted(map(int, printed)) == matching[front(POINTS[matching])].tolist()
