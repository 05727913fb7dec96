"""An MLSim outbreak with known parameters."""

import pandas as pd
import xarray as xr

import bayesepi as be
from tests.helpers import counts_of, noisy

DATES = pd.date_range("2020-01-11", periods=63)
TRUE = {
    "beta": 0.02,
    "k": 2.5,
    "gamma": 0.1,
    "delta": 0.004,
    "i0": 60,
    "sigma": 0.07,
    "theta": 0.05,
}
SIGNALS = {"cases": "confirmed", "deaths": "deaths", "recovered": "recovered"}


def mlsim(**settings):
    return be.models.MLSim(**{"population": 5e7, "containment": "2020-01-28", **settings})


def outbreak(parameters=TRUE, seed=0, dispersions=(30, 30, 30), region="all", model=None):
    """Daily reports of the three signals. A dispersion of None leaves them exact."""
    totals, signals = (model or mlsim()).simulate(parameters, DATES), []
    for at, (signal, output) in enumerate(SIGNALS.items()):
        new = totals[output].to_series().diff().fillna(totals[output].values[0]).to_numpy()
        new = new if dispersions is None else noisy(new + 1e-9, [seed, at], dispersions[at])
        signals.append(counts_of({region: new}, start=DATES[0], signal=signal))
    return xr.merge(signals, combine_attrs="no_conflicts").drop_attrs(deep=False)
