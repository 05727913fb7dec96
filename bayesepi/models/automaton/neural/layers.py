"""The layers of the neural estimators: the Conv2LSTM encoder, and its two heads.

The input is a week of daily maps of cases, called frames. A *plane* is one input channel of a
frame. One head gives a point estimate, and the other a posterior. The attribute names of layers and
buffers are the keys of cached weights, so they must not change.
"""

from typing import cast

import numpy as np
import torch
import zuko
from torch import Tensor, nn

from bayesepi.arrays import Array
from bayesepi.counts.maps.region_map import SIDE
from bayesepi.models.automaton.movies import Movies
from bayesepi.models.automaton.network import NeuralNetwork

DERIVED_PLANES = 9
# Added to counts before a logarithm: half a case, or next to nothing if they have no noise.
_NOISY_OFFSET = 0.5
_EXACT_OFFSET = 1e-6
# Movement changes a square's growth by a few percent, so exact growth is measured in this unit.
_GROWTH_UNIT = 0.03
# Falls in scaled growth are clipped at this depth.
_DEEPEST_FALL = 6


class Scaled(nn.Module):
    """Standardises the last axis, by a mean and a standard deviation that `set_by` fixes."""

    centre: Tensor
    spread: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros(size))
        self.register_buffer("spread", torch.ones(size))

    def set_by(self, values: Tensor) -> None:
        """Take the mean and standard deviation from a sample. A constant column is not scaled."""
        flat = values.flatten(end_dim=-2)
        self.centre.copy_(flat.mean(0))
        self.spread.copy_(torch.where(flat.std(0) > 1e-6, flat.std(0), 1.0))

    def forward(self, values: Tensor) -> Tensor:
        return (values - self.centre) / self.spread


