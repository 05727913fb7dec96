"""The coordinates in which NUTS moves, and the sampling of a joint distribution.

A `Joint` gives the posterior density of its unknowns u, on their unbounded scales. NUTS samples a
position x instead, where u = f(x) is a bijection that makes the posterior closer to Normal:

    log p(x) = log p(u = f(x)) + log |det ∂f/∂x|

An unknown's *score* is its standard Normal quantile under its prior, Φ⁻¹(F(value)).
"""

import threading
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesepi.arrays import Array, Tensor
from bayesepi.core.day_axis import DayAxis
from bayesepi.core.joint import Joint
from bayesepi.errors import listing
from bayesepi.inference import nuts, pymc_sampler, tempering
from bayesepi.inference.compat import arviz
from bayesepi.inference.convergence import worst_r_hat_and_ess
from bayesepi.inference.mode import two_modes
from bayesepi.inference.sampling import PYMC, Sampling, Solved
from bayesepi.probability.algebra import NUMPY, Algebra
from bayesepi.probability.priors import Prior

# In more dimensions than this, SMC's particles hardly move.
_MOST_SMC_DIMENSIONS = 20


class Point(NamedTuple):
    """The result of mapping a sampler's position to the model's unknowns.

    Parameters
    ----------
    unbounded
        The unknowns by name, on their unbounded scales.
    log_jacobian
        The log determinant of the map's Jacobian, up to a constant.
    events
        The process's events, if the map had to compute them, so that they are not computed twice.

    Examples
    --------
    >>> be.families.Point({"rate": np.zeros(1)}).log_jacobian
    0.0
    """

    unbounded: dict[str, Tensor]
    log_jacobian: Tensor = 0.0
    events: Tensor = None


