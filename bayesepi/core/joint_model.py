"""The base class of models whose fit, PyMC model and prior draws all come from a `Joint`."""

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
from bayesepi.core.cautions import Check
from bayesepi.core.day_axis import DayAxis
from bayesepi.core.fitted import Fitted
from bayesepi.core.long_series import SERIES_CHECKS
from bayesepi.core.model import Estimation, Model
from bayesepi.core.parameter_table import parameter_section
from bayesepi.core.posterior_mode import mode_estimate
from bayesepi.core.predictor import Future, Predictor
from bayesepi.core.quantities import PosteriorDraws, with_regional
from bayesepi.core.reparameterisation import Reparameterisation
from bayesepi.core.reporting import WEEKDAY_SD, Row
from bayesepi.core.sections import Section
from bayesepi.core.settings import checked_priors
from bayesepi.core.streams.new_counts import PLAIN_COUNTS
from bayesepi.core.streams.stream import Stream
from bayesepi.core.validation import check_series, fittable_series
from bayesepi.counts.dataset import choose_signal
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
    """A model that is defined by a joint distribution of parameters and reports.

    A family subclasses it as a frozen dataclass with a `name`, and must supply:

    - `joints`, which joins the settings to counts and returns the family's `Joint`s;
    - `predictor_of`, usually its `JointPredictor` class;
    - `simulate`, the deterministic model.

    A family that has a likelihood must also supply:

    - `paths_of`, usually its `Paths` class, from which `build` makes the PyMC model.

    It may replace `reparameterisation`, which gives the coordinates and starting point for NUTS.

    Sampling, the posterior mode, prior draws, the PyMC model and the report's table of parameters
    are derived from those. For a model that is a formula of the day, `Process` is simpler.

    Parameters
    ----------
    priors, noise, weekday, reporting_delay, engine
        The settings that all such families share, as described under `Process`.

    Examples
    --------
    >>> issubclass(be.models.Renewal, be.families.JointModel)
    True
    """

    # Called as predictor_of(joints, draws), it makes the family's `JointPredictor`.
    predictor_of: ClassVar[Callable[..., Any]]
    # Called as paths_of(joint, last_date), it makes the family's `Paths`.
    paths_of: ClassVar[Any]
    # Called as reparameterisation(joint), it makes the family's `Reparameterisation`.
    reparameterisation: ClassVar[Any] = Reparameterisation
    # The values that the settings `noise` and `engine` may take.
    noises: ClassVar[Mapping[str, Noise]] = NOISES
    engines: ClassVar[tuple[str, ...]] = (NUTS, PYMC)
    # The count that is added to each period's mean, so that a stray report is possible.
    floor: ClassVar[float] = 1e-9
    # The name of the parameter that is the sd of Gaussian noise.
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
        """Validate `priors` against the `defaults` that they may replace, and store them.

        Parameters in `positive`, and those of the noise, cannot be fixed at zero. Those in `shares`
        must lie between 0 and 1.
        """
        noise_parameter = re.compile(f"(dispersion|log_sd|{self.noise_sd_name})(_.*)?")
        positive = {*positive, *filter(noise_parameter.fullmatch, defaults)}
        self._set(priors=checked_priors(self.priors, defaults, self.title, positive, shares))

    @property
    def engine_name(self) -> str:
        return self.engine

    @property
    def noise_model(self) -> Noise:
        """The distribution of reports about their means."""
        return self.noises[self.noise]

    @property
    def takes_rates(self) -> bool:
        return not self.noise_model.whole_counts

    @property
    def noise_text(self) -> str:
        """The noise, any weekday effect and any reporting delay, in a sentence or two."""
        scale = "totals" if self.observes_totals else "new counts"
        weekday = ", with a weekday effect" if self.weekday else ""
        return f"Noise is {self.noise_model.label}, on {scale}{weekday}.{self.delay_text}"

    @property
    def delay_text(self) -> str:
        """A sentence on the mean reporting delay, with a leading space; or "" for no delay."""
        if self.reporting_delay is None:
            return ""
        return f" Reports come {delays.mean_of(self.reporting_delay):.3g} days late on average."

    def reporting_specification(self, *, noise: bool = True, delay: bool = True) -> list[str]:
        """Return sentences on the reporting delay and the noise, for `specification`."""
        sentences = []
        if delay and self.reporting_delay:
            sentences.append(f"Events are reported after {statements.delay(self.reporting_delay)}.")
        if noise:
            scale = "running totals" if self.observes_totals else "new counts"
            weekday = "a" if self.weekday else "no"
            sentences.append(
                f"The noise is {self.noise_model.label}, on {scale}, with {weekday} weekday effect."
            )
        return sentences

    @property
    def additions(self) -> list[str]:
        used = {"a weekday effect": self.weekday, "a reporting delay": self.reporting_delay}
        return [effect for effect, setting in used.items() if setting]

    def noise_of(self, stream: Stream) -> Noise:
        """Return a stream's own noise, or the model's if the stream names none."""
        return STREAM_NOISES[stream.noise] if stream.noise else self.noise_model

    def has_weekdays(self, stream: Stream) -> bool:
        """Whether a stream has a weekday effect: by its own setting, or else by the model's."""
        return self.weekday is not False if stream.weekday is None else stream.weekday

    def noise_names(self, suffix: str, stream: Stream = PLAIN_COUNTS) -> dict[str, str]:
        """Map each parameter name of a signal's `Noise` to the name it has in this model."""
        names = self.noise_of(stream).default_priors(1)
        return {name: (self.noise_sd_name if name == "sigma" else name) + suffix for name in names}

    def reporting_priors(
        self, typical: float = 1.0, suffix: str = "", stream: Stream = PLAIN_COUNTS
    ) -> dict[str, Prior]:
        """Return the default priors of one signal's noise, autocorrelation and weekday effect.

        Parameters
        ----------
        typical
            The size of a typical report, which sets the scale of Gaussian noise.
        suffix, stream
            For a further signal, the ending of its parameters' names, and its observation model.
        """
        priors = self.noise_of(stream).default_priors(typical)
        names = self.noise_names(suffix, stream)
        defaults = {model_name: priors[name] for name, model_name in names.items()}
        if stream.persistence:
            defaults[f"persistence{suffix}"] = persistence.PRIOR
        if self.has_weekdays(stream):
            defaults[f"weekday_sd{suffix}"] = WEEKDAY_SD
        return defaults

    def with_own_priors(self, defaults: Mapping[str, Setting]) -> dict[str, Setting]:
        """Return the default priors, with any that the user gave in their place.

        Parameters
        ----------
        defaults
            A `Prior` or a fixed number for each parameter, by name.
        """
        return {name: self.priors.get(name, default) for name, default in defaults.items()}

    def check_series(
        self,
        group: Sequence[Series],
        signal: str,
        *,
        main: bool = True,
        stream: Stream = PLAIN_COUNTS,
    ) -> None:
        """Raise `InputError` for reports that the noise or weekday effect cannot describe."""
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
        """Return a `Joint` for each group of regions that is fitted together.

        Parameters
        ----------
        counts
            The signals to fit, over (region, date).
        together
            Whether all regions are wanted in one. If they share nothing, this may be ignored.
        """

    def rows(self, counts: xr.Dataset) -> list[Row]:
        """Return a `Row` of the main signal for each region that has enough reports to fit.

        Parameters
        ----------
        counts
            The counts that `joints` was given. Any that the noise cannot describe are refused.
        """
        signal = choose_signal(counts)
        group = fittable_series(counts, signal)
        self.check_series(group, signal)
        return [Row(signal, series) for series in group]

    def point_estimate(self, counts: xr.Dataset, how: Estimation) -> xr.Dataset:
        return mode_estimate(self.joints(counts), counts)

    @property
    def checks(self) -> Mapping[str, Check]:
        return SERIES_CHECKS

    def graph(self, counts: xr.Dataset, horizon: int = 0) -> Any:
        """Build the `pymc.Model` of all regions and signals, run `horizon` days past the counts."""
        arviz()
        from bayesepi.core.graph import graph_of

        joints = self.joints(counts, together=True)
        axis = DayAxis(joints, horizon, self.fitted_from(counts))
        return graph_of(joints, list(map(str, counts.data_vars)), axis)

    def starting_values(self, counts: xr.Dataset) -> dict[str, Array]:
        """Return the free variables of `graph` at the default engine's starting point."""
        starts = [self.reparameterisation(joint).starting_draw() for joint in self.joints(counts)]
        start = xr.concat(starts, "region", data_vars="minimal") if len(starts) > 1 else starts[0]
        return {str(name): values.values[0, 0] for name, values in start.items()}

    def prior_draws(self, counts: xr.Dataset, count: int, rng: np.random.Generator) -> xr.Dataset:
        """Draw `count` sets of parameters from the prior for all regions, as one chain."""
        by_joint: list[xr.Dataset] = [
            joint.prior_draws(count, rng) for joint in self.joints(counts, together=True)
        ]
        return (
            xr.concat(by_joint, "region", data_vars="minimal") if len(by_joint) > 1 else by_joint[0]
        )

    def predictor(
        self, counts: xr.Dataset, draws: PosteriorDraws, convergence: xr.Dataset | None = None
    ) -> Predictor:
        predictor: Predictor = self.predictor_of(self.joints(counts), draws)
        return predictor

    def jobs(self, counts: xr.Dataset, seed: int, sampling: Sampling) -> list[Job[Solved]]:
        return [partial(self.solve, joint, seed, sampling) for joint in self.joints(counts)]

    def solve(self, joint: Any, seed: int, sampling: Sampling, stop: threading.Event) -> Solved:
        """Sample one joint distribution's posterior, and add the key quantities to the draws."""
        rng = stream(seed, "nuts", *joint.regions)
        solved: Solved = self.reparameterisation(joint).sample(sampling, rng, stop).by_region()
        return solved._replace(posterior=self.completed(joint, solved.posterior, seed))

    def completed(self, joint: Any, posterior: xr.Dataset, seed: int | None) -> xr.Dataset:
        """Return the posterior with each region's final size, peak and key dates added.

        With a seed they agree with that seed's forecast. With None they come from expected counts.
        """
        predictor = self.predictor_of([joint], PosteriorDraws(posterior))
        future = None if seed is None else Future(seed)
        by_region = [predictor.key_quantities(region, future) for region in joint.regions]
        return with_regional(posterior, by_region)

    def estimated_counts(self, fit: Fitted, series: Series, signal: str, until: Any) -> Any:
        """Simulate the point estimate's `new` and `cumulative` counts of one series, by date.

        The dates run from the series' day 0 to `until`. A model that is not of a wave returns None.
        """
        if not self.describes_wave:
            return None
        run = self.simulate(
            fit.point.sel(region=series.region), pd.date_range(series.origin, until)
        )
        return run.sel(signal=signal) if "signal" in run.dims else run

    def sections(self, fit: Fitted, region: str, horizon: int) -> list[Section]:
        return [parameter_section(fit, region, fixed=self.priors)]


def anchored(run: xr.Dataset, series: Series) -> xr.Dataset:
    """Shift a simulation's cumulative counts to agree with the first reported running total."""
    days, totals = series.totals()
    gap = totals[0] - run["cumulative"][days[0]].item() if days.size else 0
    return run.assign(cumulative=run["cumulative"] + gap)
