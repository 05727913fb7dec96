"""Which part of a compartmental model each signal observes.

A signal that the declaration observes needs no more. Any other gets a stream, which is the model of
how a latent quantity becomes a signal's daily means. Its source is a flow, a compartment, a
definition, the new infections or another signal. A signal is a level if it counts the people who
are present, and not events.
"""

import shlex
from collections.abc import Mapping

from bayesepi.core.streams import defaults
from bayesepi.core.streams.defaults import NO_DELAY, source_signal
from bayesepi.core.streams.stream import INFECTIONS, Stream
from bayesepi.errors import InputError, check_known
from bayesepi.models.compartments.declaration import PREVALENCE, Declaration

# Signals that must never be taken for a model's cases.
OUTCOMES = ("deaths", "recovered")


def _stand_in(declaration: Declaration, streams: Mapping[str, Stream]) -> str | None:
    """The signal that is taken for the declaration's main one, if that is not itself fitted."""
    main = next(iter(declaration.observed))
    if main in streams:
        return None
    undeclared = {
        signal: stream
        for signal, stream in streams.items()
        if signal not in (*declaration.observed, *OUTCOMES) and stream.source is None
    }
    counts = [signal for signal, stream in undeclared.items() if stream.counts_events]
    levels = [signal for signal, stream in undeclared.items() if stream.kind == "level"]
    return next(iter(levels if declaration.is_level(main) else [*counts, *levels]), None)


def _usual_source(declaration: Declaration, signal: str, streams: Mapping[str, Stream]) -> str:
    """The default source of a signal's stream.

    A declared signal is its own source, and the `_stand_in` takes the declaration's main signal, or
    its prevalence if it is a level. Any other has the usual source for its name and kind.
    """
    main = next(iter(declaration.observed))
    is_level = streams[signal].kind == "level"
    if signal in declaration.observed:
        return signal
    if signal == _stand_in(declaration, streams):
        return PREVALENCE if is_level and not declaration.is_level(main) else main
    source = defaults.usual_source(signal, streams)
    return (declaration.ill or source) if is_level and source == INFECTIONS else source


def _check_source(declaration: Declaration, signal: str, streams: Mapping[str, Stream]) -> None:
    """Refuse a source that the declaration lacks, or a compartment that was read as new counts."""
    stream = streams[signal]
    source = str(stream.source)
    if source_signal(signal, stream, streams):
        return
    if source == PREVALENCE and declaration.ill is None:
        raise InputError(
            f"{signal} is a level, but the model observes no compartment. Declare which it is, as "
            f'observed.{signal} = {{ compartment = "{declaration.compartments[-1]}" }}.'
        )
    check_known(f"source of {signal}", [source], [*declaration.sources, *streams.keys() - {signal}])
    if declaration.is_level(source) and stream.name == "counts":
        raise InputError(
            f"The model observes {signal} as a compartment, but it was read as new counts. Give "
            f"--kind {shlex.quote(f'{signal}=level')}, or observe a flow."
        )


def wired(declaration: Declaration, streams: Mapping[str, Stream]) -> dict[str, Stream]:
    """The streams, in the order given, with defaults for their sources, delays and durations."""
    sourced = {
        signal: stream.with_defaults(source=_usual_source(declaration, signal, streams))
        for signal, stream in streams.items()
    }
    completed = {}
    for signal, stream in sourced.items():
        _check_source(declaration, signal, sourced)
        followed_signal = source_signal(signal, stream, sourced)
        source = str(stream.source)
        if not followed_signal and source in (*declaration.observed, PREVALENCE):
            # The equations hold this signal's share and its delay already.
            share = 1.0 if stream.counts_events or stream.kind == "level" else None
            stream = stream.with_defaults(delay=NO_DELAY, ascertainment=share)
        stream = defaults.with_estimated_delay(signal, stream).with_defaults(drift=False)
        if stream.name == "survey":
            stream = stream.with_defaults(ascertainment=1.0)
        is_level = (
            sourced[followed_signal].kind == "level"
            if followed_signal
            else declaration.is_level(source)
        )
        completed[signal] = defaults.with_usual_duration(stream, is_level)
    # Sorting refuses streams that follow each other in a circle. The order is not needed here.
    defaults.sources_first(completed)
    return completed


def root_source(signal: str, streams: Mapping[str, Stream]) -> str:
    """The part of the equations at the start of a signal's chain of streams."""
    other = source_signal(signal, streams[signal], streams)
    return root_source(other, streams) if other else str(streams[signal].source)


def is_tallied(stream: Stream, declaration: Declaration) -> bool:
    """Whether a stream's means are just the counts that the equations tally for it."""
    is_declared = stream.source in declaration.observed
    is_bare = stream.delay == NO_DELAY and stream.ascertainment == 1 and not stream.drift
    return stream.name == "counts" and stream.counts_events and is_declared and is_bare
