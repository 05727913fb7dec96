"""The default priors of the branching process and of its noise."""

from __future__ import annotations

from typing import TYPE_CHECKING

from bayesepi.core.effects import total
from bayesepi.core.offspring import K_PRIOR, R_PRIOR
from bayesepi.models.branching.names import LONG_RUN_R, NEGATIVE_BINOMIAL
from bayesepi.probability.priors import Prior, Setting

if TYPE_CHECKING:
    from bayesepi.models.branching.model import Branching

# Cases a day whose infector is outside the counts.
_INTRODUCTIONS = Prior.around(1e-4, 2.5)
# Superspreading is to explain what it can, so the noise of reporting is small beforehand.
DISPERSION = Prior.around(30, 1.5)
# The sd of a weekly step of log Rt.
_WALK_SD = Prior.around(0.2, 0.5)


def of_process(model: Branching, first_rate: float) -> dict[str, Setting]:
    """Default priors of R, k, any walk of Rt, and the cases that come from outside the counts.

    `first_rate` is the cases a day in the week from the first case.
    """
    priors: dict[str, Setting] = {"R": R_PRIOR}
    if model.offspring == NEGATIVE_BINOMIAL:
        priors["k"] = K_PRIOR
    priors |= dict.fromkeys(total.default_priors(model.built_in_effects), _WALK_SD)
    if model.walks:
        priors[LONG_RUN_R] = 1.0
    return priors | {
        "introductions": _INTRODUCTIONS,
        "earlier_cases": Prior.around(first_rate / 10, 2),
    }
