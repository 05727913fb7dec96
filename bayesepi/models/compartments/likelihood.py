"""A compartmental model's likelihood in PyTensor, which PyMC's model and the sampler share."""

from collections.abc import Mapping

import pytensor.tensor as pt

from bayesepi.arrays import Tensor
from bayesepi.models import links
from bayesepi.models.algebra import symbolic
from bayesepi.models.compartments.outbreak import FLOOR
from bayesepi.models.compartments.problem import placed
from bayesepi.models.compartments.unknowns import Unknowns
from bayesepi.models.noise import weekday_factors
from bayesepi.solvers.op import Integrate


def expected(
    unknowns: Unknowns, table: Tensor, data: Mapping[str, Tensor]
) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
    """Each report's mean, its length in periods, and its noise parameters."""
    integrate = Integrate(unknowns.outbreak.plan.equations.solver.source)
    values = table[data["value_index"]].reshape(unknowns.by_value.shape)
    daily = integrate(values, data["schedule"])[0].ravel() * data["covered"]
    if (contrasts := unknowns.contrasts).size:
        factors = weekday_factors(table[contrasts.ravel()].reshape(contrasts.shape), symbolic())
        daily = daily * factors.ravel()[data["weekday_index"]]
    mean = pt.inc_subtensor((FLOOR * data["periods"])[data["report_index"]], daily)
    return mean, data["periods"], {name: table[data[name]] for name in unknowns.by_report}


def log_posterior(
    unknowns: Unknowns, bent: int, position: Tensor, data: Mapping[str, Tensor]
) -> Tensor:
    """The log density, but for a constant, at a position in the sampler's frame."""
    xp, errors = symbolic(), unknowns.outbreak.model.errors
    u = placed(position, data["centre"], data["axes"], data["bend"], bent)
    table = pt.concatenate([links.bounded(u, data, xp), data["constants"]])
    mu, sigma = data["mu"], data["sigma"]
    if "shift" in data:
        mu, sigma = mu + table[data["shift"]], sigma * table[data["scale"]]
    counts = errors.log_kernel(data["reported"], *expected(unknowns, table, data), xp)
    return links.log_density(u, mu, sigma, data, xp).sum() + counts.sum()
