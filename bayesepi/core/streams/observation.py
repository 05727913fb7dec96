"""The observation model: a fit's streams, from latent states to each signal's daily means.

For each signal, the source is a latent state or another signal's mean, and

    mean[t] = stream.expected(Σ_s delay[s] source[t − s]),

which by default multiplies by the ascertainment, the share of the source that is observed. An
ascertainment that drifts is the exponential of a weekly random walk. A span is the name of one of a
stream's distributions over days: "delay", "stay" or "shedding".

Fitting, forecasting and simulating all call `Observation.expected`. Its parameters broadcast
against the states: each has a last axis of length 1, or of the days, or of a walk's steps.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from bayesepi.arrays import Array, Tensor
from bayesepi.core import delays, uncertain_delays
from bayesepi.core.effects.walks import WeeklyWalk
from bayesepi.core.quantities import Draws
from bayesepi.core.streams.defaults import NO_DELAY, source_signal, sources_first
from bayesepi.core.streams.names import ASCERTAINMENT, StreamNames
from bayesepi.core.streams.stream import Stream
from bayesepi.core.uncertain_delays import EstimatedGamma
from bayesepi.counts.series import ANY_SERIES
from bayesepi.probability.algebra import Algebra
from bayesepi.probability.parameters import Parameters, Values
from bayesepi.probability.priors import Setting

POPULATION = "population"


class Observation:
    """All of a fit's streams, ordered so that each comes after any signal that is its source.

    The `streams` must have their defaults filled in. `walk` has the weekly knots of any drifting
    ascertainment. The user's `priors` may fix or loosen a stream's delays and its ascertainment.
    """

    def __init__(
        self,
        streams: Mapping[str, Stream],
        names: StreamNames,
        walk: WeeklyWalk,
        priors: Mapping[str, Setting],
    ) -> None:
        self.names = names
        self.walk = walk
        self.streams = {
            signal: self._with_priors(signal, stream, priors)
            for signal, stream in sources_first(streams).items()
        }

    def _with_priors(self, signal: str, stream: Stream, priors: Mapping[str, Setting]) -> Stream:
        """Return the stream with the user's priors for its delays and constant ascertainment.

        Only a gamma delay takes priors. One that is a pmf, or is 0, is left as it is.
        """
        changes: dict[str, object] = {}
        for span in stream.delay_names:
            names = self.gamma_names(signal, span)
            delay = getattr(stream, span)
            given = {part: priors[name] for part, name in names.items() if name in priors}
            if given and uncertain_delays.is_gamma(delay):
                changes[span] = uncertain_delays.with_settings(span, delay, given)
        name = self.names.of_ascertainment(signal, stream)
        if name in priors and not stream.drift:
            changes[ASCERTAINMENT] = priors[name]
        return replace(stream, **changes) if changes else stream  # type: ignore[arg-type]

    def gamma_names(self, signal: str, span: str) -> dict[str, str]:
        """The names of the `mean`, `sd` and `cv` of a stream's delay or duration."""
        return {part: self.names.of(signal, f"{span}_{part}") for part in ("mean", "sd", "cv")}

    def ascertainment(self, signal: str) -> str:
        """The name of a signal's ascertainment."""
        return self.names.of_ascertainment(signal, self.streams[signal])

    @cached_property
    def walks(self) -> list[str]:
        """The names of the ascertainments that drift."""
        return [self.ascertainment(k) for k, stream in self.streams.items() if stream.drift]

    @cached_property
    def _extra_parameters(self) -> dict[str, list[str]]:
        """By signal, the parameters that its kind of stream adds, such as a test's sensitivity."""
        return {k: list(stream.default_priors(ANY_SERIES)) for k, stream in self.streams.items()}

    def estimated_delays(self, signal: str) -> Iterator[tuple[str, Setting]]:
        """Yield (name, prior or number) for both parameters of each estimated gamma delay."""
        stream = self.streams[signal]
        for span in stream.delay_names:
            if isinstance(delay := getattr(stream, span), EstimatedGamma):
                names = self.gamma_names(signal, span)
                yield from ((names[part], setting) for part, setting in delay.settings.items())

    @cached_property
    def scalars(self) -> list[str]:
        """The names of the scalar parameters on which the means depend, estimated or fixed.

        An ascertainment that is fixed at 1, and a delay that is wholly fixed, have none.
        """
        names = []
        for signal, stream in self.streams.items():
            if stream.drift:
                names.append(f"initial_{self.ascertainment(signal)}")
            elif stream.ascertainment != 1:
                names.append(self.ascertainment(signal))
            names += [name for name, _ in self.estimated_delays(signal)]
            names += [
                self.names.of(signal, parameter) for parameter in self._extra_parameters[signal]
            ]
        return names

    @property
    def settable(self) -> list[str]:
        """The further names that a user may give a prior for, even if the streams fix them."""
        names = []
        for signal, stream in self.streams.items():
            if not stream.drift:
                names.append(self.ascertainment(signal))
            for span in stream.delay_names:
                if uncertain_delays.is_gamma(getattr(stream, span)):
                    names += self.gamma_names(signal, span).values()
        return names

    def declare(
        self,
        parameters: Parameters,
        settings: Sequence[Mapping[str, Setting]],
        *,
        share_delays: bool = False,
    ) -> None:
        """Add the `scalars` and the walks' steps to `parameters`.

        `settings` has each region's priors. With `share_delays`, all regions have one set of delay
        parameters, with the first region's priors. The family must add the walks' sds first.
        """
        delay_parameters = {
            name for signal in self.streams for name, _ in self.estimated_delays(signal)
        }
        for name in self.scalars:
            if share_delays and name in delay_parameters:
                parameters.add(name, settings[0][name])
            else:
                parameters.add(name, [regional[name] for regional in settings], ("region",))
        for name in self.walks:
            parameters.coords["step"] = range(self.walk.steps)
            parameters.add_normal(f"{name}_steps", f"{name}_sd", ("region", "step"))

    def pmf(self, signal: str, span: str, p: Values, xp: Algebra) -> Tensor:
        """Return the pmf of a stream's delay or duration on days 0, 1, 2…. Shape (…, lag)."""
        delay = getattr(self.streams[signal], span)
        if not isinstance(delay, EstimatedGamma):
            return delays.pmf(delay)
        names = self.gamma_names(signal, span)
        return delay.pmf({part: p[names[part]] for part in delay.settings}, xp)

    def drifting(self, name: str, p: Values, days: int, xp: Algebra) -> Tensor:
        """Return a drifting ascertainment, exp(log initial value + walk). Shape (…, day)."""
        return xp.exp(self.walk.path(xp.log(p[f"initial_{name}"]), p[f"{name}_steps"], days, xp))

    def mean_from_source(
        self, signal: str, source: Tensor, p: Values, days: int, xp: Algebra
    ) -> Tensor:
        """Return a signal's daily means: its source, delayed, through `Stream.expected`.

        The source and the result have shape (…, day).
        """
        stream = self.streams[signal]
        name = self.ascertainment(signal)
        stream_parameters = {
            local: p[self.names.of(signal, local)] for local in self._extra_parameters[signal]
        }
        # A simulation gives a drifting ascertainment by day, in place of its walk.
        is_walk = stream.drift and name not in p
        stream_parameters[ASCERTAINMENT] = (
            self.drifting(name, p, days, xp) if is_walk else p.get(name, 1.0)
        )
        if stream.duration and getattr(stream, stream.duration) not in (None, NO_DELAY):
            stream_parameters[stream.duration] = self.pmf(signal, stream.duration, p, xp)
        if POPULATION in p:
            stream_parameters[POPULATION] = p[POPULATION]
        if stream.delay not in (None, NO_DELAY):
            source = xp.convolve(source, self.pmf(signal, "delay", p, xp))
        return stream.expected(source, stream_parameters, xp)

    def expected(
        self, latent: Callable[[str], Tensor], p: Values, days: int, xp: Algebra
    ) -> Callable[[str], Tensor]:
        """Return a function from a signal to its daily means, (…, day), computed once on demand.

        `latent` gives the latent state behind any signal whose source is not another signal.
        """
        means: dict[str, Tensor] = {}

        def daily(signal: str) -> Tensor:
            # A loop, since a closure that called itself would keep its arrays until a collection.
            chain = [signal]
            while other := source_signal(chain[-1], self.streams[chain[-1]], self.streams):
                chain.append(other)
            # Work forwards from the signal whose source is latent.
            chain.reverse()
            for name, source in zip(chain, [None, *chain[:-1]], strict=True):
                if name not in means:
                    values = means[source] if source else latent(name)
                    means[name] = self.mean_from_source(name, values, p, days, xp)
            return means[signal]

        return daily

    def shaped_draws(
        self, draws: Draws, days: int, rng_of: Callable[[str], np.random.Generator]
    ) -> dict[str, Array]:
        """Shape one region's draws for `expected`, for a run of `days` days.

        Scalars become (draw, 1). Past the fitted days each walk gets new steps, drawn with
        `rng_of(name)`.
        """
        p = {name: draws[name][:, None] for name in self.scalars}
        for name in self.walks:
            steps = draws[f"{name}_steps"]
            sd = draws[f"{name}_sd"]
            p[f"{name}_steps"] = self.walk.continued(steps, sd, days, rng_of(name))
        return p
