"""SINDy's likelihood in PyTensor, which PyMC's model and the sampler share."""

from collections.abc import Mapping

import pytensor.tensor as pt

from bayesepi.arrays import Tensor
from bayesepi.models.algebra import symbolic
from bayesepi.models.noise import weekday_factors
from bayesepi.models.sindy.coordinates import expected, natural, positive
from bayesepi.models.sindy.problem import Layout
from bayesepi.models.sindy.window import Window
from bayesepi.solvers import whitening
from bayesepi.solvers.op import Integrate, Whiten


def reports(
    window: Window,
    effects: Tensor,
    initial: Tensor,
    p: Mapping[str, Tensor],
    data: Mapping[str, Tensor],
) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
    """Each report's mean, its length in periods, and its noise parameters."""
    model, xp = window.model, symbolic()
    values = pt.concatenate([effects * data["units"], initial])[None, None]
    daily = Integrate(window.library.solver.source)(values, data["schedule"])[0].ravel()
    if not model.observes_totals:
        daily = positive(daily)
    if model.weekday:
        factors = [weekday_factors(p[f"weekday{own}_contrasts"], xp) for own in model.suffixes]
        daily = daily * pt.concatenate(factors)[data["weekday_index"]]
    noise = {
        name: pt.concatenate([p[name + own].ravel() for own in model.suffixes])[data["signal"]]
        for name in model.errors.default_priors(1)
    }
    return expected(daily, initial, data, xp), data["periods"], noise


def log_posterior(window: Window, position: Tensor, data: Mapping[str, Tensor]) -> Tensor:
    """The log density, but for a constant, at a position of the sampler."""
    model, layout, xp = window.model, Layout(window), symbolic()
    p, variance = layout.parameters(position, data, xp)
    values = pt.concatenate([position[layout.point], 1 / variance])
    step = Whiten(whitening.source())(values, data["whitening"])[0]
    size = layout.point.stop
    effects, initial, log_jacobian = natural(window.library, data["mode"] + step[:size], data, xp)
    counts = model.errors.log_kernel(
        data["reported"], *reports(window, effects, initial, p, data), xp
    )
    first = (initial - data["baseline"]) / data["initial_sd"]
    squares = (
        (effects**2 / variance).sum() + (first**2).sum() + (position[layout.scores] ** 2).sum()
    )
    local = model.shrinkage.log_density(position[layout.local], xp) - 0.5 * xp.log(variance)
    return counts.sum() + local.sum() - 0.5 * squares + log_jacobian + step[size]
