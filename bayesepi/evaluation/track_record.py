"""How a fitted model's earlier forecasts of its own counts would have done."""

from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesepi.core.model import ModelChoice
from bayesepi.core.quantities import HUB_QUANTILES, mean_quantile_score
from bayesepi.core.settings import whole_number
from bayesepi.counts.dataset import new_counts
from bayesepi.counts.late.lateness import completeness, without_lateness
from bayesepi.evaluation.task import BacktestTask
from bayesepi.inference.sampling import AMORTISED, LAPLACE
from bayesepi.inference.threads import run_queues
from bayesepi.models.registry import model_of
from bayesepi.results.fit import Fit

_USUAL, _MOST, _MOST_REGIONS, _DRAWS = 3, 52, 60, 100
# A count is compared with a forecast once so much of it is reported.
_COMPLETE = 0.95


class TrackRecord(NamedTuple):
    """Forecasts, each over (region, date, quantile), and how they did beside the baseline."""

    fans: list[xr.DataArray]
    inside_50: float
    inside_95: float
    relative_score: float


def outcomes(counts: xr.Dataset, signal: str) -> xr.DataArray:
    """The new counts that forecasts can be held against: complete, and each of one period."""
    reports, new = counts[signal], new_counts(counts[[signal]])[signal]
    single = reports.shift(date=1).notnull() | (reports.attrs["kind"] != "cumulative")
    return new.where(single & (completeness(reports)[0] > _COMPLETE))


def share_inside(fan: xr.DataArray, seen: xr.DataArray, low: float) -> float:
    """That of the known outcomes, within the interval from this level to its mirror."""
    fan, seen = xr.align(fan, seen)
    bottom, top = (fan.sel(quantile=level, method="nearest", drop=True) for level in (low, 1 - low))
    known = seen.notnull() & top.notnull()
    return float(((bottom <= seen) & (seen <= top)).where(known).mean()) if known.any() else np.nan


def is_quick(fit: Fit) -> bool:
    """Return whether the fit needs no MCMC, so that refitting it takes only moments."""
    return all(single.model.engine_name in (LAPLACE, AMORTISED) for single in fit.singles)


def track_record(fit: Fit, horizon: int, cutoffs: int | None) -> TrackRecord | None:
    """Refits on so many dates, a horizon apart. By default only a model that is quick gets any."""
    if cutoffs is None:
        # Regions that are fitted as one cannot be refitted a few at a time.
        is_large = fit.model.regions_joined and len(fit.regions) > _MOST_REGIONS
        cutoffs = _USUAL * (is_quick(fit) and not is_large)
    whole_number("--track-record", cutoffs, 0, _MOST)
    counts, dates = without_lateness(fit.counts.sel(region=fit.regions)), fit.counts.indexes["date"]
    if not fit.model.regions_joined:
        largest = np.argsort(-counts[fit.signal].sum("date").values, kind="stable")
        counts = counts.isel(region=np.sort(largest[:_MOST_REGIONS]))

    def fan(model: ModelChoice, end: int, stop: object = None) -> xr.DataArray:
        known = counts.isel(date=slice(end))
        found = BacktestTask(known, model, fit.signal, horizon, fit.seed, _DRAWS)()
        coords = {
            "region": np.array(found.regions, object),
            "date": dates[end : end + horizon],
            "quantile": list(HUB_QUANTILES),
        }
        return xr.DataArray(found.values[..., : len(HUB_QUANTILES)], coords)

    ends = range(dates.size - horizon, horizon, -horizon)[:cutoffs]
    if is_quick(fit) and fit.seasons_seen:
        # The seasonal model's time goes into linear algebra, which threads can share.
        (refits,) = run_queues([[partial(fan, fit.model, end) for end in ends]], "", progress=False)
    else:
        refits = [fan(fit.model, end) for end in ends]
    both = refits, [fan(model_of("baseline"), end) for end in ends]
    if not any(fan.size for fan in both[0]):
        return None
    joined = (xr.concat(fans, "date", join="outer") for fans in both)
    own, flat, seen = xr.align(*joined, outcomes(fit.counts, fit.signal))
    known = (seen.notnull() & (own + flat).notnull().all("quantile")).values
    if not known.any():
        return None
    ours, theirs = (
        mean_quantile_score(seen.values[known], fan.values[known], HUB_QUANTILES).mean()
        for fan in (own, flat)
    )
    return TrackRecord(
        both[0],
        share_inside(own, seen, 0.25),
        share_inside(own, seen, 0.025),
        ours / theirs if theirs else np.nan,
    )
