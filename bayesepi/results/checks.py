"""Prior and posterior predictive checks: could the model have produced these reports?

A report is one observed value, and a replicate is a simulation of it from one draw of the model.
Each statistic of the reports is compared with its distribution over the replicates, and fails if
its p-value is under `LEVEL`. Arrays of replicates have shape (report, draw).
"""

import math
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
_FEWEST_REPLICATES = 2000
_FEWEST_REPORTS = 3
# A floor on a residual's sd: half that of a Poisson count's square root. It keeps days of certain
# zeros from weighing much.
_LEAST_SD = 0.25
_FEWEST_FOR_WEEKDAYS = 14

_SHAPE_ADVICE = (
    "If the counts changed course, fit only those since then (--since). Use --model renewal, which "
    "follows several waves. Add --drift. Let transmission change (--transmission random-walk)."
)
_NOISE_ADVICE = (
    "Look for backlogs with 'bayesepi inspect'. Use --noise negative-binomial. Add --weekday. Sum "
    "the counts with --weekly."
)
_PRIOR_ADVICE = "Check the units and the population, and widen the priors that govern it."
# For each statistic: the finding if it is too low, the finding if it is too high, and the advice.
STATISTICS = {
    "coverage_50": ("Too few reports lie in the 50% interval", "", _NOISE_ADVICE),
    "coverage_95": ("Too few reports lie in the 95% interval", "", _NOISE_ADVICE),
    "pit_distance": ("", "The reports are not spread as the model spreads them", _NOISE_ADVICE),
    "total": ("The model expects more in all", "The model expects fewer in all", _SHAPE_ADVICE),
    "peak_height": ("The model's peak is too high", "The model's peak is too low", _SHAPE_ADVICE),
    "peak_date": ("The model's peak is too late", "The model's peak is too early", _SHAPE_ADVICE),
    "dispersion": (
        "The reports are smoother than the model's noise",
        "The reports scatter more than the model's noise allows",
        f"{_NOISE_ADVICE} Counts that were smoothed or interpolated are best given raw.",
    ),
    "zeros": (
        "The model expects more reports of zero",
        "There are more reports of zero than the model expects",
        "If a zero means that nobody reported, leave it blank. Sum the counts with --weekly.",
    ),
    "autocorrelation": (
        "",
        "The reports stay above or below the model for long runs",
        _SHAPE_ADVICE,
    ),
    "weekday": (
        "",
        "The errors follow the day of the week",
        "Add --weekday. Sum the counts with --weekly.",
    ),
}
_PRIOR_STATISTICS = ("total", "peak_height", "peak_date")


class StatisticCheck(NamedTuple):
    """A statistic's observed value, its median and middle 95% in replicates, and its p-value."""

    observed: float = np.nan
    low: float = np.nan
    median: float = np.nan
    high: float = np.nan
    p_value: float = np.nan


def _share_at_least(observed: Array | float, replicated: Array) -> float:
    """Return the predictive p-value P(replicated ≥ observed)."""
    return float(np.mean(replicated >= observed))


def upper_tail(observed: float, replicated: Array, level: float) -> tuple[float, float]:
    """Return one report's upper-tail p-value, and the highest value with a p-value above `level`.

    With n replicates, p = (#{replicated ≥ observed} + 1) / (n + 1), which is never 0. It is NaN if
    `observed` is.
    """
    size = replicated.size
    p_value = (size * _share_at_least(observed, replicated) + 1) / (size + 1)
    place = size - max(int(level * (size + 1)), 1)
    return np.nan if np.isnan(observed) else p_value, float(np.partition(replicated, place)[place])


def _compared(observed: Array, replicated: Array, *, two_sided: bool = True) -> StatisticCheck:
    """Compare a statistic with its replicates, of shape (draw,).

    `observed` is one value, or one for each draw if the statistic depends on the parameters. A
    one-sided test is of the upper tail. Ties count for both tails, so a statistic that cannot vary
    never fails.
    """
    above = _share_at_least(observed, replicated)
    below = _share_at_least(-observed, -replicated)
    p_value = min(2 * min(above, below), 1) if two_sided else above
    low, median, high = np.quantile(replicated, [0.025, 0.5, 0.975], method="inverted_cdf")
    return StatisticCheck(float(np.median(observed)), low, median, high, float(p_value))


def randomised_pit(observed: Array, replicated: Array, rng: np.random.Generator) -> Array:
    """Return each report's randomised probability integral transform (PIT). Shape (report,).

        PIT = (replicates below + U × (replicates tied + 1)) / (replicates + 1),  U ~ Uniform(0, 1)

    It is uniform if the report and its replicates have the same distribution.
    """
    below = (replicated < observed[:, None]).sum(axis=1)
    tied = (replicated == observed[:, None]).sum(axis=1)
    return np.asarray((below + rng.random(observed.size) * (tied + 1)) / (replicated.shape[1] + 1))


