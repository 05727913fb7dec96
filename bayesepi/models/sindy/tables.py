"""Which terms a SINDy posterior keeps, and how its solutions behave."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from bayesepi.core.fitted import Fitted
from bayesepi.core.quantities import flat_draws, quantiles
from bayesepi.counts.limits import check_horizon
from bayesepi.models.sindy.sparsity import NEGLIGIBLE

if TYPE_CHECKING:
    from bayesepi.models.sindy.model import SINDy

DEFINITION = (
    "A term's inclusion probability is the share of draws in which it adds or takes away more than "
    f"{NEGLIGIBLE:.0%} of the fastest reported growth, somewhere in the range of the counts."
)


def terms(fit: Fitted) -> pd.DataFrame:
    """Tabulate each term's inclusion probability, point estimate and posterior quantiles."""
    posterior = fit.posterior
    included = (abs(posterior["effect"]) > NEGLIGIBLE).mean(("chain", "draw")).to_series()
    levels = quantiles(flat_draws(posterior["coefficient"]), [0.5, 0.025, 0.975]).reshape(3, -1)
    point = fit.point["coefficient"].where(fit.point["stable"]).sel(region=fit.regions)
    columns = {"probability": included, "estimate": point.values.ravel()}
    table = pd.DataFrame(columns | dict(zip(("median", "low", "high"), levels, strict=True)))
    table.attrs["definition"] = DEFINITION
    return table


def equations(fit: Fitted, most: int) -> pd.DataFrame:
    """Tabulate the `most` probable sets of terms in each region, with their median coefficients."""
    library, rows = cast("SINDy", fit.model).library_for(fit.signals), []
    for region in fit.regions:
        posterior = fit.posterior.sel(region=region)
        included = np.abs(flat_draws(posterior["effect"])) > NEGLIGIBLE
        coefficients = flat_draws(posterior["coefficient"])
        term_sets, set_of_draw, frequencies = np.unique(
            included, return_inverse=True, return_counts=True, axis=0
        )
        for rank, index in enumerate(np.argsort(-frequencies, kind="stable")[:most], 1):
            medians = (
                np.median(coefficients[set_of_draw.ravel() == index], axis=0) * term_sets[index]
            )
            rows.append(
                (region, rank, frequencies[index] / len(included), library.written(medians))
            )
    columns = ["region", "rank", "probability", "equation"]
    return pd.DataFrame(rows, columns=columns).set_index(columns[:2])


def stability(fit: Fitted, horizon: int | None) -> pd.DataFrame:
    """Tabulate, by region, the shares of draws that blow up, fall, or have a final size.

    The first two count only events within `horizon` periods, or within three years for None.
    """
    until = np.inf
    if horizon is not None:
        check_horizon(horizon, fit.period)
        until = fit.series[fit.regions[0]].last_day + horizon * fit.period
    shares = {
        "blows_up": fit.posterior["blow_up_date"] <= until,
        "falls": fit.posterior["fall_date"] <= until,
        "has_final_size": fit.posterior["final_size"].notnull(),
    }
    return pd.DataFrame({k: v.mean(("chain", "draw")).to_series() for k, v in shares.items()})
