"""Advice that suits the model in use.

Advice is written as one remedy a sentence. A sentence is kept only if the first flag that it names
would change the fit.
"""

import re

from bayesepi.core.fitted import Fitted
from bayesepi.core.model import Model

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
_WITH_A_VALUE = {"engine", "noise", "transmission"}
_SWITCHES = {"drift", "pooled", "weekday"}
_OTHERWISE = "Treat the intervals with care, and refit as counts arrive."


def _changes(model: Model, setting: str, value: str) -> bool:
    """Whether a single model has the setting, and does not have that value already."""
    if setting not in vars(model):
        return False
    current = getattr(model, setting)
    if setting in _SWITCHES:
        # None leaves the choice to the counts.
        return current is False
    return setting not in _WITH_A_VALUE or current != value


def _helps(sentence: str, fit: Fitted) -> bool:
    if not (named := re.search(r"--([a-z-]+)(?: ([\w-]+))?", sentence)):
        return True
    flag, value = named[1].replace("prior", "priors"), named[2]
    models = [single.model for single in fit.singles]
    if flag == "model":
        bounded = "--population" in sentence and all("population" in vars(one) for one in models)
        in_use = "auto" if fit.model.reason else fit.model.name
        return value != in_use and not bounded
    if flag == "weekly":
        return bool(fit.period == 1)
    if flag == "weekday" and fit.period != 1:
        return False
    if flag not in _SETTINGS:
        return True
    takes = all(flag in vars(model) for model in models)
    return takes and any(_changes(model, flag, value) for model in models)


def suited(advice: str, fit: Fitted) -> str:
    """The sentences that can help a `Fitted`."""
    kept = [
        sentence for sentence in re.split(r"(?<=\.) (?=[A-Z])", advice) if _helps(sentence, fit)
    ]
    return " ".join(kept) or _OTHERWISE
