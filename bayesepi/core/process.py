"""The simplest kind of family: priors, and a formula for each day's events."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Tensor
from bayesepi.core import delays, statements
from bayesepi.core.cautions import Check
from bayesepi.core.fitted import Fitted
from bayesepi.core.joint_model import JointModel, anchored
from bayesepi.core.long_series import SERIES_CHECKS
from bayesepi.core.model import Estimation
from bayesepi.core.posterior_mode import mode_estimate, posterior_mode
from bayesepi.core.process_joint import (
    PooledCoordinates,
    ProcessJoint,
    ProcessPaths,
    ProcessPredictor,
)
from bayesepi.core.quantities import run_of
from bayesepi.core.reparameterisation import Reparameterisation
from bayesepi.core.reporting import Row
from bayesepi.core.settings import check_number, checked_dates
from bayesepi.core.standard_checks import WAVE_CHECKS, standard
from bayesepi.counts.series import ANY_SERIES, Series
from bayesepi.counts.steady import steady_series
from bayesepi.errors import InputError, listing
from bayesepi.probability.algebra import NUMPY, Algebra
from bayesepi.probability.parameters import Values
from bayesepi.probability.priors import NORMAL_SCALES, Prior, Setting


@dataclass(frozen=True, kw_only=True)
class Process(JointModel):
    """The base of a new family. Give it a `name`, `default_priors` and `events`, and `register` it.

    The core derives the rest: `simulate`, `build`, the estimate, the sampler, checks, forecasts
    and the report. Set `describes_wave = True` if the events end, and so have a final size.

    Parameters
    ----------
    priors
        By name: a `Prior`, a (low, high) range that holds the value with 95% probability, or a
        number that fixes it.
    noise
        "negative-binomial", "poisson" or "gaussian".
    weekday
        Give each day of the week its own share of reports.
    reporting_delay
        From an event to its report: a gamma's (mean, standard deviation) in days, or the chances
        of 0, 1, 2… days.
    pooled
        Partially pool the parameters that the family lists as `poolable`, and the `dispersion` of
        negative binomial noise, across regions.
    engine
        "nuts", on the package's own fast gradients; or "pymc", for `pymc.sample` on `build`.
    end_threshold
        A wave has ended when it expects fewer new counts a day than this.

    Examples
    --------
    >>> class Growth(be.models.Process):
    ...     name = "growth"
    ...
    ...     def default_priors(self, series):
    ...         return {"first": be.Prior.around(10, 2), "rate": be.Prior.around(0.1, 1)}
    ...
    ...     def events(self, day, p, xp):
    ...         return p["first"] * xp.exp(p["rate"] * day)
    >>> dates = pd.date_range("2021-03-01", periods=3)
    >>> Growth().simulate({"first": 8, "rate": np.log(2)}, dates)["new"].values.round()
    array([ 8., 16., 32.])
    """

    predictor_of: ClassVar[Any] = ProcessPredictor
    paths_of: ClassVar[Any] = ProcessPaths

    # The parameters that regions share a hierarchical prior for, if `pooled` is set.
    poolable: ClassVar[tuple[str, ...]] = ()
    # The parameters that cannot be fixed at zero.
    positive: ClassVar[tuple[str, ...]] = ()
    # Whether backlogs are set aside, and counts that earlier versions show to be late are raised.
    corrects_reports: ClassVar[bool] = False
    # The class of the joint distribution, which a family may replace with a subclass.
    joint_kind: ClassVar[type[ProcessJoint]] = ProcessJoint

    pooled: bool = False
    end_threshold: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(weekday=bool(self.weekday))
        check_number("end_threshold", self.end_threshold)
        self._check_priors(self._defaults(ANY_SERIES), self.positive)
        for name, prior in self._pooled(self.priors).items():
            if prior.family not in NORMAL_SCALES:
                raise InputError(f"To be pooled, {name} needs a Normal or LogNormal prior.")

    @abstractmethod
    def default_priors(self, series: Series) -> Mapping[str, Setting]:
        """Each parameter's prior, or a number that fixes it, for one region.

        Parameters
        ----------
        series
            The region's reports: their `count`, the days from `start` to `end` that each covers,
            their `total`, the `first_case_day` and the table's `last_day`. Days count from 0.
        """

    @abstractmethod
    def events(self, day: Tensor, p: Values, xp: Algebra) -> Tensor:
        """The expected events of each day, which must not be negative.

        Parameters
        ----------
        day
            Day numbers, from 0 on the table's first day. With a delay, some are negative.
        p
            The parameters by name, shaped to combine with `day`.
        xp
            Use its `exp`, `log`, `log1p`, `sqrt`, `sin`, `cos`, `tanh`, `expit`, `softplus`,
            `minimum`, `maximum`, `where`, `stack`, `concatenate` and `convolve`, which serve NumPy
            and PyTensor alike.
        """

    @property
    def describes_wave(self) -> bool:
        return False

    @property
    def regions_apart(self) -> bool:
        return not self.pooled

    @property
    def starts_at_first_case(self) -> bool:
        return False

    def _defaults(self, series: Series) -> dict[str, Setting]:
        """Return one region's default priors, for both the formula and the reporting."""
        typical = series.total if self.observes_totals else float(series.count.max())
        return {**self.default_priors(series), **self.reporting_priors(typical)}

    def settings_for(self, series: Series) -> dict[str, Setting]:
        """Every prior and fixed number for one region: the user's, or the defaults."""
        return self.with_own_priors(self._defaults(series))

    def _pooled(self, settings: Mapping[str, Setting]) -> dict[str, Prior]:
        """Return the priors, among these settings, of the parameters that are pooled."""
        names = (*self.poolable, "dispersion") if self.pooled else ()
        return {k: v for k, v in settings.items() if k in names and isinstance(v, Prior)}

    def spread_prior(self, prior: Prior) -> Prior:
        """Return the prior of a pooled parameter's sd between regions, on its Normal scale."""
        return Prior("HalfNormal", sigma=prior.values[1] / 2)

    @property
    def first_day(self) -> int:
        """The day on which the process starts: early enough for all reports from day 0 on."""
        return 1 - delays.pmf(self.reporting_delay).size if self.reporting_delay else 0

    def rows(self, counts: xr.Dataset) -> list[Row]:
        """Return a row for each region that can be fitted, with its reports corrected if asked."""
        rows = super().rows(counts)
        signal = rows[0].signal
        if not self.corrects_reports:
            return [Row(signal, row.series, self.first_day) for row in rows]
        steady = map(steady_series(counts[signal]).get, (row.series.region for row in rows))
        return [
            Row(signal, corrected.series, self.first_day, "", (corrected.share, corrected.log_sd))
            for corrected in steady
            if corrected
        ]

    def joint_of(self, rows: Sequence[Row]) -> ProcessJoint:
        """Return the joint distribution of these rows, one for each region."""
        settings = [self.settings_for(row.series) for row in rows]
        # Pooled parameters share the priors of the longest outbreak.
        onsets = [row.series.first_case_day if row.series.count.any() else np.inf for row in rows]
        shared = self._pooled(settings[int(np.argmin(onsets))]) if len(rows) > 1 else {}
        spreads = {name: self.spread_prior(prior) for name, prior in shared.items()}
        settings = [of_region | shared for of_region in settings]
        return self.joint_kind(self, self.events, rows, settings, spreads)

    def joints(self, counts: xr.Dataset, *, together: bool = False) -> list[ProcessJoint]:
        """Return one joint distribution of all regions if they are pooled, or else one for each.

        Parameters
        ----------
        counts
            The signal to fit, over (region, date).
        together
            Whether to put all regions in one joint distribution even if they are not pooled.
        """
        rows = self.rows(counts)
        if together or self.pooled:
            return [self.joint_of(rows)]
        return [self.joint_of([row]) for row in rows]

    def reparameterisation(self, joint: ProcessJoint) -> Reparameterisation:
        """Return coordinates for NUTS that start from each region's own posterior mode."""
        modes = [posterior_mode(self.joint_of([row]))[0] for row in joint.rows]
        names = joint.priors[joint.regions[0]]
        guesses = [{name: mode[name].item() for name in names} for mode in modes]
        coordinates = PooledCoordinates(joint, guesses)
        coordinates.seeks_modes = not self.pooled
        return coordinates

    def point_estimate(self, counts: xr.Dataset, how: Estimation) -> xr.Dataset:
        """Return each region's own posterior mode, even if the regions are pooled."""
        return mode_estimate([self.joint_of([row]) for row in self.rows(counts)], counts)

    def simulate(self, parameters: Mapping[Any, Any], dates: Any) -> xr.Dataset:
        """The expected reports, with day 0 on the first date, and no noise or weekday effect.

        Parameters
        ----------
        parameters
            Numbers or DataArrays by name, such as an estimate or a posterior. Fixed parameters
            need not be given.
        dates
            The dates to give, in order. `new` holds each one's own day.
        """
        index = checked_dates(dates)
        settings = self.with_own_priors(self.default_priors(ANY_SERIES))
        p = {name: parameters.get(name, setting) for name, setting in settings.items()}
        if missing := [name for name, value in p.items() if isinstance(value, Prior)]:
            raise InputError(f"To simulate the {self.title}, give {listing(missing)} too.")
        every_day = pd.date_range(index[0], index[-1], name="date")
        day = xr.DataArray(np.arange(every_day.size, dtype=float), [every_day])
        new = delays.delayed_formula(
            lambda t: self.events(t, p, NUMPY) + 0 * t, day, self.reporting_delay
        )
        return run_of(new).sel(date=index)

    def estimated_counts(self, fit: Fitted, series: Series, signal: str, until: Any) -> Any:
        run = super().estimated_counts(fit, series, signal, until)
        return run if run is None or series.baseline_day is None else anchored(run, series)

    @property
    def checks(self) -> Mapping[str, Check]:
        if self.describes_wave:
            return WAVE_CHECKS
        return SERIES_CHECKS | standard("second-mode prior-only recent-misfit wrong-shape")

    @property
    def additions(self) -> list[str]:
        return super().additions + (["partial pooling of the regions"] if self.pooled else [])

    def assumptions(self, counts: xr.Dataset) -> list[str]:
        """Describe the model for the report. If it is not a wave, give its equation and noise."""
        if self.describes_wave:
            return super().assumptions(counts)
        equation = [f"Its events a day are {self.equation_text}."] if self.equation_text else []
        return [*equation, self.noise_text]

    def process_specification(self) -> list[str]:
        """Return sentences on the formula, and on any settings that the subclass adds."""
        equation = [f"Its events a day are {self.equation_text}."] if self.equation_text else []
        return [*equation, *statements.further_settings(self, Process)]

    def specification(self, counts: xr.Dataset) -> list[str]:
        """Describe the formula, the reporting, any pooling and a wave's end, for a paper."""
        sentences = [*self.process_specification(), *self.reporting_specification()]
        if counts.sizes["region"] > 1:
            pooled = listing(self._pooled(self.settings_for(ANY_SERIES)))
            together = f"The regions' {pooled} vary about shared means."
            sentences.append(together if pooled else "Each region is fitted apart.")
        if self.describes_wave:
            sentences.append(statements.ending(self.end_threshold))
        return sentences
