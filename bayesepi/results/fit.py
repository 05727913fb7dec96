"""The `Fit`: a posterior, with everything needed to forecast from it and to judge it."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.counts.dataset import choose_signal, fingerprint, period_of, region_names
from bayesepi.counts.series import Series, series_of
from bayesepi.files import PathLike
from bayesepi.models.base import Model
from bayesepi.models.curve.problem import priors_by_region
from bayesepi.models.priors import Prior
from bayesepi.models.registry import from_json
from bayesepi.results import cautions, forecast, groups, storage, summary
from bayesepi.results.estimate import require_curve
from bayesepi.results.parts import Part
from bayesepi.results.quantities import flat_draws, region_draws


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """The posterior of a model, given one signal's counts.

    Attributes
    ----------
    model, counts, seed, versions
        What the fit was made from.
    posterior
        Draws over (chain, draw, region). Dates are day numbers; see `bayesepi.as_dates`.
    sample_stats
        The sampler's statistics, over (chain, draw, region).
    convergence
        Each region's highest R-hat, lowest bulk ESS and number of divergences.
    point
        The point estimate. An ensemble's is that of its heaviest member.
    members
        An ensemble's member fits, by label.
    """

    model: Model
    counts: xr.Dataset
    seed: int
    versions: Mapping[str, str]
    posterior: xr.Dataset
    sample_stats: xr.Dataset
    convergence: xr.Dataset
    point: xr.Dataset
    members: Mapping[str, "Fit"] = field(default_factory=dict)

    @property
    def signal(self) -> str:
        """What was counted."""
        return choose_signal(self.counts)

    @property
    def regions(self) -> list[str]:
        """The regions that were fitted."""
        return region_names(self.posterior)

    @property
    def period(self) -> int:
        """The days in one step of a forecast."""
        return period_of(self.counts)

    @property
    def point_model(self) -> Model:
        """The model whose estimate `point` is."""
        return from_json(self.point.attrs["model"])

    @property
    def fingerprint(self) -> str:
        """A SHA-256 of the counts."""
        return fingerprint(self.counts)

    @property
    def provenance(self) -> dict[str, Any]:
        """The model, data fingerprint, seed and versions, as attributes for a Dataset."""
        return {
            "model": self.model.to_json(),
            "fingerprint": self.fingerprint,
            "seed": self.seed,
            "versions": json.dumps(dict(self.versions)),
        }

    @cached_property
    def series(self) -> dict[str, Series]:
        """Every region's counts, as the model saw them."""
        return {series.region: series for series in series_of(self.counts[self.signal])}

    @cached_property
    def warnings(self) -> list[cautions.Caution]:
        """Every reason not to trust this fit, in plain words and with what to try."""
        return cautions.cautions(self)

    @cached_property
    def idata(self) -> Any:
        """The fit as the installed ArviZ takes it, with every standard group."""
        return groups.inference_data_of(self)

    def summary(self, interval: float = 0.95) -> pd.DataFrame:
        """A row for each region and quantity: estimate, median, interval, R-hat and ESS."""
        return summary.summary(self, interval)

    def forecast(self, horizon: int, *, seed: int | None = None) -> xr.Dataset:
        """Joint draws of future reports, over (chain, draw, region, date).

        `horizon` counts periods of the data. For the signal `cases` the variables are `cases` (new
        counts) and `cumulative_cases`, which goes on from the last reported total. The draws
        follow from the fit's seed unless another is given.
        """
        return forecast.forecast(self, horizon, self.seed if seed is None else seed)

    def save(self, path: PathLike) -> None:
        """Write one NetCDF file, which `bayesepi.load_fit` and xarray both open."""
        storage.save(self, path)

    def priors(self, region: str) -> list[dict[str, Prior]]:
        """The priors that a region was fitted with: a single curve's, or each member's."""
        return [single._priors[region] for single in self.members.values() or [self]]

    @cached_property
    def _priors(self) -> dict[str, dict[str, Prior]]:
        group = [self.series[region] for region in self.regions]
        return dict(
            zip(self.regions, priors_by_region(require_curve(self.model), group), strict=True)
        )

    def parts(self, region: str) -> Iterator[Part]:
        """One region's draws, split by the curve that each comes from."""
        if not self.members:
            draws = region_draws(self.posterior, region)
            yield Part(require_curve(self.model), draws, np.arange(len(draws["size"])))
        for index, member in enumerate(self.members.values()):
            positions = np.flatnonzero(flat_draws(self.posterior["member"]) == index)
            if positions.size:
                draws = region_draws(member.posterior, region)
                chosen = {name: values[positions] for name, values in draws.items()}
                yield Part(require_curve(member.model), chosen, positions)

    def __repr__(self) -> str:
        dates = self.counts.indexes["date"]
        return (
            f"<Fit: {self.model.title}, {self.signal} in {len(self.regions)} region(s), "
            f"{dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}, seed {self.seed}>"
        )


def load_fit(path: PathLike) -> Fit:
    """Open a fit that `Fit.save` wrote, under any supported PyMC. No code in the file is run."""
    return storage.load(path, Fit)
