"""Rebuild what the model 'learned' knows: python -m scripts.learn_from_epidemics OUT.npz

It needs the extra `neural`, and takes a few minutes. Its sources are ILINet, COVID-19 cases by
country in 2020, and simulations.
"""

import argparse
import warnings
from collections.abc import Collection, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy import ndimage, special

import bayesepi as be
from bayesepi.arrays import Array
from bayesepi.core.quantities import HUB_QUANTILES
from bayesepi.models.learned import features
from bayesepi.models.learned.experience import NU, UNIT
from bayesepi.models.learned.features import WEEKS_AHEAD, LearnedState
from scripts.simulated_epidemics import reports

ILINET = (
    "https://raw.githubusercontent.com/reichlab/flusion/ab82656e4724f1c33b4cf8b133f49befc4dc8e63/"
    "data-raw/influenza-ilinet/ilinet_state.csv"
)
# COVID-19 distorted the visits between these dates.
PANDEMIC = slice("2020-03-01", "2022-06-30")
# The number of training examples from each source.
ROWS = {"influenza": 120_000, "covid-19": 30_000, "simulated": 60_000, "seasonal": 50_000}
NETWORKS = 4
WIDTH = 48
EPOCHS = 12
BATCH = 512


class TrainingPanel(NamedTuple):
    """Counts over (region, week), the weeks' last days, and the daily counts if there are any."""

    counts: Array
    dates: Any
    daily: Array | None = None
    calendar: str = "none"


def ili_shares(source: str) -> pd.DataFrame:
    """Read the share of visits that are for influenza-like illness, over (date, state).

    `source` is ILINet's own table, or one with the columns date, region, ili_visits and all_visits.
    """
    table = pd.read_csv(source).rename(
        columns={"ilitotal": "ili_visits", "total_patients": "all_visits"}
    )
    if "date" not in table:
        table["date"] = pd.to_datetime(table["week_start"]) + pd.Timedelta(days=6)
    table = table.assign(
        date=pd.to_datetime(table["date"]), share=table["ili_visits"] / table["all_visits"]
    )
    shares = table.pivot_table("share", "date", "region").loc[:"2023-09-30"].interpolate(limit=3)
    return shares.drop(shares.loc[PANDEMIC].index).dropna(axis=1)


def _random_regions(rng: np.random.Generator, available: int) -> Array:
    """Draw the indices of between 1 and 50 of the `available` regions."""
    return rng.permutation(available)[: rng.choice([1, 1, 1, 4, 12, 30, 50])]


def influenza(rng: np.random.Generator, shares: pd.DataFrame) -> TrainingPanel:
    """Draw some states and weeks of ILINet, and turn their shares into counts of a random size.

    Most of the summer's floor is other illness, and is taken off.
    """
    first = rng.integers(len(shares) - 30)
    chosen = shares.iloc[
        first : first + rng.integers(30, 160), _random_regions(rng, shares.shape[1])
    ]
    # Stop at the first gap between weeks.
    is_next_week = np.diff(chosen.index).astype("m8[D]").astype(int) == 7
    chosen = chosen[np.r_[True, is_next_week].cumprod() > 0]
    above = chosen - rng.uniform(0.5, 1) * shares[chosen.columns].quantile(0.2)
    levels = (above.clip(lower=0) / shares[chosen.columns].quantile(0.95)).to_numpy().T + 0.003
    # Admissions and cases are often smoother than a few clinics' visits.
    levels = levels + rng.choice([0, 0.5]) * (ndimage.gaussian_filter1d(levels, 1) - levels)
    sizes = 10 ** rng.uniform(1.5, 3.5) * rng.lognormal(0, 1, (len(levels), 1))
    counts = rng.poisson(sizes * levels ** rng.uniform(1, 1.4))
    calendar = str(rng.choice(features.CALENDARS, p=[0.25, 0.6, 0.15]))
    return TrainingPanel(
        counts, chosen.index - pd.Timedelta(days=182 * (calendar == "south")), None, calendar
    )


