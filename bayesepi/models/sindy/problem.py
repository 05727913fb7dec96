"""What the sampler moves in for one region, and its draws under their names."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesepi.arrays import Array, Tensor
from bayesepi.models.algebra import NUMPY, Algebra
from bayesepi.models.base import Density, Problem
from bayesepi.models.noise import WEEKDAYS, weekday_factors
from bayesepi.models.sindy.coordinates import flat_data, natural, observed_data
from bayesepi.models.sindy.sparsity import NEGLIGIBLE
from bayesepi.models.sindy.window import Window
from bayesepi.solvers import whitening

POSITION = "position"


class Mode(NamedTuple):
    """The best point, the Gaussian about it as `whitening` packs it, and the noise there."""

    point: Array
    gaussian: Array
    noise: Mapping[str, float]


class Layout:
    """A position: the whitened point, the local scales' logs, and standard normal scores."""

    def __init__(self, window: Window) -> None:
        equations, terms = window.library.shape
        self.window, self.names = window, list(window.priors)
        self.point = slice(0, equations * (terms + 1))
        self.local = slice(self.point.stop, self.point.stop + equations * terms)
        contrasts = 6 * equations * window.model.weekday
        self.scores = slice(self.local.stop, self.local.stop + len(self.names) + contrasts)

    def parameters(
        self, position: Tensor, data: Mapping[str, Tensor], xp: Algebra
    ) -> tuple[dict[str, Tensor], Tensor]:
        """The named parameters, each with a last axis, and the effects' prior variances."""
        model, scores, count = self.window.model, position[..., self.scores], len(self.names)
        values = xp.exp(data["mu"] + data["sigma"] * scores[..., :count])
        p = {name: values[..., index : index + 1] for index, name in enumerate(self.names)}
        for index, suffix in enumerate(model.suffixes if model.weekday else ()):
            own = scores[..., count + 6 * index : count + 6 * (index + 1)]
            p[f"weekday{suffix}_contrasts"] = p[f"weekday_sd{suffix}"] * own
        constant = np.tile(self.window.library.is_constant, len(self.window.signals)).astype(float)
        return p, model.shrinkage.variance(position[..., self.local], p, constant, xp)


def problem(window: Window, mode: Mode) -> Problem:
    """The data of one run of the sampler."""
    model, layout, library = window.model, Layout(window), window.library
    mu, sigma = np.array([prior.values for prior in window.priors.values()]).T
    data = observed_data(window) | {
        "by_prior": {"mu": mu, "sigma": sigma},
        "by_point": {"mode": mode.point},
        "whitening": {"whitening": mode.gaussian},
    }
    start = np.zeros(layout.scores.stop)
    # Every term starts in the slab, where the Gaussian holds best.
    start[layout.local] = 2.0
    if len(window.signals) > 1:
        # One total is nearly a function of another, so from there chains fall into poor rivals.
        effects = natural(library, mode.point, flat_data(window), NUMPY)[0]
        start[layout.local] = np.where(np.abs(effects) > NEGLIGIBLE, 3.0, -1.0)
    for name, value in mode.noise.items():
        start[layout.scores.start + layout.names.index(name)] = window.priors[name].score(value)
    structure = (
        model.name,
        library.mixing,
        library.powers,
        model.sparsity,
        model.noise,
        model.weekday,
    )
    named = partial(_named, layout, {k: v for own in data.values() for k, v in own.items()})
    return Problem((window.region,), structure, data, {POSITION: start}, scalar=True, named=named)


def density(window: Window) -> Density:
    """The problem's log density. PyTensor is imported only if it has to be compiled."""

    def function(position: Tensor, data: Mapping[str, Tensor]) -> Tensor:
        from bayesepi.models.sindy.likelihood import log_posterior

        return log_posterior(window, position, data)

    sources = (window.library.solver.source, whitening.source())
    return Density(function, sources, ("by_signal", "by_term", "by_effect", "by_prior", "by_point"))


def _named(layout: Layout, data: Mapping[str, Array], sampled: xr.Dataset) -> xr.Dataset:
    window, position, draws = layout.window, sampled[POSITION].values, ("chain", "draw")
    p, variance = layout.parameters(position, data, NUMPY)
    values = np.concatenate([position[..., layout.point], 1 / variance], axis=-1)
    point = data["mode"] + whitening.whitened(values, data["whitening"])[..., :-1]
    effects, initial, _ = natural(window.library, point, data, NUMPY)
    effects = effects.reshape(*effects.shape[:2], *window.library.shape)
    named = xr.Dataset(
        {
            "coefficient": ((*draws, "signal", "term"), effects * window.units),
            "effect": ((*draws, "signal", "term"), effects),
            "initial_total": ((*draws, "signal"), initial),
            **{name: (draws, p[name][..., 0]) for name in layout.names},
        },
        {name: sampled[name] for name in draws},
    )
    for suffix in window.model.suffixes if window.model.weekday else ():
        factors = weekday_factors(p[f"weekday{suffix}_contrasts"], NUMPY)
        named[f"weekday_factor{suffix}"] = ((*draws, "weekday"), factors)
        named = named.assign_coords(weekday=list(WEEKDAYS))
    return named.assign_coords(signal=window.signals, term=window.library.labels)
