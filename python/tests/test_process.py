"""Imports, threads, signals and forks, and the program inside the package."""

import asyncio
import json
import multiprocessing
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import oracle
import pytest
from pyarrow import flight

import datafusion_skyline as sky

PROGRAM = [sys.executable, "-m", "datafusion_skyline"]
ENDLESS = "SELECT * FROM range(100000000000000) SKYLINE OF value"


def python(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def work(seed):
    points = np.random.default_rng(seed).random((70_000, 2))
    assert np.flatnonzero(sky.mask(points)).tolist() == oracle.front(points)
    return sky.sql("FROM range(1000) WHERE value >= $1 SKYLINE OF value", [seed])


def values(answers):
    return [answer.to_arrow()["value"][0].as_py() for answer in answers]


def test_nothing_heavy_is_imported_before_it_is_needed():
    heavy = "print(sorted({'numpy', 'pandas', 'polars', 'pyarrow', 'matplotlib'} & set(sys.modules)))"
    code = f"import sys, datafusion_skyline as s; repr(s.sql('SELECT 1')); {heavy}; s.mask([[1]]); {heavy}"
    assert python(code) == "[]\n['numpy']"


def test_threads():
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(work, range(8)))
    assert values(answers) == list(range(8)) and all(len(answer.reports) == 1 for answer in answers)


def test_an_event_loop():
    async def both():
        return [work(1), await asyncio.to_thread(work, 2)]

    assert values(asyncio.run(both())) == [1, 2]


def work_in_a_pool(method):
    work(0)
    with multiprocessing.get_context(method).Pool(2) as pool:
        assert values(pool.map_async(work, range(4)).get(120)) == list(range(4))
        with pytest.raises(sky.SkylineError, match="nowhere"):
            pool.apply_async(sky.sql, ["FROM nowhere"]).get(120)
    print("done")


@pytest.mark.parametrize("method", multiprocessing.get_all_start_methods())
def test_workers_after_the_parent_has_made_calls(method):
    # Other tests leave threads of gRPC and of Go in pytest's process, which make it unsafe to fork.
    path = f"import sys; sys.path.insert(0, {os.path.dirname(__file__)!r})"
    assert python(f"{path}; import test_process; test_process.work_in_a_pool({method!r})") == "done"


@pytest.mark.parametrize("call", [f"sky.sql('{ENDLESS}')", "sky.mask(points)", "sky.layers(points)"])
def test_ctrl_c_ends_a_call_and_the_next_one_works(call):
    # The timer's thread gets to send the signal only if the call has released the GIL.
    code = f"""if True:
        import signal, threading, numpy as np, datafusion_skyline as sky
        signal.signal(signal.SIGINT, signal.default_int_handler)
        points = np.random.default_rng(1).random((400_000, 40))
        try:
            threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
            {call}
        except KeyboardInterrupt:
            print(len(sky.sql("SELECT 1")))
    """
    assert python(code) == "1"


def run(*words, stdin=""):
    return subprocess.run([*PROGRAM, *words], input=stdin, capture_output=True, text=True, timeout=120)


def test_the_program_has_its_flags_input_and_statuses(tmp_path):
    (tmp_path / "two.sql").write_text("SELECT 2 AS n")
    done = run("--format=ndjson", "-c", "SELECT 1 AS n", "-f", tmp_path / "two.sql", "-c", "SELECT 3 AS n")
    assert [json.loads(line)["n"] for line in done.stdout.splitlines()] == [1, 2, 3]
    assert run("--format=csv", stdin="SELECT 4 AS n").stdout == "n\n4\n"
    assert run("--version").stdout == f"skyline {sky.__version__}\n"
    assert [run(*words).returncode for words in (["-c", "FROM nowhere"], ["--what"])] == [1, 2]


def start(*words):
    def as_in_a_terminal():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    env = {name: value for name, value in os.environ.items() if name not in ("SKYLINE_TOKEN", "RUST_LOG")}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "stdin": subprocess.DEVNULL}
    return subprocess.Popen([*PROGRAM, *words], **pipes, text=True, env=env, preexec_fn=as_in_a_terminal)


def test_ctrl_c_ends_the_program():
    with start("--format=csv", "-c", "SELECT 1 AS started", "-c", ENDLESS) as program:
        try:
            assert program.stdout.readline() == "started\n"
            program.send_signal(signal.SIGINT)
            assert program.wait(60) in (-signal.SIGINT, 128 + signal.SIGINT)
        finally:
            program.kill()


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_the_server_answers_and_stops(stop):
    with start("serve", "--listen", "127.0.0.1:0") as server:
        try:
            line = next(line for line in server.stdout if "listening on " in line)
            with flight.connect(f"grpc://{line.split('listening on ')[1].split()[0]}") as client:
                assert client.list_actions()
            server.send_signal(stop)
            assert server.wait(60) == 0
        finally:
            server.kill()
