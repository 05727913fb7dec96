"""Which terms a SINDy posterior keeps, and how its solutions behave."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesepi.counts.limits import check_horizon
from bayesepi.errors import InputError, listing
from bayesepi.models.sindy.base import SINDy
from bayesepi.models.sindy.sparsity import NEGLIGIBLE
from bayesepi.results.quantities import flat_draws, quantiles

if TYPE_CHECKING:
    from bayesepi.results.fit import Fit

DEFINITION = (
    "A term's inclusion probability is the share of draws in which it adds or takes away more than "
    f"{NEGLIGIBLE:.0%} of the fastest reported growth, somewhere in the range of the counts."
)


def _model(fit: "Fit") -> SINDy:
    if isinstance(fit.model, SINDy):
        return fit.model
    able = [f"fit.members[{k!r}]" for k, own in fit.members.items() if "effect" in own.posterior]
    remedy = f"Ask {listing(able)}." if able else "Fit the model 'sindy'."
    raise InputError(f"The {fit.model.title} has no library of terms. {remedy}")


def terms(fit: "Fit") -> pd.DataFrame:
    """The table that `Fit.terms` returns."""
    _model(fit)
    posterior = fit.posterior
    table = (abs(posterior["effect"]) > NEGLIGIBLE).mean(("chain", "draw")).to_series()
    levels = quantiles(flat_draws(posterior["coefficient"]), [0.5, 0.025, 0.975]).reshape(3, -1)
    point = fit.point["coefficient"].where(fit.point["stable"]).sel(region=fit.regions)
    columns = {"probability": table, "estimate": point.values.ravel()}
    found = pd.DataFrame(columns | dict(zip(("median", "low", "high"), levels, strict=True)))
    found.attrs["definition"] = DEFINITION
    return found


def equations(fit: "Fit", most: int) -> pd.DataFrame:
    """The table that `Fit.equations` returns."""
    library, rows = _model(fit).library_for(fit.signals), []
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


def stability(fit: "Fit", horizon: int | None) -> pd.DataFrame:
    """The table that `Fit.stability` returns."""
    _model(fit)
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
