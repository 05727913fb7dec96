"""`CASUIR`, the cellular automaton of Wang et al.: its settings, and its part in a fit.

The equations are in `dynamics`, the likelihood in `joint`, and the forecasts in `predictor`.
"""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Self, cast

import numpy as np
import xarray as xr

from bayesepi.core.cautions import Caution, run_checks
from bayesepi.core.effects.cautions import of_effects
from bayesepi.core.effects.model import DrivenModel
from bayesepi.core.effects.transmission import WALK, walk_and_changes
from bayesepi.core.effects.walks import WeeklyWalk
from bayesepi.core.fitted import Fitted
from bayesepi.core.model import Estimation, Model
from bayesepi.core.parameter_table import parameter_section
from bayesepi.core.scenario import Scenario
from bayesepi.core.sections import Passage, Section
from bayesepi.core.settings import by_region
from bayesepi.core.streams import description as of_streams
from bayesepi.core.streams.agreement import STREAMS_DISAGREE
from bayesepi.core.streams.new_counts import PLAIN_COUNTS
from bayesepi.core.streams.observation import Observation
from bayesepi.core.streams.stream import Stream
from bayesepi.counts.dataset import choose_signal, period_of, populations_of, region_names
from bayesepi.counts.maps.germany import germany, is_germany
from bayesepi.counts.maps.read import read_map
from bayesepi.counts.maps.region_map import RegionMap
from bayesepi.counts.series import Series
from bayesepi.errors import InputError, listing
from bayesepi.inference.sampling import NEURAL, NUTS, PYMC, Sampling, Solved
from bayesepi.inference.threads import Job
from bayesepi.models.automaton import description, estimation, simulation, validation, wiring
from bayesepi.models.automaton.dynamics import Automaton, Cells
from bayesepi.models.automaton.joint import AutomatonJoint
from bayesepi.models.automaton.map_counts import MapCounts, first_fitted_date
from bayesepi.models.automaton.network import ESTIMATED, FRAMES, NeuralNetwork
from bayesepi.models.automaton.paths import AutomatonPaths
from bayesepi.models.automaton.predictor import AutomatonPredictor
from bayesepi.models.automaton.priors import LOCAL, default_priors
from bayesepi.models.automaton.streamed_joint import StreamedJoint
from bayesepi.models.automaton.streamed_predictor import StreamedPredictor
from bayesepi.probability.noise import NOISES
from bayesepi.probability.priors import Setting
from bayesepi.seeds import stream


