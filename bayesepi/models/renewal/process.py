"""The renewal equation: the one function behind its fits, forecasts and simulations."""

import numpy as np

from bayesepi.arrays import Array, Tensor
from bayesepi.core import delays
from bayesepi.probability.algebra import Algebra, joined
from bayesepi.solvers import renewal

# The process starts so many days before the first report that is fitted.
LEAD_DAYS = 21
# Unseen infections a day from outside, so that an outbreak which has died out can start again.
UNSEEN = 0.001


def generation_pmf(generation_interval: tuple[float, ...]) -> Array:
    """The generation interval's pmf g on 0, 1, 2… days, with g[0] = 0. Shape (lag,)."""
    return delays.pmf(generation_interval, same_day=False)


def infections(
    initial: Tensor,
    log_rt: Tensor,
    pmf: Tensor,
    xp: Algebra,
    imported: Array,
    *,
    populations: Array | None = None,
    susceptible: Tensor = 1.0,
    unseen: float = UNSEEN,
) -> Tensor:
    """Solve the renewal equation for the local infections I. Shape (…, region, day).

        force[t] = Σ_s g[s] (I + imported)[t − s]
        I[t] = Rt[t] force[t] + unseen

    With `populations` N, infection uses up the susceptible people S, who start as a share
    `susceptible` of N. Then I[t] = S[t] (1 − exp(−Rt[t] force[t] / N)) + unseen.

    `initial` is the infections a day before day 0, with shape (…, region, 1). `log_rt` has shape
    (…, region or 1, day), the generation interval's `pmf` g (…, lag), and `imported` (region, day).
    """
    # The kernel takes a population of zero to mean no depletion.
    people = np.zeros(len(imported)) if populations is None else populations
    with np.errstate(divide="ignore"):
        values = joined([xp.log(initial), susceptible * people[:, None], pmf, log_rt], xp)
    constants = renewal.packed(people, imported, unseen, by_pmf=not isinstance(pmf, np.ndarray))
    return xp.kernel(renewal.source(), values, constants, 2)
