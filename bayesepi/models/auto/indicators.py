"""Which of a table's other signals join the default forecast as indicators, and with what weight.

Each candidate is backtested. It may then get a bridge regression, correct the learned model, or
lead the autoregression and the renewal model. A gain is the share by which it cut the error.
"""

import math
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
# The backtests use at most this many regions, evenly spaced by size.
_MOST_REGIONS = 60
# A gain must pass these, and its standard error. A needless correction shrinks to nothing, so it
# risks less than a needless bridge.
_MIN_BRIDGE_GAIN = 0.02
_MIN_CORRECTION_GAIN = 0.005
# The bridges together get at most the first weight, and one below the second is dropped.
_HIGHEST_WEIGHT = 0.8
_LEAST_WEIGHT = 0.05


class Choice(NamedTuple):
    """What is done with each signal that might be an indicator.

    Attributes
    ----------
    weights
        The weight of each bridge regression in the ensemble, by its indicator.
    correcting
        The signals that correct the learned model.
    leading
        The signals that the autoregression and the renewal model take.
    evidence, untried
        By signal: what its backtest showed, or else why it had none.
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


def _bridge_helps(backtest: Evidence) -> bool:
    return backtest.bridge.share > max(_MIN_BRIDGE_GAIN, backtest.bridge.se)


def _correction_helps(backtest: Evidence) -> bool:
    return backtest.correction.share > max(_MIN_CORRECTION_GAIN, backtest.correction.se)


def _helped(backtest: Evidence) -> bool:
    return _bridge_helps(backtest) or _correction_helps(backtest)


def candidates(counts: xr.Dataset, signal: str, named: Sequence[str] | None) -> list[str]:
    """List the signals to try: those `named`, or else all but measurements such as the weather.

    The main signal and its imported cases are never candidates.
    """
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
    """Return a sentence on how to try the table's measurements, or "" if it has none."""
    names = [str(name) for name, other in counts.items() if other.attrs["kind"] == "measurement"]
    return f"To try {listing(names)} as an indicator, give --indicators." if names else ""


def _weight(backtest: Evidence) -> float:
    """Return a bridge's weight: its best in the backtest, capped, times gain² / (gain² + se²)."""
    gain, se = backtest.bridge
    return min(backtest.best_weight, _HIGHEST_WEIGHT) * gain**2 / (gain**2 + se**2)


def _weights(backtests: dict[str, Evidence]) -> dict[str, float]:
    """Share the bridges' weight among the best few indicators.

    If indicator i alone would get w[i], it gets max(w) × w[i]² / Σ w². Indicators mostly say the
    same, so together they get only what the best would alone.
    """
    alone = {name: _weight(result) for name, result in backtests.items() if _bridge_helps(result)}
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
    """Backtest each named signal as an indicator of the table's first, and choose its use.

    `rival` holds the learned model's past medians over (date, region, ahead), and `rival_share` is
    that model's weight. A signal that is `known_to_lead` goes to the autoregression and the renewal
    model, unless it fails its backtest.
    """
    signal = next(iter(counts.data_vars))
    by_size = np.argsort(-counts[signal].sum("date").values, kind="stable")
    spacing = math.ceil(by_size.size / _MOST_REGIONS)
    counts = counts.isel(region=np.sort(by_size[::spacing]))
    backtests = dict[str, Evidence]()
    untried = dict[str, str]()
    for name in names:
        if len(backtests) == _MOST_TRIED:
            untried[name] = (
                f"{name} was not tried, as only {_MOST_TRIED} are. Name it first to try it."
            )
            continue
        try:
            backtests[name] = evidence(counts[[signal, name]], rival, rival_share)
        except InputError as error:
            cause = str(error)
            untried[name] = cause if cause.startswith(name) else f"{name} cannot be tried. {cause}"

    leading = [name for name in known_to_lead if name in untried or _helped(backtests[name])]
    # The autoregression and the renewal model already use a leading signal on the counts' own
    # dates. So it gets a bridge only if it is fresher than the counts, or has a longer history.
    bridged = {
        name: result
        for name, result in backtests.items()
        if name not in leading or result.adds_dates
    }
    correcting = [name for name, result in backtests.items() if _correction_helps(result)]
    correcting.sort(key=lambda name: backtests[name].correction.share, reverse=True)
    return Choice(_weights(bridged), correcting[:_MOST_KEPT], leading, backtests, untried)


def in_words(choice: Choice) -> str:
    """Say which signals were kept, and why."""
    sentences = []
    backtests = choice.evidence
    for name, weight in choice.weights.items():
        sentences.append(
            f"A bridge regression on {name} takes {weight:.0%} of the weight, as that indicator "
            f"would have cut its error on {counted(backtests[name].steps, 'earlier date')} by "
            f"{backtests[name].bridge.share:.0%}."
        )
    if gains := [f"{backtests[name].correction.share:.0%}" for name in choice.correcting]:
        sentences.append(
            f"The learned model is corrected by {listing(choice.correcting)}, which would have cut "
            f"its error by {listing(gains)}."
        )
    if choice.leading:
        sentences.append(f"The autoregression takes {listing(choice.leading)} as an indicator.")
    return " ".join(sentences)


def unused_in_words(choice: Choice) -> str:
    """Say why each of the other signals was not kept."""
    sentences = []
    used = {*choice.of_any_kind, *choice.leading}
    others = {name: result for name, result in choice.evidence.items() if name not in used}
    if useless := [name for name, result in others.items() if not _helped(result)]:
        sentences.append(f"Tried as an indicator, and of no help: {listing(useless)}.")
    if spare := [name for name in others if name not in useless]:
        sentences.append(f"Of some help, but too little to be used: {listing(spare)}.")
    sentences += [f"The signal {why}" for name, why in choice.untried.items() if name not in used]
    return " ".join(sentences)
