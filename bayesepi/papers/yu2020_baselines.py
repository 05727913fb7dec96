"""Yu et al.'s two baselines. Each gives the new cases of so many days, the seen ones first."""

from collections.abc import Sequence

import numpy as np
from scipy import integrate, optimize

from bayesepi.arrays import Array

_ONSET, _REMOVAL, _CONTAINED, _DIAGNOSIS_DAYS = 1 / 7, 1 / 14, 0.2, 10
_LAGS, _WIDTH, _RATE, _ITERATIONS = 3, 15, 1e-3, 500


def seir_cases(beta: float, first: float, people: float, containment: int, days: int) -> Array:
    """Infections, reported ten days later. The run begins ten days before day 0."""

    def slopes(state: Array, t: float) -> list[float]:
        infected, exposed, infectious = state
        cut = _CONTAINED if t >= containment + _DIAGNOSIS_DAYS else 1
        new = cut * beta * infectious * (1 - infected / people)
        return [new, new - _ONSET * exposed, _ONSET * exposed - _REMOVAL * infectious]

    start, times = [first, 0, first], np.arange(days + 1)
    states: Array = integrate.odeint(slopes, start, times, hmax=1, rtol=1e-10, atol=1e-10)
    return np.diff(states[:, 0])


def seir(new: Array, people: float, containment: int, days: int) -> Array:
    """Appendix B: β and the first infections by least squares, from the best of several starts."""

    def errors(logs: Array) -> Array:
        beta, first = np.exp(logs)
        return np.asarray(seir_cases(beta, first, people, containment, new.size) - new)

    bounds = (np.log([1e-3, 1e-9]), np.log([20, people / 2]))
    fits = [
        optimize.least_squares(errors, np.log([beta, first]), bounds=bounds, diff_step=1e-5)
        for beta in (0.3, 1)
        for first in (0.1, 100)
    ]
    beta, first = np.exp(min(fits, key=lambda fit: fit.cost).x)
    return seir_cases(beta, first, people, containment, days)


def lstm(new: Array, days: int, seed: int, also: Sequence[Array] = ()) -> Array:
    """Appendix C: a day from the three before it. It trains on the series in `also` too."""
    import torch

    pooled = np.concatenate([new, *also])
    low, span = pooled.min(), np.ptp(pooled) or 1.0
    episodes = [torch.tensor((row - low) / span, dtype=torch.float32) for row in (new, *also)]
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        enter, memory = torch.nn.Linear(_LAGS, _WIDTH), torch.nn.LSTM(_WIDTH, _WIDTH)
        leave = torch.nn.Linear(_WIDTH, 1)

    def following(series: torch.Tensor) -> torch.Tensor:
        return torch.tanh(leave(memory(torch.tanh(enter(series.unfold(0, _LAGS, 1))))[0]))[:, 0]

    optimiser = torch.optim.Adam(torch.nn.ModuleList([enter, memory, leave]).parameters(), _RATE)
    for iteration in range(_ITERATIONS):
        episode = episodes[iteration % len(episodes)]
        optimiser.zero_grad()
        loss = torch.nn.functional.mse_loss(following(episode[:-1]), episode[_LAGS:])
        torch.autograd.backward(loss)
        optimiser.step()
    series = episodes[0]
    with torch.no_grad():
        while len(series) < days:
            series = torch.cat([series, following(series)[-1:]])
    return np.asarray(np.maximum(series.numpy() * span + low, 0))
