"""Point estimates by each model's own estimator."""

import xarray as xr

from bayesepi.errors import InputError, listing
from bayesepi.models.automaton.base import CASUIR
from bayesepi.models.base import Model
from bayesepi.models.compartments.base import Compartmental
from bayesepi.models.ensemble import Ensemble, own_counts
from bayesepi.models.simulated.base import Simulated
from bayesepi.models.sindy.base import SINDy
from bayesepi.results.families import family_of
from bayesepi.results.provenance import provenance
from bayesepi.results.quantities import KEY_QUANTITIES

_MOST_PRINTED = 12


def estimate(
    counts: xr.Dataset,
    model: Model,
    method: str | None = None,
    *,
    seed: int | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Every region's estimate; for an ensemble, every member's too. `counts` holds what to fit."""
    if isinstance(model, Ensemble):
        shared = [*KEY_QUANTITIES, "r_squared"] * model.describes_wave + ["stable", "note"]
        parts = [
            estimate(own_counts(member, counts), member, method)[shared].reset_coords(drop=True)
            for member in model.members
        ]
        point = xr.concat(parts, dim="member").assign_coords(member=list(model.labels))
    elif isinstance(model, Compartmental):
        from bayesepi.results import compartments

        point = compartments.estimate(counts, model, method or model.estimator)
    elif isinstance(model, CASUIR):
        from bayesepi.results import automaton

        point = automaton.estimate(counts, model, method)
    elif isinstance(model, Simulated):
        from bayesepi.results import simulated

        point = simulated.estimate(counts, model, method, seed, progress)
    elif method not in (None, own := family_of(model).METHOD):
        raise InputError(f"The {model.title} is estimated by {own!r}, not by {method!r}.")
    else:
        point = family_of(model).estimate(counts, model)
    packages = ["zoopt"] * isinstance(model, Simulated) + ["pysindy"] * isinstance(model, SINDy)
    made = provenance(model, counts, *packages)
    return point.assign_attrs(signal=next(iter(counts.data_vars)), **made)


def equation_lines(point: xr.Dataset) -> list[str]:
    """The first few regions' learnt equations, if the estimate has any."""
    if "equation" not in point:
        return []
    found = point["equation"].to_series().replace("", "no equation")
    more = [f"… and {len(found) - _MOST_PRINTED:,} more regions"] * (len(found) > _MOST_PRINTED)
    return [f"{region}: {own}" for region, own in found.head(_MOST_PRINTED).items()] + more


def unstable_notice(point: xr.Dataset) -> str | None:
    """A sentence naming the regions that have no stable optimum, if there are any."""
    if "member" in point.dims or point["stable"].all():
        return None
    if not point["note"].dims:
        return f"Do not rely on this estimate: {point['note'].item()}."
    notes = point["note"].to_series()
    groups = notes[notes != ""].groupby(notes)
    reasons = "; ".join(f"{listing(regions.index)} ({note})" for note, regions in groups)
    return f"The point estimate has no stable optimum for {reasons}. Do not rely on it there."
