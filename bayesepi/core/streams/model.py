"""The base class of models whose latent epidemic is observed through streams.

A signal is a column of data, and its stream is its observation model. A stream's defaults are
filled in by two steps. `Stream.settled` makes the choices that depend on the data, such as the
noise. The family's `wired` makes those that depend on the process: the source, delay and duration.
An auxiliary signal, such as a flow, is read by a stream and is not itself modelled.
"""

from abc import abstractmethod
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from bayesepi.core.joint_model import JointModel
from bayesepi.core.severity import RATIO_PRIORS
from bayesepi.core.streams.defaults import usual_stream
from bayesepi.core.streams.kinds import checked_streams
from bayesepi.core.streams.names import (
    PROBABILITY_PARAMETER,
    STREAM_PARAMETER,
    StreamNames,
    slug_of,
)
from bayesepi.core.streams.new_counts import PLAIN_COUNTS, NewCounts
from bayesepi.core.streams.observation import Observation
from bayesepi.core.streams.stream import LAST, Stream
from bayesepi.counts.dataset import choose_signal, is_count
from bayesepi.counts.rates import unit_of
from bayesepi.counts.series import ANY_SERIES, Series
from bayesepi.counts.switches import with_weekly_reports
from bayesepi.errors import InputError, listing, unknown_name
from bayesepi.frozen import Frozen
from bayesepi.probability.priors import Prior, Setting

# A level whose median is under this, in the median region, keeps the noise of counts.
_SMALL_LEVEL = 30


