"""Starts the program named by $SKYLINE."""

import datetime
import ipaddress
import json
import os
import re
import subprocess
import time

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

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


def environment(home, **more):
    """Nothing of the developer's, and no way to a cloud's metadata address."""
    nowhere = "127.0.0.1:9"
    return {
        "HOME": str(home),
        "AWS_EC2_METADATA_DISABLED": "true",
        "GCE_METADATA_HOST": nowhere,
        "GCE_METADATA_IP": nowhere,
        "IDENTITY_ENDPOINT": f"http://{nowhere}",
    } | more


class Program:
    """Runs statements, each call in a process of its own."""

    def __init__(self, home):
        self.home = home

    def _run(self, sql, env):
        log = self.home / "report.jsonl"
        command = [PROGRAM, "--format", "ndjson", "--report", log, "-c", sql]
        done = subprocess.run(
            command, capture_output=True, text=True, env=environment(self.home, **env), timeout=120
        )
        assert "panicked" not in done.stderr
        self.reports = [json.loads(line) for line in log.read_text().splitlines()]
        return done

    def rows(self, sql, **env):
        done = self._run(sql, env)
        assert done.returncode == 0, done.stderr
        return [json.loads(line) for line in done.stdout.splitlines()]

    def ids(self, sql, **env):
        return sorted(row["id"] for row in self.rows(sql, **env))

    def refusal(self, sql, **env):
        done = self._run(sql, env)
        assert done.returncode == 1, done.stdout
        return done.stderr


@pytest.fixture
def program(tmp_path_factory):
    return Program(tmp_path_factory.mktemp("home"))


class Server:
    def __init__(self, folder, flags, token, init):
        self.lake = folder / "lake"
        self.lake.mkdir()
        columns = {"id": np.arange(len(POINTS)), "a": POINTS[:, 0], "b": POINTS[:, 1]}
        columns["name"] = [f"row {row}" for row in columns["id"]]
        pq.write_table(pa.table(columns), self.lake / "0.parquet", row_group_size=200)
        (folder / "init.sql").write_text(
            f"CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION '{self.lake}/';"
            f"CREATE VIEW v AS SELECT * FROM '{self.lake}/'; {init}"
        )
        self.log = folder / "log"
        command = [PROGRAM, "serve", "--listen", "127.0.0.1:0", "--init", folder / "init.sql", *flags]
        with self.log.open("w") as log:
            env = environment(folder, **({"SKYLINE_TOKEN": token} if token else {}))
            self.process = subprocess.Popen(command, stderr=log, env=env)

    def wait_until_listening(self):
        self.address = wait_for(lambda: re.search(r"listening on (\S+)", self.log.read_text()))[1]
        self.url = f"grpc://{self.address}"
        return self


@pytest.fixture
def serve(tmp_path):
    servers = []

    def start(*flags, token=TOKEN, init=""):
        servers.append(Server(tmp_path, flags, token, init))
        return servers[-1].wait_until_listening()

    yield start
    for server in servers:
        server.process.kill()
        server.process.wait()
        assert "panicked" not in server.log.read_text() and TOKEN not in server.log.read_text()


@pytest.fixture
def certificate(tmp_path):
    """The paths of a certificate for 127.0.0.1 and of its key."""
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "skyline test")])
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    loopback = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    pem = serialization.Encoding.PEM
    certificate = builder.add_extension(loopback, False).sign(key, hashes.SHA256()).public_bytes(pem)
    (tmp_path / "cert").write_bytes(certificate)
    (tmp_path / "key").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    return tmp_path / "cert", tmp_path / "key"
