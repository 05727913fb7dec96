"""New counts: cases, admissions and deaths."""

from dataclasses import dataclass

from bayesepi.core.streams.stream import Stream


@dataclass(frozen=True, kw_only=True)
class NewCounts(Stream):
    """Events that are each counted once: mean[t] = ascertainment[t] Σ delay[s] source[t − s].

    A figure is the sum over the days that it covers. A rate is taken in the same way, with
    log-normal noise. It takes the settings of `Stream`.

    Examples
    --------
    >>> deaths = be.streams.NewCounts(source="cases", delay=((7, 21), 8), drift=False)
    >>> model = be.models.Renewal(signals=["cases", "deaths"], streams={"deaths": deaths})
    """

    name = "counts"


# The stream of a signal that has no other: new counts, with the model's noise and weekday effect.
PLAIN_COUNTS = NewCounts()