@dataclass(frozen=True, kw_only=True)
class StreamedModel(JointModel):
    """A model observed through streams. A family supplies `wired` and `stream_names`.

    `streams` stays empty while every signal is one that the family describes by itself. Otherwise
    `settled` fills it with all the signals' streams, so that a saved fit keeps every choice.
    """

    takes_indicators = True

    signals: Sequence[str] | None = None
    streams: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(streams=checked_streams(self.streams))
        if self.signals is not None:
            given = (self.signals,) if isinstance(self.signals, str) else self.signals
            self._set(signals=tuple(given))

    @abstractmethod
    def wired(self, streams: Mapping[str, Stream]) -> dict[str, Stream]:
        """Return the streams with their sources, delays and durations filled in, without data."""

    def stream_names(self, streams: Mapping[str, Stream]) -> StreamNames:
        """Return the naming scheme for the parameters of these wired streams."""
        return StreamNames()

    def suited(self, stream: Stream, figures: xr.DataArray) -> Stream:
        """Return the stream, with autocorrelated log-normal errors if it is of a large level.

        A level is a number present on a date, such as occupied beds. It is large if its median over
        dates, in the median region, is at least `_SMALL_LEVEL`. `figures` is the signal, over
        (region, date). The stream is unchanged if it sets its own noise or persistence, or if the
        model's noise is not the family's default.
        """
        has_default_noise = (
            stream.kind == "level" and stream.noise is None and self.noise == type(self).noise
        )
        if (
            has_default_noise
            and figures.to_pandas().median(axis="columns").median() >= _SMALL_LEVEL
        ):
            return stream.with_defaults(persistence=True)
        return stream

    def source_in_words(self, signal: str) -> str:
        """Name the source of a signal's settled stream, for a report."""
        return str(self.streams[signal].source)

    @abstractmethod
    def describes_by_itself(self, counts: xr.Dataset, signals: Sequence[str]) -> bool:
        """Return whether the family's built-in observation model covers signals of these names.

        The renewal model's, for example, covers any one signal, or cases with deaths. Whether the
        data are plain counts is a separate test, which `needs_streams` makes.
        """

    def _check_priors(
        self,
        defaults: Mapping[str, Setting],
        positive: Iterable[str] = (),
        shares: Container[str] = (),
    ) -> None:
        """Check the user's priors, accepting for now any name that could be a stream's.

        `defaults` are the family's own priors. Parameters in `positive` cannot be fixed at zero,
        and those in `shares` must lie between 0 and 1.

        The streams depend on the data, so `refuse_unused_priors` checks their names later, with the
        family's names that are stored here. Until then a stand-in default says whether each is
        positive or a probability.
        """
        stream_priors: dict[str, Setting] = dict(RATIO_PRIORS)
        for name in self.priors if isinstance(self.priors, Mapping) else ():
            if STREAM_PARAMETER.fullmatch(str(name)):
                family = "LogitNormal" if PROBABILITY_PARAMETER.fullmatch(name) else "LogNormal"
                stream_priors[name] = Prior(family, mu=0, sigma=1)
        never_zero = [name for name in stream_priors if not PROBABILITY_PARAMETER.fullmatch(name)]
        for signal, stream in self.streams.items():
            for name, setting in stream.default_priors(ANY_SERIES).items():
                stream_priors.setdefault(StreamNames().of(signal, name), setting)
        self._set(_own_parameters=frozenset(defaults))
        never_zero = [name for name in never_zero if name not in defaults]
        super()._check_priors(stream_priors | dict(defaults), [*positive, *never_zero], shares)

    def refuse_unused_priors(self, observation: Observation | None, used: Iterable[str]) -> None:
        """Refuse a prior for a parameter that neither the family nor any of the streams has."""
        known = [*vars(self)["_own_parameters"], *used, *RATIO_PRIORS]
        known += observation.settable if observation else []
        for name in self.priors.keys() - set(known):
            raise unknown_name(f"parameter of the {self.title}", name, sorted(set(known)))

    # The signals.

    @property
    def named_signals(self) -> Mapping[str, str | None]:
        """The signals that the settings name, each with the kind to read its column as.

        The kind is None for a signal with no stream, and for a stream of new events, whose column
        may be new or cumulative. A stream that observes only a period's last day, as a survey does,
        is read as a level. A stream's auxiliary columns are included, as measurements.
        """
        named: dict[str, str | None] = dict.fromkeys(self.signals or ())
        for signal, stream in self.streams.items():
            # A survey's positives and its sample are numbers on a date, and not new events.
            kind = "level" if stream.aggregation == LAST else stream.kind
            named[signal] = None if kind == "new" else kind
            named |= dict.fromkeys(stream.auxiliary, "measurement")
        return named

    @property
    def auxiliary(self) -> tuple[str, ...]:
        """The signals that streams read, such as flows, and that are not modelled."""
        return tuple(name for stream in self.streams.values() for name in stream.auxiliary)

    @property
    def main_stream(self) -> Stream:
        """The main signal's stream, once the model is settled."""
        main: Stream = self.streams.get(next(iter(self.signals or ()), ""), PLAIN_COUNTS)
        return main

    def _given(self, counts: xr.Dataset) -> dict[str, Stream]:
        """Return the user's streams, with every signal named as it is in the counts."""

        def own_name(name: str) -> str:
            return choose_signal(counts, name)

        given = {}
        for signal, stream in self.streams.items():
            renamed = {
                setting: own_name(value)
                for setting, value in vars(stream).items()
                if value in stream.auxiliary
            }
            given[own_name(signal)] = replace(stream, **renamed)
        return given

    def _unwired_streams(self, counts: xr.Dataset, signals: Iterable[str]) -> dict[str, Stream]:
        """Return each signal's stream, with the choices made that follow from the data.

        An auxiliary signal gets no stream.
        """
        given = self._given(counts)
        streams = {}
        # An error waits until it is known whether its signal is auxiliary, and needs no stream.
        errors = {}
        for signal in signals:
            try:
                stream = self.suited(
                    given.get(signal) or usual_stream(counts, signal), counts[signal]
                )
                if self._is_plain(counts, signal, stream):
                    streams[signal] = stream.with_defaults(noise=self.noise)
                else:
                    streams[signal] = stream.settled(counts, signal, self.noise)
            except InputError as error:
                errors[signal] = error
        auxiliary = {name for stream in streams.values() for name in stream.auxiliary}
        for signal in (name for name in errors if name not in auxiliary):
            raise errors[signal]
        return {signal: stream for signal, stream in streams.items() if signal not in auxiliary}

    def _is_plain(self, counts: xr.Dataset, signal: str, stream: Stream) -> bool:
        """Return whether a signal takes the model's own noise, with no stream of the user's.

        It must be a main signal of events (`is_count`). A rate or share is then plain if the
        model's noise allows fractions, and a count is plain if `stream` is `NewCounts`.
        """
        observed = counts[signal]
        if signal in self._given(counts) or not is_count(observed):
            return False
        return self.takes_rates if unit_of(observed) else isinstance(stream, NewCounts)

    def with_partners(self, counts: xr.Dataset, signals: Sequence[str]) -> tuple[str, ...]:
        """Extend the signals with those of the user's streams, their sources and auxiliaries."""
        given = self._given(counts)
        sources = [stream.source for stream in given.values() if stream.source in counts]
        streams = self._unwired_streams(
            counts, dict.fromkeys([*signals, *given, *map(str, sources)])
        )
        auxiliary = (name for stream in streams.values() for name in stream.auxiliary)
        return tuple(dict.fromkeys([*streams, *auxiliary]))

    def needs_streams(self, counts: xr.Dataset, signals: Sequence[str]) -> bool:
        """Return whether the signals need streams, in place of the built-in observation model.

        They do if the user gave any, if the family does not describe these signals by itself, or if
        any signal is not plain (see `_is_plain`).
        """
        if self.streams or not self.describes_by_itself(counts, signals):
            return True
        return not all(
            is_count(counts[name]) and self._is_plain(counts, name, usual_stream(counts, name))
            for name in signals
        )

    def as_fitted(self, counts: xr.Dataset) -> xr.Dataset:
        """Return the counts with each signal in the form that its stream fits.

        In a signal that counts events, a weekly report is taken to cover the empty days before it.
        """
        streams = self._unwired_streams(counts, map(str, counts.data_vars))
        fitted = {
            signal: counts[signal]
            if self._is_plain(counts, signal, stream)
            else stream.as_fitted(counts, signal)
            for signal, stream in streams.items()
        }
        for signal, observed in fitted.items():
            if streams[signal].counts_events:
                fitted[signal] = with_weekly_reports(observed.to_dataset(name=signal))[signal]
        return counts.assign(fitted)

    def streams_for(self, counts: xr.Dataset, signals: Sequence[str]) -> dict[str, Stream]:
        """Return the streams of these signals, with all their defaults filled in."""
        streams = self._unwired_streams(counts, signals)
        if len(set(map(slug_of, streams))) < len(streams):
            raise InputError(f"The names {listing(streams)} differ too little. Rename one.")
        for signal, stream in streams.items():
            if self._is_plain(counts, signal, stream):
                # The noise is set first, or `settled` would make it log-normal for fractions.
                counted = NewCounts(noise=self.noise)
                streams[signal] = counted.settled(counts, signal, self.noise)
        return self.wired(streams)

    def with_streams(self, streams: Mapping[str, Stream], forecast: Sequence[str]) -> Self:
        """Return a copy that has these streams, and forecasts the signals in `forecast`."""
        return replace(self, streams=Frozen(streams), signals=tuple(forecast))


def known_by_day(
    counts: xr.Dataset, signal: str, stream: Stream, group: Sequence[Series]
) -> list[dict[str, Any]]:
    """Expand `Stream.known`, such as the exposure, from the table's dates to days.

    Each series in `group` gets a mapping of arrays of shape (day,), counted from its origin. A day
    takes the value of the first date on or after it.
    """
    observed = counts[signal]
    by_series: list[dict[str, Any]] = [{} for _ in group]
    for name, values in stream.known(counts, signal).items():
        table = (xr.zeros_like(observed, dtype=float) + values).transpose("region", "date")
        for known, series in zip(by_series, group, strict=True):
            date_days = (observed.indexes["date"] - series.origin).days
            by_date = table.sel(region=series.region).values
            known[name] = by_date[date_days.searchsorted(np.arange(series.last_day + 1))]
    return by_series
