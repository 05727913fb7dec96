"""Jiang et al.'s SINDy-LM, and its sparse Bayesian twin."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import xarray as xr

from bayesepi.core import statements
from bayesepi.core.cautions import Caution
from bayesepi.core.fitted import Fitted
from bayesepi.core.joint_model import JointModel
from bayesepi.core.model import Estimation
from bayesepi.core.sections import Passage, Section
from bayesepi.core.settings import check_number
from bayesepi.counts.dataset import choose_signal
from bayesepi.errors import InputError, check_known, listing
from bayesepi.models.sindy import description, estimation, simulation
from bayesepi.models.sindy.joint import SINDyJoint
from bayesepi.models.sindy.library import Library, library_of
from bayesepi.models.sindy.paths import SINDyPaths
from bayesepi.models.sindy.predictor import SINDyPredictor
from bayesepi.models.sindy.reparameterisation import SparseCoordinates
from bayesepi.models.sindy.sparsity import SPARSITIES, Sparsity
from bayesepi.models.sindy.tables import equations, stability, terms
from bayesepi.models.sindy.totals import totals_by_region
from bayesepi.models.sindy.validation import checked_library, checked_signals
from bayesepi.probability.priors import Prior


@dataclass(frozen=True, kw_only=True)
class SINDy(JointModel):
    """Running totals that follow differential equations, whose terms are learnt from the counts.

    A term's *effect* is its largest size over the counts, as a multiple of their fastest growth.
    Thresholds and priors are of effects, so they mean the same for any outbreak.

    Parameters
    ----------
    library
        The highest degree of the terms, or the terms themselves, as ``["1", "x", "x^2", "1/x"]``.
        With several signals, terms use their names, and `active` for cases less recovered and
        deaths. By default it is cubic for one signal, and quadratic for several.
    signals
        Several signals to give an equation each, the main one first.
    threshold
        `estimate` drops the terms whose effect is smaller. By default the counts choose it.
    sparsity
        The prior of `fit`: "horseshoe" (regularised) or "spike-and-slab".
    priors
        A `Prior`, a 95% range or a fixed number, by name: `global_scale`, `slab_scale`, and the
        noise's.
    noise
        "negative-binomial" or "poisson" on new counts, or "gaussian" on totals, as in the paper.
    weekday
        Give each day of the week its own share of reports.
    end_threshold
        The wave has ended when it expects fewer new counts a day than this.

    Examples
    --------
    >>> model = be.models.SINDy(library=["x", "x^2"])
    >>> logistic = {"coefficient": {"x": 0.3, "x^2": -0.0003}, "initial_total": 10}
    >>> run = model.simulate(logistic, pd.date_range("2021-03-01", periods=60))
    >>> round(run["cumulative"][-1].item())
    1000
    """

    name = "sindy"
    floor = 0.0
    noise_sd_name = "sigma"
    title = "SINDy model"
    regions_apart = True
    estimators = ("levenberg-marquardt",)
    estimator_packages = ("pysindy",)
    hidden = "effect|local_scale|(blow_up|fall)_date"
    nuisance = "(global|slab)_scale|sigma.*"
    reparameterisation = SparseCoordinates
    predictor_of = SINDyPredictor
    paths_of = SINDyPaths
    meanings = description.MEANINGS
    checks = description.SINDY_CHECKS
    equation_text = "a sparse sum of terms for the growth of the total"
    tables: ClassVar = {"terms": terms, "equations": equations, "stability": stability}

    library: int | Sequence[str] | None = None
    signals: Sequence[str] | None = None
    threshold: float | None = None
    sparsity: str = "horseshoe"
    end_threshold: float = 1.0
    # The equations are learnt for the reported totals themselves, so nothing precedes a report.
    reporting_delay: Any = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(weekday=bool(self.weekday), library=checked_library(self.library))
        if self.signals is not None:
            self._set(signals=checked_signals(self.signals))
            self.library_for(self.signals)
        check_number("end_threshold", self.end_threshold)
        if self.threshold is not None:
            check_number("threshold", self.threshold)
        if self.observes_totals and self.weekday:
            raise InputError("Gaussian noise is on totals, and takes no weekday effect.")
        known = self.default_priors([1.0] * len(self.signals or ["x"]))
        self._check_priors(known, positive=known)

    @property
    def observes_totals(self) -> bool:
        """Whether the likelihood is of running totals, not of new counts."""
        return not self.noise_model.whole_counts

    @property
    def shrinkage(self) -> Sparsity:
        """The sparsity prior on the terms' effects."""
        check_known("sparsity prior", [self.sparsity], SPARSITIES)
        return SPARSITIES[self.sparsity]

    @property
    def suffixes(self) -> list[str]:
        """The suffix on the names of each signal's noise parameters. The main signal has none."""
        return ["", *(f"_{signal}" for signal in (self.signals or ())[1:])]

    def default_priors(self, typical: Sequence[float]) -> dict[str, Prior]:
        """Return the priors that a user may replace, given the typical size of each signal."""
        priors = dict(self.shrinkage.priors)
        for suffix, size in zip(self.suffixes, typical, strict=True):
            priors |= self.reporting_priors(size, suffix)
        return priors

    def library_for(self, signals: Sequence[str]) -> Library:
        """Return the library of candidate terms for these signals."""
        given: Any = self.library
        return library_of(given, signals)

    def signals_in(self, counts: xr.Dataset, signal: str | None = None) -> tuple[str, ...]:
        """Return the model's own `signals`, or if it names none the one that is asked for."""
        if self.signals is None:
            return (choose_signal(counts, signal),)
        if signal is not None and (signal,) != self.signals:
            raise InputError(f"The model is of {listing(self.signals)}. Leave out --signal.")
        return tuple(choose_signal(counts, name) for name in self.signals)

    def simulate(self, parameters: Mapping[Any, Any], dates: Any) -> xr.Dataset:
        """The equations' own solution, which may fall, and is NaN once it has blown up.

        Parameters
        ----------
        parameters
            `coefficient`, by term or over (signal, term), and `initial_total`: the totals on the
            first date, or on the date `start` if that is given. An estimate or a posterior has all.
        dates
            The dates to give. With several signals the result is over `signal` too.
        """
        return simulation.simulate(self, parameters, dates)

    def point_estimate(self, counts: xr.Dataset, how: Estimation) -> xr.Dataset:
        return estimation.estimate(counts, self)

    def joints(self, counts: xr.Dataset, *, together: bool = False) -> list[SINDyJoint]:
        """Return a joint distribution for each region from which an equation can be learnt."""
        fittable = [totals for totals in totals_by_region(self, counts) if not totals.fault]
        for signal in fittable[0].signals:
            self.check_series([totals.series[signal] for totals in fittable], signal)
        return list(map(SINDyJoint, fittable))

    def completed(self, joint: SINDyJoint, posterior: xr.Dataset, seed: int | None) -> xr.Dataset:
        posterior = super().completed(joint, posterior, seed)
        return posterior.assign_coords(start=("region", [joint.totals.start]))

    def cautions(self, fit: Fitted) -> list[Caution]:
        return description.cautions(fit, self)

    def remarks(self, fit: Fitted, region: str) -> list[str]:
        return [description.likeliest(fit, region)]

    def sections(self, fit: Fitted, region: str, horizon: int) -> list[Section]:
        section = description.equations(fit, region, horizon)
        return [section, *super().sections(fit, region, horizon)]

    def specification(self, counts: xr.Dataset) -> list[str]:
        """Describe the terms, the sparsity prior, the solver and the threshold, for a paper."""
        terms = ", ".join(self.library_for(list(map(str, counts.data_vars))).labels)
        threshold = "one that the counts choose" if self.threshold is None else self.threshold
        return [
            f"The growth of each running total is a sum of the terms {terms}, whose coefficients "
            f"have a {self.shrinkage.label} prior on their largest effect over the counts.",
            "The likelihood is of the equations' solution, by fourth-order Runge–Kutta steps.",
            *self.reporting_specification(),
            f"The point estimate drops terms whose effect is under a threshold: {threshold}.",
            statements.ending(self.end_threshold),
        ]

    @property
    def references(self) -> tuple[str, ...]:
        return ("jiang2021", *(["piironen2017horseshoe"] if self.sparsity == "horseshoe" else []))

    def method(self, fit: Fitted, region: str) -> list[Passage]:
        return description.method(fit, self)
