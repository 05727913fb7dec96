"""The observation model: a fit's streams, from latent states to each signal's daily means.

Fitting, forecasting and simulating all call `Observation.expected`. Its parameters are shaped to
combine with the states: each has a last axis of length 1, or of the days, or of a walk's steps.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from bayesepi.arrays import Array, Tensor
from bayesepi.core import delays, uncertain_delays
from bayesepi.core.effects.walks import WeeklyWalk
from bayesepi.core.quantities import Draws
from bayesepi.core.streams.defaults import NO_DELAY, followed, sources_first
from bayesepi.core.streams.names import ASCERTAINMENT, StreamNames
from bayesepi.core.streams.stream import Stream
from bayesepi.core.uncertain_delays import EstimatedGamma
from bayesepi.counts.series import ANY_SERIES
from bayesepi.probability.algebra import Algebra
from bayesepi.probability.parameters import Parameters, Values
from bayesepi.probability.priors import Setting

POPULATION = "population"


class Observation:
    """`streams` have all their choices made. A drifting ascertainment follows the `walk`.

    A user's `priors` may fix or loosen a stream's delays and its ascertainment.
    """

    def __init__(
        self,
        streams: Mapping[str, Stream],
        names: StreamNames,
        walk: WeeklyWalk,
        priors: Mapping[str, Setting],
    ) -> None:
        self.names, self.walk = names, walk
        self.streams = {
            signal: self._with_priors(signal, stream, priors)
            for signal, stream in sources_first(streams).items()
        }

    def _with_priors(self, signal: str, stream: Stream, priors: Mapping[str, Setting]) -> Stream:
        changes: dict[str, object] = {}
        for span in stream.delay_names:
            names, delay = self.gamma_names(signal, span), getattr(stream, span)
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
    def _own(self) -> dict[str, list[str]]:
        """By signal, the parameters that its kind of stream adds."""
        return {k: list(stream.default_priors(ANY_SERIES)) for k, stream in self.streams.items()}

    def estimated_delays(self, signal: str) -> Iterator[tuple[str, Setting]]:
        """The two parameters of each of a stream's delays that is estimated, by name."""
        for span in (stream := self.streams[signal]).delay_names:
            if isinstance(delay := getattr(stream, span), EstimatedGamma):
                names = self.gamma_names(signal, span)
                yield from ((names[part], setting) for part, setting in delay.settings.items())

    @cached_property
    def scalars(self) -> list[str]:
        """The parameters of one number each, on which the means depend."""
        names = []
        for signal, stream in self.streams.items():
            if stream.drift or stream.ascertainment != 1:
                names.append("initial_" * bool(stream.drift) + self.ascertainment(signal))
            names += [name for name, _ in self.estimated_delays(signal)]
            names += [self.names.of(signal, own) for own in self._own[signal]]
        return names

    @property
    def settable(self) -> list[str]:
        """The names that a user's prior may have, though the streams hold them fixed."""
        names = []
        for signal, stream in self.streams.items():
            names += [] if stream.drift else [self.ascertainment(signal)]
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
        """Add the `scalars` and the walks' steps, given each region's priors.

        The walks' sds are for the family to add first.
        """
        of_delays = {name for signal in self.streams for name, _ in self.estimated_delays(signal)}
        for name in self.scalars:
            if share_delays and name in of_delays:
                parameters.add(name, settings[0][name])
            else:
                parameters.add(name, [own[name] for own in settings], ("region",))
        for name in self.walks:
            parameters.coords["step"] = range(self.walk.steps)
            parameters.add_normal(f"{name}_steps", f"{name}_sd", ("region", "step"))

    def pmf(self, signal: str, span: str, p: Values, xp: Algebra) -> Tensor:
        """A stream's delay or duration over days 0, 1, 2…, which are on the last axis."""
        delay = getattr(self.streams[signal], span)
        if not isinstance(delay, EstimatedGamma):
            return delays.chances(delay)
        names = self.gamma_names(signal, span)
        return delay.pmf({part: p[names[part]] for part in delay.settings}, xp)

    def drifting(self, name: str, p: Values, days: int, xp: Algebra) -> Tensor:
        """One of the `walks` over (…, day)."""
        return xp.exp(self.walk.path(xp.log(p[f"initial_{name}"]), p[f"{name}_steps"], days, xp))

    def of_source(self, signal: str, source: Tensor, p: Values, days: int, xp: Algebra) -> Tensor:
        """One signal's daily means, from its source's. Both are over (…, day)."""
        stream, name = self.streams[signal], self.ascertainment(signal)
        own = {local: p[self.names.of(signal, local)] for local in self._own[signal]}
        is_walk = stream.drift and name not in p
        own[ASCERTAINMENT] = self.drifting(name, p, days, xp) if is_walk else p.get(name, 1.0)
        if stream.duration and getattr(stream, stream.duration) not in (None, NO_DELAY):
            own[stream.duration] = self.pmf(signal, stream.duration, p, xp)
        if POPULATION in p:
            own[POPULATION] = p[POPULATION]
        if stream.delay not in (None, NO_DELAY):
            source = xp.convolve(source, self.pmf(signal, "delay", p, xp))
        return stream.expected(source, own, xp)

    def expected(
        self, latent: Callable[[str], Tensor], p: Values, days: int, xp: Algebra
    ) -> Callable[[str], Tensor]:
        """A function from a signal to its daily means, which works each out once, when asked.

        `latent` gives the latent state behind any signal that follows no other.
        """
        found: dict[str, Tensor] = {}

        def daily(signal: str) -> Tensor:
            # A loop, since a closure that called itself would keep its arrays until a collection.
            chain = [signal]
            while other := followed(chain[-1], self.streams[chain[-1]], self.streams):
                chain.append(other)
            for name, source in zip(chain[::-1], [None, *chain[:0:-1]], strict=True):
                if name not in found:
                    values = found[source] if source else latent(name)
                    found[name] = self.of_source(name, values, p, days, xp)
            return found[signal]

        return daily

    def of_draws(
        self, draws: Draws, days: int, rng_of: Callable[[str], np.random.Generator]
    ) -> dict[str, Array]:
        """One region's draws as `expected` takes them, for a run of so many days.

        Past the fitted days each walk goes on, with steps from `rng_of` its name.
        """
        p = {name: draws[name][:, None] for name in self.scalars}
        for name in self.walks:
            steps, sd = draws[f"{name}_steps"], draws[f"{name}_sd"]
            p[f"{name}_steps"] = self.walk.continued(steps, sd, days, rng_of(name))
        return p
