"""The names of a PyMC model's observed variables and means, and the order of its reports.

A `Joint` is the joint distribution of the parameters and data of regions that are fitted together.
Each of its *rows* is one signal, such as deaths, in one region. A *report* is one observed value of
a row.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core.joint import Joint
from bayesepi.core.paths import EXPECTED
from bayesepi.core.streams.names import slug_of


def expected_names(joint: Joint[Any], main: str) -> dict[str, str]:
    """Map each signal, in the order of the rows, to the name of its daily expected reports.

    The name is `expected` for the `main` signal, and `expected_SIGNAL` for any other.
    """
    signals = (row.signal for row in joint.rows)
    return {name: EXPECTED if name == main else f"{EXPECTED}_{slug_of(name)}" for name in signals}


def observed_groups(joint: Joint[Any], signals: Sequence[str]) -> dict[str, list[str]]:
    """Group the signals by the prefix of their observed variable, `PREFIXcounts`.

    The prefix is "SIGNAL_" for a signal whose noise is not the model's, "indicator_" for one that
    only leads the others, and otherwise empty.
    """
    model = joint.model
    streams = {row.signal: row.stream for row in joint.rows}
    groups: dict[str, list[str]] = {}
    for signal in (name for name in signals if name in streams):
        if model.noise_of(streams[signal]) is not model.noise_model:
            groups[f"{slug_of(signal)}_"] = [signal]
        else:
            prefix = "indicator_" if signal in model.leading else ""
            groups.setdefault(prefix, []).append(signal)
    return groups


def report_places(
    joints: Sequence[Joint[Any]], signals: Sequence[str]
) -> dict[tuple[str, str], Array]:
    """Map each (region, signal) to the indices of its reports in the vector of all reports.

    That vector concatenates the reports joint by joint, and within a joint row by row. Only
    `signals` are in the result, whose keys are ordered by region and then by signal.
    """
    rows = [(row.series.region, row.signal) for joint in joints for row in joint.rows]
    sizes = [row.observations(j.reporting.totals).days.size for j in joints for row in j.rows]
    spans = dict(zip(rows, np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1]), strict=True))
    regions = [region for joint in joints for region in joint.regions]
    return {(region, signal): spans[region, signal] for region in regions for signal in signals}
