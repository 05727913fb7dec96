"""The coordinates in which NUTS samples a compartmental model: nearly a standard Normal.

Counts fix a few combinations of parameters tightly, such as the growth rate, and leave the rest to
their priors. The posterior is then a thin, curved sheet, along which NUTS creeps and diverges. A
`Straightening` removes both faults:

1. It whitens the posterior by the Gauss–Newton Hessian JᵀJ at the optimum, where J is the Jacobian
   of the least-squares residuals.
2. It splits the whitened axes into a few loose ones, which run along the sheet, and the tight
   ones, which cross it. The tight coordinates are profiled out at many loose points, and a
   regression of them on the loose ones gives the sheet's bend, which is subtracted.

The misfit is the objective's sum of squares, which stands for −2 log posterior. A score is a
parameter's standard Normal quantile under its prior. A poor choice here costs speed, but cannot
change the posterior.
"""

import numpy as np
from scipy import linalg, stats

from bayesepi.arrays import Array, Tensor
from bayesepi.core.effects.transmission import WALK
from bayesepi.core.reparameterisation import Point, Reparameterisation
from bayesepi.inference.nuts import Tuning
from bayesepi.inference.straightening import NO_BOUND, Straightening, features
from bayesepi.models.compartments.equations import CHANGE
from bayesepi.models.compartments.objective import BLOWN_UP, Objective
from bayesepi.models.compartments.outbreak import Outbreak
from bayesepi.models.compartments.transmission import STEPS
from bayesepi.probability.algebra import NUMPY, Algebra, flattened
from bayesepi.probability.parameters import to_unbounded

# Chains start up to so many approximate posterior standard deviations from the optimum.
_JITTER = 2.0
# Above this many unknowns, the bend costs more than it saves.
_MOST_BENT = 80
# Above this many, so does whitening by a full matrix, and each unknown is only scaled.
_MOST_WHITENED = 400
# The most loose axes, for a model without and with bands of age.
_MOST_LOOSE = 5
_MOST_LOOSE_BY_AGE = 6
# The sheet is followed along each loose axis to these distances, in standard deviations.
_DISTANCES = np.arange(0.25, 5.1, 0.25)
# A point whose misfit is this far above the optimum's is dropped, and ends the sweep.
_LARGEST_RISE_IN_MISFIT = 45
# A soft bound needs the misfit to be this far above its parabola.
_EXCESS_MISFIT_AT_BOUND = 4
# It also needs −2 log density to have risen by this much, to under 1/1000 of the centre's density.
# A point that is dropped for its misfit needs neither test.
_DEVIANCE_RISE_AT_BOUND = 14
# The sampler is slow to explore what lies past a bound. So a sweep sets none if it fails nearer
# than this many standard deviations, or if the equations have a kink.
_NEAREST_BOUND = 2.5
# In the regression for the bend, a point's residual is halved at this excess misfit, so its weight
# in the sum of squares is a quarter.
_EXCESS_MISFIT_AT_HALF_WEIGHT = 4
_RIDGE_PENALTY = 0.01
# The sd of the quasi-random points at which the sheet is visited between the loose axes.
_OFF_AXIS_SD = 1.5
# The number of those points is this times the square of the number of loose axes, but at most 254.
_OFF_AXIS_POINTS = 8
_MOST_GAUSS_NEWTON_STEPS = 5
# The shares of a Gauss–Newton step that are tried in turn, until one lowers the misfit.
_BACKTRACKING = (1, 0.3, 0.1)
# A step with a squared length under this, in posterior variances, is the last.
_CONVERGED_SQUARED_STEP = 0.1
# The sd given to an unknown that is not optimised, such as a dispersion, as a share of its prior's.
_UNOPTIMISED_SD_SHARE = 0.3
# The same share for an optimised unknown, where there are too many to whiten.
_UNWHITENED_SD_SHARE = 0.03


