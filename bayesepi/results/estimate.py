"""Point estimates by each model's own estimator."""

import xarray as xr

from bayesepi.core.model import Estimation, Model
from bayesepi.errors import listing
from bayesepi.results.provenance import provenance

_MOST_PRINTED = 12


def estimate(
    counts: xr.Dataset,
    model: Model,
    method: str | None = None,
    *,
    seed: int | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Return the point estimate of every region, or for an ensemble, of every member.

    `counts` holds only the signals to fit.
    """
    point = model.estimated(counts, Estimation(method, seed, progress))
    return stamped(point, model, counts, *model.estimator_packages)


def stamped(result: xr.Dataset, model: Model, counts: xr.Dataset, *packages: str) -> xr.Dataset:
    """Return a result with its signal's name and its provenance added as attributes."""
    signal = next(iter(counts.data_vars))
    return result.assign_attrs(signal=signal, **provenance(model, counts, *packages))


def equation_lines(point: xr.Dataset) -> list[str]:
    """Return lines to print with the first few regions' learnt equations, if there are any."""
    if "equation" not in point:
        return []
    equations = point["equation"].to_series().replace("", "no equation")
    lines = [f"{region}: {text}" for region, text in equations.head(_MOST_PRINTED).items()]
    more = len(equations) - len(lines)
    return [*lines, f"… and {more:,} more regions"] if more else lines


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
