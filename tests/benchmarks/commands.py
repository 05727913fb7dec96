"""Whole commands, beside `import pymc`: python -m tests.benchmarks.commands"""

import os
import tempfile
from pathlib import Path

from tests.benchmarks.common import best, measure, row

FORECAST = ("-m", "bayesepi", "forecast", "china-provinces", "--horizon", 28, "--seed", 1)
README = ("-m", "bayesepi", "forecast", "examples/cases.csv", "--horizon", 14, "--seed", 1)


def main():
    peer = best("-c", "import pymc")

    def show(name, result):
        row(name, result[0], result[0] / peer[0], round(result[1]))

    row("Command", "Seconds", "Times import pymc", "MB")
    show("import pymc", peer)
    show("--help", best("-m", "bayesepi", "--help"))
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder)
        for model in ("boltzmann", "curves"):
            fresh = os.environ | {"BAYESEPI_CACHE": str(out / "cache" / model)}
            runs = [out / model / run for run in ("first", "repeat")]
            for run in runs:
                show(
                    f"{model}, {run.name} run",
                    measure(*FORECAST, "--model", model, "--out", run, env=fresh),
                )
            same = len({(run / "forecast.csv").read_bytes() for run in runs}) == 1
            row(f"{model}: the two forecasts are identical", same)
        show("The README's forecast", measure(*README, "--out", out / "readme", env=fresh))
        show(
            "reproduce fu2020",
            measure("-m", "bayesepi", "reproduce", "fu2020", "--out", out / "fu"),
        )


if __name__ == "__main__":
    main()