class Encoder(nn.Module):
    """Encodes a week of maps as a vector.

    Each frame passes through four 3 × 3 convolutions, the second with stride 2. An LSTM reads the
    frames in order, and a dense layer follows its last state. `squares` has the row and column,
    from 1, of each inhabited square, and `pixels` has its index in the flattened picture.
    """

    pixels: Tensor

    def __init__(self, network: NeuralNetwork, squares: Array, *, noisy: bool) -> None:
        super().__init__()
        self.derived, self.noisy = network.derived, noisy
        self.rows, self.columns = (max(SIDE, int(last)) for last in squares.max(axis=0))
        pixels = torch.as_tensor((squares - 1) @ (self.columns, 1))
        self.register_buffer("pixels", pixels, persistent=False)
        width, inputs = network.channels, DERIVED_PLANES if network.derived else 1
        # Cumulative cases differ far more between squares than between movies.
        self.scaled = Scaled(inputs if network.derived else len(squares))
        layers: list[nn.Module] = []
        for in_channels, stride in ((inputs, 1), (width, 2), (width, 1), (width, 1)):
            layers += [nn.Conv2d(in_channels, width, 3, stride, padding=1), nn.ReLU(inplace=True)]
        self.convolutions = nn.Sequential(*layers)
        flat_size = width * ((self.rows + 1) // 2) * ((self.columns + 1) // 2)
        self.lstm = nn.LSTM(flat_size, network.hidden, batch_first=True)
        self.dense = nn.Linear(network.hidden, network.hidden)
        # PyTorch starts an LSTM's weights by its own width, which so many inputs would saturate.
        nn.init.normal_(self.lstm.get_parameter("weight_ih_l0"), std=flat_size**-0.5)
        for layer in layers[::2]:
            nn.init.kaiming_normal_(layer.get_parameter("weight"), nonlinearity="relu")

    def planes(self, movies: Movies) -> Tensor:
        """Return the network's input, before it is standardised.

        Without `derived`, that is log(1 + cumulative cases), shape (movie, frame, square). With it,
        the shape is (movie, frame, square, plane). Five planes vary by square: log new cases, their
        ratio to what the first map predicts, their growth relative to the whole map's, the falls in
        that growth, and the first map's log prediction. Four are the same in all squares: the log
        total, its growth, the log of the cases a day before the start, and the day.
        """
        device = self.pixels.device
        tensors = (torch.as_tensor(array, dtype=torch.float32, device=device) for array in movies)
        new, cases, spread, level, day = tensors
        if not self.derived:
            return torch.log1p(cases[:, None] + new.cumsum(1))
        offset = _NOISY_OFFSET if self.noisy else _EXACT_OFFSET
        total = new.sum(-1, keepdim=True) + offset
        before, total_before = (torch.cat([x[:, :1], x[:, :-1]], 1) for x in (new, total))
        predicted = spread[:, None] * total
        growth = torch.log((new + offset) / (before * total / total_before + offset))
        # Noisy counts are scaled to Poisson deviations, so small counts weigh little.
        growth = growth * (torch.sqrt((new + before) / 2) if self.noisy else 1 / _GROWTH_UNIT)
        planes = (
            torch.log(new + _NOISY_OFFSET),
            torch.asinh(torch.log((new + offset) / (predicted + offset))),
            torch.asinh(growth),
            # The squares that fell most are those that people left and nobody entered.
            growth.clamp(-_DEEPEST_FALL, 0) ** 4,
            torch.log(predicted + _NOISY_OFFSET),
            torch.log(total),
            torch.log(total / total_before),
            torch.log(level)[:, None, None],
            day[:, None, None],
        )
        return torch.stack([plane.expand_as(new) for plane in planes], dim=-1)

    def forward(self, movies: Movies) -> Tensor:
        """Return the encoding, shape (movie, hidden)."""
        planes = self.scaled(self.planes(movies))
        planes = planes if self.derived else planes[..., None]
        count, frames, _, depth = planes.shape
        pictures = planes.new_zeros(count * frames, self.rows * self.columns, depth)
        pictures[:, self.pixels] = planes.flatten(end_dim=1)
        # Channels stay last in memory, where convolutions on a CPU are fastest.
        pictures = pictures.unflatten(1, (self.rows, self.columns)).permute(0, 3, 1, 2)
        features = self.convolutions(pictures).permute(0, 2, 3, 1).reshape(count, frames, -1)
        return torch.relu(self.dense(self.lstm(features)[0][:, -1]))


class Estimator(nn.Module):
    """The base of both networks: an encoder, to which a subclass adds a head and a loss."""

    def __init__(self, encoder: Encoder) -> None:
        super().__init__()
        self.encoder = encoder

    def tensor(self, values: Array) -> Tensor:
        """Convert an array to a single-precision tensor on the network's device."""
        return torch.tensor(values, dtype=torch.float32, device=self.encoder.pixels.device)

    def set_scales(self, movies: Movies, targets: Array) -> None:
        """Fix the standardisation of the inputs from a sample of the training set."""
        self.encoder.scaled.set_by(self.encoder.planes(movies))

    def loss(self, movies: Movies, targets: Array) -> Tensor:
        """Return the mean training loss of a batch."""
        raise NotImplementedError


class Conv2LSTM(Estimator):
    """The point estimator: sigmoid outputs for parameters scaled to (0, 1), with squared error."""

    def __init__(self, encoder: Encoder, outputs: int) -> None:
        super().__init__(encoder)
        self.output = nn.Linear(encoder.dense.out_features, outputs)

    def forward(self, movies: Movies) -> Tensor:
        return torch.sigmoid(self.output(self.encoder(movies)))

    def loss(self, movies: Movies, targets: Array) -> Tensor:
        return nn.functional.mse_loss(self(movies), self.tensor(targets))


class DensityEstimator(Estimator):
    """A masked autoregressive flow over the targets, given the encoding and a few summaries."""

    def __init__(self, encoder: Encoder, outputs: int, summaries: int, widths: list[int]) -> None:
        super().__init__(encoder)
        self.outputs, self.scaled = outputs, Scaled(outputs + summaries)
        context = encoder.dense.out_features + summaries
        self.flow = zuko.flows.MAF(
            outputs, context, transforms=3, hidden_features=widths, activation=nn.SiLU
        )

    def set_scales(self, movies: Movies, targets: Array) -> None:
        super().set_scales(movies, targets)
        self.scaled.set_by(self.tensor(targets))

    def _given(self, movies: Movies, scaled: Tensor) -> torch.distributions.Distribution:
        """Return the flow's distribution, given the movies and the summaries that end `scaled`."""
        context = torch.cat([self.encoder(movies), scaled[:, self.outputs :]], dim=1)
        return cast(torch.distributions.Distribution, self.flow(context))

    def loss(self, movies: Movies, targets: Array) -> Tensor:
        """Return the mean negative log density. The last columns of `targets` are the summaries."""
        scaled = self.scaled(self.tensor(targets))
        return -self._given(movies, scaled).log_prob(scaled[:, : self.outputs]).mean()

    def draws(self, movies: Movies, summaries: Array, normal: Array) -> Array:
        """Transform standard Normal draws, shape (draw, movie, output), into draws of targets."""
        scaled = self.scaled(nn.functional.pad(self.tensor(summaries), (self.outputs, 0)))
        drawn = self._given(movies, scaled).transform.inv(self.tensor(normal))  # type: ignore[attr-defined]
        centre, spread = self.scaled.centre[: self.outputs], self.scaled.spread[: self.outputs]
        return np.asarray((centre + spread * drawn).cpu().double().numpy())
