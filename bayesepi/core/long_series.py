"""Checks and wording shared by the models of long series, which are not of a single wave."""

from numbers import Integral

import numpy as np

from bayesepi.core.cautions import Check
from bayesepi.core.fitted import Fitted
from bayesepi.core.standard_checks import CHECKS, standard
from bayesepi.core.validation import is_newcomer
from bayesepi.counts.limits import SPAN_DAYS
from bayesepi.counts.steady import steady_series
from bayesepi.errors import InputError, counted
from bayesepi.inference.importance import is_rough

# A sentence for the assumptions of any model that corrects its reports.
LATENESS = (
    "Backlogs and corrections are replaced by the trend before them, and the latest counts are "
    "scaled up if they are known to come late."
)
# A report that was replaced is warned of only if it is this recent, and if it differs from its
# replacement by more than both this share of the replacement and this count.
_RECENT_DAYS = 21
_NOTABLE_SHARE = 0.1
_NOTABLE_COUNT = 5
_USE_NUTS = "Use --model renewal, which samples by NUTS. Give --engine nuts."


def check_days(days: int) -> None:
    """Refuse a number of latest days to fit (`--days`) that is too small or too large."""
    if not (isinstance(days, Integral) and 14 <= days <= SPAN_DAYS):
        raise InputError(
            f"--days is {days!r}, but must be a whole number from 14 to {SPAN_DAYS:,}."
        )


def _rough(fit: Fitted, region: str) -> str | None:
    """Give the Pareto k if importance sampling shows that the Laplace approximation is poor."""
    convergence = fit.convergence.sel(region=region)
    k = float(convergence.get("pareto_k", 0))
    share = float(convergence.get("effective_share", 1))
    return f"Pareto k {k:.2f}" if is_rough(k, share) else None


def _set_aside(fit: Fitted, region: str) -> str | None:
    """Describe the last two recent reports that were replaced as backlogs or corrections."""
    series, _, _, reported = steady_series(fit.counts[fit.signal].sel(region=[region]))[region]
    notable = np.maximum(_NOTABLE_SHARE * series.count, _NOTABLE_COUNT)
    changed = np.abs(series.count - reported) > notable
    recent = series.end > series.last_day - max(_RECENT_DAYS, series.period)
    details = [
        f"{reported[at]:,.0f} on {series.dates(series.end[at]):%Y-%m-%d} "
        f"taken as {series.count[at]:,.0f}"
        for at in np.flatnonzero(changed & recent)[-2:]
    ]
    return ", ".join(details) or None


def _late_start(fit: Fitted, region: str) -> str | None:
    """Give the number of reports of a region that has only just begun to report."""
    series = fit.series[region]
    return counted(series.count.size, "report") if is_newcomer(series) else None


SERIES_CHECKS = standard("not-converged stale") | {
    "few-counts": CHECKS["few-counts"]._replace(
        problem="There are too few counts to show a trend, so the priors alone shape the forecast",
        advice="Merge such regions with their neighbours.",
    ),
    "late-start": Check(
        _late_start,
        "Reports have only just begun, so the forecast leans on the priors and any other regions",
        "Its intervals may be too narrow, as the noise of these reports is not yet known.",
    ),
}
# For a model that sets irregular reports aside, and may be fitted by a Laplace approximation.
STEADIED_CHECKS = SERIES_CHECKS | {
    "no-mode": Check(
        lambda fit, region: None if fit.convergence.sel(region=region).get("settled", 1) else "",
        "The search for the posterior's mode did not settle, so its approximation may be wrong",
        _USE_NUTS,
        of_member=True,
    ),
    "rough-approximation": Check(
        _rough,
        "The Laplace approximation is far from the posterior, so its intervals may be wrong",
        _USE_NUTS,
        of_member=True,
    ),
    "set-aside": Check(
        _set_aside,
        "Recent reports look like backlogs or corrections, and were replaced by the trend",
        "If such a rise or fall is real, the forecast misses it until more reports confirm it.",
    ),
}
