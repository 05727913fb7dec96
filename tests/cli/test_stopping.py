"""A command that is killed or interrupted leaves no worker, and no noise."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest

from bayesepi.counts.describe import counts_table
from bayesepi.files import write_csv
from tests.helpers import counts_of, logistic_wave, noisy

pytestmark = [pytest.mark.slow, pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")]

# Only so that a failure does not hang the tests.
PATIENCE = 60
BACKTEST = ["backtest", "china-provinces", "--model", "boltzmann", "--horizon", "3"]


def workers_of(command):
    workers = []
    for child in psutil.Process(command.pid).children():
        with suppress(psutil.Error):
            if "--process-name" in child.cmdline():
                workers.append(child)
    return workers


def wait_until(condition, command):
    while not condition():
        assert command.poll() is None, command.communicate()
        time.sleep(0.002)


@contextmanager
def running(arguments, out, cores=2):
    with subprocess.Popen(
        [sys.executable, "-m", "bayesepi", *arguments, "--out", out],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
        env=os.environ | {"BAYESEPI_CORES": str(cores)},
    ) as command:
        try:
            yield command
        finally:
            # The resource trackers ignore this signal, and clear up once the rest are gone.
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(command.pid, signal.SIGTERM)


def test_workers_that_have_no_task_yet_die_with_a_killed_backtest(tmp_path):
    with running(BACKTEST, tmp_path) as command:
        # By the time that the second exists, the first has been told how to start.
        wait_until(lambda: len(workers_of(command)) == 2, command)
        command.kill()
        # The pipe ends only when every process that inherited it has ended.
        command.communicate(timeout=PATIENCE)


def assert_ctrl_c_is_quiet(command):
    os.killpg(command.pid, signal.SIGINT)
    lines = command.communicate(timeout=PATIENCE)[0].splitlines()
    assert command.returncode == 130
    assert [line for line in lines if not line.startswith(("Note:", "Warning:"))] == [
        "Interrupted. No partial file was left."
    ]
    assert not list(Path("/dev/shm").glob(f"*[-_]{command.pid}[-_]*"))


@pytest.mark.parametrize("started", [1, 2])
def test_ctrl_c_while_a_backtests_workers_start(tmp_path, started):
    with running(BACKTEST, tmp_path) as command:
        wait_until(lambda: len(workers_of(command)) >= started, command)
        assert_ctrl_c_is_quiet(command)


def test_ctrl_c_in_the_middle_of_a_backtest(tmp_path):
    with running(BACKTEST, tmp_path) as command:
        wait_until(lambda: any(tmp_path.glob(".tasks/*.npz")), command)
        assert_ctrl_c_is_quiet(command)
    assert not list(tmp_path.rglob(".bayesepi-*"))


def test_ctrl_c_while_a_forecasts_workers_import(tmp_path):
    # Only a forecast of many regions, on more than two cores, starts processes.
    regions = {f"region {seed}": noisy(logistic_wave(), seed) for seed in range(50)}
    write_csv(counts_table(counts_of(regions)), source := tmp_path / "counts.csv")
    with running(["forecast", source, "--model", "boltzmann"], tmp_path, cores=3) as command:
        wait_until(lambda: any(sum(w.cpu_times()[:2]) > 0.05 for w in workers_of(command)), command)
        assert_ctrl_c_is_quiet(command)
