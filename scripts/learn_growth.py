"""Train the growth model: python -m scripts.learn_growth OUT.npz OUTBREAKS.csv

It needs the extra `neural`, and takes about five minutes. OUTBREAKS has the columns `outbreak`,
`date` and `new_cases`, by day or by week. Its series and ILINet's seasons lend their shapes to some
of the simulated outbreaks.
"""

import argparse
import warnings
from collections.abc import Callable, Collection, Sequence
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy import ndimage, special

from bayesepi.arrays import Array
from bayesepi.models.growth import features, network
from bayesepi.models.growth.network import FLOOR, TARGETS, WEEKS_AHEAD
from scripts import simulated_outbreaks as simulated
from scripts.learn_from_epidemics import ILINET, ili_shares

# Thousands of examples, of daily and of weekly reports. Daily reports are kept in emergencies, when
# measures and testing change fast.
EXAMPLES = {
    "epidemics": (60, 100),
    "waves": (100, 100),
    "curves": (100, 100),
    "contained": (180, 10),
    "regimes": (60, 0),
    "steady": (35, 20),
    "daily shapes": (60, 60),
    "weekly shapes": (0, 80),
    "influenza shapes": (0, 60),
}
OUTBREAKS_AT_ONCE = 4000
# The number of cut-off dates drawn for each outbreak, each of which gives one example.
CUTOFFS = 4
NETWORKS = 3
WIDTH = 80
STEPS = 12_000
BATCH = 512
QUANTILE_LEVELS = (0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97, 0.99)
PAST_DAYS = 7 * features.WEEKS
Source = Callable[[np.random.Generator, int], Array]


def _by_day(weekly: Array) -> Array:
    """Interpolate log daily counts from weekly counts, linearly between the weeks' middle days."""
    middles = 7 * np.arange(weekly.size) + 3
    return np.interp(np.arange(7 * weekly.size), middles, np.log(weekly / 7))


def real_shapes(outbreaks: str, ilinet: str, without: Collection[str]) -> dict[str, list[Array]]:
    """Return real outbreaks' smoothed log daily counts by source, except those in `without`."""
    smooth = partial(ndimage.gaussian_filter1d, mode="nearest")
    shapes: dict[str, list[Array]] = {name: [] for name in EXAMPLES if name.endswith("shapes")}
    table = pd.read_csv(outbreaks, parse_dates=["date"], index_col="date")
    for _, new in table[~table["outbreak"].isin(without)].groupby("outbreak")["new_cases"]:
        counts = new.to_numpy(float)
        if (new.index[1] - new.index[0]).days == 1:
            shapes["daily shapes"].append(smooth(np.log(smooth(counts, 2.5) + 0.02), 2.5))
        elif counts.max() >= 15:
            weeks = np.interp(np.log(counts.mean()), np.log([5, 100]), [1.8, 1.0])
            shapes["weekly shapes"].append(_by_day(smooth(counts, weeks) + 0.1))
    shares = ili_shares(ilinet)
    for year in range(2010, 2019):
        for season in shares.loc[f"{year}-10" : f"{year + 1}-09"].to_numpy().T:
            season = smooth(season, 0.9)
            # Most of the summer's floor is other illness.
            excess = (season - 0.8 * np.quantile(season, 0.2)).clip(0) / season.max()
            shapes["influenza shapes"].append(_by_day(700 * (excess + 0.005)))
    return shapes


