"""The interactive shell, on a pseudo-terminal."""

import json
import os
import re
import socket

import pexpect
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from conftest import PROGRAM, environment

# The editor turns bracketed paste on as it starts to read.
READY = "\x1b[?2004h"


class Shell:
    def __init__(self, home, *flags, width=80, **env):
        env = environment(home, TERM="xterm", NO_COLOR="1", PATH=os.environ["PATH"], PAGER="cat") | env
        self.child = pexpect.spawn(
            PROGRAM, list(flags), cwd=home, env=env, encoding="utf-8", timeout=60, dimensions=(24, width)
        )
        self.child.delaybeforesend = None

    def lines(self, end=READY):
        """What is printed up to the next prompt."""
        self.child.expect_exact(end)
        return re.sub(r"\x1b\[[?\d;]*[a-zA-Z]", "", self.child.before).replace("\r", "").splitlines()

    def run(self, keys):
        self.child.send(keys + "\r")
        self.lines("\x1b[?2004l")
        return [line for line in self.lines() if line]


@pytest.fixture
def shell(tmp_path):
    started = []

    def start(*flags, **options):
        started.append(Shell(tmp_path, *flags, **options))
        if "-c" not in flags:
            started[-1].lines()
        return started[-1]

    yield start
    for one in started:
        one.child.close(force=True)


def cells(lines):
    return [[cell.strip() for cell in line.split("│")[1:-1]] for line in lines if line.startswith("│")]


def test_statements_span_lines_and_survive_errors_and_ctrl_c(shell):
    first = shell()
    child = first.child
    child.send("SELECT value + 700 AS best FROM range(5)\r")
    child.expect_exact("... ")
    lines = first.run("SKYLINE OF value MAX;")
    assert cells(lines)[2] == ["704"] and lines[-1].startswith("Exact skyline. Read 5 rows.")

    assert first.run("SELECT 1 SKYLINE OF;")[0].startswith("Error: Expected: a criterion")

    child.send("SELECT * FROM range(1000000000000) SKYLINE OF value;\r")
    child.expect("rows read")
    child.sendintr()
    assert first.lines()[-1].endswith("Cancelled.")

    # That Ctrl-C is spent: a resize does not bring it back to drop what is typed.
    child.send("SELECT 41")
    child.expect("1")
    child.setwinsize(30, 100)
    assert cells(first.run(" + 1;"))[2] == ["42"]
    child.sendeof()
    child.expect(pexpect.EOF)
    assert child.wait() == 0

    # The up arrow recalls the last statement of the session before.
    assert cells(shell().run("\x1b[A"))[2] == ["42"]


@pytest.mark.parametrize("width", [40, 80, 200])
def test_a_large_result_fits_the_screen_and_all_shows_the_rest(shell, tmp_path, width):
    columns = {f"column_{n}": range(n, n + 1000) for n in range(30)}
    pq.write_table(pa.table(columns), tmp_path / "t.parquet")
    terminal = shell(width=width)

    lines = terminal.run("SELECT * FROM 't.parquet';")
    assert len(lines) < 23 and max(map(len, lines)) <= width
    rows = cells(lines)[2:]
    assert [row[0] for row in rows] == [*map(str, range(6)), "⋮", *map(str, range(994, 1000))]
    assert rows[-1][-1] == "1028"
    assert f"1,000 rows (12 shown), 30 columns ({len(rows[0]) - 1} shown). \\all" in " ".join(lines)

    # These are the rows that were kept.
    (tmp_path / "t.parquet").unlink()
    rows = cells(terminal.run("\\all"))[2:]
    assert rows == [[str(row + n) for n in range(30)] for row in range(1000)]


def test_all_runs_a_huge_query_again_and_the_pager_may_stop_early(shell):
    terminal = shell(PAGER="head -n 6")
    assert "5,000,000 rows" in terminal.run("SELECT * FROM range(5000000);")[-1]
    lines = terminal.run("\\all")
    assert "runs again" in lines[0] and cells(lines)[2:] == [["0"], ["1"]]
    assert cells(terminal.run("SELECT 7;"))[2] == ["7"]


def test_a_format_is_the_same_on_a_terminal(shell):
    sql = "SELECT * FROM range(100)"
    lines = shell("--format", "table", "-c", sql).lines(pexpect.EOF)
    assert len(lines) == 104 and lines[53] == "| 50    |"
    assert shell("-c", sql).lines(pexpect.EOF)[-1] == "100 rows (12 shown). --format table shows everything."


