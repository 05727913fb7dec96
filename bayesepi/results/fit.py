"""The `Fit`: a posterior, with everything needed to forecast from it and to judge it."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.core import identification
from bayesepi.core.advice import suited
from bayesepi.core.capabilities import RunsUserFunction
from bayesepi.core.cautions import Caution
from bayesepi.core.effects.effect import Factor
from bayesepi.core.fitted import Fitted
from bayesepi.core.notebook import as_html
from bayesepi.core.scenario import Scenario
from bayesepi.counts.rates import counts_people
from bayesepi.errors import FitWarning, InputError, about, listing
from bayesepi.files import PathLike
from bayesepi.results import (
    checks,
    forecast,
    groups,
    nowcast,
    risk,
    scenarios,
    sensitivity,
    storage,
    summary,
    thresholds,
)
from bayesepi.results.effects import effects_table
from bayesepi.results.outlook import outlook
from bayesepi.results.season import Season, season_table, seasons
from bayesepi.results.tables import Table


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Fitted):
    """The posterior of a model, given counts of one signal or several.

    Attributes
    ----------
    model, counts, seed, versions
        What the fit was made from.
    posterior
        Draws over (chain, draw, region). Dates are day numbers; see `bayesepi.as_dates`. An
        ensemble of long series has each member's, with its label in front, as `renewal_Rt`.
    sample_stats
        The sampler's statistics, over (chain, draw, region).
    convergence
        Each region's highest R-hat, lowest bulk ESS and number of divergences. For a
        compartmental model, also the solver's `steps_per_day` and their relative `step_error`.
        The automaton has one of each for all regions, and a neural posterior has instead its
        `held_out_coverage`. ABC has no divergences, but its `tolerance` and more. A Laplace
        approximation has its `pareto_k`. An ensemble has the worst of its members', and theirs.
    point
        The point estimate. An ensemble's is that of its heaviest member, and ABC's is the draw
        of least loss.
    members
        An ensemble's member fits, by label.

    Examples
    --------
    >>> fit.forecast(7)["cases"].dims
    ('chain', 'draw', 'region', 'date')
    """

    @cached_property
    def warnings(self) -> list[Caution]:
        """Every reason not to trust this fit, in plain words and with what to try."""
        return [
            replace(caution, advice=suited(caution.advice, self))
            for caution in self.model.cautions(self)
        ]

    @cached_property
    def idata(self) -> Any:
        """The fit as the installed ArviZ takes it, with every standard group."""
        return groups.inference_data_of(self)

    def summary(self, interval: float = 0.95) -> pd.DataFrame:
        """A row for each region and quantity: estimate, median, interval, R-hat and ESS.

        A final size or date is blank where the outbreak goes on in too many draws to give it, and
        the final size's `low` is then a lower bound. Flat or sporadic counts have neither.
        With years of counts, the first rows are of the coming `season`.

        Its `to_csv`, `to_markdown` and `to_latex` escape the names, and the last two round.

        Parameters
        ----------
        interval
            The probability within the interval, which is equal-tailed.
        """
        return summary.summary(self, interval, self.seasons)

    @cached_property
    def seasons(self) -> dict[str, Season]:
        """The draws of the coming season that `season` summarises, by region and sum of regions."""
        return seasons(self, self.seed)

    def season(self, above: float | Sequence[float] = ()) -> pd.DataFrame:
        """The coming season's onset, peak and total: the rows of `season.csv`, by region and sum.

        It takes three years of counts, and the default or the seasonal model.

        Parameters
        ----------
        above
            One threshold or several, for the probability that the peak is above each. The peak of
            daily counts is a week's.
        """
        if not self.seasons:
            raise InputError(
                f"This fit of the {self.model.title} foresees no season. That takes three years of "
                "counts, or of weekly or monthly rates, and the model 'auto' or 'seasonal'."
            )
        return season_table(self.seasons, thresholds.checked(above, self.counts[self.signal]))

    @cached_property
    def factors(self) -> list[Factor]:
        """The draws of each effect's log factor on transmission, which `effects` summarises."""
        return self.model.factors(self)

    def effects(self, interval: float = 0.95) -> pd.DataFrame:
        """The rows of `effects.csv`: each effect's factor on transmission, with its interval.

        A covariate's is for a rise of one unit. A factor that regions share has the region "all
        regions", as has the mean of a pooled one. The joint factor of all measures follows, and
        that of any which are too close to be told apart.

        Parameters
        ----------
        interval
            The probability within the interval, which is equal-tailed.
        """
        return effects_table(self.factors, interval)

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
        """The posterior predictive checks that `check` returns, without the warnings."""
        checked = checks.check(self.predictor, self.counts[self.signals], self.regions, self.seed)
        advice = [suited(text, self) for text in checked["advice"].values]
        checked["advice"] = checked["advice"].copy(data=np.array(advice, dtype=object))
        return checked.assign_attrs(self.provenance)

    def identification(self) -> pd.DataFrame:
        """A row for each region and parameter, on how far the counts determine it.

        `spread_kept` is the posterior's spread over the prior's, `owed_to_priors` the share of its
        variance that all the priors account for, and `shift` its median in the prior's standard
        deviations. `verdict` is "identified", "only in combination" or "prior only".
        """
        return identification.identification(self)

    def sensitivity(self, regions: Sequence[str] | str | None = None) -> pd.DataFrame:
        """How far each parameter's posterior moves when the `prior` or `likelihood` is scaled.

        Each is raised to a power near 1, and 0.05 or more is a notable move. The `verdict` is
        "possible conflict" if both reach that, "prior decides" if only the prior does,
        and otherwise "insensitive". The latest Rt, R0 and the final size have rows too.

        Parameters
        ----------
        regions
            By default, all of them.
        """
        return sensitivity.sensitivity(self, regions)

    def over(self) -> pd.DataFrame:
        """The rows of `over.csv`: by region and date, the `probability` that the outbreak is over.

        It is for the last date, and for each later day if no case is reported by then.
        `two_incubation_periods` says whether those have passed since the last case.
        """
        if self.of_chains is None:
            raise InputError(
                f"The {self.model.title} cannot tell whether an outbreak is over. Fit the model "
                "'branching'."
            )
        return self.of_chains.model.tables["over"](self.of_chains)

    def terms(self) -> pd.DataFrame:
        """For SINDy, a row for each region, signal and term: its `probability` and coefficient.

        That is the share of draws in which the term's effect is above 0.1: somewhere in the range
        of the counts, it adds or takes away a tenth of their fastest growth.
        """
        return self._table("terms")

    def equations(self, most: int = 5) -> pd.DataFrame:
        """For SINDy, each region's most probable sets of terms, with their median coefficients.

        Parameters
        ----------
        most
            How many to give for each region.
        """
        return self._table("equations", most)

    def stability(self, horizon: int | None = None) -> pd.DataFrame:
        """For SINDy, each region's shares of draws that blow up, fall, and have a final size.

        Parameters
        ----------
        horizon
            The periods within which the first two happen. By default, three years.
        """
        return self._table("stability", horizon)

    def _table(self, name: str, *arguments: Any) -> pd.DataFrame:
        """Return one of the model's own tables, or say which member or model has it."""
        if name in self.model.tables:
            return self.model.tables[name](self, *arguments)
        labels = [label for label, fit in self.members.items() if name in fit.model.tables]
        members = listing(f"fit.members[{label!r}]" for label in labels)
        remedy = f"Ask {members}." if members else "Fit the model 'sindy'."
        raise InputError(f"The {self.model.title} has no library of terms. {remedy}")

    def forecast(
        self, horizon: int, *, seed: int | None = None, scenario: Scenario | str | None = None
    ) -> xr.Dataset:
        """Joint draws of future reports, over (chain, draw, region, date).

        For the signal `cases` the variables are `cases` (new counts) and `cumulative_cases`, which
        goes on from the last reported total. A level or a concentration has only the first.

        Parameters
        ----------
        horizon
            How many periods of the data to forecast.
        seed
            By default, the fit's.
        scenario
            A `Scenario` or its text. Each draw keeps its parameters and random walk.
        """
        return forecast.forecast(self, horizon, self.seed if seed is None else seed, scenario)

    def total(
        self, horizon: int, *, seed: int | None = None, scenario: Scenario | str | None = None
    ) -> xr.Dataset:
        """Joint draws of the sum of "all regions", and of each place and group where those cross.

        The layout is that of `forecast`. Use it in place of a sum of `forecast`, which misses the
        correlation of regions' errors. Where the counts have a row that is their own total, this is
        that row's forecast.

        Parameters
        ----------
        horizon, seed, scenario
            As for `forecast`.
        """
        return forecast.total(self, horizon, self.seed if seed is None else seed, scenario)

    def outlook(self, horizon: int, *, seed: int | None = None) -> pd.DataFrame:
        """The figures behind a report's sentences: the rows of `outlook.csv`, by region and sum.

        Parameters
        ----------
        horizon, seed
            As for `forecast`.
        """
        return outlook(self, horizon, seed).table(totals=counts_people(self.counts[self.signal]))

    def chances(
        self, horizon: int, above: float | Sequence[float], *, seed: int | None = None
    ) -> pd.DataFrame:
        """The `probability` of passing a threshold in each period, and `probability_by_then`.

        There is a row for each region or sum, signal, threshold and date, as in `chances.csv`.

        Parameters
        ----------
        horizon, seed
            As for `forecast`.
        above
            One threshold or several, in the signal's own unit. To pass one is to be above it.
        """
        above = thresholds.checked(above, self.counts[self.signal])
        return outlook(self, horizon, seed, above=above).chances

    def nowcast(self, *, seed: int | None = None) -> xr.Dataset:
        """What the latest counts will finally be, by this model. See `bayesepi.nowcast`.

        Parameters
        ----------
        seed
            By default, the fit's.
        """
        return nowcast.nowcast(self, self.seed if seed is None else seed)

    def averted(
        self,
        horizon: int,
        scenario: Scenario | str,
        *,
        seed: int | None = None,
        so_far: bool = False,
    ) -> xr.Dataset:
        """What a scenario prevents by the horizon's end, over (chain, draw, region).

        There is a variable for each signal, and `infections`. Each is the difference of expected
        counts, without the noise of reporting, and is negative where the scenario does harm. For
        a scenario such as "without lockdown", it is what that measure prevents.

        Parameters
        ----------
        horizon, scenario, seed
            As for `forecast`.
        so_far
            Count only to the data's last date.
        """
        return scenarios.averted(self, horizon, scenario, seed, so_far=so_far)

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
        last week.

        Parameters
        ----------
        horizon, seed, scenario
            As for `forecast`.
        threshold
            An incidence. `chance` is the probability that the last week's is above it.
        """
        return risk.risk(self, horizon, threshold, seed, scenario).table

    def save(self, path: PathLike) -> None:
        """Write one NetCDF file, which `bayesepi.load_fit`, ArviZ and xarray all open.

        Parameters
        ----------
        path
            The file, which is written whole or not at all.
        """
        storage.save(self, path)

    def _repr_html_(self) -> str:
        return as_html(repr(self)[1:-1], Table(self.summary()).readable(), self.warnings)

    def __repr__(self) -> str:
        dates = self.counts.indexes["date"]
        return (
            f"<Fit: {self.model.title}, {listing(self.signals)} in {len(self.regions)} region(s), "
            f"{dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}, seed {self.seed}>"
        )


def load_fit(path: PathLike, *, simulator: Callable[..., Any] | None = None) -> Fit:
    """Open a fit that `Fit.save` wrote, under any supported PyMC. No code in the file is run.

    Parameters
    ----------
    path
        The NetCDF file.
    simulator
        The function of a `Simulator`, which its fit needs again to forecast.

    Examples
    --------
    >>> fit.save("fit.nc")
    >>> be.load_fit("fit.nc").seed
    1
    """
    fit = storage.load(path, Fit)
    if simulator is None:
        return fit
    with about(path):
        if not isinstance(fit.model, RunsUserFunction):
            raise InputError(f"this is a fit of the {fit.model.title}, so takes no simulator.")
        return replace(fit, model=fit.model.with_function(simulator))
