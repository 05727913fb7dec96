"""One seeded, resumable training loop for both neural estimators.

They learn from *movies*, which are simulated outbreaks as daily maps of cases.
"""

import json
import math
import multiprocessing
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
import torch

from bayesepi.arrays import Array
from bayesepi.errors import InputError
from bayesepi.files import check_writable
from bayesepi.models.automaton.map_counts import MapCounts
from bayesepi.models.automaton.movies import MovieMaker, Movies
from bayesepi.models.automaton.network import NeuralNetwork
from bayesepi.models.automaton.neural import checkpoints
from bayesepi.models.automaton.neural.layers import Estimator
from bayesepi.progress import track
from bayesepi.seeds import stream

_BATCH_SIZE = 64
_LEARNING_RATE = 2e-3
_WARM_UP_STEPS = 200
_LARGEST_GRADIENT_NORM = 1.0
# Movies are made and scored in chunks of this size, to bound the memory.
CHUNK = 250
# The number of movies from which the inputs' means and standard deviations are taken.
_SCALING_SAMPLE = 2000
# Real maps are unlike the training set if they lie in a tail of it with this probability.
_TAIL_PROBABILITY = 0.001
Network = TypeVar("Network", bound=Estimator)


def device() -> torch.device:
    """Return a GPU if there is one, and otherwise the CPU."""
    if torch.cuda.is_available():
        return torch.device("cuda")
    return torch.device("mps" if torch.backends.mps.is_available() else "cpu")


def chunks(count: int, size: int = CHUNK) -> Iterator[slice]:
    """Yield consecutive slices of at most `size` that cover `count` items."""
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def traits(movies: Movies) -> dict[str, Array]:
    """Return summary statistics, shape (movie,), for comparing real maps with the training set."""
    new = movies.new.astype(float)
    totals, by_square = new.sum(axis=2) + 0.5, new.sum(axis=1)
    shares = by_square / totals.sum(axis=1, keepdims=True)
    scatter = np.abs(new - shares[:, None] * totals[..., None]).sum(axis=(1, 2))
    days = np.arange(new.shape[1]) - (new.shape[1] - 1) / 2
    return {
        "cases a day": totals.mean(axis=1),
        "growth a day": np.log(totals) @ days / (days @ days),
        "share of cases away from the first map": np.abs(shares - movies.spread).sum(axis=1) / 2,
        "share of cases that is day-to-day scatter": scatter / totals.sum(axis=1) / 2,
    }


