"""The renewal model's mode and its Laplace approximation, and its draws as a Dataset.

The unknowns are of two kinds. The scales, such as a walk's sd and the dispersion, set spreads and
noise. The rest set the means, and given the scales their posterior is close to Gaussian. A joint is
the joint distribution of one region, or of all the regions that are fitted together.
"""

import math
import threading
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.core.latent import LatentJoint
from bayesepi.inference.block_laplace import BlockLaplace
from bayesepi.inference.laplace import Laplace
from bayesepi.inference.precision import to_four_digits, to_seven_digits
from bayesepi.inference.sampling import LAPLACE, Sampling, Solved
from bayesepi.models.renewal.joint import RenewalJoint
from bayesepi.probability.algebra import NUMPY
from bayesepi.probability.parameters import Parameters, Values
from bayesepi.seeds import stream

# Large arrays from which no forecast is computed, so that four digits of them are enough.
_ONLY_REPORTED = {"Rt", "latest_growth_rate", "generation_interval_mean"}


class Mode(NamedTuple):
    """One joint's posterior mode.

    Attributes
    ----------
    parameters
        The values by name, as one draw, with shape (1, 1, …).
    infections
        The infections on the table's dates. Shape (region, date).
    settled
        Whether the search for the mode converged.
    """

    parameters: Values
    infections: Array
    settled: bool


def stacked(
    joints: Sequence[RenewalJoint], unknowns: Sequence[Mapping[str, Array]], seed: int | None = None
) -> xr.Dataset:
    """Put the draws of all joints, and the quantities derived from them, in one Dataset.

    `unknowns` has each joint's draws by name, with shape (chain, draw, …). Concatenating arrays is
    far quicker than joining a Dataset for each region. `seed` is for the derived quantities that
    are random, such as severity ratios. Without it they are at their medians.
    """
    by_joint = []
    for joint, p in zip(joints, unknowns, strict=True):
        drawn = {name: p[name] for name in joint.parameters.blocks}
        by_joint.append(joint.quantities(drawn) | joint.implied(drawn, seed))
    regions = np.array([region for joint in joints for region in joint.regions], dtype=object)
    merged = by_joint[0]
    if len(by_joint) > 1:
        merged = {
            name: (dims, np.concatenate([one[name][1] for one in by_joint], axis=2))
            for name, (dims, _) in merged.items()
        }
    return Parameters(**joints[0].parameters.coords | {"region": regions}).labelled(merged)


def _approximation(joint: RenewalJoint) -> tuple[LatentJoint, Laplace | BlockLaplace]:
    """Split a joint's unknowns into scales and the rest, and find its Laplace approximation.

    A region alone has few enough unknowns for their Gaussian to be found at many values of the
    scales at once. Regions that are fitted together are solved in blocks.
    """
    latent = LatentJoint(joint, joint.scales)
    if joint.model.regions_joined:
        return latent, BlockLaplace(latent, latent.places(joint.effects.multimodal))
    return latent, Laplace(latent)


def _mode(joint: RenewalJoint, latent: LatentJoint, laplace: Laplace | BlockLaplace) -> Mode:
    """The parameters and infections at the centre of a Laplace approximation."""
    p = latent.values(laplace.vector[None, None], laplace.scores[None, None])
    daily = joint.fitted_infections(joint.shaped(p), NUMPY)
    return Mode(p, daily[0, 0][:, joint.layout.day_of_date], laplace.settled)


def _point(joints: Sequence[RenewalJoint], modes: Sequence[Mode]) -> xr.Dataset:
    """The modes as a point estimate by region, with a note wherever the search did not converge."""
    settled = [mode.settled for mode in modes for _ in mode.infections]
    return (
        stacked(joints, [mode.parameters for mode in modes])
        .isel(chain=0, draw=0, drop=True)
        .assign(
            infections=(("region", "date"), np.concatenate([mode.infections for mode in modes])),
            stable=("region", settled),
            note=("region", np.where(settled, "", "the search for the mode did not settle")),
        )
    )


def point_estimate(joints: Sequence[RenewalJoint]) -> xr.Dataset:
    """Each region's mode, at the centre of its scales' posterior."""
    return _point(joints, [_mode(joint, *_approximation(joint)) for joint in joints])


def _rounded(name: str, draws: Array) -> Array:
    """Round a parameter's draws so that a saved fit is small.

    Derived quantities are computed from the rounded draws, so that the two agree. A walk's steps
    are near zero, so four digits of them are as fine as seven of the others.
    """
    return to_four_digits(draws) if name.endswith("_steps") else to_seven_digits(draws)


def approximate(
    joints: Sequence[RenewalJoint], seed: int, sampling: Sampling, stop: threading.Event
) -> Solved:
    """Draw from the Laplace approximation of each joint, and attach its diagnostics and mode."""
    shape = (sampling.chains, sampling.draws)
    drawn, modes, diagnostics = [], [], []
    for joint in joints:
        latent, laplace = _approximation(joint)
        *parts, diagnoses = laplace.draws(math.prod(shape), stream(seed, LAPLACE, *joint.regions))
        for diagnosis in diagnoses if isinstance(diagnoses, list) else [diagnoses]:
            diagnostics.append(diagnosis | {"settled": int(laplace.settled)})
        draws = latent.values(*(part.reshape(*shape, part.shape[-1]) for part in parts))
        drawn.append({name: _rounded(name, values) for name, values in draws.items()})
        modes.append(_mode(joint, latent, laplace))
    convergence = {name: ("region", [one[name] for one in diagnostics]) for name in diagnostics[0]}
    posterior = stacked(joints, drawn, seed)
    for name in posterior.keys() & _ONLY_REPORTED:
        posterior[name].values = to_four_digits(posterior[name].values)
    solved = Solved.independent(posterior, **convergence)
    return solved._replace(point=_point(joints, modes))
