"""Jiang et al.'s SINDy-LM, and its sparse Bayesian twin."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.counts.dataset import choose_signal
from bayesepi.errors import InputError, listing, unknown_name
from bayesepi.models.base import Model, checked_dates
from bayesepi.models.noise import WEEKDAY_SD, Noise, noise_named
from bayesepi.models.priors import Prior, log_normal_priors
from bayesepi.models.sindy.library import HIGHEST_POWER, Library, factors, library_of
from bayesepi.models.sindy.sparsity import SPARSITIES, Sparsity


@dataclass(frozen=True, kw_only=True)
class SINDy(Model):
    """Running totals that follow differential equations, whose terms are learnt from the counts.

    A term's *effect* is its largest size over the counts, as a multiple of their fastest growth.
    Thresholds and priors are of effects, so they mean the same for any outbreak.

    Parameters
    ----------
    library
        The highest degree of the terms, or the terms themselves, as ``["1", "x", "x^2", "1/x"]``.
        With several signals, terms use their names, and `active` for cases less recovered and
        deaths. By default it is cubic for one signal, and quadratic for several.
    signals
        Several signals to give an equation each, the main one first.
    threshold
        `estimate` drops the terms whose effect is smaller. By default the counts choose it.
    sparsity
        The prior of `fit`: "horseshoe" (regularised) or "spike-and-slab".
    priors
        LogNormal priors or 95% ranges by name: `global_scale`, `slab_scale`, and the noise's.
    noise
        "negative-binomial" or "poisson" on new counts, or "gaussian" on totals, as in the paper.
    weekday
        Give each day of the week its own share of reports.
    end_threshold
        The wave has ended when it expects fewer new counts a day than this.
    """

    name = "sindy"
    equation: ClassVar[str] = "a sparse sum of terms for the growth of the total"
    pooled: ClassVar[bool] = False
    # What the point estimate is fitted to.
    scale: ClassVar[str] = "cumulative"

    library: int | Sequence[str] | None = None
    signals: Sequence[str] | None = None
    threshold: float | None = None
    sparsity: str = "horseshoe"
    priors: Mapping[str, Any] = field(default_factory=dict)
    noise: str = "negative-binomial"
    weekday: bool = False
    end_threshold: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "library", _checked_library(self.library))
        if self.signals is not None:
            object.__setattr__(self, "signals", _checked_signals(self.signals))
            self.library_for(self.signals)
        for name in ("end_threshold", *["threshold"] * (self.threshold is not None)):
            if not (isinstance(value := getattr(self, name), Real) and 0 < float(value) < math.inf):
                raise InputError(f"{name} is {value!r}, but must be a number above zero.")
        if self.observes_totals and self.weekday:
            raise InputError("Gaussian noise is on totals, and takes no weekday effect.")
        known = self.default_priors([1.0] * len(self.signals or "x"))
        object.__setattr__(self, "priors", log_normal_priors(self.priors, known))

    @property
    def title(self) -> str:
        return "SINDy model"

    @property
    def regions_apart(self) -> bool:
        return True

    @property
    def errors(self) -> Noise:
        """The observation model."""
        return noise_named(self.noise)

    @property
    def observes_totals(self) -> bool:
        """Whether the likelihood is of running totals, not of new counts."""
        return not self.errors.whole_counts

    @property
    def shrinkage(self) -> Sparsity:
        """The prior on the effects."""
        if self.sparsity not in SPARSITIES:
            raise unknown_name("sparsity prior", self.sparsity, SPARSITIES)
        return SPARSITIES[self.sparsity]

    @property
    def suffixes(self) -> list[str]:
        """What each signal's noise parameters end in."""
        return ["", *(f"_{signal}" for signal in (self.signals or ())[1:])]

    def default_priors(self, typical: Sequence[float]) -> dict[str, Prior]:
        """Those that can be replaced, given the size of each signal's typical figure."""
        priors = dict(self.shrinkage.priors)
        for suffix, size in zip(self.suffixes, typical, strict=True):
            own = self.errors.default_priors(size) | (
                {"weekday_sd": WEEKDAY_SD} if self.weekday else {}
            )
            priors |= {name + suffix: prior for name, prior in own.items()}
        return priors

    def library_for(self, signals: Sequence[str]) -> Library:
        """The terms of these signals' equations."""
        given: Any = self.library
        return library_of(given, signals)

    def signals_in(self, counts: xr.Dataset, signal: str | None = None) -> tuple[str, ...]:
        if self.signals is None:
            return (choose_signal(counts, signal),)
        if signal is not None and (signal,) != self.signals:
            raise InputError(f"The model is of {listing(self.signals)}. Leave out --signal.")
        return tuple(choose_signal(counts, own) for own in self.signals)

    def simulate(self, parameters: Mapping[Any, Any], dates: Any) -> xr.Dataset:
        """The equations' own solution, which may fall, and is NaN once it has blown up.

        `parameters` holds `coefficient`, by term or over (signal, term), and `initial_total`: the
        totals on the first date, or on the date `start` if that is given too. An estimate or a
        posterior has all three. With several signals the result is over `signal`.
        """
        if missing := [name for name in ("coefficient", "initial_total") if name not in parameters]:
            raise InputError(f"The {self.title} needs {listing(missing)}.")
        index, library = checked_dates(dates), self.library_for(self.signals or ["x"])
        coefficients, initial = (
            _labelled(parameters[name], library, name, dims)
            for name, dims in (("coefficient", ("signal", "term")), ("initial_total", ("signal",)))
        )
        start = xr.DataArray(getattr(parameters, "coords", parameters).get("start", index[0]))
        every_day = pd.date_range(index[0] - pd.Timedelta(days=1), index[-1], name="date")

        def totals(table: Any, first: Any, date: Any) -> Any:
            if pd.isna(date) or (days := (index[-1] - pd.Timestamp(date)).days) < 0:
                return np.full((len(first), every_day.size), np.nan)
            rises = library.daily(table[None], first[None], days)[0]
            with np.errstate(all="ignore"):
                run = np.column_stack([first, rises]).cumsum(axis=1)
            return pd.DataFrame(run.T, pd.date_range(date, index[-1])).reindex(every_day).T

        total = xr.apply_ufunc(
            totals,
            coefficients,
            initial,
            start.astype("datetime64[ns]"),
            input_core_dims=[["signal", "term"], ["signal"], []],
            output_core_dims=[["signal", "date"]],
            vectorize=True,
            keep_attrs=False,
        ).assign_coords(date=every_day, signal=list(self.signals or ["x"]))
        total = total.where(np.isfinite(total))
        run = xr.Dataset({"new": total - total.shift(date=1), "cumulative": total}).sel(date=index)
        return run if run.sizes["signal"] > 1 else run.isel(signal=0, drop=True)

    def build(self, counts: xr.Dataset, *, signal: str | None = None) -> Any:
        from bayesepi.models.sindy.graph import whole_graph

        return whole_graph(self, counts[list(self.signals_in(counts, signal))])

    def to_dict(self) -> dict[str, Any]:
        settings = {own.name: getattr(self, own.name) for own in fields(self)}
        lists = {name: list(own) for name, own in settings.items() if isinstance(own, tuple)}
        priors = {name: prior.to_dict() for name, prior in self.priors.items()}
        return {"model": self.name, **settings, **lists, "priors": priors}

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Self:
        priors = {name: Prior.from_dict(data) for name, data in settings.get("priors", {}).items()}
        return cls(**{**settings, "priors": priors})


