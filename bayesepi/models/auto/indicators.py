"""Which of a table's other signals join the default forecast, and with what weight."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesepi.counts.imports import imports_beside
from bayesepi.errors import InputError, counted, listing
from bayesepi.models.bridge.evidence import Evidence, evidence
from bayesepi.models.bridge.indicator import with_indicators

_MOST_TRIED = 6
_MOST_KEPT = 3
_MOST_REGIONS = 60
# A gain must pass these, and its standard error. A needless correction shrinks to nothing, so it
# risks less than a needless bridge.
_LEAST_GAIN = 0.02
_LEAST_CORRECTION = 0.005
_HIGHEST_WEIGHT = 0.8
_LEAST_WEIGHT = 0.05


class Choice(NamedTuple):
    """What is done with each signal that might be an indicator.

    Attributes
    ----------
    weights
        Those of the bridge regressions, by signal.
    correcting, leading
        The signals that the learned model takes, and that the other two members take.
    evidence, untried
        By signal: what its trial showed, or else why it had none.
    """

    weights: dict[str, float]
    correcting: list[str]
    leading: list[str]
    evidence: dict[str, Evidence]
    untried: dict[str, str]

    @property
    def of_any_kind(self) -> list[str]:
        """The signals that a bridge regression or the learned model takes."""
        return list(dict.fromkeys([*self.weights, *self.correcting]))


def _bridges(found: Evidence) -> bool:
    return found.bridge.share > max(_LEAST_GAIN, found.bridge.se)


def _corrects(found: Evidence) -> bool:
    return found.correction.share > max(_LEAST_CORRECTION, found.correction.se)


def _helped(found: Evidence) -> bool:
    return _bridges(found) or _corrects(found)


def candidates(counts: xr.Dataset, signal: str, named: Sequence[str] | None) -> list[str]:
    """The signals that were named; or else all others but measurements, such as the weather."""
    if named is None:
        others = [
            str(name)
            for name, other in counts.items()
            if other.attrs["kind"] != "measurement" and other.notnull().any()
        ]
    else:
        others = list(with_indicators(counts, signal, named))
    apart = (signal, *imports_beside(counts, signal))
    return [name for name in dict.fromkeys(others) if name not in apart]


def unnamed_in_words(counts: xr.Dataset) -> str:
    """The measurements, which are not tried unless they are named."""
    names = [str(name) for name, other in counts.items() if other.attrs["kind"] == "measurement"]
    return f"To try {listing(names)} as an indicator, give --indicators." if names else ""


def _weight(found: Evidence) -> float:
    """The best weight of the past, and less of it where the gain is in doubt."""
    gain, se = found.bridge
    return min(found.best_weight, _HIGHEST_WEIGHT) * gain**2 / (gain**2 + se**2)


def _weights(found: dict[str, Evidence]) -> dict[str, float]:
    """Indicators mostly say the same, so together they get what the best would alone."""
    alone = {name: _weight(one) for name, one in found.items() if _bridges(one)}
    best = sorted(alone, key=alone.__getitem__, reverse=True)[:_MOST_KEPT]
    total = sum(alone[name] ** 2 for name in best) or 1
    shares = {name: round(alone[best[0]] * alone[name] ** 2 / total, 2) for name in best}
    return {name: share for name, share in shares.items() if share >= _LEAST_WEIGHT}


def choose(
    counts: xr.Dataset,
    names: Sequence[str],
    rival: xr.DataArray | None,
    rival_share: float,
    known_to_lead: Sequence[str],
) -> Choice:
    """Try each named signal as an indicator of the first. See `evidence` for the rival.

    A signal that is `known_to_lead` goes to the members that model it, unless it fails its trial.
    """
    signal = next(iter(counts.data_vars))
    by_size = np.argsort(-counts[signal].sum("date").values, kind="stable")
    counts = counts.isel(region=np.sort(by_size[:: -(-by_size.size // _MOST_REGIONS)]))
    found, untried = dict[str, Evidence](), dict[str, str]()
    for name in names:
        if len(found) == _MOST_TRIED:
            untried[name] = f"{name} was not tried, as only {_MOST_TRIED} are. Name it to try it."
            continue
        try:
            found[name] = evidence(counts[[signal, name]], rival, rival_share)
        except InputError as error:
            cause = str(error)
            untried[name] = cause if cause.startswith(name) else f"{name} cannot be tried. {cause}"

    leading = [name for name in known_to_lead if name in untried or _helped(found[name])]
    # Those members see only the counts' own dates, and there leave a bridge nothing to add.
    bridged = {name: one for name, one in found.items() if name not in leading or one.adds_dates}
    correcting = [name for name, one in found.items() if _corrects(one)]
    correcting.sort(key=lambda name: found[name].correction.share, reverse=True)
    return Choice(_weights(bridged), correcting[:_MOST_KEPT], leading, found, untried)


def in_words(choice: Choice) -> str:
    """Which signals were kept, and why."""
    said, found = [], choice.evidence
    for name, weight in choice.weights.items():
        said.append(
            f"A bridge regression on {name} takes {weight:.0%} of the weight, as that indicator "
            f"would have cut its error on {counted(found[name].steps, 'earlier date')} by "
            f"{found[name].bridge.share:.0%}."
        )
    if gains := [f"{found[name].correction.share:.0%}" for name in choice.correcting]:
        said.append(
            f"The learned model is corrected by {listing(choice.correcting)}, which would have cut "
            f"its error by {listing(gains)}."
        )
    if choice.leading:
        said.append(f"The autoregression takes {listing(choice.leading)} as an indicator.")
    return " ".join(said)


def unused_in_words(choice: Choice) -> str:
    """Why each other signal was not kept."""
    said = []
    used = {*choice.of_any_kind, *choice.leading}
    others = {name: one for name, one in choice.evidence.items() if name not in used}
    if useless := [name for name, one in others.items() if not _helped(one)]:
        said.append(f"Tried as an indicator, and of no help: {listing(useless)}.")
    if spare := [name for name in others if name not in useless]:
        said.append(f"Of some help, but too little to be used: {listing(spare)}.")
    said += [f"The signal {why}" for name, why in choice.untried.items() if name not in used]
    return " ".join(said)
