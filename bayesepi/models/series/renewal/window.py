"""One region's latest counts as the renewal model sees them, and the one vector that explains them.

The vector holds independent Normal numbers: the log of the first infections, the steps of log Rt,
those of the log share that dies, and weekday contrasts. Days count from `LEAD` days before the
first report.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
import xarray as xr

from bayesepi.arrays import Array, Tensor
from bayesepi.counts.dataset import period_of
from bayesepi.errors import InputError
from bayesepi.models.algebra import NUMPY, Algebra
from bayesepi.models.noise import NOISES, WEEKDAY_SD, weekday_factors
from bayesepi.models.priors import Prior
from bayesepi.models.series.renewal import delays
from bayesepi.models.series.renewal.base import PRIORS, Renewal
from bayesepi.models.series.steady import Steady, steady_series
from bayesepi.models.usable import FEWEST_REPORTS, check_series, usable_series
from bayesepi.solvers import renewal

LEAD, FLOOR = 21, 0.01
ERRORS = NOISES["negative-binomial"]


class Layout:
    """What all regions share. The sampler's arrays have `room` for the model's longest window."""

    def __init__(self, model: Renewal, counts: xr.Dataset) -> None:
        signals = list(map(str, counts.data_vars))
        self.model, self.signals = model, sorted(signals, key=lambda own: own != "cases")
        self.suffixes = ["" if own == signals[0] else f"_{own}" for own in self.signals]
        self.weekday = model.weekday is not False and period_of(counts) == 1
        self.last = counts.indexes["date"][-1]
        self.fitted = min((self.last - model.fitted_from(counts)).days + 1, model.days)
        self.dates = counts.indexes["date"][(self.last - counts.indexes["date"]).days < self.fitted]
        self.days, self.room, self.knots = (
            LEAD + self.fitted,
            LEAD + model.days,
            -(-model.days // 7) + 1,
        )
        sizes = {"initial_infections": 1, "initial_Rt": 1, "Rt_steps": self.knots - 1}
        self.spreads = {"Rt_steps": "Rt_sd"}
        if len(signals) > 1:
            sizes |= {"initial_share": 1, "share_steps": self.knots - 1}
            self.spreads["share_steps"] = "share_sd"
        for suffix in self.suffixes if self.weekday else ():
            sizes[f"weekday{suffix}_contrasts"] = 6
            self.spreads[f"weekday{suffix}_contrasts"] = f"weekday_sd{suffix}"
        self.size = sum(sizes.values())
        ends = pairwise(accumulate(sizes.values(), initial=0))
        self.blocks = {name: slice(*own) for name, own in zip(sizes, ends, strict=True)}
        # The parameters that set the vector's spread and the reports' noise.
        self.scales = [*self.spreads.values(), *(f"dispersion{own}" for own in self.suffixes)]
        self.generation = delays.chances(model.generation_interval, same_day=False)

    def basis(self, days: int, damping: float, ahead: int = 0) -> Array:
        """A walk on so many days, from its first value and weekly steps, and then `ahead` more.

        It is straight between knots, one of which is the last day of the counts.
        """
        live = -(-self.fitted // 7) + 1
        knots = np.arange(live + ahead)
        at_knots = np.triu(damping ** np.abs(knots - knots[:, None]))
        places = self.days - 1 + 7 * (knots - live + 1)
        rows = np.array([np.interp(np.arange(days), places, own) for own in at_knots])
        return np.concatenate([rows[:live], np.zeros((self.knots - live, days)), rows[live:]])

    def matrices(self, days: int, ahead: int = 0) -> dict[str, Array]:
        """The fixed arrays of `daily`."""
        model, first = self.model, self.last.weekday() - self.days + 1
        found = {
            "Rt_basis": self.basis(days, model.damping, ahead),
            "reporting": delays.matrix(delays.chances(model.reporting_delay), days),
            "weekdays": np.eye(7)[:, (first + np.arange(days)) % 7],
        }
        if len(self.signals) > 1:
            found["share_basis"] = self.basis(days, 1.0, ahead)
            found["dying"] = delays.matrix(delays.chances(model.death_delay), days)
        return found

    @cached_property
    def fitted_matrices(self) -> dict[str, Array]:
        """Those of the days that are fitted."""
        return self.matrices(self.days)

    def split(self, vector: Tensor) -> dict[str, Tensor]:
        """The blocks, on the last axis."""
        return {name: vector[..., block] for name, block in self.blocks.items()}

    def run(self, values: Array) -> Array:
        """The renewal equation in NumPy."""
        return renewal.infections(values, self.generation)

    def daily(
        self,
        p: Mapping[str, Tensor],
        data: Mapping[str, Tensor],
        xp: Algebra = NUMPY,
        renew: Callable[[Tensor], Tensor] | None = None,
    ) -> tuple[Tensor, list[Tensor]]:
        """Log Rt, and each signal's expected counts, by day. `p` holds the vector's blocks."""

        def walk(name: str) -> Tensor:
            steps = xp.concatenate([p[f"initial_{name}"], p[f"{name}_steps"]], axis=-1)
            return steps @ data[f"{name}_basis"]

        log_rt = walk("Rt")
        infections = (renew or self.run)(xp.concatenate([p["initial_infections"], log_rt], axis=-1))
        counts = [infections @ data["reporting"]]
        if len(self.signals) > 1:
            counts.append((counts[0] @ data["dying"]) * xp.exp(walk("share")))
        for at, suffix in enumerate(self.suffixes if self.weekday else ()):
            factors = weekday_factors(p[f"weekday{suffix}_contrasts"], xp)
            counts[at] = counts[at] * (factors @ data["weekdays"])
        return log_rt, counts


def means(daily: list[Tensor], data: Mapping[str, Tensor], xp: Algebra = NUMPY) -> Tensor:
    """Each report's mean: its days' counts, less what is yet to come in."""
    days = xp.concatenate(daily, axis=-1)
    running = xp.concatenate([0 * days[..., :1], days], axis=-1).cumsum(axis=-1)
    rise = xp.maximum(running[..., data["closes"]] - running[..., data["opens"]], 0)
    return rise * data["share"] + FLOOR * data["periods"]


def noise(dispersions: Tensor, data: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Each report's dispersion a period, lowered by the doubt about its revision."""
    own = dispersions[..., data["signal"]]
    return {"dispersion": 1 / (1 / own + data["periods"] * data["spread"] ** 2)}


