"""The coordinates in which a compartmental model is sampled: nearly a round Gaussian.

Counts fix a few combinations of parameters tightly, such as the growth rate, and leave the rest to
their priors. The posterior is then a thin, curved sheet, along which NUTS creeps and diverges. A
`Straightening` stretches it by its curvature at the optimum, and takes out its bend.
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
# Above so many unknowns the bend, and then the stretch too, cost more than they save.
_MOST_BENT, _MOST_STRETCHED = 80, 400
_LOOSE_PARAMETERS, _LOOSE_BY_AGE = 5, 6
# The sheet is followed this many standard deviations out, unless its misfit grows by so much.
_DISTANCES, _FURTHEST_MISFIT = np.arange(0.25, 5.1, 0.25), 45
# A soft bound stands where the misfit has left its parabola, and the density is under 1/1000 of the
# centre's. The sampler is slow to explore what lies past one, so a sweep that fails early, or at
# a kink in the equations, sets none.
_CLIFF, _RARE, _NEAREST_BOUND = 4, 14, 2.5
_RIDGE = 0.01
_NEWTON_STEPS = 5
# The spread of an unknown that the optimiser does not see, as a share of its prior's.
_UNSEEN_SPREAD = 0.3
_UNSTRETCHED_SPREAD = 0.03


class OutbreakCoordinates(Reparameterisation):
    """The posterior straightened about an optimum, given as the objective's scores.

    Changes of transmission are sampled as levels, the running sums of their steps, and with
    `steering` as they are before it.
    """

    joint: Outbreak
    seeks_modes = True

    def __init__(self, objective: Objective, scores: Array) -> None:
        outbreak = objective.outbreak
        walks = outbreak.model.transmission == WALK and outbreak.live_changes.size
        self.steering = objective.steer(scores) if walks and not outbreak.model.contacts else None
        self.straightening = _straightening_at(objective, scores)
        if outbreak.model.contacts:
            # Gradients cost so much that a run must not be lost to a divergence.
            self.tuning, self.seeks_modes = Tuning(target_accept=0.99, warm_up=0.4), False
        self.leanings = _leanings(objective, scores)
        super().__init__(outbreak, np.zeros(self.straightening.centre.size), _JITTER)

    def point(self, position: Tensor, xp: Algebra) -> Point:
        vector, log_jacobian = self.straightening.unknowns(position, xp)
        u, events = self.parameters.split(vector), None
        joint, live = self.joint, self.joint.live_changes
        for name, leaning in self.leanings.items():
            # A deviation widens with its sd as far as its prior, and not the counts, holds it.
            sd = joint.effects.deviations[name].sd
            rise = u[sd] - self.straightening.centre[self.parameters.blocks[sd].places]
            u[name] = u[name] * xp.exp(rise[(..., *[None] * leaning.ndim)] * leaning)
            log_jacobian = log_jacobian + rise * leaning.sum()
        if steering := self.steering:
            p = self.parameters.values(u, xp)
            tallies = joint.tallies(steering.solver, p, u[STEPS] * live, xp, steering.extra)
            u[STEPS] = u[STEPS] + xp.log(flattened(tallies, 3)[..., steering.cells]) * live
            events = joint.daily_means(tallies, p, xp)
        if STEPS in u:
            u[STEPS] = u[STEPS] - (u[STEPS] * live) @ np.eye(live.shape[1], k=1)
        return Point(u, log_jacobian, events)


def _leanings(objective: Objective, scores: Array) -> dict[str, Array]:
    """For each effect's deviations whose sd is estimated: their posterior over prior variance."""
    outbreak, blocks = objective.outbreak, objective.outbreak.parameters.blocks
    names = [k for k, own in outbreak.effects.deviations.items() if own.sd in blocks]
    variances = objective.variances(scores) if names else np.zeros(0)
    unknowns = np.array([unknown.name for unknown in objective.unknowns])
    return {k: variances[unknowns == k].reshape(blocks[k].places.shape).clip(0, 1) for k in names}


def _straightening_at(objective: Objective, scores: Array) -> Straightening:
    centre, spread = objective.outbreak.parameters.linearised()
    spread *= _UNSEEN_SPREAD
    slopes = _fill_in(objective, scores, centre)
    seen = slopes.any(axis=0)
    if centre.size > _MOST_STRETCHED or not scores.size:
        spread[seen] *= _UNSTRETCHED_SPREAD / _UNSEEN_SPREAD
        return Straightening(centre, spread)
    most = _LOOSE_PARAMETERS if centre.size <= _MOST_BENT else 0
    # Counts fix at least a growth rate and a level.
    free = {unknown.name for unknown in objective.unknowns[: objective.parameter_count]}
    loose = min(most, max(len(free) - 2, 0))
    if objective.outbreak.model.contacts:
        # Each band's counts fix little more than its susceptibility times its reported share.
        loose = (
            min(objective.parameter_count - len(objective.outbreak.regions) - 1, _LOOSE_BY_AGE)
            if most
            else 0
        )
    with np.errstate(all="ignore"):
        _, sharpness, directions = np.linalg.svd(objective.jacobian(scores), full_matrices=False)
        axes = directions / sharpness[:, None]
        if not loose:
            return Straightening(centre, np.vstack([axes @ slopes, np.diag(spread)[~seen]]))
        # Turned so that the first axis moves the loosest parameter, and the later ones hold it.
        axes = linalg.qr(axes[:, : objective.parameter_count], pivoting=True)[0].T @ axes
        bend, ends = _follow(objective, scores, axes, loose)
    stretch = np.vstack([axes @ slopes, np.diag(spread)[~seen]])
    return Straightening(centre, stretch, loose, bend @ axes[loose:] @ slopes, ends * [[-1], [1]])


