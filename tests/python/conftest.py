"""Starts the program named by $SKYLINE."""

import os
import re
import subprocess
import time

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

PROGRAM = os.environ.get("SKYLINE", "skyline")
TOKEN = "s3cret-token"
POINTS = np.random.default_rng(1).random((60_000, 2))


def front(points):
    """The rows of a skyline on two criteria without ties."""
    order = np.argsort(points[:, 0])
    return sorted(order[points[order, 1] == np.minimum.accumulate(points[order, 1])].tolist())


def wait_for(find):
    for _ in range(1200):
        if found := find():
            return found
        time.sleep(0.05)
    raise TimeoutError


class Server:
    def __init__(self, folder, flags, token):
        self.lake = folder / "lake"
        self.lake.mkdir()
        columns = {"id": np.arange(len(POINTS)), "a": POINTS[:, 0], "b": POINTS[:, 1]}
        columns["name"] = [f"row {row}" for row in columns["id"]]
        pq.write_table(pa.table(columns), self.lake / "0.parquet", row_group_size=200)
        (folder / "init.sql").write_text(
            f"CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION '{self.lake}/';"
            f"CREATE VIEW v AS SELECT * FROM '{self.lake}/'"
        )
        self.log = folder / "log"
        command = [PROGRAM, "serve", "--listen", "127.0.0.1:0", "--init", folder / "init.sql", *flags]
        with self.log.open("w") as log:
            self.process = subprocess.Popen(
                command, stderr=log, env={"SKYLINE_TOKEN": token} if token else {}
            )

    def wait_until_listening(self):
        self.address = wait_for(lambda: re.search(r"listening on (\S+)", self.log.read_text()))[1]
        self.url = f"grpc://{self.address}"
        return self


@pytest.fixture
def serve(tmp_path):
    servers = []

    def start(*flags, token=TOKEN):
        servers.append(Server(tmp_path, flags, token))
        return servers[-1].wait_until_listening()

    yield start
    for server in servers:
        server.process.kill()
        server.process.wait()
        assert "panicked" not in server.log.read_text() and TOKEN not in server.log.read_text()
