import contextlib
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

import dyntex
from dyntex.filters.named import make_filter
from dyntex.tables import filter_file
from dyntex.tables.ranks import Ranks
from oracles import assert_close, holes, random_arrays, random_system


@pytest.fixture
def job(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    system = random_system(0, m=5, means=True)
    y = holes(system.sample(30, 13)[1].numpy(), 0)
    y[:, 10:14] = np.nan
    system.save("system.npz")
    np.save("y.npy", y)
    return system, y


@pytest.mark.parametrize(
    "name", ["kalman", "pkf", *(pytest.param(name, marks=pytest.mark.slow) for name in ("tic", "stationary"))]
)
def test_results_do_not_depend_on_the_chunks(name, job, monkeypatch):
    system, y = job
    expected = make_filter(name, system, 30).run(y, seed=5)
    for chunk, budget in [(None, 2**27), (1, 2**27), (5, 2**27), (None, 500)]:  # the last splits each sequence
        monkeypatch.setitem(filter_file._CHUNK_BYTES, "cpu", budget)
        dyntex.filter_file("system.npz", "y.npy", "x.npy", filter=name, chunk=chunk, seed=5, device="cpu", force=True)
        assert_close(np.load("x.npy"), expected, 1e-9)


@pytest.mark.parametrize("dtype", ["f4", ">f8", "i2"])
def test_one_sequence_in_any_layout(dtype, job):
    y = np.asfortranarray(np.arange(35).reshape(7, 5).astype(dtype))
    np.save("y.npy", y)
    assert dyntex.filter_file(job[0], "y.npy", "x.npy") == (7, 3)
    assert_close(np.load("x.npy"), dyntex.KalmanFilter(job[0]).run(y), 1e-6)


class Bomb:
    def __reduce__(self):
        return os.mkdir, ("unpickled",)


def test_bad_files_are_refused_and_no_pickle_is_loaded(job):
    np.savez("pickled.npz", **random_arrays(0) | {"A": np.array([Bomb()])})
    np.save("pickled.npy", np.array([Bomb()]))
    np.savez("short.npz", A=np.eye(2))
    np.save("infinite.npy", np.where(np.arange(13)[:, None, None] == 9, np.inf, job[1]))
    np.save("narrow.npy", job[1][..., :4])
    with open("y.npy", "rb") as whole, open("cut.npy", "wb") as cut:
        cut.write(whole.read(2000))
    before = sorted(os.listdir())
    for system, y, message in [
        ("pickled.npz", "y.npy", "pickled"),
        ("system.npz", "pickled.npy", "pickled"),
        ("short.npz", "y.npy", r"lacks \['C', 'P0', 'Q', 'R'\]"),
        ("system.npz", "infinite.npy", r"y\[9, 0, 0\] is inf"),
        ("system.npz", "narrow.npy", r"\(batch, steps, 5\) .* got \(13, 30, 4\)"),
        ("system.npz", "cut.npy", "not a whole"),
    ]:
        with pytest.raises(dyntex.DyntexError, match=message):
            dyntex.filter_file(system, y, "x.npy", chunk=4)
    assert sorted(os.listdir()) == before


def test_ranks_on_two_threads_write_one_file(job, monkeypatch):
    barrier = threading.Barrier(2, timeout=60)
    passed = [0, 0]

    class ThreadRanks(Ranks):
        def __init__(self, rank):
            self.rank, self.size = rank, 2

        def largest(self, value):
            passed[self.rank] = value
            barrier.wait()
            result = max(passed)
            barrier.wait()
            return result

    teams = [ThreadRanks(0), ThreadRanks(1)]
    monkeypatch.setattr(filter_file, "ranks", lambda shared: contextlib.nullcontext(teams.pop()))
    with ThreadPoolExecutor(2) as pool:
        options = {"filter": "pkf", "seed": 5, "chunk": 3, "device": "cpu"}
        list(pool.map(lambda _: dyntex.filter_file("system.npz", "y.npy", "new/x.npy", **options), range(2)))
    assert_close(np.load("new/x.npy"), make_filter("pkf", job[0], 30).run(job[1], seed=5), 1e-9)


def two_ranks(*arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    command = [
        *launch,
        f"--master-port={port}",
        "-m",
        "dyntex",
        "filter",
        "system.npz",
        "y.npy",
        "-o",
        "x.npy",
        *arguments,
    ]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    return subprocess.Popen([*command, "--device=cpu"], env=os.environ | loopback, stderr=subprocess.PIPE, text=True)


@pytest.mark.slow
def test_two_ranks_give_the_result_of_one(job):
    process = two_ranks("--filter=pkf", "--seed=5", "--chunk=3")
    log = process.communicate(timeout=120)[1]
    assert process.returncode == 0 and log.count("Wrote x.npy") == 1, log
    assert_close(np.load("x.npy"), make_filter("pkf", job[0], 30).run(job[1], seed=5), 1e-9)


@pytest.mark.slow
def test_a_rank_that_dies_leaves_no_output(job, tmp_path):
    np.save("y.npy", np.tile(job[1], (400, 1, 1)))
    process, deadline = two_ranks("--filter=pkf", "--chunk=1"), time.monotonic() + 120
    while not any(path.stat().st_size for path in tmp_path.glob(".*partial")):
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.05)
    (victim,) = (child for child in psutil.Process(process.pid).children() if child.environ().get("RANK") == "1")
    victim.send_signal(signal.SIGKILL)
    process.communicate(timeout=120)
    assert process.returncode != 0 and sorted(os.listdir()) == ["system.npz", "y.npy"]


@pytest.mark.parametrize("name", ["x.mp4", "x.npz", "new/x.PNG"])
def test_an_output_that_is_no_array_or_table_is_refused(name, job):
    with pytest.raises(dyntex.DyntexError, match=r"\.npy, \.csv or \.tsv.*synthesize MODEL --latents"):
        dyntex.filter_file("system.npz", "y.npy", name)
    assert sorted(os.listdir()) == ["system.npz", "y.npy"]


def test_the_outputs_folder_is_made_only_for_a_result(job):
    np.save("infinite.npy", np.full((3, 5), np.inf))
    with pytest.raises(dyntex.DyntexError, match="inf"):
        dyntex.filter_file("system.npz", "infinite.npy", "new/x.npy")
    assert not os.path.exists("new")
    assert dyntex.filter_file("system.npz", "y.npy", "new/x.npy") == np.load("new/x.npy").shape
