"""The reasons not to trust a fit of the renewal model."""

from bayesepi.core.cautions import Check
from bayesepi.core.fitted import Fitted
from bayesepi.core.long_series import STEADIED_CHECKS
from bayesepi.core.standard_checks import CHECKS
from bayesepi.core.streams.agreement import STREAMS_DISAGREE
from bayesepi.errors import listing
from bayesepi.inference.sampling import LAPLACE


def _delays_by_laplace(fit: Fitted, region: str) -> str | None:
    """List the means of delays and stays that the Laplace approximation estimated, if any."""
    if fit.model.engine_name != LAPLACE:
        return None
    return listing(name for name in fit.priors(region)[0] if name.endswith("_mean")) or None


RENEWAL_CHECKS = STEADIED_CHECKS | {
    "recent-misfit": Check(
        CHECKS["recent-misfit"].find,
        "The renewal model misses the latest reports, so its forecast starts from the wrong level",
        "If they are still coming in, give --incomplete. Otherwise widen the prior of Rt_sd.",
        of_member=True,
    ),
    "rough-delay": Check(
        _delays_by_laplace,
        "The Laplace approximation is too sure of an estimated delay or stay, and can put it too "
        "short, so Rt's intervals may be too narrow",
        "Give --engine nuts. Fix the mean and sd, as in --stream 'beds: level stay=8,5' or "
        "--generation-interval 5,2.",
        of_member=True,
    ),
    **STREAMS_DISAGREE,
}
