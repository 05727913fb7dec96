"""The base class of effects, and the types that an effect is given and returns.

An effect, such as a lockdown or a covariate, is one additive term in log transmission:

    log transmission[region, day] = the process's baseline + Σ effect.log_factor[region, day]

Every parameter that an effect is given has the two last axes (region, entry), where the entries are
such as a walk's weekly steps. Either axis has length 1 if the parameter does not vary along it, so
a parameter broadcasts against an array of shape (region, day).
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array, Tensor
from bayesepi.core import statements
from bayesepi.core.effects.walks import WeeklyWalk
from bayesepi.core.settings import plain
from bayesepi.probability.algebra import Algebra
from bayesepi.probability.parameters import Values
from bayesepi.probability.priors import Setting


@dataclass(frozen=True, eq=False)
class Frame:
    """The regions and days on which to evaluate an effect. A forecast's days run past the data.

    Parameters
    ----------
    regions
        Their names. A forecast may ask for only some of those that were fitted.
    first_date, days
        The first day of the run, and how many days it has.
    walk
        The weekly knots of the fit. Its `days` counts the days up to the data's last, even in a
        forecast.
    priors
        The effects' priors and fixed numbers, with the user's in place of the defaults.

    Examples
    --------
    >>> frame = be.effects.Frame(("Kent",), pd.Timestamp("2020-03-01"), 3, walk=None)
    >>> frame.days_since("2020-03-02").tolist()
    [-1, 0, 1]
    """

    regions: tuple[str, ...]
    first_date: Any
    days: int
    walk: WeeklyWalk
    priors: Mapping[str, Setting] = field(default_factory=dict)

    @cached_property
    def _kept(self) -> dict[tuple[int, str], Array]:
        return {}

    def kept(self, effect: "Effect", name: str, make: Callable[[], Array]) -> Array:
        """Return `make()`, cached for this frame. It must depend on data, and on no parameter."""
        if (key := (id(effect), name)) not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    @property
    def last_fitted_date(self) -> Any:
        """The data's last date."""
        return self.first_date + pd.Timedelta(days=self.walk.days - 1)

    @cached_property
    def dates(self) -> pd.DatetimeIndex:
        """The date of each day."""
        return pd.date_range(self.first_date, periods=self.days)

    def days_since(self, date: Any) -> Array:
        """Return each day's distance in days from `date`, negative before it. Shape (day,)."""
        return np.arange(self.days) + int((self.first_date - pd.Timestamp(date)).days)


class Deviations(NamedTuple):
    """Declares a random effect: a parameter whose entries are Normal(0, sd).

    Parameters
    ----------
    sd
        The name of the parameter that is the standard deviation.
    dims
        ("region",), ("step",) for one entry a week, or ("region", "step").

    Examples
    --------
    >>> be.effects.RegionEffects().deviations()
    {'region_deviation': Deviations(sd='region_sd', dims=('region',))}
    """

    sd: str
    dims: tuple[str, ...]


class Factor(NamedTuple):
    """One row of `effects.csv`: draws of the log of a factor on transmission.

    Parameters
    ----------
    name, log_draws
        What reports call it, and one value for each draw.
    region
        None, if all regions share it or it is their mean.
    per
        For a covariate, whose factor is for one unit: the change that a report shows it for.
    unseen
        Whether it acts on none of the days fitted, so that the draws are those of its prior.

    Examples
    --------
    >>> be.effects.Factor("campaign", np.log([0.6, 0.7])).name
    'campaign'
    """

    name: str
    log_draws: Array
    region: str | None = None
    per: float | None = None
    unseen: bool = False


