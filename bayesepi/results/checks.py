"""Predictive checks: could the model have made these reports? Arrays are (report, draw)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from bayesepi.arrays import Array
from bayesepi.core.predictor import Observations, Predictor
from bayesepi.counts.dataset import period_of
from bayesepi.counts.series import origin_of
from bayesepi.errors import listing
from bayesepi.seeds import stream

# With ten statistics, at most one region in fifty fails by chance.
LEVEL = 0.002
# Fewer replicates could not give so small a p-value.
_FEWEST_REPLICATES, _FEWEST_REPORTS = 2000, 3
# Half the spread of a Poisson count's root, so that days of certain zeros weigh little.
_LEAST_SPREAD = 0.25
_FEWEST_FOR_WEEKDAYS = 14

_SHAPE = (
    "If the counts changed course, fit only those since then (--since). Use --model renewal, which "
    "follows several waves. Add --drift. Let transmission change (--transmission random-walk)."
)
_NOISE = (
    "Look for backlogs with 'bayesepi inspect'. Use --noise negative-binomial. Add --weekday. Sum "
    "the counts with --weekly."
)
_PRIORS = "Check the units and the population, and widen the priors that govern it."
# What it means when each is too low and too high, and what to try.
STATISTICS = {
    "coverage_50": ("Too few reports lie in the 50% interval", "", _NOISE),
    "coverage_95": ("Too few reports lie in the 95% interval", "", _NOISE),
    "pit_distance": ("", "The reports are not spread as the model spreads them", _NOISE),
    "total": ("The model expects more in all", "The model expects fewer in all", _SHAPE),
    "peak_height": ("The model's peak is too high", "The model's peak is too low", _SHAPE),
    "peak_date": ("The model's peak is too late", "The model's peak is too early", _SHAPE),
    "dispersion": (
        "The reports are smoother than the model's noise",
        "The reports scatter more than the model's noise allows",
        f"{_NOISE} Counts that were smoothed or interpolated are best given raw.",
    ),
    "zeros": (
        "The model expects more reports of zero",
        "There are more reports of zero than the model expects",
        "If a zero means that nobody reported, leave it blank. Sum the counts with --weekly.",
    ),
    "autocorrelation": ("", "The reports stay above or below the model for long runs", _SHAPE),
    "weekday": (
        "",
        "The errors follow the day of the week",
        "Add --weekday. Sum the counts with --weekly.",
    ),
}
_OF_PRIORS = ("total", "peak_height", "peak_date")


class Comparison(NamedTuple):
    """A statistic of the reports, the middle 95% of the replicates', and a p-value."""

    observed: float = np.nan
    low: float = np.nan
    median: float = np.nan
    high: float = np.nan
    p_value: float = np.nan


def _at_least(observed: Array | float, replicated: Array) -> float:
    """The posterior predictive p-value of so high a figure."""
    return float(np.mean(replicated >= observed))


def upper_tail(observed: float, replicated: Array, level: float) -> tuple[float, float]:
    """One report's p-value, and the highest figure whose p-value is above a level.

    The report counts among its replicates, so that its p-value is never 0. It may be NaN.
    """
    size = replicated.size
    p_value = (size * _at_least(observed, replicated) + 1) / (size + 1)
    place = size - max(int(level * (size + 1)), 1)
    return np.nan if np.isnan(observed) else p_value, float(np.partition(replicated, place)[place])


def _compared(observed: Array, replicated: Array, *, two_sided: bool = True) -> Comparison:
    """Ties count for both tails, so a statistic that cannot vary never fails."""
    above, below = _at_least(observed, replicated), _at_least(-observed, -replicated)
    p_value = min(2 * min(above, below), 1) if two_sided else above
    low, median, high = np.quantile(replicated, [0.025, 0.5, 0.975], method="inverted_cdf")
    return Comparison(float(np.median(observed)), low, median, high, float(p_value))


