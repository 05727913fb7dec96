"""`Compartmental`: a compartmental model's settings, and its implementation of `Model`.

The methods are short, and hand the work to the other files of this folder. Those with no docstring
are described in the base classes.

A signal is one kind of count, such as deaths. It is a level if it counts the people who are
present, such as those in hospital. A stream is a signal's observation model. The equations tally a
signal: the solver returns its expected value on each day.
"""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core.cautions import Check
from bayesepi.core.diseases import Disease
from bayesepi.core.effects.change_points import name_of_change
from bayesepi.core.effects.effect import Factor
from bayesepi.core.effects.model import DrivenModel
from bayesepi.core.effects.transmission import CONSTANT, WALK
from bayesepi.core.fitted import Fitted
from bayesepi.core.model import Estimation
from bayesepi.core.predictor import Predictor
from bayesepi.core.quantities import PosteriorDraws
from bayesepi.core.reparameterisation import Reparameterisation
from bayesepi.core.scenario import Scenario
from bayesepi.core.sections import Passage, Section
from bayesepi.core.streams import description as streams_description
from bayesepi.core.streams.stream import Stream
from bayesepi.counts import limits
from bayesepi.counts.series import Series
from bayesepi.inference.sampling import Sampling, Solved
from bayesepi.inference.threads import Job
from bayesepi.models.compartments import (
    ages,
    default_priors,
    description,
    estimation,
    notices,
    posterior,
    signal_choice,
    simulation,
    wiring,
)
from bayesepi.models.compartments.declaration import Declaration
from bayesepi.models.compartments.equations import Equations, Variant, equations_of
from bayesepi.models.compartments.estimation import CONJUGATE_GRADIENT, LEVENBERG_MARQUARDT
from bayesepi.models.compartments.outbreak import Outbreak, outbreaks
from bayesepi.models.compartments.paths import OutbreakPaths
from bayesepi.models.compartments.plausibility import check_plausible
from bayesepi.models.compartments.predictor import CompartmentPredictor
from bayesepi.models.compartments.reparameterisation import OutbreakCoordinates
from bayesepi.models.compartments.settings import normalise, populations_for
from bayesepi.models.compartments.specification import specification
from bayesepi.models.compartments.travel import Travel
from bayesepi.probability.priors import Prior, Setting
from bayesepi.solvers.schedule import NO_ROUTES, Routes

# A parameter with a prior of one of these families lies between 0 and 1.
_SHARE_FAMILIES = ("LogitNormal", "Beta")