@dataclass(frozen=True)
class Effect(ABC):
    """One reason for which transmission changes, as a frozen dataclass whose fields are settings.

    A new kind has a `kind` of its own, and gives `default_priors`, `log_factor` and `factors`.
    `bayesepi.effects.register` lets its fits be saved.

    Examples
    --------
    >>> be.models.Renewal(effects=[be.effects.Seasons()]).effects[0].kind
    'seasons'
    """

    kind: ClassVar[str]

    def default_priors(self) -> dict[str, Setting]:
        """Return the priors of the effect's scalar parameters, which all regions share.

        A user may replace them.
        """
        return {}

    @abstractmethod
    def log_factor(self, p: Values, frame: Frame, xp: Algebra) -> Tensor:
        """Return the effect's term in log transmission. Shape (…, region or 1, day).

        Parameters
        ----------
        p
            The parameters by name. A scalar has shape (…, 1, 1).
        frame
            Its `regions` and `dates` are those that are wanted.
        xp
            The functions to use on parameters, such as `xp.exp` and `xp.log`.
        """

    def factors(self, p: Values, frame: Frame) -> Sequence[Factor]:
        """Return the effect's rows for `effects.csv`, the headline and the forest plot.

        Parameters
        ----------
        p, frame
            The posterior's draws, each over (draw, region, entry), and the fitted days.
        """
        return []

    # Optional methods, which only some effects override.

    def deviations(self) -> dict[str, Deviations]:
        """Return the effect's random effects: parameters with an entry for each region or week."""
        return {}

    def ahead(
        self, p: Values, frame: Frame, rng_of: Callable[..., np.random.Generator]
    ) -> dict[str, Array]:
        """Draw the effect's unknowns for the days after the data, to be added to `p`.

        `rng_of` gives the same random numbers for the same labels throughout a forecast.
        """
        return {}

    def settled(self, counts: xr.Dataset) -> Self:
        """Return a copy with the settings filled in that depend on the counts."""
        return self

    def known_on(self, date: Any) -> Self:
        """Return a copy without any data dated after `date`, for a backtest."""
        return self

    @property
    def multimodal(self) -> tuple[str, ...]:
        """The parameters, such as lags, that may have several modes and so need several starts."""
        return ()

    @property
    def meanings(self) -> dict[str, str]:
        """A short description of each parameter, by name."""
        return {}

    def assumptions(self, last_date: Any) -> list[str]:
        """Describe the effect in sentences, for a report of data that end on `last_date`."""
        return [f"Transmission is multiplied by the effect “{self.kind}”."]

    def specification(self, last_date: Any) -> list[str]:
        """Describe the effect with every one of its settings, for a paper's methods."""
        return [*self.assumptions(last_date), *statements.further_settings(self, Effect)]

    def remarks(self, p: Values, frame: Frame) -> list[str]:
        """Return the headline's sentences on the effect other than its factors, such as a lag."""
        return []

    def notices(self, regions: Sequence[str], first_date: Any, last_date: Any) -> list[str]:
        """Return notices on how well the effect's data cover these regions and dates."""
        return []

    def to_dict(self) -> dict[str, Any]:
        """The effect as JSON-ready data."""
        return {"kind": self.kind, **{f.name: plain(getattr(self, f.name)) for f in fields(self)}}

    def _set(self, **tidied: Any) -> None:
        """Assign to fields of the frozen dataclass, for use in `__post_init__`."""
        for name, value in tidied.items():
            object.__setattr__(self, name, value)


@dataclass(frozen=True)
class DatedEffect(Effect):
    """An effect that is a sum of named parts, such as measures, which each begin on a date.

    A scenario can undo a part, and the placebo test can move it to another date.
    """

    @property
    @abstractmethod
    def first_dates(self) -> dict[str, Any]:
        """By name, the earliest date on which each part acts."""

    @abstractmethod
    def part(self, name: str, p: Values, frame: Frame, xp: Algebra) -> Tensor:
        """Return the named part's term in log transmission. Shape (…, region or 1, day)."""

    @abstractmethod
    def in_force(self, name: str, frame: Frame) -> Array | None:
        """Return whether a part acts, shape (region or 1, day), or None if its date is unknown."""

    @abstractmethod
    def shifted(self, name: str, days: int) -> Self:
        """Return a copy with one part moved `days` later. The parameters keep their names."""

    def log_factor(self, p: Values, frame: Frame, xp: Algebra) -> Tensor:
        parts = (self.part(name, p, frame, xp) for name in self.first_dates)
        return sum(parts, np.zeros((1, frame.days)))


def slug_of(name: str) -> str:
    """Return a measure's or covariate's name in the form that parameter names use."""
    return re.sub(r"\W+", "_", name.casefold())


def pooled_factors(
    name: str, mean: Array, deviations: Array | None, frame: Frame, per: float | None = None
) -> list[Factor]:
    """Return the `Factor` that regions share, and then one for each region if they deviate.

    `mean` is the shared log factor, of shape (draw, 1, 1). `deviations` has shape (draw, region,
    1), and a region's log factor is their sum.
    """
    rows = [Factor(name, mean[:, 0, 0], None, per)]
    if deviations is not None:
        by_region = (mean + deviations)[..., 0].T
        rows += [Factor(name, *pair, per) for pair in zip(by_region, frame.regions, strict=True)]
    return rows


def unpooled_if_one_region(effect: Any, counts: xr.Dataset) -> Any:
    """Return the effect, with `pooled` switched off if the counts have only one region."""
    return effect if counts.sizes["region"] > 1 else replace(effect, pooled=False)
