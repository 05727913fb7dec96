"""The renewal equation: the one function behind its fits, forecasts and simulations."""

import numpy as np

from bayesepi.arrays import Array, Tensor
from bayesepi.core import delays
from bayesepi.probability.algebra import Algebra, joined
from bayesepi.solvers import renewal

# The process starts so many days before the first report that is fitted.
LEAD_DAYS = 21
# Unseen infections from outside, a day, so that an outbreak which has died out can start again.
UNSEEN = 0.001


def generation_pmf(generation_interval: tuple[float, ...]) -> Array:
    """The chances of 0, 1, 2… days from one infection to the next, of which the first is 0."""
    return delays.chances(generation_interval, same_day=False)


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
    """Local infections over (…, region, day): I[t] = Rt[t] Σ g[s] (I + imported)[t − s].

    `initial` is the infections a day before the first, over (…, region, 1). `log_rt` is over
    (…, region or 1, day), the generation interval's `pmf` over (…, lag), and `imported` over
    (region, day). With `populations`, infection uses up the share of them that is `susceptible`.
    """
    people = np.zeros(len(imported)) if populations is None else populations
    with np.errstate(divide="ignore"):
        values = joined([xp.log(initial), susceptible * people[:, None], pmf, log_rt], xp)
    constants = renewal.packed(people, imported, unseen, by_pmf=not isinstance(pmf, np.ndarray))
    return xp.kernel(renewal.source(), values, constants, 2)
