"""A model's unknowns and their priors, declared once.

The sampler's prior density, the PyMC variables and prior draws all come from this declaration.
The sampler sees each unknown on an unbounded scale u: itself, its log, or its logit.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from scipy import special

from bayesepi.arrays import Array, Tensor
from bayesepi.probability.algebra import NUMPY, Algebra, flattened
from bayesepi.probability.priors import NORMAL_SCALES, Prior, Setting

# Parameters by name.
Values: TypeAlias = Mapping[str, Tensor]
# Named quantities, each with its dimensions besides those of the draws.
Labelled: TypeAlias = dict[str, tuple[tuple[str, ...], Tensor]]
LogDensity: TypeAlias = Callable[[Tensor, Algebra], Tensor]
# From the parameters declared earlier to a prior's two numbers, such as mu and sigma.
Conditional: TypeAlias = Callable[[Values, Algebra], tuple[Tensor, Tensor]]
STANDARD_NORMAL = Prior("Normal", mu=0, sigma=1)
_SHARES = ("LogitNormal", "Beta", "Uniform")
# Each family's log density of u, with the Jacobian, but for a constant.
_LOG_DENSITIES: dict[str, Callable[..., Tensor]] = {
    **dict.fromkeys(
        NORMAL_SCALES, lambda u, xp, mu, sigma: -0.5 * ((u - mu) / sigma) ** 2 - xp.log(sigma)
    ),
    "HalfNormal": lambda u, xp, sigma: u - 0.5 * (xp.exp(u) / sigma) ** 2,
    "HalfCauchy": lambda u, xp, beta: u - xp.softplus(2 * (u - np.log(beta))),
    "Exponential": lambda u, xp, lam: u - lam * xp.exp(u),
    "Gamma": lambda u, xp, alpha, beta: alpha * u - beta * xp.exp(u),
    "InverseGamma": lambda u, xp, alpha, beta: -alpha * u - beta * xp.exp(-u),
    "Beta": lambda u, xp, alpha, beta: -alpha * xp.softplus(-u) - beta * xp.softplus(u),
    "Uniform": lambda u, xp, lower, upper: -xp.softplus(-u) - xp.softplus(u),
}


def to_unbounded(prior: Prior, value: Any) -> tuple[Any, Any]:
    """The u of values, and its derivative by them."""
    if prior.family == "Normal":
        return value, 1.0
    if prior.family not in _SHARES:
        return np.log(np.maximum(value, 1e-300)), 1 / np.maximum(value, 1e-300)
    low, high = prior.values if prior.family == "Uniform" else (0, 1)
    share = np.clip((value - low) / (high - low), 1e-15, 1 - 1e-15)
    return special.logit(share), 1 / (share * (1 - share) * (high - low))


def unbounded_at(prior: Prior, score: float) -> tuple[float, float]:
    """The u with this score under its prior, and its derivative by the score."""
    if prior.family in NORMAL_SCALES:
        return prior.values[0] + prior.values[1] * score, prior.values[1]
    value, slope = prior.at_score(score)
    u, stretch = to_unbounded(prior, value)
    return float(u), float(slope * stretch)


class Block:
    """One named unknown. `places` has its shape, and says where its entries lie in the vector."""

    # Whether the counts say so little of each entry that PyMC should sample its standard deviate.
    non_centred = False

    def __init__(
        self,
        dims: tuple[str, ...],
        places: Array,
        priors: list[Prior],
        conditional: Conditional | None,
    ) -> None:
        self.dims, self.places, self.priors, self.conditional = dims, places, priors, conditional
        self.family, by_entry = priors[0].family, np.transpose([prior.values for prior in priors])
        self._numbers = dict(
            zip(priors[0].parameters, by_entry.reshape(-1, *places.shape), strict=True)
        )

    @property
    def is_logged(self) -> bool:
        """Whether u is its log."""
        return self.family not in ("Normal", *_SHARES)

    @property
    def is_top_level(self) -> bool:
        """Whether its prior is a choice: one that depends on no unknown, and is no mere deviate."""
        return not self.conditional and self.priors[0] is not STANDARD_NORMAL

    def log_pdf(self, values: Array) -> Array:
        """A top-level prior's log density at each entry of values over (…, its own shape)."""
        flat = values.reshape(-1, len(self.priors))
        by_entry = zip(self.priors, flat.T, strict=True)
        logs = [prior.distribution.logpdf(draws) for prior, draws in by_entry]
        return np.column_stack(logs).reshape(values.shape)

    def numbers(self, p: Values, xp: Algebra) -> dict[str, Tensor]:
        """Its prior's, by PyMC's names."""
        if self.conditional:
            return dict(zip(self._numbers, self.conditional(p, xp), strict=True))
        return self._numbers

    def at_scores(self, scores: Array, p: Values) -> Array:
        """Its values, from scores of its own shape in which its prior is standard Normal."""
        if self.family in NORMAL_SCALES:
            numbers = self.numbers(p, NUMPY)
            return np.asarray(self.natural(numbers["mu"] + numbers["sigma"] * scores, NUMPY))
        if self.conditional:
            shape, rate = self.conditional(p, NUMPY)
            return np.asarray(special.gammaincinv(shape, special.ndtr(scores.clip(-8, 8))) / rate)
        flat = scores.reshape(-1, len(self.priors))
        by_entry = list(map(Prior.at_scores, self.priors, flat.T))
        return np.column_stack(by_entry).reshape(scores.shape)

    def scores(self, values: Array, p: Values) -> Array:
        """The inverse of `at_scores`, for one draw."""
        if self.family in NORMAL_SCALES:
            numbers, u = self.numbers(p, NUMPY), to_unbounded(self.priors[0], values)[0]
            return np.asarray((u - numbers["mu"]) / numbers["sigma"])
        if self.conditional:
            shape, rate = self.conditional(p, NUMPY)
            return np.asarray(special.ndtri(special.gammainc(shape, rate * values)))
        return np.reshape(list(map(Prior.score, self.priors, np.ravel(values))), values.shape)

    def natural(self, u: Tensor, xp: Algebra) -> Tensor:
        """Its values, from u."""
        if self.family not in _SHARES:
            return xp.exp(u) if self.is_logged else u
        low = self._numbers.get("lower", 0)
        return low + (self._numbers.get("upper", 1) - low) * xp.expit(u)