@dataclass(frozen=True)
class Compartmental(DrivenModel):
    """A model of people moving between compartments.

    Parameters
    ----------
    declaration
        The equations. The built-in models bring their own.
    priors
        By name: a `Prior`, a (low, high) range that holds the value with 95% probability, or a
        number that fixes it.
    transmission
        "constant", "random-walk" (a step each week), or the dates on which it changes. A date
        that is to be estimated is a range, as "2020-03-10..2020-03-24".
    measures, covariates, effects
        What acts on transmission: a table of measures, columns of the counts' table, and any list
        of `Effect`s. All regions are then fitted together, and share the disease's parameters.
    signals
        The signals to fit, of any kinds. By default, each that is both declared and in the counts.
    streams
        A `Stream` by signal, for any whose defaults do not suit. These signals are fitted too.
    population
        One number, or one for each region by name. By default, the counts' own.
    pooled
        Let regions share the disease's parameters, and inform each other's transmission.
        Measures and covariates then have a factor for each region, about a shared one.
    travel
        The people a day who go from each row's region to each column's: a DataFrame or a file.
    contacts, ages
        For counts by band of age: a contact matrix, one for each setting by name, or "germany";
        and the people of each age, if the matrix has other bands. Each is a table or a file.
    by_age
        The parameters that differ by age: by default the reported share, or else `susceptibility`.
    imports
        A fit sets this, where the counts tell local from imported cases.
    noise, weekday, reporting_delay, engine, end_threshold
        As for a `Process`. Gaussian noise is on new counts. The delay is of every signal, and
        follows any that the declaration has.
    solver, steps_per_day
        "rk4", whose steps a fit refines if it must, or "euler", whose steps stay as given.

    Examples
    --------
    >>> model = be.models.SEIR(priors={"R0": (1.5, 4), "latent_period": 5}, reporting_delay=(4, 2))
    >>> model.declaration.compartments
    ('S', 'E', 'I', 'R')
    """

    name: ClassVar[str] = "compartmental"
    # The counts a period that are always expected, so that a stray one is possible.
    floor = 1e-3
    # What conjugate gradient minimises: "squares" or "absolute-totals".
    loss: ClassVar[str] = "squares"
    # Parameters that lie between 0 and 1, though no prior says so.
    shares: ClassVar[tuple[str, ...]] = ()
    # Parameters whose values follow from the regions and dates, in `constants`.
    local: ClassVar[tuple[str, ...]] = ()
    # Whether the first reported totals are the initial infected.
    starts_from_totals: ClassVar[bool] = False
    # The methods of `estimate`, with the default first.
    estimators: ClassVar[tuple[str, ...]] = (LEVENBERG_MARQUARDT, CONJUGATE_GRADIENT)
    nuisance = "transmission_sd"
    predictor_of = CompartmentPredictor
    paths_of = OutbreakPaths

    declaration: Declaration
    transmission: Any = field(default=CONSTANT, kw_only=True)
    population: Any = field(default=None, kw_only=True)
    pooled: bool = field(default=False, kw_only=True)
    travel: Any = field(default=None, kw_only=True)
    contacts: Any = field(default=None, kw_only=True)
    ages: Any = field(default=None, kw_only=True, compare=False)
    by_age: Sequence[str] | None = field(default=None, kw_only=True)
    imports: Any = field(default=None, kw_only=True)
    end_threshold: float = field(default=1.0, kw_only=True)
    solver: str = field(default="rk4", kw_only=True)
    steps_per_day: int = field(default=2, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        normalise(self, self._set)
        defaults = self.default_settings(dict.fromkeys(self.signal_suffixes, 1.0), 1.0)
        self._check_priors(defaults, self.positive_of_effects, self.all_shares)
        # Parsing every expression here names a mistake before any data are read.
        check_plausible(self.equations(tuple(self.declaration.observed)))

    def for_disease(self, disease: Disease) -> Self:
        """The model with a named disease's periods and fatality as priors. Its `priors` win."""
        priors = default_priors.of_disease(self, disease)
        return replace(self, priors={**priors, **disease.severity_priors, **self.priors})

    @property
    def title(self) -> str:
        return f"{self.declaration.title} model"

    @property
    def regions_apart(self) -> bool:
        return not self.regions_joined

    @property
    def regions_joined(self) -> bool:
        return self.pooled or self.interacting or bool(self.effects)

    @property
    def shares_reporting(self) -> bool:
        """Whether regions have one reported share, as they do if only effects join them.

        Counts hardly fix it, and NUTS creeps along a curved ridge for each region that has its own.
        """
        return bool(self.effects) and not (self.pooled or self.interacting)

    @property
    def signal_suffixes(self) -> dict[str, str]:
        """For each declared signal, the suffix of its noise parameters. The first has none."""
        return {name: f"_{name}" if i else "" for i, name in enumerate(self.declaration.observed)}

    def suffix_of(self, signal: str) -> str:
        """The suffix of a fitted signal's noise parameters, as in `dispersion_deaths`."""
        return signal_choice.suffix_of(self, signal)

    def default_settings(self, typical: Mapping[str, float], seed: float) -> dict[str, Setting]:
        """The default priors and fixed values, by name.

        `typical` has each declared signal's largest report, which sets the scale of its noise.
        `seed` is a guess at the number infected at the start.
        """
        return default_priors.of_model(self, typical, seed)

    @property
    def own_changes(self) -> dict[str, Any]:
        """By name, the known dates on which each region's transmission takes a step."""
        dates = () if self.transmission in (CONSTANT, WALK) else self.transmission
        return {name_of_change(date): pd.Timestamp(date) for date in dates}

    @property
    def first_dates(self) -> Mapping[str, Any]:
        return {**self.own_changes, **super().first_dates}

    def known_on(self, date: Any) -> Self:
        """The model without the changes and the effects' data that are dated after `date`."""
        model = super().known_on(date)
        begun = [change for change in self.own_changes.values() if change <= date]
        if len(begun) == len(self.own_changes):
            return model
        return replace(model, transmission=begun or CONSTANT)

    def placebo(self, name: str, days: int) -> Self:
        """The model with one of its dated changes or measures moved later by some days."""
        if name not in (dates := self.own_changes):
            return super().placebo(name, days)
        dates[name] += pd.Timedelta(days=days)
        return replace(self, transmission=list(dates.values()))

    @property
    def fixed(self) -> dict[str, float]:
        """The parameters that are fixed at a number, by name. `travel` is a factor on travel."""
        settings = {**self.declaration.parameters, **self.priors, "travel": 1.0}
        numbers = {name: value for name, value in settings.items() if not isinstance(value, Prior)}
        return {name: value for name, value in numbers.items() if name not in self.local}

    def equations(
        self,
        observed: tuple[str, ...],
        fixed: Mapping[str, float] | None = None,
        given: frozenset[str] = frozenset(),
        regions: int = 1,
    ) -> Equations:
        """The differential equations, with a daily total for each source in `observed`.

        `fixed` replaces the model's fixed parameters. `given` names the definitions and initial
        values that come as numbers. `regions` matters only as the number of bands of age.
        """
        fixed = self.fixed if fixed is None else fixed
        zero = frozenset(name for name, value in fixed.items() if value == 0)
        variant = Variant(observed, zero, given, self.coupled, bool(self.imports))
        if self.contacts:
            variant = replace(variant, settings=tuple(self.contacts.settings), groups=regions)
        if self.solver == "euler" and any(map(self.declaration.is_level, observed)):
            variant = replace(variant, euler_step=1 / self.steps_per_day)
        return equations_of(self.declaration, variant)

    @property
    def all_shares(self) -> frozenset[str]:
        """The parameters that lie between 0 and 1."""
        reported = [observed.share for observed in self.declaration.observed.values()]
        # A number has no bounds of its own, but is a share if it is used as one.
        return frozenset(self.shares) | {
            name
            for name, value in self.declaration.parameters.items()
            if (value.family in _SHARE_FAMILIES if isinstance(value, Prior) else name in reported)
        }

    @property
    def coupled(self) -> bool:
        """Whether people travel between regions."""
        return self.travel is not None

    @property
    def interacting(self) -> bool:
        """Whether regions infect each other, by travel or as bands of age."""
        return self.coupled or self.contacts is not None

    @property
    def leading(self) -> tuple[str, ...]:
        """The signals that inform a fit but are not forecast: imports, and what streams read."""
        return (*([self.imports.signal] if self.imports else []), *self.auxiliary)

    @property
    def describes_wave(self) -> bool:
        """Whether there is a final size: the equations must tally the main signal's counts."""
        return not self.streams or wiring.is_tallied(self.main_stream, self.declaration)

    @property
    def sees_weeks_ahead(self) -> bool:
        return False

    def suited(self, stream: Stream, figures: xr.DataArray) -> Stream:
        """The stream unchanged: a large level keeps the model's noise, not a log-normal one."""
        return stream

    def wired(self, streams: Mapping[str, Stream]) -> dict[str, Stream]:
        """The streams, with defaults for their sources in the equations, delays and durations."""
        return wiring.wired(self.declaration, streams)

    def source_in_words(self, signal: str) -> str:
        return notices.source_in_words(self.declaration, signal, self.streams)

    def describes_by_itself(self, counts: xr.Dataset, signals: Sequence[str]) -> bool:
        """Whether the declaration covers these signals as plain counts, with no need of streams."""
        if len(signals) > 1 and set(signals) - set(self.declaration.observed):
            return False
        return not any(self.declaration.is_level(self.observed_as(name)) for name in signals)

    def settled(self, counts: xr.Dataset) -> Self:
        """The model with the settings that depend on the counts: effects, imports and streams."""
        return signal_choice.settled(self, counts)

    @property
    def links(self) -> Travel | None:
        """The travel matrix in use, or None if nobody travels."""
        travel: Travel | None = self.travel
        return travel

    def signals_in(self, counts: xr.Dataset, signal: str | None = None) -> tuple[str, ...]:
        return signal_choice.signals_in(self, counts, signal)

    def notices(self, counts: xr.Dataset, signals: Sequence[str]) -> list[str]:
        """What a user should know of how the signals, the effects and travel are taken."""
        messages = streams_description.notices(self, counts, signals) or notices.on_signals(
            self.title, list(self.declaration.observed), counts, signals
        )
        messages += self.effect_notices(counts[list(signals)])
        return messages + ([] if self.travel is None else self._travel_notices(counts))

    def _travel_notices(self, counts: xr.Dataset) -> list[str]:
        """A warning if unbalanced travel changes the population of a region much."""
        return notices.on_travel(self, counts)

    def observed_as(self, signal: str) -> str:
        """The name of what the equations tally for a signal.

        An undeclared signal without a stream is taken for the declaration's main one.
        """
        if signal in self.streams:
            return wiring.root_source(signal, self.wired(self.streams))
        observed = self.declaration.observed
        return signal if signal in observed else next(iter(observed))

    def check_scenario(self, scenario: Scenario, signals: Sequence[str]) -> list[str]:
        return notices.check_scenario(self, scenario, signals)

    def populations(self, regions: Sequence[str], in_counts: Mapping[str, float]) -> Array:
        """Each region's population, shape (region,).

        The model's `population` comes first, then that of the counts, then the table of ages.
        """
        return populations_for(self, regions, in_counts)

    def travel_shares(
        self, regions: Sequence[str], populations: Array, chance: Array | None = None
    ) -> Array:
        """The share of a region's people who travel in a day, shape (origin, destination).

        `chance` is for subclasses whose travel is random: uniform draws, shape (day, origin,
        destination).
        """
        travel: Travel = self.travel
        return travel.daily_shares(regions, populations)

    def routes(
        self, regions: Sequence[str], populations: Array, chance: Array | None = None
    ) -> Routes:
        """The `travel_shares` in the sparse form that the solver takes."""
        if not self.coupled:
            return NO_ROUTES
        return Routes.of_matrix(self.travel_shares(regions, populations, chance))

    def constants(
        self, regions: Sequence[str], populations: Array, first_date: Any
    ) -> dict[str, Array]:
        """The solver's fixed coefficients by name, each of shape (region,).

        They are the fixed parameters, the population N, and those of contacts and imports.
        """
        fixed = {name: np.full(len(regions), value) for name, value in self.fixed.items()}
        if self.contacts:
            fixed |= ages.constants(self.contacts.among(regions, populations), populations)
        if self.imports:
            fixed |= self.imports.constants(regions, first_date)
        return fixed | {"N": populations}

    def lags(self, regions: Sequence[str]) -> Array:
        """The whole days by which each region's reports come late."""
        return np.zeros(len(regions), dtype=int)

    def seeds(self, regions: Sequence[str], total: Array) -> Array:
        """Each region's initial infected, where a simulation is given one number for them.

        Every region gets `total`, which is not divided among them. Shape (draw, region).
        """
        return np.asarray(total * np.ones(len(regions)))

    def simulate(
        self, parameters: Mapping[Any, Any], dates: Any, *, seed: int | None = None
    ) -> xr.Dataset:
        """The compartments at the end of each date, and each signal's expected reports.

        `new` and `cumulative` repeat the main signal. A level has no `cumulative`.

        Parameters
        ----------
        parameters
            Numbers or DataArrays by name, such as an estimate or a posterior. It may also give
            `population`, a definition (`beta`) in place of the parameters behind it, a
            compartment's initial value, `transmission_factor` for each date of change, the
            parameters of any effects, and a `start` for the initial state other than the first
            date.
        dates, seed
            The dates to give. A seed draws a model's random travel, in place of its mean.
        """
        return simulation.simulate(self, parameters, dates, seed)

    def point_estimate(self, counts: xr.Dataset, how: Estimation) -> xr.Dataset:
        return estimation.estimate(counts, self, str(how.method))

    def joints(self, counts: xr.Dataset, *, together: bool = False) -> list[Outbreak]:
        """An `Outbreak` for each group of regions that is fitted together. `together` makes one."""
        return outbreaks(self, counts, together=together or None)

    def predictor(
        self, counts: xr.Dataset, draws: PosteriorDraws, convergence: xr.Dataset | None = None
    ) -> Predictor:
        """The predictor of these draws, which solves with the steps that the fit settled on."""
        joints = self.joints(counts)
        if convergence is not None:
            steps = convergence["steps_per_day"]
            for outbreak in joints:
                outbreak.use_steps(int(steps.sel(region=outbreak.regions[0])))
        return self.predictor_of(joints, draws)

    def jobs(self, counts: xr.Dataset, seed: int, sampling: Sampling) -> list[Job[Solved]]:
        """Return the fit's pieces of work, or refuse a fit with too many draws of Rt to store."""
        limits.refuse_above(
            sampling.chains * sampling.draws * counts.sizes["region"] * counts.sizes["date"],
            limits.FORECAST_VALUES,
            "The number of values of Rt (draws × regions × dates)",
            "Fit fewer regions or dates, or give fewer --draws.",
        )
        return super().jobs(counts, seed, sampling)

    def reparameterisation(self, joint: Outbreak) -> Reparameterisation:
        """The coordinates in which NUTS samples, centred on the least-squares optimum."""
        return OutbreakCoordinates(*estimation.sampling_centre(joint))

    def solve(
        self, joint: Outbreak, seed: int, sampling: Sampling, stop: threading.Event
    ) -> Solved:
        """Sample one outbreak's posterior, and again with finer steps if they are too coarse."""
        return posterior.sample(self, joint, seed, sampling, stop)

    def estimated_counts(self, fit: Fitted, series: Series, signal: str, until: Any) -> Any:
        return simulation.estimated_counts(self, fit, series, signal, until)

    @property
    def meanings(self) -> Mapping[str, str]:
        """A description of each quantity of the compartments, streams and effects, by name."""
        of_streams = self.stream_names(self.streams).meanings(self.streams)
        of_level = {} if self.describes_wave else description.LEVEL_MEANINGS
        of_streams |= self.effect_meanings
        return {**of_streams, **description.MEANINGS, **of_level, **self.declaration.meanings}

    @property
    def checks(self) -> Mapping[str, Check]:
        return description.checks(self)

    @property
    def equation_text(self) -> str:
        return f"compartments {', '.join(self.declaration.compartments)}"

    @property
    def additions(self) -> list[str]:
        return super().additions + (["partial pooling of the regions"] if self.pooled else [])

    def factors(self, fit: Fitted) -> list[Factor]:
        return description.change_factors(fit, self) + super().factors(fit)

    def sections(self, fit: Fitted, region: str, horizon: int) -> list[Section]:
        return [description.parameters(fit, self, region)]

    def assumptions(self, counts: xr.Dataset) -> list[str]:
        return streams_description.sentences(self, noise=True) or super().assumptions(counts)

    def specification(self, counts: xr.Dataset) -> list[str]:
        return specification(self, counts)

    @property
    def references(self) -> tuple[str, ...]:
        own = ("vandendriessche2002reproduction",) if self.declaration.infected else ()
        return (*own, *super().references)

    def remarks(self, fit: Fitted, region: str) -> list[str]:
        peak = [] if self.describes_wave else description.peak_of_level(fit, region)
        return peak + streams_description.remarks(fit, self, region)

    def method(self, fit: Fitted, region: str) -> list[Passage]:
        return description.method(fit, self)

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Self:
        """Rebuild the model from the settings that `to_dict` gave, with any `Declaration`."""
        given = dict(settings)
        if "declaration" in given:
            given["declaration"] = Declaration.from_dict(given["declaration"])
        return cls(**given)
