"""Forecasts on machines that are shared, locked down, or start processes by spawning."""

import os
import subprocess
import sys

import pytest

from tests.helpers import counts_of, logistic_wave, noisy

pytestmark = pytest.mark.slow
_CACHES = ("XDG_CACHE_HOME", "XDG_CONFIG_HOME", "PYTENSOR_FLAGS", "BAYESEPI_CACHE", "MPLCONFIGDIR")


@pytest.fixture
def source(tmp_path):
    counts = counts_of(noisy(logistic_wave(40), 1))
    counts["cases"].rename("new_cases").to_dataframe().to_csv(tmp_path / "cases.csv")
    return tmp_path / "cases.csv"


def started(source, out, home, model):
    command = [sys.executable, "-m", "bayesepi", "forecast", source, "--model", model]
    command += ["--draws", "100", "--seed", "1", "--out", out]
    env = {k: v for k, v in os.environ.items() if k not in _CACHES} | {"HOME": str(home)}
    return subprocess.Popen(command, env=env, stderr=subprocess.PIPE, text=True)


def test_two_forecasts_fill_one_empty_cache_at_once(source, tmp_path):
    (home := tmp_path / "home").mkdir()
    both = [started(source, tmp_path / own, home, "boltzmann") for own in "ab"]
    for process in both:
        errors = process.communicate()[1]
        assert process.returncode == 0, errors
    assert (tmp_path / "a/forecast.csv").read_bytes() == (tmp_path / "b/forecast.csv").read_bytes()


def test_a_home_that_cannot_be_written(source, tmp_path):
    # Nobody can make a folder below a file, not even root.
    process = started(source, tmp_path / "out", source / "home", "boltzmann")
    errors = process.communicate()[1]
    assert process.returncode == 0, errors
    assert "not a writable" not in errors
    assert (tmp_path / "out/report.html").is_file()


def test_a_script_needs_no_main_guard_under_spawn(source, tmp_path):
    (script := tmp_path / "script.py").write_text(f"""
import multiprocessing
import bayesepi as be
from bayesepi.inference import racos

multiprocessing.set_start_method("spawn")
print("started")
racos._WORTH_WORKERS = 0
be.fit({str(source)!r}, "boltzmann", seed=1, draws=50).forecast(3)
be.backtest({str(source)!r}, "baseline", cutoffs=4, seed=1)
mlsim = be.models.MLSim(population=1e6, containment="2021-03-25", budget=100, repeats=4)
be.estimate({str(source)!r}, mlsim, seed=1)
be.fit({str(source)!r}, mlsim, seed=1, draws=100, chains=2)
print("finished")
""")
    env = os.environ | {"BAYESEPI_CORES": "2"}
    done = subprocess.run([sys.executable, script], env=env, capture_output=True, text=True)
    assert done.stdout.split() == ["started", "finished"], done.stderr
