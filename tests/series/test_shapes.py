"""The default forecast on awkward shapes of counts, whose true means are known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesepi as be
from tests.helpers import CASES, counts_of, noisy, thorough

SERIES, LEAST_COVERAGE, MOST_TIMES_TRUE = 12, 0.88, 3


def bump(days, peak, width):
    return np.exp(-0.5 * ((np.arange(days) - peak) / width) ** 2)


def ended(rng):
    """One wave or two, and then two months or more of nothing."""
    days = rng.integers(150, 330)
    peaks = [25, *([days - 110] if days > 200 else [])]
    return sum(rng.uniform(10, 300) * bump(days, peak, rng.uniform(6, 10)) for peak in peaks), 1


def sparse(rng):
    """From one case in two weeks to five a week, by day or by week."""
    period = rng.choice([1, 7])
    return np.full(420 // period, rng.uniform(0.5, 5) * period / 7), period


def resurgent(rng):
    """A wave, months of nothing, and growth that levels off during the forecast."""
    days = rng.integers(230, 320)
    rise = rng.uniform(0.08, 0.25) * (np.arange(days) - days + 28)
    now, room = rng.uniform(10, 80), rng.uniform(1, 6)
    return 30 * bump(days, 25, 8) + now * (1 + room) / (1 + room * np.exp(-rise)), 1


def flat(rng):
    period = rng.choice([1, 7])
    return np.full(420 // period, 10 ** rng.uniform(1, 3.5)), period


def huge(rng):
    """Waves of up to tens of millions a week."""
    phase = np.arange(110) / rng.uniform(4, 9) + rng.uniform(0, 7)
    return 10 ** rng.uniform(6, 7) * np.exp(1.5 * np.sin(phase)), 7


def monthly(rng):
    """A season, in years of differing size."""
    months = np.arange(rng.integers(36, 100))
    years = np.interp(months / 12, np.arange(10), rng.normal(0, 0.3, 10))
    season = rng.uniform(0.3, 1.5) * np.sin(2 * np.pi * months / 12 + rng.uniform(0, 7))
    return 10 ** rng.uniform(1, 4) * np.exp(season + years), 30


SHAPES = [ended, sparse, resurgent, flat, huge, monthly]


def trial(shape, seed):
    """Whether each 95% interval held, and the first one's upper end over the true 97.5% point."""
    rng = np.random.default_rng([seed, SHAPES.index(shape)])
    (means, period), dispersion = shape(rng), rng.uniform(10, 60)
    figures, horizon = noisy(means, rng, dispersion), {1: 28, 7: 4, 30: 3}[period]
    counts = counts_of(figures[:-horizon], period=int(period))
    if period == 30:
        counts["date"] = pd.date_range("2015-01-31", periods=counts.sizes["date"], freq="ME")
    drawn = be.fit(counts, seed=seed).forecast(horizon)["cases"].isel(region=0)
    low, high = drawn.quantile([0.025, 0.975], ("chain", "draw")).values
    true = stats.nbinom.ppf(0.975, dispersion, dispersion / (dispersion + means[-horizon]))
    return (low <= figures[-horizon:]) & (figures[-horizon:] <= high), high[0] / max(true, 1)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [sparse, flat, huge, monthly, *thorough(ended, resurgent)])
def test_intervals_hold_and_the_first_is_not_absurd(shape):
    held, ratios = zip(*(trial(shape, seed) for seed in range(SERIES)), strict=True)
    assert np.mean([own.mean() for own in held]) >= LEAST_COVERAGE
    assert max(ratios) <= MOST_TIMES_TRUE


def upper_ends(name, model="auto"):
    """The 97.5% point of the first region's forecast on each of 28 days, for a stored case."""
    fit = be.fit(be.read_counts(CASES / f"{name}.csv"), model, seed=1)
    return fit.forecast(28)["cases"].quantile(0.975, ("chain", "draw")).values[0]


@pytest.mark.parametrize(
    "model",
    [
        be.models.Renewal(engine="laplace"),
        "autoregression",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("renewal", "auto", "seir")),
    ],
    ids=lambda model: getattr(model, "engine", model),
)
def test_an_outbreak_that_is_over(model):
    model = be.models.SEIR(population=1e5) if model == "seir" else model
    assert upper_ends("outbreak_over", model).max() < 30


@pytest.mark.slow
def test_two_waves_that_are_over():
    assert upper_ends("two_waves_over").max() < 10


@pytest.mark.slow
def test_a_resurgence_has_a_sane_tomorrow_and_a_warning_for_week_four():
    with pytest.warns(be.FitWarning, match="past anything plausible"):
        assert 47 < upper_ends("zeros_then_resurgence")[0] < 250
