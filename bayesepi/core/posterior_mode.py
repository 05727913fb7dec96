"""The posterior mode of a joint distribution: the point estimate of a family that has no other."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayesepi.core.joint import Joint
from bayesepi.core.predictor import Predictor
from bayesepi.core.quantities import PosteriorDraws
from bayesepi.core.reporting import Row
from bayesepi.core.validation import over_all_regions
from bayesepi.inference.mode import find_mode
from bayesepi.probability.algebra import NUMPY


def posterior_mode(joint: Joint[Any]) -> tuple[xr.Dataset, bool]:
    """Return the mode as a single draw, and whether the search for it converged.

    The density is that of the unknowns on their unbounded scales. The search moves in units of each
    prior's standard deviation, from its median.
    """
    parameters = joint.parameters
    centre, slope = parameters.linearised()
    scores, converged = find_mode(
        lambda points: joint.log_density(parameters.split(centre + slope * points), NUMPY),
        centre.size,
    )
    unbounded = parameters.split((centre + slope * scores)[None, None])
    return joint.named(parameters.values(unbounded, NUMPY)), converged


def _r_squared(row: Row, predictor: Predictor) -> float:
    """Return R² = 1 − mean(residual²) / var(count) of one series, or NaN if it is constant."""
    expected = predictor.expected_reports(row.series.region, row.signal)[:, 0]
    residuals = row.series.count - expected
    variance = row.series.count.var()
    return float(1 - np.mean(residuals**2) / variance) if variance else np.nan


def mode_estimate(joints: Sequence[Joint[Any]], counts: xr.Dataset) -> xr.Dataset:
    """Return the modes over `region`, each with `r_squared`, `stable` and a `note` if it is not."""
    points = []
    for joint in joints:
        mode, converged = posterior_mode(joint)
        predictor = joint.model.predictor_of([joint], PosteriorDraws(mode))
        main_rows = [row for row in joint.rows if row.signal == joint.rows[0].signal]
        note = "" if converged else "the search for the mode did not settle"
        point = joint.model.completed(joint, mode, None).isel(chain=0, draw=0, drop=True)
        points.append(
            point.assign(
                r_squared=("region", [_r_squared(row, predictor) for row in main_rows]),
                stable=("region", [converged] * len(main_rows)),
                note=("region", [note] * len(main_rows)),
            )
        )
    return over_all_regions(points, counts)
