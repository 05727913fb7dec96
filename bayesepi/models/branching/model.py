"""The branching model: its settings, and how it is simulated, sampled and described."""

import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.core import delays, generation, uncertain_delays
from bayesepi.core.cautions import Check
from bayesepi.core.diseases import Disease
from bayesepi.core.effects.effect import Effect
from bayesepi.core.effects.random_walk import RandomWalk
from bayesepi.core.effects.transmission import CONSTANT, walk_and_changes
from bayesepi.core.effects.walks import WeeklyWalk
from bayesepi.core.fitted import Fitted
from bayesepi.core.generation import fixed
from bayesepi.core.incidence import IncidenceModel
from bayesepi.core.long_series import check_days
from bayesepi.core.model import Estimation
from bayesepi.core.offspring import R_PRIOR
from bayesepi.core.predictor import Predictor
from bayesepi.core.quantities import PosteriorDraws, run_of
from bayesepi.core.reporting import WEEKDAY_SD
from bayesepi.core.scenario import TRANSMISSION, Scenario
from bayesepi.core.settings import check_number, checked_dates, whole_number
from bayesepi.core.streams import description
from bayesepi.core.streams.names import StreamNames
from bayesepi.core.streams.new_counts import PLAIN_COUNTS
from bayesepi.core.streams.observation import Observation
from bayesepi.core.streams.simulation import on_every_day
from bayesepi.core.streams.stream import Stream
from bayesepi.core.uncertain_delays import EstimatedGamma, UncertainDelay
from bayesepi.core.validation import over_all_regions
from bayesepi.core.waves import posterior_medians
from bayesepi.counts.imports import imports_beside, is_imported
from bayesepi.counts.rates import counts_people
from bayesepi.counts.series import Series
from bayesepi.errors import InputError, check_known
from bayesepi.inference.sampling import Sampling, Solved
from bayesepi.models.branching import (
    default_priors,
    findings,
    process,
    specification,
    traced,
    wiring,
)
from bayesepi.models.branching.checks import BRANCHING_CHECKS
from bayesepi.models.branching.coordinates import BranchingCoordinates
from bayesepi.models.branching.joint import BranchingJoint, branching_joints
from bayesepi.models.branching.names import (
    INFECTIOUSNESS,
    MEANINGS,
    NEGATIVE_BINOMIAL,
    POISSON,
    REPORTED_SHARE,
)
from bayesepi.models.branching.paths import BranchingPaths
from bayesepi.models.branching.predictor import BranchingPredictor, FromIndexCases
from bayesepi.probability.noise import NOISES
from bayesepi.probability.priors import Prior, Setting
from bayesepi.seeds import stream

# For a disease that is not named: wide enough to hold both influenza's and measles's. Estimated
# from the counts, it would be too short wherever transmission has changed.
UNKNOWN_INTERVAL = (8.0, 6.0)
# A point estimate is the posterior medians, for which a short run is enough.
_FOR_AN_ESTIMATE = Sampling(draws=250)


