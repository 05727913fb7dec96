"""Hold down the forecast of an outbreak that appears to have ended.

The models of long series cannot represent extinction: their expected cases never reach zero, and
can grow again at once. A real chain of transmission ends, and a new one starts only when the
disease is brought in again.
"""

from collections.abc import Sequence

import numpy as np

from bayesepi.arrays import Array
from bayesepi.counts.series import Series

# A spell with no cases must last this many days, and this many periods, to count as an end.
_FEWEST_DAYS = 28
_FEWEST_PERIODS = 4
# A rare or seasonal disease has had such spells before, so this one must be this multiple of the
# longest of them.
_TIMES_EARLIER_SPELLS = 2
# Imported cases go on meanwhile, up to this cap. It scales with the square root of a period's days.
_SPORADIC_CASES_A_DAY = 3


def quiet_periods(series: Series) -> float:
    """Return the periods since the last case, or 0 if too few to call the outbreak over.

    The spell must last at least 28 days and 4 periods, and twice as long as any earlier spell
    between cases. Only periods that a report covers are counted.
    """
    has_cases = series.count > 0
    empty_so_far = np.r_[0, np.cumsum(np.where(has_cases, 0, series.periods))]
    # A spell starts at each report with cases, or at the beginning if there is none.
    spell_starts = np.r_[False, has_cases] if has_cases.any() else [0]
    *earlier, quiet = np.diff(empty_so_far[spell_starts], append=empty_so_far[-1])
    fewest = max(_FEWEST_PERIODS, _FEWEST_DAYS / series.period)
    return (
        float(quiet)
        if quiet >= max(fewest, _TIMES_EARLIER_SPELLS * max(earlier, default=0))
        else 0.0
    )


def after_fade_out(new: Array, signals: Sequence[Series], rng: np.random.Generator) -> Array:
    """Cap a region's forecast, shape (date, draw), at sporadic cases until transmission returns.

    The forecast is unchanged unless all the region's `signals` have gone quiet. Transmission
    returns at a constant rate, which has Jeffreys's prior. After n quiet periods, the probability
    that it has not returned in k more is then √(n / (n + k)).
    """
    quiet = min(map(quiet_periods, signals))
    if not quiet:
        return new
    still_quiet = np.sqrt(quiet / (quiet + np.arange(1, len(new) + 1)))
    sporadic = np.minimum(new, round(_SPORADIC_CASES_A_DAY * signals[0].period ** 0.5))
    return np.where(rng.random(new.shape[1]) < still_quiet[:, None], sporadic, new)