def test_values_cannot_control_the_terminal_or_hide_an_error(shell):
    terminal = shell()
    lines = terminal.run("SELECT 'a' || chr(10) || chr(27) || '[2J' AS a, NULL AS b, ['x', NULL] AS c;")
    assert cells(lines)[2] == ["a\\n\\u{1b}[2J", "NULL", '["x", NULL]']
    (error,) = terminal.run("SELECT [arrow_cast(9000000000000000000, 'Timestamp(s)')] AS far;")
    assert error.startswith("Error: cannot print the column far")


def test_descriptions_and_plans_are_whole(shell):
    terminal = shell(width=50)
    names = [f"a_rather_long_name_of_the_column_{n}" for n in range(60)]
    terminal.run(f"CREATE TABLE t({', '.join(name + ' int' for name in names)});")
    for statement in ["DESCRIBE t;", "\\d t"]:
        lines = terminal.run(statement)
        assert max(map(len, lines)) <= 50
        assert "".join(row[0] for row in cells(lines)).endswith("".join(names))
    assert any(", ".join(names) in line for line in terminal.run("EXPLAIN SELECT * FROM t;"))
    assert cells(terminal.run(".tables"))[2:] == [["public", "t", "table"]]


def test_commands(shell, tmp_path):
    (tmp_path / "s.sql").write_text("SELECT 1 AS a")
    terminal = shell()
    assert terminal.run("\\all") == ["Error: there is no result to show"]
    terminal.run("\\rows 100")
    assert terminal.run("SELECT * FROM range(100);")[-1] == "100 rows"
    terminal.run(".mode csv")
    terminal.run("\\timing")
    *rows, time = terminal.run("\\i s.sql")
    assert rows == ["a", "1"] and time.startswith("Time: ")
    assert "no command \\z" in terminal.run("\\z")[0]
    assert any("\\all" in line for line in terminal.run("help"))
    terminal.child.send("\\q\r")
    terminal.child.expect(pexpect.EOF)
    assert terminal.child.wait() == 0


def test_tab_completes_from_a_later_line(shell, tmp_path):
    pq.write_table(pa.table({"Guest Rating": [3, 5], "price": [2, 1]}), tmp_path / "hotels.parquet")
    terminal = shell("--format", "csv")
    # A first run, so that no Tab depends on how fast the file opens.
    terminal.run("DESCRIBE 'hot\t;")
    up, down, end = "\x1b[A", "\x1b[B", "\x05"
    lines = terminal.run(f"sel\t\rFROM hot\t sky\tpri\t{up}gu\t{down}{end};")
    assert lines[:2] == ["Guest Rating", "5"]


def test_tab_leaves_the_network_and_pipes_alone(shell, tmp_path):
    os.mkfifo(tmp_path / "pipe.csv")
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"http://127.0.0.1:{server.getsockname()[1]}"
        # A local table whose files are on the server.
        metadata = {
            "format-version": 2,
            "location": "s3://lake/t",
            "current-schema-id": 0,
            "schemas": [{"schema-id": 0, "type": "struct", "fields": []}],
            "partition-specs": [{"spec-id": 0, "fields": []}],
            "default-spec-id": 0,
            "current-snapshot-id": 1,
            "snapshots": [{"snapshot-id": 1, "manifest-list": "s3://other/list.avro"}],
        }
        (tmp_path / "v1.metadata.json").write_text(json.dumps(metadata))
        keys = {"AWS_ACCESS_KEY_ID": "a", "AWS_SECRET_ACCESS_KEY": "b", "AWS_REGION": "us-east-1"}
        terminal = shell(AWS_ENDPOINT_URL=url, **keys)

        for table in [f"{url}/t.csv", "s3://lake/t/", "v1.metadata.json", "pipe.csv"]:
            terminal.child.send(f"SELECT * FROM '{table}\t\x15SELECT * FROM '{table}' WHERE zz\t\x15")
            assert cells(terminal.run("SELECT 7;"))[2] == ["7"]
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()
        with pytest.raises(OSError, match="No such device"):
            os.open(tmp_path / "pipe.csv", os.O_WRONLY | os.O_NONBLOCK)

        # A query does go there.
        server.settimeout(60)
        terminal.child.send("SELECT * FROM 'v1.metadata.json';\r")
        server.accept()[0].close()
