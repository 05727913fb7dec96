"""A real scheduler and workers, started here on loopback."""

import json
import os
import socket
import subprocess
import sys
import time

import pandas as pd
import pytest
import xarray as xr
from distributed import Client

import bayesepi as be
from tests.helpers import bayesepi, counts_of, logistic_wave, noisy

COUNTS = counts_of({own: noisy(logistic_wave(45), at) for at, own in enumerate("abc")})


def until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return found


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """Each process has a folder of its own to work in."""
    processes = []

    def start(*arguments):
        command = [
            sys.executable,
            "-m",
            "dask",
            *arguments,
            "--host",
            "127.0.0.1",
            "--no-dashboard",
        ]
        command += ["--dashboard-address", "127.0.0.1:0"]
        processes.append(subprocess.Popen(command, cwd=tmp_path_factory.mktemp("node")))

    file = tmp_path_factory.mktemp("scheduler") / "address.json"
    try:
        start("scheduler", "--port", "0", "--scheduler-file", file)
        until(lambda: file.exists() and file.read_text().endswith("}"))
        address = json.loads(file.read_text())["address"]
        for _ in range(2):
            start("worker", address, "--nthreads", "1", "--no-nanny")
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            yield client, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.slow
def test_a_fit_on_the_cluster_is_the_local_one(cluster):
    remote, local = (
        be.fit(COUNTS, "boltzmann", seed=1, draws=100, scheduler=own) for own in (cluster[0], None)
    )
    xr.testing.assert_identical(remote.posterior, local.posterior)


@pytest.mark.slow
def test_killing_the_command_and_then_a_worker_loses_nothing(cluster, tmp_path):
    (client, workers), source, out = cluster, tmp_path / "cases.csv", tmp_path / "out"
    COUNTS["cases"].rename("new_cases").to_dataframe().to_csv(source)
    command = [sys.executable, "-m", "bayesepi", "backtest", source, "--model", "boltzmann"]
    command += ["--seed", "1", "--draws", "100", "--horizon", "3", "--out", out]
    command += ["--scheduler", client.scheduler.address]

    def finished():
        return {path: path.stat().st_mtime_ns for path in out.glob(".tasks/*.npz")}

    with subprocess.Popen(command) as first:
        until(lambda: len(finished()) >= 4)
        first.kill()
    kept = finished()
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as second:
        until(lambda: len(finished()) > len(kept) and all(client.processing().values()))
        workers[0].kill()
        assert f"{len(kept)} of 20 tasks were finished before" in second.communicate()[1]
    assert kept.items() < finished().items()
    local = be.backtest(source, "boltzmann", seed=1, draws=100, horizon=3).forecasts
    assert pd.read_csv(out / "forecasts.csv")["value"].tolist() == local["value"].tolist()


@pytest.mark.slow
def test_an_unreachable_scheduler(tmp_path):
    with socket.socket() as held:
        # The port is ours, and nothing listens on it.
        held.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{held.getsockname()[1]}"
        done = bayesepi("backtest", "china-provinces", "--scheduler", address, "--out", tmp_path)
    assert done.returncode == 2
    assert done.stderr.startswith(f"Error: No Dask scheduler answers at {address}")
    assert not os.listdir(tmp_path)  # noqa: PTH208
