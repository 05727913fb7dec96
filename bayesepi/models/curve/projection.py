"""What a curve's draws imply for one region: expected counts, forecasts and key quantities.

Arrays are over (day or report, draw).
"""

import numpy as np

from bayesepi.arrays import Array
from bayesepi.counts.series import Series
from bayesepi.models.algebra import NUMPY
from bayesepi.models.base import Draws
from bayesepi.models.curve.base import Curve
from bayesepi.models.curve.drift import drift_path
from bayesepi.models.milestones import LOOK_AHEAD_DAYS, deceleration_day, ending_day
from bayesepi.models.noise import rises

# Keeps a count far out in the curve's tail possible, and lies well above rounding error.
SHARE_FLOOR = 1e-12
_DRAWS_AT_ONCE = 250


def curve_daily(curve: Curve, draws: Draws, days: int) -> Array:
    """The bare curve's new counts on each day from day 0."""
    share = curve.daily_share(np.arange(days, dtype=float)[:, None], draws)
    return np.asarray(draws["size"] * (share + SHARE_FLOOR))


def _drift_factor(
    curve: Curve, draws: Draws, series: Series, days: int, rng: np.random.Generator | None
) -> Array | float:
    if not curve.drift:
        return 1.0
    return np.exp(drift_path(series, draws["drift_steps"], draws["drift_sd"], days, rng))


def expected_daily(
    curve: Curve, draws: Draws, series: Series, days: int, rng: np.random.Generator | None = None
) -> Array:
    """The reports expected on each day from day 0, with drift and weekday effect."""
    daily = curve_daily(curve, draws, days) * _drift_factor(curve, draws, series, days, rng)
    if curve.weekday:
        daily *= draws["weekday_factor"].T[(np.arange(days) + series.origin.weekday()) % 7]
    return daily


def expected_reports(curve: Curve, draws: Draws, series: Series) -> Array:
    """The mean of each figure that the likelihood sees."""
    if curve.observes_totals:
        return curve.reported_totals(series, draws)
    return series.sum_windows(expected_daily(curve, draws, series, series.last_day + 1))


def predict(
    curve: Curve, draws: Draws, series: Series, periods: int, rng: np.random.Generator
) -> Array:
    """Reports, with noise, for the periods that follow the region's last one."""
    drift_rng, noise_rng = rng.spawn(2)
    first = int(series.end[-1]) + 1
    daily = expected_daily(curve, draws, series, first + periods * series.period, drift_rng)
    mean = daily[first:].reshape(periods, series.period, -1).sum(axis=1)
    if curve.observes_totals:
        return rises(curve.errors.draw(noise_rng, np.cumsum(mean, axis=0), 1.0, draws))
    return curve.errors.forecast(noise_rng, mean, draws)


def published_parameters(curve: Curve, draws: Draws, series: Series) -> dict[str, Array]:
    """The paper's parameters. New counts say nothing of an offset, so the total anchors it."""
    common = dict(draws)
    if "offset" in curve.free and "offset" not in draws:
        common["offset"] = series.total - curve.reported_totals(series, draws)[-1]
    return curve.published(common, NUMPY)


def key_quantities(
    curve: Curve, draws: Draws, series: Series, rng: np.random.Generator | None = None
) -> dict[str, Array]:
    """Final size, peak and dates. With `rng`, the final size carries the noise still to come."""
    width = draws["width"] if "width" in draws else np.sqrt(2 * np.pi * draws["peak"]) + 1
    # Far enough for the slowest tail, Gompertz's, to fall well below the ending threshold.
    efolds = np.log1p(draws["size"] / curve.end_threshold) + 3
    reach = np.maximum(draws["peak"] + width * efolds / np.e, series.last_day) + 14
    reach = np.minimum(reach, series.last_day + LOOK_AHEAD_DAYS)
    found: dict[str, Array] = {}
    # In order of reach, so that a few long waves do not lengthen the grid for all.
    for block in np.array_split(np.argsort(reach), -(-reach.size // _DRAWS_AT_ONCE)):
        part = {name: values[block] for name, values in draws.items()}
        for name, values in _read_off(curve, part, series, int(reach[block].max()), rng).items():
            found.setdefault(name, np.empty(reach.size))[block] = values
    return found


def _read_off(
    curve: Curve, draws: Draws, series: Series, days: int, rng: np.random.Generator | None
) -> dict[str, Array]:
    bare = curve_daily(curve, draws, days)
    daily = bare * _drift_factor(curve, draws, series, days, rng)
    highest = daily.argmax(axis=0)
    on_grid = curve.drift & (highest > 0) & (highest < days - 1)
    peak = np.where(on_grid, highest, draws["peak"])
    # The pace of decline is the bare curve's, from the peak on. The floor is no part of the wave.
    declining = (np.arange(days)[:, None] >= np.floor(peak)) & (
        bare > 1e4 * SHARE_FLOOR * draws["size"]
    )
    return {
        "final_size": _final_size(curve, draws, series, daily, rng),
        "peak_date": peak,
        "peak_height": np.where(
            on_grid, daily.max(axis=0), draws["size"] * curve.daily_share(draws["peak"], draws)
        ),
        "deceleration_date": deceleration_day(np.where(declining, bare, np.nan)),
        "end_date": ending_day(daily, curve.end_threshold),
    }


def _final_size(
    curve: Curve, draws: Draws, series: Series, daily: Array, rng: np.random.Generator | None
) -> Array:
    """What was reported, and what is expected on every day that no report covers."""
    rest = daily[series.unreported(len(daily))]
    squares = (rest**2).sum(axis=0) * series.period
    return np.asarray(series.total + curve.errors.total(rng, rest.sum(axis=0), squares, draws))