def randomised_pit(figures: Array, replicated: Array, rng: np.random.Generator) -> Array:
    """Each report's place among its replicates, with ties broken at random. It is uniform."""
    below, tied = ((test(replicated, figures[:, None])).sum(axis=1) for test in (np.less, np.equal))
    return np.asarray((below + rng.random(figures.size) * (tied + 1)) / (replicated.shape[1] + 1))


def of_pit(pit: Array) -> dict[str, Comparison]:
    """Coverage and uniformity. A fit has seen its reports, so only too little coverage fails."""
    compared, levels = {}, [0.025, 0.5, 0.975]
    for share in (0.5, 0.95):
        inside, chance = int(np.sum(np.abs(pit - 0.5) <= share / 2)), stats.binom(pit.size, share)
        shares = np.r_[inside, chance.ppf(levels)] / pit.size
        compared[f"coverage_{100 * share:.0f}"] = Comparison._make([*shares, chance.cdf(inside)])
    test = stats.kstest(pit, "uniform", method="asymp")
    usual = stats.kstwobign.ppf(levels) / np.sqrt(pit.size)
    return compared | {"pit_distance": Comparison._make([test.statistic, *usual, test.pvalue])}


def of_counts(seen: Observations, replicated: Array, *, totals: bool) -> dict[str, Comparison]:
    """The size and timing of the outbreak, and its zeros."""
    days, periods = seen.days, seen.periods[:, None]
    both = [seen.figures[:, None], replicated]
    total = [figures[-1] if totals else figures.sum(axis=0) for figures in both]
    if totals:
        both = [np.diff(figures, axis=0) for figures in both]
        days, periods = days[1:], np.diff(days)[:, None]
    rates = [new / periods for new in both]
    compared = {"total": _compared(*total)}
    compared["peak_height"] = _compared(*(rate.max(axis=0) for rate in rates))
    if seen.figures.any():
        compared["peak_date"] = _compared(*(days[rate.argmax(axis=0)] for rate in rates))
    if (replicated == np.round(replicated)).all():
        compared["zeros"] = _compared(*((new == 0).sum(axis=0) for new in both))
    return compared


def of_residuals(
    seen: Observations, replicated: Array, expected: Array, *, totals: bool, daily: bool
) -> dict[str, Comparison]:
    """Patterns in each draw's errors: their size, their runs, and their weekdays."""

    def root(values: Array) -> Array:
        return values if totals else np.sign(values) * np.sqrt(np.abs(values))

    both = [root(figures) - root(expected) for figures in (seen.figures[:, None], replicated)]
    # A root is biased low, and by more where counts are small.
    middle, spread = both[1].mean(1, keepdims=True), both[1].std(1, keepdims=True)
    both = [(errors - middle) / np.maximum(spread, _LEAST_SPREAD) for errors in both]
    squares = [np.maximum((errors**2).sum(axis=0), 1e-12) for errors in both]
    lagged = [(errors[1:] * errors[:-1]).sum(axis=0) for errors in both]
    compared = {
        "dispersion": _compared(*(square / seen.days.size for square in squares)),
        "autocorrelation": _compared(*np.divide(lagged, squares), two_sided=False),
    }
    single = seen.periods == 1
    if daily and not totals and single.sum() >= _FEWEST_FOR_WEEKDAYS:
        member = ((seen.days % 7 == np.arange(7)[:, None]) & single).astype(float)
        sizes = np.maximum(member.sum(axis=1), 1)[:, None]
        sums = [member @ (errors - errors.mean(axis=0)) for errors in both]
        between = [(by_weekday**2 / sizes).sum(axis=0) for by_weekday in sums]
        compared["weekday"] = _compared(*np.divide(between, squares), two_sided=False)
    return compared


class Replicates(NamedTuple):
    """One series' reports, and their replicates and means over (report, draw)."""

    seen: Observations
    drawn: Array
    expected: Array