class Window:
    """One region's reports."""

    def __init__(self, layout: Layout, whole: Mapping[str, Steady]) -> None:
        self.layout, self.region = layout, next(iter(whole.values())).series.region
        self.steady = {
            name: whole[name].after(whole[name].series.last_day - layout.fitted)
            for name in layout.signals
        }

    def offset(self, signal: str) -> int:
        """What to add to a day of the signal's series."""
        return self.layout.days - 1 - self.steady[signal].series.last_day

    def reports(self, days: int) -> dict[str, Array]:
        """Every signal's reports end to end, where each signal has so many days."""
        each = [
            {
                "reported": own.series.count,
                "periods": own.series.periods,
                "share": own.share,
                "spread": own.spread,
                "opens": at * days + own.series.start + self.offset(name),
                "closes": at * days + own.series.end + self.offset(name) + 1,
                "signal": np.full(own.share.size, at),
            }
            for at, (name, own) in enumerate(self.steady.items())
        ]
        return {name: np.concatenate([own[name] for own in each]) for name in each[0]}

    @cached_property
    def priors(self) -> dict[str, Prior]:
        """The user's, or defaults from the scale of the counts."""
        first, *others = (own.series for own in self.steady.values())
        early = first.start < first.start[:1].sum() + 7
        rate = (first.count[early].sum() + 1) / max(first.periods[early].sum() * first.period, 1)
        usual = PRIORS | {"initial_infections": Prior.around(rate, 2)}
        for own in others:
            usual["initial_share"] = Prior.around(
                (own.count.sum() + 1) / (first.count.sum() + 1), 1.5
            )
        for suffix in self.layout.suffixes:
            usual[f"dispersion{suffix}"] = ERRORS.default_priors(1)["dispersion"]
            usual[f"weekday_sd{suffix}"] = WEEKDAY_SD
        names = [name for name in self.layout.blocks if name not in self.layout.spreads]
        return {k: self.layout.model.priors.get(k, usual[k]) for k in (*names, *self.layout.scales)}

    @cached_property
    def prior_arrays(self) -> dict[str, Array]:
        """The vector's means; and its log spreads, as `fixed` + the scales' logs @ `rows`."""
        layout = self.layout
        centre, fixed = np.zeros((2, layout.size))
        rows = np.zeros((len(layout.scales), layout.size))
        for name, block in layout.blocks.items():
            if name in layout.spreads:
                rows[layout.scales.index(layout.spreads[name]), block] = 1
            else:
                centre[block], fixed[block] = (
                    self.priors[name].values[0],
                    np.log(self.priors[name].values[1]),
                )
        mu, sigma = np.array([self.priors[name].values for name in layout.scales]).T
        return {"centre": centre, "fixed": fixed, "rows": rows, "mu": mu, "sigma": sigma}


def scaled(
    scores: Tensor, data: Mapping[str, Tensor], signals: int, xp: Algebra = NUMPY
) -> tuple[Tensor, dict[str, Tensor]]:
    """The vector's log spreads and the reports' noise, from the scales in their priors' scores."""
    logs = data["mu"] + data["sigma"] * scores
    return data["fixed"] + logs @ data["rows"], noise(xp.exp(logs[..., -signals:]), data)


def windows(model: Renewal, counts: xr.Dataset) -> list[Window]:
    """Those of the regions with enough reports. `counts` holds the main signal first."""
    layout, main = Layout(model, counts), str(next(iter(counts.data_vars)))
    usable = usable_series(counts, main)
    check_series(usable, main, ERRORS, weekday=bool(model.weekday), gaussian=False)
    every = {str(name): steady_series(own) for name, own in counts.data_vars.items()}
    found = [Window(layout, {k: v[own.region] for k, v in every.items()}) for own in usable]
    if not (found := [own for own in found if own.steady[main].share.size >= FEWEST_REPORTS]):
        raise InputError(
            f"The last {model.days} days hold fewer than {FEWEST_REPORTS} reports of {main}. Give "
            "more --days."
        )
    return found