def examples(rng: np.random.Generator, mean: Array, *, daily: bool) -> Array:
    """Simulate reports of outbreaks, and return a training row for each of a few cut-offs.

    `mean` holds expected counts over (outbreak, day), and is NaN past an outbreak's end. `_columns`
    gives the layout of a row.
    """
    step = 1 if daily else 7
    size = len(mean)
    counts = simulated.reports(rng, np.nan_to_num(mean), daily=daily) + 0 * mean
    # Some tables start late.
    first = (counts > 0).argmax(axis=1) + (rng.random(size) < 0.35) * rng.integers(42, size=size)
    row = np.repeat(np.arange(size), CUTOFFS)[:, None]
    start = first[row] // step * step
    young = 5 + (PAST_DAYS - 5) * rng.random(row.shape) ** 1.4
    age = np.where(rng.random(row.shape) < 0.85, young, rng.uniform(100, 250, row.shape))
    cutoff = start + np.maximum(age.astype(int) // step, 3) * step
    day = cutoff + np.arange(-PAST_DAYS, 7 * WEEKS_AHEAD)
    within = day.clip(0, simulated.DAYS - 1)
    window = np.where((start <= day) & (day < simulated.DAYS), counts[row, within], np.nan)
    kept = (np.nansum(window[:, PAST_DAYS - 28 : PAST_DAYS], axis=1) >= 10) | (
        rng.random(len(row)) < 0.15
    )
    kept &= np.isfinite(window[:, PAST_DAYS - 3 :]).all(axis=1)
    past, future = np.split(window[kept], [PAST_DAYS], axis=1)
    # From the last week that is known.
    expected = mean[row, within][kept, PAST_DAYS - 7 :]
    weeks = expected.reshape(len(past), -1, 7).sum(axis=2)
    totals = features.weekly_totals(past)
    log_means = np.log(weeks + FLOOR)
    now = np.log1p(totals[:, :1])
    shares = expected[:, 7:14] * (features.weekdays(past).factors if daily else 1) + 1e-9
    columns = [
        features.joined(features.of_weeks(totals), features.of_days(past) if daily else None),
        log_means[:, [1]] - log_means[:, [0]],
        np.log(7 * expected[:, [6]] + FLOOR) - now,
        log_means[:, 1:] - now,
        now,
        weeks[:, 1:3],
        future[:, :14].reshape(-1, 2, 7).sum(axis=2),
        shares / shares.sum(axis=1, keepdims=True),
        future[:, :7] * daily,
    ]
    return np.hstack(columns, dtype=np.float32)


def _columns(table: torch.Tensor) -> Sequence[torch.Tensor]:
    """Split training rows into their seven groups of columns.

    They are the features; the targets; log(1 + the last week's count); the next two weeks' expected
    counts, and their reported ones; and the next week's expected shares and reported counts by day.
    """
    widths = [TARGETS, 1, 2, 2, 7, 7]
    return table.split([table.shape[-1] - sum(widths), *widths], dim=-1)  # type: ignore[no-any-return]


def all_examples(shapes: dict[str, list[Array]]) -> Array:
    """Return the training rows of all sources, in the numbers that `EXAMPLES` gives."""
    rng = np.random.default_rng(1)
    tables = []
    for name, thousands in EXAMPLES.items():
        for daily, wanted in zip((True, False), thousands, strict=True):
            made = np.zeros((0, 0))
            while len(made) < 1000 * wanted:
                if name in shapes:
                    mean = simulated.reshaped(rng, shapes[name], OUTBREAKS_AT_ONCE)
                else:
                    source: Source = getattr(simulated, name)
                    mean = simulated.in_surveillance(rng, source(rng, OUTBREAKS_AT_ONCE))
                more = examples(rng, mean, daily=daily)
                made = np.vstack([made, more]) if made.size else more
            tables += [made[: 1000 * wanted]] if wanted else []
    return np.vstack(tables)


def _loss(outputs: torch.Tensor, batch: torch.Tensor) -> torch.Tensor:
    """Return the targets' quantile score, less small multiples of the noise's log likelihoods.

    Those are the negative binomial of weekly counts, and the Dirichlet-multinomial of their days.
    """
    _, targets, now, means, weeks, shares, days = _columns(batch)
    levels = torch.tensor(QUANTILE_LEVELS)
    pieces = torch.tensor(network.pieces(special.ndtri(QUANTILE_LEVELS)), dtype=torch.float)
    median, log_slopes, log_noise = outputs.split([TARGETS, TARGETS * network.PIECES, 2], dim=-1)
    slopes = (log_slopes + network.LOG_SLOPE_OFFSET).exp().unflatten(-1, (TARGETS, -1))
    errors = (targets - median)[..., None] - slopes @ pieces.T
    # A quantile below the floor says that no count is expected, and is no error if none is.
    vanished = (targets + now < np.log(FLOOR) + 0.05) & (torch.arange(TARGETS) > 0)
    errors = torch.where(vanished[..., None], errors.clamp(max=0), errors)
    score = (errors * (levels - (errors < 0).float())).mean()

    offsets = torch.tensor([network.LOG_DISPERSION_OFFSET, network.LOG_CONCENTRATION_OFFSET])
    noise = (log_noise + offsets).clamp(*network.LOG_NOISE_RANGE).double().exp()
    k, concentration = noise.split(1, dim=-1)
    means = means.double() + 0.02
    weeks = weeks.double()
    days = days.double()
    negative_binomial = (weeks + k).lgamma() - k.lgamma() + k * k.log()
    negative_binomial = negative_binomial - (k + weeks) * (k + means).log()
    alpha = concentration * shares
    dirichlet_multinomial = (
        concentration.lgamma()
        - (concentration + days.sum(-1, keepdim=True)).lgamma()
        + ((days + alpha).lgamma() - alpha.lgamma()).sum(-1, keepdim=True)
    )
    return score - 0.01 * negative_binomial.mean() - 0.004 * dirichlet_multinomial.mean()


def trained(rows: Array) -> dict[str, Array]:
    """Train the networks side by side, and return their weights by name."""
    torch.manual_seed(1)
    table = torch.tensor(rows)
    weights = {}
    sizes = [_columns(table)[0].shape[1], WIDTH, WIDTH, network.OUTPUTS]
    for layer, (inputs, outputs) in enumerate(pairwise(sizes)):
        gain = 0.1 if layer == network.LAYERS - 1 else 1.0
        start = gain * torch.randn(NETWORKS, inputs, outputs) / inputs**0.5
        weights[f"w{layer}"] = start.requires_grad_()
        weights[f"b{layer}"] = torch.zeros(NETWORKS, 1, outputs, requires_grad=True)
    optimiser = torch.optim.AdamW(weights.values(), weight_decay=0.02)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.008, total_steps=STEPS)
    for _ in range(STEPS):
        batch = table[torch.randint(len(table), (NETWORKS, BATCH))]
        values = _columns(batch)[0]
        for layer in range(network.LAYERS):
            activated = torch.nn.functional.silu(values) if layer else values
            values = activated @ weights[f"w{layer}"] + weights[f"b{layer}"]
        optimiser.zero_grad()
        _loss(values, batch).backward()  # type: ignore[no-untyped-call]
        torch.nn.utils.clip_grad_norm_(weights.values(), 1.0)
        optimiser.step()
        schedule.step()
    return {name: values.detach().numpy() for name, values in weights.items()}


