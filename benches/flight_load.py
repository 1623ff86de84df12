"""`skyline serve` under 32 clients and 5,000 mixed queries, and what Flight adds to a small one."""

import random
import re
import subprocess
import tempfile
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import moocore
import numpy as np
import tables
from common import PROGRAM, heading, ms, register, row, skyline, timed
from pyarrow import flight
from true_error import true_error

CLIENTS, QUERIES, WAVES = 32, 5000, 5
EPSILON = 0.1
# Statistics rule out every row. They would not for `a1 < 0`, which a NaN may pass.
SMALL = "SELECT a1, a2 FROM t WHERE a1 BETWEEN 2 AND 3 SKYLINE OF a1, a2"
SQL = {
    "small": SMALL,
    "exact": skyline(2),
    "approximate": skyline(3, EPSILON),
    "malformed": "SELECT a1 FROM t SKYLINE OF a1 MIN MAX",
    "abandoned": "SELECT * FROM t",
}
MIX = {"small": 6, "exact": 4, "approximate": 6, "malformed": 2, "abandoned": 2}


def ask(client: flight.FlightClient, kind: str) -> np.ndarray | None:
    ticket = flight.Ticket(SQL[kind].encode())
    if kind == "malformed":
        try:
            client.do_get(ticket).read_all()
        except ValueError as error:
            assert "Expected" in str(error)
            return None
        raise AssertionError("a malformed query was answered")
    reader = client.do_get(ticket)
    if kind == "abandoned":
        reader.read_chunk()
        reader.cancel()
        return None
    return np.column_stack(reader.read_all().columns)


def overhead(url: str, folder: Path) -> None:
    client, direct, fetched = flight.connect(url), [], []
    for _ in range(500):
        start = time.perf_counter()
        ask(client, "small")
        direct.append(time.perf_counter() - start)
        start = time.perf_counter()
        info = client.get_flight_info(flight.FlightDescriptor.for_command(SMALL))
        client.do_get(info.endpoints[0].ticket).read_all()
        fetched.append(time.perf_counter() - start)
    local = timed(folder, SMALL, repeats=500).seconds
    heading("A small query, one client", "Median", "Added")
    row("In the program itself", ms(local), "")
    for name, times in [("`DoGet`", direct), ("`GetFlightInfo`, then `DoGet`", fetched)]:
        row(name, ms(float(np.median(times))), ms(float(np.median(times)) - local))


def load(url: str, folder: Path, pid: int) -> None:
    clients = [
        flight.connect(url, generic_options=[("grpc.use_local_subchannel_pool", 1)]) for _ in range(CLIENTS)
    ]
    times, answers, memory = defaultdict(list), defaultdict(list), []

    def work(client: flight.FlightClient, kinds: list[str]) -> None:
        for kind in kinds:
            start = time.perf_counter()
            answers[kind].append(ask(client, kind))
            times[kind].append(time.perf_counter() - start)

    rng, start = random.Random(1), time.perf_counter()
    with ThreadPoolExecutor(CLIENTS) as pool:
        for _ in range(WAVES):
            kinds = rng.choices(list(MIX), list(MIX.values()), k=QUERIES // WAVES)
            list(pool.map(work, clients, [kinds[k::CLIENTS] for k in range(CLIENTS)]))
            memory.append(int(subprocess.check_output(["ps", "-o", "rss=", "-p", str(pid)])) // 1024)
    elapsed = time.perf_counter() - start

    points = tables.load(folder, 3)
    exact = sorted(points[moocore.is_nondominated(points[:, :2], keep_weakly=True), :2].tolist())
    assert all(answer is not None and len(answer) == 0 for answer in answers["small"])
    assert all(answer is not None and sorted(answer.tolist()) == exact for answer in answers["exact"])
    errors = [true_error(answer, points) for answer in answers["approximate"]]
    assert np.mean(np.array(errors) > EPSILON) <= 0.05

    heading("Query", "Count", "Median", "90%", "99%")
    for kind in MIX:
        row(kind, len(times[kind]), *map(ms, np.percentile(times[kind], [50, 90, 99])))
    print(f"\n{QUERIES / elapsed:.0f} queries a second. Largest error: {max(errors):.4f}.")
    print(f"Resident megabytes after each {QUERIES // WAVES} queries: {memory}")


def main() -> None:
    folder = tables.generated(1_000_000, 5)
    with tempfile.TemporaryDirectory() as scratch:
        init, log = Path(scratch, "init.sql"), Path(scratch, "log")
        init.write_text(register(folder))
        command = [PROGRAM, "serve", "--listen=127.0.0.1:0", f"--init={init}"]
        with log.open("w") as errors, subprocess.Popen(command, stderr=errors) as server:
            try:
                while not (listening := re.search(r"listening on (\S+)", log.read_text())):
                    assert server.poll() is None, log.read_text()
                    time.sleep(0.05)
                overhead(f"grpc://{listening[1]}", folder)
                load(f"grpc://{listening[1]}", folder, server.pid)
            finally:
                server.terminate()


if __name__ == "__main__":
    main()