class Parameters:
    """Unknown and fixed parameters, over dimensions whose labels are `coords`."""

    def __init__(self, **coords: Any) -> None:
        self.coords = coords
        self.blocks: dict[str, Block] = {}
        self.fixed: dict[str, Array] = {}
        self.dims: dict[str, tuple[str, ...]] = {}
        # The prior of each entry of the vector of unknowns.
        self.priors: list[Prior] = []

    def add(
        self,
        name: str,
        settings: Setting | Sequence[Setting],
        dims: tuple[str, ...] = (),
        conditional: Conditional | None = None,
    ) -> None:
        """Declare a parameter, with one prior or fixed number for all its entries or for each.

        With `conditional`, the prior gives only the family: a Normal on some scale, or Gamma.
        """
        self.dims[name], shape = dims, tuple(len(self.coords[dim]) for dim in dims)
        each: list[Any] = (
            list(settings) if isinstance(settings, Sequence) else [settings] * math.prod(shape)
        )
        if isinstance(each[0], Prior):
            places = len(self.priors) + np.arange(len(each)).reshape(shape)
            self.blocks[name] = Block(dims, places, each, conditional)
            self.priors += each
        else:
            self.fixed[name] = np.reshape(each, shape).astype(float)

    def add_normal(self, name: str, scale: str, dims: tuple[str, ...]) -> None:
        """Declare entries that are Normal about zero along the last dimension, with sd `scale`."""
        constant = scale in self.fixed and not self.fixed[scale].any()
        self.add(
            name,
            0.0 if constant else STANDARD_NORMAL,
            dims,
            lambda p, xp: (0.0, self.spread(p, scale, len(dims))),
        )

    def add_pooled(self, name: str, prior: Prior, spread: Prior) -> None:
        """Declare a parameter whose regions vary about a centre, on the prior's Normal scale."""
        self.add(centre := f"{name}_centre", Prior("Normal", **prior.parameters))
        self.add(sd := f"{name}_spread", spread)
        self.add(name, prior, ("region",), lambda p, xp: (p[centre][..., None], p[sd][..., None]))
        self.blocks[name].non_centred = True

    def spread(self, p: Values, name: str, axes: int) -> Tensor:
        """A parameter with further last axes of length 1, so that it has so many dimensions."""
        return p[name][(..., *[None] * (axes - len(self.dims[name])))]

    def split(self, vector: Tensor) -> dict[str, Tensor]:
        """The vector's entries by name."""
        return {name: vector[..., block.places] for name, block in self.blocks.items()}

    def values(self, unbounded: Values, xp: Algebra) -> dict[str, Tensor]:
        """Every parameter, from the unknowns on their unbounded scales."""
        return {k: block.natural(unbounded[k], xp) for k, block in self.blocks.items()} | self.fixed

    def log_prior(self, unbounded: Values, p: Values, xp: Algebra) -> Tensor:
        """The log density of those unknowns, but for a constant."""
        total = 0.0
        for name, block in self.blocks.items():
            numbers = block.numbers(p, xp)
            each = _LOG_DENSITIES[block.family](unbounded[name], xp, **numbers)
            if block.conditional and block.family == "Gamma":
                # Its normaliser depends on other unknowns, and so is no constant.
                shape, rate = numbers.values()
                each = each + shape * xp.log(rate) - xp.log_gamma(shape)
            total = total + (flattened(each, len(block.dims)).sum(axis=-1) if block.dims else each)
        return total

    def linearised(self, scores: Any = 0.0) -> tuple[Array, Array]:
        """The unbounded vector at these scores of its priors, and its derivative by them."""
        pairs = map(unbounded_at, self.priors, np.broadcast_to(scores, len(self.priors)))
        centre, slope = np.reshape(list(pairs), (-1, 2)).T
        return centre, slope

    def at_scores(self, scores: Array) -> dict[str, Array]:
        """The unknowns, from scores over (…, entry) in which the prior is standard Normal."""
        found: dict[str, Array] = {}
        for name, block in self.blocks.items():
            found[name] = block.at_scores(scores[..., block.places], self.fixed | found)
        return found

    def draw(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        """So many draws of each unknown from its prior, on the first axis."""
        return self.at_scores(rng.standard_normal((count, len(self.priors))))

    def labelled(self, variables: Labelled) -> xr.Dataset:
        """A Dataset of draws over (chain, draw, ...), each given with its other dimensions."""
        found = xr.Dataset({k: (("chain", "draw", *dims), v) for k, (dims, v) in variables.items()})
        labels = {dim: self.coords.get(str(dim), range(size)) for dim, size in found.sizes.items()}
        return found.assign_coords(labels)
