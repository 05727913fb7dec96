"""Sampling a compartmental model's posterior by NUTS, with a check of the solver's accuracy."""

from __future__ import annotations

import threading
from typing import TYPE_CHECKING

from bayesepi.core.quantities import PosteriorDraws
from bayesepi.inference.sampling import Sampling, Solved
from bayesepi.models.compartments import estimation
from bayesepi.models.compartments.derived import step_error
from bayesepi.models.compartments.outbreak import Outbreak
from bayesepi.models.compartments.settings import STEP_TOLERANCE
from bayesepi.seeds import stream

if TYPE_CHECKING:
    from bayesepi.models.compartments.model import Compartmental

_MOST_REFITS = 2


def sample(
    model: Compartmental, joint: Outbreak, seed: int, sampling: Sampling, stop: threading.Event
) -> Solved:
    """Sample the posterior, and add the derived quantities to its draws.

    If the draws reach parameters at which the solver's steps are too coarse, the step is halved
    and the posterior is sampled again, up to `_MOST_REFITS` times.
    """
    coordinates = model.reparameterisation(joint)
    rng = stream(seed, "nuts", *joint.regions)
    for refits in range(_MOST_REFITS + 1):
        solved = coordinates.sample(sampling, rng, stop)
        predictor = model.predictor_of([joint], PosteriorDraws(solved.posterior))
        error = step_error(joint, predictor.parameters(joint))
        if error <= STEP_TOLERANCE or refits == _MOST_REFITS or not joint.refine():
            break
    sizes = {"chain": sampling.chains, "draw": sampling.draws}
    implied = estimation.labelled(joint, estimation.implied_quantities(predictor, seed), sizes)
    posterior = solved.posterior.assign(implied.data_vars)
    steps = joint.plan.steps_per_day
    convergence = solved.convergence.assign(steps_per_day=steps, step_error=error)
    return solved._replace(posterior=posterior, convergence=convergence).by_region()
