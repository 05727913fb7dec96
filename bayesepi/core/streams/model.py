"""The settings that every family with latent states shares: its signals, and their streams."""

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
from bayesepi.core.streams.names import A_PROBABILITY, PERHAPS_A_STREAMS, StreamNames, slug_of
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

# Under this, in the median region, a level is taken as counts.
_SMALL_LEVEL = 30


@dataclass(frozen=True, kw_only=True)
class StreamedModel(JointModel):
    """A process that is seen through streams. A family gives `wired` and `stream_names`.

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
        """The streams with their sources, delays and durations chosen, which needs no data."""

    def stream_names(self, streams: Mapping[str, Stream]) -> StreamNames:
        """What the parameters of these wired streams are called."""
        return StreamNames()

    def suited(self, stream: Stream, figures: xr.DataArray) -> Stream:
        """A level's errors persist, unless it is so small that whole numbers matter."""
        is_open = stream.kind == "level" and stream.noise is None and self.noise == type(self).noise
        if is_open and figures.to_pandas().median(axis="columns").median() >= _SMALL_LEVEL:
            return stream.with_defaults(persistence=True)
        return stream

    def source_in_words(self, signal: str) -> str:
        """What a reader would call the source of a settled stream."""
        return str(self.streams[signal].source)

    @abstractmethod
    def describes_by_itself(self, counts: xr.Dataset, signals: Sequence[str]) -> bool:
        """Whether plain counts of these names need no streams of their own."""

    def _check_priors(
        self,
        defaults: Mapping[str, Setting],
        positive: Iterable[str] = (),
        shares: Container[str] = (),
    ) -> None:
        """A name that may be a stream's is let through, until `refuse_unused_priors` knows."""
        of_streams: dict[str, Setting] = dict(RATIO_PRIORS)
        for name in self.priors if isinstance(self.priors, Mapping) else ():
            if PERHAPS_A_STREAMS.fullmatch(str(name)):
                family = "LogitNormal" if A_PROBABILITY.fullmatch(name) else "LogNormal"
                of_streams[name] = Prior(family, mu=0, sigma=1)
        never_zero = [name for name in of_streams if not A_PROBABILITY.fullmatch(name)]
        for signal, stream in self.streams.items():
            for name, setting in stream.default_priors(ANY_SERIES).items():
                of_streams.setdefault(StreamNames().of(signal, name), setting)
        self._set(_own_parameters=frozenset(defaults))
        never_zero = [name for name in never_zero if name not in defaults]
        super()._check_priors(of_streams | dict(defaults), [*positive, *never_zero], shares)

    def refuse_unused_priors(self, observation: Observation | None, used: Iterable[str]) -> None:
        """Refuse a prior for a parameter that neither the family nor any of the streams has."""
        known = [*vars(self)["_own_parameters"], *used, *RATIO_PRIORS]
        known += observation.settable if observation else []
        for name in self.priors.keys() - set(known):
            raise unknown_name(f"parameter of the {self.title}", name, sorted(set(known)))

    # The signals.

    @property
    def named_signals(self) -> Mapping[str, str | None]:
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
        """The user's streams, under the names that the counts have for their signals."""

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

    def _by_kind(self, counts: xr.Dataset, signals: Iterable[str]) -> dict[str, Stream]:
        """Each signal's stream, with the choices that follow from the data but not yet wired.

        A signal that another's stream reads, such as a flow, has none.
        """
        given, streams, faults = self._given(counts), {}, {}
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
                faults[signal] = error
        auxiliary = {name for stream in streams.values() for name in stream.auxiliary}
        for signal in (name for name in faults if name not in auxiliary):
            raise faults[signal]
        return {signal: stream for signal, stream in streams.items() if signal not in auxiliary}

    def _is_plain(self, counts: xr.Dataset, signal: str, stream: Stream) -> bool:
        """Whether a signal is counts, or a main rate that the model's own noise can take."""
        figures = counts[signal]
        if signal in self.streams or not is_count(figures):
            return False
        return self.takes_rates if unit_of(figures) else isinstance(stream, NewCounts)

    def with_partners(self, counts: xr.Dataset, signals: Sequence[str]) -> tuple[str, ...]:
        """These signals; then those of the user's streams, their sources, and what they read."""
        given = self._given(counts)
        sources = [stream.source for stream in given.values() if stream.source in counts]
        streams = self._by_kind(counts, dict.fromkeys([*signals, *given, *map(str, sources)]))
        auxiliary = (name for stream in streams.values() for name in stream.auxiliary)
        return tuple(dict.fromkeys([*streams, *auxiliary]))

    def needs_streams(self, counts: xr.Dataset, signals: Sequence[str]) -> bool:
        """Whether the signals are more than the family describes by itself."""
        if self.streams or not self.describes_by_itself(counts, signals):
            return True
        return not all(
            is_count(counts[name]) and self._is_plain(counts, name, usual_stream(counts, name))
            for name in signals
        )

    def as_fitted(self, counts: xr.Dataset) -> xr.Dataset:
        streams = self._by_kind(counts, map(str, counts.data_vars))
        fitted = {
            signal: counts[signal]
            if self._is_plain(counts, signal, stream)
            else stream.as_fitted(counts, signal)
            for signal, stream in streams.items()
        }
        for signal, figures in fitted.items():
            if streams[signal].counts_events:
                fitted[signal] = with_weekly_reports(figures.to_dataset(name=signal))[signal]
        return counts.assign(fitted)

    def streams_for(self, counts: xr.Dataset, signals: Sequence[str]) -> dict[str, Stream]:
        """The wired streams of some of the counts' signals."""
        streams = self._by_kind(counts, signals)
        if len(set(map(slug_of, streams))) < len(streams):
            raise InputError(f"The names {listing(streams)} differ too little. Rename one.")
        for signal, stream in streams.items():
            if self._is_plain(counts, signal, stream):
                # Plain counts keep the model's noise, even where they have fractions to refuse.
                counted = NewCounts(noise=self.noise)
                streams[signal] = counted.settled(counts, signal, self.noise)
        return self.wired(streams)

    def with_streams(self, streams: Mapping[str, Stream], forecast: Sequence[str]) -> Self:
        """The model with these streams, of which it forecasts some signals."""
        return replace(self, streams=Frozen(streams), signals=tuple(forecast))


def known_by_day(
    counts: xr.Dataset, signal: str, stream: Stream, group: Sequence[Series]
) -> list[dict[str, Any]]:
    """For each of a signal's series: what the stream knows, on each of the series' days."""
    figures, each = counts[signal], [dict[str, Any]() for _ in group]
    for name, values in stream.known(counts, signal).items():
        table = (xr.zeros_like(figures, dtype=float) + values).transpose("region", "date")
        for known, series in zip(each, group, strict=True):
            date_days = (figures.indexes["date"] - series.origin).days
            by_date = table.sel(region=series.region).values
            known[name] = by_date[date_days.searchsorted(np.arange(series.last_day + 1))]
    return each