def _pit_checks(pit: Array) -> dict[str, StatisticCheck]:
    """Test the PIT's coverage (binomial test) and uniformity (Kolmogorov–Smirnov test).

    A fit has seen its reports, and so tends to cover them too well. Only too little coverage fails.
    """
    compared = {}
    levels = [0.025, 0.5, 0.975]
    for nominal in (0.5, 0.95):
        inside = int(np.sum(np.abs(pit - 0.5) <= nominal / 2))
        binomial = stats.binom(pit.size, nominal)
        shares = np.r_[inside, binomial.ppf(levels)] / pit.size
        compared[f"coverage_{100 * nominal:.0f}"] = StatisticCheck._make(
            [*shares, binomial.cdf(inside)]
        )
    test = stats.kstest(pit, "uniform", method="asymp")
    null_quantiles = stats.kstwobign.ppf(levels) / np.sqrt(pit.size)
    return compared | {
        "pit_distance": StatisticCheck._make([test.statistic, *null_quantiles, test.pvalue])
    }


def _count_checks(
    observations: Observations, replicated: Array, *, totals: bool
) -> dict[str, StatisticCheck]:
    """Check the total, the height and date of the peak, and the number of zeros.

    `totals` says that the reports are cumulative.
    """
    days = observations.days
    periods = observations.periods[:, None]
    observed_and_replicated = [observations.observed[:, None], replicated]
    total = [values[-1] if totals else values.sum(axis=0) for values in observed_and_replicated]
    if totals:
        observed_and_replicated = [np.diff(values, axis=0) for values in observed_and_replicated]
        days, periods = days[1:], np.diff(days)[:, None]
    rates = [new / periods for new in observed_and_replicated]
    compared = {"total": _compared(*total)}
    compared["peak_height"] = _compared(*(rate.max(axis=0) for rate in rates))
    if observations.observed.any():
        compared["peak_date"] = _compared(*(days[rate.argmax(axis=0)] for rate in rates))
    if (replicated == np.round(replicated)).all():
        compared["zeros"] = _compared(*((new == 0).sum(axis=0) for new in observed_and_replicated))
    return compared


def _residual_checks(
    observations: Observations, replicated: Array, expected: Array, *, totals: bool, daily: bool
) -> dict[str, StatisticCheck]:
    """Check each draw's residuals for their size, autocorrelation and weekday pattern.

    A residual is e = √y − √expected, or y − expected if the reports are cumulative (`totals`). It
    is standardised by the mean and sd of the replicates' residuals. The statistics are

        dispersion      = mean of e²
        autocorrelation = Σ e[t] e[t−1] / Σ e²
        weekday         = sum of squares between weekdays / Σ e²
    """

    def stabilised(values: Array) -> Array:
        return values if totals else np.sign(values) * np.sqrt(np.abs(values))

    # Each list below is a pair: for the reports, and for the replicates.
    residuals = [
        stabilised(values) - stabilised(expected)
        for values in (observations.observed[:, None], replicated)
    ]
    # A square root is biased low, and by more where counts are small.
    bias = residuals[1].mean(1, keepdims=True)
    sd = residuals[1].std(1, keepdims=True)
    residuals = [(errors - bias) / np.maximum(sd, _LEAST_SD) for errors in residuals]
    squares = [np.maximum((errors**2).sum(axis=0), 1e-12) for errors in residuals]
    lagged = [(errors[1:] * errors[:-1]).sum(axis=0) for errors in residuals]
    compared = {
        "dispersion": _compared(*(square / observations.days.size for square in squares)),
        "autocorrelation": _compared(*np.divide(lagged, squares), two_sided=False),
    }
    is_one_period = observations.periods == 1
    if daily and not totals and is_one_period.sum() >= _FEWEST_FOR_WEEKDAYS:
        on_weekday = ((observations.days % 7 == np.arange(7)[:, None]) & is_one_period).astype(
            float
        )
        sizes = np.maximum(on_weekday.sum(axis=1), 1)[:, None]
        sums = [on_weekday @ (errors - errors.mean(axis=0)) for errors in residuals]
        between = [(by_weekday**2 / sizes).sum(axis=0) for by_weekday in sums]
        compared["weekday"] = _compared(*np.divide(between, squares), two_sided=False)
    return compared


class Replicates(NamedTuple):
    """One series' reports, with their replicates and their means, each over (report, draw)."""

    observations: Observations
    replicated: Array
    expected: Array


