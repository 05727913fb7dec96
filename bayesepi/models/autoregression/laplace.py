"""A Laplace approximation to the autoregression's posterior.

Fisher scoring alternates between two regressions, each with shared coefficients and one random
effect for each group. The mean regression fits the changes in level, with a shock for each step.
The scale regression fits the log of the noise's scale, with an effect for each region. The sd of
each set of random effects is integrated on a grid.

The three noise components are optimised as scores, which are standard Normal quantiles under their
priors. A test holds these derivatives to the density of the PyMC model from `build`.
"""

import math
import threading
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.inference.precision import to_four_digits
from bayesepi.inference.regression import GroupedRegression
from bayesepi.inference.sampling import Sampling, Solved
from bayesepi.models.autoregression import terms
from bayesepi.models.autoregression.approximation import (
    LOCATION_INFORMATION,
    LOG_SCALE_INFORMATION,
    NOISES,
    Approximation,
)
from bayesepi.models.autoregression.panel import Rows
from bayesepi.models.autoregression.regression import Regression
from bayesepi.models.autoregression.terms import NU, variances
from bayesepi.probability.parameters import Labelled, Values
from bayesepi.probability.priors import Prior, Setting, median_of
from bayesepi.seeds import stream

_MAX_ITERATIONS = 200
# The search stops when no coefficient or noise score moves by this many posterior sds.
_TOLERANCE = 0.02
# The largest move of a log noise component, or of a region's log scale, in one iteration.
_MAX_STEP = 0.5
# The share of each step that is taken. It is halved whenever the search oscillates.
_INITIAL_DAMPING = 0.7
_MIN_DAMPING = 0.02


def _noise_components(settings: Mapping[str, Setting], scores: Array) -> Array:
    """Return the three noise components at these scores, and d log(component) / d score.

    The result has shape (2, 3). A fixed component has a derivative of 0.
    """
    pairs = zip(map(settings.__getitem__, NOISES), scores, strict=True)
    scored = [given.at_score(z) if isinstance(given, Prior) else (given, 0) for given, z in pairs]
    values, slopes = np.array(scored).T
    return np.array([values, slopes / values])


def _mean_regression(
    rows: Rows, weights: Array, variance: Array, spreads: Values
) -> GroupedRegression:
    """Regress the changes in level on the terms and the shocks, at precision weights / variance."""
    precision = weights * rows.used / variance
    shock_sd = spreads["shock_sd"]
    return GroupedRegression(rows.design, rows.now, precision, rows.change, rows.prior_sd, shock_sd)


def approximate(rows: Rows, scale: Array, settings: Mapping[str, Setting]) -> Approximation:
    """Find one signal's posterior mode by damped Fisher scoring, and the Gaussian about it.

    `scale` is each region's mean count plus 1. `settings` holds the prior or fixed value of each
    noise component and, if regions are pooled, of `shock_sd` and `region_sd`. In each regression,
    `shared` are the coefficients and `local` are the random effects.
    """
    priors = {k: v for k, v in settings.items() if isinstance(v, Prior)}
    scores = np.zeros(3)
    log_scales = np.zeros(scale.size)
    squared_residuals = rows.change**2
    group_sds = {name: median_of(settings.get(name, 0.0)) for name in ("shock_sd", "region_sd")}
    coefficients = np.zeros(rows.prior_sd.size)
    settled = False
    damping = _INITIAL_DAMPING
    previous_step = np.zeros(3)
    for _ in range(_MAX_ITERATIONS):
        values, log_slopes = _noise_components(settings, scores)
        evaluated_scores = scores
        p = dict(zip(NOISES, values, strict=True)) | {"region_scale": np.exp(log_scales)}
        components = np.stack(variances(rows.now, scale, p), axis=-1)
        variance = components.sum(axis=-1)
        # The mean uses the Student-t's EM weights, and its covariance the expected information.
        em_weights = (NU + 1) / (NU + squared_residuals / variance)
        robust = _mean_regression(rows, em_weights, variance, group_sds)
        mean_regression = _mean_regression(
            rows, np.array(LOCATION_INFORMATION), variance, group_sds
        )
        residuals = rows.change - rows.design @ robust.shared - robust.local[:, None] * rows.now
        squared_residuals = residuals**2
        # Residuals about a fitted mean are too small by that mean's posterior variance.
        marginal_design = rows.design - rows.now[..., None] * mean_regression.coupling[:, None]
        quadratic_form = (marginal_design @ mean_regression.covariance) * marginal_design
        mean_variance = quadratic_form.sum(axis=-1)
        mean_variance += mean_regression.variance[:, None] * rows.now**2

        # The scale regression, over (region, step). Its working response is the current linear
        # predictor of the log scale, plus the gradient over the information.
        log_scale_gradient = (NU + 1) * squared_residuals / (NU * variance + squared_residuals) - 1
        log_scale_gradient += LOCATION_INFORMATION * mean_variance / variance
        variance_shares = (components / variance[..., None]).swapaxes(0, 1)
        regional_share = variance_shares[..., :2].sum(axis=-1)
        design = variance_shares * log_slopes
        weights = LOG_SCALE_INFORMATION * rows.used.T
        target = (
            design @ scores
            + regional_share * log_scales[:, None]
            + log_scale_gradient.T / LOG_SCALE_INFORMATION
        )
        region_sd = group_sds["region_sd"]
        scale_regression = GroupedRegression(
            design, regional_share, weights, target, np.ones(3), region_sd
        )
        # Integrating out the regions' scales adds a log determinant, which depends on the share of
        # the variance that they multiply. Its gradient moves the mode.
        share_gradient = 2 * variance_shares * (np.array([1, 1, 0]) - regional_share[..., None])
        penalty_weights = weights * regional_share * scale_regression.variance[:, None]
        scale_regression.add_linear_term(
            -np.einsum("rt,rtk->k", penalty_weights, share_gradient) * log_slopes
        )

        standardised_moves = np.r_[
            (robust.shared - coefficients) / np.sqrt(mean_regression.covariance.diagonal()),
            (scale_regression.shared - scores) / np.sqrt(scale_regression.covariance.diagonal()),
        ]
        coefficients = robust.shared
        # Where counting explains all the noise, the other two components swing about their modes.
        step = (log_slopes * (scale_regression.shared - scores)).clip(-_MAX_STEP, _MAX_STEP)
        is_oscillating = step @ previous_step < -0.8 * previous_step @ previous_step
        damping = max(damping / 2, _MIN_DAMPING) if is_oscillating else damping
        previous_step = step
        scores = scores + damping * step / np.where(log_slopes, log_slopes, 1)
        log_scale_step = (scale_regression.local - log_scales).clip(-_MAX_STEP, _MAX_STEP)
        log_scales = log_scales + damping * log_scale_step
        # Take the shocks' estimates from the robust fit, and keep their expected information.
        mean_regression.local_gradient = (
            robust.local_gradient
            * mean_regression.information
            / np.maximum(robust.information, 1e-300)
        )
        mean_regression.local = robust.local
        for name, regression in (("shock_sd", mean_regression), ("region_sd", scale_regression)):
            if name in priors:
                grid, pmf = regression.group_sd_posterior(priors[name])
                # Damped as the noise's steps are; full steps in both would oscillate.
                group_sds[name] *= float(np.exp(damping * (pmf @ np.log(grid / group_sds[name]))))
        if settled := bool(np.abs(standardised_moves).max() < _TOLERANCE):
            break
    mode = p | {"coefficient": coefficients}
    mode |= {name: np.array(spread) for name, spread in group_sds.items() if name in settings}
    return Approximation(
        mode,
        settled,
        mean_regression,
        scale_regression,
        settings,
        rows,
        scale,
        evaluated_scores,
        residuals,
        mean_variance,
    )


