"""`Model`, the interface through which the rest of the package uses any model.

Other code never asks which family a model belongs to. It calls these methods, and a family
overrides those whose defaults do not suit it. A *signal* is one kind of count, such as deaths.
"""

from __future__ import annotations

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from textwrap import shorten
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, cast

import numpy as np
import pandas as pd
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core.cautions import Caution, Check, run_checks
from bayesepi.core.diseases import Disease
from bayesepi.core.effects.effect import Factor
from bayesepi.core.notebook import as_html
from bayesepi.core.origin import with_origin
from bayesepi.core.predictor import Predictor
from bayesepi.core.quantities import KEY_QUANTITIES, PosteriorDraws, described, flat_draws
from bayesepi.core.scenario import Scenario
from bayesepi.core.sections import Passage, Section
from bayesepi.core.settings import plain
from bayesepi.counts.dataset import choose_signal, period_of, refuse_other_kinds
from bayesepi.counts.limits import check_horizon
from bayesepi.counts.rates import refuse_rates
from bayesepi.counts.series import Series, origin_of
from bayesepi.counts.switches import with_weekly_reports
from bayesepi.errors import InputError
from bayesepi.inference.sampling import NUTS, Sampling, Solved
from bayesepi.inference.threads import Job
from bayesepi.seeds import stream

if TYPE_CHECKING:
    from bayesepi.core.fitted import Fitted


class Estimation(NamedTuple):
    """Options for a point estimate. Only a random search uses `seed` and `progress`."""

    method: str | None = None
    seed: int | None = None
    progress: bool = False


class Part(NamedTuple):
    """One model to fit, with its counts and its seed."""

    counts: xr.Dataset
    model: Model
    seed: int


# Runs the jobs of several models side by side, and returns a fit of each.
FitEach = Callable[[list[Part]], Sequence["Fitted"]]


class ModelChoice(ABC):
    """What a user may pass as the model: a `Model`, or a rule that chooses one from the counts."""

    name: ClassVar[str]

    @abstractmethod
    def chosen(self, counts: xr.Dataset, signal: str | None, horizon: int | None = None) -> Model:
        """Return the model to fit to these counts."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """Return the name and settings as JSON-ready data."""

    @property
    def takes_indicators(self) -> bool:
        """Whether the model may use signals other than the one that a user names."""
        return False

    @property
    def named_signals(self) -> Mapping[str, str | None]:
        """The signals that the settings name, each mapped to the kind to read it as.

        A kind says what the values are, such as "level" for occupied beds or "concentration" for
        wastewater. None leaves the kind to the code that reads the table.
        """
        return {}

    @property
    def regions_apart(self) -> bool:
        """Whether each region's numbers depend on its own counts alone."""
        return False

    def signals_in(self, counts: xr.Dataset, signal: str | None = None) -> tuple[str, ...]:
        """The signals that a fit would use, the main one first."""
        return (choose_signal(counts, signal),)

    def for_disease(self, disease: Disease) -> Self:
        """Return a copy with the disease's values in place of any defaults that they inform."""
        return self

    def with_engine(self, engine: str) -> Self:
        """Return a copy that uses this engine. Raise `InputError` if there is no choice."""
        model: Any = self
        settings = fields(model) if is_dataclass(type(self)) else ()
        if any(setting.name == "engine" and setting.init for setting in settings):
            return cast(Self, replace(model, engine=engine))
        raise InputError(
            f"The model {self.name!r} has no choice of engine. Leave that out, or choose a model "
            "with a likelihood, such as 'renewal' or 'seir'."
        )

    def with_covariates(self, read: Callable[[str], xr.DataArray]) -> Self:
        """Return a copy with the values of any covariates it lacks, which `read` gives by name."""
        return self

    def known_on(self, date: Any) -> Self:
        """Return a copy without the interventions and covariate values after `date`.

        A backtest uses it, so that a past forecast knows nothing of what came later.
        """
        return self

    def _unless_set(self, **settings: Any) -> Self:
        """Return a copy with these settings, except where the user has changed the default.

        A setting counts as changed if its value differs from the class's default.
        """
        model: Any = self
        unset = {k: v for k, v in settings.items() if getattr(self, k) == getattr(type(self), k)}
        return cast(Self, replace(model, **unset))

    def prepared(
        self, counts: xr.Dataset, signal: str | None, horizon: int | None = None
    ) -> tuple[xr.Dataset, Model]:
        """Return the counts of the signals to fit, and the model with every choice made."""
        model = self.chosen(counts, signal, horizon)
        counts = model.as_fitted(counts[list(model.signals_in(counts, signal))])
        return counts, model.settled(counts)