class OutbreakCoordinates(Reparameterisation):
    """The posterior straightened about an optimum, which is given as the objective's scores.

    Changes of transmission are sampled as levels, which are the running sums of their steps.

    Attributes
    ----------
    steering
        For a random walk, the correction that is added to each sampled level. See `steering.py`.
    straightening
        The map from the sampler's position to the parameters on their unbounded scale.
    non_centring
        For each effect's deviations, the power of their sd by which they are scaled: 0 is the
        centred parameterisation, and 1 the non-centred one.
    """

    joint: Outbreak
    seeks_modes = True

    def __init__(self, objective: Objective, scores: Array) -> None:
        """Build the coordinates about the optimum at `scores`, shape (score,).

        A random walk in transmission is steered, unless the model has bands of age (`contacts`).
        That switches steering on in `objective` too, so it comes before the straightening, which
        has to describe the steered posterior.
        """
        outbreak = objective.outbreak
        has_walk = outbreak.model.transmission == WALK and outbreak.live_changes.size
        self.steering = (
            objective.steer(scores) if has_walk and not outbreak.model.contacts else None
        )
        self.straightening = _straightening_at(objective, scores)
        if outbreak.model.contacts:
            # Gradients cost so much that a run must not be lost to a divergence.
            self.tuning = Tuning(target_accept=0.99, warm_up=0.4)
            self.seeks_modes = False
        self.non_centring = _non_centring_weights(objective, scores)
        super().__init__(outbreak, np.zeros(self.straightening.centre.size), _JITTER)

    def point(self, position: Tensor, xp: Algebra) -> Point:
        """Map a position, shape (…, coordinate), to the unbounded parameters and the log Jacobian.

        The straightening is applied first, and then up to three more maps:

        1. Partial non-centring multiplies each deviation by exp(weight × (u − u₀)), where u is its
           sd on the unbounded scale, usually the log, and u₀ is that at the centre.
        2. Steering adds to each level of log transmission a feedback correction, which draws the
           epidemic back towards the optimum's trajectory.
        3. The levels, shape (…, region, change), are differenced into the model's steps.

        In the last two, each level is shifted by a function of earlier levels and of the other
        parameters, so their Jacobian determinant is 1. Steering has to solve the equations, so the
        point then carries the daily means as well.
        """
        vector, log_jacobian = self.straightening.unknowns(position, xp)
        unbounded = self.parameters.split(vector)
        events = None
        joint = self.joint
        # Shape (region, change). A change before a region's epidemic is under way has no effect.
        live = joint.live_changes
        for name, weight in self.non_centring.items():
            # A deviation widens with its sd as far as its prior, and not the counts, holds it.
            sd = joint.effects.deviations[name].sd
            log_sd_ratio = (
                unbounded[sd] - self.straightening.centre[self.parameters.blocks[sd].places]
            )
            unbounded[name] = unbounded[name] * xp.exp(
                log_sd_ratio[(..., *[None] * weight.ndim)] * weight
            )
            log_jacobian = log_jacobian + log_sd_ratio * weight.sum()
        if steering := self.steering:
            p = self.parameters.values(unbounded, xp)
            tallies = joint.tallies(steering.solver, p, unbounded[STEPS] * live, xp, steering.extra)
            # The steered solver tallies each correction as a factor, at the indices `cells`.
            unbounded[STEPS] = (
                unbounded[STEPS] + xp.log(flattened(tallies, 3)[..., steering.cells]) * live
            )
            events = joint.daily_means(tallies, p, xp)
        if STEPS in unbounded:
            # From levels to steps: step[k] = level[k] − level[k−1].
            unbounded[STEPS] = unbounded[STEPS] - (unbounded[STEPS] * live) @ np.eye(
                live.shape[1], k=1
            )
        return Point(unbounded, log_jacobian, events)


def _non_centring_weights(objective: Objective, scores: Array) -> dict[str, Array]:
    """The weight of partial non-centring for each effect's deviations whose sd is estimated.

    It is a deviation's posterior variance over its prior variance: near 0 where the counts fix the
    deviation, and near 1 where only its prior does. Each array has its parameter's shape.
    """
    blocks = objective.outbreak.parameters.blocks
    deviations = objective.outbreak.effects.deviations
    names = [name for name, deviation in deviations.items() if deviation.sd in blocks]
    variances = objective.variances(scores) if names else np.zeros(0)
    unknowns = np.array([unknown.name for unknown in objective.unknowns])
    return {
        name: variances[unknowns == name].reshape(blocks[name].places.shape).clip(0, 1)
        for name in names
    }


def _loose_count(objective: Objective, size: int) -> int:
    """The number of loose axes along which a bend is sought, for `size` sampled unknowns.

    It is the number of optimised parameters, less the combinations that the counts are taken to
    fix, up to a cap. Without bands of age, a parameter counts once however many regions have it.
    """
    if size > _MOST_BENT:
        return 0
    outbreak = objective.outbreak
    if outbreak.model.contacts:
        # Each band's counts fix little more than its susceptibility times its reported share.
        # So one combination is taken as fixed for each band, and one more for the whole outbreak.
        unfixed = objective.parameter_count - len(outbreak.regions) - 1
        return min(max(unfixed, 0), _MOST_LOOSE_BY_AGE)
    # Counts fix at least two combinations: a growth rate and a level.
    free = {unknown.name for unknown in objective.unknowns[: objective.parameter_count]}
    return min(_MOST_LOOSE, max(len(free) - 2, 0))


