"""The seasonal model: its settings, and how it is fitted and described."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.core import phrases
from bayesepi.core.cautions import Check
from bayesepi.core.effects.effect import DatedEffect
from bayesepi.core.effects.model import ModelWithEffects
from bayesepi.core.fitted import Fitted
from bayesepi.core.long_series import LATENESS, SERIES_CHECKS, STEADIED_CHECKS, check_days
from bayesepi.core.model import Estimation
from bayesepi.core.predictor import Predictor
from bayesepi.core.quantities import PosteriorDraws, run_of
from bayesepi.core.settings import checked_dates, checked_priors
from bayesepi.counts.dataset import period_of
from bayesepi.counts.limits import refuse_above
from bayesepi.counts.series import series_of
from bayesepi.errors import InputError, check_known, listing
from bayesepi.inference.sampling import LAPLACE, PYMC, Sampling, Solved
from bayesepi.inference.threads import Job
from bayesepi.models.autoregression.panel import YEAR, Panel, panels
from bayesepi.models.seasonal import estimation
from bayesepi.models.seasonal.covariance import SCALE_PRIORS, SHARED
from bayesepi.models.seasonal.history import KNOT_DAYS, History
from bayesepi.models.seasonal.joint import BASE_PRIORS, SHARED_PRIORS, SeasonalJoint
from bayesepi.models.seasonal.predictor import SeasonalPredictor
from bayesepi.probability.priors import Prior, Setting
from bayesepi.seeds import stream

_SD_MEANINGS = {
    "season_sd": "the sd of the usual season, on the log scale",
    "timing_sd": "how far a year's timing and height depart from the usual season",
    "anomaly_sd": "the sd of departures that last for some months",
    "level_sd": "the sd of a level that wanders over years",
    "trend_sd": "the sd of a smooth trend",
    "alternation_sd": "how far large and small years alternate",
    "cycle_sd": "the sd of a cycle of several years",
}
_MEANINGS = {
    **_SD_MEANINGS,
    **{SHARED + name: f"in all regions together, {text}" for name, text in _SD_MEANINGS.items()},
    "season_smoothness": "how fast a season's harmonics fade: the lower, the sharper its peak",
    "timing_years": "the years for which a change in a season's shape lasts",
    "anomaly_years": "the years for which an anomaly lasts",
    "level_years": "the years for which a level lasts",
    "trend_years": "the years for which a trend lasts",
    "alternation_years": "the years for which the alternation keeps its phase",
    "cycle_years": "the length of the cycle",
    "seasonal_spread": "how much more years differ in the high season, on the log scale",
    "noise": "a count's relative sd about its mean, beyond Poisson noise",
    "region_scale": "how far the region varies from year to year, as a multiple of the usual",
    "region_noise": "the region's noise, as a multiple of the usual",
}
# Weather acts on a season's counts over months, through mosquitoes or schools.
_LAG_PRIOR = Prior("Uniform", lower=0, upper=120)
_FEWEST_DAYS = 56
_FEWEST_YEARS = 2
_LONGEST_PERIOD_DAYS = 31
# Each region has several matrices over its knots. This many entries take about 2 GB in all.
_MOST_ENTRIES = 20_000_000
# A report names at most this many regions whose counts were left out.
_MOST_NAMED = 3


def _few_seasons(fit: Fitted, region: str) -> str | None:
    """Return the length of a region's counts in words, if it is under two years."""
    if not isinstance(fit.model, Seasonal):
        return None
    years = fit.series[region].periods.sum() * fit.period.mean_days / YEAR
    return f"{years:.1f} years" if years < _FEWEST_YEARS else None


