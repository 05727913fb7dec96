"""The automaton's default priors."""

from __future__ import annotations

from typing import TYPE_CHECKING

from bayesepi.core.effects.transmission import WALK
from bayesepi.probability.priors import Prior, Setting

if TYPE_CHECKING:
    from bayesepi.models.automaton.model import CASUIR

_DIAGNOSIS = Prior.between(0.05, 0.4)
# The priors of the local correction: its memory in days, and its weight in cases.
LOCAL = {"local_memory": Prior.around(5, 0.7), "local_weight": Prior.around(5, 1.5)}


def default_priors(model: CASUIR, daily_cases: float) -> dict[str, Setting]:
    """Return each parameter's default prior or fixed value.

    `daily_cases` is the cases a day in all regions before the start. Since cases = diagnosis ×
    undiagnosed, the prior median of the undiagnosed is `daily_cases` over that of diagnosis.
    """
    settings: dict[str, Setting] = {
        "infection": Prior.between(0.05, 0.6),
        "diagnosis": _DIAGNOSIS,
        "undiagnosed": Prior.around(daily_cases / _DIAGNOSIS.at_score(0)[0], 1.5),
        "transfer": Prior.between(0.005, 0.3, "LogitNormal"),
        "clearance": 0.0,
        # The diagnosed infect nobody, so cases say nothing of their removal.
        "removal": 0.628,
        **model.noise_model.default_priors(1),
    }
    if model.transmission == WALK:
        settings["growth_sd"] = Prior.around(0.02, 0.5)
    settings |= model.reporting_priors()
    settings |= LOCAL if model.local else {}
    return model.with_effect_priors(settings)
