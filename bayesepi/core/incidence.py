"""What the models of daily incidence share: indicators, imports, and the latest days to fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import pandas as pd
import xarray as xr

from bayesepi.core.effects.model import DrivenModel
from bayesepi.core.streams import defaults
from bayesepi.core.streams.level import Level
from bayesepi.core.streams.new_counts import PLAIN_COUNTS
from bayesepi.core.streams.stream import Stream
from bayesepi.counts.dataset import choose_signal, is_count
from bayesepi.counts.imports import imports_beside, is_imported
from bayesepi.counts.rates import counts_people
from bayesepi.counts.series import origin_of
from bayesepi.errors import InputError, listing


@dataclass(frozen=True, kw_only=True)
class IncidenceModel(DrivenModel):
    """A model in which each day's cases cause later ones, by a generation interval.

    A *signal* is a column of data, such as deaths, and its *stream* is its observation model.
    `indicators` are signals that are fitted but not forecast, and None asks for the usual ones.
    Only the latest `days` days are fitted.
    """

    indicators: Sequence[str] | None = None
    days: int = 182

    def __post_init__(self) -> None:
        super().__post_init__()
        if (given := self.indicators) is not None:
            self._set(indicators=(given,) if isinstance(given, str) else tuple(given))

    def fitted_from(self, counts: xr.Dataset) -> Any:
        first = min(origin_of(signal) for signal in counts.values())
        return max(first, counts.indexes["date"][-1] - pd.Timedelta(days=self.days - 1))

    @property
    def leading(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*(self.indicators or ()), *self.auxiliary]))

    @property
    def named_signals(self) -> Mapping[str, str | None]:
        return {**dict.fromkeys(self.indicators or ()), **super().named_signals}

    @property
    def imports(self) -> str | None:
        """The name of the signal of imported cases, or None if the model has none."""
        return next(filter(is_imported, self.indicators or ()), None)

    def _forecast_signals(self, counts: xr.Dataset, signal: str | None) -> list[str]:
        """Return the signals to forecast, the main one first.

        They are the model's `signals`, or else `signal`, followed by each signal that has a stream
        and is no indicator. If that leaves none, the table's default signal is taken.
        """
        named = [choose_signal(counts, name) for name in self.signals or ()]
        if len(named) > 1 and signal is not None and choose_signal(counts, signal) != named[0]:
            raise InputError(f"The model is of {listing(named)}. Leave out --signal.")
        indicators = [choose_signal(counts, name) for name in self.indicators or ()]
        streamed = [k for k in self._given(counts) if k not in indicators]
        if not named and (signal or not streamed):
            named = [choose_signal(counts.drop_vars(indicators) or counts, signal)]
        return list(dict.fromkeys([*named, *streamed]))

    def _usual_indicators(self, counts: xr.Dataset, main: str) -> Sequence[str]:
        """Return the default indicators of the main signal.

        Cases lead deaths, admissions lead a level such as beds, and imports lead local cases.
        """
        if counts[main].attrs["kind"] == "level":
            streams = {str(k): PLAIN_COUNTS for k, data in counts.items() if counts_people(data)}
            source = defaults.usual_source(main, streams | {main: Level()})
            return [source] if source in streams else []
        led_by_cases = main == "deaths" and "cases" in counts and is_count(counts["cases"])
        cases = ["cases"] if led_by_cases else []
        return [*cases, *imports_beside(counts, main)]

    def signals_in(self, counts: xr.Dataset, signal: str | None = None) -> tuple[str, ...]:
        """Return the signals to fit: those that are forecast, the main one first, then indicators.

        If no indicators are set and one signal is forecast, its usual indicators are taken. Signals
        that the streams need are added too.
        """
        forecast = self._forecast_signals(counts, signal)
        indicators = [choose_signal(counts, name) for name in self.indicators or ()]
        if self.indicators is None and len(forecast) == 1:
            indicators = list(self._usual_indicators(counts, forecast[0]))
        return self.with_partners(counts, [*forecast, *indicators])

    def describes_by_itself(self, counts: xr.Dataset, signals: Sequence[str]) -> bool:
        return len(signals) == 1 or sorted(signals) == ["cases", "deaths"]

    def with_indicators_of(self, counts: xr.Dataset) -> Self:
        """Return a copy whose `indicators` list every signal in `counts` that is not forecast.

        `counts` holds only the signals to fit. The first is forecast, and so is any that is in
        `signals`, or that has a stream and is not already an indicator.
        """
        named = [choose_signal(counts, name) for name in self.signals or ()]
        indicators = [choose_signal(counts, name) for name in self.indicators or ()]
        named += [name for name in self._given(counts) if name not in indicators]
        others = list(map(str, counts.data_vars))[1:]
        return replace(self, indicators=[name for name in others if name not in named])

    def with_settled_streams(self, streams: Mapping[str, Stream], signals: Sequence[str]) -> Self:
        """Return a copy with these streams, which forecasts the non-indicator `signals`.

        A signal with no stream, such as a sewer's flow, is neither forecast nor kept as an
        indicator. The imports have no stream, but stay an indicator.
        """
        indicators = [k for k in self.indicators or () if k in streams or k == self.imports]
        model = self.with_streams(streams, [k for k in signals if k in streams.keys() - indicators])
        return replace(model, indicators=indicators)
