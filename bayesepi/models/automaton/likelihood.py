"""The automaton's likelihood in PyTensor, which PyMC's model and the sampler share."""

from collections.abc import Mapping

import pytensor.tensor as pt

from bayesepi.arrays import Tensor
from bayesepi.models.algebra import symbolic
from bayesepi.models.automaton.coordinates import Coordinates
from bayesepi.models.automaton.course import day_factors, placed, rates_by_level
from bayesepi.models.automaton.reporting import FLOOR, means
from bayesepi.models.automaton.window import Window
from bayesepi.solvers.op import Integrate


def expected(window: Window, p: Mapping[str, Tensor], data: Mapping[str, Tensor]) -> Tensor:
    """Each report's mean given those before it, over (region, report)."""
    xp, automaton, regions = symbolic(), window.automaton, len(window.regions)
    undiagnosed = placed(p["undiagnosed"], data["spread"], data["people"] - data["cases"], xp)
    rates = rates_by_level(p, window.levels.max() + 1, xp)
    values = automaton.coefficients(rates, data["people"], undiagnosed, data["cases"])
    by_cell = Integrate(automaton.equations.solver.source)(values, data["schedule"])[0][:, 0]
    shared = data["back_share"][:, None] * by_cell[data["back_cell"]]
    daily = pt.inc_subtensor(pt.zeros((regions, window.days))[data["back_region"]], shared)
    running = (daily * day_factors(p, data["weekdays"], xp)).cumsum(axis=1)
    running = pt.concatenate([pt.zeros((regions, 1)), running], axis=1).ravel()
    own = (running[data["end_index"]] - running[data["start_index"]]).reshape(window.figures.shape)
    return means(own + FLOOR * data["periods"], data, p, xp)


def log_posterior(
    window: Window, coordinates: Coordinates, position: Tensor, data: Mapping[str, Tensor]
) -> Tensor:
    """The log density, but for a constant."""
    xp = symbolic()
    p, log_prior = coordinates.parameters(data["centre"] + data["scale"] * position, data, xp)
    p |= {name: data["fixed"][index] for index, name in enumerate(coordinates.fixed)}
    mean = expected(window, p, data)
    counts = window.model.errors.log_kernel(data["figures"], mean, data["periods"], p, xp)
    return log_prior + (data["present"] * counts).sum()
