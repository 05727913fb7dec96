"""A Laplace approximation to the autoregression's posterior.

Both of its halves are regressions with shared coefficients and one more for each group: the changes
with a shock for each step, and their log scales with a term for each region. Fisher scoring
takes the two in turn, and each group's spread is integrated on a grid. The three noise components
move in the scores of their priors. A test holds these derivatives to the density of `build`.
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
from bayesepi.models.autoregression.approximation import NOISES, ON_CENTRE, ON_SCALE, Approximation
from bayesepi.models.autoregression.panel import Rows
from bayesepi.models.autoregression.regression import Regression
from bayesepi.models.autoregression.terms import TAILS, variances
from bayesepi.probability.parameters import Labelled, Values
from bayesepi.probability.priors import Prior, Setting, median_of
from bayesepi.seeds import stream

_MOST_ROUNDS, _SETTLED, _LONGEST_STEP = 200, 0.02, 0.5
_SLOWEST = 0.02


def _noises(settings: Mapping[str, Setting], scores: Array) -> Array:
    """The noise components at these scores, and the slopes of their logs. A fixed one has none."""
    pairs = zip(map(settings.__getitem__, NOISES), scores, strict=True)
    scored = [given.at_score(z) if isinstance(given, Prior) else (given, 0) for given, z in pairs]
    values, slopes = np.array(scored).T
    return np.array([values, slopes / values])


def _regressed(rows: Rows, weights: Array, variance: Array, spreads: Values) -> GroupedRegression:
    precision, shock_sd = weights * rows.used / variance, spreads["shock_sd"]
    return GroupedRegression(rows.design, rows.now, precision, rows.change, rows.prior_sd, shock_sd)


def approximate(rows: Rows, scale: Array, settings: Mapping[str, Setting]) -> Approximation:
    """The posterior of one signal's regression. `scale` is each region's mean count."""
    priors = {k: v for k, v in settings.items() if isinstance(v, Prior)}
    noises, regions, squares = np.zeros(3), np.zeros(scale.size), rows.change**2
    spreads = {name: median_of(settings.get(name, 0.0)) for name in ("shock_sd", "region_sd")}
    coefficients, settled = np.zeros(rows.prior_sd.size), False
    damping, before = 0.7, np.zeros(3)
    for _ in range(_MOST_ROUNDS):
        (values, slopes), at = _noises(settings, noises), noises
        p = dict(zip(NOISES, values, strict=True)) | {"region_scale": np.exp(regions)}
        components = np.stack(variances(rows.now, scale, p), axis=-1)
        variance = components.sum(axis=-1)
        # The mean is fitted with Student's weights, and its errors with their expectation.
        mean = _regressed(rows, (TAILS + 1) / (TAILS + squares / variance), variance, spreads)
        centres = _regressed(rows, np.array(ON_CENTRE), variance, spreads)
        errors = rows.change - rows.design @ mean.shared - mean.local[:, None] * rows.now
        squares = errors**2
        # Errors of a fitted mean are too small by that mean's own variance.
        apart = rows.design - rows.now[..., None] * centres.coupling[:, None]
        doubt = ((apart @ centres.covariance) * apart).sum(axis=-1)
        doubt += centres.variance[:, None] * rows.now**2
        slope = (TAILS + 1) * squares / (TAILS * variance + squares) - 1
        slope += ON_CENTRE * doubt / variance
        shares = (components / variance[..., None]).swapaxes(0, 1)
        regional = shares[..., :2].sum(axis=-1)
        design, weights = shares * slopes, ON_SCALE * rows.used.T
        target = design @ noises + regional * regions[:, None] + slope.T / ON_SCALE
        region_sd = spreads["region_sd"]
        scales = GroupedRegression(design, regional, weights, target, np.ones(3), region_sd)
        # Integrating the regions' scales out charges for the share of the noise that they govern.
        changes = 2 * shares * (np.array([1, 1, 0]) - regional[..., None])
        charged = weights * regional * scales.variance[:, None]
        scales.push(-np.einsum("rt,rtk->k", charged, changes) * slopes)
        moves = np.r_[
            (mean.shared - coefficients) / np.sqrt(centres.covariance.diagonal()),
            (scales.shared - noises) / np.sqrt(scales.covariance.diagonal()),
        ]
        coefficients = mean.shared
        # Where counting explains all the noise, the other two components swing about their modes.
        step = (slopes * (scales.shared - noises)).clip(-_LONGEST_STEP, _LONGEST_STEP)
        swinging = step @ before < -0.8 * before @ before
        damping, before = max(damping / 2, _SLOWEST) if swinging else damping, step
        noises = noises + damping * step / np.where(slopes, slopes, 1)
        regions = regions + damping * (scales.local - regions).clip(-_LONGEST_STEP, _LONGEST_STEP)
        # The shocks' own errors are those of the robust fit, at the information that it has.
        centres.pulls = mean.pulls * centres.information / np.maximum(mean.information, 1e-300)
        centres.local = mean.local
        for name, half in (("shock_sd", centres), ("region_sd", scales)):
            if name in priors:
                grid, chances = half.spreads(priors[name])
                # Damped as the noise's steps are; full steps in both would oscillate.
                spreads[name] *= float(np.exp(damping * (chances @ np.log(grid / spreads[name]))))
        if settled := bool(np.abs(moves).max() < _SETTLED):
            break
    mode = p | {"coefficient": coefficients}
    mode |= {name: np.array(spread) for name, spread in spreads.items() if name in settings}
    return Approximation(mode, settled, centres, scales, settings, rows, scale, at, errors, doubt)


def _approximations(regression: Regression) -> list[Approximation]:
    signals = zip(regression.panels, regression.rows, strict=True)
    return [approximate(rows, panel.scale.mean, regression.settings) for panel, rows in signals]


def _labelled(prefix: str, values: Mapping[str, Array]) -> Labelled:
    dims = {
        "coefficient": (prefix + "term",),
        "recent": ("region", "lag"),
        "shock_deviation": ("step",),
    }
    dims |= dict.fromkeys(("region_scale", "mean_count", "mean_level"), ("region",))
    return {prefix + name: (dims.get(name, ()), array) for name, array in values.items()}


def estimate(regression: Regression, found: Sequence[Approximation] = ()) -> xr.Dataset:
    """The posterior's mode, and what `simulate` starts from."""
    variables: Labelled = {}
    found = found or _approximations(regression)
    settled = all(approximation.settled for approximation in found)
    for prefix, panel, approximation in zip(
        regression.prefixes, regression.panels, found, strict=True
    ):
        recent = terms.to_count(panel.levels[:, -terms.MEMORY :], panel.scale.mean)
        state = {"recent": recent, "mean_count": panel.scale.mean, "mean_level": panel.scale.level}
        variables |= _labelled(prefix, approximation.mode | state)
    note = "" if settled else "the search for the mode did not settle"
    coords = {dim: labels for dim, labels in regression.parameters.coords.items() if dim != "step"}
    return xr.Dataset(variables, coords).assign(stable=settled, note=note)


def solve(regression: Regression, seed: int, sampling: Sampling, stop: threading.Event) -> Solved:
    """Draws from the approximation."""
    variables: Labelled = {}
    judged = []
    shape, found = (sampling.chains, sampling.draws), _approximations(regression)
    for prefix, panel, approximation in zip(
        regression.prefixes, regression.panels, found, strict=True
    ):
        rng = stream(seed, "autoregression", panel.name)
        drawn, diagnosis = approximation.draws(math.prod(shape), rng)
        judged.append(diagnosis)
        for name in drawn.keys() & {"shock_deviation", "region_scale"}:
            # These two are most of a saved fit.
            drawn[name] = to_four_digits(drawn[name])
        by_chain = {name: draws.reshape(shape + draws.shape[1:]) for name, draws in drawn.items()}
        variables |= _labelled(prefix, by_chain)
    posterior, point = regression.parameters.labelled(variables), estimate(regression, found)
    worst = min(judged, key=lambda one: one["effective_share"]) | {"settled": int(point["stable"])}
    convergence = {k: ("region", [v] * posterior.sizes["region"]) for k, v in worst.items()}
    return Solved.independent(posterior, **convergence)._replace(point=point)
