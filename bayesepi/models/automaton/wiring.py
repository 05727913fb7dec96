"""The default streams of the automaton's signals: which of its flows each one observes.

A *stream* is a signal's observation model. The first signal is the automaton's diagnoses. Any other
follows those, the new infections or another signal.
"""

from collections.abc import Mapping
from dataclasses import replace

from bayesepi.core.streams import defaults
from bayesepi.core.streams.new_counts import NewCounts
from bayesepi.core.streams.stream import INFECTIONS, Stream
from bayesepi.core.streams.survey import Survey
from bayesepi.errors import InputError, check_known


def _of_cases(signal: str, stream: Stream, noise: str) -> Stream:
    """Return the first signal's stream, which is the diagnoses themselves, or refuse another."""
    diagnoses = NewCounts(source="diagnoses", delay=0, ascertainment=1.0, drift=False, noise=noise)
    stream = stream.with_defaults(**vars(diagnoses))
    if stream != replace(diagnoses, weekday=stream.weekday):
        raise InputError(
            f"{signal} is the automaton's own diagnoses, so takes no stream. Give --noise or "
            "--reporting-delay for it."
        )
    return stream


def wired(streams: Mapping[str, Stream], noise: str) -> dict[str, Stream]:
    """Fill in the streams' sources, delays and durations. `noise` is that of the first signal."""
    main, *others = streams
    found = {main: _of_cases(main, streams[main], noise)}
    for signal in others:
        stream = streams[signal].with_defaults(source=defaults.usual_source(signal, streams))
        check_known(
            f"source of {signal}", [stream.source], [INFECTIONS, *streams.keys() - {signal}]
        )
        if isinstance(stream, Survey) and stream.stay is None:
            raise InputError(
                f"{signal} is a survey of everyone ever infected, but the automaton follows only "
                "the latest weeks. Use --model renewal or seir."
            )
        follows_level = stream.source in streams and streams[str(stream.source)].kind == "level"
        stream = defaults.with_estimated_delay(signal, stream).with_defaults(drift=False)
        found[signal] = defaults.with_usual_duration(stream, follows_level)
    defaults.sources_first(found)
    return found
