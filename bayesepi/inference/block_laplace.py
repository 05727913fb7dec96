"""The nested Laplace approximation for many regions that share some unknowns.

Given a few scale hyperparameters θ, the latent entries x have independent Normal priors about zero.
Their posterior is approximated by a Gaussian with precision Q = Jᵀ W J + diag(sd(θ)⁻²), where J is
the Jacobian of the reports' log means and W the likelihood's curvature in them. A "score" is a
scale transformed so that its prior is standard Normal.

Each report depends on the unknowns of its own block (a region) and on the shared ones, so Q is a
block-arrow matrix. One finite difference gives a derivative in every block at once, and the cost is
linear in the blocks. A shared unknown that is simply added to some reports' log means, an "offset",
needs no finite difference.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import special

from bayesepi.arrays import Array
from bayesepi.inference.blocks import Arrow, Blocks, Partition
from bayesepi.inference.importance import adaptive_importance_sample, diagnosis

_FINITE_DIFFERENCE_STEP = 1e-5
_NEWTON_STEPS = 60
_TRIAL_STEPS = 6
# A search has converged when twice a step's predicted gain in log density is below this per block.
_NEWTON_TOLERANCE = 1e-3
# No step may change a report's log mean by more than this.
_LONGEST_MOVE = 2.0
# Line searches try these fractions of a Newton step.
_STEP_FRACTIONS = 0.5 ** np.arange(10)[:, None]
# Starting values for an entry whose posterior may have several modes: standard Normal quantiles.
_STARTS = special.ndtri(np.linspace(0.06, 0.94, 7))
_SCALE_ROUNDS = 15
_SCALE_DIFFERENCE_STEP = 0.05
_LONGEST_SCALE_STEP = 1.0
# The search for the scales goes on while a step's squared Mahalanobis length is above this.
_SCALE_TOLERANCE = 0.05
# The scales' prior precision is 1, and their posterior is never taken to be much wider.
_LEAST_SCALE_PRECISION = 0.5
_FURTHEST_SCORE = 7.0
# The number of values of the scales that the draws are spread over.
_PARTICLES_DRAWN = 40
# The number of candidates from which each block's draw is resampled.
_CANDIDATES = 3
# Log means are computed in chunks of about this many values, to bound memory.
_VALUES_AT_ONCE = 2**19


class BlockedGaussian(Protocol):
    """A latent Gaussian model whose entries and reports are divided among blocks."""

    # One entry for each scale hyperparameter. The approximation reads only the size.
    scales: Array

    @property
    def partition(self) -> Partition:
        """Where the latent vector holds each block's entries, and the shared ones."""

    @property
    def block_of_report(self) -> Array:
        """The block of each report, as a row of `partition.own`."""

    @property
    def offsets(self) -> tuple[int, Array]:
        """The number of offsets, and the index of each report's offset (−1 for none).

        The offsets are the last shared entries. No two reports of a block have the same one.
        """

    def log_means(self, vectors: Array) -> Array:
        """Log of each report's mean, from latent vectors: (draw, entry) to (draw, report)."""

    def given(self, scores: Array) -> tuple[Array, Any]:
        """Return each latent entry's log prior sd, and the noise parameters, at these scales."""

    def log_likelihoods(self, mean: Array, noise: Any) -> Array:
        """Log likelihood of each report. Shape (…, report)."""

    def newton_terms(self, mean: Array, noise: Any) -> tuple[Array, Array]:
        """Return each report's d log p / d log mean, and its curvature as a positive weight."""


class Conditional(NamedTuple):
    """The Gaussian approximation given the scales. Its mean is `BlockMode.vector` + `step`."""

    step: Array
    precision: Arrow
    # The gain in log density that the quadratic approximation predicts for the step.
    gain: float


