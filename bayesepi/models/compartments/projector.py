"""A compartmental model's draws as a `Projector`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from bayesepi.arrays import Array
from bayesepi.counts.series import Series
from bayesepi.errors import InputError
from bayesepi.models.base import Draws
from bayesepi.models.compartments.equations import CHANGE
from bayesepi.models.compartments.outbreak import FLOOR, Outbreak
from bayesepi.models.compartments.plan import Plan
from bayesepi.models.compartments.settings import WALK
from bayesepi.models.milestones import LOOK_AHEAD_DAYS, read_off
from bayesepi.models.priors import Prior
from bayesepi.models.projector import DailyProjector, Future
from bayesepi.seeds import stream

# Most waves are over this soon after the data. Only the others are followed further.
_FIRST_LOOK_DAYS = 200
# A trough sooner than this after the data belongs to the latest changes, and ends no wave.
_SETTLING_DAYS = 60


class CompartmentProjector(DailyProjector):
    """Regions that were fitted together are run together, and the last few runs are kept."""

    floor = FLOOR

    def __init__(self, groups: Sequence[Outbreak], draws: Callable[[str], Draws]) -> None:
        self.model, self.draws = groups[0].model, draws
        self.errors = self.model.errors
        self.groups = list(groups)
        self.home = {region: group for group in groups for region in group.regions}
        self._tallies = lru_cache(maxsize=3)(self._run)
        self._ahead: dict[Outbreak, dict[str, Array]] = {}

    def parameters(self, outbreak: Outbreak) -> dict[str, Array]:
        """The draws as `Plan` takes them."""
        by_region = [self.draws(region) for region in outbreak.regions]
        found = {name: np.stack([own[name] for own in by_region], 1) for name in outbreak.free}
        if outbreak.plan.changes.size:
            steps = np.stack([own["transmission_steps"] for own in by_region], 1)
            return found | {CHANGE: np.cumsum(steps * outbreak.live_changes, axis=-1)}
        count = len(next(iter(by_region[0].values())))
        return found | {CHANGE: np.zeros((count, len(by_region), 0))}

    def course(
        self, outbreak: Outbreak, last_day: int, future: Future | None
    ) -> tuple[Plan, dict[str, Array]]:
        """The plan and draws up to a day. In a forecast, a random walk goes on."""
        plan, parameters = outbreak.plan, self.parameters(outbreak)
        if future is None:
            return plan, parameters
        if self.model.transmission == WALK:
            weeks, past = np.arange(outbreak.last_day + 1, last_day + 1, 7), parameters[CHANGE]
            sd = np.stack([self._value(r, "transmission_sd") for r in outbreak.regions], axis=-1)
            rng = stream(future.seed, "random walk", *outbreak.regions)
            # Week by week, so that a longer forecast begins as a shorter one does.
            walk = np.cumsum(sd * rng.standard_normal((weeks.size, *past.shape[:2])), axis=0)
            level = past[..., -1:] if past.size else 0
            parameters[CHANGE] = np.concatenate([past, level + np.moveaxis(walk, 0, -1)], axis=-1)
            plan = replace(plan, changes=np.r_[plan.changes, weeks])
        return replace(plan, checked=True).under(future.scenario), parameters

    def _value(self, region: str, name: str) -> Any:
        fixed = self.home[region].settings[0][name]
        return self.draws(region)[name] if isinstance(fixed, Prior) else fixed

    def _run(self, outbreak: Outbreak, last_day: int, future: Future | None) -> Array:
        plan, parameters = self.course(outbreak, last_day, future)
        tallies = np.concatenate([run.tallies for run in plan.runs(parameters, last_day)])
        if future is not None and np.isnan(tallies).any():
            where = f" under the scenario {future.scenario.name!r}" if future.scenario else ""
            raise InputError(
                f"The {self.model.title} blows up{where}: a compartment goes negative or has no "
                "finite value. Check the values given, or give more steps_per_day."
            )
        return tallies

    def daily(self, region: str, signal: str, days: int, future: Future | None = None) -> Array:
        """The reports expected on so many days from the series' day 0, over (day, draw)."""
        outbreak = self.home[region]
        series = outbreak.series[region][signal]
        tallies = self._tallies(outbreak, days - 1 - outbreak.offset(series), future)
        own = tallies[:, outbreak.regions.index(region), list(outbreak.observed).index(signal)]
        daily = _from_day_zero(own.T, outbreak, series)
        if self.model.weekday:
            suffix = self.model.signal_suffixes[outbreak.observed[signal]]
            factors = self.draws(region)[f"weekday_factor{suffix}"].T
            daily = daily * factors[(np.arange(days) + series.origin.weekday()) % 7]
        return daily

    def series(self, region: str, signal: str) -> Series:
        return self.home[region].series[region][signal]

    def noise(self, region: str, signal: str) -> Draws:
        names = self.model.noise_names(self.home[region].observed[signal])
        return {name: self._value(region, own) for name, own in names.items()}

    def averted(self, until: Any, future: Future) -> dict[str, Array]:
        blocks = []
        for outbreak in self.groups:
            last_day = outbreak.plan.day_of(until)
            without, under = (
                self._tallies(outbreak, last_day, own) for own in (Future(future.seed), future)
            )
            blocks.append((without - under).sum(axis=-1))
        names = [*self.groups[0].observed, *["infections"] * bool(self.model.declaration.infected)]
        differences = np.concatenate(blocks, axis=1)
        found: dict[str, Array] = {}
        for index, name in enumerate(names):
            found.setdefault(name, differences[..., index])
        return found

    def priors(self, region: str) -> dict[str, Prior]:
        return self.home[region].priors(self.home[region].regions.index(region))

    def key_quantities(self, region: str, rng: np.random.Generator | None) -> dict[str, Array]:
        """These take transmission to stay at its last level."""
        outbreak = self.home[region]
        if outbreak not in self._ahead:
            self._ahead = {outbreak: self._look_ahead(outbreak)}
        index, series = outbreak.regions.index(region), outbreak.series[region][outbreak.main]
        found = {name: values[:, index] for name, values in self._ahead[outbreak].items()}
        rest, squares = found.pop("rest"), found.pop("squares")
        sound = ~np.isnan(rest)
        noise = self.noise(region, outbreak.main) if rng else {}
        more = self.errors.total(
            rng, np.nan_to_num(rest), np.nan_to_num(squares) * series.period, noise
        )
        return {"final_size": np.where(sound, series.total + more, np.nan), **found}

    def waves(self, outbreak: Outbreak) -> Iterator[tuple[Array, Array]]:
        """Blocks of draws, and their tallies until the main signal has died away."""
        plan, parameters = outbreak.plan, self.parameters(outbreak)
        places = np.arange(len(parameters[CHANGE]))
        for ahead in (_FIRST_LOOK_DAYS, LOOK_AHEAD_DAYS):
            chosen, at, again = {k: v[places] for k, v in parameters.items()}, 0, [places[:0]]
            for run in plan.runs(chosen, outbreak.last_day + ahead):
                block, at = places[at : at + len(run.tallies)], at + len(run.tallies)
                before, last = np.moveaxis(run.tallies[:, :, 0, -2:].sum(axis=1), -1, 0)
                going = (last > self.model.end_threshold / 1000) | (last > before)
                going &= ahead < LOOK_AHEAD_DAYS
                again.append(block[going])
                if not going.all():
                    yield block[~going], run.tallies[~going]
            places = np.concatenate(again)

    def _look_ahead(self, outbreak: Outbreak) -> dict[str, Array]:
        found: dict[str, Array] = {}
        shape = (len(self.parameters(outbreak)[CHANGE]), len(outbreak.regions))
        for block, tallies in self.waves(outbreak):
            for index, own in enumerate(outbreak.series.values()):
                series = own[outbreak.main]
                daily = _from_day_zero(tallies[:, index, 0].T, outbreak, series)
                later = _later_waves(daily, series.last_day + _SETTLING_DAYS)
                daily = np.where(later, 0, daily)
                rest = daily[series.unreported(len(daily))]
                read = read_off(daily, self.model.end_threshold, later)
                read |= {"rest": rest.sum(axis=0), "squares": (rest**2).sum(axis=0)}
                for name, values in read.items():
                    found.setdefault(name, np.empty(shape))[block, index] = values
        return found


def _later_waves(daily: Array, since: int) -> Array:
    """Whether each day follows a trough that comes after a day, as when immunity wanes."""
    later, rising = np.zeros(daily.shape, dtype=bool), np.diff(daily[since:], axis=0) > 0
    later[since + 2 :] = np.logical_or.accumulate(rising[1:] & ~rising[:-1], axis=0)
    return later


def _from_day_zero(daily: Array, outbreak: Outbreak, series: Series) -> Array:
    """Values from the plan's first day on, cut or padded to begin on the series' day 0."""
    first = outbreak.plan.first + outbreak.offset(series)
    return np.pad(daily, ((first, 0), (0, 0))) if first > 0 else daily[-first:]
