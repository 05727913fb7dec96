"""The CA-SUIR model: its settings, and their meaning for some counts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import xarray as xr

from bayesepi.counts.dataset import period_of, populations_of, region_names
from bayesepi.counts.maps.germany import germany, is_germany
from bayesepi.counts.maps.read import read_map
from bayesepi.counts.maps.region_map import RegionMap
from bayesepi.errors import InputError, listing, unknown_name
from bayesepi.models.automaton.network import FRAMES, NeuralNetwork
from bayesepi.models.base import Model
from bayesepi.models.compartments.base import MOST_STEPS
from bayesepi.models.compartments.declaration import Setting, settings_to_dict, whole_number
from bayesepi.models.compartments.settings import CONSTANT, WALK, by_region, in_place_of
from bayesepi.models.frozen import Frozen
from bayesepi.models.noise import WEEKDAY_SD, Noise, noise_named
from bayesepi.models.priors import Prior
from bayesepi.models.scenario import Scenario
from bayesepi.solvers.schedule import STAGES

if TYPE_CHECKING:
    from bayesepi.models.automaton.dynamics import Automaton

NUTS, NEURAL = "nuts", "neural"
MOST_DAYS = 180
_CHOICES = {
    "seeding": ("recent", "cases", "population"),
    "transmission": (WALK, CONSTANT),
    "noise": ("negative-binomial", "poisson"),
    "engine": (NUTS, NEURAL),
    "solver": tuple(STAGES),
}
_DIAGNOSIS = Prior.between(0.05, 0.4)
_LOCAL: dict[str, Setting] = {
    "local_memory": Prior.around(5, 0.7),
    "local_weight": Prior.around(5, 1.5),
}
MEANINGS = {
    "infection": "λ′: net infections a day by one undiagnosed person, at the start",
    "diagnosis": "σ: share of the undiagnosed who are diagnosed each day",
    "undiagnosed": "U0: undiagnosed people at the start, in all regions",
    "transfer": "ε: share of people who move to a neighbouring cell each day",
    "clearance": "σ′/d: rate at which the undiagnosed become susceptible again",
    "removal": "γ: rate at which the diagnosed recover or die",
    "growth_rate": "infection × S/N − diagnosis: growth a day at the start",
    "latest_growth_rate": "growth a day in the last week fitted",
    "first_cases": "diagnosis × undiagnosed: cases a day at the start, in all regions",
    "exponent": "c of the curve a + b·exp(ct) through the cumulative cases",
    "growth_sd": "the typical change of the growth rate from one week to the next",
    "local_memory": "days over which a region's own reports correct its expected cases",
    "local_weight": "cases at which a region's own reports count as much as the automaton",
}


@dataclass(frozen=True, kw_only=True)
class CASUIR(Model):
    """Wang et al.'s automaton: SUIR in every cell of a map, and movement between neighbours.

    Parameters
    ----------
    map, map_key
        Anything that `bayesepi.read_map` reads, and its `key`. Germany's counties need none.
    population
        By region. By default, the counts' own or the map's.
    priors
        By name: a `Prior`, a (low, high) range, or a number that fixes the parameter.
    days
        How many of the latest days are fitted. By default 28, or 7 by the neural engine.
    seeding
        Where the undiagnosed start: as the cases of the week before ("recent"), as all cases so
        far ("cases", the authors' scripts), or as the "population" (their text).
    transmission
        "random-walk" gives the infection rate a step each week; the paper's is "constant".
    local
        Correct each region's expected cases by how its recent reports compared with them.
    weekday
        Give each day of the week its own share of reports. By default, if the counts are daily.
    noise
        "negative-binomial" or "poisson".
    engine, network
        `fit` samples by "nuts", or from a "neural" posterior with this `NeuralNetwork`, which also
        sets up the Conv2LSTM of `estimate`.
    solver, steps_per_day, depletion
        The SUIR step. Without `depletion` S/N stays at 1, as in the authors' scripts.
    """

    name = "ca-suir"
    joins_ensembles = False

    map: Any = None
    map_key: str | None = None
    population: Any = None
    priors: Mapping[str, Any] = field(default_factory=dict)
    days: int | None = None
    seeding: str = "recent"
    transmission: str = WALK
    local: bool = True
    weekday: bool | None = None
    noise: str = "negative-binomial"
    engine: str = NUTS
    network: Any = field(default_factory=NeuralNetwork)
    solver: str = "euler"
    steps_per_day: int = 1
    depletion: bool = True

    def __post_init__(self) -> None:
        for name, known in _CHOICES.items():
            if getattr(self, name) not in known:
                raise unknown_name(f"{name} of the {self.title}", getattr(self, name), known)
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
        defaults = self._defaults(1.0)
        for name in self.priors.keys() - defaults.keys():
            raise unknown_name(f"parameter of the {self.title}", name, defaults)
        priors = {name: in_place_of(defaults[name], name, own) for name, own in self.priors.items()}
        for name, own in priors.items():
            if own == 0 and name in ("diagnosis", "undiagnosed", "dispersion", *_LOCAL):
                raise InputError(f"{name} must be above zero.")
        tidy = {
            "map": None if self.map is None else read_map(self.map, key=self.map_key),
            "map_key": self.map_key if self.map is None else None,
            "population": population,
            "priors": Frozen(priors),
            "network": NeuralNetwork(**self.network)
            if isinstance(self.network, Mapping)
            else self.network,
        }
        for name, value in tidy.items():
            object.__setattr__(self, name, value)

    @property
    def title(self) -> str:
        return "CA-SUIR automaton"

    @property
    def errors(self) -> Noise:
        """The observation model."""
        return noise_named(self.noise)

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
            **self.errors.default_priors(1),
        }
        if self.transmission == WALK:
            settings["growth_sd"] = Prior.around(0.02, 0.5)
        if self.weekday is not False:
            settings["weekday_sd"] = WEEKDAY_SD
        return settings | (_LOCAL if self.local else {})

    def settings_for(self, daily_cases: float) -> dict[str, Setting]:
        """Every prior and fixed value, given the cases a day before the start."""
        return {k: self.priors.get(k, v) for k, v in self._defaults(daily_cases).items()}

    def matched(self, regions: Sequence[str]) -> tuple[RegionMap, list[str]]:
        """The map of these regions, and what a user should know of how it was found."""
        if self.map is not None:
            found: tuple[RegionMap, list[str]] = self.map.matched(regions)
            return found
        if not is_germany(regions):
            raise InputError(
                f"The {self.title} needs a map of the regions. Give --map a GeoJSON file, a table "
                "with the columns region and neighbour, or 'germany'."
            )
        said = "These are Germany's counties, so they were put on Wang et al.'s lattice."
        return germany().matched(regions)[0], [said]

    def settled(self, counts: xr.Dataset) -> Self:
        daily = period_of(counts) == 1
        weekday = daily if self.weekday is None else self.weekday
        return replace(self, map=self.matched(region_names(counts))[0], weekday=weekday)

    def automaton(self, own: Mapping[str, float] | None = None) -> "Automaton":
        """The automaton on this model's map, with populations from the model, `own` or the map."""
        from bayesepi.models.automaton.cells import Cells
        from bayesepi.models.automaton.dynamics import Automaton

        regions = self.map or self.matched([])[0]
        known = regions.populations | {k: v for k, v in (own or {}).items() if v > 0}
        known |= self.population or {}
        if missing := [region for region in regions.regions if region not in known]:
            raise InputError(
                f"The {self.title} needs populations, and has none for {listing(missing)}. Give a "
                "population column, or a table of them as --geography."
            )
        cells = Cells(regions, np.array([known[region] for region in regions.regions], dtype=float))
        return Automaton(cells, self.solver, self.steps_per_day, self.depletion)

    def notices(self, counts: xr.Dataset, signals: Sequence[str]) -> list[str]:
        from bayesepi.models.automaton.window import Window

        said, model = self.matched(region_names(counts))[1], self.settled(counts)
        if islands := model.automaton(populations_of(counts)).cells.islands:
            said.append(
                f"Nobody moves to or from regions with no neighbours: {listing(islands)}. To join "
                "one, as by a ferry, give a table of neighbours that has the pair."
            )
        return [*said, Window(model, counts[list(signals)]).description]

    def fitted_from(self, counts: xr.Dataset) -> Any:
        from bayesepi.models.automaton.window import first_fitted_date

        return first_fitted_date(self, counts)

    def check_scenario(self, scenario: Scenario, signals: Sequence[str]) -> list[str]:
        known = ("infection", "diagnosis", "transfer")
        for name in (*scenario.scale, *scenario.set):
            if name not in known and (name != "transmission" or name in scenario.set):
                raise unknown_name("parameter for a scenario", name, known)
        for name, value in scenario.set.items():
            if not 0 <= value <= 1:
                raise InputError(f"The scenario sets {name} to {value:g}. Give a rate from 0 to 1.")
        if {*scenario.scale, *scenario.set} == {"transfer"}:
            return []
        return [
            f"The effect of {scenario.name!r} depends on the infection and diagnosis rates "
            "themselves. Counts fix only their difference, so it leans on their priors."
        ]

    def simulate(
        self,
        parameters: Mapping[Any, Any],
        dates: Any,
        *,
        seed: int | None = None,
        cells: bool = False,
    ) -> xr.Dataset:
        """S, U, I, R, and `new` and `cumulative` cases, at the end of each date.

        `parameters` gives `infection`, `diagnosis`, `undiagnosed` and `transfer`, as numbers or as
        DataArrays such as an estimate or a posterior. By region, it may give the `cases` reported
        by the first date, and the `spread` of the undiagnosed, which is otherwise that of `cases`
        or else of the population. A region that they leave out has none. The state is that of the
        first date, or of an earlier `start`.

        With a `seed`, each cell's movers go to one random neighbour each day; without, they split
        evenly. With `cells`, the result is over the lattice's `row` and `column`, not `region`.
        """
        from bayesepi.models.automaton.simulation import simulate

        return simulate(self, parameters, dates, seed, cells)

    def build(self, counts: xr.Dataset, *, signal: str | None = None) -> Any:
        from bayesepi.models.automaton.graph import whole_graph

        return whole_graph(self.settled(counts), counts[list(self.signals_in(counts, signal))])

    def to_dict(self) -> dict[str, Any]:
        settings = {own.name: getattr(self, own.name) for own in fields(self)}
        return {"model": self.name, **settings} | {
            "map": self.map and self.map.to_dict(),
            "population": self.population and dict(self.population),
            "priors": settings_to_dict(self.priors),
            "network": self.network.to_dict(),
        }

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Self:
        if not isinstance(settings.get("map"), Mapping | None):
            raise TypeError("its map is not written out")
        return cls(**settings)