def replicates(predictor: Predictor, region: str, signal: str, seed: int) -> Replicates:
    """Each draw's, several times over if draws are few. Draws that blew up are left out."""
    rng = stream(seed, "check", region, signal)
    seen = predictor.observations(region, signal)
    if not seen.days.size:
        return Replicates(seen, np.zeros((0, 1)), np.zeros((0, 1)))
    with np.errstate(all="ignore"):
        expected = predictor.expected_reports(region, signal)
        rounds = -(-_FEWEST_REPLICATES // expected.shape[1])
        drawn = np.hstack([predictor.replicated(region, signal, rng) for _ in range(rounds)])
    expected = np.tile(expected, rounds)
    sound = np.isfinite(drawn).all(axis=0) & (np.abs(expected) < 1e100).all(axis=0)
    return Replicates(seen, drawn[:, sound], expected[:, sound])


def check(
    predictor: Predictor,
    counts: xr.Dataset,
    regions: Sequence[str],
    seed: int,
    *,
    prior: bool = False,
) -> xr.Dataset:
    """The Dataset of `Fit.check`, for every signal of `counts`."""
    signals, names = list(map(str, counts.data_vars)), list(_OF_PRIORS if prior else STATISTICS)
    dates, totals = counts.indexes["date"], predictor.observes_totals
    table = np.full((len(regions), len(signals), len(names), len(Comparison._fields)), np.nan)
    pit = np.full((len(regions), len(signals), dates.size), np.nan)
    for at in np.ndindex(len(regions), len(signals)):
        region, signal = regions[at[0]], signals[at[1]]
        seen, drawn, expected = replicates(predictor, region, signal, seed)
        if seen.days.size < _FEWEST_REPORTS or not drawn.size:
            continue
        ranks = randomised_pit(seen.figures, drawn, stream(seed, "pit", region, signal))
        compared = of_counts(seen, drawn, totals=totals)
        if not prior:
            daily = period_of(counts) == 1
            compared |= of_pit(ranks)
            compared |= of_residuals(seen, drawn, expected, totals=totals, daily=daily)
        table[at] = [compared.get(name, Comparison()) for name in names]
        reported = origin_of(counts[signal]) + pd.to_timedelta(seen.days, unit="D")
        pit[at][dates.get_indexer(reported)] = ranks
    dims = ("region", "signal", "statistic")
    result = xr.Dataset(
        {name: (dims, table[..., index]) for index, name in enumerate(Comparison._fields)},
        {"region": np.array(regions, dtype=object), "signal": signals, "statistic": names},
    )
    result = _in_words(result, prior).assign(pit=((*dims[:2], "date"), pit))
    origin = f"{origin_of(counts[signals[0]]):%Y-%m-%d}"
    return result.assign_coords(date=dates).assign_attrs(level=LEVEL, days_since=origin)


def _in_words(result: xr.Dataset, prior: bool) -> xr.Dataset:
    texts = np.array([STATISTICS[name] for name in result["statistic"].values], dtype=object).T
    lower, higher, advice = (xr.DataArray(text, dims="statistic") for text in texts)
    failed = result["p_value"] < LEVEL
    is_higher = ((result["observed"] > result["median"]) & (higher != "")) | (lower == "")
    finding = higher.where(is_higher, lower).where(failed, "").transpose(*failed.dims)
    return result.assign(
        failed=failed, finding=finding, advice=xr.full_like(advice, _PRIORS) if prior else advice
    )


class Failure(NamedTuple):
    """One finding, what to try, and the series that have it."""

    finding: str
    advice: str
    series: list[str]

    def __str__(self) -> str:
        return f"{self.finding}: {listing(self.series, 12)}. {self.advice}"


def failures(checked: xr.Dataset) -> list[Failure]:
    """What failed, the commonest first."""
    rows = checked[["finding", "advice"]].to_dataframe().reset_index().query("finding != ''")
    if checked.sizes["signal"] > 1:
        rows["region"] = rows["region"].astype(str) + " (" + rows["signal"].astype(str) + ")"
    groups = rows.groupby(["finding", "advice"], sort=False)["region"]
    failed = [Failure(what, advice, list(regions)) for (what, advice), regions in groups]
    return sorted(failed, key=lambda failure: -len(failure.series))