def _approximations(regression: Regression) -> list[Approximation]:
    """Return the approximation for each signal, the main one first."""
    signals = zip(regression.panels, regression.rows, strict=True)
    return [approximate(rows, panel.scale.mean, regression.settings) for panel, rows in signals]


def _labelled(prefix: str, values: Mapping[str, Array]) -> Labelled:
    """Give each of one signal's arrays its dimensions, and prefix its name."""
    dims = {
        "coefficient": (prefix + "term",),
        "recent": ("region", "lag"),
        "shock_deviation": ("step",),
    }
    dims |= dict.fromkeys(("region_scale", "mean_count", "mean_level"), ("region",))
    return {prefix + name: (dims.get(name, ()), array) for name, array in values.items()}


def estimate(regression: Regression, approximations: Sequence[Approximation] = ()) -> xr.Dataset:
    """Return the posterior mode, with each signal's latest state, from which `simulate` starts.

    The signals' `approximations` are computed unless they are given.
    """
    variables: Labelled = {}
    approximations = approximations or _approximations(regression)
    settled = all(approximation.settled for approximation in approximations)
    for prefix, panel, approximation in zip(
        regression.prefixes, regression.panels, approximations, strict=True
    ):
        recent = terms.to_count(panel.levels[:, -terms.MEMORY :], panel.scale.mean)
        state = {"recent": recent, "mean_count": panel.scale.mean, "mean_level": panel.scale.level}
        variables |= _labelled(prefix, approximation.mode | state)
    note = "" if settled else "the search for the mode did not settle"
    coords = {dim: labels for dim, labels in regression.parameters.coords.items() if dim != "step"}
    return xr.Dataset(variables, coords).assign(stable=settled, note=note)


def solve(regression: Regression, seed: int, sampling: Sampling, stop: threading.Event) -> Solved:
    """Draw independently from each signal's approximation, and report the worst diagnosis."""
    variables: Labelled = {}
    diagnoses = []
    shape = (sampling.chains, sampling.draws)
    approximations = _approximations(regression)
    for prefix, panel, approximation in zip(
        regression.prefixes, regression.panels, approximations, strict=True
    ):
        rng = stream(seed, "autoregression", panel.name)
        drawn, diagnosis = approximation.draws(math.prod(shape), rng)
        diagnoses.append(diagnosis)
        for name in drawn.keys() & {"shock_deviation", "region_scale"}:
            # These two take up most of a saved fit, and compress better when rounded.
            drawn[name] = to_four_digits(drawn[name])
        by_chain = {name: draws.reshape(shape + draws.shape[1:]) for name, draws in drawn.items()}
        variables |= _labelled(prefix, by_chain)
    posterior = regression.parameters.labelled(variables)
    point = estimate(regression, approximations)
    worst = min(diagnoses, key=lambda diagnosis: diagnosis["effective_share"])
    worst = worst | {"settled": int(point["stable"])}
    convergence = {k: ("region", [v] * posterior.sizes["region"]) for k, v in worst.items()}
    return Solved.independent(posterior, **convergence)._replace(point=point)
