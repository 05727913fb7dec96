"""The branching model's settings and priors, and the streams that it gives each signal."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import xarray as xr

from bayesepi.core import delays, generation, uncertain_delays
from bayesepi.core.diseases import Disease
from bayesepi.core.effects import total
from bayesepi.core.effects.effect import Effect
from bayesepi.core.effects.random_walk import RandomWalk
from bayesepi.core.effects.transmission import CONSTANT, walk_and_changes
from bayesepi.core.effects.walks import WeeklyWalk
from bayesepi.core.generation import fixed
from bayesepi.core.incidence import IncidenceModel
from bayesepi.core.long_series import check_days
from bayesepi.core.offspring import K_PRIOR, R_PRIOR
from bayesepi.core.reporting import WEEKDAY_SD
from bayesepi.core.scenario import TRANSMISSION, Scenario
from bayesepi.core.settings import check_number, whole_number
from bayesepi.core.streams import defaults
from bayesepi.core.streams.names import StreamNames
from bayesepi.core.streams.new_counts import PLAIN_COUNTS
from bayesepi.core.streams.observation import Observation
from bayesepi.core.streams.stream import INFECTIONS, Stream
from bayesepi.core.streams.survey import Survey
from bayesepi.core.uncertain_delays import EstimatedGamma, UncertainDelay
from bayesepi.counts.imports import imports_beside
from bayesepi.counts.rates import counts_people
from bayesepi.errors import InputError, check_known
from bayesepi.models.branching import traced
from bayesepi.probability.noise import NOISES
from bayesepi.probability.priors import Prior, Setting

REPORTED_SHARE = "reported_share"
LONG_RUN_R = "long_run_R"
NEGATIVE_BINOMIAL = "negative-binomial"
POISSON = "poisson"
# For a disease that is not named: wide enough to hold both influenza's and measles's. Estimated
# from the counts, it would be too short wherever transmission has changed.
UNKNOWN_INTERVAL = (8.0, 6.0)
_INTRODUCTIONS = Prior.around(1e-4, 2.5)
# Superspreading is to explain what it can, so the noise of reporting is small beforehand.
_DISPERSION = Prior.around(30, 1.5)
_WALK_SD = Prior.around(0.2, 0.5)
_TO_DEATH = (14.0, 8.0)


@dataclass(frozen=True, kw_only=True)
class BranchingSettings(IncidenceModel):
    """What `Branching` documents, but for the ways in which it is run and fitted."""

    name = "branching"
    noises = {name: NOISES[name] for name in (NEGATIVE_BINOMIAL, POISSON)}  # noqa: RUF012
    floor = 1e-6

    generation_interval: Any = None
    death_delay: Any = None
    offspring: str = NEGATIVE_BINOMIAL
    transmission: Any = CONSTANT
    damping: float = 0.8
    longest_incubation: float | None = None
    large_outbreak: int = 100
    days: int = 365

    def __post_init__(self) -> None:
        if ranges := generation.ranges_in(self.reporting_delay, ("mean", "sd")):
            # It only moves the effects' dates, which its medians do as well.
            self._set(reporting_delay=fixed(uncertain_delays.checked("reporting_delay", ranges)))
        super().__post_init__()
        transmission, changes = walk_and_changes(self.transmission)
        self._set(transmission=transmission, effects=(*self.effects, *changes))
        check_known("--offspring", [self.offspring], (NEGATIVE_BINOMIAL, POISSON))
        check_days(self.days)
        whole_number("--large-outbreak", self.large_outbreak, 1, 10**6)
        if self.longest_incubation is not None:
            check_number("--longest-incubation", self.longest_incubation)
        if self.death_delay is not None:
            parts = generation.ranges_in(self.death_delay, ("mean", "sd")) or self.death_delay
            self._set(death_delay=uncertain_delays.checked("death_delay", parts))
        if ranges := generation.ranges_in(self.generation_interval):
            self._set(priors={**ranges, **self.priors}, generation_interval=None)
        elif self.generation_interval is not None:
            given = delays.checked("generation_interval", self.generation_interval, same_day=False)
            self._set(generation_interval=given)
        known = self._process_priors(1.0) | dict.fromkeys(generation.NAMES, R_PRIOR)
        positive = [*known.keys() - {"introductions", "earlier_cases"}, REPORTED_SHARE]
        known |= self.reporting_priors() | {"weekday_sd": WEEKDAY_SD, REPORTED_SHARE: 1.0}
        positive += self.positive_of_effects
        self._check_priors(self.with_effect_priors(known), positive, shares=[REPORTED_SHARE])

    def for_disease(self, disease: Disease) -> Self:
        model = self._unless_set(
            reporting_delay=disease.reporting_delay,
            death_delay=disease.death_delay,
            longest_incubation=disease.longest_incubation,
        )
        priors: dict[str, Setting] = dict(disease.severity_priors)
        if not self.knows_interval:
            priors |= dict(zip(generation.NAMES, disease.generation_interval, strict=True))
            priors |= disease.interval_priors
        return replace(model, priors={**priors, **model.priors})

    # Its process.

    @property
    def knows_interval(self) -> bool:
        """Whether the user, the disease or a line list has given the serial interval."""
        return self.generation_interval is not None or generation.NAMES[0] in self.priors

    @property
    def interval(self) -> UncertainDelay:
        """The serial interval: a gamma whose mean or sd has a prior, or else a fixed delay."""
        usual = self.generation_interval or UNKNOWN_INTERVAL
        if (gamma := generation.gamma_of(usual, self.priors)) is None:
            return tuple(usual)
        is_uncertain = any(isinstance(one, Prior) for one in gamma.settings.values())
        return gamma if is_uncertain else generation.at_medians(gamma)

    @property
    def walks(self) -> bool:
        """Whether log R takes a random walk."""
        return bool(self.transmission != CONSTANT)

    @property
    def _own_effects(self) -> list[Effect]:
        return [RandomWalk(name="Rt", damping=self.damping)] if self.walks else []

    @property
    def all_effects(self) -> list[Effect]:
        """The effects that sum to log Rt, with any walk."""
        return [*self._own_effects, *self.effects]

    @property
    def regions_joined(self) -> bool:
        return bool(self.effects)

    @property
    def regions_apart(self) -> bool:
        return not self.effects

    @property
    def describes_wave(self) -> bool:
        """Imports go on, so an outbreak that has them has no final size."""
        return not self.imports

    def _process_priors(self, first_rate: float) -> dict[str, Setting]:
        priors: dict[str, Setting] = {"R": R_PRIOR}
        if self.offspring == NEGATIVE_BINOMIAL:
            priors["k"] = K_PRIOR
        priors |= dict.fromkeys(total.default_priors(self._own_effects), _WALK_SD)
        if self.walks:
            priors[LONG_RUN_R] = 1.0
        return priors | {
            "introductions": _INTRODUCTIONS,
            "earlier_cases": Prior.around(first_rate / 10, 2),
        }

    def default_priors(self, first_rate: float) -> dict[str, Setting]:
        """The priors of the process and its effects, given the cases a day of its first week."""
        priors = self.with_effect_priors(self._process_priors(first_rate))
        if isinstance(interval := self.interval, EstimatedGamma):
            priors |= dict(zip(generation.NAMES, interval.settings.values(), strict=True))
        return priors

    def reporting_priors(
        self, typical: float = 1.0, suffix: str = "", stream: Stream = PLAIN_COUNTS
    ) -> dict[str, Prior]:
        priors = super().reporting_priors(typical, suffix, stream)
        return priors | {"dispersion": _DISPERSION} if "dispersion" in priors else priors

    def check_scenario(self, scenario: Scenario, signals: Sequence[str]) -> list[str]:
        if scenario.set or set(scenario.parameters) - {TRANSMISSION}:
            raise InputError(
                "A scenario can only scale the branching model's transmission, as "
                "'transmission*0.7 from 2020-03-20', or undo its measures."
            )
        return []

    # Its signals.

    def _usual_indicators(self, counts: xr.Dataset, main: str) -> Sequence[str]:
        return imports_beside(counts, main)

    def describes_by_itself(self, counts: xr.Dataset, signals: Sequence[str]) -> bool:
        return len(signals) == 1

    def as_fitted(self, counts: xr.Dataset) -> xr.Dataset:
        main, figures = next(iter(counts.items()))
        if not counts_people(figures):
            raise InputError(
                f"The branching model follows whole cases, which {main} does not count. Make the "
                "cases the first signal, or use --model renewal."
            )
        return super().as_fitted(counts)

    def settled(self, counts: xr.Dataset) -> Self:
        model = self.with_indicators_of(counts).with_settled_effects(counts)
        signals = [str(name) for name in counts.data_vars if name != model.imports]
        if self.needs_streams(counts, signals):
            model = model.with_settled_streams(model.streams_for(counts, signals), signals)
        found = traced.priors(counts[signals[0]], model.interval if model.knows_interval else None)
        if model.offspring == POISSON:
            found.pop("k", None)
        return replace(model, priors={**found, **model.priors})

    def wired(self, streams: Mapping[str, Stream]) -> dict[str, Stream]:
        """The first signal is the cases themselves, and the others follow them or all cases."""
        (main, first), *others = streams.items()
        is_delayed = first.delay not in (None, defaults.NO_DELAY)
        if not first.counts_events or first.drift or is_delayed or first.source in streams:
            raise InputError(
                f"The branching model takes {main} for the cases themselves, so its stream must be "
                "of new counts, with no other source, no delay and no drift."
            )
        own = {"source": INFECTIONS, "delay": 0, "ascertainment": 1.0, "drift": False}
        wired = {main: first.with_defaults(**own)}
        for signal, stream in others:
            if isinstance(stream, Survey):
                raise InputError(
                    f"{signal} is a survey, which needs a population that the branching model "
                    "does not have. Use --model renewal."
                )
            source = stream.source or defaults.usual_source(signal, streams)
            check_known(f"source of {signal}", [source], [INFECTIONS, *streams.keys() - {signal}])
            stream = stream.with_defaults(source=source)
            # The process dates its cases as the counts do, so none is delayed again.
            delay = defaults.usual_delay(signal, stream, defaults.NO_DELAY, _TO_DEATH)
            if defaults.named_for("deaths", [signal]) and source in (main, INFECTIONS):
                delay = self.death_delay or defaults.loosened(_TO_DEATH)
            follows_level = streams.get(source, PLAIN_COUNTS).kind == "level"
            stream = stream.with_defaults(delay=delay, drift=False)
            wired[signal] = defaults.with_usual_duration(stream, follows_level)
        return wired

    def stream_names(self, streams: Mapping[str, Stream]) -> StreamNames:
        return StreamNames(dict.fromkeys(list(streams)[:1], REPORTED_SHARE))

    def observation(self, signals: Sequence[str], walk: WeeklyWalk) -> Observation:
        """The observation model of its streams, or else of the first signal as plain counts."""
        streams = self.wired({signals[0]: PLAIN_COUNTS, **self.streams})
        return Observation(streams, self.stream_names(streams), walk, self.priors)
