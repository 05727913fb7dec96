"""Treating a single model's draws and an ensemble's alike."""

from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.counts.dataset import region_names
from bayesepi.counts.series import series_of
from bayesepi.models.automaton.base import CASUIR
from bayesepi.models.base import Draws, Model
from bayesepi.models.compartments.base import Compartmental
from bayesepi.models.curve.projector import CurveProjector
from bayesepi.models.projector import Projector
from bayesepi.models.series.base import Recurrent
from bayesepi.models.simulated.base import Simulated
from bayesepi.models.simulated.projector import SimulatedProjector
from bayesepi.models.simulated.task import tasks_of
from bayesepi.models.sindy.base import SINDy
from bayesepi.results.curves import require_curve
from bayesepi.results.quantities import flat_draws, region_draws


class Part(NamedTuple):
    """The draws that come from one model, and their places among all the fit's draws."""

    projector: Projector
    positions: Array


def gather(parts: Iterable[Part], compute: Callable[[Projector], Array]) -> Array:
    """Compute an array over (anything, draw) for each part, and put the draws back in order."""
    parts = list(parts)
    values = np.concatenate([compute(part.projector) for part in parts], axis=-1)
    return values[..., np.argsort(np.concatenate([part.positions for part in parts]))]


def projector_of(
    model: Model,
    counts: xr.Dataset,
    sampled: xr.Dataset,
    convergence: xr.Dataset | None = None,
    positions: Array | slice = slice(None),
) -> Projector:
    """What a single model's draws, or those at some positions, imply."""
    if isinstance(model, Recurrent):
        return model.projector(counts, sampled, positions)
    if isinstance(model, CASUIR):
        from bayesepi.models.automaton.projector import AutomatonProjector
        from bayesepi.models.automaton.window import Window

        shared = {str(name): flat_draws(own)[positions] for name, own in sampled.items()}
        return AutomatonProjector(Window(model, counts), shared)

    @lru_cache(maxsize=64)
    def draws(region: str) -> Draws:
        every = region_draws(sampled.drop_vars("Rt", errors="ignore"), region)
        return {name: values[positions] for name, values in every.items()}

    if isinstance(model, Simulated):
        return SimulatedProjector(tasks_of(model, counts), draws)
    if isinstance(model, SINDy):
        from bayesepi.models.sindy.projector import SINDyProjector
        from bayesepi.models.sindy.window import usable_windows

        return SINDyProjector(usable_windows(model, counts), draws)
    if isinstance(model, Compartmental):
        from bayesepi.models.compartments.outbreak import outbreaks
        from bayesepi.models.compartments.projector import CompartmentProjector

        groups = outbreaks(model, counts)
        if convergence is not None:
            for group in groups:
                group.use_steps(int(convergence["steps_per_day"].sel(region=group.regions[0])))
        return CompartmentProjector(groups, draws)
    fitted = counts.sel(region=region_names(sampled))
    return CurveProjector(require_curve(model), series_of(next(iter(fitted.values()))), draws)
