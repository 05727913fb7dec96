"""The saved record of a model that a user has changed in PyMC, and prediction from its draws.

PyMC's graph cannot be saved without code, so a fit keeps its draws of each day's `expected` reports
up to the horizon. The family's own predictor adds the noise to those, for forecasts and checks.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core import phrases
from bayesepi.core.cautions import Caution, Check
from bayesepi.core.effects.cautions import of_effects
from bayesepi.core.effects.effect import Factor
from bayesepi.core.effects.model import ModelWithEffects
from bayesepi.core.fitted import Fitted
from bayesepi.core.joint_predictor import JointPredictor
from bayesepi.core.model import Model
from bayesepi.core.observed import expected_names, observed_groups, report_places
from bayesepi.core.parameter_table import parameter_section
from bayesepi.core.paths import DAY
from bayesepi.core.predictor import Predictor
from bayesepi.core.quantities import PosteriorDraws
from bayesepi.core.scenario import Scenario
from bayesepi.core.sections import Passage, Section, Text
from bayesepi.core.standard_checks import standard
from bayesepi.errors import InputError, counted, listing
from bayesepi.inference.sampling import PYMC, Sampling, Solved
from bayesepi.inference.threads import Job

# What `pymc.do` puts before the name of a variable whose replacement uses the variable itself.
REPLACEMENT = "do_"
# An added variable with more entries than this is left out of the table of parameters.
_MOST_ROWS = 12
_NO_REFIT = "it cannot be fitted again. Build and change the model, and fit that."
_BEFORE_CHANGES = "Before any change, the model was as follows."


def latest_name(name: str, known: Any) -> str:
    """Return the name of a variable's last replacement, such as `do_NAME`, or its own name.

    `known` is any container of the names that exist.
    """
    while REPLACEMENT + name in known:
        name = REPLACEMENT + name
    return name


def as_replaced(posterior: xr.Dataset) -> xr.Dataset:
    """Return the posterior with each replaced variable holding its replacement's draws."""
    latest = {name: latest_name(name, posterior) for name in map(str, posterior.data_vars)}
    return posterior.assign({k: posterior[v] for k, v in latest.items() if k != v})


class DrawnMeans:
    """Gives a `JointPredictor` the posterior's `expected` reports and `factor` variables.

    `expected` is each day's mean reports, up to the horizon. `factor` multiplies the mean of each
    fitted report, and is in the posterior only if the user changed it. The main signal is the first
    of `signals`.
    """

    def __init__(
        self, predictor: JointPredictor[Any], posterior: xr.Dataset, signals: Sequence[str]
    ) -> None:
        self.values = predictor.values
        self.rows = predictor.rows
        self.names = expected_names(predictor.joints[0], signals[0])
        self.dates = posterior.indexes[DAY]
        # By (region, signal): the name of its `factor` variable, and its reports' indices there.
        self.factors: dict[tuple[str, str], tuple[str, Array]] = {}
        for prefix, chosen in observed_groups(predictor.joints[0], signals).items():
            first = 0
            for key, places in report_places(predictor.joints, chosen).items():
                if f"{prefix}factor" in posterior:
                    self.factors[key] = f"{prefix}factor", first + np.arange(places.size)
                first += places.size

    def daily(self, region: str, signal: str, first_day: int, days: int) -> Array:
        """Return the expected reports of days `first_day` to `days` − 1, shape (day, draw)."""
        origin = self.rows[region, signal].series.origin
        indices = np.arange(first_day, days) + (origin - self.dates[0]).days
        if indices.size and indices[-1] >= self.dates.size:
            raise InputError(
                f"This model was built up to {phrases.day(self.dates[-1])}, so it cannot forecast "
                "any later. Give a shorter horizon, or build it with a longer one, as in "
                "model.build(counts, horizon=28), and fit that."
            )
        return self.values(region)[self.names[signal]][:, indices.clip(0)].T.astype(float)

    def factor(self, region: str, signal: str) -> Array | float:
        """Return the factor on the means of a signal's reports, shape (report, draw), or 1."""
        if (region, signal) not in self.factors:
            return 1.0
        name, indices = self.factors[region, signal]
        return np.asarray(self.values(region)[name][:, indices].T)


