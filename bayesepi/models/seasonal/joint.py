"""The joint distribution of the seasonal model's parameters, latent paths and counts.

For region r, step t (a week or month) and knot k, with the kernels of `covariance.py`:


    count[r, t]  ~ NegativeBinomial(exp(log mean[r, t]), variance mean + (noise[r] mean)²)
    log mean[r]  = centre[r] + effects[r] + interpolation @ (shared path + regional[r])
    regional[r]  ~ Normal(0, lasting + scale[r] scale[r]ᵀ ∘ passing), over the knots
    scale[r, k]  = region_scale[r] exp(seasonal_spread × yearly wave[r, k])

The shared path has the same form, with sds of its own and the regions' mean wave.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesepi.arrays import Array, Tensor
from bayesepi.core.effects.effect import Effect
from bayesepi.core.effects.total import EffectSum
from bayesepi.core.effects.walks import WeeklyWalk
from bayesepi.inference.compat import arviz
from bayesepi.models.seasonal.covariance import SCALE_PRIORS, SD_PRIORS, SHARED, autocovariances
from bayesepi.models.seasonal.history import History
from bayesepi.probability.algebra import Algebra, symbolic
from bayesepi.probability.parameters import Parameters, Values
from bayesepi.probability.priors import Prior, Setting

BASE_PRIORS = {
    **SD_PRIORS,
    **SCALE_PRIORS,
    "seasonal_spread": Prior("Normal", mu=0, sigma=0.3),
    "noise": Prior.around(0.15, 1),
}
SHARED_PRIORS = {SHARED + name: prior for name, prior in SD_PRIORS.items()}
REGIONAL_PRIORS = {"region_scale": Prior.around(1, 0.25), "region_noise": Prior.around(1, 0.4)}
# The prior variance of a path's constant part.
_CENTRE_VARIANCE = 1.0
# Keeps a covariance matrix positive definite.
_JITTER = 1e-6


class Covariance(NamedTuple):
    """The parts of a path's prior covariance.

    Attributes
    ----------
    lasting, passing
        The kernel's periodic and fading parts, by lag in knots. Shape (lag,).
    scale
        The factor on the sd of the fading part. Shape (region, knot), or (1, knot) if shared.
    """

    lasting: Tensor
    passing: Tensor
    scale: Tensor

    def matrix(self, knots: int) -> Tensor:
        """Return lasting + scale scaleᵀ ∘ passing, with jitter. Shape (region or 1, knot, knot)."""
        lags = lags_between(knots)
        scaled = self.scale[:, :, None] * self.scale[:, None, :] * self.passing[lags]
        return scaled + (self.lasting[lags] + _JITTER * np.eye(knots))


def noise_variance(p: Values) -> Tensor:
    """(noise × region_noise)², a count's relative variance beyond Poisson's, over (…, region)."""
    return (p["noise"][..., None] * p["region_noise"]) ** 2


def lags_between(knots: int) -> Array:
    """|i − j|, over (knot, knot)."""
    return np.asarray(np.abs(np.arange(knots)[:, None] - np.arange(knots)))


class SeasonalJoint:
    """The seasonal model bound to one history of counts.

    `settings` has a prior or a fixed number for every parameter but those in `REGIONAL_PRIORS`. The
    shared path's are dropped if there is one region.
    """

    def __init__(
        self, history: History, settings: Mapping[str, Setting], effects: Sequence[Effect]
    ) -> None:
        self.history = history
        self.settings = {
            k: v for k, v in settings.items() if history.pooled or k not in SHARED_PRIORS
        }
        self.effects = self.effects_over(history.steps, effects)

    def effects_over(self, steps: int, effects: Sequence[Effect]) -> EffectSum:
        """Return the sum of the effects, set up for the days of the data's last `steps` steps."""
        last = self.history.panel.dates[-1]
        days = (last - self.history.panel.step.ends(last, -steps)).days
        fitted_days = round(self.history.steps * self.history.panel.step.mean_days)
        walk = WeeklyWalk(days, moving=fitted_days, steps=0)
        return EffectSum(effects, self.history.regions, last, walk, self.settings)

    @cached_property
    def parameters(self) -> Parameters:
        """The unknowns other than the paths, which the default engine integrates out."""
        parameters = Parameters(region=np.array(self.history.regions, dtype=object))
        for name, setting in self.settings.items():
            parameters.add(name, setting)
        for name, prior in REGIONAL_PRIORS.items():
            parameters.add(name, prior if self.history.pooled else 1.0, ("region",))
        return parameters

    def labelled(self, unknowns: Mapping[str, Array]) -> xr.Dataset:
        """Return draws of shape (chain, draw, …) as a Dataset with named dimensions."""
        dims = self.parameters.dims
        dataset = self.parameters.labelled({k: (dims[k], draws) for k, draws in unknowns.items()})
        return dataset.assign_coords(region=self.parameters.coords["region"])

    def covariances(self, p: Values, knots: int, xp: Algebra) -> list[Covariance]:
        """Return the prior covariance of the regional paths, and then of any shared path.

        Both cover the first `knots` knots.
        """
        years = np.arange(knots) * self.history.knot_years
        wave = self.history.yearly_wave[:, :knots]
        scales = {"": p["region_scale"][:, None] * xp.exp(p["seasonal_spread"] * wave)}
        if self.history.pooled:
            scales[SHARED] = xp.exp(p["seasonal_spread"] * wave.mean(axis=0, keepdims=True))
        covariances = []
        for prefix, scale in scales.items():
            lasting, passing = autocovariances(years, p, prefix, xp)
            covariances.append(Covariance(lasting + _CENTRE_VARIANCE, passing, scale))
        return covariances

    def relative_variance(self, p: Values) -> Tensor:
        """Return 1 / the negative binomial's dispersion. Shape (region, step of the data).

        It is the squared noise, plus the relative variance of counts that are still incomplete.
        """
        return noise_variance(p)[:, None] + self.history.panel.revision_log_sd**2

    def step_means(self, daily: Tensor, first_date: Any, dates: Any) -> Tensor:
        """Average daily values (…, day) within each step, giving (…, step).

        The days begin on `first_date`, and the steps end on `dates`.
        """
        ends = (dates - first_date).days.to_numpy()
        cumulative = daily.cumsum(axis=-1)
        previous_ends = np.r_[0, ends[:-1]]
        sum_before = cumulative[..., previous_ends] * (np.arange(ends.size) > 0)
        return (cumulative[..., ends] - sum_before) / np.diff(ends, prepend=-1)

    def offset(self, p: Values, xp: Algebra) -> Tensor:
        """The log mean without the paths, over (region, step of the data)."""
        centre = self.history.centre[:, None] + np.zeros(self.history.steps)
        if not self.effects:
            return centre
        shaped = {name: p[name][None, None] for name in self.effects.settings}
        daily = self.effects.log_factor(shaped, xp)
        first_date = self.effects.frame.first_date
        return centre + self.step_means(daily, first_date, self.history.panel.dates)

    def graph(self) -> Any:
        """Build the exact PyMC model, with non-centred paths: Cholesky factor × standard Normal."""
        arviz()
        import pymc as pm
        import pytensor.tensor as pt

        from bayesepi.core.variables import variables

        history = self.history
        xp = symbolic()
        knots = history.fitted_knots
        region, step = np.nonzero(history.used)
        coords = {
            "region": self.parameters.coords["region"],
            "knot": range(knots),
            "report": range(step.size),
        }
        with pm.Model(coords=coords) as graph:
            (p,) = variables([self.parameters])
            path = 0.0
            for prefix, covariance in zip(
                ("", SHARED), self.covariances(p, knots, xp), strict=False
            ):
                dims = ("knot",) if prefix else ("region", "knot")
                deviation = pm.Normal(f"{prefix}path_deviation", dims=dims)
                cholesky = pt.linalg.cholesky(covariance.matrix(knots))
                path = path + (cholesky * deviation[..., None, :]).sum(axis=-1)
            interpolation = history.interpolation[: history.steps, :knots].toarray()
            log_mean = self.offset(p, xp) + path @ interpolation.T
            pm.NegativeBinomial(
                "counts",
                mu=pt.exp(log_mean[region, step]),
                alpha=1 / self.relative_variance(p)[region, step],
                observed=history.counts[region, step],
                dims="report",
            )
        return graph