def _fill_in(objective: Objective, scores: Array, centre: Array) -> Array:
    """Put the optimum in `centre`. Return the derivatives of the unknowns by the scores."""
    blocks, slopes = objective.outbreak.parameters.blocks, np.zeros((scores.size, centre.size))
    effects = objective.outbreak.effects
    of_effects = objective.effects.values(scores[objective.of_effects])
    for name in (name for name in effects.scales if name in blocks):
        centre[blocks[name].places] = to_unbounded(blocks[name].priors[0], of_effects[name])[0]
    for index, (name, prior, regions, level) in enumerate(objective.unknowns):
        value, slope = prior.at_score(scores[index])
        if name in effects.deviations:
            entry = objective.effects.entries[index - objective.of_effects.start][1]
            place, sd = blocks[name].places.flat[entry], of_effects[effects.deviations[name].sd]
            centre[place], slopes[index, place] = sd * value, sd
        elif name == CHANGE:
            later = blocks[STEPS].places[regions.start, level - 1 :]
            centre[later] += value
            slopes[index, later] = slope
        else:
            place = np.atleast_1d(blocks[name].places)[regions.start or 0]
            centre[place], stretch = to_unbounded(prior, value)
            slopes[index, place] = slope * stretch
    if "transmission_sd" in blocks:
        prior = blocks["transmission_sd"].priors[0]
        centre[blocks["transmission_sd"].places] = to_unbounded(prior, objective.step_sd)[0]
    for name, block in blocks.items():
        if f"{name}_centre" in blocks:
            centre[blocks[f"{name}_centre"].places] = centre[block.places].mean()
    return slopes


def _follow(objective: Objective, scores: Array, axes: Array, count: int) -> tuple[Array, Array]:
    """The best tight coordinates, regressed on the features of the loose ones.

    Also how far each loose one can go either way before the fit breaks down, as when a reported
    share is so small that more people would be infected than there are.
    """
    loose, tight = axes[:count], axes[count:]
    lowest = (objective.residuals(scores) ** 2).sum()
    points, offsets, excess = [np.zeros(count)], [np.zeros(len(tight))], [0.0]

    def visit(point: Array, guess: Array) -> bool:
        moved, misfit = _settle(objective, scores + point @ loose, tight, guess)
        if within := misfit - lowest < _FURTHEST_MISFIT:
            points.append(point)
            offsets.append(moved)
            excess.append(max(misfit - lowest - point @ point, 0))
        return bool(within)

    def fitted() -> Array:
        # Points that the posterior would hardly reach count for less.
        weights = 1 / (1 + np.array(excess)[:, None] / 4)
        terms = features(np.array(points), count, NUMPY) * weights
        ridge = _RIDGE * np.eye(terms.shape[1])
        return np.linalg.solve(terms.T @ terms + ridge, terms.T @ (np.array(offsets) * weights))

    def rarity(point: Array, moved: Array) -> float:
        """−2 log density of the loose coordinates, which allows for the room in the tight ones."""
        at = scores + point @ loose + moved @ tight
        slopes = objective.jacobian(at) @ tight.T
        return float((objective.residuals(at) ** 2).sum() + np.linalg.slogdet(slopes.T @ slopes)[1])

    smooth = not objective.solver.system.has_kinks
    central = rarity(points[0], offsets[0])
    ends = np.full((2, count), NO_BOUND)
    for side, axis in np.ndindex(ends.shape):
        before = last = offsets[0]
        for distance in _DISTANCES:
            point = distance * (2 * side - 1) * np.eye(count)[axis]
            if not visit(point, 2 * last - before) or (
                excess[-1] > _CLIFF and rarity(point, offsets[-1]) - central > _RARE
            ):
                ends[side, axis] = distance if smooth and distance >= _NEAREST_BOUND else NO_BOUND
                break
            before, last = last, offsets[-1]
    if count > 1:
        spread = stats.qmc.Sobol(count, scramble=False).random(256)[2 : 2 + 8 * count**2]
        across = 1.5 * stats.norm.ppf(spread)
        for point, guess in zip(across, features(across, count, NUMPY) @ fitted(), strict=True):
            visit(point, guess)
    return fitted(), ends


def _settle(objective: Objective, start: Array, tight: Array, moved: Array) -> tuple[Array, float]:
    """Gauss–Newton along the tight directions: where it ends, and the misfit there."""
    residuals = objective.residuals(start + moved @ tight)
    for _ in range(_NEWTON_STEPS):
        if np.abs(residuals).max() >= BLOWN_UP:
            break
        step = np.linalg.lstsq(objective.jacobian(start + moved @ tight) @ tight.T, -residuals)[0]
        for share in (1, 0.3, 0.1):
            tried = objective.residuals(start + (moved + share * step) @ tight)
            if tried @ tried < residuals @ residuals:
                moved, residuals = moved + share * step, tried
                break
        if step @ step < 0.1:
            break
    return moved, float(residuals @ residuals)