@dataclass(frozen=True, kw_only=True)
class Seasonal(ModelWithEffects):
    """Negative binomial counts, whose log mean is a Gaussian process with seasons.

    The process sums a usual season, each year's departure from it, an anomaly that lasts for
    months, a level, a trend, and cycles in which large seasons are followed by small ones. Regions
    have one such process in common, and one each. Daily counts are summed by weeks.

    Parameters
    ----------
    days
        The latest days to fit. By default ten years.
    priors
        A `Prior`, a 95% range or a fixed number, by name. An sd of 0 removes its part.
    covariates, effects
        Columns, and other effects, that multiply the expected counts. A lag is up to 120 days.
    measures
        Refused, as they act on transmission.
    engine
        "laplace", an approximation; or "pymc", for `pymc.sample` on `build`, which is far slower.

    Examples
    --------
    >>> be.models.Seasonal(priors={"alternation_sd": 0}).title
    'seasonal model'
    """

    name = "seasonal"
    hidden = "log_mean"
    describes_wave = False
    effects_act_on = "the expected count"
    checks = SERIES_CHECKS | {
        "set-aside": STEADIED_CHECKS["set-aside"],
        "few-seasons": Check(
            _few_seasons,
            "With under two years of counts, the seasons cannot be told from other changes",
            "Give a longer series, or use --model auto and rely on the first weeks.",
        ),
    }

    days: int = 3660
    priors: Mapping[str, Any] = field(default_factory=dict)
    engine: str = LAPLACE

    def __post_init__(self) -> None:
        check_known(f"engine of the {self.title}", [self.engine], (LAPLACE, PYMC))
        check_days(self.days)
        self._gather_effects()
        for effect in self.effects:
            if isinstance(effect, DatedEffect) or effect.deviations():
                raise InputError(
                    f"The {self.title} takes covariates that all regions share, and not "
                    f"{effect.kind.replace('-', ' ')} of this kind. Use --model renewal."
                )
        positive = [*SCALE_PRIORS, "noise", *self.positive_of_effects]
        self._set(priors=checked_priors(self.priors, self._defaults, self.title, positive))

    @property
    def _defaults(self) -> dict[str, Setting]:
        """The default priors of the model and its effects, with the longer prior for lags."""
        defaults = self.with_effect_priors(BASE_PRIORS | SHARED_PRIORS)
        return defaults | {name: _LAG_PRIOR for name in defaults if name.endswith("_lag")}

    @property
    def engine_name(self) -> str:
        return self.engine

    @property
    def regions_joined(self) -> bool:
        return True

    @property
    def meanings(self) -> Mapping[str, str]:
        of_effects = self.effect_meanings.items()
        return _MEANINGS | {k: v.replace("transmission", "counts") for k, v in of_effects}

    def seasons_seen(self, counts: xr.Dataset) -> float:
        """Return the years from the first case to the last report, in the median region."""
        spans = [
            series.last_report - series.first_case_day + 1
            for series in series_of(next(iter(counts.values())))
        ]
        return min(float(np.median(spans)), self.days) / YEAR

    def settled(self, counts: xr.Dataset) -> Self:
        return self.with_settled_effects(counts)

    def fitted_from(self, counts: xr.Dataset) -> Any:
        dates = counts.indexes["date"]
        return max(dates[0], dates[-1] - pd.Timedelta(days=self.days - 1))

    def panel(self, counts: xr.Dataset) -> Panel:
        """Return the counts in whole weeks or longer periods, or refuse any that do not suit.

        Parameters
        ----------
        counts
            Those of one signal.
        """
        if (period := period_of(counts)) > _LONGEST_PERIOD_DAYS:
            raise InputError(
                f"The {self.title} needs counts by the month or more often, and these are "
                f"{period.adjective}. Use --model auto."
            )
        days = min(counts.sizes["date"] * period.mean_days, self.days)
        if days < _FEWEST_DAYS:
            raise InputError(
                f"The {self.title} is for years of counts, and these cover {days:.0f} days. Use "
                "--model auto."
            )
        refuse_above(
            counts.sizes["region"] * (days / KNOT_DAYS) ** 2,
            _MOST_ENTRIES,
            "The number of regions times the square of their months",
            "Fit fewer regions at a time, or fewer --days.",
        )
        return panels(counts, self.days, None)[0]

    def _joint(self, counts: xr.Dataset) -> SeasonalJoint:
        history = History(self.panel(counts))
        return SeasonalJoint(history, self._defaults | dict(self.priors), self.effects)

    def notices(self, counts: xr.Dataset, signals: Sequence[str]) -> list[str]:
        return self.effect_notices(counts[list(signals)])

    def _set_aside_in_words(self, counts: xr.Dataset) -> list[str]:
        """Return a sentence on the past outbreaks that the fit leaves out, if there are any."""
        history = History(self.panel(counts))
        named = []
        for region, aside in zip(history.regions, history.set_aside, strict=True):
            if aside.any():
                years = listing(map(str, history.panel.dates[aside].year.unique()))
                named.append(f"{region} in {years}" if history.pooled else years)
        if not named:
            return []
        others = " and others" if len(named) > _MOST_NAMED else ""
        return [
            f"Counts that were unlike any other year's were left out, so as not to change what is "
            f"usual: {history.set_aside.sum():,} {history.panel.step.unit}s, of "
            f"{'; '.join(named[:_MOST_NAMED])}{others}. The "
            "intervals do not allow for such a year coming again."
        ]

    def assumptions(self, counts: xr.Dataset) -> list[str]:
        """Describe the Gaussian process, any counts set aside and the effects, for the report."""
        shared = "Regions have one such path in common, and one each."
        return [
            f"The seasonal model learns from the counts since "
            f"{phrases.day(self.fitted_from(counts))}. The log of their mean is a Gaussian "
            "process: a usual season, each year's departure from it, an anomaly that lasts for "
            "months, a level, a trend, and cycles in which large seasons are followed by small "
            "ones. Their noise is negative binomial.",
            *([shared] if counts.sizes["region"] > 1 else []),
            *self._set_aside_in_words(counts),
            *(
                text.replace("Log transmission", "The log mean")
                for text in self.effect_assumptions(counts)
            ),
            LATENESS,
        ]

    def specification(self, counts: xr.Dataset) -> list[str]:
        """Describe the model, how its paths are drawn and its effects, for a paper's methods."""
        effect_sentences = self.effect_specification(counts)
        return [
            *self.assumptions(counts),
            "The paths are cubic between knots four weeks or a month apart, and are drawn from a "
            "Normal approximation, given a subset of the parameters' draws. With over five regions "
            "they are drawn given the parameters' median, and each draw scales their spread.",
            *(text for text in effect_sentences if text not in self.effect_assumptions(counts)),
        ]

    def simulate(self, parameters: Mapping[Any, Any], dates: Any) -> xr.Dataset:
        """The median of the expected counts, in the weeks or months that end on the dates.

        Parameters
        ----------
        parameters, dates
            An estimate, and dates from its first to two years past its last.
        """
        index = checked_dates(dates)
        log_mean = parameters.get("log_mean")
        if not isinstance(log_mean, xr.DataArray):
            raise InputError(f"The {self.title} needs log_mean, as in an estimate.")
        known = log_mean.rename(step_end="date")
        first, last = known.indexes["date"][[0, -1]]
        if index[0] < first or index[-1] > last:
            raise InputError(f"The estimate covers {first:%Y-%m-%d} to {last:%Y-%m-%d} only.")
        return run_of(xr.apply_ufunc(np.exp, known.interp(date=index)))

    def graph(self, counts: xr.Dataset, horizon: int = 0) -> Any:
        return self._joint(counts).graph()

    def prior_draws(self, counts: xr.Dataset, count: int, rng: np.random.Generator) -> xr.Dataset:
        joint = self._joint(counts)
        return joint.labelled({k: v[None] for k, v in joint.parameters.draw(count, rng).items()})

    def prior_predictor(
        self, counts: xr.Dataset, count: int, seed: int
    ) -> tuple[xr.Dataset, Predictor]:
        prior = self.prior_draws(counts, count, stream(seed, "prior"))
        return prior, SeasonalPredictor(self._joint(counts), PosteriorDraws(prior), of_prior=True)

    def point_estimate(self, counts: xr.Dataset, how: Estimation) -> xr.Dataset:
        return estimation.estimate(self._joint(counts))

    def jobs(self, counts: xr.Dataset, seed: int, sampling: Sampling) -> list[Job[Solved]]:
        """Return a single job, because all regions are fitted together."""
        solve = estimation.by_pymc if self.engine == PYMC else estimation.by_laplace
        return [partial(solve, self._joint(counts), seed, sampling)]

    def predictor(
        self, counts: xr.Dataset, draws: PosteriorDraws, convergence: xr.Dataset | None = None
    ) -> Predictor:
        return SeasonalPredictor(self._joint(counts), draws, of_prior=False)