def _factor_stops(fit: Fitted, region: str) -> str | None:
    """Name any replaced `factor` variables, which cover the reports but not the forecast."""
    changed = [name for name in vars(fit.model)["replaced"] if name.split("_")[-1] == "factor"]
    return listing(name for name in changed if "report" in str(fit.posterior[name].dims)) or None


_CHECKS = standard("not-converged prior-only against-prior recent-misfit wrong-shape stale") | {
    "factor-stops": Check(
        _factor_stops,
        "A factor on the reports ends with the counts, so the forecast is made without it",
        "To carry it on, change the variable expected instead, which covers the horizon too.",
    ),
}


@dataclass(frozen=True, kw_only=True)
class Extended(Model):
    """The `model` of a fit of a PyMC model, which was built from `base` and perhaps changed.

    It records what was changed, but cannot be fitted again: give the PyMC model for that.

    Parameters
    ----------
    base, horizon
        What was built, and the periods that it can forecast. None means any number.
    unknowns, observations
        By name, the distribution of each random variable that was added, as text.
    replaced, without_priors
        The variables that were replaced, and the parameters among them whose priors are gone.

    Examples
    --------
    >>> be.models.Extended(base=be.models.SEIR(), horizon=14).title
    'extended SEIR model'
    """

    name = "extended"
    joins_ensembles = False
    engine_name = PYMC
    describes_wave = False

    base: Model
    horizon: int | None = None
    unknowns: Mapping[str, str] = field(default_factory=dict)
    observations: Mapping[str, str] = field(default_factory=dict)
    replaced: Sequence[str] = ()
    without_priors: Sequence[str] = ()

    def __post_init__(self) -> None:
        self._set(replaced=tuple(self.replaced), without_priors=tuple(self.without_priors))
        self._set(
            hidden=f"{self.base.hidden}|.*_log_(prior|likelihood)", nuisance=self.base.nuisance
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the base model and the record of what was changed in PyMC, as JSON-ready data."""
        return {
            "model": self.name,
            "base": self.base.to_dict(),
            "horizon": self.horizon,
            "unknowns": dict(self.unknowns),
            "observations": dict(self.observations),
            "replaced": list(self.replaced),
            "without_priors": list(self.without_priors),
        }

    # Properties taken from the base model.

    @property
    def title(self) -> str:
        return f"extended {self.base.title}"

    @property
    def observes_totals(self) -> bool:
        return self.base.observes_totals

    @property
    def regions_joined(self) -> bool:
        return self.base.regions_joined

    @property
    def leading(self) -> tuple[str, ...]:
        return self.base.leading

    @property
    def auxiliary(self) -> tuple[str, ...]:
        return self.base.auxiliary

    @property
    def sees_weeks_ahead(self) -> bool:
        return self.base.sees_weeks_ahead

    @property
    def meanings(self) -> Mapping[str, str]:
        return self.base.meanings

    @property
    def checks(self) -> Mapping[str, Check]:
        """The checks that suit any changed model, and the base's checks of its solver's steps."""
        solver_checks = {k: check for k, check in self.base.checks.items() if k.endswith("-steps")}
        return _CHECKS | solver_checks

    @property
    def rt_basis(self) -> str:
        return self.base.rt_basis

    @property
    def references(self) -> tuple[str, ...]:
        return self.base.references

    def fitted_from(self, counts: xr.Dataset) -> Any:
        return self.base.fitted_from(counts)

    # Operations that would need the PyMC model, which is not kept.

    def _refusal(self, what: str) -> InputError:
        """Return the error for an operation that needs the PyMC model. `what` ends the message."""
        return InputError(
            f"A fit of the {self.title} keeps its draws but not its PyMC model, so {what}"
        )

    def chosen(self, counts: xr.Dataset, signal: str | None, horizon: int | None = None) -> Self:
        raise self._refusal(_NO_REFIT)

    def jobs(self, counts: xr.Dataset, seed: int, sampling: Sampling) -> list[Job[Solved]]:
        raise self._refusal(_NO_REFIT)

    def simulate(self, parameters: Mapping[Any, Any], dates: Any) -> xr.Dataset:
        """Refused, as the changes are not kept.

        Parameters
        ----------
        parameters, dates
            As for any model.
        """
        raise self._refusal("it cannot simulate. Use pymc.draw on the PyMC model.")

    def prior_draws(self, counts: xr.Dataset, count: int, rng: np.random.Generator) -> xr.Dataset:
        raise self._refusal("it has no prior draws. Use pymc.sample_prior_predictive on that.")

    def check_scenario(self, scenario: Scenario, signals: Sequence[str]) -> list[str]:
        """Refuse every scenario, and say how to run one in PyMC instead."""
        raise self._refusal(
            "it cannot run a scenario. Change log_transmission again with pymc.do, and give that "
            "model to pymc.sample_posterior_predictive, with the draws of its free variables "
            "alone: fit.posterior[[one.name for one in model.free_RVs]]."
        )

    # Prediction.

    def fit_predictor(self, fit: Fitted) -> Predictor:
        """Return the base model's predictor for the fit's draws.

        A `JointPredictor` is made to read the expected reports that are stored in the posterior,
        since running the base model's process would ignore the changes.
        """
        posterior = as_replaced(fit.posterior)
        predictor = self.base.predictor(fit.counts, PosteriorDraws(posterior))
        if isinstance(predictor, JointPredictor):
            predictor.drawn = DrawnMeans(predictor, posterior, list(map(str, fit.counts)))
        return predictor

    def _as_base(self, fit: Fitted) -> Fitted:
        """Return the fit with `base` as its model, for code that reads only the parameters."""
        return replace(fit, model=self.base, posterior=as_replaced(fit.posterior))

    def factors(self, fit: Fitted) -> list[Factor]:
        return self.base.factors(self._as_base(fit))

    def cautions(self, fit: Fitted) -> list[Caution]:
        """Add the warnings on the base model's effects. A placebo would ignore the changes."""
        own = super().cautions(fit)
        if not isinstance(self.base, ModelWithEffects):
            return own
        return [*own, *of_effects(self._as_base(fit), self.base, placebos=False)]

    # Text for the report.

    def changes(self) -> list[str]:
        """Return sentences on what was changed in PyMC."""
        sentences = []
        if self.unknowns:
            priors = "; ".join(f"{name} ~ {text}" for name, text in self.unknowns.items())
            sentences.append(
                f"In PyMC it gained {counted(len(self.unknowns), 'unknown')}: {priors}."
            )
        if self.replaced:
            sentences.append(
                f"An expression written in PyMC replaced {listing(self.replaced, 20)}."
            )
        if self.observations:
            terms = "; ".join(f"{name} ~ {text}" for name, text in self.observations.items())
            sentences.append(f"The likelihood also has {terms}.")
        return sentences or ["It was sampled in PyMC as it was built."]

    def assumptions(self, counts: xr.Dataset) -> list[str]:
        return [*self.base.assumptions(counts), *self.changes()]

    def specification(self, counts: xr.Dataset) -> list[str]:
        return [_BEFORE_CHANGES, *self.base.specification(counts), *self.changes()]

    def method(self, fit: Fitted, region: str) -> list[Passage]:
        """Return the report's account of the base model, and of what was changed in PyMC."""
        return [
            f"The forecast comes from the {self.base.title}, as changed in PyMC.",
            " ".join([_BEFORE_CHANGES, *self.base.specification(fit.counts)]),
            " ".join(self.changes()),
            "The forecast is of what will be reported. It takes whatever was added in PyMC, such "
            "as a covariate's future values, as given. The checks are of the counts alone.",
        ]

    def sections(self, fit: Fitted, region: str, horizon: int) -> list[Section]:
        """Return the report's table of parameters, with rows for the unknowns added in PyMC.

        An unknown with more than `_MOST_ROWS` entries is left out.
        """
        rows: list[Sequence[Text]] = []
        for name, prior in self.unknowns.items():
            draws = fit.posterior[name]
            draws = draws.sel(region=region) if "region" in draws.dims else draws
            entries = list(np.ndindex(draws.shape[2:]))
            if len(entries) > _MOST_ROWS:
                continue
            for entry in entries:
                figure = phrases.figure(draws[(..., *entry)], phrases.significant)
                label = f"{name}{list(entry)}" if entry else name
                rows.append((label, "added in PyMC", figure, prior, ""))
        return [parameter_section(fit, region, fixed=vars(self.base).get("priors"), more=rows)]
