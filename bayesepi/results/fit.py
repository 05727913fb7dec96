"""The `Fit`: a posterior, with everything needed to forecast from it and to judge it."""

import json
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.counts.dataset import fingerprint, period_of, region_names
from bayesepi.counts.series import Series, series_of
from bayesepi.errors import FitWarning, InputError, listing
from bayesepi.files import PathLike
from bayesepi.models.automaton.base import CASUIR
from bayesepi.models.base import Model
from bayesepi.models.ensemble import Ensemble
from bayesepi.models.priors import Prior
from bayesepi.models.registry import from_json
from bayesepi.models.scenario import Scenario
from bayesepi.models.simulated.base import Simulated, name_of
from bayesepi.models.simulated.own import Simulator
from bayesepi.models.sindy.base import SINDy
from bayesepi.results import (
    abc_cautions,
    automaton_cautions,
    cautions,
    checks,
    forecast,
    groups,
    identification,
    risk,
    scenarios,
    series_cautions,
    sindy_cautions,
    storage,
    summary,
    terms,
)
from bayesepi.results.parts import Part, projector_of
from bayesepi.results.quantities import flat_draws


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """The posterior of a model, given counts of one signal or several.

    Attributes
    ----------
    model, counts, seed, versions
        What the fit was made from.
    posterior
        Draws over (chain, draw, region). Dates are day numbers; see `bayesepi.as_dates`.
    sample_stats
        The sampler's statistics, over (chain, draw, region).
    convergence
        Each region's highest R-hat, lowest bulk ESS and number of divergences. For a
        compartmental model, also the solver's `steps_per_day` and their relative `step_error`.
        The automaton has one of each for all regions, and a neural posterior has instead its
        `held_out_coverage`. ABC has no divergences, but its `tolerance` and more.
    point
        The point estimate. An ensemble's is that of its heaviest member, and ABC's is the draw
        of least loss.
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
        """Every region's counts of the main signal, as the model saw them."""
        return self.series_by_signal[self.signal]

    @cached_property
    def series_by_signal(self) -> dict[str, dict[str, Series]]:
        """The same for every signal."""
        return {
            signal: {series.region: series for series in series_of(self.counts[signal])}
            for signal in self.signals
        }

    @cached_property
    def warnings(self) -> list[cautions.Caution]:
        """Every reason not to trust this fit, in plain words and with what to try."""
        if isinstance(self.model, CASUIR):
            return automaton_cautions.cautions(self)
        if isinstance(self.model, Simulated):
            return abc_cautions.cautions(self)
        if isinstance(self.model, SINDy):
            return sindy_cautions.cautions(self, self.model)
        if not self.model.describes_wave:
            return series_cautions.cautions(self)
        return cautions.cautions(self)

    @cached_property
    def idata(self) -> Any:
        """The fit as the installed ArviZ takes it, with every standard group."""
        return groups.inference_data_of(self.representative)

    def summary(self, interval: float = 0.95) -> pd.DataFrame:
        """A row for each region and quantity: estimate, median, interval, R-hat and ESS.

        Its `to_csv`, `to_markdown` and `to_latex` escape the names, and the last two round.
        """
        return summary.summary(self, interval)

    def check(self) -> xr.Dataset:
        """Compare the reports with replicates of them. Each failure comes as a `FitWarning`.

        Returns
        -------
        xarray.Dataset
            Over (region, signal, statistic): the `observed` value, the replicates' `low`, `median`
            and `high` (their middle 95%), the `p_value`, and whether it has `failed`, at 0.002.
            `finding` and `advice` say so in words. `pit` is each report's randomised PIT.
        """
        for failure in checks.failures(self.checked):
            warnings.warn(str(failure), FitWarning, stacklevel=2)
        return self.checked.copy(deep=True)

    @cached_property
    def checked(self) -> xr.Dataset:
        """What `check` returns, without the warnings."""
        own = self.representative
        found = checks.check(own.parts, own.counts[own.signals], self.regions, own.seed)
        return found.assign_attrs(own.provenance)

    @cached_property
    def representative(self) -> "Fit":
        """The fit; or its heaviest member, if its members do not model the same reports."""
        seen = [
            [
                own.parts[0].projector.observations(r, self.signal).days.tolist()
                for r in self.regions
            ]
            for own in self.members.values()
        ]
        return self if all(own == seen[0] for own in seen) else self.heaviest

    @property
    def heaviest(self) -> "Fit":
        """An ensemble's member with the most weight, or else the fit itself."""
        if not isinstance(self.model, Ensemble):
            return self
        return list(self.members.values())[int(np.argmax(self.model.weights))]

    def identification(self) -> pd.DataFrame:
        """A row for each region and parameter, on how far the counts determine it.

        `spread_kept` is the posterior's spread over the prior's, `owed_to_priors` the share of its
        variance that all the priors account for, and `shift` its median in the prior's standard
        deviations. `verdict` is "identified", "only in combination" or "prior only".
        """
        return identification.identification(self)

    def terms(self) -> pd.DataFrame:
        """For SINDy, a row for each region, signal and term: its `probability` and coefficient.

        That is the share of draws in which the term's effect is above 0.1: somewhere in the range
        of the counts, it adds or takes away a tenth of their fastest growth.
        """
        return terms.terms(self)

    def equations(self, most: int = 5) -> pd.DataFrame:
        """For SINDy, each region's most probable sets of terms, with their median coefficients."""
        return terms.equations(self, most)

    def stability(self, horizon: int | None = None) -> pd.DataFrame:
        """For SINDy, each region's shares of draws that blow up, fall, and have a final size.

        The first two are within so many periods, or by default within three years.
        """
        return terms.stability(self, horizon)

    def forecast(
        self, horizon: int, *, seed: int | None = None, scenario: Scenario | str | None = None
    ) -> xr.Dataset:
        """Joint draws of future reports, over (chain, draw, region, date).

        `horizon` counts periods of the data. For the signal `cases` the variables are `cases` (new
        counts) and `cumulative_cases`, which goes on from the last reported total. The draws
        follow from the fit's seed unless another is given. With a `scenario`, each draw has the
        same parameters and random walk as without it.
        """
        return forecast.forecast(self, horizon, self.seed if seed is None else seed, scenario)

    def averted(
        self, horizon: int, scenario: Scenario | str, *, seed: int | None = None
    ) -> xr.Dataset:
        """What a scenario prevents by the horizon's end, over (chain, draw, region).

        There is a variable for each signal, and `infections`. Each is the difference of expected
        counts, without the noise of reporting, and is negative where the scenario does harm.
        """
        return scenarios.averted(self, horizon, scenario, self.seed if seed is None else seed)

    def risk(
        self,
        horizon: int,
        threshold: float = risk.THRESHOLD,
        *,
        seed: int | None = None,
        scenario: Scenario | str | None = None,
    ) -> pd.DataFrame:
        """A row for each region, from the draws of `forecast`. It needs their populations.

        `cases_*` are the mean, median and 95% interval of the new counts over the horizon.
        `incidence_*` are counts in seven days for each 100,000 people: now, and in the horizon's
        last week. `chance` is the probability that this last is above the `threshold`.
        """
        return risk.risk(self, horizon, threshold, seed, scenario).table

    def save(self, path: PathLike) -> None:
        """Write one NetCDF file, which `bayesepi.load_fit` and xarray both open."""
        storage.save(self, path)

    def priors(self, region: str) -> list[dict[str, Prior]]:
        """The priors that a region was fitted with: a single model's, or each member's."""
        singles = self.members.values() or [self]
        return [single.parts[0].projector.priors(region) for single in singles]

    @cached_property
    def parts(self) -> list[Part]:
        """The draws, split by the model that each comes from."""
        if not self.members:
            every = np.arange(self.posterior.sizes["chain"] * self.posterior.sizes["draw"])
            return [
                Part(projector_of(self.model, self.counts, self.posterior, self.convergence), every)
            ]
        chosen, parts = flat_draws(self.posterior["member"]), []
        for index, own in enumerate(self.members.values()):
            if (positions := np.flatnonzero(chosen == index)).size:
                projector = projector_of(
                    own.model, own.counts, own.posterior, own.convergence, positions
                )
                parts.append(Part(projector, positions))
        return parts

    def __getstate__(self) -> dict[str, Any]:
        # What is cached holds compiled code, which cannot be pickled.
        return {own.name: getattr(self, own.name) for own in fields(self)}

    def __repr__(self) -> str:
        dates = self.counts.indexes["date"]
        return (
            f"<Fit: {self.model.title}, {listing(self.signals)} in {len(self.regions)} region(s), "
            f"{dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}, seed {self.seed}>"
        )


def load_fit(path: PathLike, *, simulator: Callable[..., Any] | None = None) -> Fit:
    """Open a fit that `Fit.save` wrote, under any supported PyMC. No code in the file is run.

    The fit of a `Simulator` therefore needs its function again, as `simulator`, to forecast.
    """
    fit = storage.load(path, Fit)
    if simulator is None:
        return fit
    if not isinstance(fit.model, Simulator):
        raise InputError(f"{path} is a fit of the {fit.model.title}, so takes no simulator.")
    if name_of(simulator) != fit.model.function:
        said = f"{path} is a fit of the {fit.model.title}, but is given {name_of(simulator)}."
        warnings.warn(f"{said} Its forecasts hold only if they are the same.", FitWarning, 2)
    return replace(fit, model=replace(fit.model, function=simulator))