@dataclass(frozen=True, kw_only=True)
class Branching(IncidenceModel):
    """A small outbreak, in which each case causes a negative binomial number of further cases.

    It gives R, the dispersion k, forecasts in whole cases, the final size, and the probabilities
    that the outbreak is over and that it becomes large. Nobody becomes immune in it.

    Parameters
    ----------
    generation_interval
        From one case's date to the next's: a gamma's (mean, standard deviation) in days, each
        perhaps a 95% range; the chances of 0, 1, 2… days; or what `fit_delay` returns. By default
        it is the disease's, or that of a line list's infectors, or else (8, 6).
    offspring
        "negative-binomial", or "poisson" for no superspreading.
    transmission, damping
        "constant", "random-walk", or the dates on which it changes. A walk starts from R, and
        each week keeps the share `damping` of its log distance from `long_run_R`, which is 1.
    measures, covariates, effects, reporting_delay
        What acts on transmission, and the delay from an infection to the date of its case.
    signals, indicators, streams, death_delay
        As for `Renewal`. The first signal is the cases, and the others follow them.
    longest_incubation
        In days, for the rule of two maximum incubation periods.
    large_outbreak
        The further cases that make an outbreak large.
    noise, weekday
        "negative-binomial" lets days differ for reasons of reporting, and "poisson" does not.
    days, engine
        The latest days to fit, and "nuts" or "pymc".
    priors
        A `Prior`, a 95% range or a fixed number, by name: `R`, `k`, `reported_share` (which is 1 by
        default), `introductions`, `earlier_cases`, `Rt_sd`, `long_run_R`, `dispersion`,
        `case_fatality`, and those of the streams and the effects.

    Examples
    --------
    >>> dates = pd.date_range("2024-03-01", periods=40)
    >>> cases = pd.DataFrame({"date": dates, "cases": [1, 0, 0, 0, 2, 1, 0, 0, 1] + [0] * 31})
    >>> ended = be.fit(cases, be.models.Branching(generation_interval=(5, 2)), seed=1)
    >>> round(float(ended.posterior["probability_over"].mean()), 2)
    1.0
    """

    name = "branching"
    noises = {name: NOISES[name] for name in (NEGATIVE_BINOMIAL, POISSON)}  # noqa: RUF012
    floor = 1e-6
    predictor_of = BranchingPredictor
    paths_of = BranchingPaths
    reparameterisation = BranchingCoordinates
    estimators = ("posterior-median",)
    jobs_estimate = True
    sees_weeks_ahead = True
    starts_at_first_case = False
    hidden = f"{INFECTIOUSNESS}|r_squared"
    nuisance = "introductions|earlier_cases|generation_interval_.*|Rt_sd"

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
        self._check_own_priors()

    def _check_own_priors(self) -> None:
        """Refuse a prior whose name is unknown, or whose values its parameter cannot take."""
        known = default_priors.of_process(self, 1.0) | dict.fromkeys(generation.NAMES, R_PRIOR)
        positive = [*known.keys() - {"introductions", "earlier_cases"}, REPORTED_SHARE]
        known |= self.reporting_priors() | {"weekday_sd": WEEKDAY_SD, REPORTED_SHARE: 1.0}
        positive += self.positive_of_effects
        self._check_priors(self.with_effect_priors(known), positive, shares=[REPORTED_SHARE])

    def for_disease(self, disease: Disease) -> Self:
        """The model with a disease's delays and priors, wherever the user has set none."""
        model = self._unless_set(
            reporting_delay=disease.reporting_delay,
            death_delay=disease.death_delay,
            longest_incubation=disease.longest_incubation,
        )
        priors: dict[str, Setting] = dict(disease.severity_priors)
        if self.generation_interval is None:
            priors |= dict(zip(generation.NAMES, disease.generation_interval, strict=True))
            priors |= disease.interval_priors
        return replace(model, priors={**priors, **model.priors})

    # The process and its priors.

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
    def built_in_effects(self) -> list[Effect]:
        """The random walk of log Rt, if there is one, as against the effects that a user adds."""
        return [RandomWalk(name="Rt", damping=self.damping)] if self.walks else []

    @property
    def all_effects(self) -> list[Effect]:
        """The effects that sum to log Rt, with any walk."""
        return [*self.built_in_effects, *self.effects]

    @property
    def regions_joined(self) -> bool:
        return bool(self.effects)

    @property
    def regions_apart(self) -> bool:
        return not self.effects

    @property
    def describes_wave(self) -> bool:
        """Whether the outbreak has a final size, peak and end. Imports go on, and rule them out."""
        return not self.imports

    def default_priors(self, first_rate: float) -> dict[str, Setting]:
        """The priors of the process and its effects, given the cases a day of its first week."""
        priors = self.with_effect_priors(default_priors.of_process(self, first_rate))
        if isinstance(interval := self.interval, EstimatedGamma):
            priors |= dict(zip(generation.NAMES, interval.settings.values(), strict=True))
        return priors

    def reporting_priors(
        self, typical: float = 1.0, suffix: str = "", stream: Stream = PLAIN_COUNTS
    ) -> dict[str, Prior]:
        """The priors of a signal's noise and weekday effect, with little noise for the cases."""
        priors = super().reporting_priors(typical, suffix, stream)
        return (
            priors | {"dispersion": default_priors.DISPERSION} if "dispersion" in priors else priors
        )

    def check_scenario(self, scenario: Scenario, signals: Sequence[str]) -> list[str]:
        """Refuse a scenario that sets a parameter, or changes any but transmission."""
        if scenario.set or set(scenario.parameters) - {TRANSMISSION}:
            raise InputError(
                "A scenario can only scale the branching model's transmission, as "
                "'transmission*0.7 from 2020-03-20', or undo its measures."
            )
        return []

    # Signals and streams.

    def _usual_indicators(self, counts: xr.Dataset, main: str) -> Sequence[str]:
        return imports_beside(counts, main)

    def describes_by_itself(self, counts: xr.Dataset, signals: Sequence[str]) -> bool:
        return len(signals) == 1

    def as_fitted(self, counts: xr.Dataset) -> xr.Dataset:
        """The counts as they are fitted. The first signal must count people."""
        main, observed = next(iter(counts.items()))
        if not counts_people(observed):
            raise InputError(
                f"The branching model follows whole cases, which {main} does not count. Make the "
                "cases the first signal, or use --model renewal."
            )
        return super().as_fitted(counts)

    def settled(self, counts: xr.Dataset) -> Self:
        """The model with its signals, effects and streams chosen to suit these counts.

        A line list that names infectors also gives priors for k and the serial interval.
        """
        model = self.with_indicators_of(counts).with_settled_effects(counts)
        signals = [str(name) for name in counts.data_vars if name != model.imports]
        if self.needs_streams(counts, signals):
            model = model.with_settled_streams(model.streams_for(counts, signals), signals)
        from_tracing = traced.priors(
            counts[signals[0]], model.interval if model.knows_interval else None
        )
        if model.offspring == POISSON:
            from_tracing.pop("k", None)
        return replace(model, priors={**from_tracing, **model.priors})

    def wired(self, streams: Mapping[str, Stream]) -> dict[str, Stream]:
        """The streams with their sources, delays and ascertainments filled in."""
        return wiring.wired(streams, self.death_delay)

    def stream_names(self, streams: Mapping[str, Stream]) -> StreamNames:
        return StreamNames(dict.fromkeys(list(streams)[:1], REPORTED_SHARE))

    def observation(self, signals: Sequence[str], walk: WeeklyWalk) -> Observation:
        """The observation model of its streams, or else of the first signal as plain counts."""
        streams = self.wired({signals[0]: PLAIN_COUNTS, **self.streams})
        return Observation(streams, self.stream_names(streams), walk, self.priors)

    # Fitting and simulation.

    def joints(self, counts: xr.Dataset, *, together: bool = False) -> list[BranchingJoint]:
        return branching_joints(self, counts)

    def usual_draws(self, counts: xr.Dataset) -> int:
        return Sampling.draws // 2

    def completed(
        self, joint: BranchingJoint, posterior: xr.Dataset, seed: int | None
    ) -> xr.Dataset:
        """The posterior with Rt, any severity ratios and the key quantities added."""
        unknowns = {str(name): draws.values for name, draws in posterior.items()}
        implied = joint.parameters.labelled(joint.implied(unknowns, seed))
        return super().completed(joint, posterior.assign(implied), seed)

    def solve(
        self, joint: BranchingJoint, seed: int, sampling: Sampling, stop: threading.Event
    ) -> Solved:
        """Sample one joint's posterior, and attach its medians as the point estimate."""
        solved = super().solve(joint, seed, sampling, stop)
        regions = xr.ones_like(solved.posterior["region"], dtype=bool)
        point = posterior_medians(solved.posterior.drop_dims("case_date", errors="ignore"))
        # Each day's mean is of the reports before it, so no R² would be comparable with a curve's.
        notes = regions.astype(str).copy(data=[""] * regions.size)
        return solved._replace(
            point=point.assign(r_squared=regions * np.nan, stable=regions, note=notes)
        )

    def point_estimate(self, counts: xr.Dataset, how: Estimation) -> xr.Dataset:
        """Each region's posterior medians, from a short run of the sampler."""
        solved = (job(threading.Event()) for job in self.jobs(counts, 0, _FOR_AN_ESTIMATE))
        return over_all_regions([one.point for one in solved if one.point is not None], counts)

    def prior_predictor(
        self, counts: xr.Dataset, count: int, seed: int
    ) -> tuple[xr.Dataset, Predictor]:
        """Draw from the prior, and make a predictor that runs on from the index cases alone."""
        prior = self.prior_draws(counts, count, stream(seed, "prior"))
        return prior, FromIndexCases(self.joints(counts), PosteriorDraws(prior))

    def simulate(self, parameters: Mapping[Any, Any], dates: Any) -> xr.Dataset:
        """The expected cases a day, with no chance in them and no effects.

        Parameters
        ----------
        parameters, dates
            `R` is a number, or one for each date. `index_cases` fall on the first date, and are 1
            by default. The serial interval is the model's, at the medians of any priors.
        """
        index = checked_dates(dates)
        if "R" not in parameters:
            raise InputError("The branching model needs R.")
        rt, index_cases = xr.broadcast(
            on_every_day(parameters["R"], index), xr.DataArray(parameters.get("index_cases", 1.0))
        )
        rt, index_cases = rt.transpose("date", ...), index_cases.transpose("date", ...)
        interval = generation.fixed(self.interval)
        by_day = rt.values.reshape(len(rt), -1)
        pmf = np.tile(delays.pmf(interval, same_day=False)[:, None], by_day.shape[1])
        zeros = np.zeros(len(rt))
        past = index_cases.values[:1].reshape(1, -1)
        new = process.mean_run(process.Offspring(by_day, pmf, zeros), past, zeros, zeros)
        new[:1] = past
        return run_of(rt.copy(data=new.reshape(rt.shape))).sel(date=index)

    def estimated_counts(self, fit: Fitted, series: Series, signal: str, until: Any) -> None:
        """No fitted curve is given, since none can stand for a course that chance decides."""

    # What the results say of the model.

    @property
    def meanings(self) -> Mapping[str, str]:
        of_streams = self.stream_names(self.streams).meanings(self.streams)
        return of_streams | MEANINGS | self.effect_meanings

    @property
    def checks(self) -> Mapping[str, Check]:
        return BRANCHING_CHECKS

    @property
    def tables(self) -> Mapping[str, Callable[..., pd.DataFrame]]:
        return {"over": findings.over_table}

    def outbreak_answers(self, fit: Fitted, region: str) -> list[str]:
        return findings.opening(fit, self, region)

    def remarks(self, fit: Fitted, region: str) -> list[str]:
        return description.remarks(fit, self, region)

    def notices(self, counts: xr.Dataset, signals: Sequence[str]) -> list[str]:
        """What to tell the user about the streams, unused imports, tracing and the effects."""
        sentences = description.notices(self, counts, signals)
        used = (*signals, *self.leading)
        unused_imports = [name for name in counts if is_imported(name) and name not in used]
        for name in unused_imports:
            sentences.append(
                f"{name} is not used, as {signals[0]} may include those cases. If it does not, "
                "head it 'local', so that they count."
            )
        sentences = sentences + specification.on_tracing(self, counts[signals[0]])
        return sentences + self.effect_notices(counts)

    @property
    def rt_basis(self) -> str:
        return f"R and Rt assume {specification.interval_in_words(self)}."

    def assumptions(self, counts: xr.Dataset) -> list[str]:
        return specification.assumptions(self, counts)

    def specification(self, counts: xr.Dataset) -> list[str]:
        return specification.in_full(self, counts)

    @property
    def references(self) -> tuple[str, ...]:
        return ("lloydsmith2005superspreading", *super().references)
