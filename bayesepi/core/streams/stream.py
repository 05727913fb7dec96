"""The base class of streams. A stream is the observation model of one signal (column of data).

    delayed[t]  = Σ_s delay[s] source[t − s]
    mean[t]     = expected(delayed)[t], by default ascertainment[t] × delayed[t]
    observation ~ noise(the sum, mean or last value of mean[t] over the observation's period)

A figure is one observation, which may be a count, a level, a concentration or a share.
"""

import shlex
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from bayesepi.arrays import Tensor
from bayesepi.core import uncertain_delays
from bayesepi.core.settings import in_place_of, plain
from bayesepi.counts.dataset import LIMIT, period_of
from bayesepi.counts.options import COUNT_KINDS
from bayesepi.counts.rates import ceiling_of, unit_of
from bayesepi.counts.series import Series
from bayesepi.errors import InputError, check_known
from bayesepi.probability.algebra import Algebra
from bayesepi.probability.noise import NOISES, STREAM_NOISES
from bayesepi.probability.parameters import Values
from bayesepi.probability.priors import Prior, Setting

# The latent state that every process has: each day's new infections.
INFECTIONS = "infections"
# The ways in which daily means make up a period's figure.
SUM = "sum"
LAST = "last"
MEAN = "mean"
AGGREGATIONS = (SUM, LAST, MEAN)
# A weekday effect needs this many pairs of reports on consecutive days, in some region.
_FEWEST_FOR_WEEKDAYS = 14