class Model(ModelChoice):
    """An immutable description of equations, priors and noise, holding no data and no results.

    Every model is a frozen dataclass, whose fields are its settings. To write a new one, subclass
    `Process`, `Curve` or `Compartmental`, and `register` it.

    Examples
    --------
    >>> model = be.models.Gompertz(weekday=True)
    >>> be.models.from_json(model.to_json()) == model
    True
    """

    # The methods of `point_estimate`, the default first, and any optional packages that they use.
    estimators: ClassVar[tuple[str, ...]] = ("posterior-mode",)
    estimator_packages: ClassVar[tuple[str, ...]] = ()
    # Whether the model may be a member of an ensemble.
    joins_ensembles: ClassVar[bool] = True
    # Whether `jobs` also compute the point estimate, so that it need not be found separately.
    jobs_estimate: ClassVar[bool] = False
    # A regular expression for the names of quantities that summaries leave out.
    hidden: ClassVar[str] = ""
    # A regular expression for the names of parameters that warnings about priors leave out.
    nuisance: ClassVar[str] = ""
    # The weights of an ensemble's members. A single model has one weight, of 1.
    weights: tuple[float, ...] = (1.0,)
    # Why the model was chosen, if a rule such as "auto" chose it.
    reason: str = ""

    # Properties of the model.

    @property
    def title(self) -> str:
        """The model's name in a sentence."""
        return f"{self.name} model"

    @property
    def describes_wave(self) -> bool:
        """Whether the model is of one wave, which has a final size, a peak and an end."""
        return True

    @property
    def takes_rates(self) -> bool:
        """Whether the model can be fitted to a rate or a share."""
        return False

    @property
    def observes_totals(self) -> bool:
        """Whether the likelihood is of running totals, not of new counts."""
        return False

    @property
    def regions_joined(self) -> bool:
        """Whether regions are drawn jointly, so that their sum has a valid interval."""
        return False

    @property
    def starts_at_first_case(self) -> bool:
        """Whether the model's equations depend on the day of the first case.

        If so, calibration prefers simulated outbreaks that start when the real one did.
        """
        return True

    @property
    def leading(self) -> tuple[str, ...]:
        """The signals that only inform a fit, and are not forecast."""
        return ()

    @property
    def auxiliary(self) -> tuple[str, ...]:
        """The `leading` signals that are read but not modelled, such as a sewer's flow."""
        return ()

    @property
    def sees_weeks_ahead(self) -> bool:
        """Whether the model is meant for the next few weeks, so that a far horizon is warned of."""
        return not self.describes_wave

    @property
    def labels(self) -> tuple[str, ...]:
        """The labels of an ensemble's members, which are the keys of its fit's `members`."""
        return ()

    @property
    def engine_name(self) -> str:
        """The key in `ENGINES` of the method that finds the posterior."""
        return NUTS

    def usual_draws(self, counts: xr.Dataset) -> int:
        """Return the default number of draws that each chain keeps."""
        return Sampling.draws

    # Preparing for a fit. From here on, `counts` holds only the signals to fit, except in
    # `chosen`, `notices` and `build`, which may be given the whole table.

    def chosen(self, counts: xr.Dataset, signal: str | None, horizon: int | None = None) -> Self:
        return self

    def as_fitted(self, counts: xr.Dataset) -> xr.Dataset:
        """Return the counts in the form that the model fits, or raise `InputError`.

        By default, levels (such as occupied beds), concentrations and measurements are refused, and
        so are rates unless the model `takes_rates`. A daily signal that is reported only weekly for
        a time becomes a running total with no report on the empty days, which are then not fitted
        as zeros.
        """
        refuse_other_kinds(counts)
        if not self.takes_rates:
            refuse_rates(
                counts,
                f"The {self.title} describes people, and takes its noise from their number. Use "
                "--model auto, or give the counts.",
            )
        return with_weekly_reports(counts)

    def settled(self, counts: xr.Dataset) -> Self:
        """Return the model with every setting that it leaves to the counts decided."""
        return self

    def notices(self, counts: xr.Dataset, signals: Sequence[str]) -> list[str]:
        """Return warnings on how the model treats a table, of which it fits only `signals`."""
        return []

    def fitted_from(self, counts: xr.Dataset) -> Any:
        """The first date of the counts that the model accounts for."""
        return counts.indexes["date"][0]

    @property
    def first_dates(self) -> Mapping[str, Any]:
        """The first date of each measure and change in the model, by name.

        A *measure* is a named intervention, such as a lockdown. A *change* is a shift in
        transmission or another parameter from a date. A scenario such as "without lockdown" uses
        these names to remove their effects.
        """
        return {}

    def check_scenario(self, scenario: Scenario, signals: Sequence[str]) -> list[str]:
        """Refuse a scenario that the model cannot follow. Return what a user should know of it."""
        raise InputError(
            f"The {self.title} has no mechanism for a scenario to change. Use --model renewal "
            "or branching, or a compartmental model such as --model seir."
        )

    # Simulation, fitting and prediction.

    @abstractmethod
    def simulate(self, parameters: Mapping[Any, Any], dates: Any) -> xr.Dataset:
        """The deterministic model, with no noise and no weekday effect.

        Parameters
        ----------
        parameters
            Numbers or DataArrays by name, such as an estimate or a posterior.
        dates
            The dates to give, in order.

        Returns
        -------
        xarray.Dataset
            `new` and `cumulative` counts, over the parameters' dimensions and `date`.
        """

    def build(self, counts: xr.Dataset, *, signal: str | None = None, horizon: int = 0) -> Any:
        """A plain `pymc.Model`, which `bayesepi.fit` takes back once you have changed it.

        It has a variable for each parameter and for what follows from them. Over (region, day) it
        has the `expected` reports, and where the model has them, `log_transmission`, `infections`,
        `Rt` and each compartment.

        Parameters
        ----------
        counts, signal
            What `read_counts` returns, and the signal to fit.
        horizon
            The periods past the counts that `day` is to cover. A fit of it forecasts that far.
        """
        if horizon != 0:
            check_horizon(horizon, period_of(counts))
        counts, model = self.prepared(counts, signal)
        return with_origin(model.graph(counts, horizon), model, counts, horizon)

    def graph(self, counts: xr.Dataset, horizon: int = 0) -> Any:
        """Return the `pymc.Model` for `build`, once `prepared` has made every choice."""
        raise InputError(f"The {self.title} has no priors and no likelihood, so no PyMC model.")

    def prior_draws(self, counts: xr.Dataset, count: int, rng: np.random.Generator) -> xr.Dataset:
        """Return `count` draws from the prior, as one chain."""
        raise InputError(f"The {self.title} has no priors and no likelihood, so no PyMC model.")

    def point_estimate(self, counts: xr.Dataset, how: Estimation) -> xr.Dataset:
        """Return the estimated parameters, with a flag `stable` and a `note` on why it is false."""
        raise InputError(f"No estimator is known for the {self.title}.")

    def estimated(self, counts: xr.Dataset, how: Estimation) -> xr.Dataset:
        """Check the method, run `point_estimate`, and describe the quantities in the result."""
        if how.method not in (None, *self.estimators):
            known = " or ".join(map(repr, self.estimators))
            raise InputError(f"The {self.title} is estimated by {known}, not by {how.method!r}.")
        point = self.point_estimate(counts, how._replace(method=how.method or self.estimators[0]))
        return self.described(point, counts)

    def described(self, result: xr.Dataset, counts: xr.Dataset) -> xr.Dataset:
        """Attach each quantity's meaning, and the origin of any day numbers, to a result."""
        return described(result, origin_of(next(iter(counts.values()))), self.meanings)

    def jobs(self, counts: xr.Dataset, seed: int, sampling: Sampling) -> list[Job[Solved]]:
        """The work of a fit, in pieces that can be pickled and run side by side."""
        raise InputError(f"No engine is known for the {self.title}.")

    def predictor(
        self, counts: xr.Dataset, draws: PosteriorDraws, convergence: xr.Dataset | None = None
    ) -> Predictor:
        """Return the `Predictor` for these draws of the parameters."""
        raise InputError(f"The {self.title} makes no predictions of its own.")

    def fitted(self, counts: xr.Dataset, seed: int, fit_each: FitEach) -> Fitted:
        """Fit the model. `fit_each` runs the `jobs` of several models, and returns their fits."""
        return fit_each([Part(counts, self, seed)])[0]

    def fit_predictor(self, fit: Fitted) -> Predictor:
        """Return the `Predictor` for all the draws of a fit of this model."""
        return self.predictor(fit.counts, PosteriorDraws(fit.posterior), fit.convergence)

    def prior_predictor(
        self, counts: xr.Dataset, count: int, seed: int
    ) -> tuple[xr.Dataset, Predictor]:
        """Return about `count` draws from the prior, and their `Predictor`."""
        prior = self.prior_draws(counts, count, stream(seed, "prior"))
        return prior, self.predictor(counts, PosteriorDraws(prior))

    def wave_draws(self, fit: Fitted, region: str) -> dict[str, Array]:
        """A region's draws of the key quantities, or none if the model has no such quantities."""
        names = [name for name in KEY_QUANTITIES if name in fit.posterior]
        return {name: flat_draws(fit.posterior[name].sel(region=region)) for name in names}

    # Warnings, and text for summaries and reports.

    @property
    def meanings(self) -> Mapping[str, str]:
        """A short description of each of the model's own quantities, by name."""
        return {}

    @property
    def checks(self) -> Mapping[str, Check]:
        """The checks that may find a reason not to trust a fit, by code."""
        return {}

    def cautions(self, fit: Fitted) -> list[Caution]:
        """Run the model's `checks` on a fit, and return the problems found."""
        return run_checks(fit, self.checks)

    def remarks(self, fit: Fitted, region: str) -> list[str]:
        """Sentences for the headline, after the forecast's."""
        return []

    def factors(self, fit: Fitted) -> list[Factor]:
        """The factors on transmission that it estimates: the rows of `effects.csv`."""
        return []

    def sections(self, fit: Fitted, region: str, horizon: int) -> list[Section]:
        """Return the sections that this model adds to the report."""
        return []

    def method(self, fit: Fitted, region: str) -> list[Passage]:
        """Return the model's own text for the report's section on the method.

        If the list is empty, the report writes that section itself: from `assumptions` if the model
        `sees_weeks_ahead`, and otherwise as a table of weights, equations, noise and priors.
        """
        return []

    def assumptions(self, counts: xr.Dataset) -> list[str]:
        """Return the model's assumptions, in sentences.

        The report prints them if the fitted model `sees_weeks_ahead` and has no `method` text. They
        are also the default `specification`.
        """
        return ["It describes one wave."]

    def specification(self, counts: xr.Dataset) -> list[str]:
        """Every assumption but the priors, in sentences for a paper's methods."""
        return self.assumptions(counts)

    @property
    def references(self) -> tuple[str, ...]:
        """The keys in `data/references.bib` of the papers behind the model."""
        return ()

    @property
    def equation_text(self) -> str:
        """The equation of the model's process, in one line."""
        return ""

    @property
    def additions(self) -> list[str]:
        """Phrases for what the model adds to its process, such as "a weekday effect"."""
        return []

    @property
    def rt_basis(self) -> str:
        """The assumptions that a reader must know before quoting the model's Rt."""
        return ""

    @property
    def tables(self) -> Mapping[str, Callable[..., pd.DataFrame]]:
        """The model's own tables, such as `terms`, each as a function of a fit."""
        return {}

    def estimated_counts(self, fit: Fitted, series: Series, signal: str, until: Any) -> Any:
        """The point estimate's `new` and `cumulative` counts by day, or None not to draw them."""
        return None

    # Saving.

    def _repr_html_(self) -> str:
        settings = {
            k: shorten(str(v), 200)
            for k, v in self.to_dict().items()
            if v not in (None, "", [], {})
        }
        return as_html(
            self.title, pd.Series(settings).to_frame("setting"), filter(None, [self.equation_text])
        )

    def _set(self, **tidied: Any) -> None:
        """Set fields from `__post_init__`, where the frozen dataclass forbids assignment."""
        for name, value in tidied.items():
            object.__setattr__(self, name, value)

    def to_dict(self) -> dict[str, Any]:
        """The model as JSON-ready data, which `bayesepi.models.from_dict` reads."""
        names = [setting.name for setting in fields(cast(Any, self)) if setting.init]
        return {"model": self.name, **{name: plain(getattr(self, name)) for name in names}}

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Self:
        """The model that `to_dict` described, given everything but its name."""
        return cls(**settings)

    def to_json(self) -> str:
        """The model as JSON text, which `bayesepi.models.from_json` reads."""
        return json.dumps(self.to_dict())
