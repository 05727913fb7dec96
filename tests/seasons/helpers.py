"""Years of counts, simulated apart from the package."""

from pathlib import Path

import numpy as np

from tests.helpers import counts_of, noisy

CASES = Path(__file__).parents[1] / "cases"
YEAR = 52.18


def usual_mean(weeks, level=100, amplitude=1.5):
    """Expected weekly counts, which are lowest in the first week and peak half a year later."""
    return level * np.exp(-amplitude * np.cos(2 * np.pi * np.arange(weeks) / YEAR))


def weekly(values):
    """A table that starts in July, so that `usual_mean` peaks at New Year."""
    return counts_of(values, period=7, start="2014-07-05")


def years_of(years=6, regions=1, seed=1, **shape):
    mean = usual_mean(round(years * YEAR), **shape)
    return weekly({f"r{at}": noisy(mean, seed + at, 50) for at in range(regions)})


def median_of(forecast):
    return forecast["cases"].median(["chain", "draw"]).values
