"""Coordinates in which a compartmental model's posterior is nearly a round Gaussian.

Counts fix a few combinations of parameters tightly, such as the growth rate, and leave the rest to
their priors. The posterior is then a thin, curved sheet, along which NUTS creeps and diverges. A
frame stretches it by its curvature at the optimum, and takes out its bend. A poor frame costs
speed, but cannot change the posterior.
"""

import numpy as np
from scipy import stats

from bayesepi.arrays import Array
from bayesepi.inference.objective import BLOWN_UP, Objective
from bayesepi.models import links
from bayesepi.models.compartments.equations import CHANGE
from bayesepi.models.compartments.problem import Frame, products
from bayesepi.models.compartments.unknowns import STEPS, Unknowns

# Above so many unknowns the bend, and then the stretch too, cost more than they save.
_MOST_BENT, _MOST_STRETCHED = 80, 400
_LOOSE_DIRECTIONS = 6
_NEWTON_STEPS = 5
# The spread of an unknown that the optimiser does not see, as a share of its prior's.
_UNSEEN_SPREAD = 0.3
_UNSTRETCHED_SPREAD = 0.03


def frame_of(unknowns: Unknowns, objective: Objective, scores: Array) -> Frame:
    """The frame around an optimum, given as the objective's scores."""
    centre, spread = _at_priors(unknowns)
    slopes = _fill_in(unknowns, objective, scores, centre)
    seen = slopes.any(axis=0)
    if centre.size > _MOST_STRETCHED or not scores.size:
        spread[seen] *= _UNSTRETCHED_SPREAD / _UNSEEN_SPREAD
        return Frame(centre, spread, np.zeros(0))
    with np.errstate(all="ignore"):
        _, sharpness, directions = np.linalg.svd(objective.jacobian(scores), full_matrices=False)
        # The loosest direction comes first.
        axes = (directions / sharpness[:, None])[::-1]
        bent = (
            min(_LOOSE_DIRECTIONS, len(objective.outbreak.free) - 2)
            if centre.size <= _MOST_BENT
            else 0
        )
        bent = max(bent, 0)
        bend = _bend(objective, scores, axes, bent) if bent else axes[:0]
    return Frame(centre, np.vstack([axes @ slopes, np.diag(spread)[~seen]]), bend @ slopes, bent)


def _at_priors(unknowns: Unknowns) -> tuple[Array, Array]:
    """Each slot's median and a spread, on its unbounded scale."""
    centre, spread = np.empty((2, len(unknowns.slots)))
    for index, slot in enumerate(unknowns.slots):
        value, slope = slot.prior.at_score(0)
        centre[index], stretch = links.unbounded(slot.prior, value)
        spread[index] = _UNSEEN_SPREAD * slope * stretch
    return centre, spread


def _fill_in(unknowns: Unknowns, objective: Objective, scores: Array, centre: Array) -> Array:
    """Put the optimum in `centre`. Return the derivatives of the slots by the scores."""
    slopes = np.zeros((scores.size, centre.size))
    for index, (name, prior, regions, level) in enumerate(objective.unknowns):
        value, slope = prior.at_score(scores[index])
        if name == CHANGE:
            later = unknowns.blocks[STEPS].places[regions.start, level - 1 :]
            centre[later] += value
            slopes[index, later] = slope
        else:
            place = np.atleast_1d(unknowns.blocks[name].places)[regions.start or 0]
            centre[place], stretch = links.unbounded(prior, value)
            slopes[index, place] = slope * stretch
    for name, block in unknowns.blocks.items():
        if f"{name}_centre" in unknowns.blocks:
            centre[unknowns.blocks[f"{name}_centre"].places] = centre[block.places].mean()
    return slopes


def _bend(objective: Objective, scores: Array, axes: Array, bent: int) -> Array:
    """How the best tight coordinates move with the products of the loose ones."""
    count = 2 ** int(np.ceil(np.log2(bent * (bent + 1))))
    points = stats.norm.ppf(stats.qmc.Sobol(bent, scramble=False).random(2 * count)[2 : count + 2])
    loose, tight = axes[:bent], axes[bent:]
    # The slope is that of the optimum, and both signs of each point cancel any cubic term.
    points = np.vstack([points, -points])
    found, misfits = zip(
        *(_settle(objective, scores + own @ loose, tight) for own in points), strict=True
    )
    # Points that the posterior would never reach must not set the bend.
    excess = np.array(misfits) - objective.squares(scores)[0] - (points**2).sum(axis=1)
    weights = 1 / (1 + np.maximum(excess, 0) / 4)[:, None]
    pairs = products(points, bent)
    design = np.vstack([pairs * weights, 0.1 * np.eye(pairs.shape[1])])
    targets = np.vstack([np.array(found) * weights, np.zeros((pairs.shape[1], len(tight)))])
    return np.asarray(np.linalg.lstsq(design, targets)[0] @ tight)


def _settle(objective: Objective, start: Array, tight: Array) -> tuple[Array, float]:
    """Gauss–Newton along the tight directions: where it ends, and the misfit there."""
    moved, residuals = np.zeros(len(tight)), objective.residuals(start)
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
