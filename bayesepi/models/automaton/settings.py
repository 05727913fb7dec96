"""The CA-SUIR model: its settings, and their meaning for some counts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self, cast

import numpy as np
import xarray as xr

from bayesepi.core.effects.model import DrivenModel
from bayesepi.core.effects.transmission import WALK, walk_and_changes
from bayesepi.core.effects.walks import WeeklyWalk
from bayesepi.core.model import Model
from bayesepi.core.scenario import Scenario
from bayesepi.core.settings import by_region, whole_number
from bayesepi.core.streams.new_counts import PLAIN_COUNTS
from bayesepi.core.streams.observation import Observation
from bayesepi.core.streams.stream import Stream
from bayesepi.counts.dataset import choose_signal, period_of, region_names
from bayesepi.counts.maps.germany import germany, is_germany
from bayesepi.counts.maps.read import read_map
from bayesepi.counts.maps.region_map import RegionMap
from bayesepi.errors import InputError, check_known, listing, unknown_name
from bayesepi.inference.sampling import NEURAL, NUTS, PYMC
from bayesepi.models.automaton import wiring
from bayesepi.models.automaton.dynamics import Automaton, Cells
from bayesepi.models.automaton.network import FRAMES, NeuralNetwork
from bayesepi.models.compartments.settings import MOST_STEPS
from bayesepi.probability.noise import NOISES
from bayesepi.probability.priors import Prior, Setting
from bayesepi.solvers.schedule import STAGES

MOST_DAYS = 180
# What the undiagnosed start in proportion to.
SEEDINGS = {
    "recent": "the cases of the week before",
    "cases": "all earlier cases",
    "population": "the population",
}
_CHOICES = {
    "seeding": tuple(SEEDINGS),
    "solver": tuple(STAGES),
}
_DIAGNOSIS = Prior.between(0.05, 0.4)
LOCAL = {"local_memory": Prior.around(5, 0.7), "local_weight": Prior.around(5, 1.5)}


@dataclass(frozen=True, kw_only=True)
class AutomatonSettings(DrivenModel):
    """What `CASUIR` documents, but for the ways in which it is run and fitted."""

    name = "ca-suir"
    joins_ensembles, floor = False, 1e-4
    title = "CA-SUIR automaton"
    regions_joined = True
    engines = (NUTS, PYMC, NEURAL)
    # Gaussian reports can be negative, which the local correction cannot take.
    noises: ClassVar = {name: NOISES[name] for name in ("negative-binomial", "poisson")}

    map: Any = None
    map_key: str | None = None
    population: Any = None
    days: int | None = None
    seeding: str = "recent"
    transmission: str = WALK
    local: bool = True
    weekday: bool | None = None
    network: Any = field(default_factory=NeuralNetwork)
    solver: str = "euler"
    steps_per_day: int = 1
    depletion: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        transmission, changes = walk_and_changes(self.transmission)
        self._set(transmission=transmission, effects=(*self.effects, *changes))
        if self.engine == NEURAL and self.effects:
            raise InputError("The neural posterior is trained with no effects. Sample by NUTS.")
        if self.engine == NEURAL and self.reporting_delay:
            raise InputError(
                "The neural posterior is trained with no reporting delay. Sample by NUTS."
            )
        for name, known in _CHOICES.items():
            check_known(f"{name} of the {self.title}", [getattr(self, name)], known)
        whole_number("steps_per_day", self.steps_per_day, 1, MOST_STEPS)
        if self.days is not None:
            whole_number("days", self.days, FRAMES, MOST_DAYS)
        population = by_region("population", self.population)
        if isinstance(population, float):
            raise InputError(
                f"The {self.title} needs each region's population, not one number. Give a "
                "population column, or a table of them as --geography."
            )
        if not isinstance(self.network, NeuralNetwork | Mapping):
            raise InputError(
                f"network is {self.network!r}. Give a bayesepi.models.NeuralNetwork()."
            )
        positive = ("diagnosis", "undiagnosed", *LOCAL, *self.positive_of_effects)
        self._check_priors(self._defaults(1.0), positive)
        if self.map is not None:
            self._set(map=read_map(self.map, key=self.map_key), map_key=None)
        if isinstance(self.network, Mapping):
            self._set(network=NeuralNetwork(**self.network))
        self._set(population=population)

    @property
    def region_map(self) -> RegionMap | None:
        return cast(RegionMap | None, self.map)

    @property
    def wanted_days(self) -> int:
        """The days to fit, if the counts have so many."""
        return self.days or (FRAMES if self.engine == NEURAL else 28)

    def _defaults(self, daily_cases: float) -> dict[str, Setting]:
        settings: dict[str, Setting] = {
            "infection": Prior.between(0.05, 0.6),
            "diagnosis": _DIAGNOSIS,
            "undiagnosed": Prior.around(daily_cases / _DIAGNOSIS.at_score(0)[0], 1.5),
            "transfer": Prior.between(0.005, 0.3, "LogitNormal"),
            "clearance": 0.0,
            "removal": 0.628,
            **self.noise_model.default_priors(1),
        }
        if self.transmission == WALK:
            settings["growth_sd"] = Prior.around(0.02, 0.5)
        settings |= self.reporting_priors()
        settings |= LOCAL if self.local else {}
        return self.with_effect_priors(settings)

    def settings_for(self, daily_cases: float) -> dict[str, Setting]:
        """Every prior and fixed value, given the cases a day before the start."""
        return self.with_own_priors(self._defaults(daily_cases))

    def matched(self, regions: Sequence[str]) -> tuple[RegionMap, list[str]]:
        """The map of these regions, and what a user should know of how it was found."""
        if self.map is not None:
            return cast(RegionMap, self.map).matched(regions)
        if not is_germany(regions):
            raise InputError(
                f"The {self.title} needs a map of the regions. Give --map a GeoJSON file, a table "
                "with the columns region and neighbour, or 'germany'."
            )
        notice = "These are Germany's counties, so they were put on Wang et al.'s lattice."
        return germany().matched(regions)[0], [notice]

    def settled(self, counts: xr.Dataset) -> Self:
        daily = period_of(counts) == 1
        weekday = daily if self.weekday is None else self.weekday
        model = replace(self, map=self.matched(region_names(counts))[0], weekday=weekday)
        model = model.with_settled_effects(counts)
        if len(counts) == 1 and not self.streams:
            return model
        if self.engine == NEURAL:
            raise InputError("The neural posterior is trained on cases alone. Sample by NUTS.")
        streams = self.streams_for(counts, list(map(str, counts.data_vars)))
        return model.with_streams(streams, list(streams))

    @property
    def takes_indicators(self) -> bool:  # type: ignore[override]
        return bool(self.named_signals)

    @property
    def leading(self) -> tuple[str, ...]:
        return self.auxiliary

    def signals_in(self, counts: xr.Dataset, signal: str | None = None) -> tuple[str, ...]:
        named = [choose_signal(counts, name) for name in self.signals or ()]
        if signal is not None and named and choose_signal(counts, signal) != named[0]:
            raise InputError("Give either --signal or --signals, not both.")
        if not named:
            others = counts.drop_vars(self._given(counts))
            named = [choose_signal(counts if signal or not others else others, signal)]
        if len(named) == 1 and not self.streams:
            return (named[0],)
        return self.with_partners(counts, named)

    def as_fitted(self, counts: xr.Dataset) -> xr.Dataset:
        """The first signal sets the first map, so must be new cases."""
        main, *others = counts.data_vars
        cases = Model.as_fitted(self, counts[[main]])
        return super().as_fitted(counts) if others else cases

    def describes_by_itself(self, counts: xr.Dataset, signals: Sequence[str]) -> bool:
        return len(signals) == 1

    def wired(self, streams: Mapping[str, Stream]) -> dict[str, Stream]:
        return wiring.wired(streams, self.noise)

    def observation(self, walk: WeeklyWalk) -> Observation:
        """The observation model of its cases and its streams."""
        main = next(iter(self.signals or ["cases"]))
        streams = self.wired({main: PLAIN_COUNTS, **self.streams})
        return Observation(streams, self.stream_names(streams), walk, self.priors)

    def automaton(self, known: Mapping[str, float] | None = None) -> Automaton:
        """The automaton on the map. Populations are the model's, else `known`, else the map's."""
        regions = self.map or self.matched([])[0]
        people = regions.populations | {k: v for k, v in (known or {}).items() if v > 0}
        people |= self.population or {}
        if missing := [region for region in regions.regions if region not in people]:
            raise InputError(
                f"The {self.title} needs populations, and has none for {listing(missing)}. Give a "
                "population column, or a table of them as --geography."
            )
        cells = Cells(regions, np.array([people[name] for name in regions.regions], dtype=float))
        return Automaton(cells, self.solver, self.steps_per_day, self.depletion)

    def check_scenario(self, scenario: Scenario, signals: Sequence[str]) -> list[str]:
        known = ("infection", "diagnosis", "transfer")
        for name in (*scenario.scale, *scenario.set):
            if name not in known and (name != "transmission" or name in scenario.set):
                raise unknown_name("parameter for a scenario", name, known)
        for name, value in scenario.set.items():
            if not 0 <= value <= 1:
                raise InputError(f"The scenario sets {name} to {value:g}. Give a rate from 0 to 1.")
        if scenario.without or {*scenario.scale, *scenario.set} == {"transfer"}:
            return []
        return [
            f"The effect of {scenario.name!r} depends on the infection and diagnosis rates "
            "themselves. Counts fix only their difference, so it leans on their priors."
        ]

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Self:
        if not isinstance(settings.get("map"), Mapping | None):
            raise TypeError("its map is not written out")
        return cls(**settings)
