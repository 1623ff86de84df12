"""What a scheduler and two executors on this one machine add to a query's time."""

import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack

import tables
from common import PROGRAM, execute, heading, median, ms, register, row, skyline, timed


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def start(stack: ExitStack, *arguments: str) -> str:
    """Returns the address of the process, once it listens."""
    port = free_port()
    command = [PROGRAM, *arguments, f"--listen=127.0.0.1:{port}"]
    process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
    stack.callback(process.kill)
    while process.poll() is None:
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return f"127.0.0.1:{port}"
        time.sleep(0.05)
    raise RuntimeError(f"{command} ended")


def main() -> None:
    large, small = (tables.from_pyarrow("shuffled", rows, 4) for rows in [100_000_000, 100_000])
    with ExitStack() as stack:
        scheduler = start(stack, "scheduler")
        for _ in range(2):
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            flags = [f"--scheduler={scheduler}", f"--control-port={free_port()}", f"--work-dir={folder}"]
            start(stack, "executor", "--cores=1", *flags)
        heading("Query", "One process", "Cluster", "Added")
        for name, table, query in [
            ("100,000 rows, exact, 2 criteria", small, skyline(2)),
            ("100M rows, ε = 0.01, 2 criteria", large, skyline(2, 0.01)),
            ("100M rows, exact, 2 criteria", large, skyline(2)),
            ("100M rows, exact, 4 criteria", large, skyline(4)),
        ]:
            seed, query = "SET skyline.seed = 1", f"{query} ORDER BY a1"
            local = timed(table, query, seed)
            remote = median(execute([query] * 8, [register(table), seed], [f"--cluster={scheduler}"])[1:])
            assert remote.rows == local.rows
            row(name, ms(local.seconds), ms(remote.seconds), ms(remote.seconds - local.seconds))


if __name__ == "__main__":
    main()
