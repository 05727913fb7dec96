"""A model whose fit, PyMC model and prior draws all come from its joint distributions."""

import re
import threading
from abc import abstractmethod
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core import delays, persistence, statements
from bayesepi.core.day_axis import DayAxis
from bayesepi.core.fitted import Fitted
from bayesepi.core.model import Model
from bayesepi.core.parameter_table import parameter_section
from bayesepi.core.predictor import Future, Predictor
from bayesepi.core.quantities import PosteriorDraws, with_regional
from bayesepi.core.reporting import WEEKDAY_SD
from bayesepi.core.sections import Section
from bayesepi.core.settings import checked_priors
from bayesepi.core.streams.new_counts import PLAIN_COUNTS
from bayesepi.core.streams.stream import Stream
from bayesepi.core.validation import check_series
from bayesepi.counts.series import Series
from bayesepi.errors import check_known
from bayesepi.inference.compat import arviz
from bayesepi.inference.sampling import NUTS, PYMC, Sampling, Solved
from bayesepi.inference.threads import Job
from bayesepi.probability.noise import NOISES, STREAM_NOISES, Noise
from bayesepi.probability.priors import Prior, Setting
from bayesepi.seeds import stream


@dataclass(frozen=True, kw_only=True)
class JointModel(Model):
    """A family gives `joints` and `predictor_of`; and with a likelihood, the other two makers."""

    # Makes the predictor, from joint distributions and a function that gives a region's draws.
    predictor_of: ClassVar[Callable[..., Any]]
    # Makes a joint distribution's `Paths`, up to a date.
    paths_of: ClassVar[Any]
    # Makes a joint distribution's `Reparameterisation`.
    reparameterisation: ClassVar[Any]
    noises: ClassVar[Mapping[str, Noise]] = NOISES
    engines: ClassVar[tuple[str, ...]] = (NUTS, PYMC)
    # The counts a period that are always expected, so that a stray one is possible.
    floor: ClassVar[float] = 1e-9
    # What the sd of Gaussian noise is called.
    noise_sd_name: ClassVar[str] = "noise_sd"

    priors: Mapping[str, Any] = field(default_factory=dict)
    noise: str = "negative-binomial"
    weekday: bool | None = False
    reporting_delay: Any = None
    engine: str = NUTS

    # Reporting: the delay, the weekday effect and the noise.

    def __post_init__(self) -> None:
        check_known(f"engine of the {self.title}", [self.engine], self.engines)
        check_known(f"noise model of the {self.title}", [self.noise], self.noises)
        if self.reporting_delay is not None:
            self._set(reporting_delay=delays.checked("reporting_delay", self.reporting_delay))

    def _check_priors(
        self,
        defaults: Mapping[str, Setting],
        positive: Iterable[str] = (),
        shares: Container[str] = (),
    ) -> None:
        """Tidy `priors`, which may replace these defaults."""
        of_noise = re.compile(f"(dispersion|log_sd|{self.noise_sd_name})(_.*)?")
        positive = {*positive, *filter(of_noise.fullmatch, defaults)}
        self._set(priors=checked_priors(self.priors, defaults, self.title, positive, shares))

    @property
    def engine_name(self) -> str:
        return self.engine

    @property
    def noise_model(self) -> Noise:
        """How reports scatter about their means."""
        return self.noises[self.noise]

    @property
    def takes_rates(self) -> bool:
        return not self.noise_model.whole_counts

    @property
    def noise_text(self) -> str:
        """That in a sentence."""
        scale = "totals" if self.observes_totals else "new counts"
        weekday = ", with a weekday effect" if self.weekday else ""
        return f"Noise is {self.noise_model.label}, on {scale}{weekday}.{self.delay_text}"

    @property
    def delay_text(self) -> str:
        """The delay in a sentence, to follow another."""
        if self.reporting_delay is None:
            return ""
        return f" Reports come {delays.mean_of(self.reporting_delay):.3g} days late on average."

    def reporting_specification(self, *, noise: bool = True, delay: bool = True) -> list[str]:
        """The delay and the noise in sentences, for `specification`."""
        said = []
        if delay and self.reporting_delay:
            said.append(f"Events are reported after {statements.delay(self.reporting_delay)}.")
        if noise:
            scale = "running totals" if self.observes_totals else "new counts"
            weekday = "a" if self.weekday else "no"
            said.append(
                f"The noise is {self.noise_model.label}, on {scale}, with {weekday} weekday effect."
            )
        return said

    @property
    def additions(self) -> list[str]:
        used = {"a weekday effect": self.weekday, "a reporting delay": self.reporting_delay}
        return [effect for effect, setting in used.items() if setting]

    def noise_of(self, stream: Stream) -> Noise:
        """A stream's noise: its own, or else the model's."""
        return STREAM_NOISES[stream.noise] if stream.noise else self.noise_model

    def has_weekdays(self, stream: Stream) -> bool:
        """Whether a stream has a weekday effect: by its own setting, or else by the model's."""
        return self.weekday is not False if stream.weekday is None else stream.weekday

    def noise_names(self, suffix: str, stream: Stream = PLAIN_COUNTS) -> dict[str, str]:
        """This model's name for each parameter of one signal's noise."""
        names = self.noise_of(stream).default_priors(1)
        return {name: (self.noise_sd_name if name == "sigma" else name) + suffix for name in names}

    def reporting_priors(
        self, typical: float = 1.0, suffix: str = "", stream: Stream = PLAIN_COUNTS
    ) -> dict[str, Prior]:
        """The default priors of one signal's noise and weekdays, given its typical figure."""
        priors = self.noise_of(stream).default_priors(typical)
        found = {named: priors[name] for name, named in self.noise_names(suffix, stream).items()}
        if stream.persistence:
            found[f"persistence{suffix}"] = persistence.PRIOR
        return found | {f"weekday_sd{suffix}": WEEKDAY_SD} if self.has_weekdays(stream) else found

    def with_own_priors(self, defaults: Mapping[str, Setting]) -> dict[str, Setting]:
        """The defaults, but for those that the user has replaced."""
        return {name: self.priors.get(name, default) for name, default in defaults.items()}

    def check_series(
        self,
        group: Sequence[Series],
        signal: str,
        *,
        main: bool = True,
        stream: Stream = PLAIN_COUNTS,
    ) -> None:
        """Refuse figures that its reporting cannot describe."""
        check_series(
            group,
            signal,
            self.noise_of(stream),
            weekday=bool(self.weekday if stream.weekday is None else stream.weekday),
            main=main,
            gaussian="gaussian" in self.noises,
        )

    # Fitting and prediction, which are derived from the joint distributions.

    @abstractmethod
    def joints(self, counts: xr.Dataset, *, together: bool = False) -> Sequence[Any]:
        """A `Joint` for each group of regions that is fitted as one, or for all `together`.

        A family whose regions share nothing may still give one for each.
        """

    def graph(self, counts: xr.Dataset, horizon: int = 0) -> Any:
        arviz()
        from bayesepi.core.graph import graph_of

        joints = self.joints(counts, together=True)
        axis = DayAxis(joints, horizon, self.fitted_from(counts))
        return graph_of(joints, list(map(str, counts.data_vars)), axis)

    def starting_values(self, counts: xr.Dataset) -> dict[str, Array]:
        """The unknowns of `graph` where the default engine's chains start."""
        each = [self.reparameterisation(joint).starting_draw() for joint in self.joints(counts)]
        start = xr.concat(each, "region", data_vars="minimal") if len(each) > 1 else each[0]
        return {str(name): values.values[0, 0] for name, values in start.items()}

    def prior_draws(self, counts: xr.Dataset, count: int, rng: np.random.Generator) -> xr.Dataset:
        each: list[xr.Dataset] = [
            joint.prior_draws(count, rng) for joint in self.joints(counts, together=True)
        ]
        return xr.concat(each, "region", data_vars="minimal") if len(each) > 1 else each[0]

    def predictor(
        self, counts: xr.Dataset, draws: PosteriorDraws, convergence: xr.Dataset | None = None
    ) -> Predictor:
        predictor: Predictor = self.predictor_of(self.joints(counts), draws)
        return predictor

    def jobs(self, counts: xr.Dataset, seed: int, sampling: Sampling) -> list[Job[Solved]]:
        return [partial(self.solve, joint, seed, sampling) for joint in self.joints(counts)]

    def solve(self, joint: Any, seed: int, sampling: Sampling, stop: threading.Event) -> Solved:
        """One joint distribution's posterior."""
        rng = stream(seed, "nuts", *joint.regions)
        solved: Solved = self.reparameterisation(joint).sample(sampling, rng, stop).by_region()
        return solved._replace(posterior=self.completed(joint, solved.posterior, seed))

    def completed(self, joint: Any, posterior: xr.Dataset, seed: int | None) -> xr.Dataset:
        """The draws with their key quantities. With a seed, those of that seed's forecast."""
        predictor = self.predictor_of([joint], PosteriorDraws(posterior))
        future = None if seed is None else Future(seed)
        each = [predictor.key_quantities(region, future) for region in joint.regions]
        return with_regional(posterior, each)

    def estimated_counts(self, fit: Fitted, series: Series, signal: str, until: Any) -> Any:
        if not self.describes_wave:
            return None
        run = self.simulate(
            fit.point.sel(region=series.region), pd.date_range(series.origin, until)
        )
        return run.sel(signal=signal) if "signal" in run.dims else run

    def sections(self, fit: Fitted, region: str, horizon: int) -> list[Section]:
        return [parameter_section(fit, region, fixed=self.priors)]


def anchored(run: xr.Dataset, series: Series) -> xr.Dataset:
    """A run whose running total agrees with the first that was reported."""
    days, totals = series.totals()
    gap = totals[0] - run["cumulative"][days[0]].item() if days.size else 0
    return run.assign(cumulative=run["cumulative"] + gap)
