"""Which terms a SINDy posterior keeps, and how its solutions behave."""

from collections.abc import Callable
from typing import cast

import numpy as np
import pandas as pd

from bayesepi.core.fitted import Fitted
from bayesepi.core.quantities import flat_draws, quantiles
from bayesepi.counts.limits import check_horizon
from bayesepi.models.sindy.settings import SINDySettings
from bayesepi.models.sindy.sparsity import NEGLIGIBLE

DEFINITION = (
    "A term's inclusion probability is the share of draws in which it adds or takes away more than "
    f"{NEGLIGIBLE:.0%} of the fastest reported growth, somewhere in the range of the counts."
)


def terms(fit: Fitted) -> pd.DataFrame:
    """The table that `Fit.terms` returns."""
    posterior = fit.posterior
    table = (abs(posterior["effect"]) > NEGLIGIBLE).mean(("chain", "draw")).to_series()
    levels = quantiles(flat_draws(posterior["coefficient"]), [0.5, 0.025, 0.975]).reshape(3, -1)
    point = fit.point["coefficient"].where(fit.point["stable"]).sel(region=fit.regions)
    columns = {"probability": table, "estimate": point.values.ravel()}
    found = pd.DataFrame(columns | dict(zip(("median", "low", "high"), levels, strict=True)))
    found.attrs["definition"] = DEFINITION
    return found


def equations(fit: Fitted, most: int) -> pd.DataFrame:
    """The table that `Fit.equations` returns."""
    library, rows = cast(SINDySettings, fit.model).library_for(fit.signals), []
    for region in fit.regions:
        own = fit.posterior.sel(region=region)
        included, coefficients = (
            np.abs(flat_draws(own["effect"])) > NEGLIGIBLE,
            flat_draws(own["coefficient"]),
        )
        kinds, kind_of, draws = np.unique(included, return_inverse=True, return_counts=True, axis=0)
        for rank, index in enumerate(np.argsort(-draws, kind="stable")[:most], 1):
            middle = np.median(coefficients[kind_of.ravel() == index], axis=0) * kinds[index]
            rows.append((region, rank, draws[index] / len(included), library.written(middle)))
    columns = ["region", "rank", "probability", "equation"]
    return pd.DataFrame(rows, columns=columns).set_index(columns[:2])


def stability(fit: Fitted, horizon: int | None) -> pd.DataFrame:
    """The table that `Fit.stability` returns."""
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


TABLES: dict[str, Callable[..., pd.DataFrame]] = {
    "terms": terms,
    "equations": equations,
    "stability": stability,
}
