"""A compartmental model's likelihood in PyTensor, which PyMC's model and the sampler share."""

from collections.abc import Mapping

import pytensor.tensor as pt

from bayesepi.arrays import Tensor
from bayesepi.models import links
from bayesepi.models.algebra import symbolic
from bayesepi.models.compartments.outbreak import FLOOR
from bayesepi.models.compartments.unknowns import Unknowns
from bayesepi.models.frame import placed
from bayesepi.models.noise import weekday_factors
from bayesepi.solvers.op import Integrate


def tallies(unknowns: Unknowns, table: Tensor, data: Mapping[str, Tensor]) -> Tensor:
    """The solver's tallies, flattened."""
    values = table[data["value_index"]].reshape(unknowns.by_value.shape)
    return Integrate(unknowns.solver.source)(values, data["schedule"])[0].ravel()


def expected(
    unknowns: Unknowns, table: Tensor, tallied: Tensor, data: Mapping[str, Tensor]
) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
    """Each report's mean, its length in periods, and its noise parameters."""
    daily = tallied * data["covered"]
    if (contrasts := unknowns.contrasts).size:
        factors = weekday_factors(table[contrasts.ravel()].reshape(contrasts.shape), symbolic())
        daily = daily * factors.ravel()[data["weekday_index"]]
    mean = pt.inc_subtensor((FLOOR * data["periods"])[data["report_index"]], daily)
    return (
        mean,
        data["periods"],
        {name: table[data[f"{name}_index"]] for name in unknowns.by_report},
    )


def log_posterior(
    unknowns: Unknowns, loose: int, position: Tensor, data: Mapping[str, Tensor]
) -> Tensor:
    """The log density, but for a constant, at a position in the sampler's frame."""
    xp, errors = symbolic(), unknowns.outbreak.model.errors
    u, log_jacobian = placed(position, data, loose, xp)
    table = pt.concatenate([links.bounded(u, data, xp), data["constants"]])
    tallied = tallies(unknowns, table, data)
    counts = errors.log_kernel(data["reported"], *expected(unknowns, table, tallied, data), xp)
    if unknowns.steering:
        u = u + data["steered"] * xp.log(tallied[data["factor_cell"]])
    mu, sigma = data["mu"], data["sigma"]
    if "shift" in data:
        # Only unbounded unknowns shift others, and their u is their value.
        mu = mu + pt.concatenate([u, data["constants"]])[data["shift"]]
        sigma = sigma * table[data["scale"]]
    return links.log_density(u, mu, sigma, data, xp).sum() + counts.sum() + log_jacobian
