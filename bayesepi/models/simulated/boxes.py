"""Yu et al.'s search boxes, and MLSim's default priors."""

import math

import numpy as np

from bayesepi.counts.series import Series
from bayesepi.models.simulated.settings import Search
from bayesepi.probability.priors import Prior, Setting

_EVERYWHERE = {"k": (0, 5), "gamma": (0, 0.3), "delta": (0, 0.01), "k_travel": (0, 15)}
# A guess at the early growth a day, and at the reports a day for each latent patient.
_GROWTH, _REPORTED = 0.2, 0.05


def _box(budget: int, recency: float, **ranges: tuple[float, float]) -> Search:
    box: dict[str, Setting] = {
        name: Prior("Uniform", lower=low, upper=high) if low < high else float(low)
        for name, (low, high) in (_EVERYWHERE | ranges).items()
    }
    return Search(box, budget, recency)


BOXES = {
    "hubei": _box(200_000, 0, beta=(0, 0.1), sigma=(0.03, 0.24), i0=(0, 400), theta=(0, 0.1)),
    "provinces": _box(80_000, 0, beta=(0, 0.05), sigma=(0.03, 0.12), i0=(0, 0), theta=(0, 0.1)),
    "countries": _box(
        80_000, 1.5, beta=(0, 0.05), sigma=(0.03, 0.12), i0=(0, 400), theta=(0, 0.15)
    ),
}


def default_priors(contacts: float, first_latent: float) -> dict[str, Setting]:
    """Smooth priors, with no edge for a posterior to rest on."""
    return {
        "beta": Prior.between(0.075 / contacts, 0.9 / contacts),
        "k": Prior.between(0.03 * contacts, contacts),
        "gamma": Prior.between(0.01, 0.5, "LogitNormal"),
        "delta": Prior.between(0.0002, 0.03, "LogitNormal"),
        "i0": Prior.around(first_latent, 3),
        "sigma": Prior.between(0.005, 0.3, "LogitNormal"),
        "theta": Prior.between(0.005, 0.3, "LogitNormal"),
        "k_travel": Prior.between(0.03 * contacts, contacts),
    }


def first_latent(series: Series, warm_up_day: int) -> float:
    """The order of i0: the first week with counts, taken back to the start of the warm-up."""
    first = series.first_case_day
    daily = np.nan_to_num(series.daily()[first : first + 7]).sum() / 7
    return float(max(daily, 0.1)) / _REPORTED * math.exp(-_GROWTH * min(first - warm_up_day, 200))
