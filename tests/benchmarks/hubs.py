"""Beside a hub's ensemble: python -m tests.benchmarks.hubs FOLDER SIGNAL

FOLDER holds as_of.csv.gz, final.csv.gz and submitted.csv.gz, whose models include "ensemble" and
"baseline". The settings were developed on every other block of four forecast dates, from the first.
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayesepi as be
from tests.benchmarks.common import measure, row

MEMBERS = {
    "autoregression": be.models.Autoregression(),
    "renewal": be.models.Renewal(engine="laplace", days=112, damping=0.6),
}


def main(folder, signal):
    source, truth = folder / "as_of.csv.gz", folder / "final.csv.gz"
    with tempfile.TemporaryDirectory() as out:
        arguments = ["--model", "auto", "--weekly", "--horizon", 4, "--signal", signal, "--seed", 1]
        row("Seconds", measure("-m", "bayesepi", "backtest", source, *arguments, "--out", out)[0])
        ours = be.score(Path(out, "forecasts.csv"), truth, weekly=True)
    started = time.perf_counter()
    members = be.backtest(
        source, MEMBERS, weekly=True, signal=signal, truth=truth, seed=1, draws=250
    )
    row("The members, seconds", time.perf_counter() - started)
    theirs = be.score(folder / "submitted.csv.gz", truth, weekly=True).query("signal == @signal")
    targets = theirs.query("model == 'ensemble'")[["forecast_date", "region", "date", "scale"]]
    every = pd.concat([ours, members.scores.replace({"baseline": "our baseline"}), theirs]).merge(
        targets
    )
    every.attrs = {}
    dates = np.unique(every["forecast_date"])
    held_out = every["forecast_date"].isin(dates[np.arange(dates.size) // 4 % 2 == 1])
    whole, logs = be.rank(every), be.rank(every, scale="log")
    parts = [be.rank(every[own])["relative_wis"] for own in (~held_out, held_out)]
    row("Model", "Score", "On logs", "In 50%", "In 95%", "Developed on", "Held out", "Missed")
    for model, own in whole.iterrows():
        scores = (own["relative_wis"], logs.loc[model, "relative_wis"])
        held = (f"{own[f'coverage_{width}']:.1%}" for width in (50, 95))
        row(
            model,
            *(f"{s:.3f}" for s in scores),
            *held,
            *(f"{p[model]:.3f}" for p in parts),
            int(own["missed"]),
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", be.BayesepiWarning)
    main(Path(sys.argv[1]), sys.argv[2])
