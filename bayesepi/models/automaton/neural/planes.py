"""What a network is shown of each day's map."""

import torch
from torch import Tensor

from bayesepi.models.automaton.movies import Movies

DERIVED_PLANES = 9
# Added to counts before a logarithm: half a case, or next to nothing for exact figures.
_NOISY, _EXACT = 0.5, 1e-6
# Movement changes a square's growth by a few percent, which this stretches.
_FINE, _DEEPEST = 0.03, 6


def planes(movies: Movies, device: torch.device, *, derived: bool, noisy: bool) -> Tensor:
    """The log of the cumulative cases, or the `derived` planes: (movie, frame, square, plane)."""
    new, cases, spread, level, day = (
        torch.as_tensor(own, dtype=torch.float32, device=device)
        for own in (movies.new, movies.cases, movies.spread, movies.level, movies.day)
    )
    if not derived:
        return torch.log1p(cases[:, None] + new.cumsum(1))[..., None]
    floor = _NOISY if noisy else _EXACT
    whole = new.sum(-1, keepdim=True) + floor
    before, whole_before = (torch.cat([own[:, :1], own[:, :-1]], 1) for own in (new, whole))
    first = spread[:, None] * whole
    growth = torch.log((new + floor) / (before * whole / whole_before + floor))
    # Noisy counts are put in Poisson deviations, so that a square counts for as much as it tells.
    growth = growth * (torch.sqrt((new + before) / 2) if noisy else 1 / _FINE)
    found = (
        torch.log(new + _NOISY),
        torch.asinh(torch.log((new + floor) / (first + floor))),
        torch.asinh(growth),
        # The squares that fell most are those that people left and nobody entered.
        growth.clamp(-_DEEPEST, 0) ** 4,
        torch.log(first + _NOISY),
        torch.log(whole),
        torch.log(whole / whole_before),
        torch.log(level)[:, None, None],
        day[:, None, None],
    )
    return torch.stack([own.expand_as(new) for own in found], dim=-1)