def _straightening_at(objective: Objective, scores: Array) -> Straightening:
    """The whitening and the bend of the posterior about the optimum at `scores`.

    With the singular value decomposition J = U S Vᵀ, the rows of S⁻¹ Vᵀ are axes in the space of
    scores, each one approximate posterior sd long. They are carried linearly to the unbounded
    scale. An unknown that is not optimised gets an axis of its own, scaled by its prior's sd.

    With no loose axes there is no bend. With no scores, or more than `_MOST_WHITENED` unknowns,
    there is no whitening either, and each unknown is only scaled.
    """
    centre, sd = objective.outbreak.parameters.linearised()
    sd *= _UNOPTIMISED_SD_SHARE
    # Shape (score, sampled unknown). It carries an axis from the scores to the unbounded scale.
    to_sampled = _write_optimum(objective, scores, centre)
    optimised = to_sampled.any(axis=0)
    if centre.size > _MOST_WHITENED or not scores.size:
        sd[optimised] *= _UNWHITENED_SD_SHARE / _UNOPTIMISED_SD_SHARE
        return Straightening(centre, sd)
    loose = _loose_count(objective, centre.size)
    other_axes = np.diag(sd)[~optimised]
    with np.errstate(all="ignore"):
        jacobian = objective.jacobian(scores)
        _, singular_values, directions = np.linalg.svd(jacobian, full_matrices=False)
        axes = directions / singular_values[:, None]
        if not loose:
            return Straightening(centre, np.vstack([axes @ to_sampled, other_axes]))
        # Rotated so that the first axis moves the loosest parameter, and the later ones hold it.
        axes = linalg.qr(axes[:, : objective.parameter_count], pivoting=True)[0].T @ axes
        bend, bound_distances = _trace_sheet(objective, scores, axes, loose)
    all_axes = np.vstack([axes @ to_sampled, other_axes])
    bounds = bound_distances * [[-1], [1]]
    return Straightening(centre, all_axes, loose, bend @ axes[loose:] @ to_sampled, bounds)


def _write_optimum(objective: Objective, scores: Array, centre: Array) -> Array:
    """Write the optimum into `centre`, the vector of sampled unknowns on their unbounded scale.

    Returns the derivatives of those unknowns by the scores, shape (score, sampled unknown). The sds
    of deviations and of steps, and the means of pooled parameters, are written too. They have no
    scores, so their columns are zero. Any other unknown without a score keeps its value.
    """
    blocks = objective.outbreak.parameters.blocks
    derivatives = np.zeros((scores.size, centre.size))
    effects = objective.outbreak.effects
    effect_values = objective.effects.values(scores[objective.effect_slice])
    for name in (name for name in effects.scales if name in blocks):
        centre[blocks[name].places] = to_unbounded(blocks[name].priors[0], effect_values[name])[0]
    for index, (name, prior, regions, level) in enumerate(objective.unknowns):
        value, value_by_score = prior.at_score(scores[index])
        if name in effects.deviations:
            # The optimiser has a deviation in units of its sd, and the sampler has it unscaled.
            entry = objective.effects.entries[index - objective.effect_slice.start][1]
            place = blocks[name].places.flat[entry]
            sd = effect_values[effects.deviations[name].sd]
            centre[place] = sd * value
            derivatives[index, place] = sd
        elif name == CHANGE:
            # Levels are sampled, and a step moves its own level and every later one.
            later = blocks[STEPS].places[regions.start, level - 1 :]
            centre[later] += value
            derivatives[index, later] = value_by_score
        else:
            place = np.atleast_1d(blocks[name].places)[regions.start or 0]
            centre[place], unbounded_by_value = to_unbounded(prior, value)
            derivatives[index, place] = value_by_score * unbounded_by_value
    if "transmission_sd" in blocks:
        prior = blocks["transmission_sd"].priors[0]
        centre[blocks["transmission_sd"].places] = to_unbounded(prior, objective.step_sd)[0]
    # A pooled parameter's shared mean starts at the mean of the regions' values.
    for name, block in blocks.items():
        if f"{name}_centre" in blocks:
            centre[blocks[f"{name}_centre"].places] = centre[block.places].mean()
    return derivatives


