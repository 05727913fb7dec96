"""Whole commands, beside `import pymc`: python -m tests.benchmarks.commands [PART]

`hub` and `seasons` need the folders 'hubs' and 'seasons' beside BAYESEPI_DATA.
"""

import os
import sys
import tempfile
from pathlib import Path

from tests.benchmarks.common import best, measure, row
from tests.seasons.helpers import years_of

DEMO = ("forecast", "china-provinces", "--horizon", 28)


def timed(name, out, *arguments, env=None):
    seconds, memory = measure("-m", "bayesepi", *arguments, "--seed", 1, "--out", out, env=env)
    row(name, seconds, seconds / PEER[0], round(memory))


def default(out):
    empty = {name: str(out / name) for name in ("BAYESEPI_CACHE", "MPLCONFIGDIR")}
    for run in ("first", "repeat"):
        timed(f"The demo, {run} run", out / run, *DEMO, env=os.environ | empty)
    files = {(out / run / "forecast.csv").read_bytes() for run in ("first", "repeat")}
    row("The two forecasts are identical", len(files) == 1)
    readme = ("forecast", "examples/cases.csv", "--horizon", 14)
    timed("The README's forecast", out / "readme", *readme, env=os.environ | empty)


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
    PEER = best("-c", "import pymc")
    row("Command", "Seconds", "Times import pymc", "MB")
    row("import pymc", PEER[0], 1, round(PEER[1]))
    for part in sys.argv[1:] or ("default", "hub", "seasons", "others"):
        with tempfile.TemporaryDirectory() as folder:
            globals()[part](Path(folder))
