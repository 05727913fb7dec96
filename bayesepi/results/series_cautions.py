"""The reasons not to trust a model of a long series."""

from typing import TYPE_CHECKING

import numpy as np

from bayesepi.errors import counted
from bayesepi.models.series.autoregression.base import Autoregression
from bayesepi.models.series.baseline import Baseline
from bayesepi.models.series.steady import steady_series
from bayesepi.results import cautions as shared

if TYPE_CHECKING:
    from bayesepi.results.fit import Fit

_RECENT_DAYS, _FEWEST_STEPS, _FEWEST_COUNTS = 21, 20, 10


def _singles(fit: "Fit") -> list["Fit"]:
    return [own for own in fit.members.values() or [fit] if not isinstance(own.model, Baseline)]


def _unsettled(fit: "Fit", region: str) -> str | None:
    flags = [own.convergence["settled"] for own in _singles(fit) if "settled" in own.convergence]
    return None if all(own.sel(region=region) for own in flags) else ""


def _set_aside(fit: "Fit", region: str) -> str | None:
    if not _singles(fit):
        return None
    series, _, _, reported = steady_series(fit.counts[fit.signal].sel(region=[region]))[region]
    changed = np.abs(series.count - reported) > np.maximum(0.1 * series.count, 5)
    recent = np.flatnonzero(
        changed & (series.end > series.last_day - max(_RECENT_DAYS, series.period))
    )
    return (
        ", ".join(
            f"{reported[at]:,.0f} on {series.dates(series.end[at]):%Y-%m-%d} "
            f"taken as {series.count[at]:,.0f}"
            for at in recent[-2:]
        )
        or None
    )


def _short(fit: "Fit", region: str) -> str | None:
    if not isinstance(fit.heaviest.model, Autoregression):
        return None
    steps = fit.heaviest.parts[0].projector.observations(region, fit.signal).days.size
    return counted(steps, "change") if steps * len(fit.regions) < _FEWEST_STEPS else None


def _few_counts(fit: "Fit", region: str) -> str | None:
    seen = fit.series[region].count.sum()
    return f"{seen:.0f} in all" if seen < _FEWEST_COUNTS and _singles(fit) else None


def _recent_misfit(fit: "Fit", region: str) -> str | None:
    own = [single for single in _singles(fit) if "Rt" in single.posterior]
    return shared.CHECKS["recent-misfit"][0](own[0], region) if own else None


_CHECKS: shared.Checks = {code: shared.CHECKS[code] for code in ("not-converged", "stale")} | {
    "no-mode": (
        _unsettled,
        "The search for the posterior's mode did not settle, so its approximation may be wrong",
        "Use --model renewal, which samples by NUTS.",
    ),
    "set-aside": (
        _set_aside,
        "Recent reports look like backlogs or corrections, and were replaced by the trend",
        "If such a jump is real, the forecast is too low until more reports confirm it.",
    ),
    "short-history": (
        _short,
        "The autoregression has too few past changes to learn from, so it leans on its priors",
        "Give a longer series or more regions, or use --model renewal.",
    ),
    "few-counts": (
        _few_counts,
        "There are too few counts to show a trend, so the priors alone shape the forecast",
        "Merge such regions with their neighbours.",
    ),
    "recent-misfit": (
        _recent_misfit,
        "The renewal model misses the latest reports, so its forecast starts from the wrong level",
        "If they are still coming in, give --incomplete. Otherwise widen the prior of Rt_sd.",
    ),
}


def cautions(fit: "Fit") -> list[shared.Caution]:
    """Every caution that some region earns."""
    return shared.cautions(fit, _CHECKS)
