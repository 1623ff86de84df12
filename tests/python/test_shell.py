"""The interactive shell, on a pseudo-terminal."""

import pexpect
from conftest import PROGRAM


def shell(home):
    child = pexpect.spawn(PROGRAM, env={"HOME": str(home), "TERM": "xterm"}, encoding="utf-8", timeout=60)
    child.expect("skyline> ")
    return child


def test_statements_span_lines_and_survive_errors_and_ctrl_c(tmp_path):
    child = shell(tmp_path)
    child.sendline("SELECT value + 700 AS best FROM range(5)")
    child.expect_exact("... ")
    child.sendline("SKYLINE OF value MAX;")
    child.expect("704")
    child.expect_exact("Exact skyline. Read 5 rows.")

    child.sendline("SELECT 1 SKYLINE OF;")
    child.expect("Error: Expected: a criterion")
    child.expect("skyline> ")

    child.sendline("SELECT * FROM range(1000000000000) SKYLINE OF value;")
    child.expect("rows read")
    child.sendintr()
    child.expect("Cancelled")
    child.expect("skyline> ")
    child.sendline("SELECT 41 + 1;")
    child.expect("42")
    child.expect("skyline> ")
    child.sendeof()
    child.expect(pexpect.EOF)
    assert child.wait() == 0

    # The up arrow recalls the last statement of the session before.
    child = shell(tmp_path)
    child.sendline("\x1b[A")
    child.expect("42")
    child.close()