def _checked_library(given: Any) -> int | tuple[str, ...] | None:
    if isinstance(given, str):
        given = int(given) if given.strip().isdecimal() else given.split(",")
    if given is None or (type(given) is int and 1 <= given <= HIGHEST_POWER):
        return given
    if not (isinstance(given, Sequence) and given and all(isinstance(own, str) for own in given)):
        raise InputError(
            f"The library is {given!r}. Give --library a degree from 1 to {HIGHEST_POWER}, or "
            "terms such as 1,x,x^2."
        )
    for text in given:
        factors(text)
    return tuple(text.strip() for text in given)


def _checked_signals(given: Sequence[str]) -> tuple[str, ...]:
    signals = (given,) if isinstance(given, str) else tuple(given)
    if not signals or len(set(signals)) < len(signals):
        raise InputError(f"The signals are {list(signals)}. Give at least one, and each once.")
    for name in (name for name in signals if len(signals) > 1 and not str(name).isidentifier()):
        raise InputError(
            f"The signal {name!r} cannot stand in an equation. Rename it with letters, digits and "
            "underscores only."
        )
    return signals


def _labelled(given: Any, library: Library, name: str, dims: tuple[str, ...]) -> xr.DataArray:
    shape = library.shape[: len(dims)]
    if isinstance(given, Mapping) and "term" in dims:
        for label in given.keys() - set(library.labels):
            raise unknown_name("term", label, library.labels)
        given = [given.get(label, 0.0) for label in library.labels]
    if not isinstance(given, xr.DataArray) and np.size(given) == math.prod(shape):
        given = xr.DataArray(np.reshape(given, shape), dims=dims)
    if tuple(getattr(given, "sizes", {}).get(dim) for dim in dims) != shape:
        raise InputError(
            f"{name} must be over ({', '.join(dims)}), of shape {shape}. The terms are "
            f"{listing(library.labels, 20)}."
        )
    return xr.DataArray(given).astype(float)
