"""The renewal model's settings and priors, and the streams that it gives each signal."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self, cast

import xarray as xr

from bayesepi.core import delays, generation
from bayesepi.core.diseases import Disease
from bayesepi.core.effects import total
from bayesepi.core.effects.effect import Effect
from bayesepi.core.effects.measures import SPARSE
from bayesepi.core.effects.random_walk import RandomWalk
from bayesepi.core.effects.regions import RegionEffects
from bayesepi.core.effects.transmission import CONSTANT, WALK, walk_and_changes
from bayesepi.core.effects.walks import WeeklyWalk
from bayesepi.core.incidence import IncidenceModel
from bayesepi.core.long_series import check_days
from bayesepi.core.reporting import WEEKDAY_SD
from bayesepi.core.scenario import TRANSMISSION, Scenario
from bayesepi.core.settings import by_region
from bayesepi.core.streams import defaults
from bayesepi.core.streams.names import StreamNames
from bayesepi.core.streams.new_counts import PLAIN_COUNTS
from bayesepi.core.streams.observation import Observation
from bayesepi.core.streams.priors import DRIFT_SD
from bayesepi.core.streams.stream import Stream
from bayesepi.core.streams.survey import Survey
from bayesepi.core.uncertain_delays import EstimatedGamma
from bayesepi.counts.dataset import is_count, period_of, populations_of, region_names
from bayesepi.counts.limits import SPAN_DAYS
from bayesepi.counts.rates import ceiling_of, counts_people
from bayesepi.counts.series import origin_of, series_of
from bayesepi.errors import InputError
from bayesepi.inference.sampling import LAPLACE, NUTS, PYMC
from bayesepi.models.renewal import wiring
from bayesepi.probability.priors import Prior, Setting

SUSCEPTIBLE = "susceptible"
SHOCKS = "shock_deviation"
INITIAL_COUNTED = "initial_counted"
# NUTS would take hours for more regions together than this.
MOST_SAMPLED_REGIONS = 20
# More regions together than this have fewer days and fewer draws, to save time and memory.
MANY_REGIONS = 60
_DAYS_OF_MANY_REGIONS = 91
# The days that are fitted before the first measure, if the counts have them.
_BEFORE_MEASURES = 42
# With no counts and no survey, infections have no unit. They are scaled to about this at most,
# which is far from the solver's floor and its ceiling.
_ARBITRARY_PEAK = 1e4
_DELAYS = ("generation_interval", "reporting_delay", "death_delay")


def _parameters_of(delay: str) -> tuple[str, str]:
    return f"{delay}_mean", f"{delay}_sd"


@dataclass(frozen=True, kw_only=True)
class RenewalSettings(IncidenceModel):
    """What `Renewal` documents, but for the ways in which it is run and fitted."""

    name = "renewal"
    engines = (NUTS, PYMC, LAPLACE)
    floor = 0.01
    describes_wave = False

    generation_interval: Any = (4.0, 2.5)
    reporting_delay: Any = (5.0, 3.0)
    death_delay: Any = (14.0, 8.0)
    damping: float = 0.8
    weekday: bool | None = None
    transmission: Any = WALK
    pooled: bool = False
    depletion: bool | None = None
    population: Any = None
    fatality: Any = None

    def __post_init__(self) -> None:
        for name in _DELAYS:
            if ranges := generation.ranges_in(getattr(self, name), _parameters_of(name)):
                self._set(priors={**ranges, **self.priors})
                self._set(**{name: getattr(RenewalSettings, name)})
        super().__post_init__()
        transmission, changes = walk_and_changes(self.transmission)
        self._set(transmission=transmission, effects=(*self.effects, *changes))
        self._set(**{k: by_region(k, getattr(self, k)) for k in ("population", "fatality")})
        for name in _DELAYS:
            delay = delays.checked(
                name, getattr(self, name), same_day=name != "generation_interval"
            )
            self._set(**{name: delay})
        if not (isinstance(self.damping, Real) and 0 <= self.damping <= 1):
            raise InputError(f"--damping is {self.damping!r}, but must be from 0 to 1.")
        check_days(self.days)
        self._check_own_priors()
        for name in _DELAYS:
            if gamma := self._with_priors(name):
                self._set(**{name: generation.at_medians(gamma)})

    def _with_priors(self, delay: str) -> EstimatedGamma | None:
        """One of the model's delays, if its mean or sd is among the priors."""
        return generation.gamma_of(getattr(self, delay), self.priors, _parameters_of(delay))

    def _check_own_priors(self) -> None:
        of_means = self._process_priors(1.0) | {"initial_share": DRIFT_SD, "share_sd": DRIFT_SD}
        of_delays = (name for delay in _DELAYS for name in _parameters_of(delay))
        of_means |= dict.fromkeys((INITIAL_COUNTED, *of_delays), Prior.around(1, 1))
        known = dict(of_means)
        for suffix in ("", "_cases", "_deaths"):
            known |= self.reporting_priors(1.0, suffix) | {f"weekday_sd{suffix}": WEEKDAY_SD}
        positive = [*of_means, *self.positive_of_effects]
        self._check_priors(self.with_effect_priors(known), positive, shares=[SUSCEPTIBLE])

    def for_disease(self, disease: Disease) -> Self:
        model = self._unless_set(
            generation_interval=disease.generation_interval,
            reporting_delay=disease.reporting_delay,
            death_delay=disease.death_delay or self.death_delay,
        )
        priors = disease.severity_priors
        is_usual = self.generation_interval == RenewalSettings.generation_interval
        if is_usual and self.priors.keys().isdisjoint(generation.NAMES):
            priors |= disease.interval_priors
        return replace(model, priors={**priors, **model.priors})

    @property
    def regions_joined(self) -> bool:
        return self.pooled or bool(self.effects)

    @property
    def regions_apart(self) -> bool:
        return not self.regions_joined

    @property
    def walks(self) -> bool:
        """Whether log Rt takes a random walk."""
        return bool(self.transmission != CONSTANT)

    @property
    def has_shocks(self) -> bool:
        """Whether each date's reports have an error that all regions share, as on a holiday.

        Many regions would otherwise take it for a sure change in Rt. NUTS would be too slow.
        """
        return self.pooled and self.engine == LAPLACE

    @property
    def _own_effects(self) -> list[Effect]:
        """The walk of log Rt. Pooled regions share it, and each departs from it."""
        own: list[Effect] = []
        if self.walks:
            own.append(RandomWalk(name="Rt", shared=self.pooled, damping=self.damping))
        if self.walks and self.pooled:
            own.append(RandomWalk(name="departure", damping=self.damping))
        return [*own, RegionEffects()] if self.pooled else own

    @property
    def all_effects(self) -> list[Effect]:
        """Those that sum to log Rt."""
        return [*self._own_effects, *self.effects]

    @property
    def estimated_interval(self) -> EstimatedGamma | None:
        """The generation interval, if its mean or sd has a prior."""
        is_uncertain = any(isinstance(self.priors.get(name), Prior) for name in generation.NAMES)
        return generation.gamma_of(self.generation_interval, self.priors) if is_uncertain else None

    def _process_priors(self, first_infections: float) -> dict[str, Setting]:
        priors: dict[str, Setting] = {
            "initial_infections": Prior.around(first_infections, 3 if self.effects else 2),
            # An outbreak that imports keep going may have any Rt below 1.
            "initial_Rt": Prior.around(0.6, 1) if self.imports else Prior.around(1, 0.4),
            **total.default_priors(self._own_effects),
        }
        if self.first_dates and not self.imports:
            # Measures are taken against outbreaks that grow.
            priors["initial_Rt"] = Prior.around(1.5, 0.6)
        if self.walks and not self.effects:
            # Effects may leave a walk nothing to explain. Alone, it has every change.
            priors["Rt_sd"] = Prior.around(0.1, 0.5)
        if self.pooled:
            priors["shock_sd"] = Prior.around(0.05, 1)
        return priors | {SUSCEPTIBLE: 1.0}

    def default_priors(self, first_infections: float) -> dict[str, Setting]:
        """Those of the process and its effects, given a guess at the first infections a day."""
        priors = self.with_effect_priors(self._process_priors(first_infections))
        if self.effects and (interval := self.estimated_interval):
            priors |= dict(zip(generation.NAMES, interval.settings.values(), strict=True))
        if not self.depletion:
            del priors[SUSCEPTIBLE]
        if not self.has_shocks:
            priors.pop("shock_sd", None)
        return priors

    # Its signals.

    def settled(self, counts: xr.Dataset) -> Self:
        model = self.with_indicators_of(counts)._with_effects_of(counts)
        signals = [str(name) for name in counts.data_vars if name != model.imports]
        if self.needs_streams(counts, signals):
            model = model._with_streams_of(counts, signals)
        # With imports, Rt can stay below 1 for good.
        return model._unless_set(damping=1.0) if model.imports else model

    def _with_effects_of(self, counts: xr.Dataset) -> Self:
        """The model with the choices made that follow from its effects and its regions."""
        model = self.with_settled_effects(counts)
        if model.pooled and counts.sizes["region"] == 1:
            model = replace(model, pooled=False)
        is_large = model.regions_joined and counts.sizes["region"] > MOST_SAMPLED_REGIONS
        if is_large and model.engine == NUTS:
            model = replace(model, engine=LAPLACE)
        if model.first_dates:
            # What a measure leaves is no Rt of 1 for a walk to return to.
            span = (counts.indexes["date"][-1] - min(model.first_dates.values())).days
            days = min(max(span + _BEFORE_MEASURES, self.days), SPAN_DAYS)
            model = model._unless_set(damping=1.0, days=days)
        elif (
            model.regions_joined
            and counts.sizes["region"] > MANY_REGIONS
            and period_of(counts) == 1
        ):
            model = model._unless_set(days=_DAYS_OF_MANY_REGIONS)
        if model.engine == LAPLACE and any(getattr(x, "prior", "") == SPARSE for x in self.effects):
            raise InputError(
                "The sparse prior is too far from Gaussian for the Laplace approximation. Use the "
                f"neutral prior, or NUTS with at most {MOST_SAMPLED_REGIONS} regions."
            )
        if model.depletion is None:
            model = replace(model, depletion=bool(model.first_dates) and model._can_deplete(counts))
        return model

    def _can_deplete(self, counts: xr.Dataset) -> bool:
        """Whether the main signal counts people, and fewer than half of a known population."""
        main, people = next(iter(counts.values())), self.populations(counts)
        if not (is_count(main) and counts_people(main)):
            return False
        return all(2 * one.total < people.get(one.region, 0) for one in series_of(main))

    def populations(self, counts: xr.Dataset) -> dict[str, float]:
        """By region: the model's, or else the counts'."""
        given = self.population or {}
        if isinstance(given, float):
            if counts.sizes["region"] > 1:
                raise InputError(
                    "The population is one number, but there are several regions. Give one for "
                    "each by name, or choose one region."
                )
            given = dict.fromkeys(region_names(counts), given)
        return {**populations_of(counts), **given}

    def fatality_of(self, signal: str, region: str) -> float | None:
        """The share of a region's infections that end in death, if given for a signal of deaths."""
        if self.fatality is None or not defaults.named_for("deaths", [signal]):
            return None
        share = self.fatality if isinstance(self.fatality, float) else self.fatality.get(region)
        if share is not None and share >= 1:
            raise InputError(f"The fatality of {region} is {share:g}. Write 1% as 0.01.")
        return cast(float | None, share)

    def check_scenario(self, scenario: Scenario, signals: Sequence[str]) -> list[str]:
        if scenario.set or set(scenario.parameters) - {TRANSMISSION}:
            raise InputError(
                "A scenario can only scale the renewal model's transmission, as 'transmission*0.7 "
                "from 2020-03-20', or undo its measures. For other changes use --model seir."
            )
        if self.depletion or not (scenario.without or max(scenario.scale.values()) > 1):
            return []
        return [
            f"Under {scenario.name!r} nobody becomes immune, so nothing slows the growth and the "
            "counts may be far too high. Give the population, and --depletion."
        ]

    def _with_streams_of(self, counts: xr.Dataset, signals: Sequence[str]) -> Self:
        streams = self.streams_for(counts, signals)
        first, anchor = next(iter(streams.items()))
        surveys = [stream for stream in streams.values() if isinstance(stream, Survey)]
        if self.depletion and not (surveys or anchor.counts_events):
            raise InputError(
                f"Depletion needs the number of infections, which {first} does not give. Fit new "
                "counts or a survey too, or leave out --depletion."
            )
        if not (surveys or anchor.counts_events or anchor.kind == "level"):
            ceiling = ceiling_of(counts[first])
            record = float(counts[first].max()) / (ceiling if math.isfinite(ceiling) else 1)
            unit = 10.0 ** round(math.log10(record or 1.0)) / _ARBITRARY_PEAK
            given = self._given(counts).get(first, PLAIN_COUNTS).ascertainment
            streams[first] = replace(anchor, ascertainment=given or unit)
        model = self.with_settled_streams(streams, signals)
        if any(survey.stay is None for survey in surveys):
            # Antibodies count every infection, so none may be left out.
            span = counts.indexes["date"][-1] - min(map(origin_of, counts.values()))
            return model._unless_set(days=max(span.days + 1, self.days))
        return model

    # Its streams.

    def wired(self, streams: Mapping[str, Stream]) -> dict[str, Stream]:
        to_report = self._with_priors("reporting_delay") or self.reporting_delay
        to_death = self._with_priors("death_delay") or self.death_delay
        return wiring.wired(streams, (to_report, to_death), self.priors, bool(self.depletion))

    def stream_names(self, streams: Mapping[str, Stream]) -> StreamNames:
        return wiring.names_of(streams)

    def observation(self, signals: Iterable[str], walk: WeeklyWalk) -> Observation:
        """The observation model of its streams; or if it has none, of these signals as counts."""
        if self.streams:
            # Until the model has met its data, some of its signals may have no stream.
            signals = [name for name in self.signals or () if name not in self.streams]
        plain = {name: PLAIN_COUNTS for name in signals if name != self.imports}
        streams = self.wired({**plain, **self.streams})
        return Observation(streams, self.stream_names(streams), walk, self.priors)
