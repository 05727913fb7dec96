"""The table of effects: the factor by which each measure or covariate multiplies transmission."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesepi.core.effects.effect import Factor
from bayesepi.core.quantities import quantiles
from bayesepi.errors import InputError
from bayesepi.results.tables import Table
from bayesepi.results.totals import TOTAL

COLUMNS = ["effect", "region", "median", "low", "high"]


def effects_table(factors: Sequence[Factor], interval: float = 0.95) -> pd.DataFrame:
    """The table that `Fit.effects` returns. The interval is equal-tailed."""
    if not 0 < interval < 1:
        raise InputError(f"The interval is {interval}, but must lie between 0 and 1, as 0.95 does.")
    # Without rounding, 2.5% comes out slightly higher and picks the next draw.
    levels = np.round([0.5, (1 - interval) / 2, (1 + interval) / 2], 12)
    rows = [
        (factor.name, factor.region or TOTAL, *np.exp(quantiles(factor.log_draws, levels)))
        for factor in factors
    ]
    return Table(pd.DataFrame(rows, columns=COLUMNS).set_index(COLUMNS[:2]))
