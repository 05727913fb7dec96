"""What a user should know of how a compartmental model takes their counts."""

import difflib
from collections.abc import Sequence

import numpy as np
import xarray as xr

from bayesepi.arrays import Array
from bayesepi.errors import listing

_NOTABLE_DRIFT = 0.1


def on_signals(
    title: str, declared: list[str], counts: xr.Dataset, fitted: Sequence[str]
) -> list[str]:
    """Signals that are taken for another, or left out for a slip in their name."""
    said = [
        f"The {title} declares no signal {signal!r}, so takes it for its {declared[0]!r}."
        for signal in fitted
        if signal not in declared
    ]
    unused = [str(name) for name in counts.data_vars if name not in (*declared, *fitted)]
    return said + [
        f"The counts' {near!r} is not fitted, as the {title} calls it {name!r}."
        for name in declared
        if name not in counts.data_vars
        for near in difflib.get_close_matches(name, unused, n=1, cutoff=0.8)
    ]


def on_balance(regions: Sequence[str], people: Array, shares: Array, days: int) -> list[str]:
    """Regions that travel fills or empties over so many days."""
    daily = shares + np.diag(1 - shares.sum(axis=1))
    changes = zip(regions, people @ np.linalg.matrix_power(daily, days) / people - 1, strict=True)
    moved = [f"{region} ({own:+.0%})" for region, own in changes if abs(own) > _NOTABLE_DRIFT]
    text = (
        f"Travel is unbalanced, and by the last date changes the population of {listing(moved)}. "
        "If travellers return, give their trips home too."
    )
    return [text] if moved else []
