"""The data of a fit, which model families may read. Its subclass `Fit` adds the user's methods."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core.capabilities import ChangedInPyMC, FollowsChains, LearnsSeasons, map_of
from bayesepi.core.model import Model
from bayesepi.core.predictor import Predictor
from bayesepi.core.waves import shows_wave
from bayesepi.counts.dataset import fingerprint, period_of, region_names
from bayesepi.counts.maps.region_map import RegionMap
from bayesepi.counts.periods import Period
from bayesepi.counts.series import Series, series_of
from bayesepi.counts.steady import SteadySeries, steady_series
from bayesepi.errors import InputError
from bayesepi.inference.convergence import converged
from bayesepi.probability.priors import Prior
from bayesepi.seeds import stream


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fitted:
    """A model, its counts and its posterior. The attributes are described under `Fit`."""

    model: Model
    counts: xr.Dataset
    seed: int
    versions: Mapping[str, str]
    posterior: xr.Dataset
    sample_stats: xr.Dataset
    convergence: xr.Dataset
    point: xr.Dataset
    members: Mapping[str, Self] = field(default_factory=dict)

    @property
    def signal(self) -> str:
        """What was counted: the main signal, which the key quantities describe."""
        return self.signals[0]

    @property
    def signals(self) -> list[str]:
        """Every signal that is forecast. `counts` also holds any that only lead them."""
        return [str(name) for name in self.counts.data_vars if name not in self.model.leading]

    @property
    def regions(self) -> list[str]:
        """The regions that were fitted."""
        return region_names(self.posterior)

    @property
    def period(self) -> Period:
        """The days in one step of a forecast; 30 for a month."""
        return period_of(self.counts)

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
        """Every region's counts of the main signal, as the model saw them."""
        return self.series_by_signal[self.signal]

    @cached_property
    def series_by_signal(self) -> dict[str, dict[str, Series]]:
        """The counts as the model saw them, by signal and then by region."""
        return {
            signal: {series.region: series for series in series_of(self.counts[signal])}
            for signal in self.signals
        }

    @cached_property
    def steady(self) -> dict[str, SteadySeries]:
        """Each region's counts of the main signal, with backlogs and corrections set aside."""
        return steady_series(self.counts[self.signal])

    @property
    def is_regional(self) -> bool:
        """Whether the posterior has anything that differs by region."""
        return any("region" in values.dims for values in self.posterior.values())

    @property
    def singles(self) -> list[Self]:
        """An ensemble's member fits, or else the fit itself."""
        return list(self.members.values()) or [self]

    @property
    def weights(self) -> tuple[float, ...]:
        """The weight of each fit in `singles`."""
        return self.model.weights

    @property
    def heaviest(self) -> Self:
        """The fit in `singles` that has the largest weight."""
        return self.singles[int(np.argmax(self.weights))]

    @property
    def point_model(self) -> Model:
        """The model that the point estimate, `point`, belongs to."""
        return self.heaviest.model

    @property
    def base_model(self) -> Model:
        """The model, as it was before any changes that a user made in PyMC."""
        return self.model.base if isinstance(self.model, ChangedInPyMC) else self.model

    @property
    def can_be_refitted(self) -> bool:
        """Whether the model can be fitted again. One changed in PyMC keeps only its draws."""
        return not isinstance(self.model, ChangedInPyMC)

    @property
    def longest_horizon(self) -> int | None:
        """The number of periods that the fit can forecast, or None if there is no limit."""
        return self.model.horizon if isinstance(self.model, ChangedInPyMC) else None

    @property
    def replaced_parameters(self) -> Sequence[str]:
        """The parameters that a user replaced in PyMC, so that their priors do not apply."""
        return self.model.without_priors if isinstance(self.model, ChangedInPyMC) else ()

    @property
    def region_map(self) -> RegionMap | None:
        """The map of a spatial model, or None for any other."""
        return map_of(self.base_model)

    @property
    def seasons_seen(self) -> float:
        """The years of counts from which the model, or a member, learns the seasons; or 0."""
        years = [
            model.seasons_seen(single.counts)
            for single in self.singles
            if isinstance(model := single.base_model, LearnsSeasons)
        ]
        return max(years, default=0.0)

    @property
    def is_of_one_wave(self) -> bool:
        """Whether the fit is of one wave, with a final size, or else of an open-ended series."""
        return self.model.describes_wave

    def diagnostics(self, region: str) -> tuple[float, float, int]:
        """Return a region's R-hat, bulk ESS and number of divergences.

        An engine that runs no Markov chains gets 1, infinity and 0.
        """
        convergence = self.convergence
        if "region" in convergence.dims:
            convergence = convergence.sel(region=region)
        r_hat = float(convergence.get("r_hat", 1))
        ess = float(convergence.get("ess_bulk", np.inf))
        return r_hat, ess, int(convergence.get("divergences", 0))

    def has_converged(self, region: str) -> bool:
        """Whether the region's chains, if it has any, meet the standard."""
        return converged(*self.diagnostics(region))

    def priors(self, region: str) -> list[dict[str, Prior]]:
        """The priors that a region was fitted with: a single model's, or each member's.

        Parameters
        ----------
        region
            Its name. Default priors are scaled to each region's counts.
        """
        return [
            {
                name: prior
                for name, prior in single.predictor.priors(region).items()
                if name not in single.replaced_parameters
            }
            for single in self.singles
        ]

    @cached_property
    def predictor(self) -> Predictor:
        """The `Predictor` for all the posterior's draws."""
        return self.model.fit_predictor(self)

    def replicates(
        self, region: str, signal: str, purpose: str, predictor: Predictor | None = None
    ) -> Array:
        """Draw a region's fitted reports afresh, shape (report, draw).

        They come from the posterior unless another `predictor` is given. `purpose` labels the
        random stream, so that each use has its own repeatable numbers.
        """
        labels = [region] if signal == self.signal else [region, signal]
        rng = stream(self.seed, purpose, *labels)
        return (predictor or self.predictor).replicated(region, signal, rng)

    def wave(self, region: str) -> dict[str, Array]:
        """A region's draws of the key quantities. Flat or sporadic counts have none."""
        if not self.is_of_one_wave:
            return {}
        has_end = all(isinstance(single.model, FollowsChains) for single in self.singles)
        if not (has_end or shows_wave(self.steady[region].series)):
            return {}
        return self.model.wave_draws(self, region)

    @property
    def of_chains(self) -> Self | None:
        """The fit in `singles` whose model follows chains of transmission, or None."""
        fits = (single for single in self.singles if isinstance(single.model, FollowsChains))
        return next(fits, None)

    def __getstate__(self) -> dict[str, Any]:
        # What is cached holds compiled code, which cannot be pickled.
        return {part.name: getattr(self, part.name) for part in fields(self)}


def check_is_fit(given: Any) -> None:
    """Refuse what is not a fit, such as a PyMC model or its trace."""
    if not isinstance(given, Fitted):
        raise InputError(
            f"This needs what bayesepi.fit returns, and not a {type(given).__name__}. For a model "
            "that you have changed in PyMC, use bayesepi.fit(counts, pymc_model)."
        )
