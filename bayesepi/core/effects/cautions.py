"""Warnings against reading a fit's effects as causes.

Each check returns the details of what it found, by region or under `ALL_REGIONS`, except for
`_unseen_measures`, which gives them by measure. An empty mapping means that there is nothing to
warn of.
"""

from typing import Any, cast

import numpy as np

from bayesepi.core.cautions import Caution
from bayesepi.core.effects import findings, placebo
from bayesepi.core.fitted import Fitted
from bayesepi.core.phrases import LEVELS, Figure
from bayesepi.core.quantities import ALL_REGIONS, quantiles
from bayesepi.errors import listing

# A placebo that loses less log density than this fits as well, and one that gains it fits better.
_PLACEBO_MARGIN = 2.0
# A median with less than this share of its prior beyond it is at that prior's limit.
_PRIOR_TAIL = 0.15


def _close_measures(fit: Fitted, model: Any) -> dict[str, str]:
    """State the joint factor of each group of measures that cannot be told apart."""
    details = []
    for group in findings.close_groups(fit, model.effects):
        name = findings.joint_name(fit, group, model.effects)
        (log_draws,) = (row.log_draws for row in model.factors(fit) if row.name == name)
        factor = Figure(*map("{:.2f}".format, np.exp(quantiles(log_draws, LEVELS))))
        details.append(
            f"{listing(group[:-1])} and {group[-1]} together multiply transmission by "
            f"{factor.median} ({factor.interval})"
        )
    return {ALL_REGIONS: "; ".join(details)} if details else {}


def _unseen_measures(fit: Fitted, model: Any) -> dict[str, str]:
    """Find the measures that never switch on or off in the fitted days. Give why, by name."""
    reasons = {}
    for name, in_force in findings.exposures(fit, model.effects).items():
        if not in_force.any():
            reasons[name] = "is in force on none of them"
        elif (in_force == in_force[:, :1]).all():
            reasons[name] = "is in force throughout"
    return reasons


def _at_prior_limit(fit: Fitted, model: Any) -> dict[str, str]:
    """List the lags and dates whose posterior median lies in a tail of their prior.

    A lag may well be zero, so only its upper tail counts.
    """
    (priors,) = fit.priors(fit.regions[0])
    details = []
    for name in (k for effect in model.effects for k in effect.multimodal if k in priors):
        median = float(fit.posterior[name].median())
        prior_cdf = priors[name].distribution.cdf(median)
        if prior_cdf > 1 - _PRIOR_TAIL or (prior_cdf < _PRIOR_TAIL and not name.endswith("_lag")):
            details.append(f"{name} is {median:.1f}")
    return {ALL_REGIONS: "; ".join(details)} if details else {}


def _placebos(fit: Fitted, model: Any, names: list[str]) -> dict[str, str]:
    """List those of the named measures that fit as well, or better, on a placebo date.

    A placebo moves one measure two weeks earlier or later (see `placebo.py`). Regions that were
    fitted separately are tested separately.
    """
    if not names:
        return {}
    joints = cast(Any, fit.predictor).joints
    regions = {}
    for joint, gains in zip(joints, placebo.gains(fit, model, names), strict=True):
        details = []
        for name in names:
            gain_by_shift = {shift: gain for (moved, shift), gain in gains.items() if moved == name}
            if gain_by_shift and (gain := max(gain_by_shift.values())) > -_PLACEBO_MARGIN:
                shift = max(gain_by_shift, key=gain_by_shift.__getitem__)
                when = f"{abs(shift)} days {'later' if shift > 0 else 'earlier'}"
                details.append(
                    f"{name} fits {'better' if gain > _PLACEBO_MARGIN else 'as well'} {when}"
                )
        if details:
            is_whole = len(joints) == 1
            regions[ALL_REGIONS if is_whole else joint.regions[0]] = "; ".join(details)
    return regions


def of_effects(fit: Fitted, model: Any, *, placebos: bool = True) -> list[Caution]:
    """Return the warnings that apply to a fit's effects.

    They are of measures too close in time, measures that never switch, estimates at their prior's
    limit, and, with `placebos`, false dates that fit as well.
    """
    if not (model.first_dates or model.effects):
        return []
    unseen = _unseen_measures(fit, model) if model.effects else {}
    unseen_details = "; ".join(f"{name} {reason}" for name, reason in unseen.items())
    dated = [name for name in model.first_dates if name not in unseen]
    cautions = [
        Caution(
            "close-measures",
            "Some measures came too close in time to be told apart, so each one's share of their "
            "joint effect rests on the prior and on the assumed delays",
            "Quote the joint effect.",
            _close_measures(fit, model) if model.effects else {},
        ),
        Caution(
            "unseen-measure",
            "On the days fitted some measures neither begin nor end, so the prior largely sets "
            "their effect, and any forecast in which they begin or end",
            "Fit counts from before and after they began, or give a --prior from elsewhere.",
            {ALL_REGIONS: unseen_details} if unseen_details else {},
        ),
        Caution(
            "at-limit",
            "An estimated lag or date lies at the end of the range that its prior allows, so it "
            "may be beyond that range, or stand for something else",
            "Widen its range, or fix it with --prior. Do not rely on that effect's size or sign.",
            _at_prior_limit(fit, model),
        ),
        Caution(
            "placebo",
            "A placebo date fits the counts as well as the date given, so they do not show that "
            "transmission changed because of what happened on that date",
            "Check the date and the --reporting-delay. The measure may have done little, or "
            "something else may have changed at about that time.",
            _placebos(fit, model, dated) if placebos else {},
        ),
    ]
    return [caution for caution in cautions if caution.regions]
