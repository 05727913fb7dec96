"""One model's forecast from one date's counts: the unit of a backtest's work."""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core.capabilities import holds_user_function
from bayesepi.core.model import ModelChoice
from bayesepi.core.predictor import Future
from bayesepi.core.quantities import HUB_QUANTILES, quantiles
from bayesepi.counts.dataset import choose_signal, fingerprint, populations_of, region_names
from bayesepi.errors import InputError
from bayesepi.results import fitting
from bayesepi.results.fit import Fit
from bayesepi.results.forecast import region_forecast

# The hubs' quantiles, and then evenly spaced ones, which stand in for the draws in the CRPS.
LEVELS = np.r_[HUB_QUANTILES, (np.arange(100) + 0.5) / 100]
_REGIONS_IN_A_TASK = 16


class TaskResult(NamedTuple):
    """The result of a `BacktestTask`.

    Attributes
    ----------
    regions
        The regions that have a forecast.
    values
        The quantiles at `LEVELS`. Shape (region, date, level). The task's `further` signals follow
        the main one's dates, on the same axis.
    failed
        The cause of each other region's failure.
    unconverged
        The regions whose forecast comes from a fit that did not converge.
    """

    regions: list[str]
    values: Array
    failed: dict[str, str]
    unconverged: list[str]
    # False after an unexpected error, which might not recur. Such a result is not kept on disk.
    settled: bool = True


@dataclass(frozen=True)
class BacktestTask:
    """A callable that fits one model and forecasts. It holds no data from after its counts."""

    counts: xr.Dataset
    model: ModelChoice
    signal: str | None
    horizon: int
    seed: int
    draws: int | None
    # Other signals that the model forecasts, and that are to be scored too.
    further: tuple[str, ...] = ()

    @property
    def description(self) -> str | None:
        """JSON of all that the result depends on, or None if the model has a user's function."""
        if holds_user_function(self.model):
            return None
        counts = (fingerprint(self.counts), populations_of(self.counts), self.counts.attrs)
        return json.dumps(
            [
                counts,
                self.model.to_dict(),
                self.signal,
                self.horizon,
                self.seed,
                self.draws,
                *self.further,
            ],
            default=repr,
        )

    def split(self) -> Iterator["BacktestTask"]:
        """Yield tasks for batches of regions, or this task if the regions are fitted jointly.

        Regions are dealt out in order of size, so that each batch gets some of the largest.
        """
        if not self.model.regions_apart:
            yield self
            return
        name = choose_signal(self.counts, self.signal) if self.signal else next(iter(self.counts))
        signal = self.counts[name].fillna(0)
        sizes = (signal.max("date") - signal.min("date")).values
        parts = math.ceil(sizes.size / _REGIONS_IN_A_TASK)
        # Every batch needs a region whose counts vary.
        parts = max(min(parts, int(np.count_nonzero(sizes))), 1)
        for first in range(parts):
            rows = np.sort(np.argsort(-sizes, kind="stable")[first::parts])
            yield replace(self, counts=self.counts.isel(region=rows))

    def __call__(self) -> TaskResult:
        """Fit and forecast. Any error but a lack of memory is recorded in the result."""
        regions = region_names(self.counts)
        try:
            known = self.model.known_on(self.counts.indexes["date"][-1])
            counts, model = known.prepared(self.counts, self.signal, self.horizon)
            fit = fitting.fit(
                counts,
                model,
                seed=self.seed,
                sampling=fitting.default_sampling(model, counts, self.draws),
            )
            return self._forecast(fit)
        except MemoryError:
            raise
        except Exception as error:
            if len(regions) > 1 and self.model.regions_apart:
                return self._singly()
            refused = isinstance(error, InputError)
            cause = str(error) if refused else f"{type(error).__name__}: {error}"
            return TaskResult([], self._table([]), dict.fromkeys(regions, cause), [], refused)

    def _table(self, values: list[Array]) -> Array:
        """Stack regions' quantiles to shape (region, date, level), even if there are none."""
        return np.reshape(
            values, (len(values), self.horizon * (1 + len(self.further)), LEVELS.size)
        )

    def _singly(self) -> TaskResult:
        """Run each region alone, so that one's failure does not cost the others their forecasts."""
        rows = range(self.counts.sizes["region"])
        results = [replace(self, counts=self.counts.isel(region=[row]))() for row in rows]
        return TaskResult(
            [region for result in results for region in result.regions],
            np.concatenate([result.values for result in results]),
            {region: cause for result in results for region, cause in result.failed.items()},
            [region for result in results for region in result.unconverged],
            all(result.settled for result in results),
        )

    def _forecast(self, fit: Fit) -> TaskResult:
        """Return each region's forecast quantiles, or the reason that it has none."""
        values, failed = {}, {}
        for region in region_names(self.counts):
            if region not in fit.regions:
                failed[region] = "The model left it out, for too few reports or no growth."
                continue
            drawn = [
                region_forecast(fit, region, signal, self.horizon, Future(self.seed))["new"]
                for signal in (fit.signal, *self.further)
            ]
            if np.isfinite(table := quantiles(np.concatenate(drawn).T, LEVELS).T).all():
                values[region] = table
            else:
                failed[region] = "Its forecast is not finite."
        unconverged = [region for region in values if not fit.has_converged(region)]
        return TaskResult(list(values), self._table(list(values.values())), failed, unconverged)
