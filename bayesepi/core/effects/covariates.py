"""Covariates, such as mobility or temperature, that act on transmission after a lag."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array, Tensor
from bayesepi.core.effects.covariate_table import CovariateTable
from bayesepi.core.effects.effect import (
    Deviations,
    Effect,
    Factor,
    Frame,
    pooled_factors,
    slug_of,
    unpooled_if_one_region,
)
from bayesepi.core.phrases import LEVELS, day
from bayesepi.core.quantities import quantiles
from bayesepi.core.statements import checksum
from bayesepi.counts.dataset import region_names
from bayesepi.errors import InputError, about
from bayesepi.frozen import Frozen
from bayesepi.probability.algebra import Algebra
from bayesepi.probability.parameters import Values
from bayesepi.probability.priors import Prior, Setting

_LAG_PRIOR = Prior("Uniform", lower=0, upper=21)
# The sd of the days over which a lag is spread, which gives it a gradient.
_LAG_SPREAD = 0.75
_LONGEST_LAG = 180
# The lags that are weighted run this many days, less one, past the longest, to hold its spread.
_LAG_MARGIN = 4
# The prior sd of the change in log transmission for one sd of a covariate.
_EFFECT_SD = 0.25
_REGIONAL_SD_PRIOR = Prior.around(0.03, 0.75)


@dataclass(frozen=True)
class Covariates(Effect):
    """A lagged regression: Σ coefficient × (x[region, day − lag] − mean x), over covariates x.

    Each has a `NAME_coefficient`, the change in log transmission for one unit, and a `NAME_lag`,
    of 0 to 21 days. A forecast uses the table's values for as long as it has any, and then draws
    them from an autoregression of the covariate's own past.

    Parameters
    ----------
    names
        Columns of the table that has the counts.
    pooled
        Let each region's coefficients deviate from the shared ones.
    values
        By name, a DataArray over `date` and perhaps `region`, or a Series by date. By default they
        are read with the counts.

    Examples
    --------
    >>> list(be.effects.Covariates(["mobility"]).default_priors())
    ['mobility_coefficient', 'mobility_lag']
    """

    kind = "covariates"

    names: Any
    pooled: bool = False
    values: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        given = self.names.split(",") if isinstance(self.names, str) else self.names
        names = tuple(dict.fromkeys(str(name).strip() for name in given))
        if not (names and all(names)) or len(set(map(slug_of, names))) < len(names):
            raise InputError(f"The covariates are {self.names!r}. Name each column once.")
        tables = {name: CovariateTable.of(name, values) for name, values in self.values.items()}
        self._set(names=names, values=Frozen(tables))

    @property
    def unread(self) -> list[str]:
        """The names of the covariates whose values have not been read yet."""
        return [name for name in self.names if name not in self.values]

    def with_values(self, read: Callable[[str], xr.DataArray]) -> Self:
        """Return a copy with the values of the `unread` covariates, which `read` gives by name."""
        values = dict(self.values)
        for name in self.unread:
            with about(f"The covariate {name}"):
                values[name] = read(name)
        return replace(self, values=values)

    def settled(self, counts: xr.Dataset) -> Self:
        """Return a copy with the covariates' tables checked against the counts' regions and dates.

        A covariate that has no values is refused. With one region, the copy is not pooled.
        """
        for name in self.unread:
            raise InputError(
                f"The covariate {name} has no values. Give the file itself, or "
                "Covariates(values=...)."
            )
        regions = region_names(counts)
        dates = counts.indexes["date"]
        tables = {name: self.values[name].suited(name, regions, dates) for name in self.names}
        effect: Self = unpooled_if_one_region(replace(self, values=tables), counts)
        return effect

    def known_on(self, date: Any) -> Self:
        return replace(self, values={k: table.until(date) for k, table in self.values.items()})

    def default_priors(self) -> dict[str, Setting]:
        """Return the priors of each covariate's coefficient and lag, and of any sd between regions.

        A coefficient is Normal about 0. Its prior sd is divided by the covariate's own sd, so that
        the prior does not depend on the covariate's units.
        """
        priors: dict[str, Setting] = {}
        for name in self.names:
            sd = self.values[name].sd if name in self.values else 1.0
            priors[f"{slug_of(name)}_coefficient"] = Prior("Normal", mu=0, sigma=_EFFECT_SD / sd)
            priors[f"{slug_of(name)}_lag"] = _LAG_PRIOR
        return priors | ({"covariate_sd": _REGIONAL_SD_PRIOR} if self.pooled else {})

    def deviations(self) -> dict[str, Deviations]:
        names = (f"{slug_of(name)}_deviation" for name in self.names if self.pooled)
        return dict.fromkeys(names, Deviations("covariate_sd", ("region",)))

    def _lags(self, name: str, frame: Frame) -> Array:
        """Return the whole lags 0, 1, 2… that cover the lag's prior, up to its 99.9% quantile."""
        prior = frame.priors.get(f"{slug_of(name)}_lag", _LAG_PRIOR)
        longest = prior.at_score(3)[0] if isinstance(prior, Prior) else prior
        return np.arange(math.ceil(min(max(longest, 0), _LONGEST_LAG)) + _LAG_MARGIN)

    def _span(self, name: str, frame: Frame) -> tuple[Any, int]:
        """Return the first date and the number of days for which lagged values are needed."""
        before = self._lags(name, frame).size - 1
        return frame.first_date - pd.Timedelta(days=before), frame.days + before

    def _term(self, name: str, p: Values, frame: Frame, xp: Algebra) -> Tensor:
        """Return coefficient × Σ_s w[s] (x[t − s] − mean x). Shape (…, region or 1, day).

        The weights w are a Gaussian kernel about the lag, and sum to 1. A region's deviation is for
        one sd of x, so it is divided by that sd before it is added to the coefficient.
        """
        slug = slug_of(name)
        table = self.values[name]
        lags = self._lags(name, frame)
        # In a forecast, `ahead` has put draws of the covariate among the parameters.
        values = p.get(f"{slug} values")
        if values is None:
            span = self._span(name, frame)
            values = frame.kept(self, name, lambda: table.daily(frame.regions, *span))
        lag = xp.minimum(xp.maximum(p[f"{slug}_lag"], 0.0), float(lags[-1]))
        weights = xp.exp(-0.5 * ((lags - lag) / _LAG_SPREAD) ** 2)
        weights = weights / weights.sum(axis=-1, keepdims=True)
        coefficient = p[f"{slug}_coefficient"]
        if self.pooled:
            coefficient = coefficient + p[f"{slug}_deviation"] / table.sd
        return coefficient * xp.convolve(values - table.mean, weights)[..., lags.size - 1 :]

    def log_factor(self, p: Values, frame: Frame, xp: Algebra) -> Tensor:
        return sum(self._term(name, p, frame, xp) for name in self.names)

    def ahead(
        self, p: Values, frame: Frame, rng_of: Callable[..., np.random.Generator]
    ) -> dict[str, Array]:
        """Return each covariate's daily values for a forecast, under the key "NAME values".

        Future days that the table does not cover are drawn from the covariate's autoregression. The
        shape is (draw or 1, region or 1, day).
        """
        future_values = {}
        for name in self.names:
            slug = slug_of(name)
            span = self._span(name, frame)
            draws = len(p[f"{slug}_lag"])
            last_fitted = frame.last_fitted_date
            future_values[f"{slug} values"] = self.values[name].drawn(
                frame.regions, *span, last_fitted, draws, rng_of("covariate", name)
            )
        return future_values

    def factors(self, p: Values, frame: Frame) -> list[Factor]:
        """Return draws of each covariate's log factor on transmission for one unit of it.

        If pooled, each region also has a row: coefficient + deviation[region] / the covariate's sd.
        A row's `per` is the change for which reports show the factor, and does not scale the draws.

        Parameters
        ----------
        p, frame
            The posterior's draws, each over (draw, region, entry), and the fitted days.
        """
        rows = []
        for name in self.names:
            slug = slug_of(name)
            sd = self.values[name].sd
            deviations = p[f"{slug}_deviation"] / sd if self.pooled else None
            # The power of ten that is nearest to a usual change.
            per = 10.0 ** round(math.log10(sd))
            rows += pooled_factors(name, p[f"{slug}_coefficient"], deviations, frame, per)
        return rows

    def remarks(self, p: Values, frame: Frame) -> list[str]:
        """Return sentences on each covariate's lag, if uncertain, and on its future values."""
        sentences = []
        for name in self.names:
            median, low, high = quantiles(p[f"{slug_of(name)}_lag"][:, 0, 0], LEVELS)
            if low < high:
                sentences.append(
                    f"The lag of {name} is about {median:.1f} days ({low:.1f} to {high:.1f})."
                )
            sentences.append(self._forecast_in_words(name, frame.last_fitted_date))
        return sentences

    def _forecast_in_words(self, name: str, last_date: Any) -> str:
        """Return a sentence on what a forecast assumes of a covariate's future values."""
        known_until = self.values[name].last_date
        drawn = "draws it from an autoregression of its own past"
        if known_until <= last_date:
            return f"The table has no future values of {name}, so the forecast {drawn}."
        return (
            f"The forecast takes the table's values of {name} to {day(known_until)} as certain, "
            f"and after that {drawn}."
        )

    @property
    def multimodal(self) -> tuple[str, ...]:
        """The names of the lags, which may have several modes and so need several starts."""
        return tuple(f"{slug_of(name)}_lag" for name in self.names)

    @property
    def meanings(self) -> dict[str, str]:
        """A short description of each coefficient, each lag and the sd between regions, by name."""
        meanings = {"covariate_sd": "how far regions differ in the effect of one sd of a covariate"}
        for name in self.names:
            slug = slug_of(name)
            meanings[f"{slug}_coefficient"] = f"the change in log transmission for a unit of {name}"
            meanings[f"{slug}_lag"] = f"the days until {name} acts on transmission"
        return meanings

    def assumptions(self, last_date: Any) -> list[str]:
        linear = "Log transmission is linear in each covariate, after a lag."
        return [linear, *(self._forecast_in_words(name, last_date) for name in self.names)]

    def specification(self, last_date: Any) -> list[str]:
        """Describe the covariates for a paper's methods, with a checksum of each one's table."""
        tables = ", ".join(f"{name} ({checksum(self.values[name])})" for name in self.names)
        where = "vary by region about shared ones" if self.pooled else "are the same everywhere"
        sentence = f"The covariates are {tables}. Each is centred, and the coefficients {where}."
        return [sentence, *self.assumptions(last_date)]

    def notices(self, regions: Sequence[str], first_date: Any, last_date: Any) -> list[str]:
        """Return a warning for each covariate that lacks values on the fitted dates."""
        sentences = []
        for name, table in self.values.items():
            if missing := table.missing(regions, first_date, last_date):
                sentences.append(
                    f"The covariate {name} lacks {missing:.0%} of its values on the dates fitted. "
                    "Gaps are interpolated, and the first and the last value are carried outwards."
                )
        return sentences
