"""Filter a warning's advice, so that it suggests only what can help the model in use.

Advice is written with one remedy in each sentence. A sentence is kept only if the first
command-line flag that it names would change the fit.
"""

import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

from bayesepi.core.fitted import Fitted
from bayesepi.core.model import Model
from bayesepi.errors import InputError

# The flags that set a field of a model, and so can help only a model that has that field.
_SETTINGS = {
    "drift",
    "engine",
    "noise",
    "pooled",
    "population",
    "priors",
    "transmission",
    "weekday",
}
# Advice on these names a value, and is useless if the model already has that value.
_SETTINGS_WITH_A_VALUE = {"engine", "noise", "transmission"}
# Advice on these turns them on.
_SWITCHES = {"drift", "pooled", "weekday"}
_FALLBACK_ADVICE = "Treat the intervals with care, and refit as counts arrive."


def _changes(model: Model, setting: str, value: str) -> bool:
    """Whether a single model has the setting, and does not have that value already."""
    if setting not in vars(model):
        return False
    current = getattr(model, setting)
    if setting in _SWITCHES:
        # None leaves the choice to the counts.
        return current is False
    return setting not in _SETTINGS_WITH_A_VALUE or current != value


def _would_use_engine(fit: Fitted, engine: str) -> bool:
    """Whether some model of a fit would keep this engine, as one of very many regions may not."""
    for single in fit.singles:
        model: Any = single.model
        with suppress(InputError):
            if replace(model, engine=engine).settled(single.counts).engine == engine:
                return True
    return False


def _helps(sentence: str, fit: Fitted) -> bool:
    """Return whether the first flag in a sentence would change the fit, or it names no flag."""
    if not (match := re.search(r"--([a-z-]+)(?: ([\w-]+))?", sentence)):
        return True
    flag = match[1].replace("prior", "priors")
    value = match[2]
    models = [single.model for single in fit.singles]
    if flag == "model":
        has_population = "--population" in sentence and all(
            "population" in vars(model) for model in models
        )
        in_use = "auto" if fit.model.reason else fit.model.name
        return value != in_use and not has_population
    if flag == "weekly":
        return bool(fit.period == 1)
    if flag == "weekday" and fit.period != 1:
        return False
    if flag not in _SETTINGS:
        return True
    all_have_setting = all(flag in vars(model) for model in models)
    if flag == "engine" and all_have_setting and not _would_use_engine(fit, value):
        return False
    return all_have_setting and any(_changes(model, flag, value) for model in models)


def suited(advice: str, fit: Fitted) -> str:
    """Return the sentences of `advice` that can help this fit, or general advice if none can."""
    kept = [
        sentence for sentence in re.split(r"(?<=\.) (?=[A-Z])", advice) if _helps(sentence, fit)
    ]
    return " ".join(kept) or _FALLBACK_ADVICE
