"""Real processes: Ctrl-C, kills, and what a model writes to standard output."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from runs import Run, save, uniform
from support import WITH_MPI, needs_mpi, run_tool

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc, and uses Linux's signals"),
]

#: Far longer than anything takes. It only ends a test that has failed.
PATIENCE = 120

HANGING = """
import ctypes, multiprocessing, os
from pathlib import Path

def log_like(m):
    is_worker = multiprocessing.parent_process() is not None
    if is_worker or Path("the parent hangs").exists():
        # PyDLL keeps Python's lock, and no signal ends the wait for a lock that is already held.
        libc, lock = ctypes.PyDLL(None), ctypes.create_string_buffer(256)
        libc.pthread_mutex_lock(lock)
        Path(f"{os.getpid()}.hangs").touch()
        libc.pthread_mutex_lock(lock)
    return -m * m
"""


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def process_state(pid):
    """S while it waits, and Z once it has ended."""
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0]
    except OSError:
        return "Z"


@pytest.fixture
def start():
    """Starts `covlike evidence --jobs 2`, and returns it and the processes that hang."""
    started = []

    def start_and_wait(n_hanging):
        Path("hanging.py").write_text(HANGING)
        Path("run.evidence.txt").write_text("old")
        like = "import_module('hanging').log_like"
        save({"likelihood": {"like": like}, "params": {"m": {"prior": [0, 1]}}})
        words = ["evidence", "run.yaml", "--jobs", "2", "--force"]
        # A background job inherits "ignore Ctrl-C", but a handler is reset to the default.
        previous = signal.signal(signal.SIGINT, signal.default_int_handler)
        with Path("errors").open("w") as errors:
            command = [sys.executable, "-m", "covlike_cobaya", *words]
            started.append(subprocess.Popen(command, stderr=errors, start_new_session=True))
        signal.signal(signal.SIGINT, previous)

        def hanging():
            assert started[0].poll() is None, Path("errors").read_text()
            pids = [int(file.stem) for file in Path().glob("*.hangs")]
            return [pid for pid in pids if process_state(pid) == "S"]

        wait_until(lambda: len(hanging()) == n_hanging)
        return started[0], [int(file.stem) for file in Path().glob("*.hangs")]

    yield start_and_wait
    for process in started:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@pytest.mark.parametrize(
    ("event", "status", "message"),
    [
        ("Ctrl-C", 130, "covlike evidence: interrupted."),
        ("SIGTERM", 130, "covlike evidence: interrupted."),
        ("a killed worker", 2, "a worker process died (signal 9)"),
        ("a killed parent", -signal.SIGKILL, None),
    ],
)
def test_workers_that_hang_in_c_end_and_no_file_changes(start, event, status, message):
    process, workers = start(n_hanging=2)
    if event == "Ctrl-C":
        os.killpg(process.pid, signal.SIGINT)
    elif event == "SIGTERM":
        process.terminate()
    else:
        os.kill(workers[0] if event == "a killed worker" else process.pid, signal.SIGKILL)
    assert process.wait(PATIENCE) == status
    wait_until(lambda: {process_state(pid) for pid in workers} == {"Z"})
    errors = Path("errors").read_text()
    assert "Traceback" not in errors and (message is None or errors.count(message) == 1)
    assert [file.read_text() for file in Path().glob("*run.evidence*")] == ["old"]


def test_one_ctrl_c_ends_a_parent_that_hangs_in_c(start):
    Path("the parent hangs").touch()
    process, _ = start(n_hanging=1)
    os.killpg(process.pid, signal.SIGINT)
    assert process.wait(PATIENCE) == -signal.SIGKILL
    wait_until(lambda: "killed because it did not stop" in Path("errors").read_text())


NOISY = """
import atexit, ctypes, os, sys
from functools import cache

def make_noise(when):
    print("python", when, file=sys.__stdout__)
    ctypes.CDLL(None).puts(f"C {when}".encode())
    os.system(f"echo program {when}")

make_noise("at import")
atexit.register(make_noise, "at exit")
make_noise_once = cache(make_noise)

def model(a):
    make_noise_once(f"at work in {os.getpid()}")
    return [a] * 4
"""


@pytest.mark.parametrize("way", ["jobs", pytest.param("mpirun", marks=needs_mpi)])
def test_nothing_that_a_model_writes_enters_the_json(way):
    Path("noisy.py").write_text(NOISY)
    draws = np.random.default_rng(0).normal(size=(21, 4)).tolist()
    options = {"data": draws[0], "simulations": draws[1:], "model": "import_module('noisy').model"}
    save(Run("like", "MatchingPrior", {"a": uniform(-5, 5)}, n_params=1, **options).info())
    words = ["covlike", "check", "run.yaml", "--no-plot", "--splits", 4, "--json"]
    if way == "jobs":
        done = run_tool(*words, "--jobs", 2)
    else:
        done = run_tool("mpirun", "-n", 2, *words, env=WITH_MPI)
    assert list(json.loads(done.stdout)["parameters"]) == ["a"]
    for noise in "python at import", "C at work", "program at work", "C at exit":
        assert done.stderr.count(noise) >= 2


def test_a_report_that_meets_a_full_disk_goes_to_standard_error():
    words = ["design", "--range", "a=0:1", "--n-points", "5", "--json"]
    with Path("/dev/full").open("w") as full:
        command = [sys.executable, "-m", "covlike_cobaya", *words]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    message, report = done.stderr.split("\n", 1)
    assert done.returncode == 2 and "No space left" in message
    assert len(json.loads(report)["points"]) == 5
