"""Reading long tables, beside pandas: python -m tests.benchmarks.reading"""

import multiprocessing
import tempfile
from pathlib import Path

from tests.benchmarks.common import best, row

# Times the call alone, so that imports do not blur the growth with size.
TIMED = """
import sys, time, warnings, pandas, bayesepi
warnings.simplefilter("ignore")
read = {}
started = time.perf_counter()
read(sys.argv[1])
print(time.perf_counter() - started, file=open(sys.argv[2], "a"), flush=True)
"""


def write(path, regions, days):
    import numpy as np
    import pandas as pd

    rng = np.random.default_rng(1)
    names = [f"{index:05}" for index in range(regions)]
    dates = pd.date_range("2020-01-01", periods=days).strftime("%Y-%m-%d")
    index = pd.MultiIndex.from_product([names, dates], names=["region", "date"])
    cases = rng.poisson(np.repeat(rng.lognormal(4, 1.5, regions), days))
    pd.Series(cases, index, name="cases").to_csv(path)


def main():
    row("Rows", "Reader", "Seconds in the call", "Seconds in all", "MB")
    with tempfile.TemporaryDirectory() as folder:
        path, log = Path(folder, "counts.csv"), Path(folder, "log")
        for regions, days in ((3000, 1000), (300, 1000), (3, 30)):
            # In another process, whose memory the measured ones then do not inherit.
            writer = multiprocessing.Process(target=write, args=(path, regions, days))
            writer.start()
            writer.join()
            for reader in ("bayesepi.read_counts", "pandas.read_csv") if regions > 3 else ():
                log.write_text("")
                seconds, megabytes = best("-c", TIMED.format(reader), path, log)
                row(
                    regions * days,
                    reader,
                    min(map(float, log.read_text().split())),
                    seconds,
                    round(megabytes),
                )
        seconds, megabytes = best("-m", "bayesepi", "inspect", path)
        row(regions * days, "bayesepi inspect", "", seconds, round(megabytes))


if __name__ == "__main__":
    main()