class Trainer(ABC, Generic[Network]):
    """Trains a network for one map and model, and caches its weights.

    `kind` names the cache file and the random streams, and `title` is for messages. `held_out` and
    `training` are the numbers of movies for scoring and for training.
    """

    kind: ClassVar[str]
    title: ClassVar[str]

    def __init__(self, maps: MapCounts) -> None:
        self.maps, self.maker = maps, MovieMaker(maps)
        self.settings: NeuralNetwork = maps.model.network
        self.held_out = self.settings.movies // 10
        self.training = self.settings.movies - self.held_out

    @abstractmethod
    def untrained(self) -> Network:
        """Build the network with its initial weights."""

    @abstractmethod
    def simulate(self, count: int, rng: np.random.Generator) -> tuple[Movies, Array]:
        """Simulate `count` movies, with their parameters in the network's coordinates."""

    @abstractmethod
    def examples(self, epoch: int) -> tuple[Movies, Array]:
        """Return an epoch's inputs and targets."""

    @abstractmethod
    def scores(self, network: Network) -> dict[str, Any]:
        """Score the network on movies that it has never seen."""

    def description(self) -> dict[str, Any]:
        """Return everything that shapes the weights, which is the key of the cache."""
        model = self.maps.model.to_dict()
        places = [(place.neighbours, place.squares) for place in self.maps.cells.map.places]
        model |= {"map": places, "population": self.maps.cells.populations.tolist()}
        model |= {} if self.settings.derived else {"scaled": "by square"}
        return {k: v for k, v in model.items() if k not in ("days", "engine", "reporting_delay")}

    def rng(self, *purpose: object) -> np.random.Generator:
        """Return the random stream for a purpose, which follows from the network's seed."""
        return stream(self.settings.seed, self.kind, *purpose)

    def finite_movies(self, count: int, *purpose: object) -> tuple[Movies, Array]:
        """Simulate `count` movies and drop those that blow up. It is an error if most do."""
        batches, targets = [], []
        for chunk in chunks(count):
            movies, true = self.simulate(chunk.stop - chunk.start, self.rng(*purpose, chunk.start))
            finite = np.isfinite(movies.new).all(axis=(1, 2))
            if finite.mean() < 0.5:
                raise InputError(
                    "Most training movies run out of susceptible people. Keep depletion on, or "
                    "give lower rates."
                )
            batches.append(movies.take(finite))
            targets.append(true[finite])
        return Movies.joined(batches), np.concatenate(targets)

    @cached_property
    def trained(self) -> tuple[Network, dict[str, Any]]:
        """The network and its notes: read from the cache, or trained from the last checkpoint.

        The notes hold the held-out `scores`, each epoch's `losses`, the `seconds` taken, the number
        of `weights`, and the ranges of the training set's `traits`.
        """
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.settings.seed)
            network = self.untrained().to(device())
        optimiser = torch.optim.Adam(network.parameters(), fused=True)
        path = checkpoints.path_of(self.kind, self.description())
        notes: dict[str, Any] = {"losses": [], "seconds": 0.0}
        if checkpoint := checkpoints.read(path):
            checkpoints.restore(checkpoint[0], network, optimiser)
            notes = checkpoint[1]
        if "scores" in notes:
            return network, notes
        try:
            check_writable(path.parent)
        except InputError as error:
            raise InputError(f"{error} BAYESEPI_CACHE moves the trained networks.") from error
        epochs_left = range(len(notes["losses"]), self.settings.epochs)
        label = f"Training {self.title}" + (
            f", from epoch {epochs_left.start + 1}" if epochs_left.start else ""
        )
        # It takes minutes and is done once, so the bar is always shown. Workers' would overlap.
        for epoch in track(epochs_left, label, show=multiprocessing.parent_process() is None):
            began = time.perf_counter()
            movies, targets = self.examples(epoch)
            if epoch == 0:
                network.set_scales(movies.take(slice(_SCALING_SAMPLE)), targets[:_SCALING_SAMPLE])
                notes["traits"] = _trait_ranges(movies)
            notes["losses"].append(self._epoch(network, optimiser, epoch, movies, targets))
            notes["seconds"] += time.perf_counter() - began
            state = network.state_dict() | checkpoints.adam_tensors(optimiser)
            checkpoints.write(path, state, notes)
        notes["scores"] = self.scores(network)
        notes["weights"] = sum(weights.numel() for weights in network.parameters())
        checkpoints.write(path, network.state_dict(), notes)
        return network, json.loads(json.dumps(notes))

    def _epoch(
        self,
        network: Network,
        optimiser: torch.optim.Adam,
        epoch: int,
        movies: Movies,
        targets: Array,
    ) -> float:
        """Train for one epoch with Adam, and return the mean loss.

        The learning rate warms up linearly, and decays along a cosine. A batch whose gradient is
        not finite is skipped.
        """
        # Cumulative maps are slow to learn from, so their network takes more and smaller steps.
        batches = list(
            chunks(len(targets), _BATCH_SIZE if self.settings.derived else _BATCH_SIZE // 2)
        )
        # A wider network moves further for the same step in each weight.
        rate = _LEARNING_RATE * min(16 / self.settings.channels, 1)
        order = self.rng("order", epoch).permutation(len(targets))
        losses = []
        for index, batch in enumerate(batches):
            step = epoch * len(batches) + index
            done = step / (self.settings.epochs * len(batches))
            warm_up = min((step + 1) / _WARM_UP_STEPS, 0.01 + 10 * done, 1)
            optimiser.param_groups[0]["lr"] = rate * warm_up * (1 + math.cos(math.pi * done)) / 2
            optimiser.zero_grad()
            loss = network.loss(movies.take(order[batch]), targets[order[batch]])
            loss.backward()  # type: ignore[no-untyped-call]
            if torch.nn.utils.clip_grad_norm_(
                network.parameters(), _LARGEST_GRADIENT_NORM
            ).isfinite():
                optimiser.step()
                losses.append(loss.item())
        if not losses:
            raise InputError(
                f"Training {self.title} gave no finite loss. Check that the priors allow an "
                "outbreak that the populations can hold."
            )
        return float(np.mean(losses))

    def unlike_training(self, movies: Movies) -> list[str]:
        """Return a phrase for each trait in which the movies lie outside the training set."""
        ranges, anomalies = self.trained[1]["traits"], []
        for name, values in traits(movies).items():
            low, high = ranges[name]
            if (outside := values[(values < low) | (values > high)]).size:
                value = outside[np.abs(outside - (low + high) / 2).argmax()]
                anomalies.append(
                    f"{name} {value:,.3g}, against {low:,.3g} to {high:,.3g} in training"
                )
        return anomalies


def _trait_ranges(movies: Movies) -> dict[str, Sequence[float]]:
    """Return the (low, high) quantiles of each trait over the movies."""
    batches = [traits(movies.take(chunk)) for chunk in chunks(len(movies.day))]
    joined = {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}
    return {
        k: np.quantile(v, [_TAIL_PROBABILITY, 1 - _TAIL_PROBABILITY]).tolist()
        for k, v in joined.items()
    }
