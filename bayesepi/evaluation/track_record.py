"""A fit's track record: a small backtest of its model on its own counts, for the report."""

from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesepi.core.model import ModelChoice
from bayesepi.core.quantities import HUB_QUANTILES, mean_quantile_score
from bayesepi.core.settings import whole_number
from bayesepi.counts.dataset import new_counts
from bayesepi.counts.late.lateness import COMPLETE_SHARE, completeness, without_lateness
from bayesepi.evaluation.task import BacktestTask
from bayesepi.inference.sampling import AMORTISED, LAPLACE
from bayesepi.inference.threads import run_queues
from bayesepi.models.registry import model_of
from bayesepi.results.fit import Fit

_USUAL_CUTOFFS = 3
_MOST_CUTOFFS = 52
# Refits are kept quick: they take only the largest regions, and few draws.
_MOST_REGIONS = 60
_DRAWS = 100


class TrackRecord(NamedTuple):
    """Past forecasts, and how well they did.

    Attributes
    ----------
    fans
        Each refit's forecast, over (region, date, quantile).
    inside_50, inside_95
        The shares of outcomes within the 50% and the 95% intervals.
    relative_score
        The mean weighted interval score, divided by the baseline's.
    """

    fans: list[xr.DataArray]
    inside_50: float
    inside_95: float
    relative_score: float


def outcomes(counts: xr.Dataset, signal: str) -> xr.DataArray:
    """Return the new counts to score against, with NaN unless complete and of a single period."""
    reports = counts[signal]
    new = new_counts(counts[[signal]])[signal]
    single = reports.shift(date=1).notnull() | (reports.attrs["kind"] != "cumulative")
    return new.where(single & (completeness(reports)[0] > COMPLETE_SHARE))


def share_inside(fan: xr.DataArray, observed: xr.DataArray, low: float) -> float:
    """Return the share of known outcomes between the quantiles at `low` and 1 − `low`."""
    fan, observed = xr.align(fan, observed)
    bottom, top = (fan.sel(quantile=level, method="nearest", drop=True) for level in (low, 1 - low))
    known = observed.notnull() & top.notnull()
    return (
        float(((bottom <= observed) & (observed <= top)).where(known).mean())
        if known.any()
        else np.nan
    )


def is_quick(fit: Fit) -> bool:
    """Return whether the fit needs no MCMC, so that refitting it takes only moments."""
    return all(single.model.engine_name in (LAPLACE, AMORTISED) for single in fit.singles)


def track_record(fit: Fit, horizon: int, cutoffs: int | None) -> TrackRecord | None:
    """Refit on `cutoffs` past dates, a horizon apart, and score the forecasts.

    By default only a model that is quick to fit is refitted. Returns None if nothing is scored.
    """
    if cutoffs is None:
        # Regions that are fitted as one cannot be refitted a few at a time.
        is_large = fit.model.regions_joined and len(fit.regions) > _MOST_REGIONS
        cutoffs = _USUAL_CUTOFFS if is_quick(fit) and not is_large else 0
    whole_number("--track-record", cutoffs, 0, _MOST_CUTOFFS)
    counts = without_lateness(fit.counts.sel(region=fit.regions))
    dates = fit.counts.indexes["date"]
    if not fit.model.regions_joined:
        largest = np.argsort(-counts[fit.signal].sum("date").values, kind="stable")
        counts = counts.isel(region=np.sort(largest[:_MOST_REGIONS]))

    def fan(model: ModelChoice, end: int, stop: object = None) -> xr.DataArray:
        """Forecast from the first `end` dates. `stop` is a job's stop event, and is ignored."""
        known = counts.isel(date=slice(end))
        result = BacktestTask(known, model, fit.signal, horizon, fit.seed, _DRAWS)()
        coords = {
            "region": np.array(result.regions, object),
            "date": dates[end : end + horizon],
            "quantile": list(HUB_QUANTILES),
        }
        return xr.DataArray(result.values[..., : len(HUB_QUANTILES)], coords)

    ends = range(dates.size - horizon, horizon, -horizon)[:cutoffs]
    if is_quick(fit) and fit.seasons_seen:
        # The seasonal model's time goes into linear algebra, which threads can share.
        (refits,) = run_queues([[partial(fan, fit.model, end) for end in ends]], "", progress=False)
    else:
        refits = [fan(fit.model, end) for end in ends]
    baselines = [fan(model_of("baseline"), end) for end in ends]
    if not any(refit.size for refit in refits):
        return None
    joined = (xr.concat(fans, "date", join="outer") for fans in (refits, baselines))
    model_fan, baseline_fan, observed = xr.align(*joined, outcomes(fit.counts, fit.signal))
    known = (observed.notnull() & (model_fan + baseline_fan).notnull().all("quantile")).values
    if not known.any():
        return None
    model_score, baseline_score = (
        mean_quantile_score(observed.values[known], fan.values[known], HUB_QUANTILES).mean()
        for fan in (model_fan, baseline_fan)
    )
    return TrackRecord(
        refits,
        share_inside(model_fan, observed, 0.25),
        share_inside(model_fan, observed, 0.025),
        model_score / baseline_score if baseline_score else np.nan,
    )