def _trace_sheet(
    objective: Objective, scores: Array, axes: Array, loose_count: int
) -> tuple[Array, Array]:
    """Follow the posterior's sheet along its loose axes, and return its bend and its bounds.

    `axes` has shape (axis, score), and its first `loose_count` rows are loose. The results are:

    - the coefficients of a ridge regression of the best tight coordinates on the `features` of the
      loose ones, shape (feature, tight axis);
    - how far each loose coordinate can go down and up before the fit breaks down, shape
      (2, loose axis). It does so, for example, where a reported share is so small that more people
      would be infected than there are.
    """
    loose, tight = axes[:loose_count], axes[loose_count:]
    lowest = (objective.residuals(scores) ** 2).sum()
    # For each point visited: its loose coordinates, its best tight ones, and how far its misfit
    # lies above the parabola of a standard Normal.
    points = [np.zeros(loose_count)]
    tight_offsets = [np.zeros(len(tight))]
    excess = [0.0]

    def visit(point: Array, guess: Array) -> bool:
        """Profile the tight coordinates at a loose point. Record it, and say so, if it fits."""
        offset, misfit = _profile_tight(objective, scores + point @ loose, tight, guess)
        if within := misfit - lowest < _LARGEST_RISE_IN_MISFIT:
            points.append(point)
            tight_offsets.append(offset)
            excess.append(max(misfit - lowest - point @ point, 0))
        return bool(within)

    def regression() -> Array:
        """The weighted ridge regression's coefficients, from the points visited so far."""
        # Points that the posterior would hardly reach count for less.
        weights = 1 / (1 + np.array(excess)[:, None] / _EXCESS_MISFIT_AT_HALF_WEIGHT)
        design = features(np.array(points), loose_count, NUMPY) * weights
        ridge = _RIDGE_PENALTY * np.eye(design.shape[1])
        targets = np.array(tight_offsets) * weights
        return np.linalg.solve(design.T @ design + ridge, design.T @ targets)

    def marginal_deviance(point: Array, offset: Array) -> float:
        """−2 log marginal density of a loose point, by Laplace's method over the tight axes."""
        moved_scores = scores + point @ loose + offset @ tight
        tight_jacobian = objective.jacobian(moved_scores) @ tight.T
        misfit = (objective.residuals(moved_scores) ** 2).sum()
        return float(misfit + np.linalg.slogdet(tight_jacobian.T @ tight_jacobian)[1])

    def fell_away(point: Array) -> bool:
        """Whether the density has dropped steeply at the point that was last recorded."""
        if not excess[-1] > _EXCESS_MISFIT_AT_BOUND:
            return False
        rise = marginal_deviance(point, tight_offsets[-1]) - central_deviance
        return rise > _DEVIANCE_RISE_AT_BOUND

    smooth = not objective.solver.system.has_kinks
    central_deviance = marginal_deviance(points[0], tight_offsets[0])
    bounds = np.full((2, loose_count), NO_BOUND)
    # Sweep outwards along each loose axis: down for side 0, and up for side 1.
    for side, axis in np.ndindex(bounds.shape):
        before = last = tight_offsets[0]
        for distance in _DISTANCES:
            point = distance * (2 * side - 1) * np.eye(loose_count)[axis]
            extrapolated = 2 * last - before
            if not visit(point, extrapolated) or fell_away(point):
                bounds[side, axis] = distance if smooth and distance >= _NEAREST_BOUND else NO_BOUND
                break
            before, last = last, tight_offsets[-1]
    # Points between the axes show how the axes interact.
    if loose_count > 1:
        # The sequence's first two points are a corner and the centre, and are skipped.
        sobol = stats.qmc.Sobol(loose_count, scramble=False).random(256)
        uniform = sobol[2 : 2 + _OFF_AXIS_POINTS * loose_count**2]
        off_axis = _OFF_AXIS_SD * stats.norm.ppf(uniform)
        guesses = features(off_axis, loose_count, NUMPY) @ regression()
        for point, guess in zip(off_axis, guesses, strict=True):
            visit(point, guess)
    return regression(), bounds


def _profile_tight(
    objective: Objective, start: Array, tight: Array, offset: Array
) -> tuple[Array, float]:
    """Minimise the misfit at scores = start + offset @ tight over the offset, by Gauss–Newton.

    `tight` has shape (tight axis, score), and `offset` is the first guess, shape (tight axis,).
    Returns the best offset and the misfit there.
    """
    residuals = objective.residuals(start + offset @ tight)
    for _ in range(_MOST_GAUSS_NEWTON_STEPS):
        if np.abs(residuals).max() >= BLOWN_UP:
            break
        step = np.linalg.lstsq(objective.jacobian(start + offset @ tight) @ tight.T, -residuals)[0]
        for share in _BACKTRACKING:
            tried = objective.residuals(start + (offset + share * step) @ tight)
            if tried @ tried < residuals @ residuals:
                offset, residuals = offset + share * step, tried
                break
        if step @ step < _CONVERGED_SQUARED_STEP:
            break
    return offset, float(residuals @ residuals)