class Reparameterisation:
    """A change of coordinates for NUTS. This base class is the identity.

    To change coordinates, a family overrides `point`, which must be a bijection that returns its
    log Jacobian and is written with `xp`. A poor choice of bijection costs speed, but cannot change
    the posterior.

    Parameters
    ----------
    joint
        The joint distribution to sample.
    start, jitter
        Chains start up to `jitter` from `start`, a position in the sampler's coordinates. By
        default that is the priors' medians, on their unbounded scales.

    Examples
    --------
    >>> (joint,) = be.models.Gompertz().joints(counts)
    >>> be.families.Reparameterisation(joint).start.shape
    (4,)
    """

    tuning = nuts.Tuning()
    # The variables that are left out of R-hat and the effective sample size.
    unjudged: tuple[str, ...] = ()
    # Whether to look for a second mode, which takes some tenths of a second.
    seeks_modes = False

    def __init__(
        self, joint: Joint[Any], start: Array | None = None, jitter: Array | float = 0.5
    ) -> None:
        self.joint = joint
        self.parameters = joint.parameters
        self.start = self.parameters.linearised()[0] if start is None else start
        self.jitter = jitter

    def point(self, position: Tensor, xp: Algebra) -> Point:
        """Map a position to the unbounded unknowns and log Jacobian.

        Parameters
        ----------
        position
            The sampler's coordinates, shape (…, coordinate).
        xp
            The array functions, which are NumPy's, PyTensor's or the sampler's.
        """
        return Point(self.parameters.split(position))

    def log_density(self, position: Tensor, xp: Algebra) -> Tensor:
        """Return the log posterior density of a position, up to a constant. NUTS samples this."""
        unbounded, log_jacobian, events = self.point(position, xp)
        return self.joint.log_density(unbounded, xp, events) + log_jacobian

    def named(self, positions: Array) -> xr.Dataset:
        """Return the parameters as a Dataset, from positions of (chain, draw, coordinate)."""
        # A chain at a time, since finding them may run the process.
        chains = [self.point(chain, NUMPY).unbounded for chain in positions]
        unbounded = {name: np.array([chain[name] for chain in chains]) for name in chains[0]}
        return self.joint.named(self.parameters.values(unbounded, NUMPY))

    def starting_draw(self) -> xr.Dataset:
        """The parameters at `start`, as one draw."""
        return self.named(self.start[None, None])

    def sample(self, sampling: Sampling, rng: np.random.Generator, stop: threading.Event) -> Solved:
        """Sample the posterior by NUTS, or by `pymc.sample` if that is the model's engine.

        With `seeks_modes`, any engine but PyMC first searches for a second mode. If there is one,
        sequential Monte Carlo (SMC) is used instead of NUTS, whose chains seldom cross between two.
        """
        if self.joint.model.engine == PYMC:
            return self._in_pymc(sampling, rng)
        second_mode = self._second_mode() if self.seeks_modes else ""
        if second_mode:
            solved = self._tempered(sampling, rng, stop)
        else:
            label = ", ".join(self.joint.regions[:3])
            sampler_input = nuts.SamplerInput(
                label,
                self.log_density,
                self.start,
                self.jitter,
                self.named,
                self.tuning,
                self.unjudged,
            )
            solved = nuts.sample(sampler_input, sampling, rng, stop)
        diagnostics = {"second_mode": second_mode} if self.seeks_modes else {}
        return solved._replace(convergence=solved.convergence.assign(diagnostics))

    def _in_pymc(self, sampling: Sampling, rng: np.random.Generator) -> Solved:
        """Sample with `pymc.sample`, which takes only its start from these coordinates."""
        arviz()
        from bayesepi.core.graph import graph_of

        joint = self.joint
        signals = list(dict.fromkeys(row.signal for row in joint.rows))
        graph = graph_of([joint], signals, DayAxis([joint]))
        start = {str(name): draw.values[0, 0] for name, draw in self.starting_draw().items()}
        pooled = any(block.non_centred for block in self.parameters.blocks.values())
        solved = pymc_sampler.sample(graph, sampling, rng, start, pooled=pooled)
        posterior = joint.named({str(k): draws.values for k, draws in solved.posterior.items()})
        r_hat, ess = worst_r_hat_and_ess(posterior.drop_vars(self.unjudged))
        convergence = solved.convergence.assign(r_hat=r_hat, ess_bulk=ess)
        return solved._replace(posterior=posterior, convergence=convergence)

    def _log_likelihood(self, scores: Array) -> Tensor:
        """Return the log likelihood at scores of shape (…, unknown)."""
        return self.joint.log_likelihood(
            self.parameters.at_scores(scores) | self.parameters.fixed, NUMPY
        )

    def _second_mode(self) -> str:
        """Search for two modes, and name the parameters in which they differ most, or return "".

        The search is in scores, where the prior is standard Normal. It starts from the priors and
        from `start`.
        """
        parameters = self.parameters
        start = np.zeros(len(parameters.priors))
        if not 0 < start.size <= _MOST_SMC_DIMENSIONS:
            return ""
        p = parameters.values(self.point(self.start, NUMPY).unbounded, NUMPY)
        for name, block in parameters.blocks.items():
            if not block.conditional:
                start[block.places.ravel()] = list(
                    map(Prior.score, block.priors, np.ravel(p[name]))
                )
        modes = two_modes(lambda z: self._log_likelihood(z) - (z**2).sum(axis=-1) / 2, start)
        if modes is None:
            return ""
        distance = np.ptp(modes, axis=0)
        values = parameters.at_scores(modes)
        differing = []
        for name, block in parameters.blocks.items():
            pairs = values[name].reshape(2, -1).T
            for at, (first, second) in zip(block.places.flat, pairs, strict=True):
                if distance[at] > distance.max() / 2:
                    differing.append(f"{name} {first:.3g} or {second:.3g}")
        return listing(differing, 3)

    def _tempered(
        self, sampling: Sampling, rng: np.random.Generator, stop: threading.Event
    ) -> Solved:
        """Sample by SMC, which tempers the likelihood to move from the prior to the posterior."""
        size = len(self.parameters.priors)
        scores = tempering.sample(self._log_likelihood, size, sampling, rng, stop)
        chains = list(map(self.parameters.at_scores, scores))
        posterior = self.joint.named({k: np.array([one[k] for one in chains]) for k in chains[0]})
        r_hat, ess = worst_r_hat_and_ess(posterior)
        # SMC has no divergences, but a fit expects the same diagnostics as NUTS gives.
        diagnostics = {"r_hat": r_hat, "ess_bulk": ess, "divergences": 0}
        diagnostics |= {"discarded_runs": 0, "discarded_divergences": 0}
        stats = xr.zeros_like(posterior["chain"] + posterior["draw"], bool)
        return Solved(posterior, stats.to_dataset(name="diverging"), xr.Dataset(diagnostics))


def log_softplus(x: Tensor, xp: Algebra) -> tuple[Tensor, Tensor]:
    """Return y = log softplus(x), and the log Jacobian, log dy/dx.

    softplus(x) = log(1 + eˣ) is positive, and nearly linear in x above 1. A posterior whose log
    falls off steeply above and gently below is closer to Normal in x than in y.
    """
    log_value = xp.log(xp.softplus(x))
    return log_value, -xp.softplus(-x) - log_value
