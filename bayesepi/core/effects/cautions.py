"""The reasons not to read a fit's effects as causes."""

from typing import Any, cast

import numpy as np

from bayesepi.core.cautions import Caution
from bayesepi.core.effects import findings, placebo
from bayesepi.core.fitted import Fitted
from bayesepi.core.phrases import LEVELS, Figure
from bayesepi.core.quantities import ALL_REGIONS, quantiles
from bayesepi.errors import listing

# A placebo that loses less log density than this fits as well, and one that gains it fits better.
_AS_WELL = 2.0
# A median with less than this share of its prior beyond it is at that prior's limit.
_AT_LIMIT = 0.15


def _close(fit: Fitted, model: Any) -> dict[str, str]:
    details = []
    for group in findings.close_groups(fit, model.effects):
        name = findings.joint_name(fit, group, model.effects)
        (logs,) = (row.log_draws for row in model.factors(fit) if row.name == name)
        factor = Figure(*map("{:.2f}".format, np.exp(quantiles(logs, LEVELS))))
        details.append(
            f"{listing(group[:-1])} and {group[-1]} together multiply transmission by "
            f"{factor.median} ({factor.interval})"
        )
    return {ALL_REGIONS: "; ".join(details)} if details else {}


def _unseen(fit: Fitted, model: Any) -> dict[str, str]:
    """By name, why the fitted days have no contrast between a measure's being in force and not."""
    reasons = {}
    for name, holds in findings.exposures(fit, model.effects).items():
        if not holds.any():
            reasons[name] = "is in force on none of them"
        elif (holds == holds[:, :1]).all():
            reasons[name] = "is in force throughout"
    return reasons


def _at_limit(fit: Fitted, model: Any) -> dict[str, str]:
    """A lag may well be zero, so only its upper end counts."""
    (priors,), details = fit.priors(fit.regions[0]), []
    for name in (k for effect in model.effects for k in effect.multimodal if k in priors):
        below = priors[name].distribution.cdf(median := float(fit.posterior[name].median()))
        if below > 1 - _AT_LIMIT or (below < _AT_LIMIT and not name.endswith("_lag")):
            details.append(f"{name} is {median:.1f}")
    return {ALL_REGIONS: "; ".join(details)} if details else {}


def _placebos(fit: Fitted, model: Any, names: list[str]) -> dict[str, str]:
    if not names:
        return {}
    joints, regions = cast(Any, fit.predictor).joints, {}
    for joint, gains in zip(joints, placebo.gains(fit, model, names), strict=True):
        details = []
        for name in names:
            own = {shift: gain for (moved, shift), gain in gains.items() if moved == name}
            if own and (gain := max(own.values())) > -_AS_WELL:
                shift = max(own, key=own.__getitem__)
                when = f"{abs(shift)} days {'later' if shift > 0 else 'earlier'}"
                details.append(f"{name} fits {'better' if gain > _AS_WELL else 'as well'} {when}")
        if details:
            is_whole = len(joints) == 1
            regions[ALL_REGIONS if is_whole else joint.regions[0]] = "; ".join(details)
    return regions


def of_effects(fit: Fitted, model: Any) -> list[Caution]:
    """Measures that are too close, that the counts never contrast, or that can be moved."""
    if not (model.first_dates or model.effects):
        return []
    unseen = _unseen(fit, model) if model.effects else {}
    told = "; ".join(f"{name} {when}" for name, when in unseen.items())
    found = [
        Caution(
            "close-measures",
            "Some measures came too close in time to be told apart, so each one's share of their "
            "joint effect rests on the prior and on the assumed delays",
            "Quote the joint effect.",
            _close(fit, model) if model.effects else {},
        ),
        Caution(
            "unseen-measure",
            "On the days fitted some measures neither begin nor end, so the prior largely sets "
            "their effect, and any forecast in which they begin or end",
            "Fit counts from before and after they began, or give a --prior from elsewhere.",
            {ALL_REGIONS: told} if told else {},
        ),
        Caution(
            "at-limit",
            "An estimated lag or date lies at the end of the range that its prior allows, so it "
            "may be beyond that range, or stand for something else",
            "Widen its range, or fix it with --prior. Do not rely on that effect's size or sign.",
            _at_limit(fit, model),
        ),
        Caution(
            "placebo",
            "A placebo date fits the counts as well as the date given, so they do not show that "
            "transmission changed because of what happened on that date",
            "Check the date and the --reporting-delay. The measure may have done little, or "
            "something else may have changed at about that time.",
            _placebos(fit, model, [name for name in model.first_dates if name not in unseen]),
        ),
    ]
    return [caution for caution in found if caution.regions]
