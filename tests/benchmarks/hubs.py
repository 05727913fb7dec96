"""Beside a hub's ensemble: python -m tests.benchmarks.hubs FOLDER SIGNAL [DISEASE]

FOLDER holds as_of.csv.gz, final.csv.gz and submitted.csv.gz, whose models include "ensemble" and
"baseline". With --visits the counts come from as_of_with_visits.csv.gz.
"""

import argparse
import os
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayesepi as be
from tests.benchmarks.common import measure, row

MEMBERS = {
    "learned": be.models.Learned(),
    "autoregression": be.models.Autoregression(),
    "renewal": be.models.Renewal(engine="laplace", days=112, damping=0.6),
}


def near_peaks(scores):
    """The targets of the four weeks in a row that have a region's most counts."""
    outcomes = (
        scores.query("scale == 'count'").groupby(["date", "region"])["observed"].first().unstack()
    )
    before = (
        outcomes.rolling(4).sum().idxmax().reindex(scores["region"]).to_numpy() - scores["date"]
    ).dt.days
    return scores[before.between(0, 21)]


def spoilt(source, how, path):
    """The table with visits that are noise, or that triple or turn to noise in mid-season."""
    table = pd.read_csv(source, dtype={"region": str}, parse_dates=["as_of", "date"])
    figure = table.groupby(["region", "date"]).ngroup()
    noise = np.random.default_rng(1).lognormal(np.log(0.003), 0.3, figure.max() + 1)[figure]
    rows = table["signal"] == "ed_visits_share"
    if how != "noise":
        rows &= table["date"] >= table["as_of"].drop_duplicates().median()
    table["value"] = table["value"].mask(rows, 3 * table["value"] if how == "tripled" else noise)
    table.to_csv(path, index=False)
    return path


def main(folder, signal, disease, members, visits):
    source = folder / ("as_of_with_visits.csv.gz" if visits else "as_of.csv.gz")
    truth = folder / "final.csv.gz"
    with tempfile.TemporaryDirectory() as out:
        if visits not in (None, "real"):
            source = spoilt(source, visits, Path(out, "spoilt.csv"))
        # No trial is kept from an earlier run.
        env = os.environ | {"BAYESEPI_CACHE": f"{out}/cache"}
        arguments = ["--model", "auto", "--weekly", "--horizon", 4, "--signal", signal, "--seed", 1]
        arguments += ["--disease", disease] if disease else []
        arguments += ["--out", out]
        row("Seconds", measure("-m", "bayesepi", "backtest", source, *arguments, env=env)[0])
        ours = [be.score(Path(out, "forecasts.csv"), truth, weekly=True)]
    if members:
        settings = {"weekly": True, "signal": signal, "truth": truth, "seed": 1, "draws": 250}
        alone = be.backtest(source, MEMBERS, disease=disease, **settings)
        ours.append(alone.scores.replace({"baseline": "our baseline"}))
    theirs = be.score(folder / "submitted.csv.gz", truth, weekly=True).query("signal == @signal")
    targets = theirs.query("model == 'ensemble'")[["forecast_date", "region", "date", "scale"]]
    every = pd.concat([*ours, theirs]).merge(targets)
    every.attrs = {}
    whole, logs, peaks = be.rank(every), be.rank(every, scale="log"), be.rank(near_peaks(every))
    row("Model", "Score", "On logs", "Near peaks", "In 50%", "In 95%", "Missed")
    for model, scores in whole.iterrows():
        relative = (f"{table.loc[model, 'relative_wis']:.3f}" for table in (whole, logs, peaks))
        held = (f"{scores[f'coverage_{width}']:.1%}" for width in (50, 95))
        row(model, *relative, *held, int(scores["missed"]))


if __name__ == "__main__":
    warnings.simplefilter("ignore", be.BayesepiWarning)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("signal")
    parser.add_argument("disease", nargs="?")
    parser.add_argument("--members", action="store_true", help="score each member alone too")
    parser.add_argument("--visits", choices=["real", "noise", "tripled", "turns-to-noise"])
    main(**vars(parser.parse_args()))