def replicates(predictor: Predictor, region: str, signal: str, seed: int) -> Replicates:
    """Simulate one series' reports from each draw, several times over if draws are few.

    Draws that overflowed are left out.
    """
    rng = stream(seed, "check", region, signal)
    observations = predictor.observations(region, signal)
    if not observations.days.size:
        return Replicates(observations, np.zeros((0, 1)), np.zeros((0, 1)))
    with np.errstate(all="ignore"):
        expected = predictor.expected_reports(region, signal)
        rounds = math.ceil(_FEWEST_REPLICATES / expected.shape[1])
        drawn = np.hstack([predictor.replicated(region, signal, rng) for _ in range(rounds)])
    expected = np.tile(expected, rounds)
    is_finite = np.isfinite(drawn).all(axis=0) & (np.abs(expected) < 1e100).all(axis=0)
    return Replicates(observations, drawn[:, is_finite], expected[:, is_finite])


def check(
    predictor: Predictor,
    counts: xr.Dataset,
    regions: Sequence[str],
    seed: int,
    *,
    prior: bool = False,
) -> xr.Dataset:
    """Return the Dataset of `Fit.check`, for every signal of `counts`.

    With `prior`, the predictor holds prior draws, and only the total and the peak are checked. A
    series with too few reports gets NaN.
    """
    signals = list(map(str, counts.data_vars))
    names = list(_PRIOR_STATISTICS if prior else STATISTICS)
    dates = counts.indexes["date"]
    totals = predictor.observes_totals
    table = np.full((len(regions), len(signals), len(names), len(StatisticCheck._fields)), np.nan)
    pit = np.full((len(regions), len(signals), dates.size), np.nan)
    for at in np.ndindex(len(regions), len(signals)):
        region, signal = regions[at[0]], signals[at[1]]
        observations, drawn, expected = replicates(predictor, region, signal, seed)
        if observations.days.size < _FEWEST_REPORTS or not drawn.size:
            continue
        ranks = randomised_pit(observations.observed, drawn, stream(seed, "pit", region, signal))
        compared = _count_checks(observations, drawn, totals=totals)
        if not prior:
            daily = period_of(counts) == 1
            compared |= _pit_checks(ranks)
            compared |= _residual_checks(observations, drawn, expected, totals=totals, daily=daily)
        table[at] = [compared.get(name, StatisticCheck()) for name in names]
        reported = origin_of(counts[signal]) + pd.to_timedelta(observations.days, unit="D")
        pit[at][dates.get_indexer(reported)] = ranks
    dims = ("region", "signal", "statistic")
    result = xr.Dataset(
        {name: (dims, table[..., index]) for index, name in enumerate(StatisticCheck._fields)},
        {"region": np.array(regions, dtype=object), "signal": signals, "statistic": names},
    )
    result = _with_findings(result, prior).assign(pit=((*dims[:2], "date"), pit))
    origin = f"{origin_of(counts[signals[0]]):%Y-%m-%d}"
    return result.assign_coords(date=dates).assign_attrs(level=LEVEL, days_since=origin)


def _with_findings(result: xr.Dataset, prior: bool) -> xr.Dataset:
    """Add `failed`, the `finding` in words for each failure, and each statistic's `advice`."""
    texts = np.array([STATISTICS[name] for name in result["statistic"].values], dtype=object).T
    lower, higher, advice = (xr.DataArray(text, dims="statistic") for text in texts)
    failed = result["p_value"] < LEVEL
    is_higher = ((result["observed"] > result["median"]) & (higher != "")) | (lower == "")
    finding = higher.where(is_higher, lower).where(failed, "").transpose(*failed.dims)
    return result.assign(
        failed=failed,
        finding=finding,
        advice=xr.full_like(advice, _PRIOR_ADVICE) if prior else advice,
    )


class Failure(NamedTuple):
    """One finding, what to try, and the series that have it."""

    finding: str
    advice: str
    series: list[str]

    def __str__(self) -> str:
        return f"{self.finding}: {listing(self.series, 12)}. {self.advice}"


def failures(checked: xr.Dataset) -> list[Failure]:
    """Group the failures in a result of `check` by finding, the commonest first."""
    rows = checked[["finding", "advice"]].to_dataframe().reset_index().query("finding != ''")
    if checked.sizes["signal"] > 1:
        rows["region"] = rows["region"].astype(str) + " (" + rows["signal"].astype(str) + ")"
    groups = rows.groupby(["finding", "advice"], sort=False)["region"]
    failed = [Failure(what, advice, list(regions)) for (what, advice), regions in groups]
    return sorted(failed, key=lambda failure: -len(failure.series))
