"""The renewal model: its settings, and how it is simulated, estimated, sampled and described."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, Self, cast

import xarray as xr

from bayesepi.core import delays, generation
from bayesepi.core.cautions import Check
from bayesepi.core.diseases import Disease
from bayesepi.core.effects.effect import Effect
from bayesepi.core.effects.random_walk import RandomWalk
from bayesepi.core.effects.regions import RegionEffects
from bayesepi.core.effects.transmission import CONSTANT, WALK, walk_and_changes
from bayesepi.core.effects.walks import WeeklyWalk
from bayesepi.core.fitted import Fitted
from bayesepi.core.incidence import IncidenceModel
from bayesepi.core.latent import LatentJoint, Whitened
from bayesepi.core.long_series import check_days
from bayesepi.core.model import Estimation
from bayesepi.core.reparameterisation import Reparameterisation
from bayesepi.core.reporting import WEEKDAY_SD
from bayesepi.core.scenario import TRANSMISSION, Scenario
from bayesepi.core.sections import Section
from bayesepi.core.settings import by_region
from bayesepi.core.streams import defaults, description
from bayesepi.core.streams.names import StreamNames
from bayesepi.core.streams.new_counts import PLAIN_COUNTS
from bayesepi.core.streams.observation import Observation
from bayesepi.core.streams.priors import DRIFT_SD
from bayesepi.core.streams.stream import Stream
from bayesepi.core.uncertain_delays import EstimatedGamma
from bayesepi.counts import limits
from bayesepi.counts.dataset import populations_of, region_names
from bayesepi.errors import InputError
from bayesepi.inference.sampling import LAPLACE, NUTS, PYMC, Sampling, Solved
from bayesepi.inference.threads import Job
from bayesepi.models.renewal import (
    default_priors,
    estimation,
    settling,
    simulation,
    specification,
    wiring,
)
from bayesepi.models.renewal.checks import RENEWAL_CHECKS
from bayesepi.models.renewal.coordinates import RenewalCoordinates
from bayesepi.models.renewal.joint import RenewalJoint, renewal_joints
from bayesepi.models.renewal.names import INITIAL_COUNTED, MEANINGS, SUSCEPTIBLE
from bayesepi.models.renewal.paths import RenewalPaths
from bayesepi.models.renewal.predictor import RenewalPredictor
from bayesepi.models.renewal.settling import MANY_REGIONS
from bayesepi.probability.priors import Prior, Setting

# The Laplace approximation is quick, so each parallel job takes so many regions.
_REGIONS_IN_A_JOB = 64
# The settings that are delays. The mean and sd of each may have priors.
_DELAYS = ("generation_interval", "reporting_delay", "death_delay")


def _parameters_of(delay: str) -> tuple[str, str]:
    """The names of the parameters for a delay's mean and standard deviation."""
    return f"{delay}_mean", f"{delay}_sd"