def correlation(rows: Array, weights: dict[str, Array]) -> Array:
    """Estimate the copula's correlation matrix, from the targets' Normal scores under the networks.

    It uses a tenth of the examples, and of those only the ones that stay clear of the floor.
    """
    inputs, targets, now = (part.numpy() for part in _columns(torch.tensor(rows[::10]))[:3])
    inferred = network.posterior(inputs, weights)
    grid = np.linspace(-3.5, 3.5, 71)
    quantiles_below = sum(
        inferred.at(np.full(targets.shape, deviate)) < targets for deviate in grid
    )
    scores = np.interp(quantiles_below, np.arange(grid.size) + 0.5, grid)
    return np.asarray(np.corrcoef(scores[(targets[:, 1:] + now > 0).all(axis=1)].T))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out")
    parser.add_argument("outbreaks")
    parser.add_argument("--ilinet", default=ILINET, help="a copy of that table")
    parser.add_argument("--without", type=Path, help="a file of outbreaks to hold out, one a line")
    given = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)
    held_out = given.without.read_text(encoding="utf-8").splitlines() if given.without else []
    rows = all_examples(real_shapes(given.outbreaks, given.ilinet, held_out))
    halved = {name: values.astype(np.float16) for name, values in trained(rows).items()}
    rounded = {name: values.astype(np.float32) for name, values in halved.items()}
    np.savez(given.out, **halved, correlation=correlation(rows, rounded))
