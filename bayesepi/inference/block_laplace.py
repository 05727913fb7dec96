"""The nested Laplace approximation of `laplace`, for many regions that share some unknowns.

Each report depends on its own block's unknowns and on the shared ones, so the precision is an
`Arrow`. One nudge finds a derivative in every block at once, and the cost is linear in the blocks.
A shared unknown that is simply added to some reports' log means, an offset, needs no nudge at all.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import special

from bayesepi.arrays import Array
from bayesepi.inference.blocks import Arrow, Blocks, Partition
from bayesepi.inference.importance import adapted, diagnosis

_FINITE_DIFFERENCE_STEP = 1e-5
_NEWTON_STEPS = 60
_TRIAL_STEPS = 6
# A search has settled when a step would gain less than half of this in log density, in each block.
_SETTLED = 1e-3
_LONGEST_MOVE = 2.0
_SHORTER = 0.5 ** np.arange(10)[:, None]
_STARTS = special.ndtri(np.linspace(0.06, 0.94, 7))
_SCALE_ROUNDS = 15
_SCALE_NUDGE = 0.05
_LONGEST_SCALE_STEP = 1.0
_FURTHEST_SCORE = 7.0
# The values of the scales that draws are spread over, and the candidates for each block's draw.
_PARTICLES_DRAWN = 40
_CANDIDATES = 3
_VALUES_AT_ONCE = 2**19


class BlockedGaussian(Protocol):
    """A `LatentGaussian` whose latent vector has a `partition`, and each report a block."""

    scales: Array

    @property
    def partition(self) -> Partition:
        """Where the latent vector holds each block's entries, and the shared ones."""

    @property
    def block_of_report(self) -> Array:
        """Each report's row of `partition.own`."""

    @property
    def offsets(self) -> tuple[int, Array]:
        """How many of the last shared entries are offsets; and which each report has, or −1.

        No two reports of a block have the same one.
        """

    def log_means(self, vectors: Array) -> Array:
        """The log of each report's mean."""

    def given(self, scores: Array) -> tuple[Array, Any]:
        """The log of each latent entry's sd, and what the next two methods need of the noise."""

    def log_likelihoods(self, mean: Array, noise: Any) -> Array:
        """Each report's."""

    def newton_terms(self, mean: Array, noise: Any) -> tuple[Array, Array]:
        """Each report's slope and curvature, in the log of its mean."""


class Conditional(NamedTuple):
    """Given the scales: the Gaussian's mean less the mode's `vector`, and its precision."""

    step: Array
    precision: Arrow
    # The gain in log density that the step promises.
    gain: float