@dataclass(frozen=True, kw_only=True)
class CASUIR(DrivenModel):
    """Wang et al.'s automaton: SUIR in every cell of a map, and movement between neighbours.

    Parameters
    ----------
    map, map_key
        Anything that `bayesepi.read_map` reads, and its `key`. Germany's counties need none.
    population
        By region. By default, the counts' own or the map's.
    priors
        By name: a `Prior`, a (low, high) range, or a number that fixes the parameter.
    signals, streams
        Further signals to fit after the cases, of any kinds, and a `Stream` for any of them whose
        defaults do not suit.
    days
        How many of the latest days are fitted. By default 28, or 7 by the neural engine.
    seeding
        Where the undiagnosed start: as the cases of the week before ("recent"), as all cases so
        far ("cases", the authors' scripts), or as the "population" (their text).
    transmission
        "random-walk" gives the infection rate a step each week; the paper's is "constant". Or give
        the dates on which it changes.
    measures, covariates, effects
        What acts on transmission: a table of measures, columns of the counts' table, and any list
        of `Effect`s. A cell takes the mean of its regions' log factors, weighted by its people.
    local
        Correct each region's expected cases by how its recent reports compared with them.
    weekday
        Give each day of the week its own share of reports. By default, if the counts are daily.
    noise
        "negative-binomial" or "poisson".
    reporting_delay
        From diagnosis to report, as for a `Process`. The neural estimators take none.
    engine, network
        `fit` samples by "nuts" or "pymc", or from a "neural" posterior with this `NeuralNetwork`,
        which also sets up the Conv2LSTM of `estimate`.
    solver, steps_per_day, depletion
        The SUIR step. Without `depletion` S/N stays at 1, as in the authors' scripts.

    Examples
    --------
    >>> lattice = pd.DataFrame({"region": ["west", "east"], "row": 1, "column": [1, 2]})
    >>> model = be.models.CASUIR(map=lattice, population={"west": 5e5, "east": 2e5})
    >>> rates = {"infection": 0.2, "diagnosis": 0.15, "undiagnosed": 100, "transfer": 0.1}
    >>> model.simulate(rates, pd.date_range("2021-03-01", periods=8))["new"].shape
    (2, 8)
    """

    name = "ca-suir"
    joins_ensembles = False
    floor = 1e-4
    title = "CA-SUIR automaton"
    regions_joined = True
    engines = (NUTS, PYMC, NEURAL)
    # Gaussian reports can be negative, which the local correction cannot take.
    noises: ClassVar = {name: NOISES[name] for name in ("negative-binomial", "poisson")}
    estimators = (estimation.CONV2LSTM, estimation.EXPONENTIAL)
    jobs_estimate = True
    nuisance = "growth_sd|local_(memory|weight)"
    paths_of = AutomatonPaths
    reparameterisation = staticmethod(estimation.reparameterisation)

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
        validation.check_settings(self)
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
        self._check_priors(default_priors(self, 1.0), positive)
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
        """The number of days to fit, if the counts have that many."""
        return self.days or (FRAMES if self.engine == NEURAL else 28)

    def settings_for(self, daily_cases: float) -> dict[str, Setting]:
        """Return every prior and fixed value, given the cases a day before the start."""
        return self.with_own_priors(default_priors(self, daily_cases))

    def matched(self, regions: Sequence[str]) -> tuple[RegionMap, list[str]]:
        """Return the map of these regions, and any notices on how it was found."""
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
        """Return the model with its map, weekday effect, effects and streams set for the counts."""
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
        """Return the signals to fit, the main one first, with any that their streams need."""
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
        """Return the counts to fit. The first signal sets the initial state, so must be cases."""
        main, *others = counts.data_vars
        cases = Model.as_fitted(self, counts[[main]])
        return super().as_fitted(counts) if others else cases

    def describes_by_itself(self, counts: xr.Dataset, signals: Sequence[str]) -> bool:
        return len(signals) == 1

    def wired(self, streams: Mapping[str, Stream]) -> dict[str, Stream]:
        return wiring.wired(streams, self.noise)

    def observation(self, walk: WeeklyWalk) -> Observation:
        """Return the observation model of the cases and the further signals."""
        main = next(iter(self.signals or ["cases"]))
        streams = self.wired({main: PLAIN_COUNTS, **self.streams})
        return Observation(streams, self.stream_names(streams), walk, self.priors)

    def automaton(self, known: Mapping[str, float] | None = None) -> Automaton:
        """Build the automaton. Populations are the model's, else those `known`, else the map's."""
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
        return validation.check_scenario(scenario)

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Self:
        if not isinstance(settings.get("map"), Mapping | None):
            raise TypeError("its map is not written out")
        return cls(**settings)

    @staticmethod
    def predictor_of(joints: Sequence[AutomatonJoint], draws: Any) -> AutomatonPredictor:
        streamed = isinstance(joints[0], StreamedJoint)
        return (StreamedPredictor if streamed else AutomatonPredictor)(joints, draws)

    @property
    def meanings(self) -> Mapping[str, str]:
        meanings = self.stream_names(self.streams).meanings(self.streams)
        return meanings | description.MEANINGS | self.effect_meanings

    def notices(self, counts: xr.Dataset, signals: Sequence[str]) -> list[str]:
        """Return notices on the map, its isolated regions, the fitted days, effects and streams."""
        notices = self.matched(region_names(counts))[1]
        fitted = self.as_fitted(counts[list(self.signals_in(counts, signals[0]))])
        model = self.settled(fitted)
        if islands := model.automaton(populations_of(counts)).cells.islands:
            notices.append(
                f"Nobody moves to or from regions with no neighbours: {listing(islands)}. To join "
                "one, as by a ferry, give a table of neighbours that has the pair."
            )
        notices += [MapCounts(model, fitted).description, *model.effect_notices(fitted)]
        return notices + (of_streams.notices(self, counts, signals)[1:] if model.streams else [])

    def fitted_from(self, counts: xr.Dataset) -> Any:
        return first_fitted_date(self, counts)

    def simulate(
        self,
        parameters: Mapping[Any, Any],
        dates: Any,
        *,
        seed: int | None = None,
        cells: bool = False,
    ) -> xr.Dataset:
        """S, U, I, R, and `new` and `cumulative` cases, at the end of each date.

        Parameters
        ----------
        parameters, dates
            `infection`, `diagnosis`, `undiagnosed` and `transfer`, as numbers or as DataArrays such
            as an estimate or a posterior. By region, it may give the `cases` reported by the first
            date, and the `spread` of the undiagnosed, which is otherwise that of `cases` or else of
            the population. A region that they leave out has none. The state is that of the first
            date, or of an earlier `start`. A model with streams also gives each signal whose
            parameters are given or fixed, as if there had been no earlier cases.
        seed
            With one, each cell's movers go to a random neighbour each day. Otherwise they split
            evenly.
        cells
            Give the result over the lattice's `row` and `column`, not `region`.
        """
        return simulation.simulate(self, parameters, dates, seed, cells)

    def point_estimate(self, counts: xr.Dataset, how: Estimation) -> xr.Dataset:
        """Estimate constant rates from one signal by `how.method`.

        Streams and effects are refused.
        """
        if len(counts) > 1:
            raise InputError("The automaton's estimators see cases alone. For streams, use fit.")
        if self.effects:
            raise InputError(
                "The automaton's estimators have constant rates. For effects, use fit."
            )
        return estimation.estimate(counts, self, str(how.method))

    def joints(self, counts: xr.Dataset, *, together: bool = False) -> list[AutomatonJoint]:
        """Return a single joint distribution, since movement links all regions."""
        maps = MapCounts(self, counts)
        if self.streams:
            return [StreamedJoint(maps, counts)]
        self.refuse_unused_priors(None, maps.settings)
        return [AutomatonJoint(maps)]

    def jobs(self, counts: xr.Dataset, seed: int, sampling: Sampling) -> list[Job[Solved]]:
        return [partial(self._solve, counts, seed, sampling)]

    def _solve(
        self, counts: xr.Dataset, seed: int, sampling: Sampling, stop: threading.Event
    ) -> Solved:
        """Sample the posterior, which all regions share, and attach a point estimate."""
        (joint,) = self.joints(counts)
        if not joint.parameters.blocks:
            raise InputError("Every parameter is fixed, so there is nothing to fit. Use simulate.")
        if self.engine == NEURAL:
            solved = estimation.from_network(joint, seed, sampling)
        else:
            solved = self.reparameterisation(joint).sample(sampling, stream(seed, "nuts"), stop)
        # Conv2LSTM would need PyTorch, and minutes of training.
        cases = counts[[joint.counts.signal]]
        point = self.described(estimation.estimate(cases, self, estimation.EXPONENTIAL), cases)
        point = point.drop_vars([*ESTIMATED, "assumed"]).assign(stable=True, note="")
        posterior = estimation.completed(joint, solved.posterior)
        if isinstance(joint, StreamedJoint):
            posterior = joint.with_implied(posterior, seed)
        return solved._replace(posterior=posterior, point=point)

    def estimated_counts(self, fit: Fitted, series: Series, signal: str, until: Any) -> None:
        """Return no fitted curve: a fit's `point` has only the identified combinations."""

    def cautions(self, fit: Fitted) -> list[Caution]:
        return description.cautions(fit) + run_checks(fit, STREAMS_DISAGREE) + of_effects(fit, self)

    def remarks(self, fit: Fitted, region: str) -> list[str]:
        return description.growth(fit) + of_streams.remarks(fit, self, region)

    def sections(self, fit: Fitted, region: str, horizon: int) -> list[Section]:
        return [parameter_section(fit, region, description.DERIVED)]

    def specification(self, counts: xr.Dataset) -> list[str]:
        return description.specification(self, counts)

    @property
    def references(self) -> tuple[str, ...]:
        return ("wang2021", *super().references)

    def method(self, fit: Fitted, region: str) -> list[Passage]:
        return description.method(fit, self)
