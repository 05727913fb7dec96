"""Whole commands, beside the import of the libraries: python -m tests.benchmarks.commands [PART]

`weekly`, `hub` and `seasons` need the folders 'hubs' and 'seasons' beside BAYESEPI_DATA.
"""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from tests.benchmarks.common import best, measure, row
from tests.seasons.helpers import years_of

UNIT = ("-c", "import numpy, scipy.stats, pandas, xarray, numba")
DEMO = ("forecast", "china-provinces", "--horizon", 28)


def timed(name, out, *arguments, env=None, of=1):
    """The median of so many runs, each beside a run of the unit."""
    command = ("-m", "bayesepi", *arguments, "--seed", 1, "--out", out)
    runs = [(measure(*UNIT)[0], *measure(*command, env=env)) for _ in range(of)]
    unit, seconds, memory = np.median(runs, axis=0)
    saved = out / "fit.nc"
    size = saved.stat().st_size / 1e6 if saved.is_file() else ""
    row(name, seconds, seconds / unit, round(memory), size)


def memory_of_all_processes(*arguments, env):
    """The peak of the summed proportional set sizes, in MB, so that shared pages count once."""
    command = [sys.executable, "-m", "bayesepi", *map(str, arguments)]
    process = psutil.Popen(command, env=env, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    peak = 0
    while process.poll() is None:
        with suppress(psutil.Error):
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(one.memory_full_info().pss for one in family))
        time.sleep(0.02)
    if process.returncode:
        raise SystemExit(f"failed: {' '.join(command)}")
    return round(peak / 2**20)


def default(out):
    empty = {name: str(out / name) for name in ("BAYESEPI_CACHE", "MPLCONFIGDIR")}
    timed("The demo, first run", out / "first", *DEMO, env=os.environ | empty)
    timed("The demo, again", out / "repeat", *DEMO, env=os.environ | empty, of=5)
    files = {(out / run / "forecast.csv").read_bytes() for run in ("first", "repeat")}
    row("The two forecasts are identical", len(files) == 1)
    readme = ("forecast", "examples/cases.csv", "--horizon", 14)
    timed("The README's forecast", out / "readme", *readme, env=os.environ | empty, of=5)


def weekly(out):
    source = Path(os.environ["BAYESEPI_DATA"]).parent / "hubs/flusight-2023-24/as_of.csv.gz"
    command = (
        "forecast",
        source,
        "--as-of",
        "2024-01-13",
        "--disease",
        "influenza",
        "--horizon",
        4,
    )
    empty = {"BAYESEPI_CACHE": str(out / "cache")}
    timed("FluSight's 52 regions, first run", out, *command, env=os.environ | empty)
    timed("FluSight's 52 regions, again", out, *command, env=os.environ | empty, of=5)
    together = memory_of_all_processes(*command, "--out", out, env=os.environ | empty)
    row("FluSight, with its fork", "", "", together, "")


def hub(out):
    source = Path(os.environ["BAYESEPI_DATA"]).parent / "hubs/flusight-2023-24/as_of.csv.gz"
    arguments = ["--model", "auto", "--weekly", "--horizon", 4, "--signal", "admissions"]
    timed("The FluSight backtest", out, "backtest", source, *arguments)


def seasons(out):
    source = Path(os.environ["BAYESEPI_DATA"]).parent / "seasons/vietnam/counts.csv.gz"
    dengue = ("forecast", source, "--signal", "cases", "--disease", "dengue", "--horizon", 6)
    table = years_of(10, regions=400)["cases"].to_series().rename("new_cases")
    table.to_csv(out / "regions.csv")
    for _ in range(2):
        timed("The demo", out / "demo", *DEMO)
        timed("Vietnam's provinces", out / "dengue", *dengue)
        timed("The same with no track record", out / "dengue", *dengue, "--track-record", 0)
        timed("Alerts for 400 regions", out / "alerts", "alerts", out / "regions.csv")


def others(out):
    row("--help", *best("-m", "bayesepi", "--help"))
    timed("The demo by one curve", out, *DEMO, "--model", "boltzmann")
    timed("reproduce fu2020", out / "fu", "reproduce", "fu2020")


if __name__ == "__main__":
    row("Command", "Seconds", "Units", "MB", "fit.nc, MB")
    seconds, memory = best(*UNIT)
    row("The unit", seconds, 1, round(memory))
    for part in sys.argv[1:] or ("default", "weekly", "hub", "seasons", "others"):
        with tempfile.TemporaryDirectory() as folder:
            globals()[part](Path(folder))
