"""The reasons not to trust a model of a long series."""

from typing import TYPE_CHECKING

from bayesepi.results import cautions as shared

if TYPE_CHECKING:
    from bayesepi.results.fit import Fit

_CHECKS: shared.Checks = {code: shared.CHECKS[code] for code in ("not-converged", "stale")}


def cautions(fit: "Fit") -> list[shared.Caution]:
    """Every caution that some region earns."""
    return shared.cautions(fit, _CHECKS)
