"""What every compartmental model shares: its settings, and their meaning for some regions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self, cast

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core.diseases import Disease
from bayesepi.core.effects.change_points import name_of_change
from bayesepi.core.effects.model import DrivenModel
from bayesepi.core.effects.transmission import CONSTANT, WALK
from bayesepi.core.scenario import Scenario, parameter_of
from bayesepi.core.settings import by_region, check_number, checked_priors, whole_number
from bayesepi.core.streams import description
from bayesepi.core.streams.names import slug_of
from bayesepi.core.streams.stream import Stream
from bayesepi.counts.dataset import choose_signal, populations_of, region_names
from bayesepi.counts.imports import imports_beside, is_imported
from bayesepi.errors import InputError, check_known, listing
from bayesepi.models.compartments import ages, notices, wiring
from bayesepi.models.compartments.contacts import Contacts
from bayesepi.models.compartments.declaration import PREVALENCE, SEED, Declaration
from bayesepi.models.compartments.equations import Equations, Variant, equations_of, equations_under
from bayesepi.models.compartments.imports import Imports
from bayesepi.models.compartments.plausibility import check_plausible
from bayesepi.models.compartments.transmission import tidy_transmission
from bayesepi.models.compartments.travel import Travel
from bayesepi.probability.priors import Prior, Setting
from bayesepi.solvers.schedule import NO_ROUTES, STAGES, Routes

MOST_STEPS = 256
# The sd of the log of a named disease's periods.
_PERIOD_DOUBT = 0.2
_FATALITY_LOGIT_SD = 1.5
_SHARE_FAMILIES = ("LogitNormal", "Beta")
# The share by which a report's expected value may differ from a more accurate solution's.
STEP_TOLERANCE = 1e-3


@dataclass(frozen=True)
class CompartmentalSettings(DrivenModel):
    """What `Compartmental` documents, but for the ways in which it is run and fitted."""

    name: ClassVar[str] = "compartmental"
    floor = 1e-3
    # What conjugate gradient minimises: "squares" or "absolute-totals".
    loss: ClassVar[str] = "squares"
    # Parameters that lie between 0 and 1, though no prior says so.
    shares: ClassVar[tuple[str, ...]] = ()
    # Parameters whose values follow from the regions and dates, in `constants`.
    local: ClassVar[tuple[str, ...]] = ()
    # Whether the first reported totals are the initial infected.
    starts_from_totals: ClassVar[bool] = False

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
        self._set(weekday=bool(self.weekday))
        if not isinstance(self.declaration, Declaration):
            raise InputError("Give a Declaration, or read a file with bayesepi.models.from_toml.")
        self._set_ages()
        if isinstance(self.imports, Mapping):
            self._set(imports=Imports(**self.imports))
        self._set(signals=self.signals or ())
        transmission, changes = tidy_transmission(self.transmission)
        self._set(transmission=transmission, effects=(*self.effects, *changes))
        if (transmission != CONSTANT or self.effects) and self.declaration.transmission is None:
            raise InputError(
                "For transmission to change, the model must say which parameter it is, as "
                'transmission = "beta".'
            )
        self._set(population=by_region("population", self.population))
        self._set(travel=None if self.travel is None else Travel.of(self.travel))
        check_known("solver", [self.solver], STAGES)
        whole_number("steps_per_day", self.steps_per_day, 1, MOST_STEPS)
        check_number("end_threshold", self.end_threshold)
        defaults = self.default_settings(dict.fromkeys(self.signal_suffixes, 1.0), 1.0)
        self._check_priors(defaults, self.positive_of_effects, self.all_shares)
        # Parsing every expression now names a mistake before any data are read.
        check_plausible(self.equations(tuple(self.declaration.observed)))

    def _set_ages(self) -> None:
        if self.contacts is None:
            if self.ages is not None or self.by_age is not None:
                raise InputError("--ages and --by-age need a contact matrix. Give --contacts.")
            return
        if self.coupled or self.pooled:
            raise InputError("Contacts join bands of age, which cannot also travel or be pooled.")
        if self.by_age is not None:
            self._set(by_age=(self.by_age,) if isinstance(self.by_age, str) else tuple(self.by_age))
        declaration = ages.stratified(self.declaration, self.by_age)
        self._set(
            declaration=declaration, contacts=Contacts.of(self.contacts, self.ages), ages=None
        )

    def for_disease(self, disease: Disease) -> Self:
        """The latent and infectious periods add up to the generation interval."""
        declared = self.declaration.parameters
        latent = disease.latent_period * ("latent_period" in declared)
        periods = {
            "latent_period": latent,
            "infectious_period": disease.generation_interval[0] - latent,
        }
        if disease.death_delay:
            periods["death_delay"] = disease.death_delay[0]
        priors = {
            k: Prior.around(days, _PERIOD_DOUBT) for k, days in periods.items() if k in declared
        }
        if disease.case_fatality and "fatality" in self.all_shares:
            # The fatality is of all the infectious, of whom about half are taken to be reported.
            share = disease.case_fatality / (2 if "reported_share" in declared else 1)
            centre = float(np.log(share / (1 - share)))
            priors["fatality"] = Prior("LogitNormal", mu=centre, sigma=_FATALITY_LOGIT_SD)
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
        """What the names of each declared signal's noise parameters end in."""
        return {name: f"_{name}" if i else "" for i, name in enumerate(self.declaration.observed)}

    def suffix_of(self, signal: str) -> str:
        """What the names of a fitted signal's noise parameters end in."""
        suffixes = self.signal_suffixes
        if signal not in self.streams:
            return suffixes[self.observed_as(signal)]
        own = {
            name: suffixes.get(str(stream.source), "")
            for name, stream in self.streams.items()
            if stream.source in (name, PREVALENCE, *suffixes.keys() - self.streams.keys())
        }
        if signal in own and list(own.values()).count(own[signal]) == 1:
            return own[signal]
        is_first = signal == next(iter(self.streams)) and "" not in own.values()
        return "" if is_first else f"_{slug_of(signal)}"

    def default_settings(self, typical: Mapping[str, float], seed: float) -> dict[str, Setting]:
        """The default priors, given declared signals' largest figures and the first infected."""
        settings = {**self.declaration.parameters}
        settings.setdefault(SEED, Prior.around(seed, 2.5))
        if self.transmission == WALK:
            settings["transmission_sd"] = Prior.around(0.2, 0.5)
        elif self.transmission != CONSTANT:
            settings["transmission_sd"] = 0.75
        for observed, figure in typical.items():
            settings |= self.reporting_priors(figure, self.signal_suffixes[observed])
        return self.with_effect_priors(settings)

    @property
    def own_changes(self) -> dict[str, Any]:
        """By name, the known dates on which each region's transmission takes a step."""
        dates = () if self.transmission in (CONSTANT, WALK) else self.transmission
        return {name_of_change(date): pd.Timestamp(date) for date in dates}

    @property
    def first_dates(self) -> Mapping[str, Any]:
        return {**self.own_changes, **super().first_dates}

    def placebo(self, name: str, days: int) -> Self:
        if name not in (dates := self.own_changes):
            return super().placebo(name, days)
        dates[name] += pd.Timedelta(days=days)
        return replace(self, transmission=list(dates.values()))

    @property
    def fixed(self) -> dict[str, float]:
        """The parameters that are numbers."""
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
        """The equations that tally these signals."""
        fixed = self.fixed if fixed is None else fixed
        zero = frozenset(name for name, value in fixed.items() if value == 0)
        mixing = (tuple(self.contacts.settings), regions) if self.contacts else ()
        variant = Variant(observed, zero, given, self.coupled, bool(self.imports), *mixing)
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
        return (*([self.imports.signal] if self.imports else []), *self.auxiliary)

    @property
    def describes_wave(self) -> bool:
        """Only counts that the equations tally have a final size."""
        return not self.streams or wiring.is_tallied(self.main_stream, self.declaration)

    @property
    def sees_weeks_ahead(self) -> bool:
        return False

    def suited(self, stream: Stream, figures: xr.DataArray) -> Stream:
        """A compartment has the model's own noise, as in the textbooks."""
        return stream

    def wired(self, streams: Mapping[str, Stream]) -> dict[str, Stream]:
        return wiring.wired(self.declaration, streams)

    def source_in_words(self, signal: str) -> str:
        return notices.source_in_words(self.declaration, signal, self.streams)

    def describes_by_itself(self, counts: xr.Dataset, signals: Sequence[str]) -> bool:
        if len(signals) > 1 and set(signals) - set(self.declaration.observed):
            return False
        return not any(self.declaration.is_level(self.observed_as(name)) for name in signals)

    def settled(self, counts: xr.Dataset) -> Self:
        model = self.with_settled_effects(counts)
        others = [k for k in list(counts)[1:] if k not in self.declaration.observed]
        if imported := next(filter(is_imported, others), None):
            if not self.declaration.infected:
                raise InputError(
                    f"The {self.title} lists no infected compartments for imports to join."
                )
            model = replace(model, imports=Imports.of(counts[imported]))
        signals = [str(name) for name in counts if name != imported]
        if self.needs_streams(counts, signals):
            streams = self.streams_for(counts, signals)
            model = model.with_streams(streams, list(streams))
            if self.starts_from_totals and not model.describes_wave:
                raise InputError(
                    f"The {self.title} starts from the first totals reported, so its first signal "
                    f"must be counts of cases, and not {signals[0]}. Give --signals "
                    f"cases,{signals[0]}."
                )
        varies = counts.sizes["region"] > 1 and ages.SUSCEPTIBILITY in (
            self.declaration.regional or ()
        )
        if self.contacts and not varies:
            # It could not be told from transmission.
            model = replace(model, priors={ages.SUSCEPTIBILITY: 1.0, **self.priors})
        return model

    @property
    def links(self) -> Travel | None:
        """The travel matrix in use."""
        return cast(Travel | None, self.travel)

    def signals_in(self, counts: xr.Dataset, signal: str | None = None) -> tuple[str, ...]:
        named = [choose_signal(counts, name) for name in dict.fromkeys(self.signals or ())]
        if signal is not None and named and choose_signal(counts, signal) != named[0]:
            raise InputError("Give either --signal or --signals, not both.")
        if not named:
            named = self._usual_signals(counts, signal)
        elif self.streams and self.imports and self.imports.signal in counts:
            named.append(self.imports.signal)
        return self.with_partners(counts, named)

    def _usual_signals(self, counts: xr.Dataset, signal: str | None) -> list[str]:
        """Those that it declares, or else the counts' main one."""
        main, *_ = observed = self.declaration.observed
        declared = [name for name in observed if name in counts.data_vars]
        if signal is None and (main in declared or len(declared) == len(counts) or self.streams):
            return declared
        chosen = choose_signal(counts, signal)
        if chosen in wiring.OUTCOMES and chosen not in observed:
            raise InputError(
                f"The {self.title} observes {listing(observed)}, and no {chosen}. Choose another "
                "--signal, or a model that declares this one."
            )
        return [chosen, *(imports_beside(counts, chosen) if signal is None else ())]

    def notices(self, counts: xr.Dataset, signals: Sequence[str]) -> list[str]:
        said = description.notices(self, counts, signals) or notices.on_signals(
            self.title, list(self.declaration.observed), counts, signals
        )
        said += self.effect_notices(counts[list(signals)])
        return said + ([] if self.travel is None else self._travel_notices(counts))

    def _travel_notices(self, counts: xr.Dataset) -> list[str]:
        regions, dates = region_names(counts), counts.indexes["date"]
        people = self.populations(regions, populations_of(counts))
        days = (dates[-1] - dates[0]).days + self.declaration.lead_in
        return notices.on_balance(regions, people, self.travel_shares(regions, people), days)

    def observed_as(self, signal: str) -> str:
        """What the equations tally for a signal. A plain one not declared is the main one."""
        if signal in self.streams:
            return wiring.root_source(signal, self.wired(self.streams))
        observed = self.declaration.observed
        return signal if signal in observed else next(iter(observed))

    def check_scenario(self, scenario: Scenario, signals: Sequence[str]) -> list[str]:
        if scenario.without:
            return []
        fitted = (name for name in signals if name not in self.auxiliary)
        equations = self.equations(tuple(map(self.observed_as, fitted)))
        equations_under(equations, scenario)
        declared = self.declaration.parameters
        values = {
            name: value
            for key, value in scenario.set.items()
            if (name := parameter_of(key)) in declared
        }
        checked_priors(values, declared, self.title, shares=self.all_shares)
        raised = sorted(name for name in self.all_shares if scenario.scale.get(name, 1) > 1)
        capped = [f"In {scenario.name!r}, {name} is a share, and stops at 1." for name in raised]
        return notices.on_scenario(equations, scenario) + capped

    def populations(self, regions: Sequence[str], in_counts: Mapping[str, float]) -> Array:
        """Each region's population: this model's, or else the counts'."""
        single = isinstance(self.population, float)
        if single and len(regions) > 1:
            raise InputError(
                "The population is one number, but there are several regions. Give one for each "
                "by name, or choose one region."
            )
        given = {regions[0]: self.population} if single else self.population or {}
        known = {**(self.contacts.sizes(regions) if self.contacts else {}), **in_counts, **given}
        if missing := [region for region in regions if not known.get(region, 0) > 0]:
            where = f" for {listing(missing)}" if len(regions) > 1 or known else ""
            raise InputError(
                f"The {self.title} needs a population, and has none{where}. Give --population N, "
                "or for several regions a population column, or --geography FILE with the columns "
                "region and population."
            )
        return np.array([known[region] for region in regions], dtype=float)

    def travel_shares(
        self, regions: Sequence[str], populations: Array, chance: Array | None = None
    ) -> Array:
        """The share of each region's people who go to each other region in a day."""
        trips = self.travel.matrix(regions)
        if 0 < trips.max() < 1:
            raise InputError(
                "Every entry of the travel matrix is below 1, so they seem to be shares. Give the "
                "number of people a day."
            )
        for index in np.flatnonzero(trips.sum(axis=1) > populations).tolist():
            raise InputError(
                f"{trips[index].sum():,.0f} people a day leave {regions[index]}, whose population "
                f"is {populations[index]:,.0f}. Give travel as people a day."
            )
        return np.asarray(trips / populations[:, None])

    def routes(
        self, regions: Sequence[str], populations: Array, chance: Array | None = None
    ) -> Routes:
        """Travel as the solver takes it."""
        if not self.coupled:
            return NO_ROUTES
        return Routes.of_matrix(self.travel_shares(regions, populations, chance))

    def constants(
        self, regions: Sequence[str], populations: Array, first_date: Any
    ) -> dict[str, Array]:
        """Each region's fixed coefficients, with those that follow from the regions and dates."""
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
        """Each region's initial infected, where a simulation is given one number."""
        return np.asarray(total * np.ones(len(regions)))