class BlockMode:
    """Gauss–Newton searches for the latent `vector`'s mode, where log means are linearised."""

    def __init__(self, model: BlockedGaussian, start: Array | None = None) -> None:
        self.model, self.partition = model, model.partition
        self.vector = np.zeros(self.partition.size) if start is None else start
        blocks, counts = len(self.partition.own), np.bincount(model.block_of_report)
        # Reports are laid out over (block, place), and the places that are left over hold zeros.
        order = np.argsort(model.block_of_report, kind="stable")
        self._places = np.empty(order.size, int)
        self._places[order] = np.arange(order.size) - np.repeat(counts.cumsum() - counts, counts)
        self._shape = (blocks, int(counts.max(initial=0)))
        self._known: tuple[Mapping[str, Array], Blocks, Array] | None = None
        self._offset_count, self._offset_of_report = model.offsets
        self._nudged_shared = self.partition.shared[
            : self.partition.shared.size - self._offset_count
        ]
        self.settled = False

    def _padded(self, by_report: Array) -> Array:
        padded = np.zeros((*by_report.shape[:-1], *self._shape))
        padded[..., self.model.block_of_report, self._places] = by_report
        return padded

    def _log_means(self, vectors: Array) -> Array:
        parts = max(len(vectors) * self._places.size // _VALUES_AT_ONCE, 1)
        chunks = np.array_split(vectors, min(parts, len(vectors)))
        return np.concatenate([self.model.log_means(chunk) for chunk in chunks])

    def _linearise(self) -> None:
        nudged = [*self.partition.own.T, *self._nudged_shared]
        vectors = np.tile(self.vector, (1 + len(nudged), 1))
        for vector, places in zip(vectors[1:], nudged, strict=True):
            vector[places] += _FINITE_DIFFERENCE_STEP
        logs = self._log_means(vectors)
        slopes = np.nan_to_num((logs[1:] - logs[0]) / _FINITE_DIFFERENCE_STEP, posinf=0, neginf=0)
        # Over (block, entry, place).
        self._slopes = np.ascontiguousarray(self._padded(slopes).swapaxes(0, 1))
        self.log_means, self._known = logs[0], None

    def moves(self, steps: Array) -> Array:
        """The linear change in each report's log mean, for steps over (draw, entry)."""
        own, shared = self.partition.own, self._nudged_shared
        places = np.hstack([own, np.broadcast_to(shared, (len(own), shared.size))])
        by_block = steps[:, places].swapaxes(0, 1) @ self._slopes
        # The zero is for the reports that have no offset.
        offsets = np.pad(steps[:, self.partition.shared[shared.size :]], ((0, 0), (0, 1)))
        moves = by_block[self.model.block_of_report, :, self._places].T
        return np.asarray(moves + offsets[:, self._offset_of_report])

    def information(self, noise: Mapping[str, Array]) -> tuple[Blocks, Array]:
        """The reports' curvature and slope. Most of the scales leave both as they were."""
        if not (
            self._known and all(np.array_equal(v, self._known[0][k]) for k, v in noise.items())
        ):
            terms = self.model.newton_terms(np.exp(self.log_means), noise)
            self._known = noise, *self._summed(*map(np.nan_to_num, terms))
        return self._known[1:]

    def _summed(self, slope: Array, curvature: Array) -> tuple[Blocks, Array]:
        """The reports' terms, carried from their log means to the latent entries."""
        count, blocks = self.partition.own.shape[1], self.model.block_of_report
        weighted = self._slopes * self._padded(curvature)[:, None]
        nudged = weighted @ self._slopes.swapaxes(1, 2)
        has = np.flatnonzero(self._offset_of_report >= 0)
        offset, size = self._offset_of_report[has], self._offset_count
        with_offsets = np.zeros((*weighted.shape[:2], size))
        with_offsets[blocks[has], :, offset] = weighted[blocks[has], :, self._places[has]]
        rows = np.concatenate([nudged[..., count:], with_offsets], axis=-1)
        upper = rows[:, count:].sum(axis=0)
        of_offsets = np.diag(np.bincount(offset, curvature[has], size))
        shared = np.vstack([upper, np.hstack([upper[:, len(upper) :].T, of_offsets])])
        pull = (self._slopes @ self._padded(slope)[..., None])[..., 0]
        shared_pull = np.r_[pull[:, count:].sum(axis=0), np.bincount(offset, slope[has], size)]
        information = Blocks(nudged[:, :count, :count], rows[:, :count], shared)
        return information, self.partition.vectors(pull[:, :count], shared_pull)

    def conditional(self, log_sd: Array, noise: Any) -> Conditional:
        """One Newton step from `vector`."""
        prior, (information, slope) = np.exp(-2 * log_sd), self.information(noise)
        precision, slope = Arrow(self.partition, information, prior), slope - prior * self.vector
        step = precision.solve(slope)
        return Conditional(step, precision, float(step @ slope) / 2)

    def log_joint(self, vectors: Array, log_means: Array, log_sd: Array, noise: Any) -> Array:
        """Log prior and log likelihood, up to a constant."""
        prior = (0.5 * (vectors / np.exp(log_sd)) ** 2 + log_sd).sum(axis=-1)
        joint = self.model.log_likelihoods(np.exp(log_means), noise).sum(axis=-1) - prior
        return np.asarray(np.nan_to_num(joint, nan=-np.inf))

    def descend(self, scores: Array, most_steps: int = _NEWTON_STEPS) -> float:
        """Move `vector` to the mode at these scales, and give the log joint there."""
        given = self.model.given(scores)
        for _ in range(most_steps):
            self._linearise()
            step, _, gain = self.conditional(*given)
            self.settled = 2 * gain < _SETTLED * len(self.partition.own)
            if self.settled or not self._stepped(step, given):
                break
        else:
            self._linearise()
        return float(self.log_joint(self.vector, self.log_means, *given))

    def _stepped(self, step: Array, given: tuple[Array, Any]) -> bool:
        """Take the best share of a step, if any gains. One wild block must not hold up the rest."""
        own, shared = step[self.partition.own], step[self.partition.shared]
        # Far from the mode, the negative binomial's curvature is too slight to limit a step.
        longest = np.abs(self._padded(self.moves(step[None])[0])).max(axis=1, initial=0)
        shrink = 1 / np.maximum(longest / _LONGEST_MOVE, 1)
        apart = self.partition.vectors(own * shrink[:, None], shared * np.median(shrink))
        steps = np.vstack([0 * step, _SHORTER * step * shrink.min(), apart, apart / 2])
        heights = self.log_joint(self.vector + steps, self._log_means(self.vector + steps), *given)
        self.vector = self.vector + steps[heights.argmax()]
        return bool(heights.argmax())

    def search(self, scores: Array, multimodal: Sequence[int]) -> float:
        """`descend`, having tried several starts for each of the `multimodal` entries."""
        height = self.descend(scores)
        for place in multimodal:
            best = first = self.vector
            for start in _STARTS:
                self.vector = np.where(np.arange(first.size) == place, start, first)
                if (tried := self.descend(scores, _TRIAL_STEPS)) > height:
                    best, height = self.vector, tried
            self.vector = best
            height = self.descend(scores)
        return height


class BlockLaplace(BlockMode):
    """`scores` is the mode of the scales' marginal posterior, and `spread` its covariance."""

    def __init__(self, model: BlockedGaussian, multimodal: Sequence[int] = ()) -> None:
        super().__init__(model)
        self.scores, self.spread = np.zeros(model.scales.size), np.eye(model.scales.size)
        with np.errstate(all="ignore"):
            self.search(self.scores, multimodal)
            for _ in range(_SCALE_ROUNDS if model.scales.size else 0):
                moved = self._move_scales()
                self.descend(self.scores)
                if not moved:
                    break

    def _log_evidence(self, scores: Array) -> float:
        """Log p(reports | scales), with the latent entries integrated out."""
        given = self.model.given(scores)
        step, precision, _ = self.conditional(*given)
        log_means = self.log_means + self.moves(step[None])[0]
        height = self.log_joint(self.vector + step, log_means, *given)
        return float(height - precision.log_determinant / 2)

    def _move_scales(self) -> bool:
        """One Newton step in the scales. Say whether it was long beside their spread."""

        def height(step: Array) -> float:
            scores = (self.scores + step).clip(-_FURTHEST_SCORE, _FURTHEST_SCORE)
            return self._log_evidence(scores) - float(scores @ scores) / 2

        nudges = _SCALE_NUDGE * np.eye(self.scores.size)
        here = height(0 * self.scores)
        up, down = (np.array([height(sign * one) for one in nudges]) for sign in (1, -1))
        curvature = np.diag(2 * here - up - down)
        for i, j in combinations(range(self.scores.size), 2):
            curvature[i, j] = curvature[j, i] = up[i] + up[j] - here - height(nudges[i] + nudges[j])
        sharpness, axes = np.linalg.eigh(curvature / _SCALE_NUDGE**2)
        # The posterior is never taken to be much wider than the prior.
        self.spread = axes / np.maximum(np.abs(sharpness), 0.5) @ axes.T
        slope = (up - down) / (2 * _SCALE_NUDGE)
        step = self.spread @ slope
        is_long = step @ slope > 0.05
        step /= max(np.abs(step).max() / _LONGEST_SCALE_STEP, 1)
        for share in _SHORTER[:5, 0]:
            if height(share * step) > here:
                self.scores = (self.scores + share * step).clip(-_FURTHEST_SCORE, _FURTHEST_SCORE)
                return bool(is_long)
        return False

    def _particles(self, count: int, rng: np.random.Generator) -> Array:
        """Draws of the scales over (count, scale), by importance sampling."""
        if not self.scores.size:
            return np.zeros((count, 0))

        def weigh(centre: Array, particles: Array) -> tuple[Array, None]:
            return np.array(list(map(self._log_evidence, particles))), None

        particles, weights, _ = adapted(weigh, self.scores, self.spread)
        evenly = (rng.random() + np.arange(count)) / count
        return particles[np.searchsorted(weights.cumsum()[:-1], evenly)]

    def _log_ratios(self, steps: Array, noise: Any) -> Array:
        """Over (draw, block): the log of the likelihood over the Gaussian that stands for it."""
        slope, curvature = self.model.newton_terms(mean := np.exp(self.log_means), noise)
        moves = self.moves(steps)
        exact = self.model.log_likelihoods(np.exp(self._log_means(self.vector + steps)), noise)
        exact -= self.model.log_likelihoods(mean, noise)
        ratios = self._padded(exact - moves * (slope - curvature * moves / 2)).sum(axis=-1)
        return np.asarray(np.maximum(np.nan_to_num(ratios, nan=-np.inf), -1e30))

    def _drawn(self, scores: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Vectors at these scales, and the log ratios of the first candidates.

        Few reports make a block's posterior skewed, so each block has several candidates for the
        same shared entries, and one is chosen by its ratio.
        """
        given, own = self.model.given(scores), self.partition.own
        step, precision, _ = self.conditional(*given)
        normals = rng.standard_normal((_CANDIDATES, count, self.partition.size))
        normals[..., self.partition.shared] = normals[0][:, self.partition.shared]
        steps = np.array([step + precision.deviations(one) for one in normals])
        ratios = np.array([self._log_ratios(one, given[1]) for one in steps])
        chosen = (ratios + rng.gumbel(size=ratios.shape)).argmax(axis=0)
        steps[0][:, own] = np.take_along_axis(steps[..., own], chosen[None, ..., None], axis=0)[0]
        return self.vector + steps[0], ratios[0]

    def draws(
        self, number: int, rng: np.random.Generator
    ) -> tuple[Array, Array, list[dict[str, float]]]:
        """Vectors, their scales' scores, and each block's `diagnosis`."""
        groups = np.array_split(rng.permutation(number), min(_PARTICLES_DRAWN, number))
        vectors, scores = np.empty((number, self.vector.size)), np.empty((number, self.scores.size))
        ratios = np.empty((number, len(self.partition.own)))
        with np.errstate(all="ignore"):
            for rows, particle in zip(groups, self._particles(len(groups), rng), strict=True):
                vectors[rows], ratios[rows] = self._drawn(particle, rows.size, rng)
                scores[rows] = particle
        return vectors, scores, [diagnosis(special.softmax(block)) for block in ratios.T]
