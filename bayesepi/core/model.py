"""What the rest of the package may ask of any model. A family answers by overriding methods."""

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
from bayesepi.core.cautions import Caution, Check, earned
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
    """How a point estimate is to be found. Only a random search uses the last two."""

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
    """What a user may give as the model: one, or a rule that chooses one from the counts."""

    name: ClassVar[str]

    @abstractmethod
    def chosen(self, counts: xr.Dataset, signal: str | None, horizon: int | None = None) -> Model:
        """The model for these counts."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """It as JSON-ready data."""

    @property
    def takes_indicators(self) -> bool:
        """Whether it may use signals other than the one that a user names."""
        return False

    @property
    def named_signals(self) -> Mapping[str, str | None]:
        """The signals that its settings name, each with any kind that they imply for the reader."""
        return {}

    @property
    def regions_apart(self) -> bool:
        """Whether each region's numbers depend on its own counts alone."""
        return False

    def signals_in(self, counts: xr.Dataset, signal: str | None = None) -> tuple[str, ...]:
        """The signals that a fit would use, the main one first."""
        return (choose_signal(counts, signal),)

    def for_disease(self, disease: Disease) -> Self:
        """With that disease's values in place of any defaults that it has a use for."""
        return self

    def with_engine(self, engine: str) -> Self:
        """The model with this engine, if it has a choice of them."""
        model: Any = self
        settings = fields(model) if is_dataclass(type(self)) else ()
        if any(one.name == "engine" and one.init for one in settings):
            return cast(Self, replace(model, engine=engine))
        raise InputError(
            f"The model {self.name!r} has no choice of engine. Leave that out, or choose a model "
            "with a likelihood, such as 'renewal' or 'seir'."
        )

    def with_covariates(self, read: Callable[[str], xr.DataArray]) -> Self:
        """With the values of any covariates that it lacks, which `read` gives by name."""
        return self

    def known_on(self, date: Any) -> Self:
        """Without any measures or values of covariates that are dated later, for a backtest."""
        return self

    def _unless_set(self, **settings: Any) -> Self:
        """With these settings, but for those that were changed from their defaults."""
        model: Any = self
        return cast(
            Self,
            replace(
                model,
                **{k: v for k, v in settings.items() if getattr(self, k) == getattr(type(self), k)},
            ),
        )

    def prepared(
        self, counts: xr.Dataset, signal: str | None, horizon: int | None = None
    ) -> tuple[xr.Dataset, Model]:
        """The signals to fit, and the model with every choice made."""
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
    joins_ensembles: ClassVar[bool] = True
    # Whether the sampler's jobs bring a fit's point estimate with them.
    jobs_estimate: ClassVar[bool] = False
    # Patterns of names: quantities that summaries leave out, and parameters that warnings do.
    hidden: ClassVar[str] = ""
    nuisance: ClassVar[str] = ""
    # The shares of its fit's `singles`, and why it was chosen, if a rule chose it.
    weights: tuple[float, ...] = (1.0,)
    reason: str = ""

    # Its traits.

    @property
    def title(self) -> str:
        """The model's name in a sentence."""
        return f"{self.name} model"

    @property
    def describes_wave(self) -> bool:
        """Whether it has a final size, a peak and an end."""
        return True

    @property
    def takes_rates(self) -> bool:
        """Whether it can be fitted to a rate or a share."""
        return False

    @property
    def observes_totals(self) -> bool:
        """Whether the likelihood is of running totals, not of new counts."""
        return False

    @property
    def regions_joined(self) -> bool:
        """Whether its regions' draws go together, so that their sum has an interval."""
        return False

    @property
    def starts_at_first_case(self) -> bool:
        """Whether its equations depend on the day of the first case."""
        return True

    @property
    def leading(self) -> tuple[str, ...]:
        """The signals that only inform a fit, and are not forecast."""
        return ()

    @property
    def auxiliary(self) -> tuple[str, ...]:
        """Those of `leading` that are read but not modelled, such as a sewer's flow."""
        return ()

    @property
    def sees_weeks_ahead(self) -> bool:
        """Whether it is made for the next few weeks, so that a far horizon earns a warning."""
        return not self.describes_wave

    @property
    def labels(self) -> tuple[str, ...]:
        """Those of the fits that its own fit holds as `members`."""
        return ()

    @property
    def engine_name(self) -> str:
        """The key in `ENGINES` of what finds its posterior."""
        return NUTS

    def usual_draws(self, counts: xr.Dataset) -> int:
        """The draws that each chain keeps, unless the user says."""
        return Sampling.draws

    # Meeting the counts. Those given to the methods below hold just the signals to fit.

    def chosen(self, counts: xr.Dataset, signal: str | None, horizon: int | None = None) -> Self:
        return self

    def as_fitted(self, counts: xr.Dataset) -> xr.Dataset:
        """The signals in the form that the model takes. It refuses those that it cannot."""
        refuse_other_kinds(counts)
        if not self.takes_rates:
            refuse_rates(
                counts,
                f"The {self.title} describes people, and takes its noise from their number. Use "
                "--model auto, or give the counts.",
            )
        return with_weekly_reports(counts)

    def settled(self, counts: xr.Dataset) -> Self:
        """The model with any choice that it leaves to the counts made."""
        return self

    def notices(self, counts: xr.Dataset, signals: Sequence[str]) -> list[str]:
        """What a user should know of how the model takes these counts, of which it fits some."""
        return []

    def fitted_from(self, counts: xr.Dataset) -> Any:
        """The first date of the counts that the model accounts for."""
        return counts.indexes["date"][0]

    @property
    def first_dates(self) -> Mapping[str, Any]:
        """The first date of each measure and change, by the name that a scenario can undo."""
        return {}

    def check_scenario(self, scenario: Scenario, signals: Sequence[str]) -> list[str]:
        """Refuse a scenario that the model cannot follow. Return what a user should know of it."""
        raise InputError(
            f"The {self.title} has no mechanism for a scenario to change. Use --model renewal "
            "or branching, or a compartmental model such as --model seir."
        )

    # Its mathematics.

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
        """What `build` returns, for a settled model."""
        raise InputError(f"The {self.title} has no priors and no likelihood, so no PyMC model.")

    def prior_draws(self, counts: xr.Dataset, count: int, rng: np.random.Generator) -> xr.Dataset:
        """So many draws from the prior, as one chain."""
        raise InputError(f"The {self.title} has no priors and no likelihood, so no PyMC model.")

    def point_estimate(self, counts: xr.Dataset, how: Estimation) -> xr.Dataset:
        """The parameters, with `stable` and a `note` that says why not."""
        raise InputError(f"No estimator is known for the {self.title}.")

    def estimated(self, counts: xr.Dataset, how: Estimation) -> xr.Dataset:
        """`point_estimate` by a method that the model has, with the meanings of its quantities."""
        if how.method not in (None, *self.estimators):
            known = " or ".join(map(repr, self.estimators))
            raise InputError(f"The {self.title} is estimated by {known}, not by {how.method!r}.")
        point = self.point_estimate(counts, how._replace(method=how.method or self.estimators[0]))
        return self.described(point, counts)

    def described(self, result: xr.Dataset, counts: xr.Dataset) -> xr.Dataset:
        """A result of these counts, with the meanings of its quantities."""
        return described(result, origin_of(next(iter(counts.values()))), self.meanings)

    def jobs(self, counts: xr.Dataset, seed: int, sampling: Sampling) -> list[Job[Solved]]:
        """The work of a fit, in pieces that can be pickled and run side by side."""
        raise InputError(f"No engine is known for the {self.title}.")

    def predictor(
        self, counts: xr.Dataset, draws: PosteriorDraws, convergence: xr.Dataset | None = None
    ) -> Predictor:
        """What draws of its parameters imply."""
        raise InputError(f"The {self.title} makes no predictions of its own.")

    def fitted(self, counts: xr.Dataset, seed: int, fit_each: FitEach) -> Fitted:
        """Its fit. `fit_each` runs the `jobs` of several models side by side, and gives fits."""
        return fit_each([Part(counts, self, seed)])[0]

    def fit_predictor(self, fit: Fitted) -> Predictor:
        """What all the draws of a fit of it imply."""
        return self.predictor(fit.counts, PosteriorDraws(fit.posterior), fit.convergence)

    def prior_predictor(
        self, counts: xr.Dataset, count: int, seed: int
    ) -> tuple[xr.Dataset, Predictor]:
        """About so many draws from the prior, and what they imply."""
        prior = self.prior_draws(counts, count, stream(seed, "prior"))
        return prior, self.predictor(counts, PosteriorDraws(prior))

    def wave_draws(self, fit: Fitted, region: str) -> dict[str, Array]:
        """A region's draws of the key quantities, or none if the model has no such quantities."""
        names = [name for name in KEY_QUANTITIES if name in fit.posterior]
        return {name: flat_draws(fit.posterior[name].sel(region=region)) for name in names}

    # What results say of it.

    @property
    def meanings(self) -> Mapping[str, str]:
        """A few words on each of its own quantities."""
        return {}

    @property
    def checks(self) -> Mapping[str, Check]:
        """The reasons not to trust a fit of it, by code."""
        return {}

    def cautions(self, fit: Fitted) -> list[Caution]:
        """Those that a fit earns."""
        return earned(fit, self.checks)

    def remarks(self, fit: Fitted, region: str) -> list[str]:
        """Sentences for the headline, after the forecast's."""
        return []

    def factors(self, fit: Fitted) -> list[Factor]:
        """The factors on transmission that it estimates: the rows of `effects.csv`."""
        return []

    def sections(self, fit: Fitted, region: str, horizon: int) -> list[Section]:
        """Its own sections of the report."""
        return []

    def method(self, fit: Fitted, region: str) -> list[Passage]:
        """The report's account of it. Without one, it is a row of a table of models."""
        return []

    def assumptions(self, counts: xr.Dataset) -> list[str]:
        """The model in sentences, for the report of a long series."""
        return ["It describes one wave."]

    def specification(self, counts: xr.Dataset) -> list[str]:
        """Every assumption but the priors, in sentences for a paper's methods."""
        return self.assumptions(counts)

    @property
    def references(self) -> tuple[str, ...]:
        """The keys in `data/references.bib` of the papers behind it."""
        return ()

    @property
    def equation_text(self) -> str:
        """Its process in one line."""
        return ""

    @property
    def additions(self) -> list[str]:
        """What it adds to its process, such as "a weekday effect"."""
        return []

    @property
    def rt_basis(self) -> str:
        """What a reader must know before quoting its Rt."""
        return ""

    @property
    def tables(self) -> Mapping[str, Callable[..., pd.DataFrame]]:
        """Its own tables of a fit, such as `terms`, each as a function of the fit."""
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
        """For `__post_init__`, since the dataclass is frozen."""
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