@dataclass(frozen=True, kw_only=True)
class Renewal(IncidenceModel):
    """Each day's infections are Rt times those of the days before, by the generation interval.

    That is I[t] = Rt[t] Σ_s g[s] I[t − s], where g is the interval's pmf. Log Rt takes a step each
    week, and is drawn back towards zero. Each signal sees the infections through a stream: by
    default, cases follow them after a delay, deaths follow cases as a share that drifts, and beds
    follow admissions.

    Parameters
    ----------
    generation_interval, reporting_delay, death_delay
        From one infection to the next, from infection to report, and from a reported case to a
        reported death. Each is a gamma's (mean, standard deviation) in days, or the chances of
        0, 1, 2… days. The last two may be 0. The generation interval's mean and sd may each be a
        95% range or a `Prior`, as [(4, 6), 2].
    damping
        The share of log Rt that is left after a week. At 1 it is a plain random walk. Unless it is
        set, it is 1 where there are measures, dated changes or imports.
    signals
        The signals to fit and forecast, of any kinds. The first is the main one.
    indicators
        Signals that are fitted but not forecast. By default cases lead deaths, admissions lead a
        level, and local cases have their imports.
    streams
        A `Stream` by signal, for any whose defaults do not suit. These signals are fitted too.
    measures, covariates, effects
        What acts on transmission: a table of measures, columns of the counts' table, and any list
        of `Effect`s. All regions are then fitted together.
    transmission
        "random-walk", "constant", or the dates on which it changes, each perhaps a range.
    pooled
        Let the regions share a walk and depart from it. Measures and covariates then have a
        factor for each region, about a shared one.
    depletion, population, fatality
        Whether infection uses up the susceptible people. By default it does where there are
        measures and populations. That needs the share of infections that is reported, which has
        a wide prior unless the signal is deaths and their `fatality` is given. The last two are
        one number, or one for each region by name.
    weekday
        Give each day of the week its own share of reports. By default, if the counts are daily.
    days
        The latest days to fit. Unless it is set, measures lengthen it to six weeks before the
        first, and over 60 regions that are fitted together otherwise halve it for daily counts.
    engine
        "nuts", "pymc", or "laplace", an approximation that is far faster. That takes the place of
        "nuts" where over 20 regions are fitted together.
    noise
        "negative-binomial", "poisson" or "gaussian".
    priors
        A `Prior`, a 95% range or a fixed number, by name: `initial_infections`, `initial_Rt`,
        `Rt_sd`, `initial_share`, `share_sd`, `dispersion`, `weekday_sd`, `case_fatality`, and
        those of the streams and the effects, such as `beds_stay_mean` and `lockdown_factor`.

    Examples
    --------
    >>> model = be.models.Renewal(generation_interval=(5, 2), engine="laplace")
    >>> be.fit(counts, model, seed=1).posterior["Rt"].dims
    ('chain', 'draw', 'region', 'date')
    """

    name = "renewal"
    engines = (NUTS, PYMC, LAPLACE)
    floor = 0.01
    describes_wave = False
    predictor_of = RenewalPredictor
    paths_of = RenewalPaths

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
        # A delay that is given as ranges becomes priors, and is set to their medians at the end.
        for name in _DELAYS:
            if ranges := generation.ranges_in(getattr(self, name), _parameters_of(name)):
                self._set(priors={**ranges, **self.priors})
                self._set(**{name: getattr(Renewal, name)})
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
            if gamma := self._delay_with_priors(name):
                self._set(**{name: generation.at_medians(gamma)})

    def _delay_with_priors(self, delay: str) -> EstimatedGamma | None:
        """The named delay as a gamma, if its mean or sd is among the priors, and otherwise None."""
        return generation.gamma_of(getattr(self, delay), self.priors, _parameters_of(delay))

    def _check_own_priors(self) -> None:
        """Refuse a prior whose name is unknown, or whose values its parameter cannot take."""
        of_means = default_priors.of_process(self, 1.0) | {
            "initial_share": DRIFT_SD,
            "share_sd": DRIFT_SD,
        }
        of_delays = (name for delay in _DELAYS for name in _parameters_of(delay))
        of_means |= dict.fromkeys((INITIAL_COUNTED, *of_delays), Prior.around(1, 1))
        known = dict(of_means)
        for suffix in ("", "_cases", "_deaths"):
            known |= self.reporting_priors(1.0, suffix) | {f"weekday_sd{suffix}": WEEKDAY_SD}
        positive = [*of_means, *self.positive_of_effects]
        self._check_priors(self.with_effect_priors(known), positive, shares=[SUSCEPTIBLE])

    def for_disease(self, disease: Disease) -> Self:
        """The model with a disease's delays and priors, wherever the user has set none."""
        model = self._unless_set(
            generation_interval=disease.generation_interval,
            reporting_delay=disease.reporting_delay,
            death_delay=disease.death_delay or self.death_delay,
        )
        priors = disease.severity_priors
        if self.has_default_interval and self.priors.keys().isdisjoint(generation.NAMES):
            priors |= disease.interval_priors
        return replace(model, priors={**priors, **model.priors})

    # The process and its priors.

    @property
    def regions_joined(self) -> bool:
        return self.pooled or bool(self.effects)

    @property
    def regions_apart(self) -> bool:
        return not self.regions_joined

    @property
    def has_default_interval(self) -> bool:
        """Whether the generation interval is the default, that of a fast respiratory disease."""
        return bool(self.generation_interval == Renewal.generation_interval)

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
    def built_in_effects(self) -> list[Effect]:
        """The terms of log Rt that the model has by itself, as against those that a user adds.

        They are the random walk and, for pooled regions, each one's own walk and lasting difference
        from the shared one.
        """
        terms: list[Effect] = []
        if self.walks:
            terms.append(RandomWalk(name="Rt", shared=self.pooled, damping=self.damping))
        if self.walks and self.pooled:
            terms.append(RandomWalk(name="departure", damping=self.damping))
        return [*terms, RegionEffects()] if self.pooled else terms

    @property
    def all_effects(self) -> list[Effect]:
        """The effects that sum to log Rt: the built-in ones, and then the user's."""
        return [*self.built_in_effects, *self.effects]

    @property
    def estimated_interval(self) -> EstimatedGamma | None:
        """The generation interval, if its mean or sd has a prior."""
        is_uncertain = any(isinstance(self.priors.get(name), Prior) for name in generation.NAMES)
        return generation.gamma_of(self.generation_interval, self.priors) if is_uncertain else None

    def default_priors(self, first_infections: float) -> dict[str, Setting]:
        """The priors of the process and its effects, given a guess at the first infections."""
        priors = self.with_effect_priors(default_priors.of_process(self, first_infections))
        if self.effects and (interval := self.estimated_interval):
            priors |= dict(zip(generation.NAMES, interval.settings.values(), strict=True))
        if not self.depletion:
            del priors[SUSCEPTIBLE]
        if not self.has_shocks:
            priors.pop("shock_sd", None)
        return priors

    # Settings that depend on the counts.

    def settled(self, counts: xr.Dataset) -> Self:
        """The model with its signals, effects, engine and streams chosen to suit these counts."""
        model = settling.for_effects_and_regions(self.with_indicators_of(counts), counts)
        signals = [str(name) for name in counts.data_vars if name != model.imports]
        if self.needs_streams(counts, signals):
            model = settling.with_streams(model, counts, signals)
        # With imports, Rt can stay below 1 for good.
        return model._unless_set(damping=1.0) if model.imports else model

    def populations(self, counts: xr.Dataset) -> dict[str, float]:
        """The known populations by region. The model's own take precedence over the counts'."""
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
        """Refuse a scenario that the model cannot run, and return any warnings about it."""
        if scenario.set or set(scenario.parameters) - {TRANSMISSION}:
            raise InputError(
                "A scenario can only scale the renewal model's transmission, as 'transmission*0.7 "
                "from 2020-03-20', or undo its measures. For other changes use --model seir."
            )
        if self.depletion or not (scenario.without or max(scenario.scale.values()) > 1):
            return []
        return [
            f"Under {scenario.name!r} nobody becomes immune, so nothing slows the growth and the "
            "counts may be far too high. Give the populations, by --population-column, "
            "--geography or --population, and leave depletion on."
        ]

    # Streams.

    def wired(self, streams: Mapping[str, Stream]) -> dict[str, Stream]:
        """The streams with their sources, delays and ascertainments filled in.

        The first is the stream that sets the unit of infections, and each source comes before the
        signals that follow it.
        """
        to_report = self._delay_with_priors("reporting_delay") or self.reporting_delay
        to_death = self._delay_with_priors("death_delay") or self.death_delay
        return wiring.wired(streams, (to_report, to_death), self.priors, bool(self.depletion))

    def stream_names(self, streams: Mapping[str, Stream]) -> StreamNames:
        return wiring.names_of(streams)

    def observation(self, signals: Iterable[str], walk: WeeklyWalk) -> Observation:
        """The observation model of the streams, or of these signals as counts if there are none."""
        if self.streams:
            # Until the model has met its data, some of its signals may have no stream.
            signals = [name for name in self.signals or () if name not in self.streams]
        plain = {name: PLAIN_COUNTS for name in signals if name != self.imports}
        streams = self.wired({**plain, **self.streams})
        return Observation(streams, self.stream_names(streams), walk, self.priors)

    # Fitting, simulation and results.

    @property
    def meanings(self) -> Mapping[str, str]:
        return (
            self.stream_names(self.streams).meanings(self.streams) | MEANINGS | self.effect_meanings
        )

    def described(self, result: xr.Dataset, counts: xr.Dataset) -> xr.Dataset:
        """Add a `description` attribute to each of a result's quantities.

        A model without streams takes the meanings of its ascertainments from the counts' signals.
        """
        if not self.streams:
            signals = (str(name) for name in counts if name != self.imports)
            plain = self.wired(dict.fromkeys(signals, PLAIN_COUNTS))
            for name, meaning in self.stream_names(plain).meanings(plain).items():
                if name in result:
                    result[name].attrs["description"] = meaning
        return super().described(result, counts)

    @property
    def checks(self) -> Mapping[str, Check]:
        # Only new counts have backlogs to set aside.
        skipped = () if self.main_stream.counts_events else ("set-aside",)
        return {code: check for code, check in RENEWAL_CHECKS.items() if code not in skipped}

    def simulate(self, parameters: Mapping[Any, Any], dates: Any) -> xr.Dataset:
        """Expected reports a day, and `infections`, with no noise and no weekday effect.

        Parameters
        ----------
        parameters, dates
            `Rt` is a number, one for each date, or a DataArray over `date`, which is interpolated.
            `initial_infections` is the number a day before the first date; or, as in an estimate,
            `infections` over `date` gives it. With a `share`, there are `deaths` too. A model with
            streams gives each signal whose parameters are given or fixed, and `new` is the first.
        """
        return simulation.simulate(self, parameters, dates)

    def joints(self, counts: xr.Dataset, *, together: bool = False) -> list[RenewalJoint]:
        return renewal_joints(self, counts)

    def reparameterisation(self, joint: RenewalJoint) -> Reparameterisation:
        if self.regions_joined:
            return RenewalCoordinates(joint)
        return Whitened(LatentJoint(joint, joint.scales))

    def completed(self, joint: RenewalJoint, posterior: xr.Dataset, seed: int | None) -> xr.Dataset:
        """The posterior with Rt, the latest growth rate and any severity ratios added."""
        unknowns = {str(name): draws.values for name, draws in posterior.items()}
        return estimation.stacked([joint], [unknowns], seed)

    def point_estimate(self, counts: xr.Dataset, how: Estimation) -> xr.Dataset:
        """Each region's mode, with the walks' sds and the noise at their posterior means."""
        return estimation.point_estimate(self.joints(counts))

    def usual_draws(self, counts: xr.Dataset) -> int:
        is_large = self.regions_joined and counts.sizes["region"] > MANY_REGIONS
        return Sampling.draws // 8 if is_large else Sampling.draws

    def jobs(self, counts: xr.Dataset, seed: int, sampling: Sampling) -> list[Job[Solved]]:
        """The parallel jobs of a fit: one for each joint, or for each batch of them by Laplace."""
        joints = self.joints(counts)
        limits.refuse_above(
            sampling.chains * sampling.draws * counts.sizes["region"] * joints[0].layout.dates.size,
            limits.FORECAST_VALUES,
            "The number of values of Rt (draws × regions × dates)",
            "Fit fewer regions, or give fewer --days or --draws.",
        )
        if self.engine != LAPLACE:
            return [partial(self.solve, joint, seed, sampling) for joint in joints]
        starts = range(0, len(joints), _REGIONS_IN_A_JOB)
        batches = (joints[start : start + _REGIONS_IN_A_JOB] for start in starts)
        return [partial(estimation.approximate, batch, seed, sampling) for batch in batches]

    @property
    def rt_basis(self) -> str:
        return specification.rt_basis(self)

    def assumptions(self, counts: xr.Dataset) -> list[str]:
        return specification.assumptions(self, counts)

    def specification(self, counts: xr.Dataset) -> list[str]:
        return specification.in_full(self, counts)

    @property
    def references(self) -> tuple[str, ...]:
        return ("fraser2007renewal", *super().references)

    def sections(self, fit: Fitted, region: str, horizon: int) -> list[Section]:
        """The report's table of parameters, if streams, effects or pooling have added any.

        Otherwise the report's chart of Rt says enough.
        """
        return super().sections(fit, region, horizon) if self.streams or self.regions_joined else []

    def remarks(self, fit: Fitted, region: str) -> list[str]:
        return description.remarks(fit, self, region)

    def notices(self, counts: xr.Dataset, signals: Sequence[str]) -> list[str]:
        return specification.notices(self, counts, signals)
