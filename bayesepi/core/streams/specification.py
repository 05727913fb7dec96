"""The description of a fit's streams with every setting, for a paper's methods."""

from dataclasses import fields

from bayesepi.core import statements
from bayesepi.core.settings import plain
from bayesepi.core.streams.defaults import NO_DELAY
from bayesepi.core.streams.description import DURATIONS, kind_in_words
from bayesepi.core.streams.model import StreamedModel
from bayesepi.core.streams.stream import Stream


def _of_stream(model: StreamedModel, signal: str, stream: Stream) -> str:
    """Describe a stream's source, delays, ascertainment, noise and any further settings."""
    parts = [f"{signal} is fitted as {kind_in_words(stream)}, from {model.source_in_words(signal)}"]
    if stream.delay not in (None, NO_DELAY):
        parts.append(f"after {statements.delay(stream.delay)}")
    if stream.duration and (span := getattr(stream, stream.duration)) not in (None, NO_DELAY):
        duration = DURATIONS.get(stream.duration, stream.duration)
        parts.append(f"through {duration} of {statements.delay(span)}")
    factor = "estimated"
    if stream.ascertainment is not None:
        factor = statements.setting(stream.ascertainment)
    walk = " at first, and its log takes a weekly random walk" if stream.drift else ""
    noise = model.noise_of(stream).label
    if model.has_weekdays(stream):
        noise += ", with a weekday effect"
    sentences = [
        f"The signal {', '.join(parts)}.",
        f"Its {stream.ascertainment_name} is {factor}{walk}.",
        f"Its noise is {noise}{', and its errors persist' if stream.persistence else ''}.",
    ]
    stated = {stream.duration, *(field.name for field in fields(Stream))}
    for name in (field.name for field in fields(stream) if field.name not in stated):
        if (value := getattr(stream, name)) is not None:
            sentences.append(f"Its setting {name} is {plain(value)}.")
    return " ".join(sentences)


def of_streams(model: StreamedModel) -> list[str]:
    """Return a paragraph on each stream of a model whose defaults have been filled in."""
    return [_of_stream(model, signal, stream) for signal, stream in model.streams.items()]
