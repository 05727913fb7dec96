"""Yu et al.'s two baselines, an SEIR model and an LSTM.

Each is fitted to the daily cases `new`, and returns the new cases of `days` days, which begin with
the fitted ones.
"""

from collections.abc import Sequence

import numpy as np
from scipy import integrate, optimize

from bayesepi.arrays import Array

# The SEIR model's daily rates of becoming infectious, and of removal.
_ONSET_RATE = 1 / 7
_REMOVAL_RATE = 1 / 14
# The factor on transmission under containment.
_CONTAINMENT_FACTOR = 0.2
# The days from infection to a report.
_DIAGNOSIS_DAYS = 10

# The LSTM's input is this many previous days.
_LAGS = 3
_HIDDEN_UNITS = 15
_LEARNING_RATE = 1e-3
_ITERATIONS = 500


def seir_cases(beta: float, first: float, people: float, containment: int, days: int) -> Array:
    """Solve the SEIR model, and return its daily reported cases. Shape (day,).

        dC/dt = c β I (1 − C / people),    dE/dt = dC/dt − E / 7,    dI/dt = E / 7 − I / 14

    C is cumulative infections, and c falls from 1 to 0.2 on the day of `containment`. Infections
    are reported ten days later, so the run begins ten days before day 0, with C = I = `first`.
    """

    def derivatives(state: Array, t: float) -> list[float]:
        infected, exposed, infectious = state
        factor = _CONTAINMENT_FACTOR if t >= containment + _DIAGNOSIS_DAYS else 1
        new = factor * beta * infectious * (1 - infected / people)
        return [
            new,
            new - _ONSET_RATE * exposed,
            _ONSET_RATE * exposed - _REMOVAL_RATE * infectious,
        ]

    start = [first, 0, first]
    times = np.arange(days + 1)
    states: Array = integrate.odeint(derivatives, start, times, hmax=1, rtol=1e-10, atol=1e-10)
    return np.diff(states[:, 0])


def seir(new: Array, people: float, containment: int, days: int) -> Array:
    """Fit Appendix B's β and first infections by least squares, from four starts, and run it."""

    def residuals(log_parameters: Array) -> Array:
        beta, first = np.exp(log_parameters)
        return np.asarray(seir_cases(beta, first, people, containment, new.size) - new)

    bounds = (np.log([1e-3, 1e-9]), np.log([20, people / 2]))
    fits = [
        optimize.least_squares(residuals, np.log([beta, first]), bounds=bounds, diff_step=1e-5)
        for beta in (0.3, 1)
        for first in (0.1, 100)
    ]
    beta, first = np.exp(min(fits, key=lambda fit: fit.cost).x)
    return seir_cases(beta, first, people, containment, days)


def lstm(new: Array, days: int, seed: int, also: Sequence[Array] = ()) -> Array:
    """Train Appendix C's LSTM, which predicts a day from the three before, and run it onwards.

    It trains on the series in `also` too. All are scaled together to lie between 0 and 1.
    """
    import torch

    pooled = np.concatenate([new, *also])
    low = pooled.min()
    span = np.ptp(pooled) or 1.0
    episodes = [torch.tensor((row - low) / span, dtype=torch.float32) for row in (new, *also)]
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        input_layer = torch.nn.Linear(_LAGS, _HIDDEN_UNITS)
        lstm_layer = torch.nn.LSTM(_HIDDEN_UNITS, _HIDDEN_UNITS)
        output_layer = torch.nn.Linear(_HIDDEN_UNITS, 1)

    def next_days(series: torch.Tensor) -> torch.Tensor:
        return torch.tanh(
            output_layer(lstm_layer(torch.tanh(input_layer(series.unfold(0, _LAGS, 1))))[0])
        )[:, 0]

    optimiser = torch.optim.Adam(
        torch.nn.ModuleList([input_layer, lstm_layer, output_layer]).parameters(), _LEARNING_RATE
    )
    for iteration in range(_ITERATIONS):
        episode = episodes[iteration % len(episodes)]
        optimiser.zero_grad()
        loss = torch.nn.functional.mse_loss(next_days(episode[:-1]), episode[_LAGS:])
        torch.autograd.backward(loss)
        optimiser.step()
    series = episodes[0]
    with torch.no_grad():
        while len(series) < days:
            series = torch.cat([series, next_days(series)[-1:]])
    return np.asarray(np.maximum(series.numpy() * span + low, 0))
