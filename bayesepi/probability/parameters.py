"""A model's unknowns and their priors, declared once.

The sampler's prior density, the PyMC variables and prior draws all come from this declaration. An
unknown has three scales:

- its natural value, which the model's equations take in a mapping `p`;
- the unbounded u that the sampler sees: the value itself, its log, or its logit;
- its "score" Φ⁻¹(F(value)), where F is the prior's cdf. Scores are standard Normal a priori.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from scipy import special

from bayesepi.arrays import Array, Tensor
from bayesepi.errors import InputError
from bayesepi.probability.algebra import NUMPY, Algebra, flattened
from bayesepi.probability.priors import NORMAL_SCALES, Prior, Setting

# Parameters by name.
Values: TypeAlias = Mapping[str, Tensor]
# Named quantities, each with its dimensions besides those of the draws.
Labelled: TypeAlias = dict[str, tuple[tuple[str, ...], Tensor]]
LogDensity: TypeAlias = Callable[[Tensor, Algebra], Tensor]
# From the parameters declared earlier to a prior's two parameters, such as mu and sigma.
Conditional: TypeAlias = Callable[[Values, Algebra], tuple[Tensor, Tensor]]
STANDARD_NORMAL = Prior("Normal", mu=0, sigma=1)
# The families on a bounded interval, whose u is a logit.
_BOUNDED_FAMILIES = ("LogitNormal", "Beta", "Uniform")
# Each family's log density of u, with the Jacobian, up to a constant.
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
    """Return the unbounded u of natural values, and du / d value."""
    if prior.family == "Normal":
        return value, 1.0
    if prior.family not in _BOUNDED_FAMILIES:
        return np.log(np.maximum(value, 1e-300)), 1 / np.maximum(value, 1e-300)
    low, high = prior.values if prior.family == "Uniform" else (0, 1)
    share = np.clip((value - low) / (high - low), 1e-15, 1 - 1e-15)
    return special.logit(share), 1 / (share * (1 - share) * (high - low))


def unbounded_at(prior: Prior, score: float) -> tuple[float, float]:
    """Return the unbounded u at a score of its prior, and du / d score."""
    if prior.family in NORMAL_SCALES:
        return prior.values[0] + prior.values[1] * score, prior.values[1]
    value, slope = prior.at_score(score)
    u, jacobian = to_unbounded(prior, value)
    return float(u), float(slope * jacobian)


class Block:
    """One named unknown, a scalar or an array, whose entries have priors of one family.

    Attributes
    ----------
    dims, places
        The unknown's dimensions, and in its shape the index of each entry in the vector of
        unknowns.
    priors
        One prior for each entry, in flattened order.
    conditional
        For a hierarchical prior, the function that gives its parameters from earlier unknowns.
    """

    # Whether PyMC should use the non-centred form, because the counts say little of each entry.
    non_centred = False

    def __init__(
        self,
        dims: tuple[str, ...],
        places: Array,
        priors: list[Prior],
        conditional: Conditional | None,
    ) -> None:
        self.dims = dims
        self.places = places
        self.priors = priors
        self.conditional = conditional
        self.family = priors[0].family
        by_entry = np.transpose([prior.values for prior in priors])
        self._numbers = dict(
            zip(priors[0].parameters, by_entry.reshape(-1, *places.shape), strict=True)
        )

    @property
    def is_logged(self) -> bool:
        """Whether the unbounded scale is the log of the value."""
        return self.family not in ("Normal", *_BOUNDED_FAMILIES)

    @property
    def is_top_level(self) -> bool:
        """Whether the prior is neither hierarchical nor the `STANDARD_NORMAL` of a raw deviate."""
        return not self.conditional and self.priors[0] is not STANDARD_NORMAL

    def log_pdf(self, values: Array) -> Array:
        """Log density of a top-level prior at natural values. Shape (…, *the unknown's shape)."""
        flat = values.reshape(-1, len(self.priors))
        by_entry = zip(self.priors, flat.T, strict=True)
        logs = [prior.distribution.logpdf(draws) for prior, draws in by_entry]
        return np.column_stack(logs).reshape(values.shape)

    def prior_parameters(self, p: Values, xp: Algebra) -> dict[str, Tensor]:
        """The prior's parameters by PyMC's names. A hierarchical prior computes them from `p`."""
        if self.conditional:
            return dict(zip(self._numbers, self.conditional(p, xp), strict=True))
        return self._numbers

    def at_scores(self, scores: Array, p: Values) -> Array:
        """Map scores to natural values, given the earlier parameters `p`. The shape is kept."""
        if self.family in NORMAL_SCALES:
            numbers = self.prior_parameters(p, NUMPY)
            return np.asarray(self.natural(numbers["mu"] + numbers["sigma"] * scores, NUMPY))
        if self.conditional:
            shape, rate = self.conditional(p, NUMPY)
            return np.asarray(special.gammaincinv(shape, special.ndtr(scores.clip(-8, 8))) / rate)
        flat = scores.reshape(-1, len(self.priors))
        by_entry = list(map(Prior.at_scores, self.priors, flat.T))
        return np.column_stack(by_entry).reshape(scores.shape)

    def scores(self, values: Array, p: Values) -> Array:
        """Map one draw's natural values to scores: the inverse of `at_scores`."""
        if self.family in NORMAL_SCALES:
            numbers = self.prior_parameters(p, NUMPY)
            u = to_unbounded(self.priors[0], values)[0]
            return np.asarray((u - numbers["mu"]) / numbers["sigma"])
        if self.conditional:
            shape, rate = self.conditional(p, NUMPY)
            return np.asarray(special.ndtri(special.gammainc(shape, rate * values)))
        return np.reshape(list(map(Prior.score, self.priors, np.ravel(values))), values.shape)

    def natural(self, u: Tensor, xp: Algebra) -> Tensor:
        """Map unbounded values u to natural ones."""
        if self.family not in _BOUNDED_FAMILIES:
            return xp.exp(u) if self.is_logged else u
        low = self._numbers.get("lower", 0)
        return low + (self._numbers.get("upper", 1) - low) * xp.expit(u)


class Parameters:
    """A model's unknown and fixed parameters.

    `blocks` holds the unknowns by name, `fixed` the fixed values, and `dims` the dimensions of
    both. `coords` holds each dimension's labels.

    Parameters
    ----------
    **coords
        The labels of each dimension.

    Examples
    --------
    >>> parameters = be.families.Parameters(region=["north", "south"])
    >>> parameters.add("rate", be.Prior.between(0.1, 1), ("region",))
    >>> parameters.draw(100, np.random.default_rng(1))["rate"].shape
    (100, 2)
    """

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

        Parameters
        ----------
        name, dims
            The parameter's name and dimensions.
        settings
            A `Prior` or a number, or a list with one for each entry. A list must be all numbers, or
            all priors of one family.
        conditional
            A function from the earlier parameters and `xp` to the prior's two numbers. The prior
            then gives only the family: a Normal on some scale, or Gamma.
        """
        self.dims[name] = dims
        shape = tuple(len(self.coords[dim]) for dim in dims)
        by_entry: list[Any] = (
            list(settings) if isinstance(settings, Sequence) else [settings] * math.prod(shape)
        )
        if len({one.family if isinstance(one, Prior) else None for one in by_entry}) > 1:
            raise InputError(
                f"The settings of {name} must be all numbers, or priors of one family."
            )
        if isinstance(by_entry[0], Prior):
            places = len(self.priors) + np.arange(len(by_entry)).reshape(shape)
            self.blocks[name] = Block(dims, places, by_entry, conditional)
            self.priors += by_entry
        else:
            self.fixed[name] = np.reshape(by_entry, shape).astype(float)

    def add_normal(self, name: str, scale: str, dims: tuple[str, ...]) -> None:
        """Declare entries that are Normal(0, sd), where `scale` names the parameter that is the sd.

        The sd is shared along the last dimensions. If it is fixed at zero, so are the entries.

        Parameters
        ----------
        name, dims
            The parameter's name and dimensions.
        scale
            The name of a parameter that is already declared.
        """
        constant = scale in self.fixed and not self.fixed[scale].any()
        self.add(
            name,
            0.0 if constant else STANDARD_NORMAL,
            dims,
            lambda p, xp: (0.0, self.with_trailing_axes(p, scale, len(dims))),
        )

    def add_pooled(self, name: str, prior: Prior, spread: Prior) -> None:
        """Declare a parameter that is partially pooled across regions.

        On the scale on which `prior` is Normal, each region's value is Normal(centre, sd). The
        centre, `{name}_centre`, is Normal with the mu and sigma of `prior`. The sd,
        `{name}_spread`, has the prior `spread`.
        """
        centre = f"{name}_centre"
        sd = f"{name}_spread"
        self.add(centre, Prior("Normal", **prior.parameters))
        self.add(sd, spread)
        self.add(name, prior, ("region",), lambda p, xp: (p[centre][..., None], p[sd][..., None]))
        self.blocks[name].non_centred = True

    def with_trailing_axes(self, p: Values, name: str, axes: int) -> Tensor:
        """Return `p[name]` with trailing axes of length 1, to broadcast over `axes` dimensions."""
        return p[name][(..., *[None] * (axes - len(self.dims[name])))]

    def split(self, vector: Tensor) -> dict[str, Tensor]:
        """Split vectors over (…, entry) into the unknowns by name, each in its own shape."""
        return {name: vector[..., block.places] for name, block in self.blocks.items()}

    def values(self, unbounded: Values, xp: Algebra) -> dict[str, Tensor]:
        """Return every parameter's natural value, fixed or not, from the unbounded unknowns."""
        return {k: block.natural(unbounded[k], xp) for k, block in self.blocks.items()} | self.fixed

    def log_prior(self, unbounded: Values, p: Values, xp: Algebra) -> Tensor:
        """Log prior density of the unbounded unknowns, with Jacobians, up to a constant.

        `p` holds the natural values at the same point, which hierarchical priors need.
        """
        total = 0.0
        for name, block in self.blocks.items():
            hyperparameters = block.prior_parameters(p, xp)
            log_density = _LOG_DENSITIES[block.family](unbounded[name], xp, **hyperparameters)
            if block.conditional and block.family == "Gamma":
                # Its normaliser depends on other unknowns, and so is no constant.
                shape, rate = hyperparameters.values()
                log_density = log_density + shape * xp.log(rate) - xp.log_gamma(shape)
            total = total + (
                flattened(log_density, len(block.dims)).sum(axis=-1) if block.dims else log_density
            )
        return total

    def linearised(self, scores: Any = 0.0) -> tuple[Array, Array]:
        """Return the vector of unbounded u at these scores, and each entry's du / d score.

        Both have shape (entry,). Each entry uses the `Prior` that it was declared with, even if its
        parameters are conditional on other unknowns.
        """
        pairs = map(unbounded_at, self.priors, np.broadcast_to(scores, len(self.priors)))
        centre, slope = np.reshape(list(pairs), (-1, 2)).T
        return centre, slope

    def at_scores(self, scores: Array) -> dict[str, Array]:
        """Map scores over (…, entry) to the unknowns' natural values, by name."""
        found: dict[str, Array] = {}
        for name, block in self.blocks.items():
            found[name] = block.at_scores(scores[..., block.places], self.fixed | found)
        return found

    def draw(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        """Draw each unknown `count` times from its prior. Draws lie on the first axis."""
        return self.at_scores(rng.standard_normal((count, len(self.priors))))

    def labelled(self, variables: Labelled) -> xr.Dataset:
        """Make a Dataset of draws over (chain, draw, …), with the labels in `coords`."""
        found = xr.Dataset({k: (("chain", "draw", *dims), v) for k, (dims, v) in variables.items()})
        labels = {dim: self.coords.get(str(dim), range(size)) for dim, size in found.sizes.items()}
        return found.assign_coords(labels)