@dataclass(frozen=True, kw_only=True)
class Stream:
    """How a latent state becomes one signal. To write a new kind, subclass it and `register` it.

    The source is delayed, and `expected` turns it into each day's expected figure. Days are then
    aggregated into the table's periods, about which the figures scatter by the noise. A setting
    that is left as None is chosen when the model meets the data.

    A subclass has a `name`, and may set `kind` ("new", "level", "concentration" or "share"),
    `aggregation` ("sum", "last" or "mean") and `noises`, and override `default_priors` and
    `expected`.

    Parameters
    ----------
    source
        "infections", another signal of the fit, or a compartment, flow or definition.
    delay
        From the source to the signal: a gamma's (mean, standard deviation) in days, the chances
        of 0, 1, 2… days, or 0. A `Prior` or a (low, high) range in place of the mean or the
        standard deviation has it estimated. A `Prior` or a positive number alone is the mean, and
        the coefficient of variation is then estimated. Two plain numbers are never a range.
    ascertainment
        What the source is multiplied by: a number, a (low, high) range or a `Prior`.
    drift
        Whether the log of the ascertainment is a weekly random walk.
    noise
        "negative-binomial", "poisson", "gaussian" or "log-normal". Concentrations and shares allow
        only "log-normal", and surveys only "binomial".
    weekday
        Whether each day of the week has its own factor.
    persistence
        Whether a share of each error, which is estimated, carries over to the next period. It
        needs log-normal noise.

    Examples
    --------
    >>> class Absences(be.streams.Stream):
    ...     name = "absences"
    ...
    ...     def default_priors(self, series):
    ...         return {"background": be.Prior.around(20, 1)}
    ...
    ...     def expected(self, source, p, xp):
    ...         return p["background"] + p["ascertainment"] * source
    >>> Absences(delay=(2, 1)).to_dict()["delay"]
    [2.0, 1.0]
    """

    name: ClassVar[str]
    # The kind of signal that it describes, as `read_counts` names them, or "share".
    kind: ClassVar[str] = "new"
    # How days make up a period's figure.
    aggregation: ClassVar[str] = SUM
    # The noises that it allows. It takes the model's if that is among them, and else the first.
    noises: ClassVar[tuple[str, ...]] = (*NOISES, "log-normal")
    # The setting that says for how long each event of the source goes on being seen, if any.
    duration: ClassVar[str | None] = None
    # The suffix of the ascertainment's parameter name, as in `beds_share`.
    ascertainment_name: ClassVar[str] = "share"
    # A forecast resamples its `known` values from those of this many latest figures.
    recent_figures: ClassVar[int] = 28
    # A few words on each of the parameters of `default_priors`.
    meanings: ClassVar[Mapping[str, str]] = {}

    source: str | None = None
    delay: Any = None
    ascertainment: Any = None
    drift: bool | None = None
    noise: str | None = None
    weekday: bool | None = None
    persistence: bool | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.source, str | None):
            raise InputError(f"A stream's source is {self.source!r}, but must be a name.")
        for name in self.delay_names:
            if (given := getattr(self, name)) is not None:
                object.__setattr__(self, name, uncertain_delays.checked(name, given))
        if self.ascertainment is not None:
            setting = in_place_of(Prior.around(1, 1), "ascertainment", self.ascertainment)
            if setting == 0:
                raise InputError("ascertainment must be above zero.")
            object.__setattr__(self, "ascertainment", setting)
        for name in ("drift", "weekday", "persistence"):
            if not isinstance(getattr(self, name), bool | None):
                raise InputError(f"{name} is {getattr(self, name)!r}, but must be true or false.")
        if self.persistence:
            if self.noise not in (None, "log-normal") or self.kind == "share":
                raise InputError(
                    "persistence needs log-normal noise, and a signal that is no share."
                )
            object.__setattr__(self, "noise", "log-normal")
        if self.noise is not None:
            check_known(f"noise of a {self.name} stream", [self.noise], self.noises)

    def default_priors(self, series: Series) -> Mapping[str, Setting]:
        """Return one region's prior, or fixed number, for each parameter that this kind adds.

        Parameters
        ----------
        series
            The region's figures of this signal, as `count`, and each one's last day, as `end`.
        """
        return {}

    def expected(self, source: Tensor, p: Values, xp: Algebra) -> Tensor:
        """Return the daily means, ascertainment × source, which must be positive: (…, day).

        Parameters
        ----------
        source
            The source after its delay, with the days on the last axis.
        p
            The parameters of `default_priors`, and the `ascertainment`, shaped to combine with the
            source. The `population` is there too if it is known, and so is the pmf of any
            `duration`, under its name.
        xp
            The array functions, as for `Process.events`.
        """
        return p["ascertainment"] * source

    @property
    def delay_names(self) -> tuple[str, ...]:
        """The names of the settings that are distributions over days: delay and any duration."""
        return ("delay", self.duration) if self.duration else ("delay",)

    @property
    def auxiliary(self) -> tuple[str, ...]:
        """The other signals that the stream reads, such as a flow, which are not modelled."""
        return ()

    @property
    def counts_events(self) -> bool:
        """Whether the signal is whole new counts, which can have totals, backlogs and an end."""
        return self.kind == "new" and self.noise in (None, *NOISES)

    def with_defaults(self, **settings: Any) -> Self:
        """Return a copy with these settings in place of those that are None."""
        return replace(self, **{k: v for k, v in settings.items() if getattr(self, k) is None})

    def settled(self, counts: xr.Dataset, signal: str, noise: str) -> Self:
        """Return a copy with its noise and weekday effect chosen to suit the data.

        `noise` is the model's, which is used if the stream allows it. Rates and fractions get
        log-normal noise in place of a noise for whole counts.
        """
        observed = counts[signal].values
        observed = observed[~np.isnan(observed)]
        has_fractions = bool(unit_of(counts[signal]) or (observed != np.round(observed)).any())
        if noise not in self.noises:
            noise = self.noises[0]
        elif has_fractions and STREAM_NOISES[noise].whole_counts and "log-normal" in self.noises:
            noise = "log-normal"
        # Figures that come once a week cannot show the days of the week.
        reported = counts[signal].notnull().values
        consecutive = (reported[:, 1:] & reported[:, :-1]).sum(axis=1).max(initial=0)
        if period_of(counts) != 1 or consecutive < _FEWEST_FOR_WEEKDAYS:
            return self.with_defaults(noise=noise, weekday=False)
        return self.with_defaults(noise=noise)

    def as_fitted(self, counts: xr.Dataset, signal: str) -> xr.DataArray:
        """Check the signal, and return it as it is fitted and forecast, marked with this kind."""
        observed = counts[signal]
        kind = observed.attrs["kind"]
        if self.kind == "new" and kind in COUNT_KINDS:
            return observed
        if self.kind == "new":
            raise InputError(
                f"{signal} is a {kind}, but a {self.name} stream is of new events. If it does "
                f"count them, give --kind {shlex.quote(f'{signal}=new')}."
            )
        if (observed < 0).any():
            first = observed["date"][(observed < 0).any("region")].to_index()[0]
            raise InputError(
                f"{signal} is a {self.kind}, which cannot be negative, but is so on "
                f"{first:%Y-%m-%d}. If its figures are logs, give the figures themselves."
            )
        return observed if self.kind == "share" else observed.assign_attrs(kind=self.kind)

    def known(self, counts: xr.Dataset, signal: str) -> dict[str, Any]:
        """Return the known constants of each observation, as numbers or (region, date) arrays.

        `exposure` multiplies the mean. The others go to the noise: the `limit` of detection, a
        share's `ceiling`, and a survey's `trials`.
        """
        if self.noise != "log-normal":
            return {}
        observed = counts[signal]
        # A zero says only that the figure was too small to be given.
        smallest = observed.where(observed > 0).min("date").fillna(1)
        limit = float(observed.attrs[LIMIT]) if LIMIT in observed.attrs else smallest
        return {"limit": limit, "ceiling": ceiling_of(observed)}

    def to_dict(self) -> dict[str, Any]:
        """The stream as JSON-ready data."""
        settings = {setting.name: plain(getattr(self, setting.name)) for setting in fields(self)}
        return {"kind": self.name} | {k: v for k, v in settings.items() if v is not None}