class BlockMode:
    """A Gauss–Newton search for the mode of the latent entries, at given scales.

    `vector` is the current point, `log_means` the reports' log means there, and `settled` whether
    the last search converged.
    """

    def __init__(self, model: BlockedGaussian, start: Array | None = None) -> None:
        self.model = model
        self.partition = model.partition
        self.vector = np.zeros(self.partition.size) if start is None else start
        blocks = len(self.partition.own)
        counts = np.bincount(model.block_of_report)
        # Reports are laid out over (block, place), and the places that are left over hold zeros.
        order = np.argsort(model.block_of_report, kind="stable")
        self._places = np.empty(order.size, int)
        self._places[order] = np.arange(order.size) - np.repeat(counts.cumsum() - counts, counts)
        self._shape = (blocks, int(counts.max(initial=0)))
        # The last noise parameters given to `information`, and its two results.
        self._cached: tuple[Mapping[str, Array], Blocks, Array] | None = None
        self._offset_count, self._offset_of_report = model.offsets
        without_offsets = self.partition.shared.size - self._offset_count
        self._differenced_shared = self.partition.shared[:without_offsets]
        self.settled = False

    def _padded(self, by_report: Array) -> Array:
        """Rearrange (…, report) as (…, block, place), with zeros in the spare places."""
        padded = np.zeros((*by_report.shape[:-1], *self._shape))
        padded[..., self.model.block_of_report, self._places] = by_report
        return padded

    def _log_means(self, vectors: Array) -> Array:
        """Evaluate the model's log means in chunks: (draw, entry) to (draw, report)."""
        parts = max(len(vectors) * self._places.size // _VALUES_AT_ONCE, 1)
        chunks = np.array_split(vectors, min(parts, len(vectors)))
        return np.concatenate([self.model.log_means(chunk) for chunk in chunks])

    def _linearise(self) -> None:
        """Store the log means at `vector`, and their Jacobian by forward differences."""
        perturbed = [*self.partition.own.T, *self._differenced_shared]
        vectors = np.tile(self.vector, (1 + len(perturbed), 1))
        for vector, places in zip(vectors[1:], perturbed, strict=True):
            vector[places] += _FINITE_DIFFERENCE_STEP
        log_means = self._log_means(vectors)
        slopes = np.nan_to_num(
            (log_means[1:] - log_means[0]) / _FINITE_DIFFERENCE_STEP, posinf=0, neginf=0
        )
        # Over (block, entry, place).
        self._jacobian = np.ascontiguousarray(self._padded(slopes).swapaxes(0, 1))
        self.log_means = log_means[0]
        self._cached = None

    def moves(self, steps: Array) -> Array:
        """J step, the linear change in the log means: (draw, entry) to (draw, report)."""
        own, shared = self.partition.own, self._differenced_shared
        places = np.hstack([own, np.broadcast_to(shared, (len(own), shared.size))])
        by_block = steps[:, places].swapaxes(0, 1) @ self._jacobian
        # The zero is for the reports that have no offset.
        offsets = np.pad(steps[:, self.partition.shared[shared.size :]], ((0, 0), (0, 1)))
        moves = by_block[self.model.block_of_report, :, self._places].T
        return np.asarray(moves + offsets[:, self._offset_of_report])

    def information(self, noise: Mapping[str, Array]) -> tuple[Blocks, Array]:
        """Return the likelihood's Gauss–Newton information Jᵀ W J and its gradient, at `vector`.

        Most of the scales do not affect the noise, so the last result is cached.
        """
        if not (
            self._cached and all(np.array_equal(v, self._cached[0][k]) for k, v in noise.items())
        ):
            terms = self.model.newton_terms(np.exp(self.log_means), noise)
            self._cached = noise, *self._chain_rule(*map(np.nan_to_num, terms))
        return self._cached[1:]

    def _chain_rule(self, slope: Array, curvature: Array) -> tuple[Blocks, Array]:
        """Return Jᵀ diag(curvature) J and Jᵀ slope, from each report's terms in its log mean."""
        own_count = self.partition.own.shape[1]
        blocks = self.model.block_of_report
        weighted = self._jacobian * self._padded(curvature)[:, None]
        products = weighted @ self._jacobian.swapaxes(1, 2)
        # An offset's column of J is 1 for the reports that have it, and 0 for the others.
        with_offset = np.flatnonzero(self._offset_of_report >= 0)
        offset = self._offset_of_report[with_offset]
        size = self._offset_count
        offset_columns = np.zeros((*weighted.shape[:2], size))
        offset_columns[blocks[with_offset], :, offset] = weighted[
            blocks[with_offset], :, self._places[with_offset]
        ]
        rows = np.concatenate([products[..., own_count:], offset_columns], axis=-1)
        upper = rows[:, own_count:].sum(axis=0)
        of_offsets = np.diag(np.bincount(offset, curvature[with_offset], size))
        shared = np.vstack([upper, np.hstack([upper[:, len(upper) :].T, of_offsets])])
        gradient = (self._jacobian @ self._padded(slope)[..., None])[..., 0]
        shared_gradient = np.r_[
            gradient[:, own_count:].sum(axis=0), np.bincount(offset, slope[with_offset], size)
        ]
        information = Blocks(products[:, :own_count, :own_count], rows[:, :own_count], shared)
        return information, self.partition.vectors(gradient[:, :own_count], shared_gradient)

    def conditional(self, log_sd: Array, noise: Any) -> Conditional:
        """Return the Gaussian at these scales, whose mean is one Newton step from `vector`."""
        prior_precision = np.exp(-2 * log_sd)
        information, slope = self.information(noise)
        precision = Arrow(self.partition, information, prior_precision)
        slope = slope - prior_precision * self.vector
        step = precision.solve(slope)
        return Conditional(step, precision, float(step @ slope) / 2)

    def log_joint(self, vectors: Array, log_means: Array, log_sd: Array, noise: Any) -> Array:
        """Log p(reports | x, θ) + log p(x | θ), up to a constant. NaN becomes −∞."""
        minus_log_prior = (0.5 * (vectors / np.exp(log_sd)) ** 2 + log_sd).sum(axis=-1)
        joint = self.model.log_likelihoods(np.exp(log_means), noise).sum(axis=-1) - minus_log_prior
        return np.asarray(np.nan_to_num(joint, nan=-np.inf))

    def descend(self, scores: Array, most_steps: int = _NEWTON_STEPS) -> float:
        """Move `vector` to the mode at these scales, and return the log joint density there."""
        given = self.model.given(scores)
        for _ in range(most_steps):
            self._linearise()
            step, _, gain = self.conditional(*given)
            self.settled = 2 * gain < _NEWTON_TOLERANCE * len(self.partition.own)
            if self.settled or not self._line_search(step, given):
                break
        else:
            self._linearise()
        return float(self.log_joint(self.vector, self.log_means, *given))

    def _line_search(self, step: Array, given: tuple[Array, Any]) -> bool:
        """Move by the best of several shortened steps, and return whether any was an improvement.

        Two candidates shorten each block's step separately, so that one block with a very long step
        does not hold up the rest.
        """
        own, shared = step[self.partition.own], step[self.partition.shared]
        # Far from the mode, the negative binomial's curvature is too slight to limit a step.
        longest = np.abs(self._padded(self.moves(step[None])[0])).max(axis=1, initial=0)
        shrink = 1 / np.maximum(longest / _LONGEST_MOVE, 1)
        blockwise = self.partition.vectors(own * shrink[:, None], shared * np.median(shrink))
        steps = np.vstack(
            [0 * step, _STEP_FRACTIONS * step * shrink.min(), blockwise, blockwise / 2]
        )
        log_joints = self.log_joint(
            self.vector + steps, self._log_means(self.vector + steps), *given
        )
        self.vector = self.vector + steps[log_joints.argmax()]
        return bool(log_joints.argmax())

    def search(self, scores: Array, multimodal: Sequence[int]) -> float:
        """Move `vector` to the highest mode found at these scales, and return its log joint.

        `multimodal` indexes the latent entries that may have several modes. The search is restarted
        from several values of each in turn.
        """
        log_joint = self.descend(scores)
        for place in multimodal:
            best = first = self.vector
            for start in _STARTS:
                self.vector = np.where(np.arange(first.size) == place, start, first)
                if (tried := self.descend(scores, _TRIAL_STEPS)) > log_joint:
                    best, log_joint = self.vector, tried
            self.vector = best
            log_joint = self.descend(scores)
        return log_joint


class BlockLaplace(BlockMode):
    """The nested Laplace approximation of a blocked model, computed on construction.

    `scores` is the mode of the scales' marginal posterior, and `scale_covariance` the covariance of
    a Gaussian approximation there. Newton steps in the scales alternate with searches for the
    latent mode.
    """

    def __init__(self, model: BlockedGaussian, multimodal: Sequence[int] = ()) -> None:
        super().__init__(model)
        self.scores = np.zeros(model.scales.size)
        self.scale_covariance = np.eye(model.scales.size)
        with np.errstate(all="ignore"):
            self.search(self.scores, multimodal)
            for _ in range(_SCALE_ROUNDS if model.scales.size else 0):
                moved = self._move_scales()
                self.descend(self.scores)
                if not moved:
                    break

    def _log_evidence(self, scores: Array) -> float:
        """Log p(reports | θ) ≈ log p(reports, x̂ | θ) − ½ log det Q, up to a constant."""
        given = self.model.given(scores)
        step, precision, _ = self.conditional(*given)
        log_means = self.log_means + self.moves(step[None])[0]
        log_joint = self.log_joint(self.vector + step, log_means, *given)
        return float(log_joint - precision.log_determinant / 2)

    def _move_scales(self) -> bool:
        """Take one Newton step in the scales, with derivatives by finite differences.

        Updates `scores` and `scale_covariance`, and returns whether the step was long enough to go
        on.
        """

        def log_posterior(step: Array) -> float:
            scores = (self.scores + step).clip(-_FURTHEST_SCORE, _FURTHEST_SCORE)
            return self._log_evidence(scores) - float(scores @ scores) / 2

        nudges = _SCALE_DIFFERENCE_STEP * np.eye(self.scores.size)
        here = log_posterior(0 * self.scores)
        up, down = (np.array([log_posterior(sign * one) for one in nudges]) for sign in (1, -1))
        curvature = np.diag(2 * here - up - down)
        for i, j in combinations(range(self.scores.size), 2):
            curvature[i, j] = curvature[j, i] = (
                up[i] + up[j] - here - log_posterior(nudges[i] + nudges[j])
            )
        eigenvalues, eigenvectors = np.linalg.eigh(curvature / _SCALE_DIFFERENCE_STEP**2)
        self.scale_covariance = (
            eigenvectors / np.maximum(np.abs(eigenvalues), _LEAST_SCALE_PRECISION) @ eigenvectors.T
        )
        slope = (up - down) / (2 * _SCALE_DIFFERENCE_STEP)
        step = self.scale_covariance @ slope
        is_long = step @ slope > _SCALE_TOLERANCE
        step /= max(np.abs(step).max() / _LONGEST_SCALE_STEP, 1)
        for fraction in _STEP_FRACTIONS[:5, 0]:
            if log_posterior(fraction * step) > here:
                self.scores = (self.scores + fraction * step).clip(
                    -_FURTHEST_SCORE, _FURTHEST_SCORE
                )
                return bool(is_long)
        return False

    def _particles(self, count: int, rng: np.random.Generator) -> Array:
        """Draws of the scales over (count, scale), by importance sampling."""
        if not self.scores.size:
            return np.zeros((count, 0))

        def weigh(centre: Array, particles: Array) -> tuple[Array, None]:
            return np.array(list(map(self._log_evidence, particles))), None

        particles, weights, _ = adaptive_importance_sample(
            weigh, self.scores, self.scale_covariance
        )
        # Systematic resampling.
        positions = (rng.random() + np.arange(count)) / count
        return particles[np.searchsorted(weights.cumsum()[:-1], positions)]

    def _log_ratios(self, steps: Array, noise: Any) -> Array:
        """Log ratio of the exact likelihood to its quadratic approximation. Shape (draw, block)."""
        slope, curvature = self.model.newton_terms(mean := np.exp(self.log_means), noise)
        moves = self.moves(steps)
        exact = self.model.log_likelihoods(np.exp(self._log_means(self.vector + steps)), noise)
        exact -= self.model.log_likelihoods(mean, noise)
        log_ratios = self._padded(exact - moves * (slope - curvature * moves / 2)).sum(axis=-1)
        return np.asarray(np.maximum(np.nan_to_num(log_ratios, nan=-np.inf), -1e30))

    def _draws_at(self, scores: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return draws over (draw, entry) at these scales, and the first candidates' log ratios.

        Few reports make a block's posterior skewed, so each block has several candidates for the
        same shared entries, and one is chosen by its ratio.
        """
        given = self.model.given(scores)
        own = self.partition.own
        step, precision, _ = self.conditional(*given)
        normals = rng.standard_normal((_CANDIDATES, count, self.partition.size))
        normals[..., self.partition.shared] = normals[0][:, self.partition.shared]
        steps = np.array([step + precision.deviations(one) for one in normals])
        log_ratios = np.array([self._log_ratios(one, given[1]) for one in steps])
        # The Gumbel-max trick picks a candidate with probability proportional to its ratio.
        chosen = (log_ratios + rng.gumbel(size=log_ratios.shape)).argmax(axis=0)
        steps[0][:, own] = np.take_along_axis(steps[..., own], chosen[None, ..., None], axis=0)[0]
        return self.vector + steps[0], log_ratios[0]

    def draws(
        self, number: int, rng: np.random.Generator
    ) -> tuple[Array, Array, list[dict[str, float]]]:
        """Return draws over (draw, entry), their scales' scores, and each block's `diagnosis`.

        The scores are over (draw, scale), and take at most 40 distinct values. A diagnosis is the
        Pareto k and effective share of the Gaussian's importance weights, before any resampling.
        """
        groups = np.array_split(rng.permutation(number), min(_PARTICLES_DRAWN, number))
        vectors = np.empty((number, self.vector.size))
        scores = np.empty((number, self.scores.size))
        log_ratios = np.empty((number, len(self.partition.own)))
        with np.errstate(all="ignore"):
            for rows, particle in zip(groups, self._particles(len(groups), rng), strict=True):
                vectors[rows], log_ratios[rows] = self._draws_at(particle, rows.size, rng)
                scores[rows] = particle
        return vectors, scores, [diagnosis(special.softmax(block)) for block in log_ratios.T]