def _by_week(rng: np.random.Generator, daily: Array) -> TrainingPanel:
    """Sum counts (region, day) into weeks from a random first day. Half keep their days too."""
    daily = daily[:, rng.integers(7) + (rng.random() < 0.3) * rng.integers(daily.shape[1] // 2) :]
    daily = daily[:, : daily.shape[1] // 7 * 7]
    counts = daily.reshape(len(daily), -1, 7).sum(axis=-1)
    dates = pd.date_range("2001", periods=counts.shape[1], freq="7D")
    return TrainingPanel(counts, dates, daily if rng.random() < 0.5 else None)


def covid(rng: np.random.Generator, cases: Array) -> TrainingPanel:
    """Draw some countries' COVID-19 cases, at times thinned to a tenth."""
    return _by_week(
        rng, rng.binomial(cases[_random_regions(rng, len(cases))], rng.choice([1, 1, 0.1]))
    )


def simulated(rng: np.random.Generator) -> TrainingPanel:
    """Simulate a young outbreak, or a disease of a few years."""
    return _by_week(
        rng, reports(rng, _random_regions(rng, 50).size, 7 * rng.choice([26, 26, 60, 130]))
    )


def seasonal(rng: np.random.Generator) -> TrainingPanel:
    """Simulate a few years of a disease that comes each winter, once it has settled into them."""
    daily = reports(rng, _random_regions(rng, 50).size, 7 * 260, winters=True)
    first = rng.integers(100, 220)
    counts = daily.reshape(len(daily), -1, 7).sum(axis=-1)[:, first:]
    calendar = str(rng.choice(features.CALENDARS, p=[0.25, 0.5, 0.25]))
    start = "2001-04-01" if calendar == "south" else "2000-10-01"
    return TrainingPanel(
        counts, pd.date_range(start, periods=260, freq="7D")[first:], None, calendar
    )


def rows(panel: TrainingPanel, rng: np.random.Generator, left_out: Collection[int]) -> Array:
    """Turn a panel into training rows: the features, four changes in level, and a weight.

    Seasons that begin in the years `left_out` give no rows, and large panels are subsampled.
    """
    state = LearnedState.by_week(panel.counts, panel.daily)
    x = features.joined(
        features.of_counts(state, regular=rng.random() < 0.4),
        features.of_dates(panel.dates, panel.calendar, rng.normal(-7, 21)),
    )
    now = state.roots[..., -1]
    weeks = max(len(x) - WEEKS_AHEAD, 0)
    ahead = np.stack([now[h + 1 : weeks + h + 1] for h in range(WEEKS_AHEAD)], axis=-1)
    changes = (ahead - now[:weeks, :, None]) / state.record[:weeks, :, None]
    # Weeks near the record matter most to a score on counts, and quiet ones to a score on logs.
    weight = 0.3 + (now / state.record)[:weeks, :, None] ** 2
    season = (panel.dates - pd.DateOffset(months=7 - 6 * (panel.calendar == "south"))).year
    used = (state.age[:weeks] > 1) & ~np.isin(season[:weeks], list(left_out))[:, None]
    regions = len(panel.counts)
    used &= rng.random(used.shape) < 3 / np.sqrt(8 + regions**2) * np.sqrt(regions)
    return np.concatenate(
        [x[:weeks], changes.clip(-3, 3) / UNIT, weight], axis=-1, dtype=np.float32
    )[used]


def examples(ilinet: str, without: Collection[str], seasons: Collection[int]) -> Iterator[Array]:
    """Yield blocks of training rows, until each source has given its number in `ROWS`.

    The sources in `without`, and the influenza seasons that begin in `seasons`, are held out.
    """
    rng = np.random.default_rng(1)
    shares = ili_shares(ilinet)
    cases = be.new_counts(be.load_dataset("world", signal="cases", until="2020-12-31"))["cases"]
    cases = np.nan_to_num(cases.values[cases.sum("date") > 500]).clip(0).astype(int)
    makers = {
        "influenza": lambda: influenza(rng, shares),
        "covid-19": lambda: covid(rng, cases),
        "simulated": lambda: simulated(rng),
        "seasonal": lambda: seasonal(rng),
    }
    for source in (name for name in ROWS if name not in without):
        made = 0
        while made < ROWS[source]:
            block = rows(makers[source](), rng, seasons if source == "influenza" else ())
            made += len(block)
            yield block


def trained(table: Array) -> dict[str, Array]:
    """Train the networks side by side to minimise the weighted interval score, and return weights.

    Each row of `table` has the features, four changes in level, and a weight.
    """
    torch.manual_seed(1)
    x, changes, weight = torch.tensor(table).split(
        [table.shape[1] - WEEKS_AHEAD - 1, WEEKS_AHEAD, 1], 1
    )
    sizes = [x.shape[1], WIDTH, WIDTH, 3 * WEEKS_AHEAD]
    weights = {}
    for layer, (inputs, outputs) in enumerate(pairwise(sizes)):
        weights[f"w{layer}"] = (
            torch.randn(NETWORKS, inputs, outputs) / inputs**0.5
        ).requires_grad_()
        weights[f"b{layer}"] = torch.zeros(NETWORKS, 1, outputs, requires_grad=True)
    quantile_levels = torch.tensor(HUB_QUANTILES[1::2])
    deviates = torch.tensor(special.stdtrit(NU, quantile_levels.numpy()))
    steps = EPOCHS * len(x) // BATCH
    optimiser = torch.optim.AdamW(weights.values(), weight_decay=0.03)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.006, total_steps=steps)
    for _ in range(steps):
        batch = torch.randint(len(x), (NETWORKS, BATCH))
        values = x[batch]
        for layer in range(len(sizes) - 1):
            activated = values.tanh() if layer else values
            values = activated @ weights[f"w{layer}"] + weights[f"b{layer}"]
        median, below, above = values[..., None].split(WEEKS_AHEAD, dim=-2)
        quantiles = (
            median + deviates.clamp(max=0) * below.exp() + deviates.clamp(min=0) * above.exp()
        )
        errors = changes[batch][..., None] - quantiles
        optimiser.zero_grad()
        (
            weight[batch][..., None] * errors * (quantile_levels - (errors < 0).float())
        ).mean().backward()
        optimiser.step()
        schedule.step()
    return {name: values.detach().numpy() for name, values in weights.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out")
    parser.add_argument("--ilinet", default=ILINET, help="a copy of that table")
    parser.add_argument(
        "--without", nargs="*", default=(), choices=ROWS, help="sources to hold out"
    )
    parser.add_argument(
        "--seasons", nargs="*", default=(), type=int, help="the same, by their first years"
    )
    given = parser.parse_args()
    warnings.simplefilter("ignore", be.DataWarning)
    found = examples(given.ilinet, given.without, given.seasons)
    np.savez(given.out, **trained(np.concatenate(list(found))))
