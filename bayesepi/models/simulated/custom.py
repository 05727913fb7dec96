"""A user's own Python simulator as a model."""

import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core.cautions import Check
from bayesepi.core.scenario import Scenario
from bayesepi.core.settings import checked_priors, name_of, setting_of
from bayesepi.counts.dataset import choose_signal
from bayesepi.counts.series import Series, origin_of
from bayesepi.errors import FitWarning, InputError, listing
from bayesepi.frozen import Frozen
from bayesepi.inference.abc.summaries import new_seeds
from bayesepi.models.simulated import batch
from bayesepi.models.simulated.description import abc_checks
from bayesepi.models.simulated.model import Simulated
from bayesepi.models.simulated.predictor import SEED
from bayesepi.models.simulated.runner import Runner, SimulatorError, Site
from bayesepi.probability.priors import Prior, Setting, median_of
from bayesepi.seeds import settle_seed, stream

# Names that results already use.
_RESERVED_NAMES = re.compile(
    "chain|draw|region|date|counts|parameter|repeats?|quantity|loss|stable|note|Rt|final_size"
    f"|peak_height|.*_(date|steps|contrasts|deviation)|log_seen|lead|member|weekday|change|{SEED}"
    "|start"
)


@dataclass(frozen=True, kw_only=True)
class Simulator(Simulated):
    """Any function that makes daily counts. It also takes every argument of `Simulated`.

    Parameters
    ----------
    function
        `function(parameters, days, rng)` gives the new counts of so many days from day 0, which is
        by default the first date of the counts. `parameters` has a number for each of the
        `priors`, and `rng` is the only source of chance that it may use. With several `signals`
        it gives a dict of such counts.
    batched
        The function takes an array of each parameter, and gives counts over (run, day).

    Examples
    --------
    >>> def growth(p, days, rng):
    ...     return rng.poisson(5 * np.exp(p["rate"] * np.arange(days)))
    >>> be.models.Simulator(growth, priors={"rate": (0.01, 0.3)}).parameter_names
    ('rate',)
    """

    name = "simulator"

    function: Any = field(kw_only=False)
    batched: bool = False

    def __post_init__(self) -> None:
        if not (callable(self.function) or isinstance(self.function, str)):
            raise InputError("A Simulator needs a function of (parameters, days, rng).")
        super().__post_init__()
        noise, priors = self._noise_defaults, {}
        for name, given in self.priors.items():
            if name in noise:
                priors[name] = checked_priors({name: given}, noise, self.title, noise)[name]
            elif str(name).startswith("dispersion"):
                raise InputError(
                    f"With this noise and these signals there is no {name}. Leave it out."
                )
            elif not str(name).isidentifier() or _RESERVED_NAMES.fullmatch(name):
                raise InputError(f"A parameter cannot be called {name!r}. Give it another name.")
            else:
                priors[name] = setting_of(name, given)
        self._set(priors=Frozen(priors))
        if not self.parameter_names:
            raise InputError("A Simulator needs priors, such as {'R0': (1.2, 4)}.")

    @property
    def title(self) -> str:
        return f"simulator {name_of(self.function)}"

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return tuple(name for name in self.priors if name not in self._noise_defaults)

    @cached_property
    def _noise_defaults(self) -> dict[str, Prior]:
        """The default priors of the noise, whose parameters the function is not given."""
        return self.noise_priors(dict.fromkeys(self.signals or [""], 1))

    def output_of(self, signal: str) -> int:
        return self.signals.index(signal) if self.signals else 0

    def signals_in(self, counts: xr.Dataset, signal: str | None = None) -> tuple[str, ...]:
        """Return the simulator's own `signals`, or if it names none the one that is asked for."""
        if signal is not None and self.signals and self.signals != (signal,):
            raise InputError(f"The {self.title} makes {listing(self.signals)}. Leave out signal.")
        wanted: Sequence[str | None] = self.signals or (signal,)
        return tuple(choose_signal(counts, name) for name in wanted)

    def settled(self, counts: xr.Dataset) -> Self:
        return replace(self, start=self.start or origin_of(next(iter(counts.values()))))

    def notices(self, counts: xr.Dataset, signals: Sequence[str]) -> list[str]:
        """Warn of signals with no reports, and of a simulator whose runs cannot be repeated."""
        notices = super().notices(counts, signals)
        if not self._repeats_itself(counts.sizes["date"]):
            notices.append(
                f"The {self.title} gives other counts for the same days when it is run for longer "
                "or in another batch. So forecasts start afresh, and not from the runs that "
                "matched. To mend that, take all chance from rng, day by day, and unbatched."
            )
        return notices

    def _repeats_itself(self, days: int) -> bool:
        """Test whether a seed gives the same counts in a longer run and in a reordered batch.

        Only then can a forecast continue the runs that matched the counts.
        """
        medians = [median_of(self.priors[name]) for name in self.parameter_names]
        rows, seeds, site = np.tile(medians, (3, 1)), np.arange(3), Site("", None)
        try:
            short = self.runner(site, days)(rows, seeds)
            long = self.runner(site, days + 7)(rows, seeds[::-1])[::-1]
        except SimulatorError:
            # The fit meets the fault too, on the days that it needs.
            return True
        return bool(np.allclose(short, long[..., : days + 1], rtol=1e-3, atol=1e-3))

    def settings_for(self, site: Site, series: Mapping[str, Series]) -> dict[str, Setting]:
        return {name: self.priors[name] for name in self.parameter_names}

    def check_scenario(self, scenario: Scenario, signals: Any) -> list[str]:
        raise InputError(f"The {self.title} takes one value of each parameter, and no scenario.")

    def simulator(self, site: Site, days: int, scenario: Scenario | None) -> Runner:
        """Wrap the user's function as a runner, which checks its counts and accumulates them."""
        if isinstance(self.function, str):
            raise InputError(
                f"A saved fit holds no code, so the {self.title} cannot be run. In Python, open it "
                f"with load_fit(path, simulator={self.function})."
            )

        def run(parameters: Array, seeds: Array) -> Array:
            if self.batched:
                new = self._batch(parameters, days, seeds)
            else:
                pairs = zip(parameters, seeds, strict=True)
                new = np.array([self._call(row, days, seed) for row, seed in pairs])
            totals = np.zeros((*new.shape[:2], days + 1))
            with np.errstate(all="ignore"):
                np.cumsum(new, axis=-1, out=totals[..., 1:])
            faults = ~np.isfinite(totals[..., 1:]) | ((new < 0) & (self.noise != "none"))
            if faults.any():
                at, signal, day = np.argwhere(faults)[0]
                fault = f"gave {new[at, signal, day]:g} on day {day}, which cannot be a count"
                raise self._error(fault, parameters[at], days, seeds[0 if self.batched else at])
            return totals

        return run

    def _batch(self, parameters: Array, days: int, seeds: Array) -> Array:
        """Call a batched function once, for new counts of shape (run, signal, day)."""
        try:
            return np.moveaxis(self._call(parameters, days, seeds[0]), 0, 1)
        except SimulatorError:
            # Find one run that fails alone, to show its parameters.
            for row in parameters if len(parameters) > 1 else ():
                self._call(row[None], days, seeds[0])
            raise

    def _call(self, values: Array, days: int, seed: int) -> Array:
        """Call the user's function, and check what it returns.

        Return new counts of shape (signal, day), or (signal, run, day) for a batch.
        """
        given = values.T.copy() if self.batched else values.tolist()
        parameters = dict(zip(self.parameter_names, given, strict=True))
        try:
            result = self.function(parameters, days, np.random.default_rng(int(seed)))
        except Exception as error:
            fault = f"raised {type(error).__name__}: {error}"
            raise self._error(fault, values, days, seed) from error
        wanted, signals = (*values.shape[:-1], days), self.signals or ()
        if isinstance(result, Mapping) and (signals or len(result) == 1):
            if missing := [name for name in signals if name not in result]:
                raise self._error(f"gave no {listing(missing)}", values, days, seed)
            outputs = [result[name] for name in signals or result]
        elif isinstance(result, Mapping) or len(signals) > 1:
            fault = "must give a dict of counts, with the keys that the model has as signals"
            raise self._error(fault, values, days, seed)
        else:
            outputs = [result]
        try:
            arrays = [np.asarray(part, dtype=float) for part in outputs]
        except (TypeError, ValueError) as error:
            raise self._error(f"gave what are not numbers ({error})", values, days, seed) from error
        for array in arrays:
            if array.shape != wanted:
                gave = "None" if result is None else f"the shape {array.shape}"
                raise self._error(f"gave {gave}, not the shape {wanted}", values, days, seed)
        return np.array(arrays)

    def _error(self, fault: str, values: Array, days: int, seed: int) -> SimulatorError:
        """Build an error that gives the fault, and the inputs that reproduce it."""
        first = dict(zip(self.parameter_names, np.atleast_2d(values)[0].tolist(), strict=True))
        among = " in a batch," if self.batched else ""
        return SimulatorError(
            f"The {self.title} {fault}. It was given {first},{among} {days} days and "
            f"numpy.random.default_rng({int(seed)}). Mend it, or keep the priors from such values."
        )

    def simulate(
        self, parameters: Mapping[Any, Any], dates: Any, *, seed: int | None = None
    ) -> xr.Dataset:
        """`new` and `cumulative` counts of the main signal, and each other's running total.

        Parameters
        ----------
        parameters, dates, seed
            As for any model. A posterior's draws repeat their own runs, unless a seed is given.
        """
        values = batch.gathered(self, parameters)
        seeds = values.isel(parameter=0)
        if seed is None and SEED in parameters:
            seeds = 0 * seeds + parameters[SEED]
        else:
            fresh = new_seeds(seeds.size, stream(settle_seed(seed), "simulate"))
            seeds = seeds.copy(data=fresh.reshape(seeds.shape))

        def run(site: Site, days: int, matrix: Array) -> dict[str, Array]:
            # The seeds travel as a last column of the parameters.
            totals = self.runner(site, days)(matrix[:, :-1], matrix[:, -1])
            others = {name: totals[:, at, 1:] for at, name in enumerate(self.signals or ()) if at}
            return others | {"new": np.diff(totals[:, 0]), "cumulative": totals[:, 0, 1:]}

        return batch.by_date(self, xr.concat([values, seeds], "parameter"), dates, run)

    @property
    def checks(self) -> Mapping[str, Check]:
        return abc_checks(runs=callable(self.function))

    def with_function(self, function: Callable[..., Any]) -> Self:
        """Return a loaded model with its function put back, warning if the name differs."""
        if name_of(function) != self.function:
            warning = f"This is a fit of the {self.title}, but is given {name_of(function)}."
            warnings.warn(f"{warning} Its forecasts hold only if they are the same.", FitWarning, 3)
        return replace(self, function=function)
