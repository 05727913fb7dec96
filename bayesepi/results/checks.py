"""Predictive checks: could the model have made these reports?"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core.predictor import MemberDraws, Observations, gather
from bayesepi.counts.dataset import period_of
from bayesepi.counts.series import origin_of
from bayesepi.errors import listing
from bayesepi.results import discrepancies
from bayesepi.results.discrepancies import Comparison
from bayesepi.seeds import stream

# With ten statistics, at most one region in fifty fails by chance.
LEVEL = 0.002
# Fewer replicates could not give so small a p-value.
_FEWEST_REPLICATES, _FEWEST_REPORTS = 2000, 3

_SHAPE = (
    "If there has been more than one wave, fit only the latest (--since) or use --model renewal. "
    "Otherwise add --drift to a curve, or --transmission random-walk to compartments."
)
_NOISE = (
    "Use --noise negative-binomial, add --weekday, or sum the counts with --weekly. Look for "
    "backlogs with 'bayesepi inspect'."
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
        "If a zero means that nobody reported, leave it blank, or give --weekly.",
    ),
    "autocorrelation": ("", "The reports stay above or below the model for long runs", _SHAPE),
    "weekday": ("", "The errors follow the day of the week", "Give --weekday, or --weekly."),
}
_OF_PRIORS = ("total", "peak_height", "peak_date")


class Replicates(NamedTuple):
    """One series' reports, and their replicates and means over (report, draw)."""

    seen: Observations
    drawn: Array
    expected: Array


def replicates(members: Sequence[MemberDraws], region: str, signal: str, seed: int) -> Replicates:
    """Each draw's, several times over if draws are few. Draws that blew up are left out."""
    rng, seen = (
        stream(seed, "check", region, signal),
        members[0].predictor.observations(region, signal),
    )
    if not seen.days.size:
        return Replicates(seen, np.zeros((0, 1)), np.zeros((0, 1)))
    with np.errstate(all="ignore"):
        expected = gather(members, lambda own: own.expected_reports(region, signal))
        rounds = -(-_FEWEST_REPLICATES // expected.shape[1])
        drawn = np.hstack(
            [
                gather(members, lambda own: own.replicated(region, signal, rng))
                for _ in range(rounds)
            ]
        )
    expected = np.tile(expected, rounds)
    sound = np.isfinite(drawn).all(axis=0) & (np.abs(expected) < 1e100).all(axis=0)
    return Replicates(seen, drawn[:, sound], expected[:, sound])


def check(
    members: Sequence[MemberDraws],
    counts: xr.Dataset,
    regions: Sequence[str],
    seed: int,
    *,
    prior: bool = False,
) -> xr.Dataset:
    """The Dataset of `Fit.check`, for every signal of `counts`."""
    signals, names = list(map(str, counts.data_vars)), list(_OF_PRIORS if prior else STATISTICS)
    dates, totals = counts.indexes["date"], members[0].predictor.observes_totals
    table = np.full((len(regions), len(signals), len(names), len(Comparison._fields)), np.nan)
    pit = np.full((len(regions), len(signals), dates.size), np.nan)
    for at in np.ndindex(len(regions), len(signals)):
        region, signal = regions[at[0]], signals[at[1]]
        seen, drawn, expected = replicates(members, region, signal, seed)
        if seen.days.size < _FEWEST_REPORTS or not drawn.size:
            continue
        own = discrepancies.randomised_pit(seen.figures, drawn, stream(seed, "pit", region, signal))
        found = discrepancies.of_counts(seen, drawn, totals=totals)
        if not prior:
            daily = period_of(counts) == 1
            found |= discrepancies.of_pit(own)
            found |= discrepancies.of_residuals(seen, drawn, expected, totals=totals, daily=daily)
        table[at] = [found.get(name, Comparison()) for name in names]
        reported = origin_of(counts[signal]) + pd.to_timedelta(seen.days, unit="D")
        pit[at][dates.get_indexer(reported)] = own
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
    lower, higher, advice = (xr.DataArray(own, dims="statistic") for own in texts)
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
    found = [Failure(what, advice, list(regions)) for (what, advice), regions in groups]
    return sorted(found, key=lambda own: -len(own.series))
