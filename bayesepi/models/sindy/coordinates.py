"""Coordinates in which the likelihood is nearly Gaussian, and the reports expected at a point.

A point holds the effects row by row, and then the first totals in prior standard deviations. The
timing of a wave follows the log of its first slope, so that takes the constant term's place; or
the log of the first total does, if the library has no constant.
"""

from collections.abc import Mapping

import numpy as np

from bayesepi.arrays import Array, Tensor
from bayesepi.models.algebra import Algebra
from bayesepi.models.sindy.library import Library, schedule
from bayesepi.models.sindy.window import Window

# The new counts expected on a day when the equation gives none.
FLOOR = 0.02


def logged(library: Library) -> Array:
    """For each signal, whether its first total must be positive."""
    first = np.arange(library.shape[0]) == 0
    return np.asarray(library.divisors.any() | (first & ~library.is_constant.any()), dtype=float)


def natural(
    library: Library, point: Tensor, data: Mapping[str, Tensor], xp: Algebra
) -> tuple[Tensor, Tensor, Tensor]:
    """The effects, row by row; the first totals; and the log Jacobian."""
    equations, terms = library.shape
    positive, constant = logged(library), library.is_constant.astype(float)
    first = point[..., equations * terms :]
    initial = data["baseline"] + data["initial_sd"] * first
    log_jacobian = (positive * first).sum(axis=-1)
    if positive.any():
        initial = (1 - positive) * initial + positive * data["initial_sd"] * xp.exp(
            positive * first
        )
    if not constant.any():
        return point[..., : equations * terms], initial, log_jacobian
    others, place = (1 - constant) * library.values(initial, xp) / data["sizes"], constant.argmax()
    rows = []
    for row in (point[..., terms * index : terms * (index + 1)] for index in range(equations)):
        slope = xp.exp(row[..., place : place + 1])
        rest = (row * others).sum(axis=-1, keepdims=True)
        rows.append((1 - constant) * row + constant * (slope - rest))
        log_jacobian = log_jacobian + row[..., place]
    return xp.concatenate(rows, axis=-1), initial, log_jacobian


def positive(daily: Tensor) -> Tensor:
    """The counts expected of a day's rise: itself, bent smoothly to stay above zero."""
    return 0.5 * (daily + (daily**2 + 4 * FLOOR**2) ** 0.5)


def expected(daily: Tensor, initial: Tensor, data: Mapping[str, Tensor], xp: Algebra) -> Tensor:
    """The reports' means, from the signals' daily counts end to end on the last axis."""
    running = xp.concatenate([0 * daily[..., :1], daily], axis=-1).cumsum(axis=-1)
    rise = running[..., data["closes"]] - running[..., data["opens"]]
    return rise + data["is_total"] * initial[..., data["signal"]]


def observed_data(window: Window) -> dict[str, dict[str, Array]]:
    """What the likelihood needs, in groups that share their last axis."""
    totals, by_report = window.model.observes_totals, []
    for index, signal in enumerate(window.signals):
        opens, closes = window.times(signal)
        by_report.append(
            {
                "reported": window.figures(signal),
                "periods": np.ones(opens.size) if totals else window.series[signal].periods,
                "opens": index * window.days + opens * (not totals),
                "closes": index * window.days + closes,
                "signal": np.full(opens.size, index),
                "is_total": np.full(opens.size, float(totals)),
            }
        )
    row, day = np.indices((len(window.signals), window.days))
    return {
        "by_report": {k: np.concatenate([own[k] for own in by_report]) for k in by_report[0]},
        "by_day": {"weekday_index": (7 * row + (day + 1 + window.start.weekday()) % 7).ravel()},
        "by_signal": {"baseline": window.totals[0], "initial_sd": window.initial_sd},
        "by_term": {"sizes": window.sizes},
        "by_effect": {"units": window.units.ravel()},
        "schedule": {"schedule": schedule(window.days).packed},
    }


def flat_data(window: Window) -> dict[str, Array]:
    """The same arrays without their groups."""
    return {name: own for group in observed_data(window).values() for name, own in group.items()}
