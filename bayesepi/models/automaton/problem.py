"""The arrays that the automaton's likelihood is fed, and its draws under their names."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import xarray as xr

from bayesepi.arrays import Array, Tensor
from bayesepi.models.automaton.coordinates import CONTRASTS, STEPS, Coordinates
from bayesepi.models.automaton.window import WEEK, Window
from bayesepi.models.base import Density, Problem

POSITION = "position"
# How far apart chains start in a growth rate a day, and in every other coordinate.
_GROWTH_JITTER, _JITTER = 0.01, 0.2
VECTOR_DIMS = {STEPS: ("change",), CONTRASTS: ("contrast",)}


def coordinates_of(window: Window) -> Coordinates:
    """The unknowns of a window."""
    return Coordinates(window.settings, window.levels.max())


def observed_data(window: Window) -> dict[str, Array]:
    """What the likelihood needs."""
    cells, back = window.cells, window.cells.back.tocoo()
    rows = (window.days + 1) * np.arange(len(window.regions))[:, None]
    # Where all regions report alike, one row serves, and the graph does a fraction of the work.
    alike = all((own == own[0]).all() for own in (window.starts, window.ends))
    starts, ends = (own[:1] if alike else own for own in (window.starts, window.ends))
    return {
        "people": cells.people,
        "cases": window.cases @ cells.on,
        "spread": window.spread @ cells.on,
        "schedule": window.automaton.schedule(window.levels).packed,
        "back_region": back.row.astype(np.int64),
        "back_cell": back.col.astype(np.int64),
        "back_share": back.data,
        "weekdays": (window.dates[0].weekday() + np.arange(window.days)) % WEEK,
        "start_index": (rows + window.starts).ravel(),
        "end_index": (rows + window.ends).ravel(),
        "starts": starts,
        "ends": ends,
        "periods": (ends - starts) / window.period,
        "figures": window.figures,
        "present": window.present,
    }


def problem(window: Window, growth: float, first_cases: float) -> Problem:
    """One run of the sampler, which starts near this infection − diagnosis and first cases."""
    coordinates, data = coordinates_of(window), observed_data(window)
    medians = {name: np.array([own.at_score(0)[0]]) for name, own in coordinates.priors.items()}
    medians |= {k: np.zeros((1, own.stop - own.start)) for k, own in coordinates.vectors.items()}
    (centre,), scale = coordinates.position(medians), np.full(coordinates.size, _JITTER)
    scale[coordinates.vectors.get(STEPS, slice(0))] = _GROWTH_JITTER
    if coordinates.by_growth:
        centre[coordinates.place["infection"]] = growth
        scale[coordinates.place["infection"]] = _GROWTH_JITTER
    if coordinates.by_cases:
        centre[coordinates.place["undiagnosed"]] = np.log(first_cases)
    data |= {"centre": centre, "scale": scale, "fixed": np.array([*coordinates.fixed.values()])}
    data |= coordinates.columns
    structure = (
        window.automaton.equations.solver.source,
        window.model.noise,
        tuple((name, own.family) for name, own in coordinates.priors.items()),
        (*coordinates.fixed, *coordinates.vectors, int(window.levels.max())),
        tuple((name, own.shape) for name, own in data.items()),
    )
    return Problem(
        tuple(window.regions),
        structure,
        {"all": data},
        {POSITION: np.zeros(coordinates.size)},
        scalar=False,
        jitter=1.0,
        named=partial(_named, coordinates, centre, scale),
    )


def density(window: Window) -> Density:
    """The problem's log density. PyTensor is imported only if it has to be compiled."""

    def function(position: Tensor, data: Mapping[str, Tensor]) -> Tensor:
        from bayesepi.models.automaton.likelihood import log_posterior

        return log_posterior(window, coordinates_of(window), position, data)

    return Density(function, (window.automaton.equations.solver.source,), ("all",))


def _named(
    coordinates: Coordinates, centre: Array, scale: Array, sampled: xr.Dataset
) -> xr.Dataset:
    return labelled(coordinates.named(centre + scale * sampled[POSITION].values))


def labelled(draws: Mapping[str, Array]) -> xr.Dataset:
    """Unknowns over (chain, draw, ...) as a Dataset."""
    chains, each = next(iter(draws.values())).shape[:2]
    return xr.Dataset(
        {k: (("chain", "draw", *VECTOR_DIMS.get(k, ())), own) for k, own in draws.items()},
        {"chain": np.arange(chains), "draw": np.arange(each)},
    )
